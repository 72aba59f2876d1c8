//! The settings of sign-on and checks. Whether security is on is stored, and is no setting.

use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Settings;

table! {
    /// `[security]`
    SecuritySettings {
        /// Lets every user who has signed on use a resource that no profile covers.
        allow_unprofiled: bool = false,
        /// How many wrong passwords running lock a user out.
        lockout_after: u32 = 5,
        /// How long a lockout lasts.
        #[serde(with = "humantime_serde")]
        lockout: Duration = Duration::from_secs(900),
        /// How long a failed sign-on waits for its refusal.
        #[serde(with = "humantime_serde")]
        failure_delay: Duration = Duration::from_secs(1),
        /// The most passwords that are hashed in a second.
        hash_rate: u32 = 10,
        /// How long a sign-on to the web console lasts.
        #[serde(with = "humantime_serde")]
        session_lifetime: Duration = Duration::from_secs(12 * 3600),
        /// How long a ticket may wait for its one use.
        #[serde(with = "humantime_serde")]
        ticket_lifetime: Duration = Duration::from_secs(600),
        /// How many records of violations are kept.
        violations: u32 = 10_000,
        /// After how many violations from one source the master terminal is told; 0 is never.
        alert_after: u32 = 3,
        /// Which transactions that arrive over a link are checked.
        msc_check: MscCheck = MscCheck::All,
        /// Whose authority counts for them.
        msc_identity: MscIdentity = MscIdentity::User,
    }
}

/// The values of `security.msc_check`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum MscCheck {
    /// Every one.
    All,
    /// Those that were addressed to an MSNAME.
    Directed,
    /// The others.
    Undirected,
    /// None.
    None,
}

/// The values of `security.msc_identity`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum MscIdentity {
    /// The user who entered the input at the other system.
    User,
    /// The user who is named as the MSNAME that leads back there.
    Path,
    /// The user who is named as this system is.
    System,
}

impl SecuritySettings {
    /// Whether each value is in range, with its key and what that takes.
    pub(super) fn checks(&self) -> [(bool, &'static str, &'static str); 7] {
        let seconds = |time: Duration, most: u64| (1..=most).contains(&time.as_secs());
        const DAY: u64 = 24 * 3600;
        [
            ((1..=1000).contains(&self.lockout_after), "security.lockout_after", "1 to 1000"),
            (seconds(self.lockout, 365 * DAY), "security.lockout", "1s to 365d"),
            (self.failure_delay.as_secs() < 60, "security.failure_delay", "less than 1m"),
            ((1..=1000).contains(&self.hash_rate), "security.hash_rate", "1 to 1000"),
            (seconds(self.session_lifetime, 30 * DAY), "security.session_lifetime", "1s to 30d"),
            (seconds(self.ticket_lifetime, 3600), "security.ticket_lifetime", "1s to 1h"),
            ((1..=1_000_000).contains(&self.violations), "security.violations", "1 to 1000000"),
        ]
    }
}

impl Settings {
    /// A listener for clients that other machines can reach, unless `listen.insecure` accepts that.
    /// While there is one, security must be on.
    pub fn exposed_listener(&self) -> Option<(&'static str, SocketAddr)> {
        let listen = &self.listen;
        let usual = [
            ("listen.connect", listen.connect),
            ("listen.http", listen.http),
            ("listen.tn3270", listen.tn3270),
            ("listen.sql", listen.sql),
        ];
        let mut all = usual.into_iter().chain(self.dbctl_address().map(|it| ("listen.dbctl", it)));
        all.find(|(_, address)| !listen.insecure && !address.ip().is_loopback())
    }
}
