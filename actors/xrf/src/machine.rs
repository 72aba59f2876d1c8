//! Decides which system of a pair may acknowledge work. It has no clock, disk or socket.
//!
//! Invariant: while the witness names an alternate, or a swap that would name one may still land,
//! the active acknowledges only what that alternate has acknowledged.
//!
//! - The active awaits a joining alternate first, and names it once it holds all that is safe.
//! - The active goes on alone only after it has swapped the name out.
//! - An alternate stops acknowledging, and then swaps itself in, from a record that names it.
//!
//! The last two swaps start from the same record, so one of them fails. Hence the winner has every
//! acknowledged commit, and the loser acknowledges nothing that began after it lost. Timeouts only
//! decide when to try: a wrong one costs a takeover, never data.
//!
//! A claim names no alternate. So a restarted active's log becomes safe by the very swap that ends
//! the old alternate's right to take over, and a named alternate never has to cut back or copy.

use downey_runtime::Position;
use downey_runtime::replication::{Pairing, Standing};

use crate::witness::{Member, Record};

/// An alternate that is this few records behind is worth waiting for.
const NEAR_RECORDS: u64 = 4096;

/// What happens to a system.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Event {
    /// The witness has answered: this is its record, after any swap that was asked for.
    Witness(Option<Record>),
    /// The witness has not answered. A swap may have happened, or may yet.
    Unreachable,
    /// The link has closed or fallen silent, or was never made.
    LinkLost,
    /// The active has answered a call, and turned it down.
    TurnedDown,
    /// An operator, or an active that is leaving, tells the alternate to take over.
    Ordered,
    /// A system asks to be the alternate.
    Hello {
        /// Which.
        member: Member,
        /// The epoch that it takes to be ours.
        epoch: u64,
        /// Whether its log can carry on as it is, with no cut and no copy.
        continues: bool,
    },
    /// The alternate has synced the log up to `position`, and has seen the message `round`.
    #[allow(missing_docs, reason = "the variant says it")]
    Acknowledged { position: Position, round: u64, safe_point: Position },
    /// The system is about to stop, and must start no swap.
    Leaving,
}

/// What a system must do, in the order given.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Effect {
    /// Write this to the data folder, before any later effect.
    Remember(Pairing),
    /// Ask the witness, and report what comes of it.
    Ask(Request),
    /// Follow the active that this record names, until the link is lost.
    Follow(Record),
    /// Send nothing more on the link, and take nothing more from it.
    HangUp,
    /// Begin this epoch as the active, alone.
    Lead(u64),
    /// Take the system that said hello as the link.
    Accept,
    /// Acknowledge only what the alternate has.
    Await,
    /// Count this as acknowledged by the alternate.
    #[allow(missing_docs, reason = "as in the event")]
    Confirm { position: Position, round: u64 },
    /// Acknowledge what our own disk has.
    GoAlone,
    /// Tell the operator that the active seems dead, and that a takeover needs an order.
    AskOperator,
    /// Acknowledge nothing more, and end this life of the core.
    End(Stop),
}

/// A question for the witness.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
#[allow(clippy::large_enum_variant, reason = "there is one at a time")]
pub enum Request {
    /// What is the record?
    Read,
    /// Replace the first record by the second, if it still is the first.
    Swap(Option<Record>, Record),
}

/// Why a system cannot go on as it is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Stop {
    /// The alternate has taken over.
    Deposed,
    /// The folder is one of a pair that the witness knows nothing of.
    EmptyWitness,
    /// The folder has data, and the witness belongs to other data.
    OtherLineage,
    /// The witness names the folder for an epoch that it never claimed, so it is an old copy.
    OldCopy,
}

/// What a system knows of itself when it starts.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Start {
    /// Who it is.
    pub me: Member,
    /// What its folder remembers.
    pub pairing: Option<Pairing>,
    /// The lineage to give a new pair.
    pub new_lineage: u64,
    /// Whether its log has any record.
    pub has_data: bool,
    /// The epoch of its last record.
    pub last_epoch: u64,
    /// Whether it takes over without an order.
    pub auto: bool,
}

/// One system's part in the protocol, for one life of its core.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Machine {
    own: Start,
    record: Option<Record>,
    /// The one request that the witness has not answered.
    asked: Option<Request>,
    state: State,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
