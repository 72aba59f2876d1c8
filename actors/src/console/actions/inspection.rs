//! A look inside: the messages in a queue, the input in flight, and the locks.

use std::collections::BTreeMap;
use std::sync::Arc;

use downey_config::Name;
use downey_runtime::record::Record;
use downey_runtime::{Age, Key, Mode, Order, QueueId, Space, UnitError};

use crate::Hub;
use crate::console::call::{Call, Outcome, select};
use crate::console::grammar::Kind::{Count, Generic, MessageId as Id, Name as OneName, Word};
use crate::console::grammar::Takes::{One, Several};
use crate::console::grammar::{Clause, Command};
use crate::console::report::{Code, Report, calendar, harmless};
use crate::message::{Message, MessageId, QueueKind, text_of};
use crate::scheduler::{Kind, Seat};

/// Messages can be large, so only so many are in memory at once.
const BATCH: usize = 8;
/// How many stored messages of each code `QUERY OTMATI` looks at.
const SURVEYED: usize = 200;

pub const COMMANDS: &[Command] = &[
    Command::reads("QUERY HEALTH", |call| Box::pin(super::doctor::examine(call)))
        .of_standby()
        .about("Names what is wrong now, and the command that mends it. `downey doctor` enters it.")
        .example("QRY HEALTH"),
    Command::reads("QUERY MESSAGE", |call| Box::pin(query_messages(call)))
        .with(&[
            Clause::required("NAME", One(OneName)),
            Clause::optional("STATUS", One(Word(&["SUSPEND"]))),
            Clause::optional("AFTER", One(Id)),
            Clause::optional("SHOW", One(Word(&["ALL"]))),
        ])
        .about(
            "Lists the messages in the queue of a code or an LTERM, or a code's suspended ones. \
             AFTER gives the page after a row. SHOW(ALL) gives fewer, with more text.",
        )
        .example("QRY MESSAGE NAME(DEBCRED)"),
    Command::shows("QUERY LOCK", query_locks)
        .with(&[Clause::optional("STATUS", Several(Word(&["HELD", "WAITING", "BLOCKING"])))])
        .about("Lists the regions that hold locks, those that wait, and who waits for whom.")
        .example("QRY LOCK STATUS(WAITING,BLOCKING)"),
    Command::reads("QUERY OTMATI", |call| Box::pin(query_in_flight(call)))
        .with(&[
            Clause::optional("TRANCODE", Several(Generic)),
            Clause::optional("MSGAGE", One(Count)),
        ])
        .about(
            "Counts the input that waits or runs, by code and terminal, with the age of the \
             oldest. MSGAGE leaves out what is younger, in seconds.",
        )
        .example("QRY OTMATI MSGAGE(5)"),
];

/// Gives `visit` the messages of `queue` after `after`, for as long as it says so.
pub async fn read_queue(
    hub: &Hub,
    queue: QueueId,
    after: Option<MessageId>,
    mut visit: impl FnMut(MessageId, &Message) -> bool,
) -> Result<(), UnitError> {
    let mut from = after.map_or(queue.start(), |id| id.key(queue).successor());
    while hub.store.queue_depth(queue) > 0 {
        let mut unit = hub.store.begin_without_blocking();
        let page = unit.range(&from, &queue.end(), Order::Ascending, BATCH).await?;
        for (key, value) in &page {
            if !visit(MessageId::of(key), &Message::from_value(value)?) {
                return Ok(());
            }
        }
        let Some((last, _)) = page.get(BATCH - 1) else { break };
        from = last.successor();
    }
    Ok(())
}

/// Up to `most` characters of a message, with a line feed between its segments.
fn text(message: &Message, most: usize) -> String {
    let mut text = String::new();
    for segment in message.segments.iter() {
        if text.len() <= 4 * most {
            text.extend((!text.is_empty()).then_some('\n'));
            text += &text_of(segment);
        }
    }
    match text.char_indices().nth(most) {
        Some((end, _)) => harmless(&text[..end]) + "...",
        None => harmless(&text),
    }
}

async fn query_messages(call: &Call) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, "Name"));
    let word = &call.names()[0].text;
    let name: Option<Name> = word.parse().ok();
    let code = name.and_then(|name| hub.queues.get(&name));
    let stored = match (name, code, call.has("STATUS")) {
        (Some(name), Some(_), false) => QueueKind::Input.of(name),
        (Some(name), Some(_), true) => QueueKind::Suspended.of(name),
        (Some(name), None, false) if hub.lterms.get(name).is_some() => QueueKind::Output.of(name),
        _ => {
            report.fail(word, Code::NotFound, "not found");
            return report.finish();
        }
    };
    let (mut room, chars) = if call.has("SHOW") { (10, 4096) } else { (100, 60) };
    let (mut last, mut has_more) = (None, false);
    let mut list = |id: Option<MessageId>, message: &Message| {
        has_more |= room == 0;
        if room > 0 {
            let fields = vec![
                ("Id", id.map(|id| id.to_string()).unwrap_or_default().into()),
                ("Time", format!("{:.0}", calendar(message.arrived)).into()),
                ("LTerm", message.origin.lterm.as_str().into()),
                ("User", message.origin.user.map(|it| it.to_string()).unwrap_or_default().into()),
                ("Segments", message.segments.iter().count().into()),
                ("Text", text(message, chars).into()),
            ];
            report.add(word, fields);
            (room, last) = (room - 1, id.or(last));
        }
        !has_more
    };
    let after = call.values("AFTER").first().and_then(|word| word.text.parse().ok());
    read_queue(hub, stored, after, |id, message| list(Some(id), message)).await?;
    for live in code.filter(|_| !call.has("STATUS")).iter().flat_map(|queue| queue.live_input()) {
        list(None, &live.message);
    }
    if let Some(last) = last.filter(|_| has_more) {
        let status = if call.has("STATUS") { " STATUS(SUSPEND)" } else { "" };
        let show = if call.has("SHOW") { " SHOW(ALL)" } else { "" };
        report
            .note(format!("There are more: QRY MESSAGE NAME({word}){status} AFTER({last}){show}"));
    }
    report.finish()
}

