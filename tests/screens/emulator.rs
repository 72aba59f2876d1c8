//! The phonebook sample in s3270.

use std::io::Write;
use std::process::{ChildStdin, Command, Stdio};

use crate::gateway::Gateway;
use crate::harness::{Folder, Process, Server, assert_has, wait_for, wait_until};

pub struct Emulator {
    process: Process,
    input: ChildStdin,
    read: usize,
}

impl Emulator {
    fn start(model: &str) -> Self {
        Self::with(&["-model", model])
    }

    pub fn with(args: &[&str]) -> Self {
        let mut process = Process::with_input(Command::new("s3270").args(args), Stdio::piped());
        Self { input: process.take_input(), process, read: 0 }
    }

    /// Runs some actions, and gives what they print.
    fn attempt(&mut self, actions: &str) -> String {
        writeln!(self.input, "{actions}").unwrap();
        let said = wait_for(actions, || {
            let said = self.process.stdout().split_off(self.read);
            (said.ends_with("\nok\n") || said.ends_with("\nerror\n")).then_some(said)
        });
        self.read += said.len();
        said
    }

    #[track_caller]
    pub fn run(&mut self, actions: &str) -> String {
        let said = self.attempt(actions);
        assert!(said.ends_with("ok\n"), "{actions}: {said}");
        said
    }

    /// Waits for words, whatever blanks lie between them.
    #[track_caller]
    pub fn shows(&mut self, words: &str) {
        wait_until(words, || {
            Vec::from_iter(self.run("Ascii()").split_whitespace()).join(" ").contains(words)
        });
    }

    /// Fills in the phonebook's screen, and presses a key.
    #[track_caller]
    fn fill(&mut self, name: &str, extension: &str, key: &str) {
        self.run(&format!(
            r#"EraseInput() Home() String("{name}") Tab() String("{extension}") {key}"#
        ));
    }
}

fn phonebook() -> Folder {
    let folder = Folder::empty();
    folder.run("init", &["--sample", "phonebook", "--set", "log.file_size=256KiB"]).succeeds();
    assert_has(&folder.run("check", &[]).succeeds(), "no problems");
    folder.run("build", &[]).succeeds();
    folder
}

#[test]
fn the_phonebook_runs_in_either_protocol() {
    let folder = phonebook();
    let server = folder.serve(&[]);
    let address = server.address("tn3270");
    let mut first = Emulator::start("3279-4");
    first.run(&format!("Connect(DESK1@{address})"));
    assert_has(&first.run("Query(LuName)"), "DESK1");
    first.run(r#"String("/for phone") Enter()"#);
    first.fill("library", "", "Enter()");
    first.shows("EXTENSION 1105");
    first.fill("garage", "", "PF(4)");
    first.shows("TYPE AN EXTENSION");
    first.run(r#"String("77") PF(4)"#);
    first.shows("ADDED");
    assert_has(&first.run("ReadBuffer(Ascii)"), "42=f6");
    first.run(r#"Clear() String("/HOLD") Enter()"#);
    first.run(r#"String("/RELEASE CONV 1") Enter()"#);
    first.shows("CONVERSATION 1");

    // `N:` declines TN3270E.
    let mut second = Emulator::start("3278-2");
    second.attempt(&format!("Connect(N:DESK1@{address})"));
    second.shows("that LU name is in use");
    second.attempt("Disconnect()");
    second.run(&format!("Connect(N:{address})"));
    second.run(r#"String("phone") Enter()"#);
    second.fill("garage", "", "PF(6)");
    second.shows("DELETED");
    second.run("PF(3)");
    second.shows("THE CONVERSATION HAS ENDED");
    second.fill("library", "9", "PF(5)");
    second.shows("CHANGED");

    let report = folder.run("run", &["PHONERPT"]).succeeds();
    assert_has(&report, "LIBRARY               9");
    assert_has(&report, " 10 NAMES");
}

#[test]
fn a_conversation_goes_on_across_a_takeover() {
    let folder = phonebook();
    let witness = format!("xrf.witness=file:{}", folder.join("witness").display());
    let start = |data: &str, id: &str| {
        let data = folder.join(data).display().to_string();
        folder.serve(&["--data", &data, "--set", id, "--set", &witness, "--set", "xrf.timeout=10m"])
    };
    let (mut first, second) = (start("data", "system.id=IMS1"), start("second", "system.id=IMS2"));
    let is_protected = |server: &Server| server.status().is_some_and(|it| it["protected"] == true);
    wait_until("a protected pair", || is_protected(&first) && is_protected(&second));
    let gateway = Gateway::serving(&[first.address("http"), second.address("http")]);

    let connect = format!("Connect({})", gateway.address("tn3270"));
    let [mut idle, mut waiting] = ["3279-2"; 2].map(Emulator::start);
    idle.run(&format!(r#"{connect} String("/SIGN ON CLERK") Enter()"#));
    idle.run(r#"String("PHONE") Enter()"#);
    idle.fill("garage", "77", "PF(4)");
    idle.run("PF(8)");
    idle.shows("PF8 LISTS MORE");
    idle.run(r#"String("UNSENT")"#);

    // The other terminal's step is logged, and has not run.
    waiting.run(&format!(r#"{connect} String("/FOR PHONE") Enter()"#));
    first.command("/PSTOP TRAN PHONE");
    waiting.run("Set(aidWait,false)");
    waiting.fill("attic", "88", "PF(4)");
    wait_until("the input", || {
        first.command("QRY TRAN NAME(PHONE) SHOW(QCNT)")["rows"][0]["LQCnt"] == 1
    });

    first.kill();
    wait_until("the screen to be painted again", || !idle.run("Ascii()").contains("UNSENT"));
    second.command("/START TRAN PHONE");
    waiting.shows("ADDED");
    waiting.shows("CONVERSATION 1");

    // The SPA still has its count, and its place in the list.
    idle.run("PF(8)");
    idle.shows("THAT IS THE END OF THE BOOK");
    idle.shows("WORKSHOP 1109");
    idle.fill("garage", "78", "PF(5)");
    idle.shows("CONVERSATION 2");
    assert_has(&second.command("/DIS USER ALL").to_string(), "CLERK");
    idle.attempt(r#"Clear() String("/RCLSDST") Enter()"#);
    wait_until("the gateway to hang up", || {
        idle.run("Query(ConnectionState)").contains("not-connected")
    });
}
