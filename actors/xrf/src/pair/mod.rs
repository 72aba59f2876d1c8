//! Carries out what the [`Machine`] decides, and tells it what happens. It decides nothing itself.
//!
//! Effects on the gate and the link are done within the step that gives them. The others take
//! time, and are done one after another by [`Pair::work`].

mod orders;
mod twin;

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::VecDeque;
use std::io;
use std::time::Duration;

use downey_runtime::replication::{History, Standing};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::follower::{News, Parting, follow};
use crate::leader::{Seat, Session, Source, choose_source};
use crate::machine::{Effect, Event, Machine, Request, Start, Stop};
use crate::node::{Node, RETRY_PAUSE, disk_failed, turn_down};
use crate::peer::{Acknowledgement, Goodbye, Hello, Link};
use crate::standby::Orders;
use crate::witness::Record;
use crate::{Ending, Partner, Phase, Role};

const WITNESS_TIMEOUT: Duration = Duration::from_secs(2);
const NOT_ACTIVE: &str = "it is not the active";

struct Pair<'a> {
    node: &'a Node,
    machine: RefCell<Machine>,
    slow_effects: RefCell<VecDeque<Effect>>,
    effects_due: Notify,
    /// Each change ends the link to the partner, and to the tracker.
    hang_ups: watch::Sender<()>,
    tracker_hang_ups: watch::Sender<()>,
    /// The lineage and the epochs, once it leads.
    leading: OnceCell<(u64, History)>,
    alternate: Seat,
    tracker: Seat,
    /// Set while the site is handed to its tracker, when no alternate may join.
    retiring: Cell<bool>,
}

pub(crate) async fn run(node: &Node, orders: Orders) -> Ending {
    let pairing = node.replica.folder().pairing();
    let folder = node.replica.folder().path().display();
    match pairing.map(|pairing| pairing.standing) {
        Some(Standing::Tracking) => {
            return Ending::Fatal(format!(
                "XRF004 {folder} belongs to a tracker. Set rsr.active; to make it the active, then \
                 enter /RTAKEOVER UNPLAN."
            ));
        }
        Some(Standing::Retired) => {
            return Ending::Fatal(format!(
                "XRF005 {folder} has handed its work to another site, and is out of date. To come \
                 back, start a tracker here with an empty folder."
            ));
        }
        _ => {}
    }
    let history = match node.replica.history().await {
        Ok(history) => history,
        Err(error) => return disk_failed(error),
    };
    let (machine, effects) = Machine::start(Start {
        me: node.me.clone(),
        pairing,
        new_lineage: node.env().random(),
        has_data: history.end > 0,
        last_epoch: history.last_epoch(),
        auto: node.shared.settings.xrf.auto,
    });
    let pair = Pair {
        node,
        machine: RefCell::new(machine),
        slow_effects: RefCell::default(),
        effects_due: Notify::new(),
        hang_ups: watch::Sender::new(()),
        tracker_hang_ups: watch::Sender::new(()),
        leading: OnceCell::new(),
        alternate: Seat::default(),
        tracker: Seat::default(),
        retiring: Cell::new(false),
    };
    pair.apply(effects);
    tokio::select! {
        biased;
        ending = node.take_calls(async |link, hello| pair.serve(link, hello).await) => ending,
        Err(ending) = pair.work() => ending,
        ending = pair.obey(orders) => ending,
    }
}

