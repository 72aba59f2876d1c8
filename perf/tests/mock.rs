//! Servers that answer as a test tells them to.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use downey_wire::connect::{self, Dialect, Reply};

pub enum Answer {
    Bytes(Vec<u8>),
    /// These bytes, each in a packet of its own.
    Dribble(Vec<u8>),
    Close,
    Silence,
}

pub fn reply(segments: &[&str]) -> Vec<u8> {
    let mut bytes = Vec::new();
    Reply::default().encode(Dialect::default(), segments, &mut bytes);
    bytes
}

pub fn response(status: u16, body: &str) -> Answer {
    let text = format!("HTTP/1.1 {status} X\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    Answer::Bytes(text.into())
}

/// Finds a whole request, and returns its text and its length.
type Framer = fn(&[u8]) -> Option<(String, usize)>;

pub struct Mock {
    pub address: String,
    requests: Arc<Mutex<Vec<String>>>,
}

impl Mock {
    /// An IMS Connect server. `script` gets each request's number, from 0, and `DATASTORE text`.
    pub fn connect(script: impl Fn(usize, &str) -> Answer + Send + Sync + 'static) -> Self {
        Self::start(connect_request, usize::MAX, script)
    }

    /// An IMS Connect server that takes one connection, and closes it at the first request.
    /// The closed connection lingers in the kernel, so no other test is given its port.
    pub fn dying() -> Self {
        Self::start(connect_request, 1, |_, _| Answer::Close)
    }

    /// An HTTP server. `script` gets each request's number and its whole text.
    pub fn http(script: impl Fn(usize, &str) -> Answer + Send + Sync + 'static) -> Self {
        Self::start(http_request, usize::MAX, script)
    }

    pub fn requests(&self) -> Vec<String> {
        self.requests.lock().unwrap().clone()
    }

    fn start(
        framer: Framer,
        connections: usize,
        script: impl Fn(usize, &str) -> Answer + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let requests = Arc::new(Mutex::new(Vec::new()));
        let log = Arc::clone(&requests);
        let answer = Arc::new(move |text: String| {
            let mut log = log.lock().unwrap();
            let answer = script(log.len(), &text);
            log.push(text);
            answer
        });
        thread::spawn(move || {
            for stream in listener.incoming().take(connections) {
                let answer = Arc::clone(&answer);
                thread::spawn(move || serve(stream.unwrap(), framer, &*answer));
            }
        });
        Self { address, requests }
    }
}

fn serve(mut stream: TcpStream, framer: Framer, answer: &dyn Fn(String) -> Answer) {
    stream.set_nodelay(true).unwrap();
    let (mut input, mut buffer) = (Vec::new(), [0; 4096]);
    while let Ok(count @ 1..) = stream.read(&mut buffer) {
        input.extend_from_slice(&buffer[..count]);
        let Some((text, used)) = framer(&input) else { continue };
        assert_eq!(input.drain(..).len(), used, "one request is in flight at a time");
        match answer(text) {
            Answer::Bytes(bytes) => stream.write_all(&bytes).unwrap(),
            Answer::Dribble(bytes) => bytes.chunks(1).for_each(|b| stream.write_all(b).unwrap()),
            Answer::Close => return,
            Answer::Silence => {}
        }
    }
}

fn connect_request(bytes: &[u8]) -> Option<(String, usize)> {
    let (request, used) = connect::decode(bytes, 1 << 20).unwrap()?;
    let text = String::from_utf8(request.segments().next()?.into()).unwrap();
    Some((format!("{} {text}", request.header.datastore), used))
}

fn http_request(bytes: &[u8]) -> Option<(String, usize)> {
    let whole = bytes.ends_with(if bytes.starts_with(b"GET") { b"\r\n\r\n" } else { b"}" });
    whole.then(|| (String::from_utf8(bytes.into()).unwrap(), bytes.len()))
}
