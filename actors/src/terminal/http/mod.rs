//! HTTP terminals. actix-web serves the routes, on connections that our own listener accepts, so
//! that each is a supervised actor and a simulation can make them too.

mod browsing;
mod callouts;
mod changes;
mod client;
mod commands;
mod failure;
mod jobs;
mod monitoring;
mod operations;
mod request;
mod routes;
mod screens;
mod transactions;
mod watchdog;

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use actix_http::{HttpService, Request};
use actix_service::{Service, ServiceFactory, apply_fn_factory, map_config};
use actix_web::dev::AppConfig;
use actix_web::http::StatusCode;
use actix_web::{App, HttpRequest, HttpResponse, ResponseError, web};
use downey_runtime::env::{Listener, Stream};
use downey_runtime::supervision::{Child, Fault, Place};
use futures_util::FutureExt;
use futures_util::future::Either;
use watchdog::Watchdog;

use super::Host;
use crate::Hub;
use crate::security::{Principal, Way};

/// The recipe for the listener.
pub fn child(hub: &Arc<Hub>, listener: &Arc<dyn Listener>) -> Child {
    let (hub, listener) = (hub.clone(), listener.clone());
    Child::task("http", Place::Shared, move || listen(hub.clone(), listener.clone()))
}

async fn listen(hub: Arc<Hub>, listener: Arc<dyn Listener>) -> Result<(), Fault> {
    serve(hub, &*listener, |config| {
        config.app_data(web::Data::new(screens::Panes::default()));
        routes::configure(config);
        operations::configure(config);
        config.default_service(web::to(routes::unknown));
    })
    .await
}

/// A refusal, as an RFC 9457 problem.
pub fn problem(status: StatusCode, code: &str, detail: impl Into<String>) -> HttpResponse {
    failure::Failure::new(status, code, detail).error_response()
}

/// Reads a request's body within the bounds of `host`. It counts against the memory for input
/// until the permits are dropped.
pub async fn body(
    host: &dyn Host,
    request: &HttpRequest,
    payload: web::Payload,
) -> actix_web::Result<(Vec<u8>, Vec<tokio::sync::OwnedSemaphorePermit>)> {
    Ok(request::bytes(host, request, payload).await?)
}

/// Serves `routes` within the bounds of `host`, which they get as [`web::Data`].
pub async fn serve<H: Host + 'static>(
    host: Arc<H>,
    listener: &dyn Listener,
    routes: impl FnOnce(&mut web::ServiceConfig),
) -> Result<(), Fault> {
    let checker = host.clone();
    let app = App::new()
        .app_data(web::Data::from(host.clone()))
        .wrap_fn(move |request, routes| {
            match request::check_host_and_origin(
                request.request(),
                &checker.settings().listen.hosts,
            ) {
                Ok(()) => Either::Left(routes.call(request)),
                Err(failure) => {
                    let client =
                        Principal::nobody(Way::Http, request.peer_addr().map(|it| it.ip()));
                    checker.note_stranger(client, format!("refused as {}", failure.code()));
                    Either::Right(std::future::ready(Ok(request.error_response(failure))))
                }
            }
        })
        .configure(routes);
    let timeout = host.settings().limits.client_timeout;
    let app =
        apply_fn_factory(map_config(app, |()| AppConfig::default()), |request: Request, app| {
            let busy = request.conn_data::<Watchdog>().map(Watchdog::begin);
            app.call(request).inspect(|_| drop(busy))
        });
    let newest = Rc::new(Cell::new(None::<Watchdog>));
    let handed = newest.clone();
    let service = HttpService::build()
        .on_connect_ext(move |_: &Stream, data| drop(handed.take().map(|it| data.insert(it))))
        .client_request_timeout(timeout)
        .client_disconnect_timeout(Duration::from_secs(1))
        .keep_alive(timeout)
        // So that a client that has gone stops counting as one that waits.
        .h1_allow_half_closed(false)
        .h1(app);
    let service =
        service.new_service(()).await.map_err(|()| Fault::new("the routes cannot be built"))?;
    let service = Rc::new(service);
    let terminal = |stream, peer| {
        let watchdog = Watchdog::default();
        newest.set(Some(watchdog.clone()));
        // Time to take a reply, to be idle, and to send the next head.
        watchdog.watch(timeout.saturating_mul(3), service.call((stream, Some(peer))))
    };
    super::accept(&host, listener, "http", terminal).await
}

/// Gives the readers of headers and of queries a fuzzer's request, with the `keys` to browse by.
#[doc(hidden)]
pub fn fuzz(request: &HttpRequest, keys: &[downey_config::Field]) {
    let _ = request::check_host_and_origin(request, &["bank.test".into()]);
    let _ = request::idempotency_key(request);
    client::credentials(request);
    commands::prefers(request, &["text/xml"]);
    for (_, value) in request::query::<Vec<(String, String)>>(request).unwrap_or_default() {
        for field in keys {
            assert!(browsing::read_key(field, &value).is_none_or(|it| it.len() == field.bytes));
        }
    }
    let given = operations::Parameters::of(request);
    if let Ok(command) = given.and_then(|mut given| operations::command(request, &mut given)) {
        assert!(command.bytes().all(|byte| byte == b' ' || byte.is_ascii_graphic()));
        assert_eq!(command.matches('(').count(), command.matches(')').count());
        crate::console::fuzz(&command);
    }
}
