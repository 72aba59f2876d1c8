use serde_json::{Value, json};

use crate::harness::{Folder, assert_has, downey};

const LONE_PSB: &str = " PCB TYPE=DB,DBDNAME=GONE,PROCOPT=G,KEYLEN=4\n SENSEG NAME=ROOT\n \
                        PSBGEN PSBNAME=LONE,LANG=COBOL\n END\n";

#[test]
fn a_sound_system_gets_a_summary() {
    let summary = Folder::unloaded_bank().run("check", &[]).succeeds();
    assert_eq!(summary, "4 DBDs, 5 PSBs, 4 transactions, 0 LTERMs: no problems\n");
}

#[test]
fn every_problem_is_shown_with_its_place_and_remedy() {
    let stage1 = " APPLCTN GPSB=HELLO\n TRANSACT CODE=HI,MOD=SNGL\n";
    let folder = Folder::with_defs(&[("lone", LONE_PSB), ("stage1", stage1)]);
    let text = folder.run("check", &[]).exits_with(1).stdout;
    for part in ["lone:1", "stage1:2", "TRANSACT CODE=HI,MOD=SNGL", "help:", "2 errors"] {
        assert_has(&text, part);
    }
    assert!(!text.contains('\u{1b}'), "colour is for terminals");

    let report = folder.run("check", &["--json"]).exits_with(1).stdout;
    let report: Value = serde_json::from_str(&report).unwrap();
    let problems = report["problems"].as_array().unwrap();
    assert_eq!(problems.iter().map(|problem| &problem["line"]).collect::<Vec<_>>(), [1, 2]);
    let program = json!({ "kind": "program", "name": "HELLO" });
    assert!(report["definitions"].as_array().unwrap().contains(&program), "{report}");
}

#[test]
fn syntax_only_skips_references() {
    let folder = Folder::with_defs(&[("lone", LONE_PSB)]);
    assert_has(&folder.run("check", &["--syntax-only"]).succeeds(), "no problems");
}

#[test]
fn a_missing_file_is_a_problem() {
    assert_has(&downey(&["check", "no-such-deck"]).exits_with(1).stdout, "no-such-deck");
}

#[test]
fn only_check_and_serve_spell_out_warnings() {
    let folder = Folder::unloaded_bank();
    folder.write("defs/old.asm", " IMSCTRL IMSID=IMSP\nF FMT\n DEV TYPE=(3270,2)\n FMTEND\n");
    assert_has(&folder.serve(&[]).terminate().stderr, "does not act on IMSID");
    let said = folder.run("db verify", &[]).exits_with(0).stderr;
    assert_has(&said, "1 format: 1 warning. `downey check");
    assert!(!said.contains("IMSID"), "{said}");
}
