//! Any bytes are an IMS Connect request or response, or an HTTP response; or too few; or refused.

use downey_wire::connect::{self, Header, Reply, Response};
use downey_wire::http;

const MAX_BYTES: usize = 1 << 16;

pub fn run(input: &[u8]) {
    let mut dialect = Header::new("IMS1".parse().unwrap()).dialect;
    match connect::decode(input, MAX_BYTES) {
        Ok(Some((request, used))) => {
            // A frame that has not all arrived is waited for.
            assert_eq!(connect::decode(&input[..used - 1], MAX_BYTES), Ok(None));
            dialect = request.header.dialect;
            Reply::default().encode(dialect, request.segments(), &mut Vec::new());
        }
        Ok(None) => {}
        Err(refusal) => refusal.encode(&mut Vec::new()),
    }
    for exit in [connect::Exit::Sample, connect::Exit::Sample1] {
        dialect.exit = exit;
        let read = connect::decode_response(input, dialect, MAX_BYTES);
        if let Ok(Some((Response::Reply(_, segments), used))) = read {
            assert!(segments.count() < used && used <= input.len());
        }
    }
    for is_closed in [false, true] {
        if let Ok(Some((_, used))) = http::decode_response(input, "GET", is_closed, MAX_BYTES) {
            assert!(used <= input.len());
        }
    }
}
