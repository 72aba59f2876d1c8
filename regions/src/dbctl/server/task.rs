//! One scheduling on a thread: its calls, its vote and its outcome.

use std::pin::pin;
use std::time::Duration;

use bincode::Encode;
use bincode::enc::Encoder;
use bincode::error::EncodeError;
use downey_actors::Hub;
use downey_actors::coordinators::{Thread, unit_name};
use downey_actors::prepared::Provenance;
use downey_actors::security::{Access, Class};
use downey_actors::switches::Stopped;
use downey_config::{Name, Organisation};
use downey_runtime::{Age, Deciding, Decision, PrepareError, Token, UnitError};
use rustix::time::{ClockId, clock_gettime};
use tokio::time::{Instant, timeout};

use super::require_active;
use crate::dbctl::protocol::{Areas, Call, Code, Refused, Scheduled, Usage, refusal};
use crate::ims::{Session, code};
use crate::{AIB_BYTES, Pcb};

const COUNTED: [&[u8]; 9] =
    [b"GU", b"GN", b"GNP", b"GHU", b"GHN", b"GHNP", b"ISRT", b"DLET", b"REPL"];
/// The calls that a thread may make on the I/O PCB. Commit and backout are the coordinator's.
const SYSTEM_CALLS: [&[u8]; 8] =
    [b"DEQ", b"INIT", b"INQY", b"LOG", b"ROLS", b"SETS", b"SETU", b"STAT"];
/// Stands for a call that a thread may not make. No PCB knows it, so it gives AD.
const BARRED: &[u8] = b"?";
/// Where an AIB has the name of its PCB.
const AIB_RESOURCE: std::ops::Range<usize> = 20..28;
const LOCK_TICK: Duration = Duration::from_millis(50);

pub struct Task {
    pub stage: Stage,
    session: Session,
    unit: u64,
    usage: Usage,
    began: Instant,
    processor_time_before: Duration,
}

pub enum Stage {
    InFlight,
    /// It has changed nothing, so its vote needed no record.
    ReadOnly,
    /// Others wait for its locks for as long as it has this.
    Voted(Option<Deciding>),
}

/// The answer to a call.
pub struct Called {
    outcome: Outcome,
    area: Vec<u8>,
    returned: Areas,
    mask: Vec<u8>,
}

enum Outcome {
    Status(Code),
    Aib(u32, Vec<u8>),
}

impl Encode for Called {
    fn encode<E: Encoder>(&self, encoder: &mut E) -> Result<(), EncodeError> {
        match &self.outcome {
            Outcome::Status(status) => status.encode(encoder)?,
            Outcome::Aib(code, aib) => (code, aib).encode(encoder)?,
        }
        (&self.area, &self.returned, &self.mask).encode(encoder)
    }
}

fn processor_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

async fn pass(hub: &Hub, token: Token) -> Result<(), Refused> {
    hub.store.gate().pass(token).await.map_err(|_| UnitError::Halted.into())
}

impl Task {
    pub async fn schedule(
        thread: &Thread,
        psb: &str,
        unit: u64,
        wants_io_pcb: bool,
    ) -> Result<Self, Refused> {
        let hub = &thread.hub;
        hub.store.room().await;
        require_active(hub)?;
        let name: Name = psb.parse().map_err(|error| Refused::new(refusal::BAD_REQUEST, error))?;
        hub.authorise(&thread.coordinator.principal, Class::Psb, name.as_str(), Access::Update)?;
        let program = hub.programs.get(&name);
        let psb = program.and_then(|program| program.psb.as_ref().map(std::sync::Arc::clone));
        let Some(psb) = psb.or_else(|| hub.registry.in_force().psbs.get(&name).cloned()) else {
            return Err(Refused(refusal::UNKNOWN_PSB, format!("there is no PSB named {name}")));
        };
        let stops = Stopped::SCHEDULING | Stopped::LOCKED | Stopped::CHANGING;
        if program.is_some_and(|program| program.switches.get().intersects(stops)) {
            let why = format!(
                "the PSB {name} is stopped, locked or being changed; see /DISPLAY PGM {name}"
            );
            return Err(Refused(refusal::PSB_STOPPED, why));
        } else if psb.databases.is_empty() && !wants_io_pcb {
            let why = format!("the PSB {name} has no database PCB, and no I/O PCB was asked for");
            return Err(Refused(refusal::NO_PCB, why));
        }
        let mut session = Session::online(hub, &psb)?;
        if !thread.begin(&psb, unit) {
            let why = format!("another unit has the recovery token {unit:016X}; use a new one");
            return Err(Refused(refusal::DUPLICATE_TOKEN, why));
        }
        session.begin_task();
        let usage = Usage {
            psb: name,
            scheduled: hub.env().now(),
            elapsed: Duration::ZERO,
            processor_time: Duration::ZERO,
            calls: [0; 9],
            dedb_calls: 0,
            reads: 0,
            lock_waits: 0,
            lock_wait_time: Duration::ZERO,
        };
        let (began, processor_time_before) = (Instant::now(), processor_time());
        Ok(Self { stage: Stage::InFlight, session, unit, usage, began, processor_time_before })
    }

