//! Loads and unloads, from end to end.

use std::io::{BufReader, Read, Write};

use downey_config::{Dbd, Organisation};
use downey_dli::catalog::bulk::{self, BulkError, Loader, Scanner};
use downey_runtime::Store;

use crate::hd::{self, Framing};
use crate::sort::Sorter;
use crate::{Conversion, Error, Mapping, Place, json};

const BUFFER_BYTES: usize = 256 << 10;
/// Enough of a file to know its format.
const HEAD_BYTES: u64 = 16;

/// What an unload writes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Format {
    /// HD unload records, each after its length.
    #[default]
    Hd,
    /// HD unload records, end to end.
    HdBare,
    /// JSON Lines with named fields.
    Json,
    /// JSON Lines with each segment as one string.
    JsonRaw,
}

/// How to load.
#[derive(Debug, Clone, Copy, Default)]
pub struct LoadOptions {
    /// What to do to the file's text before it is stored.
    pub conversion: Option<Conversion>,
    /// Whether a file without segments may replace a database that has some.
    pub allow_empty: bool,
}

/// How to unload.
#[derive(Debug, Clone, Copy, Default)]
pub struct UnloadOptions {
    /// What to do to the stored text before it is written.
    pub conversion: Option<Conversion>,
    /// What to write.
    pub format: Format,
}

/// What was moved.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// The number of segments of each of the DBD's types.
    pub counts: Vec<u64>,
    /// An unload left out deleted logical parents that their logical children still reach.
    pub omits_deleted_parents: bool,
}

impl From<BulkError> for Error {
    fn from(error: BulkError) -> Self {
        match error {
            BulkError::Refused(problem) => Self::Mapping(problem),
            BulkError::Bind(error) => error.into(),
        }
    }
}

enum Source<'a, R> {
    Hd(hd::Reader<R>),
    Json(json::Reader<'a, BufReader<R>>),
}

impl<R: Read> Source<'_, R> {
    fn next(&mut self, data: &mut Vec<u8>) -> Result<Option<usize>, Error> {
        match self {
            Self::Hd(reader) => reader.next(data),
            Self::Json(reader) => reader.next(data),
        }
    }

    fn place(&self) -> Place {
        match self {
            Self::Hd(reader) => reader.place,
            Self::Json(reader) => reader.place,
        }
    }
}

fn open<'a>(mapping: &'a Mapping, mut input: impl Read) -> Result<Source<'a, impl Read>, Error> {
    let mut head = Vec::new();
    input.by_ref().take(HEAD_BYTES).read_to_end(&mut head)?;
    let framing = Framing::of(&head);
    let text = head.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&head).trim_ascii_start();
    let problem = match text {
        [] | [b'{' | 0x1A, ..] => None,
        _ if framing.is_some() => None,
        [0xFF, 0xFE, ..] | [0xFE, 0xFF, ..] => Some("the file is UTF-16; save it as UTF-8"),
        [0x1F, 0x8B, ..] | [b'P', b'K', ..] => Some("the file is compressed; unpack it first"),
        [b'[', ..] => Some("the file is a JSON array; give one object to a line"),
        _ => Some("the file is not JSON Lines or an HD unload file; transfer one, in binary"),
    };
    if let Some(problem) = problem {
        return Err(Place { record: 1, offset: 0 }.refuse(problem));
    }
    let input = std::io::Cursor::new(head).chain(input);
    Ok(match framing {
        Some(framing) => Source::Hd(hd::Reader::new(input, framing, mapping.dbd())?),
        None => {
            Source::Json(json::Reader::new(BufReader::with_capacity(BUFFER_BYTES, input), mapping))
        }
    })
}

fn require_segments(dbd: &Dbd) -> Result<(), Error> {
    let problem = match dbd.organisation {
        Organisation::Logical => "is a logical view; name one of the databases under it",
        Organisation::Index | Organisation::Psindex => {
            "is an index, which is built when its database is loaded; name that database"
        }
        Organisation::Gsam => "is GSAM, whose records are in an ordinary file; copy that file",
        _ => return Ok(()),
    };
    Err(Error::Mapping(format!("{} {problem}", dbd.name)))
}

/// Replaces a database's contents with those of `input`, whose format is known by its start.
///
/// No program may be using the database. Its old contents stay unless the whole load succeeds.
pub async fn load(
    store: &Store,
    mapping: &Mapping,
    input: impl Read,
    options: LoadOptions,
) -> Result<Summary, Error> {
    require_segments(mapping.dbd())?;
    let source = open(mapping, input)?;
    bulk::reclaim(store).await?;
    let loaded = fill(store, mapping, source, options).await;
    // What this leaves stays marked for the next load, so its failure is not the load's.
    let _ = bulk::reclaim(store).await;
    loaded
}

