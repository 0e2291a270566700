//! Advisory locks: those on numbers whose meaning only the application knows.
//!
//! They belong to a session, and may outlast its transactions, so they have a table of their own.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use plaitdb_functions::{Error, SqlState};
use tokio::sync::Notify;

use super::Session;
use super::waiting::lock_timeout;
use crate::tables::Tables;

/// How often a wait looks for a cycle, which may pass through the locks of transactions.
const DEADLOCK_INTERVAL: Duration = Duration::from_millis(500);
const MOST_KEYS: usize = 1_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum AdvisoryKey {
    One(i64),
    Two(i32, i32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Claim {
    session: u64,
    key: AdvisoryKey,
    is_shared: bool,
}

#[derive(Default)]
struct State {
    held: HashMap<AdvisoryKey, Vec<Claim>>,
    /// Oldest first.
    waiting: Vec<Claim>,
}

impl State {
    /// The sessions in the way. Only one that holds the key already may pass those that wait.
    fn blockers(&self, claim: Claim) -> impl Iterator<Item = u64> {
        let held = self.held.get(&claim.key).map_or(&[][..], Vec::as_slice);
        let may_pass = held.iter().any(|other| other.session == claim.session);
        let ahead = self
            .waiting
            .iter()
            .take_while(move |other| !may_pass && **other != claim);
        held.iter()
            .chain(ahead)
            .filter(move |other| {
                other.key == claim.key
                    && other.session != claim.session
                    && !(other.is_shared && claim.is_shared)
            })
            .map(|other| other.session)
    }
}

fn remove_one(claims: &mut Vec<Claim>, claim: Claim) {
    if let Some(position) = claims.iter().rposition(|other| *other == claim) {
        claims.remove(position);
    }
}

#[derive(Default)]
pub(crate) struct AdvisoryLocks {
    state: Mutex<State>,
    changed: Notify,
}

/// Dropping it unlocks.
#[derive(Debug)]
pub struct AdvisoryLock {
    tables: Arc<Tables>,
    claim: Claim,
}

impl Drop for AdvisoryLock {
    fn drop(&mut self) {
        let locks = &self.tables.advisory_locks;
        let held = &mut locks.state.lock().held;
        let claims = held.entry(self.claim.key).or_default();
        remove_one(claims, self.claim);
        if claims.is_empty() {
            held.remove(&self.claim.key);
        }
        locks.changed.notify_waiters();
    }
}

struct PlaceInLine<'a>(&'a AdvisoryLocks, Claim);

impl Drop for PlaceInLine<'_> {
    fn drop(&mut self) {
        remove_one(&mut self.0.state.lock().waiting, self.1);
        self.0.changed.notify_waiters();
    }
}

impl Session {
    /// `None` if another session is in the way.
    pub fn try_advisory_lock(
        &self,
        key: AdvisoryKey,
        is_shared: bool,
    ) -> Result<Option<AdvisoryLock>, Error> {
        let claim = Claim {
            session: self.id,
            key,
            is_shared,
        };
        let mut state = self.tables.advisory_locks.state.lock();
        if state.blockers(claim).next().is_some() {
            return Ok(None);
        }
        if state.held.len() >= MOST_KEYS {
            return Err(SqlState::OUT_OF_MEMORY
                .error(format!("a database can have {MOST_KEYS} advisory locks")));
        }
        state.held.entry(key).or_default().push(claim);
        Ok(Some(AdvisoryLock {
            tables: self.tables.clone(),
            claim,
        }))
    }

    pub async fn advisory_lock(
        &self,
        key: AdvisoryKey,
        is_shared: bool,
    ) -> Result<AdvisoryLock, Error> {
        let (locks, claim) = (
            &self.tables.advisory_locks,
            Claim {
                session: self.id,
                key,
                is_shared,
            },
        );
        locks.state.lock().waiting.push(claim);
        let (_place, started) = (PlaceInLine(locks, claim), Instant::now());
        let deadline = self
            .settings()
            .lock_timeout
            .map(|timeout| started + timeout);
        let mut next_look = started + DEADLOCK_INTERVAL;
        loop {
            let changed = locks.changed.notified();
            if let Some(lock) = self.try_advisory_lock(key, is_shared)? {
                return Ok(lock);
            }
            let until = deadline.map_or(next_look, |deadline| deadline.min(next_look));
            let _ = tokio::time::timeout_at(until.into(), changed).await;
            let now = Instant::now();
            if deadline.is_some_and(|deadline| now >= deadline) {
                return Err(lock_timeout());
            }
            if now >= next_look {
                self.refuse_deadlock(claim).await?;
                next_look = now + DEADLOCK_INTERVAL;
            }
        }
    }

    async fn refuse_deadlock(&self, claim: Claim) -> Result<(), Error> {
        let locks = self.tables.locks().await;
        let sessions: HashMap<_, _> = self
            .tables
            .transactions()
            .iter()
            .map(|open| (open.id, open.session))
            .collect();
        let pairs = locks
            .iter()
            .flat_map(|lock| lock.blocked_by.iter().map(|holder| (lock.locker, *holder)));
        let mut waits: Vec<_> = pairs
            .filter_map(|(waiter, holder)| Some((*sessions.get(&waiter)?, *sessions.get(&holder)?)))
            .collect();
        let mut state = self.tables.advisory_locks.state.lock();
        waits.extend(
            state
                .waiting
                .iter()
                .flat_map(|claim| state.blockers(*claim).map(|holder| (claim.session, holder))),
        );
        let (mut reached, mut next) = (HashSet::new(), vec![self.id]);
        while let Some(session) = next.pop() {
            next.extend(
                waits
                    .iter()
                    .filter(|(waiter, holder)| *waiter == session && reached.insert(*holder))
                    .map(|(_, holder)| *holder),
            );
        }
        if !reached.contains(&self.id) {
            return Ok(());
        }
        // At once, so that no other in the cycle gives up too.
        remove_one(&mut state.waiting, claim);
        Err(SqlState::DEADLOCK_DETECTED
            .error("deadlock detected")
            .with_detail("The wait for an advisory lock has closed a cycle."))
    }

    /// Keeps the lock until it is unlocked, or the session ends.
    pub fn keep_for_session(&self, lock: AdvisoryLock) {
        self.state.lock().advisory_locks.push(lock);
    }

    /// Gives the lock back if no transaction is open.
    pub fn keep_for_transaction(&self, lock: AdvisoryLock) -> Option<AdvisoryLock> {
        match &mut self.state.lock().block {
            Some(block) => {
                block.advisory_locks.push(lock);
                None
            }
            None => Some(lock),
        }
    }

    /// Returns whether the session had kept such a lock.
    pub fn unlock_advisory(&self, key: AdvisoryKey, is_shared: bool) -> bool {
        let kept = &mut self.state.lock().advisory_locks;
        let position = kept.iter().rposition(|lock| {
            lock.claim
                == Claim {
                    session: self.id,
                    key,
                    is_shared,
                }
        });
        position.map(|position| kept.remove(position)).is_some()
    }

    pub fn unlock_all_advisory(&self) {
        self.state.lock().advisory_locks.clear();
    }
}
