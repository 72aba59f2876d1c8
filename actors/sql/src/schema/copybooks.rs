//! The copybooks that `sql.copybooks` names, as columns.

use std::collections::BTreeMap;
use std::path::Path;

use downey_config::copybook::{self, Item, Kind};
use downey_config::{Definitions, Name};

use super::{Column, Format, MAX_COLUMNS};

/// The columns of some segment types, by the names of their DBD and their own.
#[derive(Default)]
pub struct Copybooks(BTreeMap<(Name, Name), Vec<Column>>);

impl Copybooks {
    /// Reads the files of `entries`, each `DBD.SEGMENT=FILE[:RECORD]`, from the system's `folder`.
    /// The error says which entry is wrong, and why.
    pub fn read(
        entries: &[String],
        folder: &Path,
        definitions: &Definitions,
    ) -> Result<Self, String> {
        let read = |entry: &String| {
            read_entry(entry, folder, definitions)
                .map_err(|why| format!("sql.copybooks: {entry}: {why}"))
        };
        entries.iter().map(read).collect::<Result<_, _>>().map(Self)
    }

    pub(super) fn columns(&self, dbd: Name, segment: Name) -> Option<&[Column]> {
        self.0.get(&(dbd, segment)).map(Vec::as_slice)
    }
}

fn read_entry(
    entry: &str,
    folder: &Path,
    definitions: &Definitions,
) -> Result<((Name, Name), Vec<Column>), String> {
    let parts = entry.split_once('=').and_then(|(names, file)| {
        let (dbd, segment) = names.trim().split_once('.')?;
        Some((dbd.parse::<Name>().ok()?, segment.parse::<Name>().ok()?, file.trim()))
    });
    let (dbd, name, file) = parts.ok_or("write DBD.SEGMENT=FILE, or DBD.SEGMENT=FILE:RECORD")?;
    let segments = definitions.dbds.get(&dbd).map_or(&[][..], |dbd| &dbd.segments);
    let segment = segments.iter().find(|segment| segment.name == name);
    let segment = segment.ok_or("no DBD of that name has that segment; correct the names")?;

    let (file, wanted) =
        file.rsplit_once(':').map_or((file, None), |(file, record)| (file, Some(record)));
    let path = folder.join(file);
    let text = downey_config::read_source_file(&path)
        .map_err(|cause| format!("the file cannot be read: {cause}"))?;
    let records =
        copybook::read_in_folder(&path.to_string_lossy(), &text).map_err(|it| it.to_string())?;
    let is_named = |record: &&Item, name: &str| {
        record.name.as_ref().is_some_and(|own| own.eq_ignore_ascii_case(name))
    };
    let record = match (&records[..], wanted) {
        ([only], None) => Some(only),
        _ => records.iter().find(|record| is_named(record, wanted.unwrap_or(name.as_str()))),
    };
    let record = record.ok_or("name one of the file's level 01 items, as FILE:RECORD")?;
    if record.bytes > segment.bytes {
        let (record, segment) = (record.bytes, segment.bytes);
        return Err(format!("the record has {record} bytes, and the segment only {segment}"));
    }
    let mut columns = Vec::new();
    flatten(record, 0, "", name, &mut columns)?;
    Ok(((dbd, name), columns))
}

/// Adds a column for each elementary item, and for each occurrence of one in a table.
fn flatten(
    item: &Item,
    shift: usize,
    suffix: &str,
    segment: Name,
    columns: &mut Vec<Column>,
) -> Result<(), String> {
    for occurrence in 0..item.occurs.as_ref().map_or(1, |occurs| occurs.most) {
        let shift = shift + occurrence * item.bytes;
        let numbered = item.occurs.as_ref().map(|_| format!("{suffix}_{}", occurrence + 1));
        let suffix = numbered.as_deref().unwrap_or(suffix);
        for child in item.children.iter().filter(|child| child.redefines.is_none()) {
            flatten(child, shift, suffix, segment, columns)?;
        }
        let Some(name) = item.name.as_ref().filter(|_| item.kind != Kind::Group) else { continue };
        let format = Format::of_item(item.kind, item.bytes);
        if columns.len() == MAX_COLUMNS {
            return Err(format!("it has more than {MAX_COLUMNS} fields; make some a FILLER"));
        }
        let span = item.offset + shift..item.offset + shift + item.bytes;
        columns.push(Column::new(&format!("{name}{suffix}"), segment.as_str(), span, format));
    }
    Ok(())
}
