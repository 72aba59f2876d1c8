//! Timers and outside calls that are pending.

use downey_config::Name;
use downey_runtime::record::Record;
use downey_runtime::{Key, QueueId, Unit, UnitError};

use crate::Hub;
use crate::console::call::{Call, Outcome};
use crate::console::report::{Code, Fields, Report, calendar, harmless};
use crate::effects::calls::{self, Pending};
use crate::effects::delayed::{self, Delayed};
use crate::effects::entries;
use crate::message::{MessageId, excerpt};

const NAME_COLUMN: &str = "Dest";
/// The most rows for one queue.
const PAGE: usize = 100;

/// What a command is about.
#[derive(Clone, Copy)]
pub enum Subject {
    Timers,
    Calls,
}

impl Subject {
    fn queues(self, call: &Call) -> Vec<QueueId> {
        match self {
            Self::Timers => vec![delayed::QUEUE],
            Self::Calls => {
                let all = calls::queues(&call.hub).into_iter();
                all.filter(|queue| call.covers(queue.name.as_str())).collect()
            }
        }
    }

    /// An entry's destination and its row.
    fn describe(
        self,
        hub: &Hub,
        (queue, entry): (QueueId, &Key),
        value: &[u8],
    ) -> Result<(Name, Fields), UnitError> {
        let id = ("Id", MessageId::of(entry).to_string().into());
        if let Self::Timers = self {
            let Delayed { due, message } = Delayed::from_value(value)?;
            let text = excerpt(message.segments.iter().next().unwrap_or_default(), 60);
            let due = format!("{:.0}", calendar(due));
            return Ok((message.destination, vec![id, ("Due", due.into()), ("Text", text.into())]));
        }
        let Pending { call, key, reply_to, asked, .. } = Pending::from_value(value)?;
        let (failures, reason) = calls::failures(hub, queue.name, entry);
        // Queries, headers and bodies may hold secrets.
        let request = excerpt(format!("{} {}", call.method, call.path).as_bytes(), 60);
        let fields = vec![
            id,
            ("Time", format!("{:.0}", calendar(asked)).into()),
            ("Request", request.into()),
            ("ReplyTo", reply_to.as_str().into()),
            ("Key", key.into()),
            ("Failures", failures.into()),
            ("Reason", harmless(&reason).into()),
        ];
        Ok((queue.name, fields))
    }

    async fn discard(self, hub: &Hub, queue: QueueId, entry: &Key) -> Result<bool, UnitError> {
        let discard = async |unit: &mut Unit| match self {
            Self::Timers => delayed::discard(unit, entry).await,
            Self::Calls => {
                let outcome = Err("an operator dropped the call");
                calls::conclude(hub, unit, (queue.name, entry), outcome).await
            }
        };
        hub.store.room().await;
        Ok(hub.transact(discard).await?.0)
    }
}

fn ids<'c>(call: &'c Call, keyword: &str) -> impl Iterator<Item = MessageId> + use<'c> {
    call.values(keyword).iter().filter_map(|word| word.text.parse().ok())
}

pub async fn query(call: &Call, subject: Subject) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, NAME_COLUMN));
    report.leave_out_of_table(&["Key"]);
    'queues: for queue in subject.queues(call) {
        let after = ids(call, "AFTER").next();
        let mut from = after.map_or_else(|| queue.start(), |id| id.key(queue).successor());
        let (end, mut shown) = (hub.present_extent(queue).1, Vec::new());
        loop {
            let found = entries(hub, queue, &from).await?;
            let Some((last, _)) = found.last().filter(|_| from < end) else { break };
            from = last.successor();
            for (entry, value) in &found {
                let (name, fields) = subject.describe(hub, (queue, entry), value)?;
                if !call.covers(name.as_str()) {
                    continue;
                } else if let Some(last) = shown.get(PAGE - 1) {
                    report.note(format!("There are more for {name}: add AFTER({last})"));
                    continue 'queues;
                }
                report.add(name, fields);
                shown.push(MessageId::of(entry));
            }
        }
    }
    report.finish()
}

pub async fn update(call: &Call, subject: Subject) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, NAME_COLUMN));
    let mut unfound: Vec<_> = ids(call, "ID").collect();
    let mut counts = std::collections::BTreeMap::<Name, u64>::new();
    for queue in subject.queues(call) {
        let extents = match call.has("ID") {
            true => unfound.iter().map(|id| (id.key(queue), id.key(queue).successor())).collect(),
            false => vec![hub.present_extent(queue)],
        };
        for (mut from, to) in extents {
            while from < to {
                let found = entries(hub, queue, &from).await?;
                from = found.last().map_or_else(|| to.clone(), |(last, _)| last.successor());
                for (entry, value) in found.iter().filter(|(entry, _)| *entry < to) {
                    let (name, _) = subject.describe(hub, (queue, entry), value)?;
                    if call.covers(name.as_str()) && subject.discard(hub, queue, entry).await? {
                        *counts.entry(name).or_default() += 1;
                        unfound.retain(|id| *id != MessageId::of(entry));
                    }
                }
            }
        }
    }
    let name = &call.names()[0].text;
    if counts.is_empty() && !call.has("ID") {
        report.fail(name, Code::NotFound, "has nothing pending");
    }
    counts.into_iter().for_each(|(name, count)| report.add(name, vec![("Count", count.into())]));
    for id in unfound {
        report.fail(name, Code::NotFound, format!("has nothing pending with the id {id}"));
    }
    report.finish()
}
