//! A conversational program's SPA, and replies that are confirmed before the commit.

use downey_actors::Hub;
use downey_actors::confirm::NOT_CONFIRMED;
use downey_actors::desk::{SPA_PREFIX_BYTES, Sequel, Spa};
use downey_actors::message::{Answer, Message, Segments};
use downey_actors::work::{Settlement, Work};
use downey_config::Name;
use downey_dli::Status;
use downey_runtime::{Unit, UnitError};

use super::input::Job;
use super::{Abend, Session};

/// What a SPA has before its work area, once its length and Z bytes are taken off.
const HEAD_BYTES: usize = SPA_PREFIX_BYTES - 4;

/// What a program has done with its SPA.
#[derive(Clone, Default)]
pub(super) enum Scratch {
    #[default]
    Untouched,
    /// It goes back to the terminal; none ends the conversation.
    Kept(Option<Box<Spa>>),
    /// It goes straight to another program.
    Passed(Box<Spa>),
}

impl Scratch {
    pub fn is_passed(&self) -> bool {
        matches!(self, Self::Passed(_))
    }
}

impl Job {
    /// Settles a step of a conversation.
    pub(super) async fn settle_step(
        &self,
        hub: &Hub,
        unit: &mut Unit,
        work: &Work,
        answer: Answer,
    ) -> Result<Settlement, UnitError> {
        let ours = work.message();
        if let (Scratch::Passed(spa), Answer::NoReply) = (&self.scratch, &answer) {
            let mut heir =
                Message::new(spa.code, Segments::default(), ours.origin, hub.env().now());
            for sent in &self.sent {
                match sent.destination == spa.code {
                    true => sent.segments.iter().for_each(|segment| heir.segments.push(segment)),
                    false => hub.send(unit, sent)?,
                }
            }
            hub.send(unit, &ours.bequeath(&heir, 1, Some(spa.area.clone())))?;
            return work.pass_on(hub, unit, 1).await;
        }
        self.sent.iter().try_for_each(|sent| hub.send(unit, sent))?;
        let (answer, sequel) = match (&self.scratch, answer) {
            (Scratch::Kept(None), answer) => (answer, Sequel::Ends),
            (_, Answer::NoReply) => {
                let text = "DFS2171I NO RESPONSE, CONVERSATION TERMINATED";
                (Answer::Reply([text].into_iter().collect()), Sequel::Unanswered)
            }
            (Scratch::Kept(Some(spa)), answer) => (answer, Sequel::Continues(Spa::clone(spa))),
            (_, answer) => (answer, Sequel::Ends),
        };
        work.answer_step(hub, unit, answer, &sequel).await
    }
}

impl Session {
    /// The size of the work area, if the message in hand is conversational.
    pub(super) fn area_bytes(&self) -> Option<usize> {
        let bytes = self.source.as_ref()?.queue.definition.spa_bytes?;
        self.jobs.last()?.input.as_ref().map(|_| usize::from(bytes) - SPA_PREFIX_BYTES)
    }

    /// The work area as the last step left it.
    fn given_area(&self) -> &[u8] {
        let area =
            || self.jobs.last()?.input.as_ref()?.0.message().terms().step.as_ref()?.area.as_ref();
        area().map_or(&[], Vec::as_slice)
    }

    /// The work area of the SPA, if the message in hand is conversational. At first it is zeros.
    pub fn spa(&self) -> Option<Vec<u8>> {
        let bytes = self.area_bytes()?;
        let mut area = self.given_area().to_vec();
        area.resize(bytes, 0);
        Some(area)
    }

    /// The SPA as GU gives it.
    pub(super) fn spa_segment(&self) -> Option<Vec<u8>> {
        let (area, code) = (self.spa()?, self.source.as_ref()?.queue.definition.code);
        Some([&[0, 0][..], code.padded(), &area].concat())
    }

    /// Has the terminal's next input go to `code`, with this work area. None ends the conversation
    /// once the reply is sent. It is ISRT of the SPA on the I/O PCB.
    pub fn keep_spa(&mut self, code: Option<Name>, area: &[u8]) -> Status {
        match self.check_spa(area) {
            Status::OK if code.is_some_and(|code| self.is_conversational(code).is_none()) => {
                Status::X6
            }
            Status::OK if code.is_some_and(|code| !self.may_switch_to(code, None)) => Status::A4,
            Status::OK => {
                self.job().scratch = Scratch::Kept(code.map(|code| self.next_spa(code, area)));
                Status::OK
            }
            refused => refused,
        }
    }

    /// Passes the conversation to the program of `code`, which replies in this one's place. It is
    /// ISRT of the SPA on an alternate PCB. What is then sent to `code` becomes its input.
    pub fn pass_spa(&mut self, code: Name, area: &[u8]) -> Status {
        let has_replied =
            |job: &Job| !job.reply.is_empty() || matches!(job.scratch, Scratch::Kept(_));
        match (self.is_conversational(code), self.check_spa(area)) {
            (None, _) => Status::A1,
            (Some(false), _) => Status::X4,
            _ if !self.may_switch_to(code, None) => Status::A4,
            _ if self.jobs.last().is_some_and(has_replied) => Status::XA,
            (_, Status::OK) => {
                self.job().scratch = Scratch::Passed(self.next_spa(code, area));
                Status::OK
            }
            (_, refused) => refused,
        }
    }

