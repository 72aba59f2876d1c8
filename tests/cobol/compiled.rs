use std::path::Path;

use serde_json::json;

use super::program;
use crate::harness::{Folder, Server, assert_has, run, wait_until};

const SOURCE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cobol/programs");
const LENIENT: [&str; 2] = ["--set", "messages.abend_limit=100"];

fn source(name: &str) -> String {
    std::fs::read_to_string(Path::new(SOURCE).join(name)).unwrap()
}

fn library(members: &[&str]) -> Folder {
    let folder = Folder::with_defs(&[("library.asm", include_str!("defs/library.asm"))]);
    for name in members.iter().chain(&["bookseg.cpy"]) {
        folder.write(&format!("programs/{name}"), source(name));
    }
    folder.run("build", &[]).succeeds();
    folder
}

fn desk() -> Folder {
    library(&["DESK.cbl", "book#io.cob"])
}

fn enter(server: &Server, text: &str) -> String {
    server.transact(text).trim_end().into()
}

fn abend(server: &Server, text: &str) -> String {
    server.post("/v1/transactions", &[], json!({ "text": text })).body
}

#[test]
fn each_scheduling_has_fresh_storage_and_every_call_interface() {
    let folder = desk();
    let mut server = folder.serve(&[]);
    assert_eq!(enter(&server, "DESK"), "RED B001 001 11");
    assert_eq!(enter(&server, "DESK STOP"), "RED B001 002 11");
    assert_eq!(enter(&server, "DESK AIB"), "RED B001 003 11 BOOKDB  020");
    assert_eq!(enter(&server, "DESK DATE"), "20240229");
    assert_eq!(enter(&server, "DESK SHORT"), "RED B001 005 11");
    server
        .wait_for_output("DESK gave GU an I/O area of 4 bytes, and it needs 20, at DESK.cbl line");
}

#[test]
fn a_replacement_that_waits_for_the_next_call_acts_as_any_other() {
    let folder = Folder::with_defs(&[("library.asm", include_str!("defs/library.asm"))]);
    folder.write("programs/cdesk.c", source("holder.c"));
    folder.run("build", &[]).succeeds();
    let server = folder.serve(&[]);
    assert_eq!(enter(&server, "CDESK PLAIN"), "-- B001PPPPP");
    assert_eq!(enter(&server, "CDESK KEY"), "DA B001PPPPP");
    assert_eq!(enter(&server, "CDESK BACK OUT"), "-- B001PPPPP");
    assert_eq!(enter(&server, "CDESK DELETED"), "DJ B001PPPPP");
    assert_eq!(enter(&server, "CDESK TWICE"), "-- B0012TTTT");
    server.post("/v1/transactions", &[], json!({ "text": "CDESK END" }));
    assert_eq!(enter(&server, "CDESK SHOW"), "-- B001EEEEE");
}

#[test]
fn a_reply_that_waits_for_the_next_call_acts_as_any_other() {
    let bounded = "CODE=CDESK,MODE=SNGL,SEGNO=3,SEGSIZE=20";
    let defs = include_str!("defs/library.asm").replace("CODE=CDESK,MODE=SNGL", bounded);
    let folder = Folder::with_defs(&[("library.asm", &defs)]);
    folder.write("programs/cdesk.c", source("replier.c"));
    folder.run("build", &[]).succeeds();
    let server = folder.serve(&[]);
    for (way, segments) in [
        ("QUIT", json!(["ONE"])),
        ("BEFORE", json!(["ONE", "--B"])),
        ("AFTER", json!(["ONE", "--A"])),
        ("LONG", json!(["ONE", "A6--A"])),
        ("EMPTY", json!(["ONE", "QF--A"])),
        ("ZZ", json!(["ONE", "XC--A"])),
        ("ROLL BACK", json!(["--A"])),
        ("MANY", json!(["------A7A"])),
    ] {
        let answer =
            server.post("/v1/transactions", &[], json!({ "text": format!("CDESK {way}") }));
        assert_eq!(answer.json()["segments"], segments, "{way}");
    }
}

#[test]
fn every_failure_is_named_and_backed_out() {
    let folder = desk();
    let strict = ["--set", "cobol.refuse_short_areas=true"];
    let mut server = folder.serve(&[LENIENT, strict].concat());
    let line = |text| source("DESK.cbl").lines().position(|line| line.contains(text)).unwrap() + 1;
    for (input, code, cause) in [
        (
            "DESK ABEND",
            "U0321",
            format!("DESK called CEE3ABD, at DESK.cbl line {}", line("CEE3ABD")),
        ),
        (
            "DESK NOPCB",
            "U0476",
            "DESK gave CBLTDLI GU an address that is not one of its PCBs".into(),
        ),
        ("DESK FEW", "U0260", "DESK called CBLTDLI with too few arguments: GU needs an I/O".into()),
        ("DESK SHORT", "U0260", "an I/O area of 4 bytes".into()),
        ("DESK DATA", "U4006", "S0C7: BOOK-COPIES does not hold a packed number".into()),
        ("DESK WILD", "U4006", format!("not its own, at DESK.cbl line {}", line("TO FOUND-PCB"))),
        ("DESK LOST", "U4006", "NOWHERE".into()),
        ("SLOW LOOP", "U0240", "U0240".into()),
    ] {
        assert_has(&abend(&server, input), code);
        server.wait_for_output(&cause);
    }
    assert_eq!(enter(&server, "DESK"), "RED B001 001 11");
}

