//! Who sends on a socket. While security is on, every request that begins an exchange has
//! credentials, and they are verified only when they differ from the last.

use std::net::IpAddr;

use downey_wire::connect::Name;

use super::socket::Request;
use crate::message::text_of;
use crate::security::{Principal, Way};
use crate::{Hub, Refusal};

/// A user, a password and a phrase.
type Given = (Name, Name, Option<Box<[u8]>>);

pub(super) struct Signer {
    pub principal: Principal,
    verified: Option<Given>,
}

impl Signer {
    pub fn new(address: IpAddr) -> Self {
        Self { principal: Principal::nobody(Way::Connect, Some(address)), verified: None }
    }

    pub fn has_verified(&self, Request { header, phrase, .. }: &Request) -> bool {
        let same = |it: &Given| (it.0, it.1) == (header.user, header.password) && it.2 == *phrase;
        self.verified.as_ref().is_some_and(same)
    }

    pub async fn verify(&mut self, hub: &Hub, request: &Request) -> Result<(), Refusal> {
        let Request { header, phrase, .. } = request;
        if self.has_verified(request) {
            return Ok(());
        }
        // A system that takes no input may not have heard of the user yet.
        if hub.needs_sign_on().await? && !hub.presence.takes_input() {
            return Err(hub.presence.not_active());
        }
        let (user, secret) =
            (header.user.as_bytes(), phrase.as_deref().unwrap_or(header.password.as_bytes()));
        self.principal = hub.authenticate(self.principal, &text_of(user), &text_of(secret)).await?;
        self.verified =
            self.principal.user().map(|_| (header.user, header.password, phrase.clone()));
        Ok(())
    }
}
