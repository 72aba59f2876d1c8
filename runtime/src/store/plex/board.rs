//! Locks between members. A plain state machine: it has no clock and no connection.
//!
//! Each member posts a *board* of what its units hold and want. The engine numbers the postings,
//! and a member reads the other boards after each of its own. A want's *ticket* is the number of
//! the first posting that showed it, and its own member grants it once no other board has a
//! conflicting claim that is held, or wanted under a lower ticket.
//!
//! Invariant: no two members hold conflicting claims. Of two wants, the later one's member has read
//! the earlier, which stays on its board, as wanted or as held, until its unit's changes are in the
//! engine. Tickets are served in order, so nobody starves. A want passes an earlier one only if that
//! waits for the same unit anyway. Conflicts within a member are its own lock table's business.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use bincode::{Decode, Encode};

use super::Incarnation;
use crate::locks::Claim;
use crate::record::Record;
use crate::{Age, Key, Mode, Position, Space};

/// Every posting carries every claim, so past this many in one space a unit takes the whole space.
const ESCALATE_AFTER: usize = 500;

/// What a member shows the others.
#[derive(Default, Clone, Encode, Decode)]
pub(super) struct Board {
    /// It saw no other member, and may be granting every claim unasked.
    pub is_sole: bool,
    /// With no unit, those of units that have ended.
    held: Vec<(Option<Age>, Vec<Claim>)>,
    /// A ticket of 0 stands for the turn of this posting.
    wants: Vec<(Age, u64, Claim)>,
    /// Which of its units wait for which in its own lock table.
    pub behind: Vec<(Age, Vec<Age>)>,
}

impl Record for Board {
    const KIND: &'static str = "member's board";
    const VERSION: u8 = 1;
}

impl Board {
    /// The board as of the posting with this turn.
    pub fn posted_at(mut self, turn: u64) -> Self {
        self.wants.iter_mut().filter(|want| want.1 == 0).for_each(|want| want.1 = turn);
        self
    }

    pub fn claims(&self) -> impl Iterator<Item = &Claim> {
        let held = self.held.iter().flat_map(|(_, claims)| claims);
        held.chain(self.wants.iter().map(|want| &want.2))
    }

    /// Its units that keep a want from being granted; none for one that is not a live unit.
    fn blockers<'a>(
        &'a self,
        (ticket, claim): (u64, &'a Claim),
        own: &'a [Claim],
    ) -> impl Iterator<Item = Option<Age>> + 'a {
        let conflicts = |claims: &[Claim], it| claims.iter().any(|held| held.conflicts_with(it));
        let holders = self.held.iter().filter(move |(_, claims)| conflicts(claims, claim));
        let earlier = self.wants.iter().filter(move |(_, theirs, wanted)| {
            *theirs < ticket && wanted.conflicts_with(claim) && !conflicts(own, wanted)
        });
        let sole = self.is_sole.then_some(None);
        holders.map(|it| it.0).chain(earlier.map(|it| Some(it.0))).chain(sole)
    }

    fn held_by(&self, unit: Age) -> &[Claim] {
        self.held.iter().find(|it| it.0 == Some(unit)).map_or(&[], |it| &it.1)
    }
}

/// What becomes of a want.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    Granted,
    /// It was not to wait.
    Taken,
    Victim,
}

struct Want {
    claim: Claim,
    waits: bool,
    is_posted: bool,
    ticket: u64,
}

/// One member's claims, and its latest view of the others'.
#[derive(Default)]
pub(super) struct Claims {
    held: BTreeMap<Age, Vec<Claim>>,
    /// Those of units that have ended, until the engine has this position.
    ended: VecDeque<(Position, Vec<Claim>)>,
    wants: BTreeMap<Age, Want>,
    pub others: BTreeMap<Incarnation, Board>,
    /// It has posted that it is the sole member, and then found that true.
    pub is_alone: bool,
}

fn covers(held: &Claim, claim: &Claim) -> bool {
    held.mode >= claim.mode
        && match &claim.to {
            None => held.contains(&claim.from),
            Some(to) => held.from <= claim.from && held.to.as_ref().is_some_and(|end| to <= end),
        }
}

impl Claims {
    /// Grants `claim` if that needs no posting. Otherwise the unit now wants it.
    pub fn ask(&mut self, unit: Age, mut claim: Claim, waits: bool) -> bool {
        let own = self.held.get(&unit).map_or(&[][..], Vec::as_slice);
        if own.iter().rev().any(|held| covers(held, &claim)) {
            return true;
        }
        let space = Space::of(&claim.from);
        let is_alike = |held: &&Claim| held.mode == claim.mode && Space::of(&held.from) == space;
        if own.len() >= ESCALATE_AFTER && own.iter().filter(is_alike).count() >= ESCALATE_AFTER {
            let whole = Claim { from: space.key(&[]), to: Some(space.end()), mode: claim.mode };
            claim = if covers(&whole, &claim) { whole } else { claim };
        }
        if self.is_alone || self.can_pass_on(&claim) {
            self.hold(unit, claim);
            return true;
        }
        self.wants.insert(unit, Want { claim, waits, is_posted: false, ticket: 0 });
        false
    }

