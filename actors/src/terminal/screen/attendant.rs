//! One 3270 session.
//!
//! Invariant: the message on the screen stays on its LTERM, leased, until a key shows that it has
//! been seen, and input is logged with its reply bound for that LTERM. So a session has nothing that
//! its successor on another system needs: that one finds the same message, or waits for the reply.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use downey_config::Name;
use downey_config::mfs::Formats;
use downey_screens::{Action, DEFAULT_MOD, Input, Station, Surroundings};
use tokio::time::timeout;

use super::{Seat, test_formats};
use crate::console::csl::ways_in::WayIn;
use crate::console::{Issuer, Source};
use crate::desk::{Desk, Manner, Request};
use crate::input::Entry;
use crate::lterm::{Lease, Lterm, Output, Wanted};
use crate::message::{
    Answer, Hold, Label, MessageId, Origin, Route, Segments, Tag, Terms, clock_time,
};
use crate::security::Sight;
use crate::session::Session;
use crate::{Hub, Refusal};

/// How often a terminal that waits for a reply looks whether something else has ended its wait.
const RECHECK_INTERVAL: Duration = Duration::from_secs(1);
/// How long a new session keeps its screen blank for the reply to an earlier session's input.
const RESUME_PATIENCE: Duration = Duration::from_secs(2);

/// Carries the records of one terminal.
pub(crate) trait Line {
    /// Dropping the future must lose nothing.
    async fn receive(&mut self) -> io::Result<Vec<u8>>;
    async fn send(&mut self, record: &[u8]) -> io::Result<()>;
    /// Says that the session has ended for good.
    async fn say_goodbye(&mut self);
}

/// Why a session ends.
enum End {
    /// The terminal has gone, has logged off, or is broken.
    Terminal,
    /// The session may go on at the system's successor.
    System,
}

impl From<io::Error> for End {
    fn from(error: io::Error) -> Self {
        tracing::debug!("a 3270 session ends: {error}");
        Self::Terminal
    }
}

impl From<Refusal> for End {
    fn from(_: Refusal) -> Self {
        Self::System
    }
}

type Flow = Result<(), End>;

/// The input whose reply is to be shown next.
#[derive(Clone, Copy)]
enum Awaited {
    Own(Tag),
    OfEarlierSession,
}

struct Attendant<'a, L> {
    hub: &'a Hub,
    seat: Seat,
    line: L,
    station: Station,
    shown: Option<(Arc<Lterm>, MessageId, Lease)>,
    awaited: Option<Awaited>,
    /// The user for whom the session was made.
    user: Option<Name>,
    /// What `/TEST MFS` has put in place of the formats in force.
    test_formats: Option<Arc<Formats>>,
}

/// Serves a terminal until its session ends.
pub(crate) async fn attend(hub: &Hub, seat: Seat, line: impl Line) {
    let (station, user) = (Station::new(seat.model), user_at(hub, &seat.session));
    let (shown, awaited, test_formats) = Default::default();
    let mut attendant = Attendant { hub, seat, line, station, shown, awaited, user, test_formats };
    let Err(end) = attendant.run().await;
    if matches!(end, End::System) || !hub.presence.takes_input() {
        return;
    }
    let is_stranger = sight_at(hub, &attendant.seat.session).is_none();
    if !is_stranger {
        let _ = attendant.tidy_up().await;
    }
    let Attendant { seat, mut line, shown, .. } = attendant;
    let (name, is_generated) = (seat.name(), seat.is_generated);
    drop((seat, shown));
    if is_generated || is_stranger {
        hub.lterms.forget(name);
    }
    let _ = timeout(hub.settings.limits.client_timeout, line.say_goodbye()).await;
}

/// None while the terminal's user has yet to show who it is.
fn sight_at(hub: &Hub, session: &Session) -> Option<Sight> {
    hub.sight(&session.principal(), session.name, session.node.as_deref())
}

fn user_at(hub: &Hub, session: &Session) -> Option<Name> {
    let seated = session.node.as_ref()?.state().user.map(|user| user.name);
    sight_at(hub, session).and(seated)
}

