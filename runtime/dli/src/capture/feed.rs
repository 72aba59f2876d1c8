//! Reads and trims the captured changes.
//!
//! No entry is missed. A commit publishes all of its entries at once, so a read that stops at a log
//! end seen beforehand finds every entry up to there, unless it was trimmed. A trim stores how far
//! it went in the commit that deletes, and a read looks at that mark last.

use std::fmt;
use std::str::FromStr;

use downey_config::Name;
use downey_runtime::record::Record;
use downey_runtime::{Key, Mode, Order, Position, QueueId, Space, Unit, UnitError};

use super::{Entry, QUEUE};

const BATCH: usize = 128;
/// A page stops after about so many stored bytes, whether or not it keeps them.
const PAGE_BYTES: usize = 1 << 20;

/// A place between two entries.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, bincode::Encode, bincode::Decode)]
pub struct Cursor {
    position: Position,
    /// The last entry of that commit that lies behind it.
    index: u32,
}

impl Cursor {
    /// After the whole of the commit at `position`.
    pub fn after(position: Position) -> Self {
        Self { position, index: u32::MAX }
    }

    /// The commit that it lies within or just after.
    pub fn position(self) -> Position {
        self.position
    }

    /// Whether more of that commit's entries lie ahead.
    pub fn is_within_a_unit(self) -> bool {
        self.index != u32::MAX
    }

    fn at(key: &[u8]) -> Self {
        let (position, index) = QueueId::place_of(key).unwrap_or_default();
        Self { position, index }
    }

    fn key(self) -> Key {
        QUEUE.message_key(self.position, self.index).successor()
    }
}

impl Record for Cursor {
    const KIND: &'static str = "capture mark";
    const VERSION: u8 = 1;
}

impl fmt::Display for Cursor {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.is_within_a_unit() {
            true => write!(formatter, "{}.{}", self.position, self.index),
            false => write!(formatter, "{}", self.position),
        }
    }
}

impl FromStr for Cursor {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.split_once('.') {
            Some((position, index)) => {
                Ok(Self { position: position.parse()?, index: index.parse()? })
            }
            None => text.parse().map(Self::after),
        }
    }
}

/// Entries in commit order. They may not be safe yet.
#[derive(Debug)]
pub struct Page {
    /// Each commit's position and entries. Only a commit that fills a page by itself is cut short.
    pub units: Vec<(Position, Vec<Entry>)>,
    /// Where to go on.
    pub next: Cursor,
    /// Whether the page ended before the entries did.
    pub more: bool,
}

/// Why there is no page.
#[derive(Debug, thiserror::Error)]
pub enum FeedError {
    /// Entries after the cursor have been trimmed.
    #[error(
        "changes after this position are no longer kept; the oldest follow position {oldest}. \
         Take a new copy of the data, and raise capture.keep or capture.lifetime."
    )]
    Gone {
        /// The first cursor that works.
        oldest: Cursor,
    },
    /// The log has not reached the cursor.
    #[error(
        "this position is past the end of the log, {end}, so it comes from another system or from \
         before a recovery. Take a new copy of the data."
    )]
    Unknown {
        /// The log's end.
        end: Position,
    },
    /// The unit of work ended.
    #[error(transparent)]
    Unit(#[from] UnitError),
}

fn mark_key() -> Key {
    Space::CAPTURE.key(&[b"T"])
}

/// Just after the last entry that was trimmed.
async fn mark(unit: &mut Unit) -> Result<Cursor, UnitError> {
    let stored = unit.get(&mark_key()).await?;
    stored.map_or(Ok(Cursor { position: 0, index: 0 }), |stored| Cursor::from_value(&stored))
}

/// The cursor before the oldest unit that is kept whole.
pub async fn oldest(unit: &mut Unit) -> Result<Cursor, UnitError> {
    Ok(Cursor::after(mark(unit).await?.position))
}

/// About `limit` entries that follow `after`; with `database`, only its own.
pub async fn read(
    unit: &mut Unit,
    after: Cursor,
    limit: usize,
    database: Option<Name>,
) -> Result<Page, FeedError> {
    if after.position > unit.store().queue_position() {
        unit.store().catch_up().await?;
    }
    let end = unit.store().queue_position();
    if after.position > end {
        return Err(FeedError::Unknown { end });
    }
    let mut page = Page { units: Vec::new(), next: Cursor::after(end), more: false };
    let (mut last, to) = (after, page.next.key());
    let (mut first_unit, mut bytes, mut count) = (None, 0, 0);
    'read: loop {
        let batch = unit.range(&last.key(), &to, Order::Ascending, BATCH).await?;
        for (key, value) in &batch {
            let at = Cursor::at(key);
            let is_first = *first_unit.get_or_insert(at.position) == at.position;
            let begins = !is_first && at.position != last.position;
            if bytes >= PAGE_BYTES || (begins && count >= limit) {
                // A unit that does not fit what is left of a page gets the next to itself.
                page.next = if is_first { last } else { Cursor::after(at.position - 1) };
                page.units.pop_if(|(position, _)| !is_first && *position == at.position);
                page.more = true;
                break 'read;
            }
            (last, bytes) = (at, bytes + value.len());
            let entry = Entry::from_value(value)?;
            if database.is_none_or(|database| database == entry.database) {
                match page.units.last_mut().filter(|(position, _)| *position == at.position) {
                    Some((_, entries)) => entries.push(entry),
                    None => page.units.push((at.position, vec![entry])),
                }
                count += 1;
            }
        }
        if batch.len() < BATCH {
            break;
        }
    }
    match mark(unit).await? {
        mark if after < mark => Err(FeedError::Gone { oldest: Cursor::after(mark.position) }),
        _ => Ok(page),
    }
}

/// Deletes some of the entries that the settings do not keep. True if more may be due.
pub async fn trim(unit: &mut Unit) -> Result<bool, UnitError> {
    unit.lock(&mark_key(), Mode::Exclusive).await?;
    let store = unit.store().clone();
    let (settings, now) = (&store.settings().capture, store.env().now());
    let surplus = store.queue_depth(QUEUE).saturating_sub(settings.keep);
    let from = mark(unit).await?.key();
    // Most looks find nothing to do, and the first entry shows that.
    let first = unit.range(&from, &QUEUE.end(), Order::Ascending, 1).await?;
    let is_due = |number: u64, value: &[u8]| {
        let is_old = |entry: Entry| now.since(entry.time()) >= settings.lifetime;
        number < surplus || Entry::from_value(value).is_ok_and(is_old)
    };
    if !first.first().is_some_and(|(_, value)| is_due(0, value)) {
        return Ok(false);
    }
    let batch = unit.range(&from, &QUEUE.end(), Order::Ascending, 4 * BATCH).await?;
    let due = (0..).zip(&batch).take_while(|(number, (_, value))| is_due(*number, value)).count();
    unit.discard(batch[..due].iter().map(|(key, _)| key.clone()));
    if let Some((last, _)) = batch[..due].last() {
        unit.put(&mark_key(), Cursor::at(last).to_value())?;
    }
    Ok(due == 4 * BATCH)
}
