//! [`Ims`], the calls as a program sees them.
//!
//! In the server's process each goes straight to the region's [`Session`]. In a child process it
//! goes there as a [`Request`]. So a new call is a method of the session, a method here, a request,
//! and its answer in `child/serve.rs`.

use std::path::PathBuf;
use std::time::Duration;

use downey_config::{Dbd, Name, Psb};
use downey_dli::{Feedback, Function, Status};
use downey_runtime::Timestamp;

use crate::child::link::{Link, write_back};
use crate::child::protocol::Request;
use crate::ims::{Begun, Facts, Session};
use crate::{Abend, Call, CalloutCodes, Checkpoint, CommandAnswer, Input, Pcb, Rows, SqlError};

/// A scheduled PSB, with the unit of work that its calls run in.
pub struct Ims(Side);

#[allow(clippy::large_enum_variant, reason = "a box would slow every call in the server")]
enum Side {
    Server(Session),
    Child(Link),
}

use Side::{Child, Server};

impl Ims {
    pub(crate) fn of(session: Session) -> Self {
        Self(Server(session))
    }

    pub(crate) fn linked(link: Link) -> Self {
        Self(Child(link))
    }

    pub(crate) fn session(&mut self) -> &mut Session {
        match &mut self.0 {
            Server(session) => session,
            Child(_) => unreachable!("a child process has no region"),
        }
    }

    pub(crate) fn link(&mut self) -> &mut Link {
        match &mut self.0 {
            Child(link) => link,
            Server(_) => unreachable!("a region has no link"),
        }
    }

    /// The program's PSB. Hidden, as `dbd` is, because the definitions' types are not public API.
    #[doc(hidden)]
    pub fn psb(&self) -> &Psb {
        match &self.0 {
            Server(session) => session.psb(),
            Child(link) => &link.psb,
        }
    }

    /// The database that `pcb` reads, if it is a database PCB.
    #[doc(hidden)]
    pub fn dbd(&self, pcb: Pcb) -> Option<&Dbd> {
        match (&self.0, pcb) {
            (Server(session), _) => session.dbd(pcb),
            (Child(link), Pcb::Database(index)) => link.dbds.get(index),
            (Child(_), _) => None,
        }
    }

    /// The PCB with this label or `PCBNAME`. The I/O PCB is `IOPCB`.
    pub fn pcb(&self, name: Name) -> Option<Pcb> {
        match &self.0 {
            Server(session) => session.pcb(name),
            Child(link) => link.look(Request::Pcb(name)),
        }
    }

    /// The program's PCBs in the order in which it receives them. Offline batch has an I/O PCB
    /// only with `CMPAT=YES`, and no alternate PCBs.
    pub fn pcb_list(&self) -> Vec<Pcb> {
        match &self.0 {
            Server(session) => session.pcb_list(),
            Child(link) => link.look(Request::PcbList),
        }
    }

    /// What the last call left in `pcb`, if it is a database PCB.
    pub fn feedback(&self, pcb: Pcb) -> Option<&Feedback> {
        match (&self.0, pcb) {
            (Server(session), _) => session.feedback(pcb),
            (Child(link), Pcb::Database(index)) => link.feedback(index),
            (Child(_), _) => None,
        }
    }

    /// The bytes of a PCB as the last call left it, if there is such a PCB.
    pub fn mask(&self, pcb: Pcb) -> Option<Vec<u8>> {
        match &self.0 {
            Server(session) => session.mask(pcb),
            Child(link) => link.look(Request::Mask(pcb)),
        }
    }

    /// Makes a call. A get replaces the contents of `io_area`, and an update reads them. Message
    /// segments start with their length and two zero bytes, as in IMS.
    #[inline]
    pub async fn call(
        &mut self,
        pcb: Pcb,
        function: Function,
        ssas: &[&[u8]],
        io_area: &mut Vec<u8>,
    ) -> Result<Status, Abend> {
        match &mut self.0 {
            // As `Session::call`, without the cost of one more future.
            Server(session) => match session.begin_call(pcb, function, ssas, io_area) {
                Begun::Done(status) => Ok(status),
                begun => Box::pin(session.finish_call(begun, pcb, function, ssas, io_area)).await,
            },
            Child(link) => link.call(pcb, function.as_str().as_bytes(), ssas, io_area),
        }
    }

