//! Puts segments back in hierarchic order after their keys or the order of their types changed.
//!
//! Sorted runs go to one temporary file, and are then merged. A segment's sort key is its parent's,
//! its type, its sequence field and its number in the input, which keeps equal twins in order.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};
use std::os::unix::fs::FileExt;

use downey_config::Dbd;

const RUN_BYTES: usize = 32 << 20;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Entry {
    key: Vec<u8>,
    /// The segment, then its type.
    value: Vec<u8>,
}

pub struct Sorter<'a> {
    dbd: &'a Dbd,
    /// Whether twins are sorted too, or keep their order.
    by_key: bool,
    /// The key of the latest segment of each type.
    latest: Vec<Vec<u8>>,
    count: u64,
    run: Vec<Entry>,
    run_bytes: usize,
    run_limit: usize,
    file: BufWriter<File>,
    /// Where each written run starts, and how many entries it has.
    runs: Vec<(u64, usize)>,
}

impl<'a> Sorter<'a> {
    pub fn new(dbd: &'a Dbd, by_key: bool) -> io::Result<Self> {
        Ok(Self {
            dbd,
            by_key,
            latest: vec![Vec::new(); dbd.segments.len()],
            count: 0,
            run: Vec::new(),
            run_bytes: 0,
            run_limit: RUN_BYTES,
            file: BufWriter::new(tempfile::tempfile()?),
            runs: Vec::new(),
        })
    }

    pub fn add(&mut self, kind: usize, data: &[u8]) -> io::Result<()> {
        let segment = &self.dbd.segments[kind];
        let parent = segment.parent.map_or(&[][..], |parent| &self.latest[parent]);
        let field = segment.key.filter(|_| self.by_key).map(|key| &segment.fields[key.field]);
        let field = field.and_then(|field| data.get(field.offset..field.offset + field.bytes));
        let type_ = [kind as u8];
        let key = [parent, &type_, field.unwrap_or_default(), &self.count.to_be_bytes()].concat();
        self.latest[kind].clone_from(&key);
        self.count += 1;
        self.run_bytes += 2 * size_of::<Entry>() + key.len() + data.len();
        self.run.push(Entry { key, value: [data, &type_].concat() });
        if self.run_bytes > self.run_limit { self.write_run() } else { Ok(()) }
    }

    fn write_run(&mut self) -> io::Result<()> {
        self.runs.push((self.file.stream_position()?, self.run.len()));
        self.run.sort_unstable();
        self.run_bytes = 0;
        for part in self.run.drain(..).flat_map(|entry| [entry.key, entry.value]) {
            self.file.write_all(&(part.len() as u32).to_le_bytes())?;
            self.file.write_all(&part)?;
        }
        self.file.flush()
    }

    /// Hands over each segment with its type, in order.
    pub fn drain<E: From<io::Error>>(
        mut self,
        mut take: impl FnMut(usize, &[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        self.write_run()?;
        let file = self.file.get_ref();
        let open = |&(offset, left)| Run { input: BufReader::new(At { file, offset }), left };
        let mut runs: Vec<Run> = self.runs.iter().map(open).collect();
        let mut heads = BinaryHeap::new();
        for (index, run) in runs.iter_mut().enumerate() {
            heads.extend(run.next()?.map(|entry| Reverse((entry, index))));
        }
        while let Some(Reverse((entry, index))) = heads.pop() {
            let (&kind, data) = entry.value.split_last().expect("a value ends with its type");
            take(kind.into(), data)?;
            heads.extend(runs[index].next()?.map(|entry| Reverse((entry, index))));
        }
        Ok(())
    }
}

struct Run<'a> {
    input: BufReader<At<'a>>,
    left: usize,
}

impl Run<'_> {
    fn next(&mut self) -> io::Result<Option<Entry>> {
        let Some(left) = self.left.checked_sub(1) else { return Ok(None) };
        self.left = left;
        Ok(Some(Entry { key: self.part()?, value: self.part()? }))
    }

    fn part(&mut self) -> io::Result<Vec<u8>> {
        let mut length = [0; 4];
        self.input.read_exact(&mut length)?;
        let mut part = vec![0; u32::from_le_bytes(length) as usize];
        self.input.read_exact(&mut part).map(|()| part)
    }
}

/// One of many readers of a file, each with its own position.
struct At<'a> {
    file: &'a File,
    offset: u64,
}

impl Read for At<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.file.read_at(buffer, self.offset).inspect(|&length| self.offset += length as u64)
    }
}

#[cfg(test)]
mod tests {
    use downey_config::{Depth, Source, read_sources};

    use super::*;

    #[test]
    fn many_runs_merge_with_children_under_their_roots() {
        let deck = " DBD NAME=D,ACCESS=HDAM\n SEGM NAME=R,BYTES=1\n \
            FIELD NAME=(K,SEQ,U),START=1,BYTES=1\n SEGM NAME=C,PARENT=R,BYTES=2\n DBDGEN\n END\n";
        let report = read_sources(&[Source::new("D", deck)], Depth::Full);
        let mut sorter =
            Sorter::new(report.definitions.dbds.values().next().unwrap(), true).unwrap();
        sorter.run_limit = 1_000;
        let record = |key: u8| [(0, vec![key]), (1, vec![9, key]), (1, vec![1, key])];
        let mut keys: Vec<u8> = (0..=u8::MAX).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut keys);
        keys.into_iter().flat_map(record).for_each(|(kind, data)| sorter.add(kind, &data).unwrap());
        assert!(sorter.runs.len() > 50);
        let mut sorted = Vec::new();
        let take = |kind, data: &[u8]| {
            sorted.push((kind, data.to_vec()));
            io::Result::Ok(())
        };
        sorter.drain(take).unwrap();
        assert_eq!(sorted, (0..=u8::MAX).flat_map(record).collect::<Vec<_>>());
    }
}
