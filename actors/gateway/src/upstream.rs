//! HTTP requests to the active system.

use std::collections::VecDeque;
use std::io;
use std::time::Duration;

use downey_runtime::env::Stream;
use downey_wire::http::{
    InvalidRequest, Problem, RawResponse, Role, STATUS_PATH, Status, decode_response,
    encode_request,
};
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::Instant;

use crate::delivery::{Delivery, Miss, Repeat};
use crate::finder::{Active, Finder};
use crate::spread::{Placement, Share};

/// Twice the largest message that a system can be set to send.
pub(crate) const MAX_RESPONSE_BYTES: usize = 128 << 20;
const MAX_STATUS_BYTES: usize = 64 << 10;
/// Well under the time after which a system closes an idle connection.
const MAX_IDLE: Duration = Duration::from_secs(5);

/// Idle connections, the oldest first. There are never more than were once in use together.
#[derive(Default)]
pub(crate) struct Pool(Mutex<VecDeque<(Stream, Instant)>>);

impl Pool {
    fn take(&self) -> Option<Stream> {
        let (mut idle, now) = (self.0.lock(), Instant::now());
        while idle.front().is_some_and(|(_, since)| now - *since > MAX_IDLE) {
            idle.pop_front();
        }
        idle.pop_back().map(|(stream, _)| stream)
    }

    fn put(&self, stream: Stream) {
        self.0.lock().push_back((stream, Instant::now()));
    }
}

/// Whether text for a transaction is in fact a command, which takes no key.
pub(crate) fn is_command(text: &[u8]) -> bool {
    text.trim_ascii_start().starts_with(b"/")
}

pub(crate) struct Request<'a> {
    pub method: &'a str,
    pub path: &'a str,
    pub headers: &'a [(&'a str, &'a str)],
    pub body: &'a [u8],
    pub repeat: Repeat,
    pub placement: Placement,
}

pub(crate) enum Failure {
    Invalid(InvalidRequest),
    Missed(Miss),
}

impl Request<'_> {
    /// Gets the answer of whichever system is active, and gives what `read` makes of it.
    pub async fn deliver<T>(
        &self,
        finder: &Finder,
        hold: Duration,
        read: impl Fn(RawResponse<'_>) -> T,
    ) -> Result<T, Failure> {
        let mut delivery = Delivery::new(finder, self.repeat, self.placement, hold);
        loop {
            let active = delivery.target().await.map_err(Failure::Missed)?;
            let _share = Share::of(&active);
            let mut bytes = Vec::with_capacity(self.body.len() + 512);
            encode_request(
                self.method,
                self.path,
                &active.http,
                self.headers,
                self.body,
                &mut bytes,
            )
            .map_err(Failure::Invalid)?;
            let Some(mut stream) = delivery.prepare(&active, self.connect(finder, &active)).await
            else {
                continue;
            };
            let in_doubt = delivery.is_in_doubt();
            let judge = |response: RawResponse<'_>| match miss(&response, in_doubt) {
                Some(miss) => Err(miss),
                None => Ok(read(response)),
            };
            let attempt = async {
                let exchange = exchange(&mut stream, bytes, self.method, MAX_RESPONSE_BYTES, judge);
                let (answer, reusable) = exchange.await.map_err(|_| Miss::InDoubt)?;
                if reusable {
                    active.pool.put(stream);
                }
                answer
            };
            if let Some(answer) = delivery.attempt(&active, attempt).await {
                return Ok(answer);
            }
        }
    }

    async fn connect(&self, finder: &Finder, active: &Active) -> Option<Stream> {
        let mut stream = match active.pool.take() {
            Some(stream) => stream,
            None => finder.connect(active, "http", &active.http).await?,
        };
        // What has one chance is not spent on a system that has already gone or changed its role.
        let fit = self.repeat == Repeat::Harmless
            || status(&mut stream, &active.http).await.ok()?.role == Role::Active;
        fit.then_some(stream)
    }
}

/// Tells a refusal that another attempt may cure from an answer.
fn miss(response: &RawResponse<'_>, in_doubt: bool) -> Option<Miss> {
    if response.status != 503 {
        return None;
    }
    match serde_json::from_slice::<Problem>(&response.body).ok()?.code.as_str() {
        "NOT_ACTIVE" => Some(Miss::NotTaken),
        "INTERRUPTED" => Some(Miss::InDoubt),
        // It says that the input was not taken, which may be untrue of the attempt before.
        "OVERLOADED" if in_doubt => Some(Miss::InDoubt),
        _ => None,
    }
}

pub(crate) async fn status(stream: &mut Stream, address: &str) -> io::Result<Status> {
    let mut request = Vec::new();
    encode_request("GET", STATUS_PATH, address, &[], &[], &mut request)
        .map_err(io::Error::other)?;
    let read = |response: RawResponse<'_>| {
        serde_json::from_slice(&response.body).map_err(|_| {
            match serde_json::from_slice::<Problem>(&response.body) {
                Ok(problem) if !problem.code.is_empty() => io::Error::other(problem),
                _ => io::Error::other("it is not Downey's HTTP listener"),
            }
        })
    };
    exchange(stream, request, "GET", MAX_STATUS_BYTES, read).await?.0
}

/// Sends `buffer`, and receives into it. Also says whether the stream can take another request.
async fn exchange<T>(
    stream: &mut Stream,
    mut buffer: Vec<u8>,
    method: &str,
    max_bytes: usize,
    read: impl FnOnce(RawResponse<'_>) -> T,
) -> io::Result<(T, bool)> {
    // A system may refuse a large body before all is written, and its answer is what counts.
    let written = stream.write_all(&buffer).await.is_ok();
    buffer.clear();
    loop {
        buffer.reserve(256);
        let closed = stream.read_buf(&mut buffer).await? == 0;
        match decode_response(&buffer, method, closed, max_bytes).map_err(io::Error::other)? {
            Some((response, used)) => {
                let reusable = written && response.keep_alive && used == buffer.len();
                return Ok((read(response), reusable));
            }
            None if closed => return Err(io::Error::other("it closed the connection")),
            None => {}
        }
    }
}
