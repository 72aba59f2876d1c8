//! Members and engines that fail under load. Nothing may be lost or repeated.

use rustix::process::{Pid, kill_process};
use serde_json::json;

use super::{Depositors, Plex, borrowed};
use crate::harness::{Books, Server, Signal, wait_until};
use crate::two_phase::postgres::{Relay, Step};

const QUICK: &[&str] = &["plex.timeout=1s"];

fn is_active(member: &Server) -> bool {
    member.status().is_some_and(|status| status["role"] == "active")
}

/// A member may lose its place just after it has been seen to have one.
fn settled(member: &Server) -> &Server {
    let ask = || member.open("http").transact("BALANCE 1", None);
    wait_until("the member to serve", || ask().is_ok_and(|response| response.status == 200));
    member
}

#[test]
fn members_are_killed_and_then_restarted_in_turn() {
    let plex = Plex::new();
    let mut members = [1, 2, 3].map(|number| plex.serve(number, &[]));
    let books = Depositors::at(&members.each_ref()).during(|clients| {
        for (round, at) in [0, 1, 2, 0, 1, 2].into_iter().enumerate() {
            match round {
                0..3 => members[at].kill(),
                _ => drop(members[at].terminate().succeeds()),
            }
            clients.are_served();
            members[at] = plex.serve(at + 1, &[]);
            clients.point_at(&members.each_ref());
            clients.are_served();
        }
    });
    members.iter().for_each(|member| assert_eq!(member.audit(), books));
    members[0].wait_for_output("warm start");
}

#[test]
fn the_queued_messages_of_a_killed_member_run_once_on_the_other() {
    let plex = Plex::new();
    let [mut first, second] = [1, 2].map(|number| plex.serve(number, &[]));
    first.command("/PSTOP TRAN DEBCRED");
    for account in 1..=60 {
        let body = json!({ "text": format!("DEBCRED {account} 1 1 1"), "wait": false });
        assert_eq!(first.post("/v1/transactions", &[], body).status, 202);
    }
    first.command("/START TRAN DEBCRED");
    first.kill();
    let queued = "SELECT count(*) FROM downey_entries WHERE position('DEBCRED' IN key) = 6 \
                  AND key >= '\\x00000002' AND key < '\\x00000003'";
    wait_until("the queue to drain", || plex.engine.query(queued) == "0");
    assert_eq!(second.audit(), Books { sum: 60, history: 60 });
}

#[test]
fn a_frozen_member_is_fenced_and_joins_again_when_it_thaws() {
    let plex = Plex::new();
    let mut members = [1, 2].map(|number| plex.serve(number, QUICK));
    let books = Depositors::at(&members.each_ref()).during(|clients| {
        members[0].signal(Signal::STOP);
        members[1].wait_for_output("PLX010 IMS1 was silent");
        // The frozen member's clients still wait for it, and it may have held this branch.
        assert_eq!(settled(&members[1]).transact("DEBCRED 50 1 1 0"), "OK 0");
        members[0].signal(Signal::CONT);
        members[0].wait_for_output("PLX009");
        clients.are_served();
    });
    let found = settled(&members[0]).audit();
    assert_eq!((found.sum, found.history), (books.sum, books.history + 1));
}

#[test]
fn a_member_that_thaws_does_not_answer_from_what_it_remembers() {
    let plex = Plex::new();
    let mut frozen = plex.serve(1, &[]);
    let mut client = frozen.open("connect");
    assert_eq!(client.connect_transact("BALANCE 7").unwrap().unwrap(), "OK 0");
    frozen.signal(Signal::STOP);
    let other = plex.serve(2, QUICK);
    let deposit = || other.open("http").transact("DEBCRED 7 1 1 5", Some("once"));
    wait_until("the deposit", || deposit().is_ok_and(|it| it.status == 200));
    client.write(crate::harness::Connection::connect_frame("BALANCE 7")).unwrap();
    frozen.signal(Signal::CONT);
    let answer = client.connect_response();
    assert!(!matches!(&answer, Ok(Ok(text)) if text == "OK 0"), "{answer:?}");
    frozen.wait_for_output("PLX009");
    assert_eq!(settled(&frozen).transact("BALANCE 7"), "OK 5");
}

#[test]
fn a_member_that_is_cut_off_within_a_commit_does_not_stop_the_others() {
    let plex = Plex::new();
    let relay = Relay::before(&plex.engine);
    let far = plex.serve(1, &[&format!("plex.url={}", relay.url())]);
    let near = plex.serve(2, &[]);
    let ask = |member: &Server| member.open("http").transact("DEBCRED 7 1 1 5", Some("once"));
    std::thread::scope(|scope| {
        relay.hold(Step::Midway("OK 5"), || drop(scope.spawn(|| ask(&far))));
        assert_eq!(near.transact("DEBCRED 7 1 1 1"), "OK 1");
        relay.release();
    });
    assert_eq!(ask(&near).unwrap().reply(), "OK 6");
}

#[test]
fn the_last_commit_of_a_killed_member_does_not_make_its_successor_a_duplicate() {
    let plex = Plex::new();
    let relay = Relay::before(&plex.engine);
    let mut first = plex.serve(1, &[&format!("plex.url={}", relay.url())]);
    let mut client = first.open("http");
    relay.hold(Step::Before("OK 5"), || {
        std::thread::spawn(move || client.transact("DEBCRED 7 1 1 5", Some("once")));
    });
    first.kill();
    let mut serve = plex.folder.command("serve", &borrowed(&plex.arguments(1, &[])));
    let mut second = Server::spawn(serve.arg("--free-ports"), &plex.folder.join("data1"));
    // By its third beat it has seen the first life's.
    let lives = "SELECT count(*) FROM downey_members WHERE fenced IS NULL AND beat > 2";
    let newest = "AND incarnation > (SELECT min(incarnation) FROM downey_boards)";
    wait_until("the second life", || plex.engine.query(&format!("{lives} {newest}")) == "1");
    relay.release();
    second.wait_for_output("emergency restart completed");
    assert_eq!(second.transact("BALANCE 7"), "OK 5");
}

