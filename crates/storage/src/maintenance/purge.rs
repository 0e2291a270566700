//! Frees the heap entries that a new segment has made redundant.
//!
//! An entry that has not changed since the segment's rows were read says what the segment says.
//! It can go once no snapshot still reads the table without that segment. One that has changed
//! stays, and overrides the segment. After a crash all stay, and are frozen again.

use std::ops::Range;
use std::sync::Arc;

use crate::store::Shared;
use crate::table::{Draft, Drafts, Heap, heap_key, id_of_key};
use crate::versions::{Time, Window};
use crate::{Direction, Error, Result, Snapshot, TableId};

pub(crate) struct PendingPurge {
    pub(super) table: TableId,
    pub(super) heap: Arc<Heap>,
    pub(super) ids: Range<u64>,
    /// From no later than the rows were read.
    pub(super) watcher: Snapshot,
    /// Snapshots from this time on have the segment.
    pub(super) swapped: Time,
}

/// Drops the purges of heap files that a commit has given up, which would keep them on disk.
pub(crate) fn forget_replaced_heaps(shared: &Shared, committed: &Drafts) {
    for (&table, draft) in committed {
        // Maintenance commits only edits, and holds the lock on the purges meanwhile.
        if !matches!(draft, Draft::Edited { .. }) {
            let mut purges = shared.purges.lock();
            let current = shared.timeline.layout(table).ok();
            let is_current = |heap| {
                current
                    .as_ref()
                    .is_some_and(|now| Arc::as_ptr(&now.heap) == heap)
            };
            purges.retain(|purge| purge.table != table || is_current(Arc::as_ptr(&purge.heap)));
        }
    }
}

impl PendingPurge {
    pub(super) fn is_due(&self, shared: &Shared) -> bool {
        !shared.timeline.is_read_before(self.swapped)
    }

    pub(super) fn run(self: &Arc<Self>, shared: &Shared) -> Result<()> {
        let tree = self.heap.rows.tree();
        let id = |key: &[u8]| {
            // A separator between leaves may be cut short.
            let mut whole = [0; 8];
            whole.iter_mut().zip(key).for_each(|(to, from)| *to = *from);
            u64::from_be_bytes(whole) + u64::from(key.len() > whole.len())
        };
        let (from, to) = (heap_key(self.ids.start), heap_key(self.ids.end));
        let outcome = tree.purge(&from, &to, &mut |start, end| {
            let unseen = self.watcher.unseen(&self.heap.rows)?;
            let mut window =
                Window::new(start, Some(end), Direction::Forward).at_most(1, usize::MAX);
            unseen.fill(&mut window)?;
            let changed = window
                .images()
                .keys()
                .next()
                .map(|key| id_of_key(&tree, key));
            let changed = changed.transpose()?.map(|id| id..id + 1);
            let born = unseen.unborn(id(start)..id(end)).next();
            let first = changed.into_iter().chain(born).min_by_key(|ids| ids.start);
            Ok(first.map(|ids| heap_key(ids.start).to_vec()..heap_key(ids.end).to_vec()))
        });
        self.heap.count_changes(1);
        match outcome {
            // Nobody knows any more what has changed, so the rows must be frozen again.
            Ok(()) | Err(Error::SnapshotExpired(_)) => {
                shared
                    .purges
                    .lock()
                    .retain(|other| !Arc::ptr_eq(other, self));
                Ok(())
            }
            Err(error) => Err(error),
        }
    }
}
