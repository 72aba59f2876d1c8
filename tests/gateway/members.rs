//! Stand-ins for the members of a plex, which say what a test has them say.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

use super::{Gateway, silent_address};
use crate::harness::wait_until;

/// It answers every request with its status.
struct Member {
    id: &'static str,
    address: String,
    status: Mutex<Value>,
    answers: AtomicU64,
}

impl Member {
    fn start(id: &'static str) -> Arc<Self> {
        let (listener, address) = silent_address();
        let plex = json!({ "id": "1", "draining": false, "members": [] });
        let status = json!({ "id": id, "role": "active", "plex": plex }).into();
        let member = Arc::new(Self { id, address, status, answers: 0.into() });
        let shared = member.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let member = shared.clone();
                std::thread::spawn(move || member.serve(&stream));
            }
        });
        member
    }

    fn serve(&self, mut stream: &TcpStream) {
        let lines = BufReader::new(stream).lines().map_while(Result::ok);
        for _end_of_head in lines.filter(String::is_empty) {
            let body = self.status.lock().unwrap().to_string();
            let head = format!("HTTP/1.1 200 OK\r\nContent-Length: {}", body.len());
            self.answers.fetch_add(1, SeqCst);
            let _ = stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes());
        }
    }

    fn names(&self, members: &[&Self]) {
        let named = members.iter().map(|it| json!({ "id": it.id, "http": it.address }));
        self.status.lock().unwrap()["plex"]["members"] = named.collect();
    }

    /// Waits until the gateway has acted on what this one says now.
    #[track_caller]
    fn is_heard(&self) {
        let before = self.answers.load(SeqCst);
        wait_until("the gateway to ask", || self.answers.load(SeqCst) > before + 2);
    }
}

#[test]
fn a_member_is_found_at_a_new_address_that_was_named_before_the_old_one_had_gone() {
    let [first, old, new] = ["IMS1", "IMS2", "IMS2"].map(Member::start);
    first.names(&[&first, &old]);
    let _gateway = Gateway::serving(&[&first.address]);
    old.is_heard();
    first.names(&[&first, &new]);
    first.is_heard();
    old.status.lock().unwrap()["role"] = "starting".into();
    new.is_heard();
}

#[test]
fn a_terminal_has_one_member_however_its_name_is_escaped() {
    let members = ["IMS1", "IMS2"].map(Member::start);
    let gateway = Gateway::serving(&[&members[0].address, &members[1].address]);
    members.iter().for_each(|member| member.is_heard());
    let member_of = |name: String| {
        let path = format!("/v1/lterms/{name}/output");
        gateway.open("http").request("GET", &path, &[], "").unwrap().json()["id"].clone()
    };
    for number in 0..16 {
        assert_eq!(member_of(format!("A%40%24{number}")), member_of(format!("a@${number}")));
    }
}
