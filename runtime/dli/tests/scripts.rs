//! Golden scripts on the databases of [`crate::stock`], [`crate::school`] and [`crate::bank`].
//!
//! A line is a call as [`Program::call`] takes it, or one of `fill`, `enrol`, `verify`, `commit`, `backout`,
//! `inquiry`, `offline`, `stop PART...`, `terminal LTERM` and `list PCB`.
//! A call prints its status, level, segment name, key feedback
//! and the data that it got.

use std::error::Error;

use downey_dli::Function;
use downey_postgres::scratch;

use crate::support::{Program, now, text};
use crate::{bank, school, stock};

struct Script(Program);

impl goldenscript::Runner for Script {
    type Command = goldenscript::Command;

    fn run(
        &mut self,
        command: &goldenscript::Command,
        _: &goldenscript::Context,
    ) -> Result<String, Box<dyn Error>> {
        let (program, line) = (&mut self.0, command.name.as_str());
        match line.split_once(' ').unwrap_or((line, "")) {
            ("fill", _) => stock::fill(program),
            ("enrol", _) => school::fill(program),
            ("verify", _) => assert_eq!(school::faults(program), [""; 0]),
            ("commit", _) => program.commit(),
            ("backout", _) => program.back_out(),
            ("inquiry", _) => program.schedule.set_read_only(true),
            ("offline", _) => program.schedule.set_offline(true),
            ("stop", parts) => bank::stop(program, parts),
            ("terminal", lterm) => program.schedule.set_terminal(lterm.parse().ok()),
            ("list", pcb) => return Ok(list(program, pcb)),
            _ => return call(program, line),
        }
        Ok(String::new())
    }
}

fn call(program: &mut Program, line: &str) -> Result<String, Box<dyn Error>> {
    let (pcb, status) = now(program.call(line))?;
    let feedback = program.schedule.feedback(pcb);
    assert_eq!(feedback.status(), status);
    let function = line.split(' ').find_map(|word| Function::parse(word.as_bytes()));
    let data =
        function.filter(|it| it.is_get() || *it == Function::Fld).map(|_| text(&program.area));
    let row = format!(
        "{} {} {:5} {:6} {}",
        text(&status.0),
        text(&feedback.level_digits()),
        feedback.segment().map(|name| name.to_string()).unwrap_or_default(),
        text(feedback.key()),
        data.unwrap_or_default()
    );
    Ok(row.trim_end().into())
}

fn list(program: &mut Program, pcb: &str) -> String {
    let mut segments = Vec::new();
    let mut status = program.status(&format!("{pcb}: GU"));
    while status.is_success() {
        segments.push(text(&program.area));
        status = program.status(&format!("{pcb}: GN"));
    }
    segments.join(" ")
}

macro_rules! scripts {
    ($databases:ident: $($name:ident)*) => {$(
        #[test]
        fn $name() -> std::io::Result<()> {
            let mut script = Script($databases::program(&scratch::store()));
            let folder = tempfile::tempdir()?;
            bank::give_files(&mut script.0, folder.path());
            goldenscript::run(&mut script, concat!("tests/scripts/", stringify!($name)))
        }
    )*};
}

scripts! {
    stock:
    sequence qualification command_codes failed_calls parentage holds inserts twins variable load
    sensitivity multiple_positioning several_pcbs refusals
}

scripts! { school: indexes relationships fields }

scripts! { bank: partitions areas subset_pointers field_calls msdb gsam delete_rules }
