//! The web console's terminal: a 3270 display in this process, which a page reads and types in.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use actix_web::http::StatusCode;
use actix_web::{HttpRequest, HttpResponse, web};
use downey_config::Name;
use downey_screens::stream::Aid;
use downey_screens::telnet::{self, Rejection};
use downey_screens::{Display, Span};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::json;
use tokio::sync::{Notify, mpsc, watch};
use tokio::time::timeout;

use super::failure::Failure;
use super::request;
use super::routes::{Response, Shared};
use crate::Refusal;
use crate::terminal::Host;
use crate::terminal::screen::{Line, Seat, attend};

/// How long a request waits for the screen to change.
const PATIENCE: Duration = Duration::from_secs(10);
/// A screen that nobody has asked for in this time is disconnected.
const ABANDONED_AFTER: Duration = Duration::from_secs(90);

/// The open screens, by id.
#[derive(Default)]
pub(super) struct Panes(Mutex<BTreeMap<String, Arc<Pane>>>);

struct Pane {
    id: String,
    name: Name,
    /// The user who opened it.
    owner: Option<Name>,
    glass: watch::Sender<Glass>,
    keys: mpsc::Sender<Vec<u8>>,
    watched: Notify,
}

struct Glass {
    display: Display,
    writes: u64,
    /// Its session has ended for good.
    is_closed: bool,
}

/// The session's end of a pane.
struct Wire {
    pane: Arc<Pane>,
    keys: mpsc::Receiver<Vec<u8>>,
    panes: web::Data<Panes>,
}

impl Line for Wire {
    async fn receive(&mut self) -> io::Result<Vec<u8>> {
        let abandoned =
            async { while timeout(ABANDONED_AFTER, self.pane.watched.notified()).await.is_ok() {} };
        let record = tokio::select! {
            biased;
            record = self.keys.recv() => record.filter(|record| !record.is_empty()),
            () = abandoned => None,
        };
        record.ok_or_else(|| io::ErrorKind::UnexpectedEof.into())
    }

    async fn send(&mut self, record: &[u8]) -> io::Result<()> {
        let mut outcome = Ok(());
        self.pane.glass.send_modify(|glass| {
            (outcome, glass.writes) = (glass.display.write(record), glass.writes + 1);
        });
        outcome.map_err(io::Error::other)
    }

    async fn say_goodbye(&mut self) {
        self.pane.glass.send_modify(|glass| glass.is_closed = true);
    }
}

impl Drop for Wire {
    fn drop(&mut self) {
        self.panes.0.lock().remove(&self.pane.id);
    }
}

impl Panes {
    fn find(&self, hub: &Shared, request: &HttpRequest) -> Result<Arc<Pane>, Failure> {
        let found = self.0.lock().get(request.match_info().query("id")).cloned();
        let is_own = |pane: &Arc<Pane>| !hub.security.is_on() || pane.owner == hub.principal.user();
        found.filter(is_own).ok_or_else(|| {
            let detail = "this screen's session has ended, or was another system's. Open another.";
            Failure::new(StatusCode::NOT_FOUND, "NO_SUCH_SCREEN", detail)
        })
    }
}

