//! A stand-in for a system, which fails at the very moment that a test needs.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread;

use downey_wire::connect::{self, Flags, Header, MessageType, Reply, Status, SyncLevel};
use serde_json::json;

use super::{Gateway, silent_address};
use crate::harness::{Connection, PATIENCE};

/// Always says that it is active, and leaves every other request to the test.
struct StandIn {
    gateway: Gateway,
    /// The head of each HTTP request, and its connection.
    requests: Receiver<(String, TcpStream)>,
    connect: TcpListener,
}

impl StandIn {
    fn start() -> Self {
        let ((http, address), (connect, connect_address)) = (silent_address(), silent_address());
        let endpoints = json!({ "connect": connect_address });
        let status = json!({ "id": "IMS7", "role": "active", "endpoints": endpoints }).to_string();
        let (arrived, requests) = channel();
        thread::spawn(move || {
            for stream in http.incoming().flatten() {
                let (status, arrived) = (status.clone(), arrived.clone());
                thread::spawn(move || serve_status(stream, &status, &arrived));
            }
        });
        Self { gateway: Gateway::serving(&[&address]), requests, connect }
    }

    fn next_request(&self) -> (String, TcpStream) {
        self.requests.recv_timeout(PATIENCE).unwrap()
    }

    fn next_socket(&self) -> TcpStream {
        self.connect.accept().unwrap().0
    }
}

fn serve_status(
    stream: TcpStream,
    status: &str,
    arrived: &Sender<(String, TcpStream)>,
) -> Option<()> {
    let mut reader = BufReader::new(stream);
    loop {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            reader.read_line(&mut head).ok().filter(|&bytes| bytes > 0)?;
        }
        if !head.starts_with("GET /v1/status") {
            reader.read_exact(&mut vec![0; value(&head, "Content-Length")?.parse().ok()?]).ok()?;
            return arrived.send((head, reader.into_inner())).ok();
        }
        let response =
            format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{status}", status.len());
        reader.get_mut().write_all(response.as_bytes()).ok()?;
    }
}

fn value<'a>(head: &'a str, name: &str) -> Option<&'a str> {
    head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
}

fn answer(mut stream: TcpStream, status: u16, body: &str) {
    let head = format!("Connection: close\r\nContent-Length: {}", body.len());
    stream.write_all(format!("HTTP/1.1 {status} X\r\n{head}\r\n\r\n{body}").as_bytes()).unwrap();
}

fn post(client: &mut Connection, path: &str, body: &str) {
    let length = body.len();
    client
        .write(format!(
            "POST {path} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {length}\r\n\r\n{body}"
        ))
        .unwrap();
}

fn next_frame(socket: &mut TcpStream) -> (Header, Option<Vec<u8>>) {
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut frame = vec![0; 4];
    socket.read_exact(&mut frame).unwrap();
    frame.resize(u32::from_be_bytes(frame[..].try_into().unwrap()) as usize, 0);
    socket.read_exact(&mut frame[4..]).unwrap();
    let (request, _) = connect::decode(&frame, frame.len()).unwrap().unwrap();
    (request.header, request.key.map(|key| key.as_bytes().into()))
}

fn reply(socket: &mut TcpStream, flags: Flags, text: &str) {
    let mut bytes = Vec::new();
    Reply { flags, ..Reply::default() }.encode(Default::default(), [text], &mut bytes);
    socket.write_all(&bytes).unwrap();
}

