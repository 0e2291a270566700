//! Python's values as SQL's.

use std::sync::Arc;

use plaitdb::datafusion::arrow::array::{ArrayRef, StructArray, new_empty_array};
use plaitdb::datafusion::arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, Field};
use plaitdb::datafusion::logical_expr::type_coercion::binary::type_union_resolution;
use plaitdb::{Error, ScalarValue, SqlState};
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::{
    PyBool, PyByteArray, PyBytes, PyDate, PyDateTime, PyDelta, PyDict, PyFloat, PyInt, PyList,
    PyMemoryView, PyString, PyTime, PyTuple,
};

use crate::errors::{Fallible, refuse};
use crate::to_python::{MICROS_PER_DAY, ORDINAL_OF_1970, decimal_class, uuid_class};

/// A list may hold itself.
const MOST_DEPTH: usize = 32;
/// Decimals up to this length share one type for each scale, and so one compiled statement.
const USUAL_DIGITS: u8 = 18;

pub(crate) fn scalar(value: &Bound<'_, PyAny>) -> Fallible<ScalarValue> {
    scalar_within(value, MOST_DEPTH)
}

fn scalar_within(value: &Bound<'_, PyAny>, depth: usize) -> Fallible<ScalarValue> {
    Ok(if value.is_none() {
        ScalarValue::Null
    } else if let Ok(truth) = value.cast::<PyBool>() {
        truth.is_true().into()
    } else if value.is_instance_of::<PyInt>() {
        match value.extract::<i64>() {
            Ok(number) => number.into(),
            Err(_) => decimal(&decimal_class(value.py())?.call1((value,))?)?,
        }
    } else if let Ok(text) = value.cast::<PyString>() {
        match text.to_str() {
            Ok(text) => text.into(),
            Err(_) => {
                return refuse(
                    SqlState::CHARACTER_NOT_IN_REPERTOIRE,
                    "a string holds a lone surrogate, which UTF-8 cannot",
                );
            }
        }
    } else if let Ok(number) = value.cast::<PyFloat>() {
        number.value().into()
    } else if let Ok(bytes) = value.cast::<PyBytes>() {
        ScalarValue::BinaryView(Some(bytes.as_bytes().to_vec()))
    } else {
        match depth.checked_sub(1) {
            Some(depth) => rare_scalar(value, depth)?,
            None => {
                return refuse(
                    SqlState::PROGRAM_LIMIT_EXCEEDED,
                    format!("a value is nested more than {MOST_DEPTH} deep"),
                );
            }
        }
    })
}

fn rare_scalar(value: &Bound<'_, PyAny>, depth: usize) -> Fallible<ScalarValue> {
    let py = value.py();
    let days = || {
        Fallible::Ok(
            value
                .call_method0(intern!(py, "toordinal"))?
                .extract::<i32>()?
                - ORDINAL_OF_1970,
        )
    };
    let offset = || {
        Fallible::Ok(
            Some(value.call_method0(intern!(py, "utcoffset"))?).filter(|offset| !offset.is_none()),
        )
    };
    // pandas's NaT is a datetime, and unequal to itself.
    let is_nat = || Fallible::Ok(!value.is_exact_instance_of::<PyDateTime>() && value.ne(value)?);
    Ok(if value.is_instance(decimal_class(py)?)? {
        decimal(value)?
    } else if value.is_instance_of::<PyDateTime>() {
        if is_nat()? {
            return Ok(ScalarValue::Null);
        }
        let local = i64::from(days()?) * MICROS_PER_DAY + time_of_day(value)?;
        match offset()?.as_ref().map(span).transpose()? {
            Some((days, micros)) => ScalarValue::TimestampMicrosecond(
                Some(local - i64::from(days) * MICROS_PER_DAY - micros),
                Some("+00:00".into()),
            ),
            None => ScalarValue::TimestampMicrosecond(Some(local), None),
        }
    } else if value.is_instance_of::<PyDate>() {
        ScalarValue::Date32(Some(days()?))
    } else if value.is_instance_of::<PyTime>() {
        if offset()?.is_some() {
            return refuse(
                SqlState::FEATURE_NOT_SUPPORTED,
                "a time of day cannot have a time zone",
            );
        }
        ScalarValue::Time64Microsecond(Some(time_of_day(value)?))
    } else if value.is_instance_of::<PyDelta>() {
        let (days, micros) = span(value)?;
        // Python holds a second less than nothing as a day less and 86,399 seconds more.
        let carried = i32::from(days < 0 && micros > 0);
        ScalarValue::new_interval_mdn(
            0,
            days + carried,
            (micros - i64::from(carried) * MICROS_PER_DAY) * 1000,
        )
    } else if value.is_instance_of::<PyList>() || value.is_instance_of::<PyTuple>() {
        list(
            value
                .try_iter()?
                .map(|item| scalar_within(&item?, depth))
                .collect::<Fallible<_>>()?,
        )?
    } else if let Ok(members) = value.cast::<PyDict>() {
        record(members, depth)?
    } else if value.is_instance_of::<PyByteArray>() || value.is_instance_of::<PyMemoryView>() {
        scalar(&py.get_type::<PyBytes>().call1((value,))?)?
    } else if value.is_instance(uuid_class(py)?)? {
        ScalarValue::FixedSizeBinary(16, Some(value.getattr(intern!(py, "bytes"))?.extract()?))
    } else {
        scalar_within(
            &py.import("plaitdb._values")?
                .call_method1("plain", (value,))?,
            depth,
        )?
    })
}

