//! Any frame from a coordinator, a region's child, an MSC partner or a standby is read, or refused.
//! So is what a member of a plex, etcd or an S3 service may say.
//!
//! The input is tried as it is, and as the body of a frame with the right length and checksum.

use downey_msc::frame::{Frame, MAX_FRAME_BYTES};

pub fn run(input: &[u8]) {
    downey_regions::fuzz(input);
    downey_actors::msc::fuzz(input);
    downey_actors::plex::fuzz(input);
    downey_runtime::plex::fuzz(input);
    downey_xrf::witness::fuzz(input);
    downey_recovery::fuzz_s3(&String::from_utf8_lossy(input));
    let header = [input.len() as u32, crc32fast::hash(input)].map(u32::to_le_bytes);
    for bytes in [input, &[header.as_flattened(), input].concat()] {
        if let Ok(Some((frame, _))) = Frame::read(bytes, MAX_FRAME_BYTES) {
            let mut again = Vec::new();
            frame.write(&mut again);
            assert_eq!(Frame::read(&again, MAX_FRAME_BYTES), Ok(Some((frame, again.len()))));
        }
        let opened = [b"\x01\0\x01\0", bytes].concat();
        crate::now(downey_xrf::fuzz(Box::new(crate::connection(&opened))));
    }
    crate::now(downey_xrf::fuzz(Box::new(crate::connection(input))));
}
