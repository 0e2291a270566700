//! Turns one column of values in PostgreSQL's binary forms into an array. Nothing is rounded.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, ArrowNativeTypeOp, BinaryViewBuilder, BooleanArray, FixedSizeBinaryArray,
    NullBufferBuilder, PrimitiveArray,
};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{self, *};
use plaitdb_functions::{CastContext, Error, SqlState, SqlType, cast_array};
use tokio_postgres::types::Type;

/// From 1970 to 2000, where PostgreSQL counts from.
const EPOCH_DAYS: i32 = 10_957;
const EPOCH_MICROSECONDS: i64 = EPOCH_DAYS as i64 * 86_400_000_000;
const POSITIVE: u16 = 0;
const NEGATIVE: u16 = 0x4000;

/// Where a value lies. NULL has a negative length.
#[derive(Clone, Copy)]
pub(super) struct Field {
    pub start: u32,
    pub length: i32,
}

/// Whether values of `data_type` are decoded from that of the server.
pub(super) fn reads(sent: &Type, data_type: &DataType) -> bool {
    let expected = match data_type {
        DataType::List(_) => Some("text"),
        DataType::UInt64 => Some("int8"),
        other => crate::sql::type_name(other),
    };
    expected
        == Some(if *sent == Type::VARCHAR {
            "text"
        } else {
            sent.name()
        })
}

pub(super) fn decode(
    bytes: &[u8],
    fields: &[Field],
    column: &datatypes::Field,
) -> Result<ArrayRef, Error> {
    let values = fields.iter().map(|field| {
        usize::try_from(field.length)
            .ok()
            .map(|length| &bytes[field.start as usize..][..length])
    });
    let data_type = column.data_type();
    let sql_type = SqlType::for_arrow(data_type)?;
    let misfit = || {
        let message = format!(
            "column \"{}\" has a value that Plait's {sql_type} cannot hold",
            column.name()
        );
        SqlState::DATA_EXCEPTION.error(message).with_detail("It may be NaN or infinite, a numeric without a precision that has over 17 decimals, or an array of several dimensions or with its own bounds. A view on the server can round it, or cast it to text.")
    };
    let array = array_of(values, data_type).ok_or_else(misfit)?;
    match data_type {
        // This finds days that are off the calendar, makes all NaNs one, and reads the text of arrays.
        DataType::Date32
        | DataType::Timestamp(_, _)
        | DataType::Float32
        | DataType::Float64
        | DataType::List(_) => Ok(cast(
            &cast_array(&array, &sql_type, CastContext::Explicit).map_err(|_| misfit())?,
            data_type,
        )?),
        _ if array.data_type() == data_type => Ok(array),
        _ => Ok(cast(&array, data_type)?),
    }
}

fn array_of<'a>(
    values: impl ExactSizeIterator<Item = Option<&'a [u8]>>,
    data_type: &DataType,
) -> Option<ArrayRef> {
    let long = |bytes: &[u8]| bytes.try_into().ok().map(i64::from_be_bytes);
    let integer = |bytes: &[u8]| bytes.try_into().ok().map(i32::from_be_bytes);
    match data_type {
        DataType::Boolean => Some(Arc::new(BooleanArray::from_iter(
            values.map(|value| value.map(|bytes| bytes != [0])),
        ))),
        DataType::Int16 => primitives::<Int16Type>(values, data_type, |bytes| {
            bytes.try_into().ok().map(i16::from_be_bytes)
        }),
        DataType::Int32 => primitives::<Int32Type>(values, data_type, integer),
        DataType::Int64 => primitives::<Int64Type>(values, data_type, long),
        DataType::UInt64 => {
            primitives::<UInt64Type>(values, data_type, |bytes| long(bytes)?.try_into().ok())
        }
        DataType::Float32 => primitives::<Float32Type>(values, data_type, |bytes| {
            bytes.try_into().ok().map(f32::from_be_bytes)
        }),
        DataType::Float64 => primitives::<Float64Type>(values, data_type, |bytes| {
            bytes.try_into().ok().map(f64::from_be_bytes)
        }),
        DataType::Decimal128(precision, scale) => {
            decimals::<Decimal128Type>(values, data_type, *precision, *scale)
        }
        DataType::Decimal256(precision, scale) => {
            decimals::<Decimal256Type>(values, data_type, *precision, *scale)
        }
        DataType::Date32 => primitives::<Date32Type>(values, data_type, |bytes| {
            integer(bytes)?.checked_add(EPOCH_DAYS)
        }),
        DataType::Time64(TimeUnit::Microsecond) => {
            primitives::<Time64MicrosecondType>(values, data_type, long)
        }
        DataType::Timestamp(TimeUnit::Microsecond, _) => {
            primitives::<TimestampMicrosecondType>(values, data_type, |bytes| {
                long(bytes)?.checked_add(EPOCH_MICROSECONDS)
            })
        }
        DataType::Interval(IntervalUnit::MonthDayNano) => {
            primitives::<IntervalMonthDayNanoType>(values, data_type, |bytes| {
                Some(IntervalMonthDayNano::new(
                    integer(bytes.get(12..)?)?,
                    integer(&bytes[8..12])?,
                    long(&bytes[..8])?.checked_mul(1000)?,
                ))
            })
        }
        DataType::FixedSizeBinary(size) => Some(Arc::new(
            FixedSizeBinaryArray::try_from_sparse_iter_with_size(values, *size).ok()?,
        )),
        _ => {
            let mut builder = BinaryViewBuilder::with_capacity(values.len());
            values.for_each(|value| builder.append_option(value));
            let is_binary = matches!(data_type, DataType::Binary | DataType::BinaryView);
            Some(if is_binary {
                Arc::new(builder.finish())
            } else {
                Arc::new(builder.finish().to_string_view().ok()?)
            })
        }
    }
}

