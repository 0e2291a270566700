//! Locks for strict two-phase locking: on the database, names, tables, rows and ranges of keys.
//!
//! Requests are served in the order they came, except that none waits behind a request that is
//! waiting for its locker. A cycle of waits lets an upgrade in it go first, or else ends the wait
//! of its youngest locker. A locker with many locks in one table trades them for a lock on the
//! table. Nothing here blocks or does I/O: a refused request gets a [`LockWait`], which the caller
//! awaits holding no latch.

mod deadlock;
mod mode;
mod queue;
mod state;
#[cfg(test)]
mod tests;
mod wait;

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::task::Waker;

use parking_lot::Mutex;

pub use mode::{LockInfo, LockMode, LockSubject, LockTarget};
use queue::{Grant, Span};
use state::{Space, State};
pub use wait::LockWait;
use wait::{Signal, Verdict};

use crate::{Result, RowId, TableId};

pub(crate) struct Locks {
    state: Mutex<State>,
    last_locker: AtomicU64,
}

impl Locks {
    pub(crate) fn new(escalate_after: usize) -> Self {
        Self {
            state: Mutex::new(State {
                escalate_after,
                ..State::default()
            }),
            last_locker: AtomicU64::new(0),
        }
    }

    pub(crate) fn locker(self: &Arc<Self>) -> Locker {
        Locker(Arc::new(Holder {
            locks: self.clone(),
            id: self.last_locker.fetch_add(1, Relaxed) + 1,
            ended: AtomicBool::new(false),
        }))
    }

    /// Any change can close a cycle of waits, since a locker may wait in several threads.
    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let result = change(&mut state);
        state.break_deadlocks();
        let to_wake = std::mem::take(&mut state.to_wake);
        drop(state);
        to_wake.into_iter().for_each(Waker::wake);
        result
    }

    /// Turns away all who wait, now or later.
    pub(crate) fn close(&self) {
        self.change(|state| {
            state.closed = true;
            let waiters = state.queues.values_mut().flat_map(|q| q.waiters.drain(..));
            for waiter in waiters.collect::<Vec<_>>() {
                state.answer(&waiter.signal, Verdict::Closed);
            }
        });
    }

    pub(crate) fn break_deadlock(&self, locker: u64, cycle: Vec<u64>) {
        self.change(|state| state.end_waits(locker, &Verdict::Deadlock(cycle)));
    }

    pub(crate) fn list(&self) -> Vec<LockInfo> {
        self.list_some(true)
    }

    pub(crate) fn list_some(&self, with_held: bool) -> Vec<LockInfo> {
        let mut listed = Vec::new();
        for (space, queue) in &self.state.lock().queues {
            let mut add = |span: &Span, grant: &Grant, blocked_by| {
                listed.push(LockInfo {
                    locker: grant.owner,
                    subject: subject(*space, span),
                    mode: grant.mode,
                    blocked_by,
                });
            };
            for (key, grants) in queue.points.iter().take_while(|_| with_held) {
                let span = Span::Point(key.clone());
                grants
                    .iter()
                    .for_each(|grant| add(&span, grant, Vec::new()));
            }
            for (span, grant) in queue.ranges.iter().take_while(|_| with_held) {
                add(span, grant, Vec::new());
            }
            for (position, waiter) in queue.waiters.iter().enumerate() {
                let mut blockers = Vec::new();
                let _ = queue.blockers(position, |blocker| {
                    blockers.push(blocker);
                    ControlFlow::Continue(())
                });
                blockers.sort_unstable();
                blockers.dedup();
                add(&waiter.span, &waiter.wanted, blockers);
            }
        }
        listed.sort_by_key(|lock| lock.locker);
        listed
    }
}

fn subject(space: Space, span: &Span) -> LockSubject {
    let (Span::Point(key) | Span::Range(key, _)) = span;
    match (space, span) {
        (Space::Database, _) => LockSubject::Database,
        (Space::Names, _) => LockSubject::Name(String::from_utf8_lossy(key).into_owned()),
        (Space::Table(table), _) => LockSubject::Table(table),
        (Space::Rows(table), _) => {
            let id = key[..].try_into().map_or(0, u64::from_be_bytes);
            LockSubject::Row(table, RowId(id))
        }
        (Space::Keys(table, index), Span::Point(_)) => LockSubject::Key(table, index, key.to_vec()),
        (Space::Keys(table, index), Span::Range(_, high)) => {
            let high = high.as_ref().map(|high| high.to_vec());
            LockSubject::Keys(table, index, key.to_vec(), high)
        }
    }
}

/// The holder of one transaction's locks. Clones share them, so several threads can lock for it.
#[derive(Clone)]
pub struct Locker(Arc<Holder>);

struct Holder {
    locks: Arc<Locks>,
    id: u64,
    /// Written under the state's lock.
    ended: AtomicBool,
}

impl Locker {
    /// Younger lockers have greater ids.
    pub fn id(&self) -> u64 {
        self.0.id
    }

    /// Takes the lock if that needs no wait. It may keep intention locks even if not.
    pub fn try_lock(&self, target: LockTarget, mode: LockMode) -> bool {
        self.0.locks.change(|state| {
            !self.0.ended.load(Relaxed) && state.acquire(self.id(), target, mode).is_ok()
        })
    }

    /// Takes the lock, or else a place in line for it.
    pub fn request(&self, target: LockTarget, mode: LockMode) -> Option<LockWait> {
        let signal = self.0.locks.change(|state| {
            let refusal = match self.0.ended.load(Relaxed) {
                true => None,
                false => Some(state.acquire(self.id(), target, mode).err()?),
            };
            let signal = Arc::new(Signal::default());
            match refusal {
                None => state.answer(&signal, Verdict::Ended),
                Some(_) if state.closed => state.answer(&signal, Verdict::Closed),
                Some(refusal) => state.enqueue(self.id(), refusal, &signal),
            }
            Some(signal)
        })?;
        Some(LockWait {
            locks: self.0.locks.clone(),
            owner: self.id(),
            signal,
        })
    }

    /// Takes the lock, making this thread wait for as long as that takes.
    pub fn lock(&self, target: LockTarget, mode: LockMode) -> Result<()> {
        while let Some(wait) = self.request(target, mode) {
            wait.block()?;
        }
        Ok(())
    }

    pub fn holds(&self, table: TableId, mode: LockMode) -> bool {
        let state = self.0.locks.state.lock();
        state.table_mode(self.id(), table).covers(mode)
    }

    /// Gives up every lock, and the right to take more.
    pub(crate) fn end(&self) {
        self.0.end();
    }
}

impl Holder {
    fn end(&self) {
        // A commit ends it twice, and the second time needs no turn.
        if self.ended.load(Relaxed) {
            return;
        }
        self.locks.change(|state| {
            self.ended.store(true, Relaxed);
            state.release_all(self.id);
        });
    }
}

impl Drop for Holder {
    fn drop(&mut self) {
        self.end();
    }
}
