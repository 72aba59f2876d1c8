//! Replies and other output. It stays with the unit until that commits, unless it is express.

use downey_actors::message::{Label, MAX_SEGMENT_BYTES, Message, Origin, Route, Segments};
use downey_actors::security::{Access, Class, Principal};
use downey_config::{AlternatePcb, Name};
use downey_dli::Status;

use super::input::Job;
use super::{Abend, Session, code};

/// The state of an alternate PCB.
#[derive(Clone)]
pub(super) struct Alternate {
    pub destination: Option<Name>,
    /// The MSNAME along which the routing exit has sent it.
    via: Option<Name>,
    /// The message under way.
    pub segments: Segments,
}

impl Alternate {
    pub fn new(pcb: &AlternatePcb) -> Self {
        Self { destination: pcb.destination, via: None, segments: Segments::default() }
    }
}

impl Job {
    /// The MOD that the I/O PCB shows: the program's choice, or else the input's.
    pub fn mod_in_force(&self) -> Option<[u8; 8]> {
        self.mod_name.or_else(|| self.input.as_ref()?.1.message().segments.mod_name())
    }

    /// A rejection is text, which has no MOD's layout.
    fn add_to_reply(&mut self, segment: &[u8]) {
        if self.reply.is_empty()
            && let Some(name) = self.mod_in_force().filter(|_| self.is_processed())
        {
            self.reply.set_label(Label::named(&name));
        }
        self.reply.push(segment);
    }
}

impl Session {
    /// Gives the message that has just been begun on `pcb` the MOD that its first call named.
    pub(super) fn name_mod(&mut self, pcb: super::Pcb, name: &[u8]) {
        let label = Label::named(name);
        let (segments, is_reply) = match pcb {
            super::Pcb::Alternate(index) => {
                (Some(&mut self.alternates[index].segments), self.psb.alternates[index].response)
            }
            _ => (self.jobs.last_mut().map(|job| &mut job.reply), true),
        };
        segments.into_iter().filter(|it| !it.is_empty()).for_each(|it| it.set_label(label));
        if is_reply {
            self.job().mod_name = Some(label.name);
        }
    }

    /// Appends a segment to the reply, as ISRT on the I/O PCB does.
    pub fn reply(&mut self, segment: &[u8]) -> Result<Status, Abend> {
        self.alive()?;
        let Some(Job { input: Some(_), reply, scratch, replies_on_alternate, .. }) =
            self.jobs.last()
        else {
            if let Some(output) = self.batch.as_ref().and_then(|batch| batch.request.output) {
                return self.send(output, &[segment]);
            }
            return Ok(if self.hub.is_some() { Status::QH } else { Status::AD });
        };
        if scratch.is_passed() {
            return Ok(Status::XB);
        }
        if *replies_on_alternate {
            return Ok(Status::A8);
        }
        let status = self.admit_segment(segment, reply.bytes())?;
        if status == Status::OK {
            let job = self.job();
            if job.purged_bytes > 0 && job.purged_bytes == job.reply.bytes() {
                self.hold_purged_reply();
            }
            self.job().add_to_reply(segment);
        }
        Ok(status)
    }

    /// The longest segment for which an ISRT on the I/O PCB with no MOD is sure of a blank status, if
    /// only REPLs come before it. It may still abend.
    pub(crate) fn sure_reply_bytes(&self) -> usize {
        let is_open = |job: &Job| {
            job.input.is_some() && !job.scratch.is_passed() && !job.replies_on_alternate
        };
        let Some(source) = self.source.as_ref().filter(|_| self.jobs.last().is_some_and(is_open))
        else {
            return 0;
        };
        let most = match source.queue.definition.max_output_segment_bytes {
            0 => MAX_SEGMENT_BYTES,
            bytes => MAX_SEGMENT_BYTES.min(usize::from(bytes).saturating_sub(4)),
        };
        if self.area_bytes().is_none() && self.flaw_of(b" ").is_none() { most } else { 0 }
    }

    /// Where replies are held for their terminal, one that PURG has completed is a message of its
    /// own. It is parted only when another follows, so the last is still the input's answer.
    fn hold_purged_reply(&mut self) {
        let now = self.store.env().now();
        let job = self.job();
        let input = job.input.as_ref().filter(|_| job.is_processed());
        if let Some(part) = input.and_then(|(work, _)| work.message().held_part(&job.reply, now)) {
            job.sent.push(part);
            (job.reply, job.purged_bytes) = (Segments::default(), 0);
        }
    }

