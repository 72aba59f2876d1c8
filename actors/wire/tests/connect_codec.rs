use std::borrow::Cow;
use std::time::Duration;

use downey_wire::connect::*;
use fastrand::Rng;

const LIMIT: usize = 1 << 20;

fn name(text: &str) -> Name {
    text.parse().unwrap()
}

/// `PAY 1` from client `C1`, written out by hand.
fn sample_frame() -> Vec<u8> {
    [
        &b"\0\0\0\x61\0\x50\0\0*SAMPL1*\0\0\0\0\0\x31\x10\0C1      \x80\x20\0 "[..],
        b"PAY     IMS1    LT1     ANN     STAFF   SECRET  ",
        b"\0\x09\0\0PAY 1\0\x04\0\0",
    ]
    .concat()
}

fn edited(edits: &[(usize, &[u8])]) -> Vec<u8> {
    let mut frame = sample_frame();
    for (offset, bytes) in edits {
        frame[*offset..][..bytes.len()].copy_from_slice(bytes);
    }
    frame
}

fn header_of(frame: &[u8]) -> Header {
    decode(frame, LIMIT).unwrap().unwrap().0.header
}

fn refusal_of(bytes: &[u8]) -> (u32, u32) {
    match decode(bytes, LIMIT) {
        Err(Refusal::Status { status, .. }) => (status.return_code, status.reason),
        other => panic!("expected a status, got {other:?}"),
    }
}

fn owned(segments: Segments) -> Vec<Vec<u8>> {
    segments.map(Cow::into_owned).collect()
}

#[test]
fn request_fields_are_at_their_offsets() {
    let expected = Header {
        timer: Timer::at_least(Duration::from_secs(10)),
        options: Options { return_mod_name: true, ..Options::default() },
        client_id: name("C1"),
        trancode: name("PAY"),
        lterm: name("LT1"),
        user: name("ANN"),
        group: name("STAFF"),
        password: name("SECRET"),
        ..Header::new(name("IMS1"))
    };
    assert_eq!(header_of(&sample_frame()), expected);
    let mut encoded = Vec::new();
    expected.encode(["PAY 1"], &mut encoded).unwrap();
    assert_eq!(encoded, sample_frame());
    assert!(!format!("{expected:?}").contains("SECRET"));
}

#[test]
fn replies_have_the_documented_bytes() {
    let flags = Flags { ack_required: true, ..Flags::NONE };
    let reply = Reply { flags, mod_name: Some(name("M")), client_id: Some(name("C")) };
    let mut out = Vec::new();
    reply.encode(Dialect::default(), ["OK"], &mut out);
    let expected = b"\0\0\0\x3e\0\x14\0\0*REQMOD*M       \0\x14\0\0*GENCID*C       \
                     \0\x06\0\0OK\0\x0c\x30\x02*CSMOKY*";
    assert_eq!(out, expected);

    let unframed = Dialect { exit: Exit::Sample, ..Dialect::default() };
    out.clear();
    reply.encode(unframed, [""; 0], &mut out);
    assert_eq!(out, b"\0\x0c\x30\x02*CSMOKY*", "names travel only with data");

    out.clear();
    Status::UNKNOWN_DATASTORE.encode(unframed, &mut out);
    assert_eq!(out, b"\0\x14\0\0*REQSTS*\0\0\0\x08\0\0\0\x48");
}

#[test]
fn the_protocols_implications_are_applied() {
    assert_eq!(header_of(&edited(&[(33, b"\0")])).commit_mode, CommitMode::SendThenCommit);
    assert_eq!(header_of(&edited(&[(33, b"\x40")])).sync_level, SyncLevel::Confirm);
    assert_eq!(header_of(&edited(&[(35, b"S")])).commit_mode, CommitMode::CommitThenSend);
    assert_eq!(header_of(&edited(&[(22, b"\x40")])).socket_type, SocketType::Transaction);
    assert_eq!(header_of(&edited(&[(8, b"*IRMREQ*")])).dialect.exit, Exit::Sample);
    assert_eq!(header_of(&edited(&[(26, &[0; 6])])).client_id, name("C1"));
    assert_eq!(header_of(&edited(&[(32, b"\x30")])).dialect.data, DataCode::Client);
    assert_eq!(header_of(&edited(&[(6, b"\x05")])).mod_name, Name::BLANK);
}

