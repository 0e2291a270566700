//! The format of a row in a heap file: its schema version, then a [`tuple`] of its values.
//!
//! Any column of a row is found without reading the others, so a scan decodes only the columns
//! and rows that it needs. The page that holds a row holds its checksum.

#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};

use arrow_array::ArrayRef;
use arrow_buffer::Buffer;

use crate::column::tuple::{self, Fields, Tuple};
use crate::column::{Rows, Span, ValueEncoder};
use crate::wire::{Reader, put_varint};
use crate::{Error, Result, RowId, TableSchema};

/// Writes the rows of one batch.
pub(crate) struct RowEncoder {
    version: u32,
    columns: Vec<ValueEncoder>,
}

impl RowEncoder {
    pub(crate) fn new(schema: &TableSchema, columns: &[ArrayRef]) -> Result<Self> {
        schema.check_arrays(columns)?;
        Ok(Self {
            version: schema.version(),
            columns: columns
                .iter()
                .map(|array| ValueEncoder::new(array))
                .collect(),
        })
    }

    /// Appends the batch's row at position `row`.
    pub(crate) fn encode(&self, row: usize, out: &mut Vec<u8>) {
        put_varint(out, self.version.into());
        tuple::write(self.columns.len(), out, |column, out| {
            self.columns[column].write(row, out)
        });
    }
}

/// Gathers encoded rows for a [`Vector`](crate::Vector).
#[derive(Default)]
pub(crate) struct RowBlock {
    ids: Vec<RowId>,
    spans: Vec<Span>,
    bytes: Vec<u8>,
}

impl RowBlock {
    pub(crate) fn push(&mut self, id: RowId, row: &[u8]) {
        self.ids.push(id);
        self.spans.push(Span {
            start: self.bytes.len() as u32,
            len: row.len() as u32,
        });
        self.bytes.extend_from_slice(row);
    }

    pub(crate) fn len(&self) -> usize {
        self.ids.len()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (RowId, &[u8])> {
        let rows = self.spans.iter().map(|span| &self.bytes[span.range()]);
        self.ids.iter().copied().zip(rows)
    }

    /// The size of all the rows.
    pub(crate) fn bytes(&self) -> usize {
        self.bytes.len()
    }
}

/// A finished block of rows, from which columns are decoded.
pub(crate) struct HeapRows {
    ids: Vec<RowId>,
    /// `None` for a row that is malformed, which is reported if it is read.
    tuples: Vec<Option<Tuple>>,
    bytes: Buffer,
    source: PathBuf,
}

impl HeapRows {
    pub(crate) fn new(schema: &TableSchema, block: RowBlock, source: &Path) -> Self {
        let tuple_of = |span: &Span| {
            let mut reader = Reader::new(span.of(&block.bytes)?);
            reader
                .varint()
                .filter(|version: &u32| *version == schema.version())?;
            Tuple::read(
                &block.bytes,
                span.skip(reader.position())?,
                schema.columns().len(),
            )
        };
        Self {
            tuples: block.spans.iter().map(tuple_of).collect(),
            ids: block.ids,
            bytes: Buffer::from_vec(block.bytes),
            source: source.to_owned(),
        }
    }

    pub(crate) fn ids(&self, rows: Rows) -> Vec<u64> {
        rows.map(self.ids.len(), |row| self.ids[row].0)
    }

    pub(crate) fn decode(
        &self,
        schema: &TableSchema,
        column: usize,
        rows: Rows,
    ) -> Result<ArrayRef> {
        let data_type = schema.data_type(column)?;
        if i32::try_from(self.bytes.len()).is_err() {
            return Err(Error::Limit("a block of rows exceeds 2 GiB".to_owned()));
        }
        let bytes = self.bytes.as_slice();
        let count = rows.count(self.ids.len());
        let mut fields = Fields::with_capacity(count);
        for index in 0..count {
            let row = match rows {
                Rows::All => index,
                Rows::Only(positions) => positions[index].into(),
            };
            let field = self.tuples[row].and_then(|tuple| tuple.field(bytes, column));
            fields.push(field.ok_or_else(|| self.damaged(row, row))?);
        }
        let array = fields.decode(data_type, &self.bytes);
        array.ok_or_else(|| self.damaged(0, self.ids.len() - 1))
    }

    /// The rows have left their pages, so their ids stand in for an offset.
    #[cold]
    fn damaged(&self, first: usize, last: usize) -> Error {
        let (first, last) = (self.ids[first].0, self.ids[last].0);
        let detail = if first == last {
            format!("row {first} does not match the table's columns")
        } else {
            format!("one of rows {first} to {last} does not match the table's columns")
        };
        Error::corrupt(&self.source, 0, detail)
    }
}
