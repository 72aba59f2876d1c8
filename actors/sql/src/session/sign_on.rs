//! The start of a connection: encryption, who the client is, and which PSB it may use.
//!
//! Every connection passes through [`sign_on`], and nothing else decides any of the three.

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::BytesMut;
use downey_actors::security::{Access, Class, Principal, Way};
use downey_actors::{Hub, Refusal};
use downey_config::{Name, Psb};
use pgwire::messages::startup::{Authentication, SecretKey, Startup};
use pgwire::messages::{
    DecodeContext, PgWireFrontendMessage, ProtocolVersion, SslNegotiationMetaMessage,
};

use super::output::append;
use super::settings::Settings;
use crate::error::{Error, Result, error, fail};
use crate::link::Link;
use crate::schema::find_psb;

/// Refuses TLS or GSSAPI; the client may go on in the clear.
const NO_ENCRYPTION: &[u8] = b"N";
const BEGIN_TLS: &[u8] = b"S";
const MAX_USER_BYTES: usize = 63;

pub struct Client {
    pub psb: Arc<Psb>,
    pub principal: Principal,
    pub settings: Settings,
    /// The options of newer protocols that it asked for, if it asked for a newer one at all.
    pub declined: Option<Vec<String>>,
}

/// None if the connection was only a request to cancel a statement.
pub fn sign_on(
    hub: &Hub,
    link: &Link,
    context: &mut DecodeContext,
    peer: SocketAddr,
) -> Result<Option<Client>> {
    context.protocol_version = ProtocolVersion::PROTOCOL3_0;
    // One request for each kind of encryption, the end of those, and the start itself.
    for _ in 0..4 {
        match link.receive(context, Some(hub.settings.limits.client_timeout))? {
            Some(PgWireFrontendMessage::SslNegotiation(SslNegotiationMetaMessage::None)) => {
                context.awaiting_frontend_ssl = false;
            }
            Some(PgWireFrontendMessage::SslNegotiation(
                SslNegotiationMetaMessage::PostgresSsl(_),
            )) if link.lacks_tls() => {
                link.send(BEGIN_TLS)?;
                link.begin_tls(peer)?;
            }
            Some(PgWireFrontendMessage::SslNegotiation(_)) => link.send(NO_ENCRYPTION)?,
            Some(PgWireFrontendMessage::CancelRequest(request)) => {
                if let SecretKey::I32(secret) = request.secret_key {
                    hub.odbm.cancel(request.pid, secret);
                }
                return Ok(None);
            }
            Some(PgWireFrontendMessage::Startup(_)) if link.lacks_tls() => {
                fail!(NO_USER, "{}, with sslmode=verify-full", downey_actors::tls::TLS_REQUIRED)
            }
            Some(PgWireFrontendMessage::Startup(startup)) => {
                context.awaiting_frontend_startup = false;
                let client = admit(hub, (link, context), &startup, peer);
                return client
                    .inspect_err(|why| tracing::debug!("refused {peer}: {}", why.message))
                    .map(Some);
            }
            _ => break,
        }
    }
    fail!(PROTOCOL, "the connection did not start as the PostgreSQL protocol does")
}

fn refused(refusal: Refusal) -> Error {
    match refusal {
        Refusal::NotSignedOn(_) => error!(BAD_PASSWORD, "{refusal}"),
        Refusal::NotAuthorised(_) => error!(NOT_ALLOWED, "{refusal}"),
        _ => error!(NOT_ACTIVE, "{refusal}"),
    }
}

/// The password comes as it is, since only its Argon2 hash is stored. TLS keeps it private.
fn authenticate(
    hub: &Hub,
    (link, context): (&Link, &DecodeContext),
    user: &str,
    peer: SocketAddr,
) -> Result<Principal> {
    let client = Principal::nobody(Way::Sql, Some(peer.ip()));
    if !hub.security.is_on() {
        return Ok(client);
    }
    let mut request = BytesMut::new();
    append(&mut request, Authentication::CleartextPassword)?;
    link.send(&request)?;
    let password = match link.receive(context, Some(hub.settings.limits.client_timeout))? {
        Some(PgWireFrontendMessage::PasswordMessageFamily(message)) => message.into_password().ok(),
        _ => None,
    };
    let password = password.map(|it| it.password).unwrap_or_default();
    link.wait_to_end(hub.authenticate(client, user, &password))?.map_err(refused)
}

