//! Messages that abended.

use std::collections::BTreeMap;

use downey_config::Name;

use super::transactions::note_obstacle;
use crate::Hub;
use crate::console::call::{Call, Outcome};
use crate::console::report::{Code, Report, calendar, cut, harmless};
use crate::dead_letters::DeadLetter;
use crate::message::{MessageId, text_of};
use crate::msc::STRAYS;

const NAME_COLUMN: &str = "Trancode";
/// Messages can be large, so only so many are in memory at once.
const BATCH: usize = 8;

/// How much an answer holds.
struct Page {
    letters: usize,
    input_chars: usize,
    reason_chars: usize,
}

const BRIEF: Page = Page { letters: 100, input_chars: 60, reason_chars: 120 };
const FULL: Page = Page { letters: 10, input_chars: 4096, reason_chars: 4096 };

/// How many dead letters each code has, and the links if there are any.
fn owners(hub: &Hub) -> BTreeMap<Name, u64> {
    let strays = hub.strays();
    let links = (strays > 0 || hub.msc.is_used()).then_some((STRAYS, strays));
    hub.queues.iter().map(|(&code, queue)| (code, queue.dead_letters())).chain(links).collect()
}

pub async fn query(call: &Call) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, NAME_COLUMN));
    let after: Option<(Name, MessageId)> = match call.values("AFTER") {
        [code, id] => code.text.parse().ok().zip(id.text.parse().ok()),
        _ => None,
    };
    let page = if call.has("SHOW") { FULL } else { BRIEF };
    let (mut last, mut shown) = (after, 0);
    for (code, &count) in call.select(&owners(hub), &mut report) {
        if count == 0 || last.is_some_and(|(last_code, _)| code < last_code) {
            continue;
        }
        loop {
            let from = last.filter(|(last_code, _)| *last_code == code).map(|(_, id)| id);
            let letters = hub.dead_letters(code, from, BATCH).await?;
            let exhausted = letters.len() < BATCH;
            for (id, letter) in letters.into_iter().filter(|(id, _)| Some(*id) != from) {
                if let Some(last) = last.filter(|_| shown == page.letters) {
                    report.note(format!("There are more: {}", next_page(call, last)));
                    return report.finish();
                }
                describe(call, &page, (code, id), &letter, &mut report);
                (last, shown) = (Some((code, id)), shown + 1);
            }
            if exhausted {
                break;
            }
        }
    }
    report.finish()
}

fn next_page(call: &Call, (code, id): (Name, MessageId)) -> String {
    let names: Vec<_> = call.names().iter().map(|word| word.text.as_str()).collect();
    let names = if names.is_empty() { "*".into() } else { names.join(",") };
    let show = if call.has("SHOW") { " SHOW(ALL)" } else { "" };
    format!("QRY DEADLETTER NAME({names}) AFTER({code},{id}){show}")
}

fn describe(
    call: &Call,
    page: &Page,
    (code, id): (Name, MessageId),
    letter: &DeadLetter,
    report: &mut Report<'_>,
) {
    let DeadLetter { message, failure, time } = letter;
    // A character takes at most four bytes, so this is enough to fill the page's share.
    let (mut input, enough_bytes) = (String::new(), 4 * page.input_chars + 1);
    for segment in message.segments.iter() {
        if input.len() < enough_bytes {
            input.extend((!input.is_empty()).then_some('\n'));
            input += &text_of(segment);
        }
    }
    let (input, reason) = (cut(&input, page.input_chars), cut(&failure.reason, page.reason_chars));
    let mut fields = vec![
        ("Id", id.to_string().into()),
        ("Time", format!("{:.0}", calendar(*time)).into()),
        ("Abend", format!("U{:04}", failure.code).into()),
        ("LTerm", message.origin.lterm.as_str().into()),
        ("Input", input.as_str().into()),
        ("Reason", reason.as_str().into()),
    ];
    if !call.has("SHOW") {
        return report.add(code, fields);
    }
    let backtrace: Vec<String> = failure.backtrace.lines().map(harmless).collect();
    fields.push(("Backtrace", backtrace.clone().into()));
    report.add(code, fields);
    report.leave_out_of_table(&["Input", "Reason"]);
    for line in
        [format!("{code} {id}"), format!("  Input:  {input}"), format!("  Reason: {reason}")]
    {
        report.line(line);
    }
    backtrace.iter().for_each(|frame| report.line(format!("  {frame}")));
}

pub async fn update(call: &Call) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, NAME_COLUMN));
    let requeued = call.lists("OPTION", "REQUEUE");
    let mut unfound: Vec<MessageId> =
        call.values("ID").iter().filter_map(|word| word.text.parse().ok()).collect();
    let generic = call.names().iter().any(|word| word.text.contains(['*', '%']));
    for (code, &kept) in call.select(&owners(hub), &mut report) {
        let mut count = 0;
        if kept > 0 && !call.has("ID") {
            count = hub.remove_dead_letters(code, None, requeued).await?;
        } else if kept > 0 {
            for id in std::mem::take(&mut unfound) {
                match hub.remove_dead_letters(code, Some(id), requeued).await? {
                    0 => unfound.push(id),
                    removed => count += removed,
                }
            }
        }
        if count > 0 || !(generic || call.has("ID")) {
            report.add(code, vec![("Count", count.into())]);
        }
        if let Some(queue) = hub.queues.get(&code).filter(|_| count > 0 && requeued) {
            note_obstacle(hub, queue, &mut report);
        }
    }
    for id in unfound {
        report.fail(
            &call.names()[0].text,
            Code::NotFound,
            format!("no dead letter has the id {id}"),
        );
    }
    report.finish()
}