impl Pair<'_> {
    /// Says whether the machine has accepted a link.
    fn step(&self, event: Event) -> bool {
        let effects = self.machine.borrow_mut().step(event);
        self.apply(effects)
    }

    fn apply(&self, effects: Vec<Effect>) -> bool {
        let (limiter, mut accepted) = (self.node.replica.limiter(), false);
        for effect in effects {
            match effect {
                Effect::Confirm { position, round } => {
                    limiter.answer_round(round);
                    limiter.allow(position);
                }
                Effect::Await => limiter.impose(),
                Effect::GoAlone => limiter.lift(),
                Effect::HangUp => {
                    self.alternate.linked.set(None);
                    self.hang_ups.send_replace(());
                }
                Effect::Accept => accepted = true,
                slow => {
                    self.slow_effects.borrow_mut().push_back(slow);
                    self.effects_due.notify_one();
                }
            }
        }
        if self.leading.get().is_some() {
            let protected = self.machine.borrow().is_protected();
            let was = self.node.show(|view| std::mem::replace(&mut view.protected, protected));
            if protected && !was {
                tracing::info!("the alternate is in sync, and could take over");
            }
        }
        accepted
    }

    async fn work(&self) -> Result<std::convert::Infallible, Ending> {
        // A link that is mute but open keeps a live active from racing us to the witness.
        let mut parked: Option<Link> = None;
        let (news, mut next_call, mut phase) = (News::default(), Instant::now(), Phase::Unlinked);
        loop {
            let effect = self.slow_effects.borrow_mut().pop_front();
            match effect {
                None => self.effects_due.notified().await,
                Some(Effect::Remember(pairing)) => {
                    // A claim begins here, and one that is refused must leave no trace.
                    let record = self.machine.borrow().record().cloned();
                    if let Some(record) = record {
                        twin::rule_out(self.node, &record.active).await?;
                    }
                    self.node.remember(pairing).await?;
                }
                Some(Effect::Ask(request)) => self.ask(request).await,
                Some(Effect::AskOperator) => phase = Phase::AwaitingOperator,
                Some(Effect::Follow(record)) => {
                    drop(parked.take());
                    self.show_following(&record, std::mem::take(&mut phase));
                    let call_at = next_call.max(Instant::now());
                    next_call = call_at + RETRY_PAUSE;
                    self.follow(&record, call_at, &news, &mut parked).await?;
                }
                Some(Effect::Lead(epoch)) => {
                    self.lead(epoch).await.map_err(disk_failed)?;
                    drop(parked.take());
                }
                Some(Effect::End(stop)) => return Err(self.ending(stop)),
                Some(quick) => unreachable!("{quick:?} is done within its step"),
            }
        }
    }

    async fn ask(&self, request: Request) {
        let witness = self.node.shared.witness.as_ref().expect("a pair has a witness");
        let answer = match &request {
            Request::Read => witness.read(),
            Request::Swap(expected, next) => witness.swap(expected.as_ref(), next),
        };
        match timeout(WITNESS_TIMEOUT, answer).await.map_err(io::Error::from).flatten() {
            Ok(record) => {
                self.node.show(|view| view.trouble.take_if(|text| text.starts_with("XRF006")));
                self.step(Event::Witness(record));
            }
            Err(error) => {
                self.node.complain(format!(
                    "XRF006 the witness {} cannot be reached: {error}. No role can change until \
                     it is back; trying again.",
                    self.node.shared.settings.xrf.witness
                ));
                sleep(RETRY_PAUSE).await;
                self.step(Event::Unreachable);
            }
        }
    }

    fn show_following(&self, record: &Record, phase: Phase) {
        let named = record.alternate.as_ref().is_some_and(|member| member.id == self.node.me.id);
        let named = named && self.node.objection().is_none();
        let active = Partner { member: record.active.clone(), phase, ..Partner::default() };
        self.node.show(|view| {
            (view.epoch, view.protected, view.active) = (record.epoch, named, Some(active));
        });
        self.node.take_role(Role::Alternate);
        if phase == Phase::AwaitingOperator {
            self.node.complain(
                "DFS3869 the active seems to have failed, and xrf.auto is off. To take over, enter \
                 /SWITCH SYSTEM FORCE here."
                    .into(),
            );
        }
    }

    async fn follow(
        &self,
        record: &Record,
        call_at: Instant,
        news: &News,
        link: &mut Option<Link>,
    ) -> Result<(), Ending> {
        let mut hang_ups = self.hang_ups.subscribe();
        if !self.slow_effects.borrow().is_empty() {
            // An order came before the call was made, and has already hung up.
            return Ok(());
        }
        let address = record.active.addresses.get("peer").map_or("", String::as_str);
        let following = async {
            sleep_until(call_at).await;
            follow(self.node, news, address, Some(record.epoch), link).await
        };
        let parting = tokio::select! {
            biased;
            _ = hang_ups.changed() => return Ok(()),
            parting = following => parting,
        };
        let complain = |cause: &dyn std::fmt::Display| {
            let awaiting = |active: &Partner| active.phase == Phase::AwaitingOperator;
            if !self.node.show(|view| view.active.as_ref().is_some_and(awaiting)) {
                let name = &record.active.name;
                self.node.complain(format!("XRF007 cannot follow {name} at {address}: {cause}."));
            }
        };
        let event = match parting {
            Parting::Lost(error) => {
                complain(&error);
                Event::LinkLost
            }
            Parting::TurnedDown(reason) => {
                complain(&reason);
                // Something else has the active's address: its successor with no disk, perhaps.
                if reason == NOT_ACTIVE { Event::LinkLost } else { Event::TurnedDown }
            }
            Parting::Goodbye(Goodbye::TakeOver) => Event::Ordered,
            Parting::Goodbye(Goodbye::Stop) => return Err(Ending::Shutdown),
            Parting::Rebase(rebase) => {
                *link = None;
                return Err(rebase.decide(self.node).await);
            }
            Parting::End(ending) => return Err(ending),
        };
        // One that could not lead leaves the role to a system that can.
        self.step(if self.node.objection().is_some() { Event::TurnedDown } else { event });
        Ok(())
    }

    async fn lead(&self, epoch: u64) -> Result<(), downey_runtime::UnitError> {
        let node = self.node;
        let mut history = node.replica.history().await?;
        if history.last_epoch() >= epoch {
            let cause = "its log has a later epoch than the witness, which must be an old copy";
            return Err(downey_runtime::UnitError::Disk(cause.into()));
        }
        if history.last_epoch() > 0 {
            self.alternate.keep_log(node);
        }
        node.replica.lead(epoch, &mut history)?;
        let lineage = self.machine.borrow().record().map_or(0, |record| record.lineage);
        let _ = self.leading.set((lineage, history));
        let took_over = node.show(|view| {
            (view.epoch, view.protected, view.active, view.trouble) = (epoch, false, None, None);
            view.takeovers += u64::from(view.role == Role::Alternate);
            view.role == Role::Alternate
        });
        node.take_role(Role::Active);
        match took_over {
            true => tracing::warn!("DFS994I XRF takeover completed; active in epoch {epoch}"),
            false => tracing::info!("active in epoch {epoch}"),
        }
        Ok(())
    }

    fn ending(&self, stop: Stop) -> Ending {
        let folder = self.node.replica.folder().path().display();
        let witness = &self.node.shared.settings.xrf.witness;
        Ending::Fatal(match stop {
            Stop::Deposed => {
                tracing::warn!("another system has taken over; rejoining as its alternate");
                return Ending::Rebuild;
            }
            Stop::EmptyWitness => format!(
                "XRF008 {folder} is one of a pair, but the witness {witness} is empty. Nothing was \
                 changed. Correct xrf.witness. If the witness is lost, stop both systems, remove \
                 the file `pairing` from the data folder that was last active, and empty the other."
            ),
            Stop::OtherLineage => format!(
                "XRF009 {folder} has data of its own, and the witness {witness} belongs to a pair \
                 with other data. Nothing was changed. Join that pair with an empty folder \
                 (--data), or name another witness."
            ),
            Stop::OldCopy => format!(
                "XRF014 {folder} is an old copy of the folder that the witness {witness} names as \
                 active, and lacks later work. Nothing was changed. Start the real one, or join \
                 with an empty folder (--data)."
            ),
        })
    }

    /// Serves a system that has said hello.
    async fn serve(&self, link: Link, hello: Hello) {
        if hello.member.id == self.node.me.id {
            return turn_down(link, twin::SAME_FOLDER).await;
        }
        let Some((lineage, epochs)) = self.leading.get() else {
            return turn_down(link, NOT_ACTIVE).await;
        };
        // Whatever came before this epoch is safe once the epoch's first record is synced.
        self.node.replica.limiter().synced_past(epochs.end - 1).await;
        let end = self.node.replica.store().statistics().log_end;
        let ours = History { end, ..epochs.clone() };
        match (choose_source(self.node, *lineage, &ours, &hello), hello.epoch) {
            (Err(reason), _) => turn_down(link, reason).await,
            (Ok(source), Some(epoch)) => {
                self.serve_alternate(link, &hello, epoch, *lineage, source).await;
            }
            (Ok(source), None) => self.serve_tracker(link, &hello, *lineage, source).await,
        }
    }

    async fn serve_alternate(
        &self,
        link: Link,
        hello: &Hello,
        epoch: u64,
        lineage: u64,
        source: Source,
    ) {
        let member = hello.member.clone();
        // The machine then takes it only once it is neither named nor awaited.
        let continues = matches!(source, Source::Log(_)) && hello.objection.is_none();
        if self.retiring.get() || !self.step(Event::Hello { member, epoch, continues }) {
            return turn_down(link, "it has another alternate, or is changing its role").await;
        }
        let mut hang_ups = self.hang_ups.subscribe();
        let named = || self.machine.borrow().is_protected();
        let session = Session::new(self.node, &self.alternate, hello, &named);
        let on_synced = |Acknowledgement { synced: position, round, .. }| {
            let safe_point = self.node.replica.store().gate().safe_point();
            self.step(Event::Acknowledged { position, round, safe_point });
        };
        let error = tokio::select! {
            biased;
            _ = hang_ups.changed() => return,
            error = session.run(link, lineage, source, on_synced) => error,
        };
        if named() {
            tracing::warn!("lost the alternate {}: {error}", hello.member.name);
        }
        self.alternate.linked.set(None);
        self.step(Event::LinkLost);
    }

    async fn serve_tracker(&self, link: Link, hello: &Hello, lineage: u64, source: Source) {
        if self.tracker.linked.get().is_some_and(|(id, _)| id != hello.member.id) {
            return turn_down(link, "it has another tracker").await;
        }
        self.tracker_hang_ups.send_replace(());
        let mut hang_ups = self.tracker_hang_ups.subscribe();
        let session = Session::new(self.node, &self.tracker, hello, &|| false);
        let error = tokio::select! {
            biased;
            _ = hang_ups.changed() => return,
            error = session.run(link, lineage, source, |_| {}) => error,
        };
        tracing::info!("the link to the tracker {} has ended: {error}", hello.member.name);
        self.tracker.linked.set(None);
    }
}
