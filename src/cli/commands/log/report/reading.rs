//! Finds the history of messages in the log's changes.

use std::collections::BTreeMap;

use downey_actors::dead_letters::DeadLetter;
use downey_actors::message::{Message, QueueKind};
use downey_actors::monitor::{MessageStatistics, Statistics};
use downey_runtime::journal::Record;
use downey_runtime::record::Record as Stored;
use downey_runtime::{Key, Position, Space, Timestamp};

use crate::Name;

/// The most output messages that are followed at once from their queue to their terminal.
const MAX_FOLLOWED: usize = 1_000_000;
const TEXT_BYTES: usize = 64;

/// Something that the log says of a message.
pub enum Fact {
    /// It was put on a code's stored queue.
    Queued {
        code: Name,
        lterm: Name,
    },
    Transaction(Transaction),
    /// It was put on a terminal's queue. One that is still there has no waiting time.
    Output {
        code: Option<Name>,
        lterm: Name,
        bytes: u64,
        waited_micros: Option<u64>,
    },
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    WithOutput,
    WithoutOutput,
    Conversational,
    ProgramSwitch,
    MessageSwitch,
    Abended,
}

/// Input that has been dealt with.
pub struct Transaction {
    pub position: Position,
    pub kind: Kind,
    /// A code, or the terminal of a message switch.
    pub destination: Name,
    pub lterm: Name,
    pub entered: Timestamp,
    pub ended: Timestamp,
    pub bytes: u64,
    pub text: Vec<u8>,
    pub run: Option<Run>,
    /// Where its first queued output, or else its reply, went.
    pub output_lterm: Option<Name>,
    /// How long its first queued output waited, if it has any and that has left.
    pub output_micros: Option<u64>,
}

/// What `TRANSTAT` tells of a transaction.
pub struct Run {
    pub program: Name,
    pub region: u16,
    pub class: u16,
    pub priority: u8,
    pub started: Timestamp,
    /// When its program turned to another message, or committed.
    pub left: Timestamp,
    pub calls: u64,
    pub lock_micros: u64,
    pub reply_bytes: u64,
    pub switched_to: Vec<Name>,
}

/// Output on its queue. The transaction that made it is told once that has left.
struct Waiting {
    since: Timestamp,
    code: Option<Name>,
    lterm: Name,
    bytes: u64,
    cause: Option<Box<Transaction>>,
}

#[derive(Default)]
pub struct Reader {
    waiting: BTreeMap<Key, Waiting>,
    unfollowed: u64,
    unreadable: u64,
}

fn micros(from: Timestamp, to: Timestamp) -> u64 {
    to.0.saturating_sub(from.0)
}

fn text_bytes(message: &Message) -> u64 {
    message.segments.iter().map(|segment| segment.len() as u64).sum()
}

impl Fact {
    /// The code and the terminal that it is about.
    pub fn subjects(&self) -> (Option<Name>, Name) {
        match self {
            Self::Queued { code, lterm } => (Some(*code), *lterm),
            Self::Transaction(transaction) => (transaction.code(), transaction.lterm),
            Self::Output { code, lterm, .. } => (*code, *lterm),
        }
    }
}

impl Kind {
    pub fn letter(self) -> &'static str {
        match self {
            Self::WithOutput => "S",
            Self::WithoutOutput => "T",
            Self::Conversational => "C",
            Self::ProgramSwitch => "P",
            Self::MessageSwitch => "M",
            Self::Abended => "A",
        }
    }
}

impl Transaction {
    pub fn code(&self) -> Option<Name> {
        (self.kind != Kind::MessageSwitch).then_some(self.destination)
    }

    pub fn input_micros(&self) -> Option<u64> {
        self.run.as_ref().map(|run| micros(self.entered, run.started))
    }

    pub fn process_micros(&self) -> Option<u64> {
        self.run.as_ref().map(|run| micros(run.started, run.left))
    }

    /// From its entry to its commit.
    pub fn response_micros(&self) -> u64 {
        micros(self.entered, self.ended)
    }

    pub fn total_micros(&self) -> u64 {
        self.response_micros() + self.output_micros.unwrap_or(0)
    }

    /// One that no program committed.
    fn unprocessed(record: &Record<'_>, kind: Kind, message: &Message) -> Self {
        let first = message.segments.iter().next().unwrap_or_default();
        Self {
            position: record.position,
            kind,
            destination: message.destination,
            lterm: message.origin.lterm,
            entered: message.arrived,
            ended: record.time,
            bytes: text_bytes(message),
            text: first[..first.len().min(TEXT_BYTES)].into(),
            run: None,
            output_lterm: None,
            output_micros: None,
        }
    }

