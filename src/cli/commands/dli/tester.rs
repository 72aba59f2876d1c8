//! Runs the steps of a DFSDDLT0 deck, and prints what its STATUS cards ask for.

use super::deck::{Call, PcbCompare, StatusCard, Step};
use super::{SYSTEM_CALLS, say, show};
use crate::{Abend, Feedback, Function, Ims, Pcb, Status};

/// A program's I/O area is longer than the data that it is given.
const IO_AREA_BYTES: usize = 32 << 10;
const MAX_WAITING_COMMENTS: usize = 100;

pub struct Tester<'a> {
    ims: &'a mut Ims,
    pcb: Pcb,
    print: [u8; 5],
    held: Option<&'a PcbCompare>,
    /// Those that belong to the next call.
    comments: Vec<&'a str>,
    io_area: Vec<u8>,
    calls: u64,
    unequal: u64,
    stopped: bool,
}

impl<'a> Tester<'a> {
    /// Runs `steps`, and returns how many calls did not give what was expected.
    pub async fn run(ims: &'a mut Ims, steps: &'a [Step]) -> Result<u64, Abend> {
        let pcb = if ims.psb().databases.is_empty() { Pcb::Io } else { Pcb::Database(0) };
        let (held, comments, io_area, calls, unequal, stopped) = Default::default();
        let print = [b'1'; 5];
        let mut tester = Self { ims, pcb, print, held, comments, io_area, calls, unequal, stopped };
        tester.steps(steps).await?;
        say(format_args!("calls {}, unequal {}", tester.calls, tester.unequal))?;
        Ok(tester.unequal)
    }

    async fn steps(&mut self, steps: &'a [Step]) -> Result<(), Abend> {
        for step in steps {
            match step {
                _ if self.stopped => break,
                Step::Status(card) => self.select(card)?,
                Step::Comment(text, true) => say(text)?,
                Step::Comment(text, false) if self.comments.len() < MAX_WAITING_COMMENTS => {
                    self.comments.push(text);
                }
                Step::Comment(text, false) => say(text)?,
                Step::Hold(compare) => self.held = compare.as_ref(),
                Step::Abend(line) => return Err(Abend::new(format_args!("line {line}: ABEND"))),
                Step::Call(call) => {
                    for left in (0..call.times).rev() {
                        if !self.stopped {
                            self.call(call, left == 0).await?;
                        }
                    }
                }
                Step::Repeat(times, inner) => {
                    for _ in 0..*times {
                        Box::pin(self.steps(inner)).await?;
                    }
                }
            }
        }
        Ok(())
    }

    fn select(&mut self, card: &StatusCard) -> Result<(), Abend> {
        self.print = card.print;
        let (psb, (option, name)) = (self.ims.psb(), &card.pcb);
        let databases = || (0..psb.databases.len()).map(Pcb::Database);
        let by_name = || self.ims.pcb(name.parse().ok()?);
        let by_dbd = || databases().nth(psb.databases.iter().position(|p| p.dbd.as_str() == name)?);
        let index = name.parse::<usize>().ok().and_then(|number| number.checked_sub(1));
        let found = match option {
            _ if name.is_empty() => Some(self.pcb),
            b'1' => by_name(),
            b'2' => by_dbd(),
            b'4' => {
                let alternates = (0..psb.alternates.len()).map(Pcb::Alternate);
                index.and_then(|at| {
                    [Pcb::Io].into_iter().chain(alternates).chain(databases()).nth(at)
                })
            }
            _ => by_dbd().or_else(by_name).or_else(|| databases().nth(index?)),
        };
        self.pcb = found.ok_or_else(|| {
            let line = card.line;
            let remedy = "Give a PCB's name, its DBD or its number.";
            Abend::new(format_args!("line {line}: {} has no PCB {name}. {remedy}", psb.name))
        })?;
        Ok(())
    }

