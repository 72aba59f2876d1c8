//! `downey bts`: runs a script on the real control region, with no listeners, and prints the trace.

pub(super) mod script;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use downey_actors::Hub;
use downey_actors::input::Entry;
use downey_actors::message::{Answer, Origin, Segments, Terms};
use downey_actors::monitor::{Happening, Outcome as Ending};
use downey_config::{Definitions, Transaction};
use downey_regions::control::{ControlRegion, Setup};
use script::{Definition, Input, Script};

use crate::Name;
use crate::cli::folder::Folder;
use crate::cli::{Failure, Outcome, Product, output, process, remote, server};

const POLL: Duration = Duration::from_millis(1);

#[derive(clap::Args)]
pub struct Bts {
    #[command(flatten)]
    folder: Folder,
    /// The script
    script: PathBuf,
    /// How long one message may take, with those that it causes
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = remote::time)]
    timeout: Duration,
}

/// One pass through a script.
#[derive(Default)]
struct Run {
    next_event: u64,
    /// By PSB, PCB and function.
    calls: BTreeMap<(Name, Name, Name), u64>,
    failures: usize,
}

impl Bts {
    pub fn run(self, product: &Product) -> Outcome {
        process::trace("error")?;
        let name = self.script.display();
        let in_script = |problem: String| Failure::new(format_args!("{name}: {problem}."));
        let text = downey_config::read_source_file(&self.script)
            .and_then(|it| std::io::read_to_string(&it[..]));
        let text = text.map_err(|cause| in_script(format!("it cannot be read: {cause}")))?;
        let script = Script::parse(&text).map_err(in_script)?;
        script.remarks.iter().for_each(|remark| output::note(format_args!("{name}: {remark}.")));
        let mut definitions = self.folder.definitions(product)?;
        for definition in &script.definitions {
            define(&mut definitions, definition).map_err(in_script)?;
        }
        let settings = self.folder.settings()?;
        if !(settings.xrf.witness.is_empty() && settings.rsr.active.is_empty()) {
            let remedy = "Run the script on a system of its own.";
            return Err(Failure::new(format_args!("this system has a standby. {remedy}")));
        }
        let setup = server::setup(product, &self.folder, definitions, settings)?;
        process::block_on(async {
            let control = ControlRegion::open(Setup { listen: false, ..setup })?;
            let system = control.system();
            let perform = async {
                let Some(hub) = system.hub().await else { return Ok(()) };
                let outcome = self.perform(&hub, &script).await;
                system.shut_down();
                outcome
            };
            let (ended, performed) = tokio::join!(control.run(), perform);
            ended.map_err(Failure::from).and(performed)
        })
    }

    async fn perform(&self, hub: &Hub, script: &Script) -> Outcome {
        let mut run = Run::default();
        hub.trace_everything();
        for input in &script.inputs {
            tokio::time::timeout(self.timeout, run.enter(hub, input)).await.map_err(|_| {
                Failure::new(format_args!(
                    "the message has not ended after {:?}. Is its code stopped, or its program \
                     missing? --timeout allows more time.",
                    self.timeout
                ))
            })??;
            output::line("")?;
        }
        output::line("PSB      PCB      CALL    COUNT")?;
        for ((psb, pcb, function), count) in &run.calls {
            output::line(format_args!("{psb:8} {pcb:8} {function:4} {count:8}"))?;
        }
        match run.failures {
            0 => Ok(()),
            count => Err(Failure::new(format_args!("{count} messages were refused or abended."))),
        }
    }
}

fn define(definitions: &mut Definitions, definition: &Definition) -> Result<(), String> {
    let Definition { line, code, program, spa_bytes } = *definition;
    if !definitions.programs.contains_key(&program) {
        return Err(format!("line {line}: there is no PSB {program}. Put its source in defs/"));
    }
    let new = || Transaction { single_mode: true, ..Transaction::new(code, program) };
    let transaction = definitions.transactions.entry(code).or_insert_with(new);
    (transaction.program, transaction.spa_bytes) = (program, spa_bytes.or(transaction.spa_bytes));
    Ok(())
}

impl Run {
    async fn enter(&mut self, hub: &Hub, input: &Input) -> Outcome {
        input.segments.iter().try_for_each(|segment| output::line(format_args!("> {segment}")))?;
        let segments: Segments = input.segments.iter().collect();
        let (session, word) = (hub.own_session(input.lterm), segments.first_word());
        let names_code = Name::from_bytes(word).is_some_and(|code| hub.queues.contains_key(&code));
        let runs = names_code || !word.starts_with(b"/") && hub.is_conversing(&session).await?;
        let entry =
            Entry { segments, origin: Origin { lterm: input.lterm, user: None }, key: None };
        let answer = hub.enter_in(&session, entry, Terms::default()).await;
        let has_run = runs && !matches!(answer, Err(_) | Ok(Answer::Discarded(_)));
        self.print_trace(hub, input, has_run.into()).await?;
        let lines = match answer {
            Ok(answer) => {
                self.failures += usize::from(matches!(answer, Answer::Discarded(_)));
                answer.into_segments().to_text()
            }
            Err(refusal) => {
                self.failures += 1;
                vec![format!("{} {refusal}", refusal.code())]
            }
        };
        lines.iter().try_for_each(|line| output::line(format_args!("< {line}")))
    }

    /// Prints events until `unfinished` messages have ended, and all that they switch to.
    async fn print_trace(&mut self, hub: &Hub, input: &Input, mut unfinished: u64) -> Outcome {
        loop {
            for (number, event) in hub.trace_from(self.next_event) {
                if let missed @ 1.. = number - self.next_event.max(1) {
                    output::line(format_args!("  ({missed} events came too fast, and are lost)"))?;
                }
                self.next_event = number + 1;
                let is_shown = match event.what {
                    Happening::Call { pcb, function, is_database, .. } => {
                        *self.calls.entry((event.program, pcb, function)).or_default() += 1;
                        if is_database {
                            input.shows_database_calls
                        } else {
                            input.shows_message_calls
                        }
                    }
                    Happening::Output { to } => {
                        let runs = hub.queues.get(&to).is_some_and(|queue| queue.is_schedulable());
                        unfinished += u64::from(runs);
                        true
                    }
                    Happening::End(ending) => {
                        self.failures += usize::from(ending == Ending::Abended);
                        unfinished =
                            unfinished.saturating_sub((ending != Ending::BackedOut).into());
                        true
                    }
                    _ => true,
                };
                if is_shown {
                    output::line(format_args!("  {:8} {event}", event.program))?;
                }
            }
            if unfinished == 0 {
                return Ok(());
            }
            tokio::time::sleep(POLL).await;
        }
    }
}
