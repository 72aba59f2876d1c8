//! Every command: its syntax, its action, who takes it, and what the manual says of it.

use super::actions::definitions;
use super::actions::effects::{self, Subject};
use super::actions::{
    Change, databases, dead_letters, lterms, programs, regions, standby, system, transactions,
};
use super::grammar::Kind::{
    Class, Count, Generic, MessageId, Name, Regions, Topic, Word, WordOrAll,
};
use super::grammar::Takes::{Any, Nothing, One, Pair, Several};
use super::grammar::{Clause, Command};
use super::help;
use crate::shutdown::Shutdown;

/// The commands, under the headings of `HELP` and of the manual.
pub(super) static SECTIONS: &[(&str, &[Command])] = &[
    ("Transactions", TRANSACTIONS),
    ("Dead letters", DEAD_LETTERS),
    ("Timers and outside calls", EFFECTS),
    ("Programs and classes", PROGRAMS),
    ("Regions", REGIONS),
    ("Routing codes", super::actions::routing_codes::COMMANDS),
    ("Child processes", super::actions::hosts::COMMANDS),
    ("Databases", databases::COMMANDS),
    ("Partitions", super::actions::partitions::COMMANDS),
    ("Areas and sequential dependents", super::actions::areas::COMMANDS),
    ("Caches", super::actions::pools::COMMANDS),
    ("SQL sessions", super::actions::odbm::COMMANDS),
    ("Defining resources", definitions::RESOURCES),
    ("Descriptors", definitions::DESCRIPTORS),
    ("Export and import", super::actions::libraries::EXPORTS),
    ("Online change", super::actions::libraries::ONLINE_CHANGE),
    ("Logical terminals and conversations", lterms::COMMANDS),
    ("Terminals and users", super::actions::nodes::COMMANDS),
    ("Entered at a terminal, about itself", super::actions::nodes::OF_A_TERMINAL),
    ("The log, restart and DBRC", super::actions::recovery::COMMANDS),
    ("Outside coordinators", super::actions::coordinators::COMMANDS),
    ("External subsystems", super::actions::subsystems::COMMANDS),
    ("Standby and remote site", STANDBY),
    ("Traces and the monitor", super::actions::traces::COMMANDS),
    ("Links to other systems", super::actions::links::COMMANDS),
    ("The system", SYSTEM),
    ("Finding trouble", super::actions::inspection::COMMANDS),
    ("Input, remarks and operator programs", super::actions::general::COMMANDS),
    ("The schedule", super::actions::schedule::COMMANDS),
    ("Members and the audit trail", super::actions::plex::COMMANDS),
    ("Security", super::actions::security::COMMANDS),
    ("Without effect", super::actions::inert::COMMANDS),
];

pub(super) fn commands() -> impl Iterator<Item = &'static Command> {
    SECTIONS.iter().flat_map(|(_, commands)| *commands)
}

const NAME: Clause = Clause::required("NAME", Several(Generic));
const NAME_OR_ALL: Clause = Clause::optional("NAME", Several(Generic));
const OF_CLASS: Clause = Clause::optional("CLASS", Several(Class));
const ALL_ROWS: Clause = Clause::optional("OPTION", One(Word(&["ALLRSP"])));

