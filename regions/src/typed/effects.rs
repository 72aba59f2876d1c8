//! Timers, outside calls, callouts and print files, with typed messages.

use std::time::Duration;

use downey_config::Name;
use downey_dli::Status;

use super::message::{Form, MAX_SEGMENT_BYTES, split};
use super::{Error, ErrorKind, FromMessage, Message, Result, ToMessage, Unit};
use crate::{Call, CallResult, Timestamp};

impl Message for CallResult {}

impl Unit<'_> {
    /// As [`send`](Self::send), but the message is queued `delay` from now.
    pub fn send_after(
        &mut self,
        delay: Duration,
        code: &str,
        message: &(impl ToMessage + ?Sized),
    ) -> Result<()> {
        self.send_at(self.now().plus(delay), code, message)
    }

    /// As [`send`](Self::send), but the message is queued at `due`.
    pub fn send_at<M: ToMessage + ?Sized>(
        &mut self,
        due: Timestamp,
        code: &str,
        message: &M,
    ) -> Result<()> {
        let code: Name = code.parse()?;
        let text = written(format!("{code} "), message)?;
        if M::FORM == Form::Text && text.len() > MAX_SEGMENT_BYTES {
            let problem = format!("text for {code} is over {MAX_SEGMENT_BYTES} bytes: send JSON");
            return Err(Error::abend(problem));
        }
        self.set_timer(due, code, &text)
    }

    /// As [`send_to_lterm`](Self::send_to_lterm), but the message is queued at `due`.
    pub fn send_to_lterm_at(
        &mut self,
        due: Timestamp,
        lterm: &str,
        message: &(impl ToMessage + ?Sized),
    ) -> Result<()> {
        self.set_timer(due, lterm.parse()?, &written(String::new(), message)?)
    }

    /// As [`send_to_lterm`](Self::send_to_lterm), but the message is queued `delay` from now.
    pub fn send_to_lterm_after(
        &mut self,
        delay: Duration,
        lterm: &str,
        message: &(impl ToMessage + ?Sized),
    ) -> Result<()> {
        self.send_to_lterm_at(self.now().plus(delay), lterm, message)
    }

    /// The system's time of day.
    pub fn now(&self) -> Timestamp {
        self.ims.now()
    }

    /// Has `call` made to `destination` once this unit's commit is safe. The transaction `reply_to`
    /// then gets one [`CallResult`]. Text that cannot stand in the call fails with
    /// [`ErrorKind::DoesNotFit`].
    pub fn call_outside(&mut self, destination: &str, call: Call, reply_to: &str) -> Result<()> {
        let status = self.ims.call_outside(destination.parse()?, &call, reply_to.parse()?)?;
        let (kind, problem) = match status {
            Status::OK => return Ok(()),
            Status::AR => (ErrorKind::DoesNotFit, call.flaw().unwrap_or_default()),
            Status::A6 => (ErrorKind::DoesNotFit, "it is larger than limits.message_size".into()),
            Status::A1 => (ErrorKind::Failed, "declare it, or add it to effects.http".into()),
            Status::QH => (ErrorKind::Failed, format!("{reply_to} is unknown or conversational")),
            _ => (ErrorKind::Failed, "offline batch makes no calls".into()),
        };
        Err(Error::new(kind, format_args!("cannot call {destination}: {problem}")))
    }

    /// Asks a client of `destination`, and waits for its answer while keeping every lock. With no
    /// answer that can be read it fails with [`ErrorKind::Unanswered`], which a handler may catch.
    pub async fn callout<Reply: FromMessage>(
        &mut self,
        destination: &str,
        request: &(impl ToMessage + ?Sized),
        timeout: Duration,
    ) -> Result<Reply> {
        let (request, mut response) = (written(String::new(), request)?, Vec::new());
        let area = (&mut response, usize::MAX);
        let codes =
            self.ims.callout(destination.parse()?, request.as_bytes(), timeout, area).await?;
        let problem = match (codes.return_code, str::from_utf8(&response)) {
            (0, Ok(text)) => match Reply::read_message(text, false) {
                Ok(reply) => return Ok(reply),
                Err(problem) => problem,
            },
            (0, Err(_)) => "the answer is not UTF-8".into(),
            (_, Ok(text)) if !text.is_empty() => format!("{}: {text:.200}", codes.meaning()),
            _ => codes.meaning().into(),
        };
        let is_mistake = codes.return_code == 0x104;
        let kind = if is_mistake { ErrorKind::Failed } else { ErrorKind::Unanswered };
        Err(Error::new(kind, format_args!("the callout to {destination} failed: {problem}")))
    }

    /// Writes a print file, which is released if and when this unit commits. `options` are output
    /// descriptors, such as `CLASS(A),COPIES(2)`, or empty.
    pub fn print_file(&mut self, destination: &str, options: &str, text: &str) -> Result<()> {
        match self.ims.print_file(destination.parse()?, options, text.as_bytes())? {
            Status::OK => Ok(()),
            status => {
                Err(Error::abend(format!("cannot print to {destination}: {}", status.meaning())))
            }
        }
    }

    fn set_timer(&mut self, due: Timestamp, to: Name, text: &str) -> Result<()> {
        let problem = match self.ims.send_at(due, to, &split(text).collect::<Vec<_>>())? {
            Status::OK => return Ok(()),
            Status::A1 => "there is no such transaction or LTERM",
            status => status.meaning(),
        };
        Err(Error::abend(format_args!("cannot send to {to}: {problem}")))
    }
}

fn written(mut text: String, message: &(impl ToMessage + ?Sized)) -> Result<String> {
    message.write_message(&mut text).map_err(Error::abend)?;
    Ok(text)
}
