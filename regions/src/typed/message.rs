//! What a handler takes and gives: JSON, plain text or nothing.

use std::borrow::Cow;

use downey_config::Name;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::json;

pub(super) const MAX_SEGMENT_BYTES: usize = 32_763;

/// How a value travels.
#[derive(PartialEq, Eq)]
pub enum Form {
    Json,
    Text,
    Nothing,
}

/// A type that travels as JSON. Derive it, or implement it for a type that has serde's traits.
#[diagnostic::on_unimplemented(note = "add #[derive(Message)] to `{Self}`")]
pub trait Message: Serialize + DeserializeOwned {}

impl<M: Message> Message for Vec<M> {}
impl<M: Message> Message for Option<M> {}
impl Message for serde_json::Value {}

/// What a handler can take: a [`Message`], a `String` with the text after the transaction code, or
/// `()` to ignore it.
#[diagnostic::on_unimplemented(
    message = "a handler cannot take `{Self}`",
    note = "take String, (), or a type with #[derive(Message)]"
)]
pub trait FromMessage: Sized {
    #[doc(hidden)]
    const FORM: Form;

    /// `queued` allows for fields that were added after the message was accepted.
    #[doc(hidden)]
    fn read_message(text: &str, queued: bool) -> Result<Self, String>;
}

/// What a handler can return or send: a [`Message`], text, or `()` for no reply.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be sent as a message",
    note = "use String, &str, (), or a type with #[derive(Message)]"
)]
pub trait ToMessage {
    #[doc(hidden)]
    const FORM: Form;

    #[doc(hidden)]
    fn write_message(&self, text: &mut String) -> Result<(), String>;
}

impl<M: Message> FromMessage for M {
    const FORM: Form = Form::Json;

    fn read_message(text: &str, queued: bool) -> Result<Self, String> {
        json::read(text, queued)
    }
}

impl FromMessage for String {
    const FORM: Form = Form::Text;

    fn read_message(text: &str, _: bool) -> Result<Self, String> {
        Ok(text.to_owned())
    }
}

impl FromMessage for () {
    const FORM: Form = Form::Nothing;

    fn read_message(_: &str, _: bool) -> Result<Self, String> {
        Ok(())
    }
}

impl<M: Message> ToMessage for M {
    const FORM: Form = Form::Json;

    fn write_message(&self, text: &mut String) -> Result<(), String> {
        let json = serde_json::to_string(self);
        text.push_str(&json.map_err(|error| format!("the message has no JSON form: {error}"))?);
        Ok(())
    }
}

macro_rules! texts {
    ($($type:ty),*) => {$(
        impl ToMessage for $type {
            const FORM: Form = Form::Text;

            fn write_message(&self, text: &mut String) -> Result<(), String> {
                text.push_str(self);
                Ok(())
            }
        }
    )*};
}

texts!(str, &str, String);

impl ToMessage for () {
    const FORM: Form = Form::Nothing;

    fn write_message(&self, _: &mut String) -> Result<(), String> {
        Ok(())
    }
}

/// Reads the segments of a queued message, without the transaction code that may start the first.
/// They are the lines of a text, or the pieces of one JSON value.
pub(crate) fn decode<'a, M: FromMessage>(
    mut segments: impl Iterator<Item = &'a [u8]>,
    may_have_code: bool,
) -> Result<M, String> {
    if M::FORM == Form::Nothing {
        return M::read_message("", true);
    }
    let first = segments.next().unwrap_or_default().trim_ascii_start();
    let mut parts = first.splitn(2, u8::is_ascii_whitespace);
    let has_code = may_have_code && parts.next().and_then(Name::from_bytes).is_some();
    let mut bytes = Cow::Borrowed(if has_code { parts.next().unwrap_or_default() } else { first });
    for segment in segments {
        if M::FORM == Form::Text {
            bytes.to_mut().push(b'\n');
        }
        bytes.to_mut().extend_from_slice(segment);
    }
    M::read_message(str::from_utf8(&bytes).map_err(|_| "it is not UTF-8")?, true)
}

/// Cuts text into segments, between characters.
pub(super) fn split(mut text: &str) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (segment, rest) = text.split_at(text.floor_char_boundary(MAX_SEGMENT_BYTES));
        text = rest;
        (!segment.is_empty()).then_some(segment.as_bytes())
    })
}
