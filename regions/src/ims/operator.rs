//! The calls of an automated operator: `CMD` and `GCMD` on the I/O PCB, and `ICMD`, `RCMD` and
//! `GMSG` on an AIB. None of them is part of the unit of work, so no backout undoes one.

use std::collections::VecDeque;

use downey_actors::console::{Denial, Issuer, Request, Source};
use downey_actors::message::{Segments, text_of};
use downey_config::Name;
use downey_dli::Status;

use super::message_calls::{put_segment, segment_in};
use super::{Abend, Session};

/// The most text in one segment of a command's answer.
const LINE_BYTES: usize = 128;
const MISTAKE: u32 = 8;

/// A return code and a reason.
type Codes = (u32, u32);

const DONE: Codes = (0, 0);
const NO_MESSAGE: Codes = (0x004, 0x014);
const NO_SEGMENT: Codes = (0x004, 0x018);
const WAIT_ENDED: Codes = (0x004, 0x04C);
const AREA_TOO_SMALL: Codes = (0x100, 0x00C);
const BAD_AREA: Codes = (0x104, 0x210);
const BAD_SUBFUNCTION: Codes = (0x104, 0x218);
const NOT_ONLINE: Codes = (0x104, 0x404);
const NO_SUCH_COMMAND: Codes = (0x110, 0x004);
const NOT_FOR_PROGRAMS: Codes = (0x110, 0x00C);
const NOT_AUTHORISED: Codes = (0x110, 0x018);
const NOT_TAKEN: Codes = (0x108, 0x004);

/// The answer to a command.
#[derive(Debug, Clone, PartialEq, Eq, bincode::Encode, bincode::Decode)]
#[non_exhaustive]
pub struct CommandAnswer {
    /// 0 if it succeeded.
    pub rc: u32,
    /// What an operator would see.
    pub lines: Vec<String>,
}

/// The segments that a program has yet to read.
#[derive(Default)]
pub(super) struct Unread {
    cmd: Option<VecDeque<Vec<u8>>>,
    icmd: VecDeque<Vec<u8>>,
    gmsg: VecDeque<Vec<u8>>,
}

impl CommandAnswer {
    /// A bare DFS058I has none.
    fn segments(&self) -> VecDeque<Vec<u8>> {
        if self.rc == 0 && matches!(&self.lines[..], [line] if line.starts_with("DFS058I")) {
            return VecDeque::new();
        }
        let lines = self.lines.iter().map(|line| if line.is_empty() { " " } else { line });
        lines.flat_map(|line| line.as_bytes().chunks(LINE_BYTES)).map(Vec::from).collect()
    }
}

impl Session {
    /// `ICMD`: issues a type-1 command, and waits for its answer. No backout undoes it.
    ///
    /// # Errors
    /// In offline batch, and if the system stops first.
    pub async fn command(&mut self, text: &str) -> Result<CommandAnswer, Abend> {
        self.alive()?;
        match self.issue(Source::Icmd(self.psb.name), text).await {
            Ok((answer, _)) => Ok(answer),
            Err(why) => Err(Abend::new(format_args!("the command got no answer: {why}"))),
        }
    }

    /// `GMSG`: takes the next message that an operator exit has passed to `token`. If it `waits`, it
    /// gives none only after `/PSTOP AOITOKEN`, or when its region or the system is stopping.
    pub async fn operator_message(
        &mut self,
        token: Name,
        waits: bool,
    ) -> Result<Option<Vec<String>>, Abend> {
        Ok(self.take_for(token, waits).await?.map(|segments| segments.to_text()))
    }

    async fn take_for(&mut self, token: Name, waits: bool) -> Result<Option<Segments>, Abend> {
        self.alive()?;
        let Some(hub) = self.hub.clone() else { return Ok(None) };
        let taken = if waits {
            let region = self.source.as_ref().map(|source| source.region());
            let region = region.or_else(|| Some(self.batch.as_ref()?.occupant.as_ref()?.id()));
            let seat = hub.seats.all().into_iter().find(|seat| Some(seat.id) == region);
            let gives_up = || {
                !hub.presence.takes_input()
                    || self.alive().is_err()
                    || seat.as_ref().is_some_and(|seat| seat.is_closing())
            };
            self.idly(hub.await_token_message(token, gives_up)).await
        } else {
            hub.take_token_message(token).await
        };
        self.unless_ended(taken)
    }

    /// Waits without spending the program's time.
    async fn idly<T>(&self, wait: impl Future<Output = T>) -> T {
        self.post.iter().for_each(|post| post.set_idle(true));
        let value = wait.await;
        self.post.iter().for_each(|post| post.set_idle(false));
        value
    }

