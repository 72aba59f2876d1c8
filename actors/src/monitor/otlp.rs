//! Exports the spans of messages to an OpenTelemetry collector, as OTLP/HTTP JSON.
//!
//! A region never waits for the collector. What finds the buffer full, and what the collector does
//! not take, is dropped and counted.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use downey_config::Name;
use downey_config::settings::MonitorSettings;
use downey_runtime::Env;
use downey_runtime::supervision::{Child, Fault, Place};
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::Outcome;
use super::probe::Span;
use crate::Hub;
use crate::effects::Http;

const MAX_BUFFERED_SPANS: usize = 16_384;
const BATCH_SPANS: usize = 512;
const PAUSE: Duration = Duration::from_millis(250);
const PATIENCE: Duration = Duration::from_secs(5);
const DEFAULT_PATH: &str = "/v1/traces";
/// OTLP's numbers for a span that takes a message from a queue, and for a failure.
const KIND_CONSUMER: u8 = 5;
const STATUS_ERROR: u8 = 2;

pub(crate) struct Exports {
    /// 0 if nothing is exported.
    one_in: u32,
    buffer: Mutex<Vec<Span>>,
    pub sent: AtomicU64,
    pub dropped: AtomicU64,
}

impl Exports {
    pub(super) fn new(settings: &MonitorSettings) -> Self {
        let (buffer, sent, dropped) = Default::default();
        let one_in = if settings.otlp.is_empty() { 0 } else { settings.otlp_one_in };
        Self { one_in, buffer, sent, dropped }
    }

    /// Whether a message is exported, by its region's `countdown`.
    #[inline]
    pub(super) fn is_due(&self, countdown: &mut u32) -> bool {
        if self.one_in == 0 {
            return false;
        }
        let is_due = *countdown == 0;
        *countdown = if is_due { self.one_in } else { *countdown } - 1;
        is_due
    }

    pub(super) fn offer(&self, span: Span) {
        let mut buffer = self.buffer.lock();
        if buffer.len() < MAX_BUFFERED_SPANS {
            buffer.push(span);
        } else {
            self.dropped.fetch_add(1, Relaxed);
        }
    }
}

/// The recipe for the actor that sends the spans, if the settings name a collector.
pub fn exporter(hub: &Arc<Hub>) -> Option<Child> {
    let shared = hub.clone();
    let child = || Child::task("otlp", Place::Shared, move || export(shared.clone()));
    (!hub.settings.monitor.otlp.is_empty()).then(child)
}

async fn export(hub: Arc<Hub>) -> Result<(), Fault> {
    let (exports, url) = (&hub.monitor.exports, &hub.settings.monitor.otlp);
    let collector = Http::new(url).map_err(|error| Fault::new(error.to_string()))?;
    let collector = collector.with_tls(crate::tls::for_outside(&hub.settings.tls));
    let mut was_failing = false;
    loop {
        tokio::time::sleep(PAUSE).await;
        let spans = std::mem::take(&mut *exports.buffer.lock());
        if spans.is_empty() {
            continue;
        }
        // A span says that its message committed.
        let mut outcome = hub.once_safe(Ok(())).await.map_err(|refusal| refusal.to_string());
        for batch in spans.chunks(BATCH_SPANS) {
            if outcome.is_ok() {
                let (env, system, batch) =
                    (hub.env().clone(), hub.settings.system.id, batch.to_vec());
                let body = hub.env().off_thread(move || encode(&env, system, &batch)).await;
                let sent = tokio::time::timeout(PATIENCE, post(hub.env(), &collector, &body)).await;
                outcome = sent.unwrap_or_else(|_| Err(format!("no answer came in {PATIENCE:?}")));
            }
            let count = if outcome.is_ok() { &exports.sent } else { &exports.dropped };
            count.fetch_add(batch.len() as u64, Relaxed);
        }
        if let (Err(cause), false) = (&outcome, was_failing) {
            tracing::warn!("spans are dropped until monitor.otlp, {url}, takes them: {cause}");
        }
        was_failing = outcome.is_err();
    }
}

