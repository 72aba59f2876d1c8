//! Copies and change accumulations: a manifest, and then keys with their values.

use std::io;

use bincode::{Decode, Encode};
use downey_config::Name;
use downey_config::wording::joined;
use downey_runtime::journal::{Draft, FrameReader, FrameWriter, Shelf, Snapshot, damaged};
use downey_runtime::record::Record;
use downey_runtime::{Key, Position, Space, Timestamp};

use crate::{Error, Result};

const MAGIC: &[u8; 8] = b"DOWNEYIC";

pub(crate) type Writer = FrameWriter<Box<dyn Draft>>;
/// Takes a key with its value, or with none if it is deleted.
pub(crate) type Sink<'s> = dyn FnMut(&[u8], Option<&[u8]>) -> io::Result<()> + 's;

/// What a file holds.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub(crate) enum Scope {
    /// Everything.
    System,
    /// These databases, which include all that they are related to.
    Databases(Vec<Name>),
    /// The last value of each key that changed after this position.
    ChangesAfter(Position),
}

/// What a copy or an accumulation says of itself.
#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Image {
    pub origin: u64,
    pub scope: Scope,
    /// The last record that it covers.
    pub position: Position,
    /// A time by which that record was committed.
    pub time: Timestamp,
    /// The spaces of each database of the system, whether it is in the copy or not.
    pub spaces: Vec<(Name, Vec<u32>)>,
    /// The RECON of that time.
    pub recon: Vec<u8>,
}

impl Record for Image {
    const KIND: &'static str = "manifest of a copy";
    const VERSION: u8 = 1;
}

impl Scope {
    pub fn is_copy(&self) -> bool {
        !matches!(self, Self::ChangesAfter(_))
    }

    /// Whether it is a copy of all of `databases`. None stands for the whole system.
    pub fn covers(&self, databases: &[Name]) -> bool {
        match self {
            Self::System => true,
            Self::Databases(has) => {
                !databases.is_empty() && databases.iter().all(|name| has.contains(name))
            }
            Self::ChangesAfter(_) => false,
        }
    }

    pub fn describe(&self) -> String {
        match self {
            Self::System => "copy of the whole system".into(),
            Self::Databases(names) => format!("copy of {}", joined(names, ", ")),
            Self::ChangesAfter(position) => format!("accumulation of the changes after {position}"),
        }
    }
}

/// The images on a shelf.
#[derive(Default)]
pub(crate) struct Inventory {
    /// Each with its length, the oldest first.
    pub sound: Vec<(Image, u64)>,
    /// Why each of the others cannot be read.
    pub faults: Vec<String>,
}

/// The origin of each file that is named as an image is, with its name and length.
pub(crate) fn names_on(shelf: &dyn Shelf) -> Result<Vec<(u64, String, u64)>> {
    let names = shelf.list().map_err(|cause| unusable(shelf, &cause))?;
    let parse = |(name, bytes): (String, u64)| {
        let stem = name.strip_suffix(".copy").or(name.strip_suffix(".changes"))?;
        Some((u64::from_str_radix(stem.split_once('-')?.0, 16).ok()?, name, bytes))
    };
    Ok(names.into_iter().filter_map(parse).collect())
}

pub(crate) fn unusable(shelf: &dyn Shelf, cause: &io::Error) -> Error {
    Error(format!(
        "RCV011 {shelf} cannot be used: {cause}. Check the place, its permissions and its free space."
    ))
}

impl Image {
    /// Reads the manifests of the system `origin`. It fails if one needs a newer version or another key.
    pub fn inventory(shelf: &dyn Shelf, origin: u64) -> Result<Inventory> {
        let mut inventory = Inventory::default();
        for (_, name, bytes) in names_on(shelf)?.into_iter().filter(|(of, ..)| *of == origin) {
            match Self::open(shelf, &name) {
                Ok((image, _)) => inventory.sound.push((image, bytes)),
                Err(cause) if cause.kind() == io::ErrorKind::Unsupported => {
                    return Err(Error(format!(
                        "RCV012 {shelf}/{name}: {cause}. Nothing was changed."
                    )));
                }
                Err(cause) => inventory.faults.push(format!("{shelf}/{name}: {cause}")),
            }
        }
        inventory.sound.sort_by_key(|(image, _)| image.position);
        Ok(inventory)
    }

