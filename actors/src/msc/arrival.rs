//! What becomes of a parcel: it is delivered, forwarded, or given up as a dead letter.

use downey_config::{Name, Sysid};
use downey_runtime::record::Record;
use downey_runtime::{Order, Unit, UnitError};

use super::Path;
use super::departure::PATH_PRIORITY;
use super::layout::SUBQUEUES;
use super::parcel::{Addressing, Content, Parcel, Returned};
use crate::Hub;
use crate::abend::{Failure, code};
use crate::dead_letters::DeadLetter;
use crate::desk::Sequel;
use crate::message::{Answer, Message, Origin, QueueKind, Route, excerpt};
use crate::queue::Queue;
use crate::routing::after_code;
use crate::switches::Stopped;
use crate::work::Settlement;

/// Owns the dead letters that links could not deliver.
pub(crate) const STRAYS: Name = Name::new("DFSMSC");
/// The most systems that forward one parcel.
const MAX_HOPS: usize = 32;
const DISCARD_BATCH: usize = 16;

/// A unit, and what must be done once it has committed.
pub(super) type Commit<'a> = (&'a mut Unit, &'a mut Settlement);

/// What is to become of input at its destination system.
enum Fate {
    Taken,
    /// Its destination is remote here too.
    Onward(Sysid),
    /// Its sender gets this, and it is not kept.
    Refused(String),
    Undeliverable(String),
}

impl Hub {
    /// Sends what this system has made towards `to`, which may be this system.
    pub(super) async fn dispatch(
        &self,
        commit: Commit<'_>,
        to: Sysid,
        priority: u8,
        content: Content,
    ) -> Result<(), UnitError> {
        let layout = self.msc.layout();
        if let Some(path) = layout.path_to(to) {
            let parcel = self.parcel((to, path.local), priority, content);
            return commit.0.enqueue(path.subqueue_for(priority), parcel.to_value());
        }
        let parcel = self.parcel((to, 0), priority, content);
        Box::pin(self.take_in(commit, parcel)).await
    }

    /// Whether a parcel must wait, because the queue that it would join is at its limit.
    pub(super) fn lacks_room_for(&self, parcel: &Parcel) -> bool {
        match (self.msc.layout.load().path_to(parcel.to), &parcel.content) {
            (Some(path), _) => path.depth() >= self.settings.limits.queue_depth,
            (None, Content::Input { destination, .. }) => self.is_full(*destination),
            (None, _) => false,
        }
    }

    /// Takes in a parcel that a link has brought.
    pub(super) async fn take_in(
        &self,
        (unit, settlement): Commit<'_>,
        mut parcel: Parcel,
    ) -> Result<(), UnitError> {
        if !self.msc.layout.load().owns(parcel.to) {
            return self.forward((unit, settlement), parcel).await;
        }
        match parcel.content {
            Content::Input { addressing, ref message, .. } => {
                let mut message = Message::from_value(message)?;
                let fate = self.admit_arrival(unit, &mut message, addressing)?;
                let is_answered = !self.queues.contains_key(&message.destination);
                let answer = match fate {
                    Fate::Taken if is_answered => Answer::NoReply,
                    Fate::Taken => return Ok(()),
                    Fate::Onward(to) => {
                        let (destination, message) =
                            (message.destination, message.to_value().to_vec());
                        parcel.content = Content::Input { destination, addressing, message };
                        return self.forward((unit, settlement), Parcel { to, ..parcel }).await;
                    }
                    Fate::Refused(text) => {
                        return Box::pin(self.tell_origin((unit, settlement), &message, text))
                            .await;
                    }
                    Fate::Undeliverable(why) => {
                        return Box::pin(self.give_up((unit, settlement), parcel, why)).await;
                    }
                };
                Box::pin(self.answer_abroad((unit, settlement), &message, answer, &Sequel::Ends))
                    .await
            }
            Content::Answer(Returned { ticket, answer, sequel, is_shared, .. }) => {
                let mut message = Message::from_value(&ticket)?;
                message.route_is_shared |= is_shared;
                if let (Some(step), Sequel::Continues(spa)) = (&message.terms().step, &sequel) {
                    self.note_if_late(unit, step, (spa, message.origin.user)).await?;
                }
                settlement.answer_returned(self, unit, &message, answer, &sequel).await
            }
            Content::Notice(text) => self.note_for_master(unit, text),
            Content::Enquiry(id) => {
                let outline = Content::Outline(id, Ok(Box::new(self.outline())));
                self.dispatch((unit, settlement), parcel.from, PATH_PRIORITY, outline).await
            }
            Content::Outline(id, outline) => {
                let enquirer = self.msc.enquiries.lock().remove(&id);
                drop(enquirer.map(|enquirer| enquirer.send(outline)));
                Ok(())
            }
        }
    }

