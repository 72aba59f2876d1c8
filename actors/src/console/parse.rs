//! Finds a command in the table and checks all of its words, before any of it is carried out.

use super::grammar::{Clause, Command, Kind, Takes, canonical};
use super::mistake::{Mistake, suggestion};
use super::words::{self, Word};
use super::{lacking, table};
use downey_config::wording::alternatives;

/// The longest command.
pub(crate) const MAX_COMMAND_BYTES: usize = 4096;
/// The longest `QUEUE` command, which holds a segment.
pub(super) const MAX_TEXT_BYTES: usize = MAX_COMMAND_BYTES + crate::message::MAX_SEGMENT_BYTES;
/// The most values after one keyword.
pub(super) const MAX_VALUES: usize = 100;
/// The most names in a route.
pub(crate) const MAX_ROUTE: usize = 32;

/// A command that fits its row of the table.
pub(super) struct Parsed {
    pub command: &'static Command,
    /// The first holds the values that follow the command's name, under its subject.
    pub arguments: Vec<Argument>,
    /// What follows the period of a type-1 command.
    pub text: String,
    /// The end of the command, for a mistake to point at.
    pub end: Word,
    /// The members in its `ROUTE`.
    pub route: Vec<String>,
}

/// A keyword that was given.
pub(super) struct Argument {
    /// As the table spells it.
    pub keyword: String,
    pub word: Word,
    pub values: Vec<Word>,
    pub inert_because: Option<&'static str>,
}

/// The verb of the table that `word` stands for.
pub(super) fn verb_of(word: &str) -> Option<&'static str> {
    let word = if matches!(word, "/HELP" | "?") { "HELP" } else { canonical(word) };
    let verbs = || table::commands().map(Command::verb);
    verbs().find(|verb| *verb == word).or_else(|| verbs().find(|v| lacking::abbreviates(word, v)))
}

/// Why `word` is no verb of the table.
pub(super) fn unknown_verb(word: &Word) -> Mistake {
    let help = "HELP lists the commands.";
    if let Some(verb) = lacking::verb(&word.text) {
        return Mistake::lacking(
            word,
            format!("{verb} is an IMS command that Downey lacks. {help}"),
        );
    }
    let mut verbs: Vec<_> = table::commands().map(Command::verb).collect();
    verbs.dedup();
    let near = [word.text.clone(), format!("/{}", word.text)].map(|text| suggestion(&text, &verbs));
    let near = near.into_iter().find(|near| !near.is_empty()).unwrap_or_default();
    Mistake::new(word, format!("Expected a command.{near} {help}"))
}

/// Any command that has no text or comment may end in `ROUTE(member...)`.
pub(super) fn parse(text: &str) -> Result<Parsed, Mistake> {
    let mistake = match parse_unrouted(text) {
        Err(mistake) if text.len() <= MAX_TEXT_BYTES => mistake,
        outcome => return outcome,
    };
    let words = words::split(text);
    let Some(at) = words.iter().rposition(|word| word.is("ROUTE")) else { return Err(mistake) };
    let [keyword, opening, rest @ .., _] = &words[at..] else { return Err(mistake) };
    if at == 0 || !opening.is("(") {
        return Err(mistake);
    }
    let (closing, names) = match rest.split_last() {
        Some((last, names)) if last.is(")") && !names.iter().any(|it| it.is("(")) => (last, names),
        _ => return Err(Mistake::new(keyword, "ROUTE(member...) must end the command.")),
    };
    let parsed = parse_unrouted(&text[..keyword.at.start])?;
    let unfit = names.iter().find(|name| !Kind::Generic.accepts(&name.text));
    match unfit.or(names.get(MAX_ROUTE)).or(names.is_empty().then_some(closing)) {
        Some(word) => {
            Err(Mistake::new(word, format!("ROUTE takes 1 to {MAX_ROUTE} members' names.")))
        }
        None => Ok(Parsed { route: names.iter().map(|it| it.text.clone()).collect(), ..parsed }),
    }
}

