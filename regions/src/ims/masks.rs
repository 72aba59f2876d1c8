//! PCBs and the AIB as bytes, for programs that read them as IMS lays them out, and the calls that
//! need an AIB. Numbers are big-endian, and text is ASCII.

use downey_actors::database::Access;
use downey_actors::msc::Msc;
use downey_config::Name;
use downey_dli::Status;
use downey_runtime::Timestamp;
use jiff::tz::TimeZone;

use super::{Abend, Pcb, Session};

/// The least length of an AIB.
pub const AIB_BYTES: usize = 128;

const BLANKS: &[u8; 8] = b"        ";

/// Where the AIB's fields start.
pub(super) mod at {
    pub const LENGTH: usize = 8;
    pub const SUBFUNCTION: usize = 12;
    pub const RESOURCE: usize = 20;
    pub const AREA_SIZE: usize = 44;
    pub const AREA_USED: usize = 48;
    pub const TIMEOUT: usize = 52;
    pub const RETURN_CODE: usize = 64;
    pub const REASON: usize = 68;
    pub const EXTENSION: usize = 72;
    pub const PCB: usize = 76;
}

/// A return code and a reason.
pub(super) type Codes = (u32, u32);

const DONE: Codes = (0, 0);
const AREA_TOO_SMALL: Codes = (0x100, 0x00C);
const BAD_AIB: Codes = (0x104, 0x204);
const UNKNOWN_NAME: Codes = (0x104, 0x208);
pub(super) const BAD_SUBFUNCTION: Codes = (0x104, 0x218);
const SEE_STATUS: Codes = (0x900, 0);

fn padded(name: Option<Name>) -> [u8; 8] {
    name.map_or(*BLANKS, |name| *name.padded())
}

/// The last `N` bytes of `digits`, each of which is a nibble.
fn packed<const N: usize>(digits: u128) -> [u8; N] {
    *digits.to_be_bytes().last_chunk().expect("no field is longer")
}

/// A number with one decimal digit in each nibble.
fn decimal(number: i32) -> u128 {
    let digits = std::iter::successors(Some(number.unsigned_abs()), |it| Some(it / 10)).take(6);
    digits.zip((0..).step_by(4)).map(|(rest, shift)| u128::from(rest % 10) << shift).sum()
}

/// The date and time fields of the I/O PCB: the short pair, and the long stamp. Both are in UTC.
fn stamps(time: Timestamp) -> ([u8; 8], [u8; 12]) {
    let time = jiff::Timestamp::from_microsecond(time.0 as i64).unwrap_or_default();
    let time = TimeZone::UTC.to_datetime(time);
    let [hour, minute, second] = [time.hour(), time.minute(), time.second()].map(i32::from);
    let (year, microseconds) = (i32::from(time.year()), time.subsec_nanosecond() / 1000);
    let clock = decimal(hour * 10_000 + minute * 100 + second);
    let start = |year| (decimal(year) << 16 | decimal(time.day_of_year().into()) << 4 | 0xF) << 24;
    (
        packed((start(year - 1900) | clock) << 8 | decimal(microseconds / 100_000) << 4 | 0xF),
        packed((start(year) | clock) << 40 | decimal(microseconds) << 16 | 0xC),
    )
}

pub(super) fn word(aib: &[u8], at: usize) -> usize {
    u32::from_be_bytes([aib[at], aib[at + 1], aib[at + 2], aib[at + 3]]) as usize
}

pub(super) fn set_word(aib: &mut [u8], at: usize, value: u32) {
    aib[at..at + 4].copy_from_slice(&value.to_be_bytes());
}

impl Session {
    /// The program's PCBs in the order in which it receives them. Offline batch has an I/O PCB
    /// only with `CMPAT=YES`, and no alternate PCBs.
    pub fn pcb_list(&self) -> Vec<Pcb> {
        let is_online = self.hub.is_some();
        let io = (is_online || self.psb.batch_io_pcb).then_some(Pcb::Io);
        let alternates = (0..self.alternates.len()).filter(|_| is_online).map(Pcb::Alternate);
        let mut databases: Vec<_> = (0..self.access.len()).collect();
        databases.sort_by_key(|&it| self.has_organisation(it, downey_config::Organisation::Gsam));
        let all = io.into_iter().chain(alternates).chain(databases.into_iter().map(Pcb::Database));
        all.filter(|&pcb| match pcb {
            Pcb::Io => true,
            Pcb::Alternate(index) => self.psb.lists(self.psb.alternates[index].name),
            Pcb::Database(index) => self.psb.lists(self.psb.databases[index].name),
        })
        .collect()
    }

