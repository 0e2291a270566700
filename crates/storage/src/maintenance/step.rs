//! One step of maintenance: write new files, then swap them in.
//!
//! Writers go on during the copy. New segments can be swapped in whatever they have done, since
//! their changes are in the heap file, which overrides segments. A smaller tree can be swapped in
//! only if nobody has written to the table meanwhile.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::plan::{Task, Work};
use super::{PendingPurge, copy};
use crate::snapshot::Purpose;
use crate::store::Shared;
use crate::table::Layout;
use crate::{
    Error, LockMode, LockTarget, NewFile, PendingSegment, Result, Snapshot, Transaction, TreeId,
};

/// What a step of maintenance does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum MaintenanceKind {
    /// Copies a range of heap rows into a segment.
    Freeze,
    /// Replaces neighbouring segments by one that has their rows as they are now.
    Rewrite,
    /// Frees the heap pages of rows that have been frozen.
    Purge,
    /// Replaces a heap file that is mostly free by a smaller one.
    ShrinkHeap,
    /// The same for an index.
    ShrinkIndex,
}

/// One step of maintenance. Dropping it unfinished changes nothing.
pub struct Maintenance {
    shared: Arc<Shared>,
    task: Task,
    prepared: Option<Prepared>,
}

enum Prepared {
    Segments {
        source: Source,
        watcher: Snapshot,
        ids: Range<u64>,
        segments: Vec<(Range<u64>, PendingSegment)>,
    },
    Tree {
        source: Source,
        changes: u64,
        index: Option<TreeId>,
        file: NewFile,
    },
    Purge(Arc<PendingPurge>),
    /// The table is gone, or a transaction or another step is in the way.
    Nothing,
}

/// What a copy was made from.
struct Source {
    layout: Arc<Layout>,
    generation: u64,
}

impl Maintenance {
    pub(super) fn new(shared: &Arc<Shared>, task: Task) -> Self {
        Self {
            shared: shared.clone(),
            task,
            prepared: None,
        }
    }

    pub fn kind(&self) -> MaintenanceKind {
        self.task.kind()
    }

    /// Does the slow part, which neither waits for writers nor stops them.
    pub fn prepare(&mut self) -> Result<()> {
        if self.prepared.is_none() {
            self.prepared = Some(match &self.task.work {
                Work::Freeze(ids) | Work::Rewrite(ids) => self.copy_rows(ids.clone())?,
                Work::Shrink(index) => self.copy_tree(*index)?,
                Work::Purge(purge) => Prepared::Purge(purge.clone()),
            });
        }
        Ok(())
    }

    /// Prepares the step if need be, and commits it. Returns false, having changed nothing, if a
    /// transaction is in the way or another step has overtaken this one.
    pub fn finish(mut self) -> Result<bool> {
        self.prepare()?;
        match self.prepared.take() {
            Some(Prepared::Segments {
                source,
                watcher,
                ids,
                segments,
            }) => self.swap_segments(&source, watcher, ids, segments),
            Some(Prepared::Tree {
                source,
                changes,
                index,
                file,
            }) => {
                let _swapping = self.shared.purges.lock();
                let Some((transaction, current)) = self.lock(&source, LockMode::SHARED) else {
                    return Ok(false);
                };
                if !Arc::ptr_eq(&current, &source.layout) || current.heap.changes() != changes {
                    return Ok(false);
                }
                transaction.commit_new_file(&current, index, file)?;
                current.heap.generation.fetch_add(1, SeqCst);
                Ok(true)
            }
            Some(Prepared::Purge(purge)) => purge.run(&self.shared).map(|()| true),
            _ => Ok(false),
        }
    }

    fn source(&self) -> Result<Option<Source>> {
        let _swapping = self.shared.purges.lock();
        Ok(match self.shared.timeline.layout(self.task.table) {
            Err(Error::InvalidInput(_)) => None,
            layout => {
                let layout = layout?;
                let generation = layout.heap.generation.load(SeqCst);
                Some(Source { layout, generation })
            }
        })
    }

