//! A session's connection to the database. It runs one statement at a time, and keeps the results
//! that have not been read to their end.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::Poll;
use std::time::Instant;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use parking_lot::Mutex;
use plaitdb::datafusion::arrow::array::RecordBatch;
use plaitdb::datafusion::arrow::datatypes::SchemaRef;
use plaitdb::internal::{end_transaction, first_word, resume};
use plaitdb::{Error, Result, Rows, SqlState, TransactionOptions, TransactionStatus};
use plaitdb_client::internal::status_of;
use tonic::Status;

use super::statements::PreparedStatement;
use crate::service::{Admitted, Running, Service, shutting_down};

/// Past this many, the oldest is dropped.
const MOST_RESULTS: usize = 64;

pub(super) struct Line {
    pub service: Arc<Service>,
    pub prepared: Mutex<HashMap<Bytes, PreparedStatement>>,
    results: Mutex<BTreeMap<u64, Arc<Mutex<Unread>>>>,
    last_result: AtomicU64,
    /// Why the transaction failed while the client was away.
    news: Mutex<Option<Error>>,
    last_used: Mutex<Instant>,
    turn: tokio::sync::Mutex<()>,
    pub connection: Admitted,
}

struct Unread {
    rows: Option<Rows>,
    sql: Arc<str>,
    /// `None` while the client waits for rows.
    idle_since: Option<Instant>,
}

/// Rolls back the transaction that a call began, if the client gives the call up.
struct OwnTransaction<'a>(&'a Admitted);

impl Drop for OwnTransaction<'_> {
    fn drop(&mut self) {
        self.0.session().abandon();
    }
}

fn expired() -> Error {
    SqlState::INVALID_CURSOR_NAME
        .error("the result has been read already, or was left unread for too long")
}

impl Line {
    pub(super) fn new(service: Arc<Service>, connection: Admitted) -> Self {
        let session = connection.session();
        session.change_settings(false, |settings| {
            settings.idle_transaction_timeout = service.options.idle_transaction_timeout
        });
        session.keep_settings_as_initial();
        Self {
            service,
            prepared: Mutex::default(),
            results: Mutex::default(),
            last_result: AtomicU64::new(0),
            news: Mutex::default(),
            last_used: Mutex::new(Instant::now()),
            turn: tokio::sync::Mutex::default(),
            connection,
        }
    }

    pub(super) fn status_of(&self, error: Error) -> Status {
        self.service.metrics.errors.fetch_add(1, Relaxed);
        let was_cut_off =
            self.service.is_stopping() && error.sqlstate() == SqlState::QUERY_CANCELED;
        status_of(
            &if was_cut_off { shutting_down() } else { error },
            Some(self.connection.transaction_status()),
        )
    }

    /// Runs `work`, which `sql` stands for, once no other runs. An error fails the open transaction.
    pub(super) async fn in_turn<T>(
        &self,
        sql: &Arc<str>,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let _turn = self.turn.lock().await;
        let (_running, news) = (
            self.service.watch(&self.connection, sql.clone()),
            self.news.lock().take(),
        );
        let outcome = match news.filter(|_| first_word(sql).is_none_or(|word| word != "ROLLBACK")) {
            Some(error) => Err(error),
            None => work.await,
        };
        if outcome.is_err() {
            self.connection.session().fail().await;
        }
        *self.last_used.lock() = Instant::now();
        outcome
    }

    /// Outside a transaction, `work` gets one of its own.
    pub(super) async fn atomically<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        if self.connection.transaction_status() != TransactionStatus::Idle {
            return work.await;
        }
        self.connection.session().begin(TransactionOptions::new())?;
        let _own = OwnTransaction(&self.connection);
        let outcome = work.await;
        end_transaction(&self.connection, outcome.is_ok())
            .await
            .and(outcome)
    }

    /// Leaves a failed transaction in its place, so that no later statement commits by itself.
    pub(super) fn lose_transaction(&self, reason: Error) {
        self.connection.session().replace_by_failed();
        *self.news.lock() = Some(reason);
    }

    pub(super) fn keep(&self, rows: Rows, sql: Arc<str>) -> u64 {
        let (id, mut results) = (self.last_result.fetch_add(1, Relaxed), self.results.lock());
        results.insert(
            id,
            Arc::new(Mutex::new(Unread {
                rows: Some(rows),
                sql,
                idle_since: Some(Instant::now()),
            })),
        );
        let oldest = (results.len() > MOST_RESULTS)
            .then(|| results.pop_first())
            .flatten();
        drop(results);
        oldest.inspect(|(_, unread)| unread.lock().rows = None);
        id
    }

    pub(super) fn read(
        self: &Arc<Self>,
        id: u64,
    ) -> Result<(SchemaRef, BoxStream<'static, Result<RecordBatch>>)> {
        let unread = self.results.lock().get(&id).cloned().ok_or_else(expired)?;
        let (schema, running) = {
            let unread = unread.lock();
            let rows = unread.rows.as_ref().ok_or_else(expired)?;
            resume(&self.connection, rows);
            (
                rows.schema(),
                self.service.resume(&self.connection, unread.sql.clone()),
            )
        };
        let reading = Reading {
            line: self.clone(),
            id,
            _running: running,
        };
        let batches = stream::poll_fn(move |context| {
            let (reading, mut unread) = (&reading, unread.lock());
            let next = unread
                .rows
                .as_mut()
                .map_or(Poll::Ready(Some(Err(expired()))), |rows| {
                    rows.poll_next_unpin(context)
                });
            unread.idle_since = next.is_ready().then(Instant::now);
            *reading.line.last_used.lock() = Instant::now();
            next
        });
        Ok((schema, batches.boxed()))
    }

    pub(super) fn sweep(&self) {
        let is_terminated = self.connection.presence().is_terminated();
        let limit = self
            .connection
            .session()
            .settings()
            .idle_transaction_timeout;
        let is_overdue =
            |since: Instant| is_terminated || limit.is_some_and(|limit| since.elapsed() > limit);
        let mut is_reading = false;
        self.results.lock().retain(|_, unread| {
            let Some(mut unread) = unread
                .try_lock()
                .filter(|unread| unread.idle_since.is_some())
            else {
                is_reading = true;
                return true;
            };
            if unread.idle_since.is_some_and(is_overdue) {
                unread.rows = None;
            }
            unread.rows.is_some()
        });
        if let Ok(_turn) = self.turn.try_lock()
            && !is_reading
            && is_overdue(*self.last_used.lock())
            && self.connection.transaction_status() != TransactionStatus::Idle
        {
            *self.last_used.lock() = Instant::now();
            self.lose_transaction(
                SqlState::IDLE_IN_TRANSACTION_SESSION_TIMEOUT
                    .error("the transaction was idle for too long, and has been rolled back"),
            );
        }
    }
}

struct Reading {
    line: Arc<Line>,
    id: u64,
    _running: Running,
}

impl Drop for Reading {
    fn drop(&mut self) {
        self.line.results.lock().remove(&self.id);
    }
}