    fn open(shelf: &dyn Shelf, name: &str) -> io::Result<(Self, FrameReader)> {
        let mut frames = FrameReader::new(shelf.read(name)?, MAGIC, shelf.keys())?;
        let manifest = frames.next_frame()?.ok_or_else(|| damaged("it is empty"))?;
        let image = Self::from_file(manifest);
        let image = image.map_err(|cause| io::Error::new(io::ErrorKind::Unsupported, cause))?;
        match image.name() == name {
            true => Ok((image, frames)),
            false => Err(io::Error::other(format!("it must be named {}", image.name()))),
        }
    }

    pub fn name(&self) -> String {
        let ending = match &self.scope {
            Scope::System => "whole-system.copy".into(),
            Scope::Databases(names) => {
                let first = names.first().map_or("", |name| name.as_str());
                format!("{}.copy", first.replace(['@', '#', '$'], "_"))
            }
            Scope::ChangesAfter(position) => format!("after-{position}.changes"),
        };
        format!("{:016x}-{:015}-{ending}", self.origin, self.position)
    }

    /// The spaces that a store for `databases` alone can do without.
    pub fn spaces_beside(&self, databases: &[Name]) -> Vec<Space> {
        if databases.is_empty() {
            return Vec::new();
        }
        let others = self.spaces.iter().filter(|(name, _)| !databases.contains(name));
        let others = others.flat_map(|(_, spaces)| spaces.iter().copied().map(Space));
        let mut spaces: Vec<_> = others.chain(MESSAGE_SPACES).collect();
        spaces.sort();
        spaces
    }

    /// Begins its file.
    pub fn create(&self, shelf: &dyn Shelf) -> io::Result<Writer> {
        let mut frames = FrameWriter::new(shelf.create(&self.name())?, MAGIC, shelf.keys())?;
        frames.write(&self.to_value())?;
        Ok(frames)
    }

    /// Gives `sink` all that its file holds. Errors of the file are told apart from the sink's.
    pub fn read(&self, shelf: &dyn Shelf, sink: &mut Sink<'_>) -> Result<(), ReadError> {
        let fault = |cause| ReadError::File(format!("{shelf}/{}: {cause}", self.name()));
        let malformed = || fault(damaged("an entry is malformed"));
        let mut give = |key: &[u8], value: Option<&[u8]>| match key.len() {
            1..=Key::MAX_BYTES => sink(key, value).map_err(ReadError::Sink),
            _ => Err(malformed()),
        };
        let (_, mut frames) = Self::open(shelf, &self.name()).map_err(fault)?;
        while let Some(mut frame) = frames.next_frame().map_err(fault)? {
            if self.scope.is_copy() {
                for (key, value) in Snapshot::entries_of(frame).ok_or_else(malformed)? {
                    give(key, Some(value))?;
                }
                continue;
            }
            while !frame.is_empty() {
                let change = bincode::borrow_decode_from_slice(frame, bincode::config::standard());
                let ((key, value), length): ((&[u8], Option<&[u8]>), _) =
                    change.map_err(|_| malformed())?;
                give(key, value)?;
                frame = &frame[length..];
            }
        }
        Ok(())
    }
}

/// The large spaces that belong to no database.
pub(crate) const MESSAGE_SPACES: [Space; 4] =
    [Space::DEPTHS, Space::QUEUES, Space::RECEIPTS, Space::TIMERS];

/// Ends a file and makes it durable; gives its length.
pub(crate) fn finish(frames: Writer) -> io::Result<u64> {
    let (draft, bytes) = frames.finish()?;
    draft.finish().map(|()| bytes)
}

/// Why an input was not read to its end.
pub(crate) enum ReadError {
    /// It is damaged or out of reach, so another may be tried.
    File(String),
    Sink(io::Error),
}