    async fn forward(&self, commit: Commit<'_>, mut parcel: Parcel) -> Result<(), UnitError> {
        let (layout, to, here) = (self.msc.layout(), parcel.to, self.settings.msc_name());
        let trail = || [&parcel.from].into_iter().chain(&parcel.passed);
        let why = match layout.path_to(to) {
            None => format!("MSC005 {here} has no path to SYSID {to}"),
            Some(_) if trail().any(|&it| layout.owns(it)) || parcel.passed.len() >= MAX_HOPS => {
                let trail: Vec<_> = trail().map(Sysid::to_string).collect();
                format!("MSC004 a routing loop led back to {here}, by SYSID {}", trail.join(", "))
            }
            Some(path) => {
                parcel.passed.push(path.local);
                parcel.queued = self.env().now();
                return commit.0.enqueue(path.subqueue_for(parcel.priority), parcel.to_value());
            }
        };
        Box::pin(self.give_up(commit, parcel, why)).await
    }

    /// Queues input for its transaction or LTERM, if it can be.
    fn admit_arrival(
        &self,
        unit: &mut Unit,
        message: &mut Message,
        addressing: Addressing,
    ) -> Result<Fate, UnitError> {
        let here = self.settings.msc_name();
        if let Some(exit) = &self.exits.msc {
            let subject = (message.destination, message.segments.first_mut());
            let source = (message.origin, &message.route);
            let asked = self.ask_routing_exit(subject, source, |it, paths| exit.arrived(it, paths));
            let Some(steering) = asked else {
                return Ok(Fate::Undeliverable(format!(
                    "MSC009 the routing exit of {here} panicked"
                )));
            };
            match steering.verdict {
                Ok(()) => message.destination = steering.destination,
                Err(text) if !text.is_empty() => return Ok(Fate::Refused(text)),
                Err(_) => {
                    return Ok(Fate::Refused(format!(
                        "DFS2175 THE EXIT OF {here} CANCELED THE MESSAGE"
                    )));
                }
            }
        }
        let (layout, destination) = (self.msc.layout.load(), message.destination);
        if let Some(path) = layout.path_of_code(destination).or(layout.path_of_lterm(destination)) {
            return Ok(Fate::Onward(path.remote));
        }
        if let Some(queue) = self.queues.get(&destination) {
            return self.admit_transaction(unit, message, addressing, queue);
        }
        let may_be_lterm = !matches!(addressing, Addressing::Code(_)) && destination != STRAYS;
        if !may_be_lterm || !self.reaches_lterm(destination, message.origin) {
            let name = match destination {
                STRAYS => excerpt(message.segments.first_word(), 32),
                name => name.to_string(),
            };
            return Ok(Fate::Undeliverable(format!("DFS064 {here} has no destination {name}")));
        }
        let segments = match addressing {
            Addressing::Directed => message.segments.with_first(|first| after_code(first).into()),
            _ => message.segments.clone(),
        };
        let output = Message { segments, route: Route::Nowhere, terms: None, ..message.clone() };
        self.send_here(unit, &output).map(|()| Fate::Taken)
    }

    fn admit_transaction(
        &self,
        unit: &mut Unit,
        message: &Message,
        addressing: Addressing,
        queue: &Queue,
    ) -> Result<Fate, UnitError> {
        let (here, code, step) =
            (self.settings.msc_name(), message.destination, &message.terms().step);
        if let Err(refusal) = self.authorise_arrival(message, addressing == Addressing::Directed) {
            return Ok(Fate::Refused(format!("{} On {here}, {refusal}", refusal.code())));
        }
        let given_spa = if let Addressing::Code(bytes) = addressing { bytes } else { None };
        let unlike = if queue.program.definition.fast_path.is_some() {
            Some("is for Fast Path, which takes no input from a link")
        } else if queue.definition.spa_bytes != given_spa || given_spa.is_some() != step.is_some() {
            Some("has another SPA size than its sender gave it")
        } else if !queue.definition.multi_segment && message.segments.iter().nth(1).is_some() {
            Some("takes one segment, and the input has several")
        } else {
            None
        };
        if let Some(how) = unlike {
            return Ok(Fate::Undeliverable(format!("MSC006 on {here}, {code} {how}")));
        }
        // Other input may have been acknowledged already, so it waits for the code to start.
        if let Some(step) = step.as_ref().filter(|_| queue.switches.get().contains(Stopped::INPUT))
        {
            let stopped = format!("DFS065 {code} is stopped on {here}");
            if !step.continues() {
                return Ok(Fate::Refused(stopped));
            }
            self.note_for_master(
                unit,
                format!("{stopped}, and a remote conversation waits for it."),
            )?;
        }
        self.send_here(unit, message).map(|()| Fate::Taken)
    }

