//! Who a client command is. No password is ever an argument, which other users could see.

use std::io::{IsTerminal, stdin};
use std::path::PathBuf;
use std::sync::OnceLock;

use console::Term;
use downey_actors::security::check_password;
use downey_wire::credentials::{Credentials, USER_VARIABLE};
use downey_wire::http::Client;

use super::{Failure, Outcome, lines};
use crate::Name;

#[derive(clap::Args, Clone, Default)]
pub struct Identity {
    /// Who signs on, with $DOWNEY_PASSWORD or at a prompt [default: $DOWNEY_USER, or $USER]
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    /// A file with a token, or with USER:PASSWORD [default: $DOWNEY_CREDENTIALS]
    #[arg(long, value_name = "FILE", conflicts_with = "user")]
    credentials: Option<PathBuf>,
}

impl Identity {
    /// The name that is given, or else that of whoever runs this process.
    pub fn user(&self) -> Option<String> {
        let variable = |name| std::env::var(name).ok();
        self.user.clone().or_else(|| variable(USER_VARIABLE)).or_else(|| variable("USER"))
    }

    /// Gives `client` the credentials that are at hand. If there are none and the system needs some,
    /// it asks at a terminal, once for the whole process.
    pub async fn present(&self, mut client: Client) -> Outcome<Client> {
        static TYPED: OnceLock<Credentials> = OnceLock::new();
        let found = Credentials::find(self.user.as_deref(), self.credentials.as_deref())?;
        client.credentials = found.or_else(|| TYPED.get().cloned());
        if let Some(user) = self.user().filter(|_| client.credentials.is_none() && can_ask())
            && client.status().await.is_ok_and(|status| status.secured)
        {
            let typed = Credentials::password(&user, ask(&format!("Password of {user}: "))?);
            client.credentials = Some(TYPED.get_or_init(|| typed).clone());
            // A slip must cost one attempt, and not one for each later request.
            let response = client.request("GET", "/v1/openapi.json", &[], &[]).await?;
            if response.status == 401 {
                return super::remote::answer::<()>(&response).map(|()| client);
            }
        }
        Ok(client)
    }
}

fn can_ask() -> bool {
    stdin().is_terminal() && Term::stderr().is_term()
}

fn ask(prompt: &str) -> Outcome<String> {
    let terminal = Term::stderr();
    terminal.write_str(prompt)?;
    Ok(terminal.read_secure_line()?)
}

/// A new password for `user`: typed twice at a terminal, or else the first line of standard input.
pub fn new_password(user: Name) -> Outcome<String> {
    let password = match can_ask() {
        true => ask(&format!("New password of {user}: "))?,
        false => {
            lines::from_standard_input().next().transpose()?.map(|it| it.text).unwrap_or_default()
        }
    };
    check_password(user, &password).map_err(|why| {
        Failure::new(format_args!(
            "{why} Type one, or give it on standard input. Nothing was changed."
        ))
    })?;
    if can_ask() && ask("Again: ")? != password {
        return Err(Failure::new("the two differ. Nothing was changed."));
    }
    Ok(password)
}

/// The keyword that gives a password in a command.
pub fn password_clause(password: &str) -> String {
    format!("PASSWORD('{}')", password.replace('\'', "''"))
}
