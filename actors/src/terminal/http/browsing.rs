//! The routes that show a database: its hierarchy, and its segments a page at a time.

use std::sync::Arc;

use actix_web::http::StatusCode;
use actix_web::{HttpRequest, HttpResponse};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use downey_config::{Field, FieldKind, SegmentType};
use downey_dli::browse::{self, Start};
use downey_dli::packed;
use downey_wire::http::Role;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::failure::Failure;
use super::request;
use super::routes::{Response, Shared, name_in_path};
use crate::Refusal;
use crate::database::{Access, Database};
use crate::security::{self, Class};

const DEFAULT_SEGMENTS: usize = 50;
const MAX_SEGMENTS: usize = 200;
/// So much of a segment is given as bytes.
const MAX_DATA_BYTES: usize = 4096;
/// No stored key is longer.
const MAX_PLACE_BYTES: usize = 8000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Paging {
    /// The root's key to start at, written as the field is shown.
    key: Option<String>,
    from: Option<String>,
    limit: Option<usize>,
}

fn database(hub: &Shared, request: &HttpRequest) -> Result<Arc<Database>, Failure> {
    let found =
        name_in_path(request, "name", |name| hub.databases.get(&name).cloned()).map_err(|_| {
            let detail = "there is no such database. QRY DB lists them.";
            Failure::new(StatusCode::NOT_FOUND, "NO_DATABASE", detail)
        })?;
    hub.authorise(
        &hub.principal,
        Class::Database,
        found.dbd.name.as_str(),
        security::Access::Read,
    )?;
    Ok(found)
}

fn letter(kind: FieldKind) -> &'static str {
    match kind {
        FieldKind::Character => "C",
        FieldKind::Packed => "P",
        FieldKind::Fullword => "F",
        FieldKind::Halfword => "H",
        _ => "X",
    }
}

pub(super) async fn hierarchy(hub: Shared, request: HttpRequest) -> Response {
    let dbd = Arc::clone(&database(&hub, &request)?.dbd);
    let describe = |segment: &SegmentType| {
        let fields = segment.fields.iter().enumerate().map(|(index, field)| {
            json!({
                "name": field.name,
                "start": field.offset + 1,
                "bytes": field.bytes,
                "type": letter(field.kind),
                "key": segment.key.is_some_and(|key| key.field == index),
            })
        });
        json!({
            "name": segment.name,
            "parent": segment.parent.map(|parent| dbd.segments[parent].name),
            "bytes": segment.bytes,
            "fields": fields.collect::<Vec<_>>(),
        })
    };
    let indexes = dbd.indexes.iter();
    let indexes =
        indexes.map(|it| json!({ "name": it.name, "target": dbd.segments[it.target].name }));
    Ok(HttpResponse::Ok().json(json!({
        "name": dbd.name,
        "organisation": format!("{:?}", dbd.organisation).to_uppercase(),
        "segments": dbd.segments.iter().map(describe).collect::<Vec<_>>(),
        "indexes": indexes.collect::<Vec<_>>(),
    })))
}

