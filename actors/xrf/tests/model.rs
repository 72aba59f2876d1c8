//! Checks [`Machine`], the one that runs, in every order in which things can happen to a pair.
//!
//! Around it stand plain models of the log, the gate, the link and the witness. Any step may be
//! delayed for ever, which covers pauses and partitions, and a system may give up on its link at
//! any moment, which covers every setting of the timeouts. The other faults are crashes, which
//! drop what was not synced, lost disks, and requests to the witness that get no answer and may
//! land at any later time.

use downey_runtime::replication::Pairing;
use downey_xrf::machine::{Effect, Event, Machine, Request, Start};
use downey_xrf::witness::{Member, Record};
use stateright::{Checker, Model, Property};

const NOTHING_LOST: &str = "no acknowledged commit is lost";
const ONE_VOICE: &str = "two systems never both acknowledge";

#[derive(Clone, Copy)]
struct Protocol {
    /// Whether the story begins with a protected pair, and not with nothing.
    begins_protected: bool,
    faults: u8,
    requests: u8,
    /// If not, a system takes its swap for done without asking.
    swaps: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
struct World {
    systems: [System; 2],
    witness: Option<Record>,
    /// Swaps that their senders have given up on.
    strays: Vec<Request>,
    faults: u8,
    requests: u8,
    acknowledged: Vec<u8>,
    deposed_system_spoke: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
struct System {
    id: u64,
    pairing: Option<Pairing>,
    /// The numbers of the requests that wrote, and how many of them are synced.
    log: Vec<u8>,
    synced: usize,
    life: Option<Life>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
struct Life {
    machine: Machine,
    me: Member,
    asking: Option<Request>,
    answer: Option<Option<Record>>,
    calling: Option<Record>,
    link: Link,
    /// The position and round of an acknowledgement on its way here.
    in_flight: Option<(usize, u8)>,
    epoch: Option<u64>,
    /// What the awaited alternate has confirmed.
    limit: Option<(usize, u8)>,
    work: Option<Work>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Link {
    None,
    Open,
    /// The other end has gone, and this one has not noticed.
    Dead,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
struct Work {
    number: u8,
    position: usize,
    writes: bool,
    /// Whether another system had already led a later epoch when it began.
    too_late: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Action {
    WitnessActs,
    WitnessAnswers,
    Call,
    Ship,
    HearAcknowledgement,
    NoticeDeadLink,
    Read,
    Write,
    Reply,
    StrayLands,
    GiveUpOnLink,
    GiveUpOnWitness,
    Order,
    Crash,
    LoseDisk,
    Restart,
}

const FAULTS: [Action; 5] = {
    use Action::*;
    [GiveUpOnLink, GiveUpOnWitness, Order, Crash, LoseDisk]
};

impl World {
    fn life(&mut self, at: usize) -> &mut Life {
        self.systems[at].life.as_mut().unwrap()
    }

    fn start(&mut self, at: usize) {
        let last_epoch = self.witness.as_ref().map_or(0, |record| record.epoch);
        let system = &mut self.systems[at];
        let life = u64::from(self.faults) + 10 * last_epoch;
        let me = Member { id: system.id, life, ..Member::default() };
        let (machine, effects) = Machine::start(Start {
            me: me.clone(),
            pairing: system.pairing,
            new_lineage: system.id,
            has_data: !system.log.is_empty(),
            last_epoch: 0,
            auto: true,
        });
        let (asking, answer, calling, in_flight, epoch, limit, work) = Default::default();
        let link = Link::None;
        system.life = Some(Life {
            machine,
            me,
            asking,
            answer,
            calling,
            link,
            in_flight,
            epoch,
            limit,
            work,
        });
        self.apply(at, effects);
    }

    fn crash(&mut self, at: usize) {
        self.hang_up(at);
        self.abandon_request(at);
        let system = &mut self.systems[at];
        system.log.truncate(system.synced);
        system.life = None;
    }

    fn abandon_request(&mut self, at: usize) {
        let life = self.life(at);
        life.answer = None;
        let swap = life.asking.take().filter(|request| *request != Request::Read);
        self.strays.extend(swap.filter(|swap| !self.strays.contains(swap)));
    }

    fn hang_up(&mut self, at: usize) {
        let life = self.life(at);
        (life.calling, life.in_flight) = (None, None);
        if std::mem::replace(&mut life.link, Link::None) == Link::Open {
            self.life(1 - at).link = Link::Dead;
        }
    }

    fn step(&mut self, at: usize, event: Event) -> bool {
        let effects = self.life(at).machine.step(event);
        let accepted = effects.contains(&Effect::Accept);
        self.apply(at, effects);
        accepted
    }

    /// The model's disk syncs as late as it may, so this is the most that can be safe.
    fn safe_point(&mut self, at: usize) -> usize {
        let end = self.systems[at].log.len();
        self.life(at).limit.map_or(end, |(position, _)| position.min(end))
    }

    fn apply(&mut self, at: usize, effects: Vec<Effect>) {
        for effect in effects {
            match effect {
                Effect::Remember(pairing) => self.systems[at].pairing = Some(pairing),
                Effect::Ask(request) => self.life(at).asking = Some(request),
                Effect::Follow(record) => self.life(at).calling = Some(record),
                Effect::HangUp => self.hang_up(at),
                Effect::Lead(epoch) => self.life(at).epoch = Some(epoch),
                Effect::Await => self.life(at).limit = Some((self.safe_point(at), self.requests)),
                Effect::Confirm { position, round } => {
                    let limit = self.life(at).limit.as_mut().expect("only while awaiting");
                    *limit = (limit.0.max(position as usize), limit.1.max(round as u8));
                }
                Effect::GoAlone => self.life(at).limit = None,
                Effect::End(_) => self.crash(at),
                Effect::Accept | Effect::AskOperator => {}
            }
        }
    }

    fn land(&mut self, request: Request) {
        if let Request::Swap(expected, next) = request
            && self.witness == expected
        {
            self.witness = Some(next);
        }
        let witness = &self.witness;
        self.strays.retain(|stray| matches!(stray, Request::Swap(from, _) if from == witness));
    }

    fn call(&mut self, at: usize, record: Record) {
        let (other, member) = (1 - at, self.life(at).me.clone());
        if self.systems[other].life.as_ref().is_none_or(|life| life.epoch.is_none()) {
            self.step(at, Event::LinkLost);
            return;
        }
        let (own, theirs) = (&self.systems[at].log, &self.systems[other].log);
        let continues = theirs.starts_with(own);
        if !self.step(other, Event::Hello { member, epoch: record.epoch, continues }) {
            self.step(at, Event::TurnedDown);
            return;
        }
        (self.life(at).link, self.life(other).link) = (Link::Open, Link::Open);
        if !continues {
            // The worst that a cut or a copy can leave.
            self.systems[at].synced = 0;
            self.crash(at);
        }
    }

    fn act(&mut self, at: usize, action: Action, swaps: bool) -> Option<()> {
        if action == Action::Restart {
            return self.systems[at].life.is_none().then(|| self.start(at));
        }
        if action == Action::StrayLands {
            return self.strays.get(at).cloned().map(|stray| self.land(stray));
        }
        let life = self.systems[at].life.as_mut()?;
        match action {
            Action::WitnessActs => match life.asking.take()? {
                Request::Swap(_, next) if !swaps && next.version > 2 => {
                    life.answer = Some(Some(next))
                }
                request => {
                    self.land(request);
                    self.life(at).answer = Some(self.witness.clone());
                }
            },
            Action::WitnessAnswers => {
                let record = life.answer.take()?;
                self.step(at, Event::Witness(record));
            }
            Action::Call => {
                let record = life.calling.take()?;
                self.call(at, record);
            }
            Action::Ship => {
                life.in_flight = Some((self.systems[at].log.len(), self.requests));
                let log = self.systems[at].log.clone();
                (self.systems[1 - at].synced, self.systems[1 - at].log) = (log.len(), log);
            }
            Action::HearAcknowledgement => {
                let (position, round) = life.in_flight.take()?;
                let (position, safe_point) = (position as u64, self.safe_point(at) as u64);
                self.step(at, Event::Acknowledged { position, round: round.into(), safe_point });
            }
            Action::NoticeDeadLink | Action::GiveUpOnLink => {
                self.hang_up(at);
                self.step(at, Event::LinkLost);
            }
            Action::Read | Action::Write => {
                let (epoch, writes) = (life.epoch, action == Action::Write);
                self.requests += 1;
                let too_late = self.systems[1 - at].life.as_ref().is_some_and(|l| l.epoch > epoch);
                self.systems[at].log.extend(writes.then_some(self.requests));
                let (number, position) = (self.requests, self.systems[at].log.len());
                self.life(at).work = Some(Work { number, position, writes, too_late });
            }
            Action::Reply => {
                let work = life.work.take()?;
                let fresh = work.writes || life.limit.is_none_or(|(_, round)| round >= work.number);
                (fresh && work.position <= self.safe_point(at)).then_some(())?;
                let system = &mut self.systems[at];
                system.synced = system.synced.max(work.position);
                // A read reveals every commit before it.
                self.acknowledged.extend(&system.log[..work.position]);
                self.acknowledged.sort();
                self.acknowledged.dedup();
                self.deposed_system_spoke |= work.too_late;
            }
            Action::GiveUpOnWitness => {
                self.abandon_request(at);
                self.step(at, Event::Unreachable);
            }
            Action::Order => drop(self.step(at, Event::Ordered)),
            Action::Crash => self.crash(at),
            Action::LoseDisk => {
                self.crash(at);
                self.systems[at] = System { id: 10 + u64::from(self.faults), ..System::default() };
            }
            Action::Restart | Action::StrayLands => unreachable!("done above"),
        }
        Some(())
    }

    fn leaders(&self) -> impl Iterator<Item = (u64, &System)> {
        self.systems.iter().filter_map(|system| Some((system.life.as_ref()?.epoch?, system)))
    }
}

impl Model for Protocol {
    type State = World;
    type Action = (usize, Action);

    fn init_states(&self) -> Vec<World> {
        use Action::*;
        let mut world = World::default();
        (world.systems[0].id, world.systems[1].id) = (1, 2);
        if self.begins_protected {
            let (ask, hear) = ([WitnessActs, WitnessAnswers], [Ship, HearAcknowledgement]);
            let found = [Restart].iter().chain(&ask).chain(&ask).map(|&action| (0, action));
            let join = [Restart, WitnessActs, WitnessAnswers, Call].map(|action| (1, action));
            let name = hear.iter().chain(&hear).chain(&ask).map(|&action| (0, action));
            for (at, action) in found.chain(join).chain(name) {
                world.act(at, action, true).unwrap();
            }
            assert!(world.life(0).machine.is_protected());
        }
        vec![world]
    }

    fn actions(&self, world: &World, actions: &mut Vec<(usize, Action)>) {
        use Action::*;
        for (at, system) in world.systems.iter().enumerate() {
            actions.extend((at < world.strays.len()).then_some((at, StrayLands)));
            let Some(life) = &system.life else {
                actions.push((at, Restart));
                continue;
            };
            let (leads, open) = (life.epoch.is_some(), life.link == Link::Open);
            let takes_work = leads && life.work.is_none() && world.requests < self.requests;
            let possible = [
                (WitnessActs, life.asking.is_some()),
                (WitnessAnswers, life.answer.is_some()),
                (Call, life.calling.is_some()),
                (Ship, leads && open && life.in_flight.is_none()),
                (HearAcknowledgement, life.in_flight.is_some()),
                (NoticeDeadLink, life.link == Link::Dead),
                (Read, takes_work),
                (Write, takes_work),
                (Reply, life.work.is_some()),
                (GiveUpOnLink, open),
                (GiveUpOnWitness, life.asking.is_some() || life.answer.is_some()),
                (Order, !leads),
                (Crash, true),
                (LoseDisk, true),
            ];
            let allowed = |action: &Action| world.faults < self.faults || !FAULTS.contains(action);
            let possible = possible.into_iter().filter(|(action, can)| *can && allowed(action));
            actions.extend(possible.map(|(action, _)| (at, action)));
        }
    }

    fn next_state(&self, world: &World, (at, action): (usize, Action)) -> Option<World> {
        let mut world = world.clone();
        world.faults += u8::from(FAULTS.contains(&action));
        world.act(at, action, self.swaps).map(|()| world)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always(NOTHING_LOST, |_, world: &World| {
                let newest = world.witness.as_ref().map_or(0, |record| record.epoch);
                let has_all = |log: &[u8]| world.acknowledged.iter().all(|n| log.contains(n));
                world.leaders().all(|(epoch, system)| epoch < newest || has_all(&system.log))
            }),
            Property::always(ONE_VOICE, |_, world: &World| !world.deposed_system_spoke),
            Property::sometimes(
                "a takeover keeps a commit of a live active",
                |_, world: &World| world.leaders().count() == 2 && !world.acknowledged.is_empty(),
            ),
        ]
    }
}

fn check(protocol: Protocol) -> impl Checker<Protocol> {
    let checker = protocol.checker().spawn_dfs().join();
    println!("{} states", checker.unique_state_count());
    checker
}

#[test]
fn a_protected_pair_survives_any_two_faults() {
    check(Protocol { begins_protected: true, faults: 2, requests: 1, swaps: true })
        .assert_properties();
}

#[test]
fn a_protected_pair_with_two_requests_survives_any_fault() {
    check(Protocol { begins_protected: true, faults: 1, requests: 2, swaps: true })
        .assert_properties();
}

#[test]
fn a_pair_that_is_forming_survives_any_fault() {
    check(Protocol { begins_protected: false, faults: 1, requests: 1, swaps: true })
        .assert_properties();
}

#[test]
fn without_the_swap_both_promises_are_broken() {
    let checker = check(Protocol { begins_protected: true, faults: 1, requests: 1, swaps: false });
    checker.assert_any_discovery(NOTHING_LOST);
    checker.assert_any_discovery(ONE_VOICE);
}
