//! The routes, which `docs/http.md` describes.

use std::time::Duration;

use actix_web::http::{Method, StatusCode, header};
use actix_web::{HttpRequest, HttpResponse, Route as WebRoute, web};
use downey_config::Name;
use downey_wire::http::{COMMANDS_PATH, Role, STATUS_PATH, TRANSACTIONS_PATH};
use serde::Deserialize;
use serde_json::json;

use super::client::Open;
pub(super) use super::client::Shared;
use super::failure::Failure;
use super::transactions::{self, Encoding};
use super::{browsing, monitoring};
use super::{jobs, request};
use crate::message::excerpt;
use crate::scheduler::JOBS_PATH;
use crate::{Hub, Refusal};

pub(super) type Response = Result<HttpResponse, Failure>;

const OPENAPI: &str = include_str!("openapi.json");

fn table() -> Vec<(&'static str, Method, WebRoute)> {
    vec![
        (TRANSACTIONS_PATH, Method::POST, WebRoute::new().to(transactions::text)),
        (STATUS_PATH, Method::GET, WebRoute::new().to(status)),
        (COMMANDS_PATH, Method::POST, WebRoute::new().to(super::commands::enter)),
        ("/v1/sign-on", Method::POST, WebRoute::new().to(super::client::open_session)),
        ("/v1/sign-off", Method::POST, WebRoute::new().to(super::client::close_session)),
        ("/v1/completions", Method::POST, WebRoute::new().to(super::commands::completions)),
        ("/v1/doctor", Method::GET, WebRoute::new().to(super::commands::doctor)),
        ("/v1/messages", Method::GET, WebRoute::new().to(super::commands::messages)),
        ("/v1/transactions/{code}", Method::POST, WebRoute::new().to(transactions::json)),
        ("/v1/replies/{id}", Method::GET, WebRoute::new().to(transactions::reply)),
        ("/v1/lterms/{name}/output", Method::GET, WebRoute::new().to(next_output)),
        ("/v1/lterms/{name}/output/{id}", Method::DELETE, WebRoute::new().to(acknowledge_output)),
        ("/v1/screens", Method::POST, WebRoute::new().to(super::screens::open)),
        ("/v1/screens/{id}", Method::GET, WebRoute::new().to(super::screens::read)),
        ("/v1/screens/{id}/keys", Method::POST, WebRoute::new().to(super::screens::press)),
        ("/v1/openapi.json", Method::GET, WebRoute::new().to(openapi)),
        ("/v1/callouts/{name}", Method::POST, WebRoute::new().to(super::callouts::take)),
        ("/v1/callouts/{name}/{id}", Method::POST, WebRoute::new().to(super::callouts::answer)),
        ("/v1/changes", Method::GET, WebRoute::new().to(super::changes::follow)),
        (JOBS_PATH, Method::POST, WebRoute::new().to(jobs::run)),
        ("/metrics", Method::GET, WebRoute::new().to(monitoring::prometheus)),
        ("/healthz", Method::GET, WebRoute::new().to(monitoring::alive)),
        ("/readyz", Method::GET, WebRoute::new().to(monitoring::ready)),
        ("/v1/monitor", Method::GET, WebRoute::new().to(monitoring::overview)),
        ("/v1/inputs", Method::POST, WebRoute::new().to(monitoring::capture)),
        ("/v1/databases/{name}", Method::GET, WebRoute::new().to(browsing::hierarchy)),
        ("/v1/databases/{name}/segments", Method::GET, WebRoute::new().to(browsing::segments)),
        ("/", Method::GET, WebRoute::new().to(monitoring::web_file)),
        ("/web/{file}", Method::GET, WebRoute::new().to(monitoring::web_file)),
    ]
}

