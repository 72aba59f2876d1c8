//! The container of archives, copies and change accumulations: compressed, checksummed frames.
//!
//! A file is a preamble, any number of frames, and an empty frame. Each checksum is seeded with the
//! one before it, so a frame that is changed, moved, repeated or missing is noticed, as is a file
//! that was cut short. No byte of a frame is handed out before its checksum has been compared.

use std::io::{self, ErrorKind, Read, Write};

const VERSION: u8 = 1;
/// How the frames are enciphered. This is the only way so far.
const PLAIN: u8 = 0;

/// The error for bytes that are not as they were written.
pub fn damaged(why: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, format!("it is damaged: {why}"))
}

fn checksum(seed: u32, parts: [&[u8]; 2]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(seed);
    parts.into_iter().for_each(|part| hasher.update(part));
    hasher.finalize()
}

/// Writes frames.
pub struct FrameWriter<W> {
    out: W,
    chain: u32,
    packed: Vec<u8>,
    bytes: u64,
}

impl<W: Write> FrameWriter<W> {
    /// Begins a file of the kind that `magic` names.
    pub fn new(mut out: W, magic: &[u8; 8]) -> io::Result<Self> {
        let chain = checksum(0, [magic, &[VERSION, PLAIN]]);
        let preamble = [&magic[..], &[VERSION, PLAIN], &chain.to_le_bytes()].concat();
        out.write_all(&preamble)?;
        Ok(Self { out, chain, packed: Vec::new(), bytes: preamble.len() as u64 })
    }

    /// Adds a frame, unless `raw` is empty.
    pub fn write(&mut self, raw: &[u8]) -> io::Result<()> {
        if raw.is_empty() { Ok(()) } else { self.frame(raw) }
    }

    /// Ends the file; gives back its writer, and its length.
    pub fn finish(mut self) -> io::Result<(W, u64)> {
        self.frame(&[])?;
        Ok((self.out, self.bytes))
    }

    fn frame(&mut self, raw: &[u8]) -> io::Result<()> {
        let room = 12 + lz4_flex::block::get_maximum_output_size(raw.len());
        self.packed.resize(room.max(self.packed.len()), 0);
        let (header, body) = self.packed.split_at_mut(12);
        let length = lz4_flex::block::compress_into(raw, body).map_err(io::Error::other)?;
        for (field, value) in header.chunks_mut(4).zip([length, raw.len()]) {
            field.copy_from_slice(&u32::try_from(value).map_err(io::Error::other)?.to_le_bytes());
        }
        self.chain = checksum(self.chain, [&header[..8], &body[..length]]);
        header[8..].copy_from_slice(&self.chain.to_le_bytes());
        self.bytes += 12 + length as u64;
        self.out.write_all(&self.packed[..12 + length])
    }
}

/// Reads frames.
pub struct FrameReader {
    input: Box<dyn Read + Send>,
    chain: u32,
    packed: Vec<u8>,
    raw: Vec<u8>,
}

fn read_exactly(input: &mut dyn Read, bytes: &mut [u8]) -> io::Result<()> {
    input.read_exact(bytes).map_err(|error| match error.kind() {
        ErrorKind::UnexpectedEof => damaged("it ends too soon"),
        _ => error,
    })
}

impl FrameReader {
    /// Checks the preamble. A file from a newer version fails with [`ErrorKind::Unsupported`].
    pub fn new(mut input: Box<dyn Read + Send>, magic: &[u8; 8]) -> io::Result<Self> {
        let mut preamble = [0; 14];
        read_exactly(&mut input, &mut preamble)?;
        let chain = checksum(0, [magic, &preamble[8..10]]);
        if !preamble.starts_with(magic) || preamble[10..] != chain.to_le_bytes() {
            return Err(damaged("its first bytes are wrong"));
        }
        if preamble[8..10] != [VERSION, PLAIN] {
            let (version, cipher) = (preamble[8], preamble[9]);
            let why = format!(
                "it has format version {version} and cipher {cipher}, and this build reads version \
                 {VERSION} unenciphered. Use the newer Downey that wrote it"
            );
            return Err(io::Error::new(ErrorKind::Unsupported, why));
        }
        Ok(Self { input, chain, packed: Vec::new(), raw: Vec::new() })
    }

    /// The next frame; none at the file's proper end.
    pub fn next_frame(&mut self) -> io::Result<Option<&[u8]>> {
        let mut header = [0; 12];
        read_exactly(&mut self.input, &mut header)?;
        let [length, raw_length, expected] = [0, 4, 8].map(|at| {
            u32::from_le_bytes([header[at], header[at + 1], header[at + 2], header[at + 3]])
        });
        // The lengths are not trusted yet, so the buffer grows only as bytes arrive.
        self.packed.clear();
        (&mut self.input).take(length.into()).read_to_end(&mut self.packed)?;
        self.chain = checksum(self.chain, [&header[..8], &self.packed]);
        if self.chain != expected {
            return Err(damaged("a checksum is wrong"));
        }
        if raw_length == 0 {
            let is_over = self.input.read(&mut [0])? == 0;
            return if is_over { Ok(None) } else { Err(damaged("bytes follow its end")) };
        }
        // LZ4 packs no tighter than this.
        self.raw.resize((raw_length as usize).min(255 * self.packed.len()), 0);
        match lz4_flex::block::decompress_into(&self.packed, &mut self.raw) {
            Ok(length) if length == raw_length as usize => Ok(Some(&self.raw)),
            _ => Err(damaged("a frame does not decompress")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: Vec<u8>) -> io::Result<Vec<Vec<u8>>> {
        let mut reader = FrameReader::new(Box::new(io::Cursor::new(bytes)), b"TESTTEST")?;
        std::iter::from_fn(|| reader.next_frame().map(|it| it.map(Vec::from)).transpose()).collect()
    }

    #[test]
    fn every_flipped_bit_and_every_cut_is_noticed() {
        let frames = [b"one".to_vec(), vec![7; 500]];
        let mut writer = FrameWriter::new(Vec::new(), b"TESTTEST").unwrap();
        frames.iter().for_each(|frame| writer.write(frame).unwrap());
        let (whole, length) = writer.finish().unwrap();
        assert_eq!((read(whole.clone()).unwrap(), length), (frames.into(), whole.len() as u64));
        for bit in 0..whole.len() * 8 {
            let mut flipped = whole.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(read(flipped).unwrap_err().kind(), ErrorKind::InvalidData, "{bit}");
            assert!(read(whole[..bit / 8].into()).is_err(), "{bit}");
        }
        assert!(read([&whole[..], &[0]].concat()).is_err());
    }
}
