//! HTTP clients. Every route but the status passes through, so a new route needs nothing here.

use actix_web::http::{Method, StatusCode};
use actix_web::{HttpRequest, HttpResponse, web};
use downey_actors::terminal::http::{body, problem};
use downey_config::Name;
use downey_wire::http::{IDEMPOTENCY_KEY, RawResponse, STATUS_PATH, Status, TRANSACTIONS_PATH};
use serde_json::json;

use super::Front;
use crate::delivery::{Miss, Repeat};
use crate::spread::Placement;
use crate::upstream::{Failure, Request, is_command};

/// Headers that belong to one connection, or that the gateway has dealt with.
const NOT_PASSED: [&str; 12] = [
    "connection",
    "content-length",
    "date",
    "expect",
    "host",
    "keep-alive",
    "origin",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

fn passes(name: &str) -> bool {
    !NOT_PASSED.iter().any(|kept_back| kept_back.eq_ignore_ascii_case(name))
}

pub(super) fn configure(config: &mut web::ServiceConfig) {
    config.default_service(web::to(forward));
}

async fn forward(
    front: web::Data<Front>,
    request: HttpRequest,
    payload: web::Payload,
) -> actix_web::Result<HttpResponse> {
    if request.path() == STATUS_PATH && request.method() == Method::GET {
        return Ok(status(&front));
    }
    let (body, _reserved) = body(&**front, &request, payload).await?;
    let is_transaction = is_transaction(&request, &body);
    let needs_key = is_transaction && !request.headers().contains_key(IDEMPOTENCY_KEY);
    let key = needs_key.then(|| front.keys.make());
    let mut headers = Vec::with_capacity(request.headers().len() + 1);
    for (name, value) in request.headers().iter().filter(|(name, _)| passes(name.as_str())) {
        let Ok(value) = str::from_utf8(value.as_bytes()) else {
            return Ok(bad_request(format!("the header {name} is not UTF-8 text.")));
        };
        headers.push((name.as_str(), value));
    }
    headers.extend(key.as_deref().map(|key| (IDEMPOTENCY_KEY, key)));
    let is_ack = request.method() == Method::DELETE && request.path().starts_with("/v1/lterms/");
    // A callout lives only in its system's memory, and its id is refused once it is answered.
    let is_callout = request.path().starts_with("/v1/callouts/");
    let harmless = is_transaction || is_ack || is_callout || request.method().is_safe();
    let upstream = Request {
        method: request.method().as_str(),
        path: request.uri().path_and_query().map_or("/", |path| path.as_str()),
        headers: &headers,
        body: &body,
        repeat: if harmless { Repeat::Harmless } else { Repeat::Never },
        placement: placement(&request, &body, is_transaction),
    };
    Ok(match upstream.deliver(&front.finder, front.options.hold, relay).await {
        Ok(response) => response,
        Err(Failure::Invalid(invalid)) => bad_request(invalid.to_string()),
        Err(Failure::Missed(miss)) => unavailable(&front, miss),
    })
}

/// Whether the system will run the request once under a key.
fn is_transaction(request: &HttpRequest, body: &[u8]) -> bool {
    let holds_command = || {
        let json = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
        json.iter().any(|byte| b"/\\".contains(byte))
            && serde_json::from_slice::<serde_json::Value>(json).is_ok_and(|body| {
                let first = body["text"].as_str().or(body["segments"][0].as_str());
                body["encoding"] != "base64"
                    && first.is_some_and(|text| is_command(text.as_bytes()))
            })
    };
    request.method() == Method::POST
        && match request.path().strip_prefix(TRANSACTIONS_PATH) {
            Some("") => !holds_command(),
            Some(rest) => rest.starts_with('/'),
            None => false,
        }
}

/// A terminal stays with one member, and so does all that is no transaction: the web console, the
/// metrics and jobs read what one member has for itself.
fn placement(request: &HttpRequest, body: &[u8], is_transaction: bool) -> Placement {
    #[derive(serde::Deserialize)]
    struct Sender {
        lterm: Name,
    }
    let in_path = request.path().strip_prefix("/v1/lterms/").and_then(|it| it.split('/').next());
    let in_query = || request.query_string().split('&').find_map(|it| it.strip_prefix("lterm="));
    if let Some(name) = in_path.or_else(in_query) {
        // These are all the characters of a name that a client may have escaped.
        let name = name.replace("%23", "#").replace("%24", "$").replace("%40", "@");
        return Placement::of_name(name.as_bytes());
    }
    let json = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
    let may_name = request.path() == TRANSACTIONS_PATH && json.windows(5).any(|it| it == b"lterm");
    match may_name.then(|| serde_json::from_slice(json)) {
        Some(Ok(Sender { lterm })) => Placement::of_name(lterm.padded()),
        _ if is_transaction => Placement::LeastBusy,
        _ => Placement::Eldest,
    }
}

fn relay(response: RawResponse<'_>) -> HttpResponse {
    let status = StatusCode::from_u16(response.status).unwrap_or(StatusCode::BAD_GATEWAY);
    let mut relayed = HttpResponse::build(status);
    response.for_each_header(|name, value| {
        if passes(name) {
            relayed.append_header((name, value));
        }
    });
    relayed.body(response.body.into_owned())
}

/// The active's status with the gateway's addresses and no member's, so that a client stays here.
fn status(front: &Front) -> HttpResponse {
    let active = Placement::Eldest.choose(&front.finder.belief().borrow());
    let mut status = active.map_or_else(
        || json!({ "id": "", "role": "starting", "protected": false }),
        |active| json!(Status { plex: None, ..active.status() }),
    );
    status["endpoints"] = json!(front.endpoints);
    if let Some(datastore) = front.options.datastore {
        status["id"] = json!(datastore);
    }
    HttpResponse::Ok().json(status)
}

fn bad_request(detail: String) -> HttpResponse {
    problem(StatusCode::BAD_REQUEST, "BAD_REQUEST", detail)
}

fn unavailable(front: &Front, miss: Miss) -> HttpResponse {
    let (code, detail) = match miss {
        Miss::NotTaken => (
            "NOT_ACTIVE",
            format!(
                "no system became active within {:?}, and none took the request ({}). Try again.",
                front.options.hold,
                front.finder.reasons()
            ),
        ),
        Miss::InDoubt => (
            "INTERRUPTED",
            "the system stopped before it could answer, so the request may or may not have run. \
             Check before you repeat it, unless it has an idempotency key of your own."
                .into(),
        ),
    };
    problem(StatusCode::SERVICE_UNAVAILABLE, code, detail)
}

/// Gives a fuzzer's request to what decides where it goes, and whether it may be repeated.
#[doc(hidden)]
pub fn fuzz(request: &HttpRequest, body: &[u8]) {
    placement(request, body, is_transaction(request, body));
    let _ = crate::BadAddress::check(&String::from_utf8_lossy(body));
}