    fn check_spa(&self, area: &[u8]) -> Status {
        match (self.area_bytes(), self.jobs.last().map(|job| &job.scratch)) {
            (None, _) => Status::AD,
            (Some(bytes), _) if area.len() > bytes => Status::X3,
            (_, Some(Scratch::Untouched)) => Status::OK,
            _ => Status::X5,
        }
    }

    fn next_spa(&self, code: Name, area: &[u8]) -> Box<Spa> {
        let (mut area, bytes) = (area.to_vec(), self.area_bytes().unwrap_or(0));
        let keeps_cut = self.source.as_ref().is_some_and(|it| it.queue.definition.keeps_cut_spa);
        if let Some(cut) = self.given_area().get(bytes..).filter(|_| keeps_cut) {
            area.resize(bytes, 0);
            area.extend_from_slice(cut);
        }
        // The zeros at its end come back by themselves.
        area.truncate(area.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1));
        Box::new(Spa { code, area })
    }

    /// None if there is no such transaction.
    fn is_conversational(&self, code: Name) -> Option<bool> {
        Some(self.hub.as_ref()?.queues.get(&code)?.definition.spa_bytes.is_some())
    }

    /// The code and the work area in `segment`, or why it is not this program's SPA.
    fn as_spa<'s>(&self, segment: &'s [u8]) -> Result<(&'s [u8], &'s [u8]), Status> {
        let bytes = self.area_bytes().ok_or(Status::X2)?;
        match (segment.len() == HEAD_BYTES + bytes, segment.starts_with(&[0, 0])) {
            (true, true) => Ok((&segment[2..HEAD_BYTES], &segment[HEAD_BYTES..])),
            (false, false) => Err(Status::X2),
            _ => Err(Status::X3),
        }
    }

    /// ISRT on the I/O PCB. A conversational program inserts its SPA first.
    pub(super) fn insert_reply(&mut self, segment: &[u8]) -> Result<Status, Abend> {
        let scratch = self.area_bytes().and(self.jobs.last()).map(|job| &job.scratch);
        Ok(match (scratch, self.as_spa(segment)) {
            (None | Some(Scratch::Passed(_)), _) | (Some(Scratch::Kept(_)), Err(_)) => {
                return self.reply(segment);
            }
            (Some(Scratch::Kept(_)), Ok(_)) => Status::X5,
            (Some(Scratch::Untouched), Err(refused)) => refused,
            (Some(Scratch::Untouched), Ok((code, area))) => match Name::from_bytes(code) {
                None if code != b"        " => Status::X6,
                code => self.keep_spa(code, area),
            },
        })
    }

    /// Whether a purge would cut off a SPA or a conversational reply. None is the I/O PCB.
    pub(super) fn bars_purge(&self, destination: Option<Name>) -> bool {
        self.area_bytes().is_some() && destination.is_none_or(|to| self.has_passed_to(to))
    }

    fn has_passed_to(&self, code: Name) -> bool {
        let scratch = self.jobs.last().map(|job| &job.scratch);
        matches!(scratch, Some(Scratch::Passed(spa)) if spa.code == code)
    }

    /// Whether `destination` needs a SPA before any other segment.
    pub(super) fn lacks_spa(&self, destination: Name) -> bool {
        self.is_conversational(destination) == Some(true) && !self.has_passed_to(destination)
    }

    /// The status of ISRT on an alternate PCB, if `segment` is a SPA or should be one.
    pub(super) fn divert_spa(&mut self, to: Name, express: bool, segment: &[u8]) -> Option<Status> {
        match self.as_spa(segment) {
            Ok(_) if express => Some(Status::XE),
            Ok((_, area)) if self.is_conversational(to).is_some() => Some(self.pass_spa(to, area)),
            Err(refused) if self.lacks_spa(to) => Some(refused),
            Err(_) if express && self.has_passed_to(to) => Some(Status::XE),
            _ => None,
        }
    }

    /// Has the client of the message in hand accept its reply, if it asked to. Such a message has a
    /// unit to itself, which has taken all of its locks, so nothing but a fault undoes an ACK.
    pub(super) async fn confirm(&mut self) -> Result<(), Abend> {
        let (Some(hub), Some(job)) = (&self.hub, self.jobs.last()) else { return Ok(()) };
        let Some(terms) = job.input.as_ref().map(|(work, _)| work.message().terms()) else {
            return Ok(());
        };
        let Some(tag) = terms.confirm.filter(|_| !job.reply.is_empty()) else { return Ok(()) };
        let goes_on = match job.is_rejected() {
            true => terms.step.as_ref().is_some_and(|step| step.continues()),
            false => matches!(job.scratch, Scratch::Kept(Some(_))),
        };
        self.post.iter().for_each(|post| post.set_idle(true));
        let is_confirmed = Box::pin(hub.confirm(tag, job.reply.clone(), goes_on)).await;
        self.post.iter().for_each(|post| post.set_idle(false));
        if is_confirmed {
            return Ok(());
        }
        Err(self.end(Abend::with_code(NOT_CONFIRMED, "the client did not confirm the reply")))
    }
}
