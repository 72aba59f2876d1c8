//! The options that say what the bytes of segments mean.

use std::path::Path;
use std::sync::Arc;

use downey_config::{Dbd, copybook};
use downey_unload::{CodePage, Conversion, Copybook, Mapping, Selection};

use crate::Name;
use crate::cli::{Failure, Outcome, output};

#[derive(clap::Args)]
pub struct Fields {
    /// Convert text and zoned fields; packed and binary fields stay as they are
    #[arg(long, value_name = "WAY")]
    convert: Option<Way>,
    /// The EBCDIC code page [default: 037]
    #[arg(long, value_name = "NUMBER", requires = "convert")]
    code_page: Option<CodePage>,
    /// A segment's COBOL copybook, or one whose records are named as segments; may be repeated
    #[arg(long = "copybook", value_name = "[SEGMENT=]FILE[:RECORD]")]
    copybooks: Vec<String>,
    /// Which of the items that share bytes to use, always or by a field's value; may be repeated
    #[arg(long = "redefines", value_name = "ITEM[:FIELD=VALUE]")]
    selections: Vec<Selection>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Way {
    ToAscii,
    ToEbcdic,
}

impl Fields {
    pub fn conversion(&self) -> Option<Conversion> {
        self.convert.map(|way| match way {
            Way::ToAscii => Conversion::ToAscii,
            Way::ToEbcdic => Conversion::ToEbcdic,
        })
    }

    pub fn mapping(&self, dbd: &Arc<Dbd>) -> Outcome<Mapping> {
        let books = self.copybooks.iter().map(|argument| read(dbd, argument));
        let books = books.collect::<Outcome<Vec<_>>>()?.concat();
        let code_page = self.code_page.clone().unwrap_or_default();
        let mapping = Mapping::new(dbd, &books, &self.selections, code_page)?;
        for (segment, bytes) in mapping.undescribed().iter().filter(|_| self.convert.is_some()) {
            output::note(format_args!(
                "warning: no field covers bytes {} to {} of {segment}, so they are not converted. \
                 Describe them with --copybook {segment}=FILE.",
                bytes.start + 1,
                bytes.end
            ));
        }
        Ok(mapping)
    }
}

fn read(dbd: &Dbd, argument: &str) -> Outcome<Vec<Copybook>> {
    let named = argument.split_once('=').filter(|_| !Path::new(argument).exists());
    let named = named.and_then(|(segment, file)| Some((segment.parse::<Name>().ok()?, file)));
    let (segment, file) = named.map_or((None, argument), |(segment, file)| (Some(segment), file));
    let split = file.rsplit_once(':').filter(|_| !Path::new(file).exists());
    let (file, wanted) = split.map_or((file, None), |(file, record)| (file, Some(record)));

    let bytes = downey_config::read_source_file(Path::new(file))
        .map_err(|cause| Failure::new(format_args!("{file} cannot be read: {cause}")))?;
    let mut records = copybook::read_in_folder(file, &bytes)?;
    if let Some(wanted) = wanted {
        records.retain(|it| it.name.as_ref().is_some_and(|name| name.eq_ignore_ascii_case(wanted)));
    }
    // In a database of one segment type, one record can only be for that.
    let sole = dbd.segments.first().filter(|_| dbd.segments.len() == 1).map(|only| only.name);
    let is_only = records.len() == 1;
    let book = |record: copybook::Item| {
        let own = record.name.as_ref().and_then(|name| name.parse::<Name>().ok());
        let own = own.filter(|&own| dbd.segments.iter().any(|known| known.name == own));
        let by_name = own.filter(|&own| segment.is_none_or(|segment| segment == own));
        Some(Copybook { segment: segment.or(sole).filter(|_| is_only).or(by_name)?, record })
    };
    let books: Vec<_> = records.into_iter().filter_map(book).collect();
    if books.is_empty() {
        return Err(Failure::new(format_args!(
            "it is not clear which record of {file} is for which segment. Write --copybook \
             SEGMENT=FILE, or SEGMENT=FILE:RECORD with the name of a level 01 item."
        )));
    }
    Ok(books)
}