impl Pane {
    /// The screen, once it `is_ready` or some time has passed.
    async fn picture(&self, is_ready: impl Fn(&Glass) -> bool) -> Response {
        self.watched.notify_one();
        let mut glass = self.glass.subscribe();
        let _ = timeout(PATIENCE, glass.wait_for(|glass| glass.is_closed || is_ready(glass))).await;
        let glass = self.glass.borrow();
        let field = |span: Span| {
            json!({
                "address": span.address, "length": span.length, "text": span.text,
                "protected": span.is_protected, "numeric": span.is_numeric,
                "bright": span.is_bright, "hidden": span.is_hidden,
                "highlight": span.highlight, "colour": span.colour,
            })
        };
        let Glass { display, writes, is_closed } = &*glass;
        Ok(HttpResponse::Ok().json(json!({
            "id": self.id, "terminal": self.name, "closed": is_closed,
            "writes": writes, "form": display.resets,
            "lines": display.size.lines, "columns": display.size.columns,
            "cursor": display.cursor, "locked": display.is_locked, "alarm": display.has_rung,
            "fields": Vec::from_iter(display.spans().into_iter().map(field)),
        })))
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Opening {
    terminal: Option<String>,
    model: Option<u8>,
}

pub(super) async fn open(
    hub: Shared,
    panes: web::Data<Panes>,
    request: HttpRequest,
    payload: web::Payload,
) -> Response {
    let body = request::text(&hub, &request, payload).await?;
    let Opening { terminal, model } = request::object(&body, r#"{"terminal":"DESK1"}"#)?;
    if panes.0.lock().len() >= hub.settings.limits.connections as usize {
        return Err(Refusal::TooMany("limits.connections").into());
    }
    let asked =
        telnet::Request { kind: format!("IBM-3279-{}-E", model.unwrap_or(2)), name: terminal };
    let seat =
        Seat::take(&hub, &asked, hub.principal).await.map_err(|rejection| match rejection {
            Rejection::Unavailable if hub.presence.takes_input() => {
                Refusal::TooMany("terminals.lterms").into()
            }
            Rejection::Unavailable => hub.presence.not_active().into(),
            Rejection::InUse => Failure::new(StatusCode::CONFLICT, "IN_USE", rejection.to_string()),
            Rejection::BadName | Rejection::BadType => Failure::bad_request(rejection.to_string()),
        })?;
    let id = format!("{:016x}{:016x}", hub.env().random(), hub.env().random());
    let glass = Glass { display: Display::new(seat.model), writes: 0, is_closed: false };
    let (keys, received) = mpsc::channel(1);
    let (name, glass, watched) = (seat.name(), watch::Sender::new(glass), Notify::new());
    let pane =
        Arc::new(Pane { id: id.clone(), name, owner: hub.principal.user(), glass, keys, watched });
    panes.0.lock().insert(id, pane.clone());
    let (wire, shared) = (Wire { pane: pane.clone(), keys: received, panes }, hub.clone());
    let peer = request.peer_addr().unwrap_or(hub.settings.listen.http);
    hub.adopt("screen", peer, Box::pin(async move { attend(&shared, seat, wire).await }));
    pane.picture(|glass| glass.writes > 0).await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Watching {
    after: Option<u64>,
}

pub(super) async fn read(hub: Shared, panes: web::Data<Panes>, request: HttpRequest) -> Response {
    let Watching { after } = request::query(&request)?;
    panes.find(&hub, &request)?.picture(|glass| Some(glass.writes) > after).await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Press {
    key: String,
    form: Option<u64>,
    cursor: Option<u16>,
    #[serde(default)]
    fields: BTreeMap<u16, String>,
}

impl Press {
    /// The record that it makes the display send. An empty one disconnects.
    fn on(&self, display: &mut Display) -> Result<Vec<u8>, Failure> {
        if self.key == "DISCONNECT" {
            return Ok(Vec::new());
        }
        let key = Aid::named(&self.key).ok_or_else(|| {
            Failure::bad_request("the key is ENTER, CLEAR, PA1 to PA3, PF1 to PF24 or DISCONNECT.")
        })?;
        if self.form.is_some_and(|form| form != display.resets) {
            let detail = "the screen has changed, and the key was not taken. Read it again.";
            return Err(Failure::new(StatusCode::CONFLICT, "SCREEN_CHANGED", detail));
        }
        let mut typed = display.clone();
        if let Some((address, _)) = self.fields.iter().find(|(at, text)| !typed.type_in(**at, text))
        {
            return Err(Failure::bad_request(format!(
                "no field at {address} takes that text. It must fit, and be of ISO 8859-1."
            )));
        }
        typed.cursor = self.cursor.filter(|&at| at < typed.size.cells()).unwrap_or(typed.cursor);
        *display = typed;
        Ok(display.press(key))
    }
}

pub(super) async fn press(
    hub: Shared,
    panes: web::Data<Panes>,
    request: HttpRequest,
    payload: web::Payload,
) -> Response {
    let body = request::text(&hub, &request, payload).await?;
    let press: Press = request::object(&body, r#"{"key":"ENTER","fields":{"1761":"/FOR MENU"}}"#)?;
    let pane = panes.find(&hub, &request)?;
    let place = pane.keys.try_reserve().map_err(|_| {
        Failure::new(
            StatusCode::CONFLICT,
            "KEYBOARD_LOCKED",
            "the last key is not taken yet. Wait.",
        )
    })?;
    let mut record = Ok(Vec::new());
    pane.glass.send_modify(|glass| record = press.on(&mut glass.display));
    let record = record?;
    let disconnects = record.is_empty();
    place.send(record);
    pane.picture(|glass| !disconnects && !glass.display.is_locked).await
}