#[test]
fn a_build_compiles_what_changed_and_a_running_system_takes_it() {
    let folder = desk();
    let server = folder.serve(&[]);
    assert_eq!(enter(&server, "DESK"), "RED B001 001 11");
    // As an editor on another system saves it.
    folder.write(
        "programs/bookseg.cpy",
        format!("\u{FEFF}{}", source("bookseg.cpy").replace('\n', "\r\n")),
    );
    assert_eq!(folder.run("build", &[]).succeeds(), "Unchanged: 2.\n");

    folder.write("programs/bookseg.cpy", source("bookseg.cpy").replace("X(12)", "XQ"));
    folder.run("build", &[]).fails_with("programs/bookseg.cpy:3");
    folder.write("programs/bookseg.cpy", source("bookseg.cpy"));
    folder.write("programs/DESK.cbl", source("DESK.cbl").replace("'RED'", "'TAN'"));
    folder.write("programs/cdesk.c", source("cdesk.c"));
    assert_has(
        &folder.run("build", &[]).succeeds(),
        "Compiled CDESK, DESK.\nUnchanged: 1.\nThe running",
    );
    assert_eq!(enter(&server, "DESK"), "TAN B001 002 11");
    assert_eq!(enter(&server, "CDESK B001"), "1 1 B001 4");

    folder.write("programs/BAD.cbl", program("GOBACK.\nMOVE 1 TO NOTHING-HERE."));
    folder.run("build", &[]).fails_with("programs/BAD.cbl:5");
}

#[test]
fn a_build_never_breaks_a_running_system() {
    let folder = library(&["DESK.cbl", "book#io.cob", "cdesk.c"]);
    let fast = " APPLCTN GPSB=KEEPER,FPATH=YES\n TRANSACT CODE=KEEPER,MSGTYPE=(SNGLSEG,RESPONSE)\n";
    folder.write("defs/fast.asm", fast);
    let server = folder.serve(&[]);
    folder.write("programs/DESK.bak", source("DESK.cbl").replace("'RED'", "'OLD'"));
    folder.run("build", &[]).fails_with("nothing was built");
    assert_eq!(enter(&server, "DESK"), "RED B001 001 11");

    for name in ["programs/DESK.bak", "programs/cdesk.c"] {
        std::fs::remove_file(folder.join(name)).unwrap();
    }
    folder.write("programs/KEEPER.cbl", source("KEEPER.cbl"));
    assert_has(&folder.run("build", &[]).exits_with(0).stderr, "CDESK has no source");
    assert_eq!(enter(&server, "CDESK B001"), "1 1 B001 4");
    wait_until("an IFP region", || abend(&server, "KEEPER").contains("segments"));
}

#[test]
fn external_storage_is_fresh_and_every_entry_point_can_be_called() {
    let folder = library(&["KEEPER.cbl", "TALLY.cbl"]);
    folder.write("defs/more.asm", " APPLCTN GPSB=KEEPER\n TRANSACT CODE=KEEPER\n");
    let server = folder.serve(&[]);
    assert_eq!([enter(&server, "KEEPER"), enter(&server, "KEEPER")], ["21", "21"]);
}

#[test]
fn an_online_change_reaches_the_processes_that_have_run_the_program() {
    let folder = desk();
    let server = folder.serve(&[]);
    assert_eq!(enter(&server, "DESK AIB"), "RED B001 001 11 BOOKDB  020");
    // The name now stands for a later PCB, of a longer segment.
    let moved = "BOOKS    PCB   TYPE=DB,DBDNAME=BOOKDB,PROCOPT=G,KEYLEN=10
         SENSEG NAME=BOOK,PARENT=0
         PSBGEN PSBNAME=DESK";
    let defs = folder.read("defs/library.asm").replace("BYTES=20", "BYTES=24");
    let defs = defs.replacen("BOOKS ", "FIRST ", 1).replace("         PSBGEN PSBNAME=DESK", moved);
    folder.write("defs/library.asm", defs);
    server.command("/MODIFY PREPARE ACBLIB");
    server.command("/MODIFY COMMIT");
    assert_eq!(enter(&server, "DESK AIB"), "RED B001 002 11 BOOKDB  024");
}