    /// The bytes of a PCB as the last call left it, if there is such a PCB.
    pub fn mask(&self, pcb: Pcb) -> Option<Vec<u8>> {
        match pcb {
            Pcb::Io => Some(self.io_mask()),
            Pcb::Alternate(index) => {
                let destination = padded(self.alternates.get(index)?.destination);
                Some([&destination[..], &[0; 2], &self.statuses[index + 1].0].concat())
            }
            Pcb::Database(index) => {
                let (feedback, pcb) = (self.feedback(pcb)?, &self.psb.databases[index]);
                let fields: [&[u8]; 9] = [
                    pcb.dbd.padded(),
                    &feedback.level_digits(),
                    &feedback.status().0,
                    &pcb.procopt.0,
                    &[0; 4],
                    &padded(feedback.segment()),
                    &(feedback.key().len() as u32).to_be_bytes(),
                    &(pcb.segments.len() as u32).to_be_bytes(),
                    feedback.key_area(),
                ];
                Some(fields.concat())
            }
        }
    }

    fn io_mask(&self) -> Vec<u8> {
        let input = self.jobs.last().and_then(|job| Some(&job.input.as_ref()?.1));
        let (short, long) = input.map(|input| stamps(input.arrived())).unwrap_or_default();
        let (user, kind) = match input {
            Some(input) => input.user().map_or((input.lterm(), b'L'), |user| (user, b'U')),
            None => self.user_of_job().map_or((self.psb.name, b'P'), |user| (user, b'U')),
        };
        let message = self.jobs.last().and_then(|job| Some(job.input.as_ref()?.0.message()));
        let path = self.hub.as_ref().zip(message).and_then(|(hub, it)| hub.path_to_origin(it));
        let mut mask = padded(path.or(input.map(|input| input.lterm()))).to_vec();
        mask.extend(
            [if path.is_some() { 0x40 } else { 0 }, 0]
                .into_iter()
                .chain(self.statuses[0].0)
                .chain(short),
        );
        mask.extend(self.source.as_ref().map_or(0, |source| source.sequence).to_be_bytes());
        let mod_name = self.jobs.last().and_then(|job| job.mod_in_force()).unwrap_or(*BLANKS);
        mask.extend([mod_name, *user.padded(), *BLANKS].as_flattened());
        mask.extend(long.into_iter().chain([kind, 0, 0, 0]));
        mask
    }

    /// As [`Session::call_by_code`], on the PCB that `aib` names. This reaches `INQY`, `ICAL`, `APSB`,
    /// `DPSB`, `ICMD`, `RCMD` and `GMSG` too. It sets the AIB's codes, and gives the return code.
    /// Where IMS puts the PCB's address, it puts the PCB's place in [`Session::pcb_list`], from 1.
    ///
    /// # Errors
    /// Beside the call's own abends, if `aib` is shorter than [`AIB_BYTES`].
    pub async fn call_by_aib(
        &mut self,
        aib: &mut [u8],
        code: &[u8],
        ssas: &[&[u8]],
        io_area: &mut Vec<u8>,
    ) -> Result<u32, Abend> {
        self.alive()?;
        self.returned_areas.clear();
        if aib.len() < AIB_BYTES {
            return Err(self.end(Abend::new(format_args!("an AIB needs {AIB_BYTES} bytes"))));
        }
        let (return_code, reason) =
            self.aib_call(aib, code.trim_ascii_end(), ssas, io_area).await?;
        set_word(aib, at::RETURN_CODE, return_code);
        set_word(aib, at::REASON, reason);
        Ok(return_code)
    }

    async fn aib_call(
        &mut self,
        aib: &mut [u8],
        code: &[u8],
        ssas: &[&[u8]],
        io_area: &mut Vec<u8>,
    ) -> Result<Codes, Abend> {
        if !aib.starts_with(b"DFSAIB  ") || word(aib, at::LENGTH) < AIB_BYTES {
            return Ok(BAD_AIB);
        }
        let name = Name::from_bytes(&aib[at::RESOURCE..][..8]);
        // A program keeps the PSB that it was scheduled with.
        match code {
            b"ICAL" => return Box::pin(self.callout_by_aib(aib, ssas, io_area)).await,
            b"APSB" | b"DPSB" if name != Some(self.psb.name) => return Ok(UNKNOWN_NAME),
            b"DPSB" if self.source.is_none() => return self.checkpoint().await.map(|()| DONE),
            b"APSB" | b"DPSB" => return Ok(DONE),
            b"ICMD" | b"RCMD" | b"GMSG" => {
                let given = (&aib[at::SUBFUNCTION..][..8], name, word(aib, at::AREA_SIZE));
                let (codes, length) = Box::pin(self.operator_call(code, given, io_area)).await?;
                set_word(aib, at::AREA_USED, length as u32);
                return Ok(codes);
            }
            _ => {}
        }
        let Some(pcb) = name.and_then(|name| self.pcb(name)) else { return Ok(UNKNOWN_NAME) };
        let place = self.pcb_list().iter().position(|&listed| listed == pcb);
        set_word(aib, at::PCB, place.map_or(0, |place| place as u32 + 1));
        if code == b"INQY" {
            return Ok(self.inquire(aib, pcb, io_area));
        }
        let status = self.call_by_code(pcb, code, ssas, io_area).await?;
        if status.is_success() {
            set_word(aib, at::AREA_USED, io_area.len() as u32);
        }
        Ok(if status.is_success() { DONE } else { SEE_STATUS })
    }

