//! When transactions end, and who sees their changes.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

/// How many transactions with changes have ended since the database was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Time(pub(crate) u64);

impl Time {
    pub(crate) const START: Self = Self(0);
    /// When an open transaction ends, as far as anyone can tell.
    pub(crate) const NEVER: Self = Self(u64::MAX);

    pub(crate) fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

/// Numbers the stretches of one transaction between the snapshots that it takes of itself.
pub(crate) type Step = u32;

/// How and when one transaction ends. Its images share it, so one store dates them all.
#[derive(Clone)]
pub(crate) struct Stamp(Arc<Ending>);

struct Ending {
    time: AtomicU64,
    undone: AtomicBool,
}

impl Stamp {
    pub(crate) fn open() -> Self {
        Self(Arc::new(Ending {
            time: AtomicU64::new(Time::NEVER.0),
            undone: AtomicBool::new(false),
        }))
    }

    pub(crate) fn time(&self) -> Time {
        Time(self.0.time.load(Ordering::Acquire))
    }

    pub(crate) fn is_open(&self) -> bool {
        self.time() == Time::NEVER
    }

    pub(crate) fn is_undone(&self) -> bool {
        self.0.undone.load(Ordering::Acquire)
    }

    /// Must come before [`end`](Self::end).
    pub(crate) fn mark_undone(&self) {
        self.0.undone.store(true, Ordering::Release);
    }

    pub(crate) fn end(&self, time: Time) {
        self.0.time.store(time.0, Ordering::Release);
    }
}

impl PartialEq for Stamp {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

/// Who made a change.
#[derive(Clone, PartialEq)]
pub(crate) struct Author {
    pub(crate) stamp: Stamp,
    pub(crate) step: Step,
}

/// A transaction that reads its own changes.
#[derive(Clone)]
pub(crate) struct Insider {
    pub(crate) author: Author,
    /// When the last transaction had rolled back before the reader was made.
    pub(crate) last_rollback: Time,
}

/// Decides which changes a reader sees: those that had ended by its time, and those of its own
/// transaction from before its step.
#[derive(Clone, Copy)]
pub(crate) struct Viewpoint<'a> {
    pub(crate) time: Time,
    pub(crate) own: Option<&'a Insider>,
}

impl Viewpoint<'_> {
    pub(crate) fn misses(&self, change: &Author) -> bool {
        match self.own.map(|own| &own.author) {
            Some(own) if own.stamp == change.stamp => change.step >= own.step,
            _ => change.stamp.time() > self.time,
        }
    }

    /// Whether the reader must take the image that the change left, in place of the entry.
    pub(super) fn restores(&self, change: &Author) -> bool {
        self.misses(change) && !self.follows_undoing_of(&change.stamp)
    }

    /// The images of a rollback are only for readers that may have met its changes in the pages.
    /// To a later one they would hide what its own transaction has written since.
    pub(super) fn follows_rollback_at(&self, time: Time) -> bool {
        self.own.is_some_and(|own| time <= own.last_rollback)
    }

    fn follows_undoing_of(&self, stamp: &Stamp) -> bool {
        self.follows_rollback_at(stamp.time()) && stamp.is_undone()
    }

    /// Whether another transaction has committed the change since this time.
    pub(super) fn is_overtaken_by(&self, change: &Author) -> bool {
        let time = change.stamp.time();
        time > self.time && time != Time::NEVER && !change.stamp.is_undone()
    }
}

/// Sums up the stamps of a set of images.
#[derive(Clone, Default)]
pub(super) struct Stamps {
    pub(super) latest_ended: Time,
    /// Includes every stamp of the set that is still open, each with its latest step.
    pub(super) open: Vec<Author>,
}

impl Stamps {
    pub(super) fn add(&mut self, author: &Author) {
        if let Some(known) = self.open.iter_mut().find(|old| old.stamp == author.stamp) {
            known.step = author.step;
            return;
        }
        let ended = self.open.extract_if(.., |old| !old.stamp.is_open());
        self.latest_ended = ended
            .map(|old| old.stamp.time())
            .fold(self.latest_ended, Ord::max);
        self.open.push(author.clone());
    }

    pub(super) fn latest(&self) -> Time {
        let times = self.open.iter().map(|author| author.stamp.time());
        times.fold(self.latest_ended, Ord::max)
    }
}