    fn copy_rows(&self, ids: Range<u64>) -> Result<Prepared> {
        let Some(source) = self.source()?.filter(|s| s.layout.heap.cover(ids.end)) else {
            return Ok(Prepared::Nothing);
        };
        let watcher = Snapshot::new(&self.shared.timeline, Purpose::Watching);
        let snapshot = Snapshot::new(&self.shared.timeline, Purpose::Reading);
        let view = match snapshot.into_table(self.task.table) {
            Err(Error::InvalidInput(_)) => return Ok(Prepared::Nothing),
            view => view?,
        };
        let extents = view.layout.extents.iter().map(|extent| &extent.ids);
        let mut overlapping =
            extents.filter(|other| other.start < ids.end && ids.start < other.end);
        let is_as_planned = match self.task.work {
            Work::Freeze(_) => overlapping.next().is_none(),
            _ => overlapping.all(|other| ids.start <= other.start && other.end <= ids.end),
        };
        if !is_as_planned || !source.has_columns_and_heap_of(&view.layout) {
            return Ok(Prepared::Nothing);
        }
        Ok(Prepared::Segments {
            segments: copy::to_segments(&self.shared, &view, ids.clone())?,
            source,
            watcher,
            ids,
        })
    }

    fn copy_tree(&self, index: Option<TreeId>) -> Result<Prepared> {
        let Some(source) = self.source()? else {
            return Ok(Prepared::Nothing);
        };
        // With no writer open now and no change later, the latest entries are the committed ones.
        let Some((no_writers, layout)) = self.lock(&source, LockMode::SHARED) else {
            return Ok(Prepared::Nothing);
        };
        let changes = layout.heap.changes();
        drop(no_writers);
        let tree = match index.map(|index| layout.index(index)) {
            None => layout.heap.rows.tree(),
            Some(Ok(entries)) => entries.tree(),
            Some(Err(_)) => return Ok(Prepared::Nothing),
        };
        Ok(Prepared::Tree {
            file: copy::to_tree(&self.shared, &tree)?,
            source: Source { layout, ..source },
            changes,
            index,
        })
    }

    /// A transaction that has the table locked, and its layout, if the copy still fits that.
    fn lock(&self, source: &Source, mode: LockMode) -> Option<(Transaction, Arc<Layout>)> {
        let transaction = Transaction::begin(&self.shared);
        let locker = transaction.locker();
        // It changes no row, but it changes files, which a check of the database must not meet.
        let is_free = locker.try_lock(LockTarget::Database, LockMode::INTENTION_EXCLUSIVE)
            && locker.try_lock(LockTarget::Table(self.task.table), mode);
        is_free.then_some(())?;
        let current = self.shared.timeline.layout(self.task.table).ok()?;
        let is_first = current.heap.generation.load(SeqCst) == source.generation;
        (is_first && source.has_columns_and_heap_of(&current)).then_some((transaction, current))
    }

    fn swap_segments(
        &self,
        source: &Source,
        watcher: Snapshot,
        ids: Range<u64>,
        segments: Vec<(Range<u64>, PendingSegment)>,
    ) -> Result<bool> {
        let mut purges = self.shared.purges.lock();
        let Some((mut transaction, current)) = self.lock(source, LockMode::INTENTION_SHARED) else {
            return Ok(false);
        };
        transaction.replace_extents(&current, ids.clone(), segments)?;
        transaction.commit()?;
        current.heap.generation.fetch_add(1, SeqCst);
        purges.push(Arc::new(PendingPurge {
            table: self.task.table,
            heap: current.heap.clone(),
            ids,
            watcher,
            swapped: self.shared.timeline.now(),
        }));
        self.shared.agenda.watch(self.task.table);
        let counters = self.shared.engine.counters();
        match self.task.work {
            Work::Freeze(_) => counters.segments_frozen.add(1),
            _ => counters.segments_rewritten.add(1),
        }
        Ok(true)
    }
}

impl Source {
    fn has_columns_and_heap_of(&self, other: &Layout) -> bool {
        Arc::ptr_eq(&self.layout.heap, &other.heap)
            && Arc::ptr_eq(&self.layout.schema, &other.schema)
    }
}
