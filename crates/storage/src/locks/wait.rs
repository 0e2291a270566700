//! Waiting for a lock, with or without an async runtime.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use parking_lot::{Condvar, Mutex};

use super::Locks;
use super::queue::LockerId;
use crate::{Error, Result};

/// How a wait ended.
#[derive(Clone)]
pub(super) enum Verdict {
    Granted,
    /// With the lockers in the cycle, each waiting for the next.
    Deadlock(Vec<LockerId>),
    Ended,
    Closed,
}

impl Verdict {
    fn into_result(self) -> Result<()> {
        match self {
            Self::Granted => Ok(()),
            Self::Deadlock(cycle) => Err(Error::Deadlock { cycle }),
            Self::Ended => Err(Error::TransactionEnded),
            Self::Closed => Err(Error::Closed),
        }
    }
}

#[derive(Default)]
pub(super) struct Signal {
    state: Mutex<(Option<Verdict>, Option<Waker>)>,
    given: Condvar,
}

impl Signal {
    /// Returns the task to wake.
    pub(super) fn give(&self, verdict: Verdict) -> Option<Waker> {
        let waker = {
            let mut state = self.state.lock();
            state.0 = Some(verdict);
            state.1.take()
        };
        self.given.notify_one();
        waker
    }
}

/// A place in line for a lock, or for an intention lock that it needs. When it resolves, ask for
/// the lock again. Dropping it gives up the place.
#[must_use]
pub struct LockWait {
    pub(super) locks: Arc<Locks>,
    pub(super) owner: LockerId,
    pub(super) signal: Arc<Signal>,
}

impl LockWait {
    /// Waits on this thread, for as long as it takes.
    pub fn block(self) -> Result<()> {
        let mut state = self.signal.state.lock();
        loop {
            match state.0.clone() {
                Some(verdict) => return verdict.into_result(),
                None => self.signal.given.wait(&mut state),
            }
        }
    }
}

impl Future for LockWait {
    type Output = Result<()>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<()>> {
        let mut state = self.signal.state.lock();
        match state.0.clone() {
            Some(verdict) => Poll::Ready(verdict.into_result()),
            None => {
                state.1 = Some(context.waker().clone());
                Poll::Pending
            }
        }
    }
}

impl Drop for LockWait {
    fn drop(&mut self) {
        if self.signal.state.lock().0.is_none() {
            (self.locks).change(|state| state.withdraw(self.owner, &self.signal));
        }
    }
}