pub(super) async fn segments(hub: Shared, request: HttpRequest) -> Response {
    let Paging { key, from, limit } = request::query(&request)?;
    if hub.presence.role() != Role::Active {
        return Err(hub.presence.not_active().into());
    }
    let database = database(&hub, &request)?;
    let Some(layout) = database.layout().filter(|_| database.access() != Access::Unavailable)
    else {
        let detail = format!("{0} is stopped. /START DB {0} starts it.", database.dbd.name);
        return Err(Failure::new(StatusCode::CONFLICT, "DATABASE_STOPPED", detail));
    };
    let (dbd, limit) = (layout.dbd(), limit.unwrap_or(DEFAULT_SEGMENTS));
    if !(1..=MAX_SEGMENTS).contains(&limit) {
        return Err(Failure::bad_request(format!("give a limit from 1 to {MAX_SEGMENTS}.")));
    }
    let bytes;
    let start = match (key, from) {
        (Some(_), Some(_)) => return Err(Failure::bad_request("give key or from, not both.")),
        (None, None) => Start::Root(&[]),
        (Some(key), None) => {
            let field = dbd.segments.first().and_then(|root| root.fields.get(root.key?.field));
            let field = field.ok_or_else(|| Failure::bad_request("this root has no key."))?;
            bytes = read_key(field, &key).ok_or_else(|| unfit_key(field))?;
            Start::Root(&bytes)
        }
        (None, Some(from)) => {
            let place = BASE64_URL_SAFE_NO_PAD.decode(from).ok();
            bytes = place.filter(|place| place.len() <= MAX_PLACE_BYTES).ok_or_else(|| {
                Failure::bad_request("from is not the `next` of an earlier page.")
            })?;
            Start::Place(&bytes)
        }
    };
    let mut unit = hub.store.begin_without_blocking();
    let page = browse::page(&mut unit, &layout, start, limit).await.map_err(Refusal::from);
    let page = hub.once_safe(page).await?;
    let describe = |(kind, data): &(usize, Arc<[u8]>)| {
        let segment = &dbd.segments[*kind];
        let fields = segment.fields.iter().filter_map(|field| {
            let bytes = data.get(field.offset..field.offset + field.bytes)?;
            Some((field.name.to_string(), show(field.kind, bytes).into()))
        });
        json!({
            "segment": segment.name,
            "level": dbd.ancestry(*kind).count(),
            "fields": fields.collect::<Map<String, Value>>(),
            "bytes": data.len(),
            "hex": hex(&data[..data.len().min(MAX_DATA_BYTES)]),
        })
    };
    Ok(HttpResponse::Ok().json(json!({
        "segments": page.segments.iter().map(describe).collect::<Vec<_>>(),
        "next": page.next.as_ref().map(|next| BASE64_URL_SAFE_NO_PAD.encode(next)),
    })))
}

fn hex(bytes: &[u8]) -> String {
    let digit = |value: u8| char::from(b"0123456789ABCDEF"[usize::from(value)]);
    bytes.iter().flat_map(|byte| [digit(byte >> 4), digit(byte & 15)]).collect()
}

/// A field as its type has it, or else as `X'..'`.
fn show(kind: FieldKind, bytes: &[u8]) -> String {
    let shown = match kind {
        FieldKind::Character => {
            let text = str::from_utf8(bytes).ok().filter(|text| !text.contains(char::is_control));
            text.map(|text| text.trim_end_matches(' ').into())
        }
        FieldKind::Packed => packed::decode_i128(bytes).ok().map(|number| number.to_string()),
        FieldKind::Fullword => bytes.try_into().ok().map(|it| i32::from_be_bytes(it).to_string()),
        FieldKind::Halfword => bytes.try_into().ok().map(|it| i16::from_be_bytes(it).to_string()),
        _ => None,
    };
    shown.unwrap_or_else(|| format!("X'{}'", hex(bytes)))
}

/// The reverse of [`show`]. Text and hexadecimal digits may be only the start of the key.
pub(super) fn read_key(field: &Field, text: &str) -> Option<Vec<u8>> {
    let digits =
        text.strip_prefix(['X', 'x']).and_then(|it| it.strip_prefix('\'')?.strip_suffix('\''));
    let (mut bytes, filler) = match (digits, field.kind) {
        (Some(digits), _) => {
            let byte = |at| u8::from_str_radix(digits.get(at..at + 2)?, 16).ok();
            ((0..digits.len()).step_by(2).map(byte).collect::<Option<Vec<u8>>>()?, 0)
        }
        (None, FieldKind::Fullword) => (text.trim().parse::<i32>().ok()?.to_be_bytes().into(), 0),
        (None, FieldKind::Halfword) => (text.trim().parse::<i16>().ok()?.to_be_bytes().into(), 0),
        (None, FieldKind::Packed) => {
            let mut bytes = vec![0; field.bytes];
            packed::encode_i128(text.trim().parse().ok()?, &mut bytes).ok()?;
            (bytes, 0)
        }
        (None, _) => (text.as_bytes().to_vec(), b' '),
    };
    (bytes.len() <= field.bytes).then(|| {
        bytes.resize(field.bytes, filler);
        bytes
    })
}

fn unfit_key(field: &Field) -> Failure {
    let (name, bytes, kind) = (field.name, field.bytes, letter(field.kind));
    Failure::bad_request(format!(
        "the key does not fit {name}, which is TYPE={kind} with {bytes} bytes. Write it as the \
         field is shown, or as X'0A1B'."
    ))
}