fn primitives<'a, T: ArrowPrimitiveType>(
    values: impl ExactSizeIterator<Item = Option<&'a [u8]>>,
    data_type: &DataType,
    read: impl Fn(&[u8]) -> Option<T::Native>,
) -> Option<ArrayRef> {
    let (mut natives, mut nulls) = (
        Vec::with_capacity(values.len()),
        NullBufferBuilder::new(values.len()),
    );
    for value in values {
        natives.push(value.map_or(Some(T::Native::default()), &read)?);
        nulls.append(value.is_some());
    }
    Some(Arc::new(
        PrimitiveArray::<T>::new(natives.into(), nulls.finish()).with_data_type(data_type.clone()),
    ))
}

fn decimals<'a, T: DecimalType>(
    values: impl ExactSizeIterator<Item = Option<&'a [u8]>>,
    data_type: &DataType,
    precision: u8,
    scale: i8,
) -> Option<ArrayRef> {
    primitives::<T>(values, data_type, |bytes| {
        unscaled(bytes, scale.into())
            .filter(|value| T::is_valid_decimal_precision(*value, precision))
    })
}

/// A `numeric` is its number of digits, the weight of the first, its sign and its scale, and then
/// those digits in base 10,000, without zeros at either end.
#[inline]
fn unscaled<T: ArrowNativeTypeOp>(bytes: &[u8], scale: i32) -> Option<T> {
    let ([_, weight, sign, _], digits) = bytes.as_chunks::<2>().0.split_first_chunk()?;
    let sign =
        Some(u16::from_be_bytes(*sign)).filter(|sign| [POSITIVE, NEGATIVE].contains(sign))?;
    let Some((last, leading)) = digits.split_last() else {
        return Some(T::ZERO);
    };
    let exponent = 4 * (i32::from(i16::from_be_bytes(*weight)) - leading.len() as i32) + scale;
    // The last digit may reach past the scale, with zeros.
    let (last, surplus) = (
        u32::from(u16::from_be_bytes(*last)),
        *[1, 10, 100, 1000].get(exponent.min(0).unsigned_abs() as usize)?,
    );
    (last % surplus == 0).then_some(())?;
    let append = |value: T, factor: u32, digit: u32| {
        value
            .mul_checked(T::usize_as(factor as usize))
            .ok()?
            .add_checked(T::usize_as(digit as usize))
            .ok()
    };
    let value = leading.iter().try_fold(T::ZERO, |value, digit| {
        append(value, 10_000, u16::from_be_bytes(*digit).into())
    })?;
    let value = (0..exponent).try_fold(
        append(value, 10_000 / surplus, last / surplus)?,
        |value, _| append(value, 10, 0),
    )?;
    Some(if sign == NEGATIVE {
        value.neg_wrapping()
    } else {
        value
    })
}
