//! The client for programs that are not async.

use std::io;

use downey_wire::http::CommandReply;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::runtime::{Builder, Runtime};

use crate::{Client, ClientError};

/// A [`Client`] whose calls block. Threads may share one. Do not use it in async code.
pub struct BlockingClient {
    client: Client,
    runtime: Runtime,
}

impl BlockingClient {
    /// Takes over a client that has made no call yet. Fails if the process is out of file
    /// descriptors.
    pub fn new(client: Client) -> io::Result<Self> {
        Ok(Self { client, runtime: Builder::new_current_thread().enable_all().build()? })
    }

    /// As [`Client::send`].
    pub fn send(&self, text: &str) -> Result<Vec<String>, ClientError> {
        self.runtime.block_on(self.client.send(text))
    }

    /// As [`Client::send_no_wait`].
    pub fn send_no_wait(&self, text: &str) -> Result<(), ClientError> {
        self.runtime.block_on(self.client.send_no_wait(text))
    }

    /// As [`Client::call`].
    pub fn call<R: DeserializeOwned>(
        &self,
        code: &str,
        message: &impl Serialize,
    ) -> Result<R, ClientError> {
        self.runtime.block_on(self.client.call(code, message))
    }

    /// As [`Client::call_no_wait`].
    pub fn call_no_wait(&self, code: &str, message: &impl Serialize) -> Result<(), ClientError> {
        self.runtime.block_on(self.client.call_no_wait(code, message))
    }

    /// As [`Client::command`].
    pub fn command(&self, command: &str) -> Result<CommandReply, ClientError> {
        self.runtime.block_on(self.client.command(command))
    }
}
