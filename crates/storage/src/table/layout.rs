//! One state of a table: its heap file and its extents.
//!
//! A layout pins every file that it names, opened or not.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};

use super::Content;
use super::extent_map::ExtentMap;
use crate::segment::merge_stats;
use crate::{ColumnStats, Engine, Result, TableId, TableSchema, Tree};

#[derive(Clone)]
pub(crate) struct Layout {
    pub(crate) table: TableId,
    pub(crate) schema: Arc<TableSchema>,
    pub(crate) heap: Tree,
    pub(crate) extents: ExtentMap,
    /// Ranges that have been frozen, but whose old rows are still in the heap file.
    pub(crate) stale: Arc<Vec<Range<u64>>>,
    /// Shared by all the table's layouts, so that a rollback does not give ids back.
    pub(crate) next_row: Arc<AtomicU64>,
    pub(super) stats: OnceLock<Arc<TableStats>>,
    /// Shared by the layouts that have the same segments.
    pub(super) column_stats: Arc<OnceLock<Vec<ColumnStats>>>,
}

/// What a planner may assume about a table. A query must not be answered from it: it describes
/// the latest commit and not a snapshot, and its columns leave out the heap.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct TableStats {
    pub rows: u64,
    /// How many of the rows are not frozen.
    pub heap_rows: u64,
    pub segments: usize,
    /// The size of the segment files and of the heap's rows.
    pub bytes: u64,
    /// Covers all rows of the segments, deleted ones too. Empty if there is no segment.
    pub columns: Vec<ColumnStats>,
}

impl Layout {
    /// A table without rows.
    pub(crate) fn new(table: TableId, schema: Arc<TableSchema>, heap: Tree) -> Self {
        Self {
            table,
            schema,
            heap,
            extents: ExtentMap::default(),
            stale: Arc::default(),
            next_row: Arc::default(),
            stats: OnceLock::new(),
            column_stats: Arc::default(),
        }
    }

    pub(crate) fn stats(&self, engine: &Engine) -> Result<Arc<TableStats>> {
        if let Some(stats) = self.stats.get() {
            return Ok(stats.clone());
        }
        let mut stats = TableStats {
            columns: self.column_stats(engine)?.to_vec(),
            ..TableStats::default()
        };
        for extent in self.extents.iter() {
            stats.rows += extent.live_rows();
            match &extent.content {
                Content::Heap { rows, bytes } => {
                    stats.heap_rows += rows;
                    stats.bytes += bytes;
                }
                Content::Frozen { file, .. } => {
                    stats.segments += 1;
                    stats.bytes += file.bytes;
                }
            }
        }
        Ok(self.stats.get_or_init(|| Arc::new(stats)).clone())
    }

    fn column_stats(&self, engine: &Engine) -> Result<&[ColumnStats]> {
        if let Some(columns) = self.column_stats.get() {
            return Ok(columns);
        }
        let files = self.extents.iter().filter_map(|extent| extent.segment());
        let segments = files
            .map(|file| file.open(engine, &self.schema).cloned())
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
