//! COBOL and C programs, built and run by the binary. Those of `compiled` need GnuCOBOL.

#[cfg(feature = "outside-tests")]
mod compiled;

use crate::harness::{Folder, assert_has, run};

fn program(statements: &str) -> String {
    let start = "IDENTIFICATION DIVISION.\nPROGRAM-ID. ANY-NAME.\nPROCEDURE DIVISION.\n";
    let cards = start.lines().chain(statements.lines());
    cards.map(|card| format!("       {card}\n")).collect()
}

#[test]
fn check_reports_what_a_program_uses_that_is_lacking() {
    let folder = Folder::with_defs(&[("library.asm", include_str!("defs/library.asm"))]);
    let statements = "EXEC CICS RETURN END-EXEC\nexec sql commit end-exec\nCALL 'MQPUT'\n\
                      EXEC DLI STAT END-EXEC\nCALL 'DFS0AER'\nMOVE X'F1F2' TO A\nCALL 'CEEDAYS'\n\
                      MOVE X'3F' TO A";
    folder.write("programs/OLD.cbl", program(statements));
    let said = folder.run("check", &["--json"]).exits_with(1).stdout;
    let report: serde_json::Value = serde_json::from_str(&said).unwrap();
    let problems = report["problems"].as_array().unwrap().iter();
    let shown: Vec<_> =
        problems.map(|it| format!("{} {} {}", it["line"], it["severity"], it["message"])).collect();
    let expected = [
        r#"4 "error" "Downey does not support EXEC CICS"#,
        r#"5 "error" "Downey does not support EXEC SQL"#,
        r#"6 "error" "Downey does not support MQ"#,
        r#"7 "error" "Downey does not support EXEC DLI STAT"#,
        r#"8 "warning" "there is no program DFS0AER"#,
        r#"9 "warning" "X'F1F2' looks like EBCDIC text"#,
        r#"11 "warning" "X'3F' is a question mark"#,
    ];
    assert_eq!(shown.len(), expected.len(), "{shown:?}");
    shown.iter().zip(expected).for_each(|(shown, expected)| assert_has(shown, expected));
}

#[test]
fn check_reads_no_remarks_and_says_what_it_cannot_reach() {
    let folder = Folder::with_defs(&[("library.asm", include_str!("defs/library.asm"))]);
    let remarks = "ANY-NAME.\n       REMARKS. WE INVOKE NO\n           EXEC CICS.\n";
    folder.write("programs/OLD.cbl", program("CALL 'ANY-NAME'").replace("ANY-NAME.\n", remarks));
    folder.write("programs/FREE.cbl", program("GOBACK.").replace("       ", ""));
    let said = folder.run("check", &["--json"]).succeeds();
    assert_has(&said, "there is no program ANY-NAME");
    assert_has(&said, "its PROGRAM-ID starts before column 8");
}

#[test]
fn a_missing_compiler_is_named_by_its_package() {
    let folder = Folder::with_defs(&[]);
    folder.write("programs/A.cbl", program("GOBACK."));
    run(folder.command("build", &[]).env("PATH", ""), "").fails_with("package gnucobol3");
    folder.serve(&[]).wait_for_output("downey build");
}