/// Refuses a user who may not read through `psb`, or who `changes` data and may only read.
pub fn require_access(hub: &Hub, principal: &Principal, psb: Name, changes: bool) -> Result<()> {
    let access = if changes { Access::Update } else { Access::Read };
    hub.authorise(principal, Class::Psb, psb.as_str(), access).map_err(refused)
}

/// With security off, any user is taken at its word.
fn admit(
    hub: &Hub,
    line: (&Link, &DecodeContext),
    startup: &Startup,
    peer: SocketAddr,
) -> Result<Client> {
    require_active(hub)?;
    if hub.odbm.is_stopped() {
        fail!(NOT_ACTIVE, "SQL connections are stopped; enter UPDATE ODBM START(CONNECTION)");
    }
    let user =
        startup.parameters.get("user").filter(|user| (1..=MAX_USER_BYTES).contains(&user.len()));
    let user =
        user.ok_or_else(|| error!(NO_USER, "give a user name of 1 to {MAX_USER_BYTES} bytes"))?;
    let principal = authenticate(hub, line, user, peer)?;
    let psb = psb(hub, startup.parameters.get("database").unwrap_or(user))?;
    require_access(hub, &principal, psb.name, false)?;
    let user = principal.user().map_or_else(|| user.clone(), |user| user.to_string());

    let (mut settings, mut declined) = (Settings::of_user(user), Vec::new());
    for (name, value) in &startup.parameters {
        match name.as_str() {
            "user" | "database" => {}
            "options" => {
                for option in value.split_whitespace().filter(|word| *word != "-c") {
                    let option =
                        option.trim_start_matches("-c").trim_start_matches("--").split_once('=');
                    let (name, value) =
                        option.ok_or_else(|| error!(SYNTAX, "write options as -c NAME=VALUE"))?;
                    settings.set(name, Some(value))?;
                }
            }
            _ if name.starts_with("_pq_.") => declined.push(name.clone()),
            _ => settings.set(name, Some(value))?,
        }
    }
    let declined = Some(declined).filter(|it| !it.is_empty() || startup.protocol_number_minor > 0);
    Ok(Client { psb, principal, settings, declined })
}

/// The PSB that `database` names. After an `@` it may name the system that the client expects.
fn psb(hub: &Hub, database: &str) -> Result<Arc<Psb>> {
    let id = hub.settings.system.id;
    let (name, alias) = database
        .split_once('@')
        .filter(|_| find(hub, database).is_none())
        .unwrap_or((database, ""));
    if !alias.is_empty() && !alias.eq_ignore_ascii_case(id.as_str()) {
        fail!(
            NO_DATABASE,
            "this system is {id}, not {alias:.64}; connect to that system's listen.sql"
        );
    }
    let Some(psb) = find(hub, name) else {
        let known: Vec<_> = hub.definitions.psbs.keys().take(20).map(Name::as_str).collect();
        fail!(
            NO_DATABASE,
            "there is no PSB {name:.64}; give one of these as the database: {}",
            known.join(", ")
        )
    };
    require_started(hub, psb.name)?;
    Ok(psb.clone())
}

fn find<'h>(hub: &'h Hub, name: &str) -> Option<&'h Arc<Psb>> {
    find_psb(hub, name.to_uppercase().parse().ok()?)
}

pub fn require_active(hub: &Hub) -> Result<()> {
    if !hub.presence.takes_input() {
        fail!(
            NOT_ACTIVE,
            "this system is starting, stopping or standing by; connect to the active one"
        );
    }
    Ok(())
}

pub fn require_started(hub: &Hub, psb: Name) -> Result<()> {
    if hub.programs.get(&psb).is_some_and(|program| !program.switches.get().is_empty()) {
        fail!(UNAVAILABLE, "PSB {psb} is stopped or locked; see /DISPLAY PGM {psb}");
    }
    Ok(())
}
