//! What members leave in the engine, and what they read there of each other's work.

use super::{Depositors, Plex};
use crate::capture::follow;
use crate::harness::wait_until;

#[test]
fn keys_timers_and_news_leave_the_engine_s_tables() {
    let plex = Plex::new();
    let members = [1, 2].map(|number| plex.serve(number, &["messages.key_lifetime=1s"]));
    let books = Depositors::at(&members.each_ref()).during(|_| {});
    let left = "SELECT (SELECT count(*) FROM downey_news) + count(*) FROM downey_entries \
                WHERE key >= '\\x00000005' AND key < '\\x00000007'";
    wait_until("the tables to shrink", || plex.engine.query(left) == "0");
    assert_eq!(members[0].audit(), books);
}

#[test]
fn a_follower_of_changes_goes_on_at_another_member_at_once() {
    let plex = Plex::new();
    let members = [1, 2].map(|number| plex.serve(number, &["capture.databases=ACCTDB"]));
    let (_, mut after) = follow(&members[0], "now");
    for member in members.iter().cycle().take(40) {
        assert!(follow(member, &after).0.is_empty());
        member.transact("DEBCRED 7 1 1 1");
        let (units, next) = follow(member, &after);
        assert_eq!(units.len(), 1);
        after = next;
    }
}
