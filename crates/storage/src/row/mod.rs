//! The format of a row in a heap file: how many fields it has, then a [`tuple`] of them.
//!
//! A column's field is the one at its id. A dropped column's is NULL, and a row from before a
//! column was added is too short to have one. Any column of a row is found without reading the
//! others, so a scan decodes only the columns and rows that it needs. The page that holds a row
//! holds its checksum.

mod packer;
mod packs;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::Arc;

use arrow_array::{ArrayRef, BooleanArray, Scalar};
use arrow_buffer::Buffer;

pub use packer::{Packer, RowWriter};
pub use packs::Packs;

use crate::column::tuple::{self, Fields, Tuple};
use crate::column::{Rows, Span, ValueEncoder};
use crate::wire::{Reader, put_varint};
use crate::{Datum, Error, Result, RowId, TableSchema};

/// Writes the rows of one batch.
pub(crate) struct RowEncoder {
    fields: Vec<Option<ValueEncoder>>,
}

impl RowEncoder {
    pub(crate) fn new(schema: &TableSchema, columns: &[ArrayRef]) -> Result<Self> {
        schema.check_arrays(columns)?;
        let mut fields: Vec<_> = (0..schema.fields()).map(|_| None).collect();
        for (column, array) in schema.columns().iter().zip(columns) {
            fields[column.id.0 as usize] = Some(ValueEncoder::new(array));
        }
        Ok(Self { fields })
    }

    /// Appends the batch's row at position `row`.
    pub(crate) fn encode(&self, row: usize, out: &mut Vec<u8>) {
        put_varint(out, self.fields.len() as u64);
        tuple::write(self.fields.len(), out, |field, out| {
            (self.fields[field].as_ref()).is_some_and(|values| values.write(row, out))
        });
    }
}

/// Appends the row that has a value for each column.
pub(crate) fn encode_values(
    schema: &TableSchema,
    values: &[Datum],
    out: &mut Vec<u8>,
) -> Result<()> {
    let columns = schema.columns();
    let mut pairs = values.iter().zip(columns);
    if values.len() != columns.len() || !pairs.all(|(value, spec)| value.fits(&spec.data_type)) {
        return Err(Error::InvalidInput(
            "the values do not fit the table's columns".to_owned(),
        ));
    }
    put_varint(out, schema.fields() as u64);
    // Ids usually ascend, so the column after the last one found is tried first.
    let mut next = 0;
    tuple::write(schema.fields(), out, |field, out| {
        let has_id = |at: &usize| {
            columns
                .get(*at)
                .is_some_and(|spec| spec.id.0 as usize == field)
        };
        let position = std::iter::once(next).chain(0..columns.len()).find(has_id);
        next = position.map_or(next, |position| position + 1);
        position.is_some_and(|position| values[position].write(out))
    });
    Ok(())
}

/// Gathers encoded rows for a [`Vector`](crate::Vector).
#[derive(Default)]
pub(crate) struct RowBlock {
    ids: Vec<RowId>,
    spans: Vec<Span>,
    bytes: Vec<u8>,
}

impl RowBlock {
    pub(crate) fn with_capacity(rows: usize, bytes: usize) -> Self {
        Self {
            ids: Vec::with_capacity(rows),
            spans: Vec::with_capacity(rows),
            bytes: Vec::with_capacity(bytes),
        }
    }

    /// Takes back the last row.
    pub(crate) fn pop(&mut self) {
        self.ids.pop();
        // Its start has wrapped if the block is too large, which decoding must still find out.
        let length = self.spans.pop().map_or(0, |span| span.len);
        self.bytes.truncate(self.bytes.len() - length as usize);
    }

    /// Leaves out the rows that `keep` refuses. Their bytes stay.
    pub(crate) fn retain(&mut self, mut keep: impl FnMut(RowId, &[u8]) -> bool) {
        let mut kept = 0;
        for row in 0..self.len() {
            if keep(self.ids[row], &self.bytes[self.spans[row].range()]) {
                (self.ids[kept], self.spans[kept]) = (self.ids[row], self.spans[row]);
                kept += 1;
            }
        }
        self.ids.truncate(kept);
        self.spans.truncate(kept);
    }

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

#[inline]
fn tuple_of(schema: &TableSchema, bytes: &[u8], row: Span) -> Option<Tuple> {
    let mut reader = Reader::new(row.of(bytes)?);
    let fields = reader
        .varint()
        .filter(|fields| *fields <= schema.fields())?;
    Tuple::read(bytes, row.skip(reader.position())?, fields)
}

/// A finished block of rows, from which columns are decoded.
pub(crate) struct HeapRows {
    ids: Vec<RowId>,
    /// `None` for a row that is malformed, which is reported if it is read.
    tuples: Vec<Option<Tuple>>,
    bytes: Buffer,
    source: Arc<Path>,
}

impl HeapRows {
    pub(crate) fn new(schema: &TableSchema, block: RowBlock, source: Arc<Path>) -> Self {
        Self {
            tuples: block
                .spans
                .iter()
                .map(|span| tuple_of(schema, &block.bytes, *span))
                .collect(),
            ids: block.ids,
            bytes: Buffer::from_vec(block.bytes),
            source,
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
        let id = schema.columns()[column].id.0 as usize;
        let mut fields = Fields::with_capacity(count);
        let mut lacking = Vec::new();
        for index in 0..count {
            let row = match rows {
                Rows::All => index,
                Rows::Only(positions) => positions[index].into(),
            };
            let field = self.tuples[row].and_then(|tuple| match id < tuple.count() {
                true => tuple.field(bytes, id),
                false => {
                    lacking.push(index);
                    Some((Span::default(), false))
                }
            });
            fields.push(field.ok_or_else(|| self.damaged(row, row))?);
        }
        let array = fields.decode(data_type, &self.bytes);
        let array = array.ok_or_else(|| self.damaged(0, self.ids.len() - 1))?;
        if lacking.is_empty() || schema.backfill(column).is_none() {
            return Ok(array);
        }
        let mut lacks = vec![false; count];
        lacking.into_iter().for_each(|index| lacks[index] = true);
        let backfill = Scalar::new(schema.backfilled(column, 1)?);
        arrow_select::zip::zip(&BooleanArray::from(lacks), &backfill, &array)
            .map_err(|error| Error::Limit(error.to_string()))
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
