use downey_perf::Workload;

use crate::load;
use crate::mock::{Answer, Mock, response};

#[test]
fn bad_settings_are_refused_before_anything_is_sent() {
    let server = Mock::connect(|_, _| Answer::Close);
    for (arguments, expected) in [
        ("-c 0", "1 to 50000 clients"),
        ("-c 2 --threads 3", "no more threads than clients"),
        ("--rate NaN", "give a rate"),
        ("--rate 0", "give a rate"),
        ("-n 0", "give a count"),
        ("-d 0", "give a duration"),
        ("-d 1e18", "give a duration"),
        ("--timeout 0s", "give a timeout"),
        ("-w debit", "Give a TOML file, debit-credit"),
        ("-w Cargo.toml --scale 2", "leave out --scale"),
    ] {
        let error = load(&format!("--connect {} {arguments}", server.address)).unwrap_err();
        assert!(error.to_string().contains(expected), "{arguments}: {error}");
    }
    assert!(server.requests().is_empty());
}

#[test]
fn a_system_that_cannot_take_the_load_is_named() {
    for (status, expected) in [
        (r#"{"id":"IMS1","role":"alternate"}"#, "is not active"),
        (r#"{"id":"IMS1","role":"starting"}"#, "still starting"),
        (r#"{"id":"IMS1","role":"active"}"#, "Give --connect or --http"),
    ] {
        let server = Mock::http(move |_, _| response(200, status));
        let error = load(&format!("--to {}", server.address)).unwrap_err().to_string();
        assert!(error.contains(expected) && error.contains(&server.address), "{error}");
    }
    let error = load("--connect no-port").unwrap_err().to_string();
    assert!(error.starts_with("cannot connect to no-port"), "{error}");
}

#[test]
fn a_bad_workload_file_gets_its_line_and_a_remedy() {
    let entry = |text: &str, reply: &str| format!("[[request]]\ntext='{text}'\nreply='{reply}'\n");
    for (source, expected) in [
        (String::new(), "add a [[request]]"),
        (entry("A {9..1}", ""), "line 2: {9..1} is not a range"),
        (entry("A {1..2", ""), "line 2: a { has no partner"),
        (entry("", ""), "line 2: the text must have 1 to"),
        (entry(&"A".repeat(40_000), ""), "line 2: the text must have 1 to"),
        (entry("A", "{any}"), "line 3: a reply can have {number} or {rest}"),
        (entry("A", "{rest}!"), "line 3: {rest} must come last"),
        (entry("A", "") + "wieght = 1", "unknown field `wieght`"),
    ] {
        let error = Workload::from_toml("w.toml", &source).unwrap_err().to_string();
        assert!(error.starts_with("workload w.toml: ") && error.contains(expected), "{error}");
    }
}