    /// The PCB list, which starts at the first database PCB unless the I/O PCB is wanted.
    pub fn pcbs(&self, wants_io_pcb: bool) -> Vec<Scheduled> {
        let psb = self.session.psb();
        let listed = self.session.pcb_list().into_iter();
        let listed = listed.filter(|pcb| wants_io_pcb || matches!(pcb, Pcb::Database(_)));
        let described = listed.map(|pcb| {
            let name = match pcb {
                Pcb::Io => Some(Name::new("IOPCB")),
                Pcb::Alternate(index) => psb.alternates[index].name,
                Pcb::Database(index) => psb.databases[index].name,
            };
            let name = name.map_or([b' '; 8], |name| *name.padded());
            (pcb, name, self.session.mask(pcb).unwrap_or_default())
        });
        described.collect()
    }

    /// `function`, or one that gives AD if a thread may not make it. It counts the call.
    fn admit<'f>(&mut self, pcb: Option<Pcb>, function: &'f [u8]) -> &'f [u8] {
        let function: &[u8] = function.trim_ascii_end();
        let organisation = pcb.and_then(|pcb| self.session.dbd(pcb)).map(|dbd| dbd.organisation);
        let is_allowed = match (pcb, organisation) {
            (Some(Pcb::Io), _) => SYSTEM_CALLS.contains(&function),
            (_, None | Some(Organisation::Gsam | Organisation::Msdb)) => false,
            (Some(Pcb::Database(index)), _) => {
                !self.session.psb().databases[index].procopt.has(b'L')
                    && !matches!(function, b"ICAL" | b"APSB" | b"DPSB")
            }
            _ => false,
        };
        if !is_allowed {
            return BARRED;
        }
        if let Some(place) = COUNTED.iter().position(|&counted| counted == function) {
            self.usage.calls[place] = self.usage.calls[place].saturating_add(1);
        }
        let is_dedb = organisation == Some(Organisation::Dedb);
        self.usage.dedb_calls = self.usage.dedb_calls.saturating_add(is_dedb.into());
        function
    }

    /// Makes a call. After an error the task must end.
    pub async fn call(&mut self, hub: &Hub, call: Call<'_>) -> Result<Called, Refused> {
        let (pcb, aib, function, ssas, area) = match call {
            Call::Call(pcb, function, ssas, area) => (Some(pcb), None, function, ssas, area),
            Call::CallByAib(aib, function, ssas, area) if aib.len() >= AIB_BYTES => {
                let pcb = Name::from_bytes(&aib[AIB_RESOURCE]).and_then(|it| self.session.pcb(it));
                (pcb, Some(aib.to_vec()), function, ssas, area)
            }
            _ => return Err(Refused(code::ERROR, format!("an AIB needs {AIB_BYTES} bytes"))),
        };
        let (function, mut area) = (self.admit(pcb, function), area.to_vec());
        self.session.require_present_layouts()?;
        let (age, reads) = (self.session.unit().age(), self.session.unit().reads());
        let session = &mut self.session;
        let made = async {
            match (aib, pcb) {
                (None, Some(pcb)) => {
                    let status = session.call_by_code(pcb, function, &ssas, &mut area).await;
                    status.map(|status| Outcome::Status(status.0))
                }
                (aib, _) => {
                    let mut aib = aib.unwrap_or_default();
                    let code = session.call_by_aib(&mut aib, function, &ssas, &mut area).await;
                    code.map(|code| Outcome::Aib(code, aib))
                }
            }
        };
        let outcome = time_lock_waits(hub, age, made).await;
        for wait in self.session.unit().take_lock_waits() {
            self.usage.lock_waits = self.usage.lock_waits.saturating_add(1);
            self.usage.lock_wait_time += wait.time;
        }
        self.usage.reads += self.session.unit().reads().saturating_sub(reads);
        if outcome.is_err() {
            self.session.roll_back();
        }
        // That a held segment has been changed tells of no other unit's work.
        if !matches!((function, &outcome), (b"REPL" | b"DLET", Ok(Outcome::Status([b' ', b' '])))) {
            pass(hub, hub.store.token()).await?;
        }
        let mask = pcb.and_then(|pcb| self.session.mask(pcb)).unwrap_or_default();
        Ok(Called { outcome: outcome?, area, returned: self.session.returned_areas().into(), mask })
    }

    /// Votes. An error is a vote against, and the task must end.
    pub async fn prepare(&mut self, thread: &Thread) -> Result<(), Refused> {
        let Stage::InFlight = self.stage else { return Ok(()) };
        let (hub, coordinator) = (&thread.hub, &thread.coordinator);
        self.session.require_present_layouts()?;
        let unit = self.session.take_unit().await?;
        self.stage = if unit.has_changes() {
            let (psb, user) = (self.usage.psb, coordinator.user.clone());
            let provenance = Provenance { psb, user, thread: thread.number };
            match hub.prepare(unit, &unit_name(coordinator.name, self.unit), &provenance).await {
                Ok(deciding) => Stage::Voted(Some(deciding)),
                Err(PrepareError::Unit(error)) => return Err(error.into()),
                Err(error) => return Err(Refused::new(code::LIMIT, error)),
            }
        } else {
            pass(hub, unit.commit()?).await?;
            Stage::ReadOnly
        };
        thread.note_vote();
        Ok(())
    }

    /// Commits or backs out. Without a vote, a commit takes one phase.
    pub async fn finish(&mut self, thread: &Thread, commit: bool) -> Result<Usage, Refused> {
        let hub = &thread.hub;
        match self.stage {
            Stage::InFlight if commit => {
                self.session.require_present_layouts()?;
                pass(hub, self.session.take_unit().await?.commit()?).await?;
            }
            Stage::InFlight | Stage::ReadOnly => {}
            Stage::Voted(_) => {
                let decision = if commit { Decision::Commit } else { Decision::Abort };
                let name = unit_name(thread.coordinator.name, self.unit);
                // A unit that could not be settled is still in doubt, which no answer could say.
                let settled = hub.settle(&name, decision).await.map_err(|error| {
                    tracing::warn!("the unit {name} stays in doubt: {error}");
                    UnitError::Halted
                });
                if !settled? {
                    let why = "the unit has been settled already, by an operator or by RESOLVE";
                    return Err(Refused::new(refusal::SETTLED, why));
                }
            }
        }
        let processor_time = processor_time().saturating_sub(self.processor_time_before);
        Ok(Usage { elapsed: self.began.elapsed(), processor_time, ..self.usage.clone() })
    }
}

/// Runs a call of the unit `age`, and applies `regions.lock_timeout` to it.
async fn time_lock_waits<T>(hub: &Hub, age: Age, call: impl Future<Output = T>) -> T {
    let (limit, mut call) = (hub.settings.regions.lock_timeout, pin!(call));
    if limit.is_zero() {
        return call.await;
    }
    loop {
        match timeout(LOCK_TICK, &mut call).await {
            Ok(outcome) => return outcome,
            Err(_) => hub.store.note_lock_wait(age, LOCK_TICK, Some(limit)),
        };
    }
}
