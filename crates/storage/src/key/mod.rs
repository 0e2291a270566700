//! Encodes rows as keys whose byte order is the order of their values.
//!
//! A key is its columns' encodings, end to end. No encoding is a prefix of another, so the key of
//! the leading columns is a prefix of the whole key. Values that PostgreSQL calls equal have equal
//! keys: both zeros, all NaNs, and intervals such as one month and thirty days. NULL sorts last.

mod decode;
#[cfg(test)]
mod tests;

use std::borrow::Cow;

use arrow_array::cast::AsArray;
use arrow_array::types::*;
use arrow_array::{Array, ArrayRef};
use arrow_schema::{DataType, IntervalUnit, TimeUnit};

use crate::{Datum, Error, Result, RowId};

/// Ends a string or a list. It is below every first byte, so the shorter value sorts first.
const END: u8 = 0x00;
/// Starts a value that is not an integer.
const PRESENT: u8 = 0x01;
/// In a string, comes before a 0 or 1, which is then written as 1 or 2.
const ESCAPE: u8 = 0x01;
const NULL: u8 = 0xFF;

/// The first byte of the integer 0. A negative integer of `n` bytes starts with `ZERO - n`.
const ZERO: u8 = 0x20;
/// The greatest integer that is its own first byte, counting from [`ZERO`]. A greater one of `n`
/// bytes starts with `ZERO + SMALL_MAX + n`.
const SMALL_MAX: u8 = 0xBF;

const SIGN: u64 = 1 << 63;
const NANOSECONDS_PER_DAY: i128 = 86_400_000_000_000;