pub(super) fn configure(config: &mut web::ServiceConfig) {
    for (path, method, route) in table() {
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

async fn status(hub: Open) -> HttpResponse {
    HttpResponse::Ok().json(hub.presence.status())
}

async fn openapi(hub: Shared) -> HttpResponse {
    let mut description = serde_json::from_str(OPENAPI).expect("a test reads it");
    for (code, form) in &hub.json_forms {
        crate::json_forms::describe(code.as_str(), &**form, &mut description);
    }
    HttpResponse::Ok().json(description)
}

pub(super) fn name_in_path<T>(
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

/// The LTERM or terminal in the path.
fn reader(hub: &Hub, request: &HttpRequest) -> Result<Name, Refusal> {
    if hub.presence.role() != Role::Active {
        return Err(hub.presence.not_active());
    }
    let nodes = &hub.desks.nodes;
    let is_known = |name: &Name| {
        hub.lterms.get(*name).is_some()
            || nodes.get(*name).is_some()
            || nodes.expects(*name)
            || hub.lterms_at(&hub.attach(*name)).len() > 1
    };
    name_in_path(request, "name", |name| Some(name).filter(is_known))
}

/// The query of a route that fetches something.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct FetchOptions {
    wait_ms: Option<u64>,
    #[serde(default)]
    encoding: Encoding,
}

pub(super) fn fetch_options(
    hub: &Hub,
    request: &HttpRequest,
) -> Result<(Duration, Encoding), Failure> {
    let FetchOptions { wait_ms, encoding } = request::query(request)?;
    Ok((
        Duration::from_millis(wait_ms.unwrap_or(0)).min(hub.settings.limits.reply_timeout),
        encoding,
    ))
}

async fn next_output(hub: Shared, request: HttpRequest) -> Response {
    let (patience, encoding) = fetch_options(&hub, &request)?;
    let name = reader(&hub, &request)?;
    let mut output = hub.output_for(&hub.principal, name, false).await?;
    if output.is_none() && !patience.is_zero() {
        let waited =
            tokio::time::timeout(patience, hub.output_for(&hub.principal, name, true)).await;
        output = waited.unwrap_or(Ok(None))?;
    }
    Ok(match hub.once_safe(Ok(output)).await? {
        Some((_, id, message)) => HttpResponse::Ok().json(json!({
            "id": id.to_string(),
            "from": message.origin.lterm,
            "segments": encoding.write(&message.segments),
        })),
        None => HttpResponse::NoContent().finish(),
    })
}

async fn acknowledge_output(hub: Shared, request: HttpRequest) -> Response {
    let id = request.match_info().query("id").parse();
    let id = id.map_err(|_| Failure::bad_request("the id is not one that came with output."))?;
    hub.acknowledge_for(&hub.principal, reader(&hub, &request)?, id).await?;
    Ok(HttpResponse::NoContent().finish())
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use serde_json::Value;

    use super::*;

    #[test]
    fn the_description_has_exactly_the_routes() {
        let description: Value = serde_json::from_str(OPENAPI).unwrap();
        let mut described = BTreeSet::new();
        for (path, methods) in description["paths"].as_object().unwrap() {
            described.extend(methods.as_object().unwrap().keys().map(|it| format!("{it} {path}")));
        }
        let name = |(path, method, _): (_, Method, _)| {
            format!("{} {path}", method.as_str().to_lowercase())
        };
        assert_eq!(described, table().into_iter().map(name).collect());
        for reference in OPENAPI.split("\"#").skip(1) {
            let pointer = reference.split('"').next().unwrap();
            assert!(description.pointer(pointer).is_some(), "{pointer}");
        }
    }

    #[test]
    fn the_description_has_exactly_the_fields_of_input() {
        let description: Value = serde_json::from_str(OPENAPI).unwrap();
        let described = description.pointer("/components/schemas/Input/properties").unwrap();
        let described: BTreeSet<_> =
            described.as_object().unwrap().keys().map(String::as_str).collect();
        let refusal =
            serde_json::from_str::<transactions::Body>(r#"{"?":0}"#).err().unwrap().to_string();
        assert_eq!(described, refusal.split('`').skip(3).step_by(2).collect());
    }
}