    /// As [`Ims::call`], with the function as IMS spells it. This reaches the message and system
    /// calls too, whose further parameters go in `ssas`: the MOD name of `ISRT` and `PURG`, the
    /// token of `SETS`, `SETU` and `ROLS`, the areas of a symbolic `CHKP` and of `XRST`, and the
    /// options list and feedback area of `CHNG` and `SETO`. What a call writes to those is in
    /// [`Ims::returned_areas`]. An unknown function gives AD.
    pub async fn call_by_code(
        &mut self,
        pcb: Pcb,
        code: &[u8],
        ssas: &[&[u8]],
        io_area: &mut Vec<u8>,
    ) -> Result<Status, Abend> {
        match &mut self.0 {
            Server(session) => session.call_by_code(pcb, code, ssas, io_area).await,
            Child(link) => link.call(pcb, code, ssas, io_area),
        }
    }

    /// As [`Ims::call_by_code`], on the PCB that `aib` names. This reaches `INQY`, `ICAL`, `APSB`
    /// and `DPSB` too. It sets the AIB's codes, and gives the return code. Where IMS puts the PCB's
    /// address, it puts the PCB's place in [`Ims::pcb_list`], from 1.
    ///
    /// # Errors
    /// Beside the call's own abends, if `aib` is shorter than [`AIB_BYTES`](crate::AIB_BYTES).
    pub async fn call_by_aib(
        &mut self,
        aib: &mut [u8],
        code: &[u8],
        ssas: &[&[u8]],
        io_area: &mut Vec<u8>,
    ) -> Result<u32, Abend> {
        match &mut self.0 {
            Server(session) => session.call_by_aib(aib, code, ssas, io_area).await,
            Child(link) => {
                let (return_code, written): (u32, Vec<u8>);
                (return_code, written, *io_area, link.returned_areas) =
                    link.ask(Request::CallByAib(aib, code, ssas.into(), io_area))?;
                write_back(aib, &written);
                Ok(return_code)
            }
        }
    }

    /// What the last call by code or by AIB wrote to its further parameters, each with its place
    /// among them: the feedback of `CHNG` and `SETO`, the response of `ICAL`, and the areas of `XRST`.
    pub fn returned_areas(&self) -> &[(usize, Vec<u8>)] {
        match &self.0 {
            Server(session) => session.returned_areas(),
            Child(link) => &link.returned_areas,
        }
    }

    /// Commits, and waits until that is safe. Every position is lost. In a message-driven program
    /// it also ends the message in hand.
    pub async fn checkpoint(&mut self) -> Result<(), Abend> {
        match &mut self.0 {
            Server(session) => session.checkpoint().await,
            Child(link) => link.ask(Request::Checkpoint),
        }
    }

    /// Gets the next message, as GU on the I/O PCB does. Under `MODE=SNGL` it commits first. None
    /// means that the program should return.
    #[inline]
    pub async fn next_message(&mut self) -> Result<Option<Input>, Abend> {
        match &mut self.0 {
            Server(session) => session.next_message().await,
            Child(link) => {
                Ok(link.ask::<Option<Facts>>(Request::NextMessage)?.map(Facts::into_input))
            }
        }
    }

    /// Drops the changes and output of the message in hand. What the program replies after this
    /// reaches the sender as a rejection, and nothing else that it does for the message is kept.
    pub fn reject(&mut self) {
        match &mut self.0 {
            Server(session) => session.reject(),
            Child(link) => link.ask(Request::Reject).unwrap_or_default(),
        }
    }

    /// Drops the changes and output of the message in hand, and has it come again after `delay`.
    pub fn retry_later(&mut self, delay: Duration) -> Result<(), Abend> {
        match &mut self.0 {
            Server(session) => session.retry_later(delay),
            Child(link) => link.ask(Request::RetryLater(delay)),
        }
    }

