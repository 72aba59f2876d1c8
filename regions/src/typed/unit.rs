//! The unit of work, with typed calls.
//!
//! Invariant: a PCB has one position and one hold, which any call on it may move. So every such
//! call takes a new ticket, and a [`Held`] or a [`Scan`] relies on the PCB only while its own
//! ticket is the PCB's last. Otherwise it first finds its place again by key.

use std::any::TypeId;
use std::fmt;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicU64, Ordering};

use downey_config::Name;
use downey_dli::{Function, Status};
use smallvec::SmallVec;

use super::binding::Binding;
use super::message::{Form, MAX_SEGMENT_BYTES, split};
use super::segment::KeyBytes;
use super::{Child, Error, ErrorKind, Result, Root, Scan, Segment, Shape, ToMessage};
use crate::{Ims, Input, Pcb};

/// All that one message reads, changes and sends. It commits or backs out as a whole, and is
/// serializable: what it has read, or found absent, stays so until it ends.
pub struct Unit<'a> {
    pub(super) ims: &'a mut Ims,
    input: Option<Input>,
    pub(super) state: State,
}

/// What a region keeps from one unit to the next, so that calls allocate nothing.
pub(super) struct State {
    bindings: Vec<Binding>,
    pub pcbs: Vec<PcbState>,
    last_ticket: u64,
    /// Tickets up to this one belong to units that have ended.
    ended: u64,
    text: String,
}

#[derive(Default)]
pub(super) struct PcbState {
    pub ticket: u64,
    /// How many inserts and deletes it has made.
    pub changes: u64,
    /// The I/O area. After a hold it has the whole segment, with the bytes that no field covers.
    pub area: Vec<u8>,
}

/// A segment that is locked for update. Change it, then pass it to [`Unit::replace`].
#[must_use = "a held segment changes only when it is passed to `replace` or `delete`"]
pub struct Held<S> {
    pub(super) segment: S,
    pub(super) key: KeyBytes,
    pub(super) ticket: u64,
}

/// A segment search argument.
pub(super) type Ssa = SmallVec<[u8; 64]>;

/// Names one segment by its concatenated key.
#[inline(always)]
pub(super) fn keyed(shape: &Shape, key: &[u8]) -> Ssa {
    const KEY_AT: usize = 11;
    let mut ssa = Ssa::from_elem(b')', KEY_AT + key.len() + 1);
    ssa[..8].copy_from_slice(shape.name.padded());
    ssa[8..KEY_AT].copy_from_slice(b"*C(");
    ssa[KEY_AT..][..key.len()].copy_from_slice(key);
    ssa
}

impl<'a> Unit<'a> {
    /// Gives typed calls to a batch job, or to a program of the IMS layer.
    pub fn new(ims: &'a mut Ims) -> Self {
        Self::resume(ims, State::default())
    }

    /// Definitions may have changed since the last scheduling, so only the buffers carry over.
    pub(super) fn resume(ims: &'a mut Ims, mut state: State) -> Self {
        state.bindings.clear();
        state.pcbs.resize_with(ims.psb().databases.len(), PcbState::default);
        Self { ims, input: None, state }
    }

    /// Reads a segment. Of several with one key, it reads the first.
    pub async fn get<S: Segment>(&mut self, key: S::Key<'_>) -> Result<Option<S>> {
        Ok(self.find::<S>(Function::Gu, key).await?.map(Held::into_inner))
    }

    /// Reads a segment for update. Its key is locked against other units, even if it is absent.
    pub async fn hold<S: Segment>(&mut self, key: S::Key<'_>) -> Result<Option<Held<S>>> {
        self.find(Function::Ghu, key).await
    }

    /// Adds a root. Fails with [`ErrorKind::Duplicate`] if its unique key is taken.
    pub async fn insert<S: Root>(&mut self, segment: &S) -> Result<()> {
        self.add(&[S::SHAPE.name.padded()], segment).await
    }

    /// Adds a child. Fails with [`ErrorKind::Duplicate`] or [`ErrorKind::NoParent`].
    pub async fn insert_under<S: Child>(
        &mut self,
        parent: <S::Parent as Segment>::Key<'_>,
        segment: &S,
    ) -> Result<()> {
        let (mut key, above) = (KeyBytes::new(), S::Parent::SHAPE);
        S::Parent::write_key(parent, &mut key).map_err(|error| error.in_writing(above))?;
        self.add(&[&keyed(above, &key), S::SHAPE.name.padded()], segment).await
    }

    /// Stores the changes to a held segment. Its key must stay as it was.
    pub async fn replace<S: Segment>(&mut self, held: &Held<S>) -> Result<()> {
        let pcb = self.regain(held).await?;
        let area = &mut self.state.pcbs[pcb].area;
        held.segment.write(area).map_err(|error| error.in_writing(S::SHAPE))?;
        match self.ims.call(Pcb::Database(pcb), Function::Repl, &[], area).await? {
            Status::OK => Ok(()),
            status => Err(refused(Function::Repl, S::SHAPE, status)),
        }
    }

