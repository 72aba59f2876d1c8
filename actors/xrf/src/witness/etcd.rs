//! A witness in one key of etcd, reached through its JSON gateway.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};

use async_trait::async_trait;
use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use downey_runtime::Env;
use downey_wire::http::Client;
use serde_json::{Value, json};

use super::{Record, Witness};

const MAX_REPLY_BYTES: usize = 256 << 10;

pub(super) struct Etcd {
    env: Env,
    servers: Vec<String>,
    /// The server to ask next.
    turn: AtomicUsize,
    /// In base64.
    key: String,
}

impl Etcd {
    /// Reads `HOST:PORT[,HOST:PORT...]/NAME`.
    pub fn at(env: &Env, place: &str) -> Option<Self> {
        let (servers, name) = place.split_once('/').filter(|(_, name)| !name.is_empty())?;
        let servers: Vec<String> = servers.split(',').map(String::from).collect();
        let has_port = |server: &String| {
            server.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok())
        };
        let key = BASE64.encode(format!("/downey/{name}"));
        let turn = AtomicUsize::new(0);
        servers.iter().all(has_port).then(|| Self { env: env.clone(), servers, turn, key })
    }

    async fn call(&self, path: &str, body: Value) -> io::Result<Value> {
        // A call that fails, or is given up, leaves the turn with the next server.
        let turn = self.turn.fetch_add(1, Ordering::Relaxed);
        let server = &self.servers[turn % self.servers.len()];
        let mut client = Client::new(self.env.network().connect(server).await?, server);
        client.max_response_bytes = MAX_REPLY_BYTES;
        let (headers, body) = ([("Content-Type", "application/json")], body.to_string());
        let reply = client.request("POST", path, &headers, body.as_bytes()).await;
        let reply = reply.map_err(|_| io::Error::other(format!("{server} did not answer")))?;
        let answer: Value = serde_json::from_slice(&reply.body).unwrap_or_default();
        // Without its header, an answer that has no keys could be anybody's.
        if reply.status != 200 || !answer["header"]["revision"].is_string() {
            let cause = answer["message"].as_str().unwrap_or("it does not answer as etcd 3.4 does");
            return Err(io::Error::other(format!("{server} gave HTTP {}: {cause}", reply.status)));
        }
        self.turn.store(turn, Ordering::Relaxed);
        Ok(answer)
    }

    /// The record, and the revision of its last change.
    async fn range(&self) -> io::Result<(Option<Record>, Value)> {
        let answer = self.call("/v3/kv/range", json!({ "key": self.key })).await?;
        record_in(&answer)
    }
}

fn record_in(answer: &Value) -> io::Result<(Option<Record>, Value)> {
    let Some(found) = answer["kvs"].get(0) else { return Ok((None, "0".into())) };
    let bytes = BASE64.decode(found["value"].as_str().unwrap_or_default()).unwrap_or_default();
    Ok((Some(Record::from_json(&bytes)?), found["mod_revision"].clone()))
}

/// Reads a fuzzer's input as an answer of etcd's, and as a witness's record.
#[doc(hidden)]
pub fn fuzz(input: &[u8]) {
    let _ = record_in(&serde_json::from_slice(input).unwrap_or_default());
    let _ = Record::from_json(input);
}

#[async_trait]
impl Witness for Etcd {
    async fn read(&self) -> io::Result<Option<Record>> {
        Ok(self.range().await?.0)
    }

    async fn swap(&self, expected: Option<&Record>, next: &Record) -> io::Result<Option<Record>> {
        let (found, revision) = self.range().await?;
        if found.as_ref() != expected {
            return Ok(found);
        }
        let key = &self.key;
        let swap = json!({
            "compare": [{ "key": key, "target": "MOD", "result": "EQUAL", "mod_revision": revision }],
            "success": [{ "request_put": { "key": key, "value": BASE64.encode(next.to_json()) } }],
        });
        match self.call("/v3/kv/txn", swap).await?["succeeded"].as_bool() {
            Some(true) => Ok(Some(next.clone())),
            _ => self.read().await,
        }
    }
}
