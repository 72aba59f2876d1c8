//! `downey serve`: its start, its refusals and its shutdown.

use std::net::TcpListener;

use crate::harness::{Books, Folder, Server, Signal, assert_has, downey, run};

#[test]
fn a_signal_shuts_down_in_order_and_the_next_start_is_warm() {
    let folder = Folder::bank();
    for (signal, balance) in [(Signal::TERM, "OK 5"), (Signal::INT, "OK 10")] {
        let mut server = folder.serve(&[]);
        assert_eq!(server.transact("DEBCRED 7 1 1 5"), balance);
        server.signal(signal);
        let ended = server.wait().exits_with(0);
        assert_has(&ended.stderr, "has shut down");
        assert_eq!(ended.stdout, "");
    }
    let mut server = folder.serve(&[]);
    server.wait_for_output("warm start completed");
    assert_eq!(server.audit(), Books { sum: 10, history: 2 });

    server.kill();
    folder.serve(&[]).wait_for_output("emergency restart completed");
}

#[test]
fn a_second_process_is_refused_and_the_first_is_undisturbed() {
    let folder = Folder::bank();
    let server = folder.serve(&[]);
    let endpoints = folder.read("data/endpoints.json");
    folder.run("serve", &["--free-ports"]).fails_with("STO001");
    folder.dli("BANK", "").fails_with("STO001");
    assert_eq!(folder.read("data/endpoints.json"), endpoints);
    assert_eq!(server.transact("DEBCRED 1 1 1 1"), "OK 1");
}

#[test]
fn two_data_folders_share_one_set_of_definitions() {
    let folder = Folder::bank();
    let other = folder.join("other");
    let (first, second) = (folder.serve(&[]), folder.serve(&["--data", other.to_str().unwrap()]));
    assert_eq!(first.transact("BALANCE 1"), "OK 0");
    assert_eq!(second.transact("BALANCE 1"), "ERROR there is no account 1");
}

#[test]
fn bad_definitions_are_shown_and_refuse_the_start() {
    let folder =
        Folder::with_defs(&[("stage1", " APPLCTN GPSB=HELLO\n TRANSACT CODE=HI,MOD=SNGL\n")]);
    let ended = folder.run("serve", &["--free-ports"]);
    assert_has(&ended.stderr, "stage1:2");
    assert_has(&ended.stderr, "TRANSACT CODE=HI,MOD=SNGL");
    ended.fails_with("the definitions are refused");
    assert!(!folder.join("data").exists());
}

#[test]
fn only_a_system_folder_is_served() {
    let folder = Folder::empty();
    folder.run("serve", &["--free-ports"]).fails_with("is not a system folder");
    let missing = folder.join("missing");
    downey(&["serve", missing.to_str().unwrap(), "--free-ports"]).fails_with("there is no folder");
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 0);
}

#[test]
fn free_ports_leave_a_listener_that_is_set() {
    let folder = Folder::with_defs(&[]);
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap();
    let set = format!("listen.connect={address}");
    folder.run("serve", &["--free-ports", "--set", &set]).fails_with("NET001 listen.connect");

    folder.write("downey.toml", format!("listen.connect = \"{address}\""));
    assert_ne!(folder.serve(&[]).address("connect"), address.to_string());
}

#[test]
fn an_address_that_other_machines_reach_is_refused() {
    let args = ["--free-ports", "--set", "listen.http=0.0.0.0:0"];
    Folder::with_defs(&[]).run("serve", &args).fails_with("NET002");
}

#[test]
fn settings_come_from_the_file_then_variables_then_the_command_line() {
    let folder = Folder::empty();
    folder.write("downey.toml", "\u{feff}[system]\r\nid = \"FILE\"\r\n");
    let id = |variable: Option<&str>, args: &[&str]| {
        let mut command = folder.command("serve", args);
        command.arg("--free-ports").envs(variable.map(|id| ("DOWNEY_SYSTEM_ID", id)));
        Server::start(&mut command, &folder.join("data")).status().unwrap()["id"].take()
    };
    assert_eq!(id(None, &[]), "FILE");
    assert_eq!(id(Some("VARIABLE"), &[]), "VARIABLE");
    assert_eq!(id(Some("VARIABLE"), &["--set", "system.id=SET"]), "SET");

    let misspelt = folder.run("serve", &["--free-ports", "--set", "regions.cuont=1"]);
    misspelt.fails_with("Did you mean regions.count?");
}

