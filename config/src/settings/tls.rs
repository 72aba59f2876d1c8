//! `[tls]`

use std::time::Duration;

use serde::{Deserialize, Serialize};

const LISTENERS: [&str; 6] = ["connect", "dbctl", "http", "peer", "sql", "tn3270"];

table! {
    /// `[tls]`
    TlsSettings {
        /// A PEM file with the system's certificate, and then any intermediate ones. Empty: no TLS.
        certificate: String = String::new(),
        /// A PEM file with its private key.
        key: String = String::new(),
        /// A PEM file with the authorities that vouch for other systems, and for clients.
        authority: String = String::new(),
        /// Listeners that go without TLS.
        plain: Vec<String> = Vec::new(),
        /// Listeners whose clients must show a certificate. Those of `peer` always must.
        client_certificates: Vec<String> = Vec::new(),
        /// The hosts whose certificates `listen.peer` takes. Empty: any system's from the authority.
        peers: Vec<String> = Vec::new(),
        /// How long a client has to finish its handshake.
        #[serde(with = "humantime_serde")]
        handshake_timeout: Duration = Duration::from_secs(10),
        /// The most handshakes under way with clients, and as many with other systems.
        handshakes: u32 = 1024,
    }
}

fn has(list: &[impl AsRef<str>], listener: &str) -> bool {
    list.iter().any(|name| name.as_ref().eq_ignore_ascii_case(listener))
}

impl TlsSettings {
    /// Whether a listener, such as `http`, speaks TLS.
    pub fn covers(&self, listener: &str) -> bool {
        !self.certificate.is_empty() && !has(&self.plain, listener)
    }

    /// The listeners that speak TLS when they are open.
    pub fn covered(&self) -> Vec<String> {
        LISTENERS.into_iter().filter(|name| self.covers(name)).map(String::from).collect()
    }

    /// Whether the clients of a listener must show a certificate.
    pub fn asks_for_certificates(&self, listener: &str) -> bool {
        has(&self.client_certificates, listener)
    }

    /// Whether each value is in range, with its key and what the key takes.
    pub(super) fn checks(&self) -> [(bool, &'static str, &'static str); 7] {
        let is_secure = |name: &String| has(&LISTENERS, name) && self.covers(name);
        [
            (
                self.key.is_empty() || !self.certificate.is_empty(),
                "tls.certificate",
                "the file with the certificate of tls.key",
            ),
            (
                self.certificate.is_empty() || !self.key.is_empty(),
                "tls.key",
                "the file with the key of tls.certificate",
            ),
            (
                self.plain.iter().all(|name| has(&LISTENERS, name)),
                "tls.plain",
                "any of connect, dbctl, http, peer, sql and tn3270",
            ),
            (
                self.client_certificates.iter().all(is_secure),
                "tls.client_certificates",
                "listeners such as http and sql, with tls.certificate set and none of them in tls.plain",
            ),
            (
                self.peers.is_empty() || self.covers("peer"),
                "tls.peers",
                "hosts only while tls.certificate is set and peer is not in tls.plain",
            ),
            (
                (100..=3_600_000).contains(&self.handshake_timeout.as_millis()),
                "tls.handshake_timeout",
                "100ms to 1h",
            ),
            ((1..=100_000).contains(&self.handshakes), "tls.handshakes", "1 to 100000"),
        ]
    }
}
