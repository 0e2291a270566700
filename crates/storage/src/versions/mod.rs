//! The before-images of tree entries, from which snapshots read what has changed since.
//!
//! A writer records an entry's image *before* it changes the page, and a reader looks for images
//! *after* it has read the page. So a reader that saw a change also finds the image. For a snapshot
//! the right image is the oldest one whose change it does not see.
//!
//! ```text
//! row 7    image "a", ended at 3    image "b", ended at 6    image "c", open    heap: "d"
//! seen at  0, 1, 2                  3, 4, 5                  6 and later
//! ```
//!
//! A transaction that rolls back ends like any other, once its changes are undone: its images then
//! equal the entries. New rows have no images but [births](births), and neither do their index
//! entries, since a reader that cannot see a row ignores the entries that lead to it.
//!
//! Images that no snapshot can see are dropped. Past a memory budget the rest move to temporary
//! files, and past a budget for those the oldest snapshots expire. Nothing survives a crash.

mod births;
mod recent;
mod run;
mod stamp;
#[cfg(test)]
mod tests;
mod tree;
mod window;

use std::ops::{ControlFlow, Range};
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::{RwLock, RwLockReadGuard, RwLockUpgradableReadGuard};
use smallvec::SmallVec;

use births::Births;
use recent::Recent;
use run::Run;
pub(crate) use stamp::{Author, Insider, Stamp, Step, Time, Viewpoint};
pub(crate) use tree::VersionedTree;
pub(crate) use window::Window;

use crate::{Engine, Error, FileId, Result, RowId};

pub(crate) type Key = SmallVec<[u8; 16]>;

/// A tree's lineage, and a key in it.
type Address = (FileId, Key);

/// The times that can still be read: those of the open snapshots, and all from `now` on.
pub(crate) struct Audience {
    /// Ascending.
    pub(crate) snapshots: Vec<Time>,
    pub(crate) now: Time,
}

impl Audience {
    fn reads_between(&self, from: Time, until: Time) -> bool {
        let first = self.snapshots.partition_point(|&time| time < from);
        until > self.now || self.snapshots.get(first).is_some_and(|&time| time < until)
    }
}

#[derive(Default)]
struct State {
    recent: Recent,
    births: Births,
    /// Oldest first.
    runs: Vec<Run>,
}

pub(crate) struct Versions {
    memory_bytes: usize,
    disk_bytes: u64,
    state: RwLock<State>,
    /// Written under the state's lock, like the next.
    expired_before: AtomicU64,
    has_runs: AtomicBool,
}

impl Versions {
    pub(crate) fn new(memory_bytes: usize, disk_bytes: u64) -> Self {
        Self {
            memory_bytes,
            disk_bytes,
            state: RwLock::default(),
            expired_before: AtomicU64::new(Time::START.0),
            has_runs: AtomicBool::new(false),
        }
    }

    /// Snapshots before this time have lost images, so nothing else is worth keeping for them.
    pub(crate) fn expired_before(&self) -> Time {
        Time(self.expired_before.load(Acquire))
    }

    /// Keeps an entry as it is before the author changes it. Returns whether to call
    /// [`trim`](Self::trim).
    pub(crate) fn record(
        &self,
        author: &Author,
        tree: FileId,
        key: &[u8],
        value: Option<&[u8]>,
    ) -> bool {
        let recent = &mut self.state.write().recent;
        recent.add(author, tree, key, value);
        recent.memory_bytes > self.memory_bytes || recent.has_doubled()
    }

    /// Notes that the author is about to insert rows with these ids. Returns whether to call
    /// [`trim`](Self::trim).
    pub(crate) fn record_births(&self, author: &Author, heap: FileId, ids: Range<u64>) -> bool {
        let births = &mut self.state.write().births;
        births.add(author, heap, ids);
        births.has_doubled()
    }

    /// Drops the images that nobody can see, and spills the rest if they are still many.
    pub(crate) fn trim(&self, engine: &Engine, audience: &Audience) -> Result<()> {
        let mut state = self.state.upgradable_read();
        let over_budget = state.recent.memory_bytes > self.memory_bytes;
        state.with_upgraded(|state| {
            if state.births.has_doubled() {
                state.births.prune(audience);
            }
            if over_budget || state.recent.has_doubled() {
                state.recent.prune(audience);
            }
        });
        if !over_budget || state.recent.memory_bytes <= self.memory_bytes / 2 {
            return Ok(());
        }
        // Readers go on while the file is written.
        let run = Run::write(engine, &state.recent)?;
        let mut state = RwLockUpgradableReadGuard::upgrade(state);
        let spilled = std::mem::take(&mut state.recent);
        state.runs.push(run);
        self.has_runs.store(true, Release);
        let expired = self.expire(&mut state);
        drop(state);
        drop((spilled, expired));
        Ok(())
    }

    /// Takes out the oldest runs until the rest are within the budget. The images of an open
    /// transaction always stay, since even the newest snapshot needs them.
    fn expire(&self, state: &mut State) -> Vec<Run> {
        let mut bytes: u64 = state.runs.iter().map(Run::file_bytes).sum();
        let mut expired_before = self.expired_before();
        let expired = state.runs.extract_if(.., |run| {
            let goes = bytes > self.disk_bytes && run.latest() != Time::NEVER;
            if goes {
                expired_before = expired_before.max(run.latest());
                bytes -= run.file_bytes();
            }
            goes
        });
        let expired = expired.collect();
        self.expired_before.store(expired_before.0, Release);
        expired
    }

