//! HTTP/1.1 as bytes, from the client's side.

use std::borrow::Cow;
use std::io::Write;

use httparse::Status::{Complete, Partial};

const MAX_HEADERS: usize = 64;

/// A method, path or header with a character that would break the request's framing.
#[derive(Debug, thiserror::Error)]
#[error("{0:?} cannot be sent in an HTTP request: remove its blanks or control characters")]
pub struct InvalidRequest(String);

/// Appends a request. `Host` and `Content-Length` are added to `headers`.
///
/// # Errors
///
/// Appends nothing if some text cannot stand in the request's head.
pub fn encode_request(
    method: &str,
    path: &str,
    host: &str,
    headers: &[(&str, &str)],
    body: &[u8],
    out: &mut Vec<u8>,
) -> Result<(), InvalidRequest> {
    let is_word = |text: &str| !text.is_empty() && text.bytes().all(|b| b.is_ascii_graphic());
    let mut words = [method, path, host].into_iter().chain(headers.iter().map(|header| header.0));
    let mut values = headers.iter().map(|header| header.1);
    let invalid = words
        .find(|word| !is_word(word))
        .or_else(|| values.find(|value| value.bytes().any(|b| b.is_ascii_control())));
    if let Some(text) = invalid {
        return Err(InvalidRequest(text.into()));
    }
    let mut append = |texts: &[&str]| {
        texts.iter().for_each(|text| out.extend_from_slice(text.as_bytes()));
    };
    append(&[method, " ", path, " HTTP/1.1\r\nHost: ", host, "\r\n"]);
    for (name, value) in headers {
        append(&[name, ": ", value, "\r\n"]);
    }
    if !body.is_empty() || !matches!(method, "GET" | "HEAD") {
        write!(out, "Content-Length: {}\r\n", body.len()).expect("a Vec takes any write");
    }
    out.extend_from_slice(b"\r\n");
    out.extend_from_slice(body);
    Ok(())
}

/// A response that borrows from the receive buffer, unless its body came in chunks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RawResponse<'a> {
    /// The status code.
    pub status: u16,
    /// Whether the connection can take another request.
    pub keep_alive: bool,
    /// The body.
    pub body: Cow<'a, [u8]>,
    head: &'a [u8],
}

impl RawResponse<'_> {
    /// Copies out each header's name and value.
    pub fn headers(&self) -> Vec<(String, String)> {
        let mut headers = Vec::new();
        self.for_each_header(|name, value| {
            headers.push((name.into(), String::from_utf8_lossy(value).into_owned()));
        });
        headers
    }

    /// Shows each header's name and value to `visit`, and allocates nothing.
    pub fn for_each_header(&self, mut visit: impl FnMut(&str, &[u8])) {
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut parsed = httparse::Response::new(&mut headers);
        parsed.parse(self.head).expect("the head was parsed before");
        parsed.headers.iter().for_each(|header| visit(header.name, header.value));
    }
}

/// Bytes that are no response. The connection cannot be used further.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum MalformedResponse {
    /// The response is longer than the caller's limit.
    #[error("the response is longer than the limit of {0} bytes")]
    TooLarge(usize),
    /// The status line or a header is not HTTP/1.
    #[error("the response is not HTTP")]
    Head,
    /// The body's length or chunks are invalid.
    #[error("the length of the response's body is invalid")]
    Length,
}

