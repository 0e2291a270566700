//! A range of a table's row ids, and the segment that holds its rows.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use crate::segment::Segment;
use crate::{Engine, Error, OwnedFile, Result, TableSchema};

/// Pins a segment's file, and opens it on first use.
pub(crate) struct Extent {
    /// Not every id in the range has a row. The segment's offsets count from the start.
    pub(crate) ids: Range<u64>,
    pub(crate) file: OwnedFile,
    /// Those that the heap overrides included.
    pub(crate) rows: u32,
    pub(crate) bytes: u64,
    opened: OnceLock<Arc<Segment>>,
}

impl Extent {
    pub(crate) fn new(ids: Range<u64>, file: OwnedFile, rows: u32, bytes: u64) -> Arc<Self> {
        Arc::new(Self {
            ids,
            file,
            rows,
            bytes,
            opened: OnceLock::new(),
        })
    }

    /// The same extent, to be read under another schema.
    pub(crate) fn unopened(&self) -> Arc<Self> {
        Self::new(self.ids.clone(), self.file.clone(), self.rows, self.bytes)
    }

    pub(crate) fn open(&self, engine: &Engine, schema: &Arc<TableSchema>) -> Result<&Arc<Segment>> {
        if let Some(segment) = self.opened.get() {
            return Ok(segment);
        }
        let segment = Segment::open(
            self.file.open()?,
            self.file.id(),
            schema.clone(),
            engine.chunk_cache(),
            engine.counters().clone(),
        )?;
        if segment.rows() != self.rows {
            let detail = format!("it has {} rows, not {}", segment.rows(), self.rows);
            return Err(Error::corrupt(&self.file.path(), 0, detail));
        }
        Ok(self.opened.get_or_init(|| segment))
    }
}
