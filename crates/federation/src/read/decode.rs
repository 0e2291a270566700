//! Gathers one column of values in PostgreSQL's binary forms into an array. Nothing is rounded.

use std::mem::replace;
use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, BinaryArray, BooleanArray, BooleanBufferBuilder, FixedSizeBinaryArray,
    PrimitiveArray, StringArray,
};
use datafusion::arrow::buffer::{Buffer, NullBuffer, OffsetBuffer};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::*;
use plaitdb_functions::{CastContext, Error, SqlState, SqlType, cast_array};
use tokio_postgres::types::Type;

use super::numeric::{short_unscaled, unscaled};

/// From 1970 to 2000, where PostgreSQL counts from.
const EPOCH_DAYS: i32 = 10_957;
const EPOCH_MICROSECONDS: i64 = EPOCH_DAYS as i64 * 86_400_000_000;

/// Whether values of `data_type` are decoded from that of the server.
pub(super) fn reads(sent: &Type, data_type: &DataType) -> bool {
    let expected = match data_type {
        DataType::List(_) | DataType::Struct(_) => Some("text"),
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

/// The common types are decoded as their rows arrive. The others are kept as bytes.
enum Values {
    Words(Vec<i32>),
    Longs(Vec<i64>),
    Decimals(Vec<i128>, i8),
    Bytes { ends: Vec<i32>, bytes: Vec<u8> },
}

pub(super) struct Column {
    values: Values,
    null_rows: Vec<usize>,
    has_misfit: bool,
}

impl Column {
    /// With room for as many values, and as many bytes of values without a fixed width.
    pub(super) fn new(data_type: &DataType, rows: usize, bytes: usize) -> Self {
        use DataType::*;
        let values = match data_type {
            Int32 | Float32 | Date32 => Values::Words(Vec::with_capacity(rows)),
            Int64 | UInt64 | Float64 | Time64(_) | Timestamp(..) => {
                Values::Longs(Vec::with_capacity(rows))
            }
            Decimal128(_, scale) => Values::Decimals(Vec::with_capacity(rows), *scale),
            _ => {
                let mut ends = Vec::with_capacity(rows + 1);
                ends.push(0);
                Values::Bytes {
                    ends,
                    bytes: Vec::with_capacity(bytes),
                }
            }
        };
        Self {
            values,
            null_rows: Vec::new(),
            has_misfit: false,
        }
    }

    /// All values of a batch must take less than 2 GiB.
    #[inline]
    pub(super) fn push(&mut self, value: &[u8]) {
        let pushed = match &mut self.values {
            Values::Words(words) => integer(value).map(|word| words.push(word)),
            Values::Longs(longs) => long(value).map(|long| longs.push(long)),
            Values::Decimals(decimals, scale) => short_unscaled(value, *scale)
                .map(i128::from)
                .or_else(|| unscaled(value, *scale))
                .map(|decimal| decimals.push(decimal)),
            Values::Bytes { ends, bytes } => {
                bytes.extend_from_slice(value);
                ends.push(bytes.len() as i32);
                Some(())
            }
        };
        self.has_misfit |= pushed.is_none();
    }

    pub(super) fn push_null(&mut self, row: usize) {
        self.null_rows.push(row);
        match &mut self.values {
            Values::Words(words) => words.push(0),
            Values::Longs(longs) => longs.push(0),
            Values::Decimals(decimals, _) => decimals.push(0),
            Values::Bytes { ends, bytes } => ends.push(bytes.len() as i32),
        }
    }

    /// Leaves it empty, with room for a batch like this one.
    pub(super) fn take(&mut self, field: &Field, rows: usize) -> Result<ArrayRef, Error> {
        let (data_type, bytes) = (
            field.data_type(),
            if let Values::Bytes { bytes, .. } = &self.values {
                bytes.len()
            } else {
                0
            },
        );
        let (full, sql_type) = (
            replace(self, Self::new(data_type, rows, bytes + bytes / 16)),
            SqlType::for_arrow(data_type)?,
        );
        let misfit = || {
            let message = format!(
                "column \"{}\" has a value that Plait's {sql_type} cannot hold",
                field.name()
            );
            SqlState::DATA_EXCEPTION.error(message).with_detail("It may be a numeric that is NaN or infinite, or has no precision and over 17 decimals, or an array of several dimensions or with its own bounds. A view on the server can round it, or cast it to text.")
        };
        let array = full.into_array(data_type, rows).ok_or_else(misfit)?;
        let array = match data_type {
            // This finds days that are off the calendar, makes all NaNs one, and reads the text of arrays and JSON.
            DataType::Date32
            | DataType::Timestamp(..)
            | DataType::Float32
            | DataType::Float64
            | DataType::List(_)
            | DataType::Struct(_) => {
                cast_array(&array, &sql_type, CastContext::Explicit).map_err(|_| misfit())?
            }
            _ => array,
        };
        Ok(if array.data_type() == data_type {
            array
        } else {
            cast(&array, data_type)?
        })
    }

    fn into_array(self, data_type: &DataType, rows: usize) -> Option<ArrayRef> {
        (!self.has_misfit).then_some(())?;
        let nulls = (!self.null_rows.is_empty()).then(|| {
            let mut valid = BooleanBufferBuilder::new(rows);
            valid.append_n(rows, true);
            self.null_rows
                .iter()
                .for_each(|row| valid.set_bit(*row, false));
            NullBuffer::new(valid.finish())
        });
        match (self.values, data_type) {
            (Values::Words(words), DataType::Float32) => {
                primitive::<Float32Type>(words.into(), nulls, data_type)
            }
            (Values::Words(mut days), DataType::Date32) => {
                // Both sides take the greatest and the least number for infinity.
                days.iter_mut().for_each(|day| {
                    *day = if *day == i32::MIN {
                        *day
                    } else {
                        day.saturating_add(EPOCH_DAYS)
                    }
                });
                primitive::<Date32Type>(days.into(), nulls, data_type)
            }
            (Values::Words(words), _) => primitive::<Int32Type>(words.into(), nulls, data_type),
            (Values::Longs(longs), DataType::Float64) => {
                primitive::<Float64Type>(longs.into(), nulls, data_type)
            }
            (Values::Longs(longs), DataType::Time64(_)) => {
                primitive::<Time64MicrosecondType>(longs.into(), nulls, data_type)
            }
            (Values::Longs(mut moments), DataType::Timestamp(..)) => {
                for moment in moments
                    .iter_mut()
                    .filter(|moment| ![i64::MIN, i64::MAX].contains(moment))
                {
                    *moment = moment
                        .checked_add(EPOCH_MICROSECONDS)
                        .filter(|moved| *moved < i64::MAX)?;
                }
                primitive::<TimestampMicrosecondType>(moments.into(), nulls, data_type)
            }
            (Values::Longs(longs), DataType::UInt64) => {
                longs.iter().all(|count| *count >= 0).then_some(())?;
                primitive::<UInt64Type>(longs.into(), nulls, data_type)
            }
            (Values::Longs(longs), _) => primitive::<Int64Type>(longs.into(), nulls, data_type),
            (Values::Decimals(decimals, _), _) => {
                let DataType::Decimal128(precision, _) = data_type else {
                    return None;
                };
                let limit = 10u128.checked_pow((*precision).into())?;
                decimals
                    .iter()
                    .all(|decimal| decimal.unsigned_abs() < limit)
                    .then_some(())?;
                primitive::<Decimal128Type>(decimals.into(), nulls, data_type)
            }
            (Values::Bytes { ends, bytes }, _) => from_bytes(
                BinaryArray::try_new(OffsetBuffer::new(ends.into()), bytes.into(), nulls).ok()?,
                data_type,
            ),
        }
    }
}

fn integer(bytes: &[u8]) -> Option<i32> {
    bytes.try_into().ok().map(i32::from_be_bytes)
}

fn long(bytes: &[u8]) -> Option<i64> {
    bytes.try_into().ok().map(i64::from_be_bytes)
}

fn primitive<T: ArrowPrimitiveType>(
    values: Buffer,
    nulls: Option<NullBuffer>,
    data_type: &DataType,
) -> Option<ArrayRef> {
    Some(Arc::new(
        PrimitiveArray::<T>::try_new(values.into(), nulls)
            .ok()?
            .with_data_type(data_type.clone()),
    ))
}

fn from_bytes(values: BinaryArray, data_type: &DataType) -> Option<ArrayRef> {
    fn each<T: ArrowPrimitiveType>(
        values: &BinaryArray,
        data_type: &DataType,
        read: impl Fn(&[u8]) -> Option<T::Native>,
    ) -> Option<ArrayRef> {
        let natives = values
            .iter()
            .map(|value| value.map_or(Some(None), |bytes| read(bytes).map(Some)));
        Some(Arc::new(
            natives
                .collect::<Option<PrimitiveArray<T>>>()?
                .with_data_type(data_type.clone()),
        ))
    }
    match data_type {
        DataType::Boolean => Some(Arc::new(BooleanArray::from_unary(&values, |bytes| {
            bytes != [0]
        }))),
        DataType::Int16 => each::<Int16Type>(&values, data_type, |bytes| {
            bytes.try_into().ok().map(i16::from_be_bytes)
        }),
        DataType::Decimal256(precision, scale) => {
            each::<Decimal256Type>(&values, data_type, |bytes| {
                unscaled(bytes, *scale)
                    .filter(|value| Decimal256Type::is_valid_decimal_precision(*value, *precision))
            })
        }
        DataType::Interval(_) => each::<IntervalMonthDayNanoType>(&values, data_type, |bytes| {
            Some(IntervalMonthDayNano::new(
                integer(bytes.get(12..)?)?,
                integer(&bytes[8..12])?,
                long(&bytes[..8])?.checked_mul(1000)?,
            ))
        }),
        DataType::FixedSizeBinary(size) => Some(Arc::new(
            FixedSizeBinaryArray::try_from_sparse_iter_with_size(values.iter(), *size).ok()?,
        )),
        DataType::Binary | DataType::BinaryView => Some(Arc::new(values)),
        _ => Some(Arc::new(StringArray::try_from_binary(values).ok()?)),
    }
}
