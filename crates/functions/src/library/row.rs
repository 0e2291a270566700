//! The arguments of one row, and the value that a function gives for it.

use std::cell::{OnceCell, RefCell};
use std::sync::Arc;

use bigdecimal::num_bigint::BigInt;
use bigdecimal::{BigDecimal, RoundingMode, ToPrimitive};
use datafusion::arrow::array::{
    Array, ArrayRef, ArrowPrimitiveType, AsArray, BinaryViewArray, BooleanArray, ListArray,
    PrimitiveArray, StringViewArray, new_empty_array,
};
use datafusion::arrow::buffer::{NullBuffer, OffsetBuffer};
use datafusion::arrow::datatypes::{
    DataType, Date32Type, Decimal128Type, Float64Type, Int32Type, Int64Type,
    IntervalMonthDayNanoType, Time64MicrosecondType, TimestampMicrosecondType,
};
use datafusion::common::ScalarValue;
use regex::Regex;

use crate::arithmetic::{Digits, overflow, wide_at};
use crate::cast::{checked_cast, shown_in_zone};
use crate::disguise::{disguise_of, disguised};
use crate::operand::Operand;
use crate::time::interval::Span;
use crate::{Error, JsonFormatter, SqlState, TextFormatter, Zone};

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

pub(super) fn give(value: impl Into<Value>) -> Result<Value, Error> {
    Ok(value.into())
}

pub(super) fn too_large(what: &str) -> Error {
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
            datafusion::arrow::array::new_null_array(data_type, values.len())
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

/// An argument in its parameter's type.
pub(super) struct Argument {
    pub operand: Operand,
    pub nulls: Option<NullBuffer>,
    as_text: OnceCell<TextFormatter>,
    as_json: OnceCell<JsonFormatter>,
}

impl Argument {
    pub(super) fn new(operand: Operand) -> Self {
        Self {
            nulls: operand.values.logical_nulls(),
            operand,
            as_text: OnceCell::new(),
            as_json: OnceCell::new(),
        }
    }
}

/// A position must be that of an argument of the kind that the method is for.
pub(super) struct Row<'a> {
    pub arguments: &'a [Argument],
    pub index: usize,
    pub zone: Zone,
    pub result: &'a DataType,
    /// With the text that it was made from, which is usually the same for all rows.
    pub last_regex: &'a RefCell<Option<(String, Regex)>>,
}

impl Row<'_> {
    pub(super) fn len(&self) -> usize {
        self.arguments.len()
    }

    fn at(&self, position: usize) -> (&ArrayRef, usize) {
        let operand = &self.arguments[position].operand;
        (&operand.values, operand.index(self.index))
    }

    pub(super) fn data_type(&self, position: usize) -> &DataType {
        self.at(position).0.data_type()
    }

    /// Whether it is given, and not NULL.
    pub(super) fn has(&self, position: usize) -> bool {
        self.arguments.get(position).is_some_and(|argument| {
            argument
                .nulls
                .as_ref()
                .is_none_or(|nulls| nulls.is_valid(argument.operand.index(self.index)))
        })
    }

    pub(super) fn optional<T>(
        &self,
        position: usize,
        read: impl Fn(&Self, usize) -> T,
    ) -> Option<T> {
        self.has(position).then(|| read(self, position))
    }

    fn native<T: ArrowPrimitiveType>(&self, position: usize) -> T::Native {
        let (values, row) = self.at(position);
        values.as_primitive::<T>().value(row)
    }

    pub(super) fn flag(&self, position: usize) -> bool {
        let (values, row) = self.at(position);
        values.as_boolean().value(row)
    }

    pub(super) fn int(&self, position: usize) -> i64 {
        self.native::<Int64Type>(position)
    }

    pub(super) fn float(&self, position: usize) -> f64 {
        self.native::<Float64Type>(position)
    }

    pub(super) fn number(&self, position: usize) -> BigDecimal {
        let (values, row) = self.at(position);
        BigDecimal::new(
            BigInt::from_signed_bytes_le(&wide_at(values, row).to_le_bytes()),
            Digits::of(values.data_type())
                .map_or(0, |digits| digits.scale)
                .into(),
        )
    }

    /// An array of the one value.
    pub(super) fn single(&self, position: usize) -> ArrayRef {
        let (values, row) = self.at(position);
        values.slice(row, 1)
    }

    /// Also of JSON.
    pub(super) fn text(&self, position: usize) -> &str {
        let (values, row) = self.at(position);
        values
            .as_struct_opt()
            .map_or(values, |json| json.column(0))
            .as_string_view()
            .value(row)
    }

    pub(super) fn text_or<'a>(&'a self, position: usize, default: &'a str) -> &'a str {
        if self.has(position) {
            self.text(position)
        } else {
            default
        }
    }

    pub(super) fn bytes(&self, position: usize) -> &[u8] {
        let (values, row) = self.at(position);
        values.as_binary_view().value(row)
    }

    pub(super) fn days(&self, position: usize) -> i32 {
        self.native::<Date32Type>(position)
    }

    pub(super) fn time(&self, position: usize) -> i64 {
        self.native::<Time64MicrosecondType>(position)
    }

    pub(super) fn stamp(&self, position: usize) -> i64 {
        self.native::<TimestampMicrosecondType>(position)
    }

    /// The session's zone if the timestamp is an instant.
    pub(super) fn zone_of(&self, position: usize) -> Option<Zone> {
        matches!(self.data_type(position), DataType::Timestamp(_, Some(_))).then_some(self.zone)
    }

    pub(super) fn span(&self, position: usize) -> Span {
        self.native::<IntervalMonthDayNanoType>(position).into()
    }

    pub(super) fn list(&self, position: usize) -> ArrayRef {
        let (values, row) = self.at(position);
        values.as_list_opt::<i32>().map_or_else(
            || new_empty_array(&DataType::Null),
            |lists| lists.value(row),
        )
    }

    pub(super) fn texts(&self, position: usize) -> Vec<Option<String>> {
        self.list(position)
            .as_string_view()
            .iter()
            .map(|text| text.map(str::to_owned))
            .collect()
    }

    /// Any value, as it is written.
    pub(super) fn shown(&self, position: usize) -> Result<Option<String>, Error> {
        let ((values, row), kept) = (self.at(position), &self.arguments[position].as_text);
        match kept.get() {
            Some(formatter) => formatter.text(row),
            None => TextFormatter::new(&shown_in_zone(values, self.zone)?)
                .and_then(|formatter| kept.get_or_init(|| formatter).text(row)),
        }
    }

    pub(super) fn as_json(&self, position: usize) -> Result<String, Error> {
        let ((values, row), kept, mut json) = (
            self.at(position),
            &self.arguments[position].as_json,
            String::new(),
        );
        match kept.get() {
            Some(formatter) => formatter.write(row, &mut json)?,
            None => JsonFormatter::of_values(&shown_in_zone(values, self.zone)?)
                .and_then(|formatter| kept.get_or_init(|| formatter).write(row, &mut json))?,
        }
        Ok(json)
    }
}
