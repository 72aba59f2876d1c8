//! 3270 terminals. The gateway keeps each one's connection, and takes its session up again at
//! whichever system is active, under the same LU name. That system then paints the screen afresh.
//!
//! Invariant: a key is sent at most once, and only to a system that has painted the screen. So none
//! is entered twice, and none that was pressed during an outage is read by another screen's layout.

use std::io;
use std::pin::pin;
use std::sync::Arc;

use downey_config::Name;
use downey_runtime::env::Stream;
use downey_screens::notice;
use downey_screens::telnet::{Rejection, Request, Telnet};
use tokio::time::timeout;

use super::Front;
use crate::delivery::{Delivery, Repeat, replaced};
use crate::finder::Active;
use crate::spread::{Placement, Share};

/// How many LU names a terminal may try.
const MAX_REQUESTS: usize = 64;

struct Session {
    system: Telnet<Stream>,
    active: Arc<Active>,
    name: Name,
    _share: Share,
}

pub(super) async fn serve(front: Arc<Front>, stream: Stream) {
    if let Err(error) = attend(&front, stream).await {
        tracing::debug!("a 3270 session ends: {error}");
    }
}

async fn attend(front: &Front, stream: Stream) -> io::Result<()> {
    let patience = front.options.settings.limits.client_timeout;
    let (mut terminal, mut request) = timeout(patience, Telnet::answer(stream)).await??;
    let mut requests = 1..MAX_REQUESTS;
    let mut session = loop {
        match call(front, &request, false).await {
            Ok(session) => break session,
            Err(_) if requests.next().is_none() => return Ok(()),
            Err(rejection) => request = timeout(patience, terminal.reject(rejection)).await??,
        }
    };
    timeout(patience, terminal.accept(&request, session.name)).await??;
    request.name = Some(session.name.to_string());
    while relay(front, &mut terminal, session).await? {
        session = match call(front, &request, true).await {
            Ok(session) => session,
            Err(rejection) => {
                let name = request.name.unwrap_or_default();
                let notice = notice(&format!("The session of {name} cannot go on: {rejection}"));
                return timeout(patience, terminal.write(&notice)).await?;
            }
        };
    }
    Ok(())
}

/// Opens a session at the active, and waits for the hold time if there is none.
async fn call(front: &Front, request: &Request, resumes: bool) -> Result<Session, Rejection> {
    let patience = front.options.settings.limits.client_timeout;
    let placement =
        request.name.as_ref().map_or(Placement::LeastBusy, |it| Placement::of_name(it.as_bytes()));
    let mut delivery =
        Delivery::new(&front.finder, Repeat::Harmless, placement, front.options.hold);
    loop {
        let active = delivery.target().await.map_err(|_| Rejection::Unavailable)?;
        let _share = Share::of(&active);
        let attempt = async {
            let stream = front.finder.connect(&active, "tn3270", &active.tn3270()?).await?;
            match timeout(patience, Telnet::call(stream, request)).await.ok()?.ok()? {
                Err(Rejection::Unavailable) => None,
                // The system may not have seen the end of the last connection yet.
                Err(Rejection::InUse) if resumes => None,
                outcome => Some(outcome),
            }
        };
        if let Some(outcome) = delivery.prepare(&active, attempt).await {
            return outcome.map(|(system, name)| Session { system, active, name, _share });
        }
    }
}

/// Passes records both ways. Says whether the session is to go on at another system.
async fn relay(front: &Front, terminal: &mut Telnet<Stream>, session: Session) -> io::Result<bool> {
    let patience = front.options.settings.limits.client_timeout;
    let Session { mut system, active, _share, .. } = session;
    let (mut is_painted, mut is_lost) = (false, pin!(lost(front, active)));
    loop {
        tokio::select! {
            biased;
            key = terminal.read() => {
                let key = key?;
                if is_painted && !matches!(timeout(patience, system.write(&key)).await, Ok(Ok(()))) {
                    return Ok(true);
                }
            }
            write = system.read() => {
                let Ok(write) = write else { return Ok(!system.has_logged_out()) };
                timeout(patience, terminal.write(&write)).await??;
                is_painted = true;
            }
            () = &mut is_lost => return Ok(true),
        }
    }
}

/// Waits until `active` has a successor or stays away. One that was only slow keeps its sessions.
async fn lost(front: &Front, mut active: Arc<Active>) {
    let mut belief = front.finder.belief();
    loop {
        replaced(&mut belief, &active, front.options.hold).await;
        let again = belief.borrow().iter().find(|now| now.http == active.http).cloned();
        let Some(again) = again else { return };
        active = again;
    }
}
