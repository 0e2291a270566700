//! Decides, from a table's files, which maintenance is worth doing.

use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use super::{MaintenanceKind, PendingPurge};
use crate::snapshot::Purpose;
use crate::store::Shared;
use crate::table::{Stretch, heap_key};
use crate::versions::{VersionedTree, Window};
use crate::{Direction, Error, Result, Snapshot, TableId, TableView, TreeId};

/// Roughly what an entry takes in its page, beyond its key and value.
const ENTRY_OVERHEAD_BYTES: u64 = 8;

/// A copy is put off while this many of its rows have uncommitted changes, which it would miss.
const BUSY_ROWS: u64 = 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Effort {
    /// Only work whose gain is in proportion to its cost, so that it can be repeated freely.
    Routine,
    /// The user has asked for the table to be made small and fast.
    Thorough,
}

impl Effort {
    /// Small segments count as larger, or a small busy table would be rewritten all the time.
    fn is_worth_rewriting(self, rows: u64, overridden: u64, segment_rows: u64) -> bool {
        match self {
            Self::Routine => 8 * overridden > rows.max(segment_rows / 16),
            Self::Thorough => overridden > 0,
        }
    }

    /// Routine merges make every row's segment half as large again, so that no row is copied
    /// more than a few times.
    fn is_worth_merging(self, rows: u64, largest: u64) -> bool {
        self == Self::Thorough || 2 * rows >= 3 * largest
    }

    fn is_worth_shrinking(self, file_bytes: u64, free_bytes: u64) -> bool {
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
    pub(super) work: Work,
}

#[derive(Clone)]
pub(super) enum Work {
    Freeze(Range<u64>),
    Rewrite(Range<u64>),
    Purge(Arc<PendingPurge>),
    /// The heap file, or else an index.
    Shrink(Option<TreeId>),
}

impl Task {
    pub(super) fn kind(&self) -> MaintenanceKind {
        match self.work {
            Work::Freeze(_) => MaintenanceKind::Freeze,
            Work::Rewrite(_) => MaintenanceKind::Rewrite,
            Work::Purge(_) => MaintenanceKind::Purge,
            Work::Shrink(None) => MaintenanceKind::ShrinkHeap,
            Work::Shrink(Some(_)) => MaintenanceKind::ShrinkIndex,
        }
    }
}

#[derive(Default)]
pub(super) struct Plan {
    /// They do not overlap.
    pub(super) tasks: Vec<Task>,
    /// Whether more work waits for snapshots or transactions to end.
    pub(super) has_more: bool,
    /// Differs between two plans if the table changed in between.
    pub(super) changes: u64,
}

/// What is pending for a table: nothing, if it has been dropped.
pub(super) fn plan(shared: &Shared, table: TableId, effort: Effort) -> Result<Plan> {
    shared.agenda.ensure_running()?;
    let heap = match shared.timeline.layout(table) {
        Err(Error::InvalidInput(_)) => None,
        layout => Some(layout?.heap.clone()),
    };
    let is_current = |other: &Arc<_>| heap.as_ref().is_some_and(|heap| Arc::ptr_eq(heap, other));
    let is_own = |purge: &&Arc<PendingPurge>| is_current(&purge.heap);
    let own_purges: Vec<_> = shared
        .purges
        .lock()
        .iter()
        .filter(is_own)
        .cloned()
        .collect();
    let Some((end, mut barred)) = heap.as_ref().map(|heap| heap.ids_in_use()) else {
        return Ok(Plan::default());
    };
    let view = match Snapshot::new(&shared.timeline, Purpose::Reading).into_table(table) {
        Ok(view) if is_current(&view.layout.heap) => view,
        // The commit that replaced it has asked for another look.
        Ok(_) | Err(Error::InvalidInput(_)) => return Ok(Plan::default()),
        Err(error) => return Err(error),
    };
    let mut planner = Planner {
        shared,
        effort,
        end,
        plan: Plan {
            tasks: Vec::new(),
            has_more: !own_purges.is_empty(),
            changes: view.layout.heap.changes(),
        },
        view: &view,
    };
    for purge in &own_purges {
        barred.push(purge.ids.clone());
        if purge.is_due(shared) {
            planner.add(Work::Purge(purge.clone()));
        }
    }
    barred.sort_by_key(|ids| ids.start);
    let mut start = 0;
    for ids in barred.into_iter().chain(std::iter::once(end..end)) {
        planner.plan_copies(start..ids.start.min(end))?;
        start = start.max(ids.end);
    }
    // The other tasks leave less to copy.
    if planner.plan.tasks.is_empty() && own_purges.is_empty() {
        planner.plan_shrinking()?;
    }
    Ok(planner.plan)
}

struct Planner<'a> {
    shared: &'a Shared,
    view: &'a TableView,
    effort: Effort,
    /// No row had this id or a later one when planning began.
    end: u64,
    plan: Plan,
}