/// It also gives none if the terminal's user may not read there.
async fn next_output(hub: &Hub, session: &Session, waits: bool) -> Result<Option<Output>, Refusal> {
    match hub.output_for(&session.principal(), session.name, waits).await {
        Err(Refusal::NotSignedOn(_) | Refusal::NotAuthorised(_)) => Ok(None),
        output => output,
    }
}

async fn desk_of(hub: &Hub, session: &Session) -> Result<Desk, Refusal> {
    Ok(if session.is_engaged() { hub.desk(session.name).await? } else { Desk::default() })
}

/// Gives none once the terminal is free and has no reply.
async fn reply(hub: &Hub, session: &Session, to: Awaited) -> Result<Option<Output>, Refusal> {
    let Ok(lterm) = hub.make_lterm(hub.source_of(session)) else { return Ok(None) };
    let Some(sight) = sight_at(hub, session) else { return Ok(None) };
    let wanted = match to {
        Awaited::Own(tag) => Wanted::OutputOf(tag, MessageId::first_at(0)),
        Awaited::OfEarlierSession => Wanted::Replies(sight),
    };
    let found = loop {
        if desk_of(hub, session).await?.awaited.is_none() {
            break lterm.find(hub, wanted).await?;
        }
        if let Ok(found) = timeout(RECHECK_INTERVAL, lterm.wait_for(hub, wanted)).await {
            break Some(found?);
        }
    };
    Ok(found.map(|(id, message)| (lterm, id, message)))
}

/// The answer to `/FORMAT mod [data]`, if that is the command. When a PF key's literal gives it,
/// the MID's other fields follow, so further words and fill characters are no mistake.
fn format_wanted(text: &str) -> Option<Answer> {
    const DATA_BYTES: usize = 8;
    let words = text.split('.').next()?.split(|it: char| it == ' ' || it.is_control());
    let mut words = words.filter(|word| !word.is_empty());
    let verb = words.next()?.to_ascii_uppercase();
    if verb.len() <= 3 || !"/FORMAT".starts_with(&verb) {
        return None;
    }
    let refusal = |text: &str| Some(Answer::Rejected([text].iter().collect()));
    let Some(name) = words.next().and_then(|name| name.to_ascii_uppercase().parse::<Name>().ok())
    else {
        return refusal("CMD001 Expected /FORMAT mod.");
    };
    let mut screen = Segments::default();
    match words.next() {
        Some(word) if word.eq_ignore_ascii_case("LTERM") => {
            return refusal("CMD001 /FORMAT takes no LTERM. Enter it at the terminal itself.");
        }
        Some(data) => screen.push(&data.as_bytes()[..data.len().min(DATA_BYTES)]),
        None => {}
    }
    screen.set_label(Label::named(name.padded()));
    Some(Answer::Reply(screen))
}

