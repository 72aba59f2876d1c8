//! Joins lines into statements.
//!
//! Columns 1 to 71 hold the statement, and a mark in column 72 continues it in column 16 of the
//! next line. Where a continuation is wrong but its intent is plain, the problem is reported and
//! the lines are joined as intended, so that nothing else is blamed for it.

use std::iter::Peekable;
use std::str::Split;

use crate::limits;
use crate::report::{Problems, Spot};

const STATEMENT_COLUMNS: usize = 71;
const CONTINUATION_INDENT: usize = 15;

/// One macro call, in upper case outside quotes.
#[derive(Clone)]
pub struct Statement {
    pub label: String,
    pub label_spot: Spot,
    pub operation: String,
    pub operation_spot: Spot,
    pub operands: String,
    /// Where in `operands` each line's share begins, and where it came from.
    pieces: Vec<(usize, Spot)>,
    /// Operands are missing, for a reason that has been reported.
    pub truncated: bool,
}

impl Statement {
    /// The same statement with other operands, whose problems are shown at the macro's name.
    pub fn with_operands(&self, operands: String) -> Self {
        Self { operands, pieces: Vec::new(), ..self.clone() }
    }

    /// The source of some bytes of the operands, as far as the line on which they begin.
    pub fn spot(&self, offset: usize, length: usize) -> Spot {
        let after = self.pieces.partition_point(|(start, _)| *start <= offset);
        let piece = self.pieces[..after].last();
        piece.map_or(self.operation_spot, |(start, spot)| spot.slice(offset - start, length))
    }
}

/// The runs of lines between JCL and library control statements, each with its place.
pub fn blocks(text: &str, deck: Spot) -> impl Iterator<Item = (&str, Spot)> {
    let is_control = |line: &&str| ["//", "/*", "./ "].iter().any(|start| line.starts_with(start));
    let mut lines = text.split_inclusive('\n').peekable();
    let (mut line, mut end) = (1, 0);
    std::iter::from_fn(move || {
        while let Some(control) = lines.next_if(is_control) {
            (line, end) = (line + 1, end + control.len());
        }
        let first = Spot { line, start: end, end, ..deck };
        while let Some(data) = lines.next_if(|line| !is_control(line)) {
            (line, end) = (line + 1, end + data.len());
        }
        (end > first.start).then(|| (&text[first.start..end], first))
    })
}

/// One line: columns 1 to 71, and the mark in column 72.
#[derive(Clone, Copy)]
struct Card<'a> {
    body: &'a str,
    spot: Spot,
    mark: Option<Spot>,
}

impl<'a> Card<'a> {
    /// The first word at or after byte `from`, with its offset; empty if there is none.
    fn word(&self, from: usize) -> (usize, &'a str) {
        let rest = self.body[from..].trim_start_matches(' ');
        (self.body.len() - rest.len(), rest.split(' ').next().unwrap_or_default())
    }

    fn is_comment(&self) -> bool {
        self.body.starts_with('*') || self.body.starts_with(".*")
    }

    /// Whether it starts as only operands do.
    fn holds_operands(&self) -> bool {
        let (indent, word) = self.word(0);
        indent > 0 && !word.starts_with('*') && word.contains(['=', ',', '(', ')'])
    }
}

/// How a line's operands ended.
#[derive(Clone, Copy, PartialEq)]
enum Ending {
    /// In column 71, perhaps in the middle of a word.
    Split,
    /// After a comma, or before they began.
    Open,
    /// For good: the rest of the statement is remarks.
    Done,
}

/// The statements of one block.
pub struct Statements<'a> {
    lines: Peekable<Split<'a, char>>,
    next: Spot,
    tabbed: bool,
    is_macro: fn(&str) -> bool,
}

impl<'a> Statements<'a> {
    pub fn new(block: &'a str, first: Spot, tabbed: bool, is_macro: fn(&str) -> bool) -> Self {
        let lines = block.strip_suffix('\n').unwrap_or(block).split('\n').peekable();
        Self { lines, next: first, tabbed, is_macro }
    }

    pub fn next(&mut self, problems: &mut Problems) -> Option<Statement> {
        loop {
            let card = self.take()?;
            let (indent, first) = card.word(0);
            if card.is_comment() {
                self.skip_continued_comment(card);
                continue;
            }
            if first.is_empty() {
                continue;
            }
            let (mut label, mut operation) = ("", (indent, first));
            if indent == 0 {
                let second = card.word(first.len());
                let unindented = (second.1.is_empty() || second.1.contains('='))
                    && (self.is_macro)(&first.to_ascii_uppercase());
                let spot = card.spot.slice(0, first.len());
                if unindented {
                    let message = "a macro cannot start in column 1, which is for labels";
                    problems.error(spot, message, "put a blank before it");
                } else if second.1.is_empty() {
                    let remedy = "add the macro, or start a comment with * in column 1";
                    problems.error(spot, "this label has no macro after it", remedy);
                    continue;
                } else {
                    (label, operation) = (first, second);
                }
            }
            let mut statement = Statement {
                label: label.to_ascii_uppercase(),
                label_spot: card.spot.slice(0, label.len()),
                operation: operation.1.to_ascii_uppercase(),
                operation_spot: card.spot.slice(operation.0, operation.1.len()),
                operands: String::new(),
                pieces: Vec::new(),
                truncated: false,
            };
            let from = card.word(operation.0 + operation.1.len()).0;
            self.read_operands(&mut statement, card, from, problems);
            return Some(statement);
        }
    }

