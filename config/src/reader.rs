//! Gathers files, text in memory and Rust declarations, and reads them as one system.

use std::path::PathBuf;

use crate::cache::Inputs;
use crate::deck::{Library, files};
use crate::members::Members;
use crate::report::{Problems, Report, Spot};
use crate::resources::script;
use crate::{Definitions, Provenance, SourceFile, checks, macros};

/// How much a read checks.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    /// Each member by itself. What Downey does not act on is only a warning.
    SyntaxOnly,
    /// Also the references between members: whether the system can run.
    Full,
}

/// Definition source in memory.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Source {
    /// What problems call it, in place of a file name.
    pub name: String,
    /// Its content, in any encoding that a file may have.
    pub bytes: Vec<u8>,
}

impl Source {
    /// Source with the given name and content.
    pub fn new(name: impl Into<String>, bytes: impl Into<Vec<u8>>) -> Self {
        Self { name: name.into(), bytes: bytes.into() }
    }
}

/// One read of any mix of inputs, which may refer to each other.
///
/// ```
/// use downey_config::{Depth, Name, Reader, Source};
///
/// let report = Reader::new()
///     .source(Source::new("stage1", " APPLCTN GPSB=HELLO\n TRANSACT CODE=HI,MODE=SNGL\n"))
///     .finish(Depth::Full);
/// assert!(!report.has_errors(), "{}", report.render(false));
/// assert!(report.definitions.transactions[&Name::new("HI")].single_mode);
/// ```
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct Reader {
    paths: Vec<PathBuf>,
    sources: Vec<Source>,
    declared: Vec<Definitions>,
}

/// The inputs of a read, in memory.
#[derive(Default)]
struct Loaded {
    files: Vec<SourceFile>,
    /// So many of the first files are from the disk.
    on_disk: usize,
    /// The paths that could not be read, each with how many of `files` came before it.
    refused: Vec<(usize, files::File)>,
}

impl Reader {
    /// A reader with no inputs.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a file, or a folder with all below it. Of a folder that has `defs/`, only that is read.
    pub fn path(mut self, path: impl Into<PathBuf>) -> Self {
        self.paths.push(path.into());
        self
    }

    /// Adds source from memory.
    pub fn source(mut self, source: Source) -> Self {
        self.sources.push(source);
        self
    }

    /// Adds definitions made in Rust, which get the same checks and defaults as source.
    ///
    /// A database PCB may leave parts to its DBD: a `key_length` of 0 becomes the longest
    /// concatenated key, no `segments` means all, and a blank `procopt` on a segment is the PCB's.
    pub fn declared(mut self, definitions: Definitions) -> Self {
        self.declared.push(definitions);
        self
    }

    /// Reads and checks everything.
    pub fn finish(self, depth: Depth) -> Report {
        let loaded = self.load();
        self.check(loaded, depth).0
    }

    /// A full read that checks nothing if `cache` is from a read of the same inputs by the same
    /// `build`. Otherwise it also gives a new cache, if its outcome is fit for one.
    pub fn finish_cached(self, build: &[u8], cache: &[u8]) -> (Report, Option<Vec<u8>>) {
        let loaded = self.load();
        let inputs = Inputs::of(build, &self.declared, &loaded.files);
        let inputs = inputs.filter(|_| loaded.refused.is_empty());
        if let Some(mut report) = inputs.and_then(|inputs| inputs.recall(cache)) {
            report.definitions.provenance = Provenance((self, loaded.files).into());
            return (report, None);
        }
        let (mut report, looked_beside) = self.check(loaded, Depth::Full);
        let inputs = inputs.filter(|_| !looked_beside && !report.has_errors());
        let cache = inputs.and_then(|inputs| inputs.cache(&mut report));
        (report, cache)
    }

    /// A full read, with `stored` in place of the paths and the source in memory.
    pub(crate) fn finish_with(self, stored: &[SourceFile]) -> Report {
        self.check(Loaded { files: stored.to_vec(), ..Loaded::default() }, Depth::Full).0
    }

