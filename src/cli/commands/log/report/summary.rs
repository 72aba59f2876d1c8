//! Sums the facts up by code, terminal, program and hour.

use std::collections::BTreeMap;

use downey_runtime::Timestamp;
use hdrhistogram::Histogram;
use serde_json::{Value, json};

use super::reading::{Fact, Kind, Transaction};
use crate::Name;

const MICROS_IN_AN_HOUR: u64 = 3_600_000_000;
/// Percentiles are right to within 1%.
const SIGNIFICANT_DIGITS: u8 = 2;

pub struct Table {
    pub title: &'static str,
    /// Their names, parted by blanks.
    pub columns: &'static str,
    pub rows: Vec<Vec<Value>>,
}

#[derive(Default)]
struct Tally {
    count: u64,
    total: u64,
    most: u64,
}

#[derive(Default)]
struct Code {
    queued: u64,
    abended: u64,
    input: Tally,
    replies: Tally,
}

#[derive(Default)]
struct Terminal {
    input: Tally,
    replies: Tally,
    queued: Tally,
    waits: Tally,
}

#[derive(Default)]
struct Account {
    times: Tally,
    calls: u64,
    lock_micros: u64,
}

struct Responses {
    spread: Histogram<u64>,
    shortest: u64,
    longest: u64,
}

#[derive(Default)]
pub struct Summary {
    codes: BTreeMap<Name, Code>,
    terminals: BTreeMap<Name, Terminal>,
    responses: BTreeMap<Name, Responses>,
    switches: BTreeMap<(Name, Name), u64>,
    /// By program and code.
    accounts: BTreeMap<(Name, Name), Account>,
    code_hours: BTreeMap<(u64, Name), u64>,
    terminal_hours: BTreeMap<(u64, Name), u64>,
}

impl Tally {
    fn add(&mut self, amount: u64) {
        self.count += 1;
        self.total = self.total.saturating_add(amount);
        self.most = self.most.max(amount);
    }

    fn mean(&self) -> Option<u64> {
        self.total.checked_div(self.count)
    }
}

impl Responses {
    fn new() -> Self {
        let spread = Histogram::new(SIGNIFICANT_DIGITS).expect("the precision is valid");
        Self { spread, shortest: u64::MAX, longest: 0 }
    }

    fn add(&mut self, micros: u64) {
        if self.spread.record(micros).is_err() {
            self.spread.saturating_record(micros);
        }
        (self.shortest, self.longest) = (self.shortest.min(micros), self.longest.max(micros));
    }

    /// From the longest down to the shortest.
    fn figures(&self) -> impl Iterator<Item = u64> {
        let at = |share| self.spread.value_at_quantile(share).clamp(self.shortest, self.longest);
        [self.longest, at(0.95), at(0.75), at(0.5), at(0.25), self.shortest].into_iter()
    }
}

macro_rules! row {
    ($($cell:expr),* $(,)?) => { vec![$(json!($cell)),*] };
}

impl Summary {
    pub fn add(&mut self, fact: &Fact) {
        match fact {
            Fact::Queued { code, .. } => self.codes.entry(*code).or_default().queued += 1,
            Fact::Transaction(transaction) => self.add_transaction(transaction),
            Fact::Output { lterm, bytes, waited_micros, .. } => {
                let terminal = self.terminals.entry(*lterm).or_default();
                terminal.queued.add(*bytes);
                waited_micros.iter().for_each(|&micros| terminal.waits.add(micros));
            }
        }
    }

    fn add_transaction(&mut self, it: &Transaction) {
        let hour = it.entered.0 / MICROS_IN_AN_HOUR;
        *self.terminal_hours.entry((hour, it.lterm)).or_default() += 1;
        let terminal = self.terminals.entry(it.lterm).or_default();
        terminal.input.add(it.bytes);
        let Some(name) = it.code() else { return };
        *self.code_hours.entry((hour, name)).or_default() += 1;
        let code = self.codes.entry(name).or_default();
        code.abended += u64::from(it.kind == Kind::Abended);
        let Some(run) = &it.run else { return };
        code.input.add(it.bytes);
        if run.reply_bytes > 0 {
            code.replies.add(run.reply_bytes);
            terminal.replies.add(run.reply_bytes);
        }
        self.responses.entry(name).or_insert_with(Responses::new).add(it.response_micros());
        for to in &run.switched_to {
            *self.switches.entry((name, *to)).or_default() += 1;
        }
        let account = self.accounts.entry((run.program, name)).or_default();
        account.times.add(it.process_micros().unwrap_or(0));
        account.calls += run.calls;
        account.lock_micros += run.lock_micros;
    }

