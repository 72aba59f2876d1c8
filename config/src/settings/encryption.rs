//! `[encryption]`

use serde::{Deserialize, Serialize};

table! {
    /// `[encryption]`
    EncryptionSettings {
        /// The file that holds the keys. Empty: none.
        key_file: String = String::new(),
        /// A shell command that prints them instead.
        key_command: String = String::new(),
        /// Whether programs may write print files, which are never encrypted.
        plain_print_files: bool = false,
    }
}

impl EncryptionSettings {
    /// Whether what is stored is encrypted.
    pub fn is_on(&self) -> bool {
        !self.key_file.is_empty() || !self.key_command.is_empty()
    }

    /// Whether each value is in range, with its key and what that takes.
    pub(super) fn checks(&self) -> [(bool, &'static str, &'static str); 1] {
        let has_one_source = self.key_file.is_empty() || self.key_command.is_empty();
        [(has_one_source, "encryption.key_command", "nothing while encryption.key_file is set")]
    }
}