#[test]
fn a_variable_filters_the_trace() {
    let folder = Folder::with_defs(&[]);
    let mut command = folder.command("serve", &["--free-ports"]);
    let mut quiet = Server::start(command.env("DOWNEY_TRACE", "error"), &folder.join("data"));
    assert_eq!(quiet.terminate().exits_with(0).stderr, "");
    run(command.env("DOWNEY_TRACE", "downey=loud"), "").fails_with("DOWNEY_TRACE cannot be read");
}

#[test]
fn the_samples_stay_out_of_a_system_that_only_shares_their_names() {
    let own_program =
        Folder::with_defs(&[("stage1", " APPLCTN GPSB=BALANCE\n TRANSACT CODE=BALANCE\n")]);
    let own_layout = Folder::unloaded_bank();
    let dbd = own_layout.read("defs/ACCTDB.dbd");
    own_layout.write("defs/ACCTDB.dbd", dbd.replace("BYTES=100", "BYTES=40"));
    for folder in [own_program, own_layout] {
        let mut server = folder.serve(&[]);
        server.wait_for_output("this binary lacks the programs");
        server.client("send", &["--no-wait", "BALANCE 1"]).succeeds();
        assert_eq!(server.metric("downey_queue_waiting{transaction=\"BALANCE\"}"), 1.0);
    }

    let extended = Folder::bank();
    extended.write("defs/more", " APPLCTN GPSB=HELLO\n TRANSACT CODE=HELLO\n");
    assert_eq!(extended.serve(&[]).transact("BALANCE 1"), "OK 0");
}

#[test]
#[cfg(target_os = "linux")]
fn a_second_signal_ends_a_process_that_is_stuck() {
    use rustix::fs::{CWD, Mode, mkfifoat};

    let folder = Folder::empty();
    let settings = folder.join("downey.toml");
    mkfifoat(CWD, &settings, Mode::RWXU).unwrap();
    let mut stuck = crate::harness::Process::spawn(&mut folder.command("serve", &["--free-ports"]));
    // This returns once the server has begun to read, and then keeps it waiting.
    let _writer = std::fs::File::create(settings).unwrap();
    stuck.signal(Signal::TERM);
    stuck.signal(Signal::INT);
    stuck.wait().fails_with("a second signal");
}

#[test]
fn a_low_limit_on_open_files_is_raised() {
    let folder = Folder::with_defs(&[]);
    let mut shell = std::process::Command::new("sh");
    shell.args(["-c", r#"ulimit -S -n 64 && exec "$0" serve "$1" --free-ports"#]);
    shell.args([env!("CARGO_BIN_EXE_downey"), folder.path()]);
    let server =
        Server::start(shell.env("DOWNEY_LIMITS_CLIENT_TIMEOUT", "1h"), &folder.join("data"));
    let _idle: Vec<_> = (0..100).map(|_| server.open("http")).collect();
    assert_eq!(server.get("/v1/status").status, 200);
}

#[test]
fn under_systemd_it_says_when_it_listens_and_gives_each_line_a_priority() {
    let folder = Folder::bank();
    folder.write("defs/absent", " APPLCTN GPSB=ABSENT\n TRANSACT CODE=ABSENT,MODE=SNGL\n");
    let systemd = std::os::unix::net::UnixDatagram::bind(folder.join("notify")).unwrap();
    systemd.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
    let service = || {
        let mut shell = std::process::Command::new("sh");
        let script = r#"export JOURNAL_STREAM=$(stat -Lc %d:%i /proc/$$/fd/2); exec "$@""#;
        shell.args(["-c", script, "sh", env!("CARGO_BIN_EXE_downey"), "serve", folder.path()]);
        shell.arg("--free-ports").env("NOTIFY_SOCKET", folder.join("notify"));
        shell
    };

    let mut server = Server::spawn(&mut service(), &folder.join("data"));
    let mut word = [0; 16];
    let length = systemd.recv(&mut word).unwrap();
    assert_eq!(&word[..length], b"READY=1\n");
    assert_eq!(server.transact("BALANCE 7"), "OK 0");
    assert_has(&run(&mut service(), "").stderr, "<3>error: STO001");
    let journal = server.terminate().stderr;
    assert_has(&journal, "<6>DFS994I");
    assert_has(&journal, "<4>this binary lacks");
}