    /// Deletes a held segment, and all the children under it.
    pub async fn delete<S: Segment>(&mut self, held: Held<S>) -> Result<()> {
        let pcb = self.regain(&held).await?;
        let PcbState { area, changes, .. } = &mut self.state.pcbs[pcb];
        *changes += 1;
        match self.ims.call(Pcb::Database(pcb), Function::Dlet, &[], area).await? {
            Status::OK => Ok(()),
            status => Err(refused(Function::Dlet, S::SHAPE, status)),
        }
    }

    /// Goes through the roots of a database, in key order.
    pub fn scan<S: Root>(&self) -> Scan<S> {
        Scan::new(Some(KeyBytes::new()))
    }

    /// Goes through one parent's children, in key order, or else in the order of insertion.
    /// A parent that does not exist has none.
    pub fn children<S: Child>(&self, parent: <S::Parent as Segment>::Key<'_>) -> Scan<S> {
        let mut key = KeyBytes::new();
        let fits = S::Parent::write_key(parent, &mut key).is_ok();
        Scan::new(fits.then_some(key))
    }

    /// Queues a message for another transaction, if and when this unit commits.
    pub fn send(&mut self, code: &str, message: &(impl ToMessage + ?Sized)) -> Result<()> {
        self.output(code.parse()?, true, message)
    }

    /// Queues a message for a logical terminal, if and when this unit commits.
    pub fn send_to_lterm(
        &mut self,
        lterm: &str,
        message: &(impl ToMessage + ?Sized),
    ) -> Result<()> {
        self.output(lterm.parse()?, false, message)
    }

    /// The message's origin, arrival time and count of retries. A batch job has none.
    pub fn input(&self) -> Option<&Input> {
        self.input.as_ref()
    }

    /// Commits a batch job's work so far. Scans go on; segments must be held again.
    pub async fn checkpoint(&mut self) -> Result<()> {
        if self.input.is_some() {
            return Err(Error::abend("a handler commits by returning, not by a checkpoint"));
        }
        self.state.ended = self.state.last_ticket;
        Ok(self.ims().checkpoint().await?)
    }

    /// The IMS layer: PCBs, SSAs and status codes, in this same unit of work. Leave committing and
    /// backing out to this layer, which then knows that its held segments have lost their locks.
    pub fn ims(&mut self) -> &mut Ims {
        self.state.pcbs.iter_mut().for_each(|pcb| pcb.ticket = 0);
        self.ims
    }

    pub(super) fn forget_holds(&mut self) {
        self.state.ended = self.state.last_ticket;
    }

    /// Commits, and takes the next message.
    pub(super) async fn advance(&mut self) -> Result<Option<&Input>, crate::Abend> {
        self.state.ended = self.state.last_ticket;
        self.input = None;
        self.input = self.ims().next_message().await?;
        Ok(self.input.as_ref())
    }

    pub(super) fn reply(&mut self, message: &(impl ToMessage + ?Sized)) -> Result<()> {
        self.state.text.clear();
        message.write_message(&mut self.state.text).map_err(Error::abend)?;
        for segment in split(&self.state.text) {
            let status = self.ims.reply(segment)?;
            if status != Status::OK {
                let meaning = status.meaning();
                return Err(Error::abend(format_args!("the reply got status {status}: {meaning}")));
            }
        }
        Ok(())
    }

    pub(super) fn output<M: ToMessage + ?Sized>(
        &mut self,
        to: Name,
        code: bool,
        message: &M,
    ) -> Result<()> {
        let text = &mut self.state.text;
        text.clear();
        if code {
            text.extend([to.as_str(), " "]);
        }
        message.write_message(text).map_err(Error::abend)?;
        if code && M::FORM == Form::Text && text.len() > MAX_SEGMENT_BYTES {
            let problem = format!("text for {to} is over {MAX_SEGMENT_BYTES} bytes: send JSON");
            return Err(Error::abend(problem));
        }
        let segments: SmallVec<[&[u8]; 1]> = split(text).collect();
        let problem = match self.ims.send(to, &segments)? {
            Status::OK => return Ok(()),
            Status::A1 => "there is no such transaction or LTERM",
            status => status.meaning(),
        };
        Err(Error::abend(format_args!("cannot send to {to}: {problem}")))
    }

    #[inline]
    pub(super) fn binding<S: Segment>(&mut self) -> Result<Binding> {
        let type_id = TypeId::of::<S>();
        if let Some(known) = self.state.bindings.iter().find(|known| known.type_id == type_id) {
            return Ok(*known);
        }
        let binding = Binding::new(type_id, S::SHAPE, self.ims)?;
        self.state.bindings.push(binding);
        Ok(binding)
    }

