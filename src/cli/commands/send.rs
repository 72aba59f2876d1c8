//! `downey send`

use crate::cli::remote::Remote;
use crate::cli::{Outcome, output, process};

#[derive(clap::Args)]
pub struct Send {
    #[command(flatten)]
    remote: Remote,
    /// An idempotency key: the transaction runs once, however often it is sent
    #[arg(long)]
    key: Option<String>,
    /// Return once the input is durable, without the reply
    #[arg(long)]
    no_wait: bool,
    /// The transaction code and its data; several words are joined by blanks
    #[arg(required = true, allow_negative_numbers = true)]
    text: Vec<String>,
}

impl Send {
    pub fn run(self) -> Outcome {
        let reply = process::block_on(async {
            let mut client = self.remote.connect().await?;
            Ok(client.transact(&self.text.join(" "), self.key.as_deref(), !self.no_wait).await?)
        })?;
        reply.unwrap_or_default().segments.iter().try_for_each(output::line)
    }
}
