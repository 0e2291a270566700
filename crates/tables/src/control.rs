//! Lets another thread watch and cancel a running statement, and ends it when its time is up.
//!
//! Cancelling and committing exclude each other, so a statement that is reported as cancelled
//! has changed nothing.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU8, AtomicU64};
use std::time::{Duration, Instant};

use plaitdb_functions::{Error, SqlState};
use tokio::sync::Notify;

const RUNNING: u8 = 0;
const CANCELLED: u8 = 1;
const TIMED_OUT: u8 = 2;
const COMMITTING: u8 = 3;

/// How far a statement has come, in rows read and written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// Those read and written so far.
    pub rows_done: u64,
    /// An estimate that grows as the statement goes on; 0 if there is none.
    pub rows_expected: u64,
}

/// Shared by one statement's operators.
#[derive(Debug, Default)]
pub struct StatementControl {
    state: AtomicU8,
    deadline: Option<Instant>,
    on_cancel: Notify,
    rows_done: AtomicU64,
    rows_expected: AtomicU64,
}

impl StatementControl {
    pub fn new(timeout: Option<Duration>) -> Self {
        Self {
            deadline: timeout.and_then(|timeout| Instant::now().checked_add(timeout)),
            ..Self::default()
        }
    }

    /// Does nothing once the statement has begun to commit.
    pub fn cancel(&self) {
        self.stop(CANCELLED);
    }

    fn stop(&self, reason: u8) {
        if (self.state.compare_exchange(RUNNING, reason, SeqCst, SeqCst)).is_ok() {
            self.on_cancel.notify_waiters();
        }
    }

    pub fn check(&self) -> Result<(), Error> {
        if self
            .deadline
            .is_some_and(|deadline| Instant::now() >= deadline)
        {
            self.stop(TIMED_OUT);
        }
        verdict(self.state.load(SeqCst))
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    /// Resolves when the statement is cancelled or its time is up.
    pub async fn cancelled(&self) -> Error {
        if let Some(deadline) = self.deadline {
            match tokio::time::timeout_at(deadline.into(), self.stopped()).await {
                Ok(error) => return error,
                Err(_) => self.stop(TIMED_OUT),
            }
        }
        self.stopped().await
    }

    /// Like [`Self::cancelled`], for a caller that watches the clock itself.
    pub(crate) async fn stopped(&self) -> Error {
        loop {
            let notified = self.on_cancel.notified();
            match self.check() {
                Ok(()) => notified.await,
                Err(error) => return error,
            }
        }
    }

    /// Fails if the statement is cancelled; from then on it cannot be.
    pub fn begin_commit(&self) -> Result<(), Error> {
        match (self.state).compare_exchange(RUNNING, COMMITTING, SeqCst, SeqCst) {
            Ok(_) => Ok(()),
            Err(state) => verdict(state),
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

fn verdict(state: u8) -> Result<(), Error> {
    let reason = match state {
        CANCELLED => "user request",
        TIMED_OUT => "statement timeout",
        _ => return Ok(()),
    };
    Err(SqlState::QUERY_CANCELED.error(format!("canceling statement due to {reason}")))
}
