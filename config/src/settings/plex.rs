//! `[plex]`

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Settings;
use super::effects::named;
use crate::Name;

table! {
    /// `[plex]`
    PlexSettings {
        /// The PostgreSQL database that the members share. With none, the system is on its own.
        url: String = String::new(),
        /// A PEM file with the authorities that vouch for the engine, which must then speak TLS.
        authority: String = String::new(),
        /// How much silence gets a member fenced, and makes a member give up on the engine.
        #[serde(with = "humantime_serde")]
        timeout: Duration = Duration::from_secs(3),
        /// Transactions that only one member runs, each as `CODE=MEMBER`.
        affinities: Vec<String> = Vec::new(),
        /// Accepts that an encryption key does not reach what the engine stores.
        unencrypted: bool = false,
    }
}

impl PlexSettings {
    /// Whether the system is a member of a plex.
    pub fn is_on(&self) -> bool {
        !self.url.is_empty()
    }

    /// The member that `code` is tied to.
    pub fn affinity_of(&self, code: Name) -> Option<Name> {
        self.tied().find(|tie| tie.0 == code && self.is_on()).map(|tie| tie.1)
    }

    fn tied(&self) -> impl Iterator<Item = (Name, Name)> {
        let tie =
            |entry| named(entry).and_then(|(code, member)| Some((code, member.parse().ok()?)));
        self.affinities.iter().map(String::as_str).filter_map(tie)
    }
}

impl Settings {
    /// Whether each value is in range, with its key and what that takes.
    pub(super) fn plex_checks(&self) -> [(bool, &'static str, &'static str); 9] {
        let (plex, is_off) = (&self.plex, !self.plex.is_on());
        let no_standby = "nothing in an IMSplex, whose members and engine stand in for a standby";
        let one_phase = "nothing in an IMSplex, which has no two-phase commit";
        let no_key = "nothing in an IMSplex, whose engine gets the data unencrypted. To accept \
                      that, set plex.unencrypted=true";
        let (keys, takes_key) = (&self.encryption, is_off || plex.unencrypted);
        [
            (takes_key || keys.key_file.is_empty(), "encryption.key_file", no_key),
            (takes_key || keys.key_command.is_empty(), "encryption.key_command", no_key),
            ((500..=3_600_000).contains(&plex.timeout.as_millis()), "plex.timeout", "500ms to 1h"),
            (
                plex.tied().count() == plex.affinities.len(),
                "plex.affinities",
                "entries such as PAYROLL=IMS2",
            ),
            (is_off || self.xrf.witness.is_empty(), "xrf.witness", no_standby),
            (is_off || self.rsr.active.is_empty(), "rsr.active", no_standby),
            (is_off || self.listen.dbctl.is_empty(), "listen.dbctl", one_phase),
            (is_off || self.subsystems.postgres.is_empty(), "subsystems.postgres", one_phase),
            (
                is_off || self.recovery.auto_restart,
                "recovery.auto_restart",
                "only true in an IMSplex, where no one member may discard the queues",
            ),
        ]
    }
}
