//! Makes a preprocessed program fit for GnuCOBOL. Every statement stays on its line.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::ops::Range;

use crate::exec_dli::Command;
use crate::routines::Routine;
use crate::source::words::{self, Word, begins};

const DIB: &str = " 01 DLZDIB. 02 DIBVER PIC X(2). 02 DIBSTAT PIC X(2). 02 DIBSEGM PIC X(8). \
    02 DIBFIL01 PIC X. 02 DIBFIL02 PIC X. 02 DIBSEGLV PIC X(2). 02 DIBKFBL PIC S9(4) COMP. \
    02 DIBDBDNM PIC X(8). 02 DIBDBORG PIC X(8). 02 DIBFIL03 PIC X(6). ";

pub struct Translation {
    pub text: String,
    /// The entry point that IMS would call.
    pub entry: String,
    /// The names that the program gives to its data, files and paragraphs, in capitals.
    pub names: BTreeSet<String>,
}

/// A file as the preprocessor named it, a line, and what is wrong there.
pub type Fault = (String, usize, String);

type Edits = Vec<(Range<usize>, String)>;

/// `text` is the output of `cobc -E` for the member `name`.
pub fn translate(name: &str, text: &str) -> Result<Translation, Fault> {
    let all = words::split(text);
    let words = &all.list[..];
    let starts: Vec<_> = (0..words.len()).filter(|&at| words[at].is("PROGRAM-ID")).collect();
    let (mut edits, mut entry) = (Edits::new(), name);
    for (place, &start) in starts.iter().enumerate() {
        let program = &words[start..starts.get(place + 1).copied().unwrap_or(words.len())];
        name_program(program, (place == 0).then_some(name), &mut edits);
        fold_entry_names(program, &mut edits);
        replace_commands(text, program, &mut edits)
            .map_err(|(word, problem)| (all.files[word.file].into(), word.line, problem))?;
        let has_entry = |pair: &[Word<'_>]| {
            pair[0].is("ENTRY")
                && pair[1].literal("").is_some_and(|it| it.eq_ignore_ascii_case("DLITCBL"))
        };
        if place == 0
            && find(program, &["PROCEDURE", "DIVISION", "USING"]).is_none()
            && program.windows(2).any(has_entry)
        {
            entry = "DLITCBL";
        }
    }
    edits.sort_by_key(|(span, _)| span.start);
    let (mut translated, mut copied) = (String::with_capacity(text.len()), 0);
    for (span, replacement) in edits {
        // What lies within a command that has been replaced is gone.
        if span.start < copied {
            continue;
        }
        translated.extend([&text[copied..span.start], &replacement]);
        translated.extend(text[span.clone()].matches('\n'));
        copied = span.end;
    }
    translated += &text[copied..];
    Ok(Translation { text: translated, entry: entry.into(), names: declared_names(words) })
}