enum State {
    /// It waits for the witness, to read or to claim.
    Seeking(Grounds),
    Following,
    Active {
        link: Option<Link>,
        awaiting: bool,
    },
    Ended,
}

/// The reason that it has to take over, weakest first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Grounds {
    None,
    Suspicion,
    Order,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
struct Link {
    member: Member,
    /// Whether it has had all that is safe ever since some moment at which it was awaited.
    in_sync: bool,
}

impl Machine {
    /// A system that has just started, with its first effects.
    pub fn start(own: Start) -> (Self, Vec<Effect>) {
        let mut machine = Self { own, record: None, asked: None, state: State::Ended };
        let mut effects = Vec::new();
        machine.seek(Grounds::None, &mut effects);
        (machine, effects)
    }

    /// The record as it last saw it.
    pub fn record(&self) -> Option<&Record> {
        self.record.as_ref()
    }

    /// Whether it is the active, and its linked alternate could take over.
    pub fn is_protected(&self) -> bool {
        let State::Active { link: Some(link), .. } = &self.state else { return false };
        self.asked.is_none() && self.named() == Some(link.member.id)
    }

    /// Whether it is the active, and no other system can take over.
    pub fn is_alone(&self) -> bool {
        matches!(self.state, State::Active { link: None, awaiting: false })
    }

    /// Takes one event, and returns what must be done about it.
    pub fn step(&mut self, event: Event) -> Vec<Effect> {
        let mut effects = Vec::new();
        let (out, can_follow_again) = (&mut effects, self.can_follow_again());
        match (&mut self.state, event) {
            (State::Ended, _) => {}
            (_, Event::Leaving) => self.state = State::Ended,

            (&mut State::Seeking(grounds), Event::Witness(record)) => {
                self.find_role(record, grounds, out);
            }
            (State::Seeking(_), Event::Unreachable) if can_follow_again => {
                self.asked = None;
                self.follow(out);
            }
            (State::Seeking(grounds), Event::Ordered) => *grounds = Grounds::Order,
            (State::Following, Event::TurnedDown) => self.seek(Grounds::None, out),
            (State::Following, Event::LinkLost) => self.seek(Grounds::Suspicion, out),
            (State::Following, Event::Ordered) => self.seek(Grounds::Order, out),
            (_, Event::Unreachable) => out.extend(self.asked.clone().map(Effect::Ask)),

            (State::Active { .. }, Event::Witness(record)) => {
                self.asked = None;
                if record.as_ref().is_some_and(|record| record.active == self.own.me) {
                    self.record = record;
                } else {
                    self.end(Stop::Deposed, out);
                }
            }
            (State::Active { link, .. }, Event::LinkLost) => *link = None,
            (State::Active { .. }, Event::Hello { member, epoch, continues }) => {
                self.greet(member, epoch, continues, out);
            }
            (
                State::Active { link: Some(link), awaiting },
                Event::Acknowledged { position, round, safe_point },
            ) => {
                if *awaiting {
                    out.push(Effect::Confirm { position, round });
                    link.in_sync |= position >= safe_point;
                } else if position + NEAR_RECORDS >= safe_point {
                    // The safe point may move until this is done, so the next one decides.
                    *awaiting = true;
                    out.push(Effect::Await);
                }
            }
            _ => {}
        }
        self.settle(out);
        effects
    }

    fn named(&self) -> Option<u64> {
        Some(self.record.as_ref()?.alternate.as_ref()?.id)
    }

    /// The system that the witness names, or may come to.
    fn perhaps_named(&self) -> Option<u64> {
        match &self.asked {
            Some(Request::Swap(_, Record { alternate: Some(member), .. })) => Some(member.id),
            _ => self.named(),
        }
    }

    fn ask(&mut self, request: Request, out: &mut Vec<Effect>) {
        self.asked = Some(request.clone());
        out.push(Effect::Ask(request));
    }

    fn end(&mut self, stop: Stop, out: &mut Vec<Effect>) {
        self.state = State::Ended;
        out.push(Effect::End(stop));
    }

    fn seek(&mut self, grounds: Grounds, out: &mut Vec<Effect>) {
        self.state = State::Seeking(grounds);
        out.push(Effect::HangUp);
        self.ask(Request::Read, out);
    }

    /// A pair outlives its witness: an alternate that has begun no swap may call the active again.
    fn can_follow_again(&self) -> bool {
        self.asked == Some(Request::Read)
            && self.state != State::Seeking(Grounds::Order)
            && self.record.is_some()
    }

