//! Who holds and awaits what: granting, escalation and release.

use std::collections::hash_map::Entry;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::task::Waker;

use foldhash::HashMap;

use super::queue::{Grant, Key, LockerId, Queue, Rank, Span, Waiter};
use super::wait::{Signal, Verdict};
use super::{LockMode, LockTarget};
use crate::{TableId, TreeId};

/// Each request looks at every range of its index, so a range counts as this many locks.
const RANGE_WEIGHT: usize = 32;
/// A locker that cannot have the whole table at once waits for it at this multiple of the limit.
const PATIENCE: usize = 8;
/// How many locks it takes between two attempts to escalate.
const LOCKS_BETWEEN_ATTEMPTS: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Space {
    Database,
    Names,
    Table(TableId),
    Rows(TableId),
    Keys(TableId, TreeId),
}

impl Space {
    fn part_of(self) -> Option<TableId> {
        match self {
            Self::Rows(table) | Self::Keys(table, _) => Some(table),
            _ => None,
        }
    }
}

/// A request that cannot be granted now.
pub(super) struct Refusal {
    space: Space,
    span: Span,
    mode: LockMode,
    rank: Rank,
}

#[derive(Default)]
struct TableUse {
    mode: LockMode,
    /// The weight of the locks on its rows and keys, and the mode that would stand for them all.
    parts: usize,
    parts_mode: LockMode,
    parts_at_last_attempt: usize,
}

#[derive(Default)]
pub(super) struct Owner {
    /// The spaces in which it has locks, with its points in each.
    held: HashMap<Space, Vec<Key>>,
    database: LockMode,
    tables: HashMap<TableId, TableUse>,
    pub(super) waits: Vec<(Space, Arc<Signal>)>,
}

#[derive(Default)]
pub(super) struct State {
    pub(super) queues: HashMap<Space, Queue>,
    pub(super) owners: HashMap<LockerId, Owner>,
    /// Waiting lockers that may have become part of a cycle.
    pub(super) suspects: Vec<LockerId>,
    /// Tasks whose wait is over. Waking one can run or drop it, so the state must be unlocked first.
    pub(super) to_wake: Vec<Waker>,
    pub(super) escalate_after: usize,
    pub(super) closed: bool,
}

fn whole() -> Span {
    Span::Point(Key::new())
}

impl State {
    pub(super) fn table_mode(&self, owner: LockerId, table: TableId) -> LockMode {
        let used = self.owners.get(&owner).and_then(|o| o.tables.get(&table));
        used.map_or_else(LockMode::default, |used| used.mode)
    }

    /// Takes the lock and the intention locks above it, as far as it can.
    pub(super) fn acquire(
        &mut self,
        owner: LockerId,
        target: LockTarget,
        mode: LockMode,
    ) -> Result<(), Refusal> {
        let (table, space) = match target {
            LockTarget::Database => return self.take(owner, Space::Database, whole(), mode),
            LockTarget::Name(name) => {
                self.announce(owner, mode)?;
                let span = Span::Point(Key::from_slice(name.as_bytes()));
                return self.take(owner, Space::Names, span, mode);
            }
            LockTarget::Table(table) => return self.acquire_table(owner, table, mode),
            LockTarget::Row(table, _) => (table, Space::Rows(table)),
            LockTarget::Key(table, index, _) | LockTarget::Keys(table, index, ..) => {
                (table, Space::Keys(table, index))
            }
        };
        if self.table_mode(owner, table).covers(mode.for_all_parts()) {
            return Ok(());
        }
        self.acquire_table(owner, table, mode.intention())?;
        let span = match target {
            LockTarget::Row(_, row) => Span::Point(Key::from_slice(&row.0.to_be_bytes())),
            LockTarget::Key(.., key) => Span::Point(Key::from_slice(key)),
            LockTarget::Keys(.., low, Some(high)) if high <= low => return Ok(()),
            LockTarget::Keys(.., low, high) => {
                Span::Range(Key::from_slice(low), high.map(Key::from_slice))
            }
            _ => whole(),
        };
        self.take(owner, space, span, mode)?;
        self.escalate(owner, table)
    }

