//! A tracker at another site.

use super::pair::{PATIENT, Pair, refused};
use crate::harness::{Server, assert_has, wait_until};

fn start_tracker(pair: &Pair) -> Server {
    let active = format!("rsr.active={},{}", pair[0].address("peer"), pair[1].address("peer"));
    pair.folder.serve(&["--data", &pair.data(2), "--set", &active])
}

pub fn catches_up(tracker: &Server, active: &Server) {
    let end = active.metric("downey_log_end_position");
    wait_until("the tracker to catch up", || {
        let tracks = tracker.status().is_some_and(|status| status["lag"].is_object());
        tracks && tracker.metric("downey_log_safe_position") >= end
    });
}

#[test]
fn a_tracker_fills_its_gap_follows_a_takeover_and_says_what_may_be_lost() {
    let mut pair = Pair::new(&[PATIENT]);
    let mut tracker = start_tracker(&pair);
    tracker.wait_for_output("following the log");
    tracker.kill();
    pair.is_served();
    let mut tracker = start_tracker(&pair);
    catches_up(&tracker, &pair[0]);
    assert!(!tracker.stderr().contains("copying"));

    pair[0].kill();
    let books = pair.stop_load();
    tracker.wait_for_output("following the log of IMS2");
    catches_up(&tracker, &pair[1]);
    pair[1].kill();
    tracker.open("http").transact("BALANCE 1", None).unwrap().is_problem(503, "NOT_ACTIVE");
    assert_has(&tracker.command("/RTAKEOVER UNPLAN")["text"].to_string(), "may be lost");
    wait_until("the new site", || tracker.status().is_some_and(|now| now["role"] == "active"));
    assert_eq!(tracker.audit(), books);
    tracker.kill();
    assert_eq!(start_tracker(&pair).audit(), books);
}

#[test]
fn a_planned_takeover_moves_the_whole_site() {
    let mut pair = Pair::new(&[PATIENT]);
    assert_has(&refused(&pair[0], "/RTAKEOVER FREEZE"), "no tracker");
    assert_has(&refused(&pair[0], "/RTAKEOVER UNPLAN"), "not a tracker");
    let mut tracker = start_tracker(&pair);
    tracker.wait_for_output("following the log");
    let books = pair.stop_load();
    wait_until("tracking", || {
        pair[0].command("/DIS HSB")["rows"][2]["Phase"] == "TRACKING IN PROGRESS"
    });
    pair[0].command("/RTAKEOVER FREEZE");
    (0..2).for_each(|at| drop(pair[at].wait().succeeds()));
    wait_until("the new site", || tracker.status().is_some_and(|now| now["role"] == "active"));
    assert_eq!(tracker.audit(), books);
}
