//! A table's columns as storage sees them: stable ids and Arrow types, without names.

mod layout;
#[cfg(test)]
mod tests;
mod types;

use std::collections::HashSet;

use arrow_array::ArrayRef;
use arrow_schema::DataType;

use crate::wire::{Reader, put_varint};
use crate::{ColumnId, Error, Result};
pub(crate) use layout::Layout;
use types::{decode_type, encode_type};

/// One column of a table. Any column may hold NULL.
#[derive(Clone, Debug, PartialEq)]
pub struct ColumnSpec {
    pub id: ColumnId,
    pub data_type: DataType,
}

/// One version of a table's columns. Ids are unique and every type can be stored.
#[derive(Clone, Debug, PartialEq)]
pub struct TableSchema {
    version: u32,
    columns: Vec<ColumnSpec>,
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
            if !ids.insert(column.id) {
                let id = column.id.0;
                return Err(Error::InvalidInput(format!("column id {id} is used twice")));
            }
        }
        Ok(Self {
            version: 1,
            columns,
        })
    }

    pub fn columns(&self) -> &[ColumnSpec] {
        &self.columns
    }

    pub(crate) fn version(&self) -> u32 {
        self.version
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
        put_varint(out, self.version.into());
        put_varint(out, self.columns.len() as u64);
        for column in &self.columns {
            put_varint(out, column.id.0.into());
            encode_type(&column.data_type, out);
        }
    }

    /// Reads exactly what [`Self::encode`] wrote. `None` if the bytes are anything else.
    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader::new(bytes);
        let version = reader.varint()?;
        let columns = (0..reader.varint::<usize>()?)
            .map(|_| {
                Some(ColumnSpec {
                    id: ColumnId(reader.varint()?),
                    data_type: decode_type(&mut reader)?,
                })
            })
            .collect::<Option<_>>()?;
        let schema = Self::new(columns).ok()?;
        reader
            .rest()
            .is_empty()
            .then_some(Self { version, ..schema })
    }
}
