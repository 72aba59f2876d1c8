//! Timers, outside calls and synchronous callouts.
//!
//! A timer or a call goes into the unit of work at once, so whatever undoes changes undoes it too.

use std::time::Duration;

use downey_actors::effects::Call;
use downey_actors::effects::callout::Unanswered;
use downey_actors::effects::calls::{self, Refused};
use downey_actors::effects::delayed;
use downey_actors::message::Route;
use downey_config::Name;
use downey_dli::Status;
use downey_runtime::Timestamp;

use super::{Abend, Session, code};

const DEFAULT_CALLOUT_TIMEOUT: Duration = Duration::from_secs(10);

/// What `ICAL` leaves in the AIB.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, bincode::Encode, bincode::Decode)]
#[non_exhaustive]
pub struct CalloutCodes {
    /// `AIBRETRN`: 0 if the whole response is in the area.
    pub return_code: u32,
    /// `AIBREASN`.
    pub reason: u32,
    /// `AIBERRXT`: how far a request got that timed out, or the code of the client's error.
    pub extension: u32,
    /// The length of the whole response, which may be more than the area took.
    pub length: usize,
}

impl CalloutCodes {
    fn new(return_code: u32, reason: u32, extension: u32) -> Self {
        Self { return_code, reason, extension, length: 0 }
    }

    /// One line on what the codes say.
    pub fn meaning(&self) -> &'static str {
        match (self.return_code, self.reason, self.extension) {
            (0, ..) => "the client answered",
            (0x100, 0x00C, _) => "the response is longer than the area",
            (0x100, 0x100, _) => "the client reported an error",
            (0x100, 0x104, 4) => "no client took the request in time",
            (0x100, 0x104, _) => "the client did not answer in time",
            (0x100, 0x108, _) => "too many programs wait for this destination",
            (0x104, 0x210, _) => "the request is empty, or larger than limits.message_size",
            (0x104, 0x1020, _) => "there is no such callout destination",
            (0x104, 0x1024, _) => "the timeout is longer than limits.reply_timeout",
            _ => "no response is being kept",
        }
    }
}

impl Session {
    /// The system's time of day.
    pub fn now(&self) -> Timestamp {
        self.store.env().now()
    }

    /// As [`Session::send`], but the message is queued at `due`, or at once if that has passed.
    pub fn send_at(
        &mut self,
        due: Timestamp,
        destination: Name,
        segments: &[&[u8]],
    ) -> Result<Status, Abend> {
        let status = self.send(destination, segments)?;
        if status != Status::OK {
            return Ok(status);
        }
        let message = self.jobs.last_mut().and_then(|job| job.sent.pop());
        let message = message.expect("the message has just been sent");
        if self.hub.as_deref().is_some_and(delayed::is_full) {
            let reason = "the messages that wait for their time have reached effects.timers";
            return Err(self.end(Abend::with_code(code::LIMIT, reason)));
        }
        let added = delayed::add(&mut self.unit, due, message);
        self.unless_ended(added).map(|()| Status::OK)
    }

    /// Has `call` made to `destination` once this unit's commit is safe. The transaction `reply_to`
    /// then gets one [`CallResult`](crate::CallResult), as JSON.
    ///
    /// Gives A1 for an unknown destination, QH for an unknown or conversational transaction, AR for
    /// a [flaw](Call::flaw), A6 for one over `limits.message_size`, and AD in offline batch.
    pub fn call_outside(
        &mut self,
        destination: Name,
        call: &Call,
        reply_to: Name,
    ) -> Result<Status, Abend> {
        self.alive()?;
        if self.lacks_spa(reply_to) {
            return Ok(Status::QH);
        }
        let origin = self.acting_origin();
        let route = self.route_of_switch(reply_to).unwrap_or(Route::Nowhere);
        let Some(hub) = &self.hub else { return Ok(Status::AD) };
        match calls::add(hub, &mut self.unit, (destination, call, reply_to), (origin, route)) {
            Ok(()) => Ok(Status::OK),
            Err(Refused::UnknownDestination) => Ok(Status::A1),
            Err(Refused::UnknownTransaction) => Ok(Status::QH),
            Err(Refused::Flawed) => Ok(Status::AR),
            Err(Refused::TooLarge) => Ok(Status::A6),
            Err(Refused::BacklogFull) => {
                let reason = format!("the calls to {destination} have reached effects.backlog");
                Err(self.end(Abend::with_code(code::LIMIT, reason)))
            }
            Err(Refused::Unit(error)) => self.unless_ended(Err(error)),
        }
    }

    /// `ICAL SENDRECV`: offers `request` to the clients of `destination`, and waits for one to
    /// answer. The unit keeps its locks meanwhile, and no backout takes the request back. A zero
    /// `timeout` is ten seconds. Up to `room` bytes of the response replace those in `response`.
    pub async fn callout(
        &mut self,
        destination: Name,
        request: &[u8],
        timeout: Duration,
        (response, room): (&mut Vec<u8>, usize),
    ) -> Result<CalloutCodes, Abend> {
        self.alive()?;
        self.kept_response = None;
        let desk = self.hub.as_deref().and_then(|hub| Some((hub, hub.callout_desk(destination)?)));
        let Some((hub, desk)) = desk else { return Ok(CalloutCodes::new(0x104, 0x1020, 0)) };
        let limits = &hub.settings.limits;
        if request.is_empty() || request.len() as u64 > limits.message_size.as_u64() {
            return Ok(CalloutCodes::new(0x104, 0x210, 0));
        } else if timeout > limits.reply_timeout {
            return Ok(CalloutCodes::new(0x104, 0x1024, 0));
        }
        let timeout = if timeout.is_zero() { DEFAULT_CALLOUT_TIMEOUT } else { timeout };
        Ok(match desk.ask(hub, request, timeout).await {
            Ok(reply) => {
                self.kept_response = Some(reply.data);
                let codes = self.receive_callout((response, room));
                reply.error.map_or(codes, |error| CalloutCodes {
                    length: codes.length,
                    ..CalloutCodes::new(0x100, 0x100, error.into())
                })
            }
            Err(Unanswered::NotTaken) => CalloutCodes::new(0x100, 0x104, 0x04),
            Err(Unanswered::Taken) => CalloutCodes::new(0x100, 0x104, 0x20),
            Err(Unanswered::Crowded) => CalloutCodes::new(0x100, 0x108, 0),
        })
    }

    /// `ICAL RECEIVE`: gives again the last response, which was too long for its area. It is kept
    /// until the next callout, commit or backout.
    pub fn receive_callout(&mut self, (response, room): (&mut Vec<u8>, usize)) -> CalloutCodes {
        let Some(data) = self.kept_response.take() else {
            return CalloutCodes::new(0x108, 0x570, 0);
        };
        let length = data.len();
        if length <= room {
            *response = data;
            return CalloutCodes { length, ..CalloutCodes::default() };
        }
        *response = data[..room].into();
        self.kept_response = Some(data);
        CalloutCodes { length, ..CalloutCodes::new(0x100, 0x00C, 0) }
    }
}