    /// Makes a get call, which leaves the segment in the PCB's area. False if it finds none.
    pub(super) async fn fetch(
        &mut self,
        pcb: usize,
        function: Function,
        shape: &Shape,
        ssas: &[&[u8]],
    ) -> Result<bool> {
        let area = &mut self.state.move_pcb(pcb).area;
        match self.ims.call(Pcb::Database(pcb), function, ssas, area).await? {
            Status::OK if area.len() == shape.bytes => Ok(true),
            Status::OK => Err(refused(function, shape, Status::AM)),
            Status::GE | Status::GB => Ok(false),
            status => Err(refused(function, shape, status)),
        }
    }

    /// The segment that the last get left in the PCB's area.
    pub(super) fn fetched<S: Segment>(&self, pcb: usize, key: KeyBytes) -> Result<Held<S>> {
        let PcbState { ticket, area, .. } = &self.state.pcbs[pcb];
        let segment = S::read(area).map_err(|error| error.in_reading(S::SHAPE))?;
        Ok(Held { segment, key, ticket: *ticket })
    }

    async fn find<S: Segment>(
        &mut self,
        function: Function,
        key: S::Key<'_>,
    ) -> Result<Option<Held<S>>> {
        let (pcb, mut bytes) = (self.binding::<S>()?.pcb, KeyBytes::new());
        // No segment has a key that does not fit.
        if S::write_key(key, &mut bytes).is_err()
            || !self.fetch(pcb, function, S::SHAPE, &[&keyed(S::SHAPE, &bytes)]).await?
        {
            return Ok(None);
        }
        self.fetched(pcb, bytes).map(Some)
    }

    async fn add<S: Segment>(&mut self, ssas: &[&[u8]], segment: &S) -> Result<()> {
        let binding = self.binding::<S>()?;
        let PcbState { area, changes, .. } = self.state.move_pcb(binding.pcb);
        *changes += 1;
        binding.blank(self.ims, area);
        segment.write(area).map_err(|error| error.in_writing(S::SHAPE))?;
        match self.ims.call(Pcb::Database(binding.pcb), Function::Isrt, ssas, area).await? {
            Status::OK => Ok(()),
            status => Err(refused(Function::Isrt, S::SHAPE, status)),
        }
    }

    /// Makes `held` its PCB's hold again, if other calls have come between, and gives the PCB.
    async fn regain<S: Segment>(&mut self, held: &Held<S>) -> Result<usize> {
        let pcb = self.binding::<S>()?.pcb;
        let problem = if held.ticket == self.state.pcbs[pcb].ticket {
            return Ok(pcb);
        } else if !(self.state.ended + 1..=self.state.last_ticket).contains(&held.ticket) {
            "was held before the last commit: hold it again"
        } else if !S::SHAPE.is_unique() {
            "has no unique key, so change it before any other call on its database"
        } else {
            let ssa = keyed(S::SHAPE, &held.key);
            if self.fetch(pcb, Function::Ghu, S::SHAPE, &[&ssa]).await? {
                return Ok(pcb);
            }
            "was deleted after it was held"
        };
        Err(Error::abend(format_args!("this {} {problem}", S::SHAPE.type_name)))
    }
}

impl Default for State {
    fn default() -> Self {
        // Each state has a range of its own, so another's ticket never passes for one of these.
        static STATES: AtomicU64 = AtomicU64::new(0);
        let ended = STATES.fetch_add(1, Ordering::Relaxed) << 32;
        let (bindings, pcbs, text) = Default::default();
        Self { bindings, pcbs, last_ticket: ended, ended, text }
    }
}

impl State {
    fn move_pcb(&mut self, pcb: usize) -> &mut PcbState {
        self.last_ticket += 1;
        let pcb = &mut self.pcbs[pcb];
        pcb.ticket = self.last_ticket;
        pcb
    }
}

#[cold]
fn refused(function: Function, shape: &Shape, status: Status) -> Error {
    let (kind, meaning) = match status {
        Status::II | Status::LB => (ErrorKind::Duplicate, Status::II.meaning()),
        Status::GE | Status::LD => (ErrorKind::NoParent, "its parent does not exist"),
        Status::DA => (ErrorKind::Failed, "a key cannot change; delete it and insert another"),
        _ => (ErrorKind::Failed, status.meaning()),
    };
    Error::new(
        kind,
        format_args!("{function} of {} got status {status}: {meaning}", shape.type_name),
    )
}

impl<S> Held<S> {
    /// The segment itself. Its lock lasts until the unit ends.
    pub fn into_inner(self) -> S {
        self.segment
    }
}

impl<S> Deref for Held<S> {
    type Target = S;

    fn deref(&self) -> &S {
        &self.segment
    }
}

impl<S> DerefMut for Held<S> {
    fn deref_mut(&mut self) -> &mut S {
        &mut self.segment
    }
}

impl<S: fmt::Debug> fmt::Debug for Held<S> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.segment.fmt(formatter)
    }
}