#[test]
fn a_transaction_is_repeated_under_one_brief_key() {
    let system = StandIn::start();
    let mut client = system.gateway.open("http");
    post(&mut client, "/v1/transactions", r#"{"text":"PAY 1/2"}"#);
    let (first, _) = system.next_request();
    assert!(value(&first, "Idempotency-Key").unwrap().ends_with(";keep=120"), "{first}");
    for code in ["INTERRUPTED", "OVERLOADED", "NOT_ACTIVE"] {
        let (again, stream) = system.next_request();
        assert_eq!(again, first);
        answer(stream, 503, &json!({ "code": code }).to_string());
    }
    answer(system.next_request().1, 200, r#"{"segments":["PAID"]}"#);
    assert_eq!(client.response().unwrap().reply(), "PAID");
}

#[test]
fn a_command_is_repeated_only_if_it_was_not_taken() {
    let system = StandIn::start();
    let mut client = system.gateway.open("http");
    for (path, body) in [
        ("/v1/commands", r#"{"command":"/STA REG"}"#),
        ("/v1/transactions", r#"{"text":"/STA REG"}"#),
    ] {
        post(&mut client, path, body);
        answer(system.next_request().1, 503, r#"{"code":"NOT_ACTIVE"}"#);
        let (head, stream) = system.next_request();
        assert_eq!(value(&head, "Idempotency-Key"), None);
        drop(stream);
        client.response().unwrap().is_problem(503, "INTERRUPTED");
        assert!(system.requests.try_recv().is_err());
    }

    let mut client = system.gateway.open("connect");
    client.write(Connection::connect_frame("/STA REG")).unwrap();
    assert_eq!(next_frame(&mut system.next_socket()).1, None);
    assert_eq!(client.connect_response().unwrap(), Err(Status::INTERRUPTED));
    system.connect.set_nonblocking(true).unwrap();
    assert!(system.connect.accept().is_err());
}

#[test]
fn confirmation_passes_through_and_a_lost_step_is_repeated() {
    let system = StandIn::start();
    let mut client = system.gateway.open("connect");
    let input = Header { sync_level: SyncLevel::Confirm, ..Header::new("IMS1".parse().unwrap()) };
    let mut send = |header: Header, segments: &[&str]| {
        let mut frame = Vec::new();
        header.encode(segments, &mut frame).unwrap();
        client.write(frame).unwrap();
        client.connect_response().unwrap()
    };
    thread::scope(|scope| {
        let listener = &system.connect;
        scope.spawn(move || {
            let first = next_frame(&mut listener.accept().unwrap().0);
            let (datastore, client_id) = ("IMS7".parse().unwrap(), first.0.client_id);
            assert!(client_id.as_bytes().starts_with(b"G"));
            assert_eq!(first.0, Header { datastore, client_id, ..input });
            assert!(first.1.is_some());
            let socket = &mut listener.accept().unwrap().0;
            assert_eq!(next_frame(socket), first);
            reply(socket, Flags { ack_required: true, ..Flags::NONE }, "SURE?");
            assert_eq!(next_frame(socket).0.message_type, MessageType::Ack);
            let mut committed = Vec::new();
            Status::COMMITTED.encode(input.dialect, &mut committed);
            socket.write_all(&committed).unwrap();
            assert_ne!(next_frame(socket).1, first.1);
            reply(socket, Flags { in_conversation: true, ..Flags::NONE }, "GO ON");
            let step = next_frame(socket);
            assert!(step.1.is_some() && step.0.client_id == client_id);
            socket.shutdown(std::net::Shutdown::Both).unwrap();
            let socket = &mut listener.accept().unwrap().0;
            assert_eq!(next_frame(socket), step);
            reply(socket, Flags { ack_required: true, ..Flags::NONE }, "LAST");
            assert_eq!(next_frame(socket).0.message_type, MessageType::Ack);
        });
        assert_eq!(send(input, &["PAY"]).unwrap(), "SURE?");
        assert_eq!(
            send(Header { message_type: MessageType::Ack, ..input }, &[]),
            Err(Status::COMMITTED)
        );
        assert_eq!(send(input, &["TALK"]).unwrap(), "GO ON");
        assert_eq!(send(input, &["MORE"]).unwrap(), "LAST");
        let ack = Header { message_type: MessageType::Ack, ..input };
        assert_eq!(send(ack, &[]), Err(Status::INTERRUPTED));
    });
    assert_eq!(client.until_closed(), b"");
}