    /// Readers are left out, so that nothing but writers waits for a shared lock on the database.
    fn announce(&mut self, owner: LockerId, mode: LockMode) -> Result<(), Refusal> {
        let announced = |owner: &Owner| owner.database.writes();
        if !mode.writes() || self.owners.get(&owner).is_some_and(announced) {
            return Ok(());
        }
        self.take(owner, Space::Database, whole(), mode.intention())
    }

    fn acquire_table(
        &mut self,
        owner: LockerId,
        table: TableId,
        mode: LockMode,
    ) -> Result<(), Refusal> {
        if self.table_mode(owner, table).covers(mode) {
            return Ok(());
        }
        self.announce(owner, mode)?;
        self.take(owner, Space::Table(table), whole(), mode)
    }

    fn take(
        &mut self,
        owner: LockerId,
        space: Space,
        span: Span,
        mode: LockMode,
    ) -> Result<(), Refusal> {
        let wanted = Grant { owner, mode };
        if let Some(queue) = self.queues.get(&space) {
            let standing = queue.standing(&span, wanted);
            if standing.is_held {
                return Ok(());
            }
            let rivals = || queue.rivals(queue.waiters.len(), &span, wanted);
            let rank = match rivals().any(|rival| queue.holds_up(owner, rival)) {
                true => Rank::First,
                false if standing.upgrades => Rank::Upgrade,
                false => Rank::Ordinary,
            };
            if standing.conflicts || (rank != Rank::First && rivals().next().is_some()) {
                return Err(Refusal {
                    space,
                    span,
                    mode,
                    rank,
                });
            }
        }
        self.grant(space, span, wanted);
        Ok(())
    }

    fn grant(&mut self, space: Space, span: Span, granted: Grant) {
        let is_new = self.queues.entry(space).or_default().grant(&span, granted);
        let owner = self.owners.entry(granted.owner).or_default();
        // Another of its threads is waiting, and now others may wait for it.
        if !owner.waits.is_empty() {
            self.suspects.push(granted.owner);
        }
        let points = owner.held.entry(space).or_default();
        let weight = match span {
            _ if !is_new => 0,
            Span::Point(key) => {
                points.push(key);
                1
            }
            Span::Range(..) => RANGE_WEIGHT,
        };
        match space {
            Space::Database => owner.database = owner.database.with(granted.mode),
            Space::Names => {}
            Space::Table(table) => {
                let used = owner.tables.entry(table).or_default();
                used.mode = used.mode.with(granted.mode);
            }
            Space::Rows(table) | Space::Keys(table, _) => {
                let used = owner.tables.entry(table).or_default();
                used.parts += weight;
                used.parts_mode = used.parts_mode.with(granted.mode.for_all_parts());
            }
        }
    }

    /// Trades many locks on a table's parts for one on the table.
    fn escalate(&mut self, owner: LockerId, table: TableId) -> Result<(), Refusal> {
        let limit = self.escalate_after;
        let used = (self.owners.get_mut(&owner)).and_then(|owner| owner.tables.get_mut(&table));
        let Some(used) = used.filter(|used| used.parts >= limit) else {
            return Ok(());
        };
        let is_overdue = used.parts >= limit.saturating_mul(PATIENCE);
        let tried_lately = used.parts_at_last_attempt > 0
            && used.parts < used.parts_at_last_attempt + LOCKS_BETWEEN_ATTEMPTS;
        if tried_lately && !is_overdue {
            return Ok(());
        }
        used.parts_at_last_attempt = used.parts;
        let mode = used.parts_mode;
        match self.acquire_table(owner, table, mode) {
            Ok(()) => self.release_covered_parts(owner, table),
            Err(refusal) if is_overdue => return Err(refusal),
            Err(_) => {}
        }
        Ok(())
    }

