//! The heap's format for rows that the caller keeps in a tree of its own.

use std::path::Path;
use std::sync::Arc;

use arrow_array::ArrayRef;

use super::{HeapRows, RowBlock, RowEncoder};
use crate::column::Rows;
use crate::{Fetched, Result, RowId, TableSchema};

/// Encodes the rows of one batch.
pub struct RowWriter(RowEncoder);

impl RowWriter {
    pub fn new(schema: &TableSchema, columns: &[ArrayRef]) -> Result<Self> {
        RowEncoder::new(schema, columns).map(Self)
    }

    pub fn append(&self, row: usize, out: &mut Vec<u8>) {
        self.0.encode(row, out);
    }
}

/// Rows that a [`RowWriter`] has written.
#[derive(Default)]
pub struct EncodedRows(RowBlock);

impl EncodedRows {
    pub fn push(&mut self, id: RowId, row: &[u8]) {
        if self.is_empty() {
            self.0 = RowBlock::with_capacity(16, 16 * row.len().min(256));
        }
        self.0.push(id, row);
    }

    pub fn ids(&self) -> &[RowId] {
        &self.0.ids
    }

    pub fn is_empty(&self) -> bool {
        self.0.ids.is_empty()
    }

    /// `source` is what an error names.
    pub fn decode(
        self,
        schema: &TableSchema,
        columns: impl Iterator<Item = usize>,
        source: &Arc<Path>,
    ) -> Result<Fetched> {
        let rows = HeapRows::new(schema, self.0, source.clone());
        let columns = columns
            .map(|column| rows.decode(schema, column, Rows::All))
            .collect::<Result<_>>()?;
        Ok(Fetched {
            ids: rows.ids,
            columns,
        })
    }
}
