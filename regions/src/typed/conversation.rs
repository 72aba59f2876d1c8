//! Conversations: state that stays with a terminal from one message to its next.

use downey_dli::Status;

use super::{Error, Message, Result, ToMessage, Unit};

impl Unit<'_> {
    /// The state that the last step of this conversation left; none in the first step.
    pub fn conversation<S: Message>(&mut self) -> Result<Option<S>> {
        let area = self.work_area()?;
        let json = area.split(|&byte| byte == 0).next().unwrap_or_default();
        if json.is_empty() {
            return Ok(None);
        }
        let state = str::from_utf8(json).map_err(|error| error.to_string());
        let state = state.and_then(|json| super::json::read(json, true));
        state
            .map(Some)
            .map_err(|cause| Error::abend(format_args!("the SPA cannot be read: {cause}")))
    }

    /// Goes on with the conversation after the reply: the terminal's next input comes to this
    /// transaction, with `state`. A handler that does not say so ends the conversation.
    pub fn converse(&mut self, state: &impl Message) -> Result<()> {
        let code = self.input().map(|input| input.code());
        self.converse_in(code.as_ref().map_or("", |code| code.as_str()), state)
    }

    /// As [`converse`](Self::converse), and the next input goes to `code`: a deferred switch.
    pub fn converse_in(&mut self, code: &str, state: &impl Message) -> Result<()> {
        let area = self.area_for(code, state)?;
        let status = self.ims().keep_spa(Some(code.parse()?), &area);
        accepted(code, status)
    }

    /// Has `code` take the conversation over now, with `state` and `message`, and reply in this
    /// handler's place: an immediate switch. The handler must give no reply.
    pub fn hand_over(
        &mut self,
        code: &str,
        state: &impl Message,
        message: &(impl ToMessage + ?Sized),
    ) -> Result<()> {
        let (name, area) = (code.parse()?, self.area_for(code, state)?);
        accepted(code, self.ims().pass_spa(name, &area))?;
        let mut text = String::new();
        message.write_message(&mut text).map_err(Error::abend)?;
        if text.is_empty() { Ok(()) } else { self.output(name, false, &text) }
    }

    fn work_area(&mut self) -> Result<Vec<u8>> {
        let problem = "this transaction has no SPA: declare it with Transaction::conversational";
        self.ims().spa().ok_or_else(|| Error::abend(problem))
    }

    fn area_for(&mut self, code: &str, state: &impl Message) -> Result<Vec<u8>> {
        let (room, mut json) = (self.work_area()?.len(), String::new());
        state.write_message(&mut json).map_err(Error::abend)?;
        // A zero byte ends it, whatever a larger SPA has left beyond.
        if json.len() >= room {
            let bytes = json.len() + 1;
            return Err(Error::abend(format_args!(
                "the state for {code} takes {bytes} bytes, and the SPA has room for {room}"
            )));
        }
        Ok(json.into_bytes())
    }
}

fn accepted(code: &str, status: Status) -> Result<()> {
    if status == Status::OK {
        return Ok(());
    }
    let meaning = status.meaning();
    Err(Error::abend(format_args!("the SPA for {code} got status {status}: {meaning}")))
}
