//! The routes that enter transactions and fetch their replies.

use actix_web::http::StatusCode;
use actix_web::{HttpRequest, HttpResponse, HttpResponseBuilder, web};
use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};
use downey_config::Name;
use downey_wire::http::{Role, TRANSACTIONS_PATH};
use serde::Deserialize;
use serde_json::{Value, json};

use super::failure::Failure;
use super::request;
use super::routes::{Response, Shared, fetch_options, name_in_path};
use crate::console::csl::ways_in::WayIn;
use crate::input::{Entry, MAX_KEY_BYTES};
use crate::message::{Answer, Hold, MAX_SEGMENT_BYTES, Origin, Route, Segments, Terms, text_of};
use crate::session::{ANONYMOUS, Session, made_up_name};

const CONVERSATION_HEADER: &str = "downey-conversation";

/// How segments stand in JSON.
#[derive(Deserialize, Clone, Copy, Default)]
#[serde(rename_all = "lowercase")]
pub(super) enum Encoding {
    #[default]
    Text,
    Base64,
}

impl Encoding {
    pub fn write(self, segments: &Segments) -> Vec<String> {
        match self {
            Self::Text => segments.to_text(),
            Self::Base64 => segments.iter().map(|bytes| BASE64_STANDARD.encode(bytes)).collect(),
        }
    }