    pub fn has_processed(&self) -> bool {
        !self.accounts.is_empty()
    }

    pub fn tables(&self) -> [Table; 7] {
        let codes = self.codes.iter().map(|(name, Code { queued, abended, input, replies })| {
            row![name, queued, input.count, abended, input.total, replies.count, replies.total]
        });
        let terminals = self.terminals.iter().map(|(name, it)| {
            let Terminal { input, replies, queued, waits } = it;
            let direct = row![name, input.count, input.total, replies.count, replies.total];
            let (unsent, longest) =
                (queued.count - waits.count, waits.mean().and(Some(waits.most)));
            [direct, row![queued.count, queued.total, unsent, waits.mean(), longest]].concat()
        });
        let responses = self.responses.iter().map(|(name, it)| {
            [row![name, it.spread.len()], it.figures().map(Value::from).collect()].concat()
        });
        let switches = self.switches.iter().map(|((from, to), count)| row![from, to, count]);
        let accounts = self.accounts.iter().map(|((program, code), it)| {
            let Account { times, calls, lock_micros } = it;
            row![program, code, times.count, calls, times.total, times.mean(), lock_micros]
        });
        let hours = |counts: &BTreeMap<(u64, Name), u64>| {
            let rows = counts.iter().map(|((hour, name), count)| {
                let start = super::shown(Timestamp(hour * MICROS_IN_AN_HOUR));
                row![start.replace(":00.000000", ""), name, count]
            });
            rows.collect()
        };
        [
            (
                "By code",
                "code queued processed abended bytes_in replies bytes_out",
                codes.collect(),
            ),
            (
                "By terminal",
                "lterm received bytes_in replies bytes_out queued bytes_queued unsent \
                 mean_wait_us max_wait_us",
                terminals.collect(),
            ),
            (
                "Response time",
                "code messages longest_us p95_us p75_us p50_us p25_us shortest_us",
                responses.collect(),
            ),
            ("Program to program", "from to messages", switches.collect()),
            (
                "Accounting",
                "program code messages calls elapsed_us mean_us lock_us",
                accounts.collect(),
            ),
            ("By hour and code", "hour code messages", hours(&self.code_hours)),
            ("By hour and terminal", "hour lterm messages", hours(&self.terminal_hours)),
        ]
        .map(|(title, columns, rows)| Table { title, columns, rows })
    }
}

#[cfg(test)]
mod tests {
    use super::super::reading::Run;
    use super::*;

    #[test]
    fn percentiles_switches_and_hours_are_summed() {
        let (order, ship) = (Name::new("ORDER"), Name::new("SHIP"));
        let mut summary = Summary::default();
        for micros in 1..=100 {
            let entered = Timestamp(MICROS_IN_AN_HOUR + micros - 31);
            let ended = Timestamp(entered.0 + micros);
            let run = Run {
                program: order,
                region: 1,
                class: 1,
                priority: 1,
                started: entered,
                left: ended,
                calls: 2,
                lock_micros: 1,
                reply_bytes: 0,
                switched_to: vec![ship],
            };
            summary.add(&Fact::Transaction(Transaction {
                position: micros,
                kind: Kind::ProgramSwitch,
                destination: order,
                lterm: Name::new("DESK"),
                entered,
                ended,
                bytes: 5,
                text: Vec::new(),
                run: Some(run),
                output_lterm: None,
                output_micros: None,
            }));
        }
        let [_, _, responses, switches, accounts, hours, _] = summary.tables().map(|it| it.rows);
        assert_eq!(responses, [row!["ORDER", 100, 100, 95, 75, 50, 25, 1]]);
        assert_eq!(switches, [row!["ORDER", "SHIP", 100]]);
        assert_eq!(accounts, [row!["ORDER", "ORDER", 100, 200, 5050, 50, 100]]);
        assert_eq!(
            hours,
            [row!["1970-01-01T00:00Z", "ORDER", 30], row!["1970-01-01T01:00Z", "ORDER", 70]]
        );
    }
}
