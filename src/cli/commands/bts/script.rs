//! Reads a script: `./` statements, and messages.

use crate::Name;

/// What follows is a sequence number, on a line of exactly this length.
const CARD_COLUMNS: usize = 80;
const TEXT_COLUMNS: usize = 71;
const END_OF_MESSAGE: char = '$';

/// A `./T` statement.
#[derive(Debug, PartialEq)]
pub struct Definition {
    pub line: usize,
    pub code: Name,
    pub program: Name,
    pub spa_bytes: Option<u16>,
}

/// A message, with the terminal and options that are in force for it.
#[derive(Debug, PartialEq)]
pub struct Input {
    pub segments: Vec<String>,
    pub lterm: Name,
    pub shows_database_calls: bool,
    pub shows_message_calls: bool,
}

#[derive(Debug, Default, PartialEq)]
pub struct Script {
    pub definitions: Vec<Definition>,
    pub inputs: Vec<Input>,
    /// Operands that have no effect.
    pub remarks: Vec<String>,
}

/// The `KEYWORD=VALUE` pairs of a statement that have not been taken yet.
struct Operands(Vec<(String, String)>);

impl Operands {
    fn parse(text: &str) -> Result<Self, String> {
        let pair = |word: &str| match word.to_ascii_uppercase().split_once('=') {
            Some((keyword, value)) => Ok((keyword.into(), value.into())),
            None => Err(format!("{word} is not of the form KEYWORD=VALUE")),
        };
        text.split([' ', '\t', ','])
            .filter(|it| !it.is_empty())
            .map(pair)
            .collect::<Result<_, _>>()
            .map(Self)
    }

    fn take<T: std::str::FromStr>(
        &mut self,
        keyword: &str,
        what: &str,
    ) -> Result<Option<T>, String> {
        let Some(at) = self.0.iter().position(|(found, _)| found == keyword) else {
            return Ok(None);
        };
        let (_, value) = self.0.remove(at);
        value.parse().map(Some).map_err(|_| format!("{keyword}= takes {what}, not {value}"))
    }

    fn yes(&mut self, keyword: &str, unchanged: bool) -> Result<bool, String> {
        match self.take::<String>(keyword, "")?.as_deref() {
            None => Ok(unchanged),
            Some("YES") => Ok(true),
            Some("NO") => Ok(false),
            Some(value) => Err(format!("{keyword}= takes YES or NO, not {value}")),
        }
    }
}

impl Script {
    /// In a script where no line ends with `$`, each line is a message. Otherwise each is a
    /// segment, and `$` ends the message.
    pub fn parse(text: &str) -> Result<Self, String> {
        let lines: Vec<&str> = crate::cli::lines::of(text).map(columns).collect();
        let has_marks =
            lines.iter().any(|it| it.ends_with(END_OF_MESSAGE) && !it.starts_with("./"));
        let (mut script, lterm) = (Self::default(), Name::new("BTSLTERM"));
        let mut next = Input {
            segments: Vec::new(),
            lterm,
            shows_database_calls: true,
            shows_message_calls: true,
        };
        for (number, line) in (1..).zip(lines).filter(|(_, line)| !line.is_empty()) {
            if let Some(statement) = line.strip_prefix("./") {
                let read = script.statement(number, statement, &mut next);
                read.map_err(|problem| format!("line {number}: {problem}"))?;
                continue;
            }
            let marked = line.strip_suffix(END_OF_MESSAGE);
            let segment = marked.unwrap_or(line).trim_end();
            next.segments.extend((!segment.is_empty()).then(|| segment.into()));
            if (marked.is_some() || !has_marks) && !next.segments.is_empty() {
                script.inputs.push(Input { segments: std::mem::take(&mut next.segments), ..next });
            }
        }
        if !next.segments.is_empty() {
            return Err(format!("the last message has no end. Put {END_OF_MESSAGE} after it"));
        }
        Ok(script)
    }

    fn statement(&mut self, line: usize, text: &str, next: &mut Input) -> Result<(), String> {
        if text.starts_with('*') {
            return Ok(());
        }
        let (kind, rest) = text.split_once([' ', '\t']).unwrap_or((text, ""));
        let mut operands = Operands::parse(rest)?;
        match kind.to_ascii_uppercase().as_str() {
            "T" => {
                let code = operands.take("TC", "a name")?.ok_or("./T needs TC=")?;
                let (member, psb) =
                    (operands.take("MBR", "a name")?, operands.take("PSB", "a name")?);
                if member.zip(psb).is_some_and(|(member, psb): (Name, Name)| member != psb) {
                    return Err(
                        "MBR= and PSB= differ, but a program has the name of its PSB".into()
                    );
                }
                let (program, spa_bytes) =
                    (psb.or(member).unwrap_or(code), operands.take("SPA", "a size")?);
                self.definitions.push(Definition { line, code, program, spa_bytes });
            }
            "D" => next.lterm = operands.take("LTERM", "a name")?.unwrap_or(next.lterm),
            "O" => {
                next.shows_database_calls = operands.yes("DB", next.shows_database_calls)?;
                next.shows_message_calls = operands.yes("MSG", next.shows_message_calls)?;
            }
            _ => return Err(format!("./{kind} is not a statement. Use ./T, ./D, ./O or ./*")),
        }
        let unused = operands.0.into_iter();
        self.remarks
            .extend(unused.map(|(keyword, _)| format!("line {line}: {keyword}= has no effect")));
        Ok(())
    }
}

fn columns(line: &str) -> &str {
    let is_numbered = line.len() == CARD_COLUMNS
        && line.is_ascii()
        && line[TEXT_COLUMNS..].trim_start().len() == CARD_COLUMNS - TEXT_COLUMNS - 1
        && line.ends_with(|last: char| last.is_ascii_digit());
    if is_numbered { &line[..TEXT_COLUMNS] } else { line }.trim_end()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn messages(text: &str) -> Vec<Vec<String>> {
        Script::parse(text).unwrap().inputs.into_iter().map(|input| input.segments).collect()
    }

    #[test]
    fn marks_end_messages_if_there_are_any() {
        assert_eq!(messages("\u{feff}A 1\r\n\r\n./* costs 5$\r\nB\r\n"), [["A 1"], ["B"]]);
        assert_eq!(messages("A 1\r./* a comment\rB\r\u{1a}"), [["A 1"], ["B"]]);
        let card = format!("{:72}00000010", "C $");
        assert_eq!(messages(&format!("A 1\nB\n$\n{card}")), [vec!["A 1", "B"], vec!["C"]]);
        assert!(Script::parse("A $\nB").unwrap_err().contains("no end"));
    }

    #[test]
    fn a_bad_statement_is_named_by_its_line() {
        let problem = |text| Script::parse(text).unwrap_err();
        assert_eq!(problem("A\n./T MBR=X"), "line 2: ./T needs TC=");
        assert_eq!(problem("./o db=maybe"), "line 1: DB= takes YES or NO, not MAYBE");
        assert_eq!(
            Script::parse("./T TC=A LANG=CBL").unwrap().remarks,
            ["line 1: LANG= has no effect"]
        );
    }
}
