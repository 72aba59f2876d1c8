//! Any log, archive, copy, accumulation, RECON file or note is read, or refused.
//!
//! The first part says which it is. Each other part is a batch or a frame, and gets the right
//! checksums, without which no input would get far.

use std::io::{Cursor, Write};
use std::ops::ControlFlow::Continue;
use std::path::Path;
use std::sync::LazyLock;

use downey_config::Settings;
use downey_config::settings::Layers;
use downey_runtime::journal::{Entry, FrameReader, FrameWriter, Shelf, Site};
use downey_runtime::keys::Keys;
use downey_runtime::{Core, DataFolder, Env};

const IDENTITY: u64 = 1;
const BLOCK_BYTES: usize = 4096;

static SETTINGS: LazyLock<Settings> = LazyLock::new(|| {
    Layers::default().assignments(&["log.file_size=64KiB"]).unwrap().settings().unwrap()
});

pub fn run(input: &[u8]) {
    let (env, data) = (Env::in_memory(), Path::new("data"));
    let site = Site::new(&env, data, &SETTINGS).unwrap();
    let mut parts = crate::parts(input).take(16);
    env.disk().create_folder(&data.join("log")).unwrap();
    write_note(&env, "log/identity", format!("downey 1 {IDENTITY:x}").as_bytes());
    match parts.next().unwrap_or_default() {
        b"log" => write_log(&env, parts),
        b"archive" => {
            let name = format!("{IDENTITY:016x}-{:015}-{:015}.arc", 1, 2);
            let mut file = site.archive_shelf().create(&name).unwrap();
            file.write_all(&framed(b"DOWNEYAR", parts)).unwrap();
            file.finish().unwrap();
        }
        b"copy" => return downey_recovery::fuzz(&site.archive_shelf(), &Vec::from_iter(parts)),
        b"notes" => {
            let notes = ["pairing", "generation", "log/origin", "log/identity"];
            notes.into_iter().zip(parts).for_each(|(name, line)| write_note(&env, name, line));
        }
        _ => {
            let reader =
                FrameReader::new(Box::new(Cursor::new(input.to_vec())), b"DOWNEYAR", site.keys());
            let Ok(mut reader) = reader else { return };
            return while let Ok(Some(_)) = reader.next_frame() {};
        }
    }
    if let Ok(trail) = site.trail(IDENTITY) {
        let mut reached = 0;
        let _ = trail.read(1, &mut |entry| {
            if let Entry::Record(record) = entry {
                assert!(std::mem::replace(&mut reached, record.position) < record.position);
                record.changes().for_each(drop);
            }
            Continue(())
        });
        let _ = trail.damaged_files();
    }
    let _ = DataFolder::open(&env, data, &SETTINGS).and_then(|it| Core::recover(&it, &SETTINGS));
}

fn framed<'f>(magic: &[u8; 8], frames: impl Iterator<Item = &'f [u8]>) -> Vec<u8> {
    let mut writer = FrameWriter::new(Vec::new(), magic, &Keys::default()).unwrap();
    frames.for_each(|frame| writer.write(frame).unwrap());
    writer.finish().unwrap().0
}

fn write_note(env: &Env, name: &str, line: &[u8]) {
    let checksum = format!(" {:x}\n", crc32fast::hash(line));
    let file = Path::new("data").join(name);
    env.disk().replace(&file, &[line, checksum.as_bytes()].concat()).unwrap();
}

/// A part is a byte of flags, a batch's first and last position and its length, and its body.
fn write_log<'b>(env: &Env, parts: impl Iterator<Item = &'b [u8]>) {
    let (mut number, mut offset) = (1_u64, 0);
    for part in parts {
        let Some(([flags, fields @ ..], body)) = part.split_first_chunk::<25>() else { continue };
        let [begins_file, is_torn, leaves_gap] = [1, 2, 4].map(|bit| flags & bit != 0);
        if begins_file {
            (number, offset) = (number + 1, 0);
        }
        let checksum = (crc32fast::hash(body) ^ u32::from(is_torn)).to_le_bytes();
        let label = [IDENTITY, number].map(u64::to_le_bytes);
        let header = [b"DOWNEYL1", label.as_flattened(), fields, &checksum].concat();
        let mut batch = [&header, &crc32fast::hash(&header).to_le_bytes()[..], body].concat();
        batch.resize(batch.len().next_multiple_of(BLOCK_BYTES), 0);
        let file = env.disk().open(Path::new(&format!("data/log/{number:010}.log"))).unwrap();
        file.write_at(offset, &batch).unwrap();
        offset += (batch.len() + usize::from(leaves_gap) * BLOCK_BYTES) as u64;
    }
}