impl<L: Line> Attendant<'_, L> {
    async fn run(&mut self) -> Result<Infallible, End> {
        self.begin().await?;
        loop {
            let (hub, session, awaited) = (self.hub, &self.seat.session, self.awaited);
            let takes_output = self.station.takes_output() && !self.lacks_user();
            let output = async {
                match awaited {
                    Some(awaited) => reply(hub, session, awaited).await,
                    None if takes_output => next_output(hub, session, true).await,
                    None => std::future::pending().await,
                }
            };
            let event = tokio::select! {
                biased;
                () = self.seat.closer.0.notified() => return Err(End::Terminal),
                record = self.line.receive() => Ok(record?),
                output = output => Err(output?),
            };
            match event {
                Ok(record) => self.take_key(&record).await?,
                Err(output) => {
                    self.awaited = None;
                    match output {
                        Some(output) => self.deliver(output).await?,
                        None => self.go_on(false).await?,
                    }
                }
            }
        }
    }

    /// Makes the first write, which takes up whatever an earlier session has left.
    async fn begin(&mut self) -> Flow {
        if self.lacks_user() {
            return self.paint(Station::ask_for_user).await;
        }
        let (hub, session) = (self.hub, &self.seat.session);
        match timeout(RESUME_PATIENCE, reply(hub, session, Awaited::OfEarlierSession)).await {
            Ok(Ok(Some(output))) => return self.deliver(output).await,
            Ok(outcome) => _ = outcome?,
            Err(_) => {
                self.awaited = Some(Awaited::OfEarlierSession);
                return self
                    .greet("DFS2162 THIS TERMINAL WAITS FOR THE REPLY TO ITS LAST INPUT")
                    .await;
            }
        }
        if let Some(last) = self.last_of_conversation().await? {
            return self.display(&last, false).await;
        }
        if let Some(output) = next_output(hub, session, false).await? {
            return self.deliver(output).await;
        }
        let (id, node, lterm) = (hub.settings.system.id, session.name, hub.source_of(session));
        let user = self.user.map(|user| format!(" USER {user}")).unwrap_or_default();
        self.greet(&format!(
            "DFS3650I SESSION STATUS FOR {id} NODE {node}{user} LTERM {lterm}\n\n\
             Enter a transaction, a command, or /FORMAT and the name of a screen."
        ))
        .await
    }

    async fn last_of_conversation(&self) -> Result<Option<Segments>, Refusal> {
        let active = desk_of(self.hub, &self.seat.session).await?.active;
        let user = self.seat.session.principal().user();
        let own = active.filter(|it| !self.hub.security.is_on() || it.user == user);
        let last = own.map(|it| it.last_output).filter(|last| !last.is_empty());
        if last.is_some() { self.hub.once_safe(Ok(last)).await } else { Ok(None) }
    }

    fn lacks_user(&self) -> bool {
        let node = self.seat.session.node.as_ref();
        node.is_some_and(|node| node.needs_user && node.state().user.is_none())
            || sight_at(self.hub, &self.seat.session).is_none()
    }

    fn is_master(&self) -> bool {
        let source = Some(self.hub.source_of(&self.seat.session));
        [self.hub.lterms.master(), self.hub.lterms.secondary].contains(&source)
    }

    fn surroundings(&self) -> Surroundings {
        let (hub, session) = (self.hub, &self.seat.session);
        let lterms = session.node.iter().flat_map(|node| hub.lterms_for(session.name, node, false));
        let depth: u64 = lterms.map(|lterm| lterm.depth()).sum();
        let lterm = self.shown.as_ref().map_or_else(|| hub.source_of(session), |it| it.0.name);
        Surroundings {
            formats: self.test_formats.as_ref().unwrap_or(&hub.definitions.formats).clone(),
            system: hub.settings.system.id,
            now: crate::console::report::calendar(hub.env().now()),
            lterm,
            sequence: hub.lterms.get(lterm).map_or(0, |it| it.sent.load(Ordering::Relaxed)) + 1,
            has_more: depth > self.shown.is_some().into(),
        }
    }

    async fn paint(&mut self, draw: impl FnOnce(&mut Station, &Surroundings) -> Vec<u8>) -> Flow {
        let around = self.surroundings();
        let record = draw(&mut self.station, &around);
        let sent = timeout(self.hub.settings.limits.client_timeout, self.line.send(&record)).await;
        Ok(sent.map_err(io::Error::from)??)
    }

    async fn greet(&mut self, text: &str) -> Flow {
        let greet = if self.is_master() { Station::greet_master } else { Station::greet };
        self.paint(|station, around| greet(station, text, around)).await
    }

    async fn tell(&mut self, code: &str, text: impl std::fmt::Display) -> Flow {
        let text = format!("{code} {} {text}", clock_time(self.hub.env().now()));
        self.display(&[text].into_iter().collect(), true).await
    }

    /// Shows a message, which `is_aside` if it should leave a formatted screen in place.
    async fn display(&mut self, message: &Segments, is_aside: bool) -> Flow {
        let (segments, is_master) =
            (Vec::from_iter(message.iter().map(Vec::from)), self.is_master());
        self.paint(|station, around| match message.mod_name() {
            Some(name) => station.show(&name, segments, around),
            None if is_master && !station.is_formatted() => station.log(segments, around),
            None if is_aside => station.tell(segments, around),
            None => station.show(DEFAULT_MOD.padded(), segments, around),
        })
        .await
    }

    /// Shows the answer to a command. The master terminal keeps a display apart from its messages.
    async fn answer(&mut self, lines: &Segments) -> Flow {
        let count = lines.iter().count();
        let is_display =
            count > 1 && lines.mod_name().is_none() && lines.first_word() != b"DFS058I";
        if !is_display || !self.is_master() || self.station.is_formatted() {
            return self.display(lines, count == 1).await;
        }
        self.paint(|station, around| station.present(lines.iter().map(Vec::from).collect(), around))
            .await
    }

    async fn deliver(&mut self, (lterm, id, message): Output) -> Flow {
        let lease = lterm.lease(id);
        self.dequeue().await?;
        self.shown = self.hub.once_safe(Ok(Some((lterm, id, lease)))).await?;
        let is_ours = matches!(message.segments.first_word(), [b'D', b'F', b'S', b'0'..=b'9', ..]);
        self.display(&message.segments, is_ours || message.terms().is_system_text).await?;
        if self.station.takes_output() { self.dequeue().await } else { Ok(()) }
    }

    async fn dequeue(&mut self) -> Flow {
        if let Some((lterm, id, _lease)) = self.shown.take() {
            lterm.acknowledge(self.hub, id).await?;
        }
        Ok(())
    }

    /// Shows the next message, or else frees the keyboard.
    async fn go_on(&mut self, says_if_none: bool) -> Flow {
        if self.lacks_user() {
            return self.paint(Station::ask_for_user).await;
        }
        let next = next_output(self.hub, &self.seat.session, false).await?;
        if let Some(output) = next {
            return self.deliver(output).await;
        } else if says_if_none {
            return self.tell("DFS290", "NO MESSAGE AVAILABLE FOR OUTPUT").await;
        }
        match self.last_of_conversation().await? {
            Some(last) if !self.station.is_formatted() && self.awaited.is_none() => {
                self.display(&last, false).await
            }
            _ => self.paint(|station, _| station.unlock()).await,
        }
    }

    async fn take_key(&mut self, record: &[u8]) -> Flow {
        self.seat.session.node.iter().for_each(|node| node.stir());
        let around = self.surroundings();
        let action = self.station.press(record, &around).map_err(|malformed| {
            tracing::info!("the session of {} ends: {malformed}", self.seat.name());
            End::Terminal
        })?;
        if !matches!(action, Action::Write(_)) {
            self.dequeue().await?;
        }
        match action {
            Action::Write(record) | Action::Clear(record) => self.paint(|_, _| record).await,
            Action::Next => self.go_on(false).await,
            Action::NextOrNone => self.go_on(true).await,
            Action::Enter(input) => self.enter(input).await,
        }
    }

    /// A user's descriptor may have another response mode. Says whether the user has changed.
    fn follow_user(&mut self) -> bool {
        let user = user_at(self.hub, &self.seat.session);
        let has_changed = std::mem::replace(&mut self.user, user) != user;
        self.test_formats.take_if(|_| has_changed);
        if has_changed && let Ok(session) = self.hub.log_on(self.seat.name(), user) {
            *session.client.lock() = *self.seat.session.client.lock();
            self.seat.session = session;
        }
        has_changed
    }

    async fn enter(&mut self, input: Input) -> Flow {
        self.follow_user();
        let (hub, session) = (self.hub, &self.seat.session);
        let (segments, origin) =
            (input.segments.iter().collect(), Origin { lterm: session.name, user: None });
        let mut entry = Entry { segments, origin, key: None };
        let echoes = session.node.as_ref().is_some_and(|node| node.state().manner == Manner::Echo);
        if echoes || entry.segments.first_word().starts_with(b"/") {
            return self.command(entry).await;
        } else if hub.csl.ways_in.is_stopped(WayIn::Dc) {
            let text = "an operator has stopped input from terminals. /START DC starts it.";
            return self.tell("DFS065", text).await;
        }
        if input.option != 0 {
            let name = input.next.map_or(Label::NO_NAME, |name| *name.padded());
            let Input { option, keeps_case, .. } = input;
            entry.segments.set_label(Label { name, option, keeps_case });
        }
        let (lterm, tag) = (hub.source_of(session), hub.tag(None));
        let hold = Some(Hold { lterm, tag, tells_no_reply: false, ignores_purge: false });
        let terms = Terms { hold, ..Terms::default() };
        match hub.enter_for_later_in(session, entry, Route::Nowhere, terms).await {
            Ok(()) => self.awaited = Some(Awaited::Own(tag)),
            Err(refusal) => self.refuse(refusal).await?,
        }
        Ok(())
    }

    async fn command(&mut self, entry: Entry) -> Flow {
        let (hub, session, text) =
            (self.hub, &self.seat.session, entry.segments.to_text().join(" "));
        let issuer = Issuer::new(Source::Terminal(hub.source_of(session)), self.user);
        let is_known = sight_at(hub, session).is_some();
        let answer = match format_wanted(&text).filter(|_| is_known) {
            Some(answer) => hub.command_of_terminal(&issuer, &text, async { Ok(answer) }).await,
            None if is_known && test_formats::are_asked_for(&text) => {
                let begin = async { Ok(test_formats::take(hub, &mut self.test_formats).await) };
                hub.command_of_terminal(&issuer, &text, begin).await
            }
            None => hub.enter_in(session, entry, Terms::default()).await,
        };
        if let (Some((_, Request::Behave(Manner::Plain))), Ok(Answer::Reply(_))) =
            (Request::parse(&text), &answer)
        {
            self.test_formats = None;
        }
        if session.has_logged_off.load(Ordering::Relaxed) {
            return Err(End::Terminal);
        }
        let lines = match answer {
            Ok(answer) => answer.into_segments(),
            Err(refusal) => return self.refuse(refusal).await,
        };
        // `/EXIT` ends a wait, and its answer takes the reply's place.
        if desk_of(hub, session).await?.awaited.is_none() {
            self.awaited = None;
        }
        match self.follow_user() {
            true if self.lacks_user() => self.paint(Station::ask_for_user).await,
            // The user may be back after a takeover, with a conversation or a reply to take up.
            true if hub.security.is_on() => {
                self.awaited = None;
                self.begin().await
            }
            true => self.greet(&lines.to_text().join("\n")).await,
            false => self.answer(&lines).await,
        }
    }

    async fn refuse(&mut self, refusal: Refusal) -> Flow {
        let outcome = match refusal {
            Refusal::NeedsUser(_) | Refusal::NotSignedOn(_) => {
                return self.paint(Station::ask_for_user).await;
            }
            Refusal::NotActive | Refusal::ActiveElsewhere { .. } => "did not take the input",
            Refusal::Interrupted => "may have taken the input",
            _ => return self.tell(refusal.code(), refusal).await,
        };
        let name = self.seat.name();
        let text = format!("this system has stopped, and {outcome}. Connect again as {name}.");
        let _ = self.tell(refusal.code(), text).await;
        Err(End::System)
    }

    /// Leaves nothing for the terminal's next user but the output that this one has not seen.
    async fn tidy_up(&mut self) -> Flow {
        if !self.station.has_unseen_pages() {
            self.dequeue().await?;
        }
        let desk = desk_of(self.hub, &self.seat.session).await?;
        let is_busy = desk.awaited.is_some() || desk.conversations().next().is_some();
        if let Some(node) = &self.seat.session.node
            && node.connections().len() == 1
            && (is_busy || node.state().has_modes())
        {
            self.hub.sign_off(node).await?;
        }
        Ok(())
    }
}