    /// A comment often reaches column 72 by accident, so it never swallows a macro.
    fn skip_continued_comment(&mut self, mut card: Card<'a>) {
        while let (Some(_), Some(next)) = (card.mark, self.peek()) {
            let (indent, word) = next.word(0);
            if indent < CONTINUATION_INDENT || (self.is_macro)(&word.to_ascii_uppercase()) {
                return;
            }
            self.take();
            card = next;
        }
    }

    fn peek(&mut self) -> Option<Card<'a>> {
        let line = *self.lines.peek()?;
        let whole = Spot { end: self.next.start + line.len(), ..self.next };
        let is_long = line.len() > STATEMENT_COLUMNS;
        let last = is_long.then(|| line.char_indices().nth(STATEMENT_COLUMNS)).flatten();
        let body = &line[..last.map_or(line.len(), |(at, _)| at)];
        let mark = last.filter(|(_, c)| *c != ' ').map(|(at, c)| whole.slice(at, c.len_utf8()));
        Some(Card { body, spot: whole.slice(0, body.len()), mark })
    }

    fn take(&mut self) -> Option<Card<'a>> {
        let card = self.peek()?;
        self.next.start += self.lines.next()?.len() + 1;
        self.next.line += 1;
        Some(card)
    }

    fn read_operands(
        &mut self,
        statement: &mut Statement,
        mut card: Card<'a>,
        from: usize,
        problems: &mut Problems,
    ) {
        let mut quoted = false;
        let mut ending = append(statement, card, from, &mut quoted, problems);
        loop {
            let next = self.peek().filter(|next| !next.is_comment());
            let Some(mark) = card.mark else {
                let Some(next) = next.filter(Card::holds_operands) else { return };
                let (indent, word) = next.word(0);
                problems.error(
                    next.spot.slice(indent, word.len()),
                    "these operands follow a line that is not continued",
                    "end the line above with a comma, and put an X in its column 72",
                );
                if ending == Ending::Done {
                    statement.operands.push(',');
                }
                self.take();
                (card, ending) = (next, append(statement, next, indent, &mut quoted, problems));
                continue;
            };
            let continues = |next: &Card| {
                let (indent, word) = next.word(0);
                word.is_empty() || indent >= CONTINUATION_INDENT || next.holds_operands()
            };
            let Some(next) = next.filter(continues) else {
                return unfinished(statement, mark, ending, problems);
            };
            self.take();
            card = next;
            let (indent, word) = card.word(0);
            let spot = card.spot.slice(indent, word.len());
            if ending == Ending::Done {
                if word.contains('=') {
                    let message = "this is read as a remark, since no comma ends the line above";
                    problems.warning(spot, message, "add the comma if it is meant as an operand");
                }
            } else if quoted && indent >= CONTINUATION_INDENT {
                ending = append(statement, card, CONTINUATION_INDENT, &mut quoted, problems);
            } else if !word.is_empty() {
                if indent != CONTINUATION_INDENT && !self.tabbed {
                    let message = format!("this continuation starts in column {}", indent + 1);
                    problems.error(spot, message, "start it in column 16");
                }
                ending = append(statement, card, indent, &mut quoted, problems);
            } else if ending == Ending::Split {
                ending = Ending::Done;
            }
        }
    }
}

/// Reports a mark in column 72 that no continuation follows.
fn unfinished(statement: &mut Statement, mark: Spot, ending: Ending, problems: &mut Problems) {
    let message = "column 72 is not blank, but the next line is no continuation";
    match ending {
        _ if statement.truncated => {}
        Ending::Done => problems.warning(mark, message, "end remarks by column 71"),
        Ending::Open => {
            problems.error(mark, message, "go on in column 16 of the next line, or clear the mark");
        }
        Ending::Split => problems.error(
            mark,
            "the operands run past column 71",
            "stop after a comma, put an X in column 72, and go on in column 16 of the next line",
        ),
    }
    statement.truncated |= ending != Ending::Done;
}

/// Adds a line's operands, which end at the first blank outside quotes.
fn append(
    statement: &mut Statement,
    card: Card,
    from: usize,
    quoted: &mut bool,
    problems: &mut Problems,
) -> Ending {
    let start = statement.operands.len();
    statement.operands.reserve(card.body.len() - from);
    for character in card.body[from..].chars() {
        match character {
            ' ' if !*quoted => break,
            '\'' => *quoted = !*quoted,
            _ => {}
        }
        statement.operands.push(if *quoted { character } else { character.to_ascii_uppercase() });
    }
    let length = statement.operands.len() - start;
    let ending = if !*quoted && (length == 0 || statement.operands.ends_with(',')) {
        Ending::Open
    } else if from + length == card.body.len() && card.mark.is_some() {
        Ending::Split
    } else {
        Ending::Done
    };
    let (at, remark) = card.word(from + length);
    let keyword = remark.split_once('=').map_or("", |(keyword, _)| keyword);
    let is_keyword = !keyword.is_empty() && keyword.bytes().all(|it| it.is_ascii_alphanumeric());
    if is_keyword && card.mark.is_none() {
        let message = "this is read as a remark, since a blank ends the operands";
        let remedy = "if it is meant as an operand, put only a comma before it";
        problems.warning(card.spot.slice(at, remark.len()), message, remedy);
    }
    if !statement.truncated && start + length > limits::OPERAND_BYTES {
        statement.truncated = true;
        let message = format!("the operands are longer than {} KiB", limits::OPERAND_BYTES >> 10);
        problems.error(statement.operation_spot, message, "split them among several statements");
    }
    if statement.truncated {
        statement.operands.truncate(start);
    } else if length > 0 {
        statement.pieces.push((start, card.spot.slice(from, length)));
    }
    ending
}