const TRANSACTIONS: &[Command] = &[
    Command::shows("/DISPLAY TRAN", transactions::display)
        .taking(Any(Generic))
        .about("Shows codes, with their queues and states.")
        .example("/DIS TRAN DEB*"),
    Command::shows("/DISPLAY QUEUE", transactions::display_queues)
        .with(&[
            Clause::optional("TRAN", Any(Generic)),
            OF_CLASS,
            Clause::optional("PRIORITY", Several(Count)),
            Clause::optional("BALGRP", Nothing),
        ])
        .about("Shows the codes that have messages waiting. BALGRP shows Fast Path's balancing groups instead.")
        .example("/DIS Q TRAN"),
    Command::shows("QUERY TRAN", transactions::query)
        .with(&[
            NAME_OR_ALL,
            OF_CLASS,
            Clause::optional("QCNT", Pair(Word(transactions::COMPARISONS), Count)),
            Clause::optional("STATUS", Several(Word(&transactions::STATUS_WORDS))),
            Clause::optional("SHOW", Several(WordOrAll(&transactions::SHOW_WORDS))),
        ])
        .about("Lists codes. CLASS, QCNT and STATUS filter them.")
        .example("QRY TRAN QCNT(GT,0) SHOW(ALL)"),
    Command::changes("/START TRAN", |call| Box::pin(transactions::change(call, transactions::START)))
        .taking(Several(Generic))
        .about("Lets a code take input and run. It releases suspended messages and clears USTOP.")
        .example("/STA TRAN DEBCRED"),
    Command::changes("/STOP TRAN", |call| Box::pin(transactions::change(call, transactions::STOP)))
        .taking(Several(Generic))
        .about("Refuses input and stops scheduling. The queue is kept.")
        .example("/STO TRAN DEBCRED"),
    Command::changes("/PSTOP TRAN", |call| Box::pin(transactions::change(call, transactions::PSTOP)))
        .taking(Several(Generic))
        .about("Queues input, but stops scheduling. ALL or a generic name passes over Fast Path's exclusive codes.")
        .example("/PST TRAN ALL"),
    Command::changes("/PURGE TRAN", |call| Box::pin(transactions::change(call, transactions::PURGE)))
        .taking(Several(Generic))
        .about("Refuses input, and lets the queue drain.")
        .example("/PUR TRAN DEBCRED"),
    Command::changes("/LOCK TRAN", |call| Box::pin(transactions::change(call, Change::LOCK)))
        .taking(Several(Generic))
        .about("Stops scheduling until /UNLOCK. /START does not undo it. It passes over the same codes as /PSTOP.")
        .example("/LOC TRAN AUDIT"),
    Command::changes("/UNLOCK TRAN", |call| Box::pin(transactions::change(call, Change::UNLOCK)))
        .taking(Several(Generic))
        .about("Undoes /LOCK.")
        .example("/UNL TRAN AUDIT"),
    Command::changes("UPDATE TRAN", |call| Box::pin(transactions::update(call)))
        .with(&[
            NAME,
            OF_CLASS,
            Clause::optional("START", Several(Word(&["Q", "SCHD", "SUSPEND", "TRACE"]))),
            Clause::optional("STOP", Several(Word(&["Q", "SCHD", "TRACE"]))),
            definitions::SET_TRAN,
            ALL_ROWS,
            Clause::SCOPE,
        ])
        .about("Starts or stops input (Q) and scheduling (SCHD). START(SUSPEND) releases suspended messages. SET changes the definition; its MSNAME, REMOTE, SIDR and SIDL move a stopped code between systems. TRACE is /TRACE SET.")
        .example("UPD TRAN NAME(DEBCRED) START(Q) STOP(SCHD)"),
    Command::changes("/DEQUEUE TRAN", |call| Box::pin(transactions::dequeue(call)))
        .taking(One(Name))
        .with(&[Clause::required("PURGE|PURGE1", Nothing)])
        .about("Discards all waiting messages, or the first. The code must be stopped with /STOP.")
        .example("/DEQ TRAN DEBCRED PURGE1"),
    Command::changes("/DEQUEUE SUSPEND", |call| Box::pin(transactions::release_all(call)))
        .about("Returns every suspended message to its queue."),
];

const DEAD_LETTERS: &[Command] = &[
    Command::reads("QUERY DEADLETTER", |call| Box::pin(dead_letters::query(call)))
        .with(&[
            NAME_OR_ALL,
            Clause::optional("AFTER", Pair(Name, MessageId)),
            Clause::optional("SHOW", One(Word(&["ALL"]))),
        ])
        .about(
            "Lists messages that abended, with their input and the reason. SHOW(ALL) adds the \
             backtrace. AFTER gives the page after a row.",
        )
        .example("QRY DEADLETTER NAME(DEBCRED) SHOW(ALL)"),
    Command::changes("UPDATE DEADLETTER", |call| Box::pin(dead_letters::update(call)))
        .with(&[
            NAME,
            Clause::optional("ID", Several(MessageId)),
            Clause::required("OPTION", One(Word(&["REQUEUE", "DROP"]))),
        ])
        .about(
            "Runs dead letters again, or discards them. Without ID it takes all that a code has.",
        )
        .example("UPD DEADLETTER NAME(DEBCRED) ID(17.0) OPTION(REQUEUE)"),
];

