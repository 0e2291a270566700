//! Conversions between numeric types.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, StringViewArray};
use datafusion::arrow::compute::kernels::cmp;
use datafusion::arrow::datatypes::{
    DECIMAL128_MAX_PRECISION, DataType, Decimal128Type, Float32Type, Float64Type,
};

use super::{CastContext, checked_cast, format_array};
use crate::text::parse_array;
use crate::{Error, SqlState, SqlType};

pub(super) fn convert(
    array: &ArrayRef,
    target: &SqlType,
    context: CastContext,
) -> Result<ArrayRef, Error> {
    let (from, to) = (array.data_type(), target.arrow());
    let out_of_range = |_: Error| match to.is_decimal() {
        true => decimal_overflow(target),
        false => SqlState::NUMERIC_VALUE_OUT_OF_RANGE.error(format!("{target} out of range")),
    };
    if from.is_floating() {
        let wide = checked_cast(array, &DataType::Float64)?;
        let floats = wide.as_primitive::<Float64Type>();
        return match target {
            SqlType::Double => Ok(wide),
            SqlType::Real => Ok(Arc::new(floats.try_unary::<_, Float32Type, _>(
                |value| {
                    let narrow = value as f32;
                    let kept = narrow.is_infinite() == value.is_infinite()
                        && (narrow == 0.0) == (value == 0.0);
                    kept.then_some(narrow).ok_or_else(|| {
                        SqlState::NUMERIC_VALUE_OUT_OF_RANGE
                            .error("value out of range for type real")
                    })
                },
            )?)),
            _ if to.is_integer() => {
                let rounded: ArrayRef =
                    Arc::new(floats.unary::<_, Float64Type>(f64::round_ties_even));
                checked_cast(&rounded, &to).map_err(out_of_range)
            }
            _ if floats.iter().flatten().any(f64::is_infinite) => Err(decimal_overflow(target)),
            _ => {
                // Only the digits that the float vouches for count, so 0.1 stays 0.1.
                let decimals = if *from == DataType::Float64 { 14 } else { 5 };
                let digits = floats
                    .iter()
                    .map(|value| value.map(|value| format!("{value:.decimals$e}")));
                let DataType::Decimal128(precision, scale) = to else {
                    return Err(decimal_overflow(target));
                };
                let rounding = SqlType::Decimal { precision, scale };
                parse_array(
                    &StringViewArray::from_iter(digits),
                    if context == CastContext::Explicit {
                        &rounding
                    } else {
                        target
                    },
                    context,
                )
            }
        };
    }
    if from.is_decimal() && to.is_floating() {
        return decimals_as_floats(array, target, context);
    }
    if from.is_decimal() && to.is_integer() {
        // Arrow rounds when it drops a decimal's scale, but truncates on the way to an integer.
        // It also wraps on the way from 256 bits.
        let whole = checked_cast(array, &DataType::Decimal128(DECIMAL128_MAX_PRECISION, 0))
            .map_err(out_of_range)?;
        return checked_cast(&whole, &to).map_err(out_of_range);
    }
    let converted = checked_cast(array, &to).map_err(out_of_range)?;
    if *target == SqlType::Numeric && context == CastContext::Assignment && from.is_decimal() {
        let back = checked_cast(&converted, from).map_err(out_of_range)?;
        if cmp::neq(&back, array)?.true_count() > 0 {
            return Err(decimal_overflow(target));
        }
    }
    Ok(converted)
}

/// The nearest floats, the same that the decimals' text would give.
fn decimals_as_floats(
    array: &ArrayRef,
    target: &SqlType,
    context: CastContext,
) -> Result<ArrayRef, Error> {
    // Arrow divides by a power of ten, which rounds only once while both sides are exact doubles.
    let divides_exactly = array
        .as_primitive_opt::<Decimal128Type>()
        .is_some_and(|decimals| {
            (0..=22).contains(&decimals.scale())
                && decimals
                    .values()
                    .iter()
                    .all(|value| value.unsigned_abs() < 1 << 53)
        });
    match divides_exactly && *target == SqlType::Double {
        true => checked_cast(array, &DataType::Float64),
        false => parse_array(format_array(array)?.as_string_view(), target, context),
    }
}

/// Arrow orders a NaN by its sign and payload. In SQL all are equal, and above every number.
pub(crate) fn with_one_nan(array: ArrayRef) -> ArrayRef {
    macro_rules! replace {
        ($arrow:ty, $float:ty) => {
            if let Some(floats) = array.as_primitive_opt::<$arrow>()
                && floats.values().iter().any(|value| value.is_nan())
            {
                return Arc::new(floats.unary::<_, $arrow>(|value| {
                    if value.is_nan() { <$float>::NAN } else { value }
                }));
            }
        };
    }
    replace!(Float32Type, f32);
    replace!(Float64Type, f64);
    array
}

pub(crate) fn decimal_overflow(target: &SqlType) -> Error {
    let error = SqlState::NUMERIC_VALUE_OUT_OF_RANGE.error("numeric field overflow");
    let DataType::Decimal128(precision, scale) = target.arrow() else {
        return error;
    };
    let whole = precision as i8 - scale;
    let remedy = if *target == SqlType::Numeric {
        "; round the value first"
    } else {
        ""
    };
    error.with_detail(format!(
        "type {target} holds {whole} digits before the point and {scale} after{remedy}"
    ))
}
