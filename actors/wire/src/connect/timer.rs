//! The one-byte timer that limits the wait for output after a request.

use std::time::Duration;

/// A request's timer byte.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Timer(pub u8);

/// The kind of request that carries a timer. The special values depend on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TimerUse {
    /// Input, or a request to deallocate.
    Input,
    /// A request to resume a tpipe.
    Resume,
    /// An ACK or NAK of held output, in one of the two single modes.
    AckSingle,
    /// An ACK or NAK of held output, in auto or noauto mode.
    AckStream,
    /// An ACK or NAK of a transaction's commit mode 0 output.
    AckCommitThenSend {
        /// The input or the ACK had [`Options::no_wait_ack`](super::Options::no_wait_ack).
        no_wait: bool,
    },
    /// An ACK or NAK of commit mode 1 output.
    AckSendThenCommit {
        /// A conversation is in progress.
        in_conversation: bool,
    },
}

/// How long the server waits for output.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    /// This long, and then it sends [`Status::timeout`](super::Status::timeout).
    For(Duration),
    /// Without limit.
    Forever,
    /// As long as its own setting says.
    ServerDefault,
    /// Not at all, and it sends nothing.
    NoReply,
}

impl Timer {
    /// Leaves the choice to the server.
    pub const DEFAULT: Self = Self(0x00);
    /// Asks for no answer to an ACK or NAK, where that is allowed, and else for a short wait.
    pub const NO_WAIT: Self = Self(0xE9);
    /// Waits without limit.
    pub const FOREVER: Self = Self(0xFF);

    /// The shortest timer of at least `duration`; past an hour, [`Timer::FOREVER`].
    pub fn at_least(duration: Duration) -> Self {
        (0x01..=0x9E)
            .map(Self)
            .find(|timer| timer.interval() >= Some(duration))
            .unwrap_or(Self::FOREVER)
    }

    /// What this timer means on a request of the given kind.
    pub fn wait(self, on: TimerUse) -> Wait {
        const SHORT: Wait = Wait::For(Duration::from_millis(250));
        const LONG: Wait = Wait::For(Duration::from_secs(2));
        if let Some(interval) = self.interval() {
            return Wait::For(interval);
        }
        match (self, on) {
            (Self::FOREVER, _) => Wait::Forever,
            (Self::NO_WAIT, on) => match on {
                TimerUse::AckSingle | TimerUse::AckCommitThenSend { no_wait: true } => {
                    Wait::NoReply
                }
                TimerUse::AckStream
                | TimerUse::AckCommitThenSend { no_wait: false }
                | TimerUse::AckSendThenCommit { in_conversation: false } => SHORT,
                TimerUse::Input
                | TimerUse::Resume
                | TimerUse::AckSendThenCommit { in_conversation: true } => LONG,
            },
            (_, TimerUse::Resume) => LONG,
            (_, TimerUse::AckStream) => SHORT,
            _ => Wait::ServerDefault,
        }
    }

    /// Whether the byte is zero or has no meaning, so that a default applies.
    pub(super) fn is_default(self) -> bool {
        self.interval().is_none() && self != Self::NO_WAIT && self != Self::FOREVER
    }

    fn interval(self) -> Option<Duration> {
        let n = u64::from(self.0);
        let millis = match n {
            0x01..=0x19 => n * 10,
            0x1A..=0x27 => 300 + (n - 0x1A) * 50,
            0x28..=0x63 => (1 + n - 0x28) * 1000,
            0x64..=0x9E => (2 + n - 0x64) * 60_000,
            _ => return None,
        };
        Some(Duration::from_millis(millis))
    }
}
