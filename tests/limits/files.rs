//! A file that is far larger than memory, wherever a command reads one whole.

use std::fs::File;

use crate::harness::{Folder, Process, assert_has, command};

#[test]
fn a_huge_file_is_refused_by_name() {
    let folder = Folder::unloaded_bank();
    let huge = folder.join("huge");
    File::create(&huge).unwrap().set_len(1 << 40).unwrap();
    let (dir, file) = (folder.path(), huge.to_str().unwrap());
    for (args, reason) in [
        (&["check", file][..], "16 MiB"),
        (&["bts", dir, file], "16 MiB"),
        (&["load", "--workload", file, "--to", "127.0.0.1:0"], "16 MiB"),
        (&["db", "unload", dir, "ACCTDB", "-", "--copybook", file], "16 MiB"),
        (
            &["serve", dir, "--free-ports", "--set=tls.certificate=huge", "--set=tls.key=huge"],
            "1 MiB",
        ),
        #[cfg(feature = "sql")]
        (&["serve", dir, "--free-ports", "--set=sql.copybooks=ACCTDB.ACCOUNT=huge"], "16 MiB"),
    ] {
        let ended = Process::spawn(&mut command(args)).wait().exits_with(1);
        let output = ended.stdout + &ended.stderr;
        assert_has(&output, "huge");
        assert_has(&output, reason);
    }
    for args in [&["dli", dir, "--psb", "BANK"][..], &["dbrc", dir]] {
        let input = File::open(&huge).unwrap().into();
        assert_has(
            &Process::with_input(&mut command(args), input).wait().exits_with(1).stderr,
            " MiB",
        );
    }
    std::fs::rename(&huge, folder.join("downey.toml")).unwrap();
    folder.run("serve", &["--free-ports"]).fails_with("over 1 MiB");
}
