//! What a plex needs of its shared engine.
//!
//! No call leaves a transaction open that has written. So a member that freezes between calls holds
//! nothing that the engine would have to take back.

use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use downey_config::Settings;

use crate::{Key, Order, Position, QueueId, Value};

/// The number of one life of one member. A member that joins later has a greater one.
pub type Incarnation = u64;

/// Why the engine did not do what it was asked.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Trouble {
    /// Trying again may help. What was asked may have been done.
    #[error("{0}")]
    Away(String),
    /// Trying again will not help.
    #[error("{0}")]
    Refused(String),
}

/// Makes the way to the engine that the settings name, or says why they are wrong.
pub type Driver = fn(&Settings) -> Result<Arc<dyn Facility>, String>;

pub(super) static DRIVER: OnceLock<Driver> = OnceLock::new();

/// Lets this process join plexes. The first driver stays.
pub fn install(driver: Driver) {
    let _ = DRIVER.set(driver);
}

/// What a connection is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// Its writes are durable when they return.
    Commits,
    /// Its writes may be lost in a crash of the engine, which ends every connection.
    Boards,
    /// It only reads.
    Reads,
}

/// A shared engine.
#[async_trait(?Send)]
pub trait Facility: Send + Sync {
    /// Connects, and makes the tables if there are none. A connection for commits finds the server
    /// that takes them, and the others go to the one that it found.
    async fn connect(&self, purpose: Purpose) -> Result<Box<dyn Session>, Trouble>;
}

/// A member that is not fenced, as its latest posting shows it.
pub struct Posted {
    /// Who it is.
    pub incarnation: Incarnation,
    /// How many batches it has committed, empty ones included.
    pub beat: u64,
    /// The turn of the posting.
    pub turn: u64,
    /// Empty until its first posting.
    pub board: Vec<u8>,
}

/// What a member learns by posting its board.
pub struct View {
    /// The posting's place among all members' postings; none if the member is fenced.
    pub turn: Option<u64>,
    /// The other members, read after the posting.
    pub others: Vec<Posted>,
    /// The news, read after those.
    pub news: Vec<(Position, Value)>,
    /// Those of the keys asked for that have values, read after the news.
    pub found: Vec<(Key, Value)>,
}

/// The commits of some units, to be made as one.
#[derive(Default)]
pub struct Batch<'a> {
    /// What the member's beat becomes.
    pub beat: u64,
    /// The member needs no news up to here.
    pub heard: Position,
    /// In key order.
    pub puts: Vec<(&'a [u8], &'a [u8])>,
    /// In key order.
    pub deletes: Vec<&'a [u8]>,
    /// How many positions it takes. It takes none unless it has news.
    pub positions: u64,
    /// Each message's queue, which of the positions it has (from 1), its index, and its value.
    pub messages: Vec<(QueueId, u64, u32, &'a [u8])>,
    /// What is stored under the last of the positions.
    pub news: &'a [u8],
}

/// One connection. Calls may overlap, and are carried out in the order in which they began.
#[async_trait(?Send)]
pub trait Session {
    /// Adds a member, with an empty board, which lives as long as this connection. Gives a position
    /// from before any other could see it, and as of then each queue's length, by its keys' start.
    async fn join(
        &self,
        name: &str,
        card: &[u8],
    ) -> Result<(Incarnation, Position, Vec<(Key, u64)>), Trouble>;
    /// The members that are not fenced, with their names and cards.
    async fn members(&self) -> Result<Vec<(Incarnation, String, Value)>, Trouble>;
    /// Replaces a member's board, and then reads the other boards, the news after `heard`, and `keys`.
    async fn post(
        &self,
        member: Incarnation,
        board: &[u8],
        heard: Position,
        keys: &[Key],
    ) -> Result<View, Trouble>;
    /// Commits a batch unless its member is fenced, and then gives the news after its `heard`.
    async fn commit(
        &self,
        member: Incarnation,
        batch: &Batch<'_>,
    ) -> Result<Option<Vec<(Position, Value)>>, Trouble>;
    /// Those of `keys` that have values.
    async fn get(&self, keys: &[Key]) -> Result<Vec<(Key, Value)>, Trouble>;
    /// Up to `limit` entries from `from` up to, but not including, `to`.
    async fn range(
        &self,
        bounds: (&[u8], &[u8]),
        order: Order,
        limit: usize,
    ) -> Result<Vec<(Key, Value)>, Trouble>;
    /// Begins or ends a time in which this connection's reads see one state.
    async fn hold_still(&self, still: bool) -> Result<(), Trouble>;
    /// Whether the connection on which a member joined is known to have ended.
    async fn has_hung_up(&self, member: Incarnation) -> Result<bool, Trouble>;
    /// Fences a member, unless its beat has left `beat` or is about to. Says whether it did.
    async fn fence(&self, member: Incarnation, beat: u64) -> Result<bool, Trouble>;
    /// Fences a member once any commit of its own has ended, and gives its last beat.
    async fn leave(&self, member: Incarnation) -> Result<Option<u64>, Trouble>;
    /// Deletes the news that every member has heard, and members that are long gone.
    async fn tidy(&self) -> Result<(), Trouble>;
    /// Makes every later position and turn greater than `floor`. Gives the greatest of either so far.
    async fn raise(&self, floor: u64) -> Result<u64, Trouble>;
}
