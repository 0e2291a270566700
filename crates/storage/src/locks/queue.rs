//! The locks on one ordered set of things, such as the rows of a table or the keys of an index.

use std::collections::BTreeMap;
use std::ops::{Bound, ControlFlow};
use std::sync::Arc;

use smallvec::SmallVec;

use super::LockMode;
use super::wait::Signal;

pub(super) type LockerId = u64;
pub(super) type Key = SmallVec<[u8; 16]>;

#[derive(Clone, PartialEq)]
pub(super) enum Span {
    Point(Key),
    /// Without its upper bound.
    Range(Key, Option<Key>),
}

impl Span {
    fn low(&self) -> &[u8] {
        let (Self::Point(low) | Self::Range(low, _)) = self;
        low
    }

    fn contains_key(&self, key: &[u8]) -> bool {
        match self {
            Self::Point(point) => point[..] == *key,
            Self::Range(low, high) => low[..] <= *key && high.as_ref().is_none_or(|h| *key < h[..]),
        }
    }

    fn overlaps(&self, other: &Self) -> bool {
        self.contains_key(other.low()) || other.contains_key(self.low())
    }

    fn contains(&self, other: &Self) -> bool {
        match (self, other) {
            (_, Self::Point(key)) => self.contains_key(key),
            (Self::Range(low, high), Self::Range(from, to)) => {
                let reaches = |high| to.as_ref().is_some_and(|to| to <= high);
                low <= from && high.as_ref().is_none_or(reaches)
            }
            (Self::Point(_), Self::Range(..)) => false,
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Grant {
    pub(super) owner: LockerId,
    pub(super) mode: LockMode,
}

impl Grant {
    fn excludes(self, other: Self) -> bool {
        self.owner != other.owner && self.mode.conflicts_with(other.mode)
    }
}

pub(super) struct Waiter {
    pub(super) span: Span,
    pub(super) wanted: Grant,
    pub(super) rank: Rank,
    pub(super) signal: Arc<Signal>,
}

/// Whether a request may pass those that came before it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Rank {
    /// They are waiting for its owner anyway.
    First,
    /// Only to get out of a deadlock, or readers that turn into writers could starve a request
    /// to share their table.
    Upgrade,
    Ordinary,
}

/// How a request stands to what has been granted.
#[derive(Default)]
pub(super) struct Standing {
    pub(super) is_held: bool,
    pub(super) upgrades: bool,
    pub(super) conflicts: bool,
}

#[derive(Default)]
pub(super) struct Queue {
    pub(super) points: BTreeMap<Key, SmallVec<[Grant; 1]>>,
    pub(super) ranges: Vec<(Span, Grant)>,
    /// In the order in which they are served.
    pub(super) waiters: Vec<Waiter>,
}

impl Queue {
    pub(super) fn is_empty(&self) -> bool {
        self.points.is_empty() && self.ranges.is_empty() && self.waiters.is_empty()
    }

    /// Visits the grants that overlap `span`, and says of each whether it contains it.
    fn overlapping(
        &self,
        span: &Span,
        mut visit: impl FnMut(Grant, bool) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        for (range, grant) in self.ranges.iter().filter(|(range, _)| range.overlaps(span)) {
            visit(*grant, range.contains(span))?;
        }
        match span {
            Span::Point(key) => {
                let mut grants = self.points.get(key).into_iter().flatten();
                grants.try_for_each(|grant| visit(*grant, true))
            }
            Span::Range(low, _) => {
                let from = self
                    .points
                    .range::<Key, _>((Bound::Included(low), Bound::Unbounded));
                let within = from.take_while(|(key, _)| span.contains_key(key));
                within
                    .flat_map(|(_, grants)| grants)
                    .try_for_each(|grant| visit(*grant, false))
            }
        }
    }

    pub(super) fn standing(&self, span: &Span, wanted: Grant) -> Standing {
        let mut standing = Standing::default();
        let _ = self.overlapping(span, |grant, contains| {
            if grant.owner != wanted.owner {
                standing.conflicts |= grant.mode.conflicts_with(wanted.mode);
            } else if contains && grant.mode.covers(wanted.mode) {
                standing.is_held = true;
                return ControlFlow::Break(());
            } else {
                standing.upgrades = true;
            }
            ControlFlow::Continue(())
        });
        standing
    }

    /// Those of the first `count` waiters that cannot be served together with a request.
    pub(super) fn rivals(
        &self,
        count: usize,
        span: &Span,
        wanted: Grant,
    ) -> impl Iterator<Item = &Waiter> {
        let waiters = self.waiters[..count].iter();
        waiters.filter(move |waiter| waiter.wanted.excludes(wanted) && waiter.span.overlaps(span))
    }

    /// Whether `owner` has a lock that the waiter needs.
    pub(super) fn holds_up(&self, owner: LockerId, waiter: &Waiter) -> bool {
        let found = self.overlapping(&waiter.span, |grant, _| {
            match grant.owner == owner && grant.excludes(waiter.wanted) {
                true => ControlFlow::Break(()),
                false => ControlFlow::Continue(()),
            }
        });
        found.is_break()
    }

    pub(super) fn line_up(&mut self, waiter: Waiter) {
        let is_first = |waiter: &&Waiter| waiter.rank == Rank::First;
        let position = match waiter.rank {
            Rank::First => self.waiters.iter().take_while(is_first).count(),
            _ => self.waiters.len(),
        };
        self.waiters.insert(position, waiter);
    }

    pub(super) fn position_of(&self, signal: &Arc<Signal>) -> Option<usize> {
        (self.waiters.iter()).position(|waiter| Arc::ptr_eq(&waiter.signal, signal))
    }

    /// Visits those that the waiter at `position` waits for, perhaps more than once.
    pub(super) fn blockers(
        &self,
        position: usize,
        mut visit: impl FnMut(LockerId) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let Waiter {
            span, wanted, rank, ..
        } = &self.waiters[position];
        self.overlapping(span, |grant, _| match grant.excludes(*wanted) {
            true => visit(grant.owner),
            false => ControlFlow::Continue(()),
        })?;
        let count = if *rank == Rank::First { 0 } else { position };
        (self.rivals(count, span, *wanted)).try_for_each(|rival| visit(rival.wanted.owner))
    }

    /// Returns whether the owner holds one more lock than before.
    pub(super) fn grant(&mut self, span: &Span, granted: Grant) -> bool {
        if let Span::Point(key) = span {
            let grants = self.points.entry(key.clone()).or_default();
            let Some(held) = grants.iter_mut().find(|held| held.owner == granted.owner) else {
                grants.push(granted);
                return true;
            };
            held.mode = held.mode.with(granted.mode);
            return false;
        }
        let before = self.ranges.len();
        self.ranges.retain(|(range, held)| {
            !(held.owner == granted.owner && granted.mode.covers(held.mode) && span.contains(range))
        });
        self.ranges.push((span.clone(), granted));
        self.ranges.len() > before
    }

    /// Takes away the owner's ranges, and its locks on `points`.
    pub(super) fn release(&mut self, owner: LockerId, points: &[Key]) {
        self.ranges.retain(|(_, grant)| grant.owner != owner);
        for key in points {
            if let Some(grants) = self.points.get_mut(key) {
                grants.retain(|grant| grant.owner != owner);
                if grants.is_empty() {
                    self.points.remove(key);
                }
            }
        }
    }
}
