//! The least of a PostgreSQL client, so that a test decides each byte and each moment.

use std::io::{BufReader, Read, Write};
use std::net::TcpStream;

use crate::harness::{PATIENCE, Server};

pub struct Client {
    socket: BufReader<TcpStream>,
    /// Its number and its secret.
    pub key: Vec<u8>,
}

/// What came until the server was ready again, or closed the connection.
#[derive(Debug, Default)]
pub struct Answer {
    /// Headings, rows, tags and errors, in order.
    pub lines: Vec<String>,
    pub rows: Vec<String>,
    /// The SQLSTATE of the error, if there was one.
    pub state: String,
    pub closed: bool,
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into()
}

fn packet(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32 + 4).to_be_bytes()[..], body].concat()
}

impl Client {
    pub fn open(server: &Server) -> Self {
        let socket = TcpStream::connect(server.address("sql")).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).and_then(|()| socket.set_nodelay(true)).unwrap();
        Self { socket: BufReader::new(socket), key: Vec::new() }
    }

    /// The error is the SQLSTATE.
    pub fn try_connect(server: &Server, psb: &str) -> Result<Self, String> {
        let mut client = Self::open(server);
        client.write(&packet(format!("\0\x03\0\0user\0clerk\0database\0{psb}\0\0").as_bytes()));
        let answer = client.read();
        if answer.closed { Err(answer.state) } else { Ok(client) }
    }

    /// The same, where a password is asked for.
    pub fn sign_on(server: &Server, psb: &str, user: &str, password: &str) -> Result<Self, String> {
        let mut client = Self::open(server);
        client.write(&packet(format!("\0\x03\0\0user\0{user}\0database\0{psb}\0\0").as_bytes()));
        assert_eq!(client.message(), Some((b'R', vec![0, 0, 0, 3])));
        client.send(b'p', format!("{password}\0").as_bytes());
        let answer = client.read();
        if answer.closed { Err(answer.state) } else { Ok(client) }
    }

    #[track_caller]
    pub fn connect(server: &Server, psb: &str) -> Self {
        Self::try_connect(server, psb).unwrap()
    }

    pub fn write(&mut self, bytes: &[u8]) {
        self.socket.get_mut().write_all(bytes).unwrap();
    }

    pub fn send(&mut self, kind: u8, body: &[u8]) {
        self.write(&[&[kind][..], &packet(body)].concat());
    }

    /// Sends a query, and does not wait for its answer.
    pub fn start(&mut self, query: &str) {
        self.send(b'Q', format!("{query}\0").as_bytes());
    }

    pub fn answer(&mut self, query: &str) -> Answer {
        self.start(query);
        self.read()
    }

    /// The rows of a query that must succeed.
    #[track_caller]
    pub fn rows(&mut self, query: &str) -> Vec<String> {
        let answer = self.answer(query);
        assert!(answer.state.is_empty() && !answer.closed, "{query}: {answer:?}");
        answer.rows
    }

    pub fn number(&self) -> i32 {
        i32::from_be_bytes(*self.key.first_chunk().unwrap())
    }

    /// Asks that a session's statement be cancelled, and waits until that has been dealt with.
    pub fn cancel(server: &Server, key: &[u8]) {
        let mut other = Self::open(server);
        other.write(&packet(&[&80_877_102u32.to_be_bytes()[..], key].concat()));
        assert!(other.read().closed);
    }

    /// None once the connection is closed.
    pub fn message(&mut self) -> Option<(u8, Vec<u8>)> {
        let mut header = [0; 5];
        if let Err(error) = self.socket.read_exact(&mut header) {
            assert_ne!(error.kind(), std::io::ErrorKind::WouldBlock, "the server says nothing");
            return None;
        }
        let mut body = vec![0; u32::from_be_bytes(*header.last_chunk().unwrap()) as usize - 4];
        self.socket.read_exact(&mut body).ok().map(|()| (header[0], body))
    }

    pub fn read(&mut self) -> Answer {
        let mut answer = Answer::default();
        while let Some((kind, body)) = self.message() {
            let (mut rest, mut values) = (body.get(2..).unwrap_or_default(), Vec::new());
            match kind {
                b'Z' => return answer,
                b'K' => self.key = body,
                b'C' => answer.lines.push(text(&body[..body.len() - 1])),
                b's' => answer.lines.push("suspended".into()),
                b'E' | b'N' => {
                    let field = |code| {
                        body.split(|&byte| byte == 0)
                            .find_map(|it| it.strip_prefix(&[code]))
                            .map(text)
                            .unwrap()
                    };
                    answer.lines.push(format!("{} {}: {}", field(b'S'), field(b'C'), field(b'M')));
                    answer.state = if kind == b'E' { field(b'C') } else { answer.state };
                }
                b'T' => {
                    while let Some(end) = rest.iter().position(|&byte| byte == 0) {
                        values.push(text(&rest[..end]));
                        rest = &rest[end + 19..];
                    }
                    answer.lines.push(format!("[{}]", values.join("|")));
                }
                b'D' => {
                    while let Some((length, tail)) = rest.split_first_chunk() {
                        let length = usize::try_from(i32::from_be_bytes(*length)).ok();
                        values.push(length.map_or("NULL".into(), |length| text(&tail[..length])));
                        rest = &tail[length.unwrap_or(0)..];
                    }
                    answer.rows.push(values.join("|"));
                    answer.lines.push(values.join("|"));
                }
                _ => {}
            }
        }
        Answer { closed: true, ..answer }
    }
}
