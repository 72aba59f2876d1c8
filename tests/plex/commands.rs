//! Commands that are entered at one member, and run at others.

use serde_json::{Value, json};

use super::Plex;
use crate::harness::{Process, Server, Signal, assert_has, run, wait_until};
use crate::screens::emulator::Emulator;

fn enter(member: &Server, body: Value) -> Value {
    member.post("/v1/commands", &[], body).json()
}

/// Some columns of each row, with a blank between.
fn rows(reply: &Value, columns: &[&str]) -> Vec<String> {
    let cell = |value: &Value| value.as_str().map_or_else(|| value.to_string(), String::from);
    let line = |row: &Value| Vec::from_iter(columns.iter().map(|it| cell(&row[it]))).join(" ");
    reply["rows"].as_array().unwrap().iter().map(line).collect()
}

fn members(plex: &Plex) -> [Server; 3] {
    let members = [1, 2, 3].map(|number| plex.serve(number, &["regions.count=1"]));
    for member in &members {
        wait_until("every member to answer", || {
            rows(&member.command("QRY MEMBER"), &["MbrName"]) == ["IMS1", "IMS2", "IMS3"]
        });
    }
    members
}

#[test]
fn a_command_runs_at_every_member_or_at_those_named() {
    let plex = Plex::new();
    let [first, second, _third] = members(&plex);
    first.client("cmd", &["--route", "ims2,IMS3", "/START REGION"]).succeeds();
    let script = "/STA REG ROUTE(IMS3)\nQRY TRAN NAME(AUDIT) SHOW(PGM)\n";
    let mut console = crate::harness::command(&["console", "--to", first.address("http")]);
    assert_has(
        &run(&mut console, script).succeeds(),
        "Trancode MbrName CC LPSBName\nAUDIT    IMS1     0 AUDIT\nAUDIT    IMS2     0 AUDIT\n\
         AUDIT    IMS3     0 AUDIT\n",
    );
    let regions = ["IMS1 1", "IMS2 1", "IMS2 2", "IMS3 1", "IMS3 2", "IMS3 3"];
    assert_eq!(rows(&second.command("/DIS A"), &["MbrName", "RegId"]), regions);
    // What a terminal enters is for its own member.
    assert!(!second.transact("/DIS A").contains("MPP003"));

    let stopped = enter(&first, json!({ "command": "/STOP REGION 3" }));
    assert_eq!(stopped["rc"], 12);
    assert_eq!(rows(&stopped, &["MbrName", "CC"]), ["IMS1 16", "IMS2 16", "IMS3 0"]);
    assert_has(stopped["text"][1].as_str().unwrap(), "IMS1       REGION 3: not started");

    let xml = first.client("cmd", &["--xml", "/STOP REGION 2 ROUTE(IMS1,IMS2,IMS9)"]).exits_with(1);
    let (errors, rest) = xml.stdout.split_once("</cmderr>").unwrap();
    assert!(errors.contains("\"IMS1\"") && errors.contains("\"IMS9\"") && !errors.contains("IMS2"));
    assert_eq!(rest.matches("<mbr name=").count(), 3);

    let listed = first.get("/ims/api/v1/PLEX1/transaction?name=AUDIT&route=IMS2,IMS3").json();
    assert_eq!(rows(&json!({ "rows": listed["data"] }), &["mbr"]), ["IMS2", "IMS3"]);
    let audited = rows(&second.command("QRY AUDIT TYPE(CMD)"), &["Text"]);
    assert_eq!(audited.iter().filter(|text| *text == "/STOP REGION 3").count(), 1);
}

#[test]
fn what_is_shared_changes_once_and_for_all() {
    let plex = Plex::new();
    let [first, second, third] = members(&plex);
    for narrow in ["/STOP TRAN BALANCE ROUTE(IMS2)", "/STOP DB ACCTDB LOCAL", "/STO DC ROUTE(IMS1)"]
    {
        assert_has(&first.client("cmd", &[narrow]).exits_with(1).stdout, "CMD024");
    }
    assert_eq!(second.transact("BALANCE 1"), "OK 0");

    let held = first.command("UPD TRAN NAME(BALANCE) STOP(SCHD) SCOPE(ALL) ROUTE(IMS2)");
    assert_eq!(rows(&held, &["MbrName", "CC"]), ["IMS1 0", "IMS2 0", "IMS3 0"]);
    assert_eq!(held["text"][4], "This holds on IMS1, IMS2, IMS3, and on members that join later.");
    let queued = first.command("QUE TRAN NAME(BALANCE) DATA(7) ROUTE(IMS2,IMS3)");
    assert_eq!(rows(&queued, &["MbrName"]), ["IMS2"]);
    assert_eq!(rows(&third.command("/DIS QCNT TRAN"), &["QueueName", "QCnt"]), ["BALANCE 1"]);
    assert_eq!(third.command("/DIS QCNT TRAN MSGAGE 1")["rows"], json!([]));

    let closed = third.transact("/DBR DB TELLERDB GLOBAL");
    for member in ["IMS1", "IMS2", "IMS3"] {
        assert_has(&closed, &format!("{member}     DFS0488I DBR COMMAND COMPLETED"));
    }
    first.command("CRE TRAN NAME(PEEK) SET(PGM(BALANCE))");
    second.command("EXPORT DEFN TARGET(REPO) TYPE(TRAN) NAME(PEEK)");
    second.command("DEL TRAN NAME(PEEK)");
    third.command("IMPORT DEFN SOURCE(REPO)");
    assert_eq!(first.transact("PEEK 1"), "OK 0");

    // Any member finds the one that has prepared a change.
    first.command("/MOD PREPARE ALL ROUTE(IMS3)");
    assert_eq!(rows(&second.command("TERM OLC"), &["MbrName"]), ["IMS3"]);
}