fn parse_unrouted(text: &str) -> Result<Parsed, Mistake> {
    let first = text.split_whitespace().next().unwrap_or_default();
    let queues = ["QUE", "QUEUE"].iter().any(|verb| verb.eq_ignore_ascii_case(first));
    let most = if queues { MAX_TEXT_BYTES } else { MAX_COMMAND_BYTES };
    if text.len() > most {
        let at = text.floor_char_boundary(most);
        let message = format!("A command has at most {most} bytes.");
        return Err(Mistake::new(&Word { text: String::new(), at: at..text.len() }, message));
    }
    if let Some(command) = super::actions::recovery::dbrc_command(text) {
        let end = Word { text: String::new(), at: text.len()..text.len() };
        let (keyword, word, values) = (String::new(), end.clone(), Vec::new());
        let arguments = vec![Argument { keyword, word, values, inert_because: None }];
        return Ok(Parsed { command, arguments, text: text.into(), end, route: Vec::new() });
    }
    let (before_period, after_period) = text.split_once('.').unwrap_or((text, ""));
    let mut words = words::split(before_period);
    let verb = verb_of(&words[0].text).ok_or_else(|| unknown_verb(&words[0]))?;
    let family: Vec<_> = table::commands().filter(|command| command.verb() == verb).collect();
    if let [command] = family[..]
        && command.takes_only_text()
    {
        return only_text(command, text, words.swap_remove(0));
    } else if family[0].is_type_2() {
        words = words::split(text);
    } else {
        words.retain(|word| !word.is("="));
    }
    let mut parser = Parser { text, words, next: 1, family, arguments: Vec::new() };
    let command = parser.subject()?;
    let text = after_period.trim().to_string();
    let checked = if command.is_type_2() {
        parser.type_2(command, command.clauses, "")
    } else {
        parser.type_1(command)
    };
    checked.map_err(|mistake| mistake.in_command(command))?;
    if command.needs_text && text.is_empty() {
        let mistake = Mistake::new(parser.peek(), "Expected a period, and then the text.");
        return Err(mistake.in_command(command));
    }
    Ok(Parsed { command, end: parser.take(), arguments: parser.arguments, text, route: Vec::new() })
}

fn only_text(command: &'static Command, text: &str, verb: Word) -> Result<Parsed, Mistake> {
    let end = Word { text: String::new(), at: verb.at.end..verb.at.end };
    let rest = text[verb.at.end..].trim();
    let text = rest.strip_prefix('.').unwrap_or(rest).trim_start().to_string();
    if text.is_empty() {
        return Err(Mistake::new(&end, "Expected a text.").in_command(command));
    }
    let subject =
        Argument { keyword: String::new(), word: verb, values: Vec::new(), inert_because: None };
    Ok(Parsed { command, arguments: vec![subject], text, end, route: Vec::new() })
}

struct Parser<'t> {
    text: &'t str,
    /// The last is the end, which is never passed.
    words: Vec<Word>,
    next: usize,
    /// The commands that have this verb.
    family: Vec<&'static Command>,
    arguments: Vec<Argument>,
}

