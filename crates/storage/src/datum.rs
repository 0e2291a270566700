//! One value, for callers that write a single row and would spend their time building arrays.

use arrow_schema::DataType;

use crate::column::put_integer;
use crate::schema::Layout;

/// A value of one of the simple types.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Datum<'a> {
    Null,
    /// A boolean as 0 or 1, an integer, an unscaled decimal, a date, a time or a timestamp.
    Integer(i128),
    Float32(f32),
    Float64(f64),
    /// Text or binary of varying length.
    Bytes(&'a [u8]),
}

impl Datum<'_> {
    /// Whether a column of that type could read it back.
    pub(crate) fn fits(self, data_type: &DataType) -> bool {
        match (self, Layout::of(data_type)) {
            (Self::Null, _) => true,
            (Self::Integer(value), Layout::Boolean) => matches!(value, 0 | 1),
            (Self::Integer(value), Layout::Integer { bytes, signed }) => {
                let spare = value >> (8 * bytes - usize::from(signed)).min(127);
                spare == 0 || (signed && spare == -1)
            }
            (Self::Float32(_), Layout::Float { bytes }) => bytes == 4,
            (Self::Float64(_), Layout::Float { bytes }) => bytes == 8,
            (Self::Bytes(bytes), Layout::String) => {
                *data_type == DataType::BinaryView
                    || bytes.is_ascii()
                    || str::from_utf8(bytes).is_ok()
            }
            _ => false,
        }
    }

    /// Appends it as a field of a row, or returns false if it is NULL.
    pub(crate) fn write(self, out: &mut Vec<u8>) -> bool {
        match self {
            Self::Null => return false,
            Self::Integer(value) => put_integer(value, out),
            Self::Float32(value) => out.extend_from_slice(&value.to_le_bytes()),
            Self::Float64(value) => out.extend_from_slice(&value.to_le_bytes()),
            Self::Bytes(value) => out.extend_from_slice(value),
        }
        true
    }
}
