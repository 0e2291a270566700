//! One set of a table's files: its heap file, its segments and its indexes.
//!
//! A layout pins every file that it names, opened or not.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::{Extent, Heap};
use crate::segment::merge_stats;
use crate::versions::VersionedTree;
use crate::{ColumnStats, Engine, Error, Result, Sample, TableId, TableSchema, TreeId};

/// Statistics are made anew once this share of the rows may have changed.
const STALE_STATS_DIVISOR: u64 = 32;

pub(crate) struct Layout {
    pub(crate) table: TableId,
    pub(crate) schema: Arc<TableSchema>,
    pub(crate) heap: Arc<Heap>,
    /// In id order. They do not overlap.
    pub(crate) extents: Vec<Arc<Extent>>,
    pub(crate) indexes: Vec<(TreeId, Arc<VersionedTree>)>,
    /// With the heap's count of changes at the time.
    stats: Mutex<Option<(u64, Arc<TableStats>)>>,
    column_stats: OnceLock<Vec<ColumnStats>>,
    pub(crate) sample: Mutex<Option<Arc<Sample>>>,
}

/// A range of ids that is one extent, or else lies between extents.
pub(crate) struct Stretch<'a> {
    pub(crate) ids: Range<u64>,
    pub(crate) extent: Option<&'a Arc<Extent>>,
}

/// What a planner may assume about a table. A query must not be answered from it: it counts
/// uncommitted rows and frozen rows that have been deleted, and its columns leave out the heap.
#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct TableStats {
    pub rows: u64,
    /// How many of the rows are not frozen.
    pub heap_rows: u64,
    pub segments: usize,
    /// Covers all rows of the segments. Empty if there is no segment.
    pub columns: Vec<ColumnStats>,
}

impl Layout {
    /// A table without segments or indexes.
    pub(crate) fn new(table: TableId, schema: Arc<TableSchema>, heap: Arc<Heap>) -> Self {
        Self {
            table,
            schema,
            heap,
            extents: Vec::new(),
            indexes: Vec::new(),
            stats: Mutex::default(),
            column_stats: OnceLock::new(),
            sample: Mutex::default(),
        }
    }

    /// A copy to be changed.
    pub(crate) fn successor(&self) -> Self {
        Self {
            extents: self.extents.clone(),
            indexes: self.indexes.clone(),
            ..Self::new(self.table, self.schema.clone(), self.heap.clone())
        }
    }

    pub(crate) fn index(&self, index: TreeId) -> Result<&Arc<VersionedTree>> {
        let found = self.indexes.iter().find(|(id, _)| *id == index);
        let missing = || Error::InvalidInput(format!("index {} does not exist", index.0));
        found.map(|(_, tree)| tree).ok_or_else(missing)
    }

    /// The position of the extent whose range holds `id`.
    pub(crate) fn extent_of(&self, id: u64) -> Option<usize> {
        let position = self.extents.partition_point(|extent| extent.ids.end <= id);
        (self.extents.get(position)?.ids.start <= id).then_some(position)
    }

    /// Divides `ids`, which must not cut an extent.
    pub(crate) fn stretches(&self, ids: Range<u64>) -> Vec<Stretch<'_>> {
        let mut stretches = Vec::new();
        let mut next = ids.start;
        let first = self.extents.partition_point(|e| e.ids.start < ids.start);
        for extent in self.extents[first..]
            .iter()
            .take_while(|e| e.ids.start < ids.end)
        {
            let (ids, extent) = (extent.ids.clone(), Some(extent));
            stretches.push(Stretch {
                ids: next..ids.start,
                extent: None,
            });
            next = ids.end;
            stretches.push(Stretch { ids, extent });
        }
        stretches.push(Stretch {
            ids: next..ids.end,
            extent: None,
        });
        stretches.retain(|stretch| !stretch.ids.is_empty());
        stretches
    }

    pub(crate) fn stats(&self, engine: &Engine) -> Result<Arc<TableStats>> {
        let changes = self.heap.changes();
        if let Some((then, stats)) = &*self.stats.lock()
            && changes.saturating_sub(*then) <= stats.rows / STALE_STATS_DIVISOR
        {
            return Ok(stats.clone());
        }
        let mut stats = TableStats {
            segments: self.extents.len(),
            columns: self.column_stats(engine)?.to_vec(),
            ..TableStats::default()
        };
        for Stretch { ids, extent } in self.stretches(0..self.heap.next_id()) {
            match extent {
                Some(extent) => stats.rows += u64::from(extent.rows),
                None => stats.heap_rows += self.heap.estimate(&ids)?,
            }
        }
        stats.rows += stats.heap_rows;
        let stats = Arc::new(stats);
        *self.stats.lock() = Some((changes, stats.clone()));
        Ok(stats)
    }

    pub(crate) fn forget_stats(&self) {
        *self.stats.lock() = None;
    }

    fn column_stats(&self, engine: &Engine) -> Result<&[ColumnStats]> {
        if let Some(columns) = self.column_stats.get() {
            return Ok(columns);
        }
        let segments = (self.extents.iter())
            .map(|extent| extent.open(engine, &self.schema).cloned())
            .collect::<Result<Vec<_>>>()?;
        if segments.is_empty() {
            return Ok(&[]);
        }
        let columns = (0..self.schema.columns().len())
            .map(|column| merge_stats(&segments, column))
            .collect::<Result<_>>()?;
        Ok(self.column_stats.get_or_init(|| columns))
    }
}
