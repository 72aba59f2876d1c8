//! HTTP terminals. actix-web serves the routes, on connections that our own listener accepts, so
//! that each is a supervised actor and a simulation can make them too.

mod failure;
mod impatient;
mod request;
mod routes;

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use actix_http::HttpService;
use actix_service::{Service, ServiceFactory, map_config};
use actix_web::dev::AppConfig;
use actix_web::{App, web};
use downey_runtime::env::Listener;
use downey_runtime::supervision::{Child, Fault, Place};
use futures_util::FutureExt;
use futures_util::future::Either;
use impatient::Impatient;

use crate::Hub;

/// The recipe for the listener.
pub fn child(hub: &Arc<Hub>, listener: &Arc<dyn Listener>) -> Child {
    let (hub, listener) = (hub.clone(), listener.clone());
    Child::task("http", Place::Shared, move || listen(hub.clone(), listener.clone()))
}

async fn listen(hub: Arc<Hub>, listener: Arc<dyn Listener>) -> Result<(), Fault> {
    let settings = hub.settings.clone();
    let app = App::new()
        .app_data(web::Data::from(hub.clone()))
        .wrap_fn(move |request, routes| {
            match request::check_host_and_origin(request.request(), &settings.listen.hosts) {
                Ok(()) => Either::Left(routes.call(request)),
                Err(failure) => {
                    Either::Right(std::future::ready(Ok(request.error_response(failure))))
                }
            }
        })
        .configure(routes::configure)
        .default_service(web::to(routes::unknown));
    let timeout = hub.settings.limits.client_timeout;
    let service = HttpService::build()
        .client_request_timeout(timeout)
        .client_disconnect_timeout(Duration::from_secs(1))
        .keep_alive(timeout)
        // So that a client that has gone stops counting as one that waits.
        .h1_allow_half_closed(false)
        .h1(map_config(app, |()| AppConfig::default()));
    let service =
        service.new_service(()).await.map_err(|()| Fault::new("the routes cannot be built"))?;
    let service = Rc::new(service);
    let terminal =
        |stream, peer| service.call((Impatient::new(stream, timeout), Some(peer))).map(drop);
    super::accept(&hub, &*listener, "http", terminal).await
}
