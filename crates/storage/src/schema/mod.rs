//! A table's columns as storage sees them: stable ids and Arrow types, without names.

mod layout;
#[cfg(test)]
mod tests;
mod types;

use std::collections::{BTreeMap, HashSet};

use arrow_array::{ArrayRef, new_null_array};
use arrow_buffer::Buffer;
use arrow_schema::DataType;

use crate::column::{Span, ValueEncoder, decode_values};
use crate::wire::{Reader, put_bytes, put_varint};
use crate::{ColumnId, Error, Result};
pub(crate) use layout::Layout;
use types::{decode_type, encode_type};

/// Dropped columns count too, since each keeps its place in new rows.
const MAX_FIELDS: u32 = 1 << 16;

/// One column of a table. Any column may hold NULL.
#[derive(Clone, Debug, PartialEq)]
pub struct ColumnSpec {
    pub id: ColumnId,
    pub data_type: DataType,
}

/// One version of a table's columns. Ids are unique and every type can be stored.
///
/// A column's id is also its place in a heap row, so rows written under any version can be read
/// under any later one.
#[derive(Clone, Debug, PartialEq)]
pub struct TableSchema {
    /// How many fields a new row has: one more than the highest id there has ever been.
    fields: u32,
    columns: Vec<ColumnSpec>,
    /// What rows from before a column was added hold in it, if not NULL. Encoded.
    backfills: BTreeMap<ColumnId, Buffer>,
}

impl TableSchema {
    /// The first version of a table's schema.
    ///
    /// The types that can be stored are `Boolean`, the integers, `Float32`, `Float64`,
    /// `Decimal128`, `Date32`, `Time64` and `Timestamp` in microseconds, `Interval(MonthDayNano)`,
    /// `FixedSizeBinary`, `Utf8View`, `BinaryView`, and `List` and `Struct` of these.
    pub fn new(columns: Vec<ColumnSpec>) -> Result<Self> {
        let mut ids = HashSet::new();
        for column in &columns {
            types::check_type(&column.data_type)?;
            if column.id.0 >= MAX_FIELDS {
                return Err(Error::Limit(format!(
                    "a table can have had at most {MAX_FIELDS} columns"
                )));
            }
            if !ids.insert(column.id) {
                let id = column.id.0;
                return Err(Error::InvalidInput(format!("column id {id} is used twice")));
            }
        }
        Ok(Self {
            fields: columns
                .iter()
                .map(|column| column.id.0 + 1)
                .max()
                .unwrap_or(0),
            columns,
            backfills: BTreeMap::new(),
        })
    }

    pub fn columns(&self) -> &[ColumnSpec] {
        &self.columns
    }

    /// With one more column, in which the rows that exist hold the one value of `backfill`.
    pub fn with_column(&self, backfill: &ArrayRef) -> Result<Self> {
        if backfill.len() != 1 {
            return Err(Error::InvalidInput(
                "a new column is filled with one value".to_owned(),
            ));
        }
        let (id, data_type) = (ColumnId(self.fields), backfill.data_type().clone());
        let columns = [&self.columns[..], &[ColumnSpec { id, data_type }]].concat();
        let mut schema = Self {
            backfills: self.backfills.clone(),
            ..Self::new(columns)?
        };
        let mut value = Vec::new();
        if ValueEncoder::new(backfill).write(0, &mut value) {
            schema.backfills.insert(id, Buffer::from_vec(value));
        }
        Ok(schema)
    }

    pub fn without_column(&self, column: usize) -> Result<Self> {
        self.data_type(column)?;
        let mut schema = self.clone();
        let dropped = schema.columns.remove(column);
        schema.backfills.remove(&dropped.id);
        Ok(schema)
    }

    pub(crate) fn fields(&self) -> usize {
        self.fields as usize
    }

    /// What rows that lack the column at a valid position hold in it, encoded. `None` is NULL.
    pub(crate) fn backfill(&self, column: usize) -> Option<&Buffer> {
        self.backfills.get(&self.columns[column].id)
    }

    /// The column's values in `rows` rows that lack it.
    pub(crate) fn backfilled(&self, column: usize, rows: usize) -> Result<ArrayRef> {
        let data_type = self.data_type(column)?;
        let Some(value) = self.backfill(column) else {
            return Ok(new_null_array(data_type, rows));
        };
        let whole = Span {
            start: 0,
            len: value.len() as u32,
        };
        let one = decode_values(data_type, value, &[whole], None);
        let one = one
            .ok_or_else(|| Error::InvalidInput("a column's first value is malformed".to_owned()))?;
        let zeros = arrow_array::UInt8Array::from(vec![0; rows]);
        arrow_select::take::take(&one, &zeros, None)
            .map_err(|error| Error::Limit(error.to_string()))
    }

    /// The type of the column at a position that a caller supplied.
    pub(crate) fn data_type(&self, column: usize) -> Result<&DataType> {
        let spec = self.columns.get(column).ok_or_else(|| {
            Error::InvalidInput(format!("the table has no column at position {column}"))
        })?;
        Ok(&spec.data_type)
    }

    /// Checks that `arrays` are the columns of some rows of this table.
    pub(crate) fn check_arrays(&self, arrays: &[ArrayRef]) -> Result<()> {
        if arrays.len() != self.columns.len() {
            return Err(Error::InvalidInput(format!(
                "the table has {} columns, and the rows have {}",
                self.columns.len(),
                arrays.len()
            )));
        }
        for (position, (array, column)) in arrays.iter().zip(&self.columns).enumerate() {
            if *array.data_type() != column.data_type {
                return Err(Error::InvalidInput(format!(
                    "the column at position {position} has type {}, and its values have type {}",
                    column.data_type,
                    array.data_type()
                )));
            }
            if array.len() != arrays[0].len() {
                return Err(Error::InvalidInput(
                    "the columns differ in length".to_owned(),
                ));
            }
        }
        Ok(())
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        put_varint(out, self.fields.into());
        put_varint(out, self.columns.len() as u64);
        for column in &self.columns {
            put_varint(out, column.id.0.into());
            encode_type(&column.data_type, out);
            let backfill = self.backfills.get(&column.id);
            out.push(backfill.is_some().into());
            backfill.inspect(|value| put_bytes(out, value));
        }
    }

    /// Reads exactly what [`Self::encode`] wrote. `None` if the bytes are anything else.
    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader::new(bytes);
        let fields = reader.varint()?;
        let mut backfills = BTreeMap::new();
        let columns = (0..reader.varint::<usize>()?)
            .map(|_| {
                let (id, data_type) = (ColumnId(reader.varint()?), decode_type(&mut reader)?);
                match reader.byte()? {
                    0 => {}
                    1 => drop(backfills.insert(id, Buffer::from(reader.bytes()?))),
                    _ => return None,
                }
                Some(ColumnSpec { id, data_type })
            })
            .collect::<Option<_>>()?;
        let schema = Self::new(columns).ok()?;
        let is_whole = reader.rest().is_empty() && (schema.fields..=MAX_FIELDS).contains(&fields);
        is_whole.then_some(Self {
            fields,
            backfills,
            ..schema
        })
    }
}
