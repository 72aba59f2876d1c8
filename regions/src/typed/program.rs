//! Typed programs, and the loop that runs one in a region.

use std::marker::PhantomData;

use async_trait::async_trait;

use super::message::Form;
use super::unit::State;
use super::{Error, ErrorKind, FromMessage, Result, ToMessage, Unit, message, reject};
use crate::{Abend, Ims, ImsProgram};

/// A message handler with state of its own, such as a connection. Each region has one instance.
///
/// A message may run more than once, after a deadlock or a crash, but commits only once. So keep
/// whatever must be exact in segments, and not in `self`.
pub trait Program: 'static {
    /// The message that it takes.
    type Input: FromMessage;
    /// Its reply.
    type Output: ToMessage;

    /// Handles one message. `Ok` commits and replies; an [`Error`] backs out.
    #[allow(async_fn_in_trait, reason = "a program stays on its region's thread")]
    async fn handle(&mut self, unit: &mut Unit<'_>, input: Self::Input) -> Result<Self::Output>;
}

/// What an [`Application`](crate::Application) takes as a program: an
/// `async fn(&mut Unit<'_>, Input) -> Result<Output>`, or a function that makes a [`Program`].
#[diagnostic::on_unimplemented(
    message = "this is not a handler",
    note = "pass an `async fn(unit: &mut Unit<'_>, input: I) -> downey::Result<O>`, where I and O \
            are each String, () or a type with #[derive(Message)]",
    note = "or pass a function that makes a `Program`, such as `MyProgram::default`"
)]
pub trait IntoProgram<Signature>: Send + Sync + 'static {
    #[doc(hidden)]
    type Program: Program;

    #[doc(hidden)]
    fn instance(&self) -> Self::Program;
}

impl<F, P> IntoProgram<(P,)> for F
where
    F: Fn() -> P + Send + Sync + 'static,
    P: Program,
{
    type Program = P;

    fn instance(&self) -> P {
        self()
    }
}

impl<F, I, O> IntoProgram<(I, O)> for F
where
    F: AsyncFn(&mut Unit<'_>, I) -> Result<O> + Clone + Send + Sync + 'static,
    I: FromMessage + 'static,
    O: ToMessage + 'static,
{
    type Program = Function<F, I, O>;

    fn instance(&self) -> Self::Program {
        Function(self.clone(), PhantomData)
    }
}

/// An async function as a program.
pub struct Function<F, I, O>(F, PhantomData<fn(I) -> O>);

impl<F, I, O> Program for Function<F, I, O>
where
    F: AsyncFn(&mut Unit<'_>, I) -> Result<O> + 'static,
    I: FromMessage + 'static,
    O: ToMessage + 'static,
{
    type Input = I;
    type Output = O;

    fn handle(&mut self, unit: &mut Unit<'_>, input: I) -> impl Future<Output = Result<O>> {
        (self.0)(unit, input)
    }
}

pub(crate) type JsonCheck = fn(&str) -> Result<(), String>;

/// A typed program as the IMS layer sees it.
pub(crate) struct Host<P> {
    program: P,
    state: State,
}

impl<P: Program> Host<P> {
    pub fn new(program: P) -> Self {
        Self { program, state: State::default() }
    }

    /// What a client's JSON must pass before it is queued; none if the program deals in text.
    pub fn json_check() -> Option<JsonCheck> {
        let takes_json = match P::Input::FORM {
            Form::Json => true,
            Form::Text => false,
            Form::Nothing => P::Output::FORM != Form::Text,
        };
        takes_json.then_some(|text| P::Input::read_message(text, false).map(drop))
    }
}

#[async_trait(?Send)]
impl<P: Program> ImsProgram for Host<P> {
    async fn run(&mut self, ims: &mut Ims) -> Result<(), Abend> {
        let mut unit = Unit::resume(ims, std::mem::take(&mut self.state));
        let outcome = drain(&mut self.program, &mut unit).await;
        self.state = unit.state;
        outcome
    }
}

async fn drain<P: Program>(program: &mut P, unit: &mut Unit<'_>) -> Result<(), Abend> {
    while let Some(input) = unit.advance().await? {
        let converses = input.is_conversational();
        let outcome = match message::decode(input.segments(), !converses) {
            Ok(input) => program.handle(unit, input).await,
            Err(problem) => Err(reject(format_args!("the message cannot be read: {problem}"))),
        };
        if outcome.is_ok() && converses {
            // This ends the conversation, and is refused if the handler has kept it or passed it on.
            let _ = unit.ims().keep_spa(None, &[]);
        }
        match outcome {
            Ok(output) if P::Input::FORM == Form::Json && P::Output::FORM == Form::Text => {
                let mut text = String::new();
                output.write_message(&mut text).map_err(Abend::new)?;
                if !(converses && text.is_empty()) {
                    unit.reply(&serde_json::Value::String(text))?;
                }
            }
            Ok(output) => unit.reply(&output)?,
            Err(error) => back_out(unit, error)?,
        }
    }
    Ok(())
}

fn back_out(unit: &mut Unit<'_>, error: Error) -> Result<(), Abend> {
    match error.kind() {
        ErrorKind::Rejected | ErrorKind::DoesNotFit => {
            unit.ims().reject();
            let reason = error.to_string();
            Ok(unit.reply(if reason.is_empty() { "the message was rejected" } else { &reason })?)
        }
        ErrorKind::RetryLater(after) => unit.ims().retry_later(after),
        _ => Err(error.into()),
    }
}
