//! Every setting, with its default.

mod definitions;
mod effects;
mod layers;

use std::net::SocketAddr;
use std::time::Duration;

use bytesize::ByteSize;
pub use definitions::{AutoExport, AutoImport, DefinitionSettings, Modblks};
pub use effects::split_http_url;
pub use layers::{Layers, SettingsError};
use serde::{Deserialize, Serialize};

use crate::Name;

/// Declares a table of settings, so that each field stands once with its default.
macro_rules! table {
    ($(#[$doc:meta])* $name:ident { $($(#[$meta:meta])* $field:ident: $kind:ty = $default:expr,)* }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
        #[serde(default)]
        #[non_exhaustive]
        pub struct $name {
            $($(#[$meta])* pub $field: $kind,)*
        }

        impl Default for $name {
            fn default() -> Self {
                Self { $($field: $default,)* }
            }
        }
    };
}

mod cobol;
pub use cobol::CobolSettings;

mod encryption;
pub use encryption::EncryptionSettings;
mod recovery;
pub use recovery::RecoverySettings;
pub mod msc;
mod two_phase;
pub use two_phase::{DbctlSettings, RegionErrorOption, SubsystemSettings};
mod security;
pub use security::{MscCheck, MscIdentity, SecuritySettings};
mod plex;
pub use plex::PlexSettings;
mod sql;
pub use sql::SqlSettings;
mod tls;
pub use tls::TlsSettings;

table! {
    /// The settings of one system.
    Settings {
        /// Who the system is.
        system: SystemSettings = SystemSettings::default(),
        /// How its definitions change.
        definitions: DefinitionSettings = DefinitionSettings::default(),
        /// Where it listens.
        listen: ListenSettings = ListenSettings::default(),
        /// Certificates, and the listeners that use them.
        tls: TlsSettings = TlsSettings::default(),
        /// The log.
        log: LogSettings = LogSettings::default(),
        /// The store.
        store: StoreSettings = StoreSettings::default(),
        /// Copies, archives and restarts.
        recovery: RecoverySettings = RecoverySettings::default(),
        /// The keys for all that is stored.
        encryption: EncryptionSettings = EncryptionSettings::default(),
        /// The message regions.
        regions: RegionSettings = RegionSettings::default(),
        /// Programs in COBOL and C.
        cobol: CobolSettings = CobolSettings::default(),
        /// What becomes of messages.
        messages: MessageSettings = MessageSettings::default(),
        /// Terminals and their conversations.
        terminals: TerminalSettings = TerminalSettings::default(),
        /// Operator commands.
        console: ConsoleSettings = ConsoleSettings::default(),
        /// Sign-on and checks.
        security: SecuritySettings = SecuritySettings::default(),
        /// Bounds on what clients and programs may ask.
        limits: LimitSettings = LimitSettings::default(),
        /// Timers, outside calls, callouts and print files.
        effects: EffectSettings = EffectSettings::default(),
        /// SQL clients.
        sql: SqlSettings = SqlSettings::default(),
        /// Change capture.
        capture: CaptureSettings = CaptureSettings::default(),
        /// Outside coordinators.
        dbctl: DbctlSettings = DbctlSettings::default(),
        /// Other databases that programs change in their units of work.
        subsystems: SubsystemSettings = SubsystemSettings::default(),
        /// The hot standby.
        xrf: XrfSettings = XrfSettings::default(),
        /// The IMSplex.
        plex: PlexSettings = PlexSettings::default(),
        /// The remote site.
        rsr: RsrSettings = RsrSettings::default(),
        /// Metrics, spans and statistics.
        monitor: MonitorSettings = MonitorSettings::default(),
        /// Links to other systems.
        msc: msc::MscSettings = msc::MscSettings::default(),
    }
}

table! {
    /// `[system]`
    SystemSettings {
        /// The system's name, which is also its IMS Connect datastore name.
        id: Name = Name::new("IMS1"),
        /// How long a shutdown waits for running programs.
        #[serde(with = "humantime_serde")]
        shutdown_timeout: Duration = Duration::from_secs(10),
        /// How long the terminals' thread polls for the answer to a lone message before it sleeps.
        #[serde(with = "humantime_serde")]
        busy_wait: Duration = Duration::from_micros(500),
        /// Which halves of the system there are.
        environment: Environment = Environment::Dbdc,
    }
}

/// The values of `system.environment`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Environment {
    /// Databases and transactions.
    Dbdc,
    /// Databases and batch jobs, with no transactions.
    Dbctl,
    /// Transactions, with no databases.
    Dcctl,
}

table! {
    /// `[listen]`
    ListenSettings {
        /// The IMS Connect listener.
        connect: SocketAddr = ([127, 0, 0, 1], 9999).into(),
        /// The HTTP listener.
        http: SocketAddr = ([127, 0, 0, 1], 8080).into(),
        /// The listener for 3270 terminals.
        tn3270: SocketAddr = ([127, 0, 0, 1], 3270).into(),
        /// The listener for SQL clients.
        sql: SocketAddr = ([127, 0, 0, 1], 5559).into(),
        /// The listener for an alternate, a tracker and MSC links. It is open only if they need it.
        peer: SocketAddr = ([127, 0, 0, 1], 9998).into(),
        /// The listener for outside coordinators. Empty: there is none.
        dbctl: String = String::new(),
        /// Allows addresses other than loopback with security off, although anyone who reaches them may do anything.
        insecure: bool = false,
        /// Host names that HTTP clients may use, beside `localhost` and IP addresses.
        hosts: Vec<String> = Vec::new(),
    }
}

table! {
    /// `[log]`
    LogSettings {
        /// The size of one log file.
        file_size: ByteSize = ByteSize::mib(32),
        /// The longest pause after a sync of several records, which lets a larger batch gather.
        #[serde(with = "humantime_serde")]
        group_pause: Duration = Duration::from_millis(1),
        /// A folder for a second copy of the log, best on another disk. Empty: none.
        second: String = String::new(),
        /// Whether each log file is archived before it is reused.
        archive: bool = true,
        /// How much of the archives is kept beyond what copies need.
        archive_size: ByteSize = ByteSize::gib(2),
        /// How much log may wait to be archived before new work waits.
        unarchived_size: ByteSize = ByteSize::gib(4),
    }
}

table! {
    /// `[store]`
    StoreSettings {
        /// Memory for data that was read from disk.
        cache_size: ByteSize = ByteSize::mib(384),
        /// How much log makes a checkpoint due. It bounds restart time and the memory for changes.
        checkpoint_after: ByteSize = ByteSize::mib(96),
    }
}

table! {
    /// `[regions]`
    RegionSettings {
        /// How many message regions a new system starts.
        count: u16 = 8,
        /// The classes that they serve, in order. Empty: every class, the lowest first.
        classes: Vec<u16> = Vec::new(),
        /// Lets a program wait in its region for more input while nothing else needs the region.
        pseudo_wfi: bool = false,
        /// How many IFP regions each Fast Path program gets at a start.
        fast_path: u16 = 2,
        /// How long a program may take for a message whose code has no `PROCLIM` time; 0s is no limit.
        #[serde(with = "humantime_serde")]
        time_limit: Duration = Duration::from_secs(300),
        /// How long a program waits for one lock; 0s is no limit.
        #[serde(with = "humantime_serde")]
        lock_timeout: Duration = Duration::ZERO,
        /// Makes a lock timeout give status BD, in place of abend U3310.
        lock_timeout_status: bool = false,
        /// While more threads than this are stuck in programs, a stuck region gets no new one.
        stuck_threads: u16 = 16,
        /// An application's binary, whose programs run in child processes; empty for none.
        host: String = String::new(),
    }
}

table! {
    /// `[messages]`
    MessageSettings {
        /// How many abends running stop a transaction and its program. IMS's rule is 1.
        abend_limit: u32 = 5,
        /// How long an idempotency key and its reply are kept.
        #[serde(with = "humantime_serde")]
        key_lifetime: Duration = Duration::from_secs(24 * 3600),
        /// How often a program may ask to retry one message before it abends.
        retry_limit: u32 = 20,
        /// How often a message whose program failed is tried again before it is a dead letter.
        abend_retries: u32 = 0,
        /// The wait before the first retry after an abend. It doubles each time, up to an hour.
        #[serde(with = "humantime_serde")]
        retry_backoff: Duration = Duration::from_secs(1),
        /// How long after a crash or takeover the system watches for a message that crashes it.
        #[serde(with = "humantime_serde")]
        probation: Duration = Duration::from_secs(10),
    }
}

table! {
    /// `[terminals]`
    TerminalSettings {
        /// The most LTERMs, tpipes included, that no source defines.
        lterms: u32 = 65_536,
        /// How long such an LTERM stays once it is empty and unused.
        #[serde(with = "humantime_serde")]
        idle: Duration = Duration::from_secs(600),
        /// Makes an LTERM for output to an unknown name, unless an exit decides.
        create_destinations: bool = false,
        /// The most conversations, active and held.
        conversations: u64 = 20_000,
        /// How long a conversation may be idle before it is ended.
        #[serde(with = "humantime_serde")]
        conversation_timeout: Duration = Duration::from_secs(3600),
        /// How long an IMS Connect client may take to send an ACK or a NAK.
        #[serde(with = "humantime_serde")]
        ack_timeout: Duration = Duration::from_secs(30),
    }
}

mod console;
pub use console::{Audit, ConsoleSettings};

table! {
    /// `[limits]`
    LimitSettings {
        /// The largest request, and the largest message that a program may send.
        message_size: ByteSize = ByteSize::mib(1),
        /// The memory for input that is not yet logged. Past it, input waits and is then refused.
        input_memory: ByteSize = ByteSize::mib(64),
        /// The most open connections on each listener.
        connections: u32 = 16_384,
        /// How long a client may take to finish a request or to read a reply.
        #[serde(with = "humantime_serde")]
        client_timeout: Duration = Duration::from_secs(30),
        /// How long an IMS Connect, 3270 or SQL client may send nothing; 0s is no limit.
        #[serde(with = "humantime_serde")]
        idle_timeout: Duration = Duration::from_secs(7 * 24 * 3600),
        /// How long a client that sets no timer of its own waits for a reply.
        #[serde(with = "humantime_serde")]
        reply_timeout: Duration = Duration::from_secs(120),
        /// The most messages on one queue.
        queue_depth: u64 = 100_000_000,
        /// The most that one unit of work may change before it commits.
        unit_size: ByteSize = ByteSize::mib(256),
        /// How many locks a unit takes in one database before it locks the whole database.
        locks: u32 = 4096,
        /// The most units of work that are prepared, and wait for a coordinator's decision.
        prepared_units: u32 = 4096,
    }
}

table! {
    /// `[effects]`
    EffectSettings {
        /// Destinations of outside calls, each as `NAME=http[s]://HOST[:PORT][/PATH]`.
        http: Vec<String> = Vec::new(),
        /// How many calls to one destination are made at once.
        concurrency: u16 = 16,
        /// The most pending calls to one destination.
        backlog: u64 = 1_000_000,
        /// The most messages that wait for their time.
        timers: u64 = 100_000_000,
        /// Destinations of synchronous callouts.
        callouts: Vec<Name> = Vec::new(),
        /// Output descriptors that `OUTN` can name, each as `NAME=DESCRIPTORS`.
        outputs: Vec<String> = Vec::new(),
        /// The largest print file.
        print_size: ByteSize = ByteSize::gib(1),
    }
}

table! {
    /// `[capture]`
    CaptureSettings {
        /// Databases whose changes are all captured, beside those that `EXIT=` asks for.
        databases: Vec<Name> = Vec::new(),
        /// The most changes that are kept.
        keep: u64 = 10_000_000,
        /// How long a change is kept.
        #[serde(with = "humantime_serde")]
        lifetime: Duration = Duration::from_secs(7 * 24 * 3600),
    }
}

table! {
    /// `[monitor]`
    MonitorSettings {
        /// Times each message, and counts work by region and database.
        enabled: bool = true,
        /// The most transaction codes, and the most databases, that get a label in the metrics.
        labels: u32 = 500,
        /// Logs the times and counts of every message, as `TRANSTAT=Y` does for one code.
        transtat: bool = false,
        /// An OpenTelemetry collector, as `http[s]://HOST:PORT[/PATH]`. Empty: spans are not exported.
        otlp: String = String::new(),
        /// Each region exports the span of one message in so many.
        otlp_one_in: u32 = 1,
    }
}

table! {
    /// `[xrf]`
    XrfSettings {
        /// `file:PATH` or `etcd://HOST:PORT/NAME`. Two systems with one witness are a pair.
        witness: String = String::new(),
        /// The name or address by which others reach this machine. Empty: as its listeners say.
        host: String = String::new(),
        /// Whether the alternate takes over without an operator's order.
        auto: bool = true,
        /// The longest time between two signals to the partner.
        #[serde(with = "humantime_serde")]
        interval: Duration = Duration::from_millis(100),
        /// How much silence counts as the partner's failure.
        #[serde(with = "humantime_serde")]
        timeout: Duration = Duration::from_secs(1),
        /// How long the active waits for an alternate that signals, but whose disk syncs nothing.
        #[serde(with = "humantime_serde")]
        stall_timeout: Duration = Duration::from_secs(10),
        /// The most log that is kept for a follower that is away. Past it, that needs a new copy.
        keep_log: ByteSize = ByteSize::gib(4),
    }
}

table! {
    /// `[rsr]`
    RsrSettings {
        /// Makes this system a tracker: the `listen.peer` of each system at the active site.
        active: Vec<String> = Vec::new(),
        /// How much silence ends a tracker's link, which is then made again.
        #[serde(with = "humantime_serde")]
        timeout: Duration = Duration::from_secs(5),
    }
}

impl Settings {
    /// The first value that is out of range: its key, and what the key takes.
    fn out_of_range(&self) -> Option<(&'static str, &'static str)> {
        let within =
            |size: ByteSize, least: ByteSize, most: ByteSize| (least..=most).contains(&size);
        let (kib, mib, gib) = (ByteSize::kib, ByteSize::mib, ByteSize::gib);
        let limits = &self.limits;
        let classes = self.regions.classes.iter().all(|class| (1..=999).contains(class));
        let (xrf, terminals) = (&self.xrf, &self.terminals);
        let ack_timeouts = Duration::from_millis(10)..=Duration::from_secs(255);
        let timeouts = xrf.interval.saturating_mul(3)..=Duration::from_secs(3600);
        [
            (xrf.interval.as_millis() >= 10, "xrf.interval", "10ms or more"),
            (timeouts.contains(&xrf.timeout), "xrf.timeout", "three times xrf.interval, up to 1h"),
            (xrf.stall_timeout.as_secs() > 0, "xrf.stall_timeout", "1s or more"),
            (self.rsr.timeout.as_secs() <= 3600, "rsr.timeout", "at most 1h"),
            (within(self.log.file_size, kib(16), gib(1)), "log.file_size", "16 KiB to 1 GiB"),
            (self.monitor.otlp_one_in > 0, "monitor.otlp_one_in", "1 or more"),
            (
                self.monitor.otlp.is_empty() || split_http_url(&self.monitor.otlp).is_some(),
                "monitor.otlp",
                "a URL such as http://127.0.0.1:4318",
            ),
            (self.log.group_pause.as_millis() <= 100, "log.group_pause", "at most 100ms"),
            (self.store.cache_size >= mib(1), "store.cache_size", "1 MiB or more"),
            (self.store.checkpoint_after >= kib(1), "store.checkpoint_after", "1 KiB or more"),
            (self.regions.count <= 999, "regions.count", "0 to 999"),
            (self.regions.fast_path <= 999, "regions.fast_path", "0 to 999"),
            (classes, "regions.classes", "classes from 1 to 999"),
            (self.messages.abend_limit > 0, "messages.abend_limit", "1 or more"),
            (!self.messages.key_lifetime.is_zero(), "messages.key_lifetime", "more than 0s"),
            (
                within(limits.message_size, kib(1), mib(64)),
                "limits.message_size",
                "1 KiB to 64 MiB",
            ),
            (
                within(limits.input_memory, limits.message_size + kib(1), gib(2)),
                "limits.input_memory",
                "more than limits.message_size, up to 2 GiB",
            ),
            (terminals.idle.as_secs() > 0, "terminals.idle", "1s or more"),
            (
                terminals.conversation_timeout.as_secs() > 0,
                "terminals.conversation_timeout",
                "1s or more",
            ),
            (
                ack_timeouts.contains(&terminals.ack_timeout),
                "terminals.ack_timeout",
                "10ms to 255s",
            ),
            (self.capture.keep > 0, "capture.keep", "1 or more"),
            (self.capture.lifetime.as_secs() > 0, "capture.lifetime", "1s or more"),
            (limits.connections > 0, "limits.connections", "1 or more"),
            (!limits.client_timeout.is_zero(), "limits.client_timeout", "more than 0s"),
            (!limits.reply_timeout.is_zero(), "limits.reply_timeout", "more than 0s"),
            (
                limits.idle_timeout.as_secs() <= 3650 * 24 * 3600,
                "limits.idle_timeout",
                "at most 3650days",
            ),
            (limits.queue_depth > 0, "limits.queue_depth", "1 or more"),
            (within(limits.unit_size, kib(64), gib(1)), "limits.unit_size", "64 KiB to 1 GiB"),
            (limits.locks > 0, "limits.locks", "1 or more"),
            (limits.prepared_units <= 100_000, "limits.prepared_units", "0 to 100000"),
        ]
        .into_iter()
        .chain(self.recovery.checks())
        .chain(self.encryption.checks())
        .chain(self.console.checks())
        .chain(self.security.checks())
        .chain(self.two_phase_checks())
        .chain(self.sql.checks())
        .chain(self.tls.checks())
        .chain(self.plex_checks())
        .chain(self.effects.checks())
        .chain(self.msc.checks())
        .chain(self.cobol.checks())
        .find_map(|(fits, key, takes)| (!fits).then_some((key, takes)))
    }
}
