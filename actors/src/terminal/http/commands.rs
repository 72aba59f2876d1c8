//! The routes of an operator: commands, completion, the doctor, and the system's messages.

use std::convert::Infallible;
use std::time::Duration;

use actix_web::http::header;
use actix_web::{HttpRequest, HttpResponse, web};
use serde::Deserialize;
use serde_json::{Value, json};

use super::client::credentials;
use super::failure::Failure;
use super::request;
use super::routes::{Response, Shared};
use crate::console::csl::audit::Told;
use crate::console::report::{calendar, harmless};
use crate::console::{Issuer, MAX_ROUTE, Request, Source, complete, imsout};
use crate::message::MessageId;

const MAX_USER_CHARS: usize = 64;
const MAX_TIMEOUT_MS: u64 = 24 * 3600 * 1000;
/// A quiet stream says something this often, so that a client that has gone is noticed.
const HEARTBEAT: Duration = Duration::from_secs(10);

/// The client. With security off, it has the user name of its Basic credentials.
pub(super) fn issuer(hub: &Shared, request: &HttpRequest, source: Source) -> Issuer {
    let user =
        credentials(request).map(|(user, _)| String::from_iter(user.chars().take(MAX_USER_CHARS)));
    let mut issuer =
        Issuer::new(source, user.filter(|user| !user.is_empty())).proved_by(hub.principal);
    issuer.address = request.peer_addr().map(|peer| peer.ip());
    issuer
}

pub(super) fn checked_route(members: Vec<String>) -> Result<Vec<String>, Failure> {
    match members.len() <= MAX_ROUTE && members.iter().all(|name| (1..=16).contains(&name.len())) {
        true => Ok(members),
        false => {
            Err(Failure::bad_request(format!("route takes up to {MAX_ROUTE} members' names.")))
        }
    }
}

/// Whether the client's first choice is this media type.
pub(super) fn prefers(request: &HttpRequest, kinds: &[&str]) -> bool {
    let accept = request.headers().get(header::ACCEPT).and_then(|value| value.to_str().ok());
    let first = accept.and_then(|accept| accept.split([',', ';']).next()).unwrap_or_default();
    kinds.iter().any(|kind| kind.eq_ignore_ascii_case(first.trim()))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Body {
    command: String,
    #[serde(default)]
    route: Vec<String>,
    timeout_ms: Option<u64>,
}

pub(super) async fn enter(hub: Shared, request: HttpRequest, payload: web::Payload) -> Response {
    let body = request::text(&hub, &request, payload).await?;
    let Body { command, route, timeout_ms } =
        request::object(&body, r#"{"command":"/DIS TRAN ALL"}"#)?;
    drop(body);
    if timeout_ms.is_some_and(|ms| !(1..=MAX_TIMEOUT_MS).contains(&ms)) {
        return Err(Failure::bad_request(format!("timeout_ms takes 1 to {MAX_TIMEOUT_MS}.")));
    }
    let (issuer, began) = (issuer(&hub, &request, Source::Http), hub.env().now());
    let user = issuer.user.clone().unwrap_or_default();
    let (route, timeout) = (checked_route(route)?, timeout_ms.map(Duration::from_millis));
    let answered = hub.issue(Request { text: command.clone(), issuer, route, timeout }).await;
    let reply = answered.reply.as_ref().map_err(Clone::clone)?;
    if prefers(&request, &["application/xml", "text/xml"]) {
        let command = crate::console::redacted(&command).unwrap_or(command);
        let xml = imsout::document(&hub, (&command, &user, began), &answered, reply);
        return Ok(HttpResponse::Ok().content_type("application/xml").body(xml));
    }
    Ok(HttpResponse::Ok().json(reply))
}

pub(super) async fn doctor(hub: Shared, request: HttpRequest) -> Response {
    let issuer = issuer(&hub, &request, Source::Http);
    Ok(HttpResponse::Ok().json(hub.command_from(issuer, "QUERY HEALTH".into()).await?))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Typed {
    text: String,
}

pub(super) async fn completions(
    hub: Shared,
    request: HttpRequest,
    payload: web::Payload,
) -> Response {
    hub.needs_monitor()?;
    let body = request::text(&hub, &request, payload).await?;
    let Typed { text } = request::object(&body, r#"{"text":"/DIS TRAN D"}"#)?;
    if text.len() > crate::console::MAX_COMMAND_BYTES {
        return Err(Failure::bad_request("the text is longer than a command can be."));
    }
    let shared = hub.clone();
    let look = move || {
        let (start, candidates) = complete::complete(&shared, &text);
        json!({ "replaces": &text[start..], "candidates": candidates })
    };
    Ok(HttpResponse::Ok().json(hub.env().off_thread(look).await))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Following {
    after: Option<String>,
    wait_ms: Option<u64>,
}

/// A message as the master terminal got it, if it did.
fn shown((id, told): &(MessageId, Told)) -> Option<Value> {
    let text = harmless(told.edited.as_ref().unwrap_or(&told.text));
    let time = format!("{:.3}", calendar(told.time));
    (!told.is_suppressed).then(|| json!({ "id": id.to_string(), "time": time, "text": text }))
}

pub(super) async fn messages(hub: Shared, request: HttpRequest) -> Response {
    hub.needs_monitor()?;
    let Following { after, wait_ms } = request::query(&request)?;
    let resumed = request.headers().get("Last-Event-ID").and_then(|value| value.to_str().ok());
    let after = match resumed.or(after.as_deref()) {
        None => hub.newest_message().await.map_err(crate::Refusal::from)?,
        Some(id) => id.parse().map_err(|_| {
            Failure::bad_request("after takes the id of a message, or 0.0 for the oldest kept.")
        })?,
    };
    if prefers(&request, &["text/event-stream"]) {
        let mut response = HttpResponse::Ok();
        response
            .content_type("text/event-stream")
            .insert_header((header::CACHE_CONTROL, "no-store"));
        return Ok(response.streaming(events(hub, after)));
    }
    let patience =
        Duration::from_millis(wait_ms.unwrap_or(0)).min(hub.settings.limits.reply_timeout);
    let found = hub.messages_after(after, patience).await?;
    let next = found.last().map_or(after, |(id, _)| *id).to_string();
    let messages: Vec<_> = found.iter().filter_map(shown).collect();
    Ok(HttpResponse::Ok().json(json!({ "messages": messages, "next": next })))
}

/// Server-sent events. The stream ends with its tree, and a browser then resumes by itself.
fn events(
    hub: Shared,
    after: MessageId,
) -> impl futures_util::Stream<Item = Result<web::Bytes, Infallible>> {
    futures_util::stream::unfold((hub, after, Duration::ZERO), async |(hub, after, patience)| {
        let found = hub.messages_after(after, patience).await.ok()?;
        hub.needs_monitor().ok()?;
        let next = found.last().map_or(after, |(id, _)| *id);
        let events =
            found.iter().filter_map(|it| Some(format!("id: {}\ndata: {}\n\n", it.0, shown(it)?)));
        let chunk = events.collect::<String>() + &format!("id: {next}\n\n");
        Some((Ok(chunk.into()), (hub, next, HEARTBEAT)))
    })
}