    fn load(&self) -> Loaded {
        let mut loaded = Loaded::default();
        files::walk(&self.paths, |files::File { name, content, named }| match content {
            Ok(bytes) => loaded.files.push(SourceFile { name, bytes, named }),
            content => {
                loaded.refused.push((loaded.files.len(), files::File { name, content, named }));
            }
        });
        loaded.on_disk = loaded.files.len();
        let in_memory = |Source { name, bytes }| SourceFile { name, bytes, named: true };
        loaded.files.extend(self.sources.iter().cloned().map(in_memory));
        loaded
    }

    /// Also says whether a `COPY` was looked for among files that are not in `loaded`.
    fn check(self, loaded: Loaded, depth: Depth) -> (Report, bool) {
        let (mut members, mut problems) = (Members::default(), Problems::new(depth));
        self.declared.iter().for_each(|definitions| members.declare(definitions.clone()));
        let (mut library, mut refused) =
            (Library::default(), loaded.refused.into_iter().peekable());
        for (at, SourceFile { name, bytes, named }) in loaded.files.iter().cloned().enumerate() {
            while let Some((_, file)) = refused.next_if(|(place, _)| *place == at) {
                library.add(file, true);
            }
            library.add(files::File { name, content: Ok(bytes), named }, at < loaded.on_disk);
        }
        refused.for_each(|(_, file)| library.add(file, true));
        let looked_beside = library.link(macros::is_source);
        library.decks.iter().for_each(|deck| _ = problems.add_deck(&deck.name));
        // Members that only copy each other are left for a second round, which reports the circle.
        for copied in [false, true] {
            for at in (0..library.decks.len()).filter(|&at| library.decks[at].copied == copied) {
                if !(copied && members.copied.contains(&at)) {
                    read_deck(&library, at, &mut members, &mut problems);
                }
            }
        }
        let texts = library.decks.into_iter().map(|deck| deck.text.map(|text| text.lines));
        let texts: Vec<_> = texts.map(Result::unwrap_or_default).collect();
        let others = std::mem::take(&mut members.others);
        let models = script::define(&mut members, &mut problems);
        let mut definitions = checks::check(members, &mut problems);
        definitions.models = models;
        definitions.provenance = Provenance((self, loaded.files).into());
        (problems.into_report(definitions, others, &texts), looked_beside)
    }
}

/// Reads source from memory.
pub fn read_sources(sources: &[Source], depth: Depth) -> Report {
    sources.iter().cloned().fold(Reader::new(), Reader::source).finish(depth)
}

/// Reads files and folders, as [`Reader::path`] does.
pub fn read_paths(paths: &[PathBuf], depth: Depth) -> Report {
    paths.iter().fold(Reader::new(), Reader::path).finish(depth)
}

/// Reads one deck. A file that was only met in a folder may be something else, such as notes.
fn read_deck(library: &Library, at: usize, members: &mut Members, problems: &mut Problems) {
    let (deck, whole) = (&library.decks[at], Spot::whole(at));
    let message = "this file holds no DBD, PSB, stage-1 or MFS source";
    let mut found = false;
    if let Ok(text) = &deck.text {
        if script::is_script(&text.lines) {
            return script::read(&text.lines, whole, members, problems);
        }
        macros::read(library, at, members, problems);
        found = crate::partitions::read(&text.lines, whole, members, problems)
            || macros::is_source(text);
    }
    match &deck.text {
        Ok(text) if found || text.is_blank() => {}
        Ok(_) if deck.named => problems.error(whole, message, "name a file of IMS macros"),
        Ok(_) => {
            let remedy = "it is passed over; keep other files in another folder";
            problems.warning(whole, message, remedy);
        }
        Err(refusal) => {
            problems.error(whole, refusal.message.as_str(), refusal.remedy);
            members.lose_all();
        }
    }
}
