//! What belongs to the whole process: tracing, limits and signals.

use std::io;
use std::time::Duration;

use downey_runtime::env::Thread;
use indicatif::{ProgressBar, ProgressFinish};
use rustix::process::{Resource, Signal, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use super::service::Journal;
use super::{Failure, Outcome, output};

const TRACE_VARIABLE: &str = "DOWNEY_TRACE";

/// Runs `work` on the calling thread.
pub fn block_on<T>(work: impl Future<Output = Outcome<T>>) -> Outcome<T> {
    Thread::new()?.run(work)
}

/// Sends tracing to standard error, unless the application has its own subscriber. `level` holds
/// if `DOWNEY_TRACE` is not set.
pub fn trace(level: &str) -> Outcome {
    let given = std::env::var(TRACE_VARIABLE).ok().filter(|filter| !filter.trim().is_empty());
    let default = || format!("{level},fjall=warn,lsm_tree=warn");
    let filter = given.unwrap_or_else(default).parse::<Targets>().map_err(|cause| {
        Failure::new(format_args!(
            "{TRACE_VARIABLE} cannot be read: {cause}. Give a level, such as debug, or a list \
             such as warn,downey_runtime=debug."
        ))
    })?;
    let lines = tracing_subscriber::fmt::layer()
        .with_ansi(output::has_colour(&io::stderr()))
        .with_target(false)
        .log_internal_errors(false);
    let lines = match Journal::found() {
        Some(journal) => lines.with_writer(journal).without_time().with_level(false).boxed(),
        None => lines.with_writer(io::stderr).boxed(),
    };
    let _ = tracing_subscriber::registry().with(lines).with(filter).try_init();
    Ok(())
}

/// Each connection takes a file, and the usual soft limit is 1,024.
pub fn raise_open_file_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    if let Err(error) = setrlimit(Resource::Nofile, limit) {
        tracing::debug!("the limit on open files stays as it was: {error}");
    }
}

/// Has mimalloc take in what other threads have freed more often, and so in smaller lots. At its own
/// pace, a region meets all that a checkpoint has freed at once, and stalls for over 10 ms.
pub fn shorten_allocator_pauses() {
    if std::env::var_os("MIMALLOC_GENERIC_COLLECT").is_none() {
        mimalloc::option_set(mimalloc::sys::mi_option_generic_collect, 1000);
    }
}

/// Shows that work is under way, if standard error is a terminal, until it is dropped.
pub fn spinner(message: String) -> ProgressBar {
    let spinner =
        ProgressBar::new_spinner().with_message(message).with_finish(ProgressFinish::AndClear);
    spinner.enable_steady_tick(Duration::from_millis(100));
    spinner
}

/// The request to stop that SIGTERM or SIGINT makes.
#[derive(Clone)]
pub struct StopRequest(watch::Receiver<bool>);

impl StopRequest {
    /// Takes over both signals. A second one runs `last_act` and ends the process. They are heard
    /// on a thread of their own, since the others may be stuck.
    pub fn listen(last_act: impl FnOnce() + Send + 'static) -> Outcome<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
        let (mut terminate, mut interrupt) = {
            let _context = runtime.enter();
            // Once this is handled, a write past `ulimit -f` fails as on a full disk.
            drop(signal(SignalKind::from_raw(Signal::XFSZ.as_raw()))?);
            (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?)
        };
        let (request, requested) = watch::channel(false);
        std::thread::Builder::new().name("signals".into()).spawn(move || {
            let mut next = || {
                runtime.block_on(async {
                    tokio::select! {
                        _ = terminate.recv() => {}
                        _ = interrupt.recv() => {}
                    }
                });
            };
            next();
            request.send_replace(true);
            next();
            last_act();
            output::note("error: a second signal cut the shutdown short");
            std::process::exit(1);
        })?;
        Ok(Self(requested))
    }

    pub async fn made(&self) {
        let _ = self.0.clone().wait_for(|made| *made).await;
    }
}
