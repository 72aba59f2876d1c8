//! The IMS Connect protocol, for both sides.
//!
//! ```text
//! request   LLLL  header (IRM)  segment...  00 04 00 00
//! reply     [LLLL]  [MOD name]  [client id]  segment...  completion (CSM)
//! status    [LLLL]  status message (RSM)
//! segment   LL  ZZ  data
//! ```
//!
//! A server calls [`decode`], and answers with [`Reply::encode`] or [`Status::encode`]. A client
//! calls [`Header::encode`] and [`decode_response`], or uses [`Client`]. Everything on the Rust
//! side of these calls is in ISO 8859-1; the [`Dialect`] says what it is on the wire. For an ASCII
//! client, none of the codec's functions allocates.
//!
//! ```
//! use downey_wire::connect::{Header, Reply, decode};
//!
//! let mut input = Vec::new();
//! Header::new("IMS1".parse()?).encode(["BALANCE 7"], &mut input)?;
//!
//! let (request, used) = decode(&input, 1 << 20)?.expect("the frame is whole");
//! assert_eq!(used, input.len());
//! assert_eq!(request.segments().next().as_deref(), Some(&b"BALANCE 7"[..]));
//!
//! let mut output = Vec::new();
//! Reply::default().encode(request.header.dialect, ["OK 0"], &mut output);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod client;
mod dialect;
mod extension;
mod header;
mod name;
mod reply;
mod request;
mod segment;
mod status;
mod timer;

pub use client::{Client, ClientError, Output};
pub use dialect::{Code, DataCode, Dialect, Exit, UnicodeForm};
pub use extension::{Extensions, Key, Phrase};
pub use header::{CommitMode, Header, MessageType, Options, ResumeMode, SocketType, SyncLevel};
pub use name::{Name, NameError};
pub use reply::{Flags, MalformedResponse, Reply, Response, decode_response};
pub use request::{Refusal, Request, decode};
pub use segment::{MAX_SEGMENT_BYTES, SegmentError, Segments};
pub use status::Status;
pub use timer::{Timer, TimerUse, Wait};