    /// A call's own compares follow its last repetition; a held one follows each.
    async fn call(&mut self, call: &'a Call, is_last: bool) -> Result<(), Abend> {
        let code = call.function.as_bytes();
        let is_get = Function::parse(code).is_some_and(Function::is_get);
        let pcb = if SYSTEM_CALLS.contains(&&*call.function) { Pcb::Io } else { self.pcb };
        if let Some(data) = &call.data {
            self.io_area.clone_from(data);
        }
        let given = self.io_area.len();
        self.io_area.resize(if is_get { 0 } else { given.max(IO_AREA_BYTES) }, b' ');
        let ssas: Vec<&[u8]> = call.ssas.iter().map(Vec::as_slice).collect();
        let status = self.ims.call_by_code(pcb, code, &ssas, &mut self.io_area).await?;
        if !is_get {
            self.io_area.truncate(given);
        }
        let feedback = self.ims.feedback(pcb);
        let expected = call.expected_pcb.as_ref().map_or(self.held, |own| is_last.then_some(own));
        let expected_data = call.expected_data.as_ref().filter(|_| is_last);
        let mut faults = expected.map_or(Vec::new(), |it| differences(it, status, feedback));
        self.stopped = !faults.is_empty() && expected.is_some_and(|expected| expected.stops);
        if let Some(data) = expected_data.filter(|data| !starts_with(&self.io_area, data)) {
            let (data, found) = (show::bytes(data), show::bytes(&self.io_area));
            faults.push(format!("the data is {found}, not {data}"));
        }
        self.calls += 1;
        self.unequal += u64::from(!faults.is_empty());

        let [comments, calls, compares, pcbs, segments] =
            self.print.map(|option| option == b'1' || (option == b'2' && !faults.is_empty()));
        self.comments.drain(..).filter(|_| comments).try_for_each(say)?;
        if calls {
            let ssas: String = ssas.iter().map(|ssa| format!(" {}", show::bytes(ssa))).collect();
            say(format_args!("line {}: {}{ssas}", call.line, call.function))?;
        }
        if pcbs {
            say(format_args!("  {}", show::result(status, feedback)))?;
        }
        if segments && !self.io_area.is_empty() && pcb == self.pcb {
            say(format_args!("  data {}", show::bytes(&self.io_area)))?;
        }
        if compares && faults.is_empty() && (expected.is_some() || expected_data.is_some()) {
            say("  compare equal")?;
        }
        faults
            .iter()
            .try_for_each(|fault| say(format_args!("line {}: UNEQUAL: {fault}", call.line)))
    }
}

/// Whether `found`, followed by blanks, starts with `expected`.
fn starts_with(found: &[u8], expected: &[u8]) -> bool {
    found.iter().chain(std::iter::repeat(&b' ')).zip(expected).all(|(one, other)| one == other)
}

fn differences(expected: &PcbCompare, status: Status, feedback: Option<&Feedback>) -> Vec<String> {
    let mut faults = Vec::new();
    let mut compare = |what, found: &str, expected: &str| {
        let fault = || format!("the {what} is '{found}', not '{expected}'");
        faults.extend((found != expected).then(fault));
    };
    match (&*expected.status, status.as_str().trim()) {
        ("XX", _) | ("OK", "" | "GA" | "GC" | "GK") => {}
        (expected, found) => compare("status", found, expected),
    }
    let (level, key) = feedback.map_or((0, &[][..]), |it| (it.level(), it.key()));
    if let Some(expected) = expected.level {
        compare("level", &level.to_string(), &expected.to_string());
    }
    if !expected.segment.is_empty() {
        let segment = feedback.and_then(Feedback::segment);
        compare("segment", segment.as_ref().map_or("", |name| name.as_str()), &expected.segment);
    }
    if let Some(expected) = expected.key_length {
        compare("key length", &key.len().to_string(), &expected.to_string());
    }
    let length = expected.key_length.unwrap_or(expected.key.trim_ascii_end().len());
    let wanted = &expected.key[..length.min(expected.key.len())];
    if !wanted.trim_ascii().is_empty() && !starts_with(key, wanted) {
        faults.push(format!("the key is {}, not {}", show::bytes(key), show::bytes(wanted)));
    }
    faults
}
