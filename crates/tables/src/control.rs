//! Lets another thread watch and cancel a running statement.
//!
//! Cancelling and committing exclude each other, so a statement that is reported as cancelled
//! has changed nothing.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU8, AtomicU64};

use datafusion::prelude::SessionConfig;
use plaitdb_functions::{Error, SqlState};
use tokio::sync::Notify;

const RUNNING: u8 = 0;
const CANCELLED: u8 = 1;
const COMMITTING: u8 = 2;

/// How far a statement has come, in rows read and written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    pub rows_done: u64,
    /// An estimate that grows as the statement goes on; 0 if there is none.
    pub rows_expected: u64,
}

/// Shared by one statement's operators through an extension of its `SessionConfig`.
#[derive(Debug, Default)]
pub struct StatementControl {
    state: AtomicU8,
    on_cancel: Notify,
    rows_done: AtomicU64,
    rows_expected: AtomicU64,
}

impl StatementControl {
    /// The control of the statement that runs with `config`, or else one that nobody watches.
    pub fn of(config: &SessionConfig) -> Arc<Self> {
        config.get_extension().unwrap_or_default()
    }

    /// Does nothing once the statement has begun to commit.
    pub fn cancel(&self) {
        if self
            .state
            .compare_exchange(RUNNING, CANCELLED, SeqCst, SeqCst)
            .is_ok()
        {
            self.on_cancel.notify_waiters();
        }
    }

    pub fn check(&self) -> Result<(), Error> {
        if self.state.load(SeqCst) == CANCELLED {
            Err(cancellation())
        } else {
            Ok(())
        }
    }

    /// Resolves when the statement is cancelled.
    pub async fn cancelled(&self) -> Error {
        let notified = self.on_cancel.notified();
        if self.check().is_ok() {
            notified.await;
        }
        cancellation()
    }

    /// Fails if the statement is cancelled; from then on it cannot be.
    pub fn begin_commit(&self) -> Result<(), Error> {
        match self
            .state
            .compare_exchange(RUNNING, COMMITTING, SeqCst, SeqCst)
        {
            Err(CANCELLED) => Err(cancellation()),
            _ => Ok(()),
        }
    }

    pub fn expect_rows(&self, rows: u64) {
        self.rows_expected.fetch_add(rows, Relaxed);
    }

    pub fn advance(&self, rows: u64) {
        self.rows_done.fetch_add(rows, Relaxed);
    }

    pub fn progress(&self) -> Progress {
        Progress {
            rows_done: self.rows_done.load(Relaxed),
            rows_expected: self.rows_expected.load(Relaxed),
        }
    }
}

fn cancellation() -> Error {
    SqlState::QUERY_CANCELED.error("canceling statement due to user request")
}
