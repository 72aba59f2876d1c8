//! What a standby tells the rest of its system.

use std::time::Duration;

use crate::witness::Member;

/// What a system is to its partners.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Role {
    /// It does not know yet, or its life is ending.
    #[default]
    Starting,
    /// It may commit.
    Active,
    /// It follows the active of its pair.
    Alternate,
    /// It follows another site.
    Tracker,
}

/// How far a follower has come.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Phase {
    /// There is no link.
    #[default]
    Unlinked,
    /// It takes a copy of the data.
    Copying,
    /// It receives the log, and could not take over yet.
    CatchingUp,
    /// It receives the log as it is written.
    Tracking,
    /// The active seems dead, and the takeover needs an operator's order.
    AwaitingOperator,
}

/// How far a follower is behind its leader.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Lag {
    /// In log records.
    pub records: u64,
    /// How long ago it last had everything that its leader had.
    pub time: Duration,
}

/// The other end of a link, as of the last word from it.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Partner {
    /// Who it is.
    pub member: Member,
    /// How far the follower of the two has come.
    pub phase: Phase,
    /// How far that follower is behind.
    pub lag: Lag,
}

impl Partner {
    /// Whether there is a link now.
    pub fn is_linked(&self) -> bool {
        !matches!(self.phase, Phase::Unlinked | Phase::AwaitingOperator)
    }
}

/// A standby's state.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct View {
    /// What the system is.
    pub role: Role,
    /// Whether an alternate could take over now.
    pub protected: bool,
    /// The process has just stood still, so it cannot vouch for `protected`.
    pub may_be_stale: bool,
    /// The pair's epoch, if it has read the witness.
    pub epoch: u64,
    /// The system that it follows.
    pub active: Option<Partner>,
    /// The alternate that follows it.
    pub alternate: Option<Partner>,
    /// The tracker that follows it.
    pub tracker: Option<Partner>,
    /// The programs that the active has and this system lacks.
    pub missing_programs: Vec<String>,
    /// What keeps it from going on, if anything does.
    pub trouble: Option<String>,
    /// How often this process has taken over.
    pub takeovers: u64,
}

/// Why a life of the core must end.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Ending {
    /// Recover the core again, and find a new role. This is no failure.
    Rebuild,
    /// End the process in good order.
    Shutdown,
    /// End the process: only an operator can help.
    Fatal(String),
}
