//! What a client signs on with, and where the command-line clients find it.

use std::fmt;
use std::path::Path;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

/// The variable that names the user.
pub const USER_VARIABLE: &str = "DOWNEY_USER";
/// The variable that holds a password or a ticket.
pub const PASSWORD_VARIABLE: &str = "DOWNEY_PASSWORD";
const TOKEN_VARIABLE: &str = "DOWNEY_TOKEN";
const FILE_VARIABLE: &str = "DOWNEY_CREDENTIALS";

/// A user with a password or a ticket, or else a token. `Debug` leaves the secret out.
#[derive(Clone, PartialEq, Eq)]
pub struct Credentials {
    user: String,
    secret: String,
}

/// Why the credentials that were given cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct BadCredentials(String);

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

impl Credentials {
    /// A user, with a password or a ticket.
    pub fn password(user: impl Into<String>, password: impl Into<String>) -> Self {
        Self { user: user.into(), secret: password.into() }
    }

    /// An API token, which names its user itself.
    pub fn token(token: impl Into<String>) -> Self {
        Self::password("", token)
    }

    /// Those in `file`, or else in `DOWNEY_TOKEN`, `DOWNEY_PASSWORD` or the file that
    /// `DOWNEY_CREDENTIALS` names, in that order. A password is for `user`, or else `DOWNEY_USER`.
    #[doc(hidden)]
    pub fn find(user: Option<&str>, file: Option<&Path>) -> Result<Option<Self>, BadCredentials> {
        if let Some(file) = file {
            return Self::in_file(file).map(Some);
        } else if let Some(token) = variable(TOKEN_VARIABLE) {
            return Ok(Some(Self::token(token.trim())));
        }
        match (
            variable(PASSWORD_VARIABLE),
            user.map(String::from).or_else(|| variable(USER_VARIABLE)),
        ) {
            (Some(password), Some(user)) => Ok(Some(Self::password(user, password))),
            (Some(_), None) => Err(BadCredentials(format!(
                "{PASSWORD_VARIABLE} is set, and no user is named. Set {USER_VARIABLE} too."
            ))),
            (None, _) => {
                variable(FILE_VARIABLE).map(|file| Self::in_file(file.as_ref())).transpose()
            }
        }
    }

    fn in_file(file: &Path) -> Result<Self, BadCredentials> {
        let unusable = |why: &dyn fmt::Display| {
            let form = "It takes one line: a token, or USER:PASSWORD.";
            BadCredentials(format!(
                "the credentials in {} cannot be read: {why}. {form}",
                file.display()
            ))
        };
        let text = std::fs::File::open(file)
            .and_then(|file| std::io::read_to_string(std::io::Read::take(file, 4096)));
        let text = text.map_err(|error| unusable(&error))?;
        let line = text.trim_start_matches('\u{feff}').trim();
        match line.split_once(':') {
            _ if line.is_empty() || line.contains('\n') => {
                Err(unusable(&"it has no line, or several"))
            }
            Some((user, password)) => Ok(Self::password(user.trim(), password.trim())),
            None => Ok(Self::token(line)),
        }
    }

    /// The user; empty for a token.
    #[doc(hidden)]
    pub fn user(&self) -> &str {
        &self.user
    }

    /// The password, ticket or token.
    #[doc(hidden)]
    pub fn secret(&self) -> &str {
        &self.secret
    }

    /// The value of an HTTP `Authorization` header. It is always Basic, which takes any text.
    #[doc(hidden)]
    pub fn authorization(&self) -> String {
        format!("Basic {}", BASE64_STANDARD.encode(format!("{}:{}", self.user, self.secret)))
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Credentials").field("user", &self.user).finish_non_exhaustive()
    }
}
