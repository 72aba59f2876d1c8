//! What stage-1 source defines.

use bincode::{Decode, Encode};

use crate::Name;

/// A `DATABASE`.
#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub struct Database {
    /// The DBD's name.
    pub name: Name,
    /// Whether programs may update it: false for `ACCESS=RD` and `RO`.
    pub updatable: bool,
}

/// An `APPLCTN`.
#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub struct Program {
    /// The name of the program and of its PSB.
    pub name: Name,
    /// `PGMTYPE=BATCH`: a job runs it, and the scheduler never does.
    pub batch: bool,
    /// `SCHDTYP=PARALLEL`: it may run in several regions at once.
    pub parallel: bool,
    /// `DOPT`: it is loaded afresh at each scheduling.
    pub dynamic: bool,
    /// `FPATH`: the longest input, if its codes are Fast Path exclusive.
    pub fast_path: Option<u16>,
    /// Its `RTCODE` statements.
    pub routing_codes: Vec<RoutingCode>,
}

impl Program {
    /// A program with the defaults of the `APPLCTN` macro.
    pub fn new(name: Name) -> Self {
        let (batch, parallel, dynamic, fast_path, routing_codes) = Default::default();
        Self { name, batch, parallel, dynamic, fast_path, routing_codes }
    }
}

/// An `RTCODE`: a name by which Fast Path input reaches a program.
#[derive(Debug, Clone, Copy, PartialEq, Encode, Decode)]
pub struct RoutingCode {
    /// The name.
    pub code: Name,
    /// `INQUIRY=YES`: input that comes this way may not update.
    pub inquiry: bool,
}

/// A `TRANSACT`.
#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub struct Transaction {
    /// The transaction code.
    pub code: Name,
    /// The program that processes it.
    pub program: Name,
    /// The class of regions that may run it, from 1 to 999.
    pub class: u16,
    /// The priority of a short queue, from 0 to 14; 0 is never scheduled.
    pub normal_priority: u8,
    /// The priority once the queue has reached `limit_count`.
    pub limit_priority: u8,
    /// The queue length at which the limit priority applies.
    pub limit_count: u16,
    /// The `PROCLIM` count of messages for one scheduling; none for 65535, which is no limit.
    pub processing_limit: Option<u16>,
    /// The `PROCLIM` seconds for one message, or hundredths for a Fast Path exclusive code; none
    /// for 65535, which is no limit.
    pub time_limit_seconds: Option<u16>,
    /// `PARLIM`: waiting messages for each running region before another joins. None: one region.
    pub parallel_limit: Option<u16>,
    /// `MAXRGN`; 0 is no limit.
    pub max_regions: u16,
    /// `SERIAL=YES`: strictly in arrival order, in one region.
    pub serial: bool,
    /// `WFI`: the program waits for input in its region.
    pub wait_for_input: bool,
    /// `MODE=SNGL`: every message commits by itself.
    pub single_mode: bool,
    /// `SCHD`, from 1 to 4: what to try when an intent conflict blocks this code.
    pub scheduling_option: u8,
    /// `MSGTYPE=MULTSEG`.
    pub multi_segment: bool,
    /// `MSGTYPE=RESPONSE`.
    pub response_mode: bool,
    /// `EDIT=UC`: terminal input is put in upper case.
    pub upper_case: bool,
    /// `INQUIRY=YES`: the program may not update.
    pub inquiry: bool,
    /// The size of the scratchpad, if the code is conversational.
    pub spa_bytes: Option<u16>,
    /// `STRUNC`: the part of a larger scratchpad that this code cannot see is kept for a later one.
    pub keeps_cut_spa: bool,
    /// `AOI`: whether its program may issue commands by `CMD`, and in whose name.
    pub aoi: Aoi,
    /// The exit that edits its input.
    pub input_edit: Option<Name>,
    /// `SEGNO`: the most output segments for one message; 0 is no limit.
    pub max_output_segments: u16,
    /// `SEGSIZE`: the longest output segment; 0 is no limit.
    pub max_output_segment_bytes: u16,
    /// `TRANSTAT`: the times and counts of its messages are logged.
    pub transtat: bool,
    /// `EXPRTIME`: input older than this is dropped unprocessed; 0 is never.
    pub expiry_seconds: u32,
    /// `FPATH`: the longest Fast Path input, if the code is potential or has a size of its own.
    pub fast_path: Option<u16>,
}

impl Transaction {
    /// A code with the defaults of the `TRANSACT` macro.
    pub fn new(code: Name, program: Name) -> Self {
        Self {
            code,
            program,
            class: 1,
            normal_priority: 1,
            limit_priority: 1,
            limit_count: u16::MAX,
            processing_limit: None,
            time_limit_seconds: None,
            parallel_limit: None,
            max_regions: 0,
            serial: false,
            wait_for_input: false,
            single_mode: false,
            scheduling_option: 1,
            multi_segment: true,
            response_mode: false,
            upper_case: true,
            inquiry: false,
            spa_bytes: None,
            keeps_cut_spa: true,
            aoi: Aoi::No,
            input_edit: None,
            max_output_segments: 0,
            max_output_segment_bytes: 0,
            transtat: false,
            expiry_seconds: 0,
            fast_path: None,
        }
    }
}

/// Whose authority counts for the commands of a transaction's program.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Encode, Decode)]
pub enum Aoi {
    /// `NO`: it may not call `CMD`.
    #[default]
    No,
    /// `YES`: the user's.
    User,
    /// `TRAN`: the transaction code's.
    Transaction,
    /// `CMD`: that of the command's verb.
    Command,
}

/// A `NAME`.
#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub struct Lterm {
    /// The logical terminal's name.
    pub name: Name,
    /// Whether it is the master terminal, which receives system messages.
    pub master: bool,
    /// The `OPTIONS` of its terminal.
    pub response: ResponseMode,
    /// Whether it is the secondary master, which gets copies of the system messages.
    pub secondary: bool,
    /// Its `TERMINAL`.
    pub terminal: Terminal,
}

impl Lterm {
    /// An LTERM that is a terminal of its own, with no options.
    pub fn new(name: Name) -> Self {
        let (master, response, secondary, terminal) = Default::default();
        Self { name, master, response, secondary, terminal }
    }
}

/// A `TERMINAL`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Encode, Decode)]
pub struct Terminal {
    /// Its `NAME`, or `LnPm` for the mth on line n. Without one, each LTERM is a terminal.
    pub node: Option<Name>,
    /// Its line, from 2, and its place on that, from 1.
    pub line: Option<(u16, u16)>,
    /// `OPTIONS=SIGNON`: its input needs a user.
    pub needs_user: bool,
}

/// When a terminal's input is refused until it has had its reply.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Encode, Decode)]
pub enum ResponseMode {
    /// `NORESP`.
    #[default]
    Never,
    /// `TRANRESP`: after input for a code with `MSGTYPE=RESPONSE`.
    ByTransaction,
    /// `FORCRESP`: after input for any code.
    Always,
}

impl ResponseMode {
    pub(crate) fn of_option(option: &str) -> Option<Self> {
        match option {
            "NORESP" => Some(Self::Never),
            "TRANRESP" => Some(Self::ByTransaction),
            "FORCRESP" => Some(Self::Always),
            _ => None,
        }
    }
}
