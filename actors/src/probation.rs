//! Finds a message that crashes the process, so that it cannot crash every restart as well.
//!
//! For a while after a crash or takeover, each region marks the message that it is about to run.
//!
//! | At the next start, the message's text has | It                                   |
//! |-------------------------------------------|--------------------------------------|
//! | no mark                                   | runs as usual                        |
//! | a start mark                              | is a suspect, and runs alone         |
//! | a mark from running alone                 | is set aside as a dead letter        |
//!
//! Start marks go to a file that is never synced. A message can kill the process but not the
//! kernel's cache, and a sync for each message would cut the rate twentyfold just when a backlog
//! has to be cleared. The mark of a suspect is logged, so that the other of a pair knows of it too.
//! A mark names the text and any idempotency key, so input that is sent again is recognised.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use downey_runtime::env::DiskFile;
use downey_runtime::supervision::{Child, Fault, Place};
use downey_runtime::{Key, Order, Space, Store, Unit, UnitError, Value};
use parking_lot::Mutex;
use tokio::sync::{OwnedRwLockReadGuard, OwnedRwLockWriteGuard, RwLock};

use crate::abend::Failure;
use crate::message::{Message, Route};
use crate::scheduler::MAX_REGIONS;
use crate::work::{Settlement, Work};
use crate::{Hub, groups};

/// The file is this, and then eight bytes for each region.
const FILE_HEADER: &[u8; 8] = b"DOWNEYM1";
const LOGGED_MARK: [u8; 1] = [1];
/// A suspect does not wait longer than this for other programs to finish, nor they for it.
const PATIENCE: Duration = Duration::from_secs(1);
const ABEND_CODE: u16 = 4005;

/// The watch that is kept after a crash. At other times it costs one atomic read for a message.
#[derive(Default)]
pub struct Probation(ArcSwapOption<Watch>);

struct Watch {
    store: Store,
    start_marks: Box<dyn DiskFile>,
    records: Mutex<BTreeMap<u64, Standing>>,
    floor: Arc<RwLock<()>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Standing {
    Suspect,
    Guilty,
}

/// What a region is to do with a message.
pub enum Screening {
    /// Run it, and keep the turn until its unit has ended.
    Run(Option<Turn>),
    /// Pass it to [`Hub::set_aside`].
    SetAside,
}

/// A message that is running under watch. Dropping this shows that the process survived it.
pub struct Turn {
    watch: Arc<Watch>,
    region: u16,
    suspect: Option<u64>,
    _shared: Option<OwnedRwLockReadGuard<()>>,
    _alone: Option<OwnedRwLockWriteGuard<()>>,
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.watch.mark(self.region, 0);
        if let Some(text) = self.suspect {
            self.watch.records.lock().remove(&text);
            let mut unit = self.watch.store.begin();
            // This fails only if the core has stopped, and the next watch ends by clearing marks.
            let _ = unit.delete(&logged_key(&self.watch.store, text)).and_then(|()| unit.commit());
        }
    }
}

fn logged_key(store: &Store, text: u64) -> Key {
    store.own_key(Space::CRASH_MARKS.key(&[&text.to_be_bytes()]))
}

/// Never zero, which stands for no message.
fn identity(message: &Message) -> u64 {
    let key = if let Route::Receipt(key) = &message.route { &key[..] } else { &[] };
    let text = message.segments.fingerprint() ^ u64::from_le_bytes(*message.destination.padded());
    xxhash_rust::xxh3::xxh3_64_with_seed(key, text).max(1)
}

impl Watch {
    fn mark(&self, region: u16, text: u64) {
        // Without its mark, a message is merely not suspected.
        let _ = self.start_marks.write_at(u64::from(region) * 8, &text.to_le_bytes());
    }
}

impl Probation {
    /// Whether a watch is being kept. Then each message needs a unit of its own.
    pub fn is_on(&self) -> bool {
        self.0.load().is_some()
    }

