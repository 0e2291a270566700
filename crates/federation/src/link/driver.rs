//! Runs a connection within the task that uses it, so that rows never change threads.

use std::future::poll_fn;
use std::pin::pin;
use std::task::{Context, Poll};

use plaitdb_functions::{Error, SqlState};
use tokio::io::BufReader;
use tokio_postgres::error::Severity;
use tokio_postgres::tls::NoTlsStream;

use super::connect::Wire;

type Connection = tokio_postgres::Connection<BufReader<Box<dyn Wire>>, NoTlsStream>;

pub(crate) struct Driver {
    connection: Connection,
    server: String,
    /// Why the connection has ended, once it has.
    ending: Option<String>,
    /// Whether the server may still be at work on a request.
    pub is_busy: bool,
}

/// With the state, if the server has given one that Plait has too.
pub(super) fn describe(error: &tokio_postgres::Error) -> (Option<SqlState>, String) {
    match (error.as_db_error(), std::error::Error::source(error)) {
        (Some(reported), _) => (
            SqlState::from_code(reported.code().code()),
            reported.message().to_owned(),
        ),
        (None, Some(cause)) => (None, cause.to_string()),
        (None, None) => (None, error.to_string()),
    }
}

impl Driver {
    pub(super) fn new(connection: Connection, server: String) -> Self {
        Self {
            connection,
            server,
            ending: None,
            is_busy: false,
        }
    }

    pub(crate) fn server(&self) -> &str {
        &self.server
    }

    /// `work` makes requests through this connection's client.
    pub(crate) async fn drive<T>(
        &mut self,
        work: impl Future<Output = Result<T, tokio_postgres::Error>>,
    ) -> Result<T, Error> {
        let mut work = pin!(work);
        self.is_busy = true;
        let outcome = poll_fn(|context| {
            let polled = match work.as_mut().poll(context) {
                Poll::Pending => {
                    self.exchange(context);
                    work.as_mut().poll(context)
                }
                ready => ready,
            };
            match (polled, &self.ending) {
                (Poll::Pending, Some(cause)) => Poll::Ready(Err(self.lost(cause))),
                (polled, _) => polled.map_err(|error| self.failed(&error)),
            }
        });
        let value = outcome.await?;
        self.is_busy = false;
        Ok(value)
    }

    fn exchange(&mut self, context: &mut Context) {
        while self.ending.is_none() {
            self.ending = match self.connection.poll_message(context) {
                Poll::Pending => return,
                Poll::Ready(Some(notice)) => notice.err().map(|error| describe(&error).1),
                Poll::Ready(None) => Some("it has closed the connection".to_owned()),
            };
        }
    }

    fn lost(&self, cause: &str) -> Error {
        SqlState::CONNECTION_FAILURE.error(format!("lost server {}: {cause}", self.server))
    }

    fn failed(&self, error: &tokio_postgres::Error) -> Error {
        let (state, message) = describe(error);
        match error
            .as_db_error()
            .and_then(|reported| reported.parsed_severity())
        {
            Some(Severity::Error) => state
                .unwrap_or(SqlState::EXTERNAL_ROUTINE_EXCEPTION)
                .error(format!("server {} reports: {message}", self.server)),
            _ => self.lost(&message),
        }
    }
}
