//! `downey secure` and `downey password`

use downey_actors::security::leave_administrator;
use downey_runtime::{DataFolder, Env, OpenError};

use crate::Name;
use crate::cli::credentials::{new_password, password_clause};
use crate::cli::folder::Folder;
use crate::cli::operator::Operator;
use crate::cli::{Failure, Outcome, Product, output, process, remote};

#[derive(clap::Args)]
pub struct Secure {
    #[command(flatten)]
    folder: Folder,
    /// The administrator, whose password is asked for, or read from standard input
    #[arg(value_name = "USER")]
    administrator: Name,
}

impl Secure {
    pub fn run(self, product: &Product) -> Outcome {
        let Self { folder, administrator: name } = self;
        folder.require_system(product)?;
        let (env, data, settings) = (Env::real(), folder.data(), folder.settings()?);
        let password = new_password(name)?;
        let when = process::block_on(async {
            let in_use = match DataFolder::open(&env, &data, &settings) {
                Err(in_use @ OpenError::InUse(_)) => in_use,
                opened => {
                    let _held = opened?;
                    leave_administrator(&env, &data, name, &password)
                        .map_err(Failure::writing(&data))?;
                    return Ok("From the system's next start, security is on");
                }
            };
            let mut client = remote::holder(&data).ok_or(in_use)?.connect().await?;
            if client.credentials.is_none() && client.status().await?.secured {
                return Err(Failure::new(
                    "security is on already. Give an administrator's credentials; if those are \
                     lost, stop the system and run this again.",
                ));
            }
            let command =
                format!("UPD SECURITY START(CHECKS) ADMIN({name}) {}", password_clause(&password));
            match client.command(&command).await? {
                reply if reply.rc == 0 => Ok("Security is on"),
                reply => Err(Failure::new(reply.text.join("\n"))),
            }
        })?;
        output::line(format_args!("{when}, and {name} is an administrator."))
    }
}

#[derive(clap::Args)]
pub struct Password {
    #[command(flatten)]
    operator: Operator,
    /// Whose password it is. The new one is asked for, or read from standard input
    #[arg(value_name = "USER")]
    owner: Name,
}

impl Password {
    pub fn run(self) -> Outcome {
        let Self { operator, owner } = self;
        // The old password is asked for first.
        process::block_on(async { operator.connect().await.map(drop) })?;
        let command =
            format!("UPD USERID NAME({owner}) {}", password_clause(&new_password(owner)?));
        super::cmd::enter(&operator, &command, false)
    }
}