fn part(value: &Bound<'_, PyAny>, name: &Bound<'_, PyString>) -> PyResult<i64> {
    value.getattr(name)?.extract()
}

fn time_of_day(time: &Bound<'_, PyAny>) -> PyResult<i64> {
    let py = time.py();
    let minutes = part(time, intern!(py, "hour"))? * 60 + part(time, intern!(py, "minute"))?;
    Ok(
        (minutes * 60 + part(time, intern!(py, "second"))?) * 1_000_000
            + part(time, intern!(py, "microsecond"))?,
    )
}

/// The days and microseconds of a `timedelta`.
fn span(delta: &Bound<'_, PyAny>) -> PyResult<(i32, i64)> {
    let py = delta.py();
    let micros = part(delta, intern!(py, "seconds"))? * 1_000_000
        + part(delta, intern!(py, "microseconds"))?;
    Ok((delta.getattr(intern!(py, "days"))?.extract()?, micros))
}

fn decimal(value: &Bound<'_, PyAny>) -> Fallible<ScalarValue> {
    let parts = value.call_method0(intern!(value.py(), "as_tuple"))?;
    let Ok((sign, digits, exponent)) = parts.extract::<(u8, Vec<u8>, i64)>() else {
        return refuse(
            SqlState::NUMERIC_VALUE_OUT_OF_RANGE,
            format!("a decimal cannot be {value}"),
        );
    };
    let (zeros, scale) = (exponent.max(0), exponent.min(0).saturating_neg());
    let precision = zeros.saturating_add(digits.len() as i64).max(scale);
    if precision > DECIMAL128_MAX_PRECISION.into() {
        return refuse(
            SqlState::NUMERIC_VALUE_OUT_OF_RANGE,
            format!("a number has more than {DECIMAL128_MAX_PRECISION} digits"),
        );
    }
    let magnitude = digits
        .iter()
        .fold(0, |sum, digit| sum * 10 + i128::from(*digit))
        * 10i128.pow(zeros as u32);
    let unscaled = if sign == 0 { magnitude } else { -magnitude };
    Ok(ScalarValue::Decimal128(
        Some(unscaled),
        (precision as u8).max(USUAL_DIGITS),
        scale as i8,
    ))
}

fn list(items: Vec<ScalarValue>) -> Fallible<ScalarValue> {
    let mut types: Vec<_> = items
        .iter()
        .map(ScalarValue::data_type)
        .filter(|item| !item.is_null())
        .collect();
    types.dedup();
    let texts = types.iter().filter(|item| item.is_string()).count();
    let common = match &types[..] {
        [] => Some(DataType::Null),
        [only] => Some(only.clone()),
        _ => type_union_resolution(&types).filter(|_| texts == 0),
    };
    let Some(common) = common else {
        return refuse(
            SqlState::DATATYPE_MISMATCH,
            "the items of a list have no common type",
        );
    };
    let items = items
        .iter()
        .map(|item| item.cast_to(&common))
        .collect::<Result<Vec<_>, _>>()
        .map_err(Error::from)?;
    let items = match items.is_empty() {
        true => new_empty_array(&common),
        false => ScalarValue::iter_to_array(items).map_err(Error::from)?,
    };
    Ok(
        plaitdb::datafusion::common::utils::SingleRowListArrayBuilder::new(items)
            .build_list_scalar(),
    )
}

fn record(members: &Bound<'_, PyDict>, depth: usize) -> Fallible<ScalarValue> {
    if members.is_empty() {
        return refuse(
            SqlState::INVALID_PARAMETER_VALUE,
            "a struct needs at least one field",
        );
    }
    let member = |pair: Bound<'_, PyAny>| -> Fallible<(Arc<Field>, ArrayRef)> {
        let Ok((name, value)) = pair.extract::<(String, Bound<'_, PyAny>)>() else {
            return refuse(
                SqlState::DATATYPE_MISMATCH,
                "the keys of a dict must be strings",
            );
        };
        let value = scalar_within(&value, depth)?
            .to_array()
            .map_err(Error::from)?;
        Ok((
            Arc::new(Field::new(name, value.data_type().clone(), true)),
            value,
        ))
    };
    let members = members
        .items()
        .iter()
        .map(member)
        .collect::<Fallible<Vec<_>>>()?;
    Ok(ScalarValue::Struct(Arc::new(StructArray::from(members))))
}