    /// Backs out to the last commit, as ROLB with an I/O area does. The messages since then will
    /// come again.
    pub fn roll_back(&mut self) {
        match &mut self.0 {
            Server(session) => session.roll_back(),
            Child(link) => link.ask(Request::RollBack).unwrap_or_default(),
        }
    }

    /// Appends a segment to the reply, as ISRT on the I/O PCB does.
    #[inline]
    pub fn reply(&mut self, segment: &[u8]) -> Result<Status, Abend> {
        match &mut self.0 {
            Server(session) => session.reply(segment),
            Child(link) => link.status(Request::Reply(segment)),
        }
    }

    /// Queues a message for a transaction or an LTERM, when the unit commits.
    pub fn send(&mut self, destination: Name, segments: &[&[u8]]) -> Result<Status, Abend> {
        match &mut self.0 {
            Server(session) => session.send(destination, segments),
            Child(link) => link.status(Request::Send(destination, segments.into())),
        }
    }

    /// The system's time of day.
    pub fn now(&self) -> Timestamp {
        match &self.0 {
            Server(session) => session.now(),
            Child(link) => link.look(Request::Now),
        }
    }

    /// As [`Ims::send`], but the message is queued at `due`, or at once if that has passed.
    pub fn send_at(
        &mut self,
        due: Timestamp,
        destination: Name,
        segments: &[&[u8]],
    ) -> Result<Status, Abend> {
        match &mut self.0 {
            Server(session) => session.send_at(due, destination, segments),
            Child(link) => link.status(Request::SendAt(due, destination, segments.into())),
        }
    }

    /// As [`Ims::send_at`], `delay` from now.
    pub fn send_after(
        &mut self,
        delay: Duration,
        destination: Name,
        segments: &[&[u8]],
    ) -> Result<Status, Abend> {
        self.send_at(self.now().plus(delay), destination, segments)
    }

    /// Has `call` made to `destination` once this unit's commit is safe. The transaction `reply_to`
    /// then gets one [`CallResult`](crate::CallResult), as JSON.
    ///
    /// Gives A1 for an unknown destination, QH for an unknown or conversational transaction, AR for
    /// a [flaw](Call::flaw), A6 for one over `limits.message_size`, and AD in offline batch.
    pub fn call_outside(
        &mut self,
        destination: Name,
        call: &Call,
        reply_to: Name,
    ) -> Result<Status, Abend> {
        match &mut self.0 {
            Server(session) => session.call_outside(destination, call, reply_to),
            Child(link) => {
                link.status(Request::CallOutside(destination, call.clone().into(), reply_to))
            }
        }
    }

    /// `ICAL SENDRECV`: offers `request` to the clients of `destination`, and waits for one to
    /// answer. The unit keeps its locks meanwhile, and no backout takes the request back. A zero
    /// `timeout` is ten seconds. Up to `room` bytes of the response replace those in `response`.
    pub async fn callout(
        &mut self,
        destination: Name,
        request: &[u8],
        timeout: Duration,
        (response, room): (&mut Vec<u8>, usize),
    ) -> Result<CalloutCodes, Abend> {
        match &mut self.0 {
            Server(session) => {
                session.callout(destination, request, timeout, (response, room)).await
            }
            Child(link) => {
                let codes;
                (codes, *response) =
                    link.ask(Request::Callout(destination, request, timeout, room))?;
                Ok(codes)
            }
        }
    }

    /// `ICAL RECEIVE`: gives again the last response, which was too long for its area. It is kept
    /// until the next callout, commit or backout.
    pub fn receive_callout(&mut self, (response, room): (&mut Vec<u8>, usize)) -> CalloutCodes {
        match &mut self.0 {
            Server(session) => session.receive_callout((response, room)),
            Child(link) => {
                let codes;
                (codes, *response) = link.look(Request::ReceiveCallout(room));
                codes
            }
        }
    }

