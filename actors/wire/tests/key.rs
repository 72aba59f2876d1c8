//! Idempotency keys, and the IMS Connect extension that carries them.

use std::time::Duration;

use downey_wire::connect::{Code, Header, Key, Refusal, Status, decode};
use downey_wire::key;

fn frame(code: Code, key: &[u8]) -> (Header, Vec<u8>) {
    let (mut header, mut frame) = (Header::new("IMS1".parse().unwrap()), Vec::new());
    header.dialect.code = code;
    header.encode_with_key(Key::new(key), ["PAY"], &mut frame).unwrap();
    (header, frame)
}

#[test]
fn a_key_travels_untranslated_in_either_code() {
    for code in [Code::Ascii, Code::Ebcdic] {
        for key in [&b"k"[..], b"\0\x20\0\0*IDMKEY*", &[0xC1; key::MAX_BYTES]] {
            let (header, frame) = frame(code, key);
            let (request, _) = decode(&frame, 1024).unwrap().unwrap();
            assert_eq!((request.header, request.key), (header, Key::new(key)));
            assert!(request.segments().eq([&b"PAY"[..]]));
        }
    }
}

#[test]
fn the_extension_is_laid_out_as_documented_and_its_length_is_checked() {
    let (_, mut frame) = frame(Code::Ascii, b"abc");
    assert_eq!(frame[4..8], [0, 187, 5, 0x04]);
    assert_eq!(&frame[172..191], b"\0\xAC\0\0\0\x0F\0\0*IDMKEY*abc");
    for length in [0, 11, 12, 16, 255] {
        frame[177] = length;
        let refusal = decode(&frame, 1024).unwrap_err();
        assert!(
            matches!(refusal, Refusal::Status { status: Status::BAD_CONTENTS, .. }),
            "{length}"
        );
    }
}

#[test]
fn a_key_gets_the_life_that_it_asks_for_up_to_a_limit() {
    let seconds = |key: &str| key::lifetime(key.as_bytes(), Duration::from_secs(100)).as_secs();
    assert_eq!(seconds(&format!("a{}", key::suffix(Duration::from_millis(6001)))), 7);
    assert_eq!((seconds("a;keep=101"), seconds("a;keep=9999")), (101, 7200));
    for key in ["", "7", "a;keep=", "a;keep=0", "a;keep=7s", "a;keep=99999999999999999999"] {
        assert_eq!(seconds(key), 100, "{key}");
    }
}