async fn query_in_flight(call: &Call) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, "Trancode"));
    let least = call.values("MSGAGE").first().and_then(|word| word.text.parse().ok()).unwrap_or(0);
    let (now, seats) = (hub.env().now(), hub.seats.all());
    let running: Vec<Message> = seats.iter().flat_map(|seat| seat.live_input()).collect();
    for (code, queue) in select(call.values("TRANCODE"), &hub.queues, &mut report) {
        let mut terminals: BTreeMap<Name, (u64, u64)> = BTreeMap::new();
        let mut count = |message: &Message| {
            let age = now.since(message.arrived).as_secs();
            if age >= least {
                let (count, oldest) = terminals.entry(message.origin.lterm).or_default();
                (*count, *oldest) = (*count + 1, age.max(*oldest));
            }
        };
        running.iter().filter(|message| message.destination == code).for_each(&mut count);
        queue.live_input().iter().for_each(|live| count(&live.message));
        let mut seen = 0;
        read_queue(hub, QueueKind::Input.of(code), None, |_, message| {
            count(message);
            seen += 1;
            seen < SURVEYED
        })
        .await?;
        for (lterm, (count, oldest)) in terminals {
            let tpipe = ("TPipe", lterm.as_str().into());
            report.add(code, vec![tpipe, ("MsgCnt", count.into()), ("MsgAge", oldest.into())]);
        }
        if queue.stored_depth() > SURVEYED as u64 {
            report.note(format!("{code}: only its oldest {SURVEYED} stored messages are counted."));
        }
    }
    report.finish()
}

/// The code that a region runs, or the program of its job.
pub fn work_of(seat: &Seat) -> String {
    match (&seat.kind, seat.running()) {
        (Kind::Batch(job), _) => job.request.program.to_string(),
        (_, Some(queue)) => queue.definition.code.to_string(),
        (_, None) => String::new(),
    }
}

/// The region of each unit that has one.
pub fn regions_by_unit(hub: &Hub) -> BTreeMap<Age, Arc<Seat>> {
    hub.seats.all().into_iter().filter_map(|seat| Some((seat.unit()?, seat))).collect()
}

/// The database that `key` lies in, if any.
pub fn database_of(hub: &Hub, key: &Key) -> Option<Name> {
    let space = Space::of(key);
    let has_it = |database: &crate::database::Database| {
        database.layout().is_some_and(|layout| layout.spaces().any(|its| its == space))
    };
    hub.databases.iter().find(|(_, database)| has_it(database)).map(|(name, _)| *name)
}

/// A key within its space: as text if it is that, and otherwise in hexadecimal.
fn shown_key(key: &Key) -> String {
    let bytes = &key[4.min(key.len())..key.len().min(36)];
    match bytes.iter().all(|byte| (b' '..=b'~').contains(byte)) {
        true => text_of(bytes).trim_end().into(),
        false => format!("X'{}'", bytes.iter().map(|it| format!("{it:02X}")).collect::<String>()),
    }
}

fn query_locks(call: &Call) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, "RegId"));
    let (locks, regions) = (hub.store.survey_locks(), regions_by_unit(hub));
    let waits: Vec<_> = locks.iter().filter(|lock| lock.held == 0).collect();
    for lock in &locks {
        let space = Space::of(&lock.key);
        let blocks = waits
            .iter()
            .any(|wait| Space::of(&wait.key) == space && wait.blockers.contains(&lock.unit));
        let is_held = lock.held > 0;
        let states = super::words_for([
            (is_held, "HELD"),
            (!is_held, "WAITING"),
            (is_held && blocks, "BLOCKING"),
        ]);
        let database = database_of(hub, &lock.key);
        // Every message locks its place in its queue, which matters only if someone waits.
        if !call.lets_pass("STATUS", &states) || database.is_none() && states == ["HELD"] {
            continue;
        }
        let seat = regions.get(&lock.unit);
        let region_of = |unit| regions.get(unit).map_or("SYSTEM".into(), |it| it.id.to_string());
        let blockers: Vec<String> = lock.blockers.iter().map(region_of).collect();
        let fields = vec![
            ("Trancode", seat.map_or("SYSTEM".into(), |seat| work_of(seat)).into()),
            ("LclStat", states.join(",").into()),
            ("DBName", database.map_or("SYSTEM".into(), |name| name.to_string()).into()),
            ("Key", shown_key(&lock.key).into()),
            ("Mode", if lock.mode == Mode::Exclusive { "EXCL" } else { "SHARE" }.into()),
            ("Locks", lock.held.into()),
            ("WaitMs", (lock.waited.as_millis() as u64).into()),
            ("WaitsFor", blockers.join(",").into()),
        ];
        report.add(seat.map(|seat| seat.id), fields);
    }
    report.finish()
}
