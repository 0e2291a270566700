//! Exact decimal arithmetic. Quotients round halves away from zero.
//!
//! Nearly all stored decimals fit 64 bits, where no sum or product can overflow 128. One
//! branch-free pass assumes that and verifies it; anything else is redone in 256 bits.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Decimal128Array, Decimal256Array};
use datafusion::arrow::datatypes::{DataType, Decimal128Type, Decimal256Type, i256};
use datafusion::arrow::error::ArrowError;

use super::{Digits, Operation};
use crate::operand::Operand;
use crate::{Error, SqlState};

/// The most digits that always fit 64 bits.
const NARROW_DIGITS: i16 = 18;

pub(super) fn evaluate(
    operation: Operation,
    left: &Operand,
    right: &Operand,
    result_type: &DataType,
) -> Result<ArrayRef, Error> {
    let scale_of = |data_type| Digits::of(data_type).map_or(0, |digits| digits.scale);
    let scale = scale_of(result_type);
    let (left_scale, right_scale) = (
        scale_of(left.values.data_type()),
        scale_of(right.values.data_type()),
    );
    // The powers of ten that each operand is multiplied by first.
    let shifts = match operation {
        Operation::Multiply => (0, 0),
        Operation::Divide => (scale - left_scale + right_scale, 0),
        _ => (scale - left_scale, scale - right_scale),
    };
    let nulls = left.nulls_with(right);

    let all_128 = [
        left.values.data_type(),
        right.values.data_type(),
        result_type,
    ]
    .iter()
    .all(|data_type| matches!(data_type, DataType::Decimal128(..)));
    if all_128 && let Some(values) = evaluate_narrow(operation, left, right, shifts) {
        let array = Decimal128Array::new(values.into(), nulls);
        return Ok(Arc::new(array.with_data_type(result_type.clone())));
    }

    let factors = (power_of_ten(shifts.0)?, power_of_ten(shifts.1)?);
    let mut values = vec![i256::ZERO; left.rows_with(right)];
    for (row, value) in values.iter_mut().enumerate() {
        if nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
            continue;
        }
        let first = wide_at(&left.values, left.index(row))
            .checked_mul(factors.0)
            .ok_or_else(overflow)?;
        let second = wide_at(&right.values, right.index(row))
            .checked_mul(factors.1)
            .ok_or_else(overflow)?;
        *value = match operation {
            Operation::Add => first.checked_add(second),
            Operation::Subtract | Operation::Negate => first.checked_sub(second),
            Operation::Multiply => first.checked_mul(second),
            _ if second == i256::ZERO => return Err(ArrowError::DivideByZero.into()),
            Operation::Divide => divide_rounding(first, second),
            Operation::Remainder => first.checked_rem(second),
        }
        .ok_or_else(overflow)?;
    }
    narrow_to(Decimal256Array::new(values.into(), nulls), result_type)
}

fn evaluate_narrow(
    operation: Operation,
    left: &Operand,
    right: &Operand,
    shifts: (i16, i16),
) -> Option<Vec<i128>> {
    if shifts.0.max(shifts.1) > NARROW_DIGITS {
        return None;
    }
    let times = |value: i64, factor: i64| i128::from(value) * i128::from(factor);
    let (first, second) = (10i64.pow(shifts.0 as u32), 10i64.pow(shifts.1 as u32));
    match operation {
        Operation::Add => combine(left, right, |a, b| times(a, first) + times(b, second)),
        Operation::Subtract => combine(left, right, |a, b| times(a, first) - times(b, second)),
        Operation::Multiply => combine(left, right, times),
        _ => None,
    }
}

/// Applies `compute` to every pair, or gives `None` if some value does not fit 64 bits.
fn combine(
    left: &Operand,
    right: &Operand,
    compute: impl Fn(i64, i64) -> i128,
) -> Option<Vec<i128>> {
    let high_bits = |value: i128| (value >> 64) as i64 ^ (value as i64 >> 63);
    let mut lost = 0;
    let mut step = |a: i128, b: i128| {
        lost |= high_bits(a) | high_bits(b);
        compute(a as i64, b as i64)
    };
    let values = match (
        left.native::<Decimal128Type>(),
        right.native::<Decimal128Type>(),
    ) {
        (&[a], others) if left.is_constant => others.iter().map(|b| step(a, *b)).collect(),
        (others, &[b]) if right.is_constant => others.iter().map(|a| step(*a, b)).collect(),
        (firsts, seconds) => firsts
            .iter()
            .zip(seconds)
            .map(|(a, b)| step(*a, *b))
            .collect(),
    };
    (lost == 0).then_some(values)
}

/// The unscaled value at `index` of a 128-bit or 256-bit decimal array.
pub(crate) fn wide_at(decimals: &ArrayRef, index: usize) -> i256 {
    match decimals.as_primitive_opt::<Decimal128Type>() {
        Some(narrow) => i256::from_i128(narrow.value(index)),
        None => decimals.as_primitive::<Decimal256Type>().value(index),
    }
}

pub(crate) fn power_of_ten(exponent: i16) -> Result<i256, Error> {
    i256::from_i128(10)
        .checked_pow(exponent as u32)
        .ok_or_else(overflow)
}

pub(crate) fn divide_rounding(dividend: i256, divisor: i256) -> Option<i256> {
    let quotient = dividend.checked_div(divisor)?;
    let remainder = dividend
        .wrapping_sub(quotient.wrapping_mul(divisor))
        .checked_abs()?;
    if remainder < divisor.checked_abs()?.wrapping_sub(remainder) {
        return Some(quotient);
    }
    let away_from_zero = dividend.signum().wrapping_mul(divisor.signum());
    quotient.checked_add(away_from_zero)
}

/// Gives unscaled values their decimal type, failing if one has too many digits for it.
pub(crate) fn narrow_to(values: Decimal256Array, data_type: &DataType) -> Result<ArrayRef, Error> {
    let digits = Digits::of(data_type).map_or(0, |digits| digits.whole + digits.scale);
    let limit = power_of_ten(digits)?;
    if values
        .iter()
        .flatten()
        .any(|value| value >= limit || value <= limit.wrapping_neg())
    {
        return Err(overflow());
    }
    Ok(match data_type {
        DataType::Decimal256(..) => Arc::new(values.with_data_type(data_type.clone())),
        _ => Arc::new(
            values
                .unary::<_, Decimal128Type>(i256::as_i128)
                .with_data_type(data_type.clone()),
        ),
    })
}

pub(crate) fn overflow() -> Error {
    SqlState::NUMERIC_VALUE_OUT_OF_RANGE.error("value overflows numeric format")
}
