//! What a program in COBOL or C needs beyond the calls: its PCBs as bytes, kept current, and the
//! lengths that it does not pass.
//!
//! A PCB's *place* is 0 for the I/O PCB, and then counts the alternate and the database PCBs.
#![allow(missing_docs, reason = "these are frames of the protocol, which is not public API")]

use std::ops::Range;
use std::os::unix::ffi::OsStrExt;

use bincode::{BorrowDecode, Decode, Encode};
use downey_config::{DatabasePcb, Dbd, Name, RecordFormat, SensitiveSegment};

#[cfg(doc)]
use super::protocol::Request;
use super::protocol::{Areas, Code};
use super::serve::put;
use crate::Pcb;
use crate::ims::Session;

/// A record format travels as its place here.
const FORMATS: [RecordFormat; 3] =
    [RecordFormat::Fixed, RecordFormat::Variable, RecordFormat::Undefined];

/// The start of a scheduling.
#[derive(Encode, Decode)]
pub struct Surroundings {
    pub psb: Name,
    /// By place; none unless they were asked for.
    pub views: Vec<PcbView>,
    /// The places of the PCBs that the program receives.
    pub listed: Vec<usize>,
    /// By place.
    pub masks: Vec<Vec<u8>>,
    /// None in a message region.
    pub job: Option<Vec<JobFile>>,
}

#[derive(Encode, Decode)]
pub struct JobFile {
    pub name: Name,
    pub path: Vec<u8>,
    /// It holds lines, not raw records.
    pub is_text: bool,
}

#[derive(Encode, Decode)]
pub struct PcbView {
    pub pcb: Pcb,
    pub name: Option<Name>,
    pub organisation: [u8; 8],
    pub key_bytes: usize,
    pub allows_paths: bool,
    pub segments: Vec<SegmentView>,
    /// See [`PcbView::file`].
    pub file: Option<(u8, usize)>,
}

/// A segment type as one PCB shows it.
#[derive(Encode, Decode)]
pub struct SegmentView {
    pub name: Name,
    pub bytes: usize,
    pub is_variable: bool,
    fields: Vec<(Name, usize)>,
}

#[derive(Encode, BorrowDecode)]
pub enum Target<'a> {
    Pcb(Pcb),
    Aib(&'a [u8]),
}

/// What a call changed.
#[derive(Encode, BorrowDecode)]
pub struct Called<'a> {
    /// Each with its place.
    pub masks: Vec<(usize, &'a [u8])>,
    /// Of a call that changed nothing else in any PCB.
    pub status: Option<Code>,
    /// Empty if it is as it was given.
    pub area: &'a [u8],
    pub aib: &'a [u8],
    pub further: Areas,
    /// After a get-hold, where the key lies in `area`. If the next call is a REPL with no SSA that
    /// keeps the key and the length, it may go as a [`Request::Replaced`].
    pub sure_replacement: Option<Range<usize>>,
    /// If the next call, after that REPL if there is one, inserts a reply with no more text than this
    /// and no MOD, it may go as a [`Request::Replied`].
    pub sure_reply_bytes: usize,
}

impl PcbView {
    fn of_messages(pcb: Pcb, name: Option<Name>) -> Self {
        let (key_bytes, allows_paths, segments, file) = Default::default();
        Self { pcb, name, organisation: [b' '; 8], key_bytes, allows_paths, segments, file }
    }

    fn of_database(index: usize, pcb: &DatabasePcb, dbd: &Dbd) -> Self {
        let format = |format| FORMATS.iter().position(|&known| known == format).unwrap_or(0) as u8;
        let organisation = format!("{:8}", format!("{:?}", dbd.organisation).to_ascii_uppercase());
        Self {
            pcb: Pcb::Database(index),
            name: pcb.name,
            organisation: organisation.as_bytes().first_chunk().copied().unwrap_or([b' '; 8]),
            key_bytes: pcb.key_length,
            allows_paths: dbd.segments.len() > 1
                && (pcb.procopt.has(b'P')
                    || pcb.segments.iter().any(|segment| segment.procopt.has(b'P'))
                    || dbd.organisation == downey_config::Organisation::Dedb),
            segments: pcb.segments.iter().filter_map(|it| SegmentView::new(it, dbd)).collect(),
            file: dbd.storage.file.as_ref().map(|file| (format(file.format), file.record_bytes)),
        }
    }

    pub fn segment(&self, name: Name) -> Option<&SegmentView> {
        self.segments.iter().find(|segment| segment.name == name)
    }

    /// For GSAM, the format and the length of its records.
    pub fn file(&self) -> Option<(RecordFormat, usize)> {
        self.file.and_then(|(format, bytes)| Some((*FORMATS.get(usize::from(format))?, bytes)))
    }
}

impl SegmentView {
    fn new(seen: &SensitiveSegment, dbd: &Dbd) -> Option<Self> {
        let segment = dbd.segments.iter().find(|segment| segment.name == seen.name)?;
        let fields = segment.fields.iter().map(|field| (field.name, field.bytes)).collect();
        let is_variable = segment.min_bytes.is_some() && seen.fields.is_empty();
        let mut view = Self { name: seen.name, bytes: segment.bytes, is_variable, fields };
        let ends = seen.fields.iter().filter_map(|it| Some(it.offset + view.field_bytes(it.name)?));
        view.bytes = ends.max().unwrap_or(segment.bytes);
        Some(view)
    }