#[test]
fn a_current_priority_is_given_to_each_member() {
    let plex = Plex::new();
    let [first, _second, _third] = members(&plex);
    for (command, priorities) in [
        ("/ASSIGN CPRI 14 TO TRAN AUDIT", ["14", "14", "14"]),
        ("UPD TRAN NAME(AUDIT) SET(CPRI(9)) ROUTE(IMS2)", ["14", "9", "14"]),
        ("UPD TRAN NAME(AUDIT) SET(CPRI(7),CLASS(2))", ["7", "7", "7"]),
    ] {
        first.command(command);
        assert_eq!(rows(&first.command("QRY TRAN NAME(AUDIT) SHOW(CPRI)"), &["LCPRI"]), priorities);
    }
}

#[test]
fn a_sign_on_that_is_routed_keeps_its_password_out_of_the_engine() {
    let plex = Plex::new();
    let [first, _second, _third] = members(&plex);
    plex.engine.query("ALTER TABLE downey_news ADD CHECK (position('hunter2' IN news) = 0)");
    let reply = enter(&first, json!({ "command": "/SIGN ON ANN hunter2", "route": ["IMS2"] }));
    assert_has(&reply["text"].to_string(), "terminal");
    assert!(!plex.engine.log().contains("violates"));
}

#[test]
fn no_transaction_gets_the_name_of_a_terminal_at_another_member() {
    let plex = Plex::new();
    let [first, second] = [1, 2].map(|number| plex.serve(number, &[]));
    let mut terminal = Emulator::with(&[]);
    terminal.run(&format!("Connect(DESK9@{}) Wait(InputField)", second.address("tn3270")));
    let refused = first.client("cmd", &["CRE TRAN NAME(DESK9) SET(PGM(BALANCE))"]).exits_with(1);
    assert_has(&refused.stdout, "an LTERM has this name");
}

#[test]
fn members_that_are_silent_fail_or_leave_are_named() {
    let plex = Plex::new();
    let [mut first, mut second, mut third] = members(&plex);
    second.signal(Signal::STOP);
    wait_until("the answers of the other two", || {
        let reply = enter(&first, json!({ "command": "QRY MEMBER", "timeout_ms": 500 }));
        assert_eq!(reply["rc"], 4);
        rows(&reply, &["MbrName", "CC"]) == ["IMS1 0", "IMS3 0", "IMS2 145"]
    });
    second.kill();
    let systems = |at: &Server| {
        rows(&enter(at, json!({ "command": "QRY IMSPLEX TYPE(IMS)" })), &["Member", "Status"])
    };
    let after_failure = ["IMS1 READY,ACTIVE", "IMS2 NOTREACHABLE", "IMS3 READY,ACTIVE"];
    wait_until("the failure to be listed", || systems(&first) == after_failure);
    assert_has(&third.client("doctor", &[]).exits_with(1).stdout, "MEMBER IMS2 has failed");

    first.command("/CHE FREEZE ROUTE(IMS3)");
    third.wait().succeeds();
    second = plex.serve(2, &[]);
    let after_return = ["IMS1 READY,ACTIVE", "IMS2 READY,ACTIVE"];
    wait_until("the roll to be right", || systems(&first) == after_return);
    let told = rows(&first.command("QRY AUDIT TYPE(MSG)"), &["Text"]).join("\n");
    for (message, times) in
        [("PLX016 IMS2", 2), ("PLX018", 1), ("PLX018 IMS2", 1), ("PLX017 IMS3", 1)]
    {
        assert_eq!(told.matches(message).count(), times, "{message} in {told}");
    }

    let all = first.client("cmd", &["/CHE FREEZE"]).succeeds();
    assert_eq!(all.matches("CHECKPOINT COMMAND IN PROGRESS").count(), 2, "{all}");
    first.wait().succeeds();
    second.wait().succeeds();
}

#[test]
fn a_database_that_the_master_leaves_to_a_job_is_taken_by_no_other_member() {
    let plex = Plex::new();
    let [first, second, _third] = members(&plex);
    first.command("CRE TRAN NAME(WAITING) SET(PGM(BALANCE),WFI(Y),NPRI(0),LPRI(0))");
    let mut job = plex.folder.command("run", &["BALANCE", "--in", "WAITING"]);
    let _job = Process::spawn(job.args(plex.arguments(1, &[])));
    wait_until("the job", || first.command("/DIS A REG")["text"].to_string().contains("BALANCE"));

    let reply = enter(&first, json!({ "command": "/DBR DB ACCTDB TELLERDB" }))["text"].to_string();
    assert_has(&reply, "DBN=ACCTDB RC=8");
    assert_eq!(reply.matches("DBN=TELLERDB RC=0").count(), 3, "{reply}");
    assert!(!reply.contains("DBN=ACCTDB RC=0"), "{reply}");
    assert_eq!(second.transact("BALANCE 1"), "OK 0");
}