#[test]
fn a_member_whose_read_is_never_answered_gives_up_its_place_and_its_locks() {
    let plex = Plex::new();
    let mut member = plex.serve(1, QUICK);
    let books = settled(&member).audit();
    let reader = "SELECT pid FROM pg_stat_activity WHERE application_name = 'downey IMS1' \
                  AND query LIKE '%ORDER BY key%' ORDER BY backend_start DESC LIMIT 1";
    let reader = Pid::from_raw(plex.engine.query(reader).parse().unwrap()).unwrap();
    kill_process(reader, Signal::STOP).unwrap();
    let answer = member.open("http").transact("AUDIT", None);
    kill_process(reader, Signal::CONT).unwrap();
    assert!(answer.as_ref().map_or(true, |it| it.status == 503), "{answer:?}");
    member.wait_for_output("PLX009");
    assert_eq!(settled(&member).audit(), books);
}

#[test]
fn a_member_that_is_cut_off_refuses_input_until_it_is_back() {
    let plex = Plex::new();
    let relay = Relay::before(&plex.engine);
    let far = plex.serve(1, &[&format!("plex.url={}", relay.url()), QUICK[0]]);
    let near = plex.serve(2, QUICK);
    let books = Depositors::at(&[&far, &near]).during(|clients| {
        relay.cut(true);
        clients.are_served();
        let ask = || far.open("http").transact("BALANCE 1", None);
        wait_until("a refusal", || ask().is_ok_and(|it| it.status == 503 && !is_active(&far)));
        relay.cut(false);
        settled(&far);
    });
    assert_eq!(settled(&far).audit(), books);
}

#[test]
fn a_commit_whose_answer_is_lost_is_looked_up() {
    let plex = Plex::new();
    let relay = Relay::before(&plex.engine);
    let member = plex.serve(1, &[&format!("plex.url={}", relay.url()), "plex.timeout=2s"]);
    // The commit carries the reply, which is kept under the key.
    for (step, key, status) in [(Step::After("OK 5"), "a", 200), (Step::Before("OK 10"), "b", 503)]
    {
        std::thread::scope(|scope| {
            let mut asking = None;
            let ask = || member.open("http").transact("DEBCRED 7 1 1 5", Some(key)).unwrap();
            relay.hold(step, || asking = Some(scope.spawn(ask)));
            assert_eq!(asking.unwrap().join().unwrap().status, status);
        });
        relay.release();
        relay.wait_for_its_end();
        assert_eq!(settled(&member).transact("BALANCE 7"), "OK 5");
    }
}

#[test]
fn members_answer_503_while_the_engine_is_down_and_resume_unaided() {
    let mut plex = Plex::new();
    let members = [1, 2].map(|number| plex.serve(number, &[]));
    let books = Depositors::at(&members.each_ref()).during(|_| {
        plex.engine.kill();
        for member in &members {
            let ask = || member.open("http").transact("BALANCE 1", None);
            let is_refusal = |it: crate::harness::Response| {
                it.json()["code"] == json!("NOT_ACTIVE") && it.header("retry-after").is_some()
            };
            wait_until("a refusal", || ask().is_ok_and(is_refusal));
        }
        plex.engine.start(0);
    });
    members.iter().for_each(|member| assert_eq!(settled(member).audit(), books));
}

#[test]
fn members_follow_the_engine_to_its_synchronous_replica() {
    let mut plex = Plex::new();
    let replica = plex.engine.synchronous_replica();
    plex.url =
        format!("postgresql://bank@{},{}/postgres", replica.address(), plex.engine.address());
    let members = [1, 2].map(|number| plex.serve(number, &[]));
    let books = Depositors::at(&members.each_ref()).during(|_| {
        plex.engine.kill();
        assert_eq!(replica.query("SELECT pg_promote()"), "t");
    });
    members.iter().for_each(|member| assert_eq!(settled(member).audit(), books));
}

#[test]
fn members_leave_an_engine_that_is_silent_for_its_promoted_replica() {
    let mut plex = Plex::new();
    let (relay, replica) = (Relay::before(&plex.engine), plex.engine.synchronous_replica());
    plex.url = format!("postgresql://bank@{},{}/postgres", relay.address(), replica.address());
    let members = [1, 2].map(|number| plex.serve(number, QUICK));
    let books = Depositors::at(&members.each_ref()).during(|_| {
        relay.cut(true);
        assert_eq!(replica.query("SELECT pg_promote()"), "t");
    });
    members.iter().for_each(|member| assert_eq!(settled(member).audit(), books));
}

#[test]
fn nothing_is_acknowledged_without_the_replica_whatever_the_engine_s_default() {
    let plex = Plex::new();
    plex.engine.query("ALTER ROLE bank SET synchronous_commit = local");
    let mut replica = plex.engine.synchronous_replica();
    let member = plex.serve(1, QUICK);
    let deposit = || settled(&member).open("http").transact("DEBCRED 7 1 1 5", Some("once"));
    let mut client = settled(&member).open("http");
    replica.kill();
    let answer = client.transact("DEBCRED 7 1 1 5", Some("once"));
    assert!(answer.as_ref().map_or(true, |it| it.status == 503), "{answer:?}");
    replica.start(16);
    wait_until("the deposit", || deposit().is_ok_and(|it| it.status == 200));
    assert_eq!(settled(&member).audit().history, 1);
}