async fn fill(
    store: &Store,
    mapping: &Mapping,
    mut source: Source<'_, impl Read>,
    options: LoadOptions,
) -> Result<Summary, Error> {
    let dbd = mapping.dbd();
    let mut loader = Loader::begin(store, dbd).await?;
    let (mut data, mut converted) = (Vec::new(), Vec::new());
    let mut counts = vec![0; dbd.segments.len()];
    while let Some(kind) = source.next(&mut data)? {
        if let Some(conversion) = options.conversion {
            let done = mapping.convert(conversion, kind, &data, &mut converted);
            done.map_err(|problem| source.place().refuse(problem))?;
            std::mem::swap(&mut data, &mut converted);
        }
        loader.add(kind, &data).await.map_err(|error| match error {
            BulkError::Refused(problem) => source.place().refuse(problem),
            BulkError::Bind(error) => error.into(),
        })?;
        counts[kind] += 1;
    }
    if counts[0] == 0 && !options.allow_empty && loader.replaces_data().await? {
        let problem = "the file has no segments; to empty the database, add --allow-empty";
        return Err(Error::Mapping(problem.into()));
    }
    loader.finish().await?;
    Ok(Summary { counts, omits_deleted_parents: false })
}

/// Writes a database to `output`, in hierarchic order, and calls `progress` with the number of
/// segments read so far now and then.
///
/// A converted HD unload file is in the order of its converted keys, as a reload needs. Sorting it
/// takes as much room again in the folder for temporary files.
pub async fn unload(
    store: &Store,
    mapping: &Mapping,
    output: impl Write,
    options: UnloadOptions,
    mut progress: impl FnMut(u64),
) -> Result<Summary, Error> {
    let dbd = mapping.dbd();
    require_segments(dbd)?;
    let mut scanner = Scanner::begin(store, dbd).await?;
    let mut sink = Sink::new(mapping, options.format, output);
    let reorders = options.conversion.is_some() && sink.hd.is_some();
    let mut sorter =
        (reorders || !scanner.is_hierarchic()).then(|| Sorter::new(dbd, reorders)).transpose()?;
    let (mut data, mut converted, mut read) = (Vec::new(), Vec::new(), 0u64);
    while let Some(kind) = scanner.next(&mut data).await? {
        read += 1;
        if let Some(conversion) = options.conversion {
            let done = mapping.convert(conversion, kind, &data, &mut converted);
            done.map_err(|problem| refusal(dbd, kind, read, &problem))?;
            std::mem::swap(&mut data, &mut converted);
        }
        match &mut sorter {
            Some(sorter) => sorter.add(kind, &data)?,
            None => sink.write(kind, &data)?,
        }
        if read.is_multiple_of(4096) {
            progress(read);
        }
    }
    if let Some(sorter) = sorter {
        sorter.drain(|kind, data| sink.write(kind, data))?;
    }
    Ok(Summary { omits_deleted_parents: scanner.has_remnants().await?, counts: sink.finish()? })
}

fn refusal(dbd: &Dbd, kind: usize, number: u64, problem: &str) -> Error {
    Error::Mapping(format!("segment {number}, a {}: {problem}", dbd.segments[kind].name))
}

struct Sink<'a, W> {
    mapping: &'a Mapping,
    hd: Option<hd::Writer>,
    named: bool,
    buffer: Vec<u8>,
    output: W,
    counts: Vec<u64>,
}

impl<'a, W: Write> Sink<'a, W> {
    fn new(mapping: &'a Mapping, format: Format, output: W) -> Self {
        let (dbd, mut buffer) = (mapping.dbd(), Vec::new());
        let hd = matches!(format, Format::Hd | Format::HdBare)
            .then(|| hd::Writer::new(dbd, format == Format::Hd))
            .inspect(|writer| writer.first(&mut buffer));
        let counts = vec![0; dbd.segments.len()];
        Self { mapping, hd, named: format == Format::Json, buffer, output, counts }
    }

    fn write(&mut self, kind: usize, data: &[u8]) -> Result<(), Error> {
        self.counts[kind] += 1;
        match &self.hd {
            Some(writer) => writer.segment(kind, data, &mut self.buffer),
            None => json::write(self.mapping, kind, data, self.named, &mut self.buffer),
        }
        .map_err(|problem| refusal(self.mapping.dbd(), kind, self.counts.iter().sum(), &problem))?;
        if self.buffer.len() >= BUFFER_BYTES {
            self.output.write_all(&self.buffer)?;
            self.buffer.clear();
        }
        Ok(())
    }

    fn finish(mut self) -> Result<Vec<u64>, Error> {
        if let Some(writer) = &self.hd {
            writer.last(&self.counts, &mut self.buffer);
        }
        self.output.write_all(&self.buffer)?;
        self.output.flush()?;
        Ok(self.counts)
    }
}
