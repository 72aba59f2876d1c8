//! The end of a link that an alternate or a tracker holds.

use std::cell::Cell;
use std::convert::Infallible;
use std::io::{self, ErrorKind};

use downey_runtime::replication::{IncomingCopy, Pairing, Standing};
use downey_runtime::{Position, Timestamp};
use tokio::sync::{Notify, mpsc};
use tokio::time::{Instant, sleep};

use crate::leader::phase;
use crate::node::{LagClock, Node, Pulse, RETRY_PAUSE, disk_failed, unfit};
use crate::peer::{
    Acknowledgement, Beat, Frame, Goodbye, Hello, Link, Message, Plan, Reader, WINDOW_BYTES,
    Welcome, Writer, malformed,
};
use crate::{Ending, Partner, Phase};

/// Above the window and the largest batch that a leader can make.
const MAX_UNCONSUMED_BYTES: u64 = 4 << 30;
/// After redoing this much, it lets the link's other tasks run.
const LONG_PARCEL_BYTES: usize = 64 << 10;

/// Why it no longer follows.
pub(crate) enum Parting {
    Lost(io::Error),
    TurnedDown(String),
    Goodbye(Goodbye),
    /// Its data must change, which takes a new life of the core.
    Rebase(Rebase),
    End(Ending),
}

pub(crate) enum Rebase {
    CutBack(Position),
    Install(Box<IncomingCopy>, Position),
}

impl From<io::Error> for Parting {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::Unsupported => Self::TurnedDown(error.to_string()),
            _ => Self::Lost(error),
        }
    }
}

impl Rebase {
    /// Decides it durably. This must not be interrupted, and so is no part of following.
    pub async fn decide(self, node: &Node) -> Ending {
        let folder = node.replica.folder().clone();
        let decide = move || match self {
            Self::CutBack(position) => {
                tracing::info!("cutting back to position {position}, past which nothing was safe");
                folder.cut_back_to(position)
            }
            Self::Install(copy, position) => copy.install(position),
        };
        node.env().off_thread(decide).await.map_or_else(disk_failed, |()| Ending::Rebuild)
    }
}

/// What a follower has last heard, which outlasts its links.
#[derive(Default)]
pub(crate) struct News {
    pub beat: Cell<Option<Beat>>,
    /// When the last record that it has was committed.
    pub record_time: Cell<Option<Timestamp>>,
}

struct Session<'a> {
    node: &'a Node,
    news: &'a News,
    pulse: Pulse<'a>,
    /// As its hello gave it.
    objection: Option<String>,
    round: Cell<u64>,
    consumed_bytes: Cell<u64>,
    answer_due: Notify,
}

/// Follows the system at `address`, as an alternate in `epoch` or else as a tracker. The connection
/// is left in `link`, so that the caller chooses when the leader sees it close.
pub(crate) async fn follow(
    node: &Node,
    news: &News,
    address: &str,
    epoch: Option<u64>,
    link: &mut Option<Link>,
) -> Parting {
    let history = match node.replica.history().await {
        Ok(history) => history,
        Err(error) => return Parting::End(disk_failed(error)),
    };
    let lineage = node.replica.folder().pairing().filter(|_| history.end > 0).map(|p| p.lineage);
    let safe_point = node.replica.store().gate().safe_point();
    let (member, objection) = (node.me.clone(), node.objection());
    let hello = Hello { member, epoch, lineage, history, safe_point, objection };
    let session = Session {
        node,
        news,
        pulse: Pulse::new(node, epoch.is_none()),
        objection: hello.objection.clone(),
        round: Cell::new(0),
        consumed_bytes: Cell::new(0),
        answer_due: Notify::new(),
    };
    let Err(parting) = session.run(address, hello, link).await;
    parting
}

