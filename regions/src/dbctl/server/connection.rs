//! A coordinator's connection: sign-on, resynchronisation, and its end, which ends its threads.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use downey_actors::Hub;
use downey_actors::coordinators::{Coordinator, unit_name};
use downey_actors::prepared::SQL;
use downey_actors::security::{Access, Class, Principal, Way};
use downey_config::Name;
use downey_config::settings::Environment;
use downey_runtime::Decision;

use super::require_active;
use super::socket::{Closed, Socket};
use crate::dbctl::protocol::{self, Heard, Identity, Refused, Request, refusal};

const MAX_USER_BYTES: usize = 64;
/// A coordinator that restarts at once may be here before the end of its last life has been seen.
const WAIT_FOR_NAME: Duration = Duration::from_millis(10);
const TRIES_FOR_NAME: usize = 50;

/// Decides whether a coordinator may connect. Its threads are admitted on the strength of this.
pub async fn sign_on(
    hub: &Hub,
    identity: &Identity<'_>,
    secret: &str,
    peer: SocketAddr,
) -> Result<Arc<Coordinator>, Refused> {
    let &Identity { name, user, min_threads, max_threads, .. } = identity;
    let name: Name = name.parse().map_err(|error| Refused::new(refusal::BAD_REQUEST, error))?;
    let limit = hub.settings.dbctl.threads;
    let mistake = if name == SQL {
        Some("the name SQL is kept for SQL clients; choose another".into())
    } else if user.len() > MAX_USER_BYTES {
        Some(format!("a user's name has at most {MAX_USER_BYTES} bytes"))
    } else if !(min_threads.max(1)..=limit).contains(&max_threads) {
        Some(format!(
            "the most threads must be at least 1 and the least, and at most {limit}, which is \
             dbctl.threads"
        ))
    } else if hub.settings.system.environment == Environment::Dcctl {
        Some("system.environment is dcctl, so this system has no databases".into())
    } else {
        None
    };
    if let Some(mistake) = mistake {
        return Err(Refused(refusal::BAD_REQUEST, mistake));
    }
    require_active(hub)?;
    let principal =
        hub.authenticate(Principal::nobody(Way::Dbctl, Some(peer.ip())), user, secret).await?;
    require_name(hub, &principal, name)?;
    for _ in 0..TRIES_FOR_NAME {
        require_active(hub)?;
        if let Some(coordinator) =
            hub.connect_coordinator(name, (user, principal), (min_threads, max_threads))
        {
            return Ok(coordinator);
        }
        tokio::time::sleep(WAIT_FOR_NAME).await;
    }
    let why = format!("{name} is connected already; if that one is dead, enter /STOP CCTL {name}");
    Err(Refused(refusal::NAME_IN_USE, why))
}

/// Whoever has a coordinator's name settles its prepared units.
fn require_name(hub: &Hub, principal: &Principal, name: Name) -> Result<(), Refused> {
    Ok(hub.authorise(principal, Class::Facility, &format!("CCTL.{name}"), Access::Update)?)
}

/// Ends the threads, however the connection ends.
struct Connected(Arc<Coordinator>);

impl Drop for Connected {
    fn drop(&mut self) {
        self.0.ended.raise();
    }
}

pub async fn serve(hub: &Hub, coordinator: Arc<Coordinator>, silence_ms: u32, mut socket: Socket) {
    let Connected(coordinator) = &Connected(coordinator);
    let silence = (silence_ms > 0).then(|| Duration::from_millis(silence_ms.into()));
    let name = coordinator.name;
    tracing::info!("CTL001 the coordinator {name} has connected");
    if converse(hub, coordinator, silence, &mut socket).await.is_ok() {
        tracing::info!("CTL002 the coordinator {name} has disconnected");
    } else {
        let _ = hub.tell_master(format!(
            "CTL004 the connection of the coordinator {name} has ended. Its units that had not \
             voted are backed out; /DISPLAY CCTL {name} INDOUBT shows the others."
        ));
    }
}

async fn converse(
    hub: &Hub,
    coordinator: &Coordinator,
    silence: Option<Duration>,
    socket: &mut Socket,
) -> Result<(), Closed> {
    socket.answer(Ok((hub.settings.system.id, coordinator.key))).await?;
    let (name, mut frame) = (coordinator.name, Vec::new());
    loop {
        tokio::select! {
            biased;
            () = coordinator.ended.raised() => return Err(Closed),
            read = socket.read_within(silence, &mut frame) => read?,
        }
        if let Err(refused) = require_name(hub, &coordinator.principal, name) {
            return socket.answer::<()>(Err(refused)).await.and(Err(Closed));
        }
        let statistics = || Ok(coordinator.statistics(hub.env().now()));
        match protocol::decode_request(&frame) {
            Ok(Heard::Own(Request::InDoubt)) => socket.answer(in_doubt(hub, name).await).await?,
            Ok(Heard::Own(Request::Resolve(unit, commit))) => {
                let decision = if commit { Decision::Commit } else { Decision::Abort };
                let settled = hub.settle(&unit_name(name, unit), decision).await;
                socket.answer(settled.map_err(Refused::from)).await?;
            }
            Ok(Heard::Own(Request::Resynchronised)) => {
                socket.answer(end_resynchronisation(hub, coordinator).await).await?;
            }
            Ok(Heard::Own(Request::Statistics)) => socket.answer(statistics()).await?,
            Ok(Heard::Own(Request::Disconnect)) => return socket.answer(statistics()).await,
            Ok(_) => {
                let why = "that request belongs on a thread, or at the start of a socket";
                socket.answer::<()>(Err(Refused::new(refusal::BAD_REQUEST, why))).await?;
            }
            Err(refused) => socket.answer::<()>(Err(refused)).await?,
        }
    }
}

async fn in_doubt(hub: &Hub, name: Name) -> Result<Vec<u64>, Refused> {
    let units = hub.in_doubt(Some(name)).await?;
    Ok(units.iter().filter_map(|unit| u64::from_str_radix(&unit.name.id, 16).ok()).collect())
}

async fn end_resynchronisation(hub: &Hub, coordinator: &Coordinator) -> Result<(), Refused> {
    let name = coordinator.name;
    let left = in_doubt(hub, name).await?.len();
    if left > 0 && !coordinator.is_ready() {
        hub.tell_master(format!(
            "DFS2283I the coordinator {name} has left units in doubt: {left}. They keep their locks. \
             /DISPLAY CCTL {name} INDOUBT shows them, and /CHANGE CCTL settles them."
        ))?;
    }
    coordinator.set_ready();
    Ok(())
}
