//! A heap file, and what the transactions that write to it and the maintenance that freezes it
//! must know of each other.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use super::{heap_key, id_of_key};
use crate::versions::{Stamp, Time, VersionedTree};
use crate::{Direction, Result, Tree};

pub(crate) struct Heap {
    pub(crate) rows: VersionedTree,
    ids: Mutex<Ids>,
    /// Grows with every change to the file, committed or not.
    changes: AtomicU64,
    /// When the last transaction that wrote to the table committed.
    last_commit: AtomicU64,
    /// Grows with every step of maintenance that has been swapped in.
    pub(crate) generation: AtomicU64,
}

#[derive(Default)]
struct Ids {
    next: u64,
    /// A segment may have, or be about to get, a row below this. Deleting one leaves a tombstone.
    covered_end: u64,
    /// The ids of segments that transactions have added.
    reserved: Vec<(Range<u64>, Stamp)>,
    /// Transactions that have deleted rows without a tombstone, each with its lowest id.
    removers: Vec<(u64, Stamp)>,
}

impl Heap {
    /// `next` and `covered_end` are at least the end of the last extent.
    pub(crate) fn new(tree: Tree, next: u64, covered_end: u64) -> Self {
        Self {
            rows: VersionedTree::new(tree),
            ids: Mutex::new(Ids {
                next,
                covered_end,
                ..Ids::default()
            }),
            changes: AtomicU64::new(0),
            last_commit: AtomicU64::new(0),
            generation: AtomicU64::new(0),
        }
    }

    /// No row has this id or a later one yet.
    pub(crate) fn next_id(&self) -> u64 {
        self.ids.lock().next
    }

    /// `announce` runs before anyone else can learn that the ids are taken.
    pub(crate) fn take_ids(&self, count: u64, announce: impl FnOnce(Range<u64>)) -> Range<u64> {
        let mut ids = self.ids.lock();
        let taken = ids.next..ids.next + count;
        ids.next = taken.end;
        announce(taken.clone());
        taken
    }

    /// Ids for a segment, which maintenance leaves alone until the transaction has ended.
    pub(crate) fn reserve_ids(&self, count: u64, stamp: &Stamp) -> Range<u64> {
        let mut ids = self.ids.lock();
        let taken = ids.next..ids.next + count;
        (ids.next, ids.covered_end) = (taken.end, taken.end);
        ids.reserved.retain(|(_, other)| other.is_open());
        ids.reserved.push((taken.clone(), stamp.clone()));
        taken
    }

    /// The next id, and the reserved ranges below it. Ask before looking at the layout: a range
    /// that is missing here is then in the layout, or was rolled back.
    pub(crate) fn ids_in_use(&self) -> (u64, Vec<Range<u64>>) {
        let ids = self.ids.lock();
        let open = ids.reserved.iter().filter(|(_, stamp)| stamp.is_open());
        (ids.next, open.map(|(ids, _)| ids.clone()).collect())
    }

    /// Whether a row without an entry may still exist, in a segment.
    pub(crate) fn may_be_frozen(&self, id: u64) -> bool {
        id < self.ids.lock().covered_end
    }

    /// Whether deleting the row must leave a tombstone.
    pub(crate) fn needs_tombstone(&self, id: u64, stamp: &Stamp) -> bool {
        let mut ids = self.ids.lock();
        if id < ids.covered_end {
            return true;
        }
        match ids.removers.iter_mut().find(|(_, other)| other == stamp) {
            Some((lowest, _)) => *lowest = id.min(*lowest),
            None => {
                ids.removers.retain(|(_, other)| other.is_open());
                ids.removers.push((id, stamp.clone()));
            }
        }
        false
    }

    /// Makes deletions below `end` leave tombstones from now on. Returns whether a snapshot taken
    /// after this may be frozen: not if it would have a row that is being removed without one.
    pub(crate) fn cover(&self, end: u64) -> bool {
        let mut ids = self.ids.lock();
        ids.covered_end = ids.covered_end.max(end);
        let mut removers = ids.removers.iter();
        !removers.any(|(lowest, stamp)| *lowest < end && stamp.is_open())
    }

    pub(crate) fn changes(&self) -> u64 {
        self.changes.load(Ordering::Relaxed)
    }

    pub(crate) fn count_changes(&self, changes: u64) {
        self.changes.fetch_add(changes, Ordering::Relaxed);
    }

    pub(crate) fn last_commit(&self) -> Time {
        Time(self.last_commit.load(Ordering::Acquire))
    }

    pub(crate) fn set_last_commit(&self, time: Time) {
        self.last_commit.store(time.0, Ordering::Release);
    }

    /// About how many entries lie within `ids`, tombstones and uncommitted rows included.
    pub(crate) fn estimate(&self, ids: &Range<u64>) -> Result<u64> {
        let (start, end) = (heap_key(ids.start), heap_key(ids.end));
        let entries = self.rows.tree().estimate(&start, Some(&end))?;
        Ok(entries.min(ids.end - ids.start))
    }

    pub(crate) fn first_id(&self, ids: &Range<u64>) -> Result<Option<u64>> {
        let (tree, start, end) = (self.rows.tree(), heap_key(ids.start), heap_key(ids.end));
        let first = tree.first_key(&start, Some(&end), Direction::Forward)?;
        first.map(|key| id_of_key(&tree, &key)).transpose()
    }
}
