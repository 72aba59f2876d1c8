//! Runs an application in a test: the real control region, on a disk in memory, with no listeners.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use downey_actors::input::Entry;
use downey_actors::message::{Answer, Origin, Route, Segments, text_of};
use downey_actors::{Hub, Refusal};
use downey_config::{Depth, Name, Reader, SensitiveSegment, Settings, Source};
use downey_runtime::Env;
use downey_runtime::env::Thread;

use crate::application::{full_view, name};
use crate::control::{ControlRegion, Setup, System, SystemError};
use crate::ims::Cause;
use crate::{Abend, Application, Child, Ims, Root, Segment, Unit, batch};

/// How long a call waits before it fails the test.
const PATIENCE: Duration = Duration::from_secs(60);
const ORIGIN: Origin = Origin { lterm: Name::new("TEST"), user: None };

/// A running system, which stops when it is dropped. Its calls block, so use it from a plain
/// `#[test]`; threads may share it.
///
/// # Panics
/// What a program or a command answers is returned. Anything else fails the test: a definition
/// with errors, a segment that cannot be read or seeded, or no answer within a minute.
pub struct TestSystem {
    env: Env,
    sources: Vec<Source>,
    application: Application,
    running: Option<Running>,
}

/// Why a transaction, command or batch job did not succeed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Failure {
    /// The program rejected the message, or the command failed.
    #[error("rejected: {0}")]
    Rejected(String),
    /// The JSON is not what the program takes, and was not queued.
    #[error("invalid: {0}")]
    Invalid(String),
    /// The program failed or panicked.
    #[error("abended: {0}")]
    Abended(String),
    /// The system did not run the message: its code is unknown or stopped, for example.
    #[error("refused: {0}")]
    Refused(String),
}

/// A message that abended.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct DeadLetter {
    /// The message, with its transaction code.
    pub text: String,
    /// The error, or the panic's message.
    pub reason: String,
}

struct Running {
    system: System,
    thread: JoinHandle<Result<(), SystemError>>,
}

impl TestSystem {
    /// Starts a system with empty databases.
    #[track_caller]
    pub fn start(application: Application) -> Self {
        Self::with_source(application, &[])
    }

    /// Starts a system that also has stage-1, DBD or PSB source, given as file names and text.
    #[track_caller]
    pub fn with_source(application: Application, files: &[(&str, &str)]) -> Self {
        let sources = files.iter().map(|&(name, text)| Source::new(name, text)).collect();
        let mut system = Self { env: Env::in_memory(), sources, application, running: None };
        system.restart();
        system
    }

    /// Shuts down, and starts again from what is on the disk.
    #[track_caller]
    pub fn restart(&mut self) {
        if let Some(running) = self.running.take() {
            expect(running.stop());
        }
        self.running = Some(expect(self.setup().and_then(Running::start)));
    }

    /// The running tree, for a fuzzer.
    #[doc(hidden)]
    pub fn hub(&self) -> Arc<Hub> {
        self.with_hub(async |hub| hub.clone())
    }

    /// Restarts with other code, as a deployment does.
    #[track_caller]
    pub fn upgrade(&mut self, application: Application) {
        self.application = application;
        self.restart();
    }

    /// Enters a transaction code and its text. Gives the reply's segments end to end, which is
    /// empty if there is no reply.
    pub fn text(&self, text: &str) -> Result<String, Failure> {
        match self.with_hub(async |hub| hub.enter(entry(text)).await)? {
            Answer::Reply(segments) => Ok(joined(&segments)),
            Answer::NoReply => Ok(String::new()),
            Answer::Rejected(segments) => Err(Failure::Rejected(joined(&segments))),
            Answer::Abended(notice) => Err(Failure::Abended(self.explain(text, notice))),
            Answer::Discarded(text) => Err(Failure::Refused(text)),
        }
    }

    /// Enters JSON, with the checks that `POST /v1/transactions/CODE` makes.
    #[track_caller]
    pub fn post(&self, code: &str, json: &str) -> Result<String, Failure> {
        let code = name(code);
        let transaction =
            self.with_hub(async |hub| hub.definitions.transactions.get(&code).cloned());
        if let Some(transaction) = transaction {
            let check = self.application.json_check(transaction.program);
            let check = check.ok_or_else(|| format!("{code} takes text, not JSON"));
            check.and_then(|check| check(json)).map_err(Failure::Invalid)?;
        }
        self.text(&format!("{code} {json}"))
    }

