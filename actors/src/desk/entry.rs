//! Input that starts with a slash: a request of the terminal itself, or a command for the console.

use std::sync::atomic::Ordering;

use super::{Order, Request};
use crate::console::{Issuer, Source};
use crate::input::Entry;
use crate::message::Answer;
use crate::security::Way;
use crate::session::Session;
use crate::{Hub, Refusal};

impl Hub {
    pub(crate) async fn enter_command(
        &self,
        session: &Session,
        mut entry: Entry,
    ) -> Result<Answer, Refusal> {
        if entry.key.is_some() {
            return Err(Refusal::Invalid("a command takes no idempotency key."));
        }
        let text = entry.segments.to_text().join(" ");
        session.node.iter().for_each(|node| node.stir());
        let user = session.node.as_ref().and_then(|node| node.state().user).map(|user| user.name);
        let (request, order) = (Request::parse(&text), Order::parse(&text));
        let principal = session.principal();
        let signs_on = principal.way == Way::Screen && request.is_some_and(Request::signs_on);
        if self.needs_sign_on().await? && !signs_on {
            self.authorise_session(session, &mut entry.origin)?;
        }
        let source = Source::Terminal(self.source_of(session));
        let issuer = Issuer::new(source, user.or(entry.origin.user)).proved_by(principal);
        if (request.is_some() || order.is_some()) && !self.presence.takes_input() {
            return Err(self.presence.not_active());
        }
        if let Some(request) = request {
            let grant = async {
                self.grant(session, request, &text).await.map(|shown| match shown {
                    Ok(line) => Answer::Reply([line].into_iter().collect()),
                    Err(line) => Answer::Rejected([line].into_iter().collect()),
                })
            };
            return self.command_of_terminal(&issuer, &text, grant).await;
        }
        if let Some(order) = order {
            let carry_out = async {
                session.engaged.store(true, Ordering::Relaxed);
                let refused = |why| Answer::Rejected([why].into_iter().collect());
                Ok(self.order_at(session, order).await?.map_or_else(refused, Answer::Reply))
            };
            return self.command_of_terminal(&issuer, &text, carry_out).await;
        }
        let reply = self.command_from(issuer, text).await?;
        let lines =
            reply.text.iter().map(|line| if line.is_empty() { " " } else { line }).collect();
        Ok(if reply.rc == 0 { Answer::Reply(lines) } else { Answer::Rejected(lines) })
    }
}
