//! The routes by which a client takes and answers synchronous callouts. Their bodies are raw bytes.

use std::time::Duration;

use actix_web::http::StatusCode;
use actix_web::{HttpRequest, HttpResponse, web};
use downey_config::Name;
use downey_wire::http::Role;
use serde::Deserialize;
use tokio::time::Instant;

use super::failure::Failure;
use super::request;
use super::routes::Shared;
use crate::effects::callout::{Desk, Reply};
use crate::security::Access;

type Response = Result<HttpResponse, Failure>;

fn desk<'h>(hub: &'h Shared, request: &HttpRequest) -> Result<&'h Desk, Failure> {
    if hub.presence.role() != Role::Active {
        return Err(hub.presence.not_active().into());
    }
    let name = request.match_info().query("name").replace("%23", "#");
    let name = Name::from_bytes(name.as_bytes());
    name.map_or(Ok(()), |name| hub.needs(&format!("CALLOUT.{name}"), Access::Update))?;
    name.and_then(|name| hub.callout_desk(name)).ok_or_else(|| {
        let detail = "there is no such callout destination. Add it to effects.callouts.";
        Failure::new(StatusCode::NOT_FOUND, "NO_DESTINATION", detail)
    })
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TakeOptions {
    wait_ms: Option<u64>,
}

pub(super) async fn take(hub: Shared, request: HttpRequest) -> Response {
    let TakeOptions { wait_ms } = request::query(&request)?;
    let patience =
        Duration::from_millis(wait_ms.unwrap_or(0)).min(hub.settings.limits.reply_timeout);
    let taken = desk(&hub, &request)?.take(patience).await;
    let Some(taken) = taken else { return Ok(HttpResponse::NoContent().finish()) };
    let taken = hub.once_safe(Ok(taken)).await?;
    let left = taken.deadline.saturating_duration_since(Instant::now());
    Ok(HttpResponse::Ok()
        .content_type("application/octet-stream")
        .insert_header(("Downey-Callout", taken.id))
        .insert_header(("Downey-Timeout-Ms", left.as_millis().to_string()))
        .body(taken.data))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct AnswerOptions {
    error: Option<u16>,
}

pub(super) async fn answer(hub: Shared, request: HttpRequest, payload: web::Payload) -> Response {
    let AnswerOptions { error } = request::query(&request)?;
    let (data, _reserved) = request::bytes(&*hub, &request, payload).await?;
    if desk(&hub, &request)?.answer(request.match_info().query("id"), Reply { data, error }) {
        return Ok(HttpResponse::NoContent().finish());
    }
    let detail = "no program waits under this id: it has timed out, or has been answered.";
    Err(Failure::new(StatusCode::GONE, "TOO_LATE", detail))
}
