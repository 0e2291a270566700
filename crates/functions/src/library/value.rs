//! The value that a function gives for one row, and the array that such values make.

use std::sync::Arc;

use bigdecimal::{BigDecimal, RoundingMode, ToPrimitive};
use datafusion::arrow::array::{
    ArrayRef, ArrowPrimitiveType, BinaryViewArray, BooleanArray, ListArray, PrimitiveArray,
    StringViewArray, new_empty_array, new_null_array,
};
use datafusion::arrow::buffer::{NullBuffer, OffsetBuffer};
use datafusion::arrow::datatypes::{
    DataType, Date32Type, Decimal128Type, Float64Type, Int32Type, Int64Type,
    IntervalMonthDayNanoType, Time64MicrosecondType, TimestampMicrosecondType,
};
use datafusion::common::ScalarValue;

use crate::arithmetic::overflow;
use crate::cast::checked_cast;
use crate::disguise::{disguise_of, disguised};
use crate::time::interval::Span;
use crate::{Error, SqlState};

pub(super) type Outcome = Result<Value, Error>;

pub(super) enum Value {
    Null,
    Bool(bool),
    /// Also days, microseconds, and the digits of a decimal at its type's scale.
    Int(i128),
    Float(f64),
    Number(BigDecimal),
    /// Also JSON.
    Text(String),
    Bytes(Vec<u8>),
    Span(Span),
    List(Vec<Value>),
    /// Of a type that follows the arguments.
    Other(Box<ScalarValue>),
}

macro_rules! values_from {
    ($($source:ty => $variant:ident),*) => {
        $(impl From<$source> for Value {
            fn from(value: $source) -> Self {
                Self::$variant(value.into())
            }
        })*
    };
}

values_from!(bool => Bool, i32 => Int, i64 => Int, i128 => Int, f64 => Float, BigDecimal => Number, String => Text, &[u8] => Bytes, &str => Text, Span => Span, ScalarValue => Other);

impl From<usize> for Value {
    fn from(count: usize) -> Self {
        Self::Int(count as i128)
    }
}

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

impl<T: Into<Value>> FromIterator<T> for Value {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        Self::List(items.into_iter().map(Into::into).collect())
    }
}

pub(super) fn give(value: impl Into<Value>) -> Outcome {
    Ok(value.into())
}

fn too_large(what: &str) -> Error {
    SqlState::NUMERIC_VALUE_OUT_OF_RANGE.error(format!("{what} out of range"))
}

fn primitive<T: ArrowPrimitiveType>(
    values: Vec<Value>,
    data_type: &DataType,
    native: impl Fn(Value) -> Result<Option<T::Native>, Error>,
) -> Result<ArrayRef, Error> {
    Ok(Arc::new(
        values
            .into_iter()
            .map(native)
            .collect::<Result<PrimitiveArray<T>, _>>()?
            .with_data_type(data_type.clone()),
    ))
}

fn whole<T: ArrowPrimitiveType<Native: TryFrom<i128>>>(
    values: Vec<Value>,
    data_type: &DataType,
    name: &str,
) -> Result<ArrayRef, Error> {
    primitive::<T>(values, data_type, |value| match value {
        Value::Int(number) => number.try_into().map(Some).map_err(|_| too_large(name)),
        _ => Ok(None),
    })
}

/// Each value is NULL or of the type's own variant.
pub(super) fn array_of(values: Vec<Value>, data_type: &DataType) -> Result<ArrayRef, Error> {
    if values.iter().any(|value| matches!(value, Value::Other(_))) {
        let null = ScalarValue::try_from(data_type)?;
        let scalars = values.into_iter().map(|value| {
            if let Value::Other(scalar) = value {
                *scalar
            } else {
                null.clone()
            }
        });
        return checked_cast(&ScalarValue::iter_to_array(scalars)?, data_type);
    } else if values.iter().all(|value| matches!(value, Value::Null)) {
        return Ok(if values.is_empty() {
            new_empty_array(data_type)
        } else {
            new_null_array(data_type, values.len())
        });
    } else if let Some(name) = disguise_of(data_type) {
        return Ok(disguised(name, array_of(values, &DataType::Utf8View)?));
    }
    match data_type {
        DataType::Boolean => Ok(Arc::new(BooleanArray::from_iter(values.iter().map(
            |value| {
                if let Value::Bool(truth) = value {
                    Some(*truth)
                } else {
                    None
                }
            },
        )))),
        DataType::Int16 | DataType::Int32 => checked_cast(
            &whole::<Int32Type>(values, &DataType::Int32, "integer")?,
            data_type,
        ),
        DataType::Int64 => whole::<Int64Type>(values, data_type, "bigint"),
        DataType::Int8
        | DataType::UInt8
        | DataType::UInt16
        | DataType::UInt32
        | DataType::UInt64 => checked_cast(
            &whole::<Int64Type>(values, &DataType::Int64, "bigint")?,
            data_type,
        ),
        DataType::Date32 => whole::<Date32Type>(values, data_type, "date"),
        DataType::Time64(_) => whole::<Time64MicrosecondType>(values, data_type, "time"),
        DataType::Timestamp(..) => {
            whole::<TimestampMicrosecondType>(values, data_type, "timestamp")
        }
        DataType::Float64 => primitive::<Float64Type>(values, data_type, |value| {
            Ok(if let Value::Float(number) = value {
                Some(if number.is_nan() { f64::NAN } else { number })
            } else {
                None
            })
        }),
        DataType::Interval(_) => {
            primitive::<IntervalMonthDayNanoType>(values, data_type, |value| {
                if let Value::Span(span) = value {
                    span.stored().map(Some)
                } else {
                    Ok(None)
                }
            })
        }
        DataType::Decimal128(precision, scale) => {
            primitive::<Decimal128Type>(values, data_type, |value| {
                let digits = match value {
                    Value::Int(digits) => Some(digits),
                    Value::Number(number) => number
                        .with_scale_round((*scale).into(), RoundingMode::HalfUp)
                        .into_bigint_and_scale()
                        .0
                        .to_i128(),
                    _ => return Ok(None),
                };
                digits
                    .filter(|digits| digits.unsigned_abs() < 10u128.pow((*precision).into()))
                    .map(Some)
                    .ok_or_else(overflow)
            })
        }
        DataType::List(item) => {
            let nulls =
                NullBuffer::from_iter(values.iter().map(|value| !matches!(value, Value::Null)));
            let lists: Vec<_> = values
                .into_iter()
                .map(|value| {
                    if let Value::List(items) = value {
                        items
                    } else {
                        Vec::new()
                    }
                })
                .collect();
            let offsets = OffsetBuffer::from_lengths(lists.iter().map(Vec::len));
            Ok(Arc::new(ListArray::try_new(
                item.clone(),
                offsets,
                array_of(lists.into_iter().flatten().collect(), item.data_type())?,
                Some(nulls),
            )?))
        }
        DataType::BinaryView | DataType::FixedSizeBinary(_) => {
            let bytes: ArrayRef =
                Arc::new(BinaryViewArray::from_iter(values.iter().map(|value| {
                    if let Value::Bytes(bytes) = value {
                        Some(bytes)
                    } else {
                        None
                    }
                })));
            if bytes.data_type() == data_type {
                Ok(bytes)
            } else {
                checked_cast(&checked_cast(&bytes, &DataType::LargeBinary)?, data_type)
            }
        }
        _ => Ok(Arc::new(StringViewArray::from_iter(values.iter().map(
            |value| {
                if let Value::Text(text) = value {
                    Some(text)
                } else {
                    None
                }
            },
        )))),
    }
}