    fn inquire(&mut self, aib: &mut [u8], pcb: Pcb, io_area: &mut Vec<u8>) -> Codes {
        let mut answer = match (aib[at::SUBFUNCTION..][..8].trim_ascii_end(), pcb) {
            (b"FIND", _) => return DONE,
            (b"DBQUERY", Pcb::Io) => {
                self.show_availability();
                let is_missing = |index| self.schedule.feedback(index).status() != Status::OK;
                if !(0..self.access.len()).any(is_missing) {
                    return DONE;
                }
                let is_none = self.access.iter().all(|&access| access == Access::Unavailable);
                self.statuses[0] = if is_none { Status::BJ } else { Status::BK };
                return SEE_STATUS;
            }
            (b"PROGRAM", Pcb::Io) => self.program().padded().to_vec(),
            (b"ENVIRON", Pcb::Io) => self.environment(),
            (b"", Pcb::Io) => {
                self.describe(self.jobs.last().and_then(|job| Some(job.input.as_ref()?.1.lterm())))
            }
            (b"", Pcb::Alternate(index)) => self.describe(self.alternates[index].destination),
            _ => return BAD_SUBFUNCTION,
        };
        let (size, needed) = (word(aib, at::AREA_SIZE), answer.len());
        set_word(aib, at::AREA_USED, needed as u32);
        answer.truncate(size);
        *io_area = answer;
        if size < needed { AREA_TOO_SMALL } else { DONE }
    }

    fn program(&self) -> Name {
        self.batch.as_ref().map_or(self.psb.name, |batch| batch.request.program)
    }

    /// The kind of a destination, where it is, and its state.
    fn describe(&self, destination: Option<Name>) -> Vec<u8> {
        let queue = destination.zip(self.hub.as_ref()).map(|(name, hub)| hub.queues.get(&name));
        let is_far = |test: fn(&Msc, Name) -> bool| {
            destination.zip(self.hub.as_ref()).is_some_and(|(name, hub)| test(&hub.msc, name))
        };
        let words: [&[u8]; 3] = match queue {
            None => [b"UNKNOWN ", BLANKS, BLANKS],
            Some(None) if is_far(Msc::is_path) => [b"MSNAME  ", BLANKS, b"STARTED "],
            Some(None) if is_far(Msc::is_remote_lterm) => [b"TERMINAL", b"REMOTE  ", b"STARTED "],
            Some(None) => [b"TERMINAL", b"LOCAL   ", b"STARTED "],
            Some(Some(queue)) if queue.is_remote() => [
                b"TRANSACT",
                b"REMOTE  ",
                if queue.is_started() { b"STARTED " } else { b"STOPPED " },
            ],
            Some(Some(queue)) if queue.is_started() => [b"TRANSACT", b"LOCAL   ", b"STARTED "],
            Some(Some(_)) => [b"TRANSACT", b"LOCAL   ", b"STOPPED "],
        };
        words.concat()
    }

    fn environment(&self) -> Vec<u8> {
        use downey_config::settings::Environment;
        let settings = self.hub.as_ref().map(|hub| &hub.settings.system);
        let control = match settings.map(|system| system.environment) {
            None => b"BATCH   ",
            Some(Environment::Dbdc) => b"DB/DC   ",
            Some(Environment::Dbctl) => b"DB      ",
            Some(Environment::Dcctl) => b"TM      ",
        };
        let (kind, region) = match (&self.batch, &self.source) {
            _ if self.hub.is_none() => (b"BATCH   ", 0),
            (None, Some(source)) if source.queue.is_group => (b"IFP     ", source.region()),
            (None, Some(source)) => (b"MPP     ", source.region()),
            (batch, _) => {
                let occupant = batch.as_ref().and_then(|batch| batch.occupant.as_ref());
                (b"BMP     ", occupant.map_or(0, |occupant| occupant.id()))
            }
        };
        let input = self.jobs.last().and_then(|job| Some(&job.input.as_ref()?.1));
        let group = match self.tolerance {
            super::Tolerance::None => b"    ",
            super::Tolerance::UnavailableData => b"A   ",
            super::Tolerance::DeadlocksToo => b"B   ",
        };
        let fields: [&[u8]; 11] = [
            &padded(settings.map(|system| system.id)),
            &[0; 4],
            control,
            kind,
            &u32::from(region).to_be_bytes(),
            &padded(Some(self.program())),
            self.psb.name.padded(),
            &padded(input.map(|input| input.code())),
            &padded(input.and_then(|input| input.user())),
            BLANKS,
            group,
        ];
        fields.concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stamps_are_packed_decimal() {
        let time: jiff::Timestamp = "2031-02-03T14:05:09.870012Z".parse().unwrap();
        let (short, long) = stamps(Timestamp(time.as_microsecond() as u64));
        assert_eq!(short, [0x01, 0x31, 0x03, 0x4F, 0x14, 0x05, 0x09, 0x8F]);
        assert_eq!(long, [0x20, 0x31, 0x03, 0x4F, 0x14, 0x05, 0x09, 0x87, 0x00, 0x12, 0x00, 0x0C]);
    }
}
