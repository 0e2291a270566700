//! Writes Arrow values in PostgreSQL's text forms.

use std::fmt::{Display, LowerExp, Write};

use datafusion::arrow::array::{Array, ArrayRef, ArrowPrimitiveType, AsArray};
use datafusion::arrow::buffer::NullBuffer;

use datafusion::arrow::datatypes::{
    DataType, Date32Type, Decimal128Type, Float32Type, Float64Type, Int16Type, Int32Type,
    Int64Type, IntervalMonthDayNanoType, Time64MicrosecondType, TimestampMicrosecondType,
};
use datafusion::arrow::util::display::array_value_to_string;

use super::{datetime, nested};
use crate::cast::checked_cast;
use crate::disguise::is_json;
use crate::sql_type::NUMERIC_SCALE;
use crate::time::Zone;
use crate::{Error, SqlState, SqlType};

pub(super) type WriteValue = Box<dyn Fn(usize, &mut String) -> Result<(), Error> + Send + Sync>;

/// Writes the values of one array as `psql` would show them.
pub struct TextFormatter {
    nulls: Option<NullBuffer>,
    write_value: WriteValue,
}

impl TextFormatter {
    /// One for each column of a batch.
    pub fn for_columns(columns: &[ArrayRef]) -> Result<Vec<Self>, Error> {
        columns.iter().map(Self::new).collect()
    }

    /// Fails if the array's type has no text form.
    pub fn new(array: &ArrayRef) -> Result<Self, Error> {
        Ok(Self {
            nulls: array.logical_nulls(),
            write_value: value_writer(array)?,
        })
    }

    /// Appends the value at `row` to `out`. For NULL it appends nothing and returns false.
    pub fn write(&self, row: usize, out: &mut String) -> Result<bool, Error> {
        if self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
            return Ok(false);
        }
        (self.write_value)(row, out)?;
        Ok(true)
    }

    /// The value at `row`, or `None` for NULL.
    pub fn text(&self, row: usize) -> Result<Option<String>, Error> {
        let mut out = String::new();
        Ok(self.write(row, &mut out)?.then_some(out))
    }
}

fn value_writer(array: &ArrayRef) -> Result<WriteValue, Error> {
    let convert = |to: &DataType| checked_cast(array, to);
    match array.data_type() {
        DataType::Dictionary(_, values) => return value_writer(&convert(values)?),
        // Converting these first could lose digits or, for nested values, fail on a member.
        // Only arithmetic on a `numeric` or a quotient gives these.
        DataType::Decimal256(_, NUMERIC_SCALE..) => {
            return Ok(without_padding(as_arrow_shows_it(array)));
        }
        DataType::Decimal256(..) | DataType::Null => return Ok(as_arrow_shows_it(array)),
        json if is_json(json) => return value_writer(array.as_struct().column(0)),
        DataType::Struct(_) => {
            return match SqlType::for_arrow(array.data_type()) {
                Ok(SqlType::Enum(members)) => value_writer(&members.labels_of(array)?),
                _ => nested::struct_writer(array.as_struct()),
            };
        }
        DataType::List(_) => return nested::list_writer(array.as_list()),
        DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
            return value_writer(&convert(&DataType::List(item.clone()))?);
        }
        _ => {}
    }
    let Ok(sql_type) = SqlType::for_arrow(array.data_type()) else {
        return Ok(as_arrow_shows_it(array));
    };
    let zone = match array.data_type() {
        DataType::Timestamp(_, zone) => zone.as_deref().map(Zone::of_arrow),
        _ => None,
    };
    let array = match array.data_type() {
        DataType::Duration(_) => datetime::durations_as_intervals(array)?,
        _ => convert(&sql_type.arrow())?,
    };
    Ok(match sql_type {
        SqlType::Boolean => {
            let values = array.as_boolean().clone();
            infallible(move |row, out| out.push(if values.value(row) { 't' } else { 'f' }))
        }
        SqlType::SmallInt => primitive::<Int16Type>(&array, write_plain),
        SqlType::Integer => primitive::<Int32Type>(&array, write_plain),
        SqlType::BigInt => primitive::<Int64Type>(&array, write_plain),
        SqlType::Real => primitive::<Float32Type>(&array, |value, out| write_float(value, 6, out)),
        SqlType::Double => {
            primitive::<Float64Type>(&array, |value, out| write_float(value, 15, out))
        }
        SqlType::Decimal { scale, .. } => {
            primitive::<Decimal128Type>(&array, move |value, out| write_decimal(value, scale, out))
        }
        SqlType::Numeric => without_padding(primitive::<Decimal128Type>(&array, |value, out| {
            write_decimal(value, NUMERIC_SCALE, out)
        })),
        SqlType::Text => {
            let values = array.as_string_view().clone();
            infallible(move |row, out| out.push_str(values.value(row)))
        }
        SqlType::Bytea => {
            let values = array.as_binary_view().clone();
            infallible(move |row, out| {
                out.push_str("\\x");
                write_hex(values.value(row), out);
            })
        }
        SqlType::Uuid => {
            let values = array.as_fixed_size_binary().clone();
            infallible(move |row, out| {
                for (start, end) in [(0, 4), (4, 6), (6, 8), (8, 10), (10, 16)] {
                    out.push_str(if start == 0 { "" } else { "-" });
                    write_hex(&values.value(row)[start..end], out);
                }
            })
        }
        SqlType::Date => primitive::<Date32Type>(&array, datetime::write_date),
        SqlType::Time(_) => primitive::<Time64MicrosecondType>(&array, datetime::write_time),
        SqlType::Timestamp(_) | SqlType::TimestampTz(_) => {
            primitive::<TimestampMicrosecondType>(&array, move |micros, out| {
                datetime::write_timestamp(micros, zone, out)
            })
        }
        SqlType::Interval => {
            primitive::<IntervalMonthDayNanoType>(&array, datetime::write_interval)
        }
        _ => as_arrow_shows_it(&array),
    })
}