    fn follow(&mut self, out: &mut Vec<Effect>) {
        self.state = State::Following;
        out.extend(self.record.clone().map(Effect::Follow));
    }

    fn remember(&mut self, standing: Standing, lineage: u64, epoch: u64, out: &mut Vec<Effect>) {
        let pairing = Pairing { standing, lineage, member: self.own.me.id, claimed_epoch: epoch };
        if self.own.pairing.replace(pairing) != Some(pairing) {
            out.push(Effect::Remember(pairing));
        }
    }

    fn find_role(&mut self, record: Option<Record>, grounds: Grounds, out: &mut Vec<Effect>) {
        self.asked = None;
        let pairing = self.own.pairing.filter(|pairing| pairing.standing != Standing::Promoted);
        let Some(record) = record else {
            if pairing.is_some_and(|pairing| pairing.standing != Standing::Founding) {
                return self.end(Stop::EmptyWitness, out);
            }
            let lineage = pairing.map_or(self.own.new_lineage, |pairing| pairing.lineage);
            let (epoch, active) = (self.own.last_epoch + 1, self.own.me.clone());
            self.remember(Standing::Founding, lineage, epoch, out);
            let first = Record { version: 1, lineage, epoch, active, alternate: None };
            return self.ask(Request::Swap(None, first), out);
        };
        let pairing = pairing.filter(|pairing| pairing.lineage == record.lineage);
        if pairing.is_none() && self.own.has_data {
            return self.end(Stop::OtherLineage, out);
        }
        let claimed = pairing.map_or(0, |pairing| pairing.claimed_epoch);
        let was_active = record.active.id == self.own.me.id;
        if was_active && claimed < record.epoch {
            return self.end(Stop::OldCopy, out);
        }
        self.record = Some(record.clone());
        let named = self.named() == Some(self.own.me.id);
        let suspects = named && grounds == Grounds::Suspicion;
        if record.active == self.own.me {
            self.remember(Standing::Paired, record.lineage, claimed, out);
            self.state = State::Active { link: None, awaiting: false };
            out.push(Effect::Lead(record.epoch));
        } else if was_active || (suspects && self.own.auto) || (named && grounds == Grounds::Order)
        {
            let (version, epoch) = (record.version + 1, record.epoch + 1);
            self.remember(Standing::Paired, record.lineage, epoch, out);
            let active = self.own.me.clone();
            let claim = Record { version, lineage: record.lineage, epoch, active, alternate: None };
            self.ask(Request::Swap(Some(record), claim), out);
        } else {
            self.remember(Standing::Paired, record.lineage, claimed, out);
            out.extend(suspects.then_some(Effect::AskOperator));
            self.follow(out);
        }
    }

    fn greet(&mut self, member: Member, epoch: u64, continues: bool, out: &mut Vec<Effect>) {
        let named = self.perhaps_named();
        let current = self.record.as_ref().is_some_and(|record| record.epoch == epoch);
        let State::Active { link, awaiting } = &mut self.state else { return };
        if !current || link.as_ref().is_some_and(|link| link.member.id != member.id) {
            return;
        }
        if link.take().is_some() {
            out.push(Effect::HangUp);
        }
        if named.is_some_and(|named| named != member.id || !continues) {
            return;
        }
        if named.is_none() && std::mem::take(awaiting) {
            out.push(Effect::GoAlone);
        }
        *link = Some(Link { member, in_sync: false });
        out.push(Effect::Accept);
    }

    /// Brings the witness into line with the link, and then the gate with the witness.
    fn settle(&mut self, out: &mut Vec<Effect>) {
        let named = self.named();
        let (State::Active { link, awaiting }, Some(record), None) =
            (&mut self.state, &self.record, &self.asked)
        else {
            return;
        };
        let wanted = link.as_ref().filter(|link| link.in_sync || named == Some(link.member.id));
        if wanted.map(|link| link.member.id) != named {
            let alternate = wanted.map(|link| link.member.clone());
            let next = Record { version: record.version + 1, alternate, ..record.clone() };
            self.ask(Request::Swap(Some(record.clone()), next), out);
        } else if link.is_none() && std::mem::take(awaiting) {
            out.push(Effect::GoAlone);
        }
    }
}