#[test]
fn each_fault_has_its_reason() {
    assert_eq!(refusal_of(b"0097"), (4, 4));
    assert_eq!(refusal_of(b"\0\0\0\x57"), (4, 7));
    assert_eq!(refusal_of(b"\0\0\0\x61\0\x4f"), (4, 6));
    assert_eq!(refusal_of(b"\0\0\0\x61\0\x5a"), (4, 6));
    for (offset, byte) in [(35, b'Z'), (35, b'A'), (33, 0x60), (34, 2), (22, 7), (7, 1), (20, 0x80)]
    {
        assert_eq!(refusal_of(&edited(&[(offset, &[byte])])), (4, 9), "{byte} at {offset}");
    }
    assert_eq!(refusal_of(&edited(&[(3, b"\x58"), (85, b"\x04")])), (4, 12));
    for length in [0, 3, 4, 8, 10, 200] {
        assert_eq!(refusal_of(&edited(&[(85, &[length])])), (4, 48));
    }
    assert_eq!(refusal_of(&edited(&[(35, b"R")])), (4, 93));
    assert_eq!(decode(&edited(&[(8, b"*HWSJAV*")]), LIMIT), Err(Refusal::Close));
    assert_eq!(decode(b"GET / HTTP/1.1\r\n", LIMIT), Err(Refusal::Close));
}

#[test]
fn a_refusal_speaks_the_clients_dialect() {
    let dialect = Dialect { exit: Exit::Sample, code: Code::Ebcdic, data: DataCode::Client };
    let mut frame = Vec::new();
    Header { dialect, ..Header::default() }.encode(["PAY"], &mut frame).unwrap();
    let status = Status::TOO_LARGE;
    assert_eq!(decode(&frame[..16], 90), Err(Refusal::Status { status, dialect }));
}

#[test]
fn data_is_translated_only_when_it_is_ebcdic() {
    let on_wire = |code, data| {
        let mut out = Vec::new();
        Reply::default().encode(Dialect { exit: Exit::Sample, code, data }, ["A[1]^"], &mut out);
        out[4..9].to_vec()
    };
    assert_eq!(on_wire(Code::Ascii, DataCode::Client), b"A[1]^");
    assert_eq!(on_wire(Code::Ebcdic, DataCode::Client), b"\xC1\xBA\xF1\xBB\xB0");
    assert_eq!(on_wire(Code::Ascii, DataCode::Ebcdic), b"\xC1\xBA\xF1\xBB\xB0");
    assert_eq!(on_wire(Code::Ebcdic, DataCode::Unicode(UnicodeForm::Utf8)), b"A[1]^");

    let every_byte: Vec<u8> = (0..=255).collect();
    let mut text = every_byte.clone();
    Code::Ebcdic.encode(&mut text);
    Code::Ebcdic.decode(&mut text);
    assert_eq!(text, every_byte);
}

#[test]
fn timers_follow_the_table() {
    let millis = |n| Wait::For(Duration::from_millis(n));
    let edges = [(1, 10), (0x19, 250), (0x1A, 300), (0x27, 950), (0x28, 1000), (0x63, 60_000)];
    for (byte, n) in edges.into_iter().chain([(0x64, 120_000), (0x9E, 3_600_000)]) {
        assert_eq!(Timer(byte).wait(TimerUse::Input), millis(n));
        assert_eq!(Timer::at_least(Duration::from_millis(n - 1)), Timer(byte));
    }
    for (timer, on, wait) in [
        (Timer::FOREVER, TimerUse::Resume, Wait::Forever),
        (Timer(0x9F), TimerUse::Input, Wait::ServerDefault),
        (Timer::DEFAULT, TimerUse::Resume, millis(2000)),
        (Timer::DEFAULT, TimerUse::AckStream, millis(250)),
        (Timer::NO_WAIT, TimerUse::Input, millis(2000)),
        (Timer::NO_WAIT, TimerUse::AckSingle, Wait::NoReply),
        (Timer::NO_WAIT, TimerUse::AckCommitThenSend { no_wait: true }, Wait::NoReply),
        (Timer::NO_WAIT, TimerUse::AckCommitThenSend { no_wait: false }, millis(250)),
        (Timer::NO_WAIT, TimerUse::AckSendThenCommit { in_conversation: true }, millis(2000)),
    ] {
        assert_eq!(timer.wait(on), wait, "{timer:?} on {on:?}");
    }
}