impl Parser<'_> {
    fn peek(&self) -> &Word {
        &self.words[self.next]
    }

    fn take(&mut self) -> Word {
        let word = self.peek().clone();
        self.next += usize::from(!word.is_end());
        word
    }

    /// Takes the next word if it is `text`.
    fn skip(&mut self, text: &str) -> bool {
        let found = self.peek().is(text);
        self.next += usize::from(found);
        found
    }

    fn with_subject(&self, subject: &str) -> Option<&'static Command> {
        self.family.iter().copied().find(|command| command.subject() == subject)
    }

    fn subject(&mut self) -> Result<&'static Command, Mistake> {
        self.skip("TO");
        let word = self.peek().clone();
        let bare = self.with_subject("").filter(|bare| {
            !matches!(bare.takes, Takes::Nothing) || clause_for(bare.clauses, &word).is_some()
        });
        let command = match (self.with_subject(canonical(&word.text)), bare) {
            (Some(command), _) => {
                self.take();
                command
            }
            (None, Some(bare)) => bare,
            (None, None) => {
                let subjects = self.family.iter().map(|command| command.subject());
                let subjects: Vec<_> = subjects.filter(|subject| !subject.is_empty()).collect();
                return Err(not_a_choice(self.family[0].verb(), &word, &subjects));
            }
        };
        let keyword = command.subject().into();
        self.arguments.push(Argument { keyword, word, values: Vec::new(), inert_because: None });
        Ok(command)
    }

    /// Reads `values [KEYWORD values]...`.
    fn type_1(&mut self, command: &Command) -> Result<(), Mistake> {
        self.arguments[0].values = self.values(command, command.takes)?;
        while !self.peek().is_end() {
            self.skip("TO");
            let (clause, index) = self.keyword(command, command.clauses, "")?;
            self.arguments[index].values = self.values(command, clause.takes)?;
        }
        self.check_required(command.clauses, "")
    }

    /// Reads `KEYWORD(values)...`, up to the end or, within `prefix`, to a closing parenthesis.
    fn type_2(
        &mut self,
        command: &Command,
        clauses: &[Clause],
        prefix: &str,
    ) -> Result<(), Mistake> {
        while !(self.peek().is_end() || self.peek().is(")") && !prefix.is_empty()) {
            let (clause, index) = self.keyword(command, clauses, prefix)?;
            let keyword = self.arguments[index].keyword.clone();
            if !self.skip("(") {
                return Err(Mistake::unexpected(self.peek(), &format!("( after {keyword}"), &[]));
            }
            match clause.takes {
                Takes::Clauses(inner) => self.type_2(command, inner, &format!("{keyword}."))?,
                Takes::Text => self.arguments[index].values = vec![self.free_text()?],
                takes => self.arguments[index].values = self.values(command, takes)?,
            }
            if !self.skip(")") {
                let expected = format!(") to close {}(", self.arguments[index].word.text);
                return Err(Mistake::unexpected(self.peek(), &expected, &[]));
            }
        }
        self.check_required(clauses, prefix)
    }

    /// Takes all up to the parenthesis that closes the one just taken.
    fn free_text(&mut self) -> Result<Word, Mistake> {
        let opening = &self.words[self.next - 1];
        let unclosed = "This is never closed. Put a text with a lone parenthesis in 'quotes'.";
        let (text, closing) = words::free_text(self.text, opening.at.end)
            .ok_or_else(|| Mistake::new(opening, unclosed))?;
        if text.text.is_empty() {
            return Err(Mistake::new(opening, "Expected a text."));
        }
        while self.peek().at.start < closing && !self.peek().is_end() {
            self.next += 1;
        }
        Ok(text)
    }

    /// Takes a keyword; gives its clause, and its place among the arguments.
    fn keyword(
        &mut self,
        command: &Command,
        clauses: &[Clause],
        prefix: &str,
    ) -> Result<(Clause, usize), Mistake> {
        let word = self.take();
        let Some((clause, keyword)) = clause_for(clauses, &word) else {
            if !command.is_type_2() && self.is_other_subject(&word) {
                let message = "A command acts on one kind of resource. Enter one for each kind.";
                return Err(Mistake::new(&word, message));
            }
            let keywords: Vec<_> = clauses.iter().flat_map(Clause::keywords).collect();
            let within = format!("{} {}", command.name, prefix.trim_end_matches('.'));
            return Err(not_a_choice(within.trim_end(), &word, &keywords));
        };
        if let Some(earlier) = self.given(&clause, prefix) {
            let message = format!("The command has {} already.", earlier.word.text);
            return Err(Mistake::new(&word, message));
        }
        let (keyword, inert_because) = (format!("{prefix}{keyword}"), clause.inert_because);
        self.arguments.push(Argument { keyword, word, values: Vec::new(), inert_because });
        Ok((clause, self.arguments.len() - 1))
    }

    fn given(&self, clause: &Clause, prefix: &str) -> Option<&Argument> {
        self.arguments[1..].iter().find(|argument| {
            clause.keywords().any(|keyword| argument.keyword.strip_prefix(prefix) == Some(keyword))
        })
    }

    fn check_required(&self, clauses: &[Clause], prefix: &str) -> Result<(), Mistake> {
        let missing = |clause: &&Clause| clause.required && self.given(clause, prefix).is_none();
        clauses.iter().find(missing).map_or(Ok(()), |clause| {
            Err(Mistake::not_among(self.peek(), &clause.keywords().collect::<Vec<_>>()))
        })
    }

    fn values(&mut self, command: &Command, takes: Takes) -> Result<Vec<Word>, Mistake> {
        let (mut values, kind) = match takes {
            Takes::Nothing | Takes::Text | Takes::Clauses(_) => return Ok(Vec::new()),
            Takes::One(kind) => return Ok(vec![self.value(command, kind)?]),
            Takes::Pair(first, second) => {
                return Ok(vec![self.value(command, first)?, self.value(command, second)?]);
            }
            Takes::Several(kind) => (vec![self.value(command, kind)?], kind),
            Takes::Any(kind) => (Vec::new(), kind),
        };
        while !self.ends_values(command) {
            if values.len() == MAX_VALUES {
                let message = format!("A keyword takes at most {MAX_VALUES} values.");
                return Err(Mistake::new(self.peek(), message));
            }
            values.push(self.value(command, kind)?);
        }
        Ok(values)
    }

    fn value(&mut self, command: &Command, kind: Kind) -> Result<Word, Mistake> {
        let mut word = self.take();
        if !kind.accepts(&word.text) {
            return Err(match kind {
                Kind::Word(_) | Kind::WordOrAll(_) => {
                    not_a_choice(command.name, &word, &kind.choices())
                }
                Kind::Regions if lacking::is_keyword(&word.text) => {
                    not_a_choice(command.name, &word, &["a region number"])
                }
                _ => Mistake::unexpected(&word, &kind.expectation(), &[]),
            });
        }
        if matches!(kind, Kind::Generic) && word.is("ALL") && !command.is_type_2() {
            word.text = "*".into();
        }
        Ok(word)
    }

    fn ends_values(&self, command: &Command) -> bool {
        let word = self.peek();
        if command.is_type_2() {
            return word.is_end() || word.is(")") || self.words[self.next + 1].is("(");
        }
        // Taken for names, the words of `/STOP TRAN A PGM B` would stop a transaction B.
        let reserved =
            || word.is("TO") || self.is_other_subject(word) || lacking::is_keyword(&word.text);
        word.is_end()
            || clause_for(command.clauses, word).is_some()
            || command.changes && reserved()
    }

    fn is_other_subject(&self, word: &Word) -> bool {
        word.text.len() > 1 && self.with_subject(canonical(&word.text)).is_some()
    }
}

fn clause_for(clauses: &[Clause], word: &Word) -> Option<(Clause, &'static str)> {
    let wanted = canonical(&word.text);
    clauses.iter().find_map(|clause| Some((*clause, clause.keywords().find(|k| *k == wanted)?)))
}

fn not_a_choice(within: &str, word: &Word, choices: &[&'static str]) -> Mistake {
    let expected = match choices {
        [] => "the end of the command".into(),
        _ => alternatives(choices),
    };
    if lacking::is_keyword(&word.text) {
        let keyword = &word.text;
        let lacks = format!("{keyword} is an IMS keyword that Downey's {within} lacks.");
        return Mistake::lacking(word, format!("{lacks} Expected {expected}."));
    }
    Mistake::unexpected(word, &expected, choices)
}
