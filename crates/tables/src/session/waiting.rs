//! Waiting for locks, within the limits that a statement has.
//!
//! Code that needs a lock it cannot have returns a [`Pause`]. Async callers await it and try again,
//! so no thread of the runtime ever blocks on a lock.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::Instant;

use datafusion::arrow::error::ArrowError;
use datafusion::error::DataFusionError;
use plaitdb_functions::{Error, SqlState};
use plaitdb_storage::{self as storage, LockMode, LockTarget, LockWait};

use super::Statement;
use crate::error::{SqlResult, sql_error};

/// Why some work has not been done.
pub enum Pause {
    /// It can be tried again after this.
    Wait(LockWait),
    /// A lock on a worker is not free. It must be done by code that can wait there.
    WouldWait,
    Fail(Box<Error>),
}

pub type Step<T> = Result<T, Pause>;

impl From<Error> for Pause {
    fn from(error: Error) -> Self {
        Self::Fail(Box::new(error))
    }
}

impl From<storage::Error> for Pause {
    fn from(error: storage::Error) -> Self {
        sql_error(error).into()
    }
}

impl From<DataFusionError> for Pause {
    fn from(error: DataFusionError) -> Self {
        Error::from(error).into()
    }
}

impl From<ArrowError> for Pause {
    fn from(error: ArrowError) -> Self {
        Error::from(error).into()
    }
}

impl Pause {
    /// For a caller that can neither wait nor try again.
    pub fn into_error(self) -> Error {
        match self {
            Self::Wait(_) | Self::WouldWait => SqlState::LOCK_NOT_AVAILABLE
                .error("could not obtain a lock that another transaction holds"),
            Self::Fail(error) => *error,
        }
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

impl Statement {
    pub(crate) fn lock(&self, target: LockTarget, mode: LockMode) -> Step<()> {
        match self.transaction()?.locker.request(target, mode) {
            None => Ok(()),
            Some(wait) => Err(Pause::Wait(wait)),
        }
    }

    /// Tries `step` until it no longer has to wait.
    pub async fn waiting<T>(&self, mut step: impl FnMut() -> Step<T>) -> Result<T, Error> {
        loop {
            match step() {
                Ok(result) => return Ok(result),
                Err(Pause::Wait(wait)) => self.wait(wait).await?,
                Err(other) => return Err(other.into_error()),
            }
        }
    }

    pub async fn wait(&self, wait: LockWait) -> Result<(), Error> {
        let (lock_deadline, granted) = (self.lock_deadline(), async {
            tokio::select! {
                biased;
                granted = wait => granted.sql(),
                error = self.control.cancelled() => Err(error),
            }
        });
        let outcome = match lock_deadline {
            Some(deadline) => (tokio::time::timeout_at(deadline.into(), granted).await)
                .unwrap_or_else(|_| Err(lock_timeout())),
            None => granted.await,
        };
        outcome.map_err(|error| self.end_with(error))
    }

    fn end_with(&self, error: Error) -> Error {
        let cause = self.failed_wait.get_or_init(|| Box::new(error));
        self.give_up();
        Error::clone(cause)
    }

    /// For an error from a worker, where the wait has been.
    pub(crate) fn note_failed_wait(&self, error: Error) -> Error {
        match error.sqlstate() {
            SqlState::DEADLOCK_DETECTED => self.end_with(error),
            _ => error,
        }
    }

    /// Like [`Self::wait`], on a thread that may block. It needs no runtime.
    pub(crate) fn block_on(&self, wait: LockWait) -> Result<(), Error> {
        self.block_until(wait, self.lock_deadline())?.sql()
    }

    pub(crate) fn block_until<T>(
        &self,
        wait: impl Future<Output = T>,
        lock_deadline: Option<Instant>,
    ) -> Result<T, Error> {
        let waker = Waker::from(Arc::new(Unpark(thread::current())));
        let context = &mut Context::from_waker(&waker);
        let (mut wait, mut stopped) = (pin!(wait), pin!(self.control.stopped()));
        loop {
            if let Poll::Ready(outcome) = wait.as_mut().poll(context) {
                return Ok(outcome);
            }
            self.control.check()?;
            if let Poll::Ready(error) = stopped.as_mut().poll(context) {
                return Err(error);
            }
            if lock_deadline.is_some_and(|deadline| Instant::now() >= deadline) {
                return Err(lock_timeout());
            }
            match lock_deadline
                .into_iter()
                .chain(self.control.deadline())
                .min()
            {
                Some(deadline) => {
                    thread::park_timeout(deadline.saturating_duration_since(Instant::now()))
                }
                None => thread::park(),
            }
        }
    }

    fn lock_deadline(&self) -> Option<Instant> {
        Instant::now().checked_add(self.settings.lock_timeout?)
    }
}

pub(super) fn lock_timeout() -> Error {
    SqlState::LOCK_NOT_AVAILABLE.error("canceling statement due to lock timeout")
}

/// For what cannot be cancelled. It needs no runtime, and may be called within any.
pub(crate) fn block_on<T>(work: impl Future<Output = T>) -> T {
    let (waker, mut work) = (Waker::from(Arc::new(Unpark(thread::current()))), pin!(work));
    loop {
        match work.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(outcome) => return outcome,
            Poll::Pending => thread::park(),
        }
    }
}