const AFTER_ID: Clause = Clause::optional("AFTER", One(MessageId));
const IDS: Clause = Clause::optional("ID", Several(MessageId));
const DROP: Clause = Clause::required("OPTION", One(Word(&["DROP"])));

const EFFECTS: &[Command] = &[
    Command::reads("QUERY TIMER", |call| Box::pin(effects::query(call, Subject::Timers)))
        .with(&[NAME_OR_ALL, AFTER_ID])
        .about("Lists the messages that programs have sent for later, by their code or LTERM.")
        .example("QRY TIMER NAME(*)"),
    Command::changes("UPDATE TIMER", |call| Box::pin(effects::update(call, Subject::Timers)))
        .with(&[NAME, IDS, DROP])
        .about("Discards messages that wait for their time. Without ID it takes all that it names.")
        .example("UPD TIMER NAME(DEBCRED) ID(17.0) OPTION(DROP)"),
    Command::reads("QUERY CALL", |call| Box::pin(effects::query(call, Subject::Calls)))
        .with(&[NAME_OR_ALL, AFTER_ID])
        .about("Lists the outside calls that have no result yet, and why they last failed.")
        .example("QRY CALL NAME(*)"),
    Command::changes("UPDATE CALL", |call| Box::pin(effects::update(call, Subject::Calls)))
        .with(&[NAME, IDS, DROP])
        .about("Gives up outside calls. The transaction of each gets a result that says so.")
        .example("UPD CALL NAME(PAYMENTS) ID(17.0) OPTION(DROP)"),
];

const PROGRAMS: &[Command] = &[
    Command::shows("/DISPLAY PGM", programs::display)
        .taking(Any(Generic))
        .about("Shows programs, with their codes and states.")
        .example("/DIS PGM ALL"),
    Command::shows("QUERY PGM", programs::query)
        .with(&[
            NAME_OR_ALL,
            Clause::optional("STATUS", Several(Word(&programs::STATUS_WORDS))),
            Clause::optional("SHOW", Several(WordOrAll(&programs::SHOW_WORDS))),
        ])
        .about("Lists programs. NOTINIT marks one whose code is not in this binary.")
        .example("QRY PGM STATUS(NOTINIT)"),
    Command::changes("/START PGM", |call| Box::pin(programs::change(call, Change::SCHEDULE)))
        .taking(Several(Generic))
        .about("Lets a program be scheduled.")
        .example("/STA PGM DEBCRED"),
    Command::changes("/STOP PGM", |call| Box::pin(programs::change(call, Change::HOLD)))
        .taking(Several(Generic))
        .about("Stops scheduling a program. Its input still queues.")
        .example("/STO PGM DEBCRED"),
    Command::changes("/LOCK PGM", |call| Box::pin(programs::change(call, Change::LOCK)))
        .taking(Several(Generic))
        .about("Stops scheduling a program until /UNLOCK.")
        .example("/LOC PGM AUDIT"),
    Command::changes("/UNLOCK PGM", |call| Box::pin(programs::change(call, Change::UNLOCK)))
        .taking(Several(Generic))
        .about("Undoes /LOCK.")
        .example("/UNL PGM AUDIT"),
    Command::changes("UPDATE PGM", |call| Box::pin(programs::update(call)))
        .with(&[
            NAME,
            Clause::optional("START", Several(Word(&["SCHD", "TRACE"]))),
            Clause::optional("STOP", Several(Word(&["SCHD", "TRACE"]))),
            definitions::SET_PGM,
            ALL_ROWS,
        ])
        .about("Starts, stops, locks, unlocks or redefines programs. TRACE is /TRACE SET.")
        .example("UPD PGM NAME(DEBCRED) STOP(SCHD)"),
    Command::changes("/START CLASS", |call| {
        Box::pin(programs::change_class(call, Change::SCHEDULE))
    })
    .taking(Several(Class))
    .about("Lets the codes of a class be scheduled.")
    .example("/STA CLASS 1"),
    Command::changes("/STOP CLASS", |call| Box::pin(programs::change_class(call, Change::HOLD)))
        .taking(Several(Class))
        .about("Stops scheduling the codes of a class. Their input still queues.")
        .example("/STO CLASS 1"),
];

