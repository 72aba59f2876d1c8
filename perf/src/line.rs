//! One client's socket, which never blocks, with TLS or without.

use std::io::{self, BufRead, ErrorKind, Read, Write};

use downey_tls::{ClientConnection, explain};
use mio::net::TcpStream;

pub(crate) struct Line {
    pub socket: TcpStream,
    tls: Option<Box<ClientConnection>>,
}

impl Line {
    /// A handshake that has not ended goes on as the line is used.
    pub fn new(socket: TcpStream, mut tls: Option<ClientConnection>) -> Self {
        tls.iter_mut().for_each(|session| session.set_buffer_limit(None));
        Self { socket, tls: tls.map(Box::new) }
    }

    /// Writes as much of `unsent` as the socket takes. The rest waits for the next call.
    pub fn send(&mut self, unsent: &mut Vec<u8>) -> io::Result<()> {
        if let (Some(tls), [_, ..]) = (&mut self.tls, &unsent[..]) {
            tls.writer().write_all(unsent)?;
            unsent.clear();
        }
        loop {
            let written = match &mut self.tls {
                Some(tls) if tls.wants_write() => tls.write_tls(&mut self.socket).map(drop),
                None if !unsent.is_empty() => {
                    self.socket.write(unsent).map(|count| drop(unsent.drain(..count)))
                }
                _ => return Ok(()),
            };
            match written {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
                _ => {}
            }
        }
    }

    /// Reads the socket once into `scratch`, and adds whatever text that yields to `received`.
    /// Says how many bytes the socket gave.
    pub fn receive(&mut self, scratch: &mut [u8], received: &mut Vec<u8>) -> io::Result<usize> {
        let count = self.socket.read(scratch)?;
        let mut bytes = &scratch[..count];
        let Some(tls) = &mut self.tls else {
            received.extend_from_slice(bytes);
            return Ok(count);
        };
        while !bytes.is_empty() && tls.read_tls(&mut bytes)? > 0 {
            tls.process_new_packets().map_err(|error| explain(io::Error::other(error)))?;
            let mut reader = tls.reader();
            while let Ok(text @ [_, ..]) = reader.fill_buf() {
                received.extend_from_slice(text);
                let length = text.len();
                reader.consume(length);
            }
        }
        Ok(count)
    }
}
