//! Commands on their way to a running system, in the name of whoever runs this process.

use downey_wire::credentials::Credentials;
use downey_wire::http::{COMMANDS_PATH, Client, ClientError, CommandReply, Problem, Response};
use serde_json::{Value, json};

use super::Outcome;
use super::remote::Remote;

#[derive(clap::Args, Clone)]
pub struct Operator {
    #[command(flatten)]
    remote: Remote,
    /// The members that are to take the commands [default: all]
    #[arg(long, value_name = "MEMBER,...", value_delimiter = ',')]
    route: Vec<String>,
}

impl Operator {
    pub async fn connect(&self) -> Outcome<Client> {
        self.remote.connect().await
    }

    /// Enters a command. One that fails is still `Ok`, with its `rc` set.
    pub async fn command(
        &self,
        client: &mut Client,
        text: &str,
    ) -> Result<CommandReply, ClientError> {
        let response = self.command_as(client, text, None).await?;
        serde_json::from_slice(&response.body).map_err(|cause| self.bad_reply(cause))
    }

    /// Enters a command, and asks for an answer of the media type `accept`.
    pub async fn command_as(
        &self,
        client: &mut Client,
        text: &str,
        accept: Option<&str>,
    ) -> Result<Response, ClientError> {
        let mut body = json!({ "command": text });
        if !self.route.is_empty() {
            body["route"] = self.route.clone().into();
        }
        self.call(client, COMMANDS_PATH, Some(body), accept).await
    }

    /// Posts `body`, or without one gets `path`. Gives only a response of status 200.
    pub async fn call(
        &self,
        client: &mut Client,
        path: &str,
        body: Option<Value>,
        accept: Option<&str>,
    ) -> Result<Response, ClientError> {
        // With security off, the audit trail takes the user at its word.
        let user = self.remote.identity.user().filter(|_| client.credentials.is_none());
        let credentials = user.map(|user| Credentials::password(user, "").authorization());
        let headers = [
            body.as_ref().map(|_| ("Content-Type", "application/json")),
            credentials.as_deref().map(|credentials| ("Authorization", credentials)),
            accept.map(|accept| ("Accept", accept)),
        ];
        let headers: Vec<_> = headers.into_iter().flatten().collect();
        let method = if body.is_some() { "POST" } else { "GET" };
        let body = body.map(|body| body.to_string()).unwrap_or_default();
        let response = client.request(method, path, &headers, body.as_bytes()).await?;
        let status = response.status;
        if status == 200 {
            return Ok(response);
        }
        Err(match serde_json::from_slice::<Problem>(&response.body) {
            Ok(problem) if !problem.code.is_empty() => {
                ClientError::Refused(Problem { status, ..problem })
            }
            _ => self.bad_reply(format!("status {status} came without a problem code")),
        })
    }

    fn bad_reply(&self, cause: impl ToString) -> ClientError {
        ClientError::BadReply { address: self.remote.address().into(), cause: cause.to_string() }
    }
}