/// The keys of a batch of rows, in one buffer.
#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Keys {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Keys {
    /// One key per row of `columns`. An integer's key does not depend on its type's width.
    pub fn encode(columns: &[ArrayRef]) -> Result<Self> {
        let rows = columns.first().map_or(0, |column| column.len());
        if columns.iter().any(|column| column.len() != rows) {
            return Err(Error::InvalidInput(
                "the columns of a key differ in length".to_owned(),
            ));
        }
        let encoders = encoders(columns)?;
        let mut keys = Self {
            bytes: Vec::with_capacity(rows * columns.len() * 4 + 16),
            ends: Vec::with_capacity(rows),
        };
        for row in 0..rows {
            for encoder in &encoders {
                encoder(row, &mut keys.bytes);
            }
            keys.ends.push(keys.bytes.len());
        }
        Ok(keys)
    }

    /// The values of a key's leading columns, each as an array of one row. They equal those that
    /// were encoded, but a zero, a NaN or an interval may be spelled differently.
    pub fn decode(mut key: &[u8], types: &[DataType]) -> Result<Vec<ArrayRef>> {
        let value = |data_type| {
            decode::take_value(&mut key, data_type).ok_or_else(|| {
                Error::InvalidInput(format!("a key does not hold a value of type {data_type}"))
            })
        };
        types.iter().map(value).collect()
    }

    /// Appends one column's part of a key, as [`encode`](Self::encode) would write it.
    #[inline]
    pub fn put(value: Datum, key: &mut Vec<u8>) {
        match value {
            Datum::Null => key.push(NULL),
            Datum::Integer(value) => put_integer(value, key),
            Datum::Float32(value) => put_float(value.into(), key),
            Datum::Float64(value) => put_float(value, key),
            Datum::Bytes(value) => put_string(value, key),
        }
    }

    /// Appends a row's id, which makes a key unique.
    #[inline]
    pub fn put_row(row: RowId, key: &mut Vec<u8>) {
        put_integer(row.0.into(), key);
    }

    /// Reads what [`Self::put_row`] wrote, and gives the bytes after it.
    #[inline]
    pub fn take_row(bytes: &[u8]) -> Option<(RowId, &[u8])> {
        let (first, rest) = bytes.split_first()?;
        let small = first.checked_sub(ZERO)?;
        if small <= SMALL_MAX {
            return Some((RowId(small.into()), rest));
        }
        let (id, rest) = rest
            .split_at_checked((small - SMALL_MAX).into())
            .filter(|(id, _)| id.len() <= size_of::<u64>())?;
        Some((
            RowId(id.iter().fold(0, |id, byte| id << 8 | u64::from(*byte))),
            rest,
        ))
    }

    /// The encoding of the text or bytes with which `key` begins, and the rest.
    #[inline]
    pub fn split_bytes(key: &[u8]) -> Option<(&[u8], &[u8])> {
        let end = key
            .iter()
            .position(|byte| *byte == END)
            .filter(|_| key[0] == PRESENT)?;
        Some(key.split_at(end + 1))
    }

    /// The same for an integer of up to 64 bits.
    #[inline]
    pub fn split_integer(key: &[u8]) -> Option<(&[u8], &[u8])> {
        let first = *key.first()?;
        let length = usize::from(
            ZERO.saturating_sub(first)
                .max(first.saturating_sub(ZERO + SMALL_MAX)),
        );
        key.split_at_checked(length + 1)
            .filter(|_| length <= size_of::<i64>())
    }

    /// The value of what [`Self::split_bytes`] has found.
    #[inline]
    pub fn bytes_of(encoded: &[u8]) -> Cow<'_, [u8]> {
        let inner = encoded
            .get(1..encoded.len().saturating_sub(1))
            .unwrap_or_default();
        if !inner.contains(&ESCAPE) {
            return inner.into();
        }
        let mut bytes = inner.iter().copied();
        std::iter::from_fn(|| {
            bytes.next().and_then(|byte| {
                if byte == ESCAPE {
                    Some(bytes.next()?.wrapping_sub(1))
                } else {
                    Some(byte)
                }
            })
        })
        .collect()
    }

    /// The value of what [`Self::split_integer`] has found.
    #[inline]
    pub fn integer_of(encoded: &[u8]) -> i64 {
        match encoded {
            [] => 0,
            [small] => i64::from(*small) - i64::from(ZERO),
            [first, rest @ ..] => rest.iter().fold(-i64::from(*first < ZERO), |value, byte| {
                value << 8 | i64::from(*byte)
            }),
        }
    }

    /// With room for that many keys of that length.
    pub fn with_capacity(keys: usize, length: usize) -> Self {
        Self {
            bytes: Vec::with_capacity(keys * length),
            ends: Vec::with_capacity(keys),
        }
    }

    /// Whether keys that ascend include this one.
    pub fn has_sorted(&self, key: &[u8]) -> bool {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            match self.get(middle).cmp(key) {
                std::cmp::Ordering::Less => low = middle + 1,
                std::cmp::Ordering::Equal => return true,
                std::cmp::Ordering::Greater => high = middle,
            }
        }
        false
    }

    /// Adds a key that is encoded already.
    pub fn push(&mut self, key: &[u8]) {
        self.bytes.extend_from_slice(key);
        self.ends.push(self.bytes.len());
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.len()).map(|row| self.get(row))
    }

    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    /// The key of `row`, which must be below [`len`](Self::len).
    #[inline]
    pub fn get(&self, row: usize) -> &[u8] {
        let start = if row == 0 { 0 } else { self.ends[row - 1] };
        &self.bytes[start..self.ends[row]]
    }

    /// The total length of the keys.
    pub fn bytes(&self) -> usize {
        self.bytes.len()
    }
}

/// Appends the encoding of one row of a column.
type Encoder<'a> = Box<dyn Fn(usize, &mut Vec<u8>) + 'a>;

fn encoders(columns: &[ArrayRef]) -> Result<Vec<Encoder<'_>>> {
    columns.iter().map(|column| encoder(column)).collect()
}

