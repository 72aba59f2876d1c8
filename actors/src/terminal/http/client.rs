//! Who sent a request. A route reaches the system through [`Shared`], which signs its client on.

use std::future::{Ready, ready};
use std::ops::Deref;
use std::sync::Arc;

use actix_web::dev::Payload;
use actix_web::http::header;
use actix_web::{FromRequest, HttpRequest, HttpResponse, web};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use downey_wire::http::Role;
use futures_util::future::{Either, LocalBoxFuture};
use serde_json::json;

use super::failure::Failure;
use super::routes::Response;
use crate::Hub;
use crate::message::text_of;
use crate::security::{Access, Class, Principal, Way};

/// The system, for the few routes that anyone may use.
pub(super) type Open = web::Data<Hub>;

/// The system, for a client that has signed on, or need not.
#[derive(Clone)]
pub(super) struct Shared {
    hub: Arc<Hub>,
    pub principal: Principal,
}

impl Shared {
    /// Refuses a client that lacks this access to a service of the system.
    pub fn needs(&self, facility: &str, access: Access) -> Result<(), Failure> {
        Ok(self.authorise(&self.principal, Class::Facility, facility, access)?)
    }

    /// Refuses a client that may not see the system's counters, names and messages.
    pub fn needs_monitor(&self) -> Result<(), Failure> {
        self.needs("MONITOR", Access::Read)
    }
}

impl Deref for Shared {
    type Target = Hub;

    fn deref(&self) -> &Hub {
        &self.hub
    }
}

/// The user and the secret in `Authorization`. A bearer has no user.
pub(super) fn credentials(request: &HttpRequest) -> Option<(String, String)> {
    let (scheme, given) =
        request.headers().get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    if scheme.eq_ignore_ascii_case("Bearer") {
        return Some((String::new(), given.trim().into()));
    }
    let pair = text_of(&BASE64_STANDARD.decode(given.trim()).ok()?);
    let (user, secret) = pair.split_once(':').filter(|_| scheme.eq_ignore_ascii_case("Basic"))?;
    Some((user.into(), secret.into()))
}

impl FromRequest for Shared {
    type Error = Failure;
    type Future =
        Either<Ready<Result<Self, Failure>>, LocalBoxFuture<'static, Result<Self, Failure>>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        let hub = request.app_data::<Open>().expect("`serve` gives it").clone().into_inner();
        let client = Principal::nobody(Way::Http, request.peer_addr().map(|peer| peer.ip()));
        if !hub.security.is_on() && hub.presence.role() == Role::Active {
            return Either::Left(ready(Ok(Self { hub, principal: client })));
        }
        let (user, secret) = credentials(request).unwrap_or_default();
        Either::Right(Box::pin(async move {
            Ok(Self { principal: hub.authenticate(client, &user, &secret).await?, hub })
        }))
    }
}

pub(super) async fn open_session(hub: Shared) -> Response {
    let token = hub.open_session(&hub.principal).await?;
    hub.until_members_have_heard().await.map_err(crate::Refusal::from)?;
    Ok(HttpResponse::Ok()
        .insert_header((header::CACHE_CONTROL, "no-store"))
        .json(json!({ "user": hub.principal.user(), "token": token })))
}

pub(super) async fn close_session(hub: Shared) -> Response {
    hub.close_session(&hub.principal).await?;
    hub.until_members_have_heard().await.map_err(crate::Refusal::from)?;
    Ok(HttpResponse::NoContent().finish())
}
