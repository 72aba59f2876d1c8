//! The active's end of a link, to its alternate or to a tracker.

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::io;
use std::sync::Arc;

use downey_runtime::Position;
use downey_runtime::replication::{Feed, History, Pin};
use tokio::sync::{Notify, mpsc};
use tokio::time::{Instant, sleep};

use crate::node::{LagClock, Node, Pulse, UNFIT, unfit};
use crate::peer::{
    Acknowledgement, Beat, Frame, Goodbye, Hello, Link, Message, Plan, Reader, WINDOW_BYTES,
    Welcome, Writer, malformed,
};
use crate::{Partner, Phase, View};

/// Where a follower's data will come from.
pub(crate) enum Source {
    Log(Feed),
    CutBack(Position),
    Copy,
}

/// Compares a follower's log with `ours`, or says why it cannot follow.
pub(crate) fn choose_source(
    node: &Node,
    lineage: u64,
    ours: &History,
    hello: &Hello,
) -> Result<Source, &'static str> {
    if hello.lineage.is_some_and(|theirs| theirs != lineage) {
        return Err("its data has another origin; start this system with an empty data folder");
    }
    let theirs = &hello.history;
    let common = ours.common_with(theirs);
    // A tracker has only what was safe.
    let safe_point = if hello.epoch.is_some() { hello.safe_point } else { theirs.end };
    if theirs.last_epoch() > ours.last_epoch() || common.is_some_and(|common| common < safe_point) {
        return Err("it lacks work that was acknowledged, and that this system has");
    }
    Ok(match common.and_then(|common| Some((common, node.replica.feed_after(common)?))) {
        Some((common, feed)) if common == theirs.end => Source::Log(feed),
        Some((common, _)) => Source::CutBack(common),
        None => Source::Copy,
    })
}

/// The place of one kind of follower, which outlasts its links.
#[derive(Default)]
pub(crate) struct Seat {
    pin: RefCell<Option<Pin>>,
    /// The follower that is linked, and what it has synced.
    pub linked: Cell<Option<(u64, Position)>>,
    /// Where a follower's disk last hung. None is waited for until it has synced more, or each call
    /// of one that still hangs would hold up all replies again.
    stalled_at: Cell<Position>,
    goodbye: Cell<Option<Goodbye>>,
    goodbye_due: Notify,
}

impl Seat {
    /// Keeps the log that there is now, for a follower that may come.
    pub fn keep_log(&self, node: &Node) {
        let most_bytes = node.shared.settings.xrf.keep_log.as_u64();
        self.pin.replace(Some(node.replica.pin(most_bytes)));
    }

    pub fn release_log(&self) {
        self.pin.take();
    }

    /// Has the link, if there is one, send its last word.
    pub fn say(&self, goodbye: Goodbye) {
        self.goodbye.set(Some(goodbye));
        self.goodbye_due.notify_one();
    }
}

/// One link to a follower.
pub(crate) struct Session<'a> {
    node: &'a Node,
    seat: &'a Seat,
    hello: &'a Hello,
    pulse: Pulse<'a>,
    /// Whether the witness names the follower.
    named: &'a dyn Fn() -> bool,
    sent_bytes: Cell<u64>,
    sent_position: Cell<Position>,
    sent_round: Cell<u64>,
    acknowledged: Cell<Acknowledgement>,
    window_opened: Notify,
    round_answered: Notify,
}

impl<'a> Session<'a> {
    pub fn new(
        node: &'a Node,
        seat: &'a Seat,
        hello: &'a Hello,
        named: &'a dyn Fn() -> bool,
    ) -> Self {
        seat.keep_log(node);
        seat.goodbye.set(None);
        seat.linked.set(Some((hello.member.id, 0)));
        Self {
            node,
            seat,
            hello,
            pulse: Pulse::new(node, hello.epoch.is_none()),
            named,
            sent_bytes: Cell::new(0),
            sent_position: Cell::new(0),
            sent_round: Cell::new(0),
            acknowledged: Cell::default(),
            window_opened: Notify::new(),
            round_answered: Notify::new(),
        }
    }

    fn is_alternate(&self) -> bool {
        self.hello.epoch.is_some()
    }

    fn is_fit(&self) -> bool {
        self.hello.objection.is_none()
    }