fn find(words: &[Word<'_>], phrase: &[&str]) -> Option<usize> {
    (0..words.len()).find(|&at| begins(&words[at..], phrase))
}

fn insert(at: usize, text: impl Into<String>, edits: &mut Edits) {
    edits.push((at..at, text.into()));
}

/// Adds the periods that IBM's compiler does without, and gives the first program its file's name.
fn name_program(program: &[Word<'_>], file: Option<&str>, edits: &mut Edits) {
    let (name, next) = match program {
        [_, period, name, next, ..] if period.text == "." => (name, next),
        [keyword, name, next, ..] => {
            insert(keyword.end(), ".", edits);
            (name, next)
        }
        _ => return,
    };
    let mut addition = String::new();
    if let Some(file) = file.filter(|&file| file != name.text && !next.is("AS")) {
        addition = format!(" AS \"{file}\"");
    }
    if ![".", "IS", "AS", "INITIAL", "RECURSIVE", "COMMON"].iter().any(|word| next.is(word)) {
        addition.push('.');
    }
    insert(name.end(), addition, edits);
}

/// IBM's compiler reads the names of programs in capitals.
fn fold_entry_names(program: &[Word<'_>], edits: &mut Edits) {
    for [verb, name] in program.windows(2).filter_map(|pair| pair.first_chunk::<2>()) {
        if ["CALL", "CANCEL", "ENTRY"].iter().any(|it| verb.is(it)) && name.literal("").is_some() {
            edits.push((name.start..name.end(), name.text.to_ascii_uppercase()));
        }
    }
}

/// Turns each EXEC DLI into a call that carries the command's own text, and then its operands.
fn replace_commands<'t>(
    text: &str,
    program: &[Word<'t>],
    edits: &mut Edits,
) -> Result<(), (Word<'t>, String)> {
    let (mut rest, mut has_commands) = (program, false);
    let is_start =
        |pair: &[Word<'_>]| (pair[0].is("EXEC") || pair[0].is("EXECUTE")) && pair[1].is("DLI");
    while let Some(start) = rest.windows(2).position(is_start) {
        let statement = &rest[start..];
        let fault = |problem: String| (statement[0], problem);
        let end = find(statement, &["END-EXEC"]);
        let end = end.ok_or_else(|| fault("this EXEC DLI has no END-EXEC".into()))?;
        let body = text[statement[1].end()..statement[end].start].replace('\n', " ");
        let command = Command::parse(&body).map_err(fault)?;
        let mut call = format!(
            "CALL \"{}\" USING BY CONTENT \"{}\" BY REFERENCE DLZDIB",
            Routine::ExecDli.name(),
            body.replace('"', "\"\"")
        );
        for operand in &command.operands {
            let is_value = operand.ends_with(['\'', '"'])
                || !operand.contains(char::is_alphabetic)
                || operand.to_ascii_uppercase().starts_with("LENGTH OF");
            let _ =
                write!(call, " BY {} {operand}", if is_value { "CONTENT" } else { "REFERENCE" });
        }
        call += " RETURNING OMITTED END-CALL";
        edits.push((statement[0].start..statement[end].end(), call));
        (rest, has_commands) = (&statement[end..], true);
    }
    if has_commands && !program.iter().any(|word| word.is("DLZDIB")) {
        declare_dib(program, edits);
    }
    Ok(())
}

fn declare_dib(program: &[Word<'_>], edits: &mut Edits) {
    if let Some(at) = find(program, &["WORKING-STORAGE", "SECTION", "."]) {
        return insert(program[at + 2].end(), DIB, edits);
    }
    let later = [["LOCAL-STORAGE", "SECTION"], ["LINKAGE", "SECTION"], ["PROCEDURE", "DIVISION"]];
    let Some(at) = later.iter().find_map(|phrase| find(program, phrase)) else { return };
    let division = find(program, &["DATA", "DIVISION"]).map_or("DATA DIVISION. ", |_| "");
    insert(program[at].start, format!("{division}WORKING-STORAGE SECTION.{DIB}"), edits);
}

fn declared_names(words: &[Word<'_>]) -> BTreeSet<String> {
    let is_level = |word: &Word<'_>| word.text.len() <= 2 && word.text.parse::<u8>().is_ok();
    let declares = |it: &&[Word<'_>]| match it {
        [before, mark, _, _] if before.text == "." && is_level(mark) => true,
        [_, mark, _, _] if mark.is("FD") || mark.is("SD") || mark.is("INDEXED") => true,
        [_, mark, _, after] => mark.text == "." && (after.text == "." || after.is("SECTION")),
        _ => false,
    };
    words.windows(4).filter(declares).map(|it| it[2].text.to_ascii_uppercase()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_program_gets_its_files_name_its_periods_and_a_dib() {
        let source = " PROGRAM-ID OLD\n PROCEDURE DIVISION.\n ENTRY 'DLITCBL'.\n EXEC DLI GU\n \
                      SEGMENT(A) INTO(B OF C) WHERE(K='\"')\n END-EXEC.\n LAST-LINE.\n";
        let Translation { text, entry, names } = translate("NEW", source).unwrap();
        let lines: Vec<_> = text.lines().collect();
        assert_eq!(
            (lines[0], lines[6], &*entry),
            (" PROGRAM-ID. OLD AS \"NEW\".", " LAST-LINE.", "DLITCBL")
        );
        assert!(lines[1].starts_with(" DATA DIVISION. WORKING-STORAGE SECTION. 01 DLZDIB."));
        assert!(
            lines[3].contains(
                "WHERE(K='\"\"')  \" BY REFERENCE DLZDIB BY CONTENT 'A' BY REFERENCE B OF C \
                 BY CONTENT '\"'"
            ),
            "{text}"
        );
        assert!(names.contains("LAST-LINE"));
    }

    #[test]
    fn a_using_list_wins_over_dlitcbl() {
        let source = "PROGRAM-ID. A. PROCEDURE DIVISION USING P. ENTRY 'DLITCBL' USING Q.";
        let translation = translate("A", source).unwrap();
        assert_eq!((&*translation.text, &*translation.entry), (source, "A"));
    }
}