    /// Drops what is quick to drop, given that nobody reads before `horizon`.
    pub(crate) fn collect(&self, horizon: Time) {
        // Only files are worth a wait. What is in memory is bounded, and can go next time.
        let mut state = match self.state.try_write() {
            Some(state) => state,
            None if self.has_runs.load(Acquire) => self.state.write(),
            None => return,
        };
        let unseen = state.recent.stamps.latest() <= horizon;
        let recent = unseen.then(|| std::mem::take(&mut state.recent));
        let unseen = state.births.stamps.latest() <= horizon;
        let births = unseen.then(|| std::mem::take(&mut state.births));
        let runs = state.runs.extract_if(.., |run| run.latest() <= horizon);
        let runs: Vec<_> = runs.collect();
        self.has_runs.store(!state.runs.is_empty(), Release);
        drop(state);
        drop((recent, births, runs));
    }

    /// The changes to `tree` that a reader does not see. Writers wait while this lives.
    pub(crate) fn unseen<'a>(
        &'a self,
        tree: FileId,
        viewpoint: Viewpoint<'a>,
    ) -> Result<Unseen<'a>> {
        let state = self.state.read();
        if viewpoint.time < self.expired_before() {
            return Err(Error::SnapshotExpired(format!(
                "the old rows kept for open snapshots passed {} bytes on disk",
                self.disk_bytes
            )));
        }
        // Once a transaction has ended, nothing keeps its steps apart.
        if viewpoint.own.is_some_and(|own| !own.author.stamp.is_open()) {
            return Err(Error::TransactionEnded);
        }
        Ok(Unseen {
            state,
            tree,
            viewpoint,
        })
    }
}

pub(crate) struct Unseen<'a> {
    state: RwLockReadGuard<'a, State>,
    tree: FileId,
    viewpoint: Viewpoint<'a>,
}

impl Unseen<'_> {
    fn runs(&self) -> impl Iterator<Item = &Run> {
        let runs = self.state.runs.iter();
        runs.filter(|run| run.may_be_missed_by(self.viewpoint))
    }

    /// Whether nothing has changed in any tree. It may say no when that is so.
    pub(crate) fn is_nothing(&self) -> bool {
        self.state.runs.is_empty() && self.state.recent.images.is_empty()
    }

    /// Fills `window` with the entries that have changed, as they were.
    pub(crate) fn fill(&self, window: &mut Window) -> Result<()> {
        for run in self.runs() {
            let (low, high) = (window.low().to_vec(), window.high().map(<[u8]>::to_vec));
            run.read(self.tree, &low, high.as_deref(), |entry| {
                if window.high().is_some_and(|high| entry.key >= high) {
                    return ControlFlow::Break(());
                }
                if entry.is_restored_by(self.viewpoint) {
                    window.offer(entry.key, entry.value);
                }
                ControlFlow::Continue(())
            })?;
        }
        self.state.recent.read(self.tree, self.viewpoint, window);
        Ok(())
    }

    /// If the entry has changed: its value as it was, or that there was none.
    pub(crate) fn image(&self, key: &[u8]) -> Result<Option<Option<Vec<u8>>>> {
        for run in self.runs() {
            let mut found = None;
            run.read(self.tree, key, Some(key), |entry| {
                if entry.key == key && entry.is_restored_by(self.viewpoint) {
                    found = Some(entry.value.map(<[u8]>::to_vec));
                }
                match found.is_some() || entry.key != key {
                    true => ControlFlow::Break(()),
                    false => ControlFlow::Continue(()),
                }
            })?;
            if found.is_some() {
                return Ok(found);
            }
        }
        let mut images = self.state.recent.of_key(self.tree, key).iter();
        let image = images.find(|image| self.viewpoint.restores(&image.author));
        Ok(image.map(|image| image.value.as_deref().map(<[u8]>::to_vec)))
    }

    /// Whether another transaction has committed a change to the entry.
    pub(crate) fn is_overtaken(&self, key: &[u8]) -> Result<bool> {
        let mut images = self.state.recent.of_key(self.tree, key).iter();
        let mut found = images.any(|image| self.viewpoint.is_overtaken_by(&image.author));
        for run in &self.state.runs {
            if !found && run.may_overtake(self.viewpoint) {
                run.read(self.tree, key, Some(key), |entry| {
                    found = entry.key == key && entry.overtakes(self.viewpoint);
                    match found || entry.key != key {
                        true => ControlFlow::Break(()),
                        false => ControlFlow::Continue(()),
                    }
                })?;
            }
        }
        Ok(found)
    }

    pub(crate) fn is_unborn(&self, id: RowId) -> bool {
        let births = &self.state.births;
        let author = (!births.is_empty()).then(|| births.author_of(self.tree, id.0));
        author.flatten().is_some_and(|a| self.viewpoint.misses(a))
    }

    /// The ranges that overlap `ids` and whose rows did not exist yet, in order.
    pub(crate) fn unborn(&self, ids: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let births = self.state.births.within(self.tree, ids);
        births.filter_map(|(ids, author)| self.viewpoint.misses(author).then_some(ids))
    }
}