    async fn issue(
        &self,
        source: Source,
        text: &str,
    ) -> Result<(CommandAnswer, Option<Denial>), String> {
        let hub = self.hub.as_ref().ok_or("offline batch has no system to command")?;
        let request = Request::new(text.into(), Issuer::new(source, self.acting_origin().user));
        let answered = self.idly(Box::pin(hub.issue(request))).await;
        let reply = answered.reply.map_err(|refusal| refusal.to_string())?;
        Ok((CommandAnswer { rc: reply.rc, lines: reply.text }, answered.denial))
    }

    pub(super) async fn cmd(&mut self, io_area: &mut Vec<u8>) -> Status {
        let Some(queue) = self.source.as_ref().map(|source| &source.queue) else {
            return Status::AD;
        };
        let (code, aoi) = (queue.definition.code, queue.definition.aoi);
        let text = match segment_in(io_area) {
            Ok(text) => text_of(text),
            Err(status) => return status,
        };
        self.unread.cmd = None;
        match self.issue(Source::Cmd { code, aoi, lterm: self.origin().lterm }, &text).await {
            Err(_) => Status::CH,
            Ok((_, Some(Denial::WrongWay))) => Status::CB,
            Ok((_, Some(Denial::NotAuthorised))) => Status::CD,
            Ok((answer, None)) if is_unknown(&answer) => Status::CA,
            Ok((answer, None)) => {
                self.unread.cmd = Some(answer.segments());
                if self.gcmd(io_area) == Status::OK { Status::CC } else { Status::OK }
            }
        }
    }

    pub(super) fn gcmd(&mut self, io_area: &mut Vec<u8>) -> Status {
        let Some(unread) = &mut self.unread.cmd else { return Status::QE };
        let Some(segment) = unread.pop_front() else { return Status::QD };
        put_segment(&segment, io_area);
        Status::OK
    }

    /// `ICMD`, `RCMD` or `GMSG`, with the AIB's subfunction, resource name and area size. Gives the
    /// codes, and the length that the segment has.
    pub(super) async fn operator_call(
        &mut self,
        code: &[u8],
        (subfunction, token, size): (&[u8], Option<Name>, usize),
        io_area: &mut Vec<u8>,
    ) -> Result<(Codes, usize), Abend> {
        let unread = match (code, token) {
            _ if self.hub.is_none() => return Ok((NOT_ONLINE, 0)),
            (b"ICMD", _) => {
                let Ok(text) = segment_in(io_area).map(text_of) else { return Ok((BAD_AREA, 0)) };
                self.unread.icmd.clear();
                self.unread.icmd = match self.issue(Source::Icmd(self.psb.name), &text).await {
                    Err(_) => return Ok((NOT_TAKEN, 0)),
                    Ok((_, Some(Denial::WrongWay))) => return Ok((NOT_FOR_PROGRAMS, 0)),
                    Ok((_, Some(Denial::NotAuthorised))) => return Ok((NOT_AUTHORISED, 0)),
                    Ok((answer, None)) if is_unknown(&answer) => return Ok((NO_SUCH_COMMAND, 0)),
                    Ok((answer, None)) => answer.segments(),
                };
                if self.unread.icmd.is_empty() {
                    return Ok((DONE, 0));
                }
                &mut self.unread.icmd
            }
            (b"RCMD", _) => &mut self.unread.icmd,
            (_, None) => &mut self.unread.gmsg,
            (_, Some(token)) => {
                let waits = match subfunction.trim_ascii_end() {
                    b"WAITAOI" => true,
                    b"" => false,
                    _ => return Ok((BAD_SUBFUNCTION, 0)),
                };
                self.unread.gmsg.clear();
                let Some(message) = self.take_for(token, waits).await? else {
                    return Ok((if waits { WAIT_ENDED } else { NO_MESSAGE }, 0));
                };
                self.unread.gmsg = message.iter().map(Vec::from).collect();
                &mut self.unread.gmsg
            }
        };
        let Some(segment) = unread.pop_front() else { return Ok((NO_SEGMENT, 0)) };
        put_segment(&segment, io_area);
        let length = io_area.len();
        io_area.truncate(size);
        Ok((if size < length { AREA_TOO_SMALL } else { DONE }, length))
    }
}

/// Whether a mistake lies in the command's name, so that there is no usage to show.
fn is_unknown(answer: &CommandAnswer) -> bool {
    answer.rc == MISTAKE && !answer.lines.iter().any(|line| line.starts_with("Usage: "))
}