    fn partner<'v>(&self, view: &'v mut View) -> &'v mut Option<Partner> {
        if self.is_alternate() { &mut view.alternate } else { &mut view.tracker }
    }

    /// Serves the follower until the link is lost. `on_synced` hears of the log that it has, if it
    /// is worth waiting for.
    pub async fn run(
        &self,
        mut link: Link,
        lineage: u64,
        source: Source,
        on_synced: impl Fn(Acknowledgement),
    ) -> io::Error {
        let (node, streams) = (self.node, matches!(source, Source::Log(_)));
        let snapshot = matches!(source, Source::Copy).then(|| node.replica.snapshot());
        let plan = match (&source, &snapshot) {
            (_, Some(snapshot)) => Plan::Copy(snapshot.position()),
            (Source::CutBack(position), _) => Plan::CutBack(*position),
            _ => Plan::Stream,
        };
        if let Some(objection) = &self.hello.objection {
            node.complain(unfit(&self.hello.member.name, objection));
        }
        let programs = node.shared.profile.programs.clone();
        let welcome = Welcome { member: node.me.clone(), lineage, programs, plan };
        let (parcels, outbox) = mpsc::channel(1);
        let produce = async {
            match (source, snapshot) {
                (Source::Log(feed), _) => self.produce_log(feed, parcels).await?,
                (_, Some(snapshot)) => self.produce_copy(snapshot, parcels).await?,
                _ => {}
            }
            std::future::pending::<io::Result<Infallible>>().await
        };
        let on_synced = |acknowledgement: Acknowledgement| {
            if streams {
                self.seat.linked.set(Some((self.hello.member.id, acknowledgement.synced)));
                self.seat.pin.borrow().iter().for_each(|pin| pin.move_to(acknowledgement.synced));
                if self.is_fit() && acknowledgement.synced > self.seat.stalled_at.get() {
                    on_synced(acknowledgement);
                }
            }
        };
        tokio::select! {
            biased;
            Err(error) = self.receive(&mut link.reader, on_synced) => error,
            Err(error) = produce => error,
            Err(error) = self.send(&mut link.writer, welcome, outbox) => error,
            error = self.watch(plan) => error,
        }
    }

    async fn post(&self, parcels: &mpsc::Sender<Arc<[u8]>>, parcel: Arc<[u8]>) {
        while self.sent_bytes.get().saturating_sub(self.acknowledged.get().consumed_bytes)
            > WINDOW_BYTES
        {
            self.window_opened.notified().await;
        }
        self.sent_bytes.update(|bytes| bytes + parcel.len() as u64);
        let _ = parcels.send(parcel).await;
    }

    async fn produce_log(
        &self,
        mut feed: Feed,
        parcels: mpsc::Sender<Arc<[u8]>>,
    ) -> io::Result<()> {
        self.sent_position.set(self.hello.history.end);
        loop {
            let shipment = feed.next().await.map_err(io::Error::other)?;
            if !self.is_alternate() {
                self.node.replica.safe(shipment.last).await.map_err(io::Error::other)?;
            }
            self.sent_position.set(shipment.last);
            self.post(&parcels, shipment.records).await;
        }
    }

    async fn produce_copy(
        &self,
        mut snapshot: downey_runtime::replication::Snapshot,
        parcels: mpsc::Sender<Arc<[u8]>>,
    ) -> io::Result<()> {
        self.seat.pin.borrow().iter().for_each(|pin| pin.move_to(snapshot.position()));
        // The copy becomes a checkpoint, and no checkpoint may be cut back.
        self.node.replica.safe(snapshot.position()).await.map_err(io::Error::other)?;
        loop {
            let read = move || match snapshot.next_piece() {
                // The overlays may be large, so they are freed here too.
                Ok(piece) if piece.is_empty() => Ok((piece, None)),
                piece => piece.map(|piece| (piece, Some(snapshot))),
            };
            let (piece, rest) = self.node.env().off_thread(read).await?;
            self.post(&parcels, piece.into()).await;
            let Some(rest) = rest else { return Ok(()) };
            snapshot = rest;
        }
    }

    /// Waits until output needs a round trip, and none is under way. So one serves many waiters.
    async fn round_due(&self) {
        if !self.is_alternate() {
            return std::future::pending().await;
        }
        while self.acknowledged.get().round < self.sent_round.get() {
            self.round_answered.notified().await;
        }
        self.node.replica.limiter().round_wanted().await;
    }

    async fn send(
        &self,
        writer: &mut Writer,
        welcome: Welcome,
        mut outbox: mpsc::Receiver<Arc<[u8]>>,
    ) -> io::Result<Infallible> {
        writer.send(Message::Welcome(welcome)).await?;
        let mut tick = std::pin::pin!(sleep(std::time::Duration::ZERO));
        loop {
            let parcel = tokio::select! {
                biased;
                () = self.seat.goodbye_due.notified() => {
                    if let Some(goodbye) = self.seat.goodbye.take() {
                        writer.send(Message::Goodbye(goodbye)).await?;
                    }
                    None
                }
                Some(parcel) = outbox.recv() => Some(parcel),
                () = self.round_due() => None,
                () = &mut tick => {
                    tick.as_mut().reset(Instant::now() + self.pulse.interval());
                    None
                }
            };
            let (replica, statistics) =
                (&self.node.replica, self.node.replica.store().statistics());
            if self.is_alternate() {
                self.sent_round.set(replica.limiter().begin_round());
            }
            let beat = Beat {
                round: self.sent_round.get(),
                bare: parcel.is_none(),
                safe_point: statistics.safe_point,
                end: statistics.log_end,
                time: self.node.env().now(),
                named: (self.named)(),
                interval_ms: self.pulse.own_interval_ms(),
            };
            match parcel {
                Some(parcel) => writer.send_parcel(beat, &parcel).await?,
                None => writer.send(Message::Beat(beat)).await?,
            }
        }
    }

    async fn receive(
        &self,
        reader: &mut Reader,
        on_synced: impl Fn(Acknowledgement),
    ) -> io::Result<Infallible> {
        loop {
            let frame = reader.next(|| self.pulse.heard()).await?;
            let Frame::Message(Message::Acknowledgement(latest)) = frame else {
                return Err(malformed("it sent something other than an acknowledgement"));
            };
            let sent = self.sent_position.get().max(self.hello.history.end);
            if latest.synced > sent || latest.round > self.sent_round.get() {
                return Err(malformed("it acknowledged what was never sent"));
            }
            self.pulse.note_their_interval(latest.interval_ms);
            self.acknowledged.set(latest);
            self.window_opened.notify_one();
            self.round_answered.notify_one();
            on_synced(latest);
        }
    }

    /// Ends if the follower falls silent, or if an alternate signals but syncs nothing.
    async fn watch(&self, plan: Plan) -> io::Error {
        let limit = self.node.shared.settings.xrf.stall_timeout;
        let (mut progress, mut clock) = ((0, Instant::now()), LagClock::new());
        let look = || {
            let (synced, now) = (self.acknowledged.get().synced, Instant::now());
            let watching = self.is_alternate() && self.node.shared.intervals.lock().watching;
            if !watching || synced != progress.0 || synced >= self.sent_position.get() {
                progress = (synced, now);
            } else if now - progress.1 > limit {
                self.seat.stalled_at.set(synced);
                return Err(io::Error::other(format!("its disk has synced nothing for {limit:?}")));
            }
            let lag = clock.lag(self.node.replica.store().statistics().log_end, synced);
            let named =
                if self.is_fit() { self.is_alternate().then(self.named) } else { Some(false) };
            let phase = phase(plan, named, lag);
            let member = self.hello.member.clone();
            self.node.show(|view| *self.partner(view) = Some(Partner { member, phase, lag }));
            Ok(())
        };
        self.pulse.silence(look).await
    }
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        self.node.show(|view| {
            self.partner(view).iter_mut().for_each(|partner| partner.phase = Phase::Unlinked);
            view.trouble.take_if(|text| !self.is_fit() && text.starts_with(UNFIT));
        });
    }
}

/// The phase of a linked follower. A tracker is never `named`.
pub(crate) fn phase(plan: Plan, named: Option<bool>, lag: crate::Lag) -> Phase {
    match plan {
        Plan::Copy(_) => Phase::Copying,
        Plan::Stream if named.unwrap_or(lag.time.as_secs() == 0) => Phase::Tracking,
        _ => Phase::CatchingUp,
    }
}
