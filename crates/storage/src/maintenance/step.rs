//! One step of maintenance: copy rows from a snapshot, then swap the copy in.
//!
//! Writers go on during the copy. The swap is a transaction, so no other is open, and it happens
//! only if no commit has touched the copied rows since the snapshot.

use std::sync::Arc;

use super::checkpoint_if_due;
use super::plan::Task;
use crate::snapshot::{HeapReader, Morsel};
use crate::store::{SegmentBuilder, Shared, Turn};
use crate::table::{Extent, Layout, heap_key};
use crate::transaction::adopt;
use crate::{Error, NewFile, PendingSegment, Result, Snapshot, Transaction};

/// What a step of maintenance does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum MaintenanceKind {
    /// Copies a range of heap rows into a segment.
    Freeze,
    /// Replaces neighbouring segments by one that has only their live rows.
    Rewrite,
    /// Frees the heap pages of rows that have been frozen.
    Purge,
    /// Replaces a heap file that is mostly free by a smaller one.
    ShrinkHeap,
}

/// One step of maintenance. Dropping it unfinished changes nothing.
pub struct Maintenance {
    shared: Arc<Shared>,
    task: Task,
    prepared: Option<Prepared>,
}

enum Prepared {
    Segment {
        sources: Vec<Extent>,
        segment: PendingSegment,
    },
    Heap {
        source: Arc<Layout>,
        file: NewFile,
    },
    Purge,
    /// The table or the rows are gone, or another step has moved them.
    Nothing,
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
        self.task.kind
    }

    /// Does the slow part, which neither waits for writers nor stops them.
    pub fn prepare(&mut self) -> Result<()> {
        if self.prepared.is_none() {
            self.prepared = Some(self.copy()?);
        }
        Ok(())
    }

    /// Prepares the step if need be, waits until no transaction is open, and commits it. Returns
    /// false, having changed nothing, if a writer changed the rows after they were copied, or if
    /// another step has overtaken this one.
    pub fn finish(mut self) -> Result<bool> {
        self.prepare()?;
        let turn = self.shared.writers.wait()?;
        self.swap(turn)
    }

    /// Keeps writers out from the start, so that none can make the copy useless.
    pub(super) fn finish_exclusively(mut self) -> Result<()> {
        let turn = self.shared.writers.wait()?;
        self.prepare()?;
        self.swap(turn).map(drop)
    }

    fn copy(&self) -> Result<Prepared> {
        let snapshot = Snapshot::new(&self.shared.timeline);
        let layout = match snapshot.layout(self.task.table) {
            Err(Error::InvalidInput(_)) => return Ok(Prepared::Nothing),
            layout => layout?,
        };
        Ok(match self.task.kind {
            MaintenanceKind::Freeze | MaintenanceKind::Rewrite => {
                let sources = self.task.sources(&layout);
                if sources.is_empty() {
                    return Ok(Prepared::Nothing);
                }
                let segment = self.copy_to_segment(&snapshot, &layout, &sources)?;
                Prepared::Segment { sources, segment }
            }
            MaintenanceKind::ShrinkHeap => Prepared::Heap {
                file: self.copy_heap(&snapshot, &layout)?,
                source: layout,
            },
            MaintenanceKind::Purge => Prepared::Purge,
        })
    }

    /// A copy can take minutes, and meanwhile no other thread checkpoints for the writers.
    fn pause(&self) -> Result<()> {
        self.shared.writers.ensure_open()?;
        checkpoint_if_due(&self.shared.engine);
        Ok(())
    }

    fn copy_to_segment(
        &self,
        snapshot: &Snapshot,
        layout: &Arc<Layout>,
        sources: &[Extent],
    ) -> Result<PendingSegment> {
        let first_id = sources[0].ids.start;
        let mut builder = SegmentBuilder::new(&self.shared.engine, &layout.schema)?;
        let morsels = sources
            .iter()
            .flat_map(|extent| Morsel::of_extent(snapshot, layout, extent));
        for morsel in morsels {
            let mut reader = morsel.open()?;
            while let Some(mut vector) = reader.next_vector()? {
                self.pause()?;
                let columns = (0..layout.schema.columns().len())
                    .map(|column| vector.column(column))
                    .collect::<Result<Vec<_>>>()?;
                let ids = vector.row_ids();
                let offsets = ids.values().iter().map(|id| (id - first_id) as u32);
                builder.append(&columns, Some(&offsets.collect::<Vec<_>>()))?;
            }
        }
        let segment = builder.finish()?;
        let live_rows: u64 = sources.iter().map(Extent::live_rows).sum();
        // The sources are about to be thrown away, so a doubt must stop the step.
        if u64::from(segment.rows) != live_rows {
            let (ids, found) = (&self.task.ids, segment.rows);
            let detail = format!("ids {ids:?} have {found} rows, not {live_rows}");
            return Err(Error::corrupt(layout.heap.path(), 0, detail));
        }
        Ok(segment)
    }

    fn copy_heap(&self, snapshot: &Snapshot, layout: &Layout) -> Result<NewFile> {
        let mut builder = self.shared.engine.build_tree()?;
        for extent in layout.extents.iter().filter(|e| e.segment().is_none()) {
            let ids = extent.ids.clone();
            let mut reader = HeapReader::new(snapshot.clone(), layout.heap.clone(), ids);
            while let Some(block) = reader.next_block()? {
                self.pause()?;
                for (id, row) in block.iter() {
                    builder.push(&heap_key(id.0), row)?;
                }
            }
        }
        builder.finish()
    }

    fn swap(self, turn: Turn) -> Result<bool> {
        let Self {
            shared,
            task,
            prepared,
        } = self;
        let Ok(current) = shared.timeline.layout(task.table) else {
            return Ok(false);
        };
        let unchanged = |source: &Extent| {
            let now = current.extents.get(source.ids.start);
            now.is_some_and(|now| now.ids == source.ids && now.changes == source.changes)
        };
        let mut transaction = Transaction::begin(&shared, turn)?;
        let counters = shared.engine.counters();
        let counter = match prepared {
            Some(Prepared::Segment { sources, segment }) if sources.iter().all(unchanged) => {
                transaction.edit(task.table, |draft, writer| {
                    let mut adopted = adopt(writer, &current.schema, vec![segment])?;
                    draft.replace_extents(writer, &sources, adopted.remove(0))
                })?;
                Some(match sources[0].segment() {
                    Some(_) => &counters.segments_rewritten,
                    None => &counters.segments_frozen,
                })
            }
            Some(Prepared::Heap { source, file }) if Arc::ptr_eq(&source, &current) => {
                transaction.edit(task.table, |draft, writer| {
                    let heap = writer.adopt_tree(file)?;
                    draft.replace_heap(writer, heap)
                })?;
                None
            }
            // No snapshot read the range when it was planned, and no later one can.
            Some(Prepared::Purge) if current.stale.contains(&task.ids) => {
                transaction.edit(task.table, |draft, writer| draft.purge(writer, &task.ids))?;
                None
            }
            _ => return Ok(false),
        };
        transaction.commit()?;
        if let Some(counter) = counter {
            counter.add(1);
        }
        Ok(true)
    }
}