    /// Drops the locks on a table's parts, if the lock on the table stands for them all.
    fn release_covered_parts(&mut self, id: LockerId, table: TableId) {
        let Some(owner) = self.owners.get_mut(&id) else {
            return;
        };
        let used = owner.tables.get_mut(&table);
        let Some(used) = used.filter(|used| used.mode.covers(used.parts_mode)) else {
            return;
        };
        *used = TableUse {
            mode: used.mode,
            ..TableUse::default()
        };
        let parts = owner
            .held
            .extract_if(|space, _| space.part_of() == Some(table));
        for (space, points) in parts.collect::<Vec<_>>() {
            self.release_in(id, space, &points);
        }
    }

    fn release_in(&mut self, owner: LockerId, space: Space, points: &[Key]) {
        if let Some(queue) = self.queues.get_mut(&space) {
            queue.release(owner, points);
        }
        self.serve(space);
    }

    pub(super) fn release_all(&mut self, id: LockerId) {
        self.end_waits(id, &Verdict::Ended);
        let held = self.owners.remove(&id).map(|owner| owner.held);
        for (space, points) in held.into_iter().flatten() {
            self.release_in(id, space, &points);
        }
    }

    /// Grants what has become possible, in order.
    pub(super) fn serve(&mut self, space: Space) {
        let mut position = 0;
        while let Entry::Occupied(mut entry) = self.queues.entry(space) {
            let queue = entry.get_mut();
            let is_free = |at: &usize| {
                queue
                    .blockers(*at, |_| ControlFlow::Break(()))
                    .is_continue()
            };
            let Some(free) = (position..queue.waiters.len()).find(is_free) else {
                if queue.is_empty() {
                    entry.remove();
                }
                return;
            };
            position = free;
            let waiter = queue.waiters.remove(free);
            self.forget_wait(waiter.wanted.owner, &waiter.signal);
            self.grant(space, waiter.span, waiter.wanted);
            if let Space::Table(table) = space {
                self.release_covered_parts(waiter.wanted.owner, table);
            }
            self.answer(&waiter.signal, Verdict::Granted);
        }
    }

    pub(super) fn answer(&mut self, signal: &Signal, verdict: Verdict) {
        self.to_wake.extend(signal.give(verdict));
    }

    fn forget_wait(&mut self, owner: LockerId, signal: &Arc<Signal>) -> Option<Space> {
        let waits = &mut self.owners.get_mut(&owner)?.waits;
        let position = waits.iter().position(|(_, own)| Arc::ptr_eq(own, signal))?;
        Some(waits.swap_remove(position).0)
    }

    pub(super) fn withdraw(&mut self, owner: LockerId, signal: &Arc<Signal>) {
        if let Some(space) = self.forget_wait(owner, signal)
            && let Some(queue) = self.queues.get_mut(&space)
        {
            queue.waiters.retain(|w| !Arc::ptr_eq(&w.signal, signal));
            self.serve(space);
        }
    }

    pub(super) fn end_waits(&mut self, owner: LockerId, verdict: &Verdict) {
        while let Some((_, signal)) = self
            .owners
            .get(&owner)
            .and_then(|o| o.waits.last().cloned())
        {
            self.withdraw(owner, &signal);
            self.answer(&signal, verdict.clone());
        }
    }

    /// Puts a refused request in line.
    pub(super) fn enqueue(&mut self, owner: LockerId, refusal: Refusal, signal: &Arc<Signal>) {
        let Refusal {
            space,
            span,
            mode,
            rank,
        } = refusal;
        self.queues.entry(space).or_default().line_up(Waiter {
            span,
            wanted: Grant { owner, mode },
            rank,
            signal: signal.clone(),
        });
        let waits = &mut self.owners.entry(owner).or_default().waits;
        waits.push((space, signal.clone()));
        self.suspects.push(owner);
    }
}
