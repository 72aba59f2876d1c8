//! One socket of a coordinator, on which it asks and then waits.

use std::io::{self, BufReader, Read, Write};
use std::net::{Shutdown, TcpStream, ToSocketAddrs};
use std::sync::Arc;

use bincode::{Decode, Encode};
use downey_tls::StreamOwned;
use rustix::net::{RecvFlags, recv};

use super::{Error, ErrorKind, Options};
use crate::dbctl::protocol::{self, MAX_ANSWER_BYTES, MAX_FRAME_BYTES};

pub struct Line {
    socket: Arc<TcpStream>,
    stream: BufReader<Box<dyn Duplex>>,
    frame: Vec<u8>,
}

trait Duplex: Read + Write + Send + Sync {}

impl<T: Read + Write + Send + Sync> Duplex for T {}

/// The socket, as the stream has it.
struct Bare(Arc<TcpStream>);

impl Read for Bare {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        (&*self.0).read(buffer)
    }
}

impl Write for Bare {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        (&*self.0).write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Ends a [`Line`] that another thread may be waiting on.
pub struct Hook(Arc<TcpStream>);

impl Hook {
    pub fn pull(self) {
        let _ = self.0.shutdown(Shutdown::Both);
    }
}

fn lost(error: io::Error) -> Error {
    let error = downey_tls::explain(error);
    let cause = match error.kind() {
        _ if downey_tls::is_refusal(&error) => {
            return Error::new(ErrorKind::BadRequest, format!("no TLS with the system: {error}"));
        }
        io::ErrorKind::UnexpectedEof => "the system has closed it".into(),
        io::ErrorKind::WouldBlock => "the system does not answer".into(),
        _ => error.to_string(),
    };
    Error::new(ErrorKind::ConnectionLost, format!("the connection is lost: {cause}"))
}

impl Line {
    /// Every socket of a coordinator is made here.
    pub fn open(address: &str, options: &Options) -> Result<Self, Error> {
        let patience = options.timeout;
        let connect = || -> io::Result<Self> {
            let mut stream = Err(io::Error::from(io::ErrorKind::AddrNotAvailable));
            for address in address.to_socket_addrs()? {
                stream = stream.or_else(|_| TcpStream::connect_timeout(&address, patience));
            }
            let stream: TcpStream = stream?;
            stream.set_nodelay(true)?;
            stream.set_read_timeout(Some(patience))?;
            stream.set_write_timeout(Some(patience))?;
            let socket = Arc::new(stream);
            let mut bare = Bare(socket.clone());
            let stream: Box<dyn Duplex> = match &options.tls {
                Some(tls) => Box::new(StreamOwned::new(tls.shake_hands(address, &mut bare)?, bare)),
                None => Box::new(bare),
            };
            Ok(Self { socket, stream: BufReader::new(stream), frame: Vec::new() })
        };
        match connect() {
            Ok(line) => Ok(line),
            Err(error) if downey_tls::is_refusal(&error) => Err(lost(error)),
            Err(error) => Err(Error::new(
                ErrorKind::NotConnected,
                format!("{address} cannot be reached: {error}; is it a system's listen.dbctl?"),
            )),
        }
    }

    pub fn wait_without_limit(&self) -> Result<(), Error> {
        self.socket.set_read_timeout(None).map_err(lost)
    }

    pub fn hook(&self) -> Hook {
        Hook(self.socket.clone())
    }

    pub fn close(self) {
        Hook(self.socket).pull();
    }

    /// Whether the system has left an idle socket open.
    pub fn is_open(&self) -> bool {
        let peeked = recv(&*self.socket, &mut [0_u8; 1], RecvFlags::PEEK | RecvFlags::DONTWAIT);
        peeked.is_err_and(|error| error == rustix::io::Errno::WOULDBLOCK)
    }

    pub fn ask<T: Decode<()>>(&mut self, request: impl Encode) -> Result<T, Error> {
        protocol::frame(request, &mut self.frame);
        if self.frame.len() - 4 > MAX_FRAME_BYTES {
            let why = format!("a request has at most {MAX_FRAME_BYTES} bytes");
            return Err(Error::new(ErrorKind::BadRequest, why));
        }
        self.exchange().map_err(lost)?;
        match protocol::decode_answer(&self.frame) {
            Ok(answer) => answer.map_err(Error::of_ending),
            Err(_) => Err(lost(not_dbctl())),
        }
    }

    fn exchange(&mut self) -> io::Result<()> {
        self.stream.get_mut().write_all(&self.frame)?;
        self.stream.get_mut().flush()?;
        let mut length = [0; 4];
        self.stream.read_exact(&mut length)?;
        let length = u32::from_be_bytes(length) as usize;
        if length > MAX_ANSWER_BYTES {
            return Err(not_dbctl());
        }
        self.frame.resize(length, 0);
        self.stream.read_exact(&mut self.frame)
    }
}

fn not_dbctl() -> io::Error {
    io::Error::other("the answer is not in DBCTL's protocol; is the address a listen.dbctl?")
}