impl Session<'_> {
    async fn run(
        &self,
        address: &str,
        hello: Hello,
        link: &mut Option<Link>,
    ) -> Result<Infallible, Parting> {
        let is_alternate = hello.epoch.is_some();
        let call = async {
            let stream = self.node.env().call_peer(address).await?;
            let mut link = Link::open(stream, true).await?;
            link.writer.send(Message::Hello(hello)).await?;
            match link.reader.next(|| self.pulse.heard()).await? {
                Frame::Message(Message::Welcome(welcome)) => Ok((link, welcome)),
                Frame::Message(Message::TurnedDown(reason)) => Err(Parting::TurnedDown(reason)),
                _ => Err(malformed("it did not answer the hello").into()),
            }
        };
        let (opened, welcome) = tokio::select! {
            biased;
            called = call => called?,
            error = self.pulse.silence(|| Ok(())) => return Err(error.into()),
        };
        let Link { reader, writer } = link.insert(opened);
        self.heed(&welcome, is_alternate).await?;
        let (parcels, inbox) = mpsc::unbounded_channel();
        tokio::select! {
            biased;
            parting = self.receive(reader, welcome.plan, parcels) => parting,
            parting = self.consume(welcome.plan, inbox) => parting,
            Err(error) = self.acknowledge(writer) => Err(error.into()),
            error = self.watch(&welcome, is_alternate) => Err(error.into()),
            parting = self.reconsider() => Err(parting),
        }
    }

    /// Ends when the hello is no longer true. The leader has not failed, so this accuses nobody.
    async fn reconsider(&self) -> Parting {
        while self.node.objection() == self.objection {
            sleep(RETRY_PAUSE).await;
        }
        Parting::TurnedDown("this system's fitness to take over has changed".into())
    }

    async fn heed(&self, welcome: &Welcome, is_alternate: bool) -> Result<(), Parting> {
        let node = self.node;
        let (standing, lineage) = (Standing::Tracking, welcome.lineage);
        let tracking = Pairing { standing, lineage, member: node.me.id, claimed_epoch: 0 };
        if !is_alternate && node.replica.folder().pairing() != Some(tracking) {
            node.remember(tracking).await.map_err(Parting::End)?;
        }
        self.news.beat.take();
        let own = &node.shared.profile.programs;
        let missing: Vec<_> =
            welcome.programs.iter().filter(|p| !own.contains(p)).cloned().collect();
        if !missing.is_empty() && welcome.plan == Plan::Stream {
            tracing::warn!(
                "XRF010 the active has programs that this system lacks: {}. After a takeover \
                 their messages will wait. Start this system from a build that has them.",
                missing.join(", ")
            );
        }
        node.show(|view| (view.missing_programs, view.trouble) = (missing, None));
        if let Some(objection) = &self.objection {
            node.complain(unfit(&node.me.name, objection));
        }
        match welcome.plan {
            Plan::CutBack(position) if position < node.replica.store().gate().safe_point() => {
                return Err(malformed("it asked for safe records to be cut").into());
            }
            Plan::CutBack(position) => return Err(Parting::Rebase(Rebase::CutBack(position))),
            Plan::Copy(_) => tracing::info!("copying the data of {}", welcome.member.name),
            Plan::Stream => tracing::info!("following the log of {}", welcome.member.name),
        }
        Ok(())
    }

    async fn receive(
        &self,
        reader: &mut Reader,
        plan: Plan,
        parcels: mpsc::UnboundedSender<Vec<u8>>,
    ) -> Result<Infallible, Parting> {
        let (mut parcel, mut received_bytes) = (Vec::new(), 0);
        loop {
            match reader.next(|| self.pulse.heard()).await? {
                Frame::Part { bytes, last } => {
                    received_bytes += bytes.len() as u64;
                    if received_bytes - self.consumed_bytes.get() > MAX_UNCONSUMED_BYTES {
                        return Err(malformed("it sent more than the window allows").into());
                    }
                    parcel.extend_from_slice(bytes);
                    if last {
                        let _ = parcels.send(std::mem::take(&mut parcel));
                    }
                }
                Frame::Message(Message::Beat(beat)) => {
                    self.round.set(beat.round);
                    self.pulse.note_their_interval(beat.interval_ms);
                    if self.news.beat.replace(Some(beat)).is_none_or(|old| old.named != beat.named)
                    {
                        self.node.show(|view| view.protected = beat.named);
                    }
                    if plan == Plan::Stream {
                        self.node.replica.limiter().allow(beat.safe_point);
                    }
                    if beat.bare {
                        self.answer_due.notify_one();
                    }
                }
                Frame::Message(Message::Goodbye(goodbye)) => return Err(Parting::Goodbye(goodbye)),
                Frame::Message(_) => return Err(malformed("it sent a message out of turn").into()),
            }
        }
    }

    async fn consume(
        &self,
        plan: Plan,
        mut inbox: mpsc::UnboundedReceiver<Vec<u8>>,
    ) -> Result<Infallible, Parting> {
        let (env, replica) = (self.node.env(), &self.node.replica);
        let copy_failed = |error: io::Error| match error.kind() {
            ErrorKind::InvalidData => Parting::Lost(error),
            _ => Parting::End(disk_failed(error)),
        };
        let mut copy = None;
        if let Plan::Copy(position) = plan {
            let folder = replica.folder().clone();
            let begun = env.off_thread(move || folder.begin_copy()).await.map_err(copy_failed)?;
            copy = Some((Box::new(begun), position));
        }
        while let Some(parcel) = inbox.recv().await {
            let length = parcel.len();
            match copy.take() {
                Some((copy, position)) if length == 0 => {
                    return Err(Parting::Rebase(Rebase::Install(copy, position)));
                }
                Some((mut incoming, position)) => {
                    let add = move || incoming.add(&parcel).map(|()| incoming);
                    copy = Some((env.off_thread(add).await.map_err(copy_failed)?, position));
                }
                None => {
                    replica.store().room().await;
                    let time = replica.append(&parcel).map_err(io::Error::other)?;
                    self.news.record_time.set(Some(time));
                }
            }
            let before = self.consumed_bytes.replace(self.consumed_bytes.get() + length as u64);
            if before / (WINDOW_BYTES / 4) != self.consumed_bytes.get() / (WINDOW_BYTES / 4) {
                self.answer_due.notify_one();
            }
            if length > LONG_PARCEL_BYTES {
                tokio::task::yield_now().await;
            }
        }
        std::future::pending().await
    }

    async fn acknowledge(&self, writer: &mut Writer) -> io::Result<Infallible> {
        let limiter = self.node.replica.limiter();
        let mut tick = std::pin::pin!(sleep(self.pulse.interval()));
        loop {
            let synced = limiter.synced();
            let acknowledgement = Acknowledgement {
                synced,
                round: self.round.get(),
                consumed_bytes: self.consumed_bytes.get(),
                interval_ms: self.pulse.own_interval_ms(),
            };
            writer.send(Message::Acknowledgement(acknowledgement)).await?;
            tokio::select! {
                biased;
                () = limiter.synced_past(synced) => {}
                () = self.answer_due.notified() => {}
                () = &mut tick => tick.as_mut().reset(Instant::now() + self.pulse.interval()),
            }
        }
    }

    async fn watch(&self, welcome: &Welcome, is_alternate: bool) -> io::Error {
        let mut clock = LagClock::new();
        let look = || {
            let (beat, synced) = (self.news.beat.get(), self.node.replica.limiter().synced());
            let lag = clock.lag(beat.map_or(0, |beat| beat.end), synced);
            let phase = match beat {
                Some(_) if self.objection.is_some() => phase(welcome.plan, Some(false), lag),
                Some(beat) => phase(welcome.plan, is_alternate.then_some(beat.named), lag),
                None => Phase::CatchingUp,
            };
            let member = welcome.member.clone();
            self.node.show(|view| view.active = Some(Partner { member, phase, lag }));
            Ok(())
        };
        self.pulse.silence(look).await
    }
}