    /// Keeps what cannot be delivered as a dead letter, and tells whoever can be told.
    async fn give_up(
        &self,
        (unit, settlement): Commit<'_>,
        parcel: Parcel,
        why: String,
    ) -> Result<(), UnitError> {
        let here = self.settings.msc_name();
        let text = format!("{why}. QRY DEADLETTER NAME({STRAYS}) on {here} shows the message.");
        let message = match parcel.content {
            Content::Input { message, .. } => {
                let message = Message::from_value(&message)?;
                self.tell_origin((unit, settlement), &message, text.clone()).await?;
                message
            }
            Content::Answer(Returned { origin, answer, .. }) => {
                Message::new(origin.lterm, answer.into_segments(), origin, self.env().now())
            }
            Content::Enquiry(id) => {
                let refusal = Content::Outline(id, Err(why));
                return self
                    .dispatch((unit, settlement), parcel.from, PATH_PRIORITY, refusal)
                    .await;
            }
            Content::Notice(_) | Content::Outline(..) => {
                return self.note_for_master(unit, format!("{why}, so a report to it is dropped."));
            }
        };
        let letter = DeadLetter {
            message: Message { route: Route::Remote(parcel.to, Box::default()), ..message },
            failure: Failure { code: code::UNDELIVERABLE, reason: why, backtrace: String::new() },
            time: self.env().now(),
        };
        unit.enqueue(QueueKind::DeadLetters.of(STRAYS), letter.to_value())?;
        self.note_for_master(unit, text)
    }

    /// Tells the sender of input that it will not run, or else its system's master terminal.
    async fn tell_origin(
        &self,
        commit: Commit<'_>,
        message: &Message,
        text: String,
    ) -> Result<(), UnitError> {
        match &message.route {
            Route::Remote(system, ticket) if ticket.is_empty() => {
                let text = format!("{text} It came from {}.", message.origin.lterm);
                self.dispatch(commit, *system, PATH_PRIORITY, Content::Notice(text)).await
            }
            _ => self.answer_abroad(commit, message, Answer::Discarded(text), &Sequel::Ends).await,
        }
    }

    fn note_for_master(&self, unit: &mut Unit, text: String) -> Result<(), UnitError> {
        let text = crate::console::report::harmless(&text);
        tracing::warn!("{text}");
        let Some(master) = self.lterms.master() else { return Ok(()) };
        let origin = Origin { lterm: self.settings.system.id, user: None };
        self.send_here(
            unit,
            &Message::new(master, [text].iter().collect(), origin, self.env().now()),
        )
    }

    /// How many dead letters the links have.
    pub(crate) fn strays(&self) -> u64 {
        self.store.queue_depth(QueueKind::DeadLetters.of(STRAYS))
    }

    /// Tries a dead letter of the links again. If it still has no way, it is a dead letter again.
    pub(crate) fn requeue_stray(
        &self,
        unit: &mut Unit,
        letter: DeadLetter,
    ) -> Result<(), UnitError> {
        let Message { destination, ref segments, origin, ref route, .. } = letter.message;
        let message = Message::new(destination, segments.clone(), origin, self.env().now());
        let to = route.remote_system().unwrap_or_default();
        let is_here = || match self.queues.get(&destination) {
            Some(queue) => queue.definition.spa_bytes.is_none(),
            None => destination != STRAYS && self.reaches_lterm(destination, origin),
        };
        if self.send_to_system(unit, &message, to)? {
            Ok(())
        } else if self.msc.layout.load().owns(to) && is_here() {
            self.send(unit, &message)
        } else {
            unit.enqueue(QueueKind::DeadLetters.of(STRAYS), letter.to_value())
        }
    }

    /// Drops up to `most` of the messages that wait on a path, and tells their senders.
    pub(crate) async fn discard_on_path(&self, path: &Path, most: u64) -> Result<u64, UnitError> {
        let (here, mut count) = (self.settings.msc_name(), 0);
        let text = format!("DFS2766I AN OPERATOR OF {here} DEQUEUED IT FROM {}", path.name);
        let extents = (0..SUBQUEUES).map(|index| self.present_extent(path.subqueue(index)));
        for (mut from, to) in extents.collect::<Vec<_>>() {
            while count < most {
                self.store.room().await;
                let limit = DISCARD_BATCH.min((most - count).try_into().unwrap_or(usize::MAX));
                let discard = async |unit: &mut Unit| {
                    let (mut settlement, mut dropped) = (Settlement::default(), 0);
                    let found = unit.range(&from, &to, Order::Ascending, limit).await?;
                    for (key, _) in &found {
                        let Some(value) = unit.claim(key).await? else { continue };
                        dropped += 1;
                        if let Content::Input { message, .. } = Parcel::from_value(&value)?.content
                        {
                            let answer = Answer::Discarded(text.clone());
                            let (commit, input) =
                                ((&mut *unit, &mut settlement), Message::from_value(&message)?);
                            self.answer_abroad(commit, &input, answer, &Sequel::Ends).await?;
                        }
                    }
                    Ok((settlement, dropped, found.last().map(|(key, _)| key.successor())))
                };
                let ((settlement, dropped, next), token) = self.transact(discard).await?;
                settlement.deliver(self, token);
                count += dropped;
                let Some(next) = next else { break };
                from = next;
            }
        }
        Ok(count)
    }
}