    /// Posts `message` as JSON, and reads the reply. No reply reads as `()` or `None`.
    #[track_caller]
    pub fn call<Reply: serde::de::DeserializeOwned>(
        &self,
        code: &str,
        message: &impl serde::Serialize,
    ) -> Result<Reply, Failure> {
        let reply = self.post(code, &expect(serde_json::to_string(message)))?;
        let read = serde_json::from_str(if reply.is_empty() { "null" } else { &reply });
        Ok(expect(read.map_err(|error| format!("the reply {reply:?} is of another type: {error}"))))
    }

    /// Queues a transaction code and its text, without waiting for it to run.
    pub fn enqueue(&self, text: &str) -> Result<(), Failure> {
        Ok(self.with_hub(async |hub| hub.enter_for_later(entry(text), Route::Nowhere).await)?)
    }

    /// Waits for the effect of work in the background.
    #[track_caller]
    pub fn wait_until(&self, mut condition: impl FnMut() -> bool) {
        let began = Instant::now();
        while !condition() {
            assert!(began.elapsed() < PATIENCE, "the condition is still false after {PATIENCE:?}");
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    /// Enters an operator command, and gives the lines that it shows.
    pub fn command(&self, command: &str) -> Result<String, Failure> {
        let reply = self.with_hub(async |hub| hub.command(command.into()).await)?;
        let text = reply.text.join("\n");
        if reply.rc == 0 { Ok(text) } else { Err(Failure::Rejected(text)) }
    }

    /// A transaction's dead letters, oldest first.
    #[track_caller]
    pub fn dead_letters(&self, code: &str) -> Vec<DeadLetter> {
        let code = name(code);
        let letters = self.with_hub(async |hub| {
            assert!(hub.queues.contains_key(&code), "there is no transaction {code}");
            hub.dead_letters(code, None, usize::MAX).await
        });
        let letters = expect(letters).into_iter().map(|(_, letter)| DeadLetter {
            text: joined(&letter.message.segments),
            reason: letter.failure.reason,
        });
        letters.collect()
    }

    /// Takes a logical terminal's oldest message, waiting for one if need be.
    #[track_caller]
    pub fn output(&self, lterm: &str) -> String {
        let name = name(lterm);
        expect(self.with_hub(async |hub| {
            let lterm = hub.lterms.get(name).ok_or_else(|| Refusal::Unknown(lterm.into()))?;
            loop {
                if let Some((id, message)) = lterm.next(hub, PATIENCE).await?
                    && lterm.acknowledge(hub, id).await?
                {
                    return Ok::<_, Refusal>(joined(&message.segments));
                }
            }
        }))
    }

    /// Reads a segment.
    #[track_caller]
    pub fn get<S: Segment>(&self, key: S::Key<'_>) -> Option<S> {
        self.on_database::<S, _>(async |unit| unit.get(key).await)
    }

    /// Reads all the roots of a database.
    #[track_caller]
    pub fn scan<S: Root>(&self) -> Vec<S> {
        self.on_database::<S, _>(async |unit| unit.scan().take(unit, usize::MAX).await)
    }

    /// Reads all of one parent's children.
    #[track_caller]
    pub fn children<S: Child>(&self, parent: <S::Parent as Segment>::Key<'_>) -> Vec<S> {
        self.on_database::<S, _>(async |unit| unit.children(parent).take(unit, usize::MAX).await)
    }

    /// Seeds a root.
    #[track_caller]
    pub fn insert<S: Root>(&self, segment: &S) {
        self.on_database::<S, _>(async |unit| unit.insert(segment).await);
    }

    /// Seeds a child.
    #[track_caller]
    pub fn insert_under<S: Child>(&self, parent: <S::Parent as Segment>::Key<'_>, segment: &S) {
        self.on_database::<S, _>(async |unit| unit.insert_under(parent, segment).await);
    }

    /// Runs a batch job on a PSB, and commits when it returns.
    #[track_caller]
    pub fn batch<T>(
        &self,
        psb: &str,
        job: impl AsyncFnOnce(&mut Ims) -> Result<T, Abend>,
    ) -> Result<T, Failure> {
        let psb = name(psb);
        let outcome = self.with_hub(async |hub| batch::run_online(hub, psb, job).await);
        outcome.map_err(|error| Failure::Abended(error.to_string()))
    }

    /// Runs one of the application's programs as a BMP, and gives what it printed.
    #[track_caller]
    pub fn run(&self, program: &str, parameters: &str) -> Result<String, Failure> {
        let request = batch::JobRequest {
            parameters: parameters.into(),
            ..batch::JobRequest::new(name(program))
        };
        let outcome = self.with_hub(async |hub| hub.run_job(request).await);
        outcome
            .map(|report| report.lines.join("\n"))
            .map_err(|error| Failure::Abended(error.to_string()))
    }

    /// A client is not told why its message abended, but a test wants to know.
    fn explain(&self, text: &str, notice: String) -> String {
        let code = Name::from_bytes(entry(text).segments.first_word());
        let letters = code.map_or_else(Vec::new, |code| self.dead_letters(code.as_str()));
        match letters.iter().rfind(|letter| letter.text.eq_ignore_ascii_case(text)) {
            Some(letter) => format!("{notice}: {}", letter.reason),
            None => notice,
        }
    }

    /// Runs `work` with every right to the database of `S`, and again if it loses a deadlock.
    #[track_caller]
    fn on_database<S: Segment, T>(
        &self,
        work: impl AsyncFn(&mut Unit<'_>) -> crate::Result<T>,
    ) -> T {
        expect(self.with_hub(async |hub| {
            let dbd = hub.definitions.dbds.get(&S::SHAPE.database);
            let mut psb = full_view(ORIGIN.lterm, dbd.iter().map(|dbd| dbd.name));
            for (pcb, dbd) in psb.databases.iter_mut().zip(dbd) {
                let (all, procopt) = (dbd.segments.iter(), pcb.procopt);
                pcb.segments = all.map(|it| SensitiveSegment::new(it.name, procopt)).collect();
            }
            let psb = Arc::new(psb);
            loop {
                let mut ims = Ims::of(crate::ims::Session::online(hub, &psb)?);
                match work(&mut Unit::new(&mut ims)).await.map_err(Abend::from) {
                    Ok(value) => return ims.checkpoint().await.map(|()| value),
                    Err(abend) if matches!(*abend.0, Cause::Deadlock) => {}
                    Err(abend) => return Err(abend),
                }
            }
        }))
    }

    #[track_caller]
    fn with_hub<T>(&self, work: impl AsyncFnOnce(&Arc<Hub>) -> T) -> T {
        let work = async { Some(work(&self.running.as_ref()?.system.hub().await?).await) };
        let outcome =
            expect(Thread::new()).run(async { tokio::time::timeout(PATIENCE, work).await });
        let outcome = expect(outcome.map_err(|_| format!("no answer came in {PATIENCE:?}")));
        expect(outcome.ok_or("the system has shut down"))
    }

    fn setup(&self) -> Result<Setup, String> {
        let reader = Reader::new().declared(self.application.definitions());
        let report = self.sources.iter().cloned().fold(reader, Reader::source).finish(Depth::Full);
        if report.has_errors() {
            return Err(report.render(false));
        }
        let mut settings = Settings::default();
        // Each log file is written in full when it is made, and here that takes memory.
        settings.log.file_size.0 = 1 << 20;
        Ok(Setup {
            env: self.env.clone(),
            settings: Arc::new(settings),
            programs: Arc::new(self.application.programs(&report.definitions)?),
            definitions: Arc::new(report.definitions),
            data: "data".into(),
            listen: false,
        })
    }
}

impl Drop for TestSystem {
    fn drop(&mut self) {
        let Some(running) = self.running.take() else { return };
        if std::thread::panicking() {
            running.system.shut_down();
        } else {
            expect(running.stop());
        }
    }
}

impl Running {
    fn start(setup: Setup) -> Result<Self, String> {
        let (opened, handle) = std::sync::mpsc::channel();
        let thread = std::thread::spawn(move || {
            expect(Thread::new()).run(async {
                let region = ControlRegion::open(setup)?;
                let _ = opened.send(region.system());
                region.run().await
            })
        });
        match handle.recv() {
            Ok(system) if expect(Thread::new()).run(system.hub()).is_some() => {
                Ok(Self { system, thread })
            }
            _ => Err(join(thread).err().unwrap_or_else(|| "the system did not start".into())),
        }
    }

    fn stop(self) -> Result<(), String> {
        self.system.shut_down();
        join(self.thread)
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(format!("{} {refusal}", refusal.code()))
    }
}

fn join(thread: JoinHandle<Result<(), SystemError>>) -> Result<(), String> {
    thread.join().map_err(|_| "the control region panicked")?.map_err(|error| error.to_string())
}

fn entry(text: &str) -> Entry {
    Entry { segments: [text].into_iter().collect(), origin: ORIGIN, key: None }
}

fn joined(segments: &Segments) -> String {
    text_of(&segments.joined())
}

/// Like `unwrap`, but shows the error as it is written for people.
#[track_caller]
fn expect<T>(outcome: Result<T, impl std::fmt::Display>) -> T {
    match outcome {
        Ok(value) => value,
        Err(error) => panic!("{error}"),
    }
}