#[test]
fn a_file_that_would_be_misread_or_lost_fails_the_job() {
    let folder = library(&["ORDERED.cbl"]);
    let sort = |options: &[&str]| {
        let mut command = folder.command("run", &["ORDERED", "--psb=SHELF", "--dd=IN1=cards"]);
        run(command.args(options).current_dir(folder.path()), "")
    };
    folder.write("cards", "\u{FEFF}B\r\nA\r\n");
    folder.write("title", "\u{FEFF}Zoë\r\n");
    let whole = ["--text=IN1", "--dd=OUT1=sorted", "--text=OUT1", "--dd=SYSIN=title"];
    assert_eq!(sort(&whole).succeeds(), "Zoë .\n");
    assert_eq!(folder.read("sorted"), "A\nB\n");

    sort(&["--dd=OUT1=sorted"]).fails_with("Add --text IN1");
    sort(&["--text=IN1"]).fails_with("Add --dd OUT1=FILE");
    sort(&["--text=IN1", "--dd=OUT1=/dev/full"]).fails_with("status 34 for the file OUT1");
    sort(&["--text=IN1", "--dd=OUT1=/dev/full", "--text=OUT1"]).fails_with("No space left");
    sort(&["--text=IN1", "--dd=OUT1=sorted", "--dd=SYSOUT=/dev/full"]).fails_with("for SYSOUT");
    folder.write("cards", "A\nLONGER\n");
    sort(&whole).fails_with("line 2 has 6 bytes, and a record 4");
}

#[test]
fn a_c_program_needs_no_cobol() {
    let folder = library(&["cdesk.c"]);
    let server = folder.serve(&[]);
    assert_eq!(
        [enter(&server, "CDESK C001"), enter(&server, "CDESK C001")],
        ["1 0 C001 4", "1 1 C001 4"]
    );
    assert_has(&abend(&server, "CDESK FAIL"), "U0077");
}

#[test]
fn jobs_have_exec_dli_files_return_codes_and_restart() {
    let folder = library(&["SHELF", "LISTER.cbl"]);
    let dd = |name: &str| format!("--dd={name}={}", folder.join(name).display());
    let shelve =
        || folder.run("run", &["SHELF", &dd("CARDS"), "--text=CARDS", &dd("SYSIN"), &dd("NOTES")]);
    folder.write("CARDS", "B001EMMA\r\nB002IVANHOE\nB003KIM\n");
    folder.write("SYSIN", "B002\n");
    folder.write("NOTES", b"\0\x06\0\0HI");
    assert_eq!(shelve().succeeds(), "  LOAN    02HIDAM   B002ADA   IVANHOE     \n");
    assert_eq!(folder.read("NOTES"), "\0\x06\0\0HI\0\x08\0\0B002");
    folder.run("run", &["SHELF"]).fails_with("Add --dd CARDS=FILE");

    // The same jobs as BMPs.
    let _server = folder.serve(&[]);
    shelve().fails_with("return code 8");
    folder.write("SYSIN", "B009\n");
    shelve().fails_with("U1041 SHELF got status DJ from EXEC DLI REPL");
    let list =
        |parameter: &str| folder.run("run", &["LISTER", &dd("LISTOUT"), "--parm", parameter]);
    list("B003").fails_with("It had displayed:\nFROM             000");
    assert_eq!(list("").succeeds(), "FROM B002        002\nLISTED 003\n");
    let listing = std::fs::read(folder.join("LISTOUT")).unwrap();
    let titles: Vec<_> = listing.chunks(20).map(|it| String::from_utf8_lossy(&it[..11])).collect();
    assert_eq!(titles, ["B001EMMA   ", "B002RENAMED", "B003RENAMED"]);
}

#[test]
fn copybooks_map_json_both_ways() {
    let folder = library(&["FINE.cbl", "FINEIN.cpy", "FINEOUT.cpy"]);
    folder.run("serve", &["--set", "cobol.json=FINE=FINEIN/LOST"]).fails_with("no copybook LOST");
    let server = folder.serve(&["--set", "cobol.json=FINE=finein/FINEOUT"]);
    let post = |body| server.post("/v1/transactions/FINE", &[], body);
    // 97 is a small letter, which the input edit must not touch.
    let late = json!([{ "DAYS": 97, "RATE": 0.25 }, { "days": -1, "rate": 1 }]);
    assert_eq!(
        post(json!({ "READER": "Ada", "LATE": late })).body,
        r#"{"PAYER":"Ada","OWED":23.25}"#
    );
    assert_has(&post(json!({ "IN-LL": 1 })).body, "IN-LL is unknown");
    assert_has(&post(json!({ "LATE": [{ "RATE": 0.125 }] })).body, "RATE cannot hold 0.125");
    let description = server.get("/v1/openapi.json").json();
    let operation = &description["paths"]["/v1/transactions/FINE"]["post"];
    let reply = &operation["responses"]["200"]["content"]["application/json"]["schema"];
    assert_eq!(reply["properties"]["OWED"]["type"], "number");
}
