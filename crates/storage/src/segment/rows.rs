//! What a [`Vector`](crate::Vector) needs of the segment that it came from.

use std::sync::Arc;

use arrow_array::ArrayRef;

use super::{LoadedChunk, Segment};
use crate::column::Rows;
use crate::{ColumnStats, Result};

/// The rows of one vector of a segment.
pub(crate) struct SegmentRows {
    pub(super) segment: Arc<Segment>,
    pub(super) index: usize,
    pub(super) first_id: u64,
    /// For each row, the ids skipped since the first. Empty if there are none.
    pub(super) skipped: Vec<u32>,
}

impl SegmentRows {
    pub(crate) fn ids(&self, rows: Rows) -> Vec<u64> {
        let len = self.segment.vectors[self.index].rows as usize;
        let skipped = |row| self.skipped.get(row).map_or(0, |&ids| u64::from(ids));
        rows.map(len, |row| self.first_id + row as u64 + skipped(row))
    }

    pub(crate) fn stats(&self, column: usize) -> Option<&ColumnStats> {
        Some(&self.segment.columns.get(column)?.chunks[self.index].stats)
    }

    pub(crate) fn decode(&self, column: usize, rows: Rows) -> Result<ArrayRef> {
        self.segment.decode(self.index, column, rows)
    }

    pub(crate) fn chunk(&self, column: usize) -> Result<Option<LoadedChunk<'_>>> {
        self.segment.chunk(self.index, column)
    }
}