impl Planner<'_> {
    fn add(&mut self, work: Work) {
        let table = self.view.layout.table;
        self.plan.tasks.push(Task { table, work });
    }

    fn plan_copies(&mut self, ids: Range<u64>) -> Result<()> {
        if ids.is_empty() {
            return Ok(());
        }
        let heap = &self.view.layout.heap;
        let mut run: Vec<(Stretch, u64)> = Vec::new();
        for stretch in self.view.layout.stretches(ids) {
            if stretch.extent.is_some() {
                let overridden = heap.estimate(&stretch.ids)?;
                run.push((stretch, overridden));
            } else if let Some(first) = heap.first_id(&stretch.ids)? {
                self.plan_rewrites(&std::mem::take(&mut run))?;
                self.plan_freezes(first..stretch.ids.end)?;
            }
        }
        self.plan_rewrites(&run)
    }

    /// `ids` lie between extents, and the heap has an entry for the first.
    fn plan_freezes(&mut self, ids: Range<u64>) -> Result<()> {
        let (options, heap) = (&self.shared.options, &self.view.layout.heap);
        let mut next = Some(ids.start).filter(|_| options.freezing);
        while let Some(start) = next {
            let full_end = start.saturating_add(options.segment_rows);
            let end = full_end.min(ids.end);
            if end == full_end || end < self.end || self.effort == Effort::Thorough {
                self.add_copy(Work::Freeze, start..end)?;
            }
            next = heap.first_id(&(end..ids.end))?;
        }
        Ok(())
    }

    /// `run` has extents with nothing between them, each with how many of its rows are overridden.
    fn plan_rewrites(&mut self, mut run: &[(Stretch, u64)]) -> Result<()> {
        let segment_rows = self.shared.options.segment_rows;
        let rows_of = |stretch: &Stretch| stretch.extent.map_or(0, |extent| u64::from(extent.rows));
        while let [(first, overridden), later @ ..] = run {
            let (mut rows, mut largest) = (rows_of(first), rows_of(first));
            let mut count = usize::from(self.effort.is_worth_rewriting(
                rows,
                *overridden,
                segment_rows,
            ));
            for (index, (next, _)) in later.iter().enumerate() {
                rows += rows_of(next);
                largest = largest.max(rows_of(next));
                if rows > segment_rows || next.ids.end - first.ids.start > u32::MAX.into() {
                    break;
                }
                if self.effort.is_worth_merging(rows, largest) {
                    count = index + 2;
                }
            }
            if let Some((last, _)) = run[..count].last() {
                self.add_copy(Work::Rewrite, first.ids.start..last.ids.end)?;
            }
            run = &run[count.max(1)..];
        }
        Ok(())
    }

    fn add_copy(&mut self, work: fn(Range<u64>) -> Work, ids: Range<u64>) -> Result<()> {
        let heap = &self.view.layout.heap;
        let limit = heap.estimate(&ids)?.div_ceil(2).clamp(1, BUSY_ROWS);
        let (low, high) = (heap_key(ids.start), heap_key(ids.end));
        let window = Window::new(&low, Some(&high), Direction::Forward);
        let mut window = window.at_most(limit as usize, usize::MAX);
        let unseen = self.view.snapshot.unseen(&heap.rows)?;
        unseen.fill(&mut window)?;
        let overlap = |born: Range<u64>| born.end.min(ids.end) - born.start.max(ids.start);
        let unborn: u64 = unseen.unborn(ids.clone()).map(overlap).sum();
        drop(unseen);
        match unborn + (window.images().len() as u64) < limit {
            true => self.add(work(ids)),
            false => self.plan.has_more = true,
        }
        Ok(())
    }

    fn plan_shrinking(&mut self) -> Result<()> {
        let layout = &self.view.layout;
        if self.is_worth_shrinking(&layout.heap.rows)? {
            self.add(Work::Shrink(None));
        }
        for (index, entries) in &layout.indexes {
            if self.is_worth_shrinking(entries)? {
                self.add(Work::Shrink(Some(*index)));
            }
        }
        Ok(())
    }

    fn is_worth_shrinking(&self, entries: &VersionedTree) -> Result<bool> {
        let tree = entries.tree();
        let file_bytes = tree.file_bytes()?;
        if self.effort == Effort::Routine {
            return Ok(self
                .effort
                .is_worth_shrinking(file_bytes, tree.free_bytes()?));
        }
        // Half-empty pages are not on the free list, so only counting finds them.
        let mut unused_bytes = file_bytes;
        tree.scan_range(&[], None, Direction::Forward, &mut |key, value| {
            let used = (key.len() + value.len()) as u64 + ENTRY_OVERHEAD_BYTES;
            unused_bytes = unused_bytes.saturating_sub(used);
            match self.effort.is_worth_shrinking(file_bytes, unused_bytes) {
                true => ControlFlow::Continue(()),
                false => ControlFlow::Break(()),
            }
        })?;
        Ok(self.effort.is_worth_shrinking(file_bytes, unused_bytes))
    }
}
