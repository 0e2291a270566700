//! Whole files that are written outside any transaction, for one to adopt.
//!
//! Until then nothing owns them: they are removed when dropped, or by recovery after a crash.

use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch};

use crate::segment::SegmentWriter;
use crate::transaction::encode_row_id;
use crate::{
    Engine, Error, FileKind, NewFile, Result, RowId, SEGMENT_ROWS, TableSchema, TreeBuilder,
};

/// A segment that belongs to no table yet. See [`Store::write_segment`](super::Store).
pub struct PendingSegment {
    pub(crate) engine: Arc<Engine>,
    pub(crate) schema: Arc<TableSchema>,
    pub(crate) file: NewFile,
    pub(crate) rows: u32,
    pub(crate) bytes: u64,
}

impl PendingSegment {
    pub(super) fn write(
        engine: &Arc<Engine>,
        schema: &Arc<TableSchema>,
        batches: &[RecordBatch],
    ) -> Result<Self> {
        check_rows(batches.iter().map(RecordBatch::num_rows).sum())?;
        let mut builder = SegmentBuilder::new(engine, schema)?;
        let mut next = 0;
        for batch in batches {
            let end = next + batch.num_rows() as u32;
            // Without columns, only the offsets can tell how many rows there are.
            let offsets = (batch.num_columns() == 0).then(|| Vec::from_iter(next..end));
            builder.append(batch.columns(), offsets.as_deref())?;
            next = end;
        }
        builder.finish()
    }

    pub fn rows(&self) -> usize {
        self.rows as usize
    }
}

fn check_rows(rows: usize) -> Result<()> {
    match rows {
        1..=SEGMENT_ROWS => Ok(()),
        _ => Err(Error::InvalidInput(format!(
            "a segment holds from 1 to {SEGMENT_ROWS} rows, not {rows}"
        ))),
    }
}

pub(crate) struct SegmentBuilder {
    engine: Arc<Engine>,
    schema: Arc<TableSchema>,
    writer: SegmentWriter,
    file: NewFile,
}

impl SegmentBuilder {
    pub(crate) fn new(engine: &Arc<Engine>, schema: &Arc<TableSchema>) -> Result<Self> {
        let file = engine.create_file(FileKind::Segment)?;
        let counters = engine.counters().clone();
        Ok(Self {
            engine: engine.clone(),
            schema: schema.clone(),
            writer: SegmentWriter::new(file.file(), file.id(), schema.clone(), counters)?,
            file,
        })
    }

    pub(crate) fn append(&mut self, columns: &[ArrayRef], offsets: Option<&[u32]>) -> Result<()> {
        self.writer.append(columns, offsets)
    }

    pub(crate) fn finish(self) -> Result<PendingSegment> {
        let summary = self.writer.finish()?;
        // A table with a larger segment could not be loaded again.
        check_rows(summary.rows as usize)?;
        // Syncing here keeps the wait out of the transaction that adopts the file.
        self.file.file().sync()?;
        Ok(PendingSegment {
            engine: self.engine,
            schema: self.schema,
            file: self.file,
            rows: summary.rows,
            bytes: summary.bytes,
        })
    }
}

/// Builds a whole index from sorted keys, without logging them. See
/// [`Transaction::replace_index`](crate::Transaction::replace_index).
pub struct IndexBuilder {
    pub(crate) engine: Arc<Engine>,
    pub(crate) tree: TreeBuilder,
}

impl IndexBuilder {
    pub(crate) fn new(engine: &Arc<Engine>) -> Result<Self> {
        Ok(Self {
            engine: engine.clone(),
            tree: engine.build_tree()?,
        })
    }

    /// Leaves room in each leaf, for entries that will come between these.
    #[must_use]
    pub fn filled_to(mut self, percent: u8) -> Self {
        self.tree.fill_leaves_to(percent);
        self
    }

    /// Like [`Self::push`], for a tree whose values are the caller's.
    pub fn push_entry(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.tree.push(key, value)
    }

    /// Each key must be greater than the one before.
    pub fn push(&mut self, key: &[u8], row: RowId) -> Result<()> {
        self.tree.push(key, encode_row_id(row, &mut [0; 8]))
    }
}
