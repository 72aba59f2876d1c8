//! The settings of operator commands.

use std::time::Duration;

use bytesize::ByteSize;
use serde::{Deserialize, Serialize};

use crate::Name;

/// These mean nothing else to a command, a script of commands or the command line.
const COMMAND_CHARACTERS: &str = "/!$%&:;<>@^_|~";

table! {
    /// `[console]`
    ConsoleSettings {
        /// How long a command may take before its issuer is answered without it.
        #[serde(with = "humantime_serde")]
        timeout: Duration = Duration::from_secs(300),
        /// Which commands the audit trail records.
        audit: Audit = Audit::Changes,
        /// How many commands the audit trail keeps, and how many system messages.
        audit_entries: u32 = 10_000,
        /// Gives terminals other than the master only the commands of IMS's default security.
        restrict_terminals: bool = false,
        /// Whether programs may issue commands by `ICMD`.
        program_commands: bool = true,
        /// Starts each line of a display that a program asks for with its format identifier.
        format_ids: bool = false,
        /// A character that a console's command may start with, in place of the slash.
        command_character: String = "/".into(),
        /// With less free space than this, the data folder's disk counts as filling.
        disk_reserve: ByteSize = ByteSize::gib(1),
        /// Regions that `/START REGION` can name, each as `NAME=CLASS CLASS...`.
        region_members: Vec<String> = Vec::new(),
    }
}

/// The values of `console.audit`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Audit {
    /// No command.
    None,
    /// Changes, and whatever was refused for want of authority.
    Changes,
    /// Displays and mistakes too.
    All,
}

impl ConsoleSettings {
    /// Each of `region_members`, with its classes.
    pub fn region_members(&self) -> impl Iterator<Item = (Name, Vec<u16>)> {
        self.region_members.iter().filter_map(|entry| {
            let (name, classes) = entry.split_once('=')?;
            let class = |text: &str| text.parse().ok().filter(|class| (1..=999).contains(class));
            let classes = classes.split_whitespace().map(class).collect::<Option<_>>()?;
            Some((name.trim().parse().ok()?, classes))
        })
    }

    /// Whether each value is in range, with its key and what that takes.
    pub(super) fn checks(&self) -> [(bool, &'static str, &'static str); 4] {
        let timeouts = Duration::from_millis(1)..=Duration::from_secs(24 * 3600);
        let members = self.region_members().count() == self.region_members.len();
        let character = &self.command_character;
        let is_character = character.len() == 1 && COMMAND_CHARACTERS.contains(character.as_str());
        [
            (is_character, "console.command_character", "one of / ! $ % & : ; < > @ ^ _ | ~"),
            (timeouts.contains(&self.timeout), "console.timeout", "1ms to 24h"),
            ((1..=100_000).contains(&self.audit_entries), "console.audit_entries", "1 to 100000"),
            (members, "console.region_members", "entries such as \"PAYROLL=2 1\""),
        ]
    }
}
