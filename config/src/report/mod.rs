//! The outcome of a read, for people and for programs.

mod problems;

use std::fmt::Write as _;
use std::ops::Range;

use annotate_snippets::{AnnotationKind, Group, Level, Origin, Renderer, Snippet};
use bincode::{Decode, Encode};
use serde_json::{Value, json};

pub(crate) use problems::{Problems, Spot, suggest};

use crate::wording::counted;
pub(crate) use crate::wording::nearest;
use crate::{Definitions, Name};

/// Whether a problem stops a system from starting.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub enum Severity {
    /// It does.
    Error,
    /// It does not.
    Warning,
}

/// One thing that is wrong. Its texts hold no control characters.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct Problem {
    /// How bad it is.
    pub severity: Severity,
    /// The file, the name of a [`Source`](crate::Source), or `declared in Rust`.
    pub file: String,
    /// The line, counted from 1; 0 if the problem is not on one line.
    pub line: usize,
    /// What is wrong.
    pub message: String,
    /// What to do about it.
    pub remedy: String,
    /// The text of that line.
    pub source: String,
    /// The bytes of `source` that are at fault.
    pub marked: Range<usize>,
}

/// What a read found.
#[derive(Debug, Clone, Default, Encode, Decode)]
pub struct Report {
    /// Fit to run only after a full read without errors; otherwise as much as could be read.
    pub definitions: Definitions,
    /// The first 200 errors and the first 200 warnings, in the order of the source.
    pub problems: Vec<Problem>,
    /// The number of errors, listed or not.
    pub errors: usize,
    /// The number of warnings, listed or not.
    pub warnings: usize,
    others: Vec<(String, Name)>,
}

impl Report {
    /// Whether the definitions must be refused.
    pub fn has_errors(&self) -> bool {
        self.errors > 0
    }

    /// Adds an error that is about a whole file or folder.
    pub fn add_error(&mut self, file: String, message: String, remedy: &str) {
        let file = file.replace(char::is_control, "?");
        let (severity, remedy, source) = (Severity::Error, remedy.into(), String::new());
        self.problems.push(Problem {
            severity,
            file,
            line: 0,
            message,
            remedy,
            source,
            marked: 0..0,
        });
        self.errors += 1;
    }

    /// Adds a problem in other source than macros, at `word` if that is in the line's `source`.
    pub fn add(
        &mut self,
        severity: Severity,
        (file, line): (&str, usize),
        (source, word): (&str, &str),
        (message, remedy): (&str, &str),
    ) {
        let count = match severity {
            Severity::Error => &mut self.errors,
            Severity::Warning => &mut self.warnings,
        };
        *count += 1;
        if *count <= crate::limits::PROBLEMS {
            let harmless = |text: &str| text.chars().map(crate::deck::harmless).collect::<String>();
            let [file, source, message, remedy] = [file, source, message, remedy].map(harmless);
            let found = source.find(word).filter(|_| !word.is_empty());
            let marked = found.map_or(0..source.trim_end().len(), |at| at..at + word.len());
            self.problems.push(Problem { severity, file, line, message, remedy, source, marked });
        }
    }

    /// The names of the definitions, and the problems.
    pub fn to_json(&self) -> Value {
        let Definitions {
            dbds, psbs, databases, programs, transactions, lterms, descriptors, ..
        } = &self.definitions;
        let entry = |kind: &str, name: &Name| json!({ "kind": kind, "name": name });
        let definitions: Vec<Value> = (dbds.keys().map(|name| entry("dbd", name)))
            .chain(psbs.keys().map(|name| entry("psb", name)))
            .chain(databases.keys().map(|name| entry("database", name)))
            .chain(programs.keys().map(|name| entry("program", name)))
            .chain(transactions.keys().map(|name| entry("transaction", name)))
            .chain(lterms.keys().map(|name| entry("lterm", name)))
            .chain(descriptors.logons.keys().map(|name| entry("logon descriptor", name)))
            .chain(descriptors.users.keys().map(|name| entry("user descriptor", name)))
            .chain(self.others.iter().map(|(kind, name)| entry(kind, name)))
            .collect();
        let problems: Vec<Value> = self.problems.iter().map(Problem::to_json).collect();
        json!({
            "definitions": definitions,
            "problems": problems,
            "errors": self.errors,
            "warnings": self.warnings,
        })
    }

    /// Each problem with its source line and remedy; empty if there are none.
    pub fn render(&self, colour: bool) -> String {
        let renderer = if colour { Renderer::styled() } else { Renderer::plain() };
        let mut text = String::new();
        for problem in &self.problems {
            text += &renderer.render(&[problem.to_group()]);
            text += "\n\n";
        }
        let unlisted = (self.errors + self.warnings).saturating_sub(self.problems.len());
        if unlisted > 0 {
            let unlisted = counted(unlisted as u64, "more problem");
            let _ = writeln!(text, "{unlisted} not shown: fix these first, then check again.\n");
        }
        text
    }

    /// One line, such as `2 DBDs, 1 PSB, 4 transactions, 0 LTERMs: no problems`.
    pub fn summary(&self) -> String {
        let problems = match (self.errors, self.warnings) {
            (0, 0) => "no problems".to_owned(),
            (errors, 0) => counted(errors as u64, "error"),
            (0, warnings) => counted(warnings as u64, "warning"),
            (errors, warnings) => {
                [counted(errors as u64, "error"), counted(warnings as u64, "warning")].join(", ")
            }
        };
        let Definitions { dbds, psbs, transactions, lterms, .. } = &self.definitions;
        let mut found = vec![
            counted(dbds.len() as u64, "DBD"),
            counted(psbs.len() as u64, "PSB"),
            counted(transactions.len() as u64, "transaction"),
            counted(lterms.len() as u64, "LTERM"),
        ];
        let formats = self.definitions.formats.formats.len();
        found.extend((formats > 0).then(|| counted(formats as u64, "format")));
        format!("{}: {problems}", found.join(", "))
    }
}

impl Problem {
    fn to_json(&self) -> Value {
        json!({
            "severity": match self.severity {
                Severity::Error => "error",
                Severity::Warning => "warning",
            },
            "file": self.file,
            "line": self.line,
            "message": self.message,
            "remedy": self.remedy,
            "source": self.source,
        })
    }

    fn to_group(&self) -> Group<'_> {
        let level = match self.severity {
            Severity::Error => Level::ERROR,
            Severity::Warning => Level::WARNING,
        };
        let title = level.primary_title(&self.message);
        let group = if self.line == 0 {
            title.element(Origin::path(&self.file))
        } else {
            let line = Snippet::source(&self.source).path(&self.file).line_start(self.line);
            title.element(line.annotation(AnnotationKind::Primary.span(self.marked.clone())))
        };
        group.element(Level::HELP.message(&self.remedy))
    }
}
