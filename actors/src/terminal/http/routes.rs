//! The routes, which `docs/http.md` describes.

use std::time::Duration;

use actix_web::http::{Method, StatusCode, header};
use actix_web::{HttpRequest, HttpResponse, Route as WebRoute, web};
use downey_config::Name;
use downey_wire::http::{
    COMMANDS_PATH, CommandRequest, Role, STATUS_PATH, TRANSACTIONS_PATH, TransactionRequest,
};
use serde::Deserialize;
use serde_json::json;

use super::failure::Failure;
use super::request;
use crate::input::Entry;
use crate::lterm::Lterm;
use crate::message::{Answer, MAX_SEGMENT_BYTES, Origin, Route, Segments, excerpt, text_of};
use crate::{Hub, Refusal, metrics};

type Shared = web::Data<Hub>;
type Response = Result<HttpResponse, Failure>;

const HTTP_ORIGIN: Origin = Origin { lterm: Name::new("HTTP"), user: None };

pub(super) fn configure(config: &mut web::ServiceConfig) {
    let routes = [
        (TRANSACTIONS_PATH, Method::POST, WebRoute::new().to(text_transaction)),
        (STATUS_PATH, Method::GET, WebRoute::new().to(status)),
        (COMMANDS_PATH, Method::POST, WebRoute::new().to(command)),
        ("/v1/transactions/{code}", Method::POST, WebRoute::new().to(json_transaction)),
        ("/v1/lterms/{name}/output", Method::GET, WebRoute::new().to(next_output)),
        ("/v1/lterms/{name}/output/{id}", Method::DELETE, WebRoute::new().to(acknowledge_output)),
        ("/metrics", Method::GET, WebRoute::new().to(prometheus)),
    ];
    for (path, method, route) in routes {
        let allowed = method.clone();
        let other_method = web::to(move || std::future::ready(wrong_method(&allowed)));
        config
            .service(web::resource(path).route(route.method(method)).default_service(other_method));
    }
}

fn wrong_method(allowed: &Method) -> HttpResponse {
    let failure =
        Failure::new(StatusCode::METHOD_NOT_ALLOWED, "WRONG_METHOD", format!("use {allowed}."));
    let mut response = actix_web::ResponseError::error_response(&failure);
    if let Ok(allowed) = header::HeaderValue::from_str(allowed.as_str()) {
        response.headers_mut().insert(header::ALLOW, allowed);
    }
    response
}

pub(super) async fn unknown() -> Response {
    let detail =
        format!("there is no such route. Try GET {STATUS_PATH} or POST {TRANSACTIONS_PATH}.");
    Err(Failure::new(StatusCode::NOT_FOUND, "NO_ROUTE", detail))
}

async fn status(hub: Shared) -> HttpResponse {
    HttpResponse::Ok().json(hub.presence.status())
}

async fn prometheus(hub: Shared) -> HttpResponse {
    HttpResponse::Ok().content_type("text/plain; version=0.0.4").body(metrics::render(&hub))
}