    /// Marks `message` as running in `region`, and waits for its turn.
    pub async fn screen(&self, message: &Message, region: u16) -> Result<Screening, UnitError> {
        let Some(watch) = self.0.load_full() else { return Ok(Screening::Run(None)) };
        let (text, floor) = (identity(message), watch.floor.clone());
        let standing = || watch.records.lock().get(&text).copied();
        let mut turn =
            Turn { watch: watch.clone(), region, suspect: None, _shared: None, _alone: None };
        match standing() {
            Some(Standing::Guilty) => return Ok(Screening::SetAside),
            None => turn._shared = tokio::time::timeout(PATIENCE, floor.read_owned()).await.ok(),
            Some(Standing::Suspect) => {
                turn._alone = tokio::time::timeout(PATIENCE, floor.write_owned()).await.ok();
                // The same text may have run, and been cleared, in the meantime.
                if standing().is_some() {
                    turn.suspect = Some(text);
                    let mut unit = watch.store.begin();
                    unit.put(&logged_key(&watch.store, text), Value::from(LOGGED_MARK))?;
                    watch.store.gate().pass(unit.commit()?).await.map_err(|_| UnitError::Halted)?;
                }
            }
        }
        watch.mark(region, text);
        Ok(Screening::Run(Some(turn)))
    }
}

impl Hub {
    /// Begins the watch. It must come before this system schedules a program, after a crash or a
    /// takeover. It blocks.
    pub async fn begin_probation(self: &Arc<Self>, data: &Path) -> Result<(), Fault> {
        if self.settings.messages.probation.is_zero() {
            return Ok(());
        }
        let start_marks = self.env().disk().open(&data.join("start-marks"))?;
        let mut slots = [[0; 8]; 1 + MAX_REGIONS as usize];
        start_marks.read_at(0, slots.as_flattened_mut())?;
        let marked = slots[1..].iter().filter(|&&slot| slots[0] == *FILE_HEADER && slot != [0; 8]);
        let mut records: BTreeMap<_, _> =
            marked.map(|&slot| (u64::from_le_bytes(slot), Standing::Suspect)).collect();
        let from = self.store.own_key(Space::CRASH_MARKS.key(&[]));
        let to = from.prefix_end();
        for (key, _) in self.store.begin().range(&from, &to, Order::Ascending, usize::MAX).await? {
            records
                .extend(key.last_chunk().map(|&text| (u64::from_be_bytes(text), Standing::Guilty)));
        }
        slots.fill([0; 8]);
        slots[0] = *FILE_HEADER;
        start_marks.write_at(0, slots.as_flattened())?;

        let guilty = records.iter().filter(|(_, standing)| **standing == Standing::Guilty);
        let guilty: Vec<u64> = guilty.map(|(&text, _)| text).collect();
        let (store, records, floor) = (self.store.clone(), Mutex::new(records), Arc::default());
        self.probation.0.store(Some(Arc::new(Watch { store, start_marks, records, floor })));
        let hub = self.clone();
        let end = move || end_probation(hub.clone(), guilty.clone());
        self.supervisor.add(groups::QUEUES, Child::task("probation", Place::Shared, end));
        Ok(())
    }

    /// Makes a dead letter, in `unit`, of a message that crashed the system while it ran alone.
    pub async fn set_aside(&self, work: &Work, unit: &mut Unit) -> Result<Settlement, UnitError> {
        let code = work.message().destination;
        let reason =
            "the system crashed while this message ran alone, after crashing with it before";
        self.tell_master(format!(
            "SCH005 a message for {code} is set aside: {reason}. QRY DEADLETTER NAME({code}) shows it."
        ))?;
        self.bury(
            work,
            unit,
            &Failure { code: ABEND_CODE, reason: reason.into(), backtrace: String::new() },
        )
        .await
    }
}

async fn end_probation(hub: Arc<Hub>, guilty: Vec<u64>) -> Result<(), Fault> {
    tokio::time::sleep(hub.settings.messages.probation).await;
    hub.probation.0.store(None);
    let forget = async |unit: &mut Unit| {
        guilty.iter().try_for_each(|&text| unit.delete(&logged_key(&hub.store, text)))
    };
    hub.transact(forget).await.map(drop).map_err(Fault::from)
}
