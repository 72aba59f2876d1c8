//! Turns a panic into a value, with its message and backtrace.

use std::backtrace::Backtrace;
use std::cell::{Cell, RefCell};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::sync::Once;
use std::task::Poll;

/// A panic that was caught.
#[derive(Debug, Clone, Default)]
pub struct Panic {
    /// What it said, and where.
    pub message: String,
    /// The calls that led to it.
    pub backtrace: String,
}

thread_local! {
    static CATCHING: Cell<bool> = const { Cell::new(false) };
    static CAUGHT: RefCell<Option<Panic>> = const { RefCell::new(None) };
}

/// Runs `future`. A panic in it is returned, and is not printed.
pub async fn catch<T>(future: impl Future<Output = T>) -> Result<T, Panic> {
    install_hook();
    let mut future = pin!(future);
    std::future::poll_fn(|context| {
        let outer = CATCHING.replace(true);
        let polled = catch_unwind(AssertUnwindSafe(|| future.as_mut().poll(context)));
        CATCHING.set(outer);
        match polled {
            Ok(poll) => poll.map(Ok),
            Err(_) => Poll::Ready(Err(CAUGHT.take().unwrap_or_else(|| Panic {
                message: "a panic on another thread".into(),
                backtrace: String::new(),
            }))),
        }
    })
    .await
}

fn install_hook() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        let earlier = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |info| {
            if !CATCHING.get() {
                return earlier(info);
            }
            let said = info.payload_as_str().unwrap_or("a value that is not text");
            let message = match info.location() {
                Some(place) => format!("panicked at {place}: {said}"),
                None => format!("panicked: {said}"),
            };
            CAUGHT.set(Some(Panic { message, backtrace: Backtrace::force_capture().to_string() }));
        }));
    });
}
