//! How a worker calls its coordinator.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use plaitdb::internal::{Arbiter, StorageError};
use plaitdb::{Result, SqlState};

use crate::Secret;
use crate::directory::Id;
use crate::messages::{Greeting, Hello, Purpose, Welcome};
use crate::wire::Socket;

const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

#[derive(Debug)]
pub(super) struct Contact {
    /// Looked up for each call, since the coordinator may have moved.
    address: String,
    secret: Secret,
    worker: Id,
    pub cluster: Option<Id>,
}

impl Contact {
    pub(super) fn new(
        address: &str,
        secret: &Secret,
        worker: Id,
        cluster: Option<Id>,
    ) -> Result<Self> {
        if address
            .rsplit_once(':')
            .is_none_or(|(host, port)| host.is_empty() || port.parse::<u16>().is_err())
        {
            return Err(SqlState::INVALID_PARAMETER_VALUE.error(format!(
                "the coordinator's address must be HOST:PORT, not \"{address}\""
            )));
        }
        Ok(Self {
            address: address.to_owned(),
            secret: secret.clone(),
            worker,
            cluster,
        })
    }

    /// Tries until it is answered.
    pub(super) async fn call(&self, purpose: impl Fn() -> Purpose) -> Result<(Socket, Welcome)> {
        let mut pause = FIRST_PAUSE;
        loop {
            match self.call_once(purpose()).await {
                Ok((socket, greeting)) => return greeting.map(|welcome| (socket, welcome)),
                Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                    return Err(SqlState::INVALID_AUTHORIZATION_SPECIFICATION.error(format!(
                        "cannot join the coordinator at {}: {error}",
                        self.address
                    )));
                }
                Err(error) if pause == FIRST_PAUSE => {
                    tracing::info!(address = self.address, %error, "waiting for the coordinator")
                }
                Err(_) => {}
            }
            tokio::time::sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    async fn call_once(&self, purpose: Purpose) -> io::Result<(Socket, Greeting)> {
        let mut outcome = Err(ErrorKind::NotFound.into());
        for address in tokio::net::lookup_host(&self.address).await? {
            // The coordinator counts these bytes.
            outcome = Socket::connect(address, &self.secret, &Arc::default()).await;
            if outcome
                .as_ref()
                .err()
                .is_none_or(|error| error.kind() == ErrorKind::PermissionDenied)
            {
                break;
            }
        }
        let mut socket = outcome?;
        socket
            .send(&Hello {
                worker: self.worker,
                cluster: self.cluster,
                purpose,
            })
            .await?;
        socket.receive().await.map(|greeting| (socket, greeting))
    }

    /// Whether a prepared transaction has committed.
    pub(super) async fn verdict(&self, name: u128) -> Result<bool> {
        loop {
            if let Some(verdict) = self.call(|| Purpose::Ask(name)).await?.1.has_committed {
                return Ok(verdict);
            }
            tokio::time::sleep(FIRST_PAUSE * 5).await;
        }
    }
}

impl Arbiter for Contact {
    fn has_committed(&self, name: u128) -> Result<bool, StorageError> {
        let failed = |cause: String| {
            StorageError::InvalidInput(format!(
                "a prepared transaction cannot be resolved: {cause}"
            ))
        };
        let runtime =
            tokio::runtime::Handle::try_current().map_err(|error| failed(error.to_string()))?;
        runtime
            .block_on(self.verdict(name))
            .map_err(|error| failed(error.to_string()))
    }
}
