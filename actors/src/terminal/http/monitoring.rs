//! The routes that watch a system: metrics, probes, capture, and the files of the web console.

use actix_web::http::{StatusCode, header};
use actix_web::{HttpRequest, HttpResponse, web};
use serde::Deserialize;

use super::client::Open;
use super::failure::Failure;
use super::request;
use super::routes::{Response, Shared, unknown};
use crate::security::Access;
use crate::{Refusal, metrics};

/// The page runs only its own files, talks only to this system, and can turn no text into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

pub(super) async fn prometheus(hub: Shared) -> Response {
    hub.needs_monitor()?;
    let shared = hub.clone();
    let page = hub.env().off_thread(move || metrics::render(&shared)).await;
    Ok(HttpResponse::Ok().content_type("text/plain; version=0.0.4").body(page))
}

pub(super) async fn overview(hub: Shared) -> Response {
    hub.needs_monitor()?;
    let shared = hub.clone();
    Ok(HttpResponse::Ok().json(hub.env().off_thread(move || shared.overview()).await))
}

/// The actors' thread answers, and a fault that no restart mends ends the process.
pub(super) async fn alive() -> HttpResponse {
    HttpResponse::Ok().content_type("text/plain").body("alive\n")
}

pub(super) async fn ready(hub: Open) -> Response {
    if !hub.presence.takes_input() {
        return Err(hub.presence.not_active().into());
    }
    if hub.presence.is_drained() {
        let detail = "this member is drained, so use another. /START VGRS undoes that.";
        return Err(Failure::new(StatusCode::SERVICE_UNAVAILABLE, "DRAINED", detail));
    }
    Ok(HttpResponse::Ok().content_type("text/plain").body("ready\n"))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct CaptureRequest {
    from: Option<u64>,
}

pub(super) async fn capture(hub: Shared, request: HttpRequest, payload: web::Payload) -> Response {
    hub.needs("CAPTURE", Access::Read)?;
    let body = request::text(&hub, &request, payload).await?;
    let CaptureRequest { from } = request::object(&body, r#"{"from":1}"#)?;
    hub.presence.takes_input().then_some(()).ok_or_else(|| hub.presence.not_active())?;
    let shared = hub.clone();
    let batch = hub.env().off_thread(move || serde_json::to_vec(&shared.input_copies(from))).await;
    let batch = hub.once_safe(batch.map_err(|_| Refusal::Interrupted)).await?;
    Ok(HttpResponse::Ok().content_type("application/json").body(batch))
}

pub(super) async fn web_file(hub: Open, request: HttpRequest) -> Response {
    let wanted = request.match_info().get("file").unwrap_or("index.html");
    let Some((name, text)) = hub.monitor.web_files.iter().find(|(name, _)| *name == wanted) else {
        return match hub.monitor.web_files {
            [] => unknown().await,
            _ => Err(Failure::new(StatusCode::NOT_FOUND, "NO_ROUTE", "the web console is at /.")),
        };
    };
    let kind = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    Ok(HttpResponse::Ok()
        .content_type(kind)
        .insert_header((header::CONTENT_SECURITY_POLICY, POLICY))
        .insert_header((header::X_CONTENT_TYPE_OPTIONS, "nosniff"))
        .insert_header((header::REFERRER_POLICY, "no-referrer"))
        .insert_header((header::CACHE_CONTROL, "no-cache"))
        .body(*text))
}
