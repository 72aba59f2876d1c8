use crate::harness::Folder;

#[test]
fn a_job_runs_offline_or_in_the_system_that_is_up() {
    let folder = Folder::bank();
    folder.run("run", &["NOBODY"]).fails_with("this binary has no program NOBODY");
    folder.run("run", &["AUDIT", "--psb", "NONE"]).fails_with("there is no PSB named NONE");
    folder.run("run", &["AUDIT", "--in", "AUDIT"]).fails_with("needs a running system");
    folder.run("run", &["AUDIT"]).succeeds();

    folder.write("defs/LATER.asm", " APPLCTN GPSB=LATER\n TRANSACT CODE=LATER,PRTY=(0,0,1)\n");
    let server = folder.serve(&[]);
    folder.run("run", &["NOBODY"]).fails_with("the running binary has no program NOBODY");
    server.client("send", &["--no-wait", "LATER 1 1 1 25"]).succeeds();
    folder.run("run", &["DEBCRED", "--in", "LATER"]).succeeds();
    assert_eq!(server.transact("BALANCE 1"), "OK 25");
}
