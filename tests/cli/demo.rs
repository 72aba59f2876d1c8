use std::fs;
use std::net::TcpListener;
use std::process::Command;

use crate::harness::{Folder, Process, Signal, assert_has, command, run};

fn demo(scratch: &Folder, args: &[&str]) -> Command {
    let mut demo = command(&["demo"]);
    demo.args(args).env("TMPDIR", scratch.path());
    // The machine's disk may be nearly full.
    demo.env("DOWNEY_RECOVERY_FREE_SPACE_WARNING", "0");
    demo
}

fn is_empty(folder: &Folder) -> bool {
    fs::read_dir(folder.path()).unwrap().next().is_none()
}

#[test]
fn it_drives_the_bank_audits_it_and_cleans_up() {
    let scratch = Folder::empty();
    let ended = run(&mut demo(&scratch, &["--exit"]), "").exits_with(0);
    for part in ["over IMS Connect", "Throughput", "p99", "Errors       0", "The books balance."] {
        assert_has(&ended.stdout, part);
    }
    assert_eq!(ended.stderr, "");
    assert!(is_empty(&scratch));
}

#[test]
fn it_keeps_serving_beside_a_taken_port_and_its_advice_works() {
    let (scratch, taken) = (Folder::empty(), TcpListener::bind("127.0.0.1:0").unwrap());
    let address = taken.local_addr().unwrap().to_string();
    let variables = [("DOWNEY_LISTEN_HTTP", &*address), ("DOWNEY_LISTEN_CONNECT", "127.0.0.1:0")];
    let mut demo = Process::spawn(demo(&scratch, &[]).envs(variables));
    demo.wait_for_output("Ctrl-C");

    let shown = demo.stdout();
    let advice = shown.lines().filter(|line| line.contains(" --to "));
    let follow = |line: &str| {
        let line = line.replace("--duration 5s", "--count 100");
        run(Command::new("sh").args(["-c", &line]), "").succeeds()
    };
    let outputs: Vec<_> = advice.map(follow).collect();
    let [deposit, balance, display, load] = &outputs[..] else { panic!("{shown}") };
    assert!(deposit.starts_with("OK ") && deposit == balance, "{deposit} {balance}");
    assert_has(display, "DEBCRED");
    assert_has(load, "Throughput");

    demo.signal(Signal::INT);
    demo.wait().succeeds();
    assert!(is_empty(&scratch));
}

#[test]
fn an_interrupted_demo_cleans_up_too() {
    let scratch = Folder::empty();
    let mut demo = Process::spawn(&mut demo(&scratch, &["--exit"]));
    demo.wait_for_output("Downey runs");
    assert!(!demo.terminate().exits_with(1).stdout.contains("The books balance"));
    assert!(is_empty(&scratch));
}
