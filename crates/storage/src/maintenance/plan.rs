//! Decides, from a table's layout, which maintenance is worth doing.

use std::ops::Range;

use super::MaintenanceKind;
use crate::store::Shared;
use crate::table::{Content, Extent, Layout};
use crate::{Error, Result, TableId};

/// Roughly what a heap row takes in its page, beyond its own bytes.
const HEAP_ROW_OVERHEAD_BYTES: u64 = 16;

/// The thread stops writers to shrink a heap file only if it copies less and frees more than this.
const BUSY_HEAP_BYTES: u64 = 64 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Effort {
    /// Only work whose gain is in proportion to its cost, so that it can be repeated freely.
    Routine,
    /// The user has asked for the table to be made small and fast.
    Thorough,
}

impl Effort {
    fn is_worth_rewriting(self, rows: u64, deleted: u64) -> bool {
        match self {
            Self::Routine => 2 * deleted > rows,
            Self::Thorough => 16 * deleted >= rows,
        }
    }

    /// Routine merges make every row's segment half as large again, so that no row is copied
    /// more than a few times.
    fn is_worth_merging(self, rows: u64, largest: u64) -> bool {
        self == Self::Thorough || 2 * rows >= 3 * largest
    }

    pub(super) fn is_worth_shrinking(self, file_bytes: u64, free_bytes: u64) -> bool {
        match self {
            Self::Routine => free_bytes >= 1 << 20 && free_bytes > file_bytes / 4 * 3,
            Self::Thorough => free_bytes >= 64 << 10 && free_bytes > file_bytes / 2,
        }
    }
}

/// One step's worth of work.
#[derive(Clone)]
pub(super) struct Task {
    pub(super) table: TableId,
    pub(super) kind: MaintenanceKind,
    pub(super) ids: Range<u64>,
    /// Differs between two plans if the rows changed in between.
    pub(super) changes: u64,
    /// Whether the thread may make writers wait for it, if the rows never rest.
    pub(super) may_stop_writers: bool,
}

impl Task {
    fn new(layout: &Layout, kind: MaintenanceKind, ids: Range<u64>) -> Self {
        let mut task = Self {
            table: layout.table,
            kind,
            ids,
            changes: 0,
            may_stop_writers: true,
        };
        task.changes = task.changes_in(layout);
        task
    }

    /// The extents that the task works on, as they are in `layout`.
    fn extents<'a>(&self, layout: &'a Layout) -> impl Iterator<Item = &'a Extent> {
        let extents = layout.extents.iter_from(self.ids.start);
        extents.take_while(|extent| self.ids.contains(&extent.ids.start))
    }

    /// The extents that a freeze or rewrite is to copy: none, if another step has overtaken it.
    pub(super) fn sources(&self, layout: &Layout) -> Vec<Extent> {
        let is_as_planned = |extent: &Extent| match extent.content {
            Content::Heap { .. } => self.kind == MaintenanceKind::Freeze,
            // One that has been merged with later rows may no longer fit beside the others.
            Content::Frozen { .. } => {
                self.kind == MaintenanceKind::Rewrite && extent.ids.end <= self.ids.end
            }
        };
        match self.extents(layout).all(is_as_planned) {
            true => self.extents(layout).cloned().collect(),
            false => Vec::new(),
        }
    }

    fn changes_in(&self, layout: &Layout) -> u64 {
        self.extents(layout).map(|extent| extent.changes).sum()
    }

    pub(super) fn is_current(&self, shared: &Shared) -> bool {
        let layout = shared.timeline.layout(self.table);
        layout.is_ok_and(|layout| self.changes_in(&layout) == self.changes)
    }
}

/// The tasks that are pending for a table: none, if it has been dropped. They do not overlap.
pub(super) fn plan(shared: &Shared, table: TableId, effort: Effort) -> Result<Vec<Task>> {
    shared.writers.ensure_open()?;
    let layout = match shared.timeline.layout(table) {
        Err(Error::InvalidInput(_)) => return Ok(Vec::new()),
        layout => layout?,
    };
    let segment_rows = shared.options.segment_rows;
    let mut tasks = Vec::new();
    for ids in layout.stale.iter() {
        if !shared.timeline.is_read_from_heap(table, ids) {
            tasks.push(Task::new(&layout, MaintenanceKind::Purge, ids.clone()));
        }
    }
    let extents: Vec<&Extent> = layout.extents.iter().collect();
    let mut rest = &extents[..];
    while let [first, later @ ..] = rest {
        let (kind, count) = if first.segment().is_some() {
            let count = segments_to_rewrite(rest, segment_rows, effort);
            (MaintenanceKind::Rewrite, count)
        } else {
            let full = !later.is_empty() || first.ids.end - first.ids.start >= segment_rows;
            let due = shared.options.freezing && (full || effort == Effort::Thorough);
            (MaintenanceKind::Freeze, usize::from(due))
        };
        if let Some(last) = rest[..count].last() {
            tasks.push(Task::new(&layout, kind, first.ids.start..last.ids.end));
        }
        rest = &rest[count.max(1)..];
    }
    // The other tasks leave less to copy.
    if tasks.is_empty() {
        tasks.extend(shrink_heap(&layout, effort)?);
    }
    Ok(tasks)
}

/// How many of the leading extents to replace by one segment. The first is a segment.
fn segments_to_rewrite(extents: &[&Extent], segment_rows: u64, effort: Effort) -> usize {
    let first = extents[0];
    let stored = first.segment().map_or(0, |file| file.rows.into());
    let mut count = usize::from(effort.is_worth_rewriting(stored, stored - first.live_rows()));
    let (mut rows, mut largest) = (first.live_rows(), first.live_rows());
    for (index, next) in extents.iter().enumerate().skip(1) {
        rows += next.live_rows();
        largest = largest.max(next.live_rows());
        let fits = rows <= segment_rows && next.ids.end - first.ids.start <= u32::MAX.into();
        if !fits || next.segment().is_none() {
            break;
        }
        if effort.is_worth_merging(rows, largest) {
            count = index + 1;
        }
    }
    count
}

fn shrink_heap(layout: &Layout, effort: Effort) -> Result<Option<Task>> {
    let file_bytes = layout.heap.file_bytes()?;
    let mut free_bytes = layout.heap.free_bytes()?;
    if effort == Effort::Thorough {
        // Half-empty pages and stale rows are not on the free list. Only an estimate finds them,
        // which long rows can mislead, so routine work does not trust it.
        let used = layout.extents.iter().map(|extent| match extent.content {
            Content::Heap { rows, bytes } => bytes + rows * HEAP_ROW_OVERHEAD_BYTES,
            Content::Frozen { .. } => 0,
        });
        free_bytes = free_bytes.max(file_bytes.saturating_sub(used.sum()));
    }
    let copied_bytes = file_bytes.saturating_sub(free_bytes);
    let task = || Task {
        may_stop_writers: copied_bytes < BUSY_HEAP_BYTES && free_bytes > BUSY_HEAP_BYTES,
        ..Task::new(layout, MaintenanceKind::ShrinkHeap, 0..u64::MAX)
    };
    Ok(effort.is_worth_shrinking(file_bytes, free_bytes).then(task))
}