const REGIONS: &[Command] = &[
    Command::shows("/DISPLAY ACTIVE", regions::display)
        .with(&[Clause::optional("REGION", Nothing)])
        .about("Shows the regions, and what each runs.")
        .example("/DIS A"),
    Command::changes("/START REGION", |call| Box::pin(regions::start(call)))
        .taking(Any(super::grammar::Kind::RegionsOrMember))
        .with(&[
            OF_CLASS,
            Clause::optional("PGM", One(Generic)),
            Clause::optional("JOBNAME", One(Name)),
            Clause::optional("LOCAL", Nothing),
        ])
        .about("Starts message regions. With no number, or a member of console.region_members, it starts one, under the lowest number that is free. With PGM it starts an IFP region. Its job name is JOBNAME, or else the member's name. LOCAL leaves the other members of a plex out.")
        .example("/STA REG 9 CLASS 2 1"),
    Command::changes("/STOP REGION", |call| Box::pin(regions::stop(call)))
        .taking(Any(Regions))
        .with(&[
            Clause::optional("JOBNAME", Several(Generic)),
            Clause::optional("ABDUMP|TRAN", Any(Generic)),
            Clause::optional("CANCEL", Nothing),
        ])
        .about("Ends regions, each after the message that it has. ABDUMP abends the program instead, and CANCEL does both at once. TRAN is /PSTOP REGION. Without those, a range, ALL or a generic name leaves BMPs running.")
        .example("/STO REG 5-8"),
    Command::changes("/PSTOP REGION", |call| Box::pin(regions::dismiss(call)))
        .taking(Several(Regions))
        .with(&[Clause::optional("TRAN", Several(Generic))])
        .about("Ends a region's program after its message, also one that waits for input. The region stays.")
        .example("/PST REG 1 TRAN DEBCRED"),
    Command::changes("/ASSIGN CLASS", |call| Box::pin(regions::assign(call)))
        .taking(Several(Class))
        .with(&[Clause::required("REGION", Several(Regions))])
        .about("Replaces the classes that regions serve. The first class is served first.")
        .example("/ASS CLASS 2 1 TO REGION 3"),
];

const SIGNALS: Clause =
    Clause::inert("ALL|LNK|LOG|RDS", "there is one signal, on the link to the partner");

