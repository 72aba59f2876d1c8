//! `downey console`

use std::io::{self, IsTerminal, Write};

use downey_wire::http::ClientError;

use crate::cli::remote::Remote;
use crate::cli::{Failure, Outcome, lines, output, process};

#[derive(clap::Args)]
pub struct Console {
    #[command(flatten)]
    remote: Remote,
}

impl Console {
    pub fn run(self) -> Outcome {
        process::block_on(self.converse())
    }

    async fn converse(&self) -> Outcome {
        let mut client = self.remote.connect().await?;
        let prompt = match io::stdin().is_terminal() {
            true => Some(format!("{}> ", client.status().await?.id.escape_debug())),
            false => None,
        };
        let (mut lines, mut entered, mut failed) = (lines::from_standard_input(), 0, 0);
        loop {
            if let Some(prompt) = &prompt {
                let _ = io::stderr().write_all(prompt.as_bytes());
            }
            let Some(line) = lines.next().transpose()? else { break };
            if line.text.is_empty() {
                continue;
            }
            entered += 1;
            match client.command(&line.text).await {
                Ok(reply) => {
                    reply.text.iter().try_for_each(output::line)?;
                    failed += u64::from(reply.rc != 0);
                }
                // A script cannot go on from a command whose fate is unknown. An operator can.
                Err(error) if prompt.is_some() || matches!(error, ClientError::Refused(_)) => {
                    Failure::from(error).report();
                    failed += 1;
                }
                Err(error) => {
                    let number = line.number;
                    return Err(Failure::new(format_args!("stopped at line {number}: {error}")));
                }
            }
        }
        if prompt.is_some() {
            output::note("");
        }
        match failed {
            0 => Ok(()),
            _ => Err(Failure::new(format_args!("{failed} of {entered} commands failed"))),
        }
    }
}
