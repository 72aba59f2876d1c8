//! `downey send`

use downey_wire::http::ClientError;

use crate::cli::remote::Remote;
use crate::cli::{Failure, Outcome, output, process};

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
            let text = self.text.join(" ");
            client.transact(&text, self.key.as_deref(), !self.no_wait).await.map_err(explain)
        })?;
        reply.unwrap_or_default().segments.iter().try_for_each(output::line)
    }
}

/// IMS's message for an abend gives neither its reason nor a remedy.
fn explain(error: ClientError) -> Failure {
    match error {
        ClientError::Refused(problem) if problem.code == "DFS555" => Failure::new(format_args!(
            "{problem}\nIts work was backed out. The command QRY DEADLETTER shows the reason."
        )),
        error => error.into(),
    }
}
