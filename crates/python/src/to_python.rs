//! SQL's values as Python's.

use chrono::{Datelike, NaiveDate};
use plaitdb::datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use plaitdb::datafusion::arrow::compute::{CastOptions, cast_with_options};
use plaitdb::datafusion::arrow::datatypes::*;
use plaitdb::internal::{SqlType, is_enum, is_json};
use plaitdb::{Error, SqlState, TextFormatter};
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::{
    PyBytes, PyDate, PyDateTime, PyDelta, PyDict, PyList, PyTime, PyTuple, PyType, PyTzInfo,
};

use crate::errors::{Fallible, refuse};

pub(crate) const MICROS_PER_DAY: i64 = 86_400_000_000;
pub(crate) const ORDINAL_OF_1970: i32 = 719_163;

pub(crate) fn decimal_class(py: Python<'_>) -> PyResult<&Bound<'_, PyType>> {
    static CLASS: PyOnceLock<Py<PyType>> = PyOnceLock::new();
    CLASS.import(py, "decimal", "Decimal")
}

pub(crate) fn uuid_class(py: Python<'_>) -> PyResult<&Bound<'_, PyType>> {
    static CLASS: PyOnceLock<Py<PyType>> = PyOnceLock::new();
    CLASS.import(py, "uuid", "UUID")
}

pub(crate) fn row<'py>(
    py: Python<'py>,
    batch: &RecordBatch,
    row: usize,
) -> Fallible<Bound<'py, PyTuple>> {
    let values = batch.columns().iter().map(|values| value(py, values, row));
    Ok(PyTuple::new(
        py,
        values.collect::<Fallible<smallvec::SmallVec<[_; 16]>>>()?,
    )?)
}