    fn read(self, texts: Vec<String>) -> Result<Segments, Failure> {
        let read = |text: String| {
            let bytes = match self {
                Self::Text => text.into_bytes(),
                Self::Base64 => BASE64_STANDARD.decode(text).map_err(|error| {
                    Failure::bad_request(format!("a segment is not base64: {error}"))
                })?,
            };
            if bytes.is_empty() {
                return Err(Failure::bad_request("a segment is empty. Leave it out."));
            }
            if bytes.len() > MAX_SEGMENT_BYTES {
                let detail =
                    format!("the text is over the {MAX_SEGMENT_BYTES} bytes that a segment holds.");
                return Err(Failure::new(StatusCode::PAYLOAD_TOO_LARGE, "TOO_LARGE", detail));
            }
            Ok(bytes)
        };
        texts.into_iter().map(read).collect()
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Body {
    text: Option<String>,
    segments: Option<Vec<String>>,
    #[serde(default)]
    encoding: Encoding,
    wait: Option<bool>,
    keep: Option<bool>,
    lterm: Option<Name>,
    user: Option<Name>,
    conversation: Option<Name>,
}

/// Who sends input, and whether it waits.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Sender {
    wait: Option<bool>,
    keep: Option<bool>,
    lterm: Option<Name>,
    user: Option<Name>,
    conversation: Option<Name>,
    #[serde(skip)]
    sends_json: bool,
}

pub(super) async fn text(hub: Shared, request: HttpRequest, payload: web::Payload) -> Response {
    let body = request::text(&hub, &request, payload).await?;
    let Body { text, segments, encoding, wait, keep, lterm, user, conversation } =
        request::object(&body, r#"{"text":"BALANCE 7"}"#)?;
    drop(body);
    let texts = match (text, segments) {
        (Some(text), None) if !text.trim().is_empty() => vec![text],
        (None, Some(segments)) if !segments.is_empty() => segments,
        (Some(_), Some(_)) => return Err(Failure::bad_request("give text or segments, not both.")),
        _ => {
            return Err(Failure::bad_request(
                "the text is empty. Start it with a transaction code.",
            ));
        }
    };
    let sender = Sender { wait, keep, lterm, user, conversation, sends_json: false };
    enter(&hub, &request, encoding.read(texts)?, sender, |answer, conversation| {
        let mut reply = segments_reply(answer, encoding);
        if let Some(conversation) = conversation {
            reply["conversation"] = conversation.as_str().into();
        }
        Ok(ok(conversation).json(reply))
    })
    .await
}

fn segments_reply(answer: Answer, encoding: Encoding) -> Value {
    let rejected = matches!(answer, Answer::Rejected(_));
    let mut reply = json!({ "segments": encoding.write(&answer.into_segments()) });
    if rejected {
        reply["rejected"] = true.into();
    }
    reply
}

fn ok(conversation: Option<Name>) -> HttpResponseBuilder {
    let mut response = HttpResponse::Ok();
    if let Some(conversation) = conversation {
        response.insert_header((CONVERSATION_HEADER, conversation.as_str()));
    }
    response
}

pub(super) async fn json(hub: Shared, request: HttpRequest, payload: web::Payload) -> Response {
    let sender = Sender { sends_json: true, ..request::query(&request)? };
    let whole = request::text(&hub, &request, payload).await?;
    let code =
        name_in_path(&request, "code", |code| hub.queues.contains_key(&code).then_some(code))?;
    let form = hub.json_forms.get(&code);
    if form.is_none() && !hub.hosted_takes_json(code).unwrap_or(hub.json_checks.contains_key(&code))
    {
        let detail = format!("{code} takes text, not JSON. POST {TRANSACTIONS_PATH} enters it.");
        return Err(Failure::bad_request(detail));
    }
    let body = if whole.trim().is_empty() { "{}" } else { &whole };
    serde_json::from_str::<serde::de::IgnoredAny>(body)
        .map_err(|error| Failure::bad_request(format!("the body is not JSON: {error}.")))?;
    let text = if sender.conversation.is_some() { body.into() } else { format!("{code} {body}") };
    let segments = [text].iter().collect();
    drop(whole);
    enter(&hub, &request, segments, sender, |answer, conversation| match answer {
        Answer::Reply(json) => {
            let json = json.joined();
            let json = form.map(|form| form.reply(&json)).unwrap_or(json);
            Ok(ok(conversation).content_type("application/json").body(json))
        }
        Answer::Rejected(reason) => Err(Failure::new(
            StatusCode::UNPROCESSABLE_ENTITY,
            "REJECTED",
            text_of(&reason.joined()),
        )),
        _ => Ok(HttpResponse::NoContent().finish()),
    })
    .await
}

/// A sender that names no terminal is one of its own, whose name is that of its conversation.
fn session(hub: &Shared, sender: &Sender, key: Option<&[u8]>) -> Result<Session, Failure> {
    let must_converse = sender.conversation.is_some();
    let session = match (sender.lterm, sender.conversation) {
        (Some(lterm), Some(conversation)) if lterm != conversation => {
            return Err(Failure::bad_request("this conversation is another terminal's."));
        }
        (Some(_), _) if !hub.presence.takes_input() => {
            return Err(hub.presence.not_active().into());
        }
        (Some(lterm), _) => {
            hub.authorise_terminal(&hub.principal, lterm, None)?;
            let session = hub.log_on_client(lterm, hub.principal, sender.user)?;
            hub.make_lterm(hub.source_of(&session))?;
            session
        }
        (None, Some(conversation)) => hub.session(conversation),
        (None, None) => {
            let name = if hub.desks.are_in_use() {
                made_up_name("H", hub.tag_of(&hub.principal, key))
            } else {
                ANONYMOUS
            };
            // Only a repeat can find a conversation there.
            let engaged = (hub.desks.are_in_use() && key.is_some()).into();
            Session { engaged, node: None, ..hub.session(name) }
        }
    };
    Ok(Session { must_converse, sends_json: sender.sends_json, ..session }.used_by(hub.principal))
}

/// Enters input, and has `respond` render whatever a program says to it.
async fn enter(
    hub: &Shared,
    request: &HttpRequest,
    segments: Segments,
    sender: Sender,
    respond: impl FnOnce(Answer, Option<Name>) -> Response,
) -> Response {
    if hub.csl.ways_in.is_stopped(WayIn::Dc) && !segments.first_word().starts_with(b"/") {
        let detail = "an operator has stopped input from terminals. /START DC starts it.";
        return Err(Failure::new(StatusCode::CONFLICT, "DFS065", detail));
    }
    let key = request::idempotency_key(request)?;
    let session = session(hub, &sender, key.as_deref())?;
    let origin = Origin { lterm: sender.lterm.unwrap_or(ANONYMOUS), user: sender.user };
    if sender.wait == Some(false) {
        // The time comes first, so that these keys are stored side by side.
        let made_up =
            || [hub.env().now().0, hub.env().random()].map(u64::to_be_bytes).concat().into();
        let key = key.or_else(|| (sender.keep != Some(false)).then(made_up));
        let (id, tag) = (
            key.as_ref().map(|key| BASE64_URL_SAFE_NO_PAD.encode(key)),
            hub.tag_of(&hub.principal, key.as_deref()),
        );
        let lterm = sender.lterm.map(|_| hub.source_of(&session));
        let hold =
            lterm.map(|lterm| Hold { lterm, tag, tells_no_reply: false, ignores_purge: true });
        let (entry, terms) = (Entry { segments, origin, key }, Terms { hold, ..Terms::default() });
        hub.enter_for_later_in(&session, entry, Route::Nowhere, terms).await?;
        let mut reply = json!({ "queued": true });
        if let Some(id) = id {
            reply["id"] = id.into();
        }
        if hub.is_conversing(&session).await? {
            reply["conversation"] = session.name.as_str().into();
        }
        return Ok(HttpResponse::Accepted().json(reply));
    }
    let entered = hub.enter_in(&session, Entry { segments, origin, key }, Terms::default());
    let Ok(answer) = tokio::time::timeout(hub.settings.limits.reply_timeout, entered).await else {
        let detail = "no answer came within limits.reply_timeout, and the input may still run. \
                      Repeating it is safe under the same idempotency key.";
        return Err(Failure::new(StatusCode::GATEWAY_TIMEOUT, "NO_ANSWER_YET", detail));
    };
    let answer = from_program(answer?)?;
    respond(answer, hub.is_conversing(&session).await?.then_some(session.name))
}

fn from_program(answer: Answer) -> Result<Answer, Failure> {
    match answer {
        Answer::Abended(text) => {
            Err(Failure::new(StatusCode::INTERNAL_SERVER_ERROR, "DFS555", text))
        }
        Answer::Discarded(text) => Err(Failure::new(StatusCode::GONE, "DISCARDED", text)),
        answer => Ok(answer),
    }
}

pub(super) async fn reply(hub: Shared, request: HttpRequest) -> Response {
    let (patience, encoding) = fetch_options(&hub, &request)?;
    if hub.presence.role() != Role::Active {
        return Err(hub.presence.not_active().into());
    }
    let unknown = || {
        let detail = "no input has this id, or its reply is older than its key's lifetime.";
        Failure::new(StatusCode::NOT_FOUND, "NO_SUCH_REPLY", detail)
    };
    let key = BASE64_URL_SAFE_NO_PAD.decode(request.match_info().query("id")).ok();
    let key = key.filter(|key| key.len() <= MAX_KEY_BYTES).ok_or_else(unknown)?;
    Ok(match hub.answer_under(&hub.principal, &key, patience).await?.ok_or_else(unknown)? {
        Some(answer) => HttpResponse::Ok().json(segments_reply(from_program(answer)?, encoding)),
        None => HttpResponse::Accepted().json(json!({ "queued": true })),
    })
}
