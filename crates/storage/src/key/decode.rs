//! Turns a key back into values, for messages.

use std::sync::Arc;

use arrow_array::types::*;
use arrow_array::*;
use arrow_buffer::OffsetBuffer;
use arrow_schema::{DataType, IntervalUnit, TimeUnit};

use super::{END, ESCAPE, NANOSECONDS_PER_DAY, NULL, PRESENT, SIGN, SMALL_MAX, ZERO};

/// Takes one value from the front of `key`, as an array of one row. `None` if it is malformed.
pub(super) fn take_value(key: &mut &[u8], data_type: &DataType) -> Option<ArrayRef> {
    if let Some(rest) = key.strip_prefix(&[NULL]) {
        *key = rest;
        return Some(new_null_array(data_type, 1));
    }
    match data_type {
        DataType::Boolean => shared(BooleanArray::from(vec![take_integer(key)? != 0])),
        DataType::Int8 => integer::<Int8Type>(key, data_type),
        DataType::Int16 => integer::<Int16Type>(key, data_type),
        DataType::Int32 => integer::<Int32Type>(key, data_type),
        DataType::Int64 => integer::<Int64Type>(key, data_type),
        DataType::UInt8 => integer::<UInt8Type>(key, data_type),
        DataType::UInt16 => integer::<UInt16Type>(key, data_type),
        DataType::UInt32 => integer::<UInt32Type>(key, data_type),
        DataType::UInt64 => integer::<UInt64Type>(key, data_type),
        DataType::Decimal128(..) => integer::<Decimal128Type>(key, data_type),
        DataType::Date32 => integer::<Date32Type>(key, data_type),
        DataType::Time64(TimeUnit::Microsecond) => integer::<Time64MicrosecondType>(key, data_type),
        DataType::Timestamp(TimeUnit::Microsecond, _) => {
            integer::<TimestampMicrosecondType>(key, data_type)
        }
        DataType::Interval(IntervalUnit::MonthDayNano) => {
            let interval = interval(take_integer(key)?)?;
            shared(IntervalMonthDayNanoArray::from(vec![interval]))
        }
        _ => {
            *key = key.strip_prefix(&[PRESENT])?;
            take_marked_value(key, data_type)
        }
    }
}

fn take_marked_value(key: &mut &[u8], data_type: &DataType) -> Option<ArrayRef> {
    match data_type {
        DataType::Float32 => shared(Float32Array::from(vec![take_float(key)? as f32])),
        DataType::Float64 => shared(Float64Array::from(vec![take_float(key)?])),
        DataType::FixedSizeBinary(width) => {
            let bytes = key.split_off(..usize::try_from(*width).ok()?)?;
            shared(FixedSizeBinaryArray::try_from_iter([bytes].into_iter()).ok()?)
        }
        DataType::Utf8View => {
            let text = String::from_utf8(take_string(key)?).ok()?;
            shared(StringViewArray::from_iter_values([text]))
        }
        DataType::BinaryView => shared(BinaryViewArray::from_iter_values([take_string(key)?])),
        DataType::List(field) => {
            let mut elements = vec![new_empty_array(field.data_type())];
            while *key.first()? != END {
                elements.push(take_value(key, field.data_type())?);
            }
            key.split_off_first();
            let elements: Vec<_> = elements.iter().map(AsRef::as_ref).collect();
            let values = arrow_select::concat::concat(&elements).ok()?;
            let offsets = OffsetBuffer::from_lengths([values.len()]);
            shared(ListArray::try_new(field.clone(), offsets, values, None).ok()?)
        }
        DataType::Struct(fields) => {
            let values = fields.iter().map(|f| take_value(key, f.data_type()));
            let values = values.collect::<Option<_>>()?;
            shared(StructArray::try_new_with_length(fields.clone(), values, None, 1).ok()?)
        }
        _ => None,
    }
}

fn shared(array: impl Array + 'static) -> Option<ArrayRef> {
    Some(Arc::new(array))
}

fn integer<T: ArrowPrimitiveType<Native: TryFrom<i128>>>(
    key: &mut &[u8],
    data_type: &DataType,
) -> Option<ArrayRef> {
    let value = take_integer(key)?.try_into().ok()?;
    shared(PrimitiveArray::<T>::from_value(value, 1).with_data_type(data_type.clone()))
}

fn take_integer(key: &mut &[u8]) -> Option<i128> {
    let (fill, length) = match key.split_off_first()?.overflowing_sub(ZERO) {
        (below, true) => (0xFF, below.wrapping_neg()),
        (small @ ..=SMALL_MAX, false) => return Some(small.into()),
        (above, false) => (0, above - SMALL_MAX),
    };
    let mut bytes = [fill; 16];
    bytes[16usize.checked_sub(length.into())?..].copy_from_slice(key.split_off(..length.into())?);
    Some(i128::from_be_bytes(bytes))
}

fn take_float(key: &mut &[u8]) -> Option<f64> {
    let ordered = u64::from_be_bytes(key.split_off(..8)?.try_into().ok()?);
    Some(f64::from_bits(match ordered & SIGN {
        0 => !ordered,
        _ => ordered ^ SIGN,
    }))
}

fn take_string(key: &mut &[u8]) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    loop {
        match *key.split_off_first()? {
            END => return Some(bytes),
            ESCAPE => bytes.push(key.split_off_first()?.checked_sub(1)?),
            byte => bytes.push(byte),
        }
    }
}

/// An interval of that length, with as many months, and then days, as fit.
fn interval(nanoseconds: i128) -> Option<IntervalMonthDayNano> {
    let mut rest = nanoseconds;
    let mut take = |unit: i128| {
        let count = (rest / unit).clamp(i32::MIN.into(), i32::MAX.into());
        rest -= count * unit;
        count as i32
    };
    let (months, days) = (take(30 * NANOSECONDS_PER_DAY), take(NANOSECONDS_PER_DAY));
    Some(IntervalMonthDayNano::new(
        months,
        days,
        rest.try_into().ok()?,
    ))
}