pub(crate) fn value<'py>(
    py: Python<'py>,
    values: &ArrayRef,
    row: usize,
) -> Fallible<Bound<'py, PyAny>> {
    macro_rules! native {
        ($type:ty) => {
            values.as_primitive::<$type>().value(row)
        };
    }
    let decimal = |text: String| decimal_class(py)?.call1((text,));
    Ok(match values.data_type() {
        _ if values.is_null(row) => py.None().into_bound(py),
        DataType::Null => py.None().into_bound(py),
        DataType::Boolean => values.as_boolean().value(row).into_bound_py_any(py)?,
        DataType::Int16 => native!(Int16Type).into_bound_py_any(py)?,
        DataType::Int32 => native!(Int32Type).into_bound_py_any(py)?,
        DataType::Int64 => native!(Int64Type).into_bound_py_any(py)?,
        DataType::UInt64 => native!(UInt64Type).into_bound_py_any(py)?,
        DataType::Float32 => native!(Float32Type).into_bound_py_any(py)?,
        DataType::Float64 => native!(Float64Type).into_bound_py_any(py)?,
        DataType::Utf8View => values.as_string_view().value(row).into_bound_py_any(py)?,
        DataType::Utf8 => values.as_string::<i32>().value(row).into_bound_py_any(py)?,
        DataType::LargeUtf8 => values.as_string::<i64>().value(row).into_bound_py_any(py)?,
        DataType::BinaryView => PyBytes::new(py, values.as_binary_view().value(row)).into_any(),
        DataType::Decimal128(..) => {
            decimal(values.as_primitive::<Decimal128Type>().value_as_string(row))?
        }
        DataType::Decimal256(..) => {
            decimal(values.as_primitive::<Decimal256Type>().value_as_string(row))?
        }
        DataType::Date32 => {
            let (year, month, day) = calendar(native!(Date32Type).into())?;
            PyDate::new(py, year, month, day)?.into_any()
        }
        DataType::Time64(TimeUnit::Microsecond) => {
            if native!(Time64MicrosecondType) >= MICROS_PER_DAY {
                return refuse(
                    SqlState::DATETIME_FIELD_OVERFLOW,
                    "Python has no time 24:00:00",
                );
            }
            let (hour, minute, second, micro) = clock(native!(Time64MicrosecondType));
            PyTime::new(py, hour, minute, second, micro, None)?.into_any()
        }
        DataType::Timestamp(TimeUnit::Microsecond, zone) => {
            let micros = native!(TimestampMicrosecondType);
            let (year, month, day) = calendar(micros.div_euclid(MICROS_PER_DAY))?;
            let (hour, minute, second, micro) = clock(micros.rem_euclid(MICROS_PER_DAY));
            let utc = zone.as_ref().map(|_| PyTzInfo::utc(py)).transpose()?;
            PyDateTime::new(
                py,
                year,
                month,
                day,
                hour,
                minute,
                second,
                micro,
                utc.as_deref(),
            )?
            .into_any()
        }
        DataType::Interval(IntervalUnit::MonthDayNano) => {
            let micros = micros_of(native!(IntervalMonthDayNanoType))?;
            let (days, rest) = (micros / MICROS_PER_DAY, micros % MICROS_PER_DAY);
            PyDelta::new(
                py,
                days as i32,
                (rest / 1_000_000) as i32,
                (rest % 1_000_000) as i32,
                true,
            )?
            .into_any()
        }
        DataType::FixedSizeBinary(16) => uuid_class(py)?.call1((
            py.None(),
            PyBytes::new(py, values.as_fixed_size_binary().value(row)),
        ))?,
        DataType::List(_) => {
            let items = values.as_list::<i32>().value(row);
            let items = (0..items.len()).map(|item| value(py, &items, item));
            PyList::new(py, items.collect::<Fallible<Vec<_>>>()?)?.into_any()
        }
        json if is_json(json) => value(py, values.as_struct().column(0), row)?,
        members if is_enum(members) => TextFormatter::new(&values.slice(row, 1))?
            .text(0)?
            .into_bound_py_any(py)?,
        DataType::Struct(fields) => {
            let members = PyDict::new(py);
            for (field, member) in fields.iter().zip(values.as_struct().columns()) {
                members.set_item(field.name(), value(py, member, row)?)?;
            }
            members.into_any()
        }
        DataType::Map(..) => {
            let (entries, members) = (values.as_map().value(row), PyDict::new(py));
            for entry in 0..entries.len() {
                members.set_item(
                    value(py, entries.column(0), entry)?,
                    value(py, entries.column(1), entry)?,
                )?;
            }
            members.into_any()
        }
        // Those that are above under another name, which frames and DataFusion's functions may give.
        other => match SqlType::for_arrow(other).map(|sql_type| sql_type.arrow()) {
            Ok(usual) if usual != *other => {
                let options = CastOptions {
                    safe: false,
                    ..CastOptions::default()
                };
                value(
                    py,
                    &cast_with_options(&values.slice(row, 1), &usual, &options)
                        .map_err(Error::from)?,
                    0,
                )?
            }
            _ => TextFormatter::new(values)?
                .text(row)?
                .into_bound_py_any(py)?,
        },
    })
}

fn calendar(days: i64) -> Fallible<(i32, u8, u8)> {
    let ordinal = i32::try_from(days + i64::from(ORDINAL_OF_1970)).ok();
    match ordinal.and_then(NaiveDate::from_num_days_from_ce_opt) {
        Some(date) if (1..=9999).contains(&date.year()) => {
            Ok((date.year(), date.month() as u8, date.day() as u8))
        }
        _ => refuse(
            SqlState::DATETIME_FIELD_OVERFLOW,
            "Python has no dates outside the years 1 to 9999",
        ),
    }
}

fn clock(micros: i64) -> (u8, u8, u8, u32) {
    let seconds = micros / 1_000_000;
    (
        (seconds / 3600) as u8,
        (seconds / 60 % 60) as u8,
        (seconds % 60) as u8,
        (micros % 1_000_000) as u32,
    )
}

/// A month counts as 30 days, as it does when PostgreSQL compares intervals.
pub(crate) fn micros_of(interval: IntervalMonthDayNano) -> plaitdb::Result<i64> {
    let days = i64::from(interval.months) * 30 + i64::from(interval.days);
    let micros = days
        .checked_mul(MICROS_PER_DAY)
        .and_then(|micros| micros.checked_add(interval.nanoseconds / 1000));
    micros.ok_or_else(|| {
        SqlState::DATETIME_FIELD_OVERFLOW.error("an interval is too long for a duration")
    })
}