    /// PURG on the I/O PCB. For an LTERM the reply so far becomes a message of its own. A sender who
    /// waits gets one answer, with all the segments.
    pub(super) fn purge_reply(&mut self) -> Result<(), Abend> {
        let Some(job) = self.jobs.last_mut() else { return Ok(()) };
        match job.input.as_ref().map(|(work, _)| &work.message().route) {
            Some(&Route::Lterm(lterm)) if !job.reply.is_empty() && job.is_processed() => {
                let segments = std::mem::take(&mut job.reply);
                let message = self.outgoing(lterm, segments)?;
                let job = self.job();
                job.sent.push(message);
                job.purged_a_reply = true;
            }
            _ => job.purged_bytes = job.reply.bytes(),
        }
        Ok(())
    }

    /// Whether the next segment on `pcb` would start a message.
    pub(super) fn is_at_first_segment(&self, pcb: super::Pcb) -> bool {
        match pcb {
            super::Pcb::Alternate(index) => self.alternates[index].segments.is_empty(),
            _ => self.jobs.last().is_none_or(|job| job.reply.bytes() == job.purged_bytes),
        }
    }

    fn breaks_same_terminal(&self, index: usize, destination: Name) -> bool {
        self.psb.alternates[index].same_terminal && destination != self.origin().lterm
    }

    /// Queues a message for a transaction or an LTERM, when the unit commits.
    pub fn send(&mut self, destination: Name, segments: &[&[u8]]) -> Result<Status, Abend> {
        self.alive()?;
        let Some((destination, via)) = self.address(destination) else { return Ok(Status::A1) };
        let known = self.check_destination(via.unwrap_or(destination), false);
        if known != Status::OK {
            return Ok(known);
        } else if !self.may_switch_to(destination, via) {
            return Ok(Status::A4);
        }
        if segments.is_empty() {
            return Ok(Status::QF);
        }
        if self.lacks_spa(destination) {
            return Ok(Status::X2);
        }
        let mut message = Segments::default();
        for segment in segments {
            match self.admit_segment(segment, message.bytes())? {
                Status::OK => message.push(segment),
                refused => return Ok(refused),
            }
        }
        let message = self.outgoing_via(destination, via, message)?;
        self.job().sent.push(message);
        Ok(Status::OK)
    }

    /// CHNG.
    pub(super) fn change_destination(&mut self, index: usize, name: &[u8]) -> Status {
        let pcb = &self.psb.alternates[index];
        if pcb.destination.is_some() || !self.alternates[index].segments.is_empty() {
            return Status::A2;
        }
        let Some(name) = Name::from_bytes(&name[..name.len().min(8)]) else { return Status::A1 };
        let addressed = if pcb.response { Some((name, None)) } else { self.address(name) };
        let Some((name, via)) = addressed else { return Status::A1 };
        let status = self.check_destination(via.unwrap_or(name), pcb.response);
        if status == Status::OK && self.breaks_same_terminal(index, name) {
            return Status::A9;
        } else if status == Status::OK && !self.may_switch_to(name, via) {
            return Status::A4;
        }
        if status == Status::OK {
            (self.alternates[index].destination, self.alternates[index].via) = (Some(name), via);
            self.prints.turn_away(index);
        }
        status
    }

    /// Leaves a modifiable PCB with no destination, under the rules of CHNG.
    pub(super) fn clear_destination(&mut self, index: usize) -> Status {
        let pcb = &self.psb.alternates[index];
        if pcb.destination.is_some() || !self.alternates[index].segments.is_empty() {
            return Status::A2;
        }
        self.alternates[index].destination = None;
        Status::OK
    }

