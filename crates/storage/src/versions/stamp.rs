//! When transactions end.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

/// How many transactions have ended since the database was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Time(pub(super) u64);

impl Time {
    pub(crate) const START: Self = Self(0);
    /// When an open transaction ends, as far as anyone can tell.
    pub(crate) const NEVER: Self = Self(u64::MAX);

    pub(crate) fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

/// The time at which one transaction ends. Its images share it, so one store dates them all.
#[derive(Clone)]
pub(crate) struct Stamp(Arc<AtomicU64>);

impl Stamp {
    pub(crate) fn open() -> Self {
        Self(Arc::new(AtomicU64::new(Time::NEVER.0)))
    }

    pub(crate) fn time(&self) -> Time {
        Time(self.0.load(Ordering::Acquire))
    }

    pub(crate) fn end(&self, time: Time) {
        self.0.store(time.0, Ordering::Release);
    }
}

impl PartialEq for Stamp {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

/// Sums up the stamps of a set of images.
#[derive(Clone, Default)]
pub(super) struct Stamps {
    latest_ended: Time,
    /// Includes every stamp of the set that is still open.
    pub(super) open: Vec<Stamp>,
}

impl Stamps {
    pub(super) fn add(&mut self, stamp: &Stamp) {
        if self.open.contains(stamp) {
            return;
        }
        let ended = self.open.extract_if(.., |old| old.time() != Time::NEVER);
        self.latest_ended = ended
            .map(|old| old.time())
            .fold(self.latest_ended, Ord::max);
        self.open.push(stamp.clone());
    }

    pub(super) fn latest(&self) -> Time {
        let times = self.open.iter().map(Stamp::time);
        times.fold(self.latest_ended, Ord::max)
    }
}