const STANDBY: &[Command] = &[
    Command::shows("/DISPLAY HSB", standby::display)
        .of_standby()
        .about("Shows the system's role, its partners with their phase and lag, and surveillance.")
        .example("/DIS HSB"),
    Command::changes("/SWITCH SYSTEM", |call| Box::pin(standby::switch(call)))
        .with(&[Clause::optional("ACTIVE|FORCE", Nothing)])
        .of_standby()
        .about(
            "Makes the alternate active, once running programs have finished. FORCE does not wait \
             for them, and may be entered on either system.",
        )
        .example("/SWI SYSTEM"),
    Command::changes("/STOP BACKUP", |call| Box::pin(standby::stop_backup(call)))
        .of_standby()
        .about("Shuts the alternate down. It may be entered on either system.")
        .example("/STO BACKUP"),
    Command::changes("/START SURVEILLANCE", |call| {
        Box::pin(standby::change_surveillance(call, Some(true)))
    })
    .with(&[SIGNALS])
    .of_standby()
    .about("Has this system take its partner's silence for a failure.")
    .example("/STA SURV"),
    Command::changes("/STOP SURVEILLANCE", |call| {
        Box::pin(standby::change_surveillance(call, Some(false)))
    })
    .with(&[SIGNALS])
    .of_standby()
    .about("Has this system put up with any silence. A link that closes is still a failure.")
    .example("/STO SURV"),
    Command::changes("/CHANGE SURVEILLANCE", |call| {
        Box::pin(standby::change_surveillance(call, None))
    })
    .with(&[
        SIGNALS,
        Clause::optional("INTERVAL", One(Topic)),
        Clause::optional("TIMEOUT", One(Topic)),
    ])
    .of_standby()
    .about("Changes this system's times until it ends. A time is in seconds, or ends in MS.")
    .example("/CHA SURV INTERVAL 200MS TIMEOUT 3"),
    Command::changes("/UNLOCK SYSTEM", |call| Box::pin(standby::unlock_system(call)))
        .of_standby()
        .about("Has no effect, since the systems of a pair share no disk.")
        .example("/UNL SYSTEM"),
    Command::changes("/RTAKEOVER", |call| Box::pin(standby::remote_takeover(call)))
        .with(&[
            Clause::required("FREEZE|DUMPQ|UNPLAN", Nothing),
            Clause::inert("NOREVERSE", "the old site can always come back as a new tracker"),
        ])
        .of_standby()
        .about(
            "Makes the tracker active. FREEZE or DUMPQ, on the active, loses nothing and shuts its \
             site down. UNPLAN, on the tracker, says what may be lost.",
        )
        .example("/RTA FREEZE"),
];

const OF_SHUTDOWN: &[Clause] = &[
    Clause::inert("QUIESCE", "terminals always get their last answers"),
    Clause::inert("ABDUMP|NOCQSSHUT", "there is no dump, and no CQS address space"),
    Clause::inert("LEAVEGR", "no terminal is tied to a member that is down"),
];

const SYSTEM: &[Command] = &[
    Command::shows("/DISPLAY STATUS", system::display_status)
        .with(&[Clause::optional("TRAN|PGM|CLASS|DB|RTC|LTERM|NODE|USER|LINK|MSNAME", Nothing)])
        .about("Shows whatever is stopped, locked, suspended or missing.")
        .example("/DIS STATUS"),
    Command::shows("QUERY ACTOR", system::query_actors)
        .with(&[Clause::optional("GROUP", Several(Topic))])
        .about("Lists the tree of actors, and how often each has restarted.")
        .example("QRY ACTOR GROUP(QUEUES)"),
    Command::changes("/CHECKPOINT", |call| Box::pin(system::checkpoint(call)))
        .with(&[Clause::inert("SNAPQ|STATISTICS", "every checkpoint is whole, queues included")])
        .out_of_turn()
        .about("Takes a checkpoint, which shortens the next restart.")
        .example("/CHE"),
    Command::changes("/CHECKPOINT FREEZE", |call| {
        Box::pin(system::shut_down(call, Shutdown::Freeze))
    })
    .with(OF_SHUTDOWN)
    .out_of_turn()
    .on_alternate()
    .about("Shuts down once programs have finished their messages. The queues are kept.")
    .example("/CHE FREEZE"),
    Command::changes("/CHECKPOINT DUMPQ", |call| {
        Box::pin(system::shut_down(call, Shutdown::Freeze))
    })
    .with(OF_SHUTDOWN)
    .out_of_turn()
    .on_alternate()
    .about("The same as FREEZE, since the queues are always on disk.")
    .example("/CHE DUMPQ"),
    Command::changes("/CHECKPOINT PURGE", |call| {
        Box::pin(system::shut_down(call, Shutdown::Purge))
    })
    .with(OF_SHUTDOWN)
    .out_of_turn()
    .about("Shuts down once every message that can run has run. FREEZE cuts it short.")
    .example("/CHE PURGE"),
    Command::shows("HELP", help::help)
        .taking(Any(Topic))
        .about("Lists the commands, or explains those with a verb or keyword.")
        .example("HELP /STOP TRAN"),
];