    /// ISRT on an alternate PCB.
    pub(super) fn insert(&mut self, index: usize, segment: &[u8]) -> Result<Status, Abend> {
        let Some(destination) = self.alternates[index].destination else { return Ok(Status::A3) };
        if let Some(status) =
            self.divert_spa(destination, self.psb.alternates[index].express, segment)
        {
            return Ok(status);
        }
        let is_response = self.psb.alternates[index].response;
        let has_replied =
            |job: &Job| (job.purged_a_reply || !job.reply.is_empty()) && !job.replies_on_alternate;
        let via = self.alternates[index].via;
        let status = match self.check_destination(via.unwrap_or(destination), is_response) {
            Status::OK if self.breaks_same_terminal(index, destination) => Status::A9,
            Status::OK if is_response && self.jobs.last().is_some_and(has_replied) => Status::A8,
            Status::OK => self.admit_segment(segment, self.alternates[index].segments.bytes())?,
            Status::A1 => Status::QH,
            refused => refused,
        };
        if status == Status::OK {
            self.alternates[index].segments.push(segment);
            self.job().replies_on_alternate |= is_response;
        }
        Ok(status)
    }

    /// PURG on an alternate PCB: its message is complete.
    pub(super) fn purge(&mut self, index: usize) -> Result<(), Abend> {
        let Some(message) = self.take_message(index)? else { return Ok(()) };
        match &self.hub {
            Some(hub) if self.psb.alternates[index].express => {
                let mut unit = self.store.begin();
                let sent = hub.send(&mut unit, &message).and_then(|()| unit.commit());
                self.unless_ended(sent).map(drop)
            }
            _ => {
                self.hold(index, message);
                Ok(())
            }
        }
    }

    /// Ends the messages under way, as a commit or the next input does.
    pub(super) fn complete_alternates(&mut self) -> Result<(), Abend> {
        for index in 0..self.alternates.len() {
            if let Some(message) = self.take_message(index)? {
                self.hold(index, message);
            }
        }
        self.reset_alternates();
        Ok(())
    }

    /// Whether a message is under way on an alternate PCB.
    pub(super) fn has_open_output(&self) -> bool {
        self.alternates.iter().any(|alternate| !alternate.segments.is_empty())
            || self.prints.has_files()
    }

    pub(super) fn reset_alternates(&mut self) {
        for (alternate, pcb) in self.alternates.iter_mut().zip(&self.psb.alternates) {
            *alternate = Alternate::new(pcb);
        }
    }

    fn take_message(&mut self, index: usize) -> Result<Option<Message>, Abend> {
        let alternate = &mut self.alternates[index];
        let segments = std::mem::take(&mut alternate.segments);
        let destination = alternate.destination.filter(|_| !segments.is_empty());
        let via = alternate.via;
        destination.map(|destination| self.outgoing_via(destination, via, segments)).transpose()
    }

    /// A response PCB that addresses the input's own terminal gives the reply.
    fn hold(&mut self, index: usize, message: Message) {
        let is_response = self.psb.alternates[index].response;
        let job = self.job();
        if is_response && job.input.is_some() && message.destination == message.origin.lterm {
            message.segments.iter().for_each(|segment| job.add_to_reply(segment));
        } else {
            job.sent.push(message);
        }
    }

    pub(super) fn job(&mut self) -> &mut Job {
        if self.jobs.is_empty() {
            self.jobs.push(Job::default());
        }
        self.jobs.last_mut().expect("there is one now")
    }

    pub(super) fn origin(&self) -> Origin {
        let input = self.jobs.last().and_then(|job| job.input.as_ref());
        let of_job = || Origin { lterm: self.psb.name, user: self.user_of_job() };
        input.map_or_else(of_job, |(work, _)| work.message().origin)
    }

    pub(super) fn user_of_job(&self) -> Option<Name> {
        self.batch.as_ref()?.request.user
    }

    /// Whose authority the program has. None while security is off.
    pub(super) fn principal(&self) -> Option<(&downey_actors::Hub, Principal)> {
        let hub = self.hub.as_deref().filter(|hub| hub.security.is_on())?;
        let input = self.jobs.last().and_then(|job| Some(job.input.as_ref()?.0.message()));
        Some((hub, hub.principal_of_program(input, self.user_of_job())))
    }

    /// The origin, with the user whose authority counts.
    pub(super) fn acting_origin(&self) -> Origin {
        let origin = self.origin();
        self.principal().map_or(origin, |(_, it)| Origin { user: it.user(), ..origin })
    }

    /// Input that is caused by input from a link must not gain an authority by being sent from here.
    pub(super) fn route_of_switch(&self, destination: Name) -> Option<Route> {
        self.hub
            .as_ref()
            .filter(|it| it.security.is_on() && it.queues.contains_key(&destination))?;
        let system = self.jobs.last()?.input.as_ref()?.0.message().route.remote_system()?;
        Some(Route::Remote(system, Box::default()))
    }

