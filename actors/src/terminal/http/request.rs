//! Checks and reads what a client sent, within bounds of size and time.

use std::net::IpAddr;

use actix_web::http::{StatusCode, header};
use actix_web::{HttpRequest, web};
use downey_wire::http::IDEMPOTENCY_KEY;
use futures_util::StreamExt;
use serde::de::DeserializeOwned;

use super::failure::Failure;
use crate::input::Permit;
use crate::message::excerpt;
use crate::terminal::Host;
use crate::{Hub, Refusal};

/// A body smaller than this does not count against the memory for input, so commands need none.
const FREE_BODY_BYTES: usize = 4096;

/// Keeps web pages out. A page on another site gives itself away by its `Origin`, or, if it has
/// pointed its own name at this machine, by that name in `Host`.
pub(super) fn check_host_and_origin(
    request: &HttpRequest,
    names: &[String],
) -> Result<(), Failure> {
    let text = |name| request.headers().get(name).map(|value| value.to_str().unwrap_or("?"));
    let host = text(header::HOST).unwrap_or("localhost");
    let name = match host.rsplit_once(':') {
        Some((name, port)) if port.parse::<u16>().is_ok() => name,
        _ => host,
    };
    let known = name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
        || names
            .iter()
            .map(String::as_str)
            .chain(["localhost"])
            .any(|known| known.eq_ignore_ascii_case(name));
    if !known {
        let detail = format!(
            "the Host {:?} is not this system's. Add it to listen.hosts if it is.",
            excerpt(host.as_bytes(), 100)
        );
        return Err(Failure::new(StatusCode::FORBIDDEN, "FOREIGN_HOST", detail));
    }
    let is_ours = |origin: &str| {
        origin.split_once("://").is_some_and(|(_, from)| from.eq_ignore_ascii_case(host))
    };
    if !text(header::ORIGIN).is_none_or(is_ours) {
        let detail = "a page from another origin may not use this system.";
        return Err(Failure::new(StatusCode::FORBIDDEN, "FOREIGN_ORIGIN", detail));
    }
    Ok(())
}

pub(super) fn idempotency_key(request: &HttpRequest) -> Result<Option<Box<[u8]>>, Failure> {
    let mut keys = request.headers().get_all(IDEMPOTENCY_KEY);
    match (keys.next(), keys.next()) {
        (key, None) => Ok(key.map(|key| key.as_bytes().into())),
        _ => Err(Failure::bad_request("send one Idempotency-Key header, not several.")),
    }
}

pub(super) fn query<T: DeserializeOwned>(request: &HttpRequest) -> Result<T, Failure> {
    let query = web::Query::from_query(request.query_string());
    query.map(web::Query::into_inner).map_err(|error| Failure::bad_request(shortened(&error)))
}

/// The body as UTF-8 text, without the byte order mark that some editors put first.
pub(super) async fn text(
    hub: &Hub,
    request: &HttpRequest,
    payload: web::Payload,
) -> Result<String, Failure> {
    let (body, _) = bytes(hub, request, payload).await?;
    let text =
        String::from_utf8(body).map_err(|_| Failure::bad_request("the body is not UTF-8 text."))?;
    Ok(text.strip_prefix('\u{feff}').map(String::from).unwrap_or(text))
}

/// The body, and the memory that was reserved for it.
pub(super) async fn bytes(
    host: &dyn Host,
    request: &HttpRequest,
    mut payload: web::Payload,
) -> Result<(Vec<u8>, Vec<Permit>), Failure> {
    let limits = &host.settings().limits;
    let limit = limits.message_size.as_u64();
    let too_large = || {
        let detail =
            format!("the body is over {limit} bytes. Send less, or raise limits.message_size.");
        Failure::new(StatusCode::PAYLOAD_TOO_LARGE, "TOO_LARGE", detail)
    };
    let declared = request.headers().get(header::CONTENT_LENGTH);
    if declared.and_then(|length| length.to_str().ok()?.parse::<u64>().ok()) > Some(limit) {
        return Err(too_large());
    }
    let read = async {
        let (mut body, mut reserved) = (Vec::new(), Vec::new());
        while let Some(chunk) = payload.next().await {
            let chunk = chunk
                .map_err(|error| Failure::bad_request(format!("the body is broken: {error}")))?;
            if (body.len() + chunk.len()) as u64 > limit {
                return Err(too_large());
            }
            let capacity = body.capacity();
            body.extend_from_slice(&chunk);
            if body.capacity() > capacity.max(FREE_BODY_BYTES) {
                let growth = (body.capacity() - capacity) / 2;
                reserved.push(host.reserve(growth).ok_or(Refusal::Overloaded)?);
            }
        }
        Ok((body, reserved))
    };
    tokio::time::timeout(limits.client_timeout, read).await.map_err(|_| {
        Failure::new(
            StatusCode::REQUEST_TIMEOUT,
            "TOO_SLOW",
            "the body did not arrive within limits.client_timeout.",
        )
    })?
}

/// Reads a body that must be a JSON object of the shape that `example` shows.
pub(super) fn object<T: DeserializeOwned>(text: &str, example: &str) -> Result<T, Failure> {
    let malformed =
        |cause: String| Failure::bad_request(format!("{cause}. Send a body such as {example}."));
    if !text.trim_start().starts_with('{') {
        return Err(malformed("the body is not a JSON object".into()));
    }
    serde_json::from_str(text).map_err(|error| malformed(shortened(&error)))
}

/// An error may quote its input, and that may be long.
pub(super) fn shortened(error: &impl ToString) -> String {
    error.to_string().chars().take(300).collect()
}