async fn command(hub: Shared, request: HttpRequest, payload: web::Payload) -> Response {
    let body = request::text(&hub, &request, payload).await?;
    let CommandRequest { command } = request::object(&body, r#"{"command":"/DIS TRAN ALL"}"#)?;
    Ok(HttpResponse::Ok().json(hub.command(command).await?))
}

async fn text_transaction(hub: Shared, request: HttpRequest, payload: web::Payload) -> Response {
    let body = request::text(&hub, &request, payload).await?;
    let TransactionRequest { text, wait } = request::object(&body, r#"{"text":"BALANCE 7"}"#)?;
    if text.trim().is_empty() {
        return Err(Failure::bad_request("the text is empty. Start it with a transaction code."));
    }
    if text.len() > MAX_SEGMENT_BYTES {
        let detail =
            format!("the text is over the {MAX_SEGMENT_BYTES} bytes that a segment holds.");
        return Err(Failure::new(StatusCode::PAYLOAD_TOO_LARGE, "TOO_LARGE", detail));
    }
    enter(&hub, &request, [text].into_iter().collect(), wait, |answer| {
        let rejected = matches!(answer, Answer::Rejected(_));
        let mut reply = json!({ "segments": answer.into_segments().to_text() });
        if rejected {
            reply["rejected"] = true.into();
        }
        Ok(HttpResponse::Ok().json(reply))
    })
    .await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct JsonOptions {
    wait: Option<bool>,
}

async fn json_transaction(hub: Shared, request: HttpRequest, payload: web::Payload) -> Response {
    let JsonOptions { wait } = request::query(&request)?;
    let body = request::text(&hub, &request, payload).await?;
    let code =
        name_in_path(&request, "code", |code| hub.queues.contains_key(&code).then_some(code))?;
    let Some(check) = hub.json_checks.get(&code) else {
        let detail = format!("{code} takes text, not JSON. POST {TRANSACTIONS_PATH} enters it.");
        return Err(Failure::bad_request(detail));
    };
    let body = if body.trim().is_empty() { "{}" } else { &body };
    serde_json::from_str::<serde::de::IgnoredAny>(body)
        .map_err(|error| Failure::bad_request(format!("the body is not JSON: {error}.")))?;
    check(body).map_err(|cause| {
        Failure::new(StatusCode::UNPROCESSABLE_ENTITY, "BAD_MESSAGE", request::shortened(&cause))
    })?;
    let segments = [format!("{code} {body}")].into_iter().collect();
    enter(&hub, &request, segments, wait.unwrap_or(true), |answer| match answer {
        Answer::Reply(json) => {
            Ok(HttpResponse::Ok().content_type("application/json").body(json.joined()))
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

/// Enters input, and has `respond` render whatever a program says to it.
async fn enter(
    hub: &Hub,
    request: &HttpRequest,
    segments: Segments,
    wait: bool,
    respond: impl FnOnce(Answer) -> Response,
) -> Response {
    let entry = Entry { segments, origin: HTTP_ORIGIN, key: request::idempotency_key(request)? };
    if !wait {
        hub.enter_for_later(entry, Route::Nowhere).await?;
        return Ok(HttpResponse::Accepted().json(json!({ "queued": true })));
    }
    let Ok(answer) =
        tokio::time::timeout(hub.settings.limits.reply_timeout, hub.enter(entry)).await
    else {
        let detail = "no answer came within limits.reply_timeout, and the input may still run. \
                      Repeating it is safe under the same idempotency key.";
        return Err(Failure::new(StatusCode::GATEWAY_TIMEOUT, "NO_ANSWER_YET", detail));
    };
    match answer? {
        Answer::Abended(text) => {
            Err(Failure::new(StatusCode::INTERNAL_SERVER_ERROR, "DFS555", text))
        }
        Answer::Discarded(text) => Err(Failure::new(StatusCode::GONE, "DISCARDED", text)),
        answer => respond(answer),
    }
}

fn name_in_path<T>(
    request: &HttpRequest,
    part: &str,
    find: impl FnOnce(Name) -> Option<T>,
) -> Result<T, Refusal> {
    // The router leaves a few characters encoded, and of those a name can hold only this one.
    let text = request.match_info().query(part).replace("%23", "#");
    Name::from_bytes(text.as_bytes())
        .and_then(find)
        .ok_or_else(|| Refusal::Unknown(excerpt(text.as_bytes(), 32)))
}

fn lterm<'h>(hub: &'h Hub, request: &HttpRequest) -> Result<&'h Lterm, Refusal> {
    if hub.presence.role() != Role::Active {
        return Err(hub.presence.not_active());
    }
    name_in_path(request, "name", |name| hub.lterms.get(name).map(|lterm| &**lterm))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct OutputOptions {
    wait_ms: Option<u64>,
}

async fn next_output(hub: Shared, request: HttpRequest) -> Response {
    let OutputOptions { wait_ms } = request::query(&request)?;
    let patience =
        Duration::from_millis(wait_ms.unwrap_or(0)).min(hub.settings.limits.reply_timeout);
    Ok(match lterm(&hub, &request)?.next(&hub, patience).await? {
        Some((id, message)) => HttpResponse::Ok().json(json!({
            "id": id.to_string(),
            "from": message.origin.lterm,
            "segments": message.segments.to_text(),
        })),
        None => HttpResponse::NoContent().finish(),
    })
}

async fn acknowledge_output(hub: Shared, request: HttpRequest) -> Response {
    let id = request.match_info().query("id").parse();
    let id = id.map_err(|_| Failure::bad_request("the id is not one that came with output."))?;
    lterm(&hub, &request)?.acknowledge(&hub, id).await?;
    Ok(HttpResponse::NoContent().finish())
}
