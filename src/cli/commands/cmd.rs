//! `downey cmd`

use downey_wire::http::ClientError;

use crate::cli::remote::Remote;
use crate::cli::{Failure, Outcome, output, process};

#[derive(clap::Args)]
pub struct Cmd {
    #[command(flatten)]
    remote: Remote,
    /// Print the system's JSON reply
    #[arg(long)]
    json: bool,
    /// The command, such as "/DISPLAY TRAN ALL"; several words are joined by blanks
    #[arg(required = true)]
    command: Vec<String>,
}

impl Cmd {
    pub fn run(self) -> Outcome {
        let answer = process::block_on(async {
            Ok(self.remote.connect().await?.command(&self.command.join(" ")).await)
        })?;
        if let (true, Err(ClientError::Refused(problem))) = (self.json, &answer) {
            output::line(serde_json::to_string(problem)?)?;
        }
        let reply = answer?;
        if self.json {
            output::line(serde_json::to_string(&reply)?)?;
        } else {
            reply.text.iter().try_for_each(output::line)?;
        }
        if reply.rc == 0 { Ok(()) } else { Err(Failure::SILENT) }
    }
}
