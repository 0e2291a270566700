//! One table as a snapshot sees it.

use std::sync::Arc;

use super::{HeapReader, Morsel, Snapshot};
use crate::segment::Segment;
use crate::table::{Extent, Layout, Stretch, heap_key};
use crate::{Engine, Result, RowId, TableSchema, TableStats};

/// The rows and indexes of a table. It holds its snapshot.
#[derive(Clone)]
pub struct TableView {
    pub(crate) snapshot: Snapshot,
    pub(crate) layout: Arc<Layout>,
}

/// The exact size of a table.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct RowCounts {
    pub rows: u64,
    /// How many of the rows are read from the heap file.
    pub heap_rows: u64,
    pub segments: usize,
    /// The size of the segment files and of the heap's rows.
    pub bytes: u64,
}

impl TableView {
    pub fn schema(&self) -> &Arc<TableSchema> {
        &self.layout.schema
    }

    /// The rows, in pieces that can be read in parallel.
    pub fn morsels(&self) -> Result<Vec<Morsel>> {
        let mut morsels = Vec::new();
        for stretch in self.layout.stretches(0..self.layout.heap.next_id()) {
            Morsel::cut(self, stretch, &mut morsels)?;
        }
        Ok(morsels)
    }

    pub fn stats(&self) -> Result<Arc<TableStats>> {
        self.layout.stats(self.engine())
    }

    /// Reads the whole heap file, but no column of a segment.
    pub fn count(&self) -> Result<RowCounts> {
        let mut counts = RowCounts::default();
        for Stretch { ids, extent } in self.layout.stretches(0..self.layout.heap.next_id()) {
            if let Some(extent) = extent {
                counts.rows += u64::from(extent.rows);
                counts.segments += 1;
                counts.bytes += extent.bytes;
            }
            let mut reader = HeapReader::new(self.clone(), ids);
            while let Some(block) = reader.next_block()? {
                for (id, row) in block.iter() {
                    let frozen = extent.map(|extent| self.position_in(extent, id));
                    counts.rows -= u64::from(frozen.transpose()?.flatten().is_some());
                    counts.heap_rows += u64::from(!row.is_empty());
                    counts.bytes += row.len() as u64;
                }
            }
        }
        counts.rows += counts.heap_rows;
        Ok(counts)
    }

    /// Whether a transaction that wrote to the table has committed since the snapshot.
    pub fn has_changed(&self) -> bool {
        self.layout.heap.last_commit() > self.snapshot.time()
    }

    /// Whether another transaction has committed an update or deletion of the row since the
    /// snapshot. The answer holds while the row is locked.
    pub fn has_row_changed(&self, id: RowId) -> Result<bool> {
        if !self.has_changed() {
            return Ok(false);
        }
        let unseen = self.snapshot.unseen(&self.layout.heap.rows)?;
        unseen.is_overtaken(&heap_key(id.0))
    }

    /// Whether both have the same heap file, columns and indexes, so that one reads what is
    /// written through the other.
    pub fn shares_trees_with(&self, other: &Self) -> bool {
        let (own, other) = (&self.layout, &other.layout);
        let mut indexes = own.indexes.iter().zip(&other.indexes);
        Arc::ptr_eq(&own.heap, &other.heap)
            && Arc::ptr_eq(&own.schema, &other.schema)
            && own.indexes.len() == other.indexes.len()
            && indexes.all(|(own, other)| Arc::ptr_eq(&own.1, &other.1))
    }

    pub(super) fn engine(&self) -> &Engine {
        &self.snapshot.moment.timeline.engine
    }

    pub(crate) fn open<'a>(&self, extent: &'a Extent) -> Result<&'a Arc<Segment>> {
        extent.open(self.engine(), &self.layout.schema)
    }

    /// Where the extent's segment has the row, if it does.
    pub(super) fn position_in(&self, extent: &Extent, id: RowId) -> Result<Option<u32>> {
        let offset = (id.0 - extent.ids.start) as u32;
        self.open(extent)?.position_of(offset)
    }
}
