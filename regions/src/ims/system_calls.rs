//! The system service calls on the I/O PCB, and the statuses that INIT lets a program see.

use downey_actors::database::Access;
use downey_actors::security::{self, Class};
use downey_config::{Name, Organisation};
use downey_dli::{Function, Status};
use downey_runtime::record::Record;
use downey_runtime::{Space, UnitError};

use super::message_calls::{put_segment, segment_in};
use super::{Abend, Cause, Session, code};

/// The lowest code of a program's own log record.
const FIRST_USER_LOG_CODE: u8 = 0xA0;

const AUTH_PERMITTED: u8 = 0;
const AUTH_NO_PROFILE: u8 = 4;
const AUTH_REFUSED: u8 = 8;
const AUTH_SECURITY_OFF: u8 = 12;
const AUTH_NO_USER_DATA: u8 = 12;

/// What a program has said that it can cope with, by INIT STATUS.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Tolerance {
    None,
    /// GROUPA.
    UnavailableData,
    /// GROUPB.
    DeadlocksToo,
}

/// What LOG writes: its code and its text.
#[derive(bincode::Encode, bincode::Decode)]
struct UserRecord(Vec<u8>);

impl Record for UserRecord {
    const KIND: &'static str = "program's log record";
    const VERSION: u8 = 1;
}

impl Session {
    pub(super) async fn system_call(
        &mut self,
        code: &[u8],
        token: Option<&[u8]>,
        io_area: &mut Vec<u8>,
    ) -> Result<Status, Abend> {
        match (code, token) {
            (b"ROLL", _) => Err(self.end(Abend::with_code(code::ROLL, "the program called ROLL"))),
            (b"ROLS", None) => Err(self.end(Abend::of(Cause::Suspended))),
            (b"ROLS", Some(token)) => Ok(self.return_to_token(token, io_area)),
            (b"SETS" | b"SETU", _) => Ok(self.set_point(token, io_area, code == b"SETU")),
            (b"CMD", _) => Ok(Box::pin(self.cmd(io_area)).await),
            (b"GCMD", _) if self.source.is_some() => Ok(self.gcmd(io_area)),
            (b"DEQ", _) => self.dequeue(io_area).await,
            (b"INIT", _) => Ok(segment_in(io_area).map_or_else(|it| it, |text| self.init(text))),
            (b"LOG", _) => segment_in(io_area).map_or_else(Ok, |record| self.log(record)),
            (b"XRST", _) if self.batch.is_some() => {
                if let Some(checkpoint) = self.restart(io_area).await? {
                    *io_area = format!("{:14}", checkpoint.id).into();
                    self.returned_areas = checkpoint.areas.into_iter().enumerate().collect();
                }
                Ok(Status::OK)
            }
            (b"AUTH", _) if self.hub.is_some() => Ok(self.auth(io_area)),
            _ => Ok(Status::AD),
        }
    }

    /// AUTH: whether the user may read a resource. With security off, it vouches for nothing.
    fn auth(&self, io_area: &mut Vec<u8>) -> Status {
        let (class, resource) = match segment_in(io_area) {
            Ok(asked) => asked.split_at(asked.len().min(8)),
            Err(status) => return status,
        };
        let class = match class.trim_ascii_end() {
            b"TRAN" => Class::Transaction,
            b"DATABASE" => Class::Database,
            b"SEGMENT" => Class::Segment,
            b"FIELD" => Class::Field,
            b"OTHER" => Class::Other,
            _ => return Status::AJ,
        };
        let Some(name) = Name::from_bytes(&resource[..resource.len().min(8)]) else {
            return Status::AJ;
        };
        let feedback = self.principal().map_or(AUTH_SECURITY_OFF, |(hub, principal)| {
            match hub.authorise(&principal, class, name.as_str(), security::Access::Read) {
                Ok(()) => AUTH_PERMITTED,
                Err(_) if hub.has_profile(class, name.as_str()) => AUTH_REFUSED,
                Err(_) => AUTH_NO_PROFILE,
            }
        });
        // The feedback, the exit's code, the status of user data, 16 reserved bytes and a length.
        let mut answer = [0; 24];
        (answer[1], answer[5]) = (feedback, AUTH_NO_USER_DATA);
        put_segment(&answer, io_area);
        if feedback == AUTH_PERMITTED { Status::OK } else { Status::A4 }
    }

    fn init(&mut self, text: &[u8]) -> Status {
        match text.trim_ascii_end() {
            b"DBQUERY" => self.show_availability(),
            b"STATUS GROUPA" | b"STATUSGROUPA" => self.tolerance = Tolerance::UnavailableData,
            b"STATUS GROUPB" | b"STATUSGROUPB" => self.tolerance = Tolerance::DeadlocksToo,
            _ => return Status::AJ,
        }
        Status::OK
    }

    /// Puts blanks, NA or NU in each database PCB.
    pub(super) fn show_availability(&mut self) {
        for (index, (access, pcb)) in self.access.iter().zip(&self.psb.databases).enumerate() {
            let updates = || b"IRD".iter().any(|&letter| pcb.procopt.has(letter));
            let status = match access {
                Access::Unavailable => Status::NA,
                Access::Read if updates() => Status::NU,
                _ => Status::OK,
            };
            self.schedule.set_status(index, status);
        }
    }

    /// The record has a unit of its own, so no backout removes it. The log has every one, and the
    /// store only a PSB's last.
    fn log(&mut self, record: &[u8]) -> Result<Status, Abend> {
        if record[0] < FIRST_USER_LOG_CODE {
            return Ok(Status::GL);
        }
        let (key, mut unit) =
            (Space::PROGRAMS.key(&[b"L", self.psb.name.padded()]), self.store.begin());
        let logged =
            unit.put(&key, UserRecord(record.into()).to_value()).and_then(|()| unit.commit());
        self.unless_ended(logged).map(|_| Status::OK)
    }

    /// Fast Path has no backout of one call, so an update there takes the whole unit with it.
    pub(super) async fn meet_unavailable_data(
        &mut self,
        index: usize,
        function: Function,
        in_call: bool,
    ) -> Result<Status, Abend> {
        if self.tolerance == Tolerance::None {
            return Err(self.end(Abend::of(Cause::Unavailable(self.unavailable(index, in_call)))));
        }
        let is_dedb = self.schedule.layout(index).dbd().organisation == Organisation::Dedb;
        let status = if is_dedb && function.is_update() { Status::BB } else { Status::BA };
        if status == Status::BB {
            self.roll_back_and_go_on().await?;
        }
        self.schedule.set_status(index, status);
        Ok(status)
    }

    /// Ends the unit after a call has failed. A program that asked for a status gets one, and goes on.
    pub(super) async fn meet_lost_lock(
        &mut self,
        index: usize,
        error: UnitError,
    ) -> Result<Status, Abend> {
        let shows_timeout =
            self.hub.as_ref().is_some_and(|hub| hub.settings.regions.lock_timeout_status);
        let status = match error {
            UnitError::Deadlock if self.tolerance == Tolerance::DeadlocksToo => Status::BC,
            UnitError::InDoubt(_) if self.tolerance != Tolerance::None => Status::BB,
            UnitError::Deadlock
                if self.source.is_none()
                    && (0..self.access.len())
                        .any(|it| self.has_organisation(it, Organisation::Dedb)) =>
            {
                Status::FD
            }
            UnitError::LockTimeout if shows_timeout => Status::BD,
            _ => return self.unless_ended(Err(error)),
        };
        self.roll_back_and_go_on().await?;
        self.schedule.set_status(index, status);
        Ok(status)
    }
}
