//! What a terminal's user, or an operator, can do to its conversations.

use downey_config::Name;
use downey_runtime::{Unit, UnitError};

use super::{Conversation, Desk, EndCause};
use crate::exits::guarded;
use crate::message::{Message, Origin, Segments, clock_time};
use crate::session::Session;
use crate::{Hub, Refusal};

/// The most conversations that one terminal may hold.
const MAX_HELD: usize = 15;

/// A command about one terminal's desk.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Order {
    /// Ends the active conversation, or the one with this id.
    Exit(Option<u16>),
    Hold,
    Release(u16),
    /// Frees a terminal that waits in response mode.
    Reset,
}

impl Order {
    /// Reads a command that a terminal enters about itself. Others are the console's.
    pub fn parse(text: &str) -> Option<Self> {
        let text = text.split('.').next()?.to_ascii_uppercase();
        let words: Vec<&str> = text.split_ascii_whitespace().collect();
        let is = |verb: &str| words.first().is_some_and(|it| it.len() > 3 && verb.starts_with(it));
        let id = match words.get(1..)? {
            [] => None,
            ["CONV" | "CONVERSATION", id] => Some(id.parse().ok()?),
            _ => return None,
        };
        match id {
            _ if is("/EXIT") => Some(Self::Exit(id)),
            None if is("/HOLD") => Some(Self::Hold),
            Some(id) if is("/RELEASE") => Some(Self::Release(id)),
            _ => None,
        }
    }
}

impl Hub {
    /// Carries out an order. Gives what the terminal is to see, or why nothing was done.
    pub(crate) async fn order(
        &self,
        terminal: Name,
        order: Order,
    ) -> Result<Result<Segments, &'static str>, UnitError> {
        self.order_if(terminal, order, |_| Ok(())).await
    }

    async fn order_if<E: From<UnitError>>(
        &self,
        terminal: Name,
        order: Order,
        is_allowed: impl Fn(&Desk) -> Result<(), E>,
    ) -> Result<Result<Segments, &'static str>, E> {
        let carry_out = async |unit: &mut Unit| {
            let mut desk = Desk::hold(unit, terminal).await?;
            if let Err(refusal) = is_allowed(&desk) {
                return Ok(Err(refusal));
            }
            let shown = self.apply(unit, terminal, &mut desk, order)?;
            if shown.is_ok() {
                desk.write(unit, terminal)?;
            }
            Ok(Ok(shown))
        };
        self.transact(carry_out).await?.0
    }

    /// As [`Hub::order`], for a terminal's own user, who may not touch another's conversations.
    pub(crate) async fn order_at(
        &self,
        session: &Session,
        order: Order,
    ) -> Result<Result<Segments, &'static str>, Refusal> {
        let (terminal, principal) = (session.name, session.principal());
        let may = |it: &Conversation| self.authorise_conversation(&principal, terminal, it.user);
        self.order_if(terminal, order, |desk| desk.conversations().try_for_each(may)).await
    }

    fn apply(
        &self,
        unit: &mut Unit,
        terminal: Name,
        desk: &mut Desk,
        order: Order,
    ) -> Result<Result<Segments, &'static str>, UnitError> {
        const NONE_ACTIVE: &str = "DFS180 NO ACTIVE CONVERSATION IN PROCESS";
        const NOT_HELD: &str = "DFS184 NO CONVERSATION WITH THIS ID IS HELD; /DIS CONV LISTS THEM";
        const BUSY: &str = "DFS181 A CONVERSATION OR A REPLY IS IN PROCESS; WAIT, /HOLD OR /EXIT";
        let now = self.env().now();
        let line = |text: String| Ok([text].into_iter().collect());
        let take_held = |desk: &mut Desk, id| {
            let place = desk.held.iter().position(|held| held.id == id)?;
            Some(desk.held.remove(place))
        };
        Ok(match order {
            Order::Exit(id) => {
                let active = desk.active.take_if(|active| id.is_none_or(|id| id == active.id));
                if active.is_some() {
                    desk.awaited = None;
                }
                let Some(ended) = active.or_else(|| take_held(desk, id?)) else {
                    return Ok(Err(if id.is_some() { NOT_HELD } else { NONE_ACTIVE }));
                };
                self.cut_short(unit, terminal, &ended, EndCause::Exit)?;
                line(format!("DFS058I {} EXIT COMMAND COMPLETED", clock_time(now)))
            }
            Order::Hold | Order::Release(_) if desk.awaited.is_some() => Err(BUSY),
            Order::Hold if desk.held.len() >= MAX_HELD => {
                Err("DFS181 THIS TERMINAL HOLDS 15 CONVERSATIONS; /EXIT CONV ID ENDS ONE")
            }
            Order::Hold => desk.active.take().map_or(Err(NONE_ACTIVE), |active| {
                let id = active.id;
                desk.held.push(Conversation { used: now, ..active });
                line(format!("DFS999I HELD CONVERSATION ID IS {id:04}"))
            }),
            Order::Release(_) if desk.active.is_some() => Err(BUSY),
            Order::Release(id) => take_held(desk, id).ok_or(NOT_HELD).map(|held| {
                desk.active.insert(Conversation { used: now, ..held }).last_output.clone()
            }),
            Order::Reset => {
                desk.awaited = desk.awaited.filter(|_| desk.active.is_some());
                Ok(Segments::default())
            }
        })
    }

    /// Accounts for a conversation that its program did not end, and tells the exit.
    pub(super) fn cut_short(
        &self,
        unit: &mut Unit,
        terminal: Name,
        conversation: &Conversation,
        cause: EndCause,
    ) -> Result<(), UnitError> {
        self.desks.count_one_less();
        self.tell_conversation_end(unit, terminal, (&conversation.spa, conversation.user), cause)
    }

    pub(super) fn tell_conversation_end(
        &self,
        unit: &mut Unit,
        terminal: Name,
        (spa, user): (&super::Spa, Option<Name>),
        cause: EndCause,
    ) -> Result<(), UnitError> {
        let exit = self.exits.conversation_end.as_ref();
        let ended = || exit?.ended(terminal, spa, cause);
        let Ok(Some(text)) = guarded("conversation-end", ended) else { return Ok(()) };
        let segments: Segments = [text].into_iter().collect();
        let queue = Name::from_bytes(segments.first_word()).and_then(|code| self.queues.get(&code));
        let Some(queue) = queue.filter(|queue| queue.definition.spa_bytes.is_none()) else {
            tracing::warn!("the conversation-end exit gave input for no ordinary transaction");
            return Ok(());
        };
        let origin = Origin { lterm: terminal, user };
        self.send(unit, &Message::new(queue.definition.code, segments, origin, self.env().now()))
    }
}
