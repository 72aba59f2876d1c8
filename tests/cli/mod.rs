//! Each command, as a shell runs it.

mod check;
mod clients;
mod console;
mod demo;
mod dli;
mod explain;
mod init;
mod new;
mod run;

use crate::harness::{assert_has, command, downey};

#[test]
fn bad_usage_has_status_2() {
    let misuses: &[&[&str]] = &[
        &[],
        &["nonsense"],
        &["demo", "--forever"],
        &["init"],
        &["init", "unmade", "--scale", "2"],
        &["init", "unmade", "--sample", "bank", "--scale", "0"],
        &["check"],
        &["serve"],
        &["send", "--to", "127.0.0.1:0"],
        &["send", "--to", "8080", "BALANCE 1"],
        &["send", "--to", "127.0.0.1:0", "--timeout", "soon", "BALANCE 1"],
        &["cmd", "--to", "127.0.0.1:0"],
        &["console", "--to", "127.0.0.1:0", "extra"],
        &["dli", "unmade"],
        &["dli", "unmade", "--psb", "FARTOOLONG"],
        &["load", "--to", "127.0.0.1:0", "--count", "1", "--duration", "1s"],
        &["load", "--connect", "127.0.0.1:0", "--clients", "0"],
        &["load", "--connect", "127.0.0.1:0", "--rate", "0"],
    ];
    for args in misuses {
        let ended = downey(args).exits_with(2);
        assert_eq!(ended.stdout, "", "{args:?}");
        assert_has(&ended.stderr, "--help");
    }
}

#[test]
fn version_and_help_are_results() {
    assert_eq!(
        downey(&["--version"]).succeeds(),
        format!("downey {}\n", env!("CARGO_PKG_VERSION"))
    );
    for client in ["send", "cmd", "console", "load"] {
        assert_has(&downey(&[client, "--help"]).succeeds(), "[default: 127.0.0.1:8080]");
    }
}

#[test]
fn a_closed_output_is_no_panic() {
    for args in [&["--help"][..], &["check", "examples/bank"], &["dli", "unmade", "--psb", "A"]] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let status = command(args).stdout(writer.try_clone().unwrap()).stderr(writer).status();
        assert!(matches!(status.unwrap().code(), Some(0 | 1)), "{args:?}");
    }
}