    /// The work area of the SPA, if the message in hand is conversational. At first it is zeros.
    pub fn spa(&self) -> Option<Vec<u8>> {
        match &self.0 {
            Server(session) => session.spa(),
            Child(link) => link.look(Request::Spa),
        }
    }

    /// Has the terminal's next input go to `code`, with this work area. None ends the conversation
    /// once the reply is sent. It is ISRT of the SPA on the I/O PCB.
    pub fn keep_spa(&mut self, code: Option<Name>, area: &[u8]) -> Status {
        match &mut self.0 {
            Server(session) => session.keep_spa(code, area),
            Child(link) => link.status(Request::KeepSpa(code, area)).unwrap_or(Status::AD),
        }
    }

    /// Passes the conversation to the program of `code`, which replies in this one's place. It is
    /// ISRT of the SPA on an alternate PCB. What is then sent to `code` becomes its input.
    pub fn pass_spa(&mut self, code: Name, area: &[u8]) -> Status {
        match &mut self.0 {
            Server(session) => session.pass_spa(code, area),
            Child(link) => link.status(Request::PassSpa(code, area)).unwrap_or(Status::AD),
        }
    }

    /// `CHNG` with an options list. With `IAFP` it aims `pcb` at a new print file; with no options
    /// it is the plain call. Errors in the list give AR or AS, and are described in `feedback`.
    pub fn change_with_options(
        &mut self,
        pcb: Pcb,
        destination: &[u8],
        options: &[u8],
        feedback: &mut [u8],
    ) -> Result<Status, Abend> {
        match &mut self.0 {
            Server(session) => session.change_with_options(pcb, destination, options, feedback),
            Child(link) => {
                let (status, written): (_, Vec<u8>) =
                    link.ask(Request::ChangeWithOptions(pcb, destination, options, feedback))?;
                write_back(feedback, &written);
                Ok(Status(status))
            }
        }
    }

    /// `SETO`: checks the `PRTO` of `options`, and leaves in `text_units` the bytes that a later
    /// `CHNG` puts after `TXTU=`.
    pub fn set_options(
        &mut self,
        options: &[u8],
        text_units: &mut Vec<u8>,
        feedback: &mut [u8],
    ) -> Result<Status, Abend> {
        match &mut self.0 {
            Server(session) => session.set_options(options, text_units, feedback),
            Child(link) => {
                let (status, written): (_, Vec<u8>);
                (status, *text_units, written) =
                    link.ask(Request::SetOptions(options, text_units, feedback))?;
                write_back(feedback, &written);
                Ok(Status(status))
            }
        }
    }

    /// Writes a whole print file, with no PCB. It is released when the unit commits. `options` are
    /// output descriptors; AS says that they are malformed, and AX that there is no file.
    pub fn print_file(
        &mut self,
        destination: Name,
        options: &str,
        text: &[u8],
    ) -> Result<Status, Abend> {
        match &mut self.0 {
            Server(session) => session.print_file(destination, options, text),
            Child(link) => link.status(Request::PrintFile(destination, options, text)),
        }
    }

    /// The parameters of the batch job. A message region has none.
    pub fn parameters(&self) -> &str {
        match &self.0 {
            Server(session) => session.parameters(),
            Child(link) => &link.parameters,
        }
    }

    /// The file that `downey run --dd` gave the batch job under this name.
    pub fn file(&self, dd: Name) -> Option<PathBuf> {
        match &self.0 {
            Server(session) => session.file(dd).cloned(),
            Child(link) => link.look(Request::File(dd)),
        }
    }

    /// Sets the return code of the batch job. Above 4, `downey run` fails, although the job commits.
    /// In a message region it has no effect.
    pub fn set_return_code(&mut self, code: u16) {
        match &mut self.0 {
            Server(session) => session.set_return_code(code),
            Child(link) => link.ask(Request::SetReturnCode(code)).unwrap_or_default(),
        }
    }

