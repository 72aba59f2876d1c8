//! A blocking connection that speaks HTTP, IMS Connect or raw bytes.

use std::io::{self, Read, Write};
use std::net::TcpStream;

use downey_wire::connect::{self, Dialect, Header, Status};
use downey_wire::http::{self, IDEMPOTENCY_KEY, TRANSACTIONS_PATH};
use serde_json::{Value, json};

use super::PATIENCE;

const MAX_RESPONSE_BYTES: usize = 64 << 20;

pub struct Connection {
    pub stream: TcpStream,
    address: String,
    received: Vec<u8>,
}

/// An HTTP response.
#[derive(Debug)]
pub struct Response {
    pub status: u16,
    pub headers: Vec<(String, String)>,
    pub body: String,
}

impl Connection {
    pub fn open(address: &str) -> io::Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        Ok(Self { stream, address: address.into(), received: Vec::new() })
    }

    pub fn write(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        self.stream.write_all(bytes.as_ref())
    }

    /// One HTTP exchange.
    pub fn request(
        &mut self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: impl AsRef<[u8]>,
    ) -> io::Result<Response> {
        let mut bytes = Vec::new();
        http::encode_request(method, path, &self.address, headers, body.as_ref(), &mut bytes)
            .unwrap();
        // A server may answer and close before it has read everything.
        let _ = self.write(bytes);
        self.response()
    }

    /// Enters a transaction over HTTP, with an idempotency key if one is given.
    pub fn transact(&mut self, text: &str, key: Option<&str>) -> io::Result<Response> {
        let headers = Vec::from_iter(key.map(|key| (IDEMPOTENCY_KEY, key)));
        self.request("POST", TRANSACTIONS_PATH, &headers, json!({ "text": text }).to_string())
    }

    /// The next HTTP response.
    pub fn response(&mut self) -> io::Result<Response> {
        self.receive(|bytes| {
            let (raw, used) =
                http::decode_response(bytes, "GET", false, MAX_RESPONSE_BYTES).unwrap()?;
            let body = String::from_utf8_lossy(&raw.body).into();
            Some((Response { status: raw.status, headers: raw.headers(), body }, used))
        })
    }

    /// An IMS Connect send-and-receive request for the datastore `IMS1`.
    pub fn connect_frame(text: &str) -> Vec<u8> {
        let mut frame = Vec::new();
        Header::new("IMS1".parse().unwrap()).encode([text], &mut frame).unwrap();
        frame
    }

    /// Enters a transaction over IMS Connect.
    pub fn connect_transact(&mut self, text: &str) -> io::Result<Result<String, Status>> {
        self.write(Self::connect_frame(text))?;
        self.connect_response()
    }

    /// The next IMS Connect response: a line for each segment, or a status.
    pub fn connect_response(&mut self) -> io::Result<Result<String, Status>> {
        self.receive(|bytes| {
            let (response, used) =
                connect::decode_response(bytes, Dialect::default(), MAX_RESPONSE_BYTES).unwrap()?;
            let outcome = match response {
                connect::Response::Reply(_, segments) => {
                    let lines = segments.map(|data| String::from_utf8_lossy(&data).into_owned());
                    Ok(lines.collect::<Vec<_>>().join("\n"))
                }
                connect::Response::Status(status) => Err(status),
            };
            Some((outcome, used))
        })
    }

    /// Waits until the server ends the connection, and gives what it sent first.
    #[track_caller]
    pub fn until_closed(mut self) -> Vec<u8> {
        if let Err(error) = self.stream.read_to_end(&mut self.received) {
            assert_eq!(error.kind(), io::ErrorKind::ConnectionReset, "it stayed open: {error}");
        }
        self.received
    }

    fn receive<T>(&mut self, decode: impl Fn(&[u8]) -> Option<(T, usize)>) -> io::Result<T> {
        loop {
            if let Some((decoded, used)) = decode(&self.received) {
                self.received.drain(..used);
                return Ok(decoded);
            }
            let mut chunk = [0; 16 << 10];
            match self.stream.read(&mut chunk)? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                length => self.received.extend_from_slice(&chunk[..length]),
            }
        }
    }
}

impl Response {
    pub fn header(&self, name: &str) -> Option<&str> {
        let header = self.headers.iter().find(|(found, _)| found.eq_ignore_ascii_case(name));
        header.map(|(_, value)| value.as_str())
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }

    /// Requires a transaction's reply, and gives a line for each segment.
    #[track_caller]
    pub fn reply(&self) -> String {
        assert_eq!(self.status, 200, "{self:?}");
        let reply: http::TransactionReply = serde_json::from_str(&self.body).unwrap();
        reply.segments.join("\n")
    }

    /// Requires a problem with this status and code.
    #[track_caller]
    pub fn is_problem(&self, status: u16, code: &str) {
        assert_eq!(self.header("content-type"), Some(http::Problem::CONTENT_TYPE), "{self:?}");
        assert_eq!((self.status, self.json()["code"].as_str()), (status, Some(code)), "{self:?}");
    }
}
