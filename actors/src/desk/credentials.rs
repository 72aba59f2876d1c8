//! `/SIGN ON` while security is on.

use downey_config::Name;

use super::Node;
use crate::security::{Way, without_group};
use crate::session::Session;
use crate::{Hub, Refusal};

const FORM: &str =
    "expected /SIGN ON user password [GROUP group] [NEWPW password] [USERD descriptor]";

/// The words of the command. A password keeps its letter case, and its blanks and periods.
pub(crate) struct Typed<'t> {
    user: &'t str,
    password: &'t str,
    new_password: Option<&'t str>,
    descriptor: Option<Name>,
}

fn first_and_rest(text: &str) -> (&str, &str) {
    let text = text.trim();
    text.split_once(char::is_whitespace).map_or((text, ""), |(first, rest)| (first, rest.trim()))
}

/// What stands before the word `keyword`, and after it if it is there.
fn around<'t>(text: &'t str, keyword: &str) -> (&'t str, Option<&'t str>) {
    let found = format!(" {} ", text.to_ascii_uppercase()).find(&format!(" {keyword} "));
    found.map_or((text, None), |at| (text[..at].trim(), Some(text[at + keyword.len()..].trim())))
}

impl<'t> Typed<'t> {
    /// Takes `GROUP name` from the end of the password. An older password may end in such words, so
    /// they count only if `is_group` knows the name.
    fn take_group(&mut self, is_group: impl Fn(Name) -> bool) -> Option<Name> {
        let (rest, group) = without_group(self.password)?;
        is_group(group).then(|| self.password = rest)?;
        Some(group)
    }

    pub(crate) fn read(command: &'t str) -> Option<Self> {
        let (first, rest) = first_and_rest(first_and_rest(command).1);
        let (user, rest) =
            if first.eq_ignore_ascii_case("ON") { first_and_rest(rest) } else { (first, rest) };
        let (rest, descriptor) = around(rest, "USERD");
        let (password, new_password) = around(rest, "NEWPW");
        Some(Self {
            user,
            password,
            new_password,
            descriptor: descriptor.map(str::parse).transpose().ok()?,
        })
    }
}

impl Hub {
    /// Verifies the user of `/SIGN ON`, and puts it at the terminal. Gives the user, or why not.
    pub(super) async fn sign_on_securely(
        &self,
        session: &Session,
        node: &Node,
        command: &str,
    ) -> Result<Result<Name, String>, Refusal> {
        let Some(mut typed) = Typed::read(command) else { return Ok(Err(FORM.into())) };
        let group = typed.take_group(|name| self.is_group(name));
        let mut principal = session.principal();
        let is_same = principal.user().is_some_and(|it| Ok(it) == typed.user.parse());
        let is_screen = principal.way == Way::Screen;
        if !is_same && !is_screen {
            self.violation(&principal, "sign-on failed: it named another user".into());
            return Ok(Err("this way in signs on only the user whose credentials it has".into()));
        }
        if !is_same || !typed.password.is_empty() {
            principal = match self.authenticate(principal, typed.user, typed.password).await {
                Err(Refusal::NotSignedOn(_)) => {
                    return Ok(Err("wrong user or password, or the user is locked out".into()));
                }
                verified => verified?,
            };
        }
        if let Some(Err(refusal)) = group.map(|group| self.require_member(&principal, group)) {
            return Ok(Err(refusal.to_string().trim_end_matches('.').into()));
        }
        // A screen has the terminal to itself, so whoever was there before has left.
        let occupied = Some(node).filter(|_| !is_screen);
        if let Err(refusal) = self.authorise_terminal(&principal, session.name, occupied) {
            return Ok(Err(refusal.to_string().trim_end_matches('.').into()));
        }
        if let Some(password) = typed.new_password {
            match self.renew_password(principal, password).await? {
                Ok(renewed) => principal = renewed,
                Err(why) => return Ok(Err(why.trim_end_matches('.').into())),
            }
        }
        let Some(user) = principal.user() else { return Ok(Err(FORM.into())) };
        let seated = self.sign_on(node, user, typed.descriptor).await?;
        match &seated {
            Ok(()) if is_screen => session.seat(principal),
            Ok(()) => {}
            Err(why) => {
                let why: String = why.chars().take(300).collect();
                self.violation(&principal, format!("sign-on failed at {}: {why}", node.name));
            }
        }
        Ok(seated.map(|()| user))
    }
}