    fn processed(record: &Record<'_>, statistics: Statistics) -> impl Iterator<Item = Self> {
        let Statistics { region, program, class, priority, messages } = statistics;
        let (position, ended) = (record.position, record.time);
        let ends: Vec<_> = messages.iter().skip(1).map(|it| it.started).chain([ended]).collect();
        messages.into_iter().zip(ends).map(move |(it, left): (MessageStatistics, _)| Self {
            position,
            kind: match it {
                _ if it.is_conversational => Kind::Conversational,
                _ if !it.switched_to.is_empty() => Kind::ProgramSwitch,
                _ if it.reply_bytes > 0 => Kind::WithOutput,
                _ => Kind::WithoutOutput,
            },
            destination: it.code,
            lterm: it.lterm,
            entered: it.arrived,
            ended,
            bytes: it.input_bytes.into(),
            text: it.text,
            run: Some(Run {
                program,
                region,
                class,
                priority,
                started: it.started,
                left,
                calls: it.calls.into(),
                lock_micros: it.lock_micros,
                reply_bytes: it.reply_bytes.into(),
                switched_to: it.switched_to,
            }),
            output_lterm: (it.reply_bytes > 0).then_some(it.lterm),
            output_micros: None,
        })
    }
}

impl Waiting {
    fn settle(self, left: Option<Timestamp>, facts: &mut Vec<Fact>) {
        let Self { since, code, lterm, bytes, cause } = self;
        let waited_micros = left.map(|left| micros(since, left));
        facts.push(Fact::Output { code, lterm, bytes, waited_micros });
        let cause = cause.map(|it| Transaction { output_micros: waited_micros, ..*it });
        facts.extend(cause.map(Fact::Transaction));
    }
}

impl Reader {
    /// What `record` completes. One that is not `within` the period begins nothing.
    pub fn read(&mut self, record: &Record<'_>, within: bool) -> Vec<Fact> {
        const INPUT: u8 = QueueKind::Input as u8;
        const DEAD_LETTERS: u8 = QueueKind::DeadLetters as u8;
        const OUTPUT: u8 = QueueKind::Output as u8;
        let (mut facts, mut ended, mut outputs) = (Vec::new(), Vec::new(), Vec::new());
        for (key, value) in record.changes() {
            let kind = key.get(Space::QUEUES.prefix().len()).copied().unwrap_or_default();
            match (Space::of(key), kind, value) {
                (Space::QUEUES, OUTPUT, None) => {
                    if let Some(waiting) = self.waiting.remove(&Key::from(key)) {
                        waiting.settle(Some(record.time), &mut facts);
                    }
                }
                _ if !within => {}
                (Space::QUEUES, INPUT, Some(value)) => {
                    facts.extend(self.decode(value).map(|it: Message| Fact::Queued {
                        code: it.destination,
                        lterm: it.origin.lterm,
                    }));
                }
                (Space::QUEUES, DEAD_LETTERS, Some(value)) => {
                    ended.extend(self.decode(value).map(|it: DeadLetter| {
                        Transaction::unprocessed(record, Kind::Abended, &it.message)
                    }));
                }
                (Space::QUEUES, OUTPUT, Some(value)) => {
                    outputs.extend(self.decode::<Message>(value).map(|it| (Key::from(key), it)));
                }
                (Space::STATISTICS, _, Some(value)) => {
                    if let Some(statistics) = self.decode(value) {
                        ended.extend(Transaction::processed(record, statistics));
                    }
                }
                _ => {}
            }
        }
        let code = ended.first().and_then(Transaction::code);
        for (key, message) in outputs {
            let (lterm, bytes) = (message.destination, text_bytes(&message));
            let cause = match ended.iter().position(|it| it.lterm == message.origin.lterm) {
                Some(index) => Some(ended.remove(index)),
                None if code.is_none()
                    && Name::from_bytes(message.segments.first_word()) == Some(lterm) =>
                {
                    Some(Transaction::unprocessed(record, Kind::MessageSwitch, &message))
                }
                None => None,
            };
            let cause = cause.map(|mut cause| {
                if cause.kind == Kind::WithoutOutput {
                    cause.kind = Kind::WithOutput;
                }
                cause.output_lterm = Some(lterm);
                Box::new(cause)
            });
            let waiting = Waiting { since: record.time, code, lterm, bytes, cause };
            if self.waiting.len() < MAX_FOLLOWED {
                self.waiting.insert(key, waiting);
            } else {
                self.unfollowed += 1;
                waiting.settle(None, &mut facts);
            }
        }
        facts.extend(ended.into_iter().map(Fact::Transaction));
        facts
    }

    /// What still waits at the log's end.
    pub fn finish(&mut self) -> Vec<Fact> {
        let mut facts = Vec::new();
        std::mem::take(&mut self.waiting).into_values().for_each(|it| it.settle(None, &mut facts));
        facts
    }

    /// Where the report falls short.
    pub fn remarks(&self) -> impl Iterator<Item = String> {
        let remarks = [
            (self.unreadable, "entries are left out, since this version cannot read them."),
            (self.unfollowed, "outputs count as unsent, since too many waited. Narrow the times."),
        ];
        remarks.into_iter().filter(|it| it.0 > 0).map(|(count, text)| format!("{count} {text}"))
    }

    fn decode<T: Stored>(&mut self, value: &[u8]) -> Option<T> {
        T::from_value(value).inspect_err(|_| self.unreadable += 1).ok()
    }
}
