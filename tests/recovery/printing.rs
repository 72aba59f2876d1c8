//! `downey log print`

use super::deposit;
use crate::harness::{Folder, assert_has};

#[test]
fn every_change_is_named_wherever_printing_starts() {
    let folder = Folder::bank();
    let mut server = folder.serve(&[]);
    server.command("/PSTOP TRAN TRANSFER");
    deposit(&server, 1, 1);
    server.terminate().succeeds();

    let all = folder.run("log print", &[]).succeeds();
    for subject in [" audit=", " statuses=", " catalog=", " db:ACCTDB="] {
        assert_has(&all, subject);
    }
    assert!(!all.contains("generation:"), "{all}");
    let last = all.lines().rfind(|line| line.contains("db:ACCTDB=")).unwrap();
    let position = last.split(' ').next().unwrap();
    let alone = folder.run("log print", &["--first", position, "--last", position]).succeeds();
    assert_eq!(alone.trim_end(), last);
    let dump = folder.run("log print", &["--contains", "TTRANSFER", "--hex"]).succeeds();
    assert_has(&dump, "\n  statuses key, 9 bytes\n    000000  54545241 4E534645 52 ");
    assert_has(&dump, "  *TTRANSFER*\n  statuses value, 2 bytes\n");
}
