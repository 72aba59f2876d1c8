//! Decides where a terminal's input goes, edits it, and finds what stands in its way.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use downey_config::{Name, Transaction};

use crate::desk::{Desk, Manner, Node, Owner, Step};
use crate::exchange::Exchange;
use crate::exits::guarded;
use crate::input::Entry;
use crate::lterm::{NO_INPUT, NO_SWITCHES, barred_by};
use crate::message::{Message, Route, Segments, Terms, excerpt};
use crate::session::Session;
use crate::switches::Stopped;
use crate::{Hub, Refusal};

const MAX_CAUSE_CHARACTERS: usize = 300;

fn bad_message(cause: String) -> Refusal {
    Refusal::BadMessage(cause.chars().take(MAX_CAUSE_CHARACTERS).collect())
}

/// What follows the first word and its blank.
pub(crate) fn after_code(first: &[u8]) -> &[u8] {
    first.trim_ascii_start().splitn(2, u8::is_ascii_whitespace).nth(1).unwrap_or_default()
}

fn unless_barred(kind: &'static str, name: Name, stops: Stopped) -> Result<(), Refusal> {
    match kind {
        _ if !barred_by(stops).contains(NO_INPUT) => Ok(()),
        _ if stops.contains(Stopped::LOCKED) => Err(Refusal::Locked(kind, name)),
        "LTERM" => Err(Refusal::LtermStopped(name)),
        _ => Err(Refusal::OwnerStopped(kind, name)),
    }
}

impl Hub {
    /// Makes a message of `entry`, and says why it cannot be taken if it is new. A repeat under a
    /// key gets its first answer whatever has changed since, such as the end of its conversation.
    pub(crate) async fn route(
        &self,
        session: &Session,
        Entry { segments, mut origin, mut key }: Entry,
        route: Route,
        mut terms: Terms,
    ) -> Result<(Arc<Exchange>, Option<Refusal>), Refusal> {
        if self.security.is_on() {
            let principal = self.authorise_session(session, &mut origin)?;
            key = key.map(|key| self.own_key(&principal, key));
        }
        let desk = match session.is_engaged() {
            true => Some(Box::pin(self.desk(session.name)).await?),
            false => None,
        };
        let fingerprint = if key.is_some() { segments.fingerprint() } else { 0 };
        let route = key.map_or(route, Route::Receipt);
        let mut message =
            Message { route, ..Message::new(session.name, segments, origin, self.env().now()) };
        let directed = self.direct(session, desk, &mut message, &mut terms);
        let detour = directed.and_then(|chosen| match self.msc.is_used() {
            true => self.detour(message.destination, &mut terms, chosen),
            false => Ok(None),
        });
        message.terms = terms.packed();
        let exchange = Exchange::new(message, fingerprint);
        let detour = detour.map(|to| exchange.detour.store(to.unwrap_or(0), Ordering::Relaxed));
        Ok((exchange, detour.err()))
    }