    pub fn field_bytes(&self, name: Name) -> Option<usize> {
        self.fields.iter().find(|(known, _)| *known == name).map(|(_, bytes)| *bytes)
    }

    /// The length of the occurrence that `data` starts with.
    pub fn bytes_of(&self, data: &[u8]) -> usize {
        match data.first_chunk() {
            Some(&length) if self.is_variable => {
                usize::from(u16::from_be_bytes(length)).clamp(2, self.bytes.max(2))
            }
            _ => self.bytes,
        }
    }
}

/// In the order of their places.
fn all_pcbs(session: &Session) -> impl Iterator<Item = Pcb> + use<> {
    let psb = session.psb();
    let alternates = (0..psb.alternates.len()).map(Pcb::Alternate);
    [Pcb::Io].into_iter().chain(alternates).chain((0..psb.databases.len()).map(Pcb::Database))
}

fn place(session: &Session, pcb: Pcb) -> usize {
    match pcb {
        Pcb::Io => 0,
        Pcb::Alternate(index) => 1 + index,
        Pcb::Database(index) => 1 + session.psb().alternates.len() + index,
    }
}

pub(super) fn surroundings(session: &Session, with_views: bool) -> Surroundings {
    let psb = session.psb();
    let view = |pcb: Pcb| match (pcb, session.dbd(pcb)) {
        (Pcb::Database(index), Some(dbd)) => {
            PcbView::of_database(index, &psb.databases[index], dbd)
        }
        (Pcb::Alternate(index), _) => PcbView::of_messages(pcb, psb.alternates[index].name),
        _ => PcbView::of_messages(pcb, Some(Name::new("IOPCB"))),
    };
    let job = session.job_request().map(|request| {
        let files = request.files.iter().map(|(&name, path)| JobFile {
            name,
            path: path.as_os_str().as_bytes().into(),
            is_text: request.text_files.contains(&name),
        });
        files.collect()
    });
    Surroundings {
        psb: psb.name,
        views: all_pcbs(session).filter(|_| with_views).map(view).collect(),
        listed: session.pcb_list().into_iter().map(|pcb| place(session, pcb)).collect(),
        masks: all_pcbs(session).map(|pcb| session.mask(pcb).unwrap_or_default()).collect(),
        job,
    }
}

/// Makes a call with `given` in `area`, and puts its [`Called`] in `frame`.
pub(super) async fn call(
    session: &mut Session,
    (target, function, parameters): (Target<'_>, &[u8], &[&[u8]]),
    (given, area): (&[u8], &mut Vec<u8>),
    frame: &mut Vec<u8>,
) {
    given.clone_into(area);
    let mut aib = Vec::new();
    let outcome = match target {
        Target::Pcb(pcb) => {
            let status = session.call_by_code(pcb, function, parameters, area).await;
            status.map(|status| (Some(pcb), Some(status.0)))
        }
        Target::Aib(given) => {
            aib.extend_from_slice(given);
            let called = Box::pin(session.call_by_aib(&mut aib, function, parameters, area)).await;
            let pcb = || session.pcb(Name::from_bytes(aib.get(20..28)?)?);
            called.map(|_| (pcb(), None))
        }
    };
    let (pcb, status) = match outcome {
        Ok(outcome) => outcome,
        Err(abend) => return put(Err::<(), _>(abend), frame),
    };
    // A MOD name changes more of the I/O PCB than its status.
    let status = status.filter(|_| parameters.is_empty()).filter(|_| {
        !matches!(pcb, Some(Pcb::Database(_))) && matches!(function, b"ISRT" | b"GN" | b"PURG")
    });
    let has_changed = |other: &Pcb| match (pcb, function) {
        _ if status.is_some() => false,
        (Some(Pcb::Io | Pcb::Alternate(_)), b"ISRT" | b"PURG") | (Some(Pcb::Io), b"GU") => {
            !matches!(other, Pcb::Database(_))
        }
        (Some(Pcb::Io) | None, _) => true,
        (Some(pcb), _) => *other == pcb,
    };
    let changed = all_pcbs(session).enumerate().filter(|(_, pcb)| has_changed(pcb));
    let masks: smallvec::SmallVec<[_; 2]> =
        changed.filter_map(|(place, pcb)| Some((place, session.mask(pcb)?))).collect();
    let called = Called {
        masks: masks.iter().map(|(place, mask)| (*place, &mask[..])).collect(),
        status,
        area: if area[..] == *given { &[] } else { area },
        aib: &aib,
        further: session.returned_areas().into(),
        sure_replacement: pcb
            .filter(|_| function.starts_with(b"GH") && aib.is_empty() && !area.is_empty())
            .and_then(|pcb| session.sure_replacement(pcb)),
        sure_reply_bytes: session.sure_reply_bytes(),
    };
    put(Ok(called), frame);
}
