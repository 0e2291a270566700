//! The before-images of heap rows, from which snapshots read what has changed since.
//!
//! A writer records a row's image *before* it changes the page, and a reader looks for images
//! *after* it has read the page. So a reader that saw a change also finds the image. For a snapshot
//! the right image is the oldest one whose transaction ended after the snapshot began.
//!
//! ```text
//! row 7    image "a", ended at 3    image "b", ended at 6    image "c", open    heap: "d"
//! seen at  0, 1, 2                  3, 4, 5                  6 and later
//! ```
//!
//! A transaction that rolls back ends like any other, once its changes are undone: its images then
//! equal the rows. Inserts need no images, because new ids are outside a snapshot's extents.
//!
//! Images that no snapshot can see are dropped. Past a memory budget the rest move to temporary
//! files, and past a budget for those the oldest snapshots expire. Nothing survives a crash.

mod run;
mod stamp;
#[cfg(test)]
mod tests;
mod window;

use std::collections::BTreeMap;

use parking_lot::{RwLock, RwLockUpgradableReadGuard};

use run::Run;
use stamp::Stamps;
pub(crate) use stamp::{Stamp, Time};
pub(crate) use window::Window;

use crate::{Engine, Error, FileId, Result, RowId};

/// Roughly what the map and the allocator add to an image.
const IMAGE_OVERHEAD_BYTES: usize = 96;

/// Fewer images than this are not worth pruning.
const MIN_IMAGES_TO_PRUNE: usize = 1024;

/// A heap file and a row in it.
type RowAddress = (FileId, RowId);

struct Image {
    stamp: Stamp,
    row: Box<[u8]>,
}

impl Image {
    fn memory_bytes(&self) -> usize {
        self.row.len() + IMAGE_OVERHEAD_BYTES
    }
}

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

/// The images in memory. Each is younger than any spilled image of the same row.
#[derive(Default)]
struct Recent {
    /// Oldest first.
    images: BTreeMap<RowAddress, Vec<Image>>,
    stamps: Stamps,
    count: usize,
    count_when_pruned: usize,
    memory_bytes: usize,
}

impl Recent {
    fn prune(&mut self, audience: &Audience) {
        let (mut count, mut memory_bytes) = (0, 0);
        self.images.retain(|_, images| {
            let mut from = Time::START;
            images.retain(|image| {
                let until = image.stamp.time();
                audience.reads_between(std::mem::replace(&mut from, until), until)
            });
            count += images.len();
            memory_bytes += images.iter().map(Image::memory_bytes).sum::<usize>();
            !images.is_empty()
        });
        (self.count, self.count_when_pruned) = (count, count);
        self.memory_bytes = memory_bytes;
    }
}

#[derive(Default)]
struct State {
    recent: Recent,
    /// Oldest first.
    runs: Vec<Run>,
    /// Snapshots before this time have lost images.
    expired_before: Time,
}

pub(crate) struct Versions {
    memory_bytes: usize,
    disk_bytes: u64,
    state: RwLock<State>,
}

impl Versions {
    pub(crate) fn new(memory_bytes: usize, disk_bytes: u64) -> Self {
        Self {
            memory_bytes,
            disk_bytes,
            state: RwLock::default(),
        }
    }

    /// Keeps `row` as it is before the transaction changes it. Returns whether to call
    /// [`trim`](Self::trim).
    pub(crate) fn record(&self, stamp: &Stamp, address: RowAddress, row: &[u8]) -> bool {
        let recent = &mut self.state.write().recent;
        let images = recent.images.entry(address);
        let images = images.or_insert_with(|| Vec::with_capacity(1));
        if images.last().is_some_and(|last| last.stamp == *stamp) {
            return false;
        }
        let image = Image {
            stamp: stamp.clone(),
            row: row.into(),
        };
        recent.count += 1;
        recent.memory_bytes += image.memory_bytes();
        images.push(image);
        recent.stamps.add(stamp);
        recent.memory_bytes > self.memory_bytes
            || recent.count >= MIN_IMAGES_TO_PRUNE.max(2 * recent.count_when_pruned)
    }

    /// Drops the images that nobody can see, and spills the rest if they are still many.
    pub(crate) fn trim(&self, engine: &Engine, audience: &Audience) -> Result<()> {
        let mut state = self.state.upgradable_read();
        let over_budget = state.recent.memory_bytes > self.memory_bytes;
        state.with_upgraded(|state| state.recent.prune(audience));
        if !over_budget || state.recent.memory_bytes <= self.memory_bytes / 2 {
            return Ok(());
        }
        // Readers go on while the file is written.
        let run = Run::write(engine, &state.recent.images, state.recent.stamps.clone())?;
        let mut state = RwLockUpgradableReadGuard::upgrade(state);
        let spilled = std::mem::take(&mut state.recent);
        state.runs.push(run);
        let expired = self.expire(&mut state);
        drop(state);
        drop((spilled, expired));
        Ok(())
    }

    /// Takes out the oldest runs until the rest are within the budget. The images of an open
    /// transaction always stay, since even the newest snapshot needs them.
    fn expire(&self, state: &mut State) -> Vec<Run> {
        let mut bytes: u64 = state.runs.iter().map(Run::file_bytes).sum();
        let mut count = 0;
        for run in &state.runs {
            if bytes <= self.disk_bytes || run.latest() == Time::NEVER {
                break;
            }
            state.expired_before = state.expired_before.max(run.latest());
            bytes -= run.file_bytes();
            count += 1;
        }
        state.runs.drain(..count).collect()
    }

    /// Drops what is quick to drop, given that nobody reads before `horizon`.
    pub(crate) fn collect(&self, horizon: Time) {
        // Whoever holds the lock has a snapshot or a transaction, and collects when that ends.
        let Some(mut state) = self.state.try_write() else {
            return;
        };
        let unseen = state.recent.stamps.latest() <= horizon;
        let recent = unseen.then(|| std::mem::take(&mut state.recent));
        let runs = state.runs.extract_if(.., |run| run.latest() <= horizon);
        let runs: Vec<_> = runs.collect();
        drop(state);
        drop((recent, runs));
    }

    /// Fills `window` with the rows of `heap` that have changed since `time`, as they were then.
    pub(crate) fn read(&self, heap: FileId, time: Time, window: &mut Window) -> Result<()> {
        let state = self.state.read();
        if time < state.expired_before {
            return Err(Error::SnapshotExpired(format!(
                "the old rows kept for open snapshots passed {} bytes on disk",
                self.disk_bytes
            )));
        }
        for run in state.runs.iter().filter(|run| run.latest() > time) {
            run.read(heap, time, window)?;
        }
        for (&(_, id), images) in state.recent.images.range(window.addresses(heap)) {
            let seen = images.partition_point(|image| image.stamp.time() <= time);
            if let Some(image) = images.get(seen) {
                window.offer(id, &image.row);
            }
        }
        Ok(())
    }
}