    /// Whether this member has the claim already, and no other is known to wait for it.
    fn can_pass_on(&self, claim: &Claim) -> bool {
        let mut held = self.held.values().chain(self.ended.iter().map(|it| &it.1)).flatten();
        let mut wanted = self.others.values().flat_map(|board| &board.wants);
        held.any(|held| covers(held, claim)) && !wanted.any(|want| want.2.conflicts_with(claim))
    }

    fn hold(&mut self, unit: Age, mut claim: Claim) {
        let own = self.held.entry(unit).or_default();
        if let Some(mut to) = claim.to.take() {
            let mut from = claim.from;
            own.retain(|held| {
                let Some(end) = held.to.as_ref().filter(|_| held.mode == claim.mode) else {
                    return true;
                };
                let touches = held.from <= to && from <= *end;
                if touches {
                    (from, to) = (from.clone().min(held.from.clone()), to.clone().max(end.clone()));
                }
                !touches
            });
            claim = Claim { from, to: Some(to), mode: claim.mode };
            own.retain(|held| !covers(&claim, held));
        }
        own.push(claim);
    }

    pub fn withdraw(&mut self, unit: Age) {
        self.wants.remove(&unit);
    }

    /// Drops the unit's shared claims, except those on the keys `kept`.
    pub fn release_shared(&mut self, unit: Age, kept: &[Key]) {
        let Some(own) = self.held.get_mut(&unit) else { return };
        let shared: Vec<_> = own.extract_if(.., |held| held.mode == Mode::Shared).collect();
        let kept = kept.iter().filter(|key| shared.iter().any(|held| held.contains(key)));
        own.extend(kept.map(|key| Claim { from: key.clone(), to: None, mode: Mode::Shared }));
    }

    /// Keeps the unit's claims until the engine has `position`. Says whether it had any.
    pub fn end(&mut self, unit: Age, position: Position) -> bool {
        self.held.remove(&unit).map(|claims| self.ended.push_back((position, claims))).is_some()
    }

    /// Drops the claims that waited for `position`. Says whether there were any.
    pub fn note_stored(&mut self, position: Position) -> bool {
        let before = self.ended.len();
        while self.ended.pop_front_if(|ended| ended.0 <= position).is_some() {}
        self.ended.len() < before
    }

    /// The board to post. A sole member need not show its claims.
    pub fn board(&mut self) -> Board {
        let is_sole = self.others.is_empty();
        if is_sole && self.is_alone {
            return Board { is_sole, ..Board::default() };
        }
        self.is_alone = false;
        let live = self.held.iter().map(|(&unit, claims)| (Some(unit), claims.clone()));
        let held = live.chain(self.ended.iter().map(|(_, claims)| (None, claims.clone())));
        let wants = self.wants.iter_mut().map(|(&unit, want)| {
            want.is_posted = true;
            (unit, want.ticket, want.claim.clone())
        });
        Board { is_sole, held: held.collect(), wants: wants.collect(), behind: Vec::new() }
    }

    /// The single keys that the next board will be the first to ask for.
    pub fn fresh_keys(&self) -> impl Iterator<Item = (Age, &Key)> {
        let fresh = self.wants.iter().filter(|(_, it)| !it.is_posted && it.claim.to.is_none());
        fresh.map(|(&unit, want)| (unit, &want.claim.from))
    }

    /// Takes in the boards that were read after `posted`, which had `turn`, and decides wants.
    pub fn judge(
        &mut self,
        (us, posted): (Incarnation, Board),
        turn: u64,
        others: BTreeMap<Incarnation, Board>,
    ) -> Vec<(Age, Verdict)> {
        let posted = posted.posted_at(turn);
        (self.is_alone, self.others) = (posted.is_sole && others.is_empty(), others);
        let mut verdicts = Vec::new();
        for (&unit, want) in &mut self.wants {
            if want.is_posted && want.ticket == 0 {
                want.ticket = turn;
            }
            let own = self.held.get(&unit).map_or(&[][..], Vec::as_slice);
            let blocks = |it: &Board| it.blockers((want.ticket, &want.claim), own).next().is_some();
            match self.others.values().any(blocks) {
                _ if !want.is_posted && !self.is_alone => {}
                false => verdicts.push((unit, Verdict::Granted)),
                true if !want.waits => verdicts.push((unit, Verdict::Taken)),
                true if is_victim((us, unit), &posted, &self.others) => {
                    verdicts.push((unit, Verdict::Victim));
                }
                true => {}
            }
        }
        for &(unit, verdict) in &verdicts {
            if let Some(want) = self.wants.remove(&unit).filter(|_| verdict == Verdict::Granted) {
                self.hold(unit, want.claim);
            }
        }
        verdicts
    }
}