/// Reads the response at the start of `bytes`, and says how many bytes it took.
///
/// Returns `None` if more bytes are needed. Interim (1xx) responses are skipped. `method` is the
/// request's, and `closed` says that the server has closed the connection, which ends a body of
/// no stated length.
///
/// # Errors
///
/// Fails on a broken response, and on one longer than `max_bytes`.
pub fn decode_response<'a>(
    bytes: &'a [u8],
    method: &str,
    closed: bool,
    max_bytes: usize,
) -> Result<Option<(RawResponse<'a>, usize)>, MalformedResponse> {
    let too_large = MalformedResponse::TooLarge(max_bytes);
    let incomplete = || if bytes.len() > max_bytes { Err(too_large) } else { Ok(None) };
    let mut start = 0;
    let head = loop {
        match Head::parse(&bytes[start..])? {
            Some(head) if head.status < 200 => start += head.length,
            Some(head) => break head,
            None => return incomplete(),
        }
    };
    let body_start = start + head.length;
    let rest = &bytes[body_start..];
    let bodiless = method == "HEAD" || matches!(head.status, 204 | 304);
    let framing = if bodiless { Framing::Length(0) } else { head.framing };
    let body = match framing {
        Framing::Length(length) if body_start.saturating_add(length) > max_bytes => {
            return Err(too_large);
        }
        Framing::Length(length) => rest.get(..length).map(|body| (body.into(), length)),
        Framing::Chunks => join_chunks(rest)?.map(|(body, used)| (body.into(), used)),
        Framing::UntilClosed => closed.then(|| (rest.into(), rest.len())),
    };
    let Some((body, used)) = body else { return incomplete() };
    if body_start + used > max_bytes {
        return Err(too_large);
    }
    let keep_alive = head.keep_alive && framing != Framing::UntilClosed;
    let response =
        RawResponse { status: head.status, keep_alive, body, head: &bytes[start..body_start] };
    Ok(Some((response, body_start + used)))
}

#[derive(Clone, Copy, PartialEq)]
enum Framing {
    Length(usize),
    Chunks,
    UntilClosed,
}

struct Head {
    status: u16,
    keep_alive: bool,
    framing: Framing,
    length: usize,
}

impl Head {
    fn parse(bytes: &[u8]) -> Result<Option<Self>, MalformedResponse> {
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut parsed = httparse::Response::new(&mut headers);
        let Complete(length) = parsed.parse(bytes).map_err(|_| MalformedResponse::Head)? else {
            return Ok(None);
        };
        let value = |name: &str| {
            let header = parsed.headers.iter().find(|h| h.name.eq_ignore_ascii_case(name));
            header.map(|header| header.value)
        };
        let lists = |name: &str, word: &[u8]| {
            let mut words = value(name).unwrap_or_default().split(|&byte| byte == b',');
            words.any(|found| found.trim_ascii().eq_ignore_ascii_case(word))
        };
        let framing = if lists("transfer-encoding", b"chunked") {
            Framing::Chunks
        } else if let Some(digits) = value("content-length") {
            let length = str::from_utf8(digits).ok().and_then(|digits| digits.parse().ok());
            Framing::Length(length.ok_or(MalformedResponse::Length)?)
        } else {
            Framing::UntilClosed
        };
        Ok(Some(Self {
            status: parsed.code.ok_or(MalformedResponse::Head)?,
            keep_alive: parsed.version == Some(1) && !lists("connection", b"close"),
            framing,
            length,
        }))
    }
}

/// Returns a chunked body and the bytes that it took, once its last chunk and trailers are here.
fn join_chunks(bytes: &[u8]) -> Result<Option<(Vec<u8>, usize)>, MalformedResponse> {
    let mut chunks = Vec::new();
    let mut rest = bytes;
    loop {
        let size = httparse::parse_chunk_size(rest).map_err(|_| MalformedResponse::Length)?;
        let Complete((used, size)) = size else { return Ok(None) };
        rest = &rest[used..];
        if size == 0 {
            break;
        }
        let size = usize::try_from(size).map_err(|_| MalformedResponse::Length)?;
        match rest.split_at_checked(size) {
            Some((chunk, [b'\r', b'\n', after @ ..])) => {
                chunks.push(chunk);
                rest = after;
            }
            Some((_, [_, _, ..])) => return Err(MalformedResponse::Length),
            _ => return Ok(None),
        }
    }
    let mut trailers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    match httparse::parse_headers(rest, &mut trailers).map_err(|_| MalformedResponse::Head)? {
        Complete((used, _)) => Ok(Some((chunks.concat(), bytes.len() - rest.len() + used))),
        Partial => Ok(None),
    }
}
