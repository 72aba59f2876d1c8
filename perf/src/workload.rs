//! What to send: a weighted choice of requests, each with the reply that it should get.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use fastrand::Rng;
use serde::Deserialize;
use toml::Spanned;

use crate::LoadError;
use crate::template::{Pattern, Template};

const MAX_FILE_BYTES: u64 = 16 << 20;
const ACCOUNTS_PER_BRANCH: u64 = 100_000;
const TELLERS_PER_BRANCH: u64 = 10;
const BUILT_IN: &str = "debit-credit, transfer, balance, mixed or wholesale";

/// A weighted choice of requests, each with the reply that it should get.
#[derive(Clone, Debug)]
pub struct Workload {
    name: String,
    /// Never empty.
    requests: Vec<Request>,
}

#[derive(Clone, Debug)]
struct Request {
    text: Template,
    reply: Pattern,
    /// The weight of this request and all before it.
    weight_so_far: u64,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WorkloadFile {
    #[serde(default)]
    request: Vec<Entry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    text: Spanned<String>,
    reply: Spanned<String>,
    weight: Option<u32>,
}

impl Workload {
    /// The bank sample's debit/credit, on uniformly random accounts, tellers and branches.
    ///
    /// # Panics
    ///
    /// If `scale` is 0.
    pub fn debit_credit(scale: u32) -> Self {
        assert!(scale > 0, "a bank has at least one branch");
        Self::built_in("debit-credit", scale).expect("the name is built in")
    }

    /// Reads a workload file's text. `name` appears in the report and in errors.
    ///
    /// ```
    /// let text = r#"
    ///     [[request]]
    ///     text = "BALANCE {1..100000}"
    ///     reply = "OK {number}"
    ///     weight = 9
    /// "#;
    /// assert!(downey_perf::Workload::from_toml("reads", text).is_ok());
    /// ```
    pub fn from_toml(name: &str, source: &str) -> Result<Self, LoadError> {
        let invalid = |problem| LoadError::Workload { name: name.into(), problem };
        let source = source.trim_start_matches('\u{feff}');
        let invalid_at = |value: &Spanned<String>, problem| {
            let line = 1 + source[..value.span().start].matches('\n').count();
            invalid(format!("line {line}: {problem}"))
        };
        let file: WorkloadFile = toml::from_str(source).map_err(|e| invalid(e.to_string()))?;
        let mut workload = Self { name: name.into(), requests: Vec::new() };
        for Entry { text, reply, weight } in &file.request {
            workload.push(
                Template::parse(text.get_ref()).map_err(|problem| invalid_at(text, problem))?,
                Pattern::parse(reply.get_ref()).map_err(|problem| invalid_at(reply, problem))?,
                weight.unwrap_or(1),
            );
        }
        if workload.total_weight() == 0 {
            let remedy = "add a [[request]] with a text, a reply and a weight above 0";
            return Err(invalid(format!("there is nothing to send; {remedy}")));
        }
        Ok(workload)
    }

    /// Reads a fuzzer's input, and draws from it.
    #[doc(hidden)]
    pub fn fuzz(source: &str) {
        let Ok(workload) = Self::from_toml("fuzz", source) else { return };
        let mut text = String::new();
        workload.draw(&mut Rng::with_seed(0), &mut text).matches(text.as_bytes());
    }

    /// A built-in workload, or else the one in the file of this name.
    pub(crate) fn named(name: &str, scale: Option<u32>) -> Result<Self, LoadError> {
        if let Some(workload) = Self::built_in(&name.to_ascii_lowercase(), scale.unwrap_or(1)) {
            return Ok(workload);
        }
        let invalid = |problem| LoadError::Workload { name: name.into(), problem };
        let source = read(name.as_ref())
            .map_err(|error| invalid(format!("{error}. Give a TOML file, {BUILT_IN}.")))?;
        if scale.is_some() {
            return Err(invalid("a file has its own ranges, so leave out --scale".into()));
        }
        Self::from_toml(name, &source)
    }

    fn built_in(name: &str, scale: u32) -> Option<Self> {
        let requests = if name == "wholesale" { wholesale(scale) } else { bank(name, scale)? };
        let mut workload = Self { name: format!("{name} at scale {scale}"), requests: Vec::new() };
        for ((text, reply), weight) in requests {
            let text = Template::parse(&text).expect("the built-in texts are valid");
            let reply = Pattern::parse(reply).expect("the built-in replies are valid");
            workload.push(text, reply, weight);
        }
        Some(workload)
    }

    fn push(&mut self, text: Template, reply: Pattern, weight: u32) {
        let weight_so_far = self.total_weight() + u64::from(weight);
        self.requests.push(Request { text, reply, weight_so_far });
    }

    fn total_weight(&self) -> u64 {
        self.requests.last().map_or(0, |last| last.weight_so_far)
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    /// Puts a request's text in `text`, and returns the reply that it should get.
    pub(crate) fn draw(&self, rng: &mut Rng, text: &mut String) -> &Pattern {
        let ticket = rng.u64(..self.total_weight());
        let request = &self.requests[self.requests.partition_point(|r| r.weight_so_far <= ticket)];
        request.text.render(rng, text);
        &request.reply
    }
}

/// A request's text and its reply, with its weight.
type Weighted = ((String, &'static str), u32);

fn bank(name: &str, scale: u32) -> Option<Vec<Weighted>> {
    let account = format!("{{1..{}}}", u64::from(scale) * ACCOUNTS_PER_BRANCH);
    let teller = format!("{{1..{}}}", u64::from(scale) * TELLERS_PER_BRANCH);
    let branch = format!("{{1..{scale}}}");
    let debit_credit =
        (format!("DEBCRED {account} {teller} {branch} {{-5000..5000}}"), "OK {number}");
    let transfer = (format!("TRANSFER {account} {account} {{1..5000}}"), "OK");
    let balance = (format!("BALANCE {account}"), "OK {number}");
    Some(match name {
        "debit-credit" => vec![(debit_credit, 1)],
        "transfer" => vec![(transfer, 1)],
        "balance" => vec![(balance, 1)],
        "mixed" => vec![(debit_credit, 4), (transfer, 1), (balance, 5)],
        _ => return None,
    })
}

/// As many payments as orders. One order in a hundred ends with an item that does not exist.
fn wholesale(scale: u32) -> Vec<Weighted> {
    let customer = format!("{{1..{scale}}} {{1..10}} {{1..300}}");
    let order = |lines| format!("NEWORDER {customer}{}", " {1..10000} {1..10}".repeat(lines));
    let kinds = (5..=15).flat_map(|lines| {
        [
            ((order(lines), "ORDER {number} TOTAL {number}"), 99),
            ((order(lines - 1) + " 10001 1", "ERROR there is no item 10001"), 1),
            ((format!("PAYMENT {customer} {{100..500000}}"), "PAID {number}"), 100),
        ]
    });
    kinds.collect()
}

fn read(path: &Path) -> io::Result<String> {
    let mut source = String::new();
    File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_string(&mut source)?;
    if source.len() as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other(format!("the file is over {} MiB", MAX_FILE_BYTES >> 20)));
    }
    Ok(source)
}
