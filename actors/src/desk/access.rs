//! Signing on and off, logging off, and doing both for those who are idle.

use std::sync::atomic::Ordering;
use std::time::Duration;

use downey_config::Name;
use downey_runtime::Unit;

use super::nodes::{Fact, Node, State, User};
use super::{Desk, EndCause};
use crate::exits::guarded;
use crate::{Hub, Refusal};

/// The exit that admits a user at `/SIGN ON`, as IMS's DFSSGNX0 does.
pub trait SignOn: Send + Sync + 'static {
    /// Gives the user descriptor to use, or why the user is refused. `descriptor` is the one that
    /// `USERD` names, or else the user's own name. If there is no such descriptor, `DFSUSER` applies.
    fn sign_on(&self, terminal: Name, user: Name, descriptor: Name) -> Result<Name, String>;
}

/// An `ASOT` or `ALOT` as a time.
fn limit(minutes: Option<u16>) -> Option<Duration> {
    minutes
        .filter(|minutes| (1..1440).contains(minutes))
        .map(|it| Duration::from_secs(60) * it.into())
}

impl Hub {
    /// Changes what is stored of a terminal.
    pub(crate) async fn change_node(
        &self,
        node: &Node,
        change: impl FnOnce(State) -> State,
    ) -> Result<(), Refusal> {
        let _turn = self.desks.nodes.turn.lock().await;
        self.establish(Fact::Node(node.name, change(node.state())), async |_| Ok(())).await
    }

    /// The names under which a terminal's conversations may be stored.
    pub(crate) fn desks_of(&self, node: &Node) -> Vec<Name> {
        let mut names = self.lterms_at(node);
        names.retain(|name| *name != node.name && self.lterms.defined(*name).is_some());
        names.push(node.name);
        names
    }

    /// Gives why the user is rejected, if so. One who is signed on there is signed off first.
    pub(super) async fn sign_on(
        &self,
        node: &Node,
        name: Name,
        descriptor: Option<Name>,
    ) -> Result<Result<(), String>, Refusal> {
        let nodes = &self.desks.nodes;
        // In a plex, one member at a time signs this user on, and knows what the last one did.
        let duty = self.duty(&format!("sign-on {name}")).await?;
        if duty.is_some() {
            self.load_nodes().await?;
        }
        let _turn = nodes.turn.lock().await;
        if let Some(named) =
            descriptor.filter(|it| !self.definitions.descriptors.users.contains_key(it))
        {
            return Ok(Err(format!("there is no user descriptor {named}")));
        }
        let mut descriptor = descriptor.unwrap_or(name);
        if let Some(exit) = &self.exits.sign_on {
            let decided = guarded("sign-on", || exit.sign_on(node.name, name, descriptor));
            match decided.and_then(|decided| decided) {
                Ok(chosen) => descriptor = chosen,
                Err(why) => return Ok(Err(why)),
            }
        }
        if nodes.is_stopped(name) {
            return Ok(Err(format!("the user is stopped; /START USER {name} starts it")));
        }
        let other = nodes.terminal_of(name).filter(|other| *other != node.name);
        let other = other.and_then(|other| nodes.get(other));
        if let Some(other) = &other
            && (!other.connections().is_empty() || self.is_connected_elsewhere(other.name).await?)
        {
            let other = other.name;
            return Ok(Err(format!("the user is signed on at {other}; /SIGN OFF there ends that")));
        }
        let user = User { name, descriptor };
        for lterm in self.lterms_of_user(user).into_iter().filter(|_| !self.is_static(node)) {
            let is_static = self.lterms.defined(lterm).is_some()
                && nodes.owner_of(lterm) != super::Owner::User(name);
            if is_static || self.queues.contains_key(&lterm) {
                return Ok(Err(format!(
                    "its LTERM would be {lterm}, which is a static LTERM or a transaction; give \
                     the user a descriptor with another"
                )));
            }
            self.make_lterm(lterm)?;
        }
        // A terminal with no connection may never come back to sign off.
        if let Some(other) = other {
            self.seat_user(&other, None).await?;
        }
        match node.state() {
            state if state.user == Some(user) => {}
            _ => self.seat_user(node, Some(user)).await?,
        }
        Ok(Ok(()))
    }

    /// Ends a terminal's conversations and modes, so that its next user finds none of them.
    async fn seat_user(&self, node: &Node, user: Option<User>) -> Result<(), Refusal> {
        let state = State { stops: node.state().stops, user, ..State::default() };
        let terminals = self.desks_of(node);
        let clear = async |unit: &mut Unit| {
            for &terminal in &terminals {
                let desk = Desk::hold(unit, terminal).await?;
                for conversation in desk.conversations() {
                    self.cut_short(unit, terminal, conversation, EndCause::Exit)?;
                }
                Desk::default().write(unit, terminal)?;
            }
            Ok(())
        };
        self.establish(Fact::Node(node.name, state), clear).await
    }

    pub(crate) async fn sign_off(&self, node: &Node) -> Result<(), Refusal> {
        let _turn = self.desks.nodes.turn.lock().await;
        self.seat_user(node, None).await
    }

    /// Signs off, and closes the terminal's connections.
    pub(crate) async fn log_off(&self, node: &Node) -> Result<(), Refusal> {
        self.sign_off(node).await?;
        node.connections().iter().for_each(|connection| connection.hang_up());
        Ok(())
    }

    /// Stops a user, who is signed off, or starts one.
    pub(crate) async fn stop_user(&self, user: Name, is_stopped: bool) -> Result<(), Refusal> {
        let nodes = &self.desks.nodes;
        let _turn = nodes.turn.lock().await;
        self.establish(Fact::UserStopped(user, is_stopped), async |_| Ok(())).await?;
        match nodes.terminal_of(user).and_then(|name| nodes.get(name)) {
            Some(node) if is_stopped => self.seat_user(&node, None).await,
            _ => Ok(()),
        }
    }

    /// Applies `ASOT` and `ALOT` to the dynamic terminals. One with no connection has no other way
    /// to end, so it is also logged off after `terminals.conversation_timeout`.
    pub(crate) async fn sweep_nodes(&self) -> Result<(), Refusal> {
        for node in self.desks.nodes.by_name().values().filter(|node| !self.is_static(node)) {
            tokio::task::consume_budget().await;
            let (idle, state, all) =
                (node.idle_time(), node.state(), &self.definitions.descriptors);
            let is_past = |limit: Option<Duration>| limit.is_some_and(|limit| idle >= limit);
            let (logon, is_connected) =
                (all.for_terminal(node.name), !node.connections().is_empty());
            // Only a member of a plex that has served it can tell that it is idle.
            let is_known = is_connected
                || node.received.load(Ordering::Relaxed) > 0
                || node.was_changed_here.load(Ordering::Relaxed);
            if self.store.plex().is_some()
                && (!is_known || (!is_connected && self.is_connected_elsewhere(node.name).await?))
            {
                continue;
            }
            let has_modes = state.has_modes();
            let of_user =
                state.user.and_then(|user| all.for_user(user.descriptor)?.sign_off_minutes);
            let sign_off = limit(of_user.or(logon.and_then(|it| it.sign_off_minutes)));
            let log_off = limit(logon.and_then(|it| it.log_off_minutes));
            let is_abandoned =
                !is_connected && idle >= self.settings.terminals.conversation_timeout;
            if (state.user.is_some() && is_past(sign_off)) || (has_modes && is_abandoned) {
                self.sign_off(node).await?;
            } else if state.user.is_none() && (is_connected || has_modes) && is_past(log_off) {
                self.log_off(node).await?;
            }
        }
        Ok(())
    }
}
