//! The route by which a client follows captured changes.

use std::time::Duration;

use actix_web::http::StatusCode;
use actix_web::{HttpRequest, HttpResponse};
use downey_config::Name;
use downey_dli::capture::{self, Change, Cursor, Entry, Event, FeedError, Operation, Page};
use downey_wire::http::Role;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::Instant;

use super::failure::Failure;
use super::request;
use super::routes::{Response, Shared};
use crate::security::{Access, Class};
use crate::{Hub, Refusal};

const DEFAULT_LIMIT: usize = 1000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Options {
    after: Option<String>,
    database: Option<Name>,
    limit: Option<std::num::NonZeroUsize>,
    wait_ms: Option<u64>,
}

pub(super) async fn follow(hub: Shared, request: HttpRequest) -> Response {
    let Options { after, database, limit, wait_ms } = request::query(&request)?;
    if hub.presence.role() != Role::Active {
        return Err(hub.presence.not_active().into());
    }
    match database {
        Some(name) => {
            hub.authorise(&hub.principal, Class::Database, name.as_str(), Access::Read)?
        }
        None => hub.needs("CHANGES", Access::Read)?,
    }
    if let Some(name) = database.filter(|name| !hub.databases.contains_key(name)) {
        return Err(Failure::new(
            StatusCode::NOT_FOUND,
            "NO_DATABASE",
            format!("there is no database {name}."),
        ));
    }
    let after = match after.as_deref() {
        None => None,
        Some("now") => Some(Cursor::after(hub.store.queue_position())),
        Some(text) => Some(text.parse().map_err(|_| {
            Failure::bad_request("after is not a position. Give the next of a reply, or now.")
        })?),
    };
    let patience =
        Duration::from_millis(wait_ms.unwrap_or(0)).min(hub.settings.limits.reply_timeout);
    let limit = limit.map_or(DEFAULT_LIMIT, Into::into);
    let page = next_page(&hub, after, limit, database, Instant::now() + patience).await;
    // A refusal, too, may rest on a commit that is not safe.
    match hub.once_safe(Ok(page)).await? {
        Ok(page) => Ok(HttpResponse::Ok().json(describe_page(page))),
        Err(FeedError::Unit(error)) => Err(Refusal::from(error).into()),
        Err(error @ FeedError::Gone { .. }) => {
            Err(Failure::new(StatusCode::GONE, "POSITION_GONE", error.to_string()))
        }
        Err(error) => {
            Err(Failure::new(StatusCode::CONFLICT, "POSITION_UNKNOWN", error.to_string()))
        }
    }
}

/// The first page that has entries or says that more follow; at `deadline`, an empty one.
async fn next_page(
    hub: &Hub,
    mut after: Option<Cursor>,
    limit: usize,
    database: Option<Name>,
    deadline: Instant,
) -> Result<Page, FeedError> {
    let queue = hub.store.queue(capture::QUEUE);
    loop {
        let (seen, mut unit) = (queue.grown_at(), hub.store.begin_without_blocking());
        let from = match after {
            Some(cursor) => cursor,
            None => capture::oldest(&mut unit).await?,
        };
        let page = match capture::read(&mut unit, from, limit, database).await {
            Err(FeedError::Gone { .. }) if after.is_none() => continue,
            page => page?,
        };
        if !page.units.is_empty()
            || page.more
            || Instant::now() >= deadline
            || tokio::time::timeout_at(deadline, queue.grown_past(seen)).await.is_err()
        {
            return Ok(page);
        }
        after = Some(page.next);
    }
}

fn describe_page(Page { units, next, more }: Page) -> Value {
    let units = units.into_iter().map(|(position, entries)| {
        json!({
            "position": position.to_string(),
            "complete": !next.is_within_a_unit(),
            "changes": entries.into_iter().map(describe_entry).collect::<Vec<_>>(),
        })
    });
    json!({"units": units.collect::<Vec<_>>(), "next": next.to_string(), "more": more})
}

fn describe_entry(entry: Entry) -> Value {
    let time = i64::try_from(entry.time().0).ok();
    let time = time.and_then(|time| jiff::Timestamp::from_microsecond(time).ok());
    let operation = match &entry.event {
        Event::Reset => "reset",
        Event::Stop => "stop",
        Event::Change(change) => match change.operation {
            Operation::Insert => "insert",
            Operation::Replace => "replace",
            Operation::Delete => "delete",
            Operation::Cascade => "cascade",
        },
    };
    let time = time.map(|time| time.to_string());
    let mut object = json!({"operation": operation, "database": entry.database, "time": time});
    let Event::Change(Change { segment, id, key, data, before, path, .. }) = entry.event else {
        return object;
    };
    let text = |bytes: Vec<u8>| bytes.into_iter().map(char::from).collect::<String>();
    object["segment"] = json!(segment);
    object["id"] = id.iter().map(|byte| format!("{byte:02X}")).collect::<String>().into();
    for (name, bytes) in [("key", key), ("data", data), ("before", before)] {
        if let Some(bytes) = bytes {
            object[name] = text(bytes).into();
        }
    }
    if let Some(path) = path {
        let ancestor = |(segment, data): (Name, _)| json!({"segment": segment, "data": text(data)});
        object["path"] = path.into_iter().map(ancestor).collect();
    }
    object
}
