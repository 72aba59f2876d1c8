//! Change capture: what units did to segments, kept for clients to follow.
//!
//! A change joins one stored queue within its own unit. So it is committed, backed out, redone and
//! shipped with the data, and its key, which ends in the commit's position, gives commit order.

mod feed;
mod record;

use downey_config::{Capture, Name};
use downey_runtime::record::Record;
use downey_runtime::{QueueId, Space, Timestamp, Unit, UnitError, Value};
pub use feed::{Cursor, FeedError, Page, oldest, read, trim};
pub(crate) use record::record;

use crate::Layout;

/// The queue of all captured changes.
pub const QUEUE: QueueId = QueueId { kind: 50, name: Name::new("CHANGES") };

/// One entry of the queue.
#[derive(Debug, Clone, PartialEq, bincode::Encode, bincode::Decode)]
pub struct Entry {
    /// When it was made, in microseconds since 1970.
    time: u64,
    /// The physical database.
    pub database: Name,
    /// What happened there.
    pub event: Event,
}

/// What happened in a database.
#[derive(Debug, Clone, PartialEq, bincode::Encode, bincode::Decode)]
pub enum Event {
    /// A call changed a segment.
    Change(Change),
    /// Earlier entries do not add up to the contents: capture has begun, has changed its options, or
    /// the contents were replaced as a whole.
    Reset,
    /// Later changes are not captured.
    Stop,
}

/// A change to one segment, with the parts that its type's options ask for.
#[derive(Debug, Clone, PartialEq, bincode::Encode, bincode::Decode)]
pub struct Change {
    /// What was done.
    pub operation: Operation,
    /// The segment's type.
    pub segment: Name,
    /// Its stored path, which tells it from its twins and sorts in hierarchic order.
    pub id: Vec<u8>,
    /// Its concatenated key.
    pub key: Option<Vec<u8>>,
    /// Its new data, or what a delete removed.
    pub data: Option<Vec<u8>>,
    /// The data that a replace replaced.
    pub before: Option<Vec<u8>>,
    /// The type and data of each ancestor, from the root down.
    pub path: Option<Vec<(Name, Vec<u8>)>>,
}

/// What was done to a segment.
#[derive(Debug, Clone, Copy, PartialEq, Eq, bincode::Encode, bincode::Decode)]
#[allow(missing_docs, reason = "the names say it")]
pub enum Operation {
    Insert,
    Replace,
    Delete,
    /// It went with an ancestor.
    Cascade,
}

impl Record for Entry {
    const KIND: &'static str = "captured change";
    const VERSION: u8 = 1;
}

impl Entry {
    /// When its call was made.
    pub fn time(&self) -> Timestamp {
        Timestamp(self.time)
    }
}

fn emit(unit: &mut Unit, database: Name, event: Event) -> Result<(), UnitError> {
    let entry = Entry { time: unit.store().env().now().0, database, event };
    unit.enqueue(QUEUE, entry.to_value())
}

/// Gives `layout` its options, and tells followers if they or the contents are not those of the
/// last time. The caller has locked the database's catalog entry.
pub(crate) async fn attach(unit: &mut Unit, layout: &mut Layout) -> Result<(), UnitError> {
    let dbd = layout.dbd().clone();
    let all = unit.store().settings().capture.databases.contains(&dbd.name);
    let options = dbd.segments.iter().map(|segment| {
        let written = dbd.captures.get(&segment.name).copied();
        written.into_iter().chain(all.then(Capture::default)).reduce(Capture::or)
    });
    let options: Vec<_> = options.collect();
    let mut state = None;
    if options.iter().any(Option::is_some) && dbd.is_stored() {
        state = Some(fingerprint(layout, &options));
        layout.captures = options;
    }
    let key = Space::CAPTURE.key(&[b"D", dbd.name.padded()]);
    if unit.get(&key).await? == state || unit.store().is_read_only() {
        return Ok(());
    }
    emit(unit, dbd.name, if state.is_some() { Event::Reset } else { Event::Stop })?;
    match state {
        Some(state) => unit.put(&key, state),
        None => unit.delete(&key),
    }
}

/// A version, the generation, and each type's name and options. It is only ever compared.
fn fingerprint(layout: &Layout, options: &[Option<Capture>]) -> Value {
    let mut bytes = [&[1][..], &layout.space().prefix()].concat();
    for (segment, capture) in layout.dbd().segments.iter().zip(options) {
        let Some(capture) = capture else { continue };
        bytes.extend(segment.name.padded());
        bytes.extend([capture.before, capture.deletes, capture.cascade.is_some()].map(u8::from));
        for parts in [capture.parts].into_iter().chain(capture.cascade) {
            bytes.extend([parts.key, parts.data, parts.path].map(u8::from));
        }
    }
    bytes.into()
}
