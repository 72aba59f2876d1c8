//! Turns a request's text into bytes, and a response's bytes into a verdict.
//!
//! A good exchange allocates nothing: buffers are kept from one to the next.

use std::fmt::Write;

use downey_wire::connect::{self, Extensions, Header, Name, Phrase, Response, Timer};
use downey_wire::credentials::Credentials;
use downey_wire::http::{self, IDEMPOTENCY_KEY, Problem, TRANSACTIONS_PATH, TransactionReply};
use serde::{Deserialize, Serialize};

use crate::tally::Failure;
use crate::template::Pattern;
use crate::{Load, Target};

const MAX_RESPONSE_BYTES: usize = 16 << 20;

/// What became of one request.
pub(crate) struct Verdict {
    pub outcome: Result<(), Failure>,
    /// Whether the connection can take another request.
    pub reusable: bool,
}

impl Verdict {
    pub fn broken(failure: Failure) -> Self {
        Self { outcome: Err(failure), reusable: false }
    }

    fn malformed(cause: impl ToString) -> Self {
        Self::broken(Failure::new("malformed reply", cause))
    }

    fn surplus() -> Self {
        Self::malformed("more than one response came for one request")
    }
}

pub(crate) enum Protocol {
    Connect(Connect),
    Http(Http),
}

impl Protocol {
    pub fn new(Load { target, timeout, credentials, .. }: &Load) -> Self {
        let (user, secret) = credentials.as_ref().map_or(("", ""), |it| (it.user(), it.secret()));
        match target {
            Target::Connect { datastore, .. } => Self::Connect(Connect {
                header: Header {
                    timer: Timer::at_least(*timeout),
                    user: Name::from_bytes(user.as_bytes()),
                    ..Header::new(*datastore)
                },
                secret: secret.into(),
                reply: Vec::new(),
            }),
            Target::Http { address, idempotency_keys } => Self::Http(Http {
                host: address.clone(),
                authorization: credentials.as_ref().map(Credentials::authorization),
                // Not from the run's seed: a repeated key would get a stored reply, not a run.
                next_key: idempotency_keys.then(|| fastrand::u128(..)),
                key: String::new(),
                body: Vec::new(),
            }),
        }
    }

    pub fn encode(&mut self, text: &str, out: &mut Vec<u8>) {
        match self {
            Self::Connect(connect) => {
                let extensions = Extensions { key: None, phrase: Phrase::new(&connect.secret) };
                let encoded = connect.header.encode_extended(extensions, [text], out);
                encoded.expect("a template fits in a segment");
            }
            Self::Http(http) => http.encode(text, out),
        }
    }

    /// Returns `None` until `bytes` holds a whole response.
    pub fn judge(&mut self, bytes: &[u8], closed: bool, expected: &Pattern) -> Option<Verdict> {
        match self {
            Self::Connect(connect) => connect.judge(bytes, expected),
            Self::Http(_) => Http::judge(bytes, closed, expected),
        }
    }
}

pub(crate) struct Connect {
    header: Header,
    secret: Vec<u8>,
    reply: Vec<u8>,
}

impl Connect {
    fn judge(&mut self, bytes: &[u8], expected: &Pattern) -> Option<Verdict> {
        let decoded = connect::decode_response(bytes, self.header.dialect, MAX_RESPONSE_BYTES);
        Some(match decoded.transpose()? {
            Err(malformed) => Verdict::malformed(malformed),
            Ok((_, used)) if used < bytes.len() => Verdict::surplus(),
            // After a timeout the socket stays open, but a late reply could still come on it.
            Ok((Response::Status(status), _)) => {
                let kind = format!("status {}/{}", status.return_code, status.reason);
                Verdict::broken(Failure::new(kind, status))
            }
            Ok((Response::Reply(_, segments), _)) => {
                self.reply.clear();
                for segment in segments {
                    self.reply.extend_from_slice(&segment);
                    self.reply.push(b'\n');
                }
                Verdict { outcome: check(&self.reply, expected), reusable: true }
            }
        })
    }
}

pub(crate) struct Http {
    host: String,
    authorization: Option<String>,
    next_key: Option<u128>,
    key: String,
    body: Vec<u8>,
}

#[derive(Serialize)]
struct BorrowedRequest<'a> {
    text: &'a str,
}

/// The usual reply, one segment with no escapes, which can be read in place.
#[derive(Deserialize)]
struct BorrowedReply<'a> {
    #[serde(borrow)]
    segments: (&'a str,),
}

impl Http {
    fn encode(&mut self, text: &str, out: &mut Vec<u8>) {
        self.body.clear();
        serde_json::to_writer(&mut self.body, &BorrowedRequest { text }).expect("text is JSON");
        if let Some(next) = &mut self.next_key {
            self.key.clear();
            write!(self.key, "{next:032x}").expect("a String takes any write");
            // An odd step repeats no key, and a large one scatters them as clients' UUIDs would.
            *next = next.wrapping_add(0x9E37_79B9_7F4A_7C15_F39C_C060_5CED_C835);
        }
        let all = [
            ("Authorization", self.authorization.as_deref().unwrap_or_default()),
            ("Content-Type", "application/json"),
            (IDEMPOTENCY_KEY, &self.key),
        ];
        let headers = &all
            [usize::from(self.authorization.is_none())..2 + usize::from(self.next_key.is_some())];
        http::encode_request("POST", TRANSACTIONS_PATH, &self.host, headers, &self.body, out)
            .expect("an address that resolves is a valid header");
    }

    fn judge(bytes: &[u8], closed: bool, expected: &Pattern) -> Option<Verdict> {
        let decoded = http::decode_response(bytes, "POST", closed, MAX_RESPONSE_BYTES);
        Some(match decoded.transpose()? {
            Err(malformed) => Verdict::malformed(malformed),
            Ok((_, used)) if used < bytes.len() => Verdict::surplus(),
            Ok((response, _)) => Verdict {
                outcome: match response.status {
                    200 => Self::check_body(&response.body, expected),
                    status => Err(Self::refusal(status, &response.body)),
                },
                reusable: response.keep_alive,
            },
        })
    }

    fn check_body(body: &[u8], expected: &Pattern) -> Result<(), Failure> {
        if let Ok(BorrowedReply { segments: (only,) }) = serde_json::from_slice(body) {
            return check(only.as_bytes(), expected);
        }
        let reply: TransactionReply =
            serde_json::from_slice(body).map_err(|error| Failure::new("malformed reply", error))?;
        check(reply.segments.join("\n").as_bytes(), expected)
    }

    fn refusal(status: u16, body: &[u8]) -> Failure {
        match serde_json::from_slice::<Problem>(body) {
            Ok(problem) if !problem.code.is_empty() => Failure::new(problem.code.clone(), problem),
            _ => Failure::new(format!("HTTP {status}"), String::from_utf8_lossy(body)),
        }
    }
}

/// The system's own messages are told apart by their number; any other misfit is a wrong reply.
fn check(reply: &[u8], expected: &Pattern) -> Result<(), Failure> {
    if expected.matches(reply) {
        return Ok(());
    }
    let text = String::from_utf8_lossy(reply.trim_ascii_end());
    let message_id = text.split_whitespace().next().filter(|word| word.starts_with("DFS"));
    Err(Failure::new(message_id.unwrap_or("wrong reply").to_owned(), &text))
}
