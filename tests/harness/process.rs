//! A child process, with its output in files so that it never blocks.

use std::fs::{self, File};
use std::io::{Seek, Write};
use std::process::{Child, ChildStdin, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::{assert_has, wait_for};

/// The stock binary with these arguments, and none of the `DOWNEY_*` variables of this process.
pub fn command(args: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_downey"));
    command.args(args);
    for (name, _) in std::env::vars_os() {
        if name.to_string_lossy().starts_with("DOWNEY_") {
            command.env_remove(name);
        }
    }
    command
}

/// Runs the stock binary to its end, with no input.
#[track_caller]
pub fn downey(args: &[&str]) -> Finished {
    run(&mut command(args), "")
}

/// Runs `command` to its end on `input`.
#[track_caller]
pub fn run(command: &mut Command, input: impl AsRef<[u8]>) -> Finished {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(input.as_ref()).and_then(|()| file.rewind()).unwrap();
    Process::with_input(command, file.into()).wait()
}

/// A running process, which is killed when this is dropped.
pub struct Process {
    child: Child,
    output: TempDir,
}

impl Process {
    /// Starts `command`, with a pipe for its input.
    pub fn spawn(command: &mut Command) -> Self {
        Self::with_input(command, Stdio::piped())
    }

    pub fn with_input(command: &mut Command, input: Stdio) -> Self {
        let output = tempfile::tempdir().unwrap();
        let file = |name| File::create(output.path().join(name)).unwrap();
        let child = command.stdin(input).stdout(file("stdout")).stderr(file("stderr")).spawn();
        Self { child: child.unwrap_or_else(|error| panic!("{command:?}: {error}")), output }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// The pipe to its input, which ends when this is dropped.
    pub fn take_input(&mut self) -> ChildStdin {
        self.child.stdin.take().expect("it has a pipe, once")
    }

    /// What it has written so far.
    pub fn stdout(&self) -> String {
        self.written("stdout")
    }

    /// What it has logged so far.
    pub fn stderr(&self) -> String {
        self.written("stderr")
    }

    fn written(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.output.path().join(name)).unwrap()).into()
    }

    /// Waits until either output contains `text`.
    #[track_caller]
    pub fn wait_for_output(&mut self, text: &str) {
        wait_for(text, || {
            let was_running = self.is_running();
            let output = self.stdout() + &self.stderr();
            assert!(was_running || output.contains(text), "it ended without {text:?}:\n{output}");
            output.contains(text).then_some(())
        });
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    #[track_caller]
    pub fn signal(&mut self, signal: Signal) {
        assert!(self.is_running(), "it has ended already:\n{}", self.stderr());
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// `kill -9`, and waits until it is gone.
    pub fn kill(&mut self) {
        self.child.kill().and_then(|()| self.child.wait()).unwrap();
    }

    /// Sends SIGTERM, and waits for the end.
    #[track_caller]
    pub fn terminate(&mut self) -> Finished {
        self.signal(Signal::TERM);
        self.wait()
    }

    #[track_caller]
    pub fn wait(&mut self) -> Finished {
        let status = wait_for("the process to end", || self.child.try_wait().unwrap());
        Finished { status: status.code(), stdout: self.stdout(), stderr: self.stderr() }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
        if std::thread::panicking() {
            eprintln!("process {} had logged:\n{}", self.id(), self.stderr());
        }
    }
}

/// How a process ended.
#[derive(Debug)]
#[must_use]
pub struct Finished {
    /// None if a signal ended it.
    pub status: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Finished {
    /// Requires status 0, and gives the standard output.
    #[track_caller]
    pub fn succeeds(self) -> String {
        self.exits_with(0).stdout
    }

    /// Requires status 1, with `reason` once on standard error.
    #[track_caller]
    pub fn fails_with(self, reason: &str) {
        let stderr = self.exits_with(1).stderr;
        assert_has(&stderr, reason);
        assert_eq!(stderr.matches(reason).count(), 1, "{reason:?} is repeated in:\n{stderr}");
    }

    #[track_caller]
    pub fn exits_with(self, status: i32) -> Self {
        assert_eq!(self.status, Some(status), "\n{}\n{}", self.stdout, self.stderr);
        self
    }
}