async fn post(env: &Env, collector: &Http, body: &str) -> Result<(), String> {
    let mut client = collector.connect(env).await.map_err(|error| error.to_string())?;
    client.max_response_bytes = 64 << 10;
    let path = if collector.path().is_empty() { DEFAULT_PATH } else { collector.path() };
    let headers = [("Content-Type", "application/json"), ("Connection", "close")];
    match client.request("POST", path, &headers, body.as_bytes()).await {
        Ok(response) if (200..300).contains(&response.status) => Ok(()),
        Ok(response) => Err(format!("it answered {}", response.status)),
        Err(_) => Err("it gave no HTTP answer".into()),
    }
}

fn text(key: &str, value: &str) -> Value {
    json!({ "key": key, "value": { "stringValue": value } })
}

/// OTLP's JSON has 64-bit numbers as strings.
fn number(key: &str, value: u64) -> Value {
    json!({ "key": key, "value": { "intValue": value.to_string() } })
}

fn encode(env: &Env, system: Name, spans: &[Span]) -> String {
    let describe = |span: &Span| {
        let micros =
            span.queue_micros + span.program_micros + span.lock_micros + span.commit_micros;
        json!({
            "traceId": format!("{:016x}{:016x}", env.random(), env.random().max(1)),
            "spanId": format!("{:016x}", env.random().max(1)),
            "name": format!("process {}", span.code),
            "kind": KIND_CONSUMER,
            "startTimeUnixNano": format!("{}000", span.arrived.0),
            "endTimeUnixNano": format!("{}000", span.arrived.0 + micros),
            "status": { "code": if span.outcome == Outcome::Abended { STATUS_ERROR } else { 0 } },
            "attributes": [
                text("messaging.system", "downey"),
                text("messaging.destination.name", span.code.as_str()),
                text("downey.program", span.program.as_str()),
                text("downey.lterm", span.lterm.as_str()),
                text("downey.outcome", span.outcome.as_str()),
                number("downey.region", span.region.into()),
                number("downey.calls", span.calls.into()),
                number("downey.queue_us", span.queue_micros),
                number("downey.program_us", span.program_micros),
                number("downey.lock_us", span.lock_micros),
                number("downey.commit_us", span.commit_micros),
            ],
        })
    };
    let service = [text("service.name", "downey"), text("service.instance.id", system.as_str())];
    let spans: Vec<_> = spans.iter().map(describe).collect();
    json!({ "resourceSpans": [{
        "resource": { "attributes": service },
        "scopeSpans": [{ "scope": { "name": "downey" }, "spans": spans }],
    }] })
    .to_string()
}

#[cfg(test)]
mod tests {
    use downey_runtime::Timestamp;

    use super::*;

    #[test]
    fn a_full_buffer_drops_and_counts() {
        let mut settings = MonitorSettings::default();
        (settings.otlp, settings.otlp_one_in) = ("http://localhost:1".into(), 3);
        let (exports, name, mut countdown) = (Exports::new(&settings), Name::new("A"), 0);
        let due = [(); 5].map(|()| exports.is_due(&mut countdown));
        assert_eq!(due, [true, false, false, true, false]);
        let span = Span {
            code: name,
            program: name,
            region: 1,
            lterm: name,
            outcome: Outcome::Committed,
            calls: 0,
            arrived: Timestamp(1),
            queue_micros: 0,
            program_micros: 0,
            lock_micros: 0,
            commit_micros: 0,
        };
        (0..MAX_BUFFERED_SPANS + 2).for_each(|_| exports.offer(span));
        assert_eq!(exports.buffer.lock().len(), MAX_BUFFERED_SPANS);
        assert_eq!(exports.dropped.load(Relaxed), 2);
    }
}