/// Whether `start` is on a cycle on which no younger unit waits for another member. A cycle through
/// several members has a want on each, so one of them finds itself the victim, and never the oldest.
fn is_victim(
    start: (Incarnation, Age),
    own: &Board,
    others: &BTreeMap<Incarnation, Board>,
) -> bool {
    let boards = || others.iter().map(|(&member, board)| (member, board)).chain([(start.0, own)]);
    let (mut frontier, mut reached) = (vec![start], BTreeSet::new());
    while let Some((member, unit)) = frontier.pop() {
        let board = others.get(&member).unwrap_or(own);
        let behind = board.behind.iter().filter(|it| it.0 == unit).flat_map(|it| &it.1);
        let mut next: Vec<_> = behind.map(|&holder| (member, holder)).collect();
        let want = board.wants.iter().find(|want| want.0 == unit);
        if let Some((_, ticket, claim)) = want.filter(|_| (unit, member) <= (start.1, start.0)) {
            for (other, theirs) in boards().filter(|it| it.0 != member) {
                let blockers = theirs.blockers((*ticket, claim), board.held_by(unit));
                next.extend(blockers.flatten().map(|holder| (other, holder)));
            }
        }
        if next.contains(&start) {
            return true;
        }
        frontier.extend(next.into_iter().filter(|&unit| reached.insert(unit)));
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    const MEMBERS: usize = 3;

    #[derive(Default)]
    struct Member {
        claims: Claims,
        /// What it has posted, and not yet followed with a read.
        posted: Option<(Board, u64)>,
        /// Its one unit: what that has been granted, and what it waits for.
        granted: Vec<Claim>,
        wanted: Option<Claim>,
        unit: u64,
        commits: u32,
    }

    fn random_claim(random: &mut fastrand::Rng) -> Claim {
        let (key, at) = (|at: u8| Space(300).key(&[&[at]]), random.u8(..5));
        let mode = if random.bool() { Mode::Shared } else { Mode::Exclusive };
        Claim { from: key(at), to: (random.u8(..4) == 0).then(|| key(at + 2)), mode }
    }

    #[test]
    fn members_never_conflict_and_all_get_on() {
        for seed in 0..40 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut members: [Member; MEMBERS] = Default::default();
            let (mut boards, mut turn) = (BTreeMap::<Incarnation, Board>::new(), 0);
            for step in 0..4000 {
                // They join one after another, so the first is alone for a while.
                let at = random.usize(..MEMBERS.min(1 + step / 200));
                let (member, us) = (&mut members[at], at as u64);
                let unit = Age(member.unit);
                match (random.u8(..3), member.posted.take()) {
                    (0, None) => {
                        let board = member.claims.board();
                        turn += 1;
                        boards.insert(us, board.clone().posted_at(turn));
                        member.posted = Some((board, turn));
                    }
                    (0, Some((board, turn))) => {
                        let mut others = boards.clone();
                        others.remove(&us);
                        for (_, verdict) in member.claims.judge((us, board), turn, others) {
                            member.granted.extend(member.wanted.take());
                            if verdict == Verdict::Victim {
                                member.granted.clear();
                                member.claims.end(unit, 0);
                                member.claims.note_stored(0);
                            }
                        }
                    }
                    (action, posted) => {
                        member.posted = posted;
                        if member.wanted.is_some() {
                        } else if member.granted.len() == 3 {
                            member.claims.end(unit, 0);
                            (member.granted, member.unit) = (Vec::new(), step as u64);
                            member.commits += u32::from(step > 2000);
                        } else if action == 1 {
                            let claim = random_claim(&mut random);
                            match member.claims.ask(unit, claim.clone(), true) {
                                true => member.granted.push(claim),
                                false => member.wanted = Some(claim),
                            }
                        }
                        if action == 2 {
                            member.claims.note_stored(0);
                        }
                    }
                }
                let elsewhere = members.iter().enumerate().filter(|it| it.0 != at);
                for theirs in elsewhere.flat_map(|it| &it.1.granted) {
                    let clash = members[at].granted.iter().find(|it| it.conflicts_with(theirs));
                    assert_eq!(clash, None, "seed {seed}, step {step}");
                }
            }
            assert!(members.iter().all(|member| member.commits > 3), "seed {seed}");
        }
    }
}