    /// Gives the SYSID that the routing exit has chosen, if it has.
    fn direct(
        &self,
        session: &Session,
        desk: Option<Desk>,
        message: &mut Message,
        terms: &mut Terms,
    ) -> Result<Option<u16>, Refusal> {
        session.node.iter().for_each(|node| node.note_input());
        let mut preset = None;
        if let Some(node) = session.node_of_note() {
            preset = self.pass_terminal(session, node, message)?;
        } else if let Some(lterm) = &session.lterm {
            unless_barred("LTERM", lterm.name, lterm.stops())?;
        }
        if let Some(user) = message.origin.user.filter(|user| self.desks.nodes.is_stopped(*user)) {
            return Err(Refusal::OwnerStopped("USER", user));
        }
        let principal = self.security.is_on().then(|| session.principal());
        if let (Some(principal), Some(desk)) = (&principal, &desk) {
            let mut owners = desk.conversations().map(|conversation| conversation.user);
            owners.try_for_each(|owner| {
                self.authorise_conversation(principal, session.name, owner)
            })?;
        }
        let authorise = |to| principal.map_or(Ok(()), |it| self.authorise_destination(&it, to));
        if desk.as_ref().is_some_and(|desk| desk.awaited.is_some()) {
            return Err(Refusal::AwaitsReply(session.name));
        }
        let conversation = desk.and_then(|desk| desk.active);
        if session.must_converse && conversation.is_none() {
            return Err(Refusal::NoConversation);
        }
        if let Some(preset) = preset.filter(|_| conversation.is_none()) {
            let word = preset.as_str().as_bytes();
            message.segments = message.segments.with_first(|first| [word, b" ", first].concat());
        }
        let steering = if conversation.is_none() { self.steer_input(message)? } else { None };
        let (renamed, chosen) =
            steering.map_or((None, None), |it| (Some(it.destination), it.system));
        let (word, continues) = (message.segments.first_word(), conversation.is_some());
        let unknown = || Refusal::Unknown(excerpt(word, 32));
        let destination = match &conversation {
            Some(conversation) if self.queues.contains_key(&conversation.spa.code) => {
                conversation.spa.code
            }
            Some(conversation) => return Err(Refusal::Unknown(conversation.spa.code.to_string())),
            None => renamed.or(Name::from_bytes(word)).ok_or_else(unknown)?,
        };
        message.destination = destination;
        let Some(queue) = self.queues.get(&destination) else {
            if !self.reaches_lterm(destination, message.origin) {
                return Err(unknown());
            }
            authorise(destination)?;
            if self.lterms.get(destination).is_some_and(|to| to.stops().contains(NO_SWITCHES)) {
                return Err(Refusal::LtermStopped(destination));
            }
            if self.desks.nodes.barred_by_owner(destination).contains(NO_SWITCHES) {
                return Err(match self.desks.nodes.owner_of(destination) {
                    Owner::Node(node) => Refusal::OwnerStopped("NODE", node),
                    Owner::User(user) => Refusal::OwnerStopped("USER", user),
                });
            }
            return self.has_room(destination).map(|()| None);
        };
        authorise(destination)?;
        let code = &queue.definition;
        let converses = code.spa_bytes.is_some();
        if (terms.bars_conversation && (converses || conversation.is_some()))
            || (terms.bars_response_mode && code.response_mode)
        {
            return Err(Refusal::WrongMode(destination));
        }
        // A conversational program gets its input without the code, and any other with it.
        let segments = &mut message.segments;
        match (converses, &conversation) {
            // In MFS's option 3 the first segment is there only to route the rest.
            _ if segments.label().is_some_and(|label| label.option == 3) => {
                *segments = segments.with_first(|_| Vec::new());
            }
            (true, None) => *segments = segments.with_first(|first| after_code(first).into()),
            (false, Some(_)) => {
                let word = destination.as_str().as_bytes();
                *segments = segments.with_first(|first| [word, b" ", first].concat());
            }
            _ => {}
        }
        match session.sends_json.then(|| self.json_forms.get(&destination)).flatten() {
            Some(form) => {
                let text = segments.joined();
                let json =
                    String::from_utf8_lossy(if converses { &text } else { after_code(&text) });
                *segments = [form.input(&json).map_err(bad_message)?].iter().collect();
            }
            None => self.edit(code, segments)?,
        }
        if converses || conversation.is_some() || session.waits_for(code) {
            let after = conversation.as_ref().and_then(|conversation| conversation.after);
            let area = converses.then(|| conversation.map(|it| it.spa.area).unwrap_or_default());
            let (terminal, number) = (session.name, self.env().random());
            terms.step = Some(Step { terminal, number, after, area });
            session.engaged.store(true, Ordering::Relaxed);
        }
        let stopped = queue.switches.get();
        if stopped.contains(Stopped::INPUT) {
            return Err(Refusal::Stopped(destination));
        } else if stopped.contains(Stopped::QUIESCED) && !continues {
            return Err(Refusal::Quiesced(destination));
        }
        let held = terms.hold.map(|hold| hold.lterm);
        let routed = if let Route::Lterm(lterm) = message.route { Some(lterm) } else { None };
        [Some(destination), held, routed]
            .into_iter()
            .flatten()
            .try_for_each(|it| self.has_room(it))?;
        Ok(chosen)
    }

    /// Gives input the LTERM and the user of its terminal. Returns the destination that `/SET` gave.
    fn pass_terminal(
        &self,
        session: &Session,
        node: &Node,
        message: &mut Message,
    ) -> Result<Option<Name>, Refusal> {
        let (state, source, origin) = (node.state(), self.source_of(session), &mut message.origin);
        unless_barred("NODE", node.name, state.stops())?;
        self.lterms.get(source).map_or(Ok(()), |it| unless_barred("LTERM", source, it.stops()))?;
        if origin.lterm == session.name {
            origin.lterm = source;
        }
        origin.user = state.user.map(|user| user.name).or(origin.user);
        if node.needs_user && origin.user.is_none() {
            return Err(Refusal::NeedsUser(node.name));
        }
        if state.manner == Manner::Echo {
            return Err(Refusal::Invalid(
                "in test mode, input must wait for its echo. /END ends that.",
            ));
        }
        Ok(state.preset)
    }

    fn has_room(&self, name: Name) -> Result<(), Refusal> {
        if self.is_full(name) { Err(Refusal::QueueFull(name)) } else { Ok(()) }
    }

    fn edit(&self, code: &Transaction, segments: &mut Segments) -> Result<(), Refusal> {
        if code.upper_case {
            segments.make_upper_case();
        }
        if let Some(name) = code.input_edit {
            let absent = || bad_message(format!("this binary lacks the input edit exit {name}."));
            let exit = self.exits.input_edits.get(&name).ok_or_else(absent)?;
            let mut edited = segments.iter().map(Vec::from).collect();
            let outcome = guarded("input edit", || exit.edit(code.code, &mut edited));
            outcome.and_then(|outcome| outcome).map_err(bad_message)?;
            *segments = Segments::from_iter(&edited).labelled_like(segments);
            if segments.is_empty() && code.spa_bytes.is_none() {
                return Err(bad_message(format!("the input edit exit {name} left no input.")));
            }
        }
        if !code.multi_segment && segments.iter().nth(1).is_some() {
            return Err(Refusal::MultiSegment(code.code));
        }
        let check = self.json_checks.get(&code.code);
        let Some(check) = check.filter(|_| self.hosted_takes_json(code.code).is_none()) else {
            return Ok(());
        };
        let joined;
        let text = match segments.iter().nth(1) {
            None => segments.iter().next().unwrap_or_default(),
            Some(_) => {
                joined = segments.joined();
                &joined
            }
        };
        let text = if code.spa_bytes.is_some() { text } else { after_code(text) };
        let text =
            str::from_utf8(text).map_err(|_| bad_message("the JSON is not UTF-8.".into()))?;
        check(text).map_err(bad_message)
    }
}
