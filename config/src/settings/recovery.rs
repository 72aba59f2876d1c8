//! `[recovery]`, and the settings that name places.

use std::path::Path;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Settings;

table! {
    /// `[recovery]`
    RecoverySettings {
        /// Where copies go: a folder, or `s3://BUCKET/PREFIX`.
        copies: String = "copies".into(),
        /// A second place for the archived log, given in the same way. Empty: none.
        archives: String = String::new(),
        /// How many copies of each database are kept.
        genmax: u8 = 2,
        /// How long a copy is kept, however many newer ones there are.
        #[serde(with = "humantime_serde")]
        period: Duration = Duration::ZERO,
        /// How often the whole system is copied; 0s is never.
        #[serde(with = "humantime_serde")]
        copy_interval: Duration = Duration::ZERO,
        /// The share of one processor, in percent, that a copy may take while others commit.
        copy_share: u8 = 20,
        /// With a second place for archives, the longest that a record waits for a log switch.
        #[serde(with = "humantime_serde")]
        switch_interval: Duration = Duration::from_secs(300),
        /// The share of a disk, in percent, below which its free space is warned of.
        free_space_warning: u8 = 10,
        /// Whether a start picks its own kind. If not, it waits for /NRESTART or /ERESTART.
        auto_restart: bool = true,
        /// The URL of the S3-compatible service.
        s3_endpoint: String = String::new(),
        /// The region that its requests are signed for.
        s3_region: String = "us-east-1".into(),
    }
}

impl RecoverySettings {
    /// Whether each value is in range, with its key and what that takes.
    pub(super) fn checks(&self) -> [(bool, &'static str, &'static str); 8] {
        let is_s3 = |place: &str| place.starts_with("s3://");
        let is_place = |place: &str| !place.contains("://") || is_s3(place) && place.len() > 5;
        let uses_s3 = is_s3(&self.copies) || is_s3(&self.archives);
        let is_url = ["http://", "https://"].iter().any(|it| self.s3_endpoint.starts_with(it));
        let place = "a folder, or s3://BUCKET/PREFIX";
        let interval = self.copy_interval;
        [
            (!self.copies.is_empty() && is_place(&self.copies), "recovery.copies", place),
            (is_place(&self.archives), "recovery.archives", place),
            (self.genmax > 0, "recovery.genmax", "1 to 255"),
            (
                interval.is_zero() || interval.as_secs() > 0,
                "recovery.copy_interval",
                "0s, or 1s or more",
            ),
            (self.switch_interval.as_secs() > 0, "recovery.switch_interval", "1s or more"),
            ((1..=100).contains(&self.copy_share), "recovery.copy_share", "1 to 100"),
            (self.free_space_warning <= 100, "recovery.free_space_warning", "0 to 100"),
            (
                is_url || !uses_s3,
                "recovery.s3_endpoint",
                "the http:// or https:// URL of the service",
            ),
        ]
    }
}

impl Settings {
    /// Makes the relative names of folders, certificates and key files begin at `system_folder`.
    #[must_use]
    pub fn with_places_in(mut self, system_folder: &Path) -> Self {
        let folders =
            [&mut self.log.second, &mut self.recovery.copies, &mut self.recovery.archives];
        let files = [&mut self.tls.certificate, &mut self.tls.key, &mut self.tls.authority];
        let others = [&mut self.encryption.key_file, &mut self.plex.authority];
        for place in folders.into_iter().chain(files).chain(others) {
            if !place.is_empty() && !place.contains("://") {
                *place = system_folder.join(&*place).to_string_lossy().into_owned();
            }
        }
        self
    }
}