    /// Whether the user may enter `name`, if that is a transaction of this system's and not one that
    /// is reached `via` a path.
    pub(super) fn may_switch_to(&self, name: Name, via: Option<Name>) -> bool {
        self.principal().is_none_or(|(hub, principal)| {
            via.is_some()
                || !hub.queues.contains_key(&name)
                || hub
                    .authorise(&principal, Class::Transaction, name.as_str(), Access::Read)
                    .is_ok()
        })
    }

    fn check_destination(&self, name: Name, is_response: bool) -> Status {
        match &self.hub {
            None => Status::AD,
            Some(hub) if hub.queues.contains_key(&name) && is_response => Status::AA,
            Some(hub) if hub.queues.contains_key(&name) => Status::OK,
            Some(hub) if hub.msc.is_path(name) => {
                if is_response {
                    Status::AA
                } else {
                    Status::OK
                }
            }
            Some(_) if is_response && name == self.origin().lterm => Status::OK,
            Some(hub) if hub.reaches_lterm(name, self.origin()) => Status::OK,
            Some(_) => Status::A1,
        }
    }

    /// What the routing exit makes of a destination; none if it refuses it.
    fn address(&self, name: Name) -> Option<(Name, Option<Name>)> {
        let input = self.jobs.last().and_then(|job| Some(job.input.as_ref()?.0.message()));
        self.hub.as_ref().map_or(Some((name, None)), |hub| hub.address(name, input))
    }

    fn outgoing_via(
        &mut self,
        destination: Name,
        via: Option<Name>,
        segments: Segments,
    ) -> Result<Message, Abend> {
        match via {
            Some(path) => self.outgoing(path, segments.addressed_to(destination)),
            None => self.outgoing(destination, segments),
        }
    }

    fn outgoing(&mut self, destination: Name, segments: Segments) -> Result<Message, Abend> {
        if self.hub.as_ref().is_some_and(|hub| hub.is_full(destination)) {
            let reason = format!("the queue of {destination} has reached limits.queue_depth");
            return Err(self.end(Abend::with_code(code::LIMIT, reason)));
        }
        let message = Message::new(destination, segments, self.origin(), self.store.env().now());
        Ok(Message {
            route: self.route_of_switch(destination).unwrap_or(Route::Nowhere),
            ..message
        })
    }

    /// The status that refuses `segment`, wherever it is meant to go.
    pub(super) fn flaw_of(&self, segment: &[u8]) -> Option<Status> {
        let (most_bytes, most_segments) = self.source.as_ref().map_or((0, 0), |source| {
            let transaction = &source.queue.definition;
            (transaction.max_output_segment_bytes, transaction.max_output_segments)
        });
        if segment.is_empty() {
            return Some(Status::QF);
        }
        if segment.len() > MAX_SEGMENT_BYTES
            || (most_bytes > 0 && segment.len() + 4 > usize::from(most_bytes))
        {
            return Some(Status::A6);
        }
        let is_spent = |job: &Job| job.segments_sent >= u32::from(most_segments);
        (most_segments > 0 && self.jobs.last().is_some_and(is_spent)).then_some(Status::A7)
    }

    /// Checks a segment for a message that has `so_far` bytes, and counts it if it may go.
    fn admit_segment(&mut self, segment: &[u8], so_far: usize) -> Result<Status, Abend> {
        const BOOKKEEPING_BYTES: u64 = 128;
        let Some(hub) = &self.hub else { return Ok(Status::AD) };
        if let Some(refused) = self.flaw_of(segment) {
            return Ok(refused);
        }
        let limits = &hub.settings.limits;
        self.output_bytes += segment.len() as u64 + BOOKKEEPING_BYTES;
        let exceeded = if (so_far + segment.len()) as u64 > limits.message_size.as_u64() {
            "an output message is larger than limits.message_size"
        } else if self.output_bytes > limits.unit_size.as_u64() {
            "the output since the last commit is larger than limits.unit_size"
        } else {
            self.job().segments_sent += 1;
            return Ok(Status::OK);
        };
        Err(self.end(Abend::with_code(code::LIMIT, exceeded)))
    }
}
