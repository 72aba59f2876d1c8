//! The adapter's own thread. It connects, settles in-doubt units, and watches the connection.

use std::time::Duration;

use downey_config::Name;

use super::line::Line;
use super::{Error, ErrorKind, Pool, Shared, State};
use crate::dbctl::Decision;
use crate::dbctl::protocol::{Identity, Request, VERSION, own};

/// A thread beyond the least number is dropped after this long without a task.
const IDLE_LIFE: Duration = Duration::from_secs(10);

impl Shared {
    pub(super) fn keep(&self) {
        // The system must hear from it well within the silence that it has asked to be allowed.
        let pause = self.options.retry.min(self.options.timeout / 3);
        loop {
            let is_connected = self.pool.lock().link.is_some();
            let outcome = if is_connected { self.resolve() } else { self.connect() };
            let mut pool = self.pool.lock();
            match (pool.state, outcome) {
                (State::Disconnected, _) => return pool.hang_up(),
                (State::Disconnecting, Err(_)) => pool.hang_up(),
                (_, Ok(())) => self.drop_idle_threads(&mut pool),
                (_, Err(fault)) => {
                    pool.hang_up();
                    pool.state =
                        if is_connected { State::Connecting } else { State::CannotConnect };
                    (pool.fault, pool.needs_keeper) = (Some(fault), is_connected);
                    self.changed.notify_all();
                }
            }
            // Each attempt with a wrong password counts towards a lockout.
            let pause = if pool.is_refused() { self.options.timeout } else { pause };
            self.wakes_keeper.wait_while_for(&mut pool, |pool| !pool.needs_keeper, pause);
            pool.needs_keeper = false;
            if pool.state == State::Disconnected {
                return;
            }
        }
    }

    pub(super) fn end(&self) {
        let mut pool = self.pool.lock();
        (pool.state, pool.needs_keeper, pool.fault) = (State::Disconnected, true, None);
        pool.hang_up();
        self.changed.notify_all();
        self.wakes_keeper.notify_one();
        drop(pool);
        // A later request is then refused, and not sent on the dead socket.
        *self.control.lock() = None;
    }

    /// Asks on the connection's socket.
    pub(super) fn ask<T: bincode::Decode<()>>(&self, request: Request<'_>) -> Result<T, Error> {
        let mut control = self.control.lock();
        let line = control.as_mut().ok_or_else(|| self.pool.lock().not_connected())?;
        let answer = line.ask(own(request));
        if answer.as_ref().is_err_and(|error| error.kind() == ErrorKind::ConnectionLost) {
            control.take().into_iter().for_each(Line::close);
        }
        answer
    }

    /// Settles the prepared units that no task stands for, as far as the coordinator can tell.
    pub(super) fn resolve(&self) -> Result<(), Error> {
        for unit in self.ask::<Vec<u64>>(Request::InDoubt)? {
            let is_live = self.pool.lock().live.contains(&unit);
            if let Some(decision) = if is_live { None } else { (self.resolver)(unit) } {
                self.ask::<bool>(Request::Resolve(unit, decision == Decision::Commit))?;
            }
        }
        Ok(())
    }

    /// Tries each address in turn, and gives the most telling failure.
    fn connect(&self) -> Result<(), Error> {
        let mut fault = Error::new(ErrorKind::BadRequest, "it has been given no address");
        for (index, address) in self.options.addresses.iter().enumerate() {
            match self.sign_on(address) {
                Ok(()) => return self.resynchronise(),
                Err(error) if index == 0 || error.kind() != ErrorKind::NotConnected => {
                    fault = error
                }
                Err(_) => {}
            }
        }
        Err(fault)
    }

    fn sign_on(&self, address: &str) -> Result<(), Error> {
        let options = &self.options;
        let identity = Identity {
            name: options.name.as_str(),
            user: options.credentials.as_ref().map_or(&options.user, |it| it.user()),
            min_threads: options.min_threads,
            max_threads: options.max_threads,
            silence_ms: options.timeout.as_millis().try_into().unwrap_or(u32::MAX),
        };
        let mut line = Line::open(address, options)?;
        self.advance(State::Connecting)?.control = Some(line.hook());
        let (_, key): (Name, u64) = line.ask(own(match &options.credentials {
            Some(credentials) => Request::SignOn(VERSION, identity, credentials.secret()),
            None => Request::Identify(VERSION, identity),
        }))?;
        *self.control.lock() = Some(line);
        self.advance(State::Resynchronising)?.link = Some((address.into(), key));
        Ok(())
    }

    fn resynchronise(&self) -> Result<(), Error> {
        self.resolve()?;
        self.ask::<()>(Request::Resynchronised)?;
        let mut pool = self.pool.lock();
        for _ in 0..self.options.min_threads {
            self.attach(&mut pool)?;
        }
        drop(pool);
        self.advance(State::Ready)?.fault = None;
        Ok(())
    }

    /// Goes on to `state`, unless the coordinator has begun to disconnect.
    fn advance(&self, state: State) -> Result<parking_lot::MutexGuard<'_, Pool>, Error> {
        let mut pool = self.pool.lock();
        if matches!(pool.state, State::Disconnecting | State::Disconnected) {
            return Err(pool.not_connected());
        }
        pool.state = state;
        self.changed.notify_all();
        Ok(pool)
    }

    fn drop_idle_threads(&self, pool: &mut Pool) {
        while pool.threads.len() > usize::from(self.options.min_threads)
            && pool.idle.first().is_some_and(|(_, _, since)| since.elapsed() > IDLE_LIFE)
        {
            let (id, ..) = pool.idle.remove(0);
            pool.threads.remove(&id);
        }
    }
}
