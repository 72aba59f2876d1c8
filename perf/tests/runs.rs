use std::collections::BTreeSet;

use downey_perf::Report;
use downey_wire::connect::{Dialect, Status};

use crate::load;
use crate::mock::{Answer, Mock, reply, response};

fn bank() -> Mock {
    Mock::connect(|_, _| Answer::Bytes(reply(&["OK -5"])))
}

fn errors(report: &Report) -> Vec<(&str, u64)> {
    report.errors_by_kind.iter().map(|(name, kind)| (name.as_str(), kind.count)).collect()
}

#[test]
fn the_listener_and_datastore_come_from_the_status() {
    let bank = bank();
    let status = format!(
        r#"{{"id":"IMS7","role":"active","endpoints":{{"connect":"{}"}}}}"#,
        bank.address.replace("127.0.0.1", "0.0.0.0")
    );
    let http = Mock::http(move |_, _| response(200, &status));
    let report = load(&format!("--to {} -n 500 -c 5 --threads 2 --scale 2", http.address)).unwrap();
    assert!(report.is_clean(), "{report}");
    assert_eq!((report.ok, &report.address), (500, &bank.address));

    let requests = bank.requests();
    assert_eq!(requests.len(), 500);
    let mut branches = BTreeSet::new();
    for request in requests {
        let numbers = request.strip_prefix("IMS7 DEBCRED ").unwrap().split(' ');
        let numbers: Vec<i64> = numbers.map(|number| number.parse().unwrap()).collect();
        assert!((1..=200_000).contains(&numbers[0]) && (1..=20).contains(&numbers[1]));
        branches.insert(numbers[2]);
    }
    assert_eq!(Vec::from_iter(branches), [1, 2]);
}

#[test]
fn a_timed_run_accounts_for_every_request() {
    let bank = bank();
    let report = load(&format!("--connect {} -d 200ms --warm-up 0.1 -c 3", bank.address)).unwrap();
    assert_eq!(report.ok + report.warm_up_ok, bank.requests().len() as u64);
    assert_eq!(report.series.iter().map(|second| second.ok).sum::<u64>(), report.ok);
    let json = serde_json::to_value(&report).unwrap();
    assert_eq!((&json["ok"], &json["errors"]), (&report.ok.into(), &0.into()));
}

#[test]
fn an_open_loop_sends_as_many_as_the_rate_asks() {
    let bank = bank();
    let arguments = "--rate 400 -d 250ms --warm-up 0 -c 4 --threads 2";
    let report = load(&format!("--connect {} {arguments}", bank.address)).unwrap();
    assert_eq!((report.ok, report.errors, bank.requests().len()), (100, 0, 100));
}

#[test]
fn failures_are_counted_by_kind_and_the_run_goes_on() {
    let server = Mock::connect(|number, _| match number {
        0 => Answer::Bytes(reply(&["ERROR no such account"])),
        1 => Answer::Bytes(reply(&["DFS065 10:00:00 TRAN/LTERM STOPPED"])),
        2 => Answer::Close,
        3 => Answer::Bytes(b"\0\0\0\x06ab".into()),
        4 => {
            let mut bytes = Vec::new();
            Status::UNKNOWN_DATASTORE.encode(Dialect::default(), &mut bytes);
            Answer::Bytes(bytes)
        }
        5 => Answer::Bytes(reply(&["OK 1"]).repeat(2)),
        6 => Answer::Bytes(reply(&["OK 1", &"x".repeat(30_000)])),
        _ => Answer::Dribble(reply(&["OK 1"])),
    });
    let report = load(&format!("--connect {} -n 10 -c 1", server.address)).unwrap();
    let expected = [
        ("DFS065", 1),
        ("connection lost", 1),
        ("malformed reply", 2),
        ("status 8/72", 1),
        ("wrong reply", 2),
    ];
    assert_eq!(errors(&report), expected);
    assert_eq!((report.ok, report.lost_connections, server.requests().len()), (3, 4, 10));
    assert!(report.to_string().contains("2  wrong reply: ERROR no such account"), "{report}");
}

#[test]
fn a_silent_server_costs_a_timeout_for_each_request() {
    let server = Mock::connect(|_, _| Answer::Silence);
    let report = load(&format!("--connect {} -n 2 -c 2 --timeout 30ms", server.address)).unwrap();
    assert_eq!(errors(&report), [("timeout", 2)]);
    assert!(report.latency_ms.is_none() && report.longest_gap_ms >= 30.0);
}

#[test]
fn a_counted_run_ends_when_the_server_is_gone() {
    let server = Mock::dying();
    let report =
        load(&format!("--connect {} -n 9999 -c 1 --timeout 50ms", server.address)).unwrap();
    assert_eq!((report.ok, report.errors), (0, 9999));
    assert!(report.errors_by_kind["not sent"].count > 0);
}

#[test]
fn http_keys_differ_even_when_the_requests_repeat() {
    let server = Mock::http(|number, _| match number {
        0 => response(409, r#"{"code":"DFS065","detail":"stopped"}"#),
        1 => response(502, "bad gateway"),
        2 => response(200, r#"{"segments":["OK 1","MORE"]}"#),
        3 => response(200, r#"{"segments":["\u004fK 1"]}"#),
        _ => response(200, r#"{"segments":["OK 1"]}"#),
    });
    let arguments = format!("--to {} --http --idempotency-keys -n 9 -c 1 --seed 7", server.address);
    let first = load(&arguments).unwrap();
    assert_eq!(errors(&first), [("DFS065", 1), ("HTTP 502", 1), ("wrong reply", 1)]);
    assert!(load(&arguments).unwrap().is_clean());

    let requests = server.requests();
    let lines = requests.iter().flat_map(|request| request.lines());
    let keys: BTreeSet<_> = lines.clone().filter(|l| l.starts_with("Idempotency-Key: ")).collect();
    let bodies: Vec<_> = lines.filter(|line| line.starts_with(r#"{"text":"DEBCRED "#)).collect();
    assert_eq!((keys.len(), &bodies[..9]), (18, &bodies[9..]));
}

#[test]
fn a_workload_file_weighs_its_requests_and_checks_each_against_its_own_reply() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("mix.toml");
    let source = "\u{feff}[[request]]\ntext = 'A'\nreply = 'a'\nweight = 9\n\
                  [[request]]\ntext = 'NEVER'\nreply = ''\nweight = 0\n\
                  [[request]]\ntext = 'B {1..9}'\nreply = 'b {number}'\n";
    std::fs::write(&path, source.replace('\n', "\r\n")).unwrap();
    let server = Mock::connect(|_, text| Answer::Bytes(reply(&[&text[5..].to_lowercase()])));
    let arguments = format!("--connect {} -w {} -n 1000 --seed 1", server.address, path.display());
    assert!(load(&arguments).unwrap().is_clean());
    let heavy = server.requests().iter().filter(|text| *text == "IMS1 A").count();
    assert!((850..950).contains(&heavy), "{heavy}");
}
