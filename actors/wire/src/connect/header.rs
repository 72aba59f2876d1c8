//! The request header (IRM), field by field.

use std::fmt;

use super::{Dialect, Name, Timer};

/// What a request asks for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum MessageType {
    /// Input whose sender waits for the output.
    #[default]
    SendReceive,
    /// Input that gets no answer, even on error (`S`).
    SendOnly,
    /// Input that is answered once it is queued (`K`).
    SendOnlyWithAck,
    /// Input that is answered only by IMS Connect's own errors (`J`).
    SendOnlyWithErrors,
    /// Accepts output (`A`).
    Ack,
    /// Refuses output (`N`).
    Nak,
    /// Ends a conversation (`D`).
    Deallocate,
    /// Asks for held output (`R`).
    Resume(ResumeMode),
    /// Ends the wait of the socket with the same client id (`C`).
    CancelTimer,
}

impl MessageType {
    /// Whether requests of this type have segments.
    pub fn has_data(self) -> bool {
        self == Self::SendReceive || self.is_send_only()
    }

    /// Whether this is one of the three send-only types.
    pub fn is_send_only(self) -> bool {
        matches!(self, Self::SendOnly | Self::SendOnlyWithAck | Self::SendOnlyWithErrors)
    }
}

/// Which held output a resume request delivers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ResumeMode {
    /// One message, if one is already held.
    Single,
    /// One message, waiting for it.
    SingleWait,
    /// All that is held now, one for each ACK.
    NoAuto,
    /// Those, and new ones until the timer of the latest ACK expires.
    Auto,
}

/// The order of commit and output.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum CommitMode {
    /// Mode 0: the output is queued durably until the client confirms it.
    CommitThenSend,
    /// Mode 1: the output belongs to this socket only.
    #[default]
    SendThenCommit,
}

/// Whether the client confirms output.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum SyncLevel {
    /// It does not.
    #[default]
    None,
    /// It answers with an ACK or a NAK.
    Confirm,
}

/// How long the socket lives.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum SocketType {
    /// Until the client closes it.
    #[default]
    Persistent,
    /// For one transaction or conversation.
    Transaction,
}

/// The header's independent flags.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Options {
    /// Send the MOD name along with data.
    pub return_mod_name: bool,
    /// Send the client id along with data.
    pub return_client_id: bool,
    /// The transaction code is in Unicode, like the data.
    pub unicode_trancode: bool,
    /// Refuse [`MessageType::SendOnlyWithAck`] by a status message, and not by text.
    pub no_text_in_ack: bool,
    /// An ACK with [`Timer::NO_WAIT`] gets no answer.
    pub no_wait_ack: bool,
    /// Discard the input if it has not run when the timer expires.
    pub expire_input: bool,
    /// Replace a duplicate client id by a generated one.
    pub generate_client_id: bool,
    /// Discard output that cannot be delivered.
    pub purge: bool,
    /// Hold output that cannot be delivered under [`Header::alternate_id`].
    pub reroute: bool,
    /// Queue send-only input in the order sent.
    pub ordered: bool,
    /// Join the messages that a program separates by PURG.
    pub ignore_purg: bool,
    /// Send DFS2082 in commit mode 0 too, when a program gives no reply.
    pub dfs2082: bool,
    /// Close an older socket that has the same client id.
    pub cancel_duplicate: bool,
}

/// A request's header. A name that is absent is blank.
///
/// The decoder applies what the protocol implies: send-only input is in commit mode 0, and commit
/// mode 0 has sync level confirm.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Header {
    /// How to read the request and answer it.
    pub dialect: Dialect,
    /// What the request asks for.
    pub message_type: MessageType,
    /// The order of commit and output.
    pub commit_mode: CommitMode,
    /// Whether the client confirms output.
    pub sync_level: SyncLevel,
    /// How long the socket lives.
    pub socket_type: SocketType,
    /// Limits the wait for output.
    pub timer: Timer,
    /// The independent flags.
    pub options: Options,
    /// Why the client refuses output, if it says.
    pub nak_reason: Option<u16>,
    /// Names the client and its held output.
    pub client_id: Name,
    /// A copy of the transaction code. The first segment routes the message; this does not.
    pub trancode: Name,
    /// The system that should run the input.
    pub datastore: Name,
    /// The LTERM name for the I/O PCB.
    pub lterm: Name,
    /// The user id.
    pub user: Name,
    /// The user's group.
    pub group: Name,
    /// The user's password. `Debug` leaves it out.
    pub password: Name,
    /// The application name for security checks.
    pub application: Name,
    /// The reroute name; on a resume request, the client id whose output is wanted.
    pub alternate_id: Name,
    /// The input MOD name.
    pub mod_name: Name,
}

impl Header {
    /// Send-receive in commit mode 1 without confirmation, in ASCII, on a persistent socket.
    pub fn new(datastore: Name) -> Self {
        Self { datastore, ..Self::default() }
    }
}

impl fmt::Debug for Header {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Header")
            .field("dialect", &self.dialect)
            .field("message_type", &self.message_type)
            .field("commit_mode", &self.commit_mode)
            .field("sync_level", &self.sync_level)
            .field("socket_type", &self.socket_type)
            .field("timer", &self.timer)
            .field("options", &self.options)
            .field("nak_reason", &self.nak_reason)
            .field("client_id", &self.client_id)
            .field("trancode", &self.trancode)
            .field("datastore", &self.datastore)
            .field("lterm", &self.lterm)
            .field("user", &self.user)
            .field("group", &self.group)
            .field("application", &self.application)
            .field("alternate_id", &self.alternate_id)
            .field("mod_name", &self.mod_name)
            .finish_non_exhaustive()
    }
}
