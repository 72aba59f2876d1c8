//! The message that a program has been given.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use bincode::{Decode, Encode};
use downey_actors::exchange::Exchange;
use downey_actors::message::{Message, Origin, Segments};
use downey_config::Name;
use downey_runtime::Timestamp;

/// A message that a program has been given.
#[derive(Clone)]
pub struct Input(Place);

#[derive(Clone)]
enum Place {
    Server(Arc<Exchange>),
    /// A copy, and whether it is conversational.
    Child(Arc<(Message, bool)>),
}

/// What a child process is told of a message.
#[derive(Encode, Decode)]
pub(crate) struct Facts {
    code: Name,
    segments: Segments,
    lterm: Name,
    user: Option<Name>,
    arrived: Timestamp,
    retries: u32,
    is_conversational: bool,
}

impl Input {
    pub(super) fn of(exchange: Arc<Exchange>) -> Self {
        Self(Place::Server(exchange))
    }

    pub(super) fn message(&self) -> &Message {
        match &self.0 {
            Place::Server(exchange) => &exchange.message,
            Place::Child(copy) => &copy.0,
        }
    }

    /// Whether it came by a routing code that allows no update.
    pub(super) fn is_inquiry(&self) -> bool {
        matches!(&self.0, Place::Server(exchange) if exchange.inquiry.load(Ordering::Relaxed))
    }

    /// Its transaction code.
    pub fn code(&self) -> Name {
        self.message().destination
    }

    /// Its segments. The first starts with the code, if a terminal sent it and the code is not
    /// conversational.
    pub fn segments(&self) -> impl Iterator<Item = &[u8]> + Clone {
        self.message().segments.iter()
    }

    /// Whether it is a step of a conversation.
    pub fn is_conversational(&self) -> bool {
        match &self.0 {
            Place::Child(copy) => copy.1,
            Place::Server(_) => {
                self.message().terms().step.as_ref().is_some_and(|step| step.area.is_some())
            }
        }
    }

    /// The logical terminal that it came from.
    pub fn lterm(&self) -> Name {
        self.message().origin.lterm
    }

    /// The user who entered it. With security off, that is only the sender's word.
    pub fn user(&self) -> Option<Name> {
        self.message().origin.user
    }

    /// When it was entered.
    pub fn arrived(&self) -> Timestamp {
        self.message().arrived
    }

    /// How often the program has asked to get it again later.
    pub fn retries(&self) -> u32 {
        self.message().retries
    }
}

impl Facts {
    pub fn of(input: &Input) -> Self {
        Self {
            code: input.code(),
            segments: input.message().segments.without_label(),
            lterm: input.lterm(),
            user: input.user(),
            arrived: input.arrived(),
            retries: input.retries(),
            is_conversational: input.is_conversational(),
        }
    }

    pub fn into_input(self) -> Input {
        let origin = Origin { lterm: self.lterm, user: self.user };
        let mut message = Message::new(self.code, self.segments, origin, self.arrived);
        message.retries = self.retries;
        Input(Place::Child(Arc::new((message, self.is_conversational))))
    }
}
