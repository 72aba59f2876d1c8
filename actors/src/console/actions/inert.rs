//! Commands for machinery that only IBM's systems have. Scripts may keep them.

use downey_wire::http::CommandReply;

use crate::console::call::{Call, Outcome};
use crate::console::grammar::Command;
use crate::console::grammar::Kind::Topic;
use crate::console::grammar::Takes::Any;
use crate::message::clock_time;

const NO_APPC: &str = "Has no effect: there is no APPC, and partners use TCP.";
const NO_VTAM: &str = "Has no effect: there is no VTAM, and terminals use TCP.";
const NO_LINES: &str = "Has no effect: there are no polled lines or terminal components.";
const NO_VSO: &str = "Has no effect: all areas share the store's cache; there is no VSO.";
const NO_CQS: &str = "Has no effect: queues are in the store, and there is no queue structure.";

const fn inert(name: &'static str, because: &'static str) -> Command {
    Command::shows(name, answer).taking(Any(Topic)).about(because)
}

pub const COMMANDS: &[Command] = &[
    inert("/START APPC", NO_APPC),
    inert("/STOP APPC", NO_APPC),
    inert("/PURGE APPC", NO_APPC),
    inert("/DISPLAY APPC", NO_APPC),
    inert("/CHANGE APPC", NO_APPC),
    inert("/DISPLAY DESCRIPTOR", NO_APPC),
    inert("/START LUNAME", NO_APPC),
    inert("/STOP LUNAME", NO_APPC),
    inert("/DISPLAY LUNAME", NO_APPC),
    inert("/ALLOCATE", NO_APPC),
    inert("/SSR", "Has no effect: PostgreSQL takes no operator commands; use its own clients."),
    inert("/DISPLAY FDR", "Has no effect: the standby does that work; see /DISPLAY HSB."),
    inert("/DISPLAY AFFINITY", NO_VTAM),
    inert("/ACTIVATE", NO_VTAM),
    inert("/QUIESCE", NO_VTAM),
    inert("/OPNDST", "Has no effect: a terminal opens its own session, by connecting."),
    inert("/IDLE", "Has no effect: a shutdown waits for no line or terminal."),
    inert("/SMCOPY", "Has no effect: the secondary master always gets the system's messages."),
    inert("/CANCEL", "Has no effect: a message arrives whole, so there is no part to cancel."),
    inert("/IAM", "Has no effect: there are no dialled lines, and a terminal names itself."),
    inert("/VUNLOAD", NO_VSO),
    inert("/DISPLAY FPV", NO_VSO),
    inert("/COMPT", NO_LINES),
    inert("/RCOMPT", NO_LINES),
    inert("/MONITOR", NO_LINES),
    inert("/LOOPTEST", NO_LINES),
    inert("/CQCHKPT", NO_CQS),
    inert("/CQQUERY", NO_CQS),
    inert("/CQSET", NO_CQS),
    inert("/DISPLAY CQS", NO_CQS),
    inert("/DISPLAY OVERFLOWQ", NO_CQS),
    inert("/DIAGNOSE", "Has no effect: there are no control blocks to dump; see QUERY HEALTH."),
];

fn answer(call: &Call) -> Outcome {
    let command = call.command();
    let (time, verb) = (clock_time(call.hub.env().now()), command.verb().trim_start_matches('/'));
    let text = vec![
        format!("DFS058I {time} {verb} COMMAND COMPLETED"),
        format!("{} h{}", command.name, &command.summary[1..]),
    ];
    Ok(CommandReply { rc: 0, text, rows: Vec::new() })
}
