//! The decks of one read, and which of them each `COPY` stands for.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::{Refusal, Text, decode, files};

pub struct Deck {
    pub name: String,
    pub text: Result<Text, Refusal>,
    /// It was asked for by name, not met in a folder.
    pub named: bool,
    /// Whether other files can lie beside it.
    on_disk: bool,
    /// Some `COPY` names it, so it is not read by itself.
    pub copied: bool,
    /// The decks that bear each name that it copies.
    members: BTreeMap<String, Vec<usize>>,
}

#[derive(Default)]
pub struct Library {
    pub decks: Vec<Deck>,
    /// The decks by folder and member name.
    places: BTreeMap<(PathBuf, String), Vec<usize>>,
}

/// The name of the member that a file holds: its own, in upper case and without extensions.
pub fn member_name(path: &Path) -> String {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    name.split('.').next().unwrap_or_default().to_ascii_uppercase()
}

fn folder_of(name: &str) -> PathBuf {
    Path::new(name).with_file_name("")
}

/// The operand of each line that looks like a `COPY`.
fn copied_names(text: &Text) -> BTreeSet<String> {
    let operand = |line: &str| {
        let labelled = !line.starts_with(' ');
        let body = line.char_indices().nth(71).map_or(line, |(end, _)| &line[..end]);
        let mut words = body.split_ascii_whitespace().skip(usize::from(labelled));
        let is_copy =
            !line.starts_with(['*', '/', '.']) && words.next()?.eq_ignore_ascii_case("COPY");
        words.next().filter(|_| is_copy).map(str::to_ascii_uppercase)
    };
    text.lines.lines().filter_map(operand).collect()
}

impl Library {
    pub fn add(&mut self, file: files::File, on_disk: bool) {
        let files::File { name, content, named } = file;
        let text = content.and_then(|bytes| decode(&bytes));
        let place = (folder_of(&name), member_name(Path::new(&name)));
        self.places.entry(place).or_default().push(self.decks.len());
        let members = BTreeMap::new();
        self.decks.push(Deck { name, text, named, on_disk, copied: false, members });
    }

    /// Finds the members that decks copy, and loads those that lie beside a deck but were not
    /// asked for. Among files of one name, it takes those that are `source`. It says whether it
    /// looked on the disk.
    pub fn link(&mut self, is_source: impl Fn(&Text) -> bool) -> bool {
        let (mut at, mut neighbours, mut has_looked) = (0, files::Neighbours::default(), false);
        while let Some(deck) = self.decks.get(at) {
            let text = deck.text.as_ref().ok().filter(|text| deck.copied || is_source(text));
            let (folder, on_disk) = (folder_of(&deck.name), deck.on_disk);
            for member in text.map(copied_names).unwrap_or_default() {
                let place = (folder.clone(), member);
                let known = self.places.get(&place).into_iter().flatten();
                if on_disk && known.copied().all(|other| other == at) {
                    has_looked = true;
                    let own = self.decks[at].name.clone();
                    for file in neighbours.load(&folder, &place.1, Path::new(&own)) {
                        self.add(file, true);
                    }
                }
                let mut found = self.places.get(&place).cloned().unwrap_or_default();
                found.retain(|&other| other != at);
                if found.len() > 1 {
                    found.retain(|&other| self.decks[other].text.as_ref().is_ok_and(&is_source));
                }
                found.iter().for_each(|&other| self.decks[other].copied = true);
                self.decks[at].members.insert(place.1, found);
            }
            at += 1;
        }
        has_looked
    }

    /// The decks that a `COPY` of `member` in the deck `from` could mean.
    pub fn members(&self, from: usize, member: &str) -> &[usize] {
        self.decks[from].members.get(member).map_or(&[], Vec::as_slice)
    }
}
