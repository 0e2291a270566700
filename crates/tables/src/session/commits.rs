//! Takes small commits to the disk with as few changes of thread as possible.
//!
//! Waking a thread costs a good part of a quick disk's sync. So a lone client commits on its own
//! thread, and many clients queue for one thread, which syncs each lot once.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use plaitdb_functions::{Error, SqlState};
use plaitdb_storage::Transaction;
use tokio::sync::oneshot;

use crate::error::SqlResult;

/// No thread of the runtime is kept waiting for a disk that was slower than this last time.
const QUICK_SYNC: Duration = Duration::from_millis(1);

#[derive(Default)]
pub(crate) struct Commits(Mutex<State>);

#[derive(Default)]
struct State {
    queue: Vec<(Transaction, oneshot::Sender<Result<(), Error>>)>,
    is_served: bool,
    last_session: u64,
    was_quick: bool,
}

/// Serves the queue when it is dropped, so even a runtime that shuts down leaves nobody in it.
struct Server(Arc<Commits>);

impl Commits {
    /// The commit goes on to its end even if the caller stops waiting.
    pub(super) async fn commit(
        self: &Arc<Self>,
        transaction: Transaction,
        session: u64,
    ) -> Result<(), Error> {
        let outcome = match self.enqueue(transaction, session) {
            Ok(outcome) => outcome,
            Err(transaction) => return self.timed(|| transaction.commit().sql()),
        };
        outcome.await.unwrap_or_else(|_| {
            Err(SqlState::INTERNAL_ERROR.error("the outcome of the commit is unknown"))
        })
    }

    /// Gives the transaction back if its session seems to be the only one that writes.
    fn enqueue(
        self: &Arc<Self>,
        transaction: Transaction,
        session: u64,
    ) -> Result<oneshot::Receiver<Result<(), Error>>, Box<Transaction>> {
        let mut state = self.0.lock();
        if std::mem::replace(&mut state.last_session, session) == session
            && state.was_quick
            && !state.is_served
        {
            return Err(Box::new(transaction));
        }
        let (sender, outcome) = oneshot::channel();
        state.queue.push((transaction, sender));
        if !std::mem::replace(&mut state.is_served, true) {
            drop(state);
            let server = Server(self.clone());
            tokio::task::spawn_blocking(move || drop(server));
        }
        Ok(outcome)
    }

    fn timed<T>(&self, commit: impl FnOnce() -> T) -> T {
        let (started, outcome) = (Instant::now(), commit());
        self.0.lock().was_quick = started.elapsed() < QUICK_SYNC;
        outcome
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let mut is_last = false;
        while !is_last {
            let (transactions, senders): (Vec<_>, Vec<_>) =
                std::mem::take(&mut self.0.0.lock().queue)
                    .into_iter()
                    .unzip();
            let outcomes = catch_unwind(AssertUnwindSafe(|| {
                self.0.timed(|| Transaction::commit_all(transactions))
            }));
            let mut state = self.0.0.lock();
            is_last = state.queue.is_empty();
            state.is_served = !is_last;
            drop(state);
            for (sender, outcome) in senders.into_iter().zip(outcomes.unwrap_or_default()) {
                let _ = sender.send(outcome.sql());
            }
        }
    }
}