/// For numbers that have a point.
fn without_padding(write: WriteValue) -> WriteValue {
    Box::new(move |row, out| {
        write(row, out)?;
        out.truncate(out.trim_end_matches('0').trim_end_matches('.').len());
        Ok(())
    })
}

fn as_arrow_shows_it(array: &ArrayRef) -> WriteValue {
    let array = array.clone();
    Box::new(move |row, out| {
        out.push_str(&array_value_to_string(&array, row)?);
        Ok(())
    })
}

fn infallible(write: impl Fn(usize, &mut String) + Send + Sync + 'static) -> WriteValue {
    Box::new(move |row, out| {
        write(row, out);
        Ok(())
    })
}

fn primitive<T: ArrowPrimitiveType>(
    array: &ArrayRef,
    write: impl Fn(T::Native, &mut String) -> std::fmt::Result + Send + Sync + 'static,
) -> WriteValue {
    let values = array.as_primitive::<T>().values().clone();
    Box::new(move |row, out| {
        // Writing to a string fails only when a date lies beyond the calendar.
        write(values[row], out)
            .map_err(|_| SqlState::DATETIME_FIELD_OVERFLOW.error("date out of range"))
    })
}

fn write_plain(value: impl Display, out: &mut String) -> std::fmt::Result {
    write!(out, "{value}")
}

fn write_hex(bytes: &[u8], out: &mut String) {
    const DIGITS: &[u8; 16] = b"0123456789abcdef";
    for byte in bytes {
        out.push(DIGITS[usize::from(byte >> 4)].into());
        out.push(DIGITS[usize::from(byte & 15)].into());
    }
}

fn write_decimal(value: i128, scale: i8, out: &mut String) -> std::fmt::Result {
    let sign = if value < 0 { "-" } else { "" };
    let width = usize::from(scale.unsigned_abs());
    write!(
        out,
        "{sign}{:0digits$}",
        value.unsigned_abs(),
        digits = width + 1
    )?;
    if width > 0 {
        out.insert(out.len() - width, '.');
    }
    Ok(())
}

/// The shortest digits that read back the same, with an exponent outside `1e-4..1e{plain_digits}`.
fn write_float<F>(value: F, plain_digits: i32, out: &mut String) -> std::fmt::Result
where
    F: Display + LowerExp + Into<f64> + Copy,
{
    let wide: f64 = value.into();
    if wide.is_infinite() {
        return out.write_str(if wide < 0.0 { "-Infinity" } else { "Infinity" });
    }
    let scientific = format!("{value:e}");
    let parts = scientific.split_once('e');
    match parts.and_then(|(digits, exponent)| Some((digits, exponent.parse::<i32>().ok()?))) {
        Some((digits, exponent)) if !(-4..plain_digits).contains(&exponent) => {
            write!(out, "{digits}e{exponent:+03}")
        }
        _ => write!(out, "{value}"),
    }
}
