//! Exact decimal arithmetic. Quotients round halves away from zero.
//!
//! Nearly all stored decimals fit 64 bits, where no sum or product can overflow 128. One
//! branch-free pass verifies that; anything else is done in 256 bits.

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
    // A constant is scaled once, and most other operands need no scaling.
    let scaled = |operand: &Operand, factor: i64| match operand.native::<Decimal128Type>() {
        _ if factor == 1 => Some(None),
        &[constant] if operand.is_constant => Some(Some(constant.checked_mul(factor.into())?)),
        _ => None,
    };
    match (operation, scaled(left, first).zip(scaled(right, second))) {
        (Operation::Multiply, _) => combine(left, right, (None, None), times),
        (Operation::Add, Some(known)) => {
            combine(left, right, known, |a, b| i128::from(a) + i128::from(b))
        }
        (Operation::Subtract, Some(known)) => {
            combine(left, right, known, |a, b| i128::from(a) - i128::from(b))
        }
        (Operation::Add, None) => combine(left, right, (None, None), |a, b| {
            times(a, first) + times(b, second)
        }),
        (Operation::Subtract, None) => combine(left, right, (None, None), |a, b| {
            times(a, first) - times(b, second)
        }),
        _ => None,
    }
}

/// Applies `compute` to every pair, or gives `None` if some value does not fit 64 bits. A constant
/// in `replaced` stands for its operand.
fn combine(
    left: &Operand,
    right: &Operand,
    replaced: (Option<i128>, Option<i128>),
    compute: impl Fn(i64, i64) -> i128,
) -> Option<Vec<i128>> {
    let firsts = if replaced.0.is_some() {
        replaced.0.as_slice()
    } else {
        left.native::<Decimal128Type>()
    };
    let seconds = if replaced.1.is_some() {
        replaced.1.as_slice()
    } else {
        right.native::<Decimal128Type>()
    };
    let narrow = |value: &i128| *value as i64;
    if !fit_64_bits(firsts) || !fit_64_bits(seconds) {
        return None;
    }
    Some(match (firsts, seconds) {
        (&[a], others) if left.is_constant => others
            .iter()
            .map(|b| compute(a as i64, narrow(b)))
            .collect(),
        (others, &[b]) if right.is_constant => others
            .iter()
            .map(|a| compute(narrow(a), b as i64))
            .collect(),
        _ => firsts
            .iter()
            .zip(seconds)
            .map(|(a, b)| compute(narrow(a), narrow(b)))
            .collect(),
    })
}

fn fit_64_bits(values: &[i128]) -> bool {
    // Most columns have no negative value, and then one vector instruction takes in each.
    let all_bits = values.iter().fold(0, |bits, value| bits | value);
    all_bits >> 63 == 0
        || values
            .iter()
            .fold(0, |bits, value| bits | (value ^ (value >> 127)))
            >> 63
            == 0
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
