//! The commands that a terminal's user enters about the terminal itself.

use std::sync::atomic::Ordering;

use downey_config::Name;

use super::nodes::{Manner, Node, State};
use crate::message::clock_time;
use crate::session::Session;
use crate::{Hub, Refusal};

/// One of those commands.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Request {
    SignOn {
        user: Name,
        descriptor: Option<Name>,
        has_password: bool,
    },
    SignOff,
    /// A destination, and whether it is to be a transaction.
    Set(Name, bool),
    Reset,
    Behave(Manner),
    LogOff,
    ShowMaster,
    /// Its form. The input is not repeated, since it may hold a password.
    Malformed(&'static str),
}

impl Request {
    /// Gives its verb too. Any other command is the console's.
    pub fn parse(text: &str) -> Option<(&'static str, Self)> {
        const VERBS: [&str; 8] =
            ["/SIGN", "/SET", "/RESET", "/TEST", "/EXCLUSIVE", "/END", "/RCLSDST", "/RDISPLAY"];
        let text = text.split('.').next()?.to_ascii_uppercase();
        let words: Vec<&str> = text.split_ascii_whitespace().collect();
        let (word, rest) = words.split_first()?;
        let verb = VERBS.into_iter().find(|verb| word.len() > 3 && verb.starts_with(word))?;
        let set = |name: &str, is_code| name.parse().ok().map(|name| Self::Set(name, is_code));
        let request = match (verb, rest) {
            ("/SIGN", [] | ["OFF"]) => Self::SignOff,
            ("/SIGN", _) => Self::sign_on(rest.strip_prefix(&["ON"]).unwrap_or(rest)).unwrap_or(
                Self::Malformed("/SIGN ON user [password] [USERD descriptor], or /SIGN OFF"),
            ),
            ("/SET", _) => match rest {
                ["TRAN" | "TRANS" | "TRANSACTION", name] => set(name, true),
                ["LTERM", name] => set(name, false),
                _ => None,
            }
            .unwrap_or(Self::Malformed("/SET TRAN code, or /SET LTERM name")),
            ("/RESET", []) => Self::Reset,
            ("/TEST", []) => Self::Behave(Manner::Echo),
            ("/EXCLUSIVE", []) => Self::Behave(Manner::Exclusive),
            ("/END", []) => Self::Behave(Manner::Plain),
            ("/RCLSDST", []) => Self::LogOff,
            ("/RDISPLAY", [] | ["MASTER"]) => Self::ShowMaster,
            _ => return None,
        };
        Some((&verb[1..], request))
    }

    /// Whether what [`Request::parse`] gave is `/SIGN ON`, in any form.
    pub fn signs_on((verb, request): (&str, Self)) -> bool {
        verb == "SIGN" && request != Self::SignOff
    }

    fn sign_on(words: &[&str]) -> Option<Self> {
        let (words, descriptor) = match words {
            [others @ .., "USERD", name] => (others, Some(name.parse().ok()?)),
            _ => (words, None),
        };
        let (user, password) = words.split_first().filter(|(_, rest)| rest.len() <= 1)?;
        Some(Self::SignOn {
            user: user.parse().ok()?,
            descriptor,
            has_password: !password.is_empty(),
        })
    }
}

impl Hub {
    /// Carries out a request. Gives what the terminal is to see, or why nothing was done.
    pub(crate) async fn grant(
        &self,
        session: &Session,
        (verb, request): (&str, Request),
        text: &str,
    ) -> Result<Result<String, String>, Refusal> {
        let time = clock_time(self.env().now());
        let rejected = |why| format!("DFS3649A {time} /SIGN COMMAND REJECTED: {why}.");
        if let Some(node) = session.node.as_deref().filter(|_| request != Request::ShowMaster) {
            self.authorise_change(&session.principal(), node).await?;
        }
        let node = match (request, &session.node) {
            (_, Some(node)) if self.security.is_on() && Request::signs_on((verb, request)) => {
                let user = self.sign_on_securely(session, node, text).await?;
                return Ok(user
                    .map(|user| self.session_status(node, user, false))
                    .map_err(rejected));
            }
            (Request::ShowMaster, _) => {
                let Some(master) = self.lterms.master() else {
                    return Ok(Err("CMD007 This system has no master terminal.".into()));
                };
                return Ok(Ok(format!("LTERM {master} NODE {}", self.attach(master).name)));
            }
            (Request::Malformed(form), _) => return Ok(Err(format!("CMD001 Expected {form}."))),
            (_, Some(node)) => node,
            (_, None) => {
                let remedy = "Over HTTP, give lterm.";
                return Ok(Err(format!("CMD005 /{verb} needs a terminal with a name. {remedy}")));
            }
        };
        node.stir();
        match request {
            Request::SignOn { user, descriptor, has_password } => {
                return Ok(match self.sign_on(node, user, descriptor).await? {
                    Ok(()) => Ok(self.session_status(node, user, has_password)),
                    Err(why) => Err(rejected(why)),
                });
            }
            Request::SignOff => self.sign_off(node).await?,
            Request::LogOff => {
                self.sign_off(node).await?;
                session.has_logged_off.store(true, Ordering::Relaxed);
            }
            Request::Set(name, is_code) => {
                let is_lterm = self.lterms.get(name).is_some() || self.desks.nodes.expects(name);
                if !if is_code { self.queues.contains_key(&name) } else { is_lterm } {
                    return Err(Refusal::Unknown(name.to_string()));
                }
                self.authorise_destination(&session.principal(), name)?;
                self.change_node(node, |state| State { preset: Some(name), ..state }).await?;
            }
            Request::Reset => {
                self.change_node(node, |state| State { preset: None, ..state }).await?
            }
            Request::Behave(manner) => {
                self.change_node(node, |state| State { manner, ..state }).await?;
            }
            Request::ShowMaster | Request::Malformed(_) => {}
        }
        Ok(Ok(format!("DFS058I {time} {verb} COMMAND COMPLETED")))
    }

    fn session_status(&self, node: &Node, user: Name, has_password: bool) -> String {
        let (id, lterm) = (self.settings.system.id, self.source_at(node));
        let unchecked = if has_password { " (THE PASSWORD WAS NOT CHECKED)" } else { "" };
        format!(
            "DFS3650I SESSION STATUS FOR {id} NODE {} USER {user} LTERM {lterm}{unchecked}",
            node.name
        )
    }
}
