//! The container of archives, copies and change accumulations: compressed, checksummed frames.
//!
//! A file is a preamble, any number of frames, and an empty frame. Each checksum is seeded with the
//! one before it, so a frame that is changed, moved, repeated or missing is noticed, as is a file
//! that was cut short. No byte of a frame is handed out before its checksum has been compared.
//!
//! Encrypted frames are chained in the same way: each is sealed for the seal of the one before it.

use std::io::{self, ErrorKind, Read, Write};

use super::Shelf;
use crate::keys::Keys;

const VERSION: u8 = 1;
/// How the frames are enciphered.
const PLAIN: u8 = 0;
const SEALED: u8 = 1;

/// The error for bytes that are not as they were written.
pub fn damaged(why: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, format!("it is damaged: {why}"))
}

fn checksum(seed: u32, parts: [&[u8]; 2]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(seed);
    parts.into_iter().for_each(|part| hasher.update(part));
    hasher.finalize()
}

/// What ties the next frame to a sealed one. The first is tied to the file's kind.
fn link_of(frame: &[u8]) -> Vec<u8> {
    frame[frame.len().saturating_sub(Keys::OVERHEAD_BYTES)..].into()
}

fn context(link: &[u8], raw_length: u32) -> Vec<u8> {
    [link, &raw_length.to_le_bytes()].concat()
}

/// Writes frames.
pub struct FrameWriter<W> {
    out: W,
    chain: u32,
    keys: Keys,
    link: Vec<u8>,
    packed: Vec<u8>,
    bytes: u64,
}

impl<W: Write> FrameWriter<W> {
    /// Begins a file of the kind that `magic` names.
    pub fn new(mut out: W, magic: &[u8; 8], keys: &Keys) -> io::Result<Self> {
        let form = [VERSION, if keys.is_on() { SEALED } else { PLAIN }];
        let chain = checksum(0, [magic, &form]);
        let preamble = [&magic[..], &form, &chain.to_le_bytes()].concat();
        out.write_all(&preamble)?;
        let (keys, link) = (keys.clone(), magic.into());
        Ok(Self { out, chain, keys, link, packed: Vec::new(), bytes: preamble.len() as u64 })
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
        let packed = &mut self.packed;
        packed.resize(12 + lz4_flex::block::get_maximum_output_size(raw.len()), 0);
        let length = lz4_flex::block::compress_into(raw, &mut packed[12..]);
        packed.truncate(12 + length.map_err(io::Error::other)?);
        let raw_length = u32::try_from(raw.len()).map_err(io::Error::other)?;
        self.keys.seal(&context(&self.link, raw_length), packed, 12);
        self.link = link_of(packed);
        let (header, body) = packed.split_at_mut(12);
        let length = u32::try_from(body.len()).map_err(io::Error::other)?;
        header[..8].copy_from_slice([length, raw_length].map(u32::to_le_bytes).as_flattened());
        self.chain = checksum(self.chain, [&header[..8], body]);
        header[8..].copy_from_slice(&self.chain.to_le_bytes());
        self.bytes += packed.len() as u64;
        self.out.write_all(packed)
    }
}

/// Reads frames.
pub struct FrameReader {
    input: Box<dyn Read + Send>,
    chain: u32,
    /// None if the file is plain.
    keys: Option<Keys>,
    link: Vec<u8>,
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
    /// Checks the preamble. A file that needs a newer version or another key fails with
    /// [`ErrorKind::Unsupported`], now or at its first frame.
    pub fn new(mut input: Box<dyn Read + Send>, magic: &[u8; 8], keys: &Keys) -> io::Result<Self> {
        let mut preamble = [0; 14];
        read_exactly(&mut input, &mut preamble)?;
        let chain = checksum(0, [magic, &preamble[8..10]]);
        if !preamble.starts_with(magic) || preamble[10..] != chain.to_le_bytes() {
            return Err(damaged("its first bytes are wrong"));
        }
        let (version, cipher) = (preamble[8], preamble[9]);
        if version != VERSION || cipher > SEALED {
            let why = format!(
                "it has format version {version} and cipher {cipher}, and this build reads version \
                 {VERSION} with ciphers up to {SEALED}. Use the newer Downey that wrote it"
            );
            return Err(io::Error::new(ErrorKind::Unsupported, why));
        }
        let (keys, link) = ((cipher == SEALED).then(|| keys.clone()), magic.into());
        Ok(Self { input, chain, keys, link, packed: Vec::new(), raw: Vec::new() })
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
        if let Some(keys) = &self.keys {
            let link = std::mem::replace(&mut self.link, link_of(&self.packed));
            if !keys.open(&context(&link, raw_length), &mut self.packed)? {
                return Err(damaged("a frame has been changed"));
            }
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

/// Replaces a file of frames, of any kind, by the same under the current key, unless it has that
/// already. Says whether it did.
pub fn reseal(shelf: &dyn Shelf, name: &str) -> io::Result<bool> {
    let (mut input, mut magic, keys) = (shelf.read(name)?, [0; 8], shelf.keys());
    read_exactly(&mut input, &mut magic)?;
    let mut reader = FrameReader::new(Box::new(io::Cursor::new(magic).chain(input)), &magic, keys)?;
    let first = reader.next_frame()?.ok_or_else(|| damaged("it is empty"))?.to_vec();
    if reader.keys.is_some() && keys.is_current(&reader.link) {
        return Ok(false);
    }
    let mut writer = FrameWriter::new(shelf.create(name)?, &magic, keys)?;
    writer.write(&first)?;
    while let Some(frame) = reader.next_frame()? {
        writer.write(frame)?;
    }
    writer.finish()?.0.finish().map(|()| true)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: Vec<u8>) -> io::Result<Vec<Vec<u8>>> {
        let mut reader =
            FrameReader::new(Box::new(io::Cursor::new(bytes)), b"TESTTEST", &Keys::for_test(&[1]))?;
        std::iter::from_fn(|| reader.next_frame().map(|it| it.map(Vec::from)).transpose()).collect()
    }

    #[test]
    fn a_sealed_frame_cannot_be_left_out_by_mending_the_checksums() {
        let mut writer = FrameWriter::new(Vec::new(), b"TESTTEST", &Keys::for_test(&[1])).unwrap();
        let (preamble, chain) = (writer.out.clone(), writer.chain);
        writer.write(b"one").unwrap();
        (writer.out, writer.chain) = (preamble, chain);
        writer.write(b"two").unwrap();
        assert!(read(writer.finish().unwrap().0).unwrap_err().to_string().contains("changed"));
    }

    #[test]
    fn every_flipped_bit_and_every_cut_is_noticed() {
        [Keys::default(), Keys::for_test(&[1])].iter().for_each(harm_every_bit);
    }

    fn harm_every_bit(keys: &Keys) {
        let frames = [b"one".to_vec(), vec![7; 500]];
        let mut writer = FrameWriter::new(Vec::new(), b"TESTTEST", keys).unwrap();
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