fn encoder(array: &dyn Array) -> Result<Encoder<'_>> {
    Ok(match array.data_type() {
        DataType::Boolean => {
            let values = array.as_boolean();
            nullable(array, |row, out| put_integer(values.value(row).into(), out))
        }
        DataType::Int8 => integers::<Int8Type>(array),
        DataType::Int16 => integers::<Int16Type>(array),
        DataType::Int32 => integers::<Int32Type>(array),
        DataType::Int64 => integers::<Int64Type>(array),
        DataType::UInt8 => integers::<UInt8Type>(array),
        DataType::UInt16 => integers::<UInt16Type>(array),
        DataType::UInt32 => integers::<UInt32Type>(array),
        DataType::UInt64 => integers::<UInt64Type>(array),
        DataType::Decimal128(..) => integers::<Decimal128Type>(array),
        DataType::Date32 => integers::<Date32Type>(array),
        DataType::Time64(TimeUnit::Microsecond) => integers::<Time64MicrosecondType>(array),
        DataType::Timestamp(TimeUnit::Microsecond, _) => {
            integers::<TimestampMicrosecondType>(array)
        }
        DataType::Float32 => floats::<Float32Type>(array),
        DataType::Float64 => floats::<Float64Type>(array),
        DataType::Interval(IntervalUnit::MonthDayNano) => {
            let values = array.as_primitive::<IntervalMonthDayNanoType>().values();
            nullable(array, |row, out| put_integer(nanoseconds(values[row]), out))
        }
        DataType::FixedSizeBinary(_) => {
            let values = array.as_fixed_size_binary();
            nullable(array, |row, out| {
                out.push(PRESENT);
                out.extend_from_slice(values.value(row));
            })
        }
        DataType::Utf8View => {
            let values = array.as_string_view();
            nullable(array, |row, out| {
                put_string(values.value(row).as_bytes(), out)
            })
        }
        DataType::BinaryView => {
            let values = array.as_binary_view();
            nullable(array, |row, out| put_string(values.value(row), out))
        }
        DataType::List(_) => {
            let lists = array.as_list::<i32>();
            let (offsets, element) = (lists.value_offsets(), encoder(lists.values())?);
            nullable(array, move |row, out| {
                out.push(PRESENT);
                (offsets[row]..offsets[row + 1]).for_each(|at| element(at as usize, out));
                out.push(END);
            })
        }
        DataType::Struct(_) => {
            let fields = encoders(array.as_struct().columns())?;
            nullable(array, move |row, out| {
                out.push(PRESENT);
                fields.iter().for_each(|field| field(row, out));
            })
        }
        other => {
            return Err(Error::InvalidInput(format!(
                "a key cannot hold the type {other}"
            )));
        }
    })
}

fn nullable<'a>(array: &'a dyn Array, put: impl Fn(usize, &mut Vec<u8>) + 'a) -> Encoder<'a> {
    match array.nulls() {
        None => Box::new(put),
        Some(nulls) => Box::new(move |row, out| match nulls.is_null(row) {
            true => out.push(NULL),
            false => put(row, out),
        }),
    }
}

fn integers<T: ArrowPrimitiveType<Native: Into<i128>>>(array: &dyn Array) -> Encoder<'_> {
    let values = array.as_primitive::<T>().values();
    nullable(array, |row, out| put_integer(values[row].into(), out))
}

fn floats<T: ArrowPrimitiveType<Native: Into<f64>>>(array: &dyn Array) -> Encoder<'_> {
    let values = array.as_primitive::<T>().values();
    nullable(array, |row, out| put_float(values[row].into(), out))
}

#[inline]
fn put_integer(value: i128, out: &mut Vec<u8>) {
    if (0..=SMALL_MAX.into()).contains(&value) {
        return out.push(ZERO + value as u8);
    }
    let magnitude = if value < 0 { !value } else { value };
    let length = (16 - magnitude.leading_zeros() / 8).max(1);
    out.push(match value < 0 {
        true => ZERO - length as u8,
        false => ZERO + SMALL_MAX + length as u8,
    });
    // A copy of fixed length and a cut is faster than a copy of varying length.
    let end = out.len() + length as usize;
    out.extend_from_slice(&(value << (128 - 8 * length)).to_be_bytes());
    out.truncate(end);
}

fn put_float(value: f64, out: &mut Vec<u8>) {
    let ordered = if value.is_nan() {
        u64::MAX
    } else if value < 0.0 {
        !value.to_bits()
    } else {
        value.to_bits() | SIGN
    };
    out.push(PRESENT);
    out.extend_from_slice(&ordered.to_be_bytes());
}

fn put_string(mut rest: &[u8], out: &mut Vec<u8>) {
    out.push(PRESENT);
    while let Some(at) = memchr::memchr2(END, ESCAPE, rest) {
        out.extend_from_slice(&rest[..at]);
        out.extend_from_slice(&[ESCAPE, rest[at] + 1]);
        rest = &rest[at + 1..];
    }
    out.extend_from_slice(rest);
    out.push(END);
}

/// The length of an interval, counting a month as 30 days and a day as 24 hours.
fn nanoseconds(interval: IntervalMonthDayNano) -> i128 {
    let days = i128::from(interval.months) * 30 + i128::from(interval.days);
    days * NANOSECONDS_PER_DAY + i128::from(interval.nanoseconds)
}

impl<'a> FromIterator<&'a [u8]> for Keys {
    fn from_iter<I: IntoIterator<Item = &'a [u8]>>(all: I) -> Self {
        let mut keys = Self::default();
        all.into_iter().for_each(|key| keys.push(key));
        keys
    }
}