#[test]
fn only_timeouts_and_normal_ends_leave_a_socket_open() {
    use SocketType::{Persistent, Transaction};
    assert_eq!(Status::timeout(Timer(5), Persistent), Status::new(40, 5));
    assert_eq!(Status::timeout(Timer(5), Transaction), Status::new(32, 5));
    assert_eq!(Status::timeout(Timer(0), Transaction), Status::new(36, 0));
    assert!(!Status::new(40, 5).closes(Persistent) && !Status::COMMITTED.closes(Persistent));
    assert!(Status::COMMITTED.closes(Transaction) && Status::NO_DATA.closes(Persistent));
}

#[test]
fn oversized_segments_are_refused_in_requests_and_split_in_replies() {
    let long = vec![b'x'; MAX_SEGMENT_BYTES + 1];
    let mut out = Vec::new();
    assert!(Header::default().encode([&long], &mut out).is_err());
    assert!(Header::default().encode([""], &mut out).is_err());
    assert!(out.is_empty());

    Reply::default().encode(Dialect::default(), [&long], &mut out);
    let Ok(Some((Response::Reply(_, segments), _))) =
        decode_response(&out, Dialect::default(), LIMIT)
    else {
        panic!("expected a reply");
    };
    assert_eq!(segments.map(|data| data.len()).collect::<Vec<_>>(), [MAX_SEGMENT_BYTES, 1]);
    let limited = decode_response(&out[..4], Dialect::default(), 100);
    assert_eq!(limited, Err(MalformedResponse::TooLarge(100)));
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

fn any_bytes(rng: &mut Rng, lengths: std::ops::Range<usize>) -> Vec<u8> {
    (0..rng.usize(lengths)).map(|_| rng.u8(..)).collect()
}

fn any_name(rng: &mut Rng) -> Name {
    if rng.bool() { Name::BLANK } else { Name::from_bytes(&any_bytes(rng, 1..9)) }
}

fn any_dialect(rng: &mut Rng) -> Dialect {
    let unicode = DataCode::Unicode(pick(rng, &[UnicodeForm::Utf8, UnicodeForm::Utf16]));
    Dialect {
        exit: pick(rng, &[Exit::Sample, Exit::Sample1]),
        code: pick(rng, &[Code::Ascii, Code::Ebcdic]),
        data: pick(rng, &[DataCode::Client, DataCode::Ebcdic, unicode]),
    }
}

fn any_request(rng: &mut Rng) -> (Header, Vec<Vec<u8>>) {
    use MessageType::*;
    use ResumeMode::*;
    let dialect = any_dialect(rng);
    let resume = Resume(pick(rng, &[Single, SingleWait, NoAuto, Auto]));
    let send_only = pick(rng, &[SendOnly, SendOnlyWithAck, SendOnlyWithErrors]);
    let message_type =
        pick(rng, &[SendReceive, send_only, Ack, Nak, Deallocate, resume, CancelTimer]);
    let queued = message_type == send_only || message_type == resume || rng.bool();
    let header = Header {
        dialect,
        message_type,
        commit_mode: if queued { CommitMode::CommitThenSend } else { CommitMode::SendThenCommit },
        sync_level: if queued || rng.bool() { SyncLevel::Confirm } else { SyncLevel::None },
        socket_type: pick(rng, &[SocketType::Persistent, SocketType::Transaction]),
        timer: Timer(rng.u8(..)),
        options: Options {
            return_mod_name: rng.bool(),
            return_client_id: rng.bool(),
            unicode_trancode: matches!(dialect.data, DataCode::Unicode(_)) && rng.bool(),
            no_text_in_ack: rng.bool(),
            no_wait_ack: rng.bool(),
            expire_input: rng.bool(),
            generate_client_id: rng.bool(),
            purge: rng.bool(),
            reroute: rng.bool(),
            ordered: rng.bool(),
            ignore_purg: rng.bool(),
            dfs2082: rng.bool(),
            cancel_duplicate: rng.bool(),
        },
        nak_reason: rng.bool().then(|| rng.u16(..)),
        client_id: any_name(rng),
        trancode: any_name(rng),
        datastore: any_name(rng),
        lterm: any_name(rng),
        user: any_name(rng),
        group: any_name(rng),
        password: any_name(rng),
        application: any_name(rng),
        alternate_id: any_name(rng),
        mod_name: any_name(rng),
    };
    let count = if message_type.has_data() { rng.usize(1..4) } else { 0 };
    (header, (0..count).map(|_| any_bytes(rng, 1..40)).collect())
}

#[test]
fn requests_survive_any_split_and_any_bytes_after_them() {
    for seed in 0..1000 {
        let rng = &mut Rng::with_seed(seed);
        let (header, segments) = any_request(rng);
        let mut bytes = Vec::new();
        header.encode(&segments, &mut bytes).unwrap();
        let length = bytes.len();
        for cut in 0..length {
            assert_eq!(decode(&bytes[..cut], length), Ok(None), "seed {seed}, cut {cut}");
        }
        bytes.extend(any_bytes(rng, 0..20));
        let (request, used) = decode(&bytes, length).unwrap().unwrap();
        let decoded = (request.header, owned(request.segments()), used);
        assert_eq!(decoded, (header, segments, length), "seed {seed}");
    }
}

#[test]
fn responses_survive_any_split_and_any_bytes_after_them() {
    for seed in 0..1000 {
        let rng = &mut Rng::with_seed(seed);
        let dialect = any_dialect(rng);
        let flags = Flags {
            held_output: rng.bool(),
            in_conversation: rng.bool(),
            ack_required: rng.bool(),
        };
        let status = Status { flags, detail: rng.u8(..), ..Status::new(rng.u32(..), rng.u32(..)) };
        let mod_name = rng.bool().then(|| any_name(rng));
        let reply = Reply { flags, mod_name, client_id: rng.bool().then(|| any_name(rng)) };
        let segments: Vec<_> = (0..rng.usize(1..4)).map(|_| any_bytes(rng, 0..40)).collect();

        let mut bytes = Vec::new();
        reply.encode(dialect, &segments, &mut bytes);
        let length = bytes.len();
        status.encode(dialect, &mut bytes);
        for cut in 0..length {
            assert_eq!(decode_response(&bytes[..cut], dialect, LIMIT), Ok(None), "seed {seed}");
        }
        let Ok(Some((Response::Reply(found, data), used))) =
            decode_response(&bytes, dialect, length)
        else {
            panic!("seed {seed}: expected a reply");
        };
        assert_eq!((found, owned(data), used), (reply, segments, length), "seed {seed}");
        let second = Some((Response::Status(status), bytes.len() - length));
        assert_eq!(decode_response(&bytes[length..], dialect, LIMIT), Ok(second), "seed {seed}");
    }
}

#[test]
fn damaged_bytes_are_refused_or_decoded_within_bounds() {
    const SMALL: usize = 200;
    for seed in 0..20_000 {
        let rng = &mut Rng::with_seed(seed);
        let (header, segments) = any_request(rng);
        let mut bytes = Vec::new();
        match seed % 3 {
            0 => header.encode(&segments, &mut bytes).unwrap(),
            1 => Reply::default().encode(header.dialect, &segments, &mut bytes),
            _ => bytes = any_bytes(rng, 1..300),
        }
        for _ in 0..rng.usize(1..4) {
            let at = rng.usize(..bytes.len());
            bytes[at] = if rng.bool() { rng.u8(..) } else { rng.u8(..8) };
        }
        match decode(&bytes, SMALL) {
            Ok(Some((request, used))) => {
                assert!(used <= SMALL && owned(request.segments()).concat().len() < used);
            }
            Ok(None) => assert!(bytes.len() < SMALL, "seed {seed}"),
            Err(_) => {}
        }
        match decode_response(&bytes, header.dialect, SMALL) {
            Ok(Some((Response::Reply(_, data), used))) => {
                assert!(used <= SMALL && owned(data).concat().len() < used);
            }
            Ok(None) => assert!(bytes.len() < SMALL + 2, "seed {seed}"),
            _ => {}
        }
    }
}