    /// Adds a line to what `downey run` prints when the job has ended, up to 1 MiB in all. In a
    /// message region it has no effect.
    pub fn print(&mut self, line: &str) -> Result<(), Abend> {
        match &mut self.0 {
            Server(session) => session.print(line),
            Child(link) => link.ask(Request::Print(line)),
        }
    }

    /// XRST: gives the checkpoint that an unfinished run of this job left, and puts each PCB back
    /// where it was. None means a normal start. If `id` or the job names a checkpoint, it must be that.
    pub async fn restart(&mut self, id: &[u8]) -> Result<Option<Checkpoint>, Abend> {
        match &mut self.0 {
            Server(session) => session.restart(id).await,
            Child(link) => link.ask(Request::Restart(id)),
        }
    }

    /// Symbolic CHKP: commits, and with that saves up to seven `areas` and each PCB's position for
    /// [`Ims::restart`], which must have been called. XD asks the program to return now.
    pub async fn symbolic_checkpoint(
        &mut self,
        id: &[u8],
        areas: &[&[u8]],
    ) -> Result<Status, Abend> {
        match &mut self.0 {
            Server(session) => session.symbolic_checkpoint(id, areas).await,
            Child(link) => link.status(Request::SymbolicCheckpoint(id, areas.into())),
        }
    }

    /// `ICMD`: issues a type-1 command, and waits for its answer. No backout undoes it.
    ///
    /// # Errors
    /// In offline batch, and if the system stops first.
    pub async fn command(&mut self, text: &str) -> Result<CommandAnswer, Abend> {
        match &mut self.0 {
            Server(session) => session.command(text).await,
            Child(link) => link.ask(Request::Command(text)),
        }
    }

    /// `GMSG`: takes the next message that an operator exit has passed to `token`. If it `waits`, it
    /// gives none only after `/PSTOP AOITOKEN`, or when its region or the system is stopping.
    pub async fn operator_message(
        &mut self,
        token: Name,
        waits: bool,
    ) -> Result<Option<Vec<String>>, Abend> {
        match &mut self.0 {
            Server(session) => session.operator_message(token, waits).await,
            Child(link) => link.ask(Request::OperatorMessage(token, waits)),
        }
    }

    /// Runs a statement in a PostgreSQL database of `subsystems.postgres`, as part of the unit of
    /// work. `values` stand for `$1`, `$2` and so on, and none is a null. A statement that fails has
    /// had no effect, and the unit can go on.
    pub async fn sql(
        &mut self,
        subsystem: Name,
        statement: &str,
        values: &[Option<&str>],
    ) -> Result<Result<Rows, SqlError>, Abend> {
        match &mut self.0 {
            Server(session) => session.sql(subsystem, statement, values).await,
            Child(link) => link.ask(Request::Sql(subsystem, statement, values.into())),
        }
    }

    /// Gives up the unit of work, for the server to prepare or commit, and begins another.
    #[doc(hidden)]
    pub async fn take_unit(&mut self) -> Result<downey_runtime::Unit, Abend> {
        match &mut self.0 {
            Server(session) => session.take_unit().await,
            Child(_) => Err(Abend::new("a unit of work never leaves the server")),
        }
    }

    /// Whether the job has been told XD.
    pub(crate) fn was_interrupted(&self) -> bool {
        match &self.0 {
            Server(session) => session.was_interrupted(),
            Child(link) => link.look(Request::WasInterrupted),
        }
    }

    /// Makes a savepoint with no token, and gives its number.
    pub(crate) fn mark(&mut self) -> usize {
        match &mut self.0 {
            Server(session) => session.mark(),
            Child(link) => link.look(Request::Mark),
        }
    }

    /// Drops a point of [`Ims::mark`], after going back to it if `undo`. Says whether it was there.
    pub(crate) fn unmark(&mut self, point: usize, undo: bool) -> bool {
        match &mut self.0 {
            Server(session) => session.unmark(point, undo),
            Child(link) => link.ask(Request::Unmark(point, undo)).unwrap_or_default(),
        }
    }
}
