//! PostgreSQL's protocol, version 3.0.

mod copy_in;
mod copy_out;
mod copy_request;
mod copy_rows;
mod decode;
mod encode;
mod extended;
mod linger;
mod numeric;
mod results;
mod simple;
mod startup;
mod statement;
mod wire;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::BufMut;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use plaitdb::internal::{self, REPORTED_SETTINGS, Settings, mentions_secret, setting};
use plaitdb::{Error, Result, SqlState, TransactionOptions, TransactionStatus};
use tokio::time::timeout;

use crate::listen::Arrival;
use crate::scram::random_bytes;
use crate::service::{Admitted, Service, shutting_down};
use extended::{Named, Portal};
use statement::{Kind, Statements};
use wire::{Fields, Wire, put_text, violation};

/// How long a client has to take the error that ends its connection.
const PARTING_PATIENCE: Duration = Duration::from_secs(1);

/// The server's side of one connection.
struct Backend {
    wire: Wire,
    service: Arc<Service>,
    parsed: Statements,
    named: HashMap<String, Named>,
    portals: HashMap<String, Portal>,
    /// The open transaction was begun for the statements up to the next Sync, and ends there.
    is_implicit: bool,
    /// The text that an error would point into, and where the statement starts in it.
    source: Option<(Arc<str>, usize)>,
    /// What the client has been told, and the settings that it came from.
    reported: (Vec<String>, Option<Settings>),
    connection: Admitted,
}

pub(crate) async fn serve(
    service: Arc<Service>,
    Arrival {
        stream,
        address,
        place: _place,
    }: Arrival,
) {
    let mut wire = Wire::new(Box::new(stream), startup::MOST_STARTUP_BYTES);
    let login = tokio::select! {
        login = timeout(service.options.login_timeout, startup::log_in(&service, &mut wire, address)) => {
            login.unwrap_or_else(|_| Err(SqlState::QUERY_CANCELED.error("canceling authentication due to timeout")))
        }
        () = service.stopped() => Err(shutting_down()),
    };
    let (mut wire, outcome) = match login {
        Ok(Some(connection)) => Backend::run(service, wire, connection).await,
        Ok(None) => return,
        Err(error) => (wire, Err(error)),
    };
    if let Err(error) = outcome
        && error.sqlstate() != SqlState::CONNECTION_FAILURE
    {
        tracing::info!(client = %address, sqlstate = error.sqlstate().code(), "closed a connection");
        wire.send_error("FATAL", &error, None);
        let _ = timeout(PARTING_PATIENCE, wire.flush()).await;
    }
}

impl Backend {
    /// The transaction has been rolled back by the time that this returns.
    async fn run(
        service: Arc<Service>,
        mut wire: Wire,
        connection: Admitted,
    ) -> (Wire, Result<()>) {
        let (id, presence) = (connection.id() as i32, connection.presence().clone());
        let secret = match random_bytes() {
            Ok(secret) => secret,
            Err(error) => return (wire, Err(error)),
        };
        wire.max_message_bytes = service.options.max_message_bytes;
        wire.send(b'K', |out| {
            out.put_i32(id);
            out.extend(secret);
        });
        service
            .cancel_keys
            .lock()
            .insert(id, (secret, presence.clone()));
        let mut backend = Self {
            wire,
            service: service.clone(),
            parsed: Statements::default(),
            named: HashMap::new(),
            portals: HashMap::new(),
            is_implicit: false,
            source: None,
            reported: Default::default(),
            connection,
        };
        // In a set, they are polled only when they have been woken, and not for each message.
        let mut endings =
            FuturesUnordered::from_iter([presence.terminated().boxed(), service.stopped().boxed()]);
        let outcome = tokio::select! {
            biased;
            _ = endings.next() => Err(shutting_down()),
            outcome = backend.converse() => outcome,
        };
        presence.terminate();
        service.cancel_keys.lock().remove(&id);
        (backend.wire, outcome)
    }

    async fn converse(&mut self) -> Result<()> {
        let mut skips_to_sync = false;
        self.become_ready().await?;
        loop {
            let is_holding = self.wire.peek().is_none() && self.status() != TransactionStatus::Idle;
            let (kind, fields) = self.wire.read(is_holding).await?;
            match kind {
                b'X' => return Ok(()),
                b'S' => skips_to_sync = false,
                _ if skips_to_sync => continue,
                _ => {}
            }
            if let Err(error) = self.handle(kind, fields).await {
                self.report(error).await?;
                skips_to_sync = !matches!(kind, b'Q' | b'S' | b'F');
                if skips_to_sync {
                    self.wire.flush().await?;
                }
            }
            self.source = None;
            if matches!(kind, b'Q' | b'S' | b'F') {
                self.become_ready().await?;
            } else if self.wire.is_full() {
                self.wire.flush().await?;
            }
        }
    }

    async fn handle(&mut self, kind: u8, fields: Fields) -> Result<()> {
        match kind {
            b'Q' => self.query(fields).await,
            b'P' => self.parse(fields).await,
            b'B' => self.bind(fields),
            b'D' => self.describe(fields).await,
            b'E' => self.execute(fields, false).await,
            b'C' => self.close(fields),
            b'H' => self.wire.flush().await,
            b'S' => self.commit_implicit().await,
            b'F' => {
                Err(SqlState::FEATURE_NOT_SUPPORTED
                    .error("the function call message is not supported"))
            }
            // The rest of a COPY that has failed.
            b'd' | b'c' | b'f' => Ok(()),
            _ => {
                self.wire.is_broken = true;
                Err(violation(format!("invalid frontend message type {kind}")))
            }
        }
    }

    fn status(&self) -> TransactionStatus {
        self.connection.transaction_status()
    }

    /// For a statement that must commit together with those that may follow.
    fn begin_implicit(&mut self, kind: &Kind) -> Result<()> {
        if !matches!(kind, Kind::Begin | Kind::Standalone | Kind::Empty)
            && self.status() == TransactionStatus::Idle
        {
            self.is_implicit = self.connection.session().begin(TransactionOptions::new())?;
        }
        Ok(())
    }

    async fn commit_implicit(&mut self) -> Result<()> {
        match std::mem::take(&mut self.is_implicit) {
            true => internal::end_transaction(&self.connection, true).await,
            false => Ok(()),
        }
    }

    /// Returns the error if the connection cannot go on.
    async fn report(&mut self, error: Error) -> Result<()> {
        if self.wire.is_broken {
            return Err(error);
        }
        self.service.metrics.errors.fetch_add(1, Relaxed);
        if ["XX", "58", "53"].contains(&&error.sqlstate().code()[..2]) {
            tracing::error!(
                connection = self.connection.id(),
                sqlstate = error.sqlstate().code(),
                "a statement failed"
            );
        }
        // With a position, clients print the line.
        let source = self
            .source
            .take()
            .zip(error.position())
            .filter(|((sql, _), _)| !mentions_secret(sql));
        let position = source.map(|((sql, start), (line, column))| {
            let above: usize = sql[start..]
                .split_inclusive('\n')
                .take(line.saturating_sub(1))
                .map(str::len)
                .sum();
            sql[..start + above].chars().count() + column
        });
        self.wire.send_error("ERROR", &error, position);
        self.portals.clear();
        match std::mem::take(&mut self.is_implicit) {
            true => internal::end_transaction(&self.connection, false).await?,
            false => self.connection.session().fail().await,
        }
        Ok(())
    }

    async fn become_ready(&mut self) -> Result<()> {
        self.report_settings()?;
        let status = match self.status() {
            TransactionStatus::Open => b'T',
            TransactionStatus::Failed => b'E',
            _ => {
                self.portals.clear();
                b'I'
            }
        };
        self.wire.send(b'Z', |out| out.push(status));
        // On one core, it would only keep the client from running.
        if self.service.options.threads > 1 {
            self.wire
                .linger
                .note_answer(self.connection.id(), &self.service.last_answered);
        }
        self.wire.flush().await
    }

    fn report_settings(&mut self) -> Result<()> {
        let (session, (told, known)) = (self.connection.session(), &mut self.reported);
        let settings = session.settings();
        if known.as_ref() == Some(&settings) {
            return Ok(());
        }
        let values = REPORTED_SETTINGS
            .iter()
            .map(|name| Ok(setting(session, name)?.1))
            .collect::<Result<Vec<_>>>()?;
        for (position, value) in values
            .iter()
            .enumerate()
            .filter(|(position, value)| told.get(*position) != Some(value))
        {
            self.wire.send(b'S', |out| {
                [REPORTED_SETTINGS[position], value]
                    .iter()
                    .for_each(|text| put_text(out, text))
            });
        }
        self.wire.patience = settings.idle_transaction_timeout;
        self.reported = (values, Some(settings));
        Ok(())
    }
}
