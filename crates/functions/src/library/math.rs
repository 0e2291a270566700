//! The mathematical functions, with PostgreSQL's errors and its exact results for decimals.

use bigdecimal::{BigDecimal, FromPrimitive, One, RoundingMode, Signed, ToPrimitive, Zero};

use super::number_patterns::format_number;
use super::overload::Kind::*;
use super::overload::{Overload, define};
use super::row::Row;
use super::value::{Outcome, give};
use crate::arithmetic::overflow;
use crate::sql_type::QUOTIENT_SCALE;
use crate::{Error, SqlState};

const INEXACT: super::overload::Kind = Scaled(QUOTIENT_SCALE);
/// More than any result has.
const WORKING_DIGITS: u64 = 50;

fn out_of_range(problem: &str) -> Error {
    SqlState::NUMERIC_VALUE_OUT_OF_RANGE.error(format!("value out of range: {problem}"))
}

/// Finite arguments must not give infinity, nor zero unless it `may_be_zero`.
fn checked(row: &Row, result: f64, may_be_zero: bool) -> Outcome {
    match (0..row.len()).all(|position| row.float(position).is_finite()) {
        true if result.is_infinite() => Err(out_of_range("overflow")),
        true if result == 0.0 && !may_be_zero => Err(out_of_range("underflow")),
        _ => give(result),
    }
}

/// Only NaN may give NaN.
fn in_domain(row: &Row, function: fn(f64) -> f64) -> Outcome {
    match function(row.float(0)) {
        result if result.is_nan() && !row.float(0).is_nan() => {
            Err(SqlState::NUMERIC_VALUE_OUT_OF_RANGE.error("input is out of range"))
        }
        result => give(result),
    }
}

fn check_logarithm(value: f64) -> Result<f64, Error> {
    match value {
        0.0 => Err(SqlState::INVALID_ARGUMENT_FOR_LOGARITHM.error("cannot take logarithm of zero")),
        ..0.0 => Err(SqlState::INVALID_ARGUMENT_FOR_LOGARITHM
            .error("cannot take logarithm of a negative number")),
        _ => Ok(value),
    }
}

fn check_power(base: f64, is_negative_power: bool, is_whole_power: bool) -> Result<(), Error> {
    let problem = match base {
        0.0 if is_negative_power => "zero raised to a negative power is undefined",
        ..0.0 if !is_whole_power => {
            "a negative number raised to a non-integer power yields a complex result"
        }
        _ => return Ok(()),
    };
    Err(SqlState::INVALID_ARGUMENT_FOR_POWER_FUNCTION.error(problem))
}

fn negative_root() -> Error {
    SqlState::INVALID_ARGUMENT_FOR_POWER_FUNCTION
        .error("cannot take square root of a negative number")
}

fn roughly(number: &BigDecimal) -> f64 {
    number.to_f64().unwrap_or(f64::NAN)
}

fn exp(power: &BigDecimal) -> Result<BigDecimal, Error> {
    match roughly(power) {
        ..-100.0 => return Ok(BigDecimal::zero()),
        100.0.. => return Err(overflow()),
        _ => {}
    }
    // The series is quick for a small power, and squaring undoes the halving.
    let (small, mut term, mut sum) = (
        power / BigDecimal::from(1024),
        BigDecimal::one(),
        BigDecimal::one(),
    );
    for step in 1..30 {
        term = (term * &small / BigDecimal::from(step)).with_prec(WORKING_DIGITS);
        sum += &term;
    }
    Ok((0..10).fold(sum, |root, _| root.square().with_prec(WORKING_DIGITS)))
}

/// Two of Newton's steps make a float's 15 digits enough.
fn ln(number: &BigDecimal) -> Result<BigDecimal, Error> {
    let guess =
        BigDecimal::from_f64(check_logarithm(roughly(number))?.ln()).ok_or_else(overflow)?;
    (0..2).try_fold(guess, |guess, _| {
        Ok((number * exp(&-&guess)? - BigDecimal::one() + guess).with_prec(WORKING_DIGITS))
    })
}

fn quotient(dividend: BigDecimal, divisor: BigDecimal) -> Result<BigDecimal, Error> {
    if divisor.is_zero() {
        Err(SqlState::DIVISION_BY_ZERO.error("division by zero"))
    } else {
        Ok(dividend / divisor)
    }
}

fn exact_power(row: &Row) -> Outcome {
    let (base, power) = (row.number(0), row.number(1));
    check_power(roughly(&base), power.is_negative(), power.is_integer())?;
    if base.is_zero() {
        return give(BigDecimal::from(u8::from(power.is_zero())));
    }
    let size = exp(&(ln(&base.abs())? * &power))?;
    let is_odd = base.is_negative() && !(power / BigDecimal::from(2)).is_integer();
    // Rounding to fewer digits first makes an exact half one.
    give(if is_odd { -size } else { size }.with_prec(WORKING_DIGITS - 8))
}

fn float_power(row: &Row) -> Outcome {
    let (base, power) = (row.float(0), row.float(1));
    check_power(
        if power.is_nan() { f64::NAN } else { base },
        power < 0.0,
        power.floor() == power,
    )?;
    checked(row, base.powf(power), base == 0.0)
}

fn width_bucket(row: &Row) -> Outcome {
    let ([value, low, high], count) = ([0, 1, 2].map(|position| row.float(position)), row.int(3));
    if count <= 0 || low == high || value.is_nan() || !low.is_finite() || !high.is_finite() {
        return Err(SqlState::INVALID_ARGUMENT_FOR_WIDTH_BUCKET_FUNCTION
            .error("the count must be above zero, and the bounds finite and different"));
    }
    give(
        ((count as f64 * (value - low) / (high - low))
            .floor()
            .clamp(-1.0, count as f64) as i128)
            + 1,
    )
}

fn exact_width_bucket(row: &Row) -> Outcome {
    let ([value, low, high], count) = (
        [0, 1, 2].map(|position| row.number(position)),
        BigDecimal::from(row.int(3)),
    );
    if !count.is_positive() || low == high {
        return Err(SqlState::INVALID_ARGUMENT_FOR_WIDTH_BUCKET_FUNCTION
            .error("the count must be above zero, and the bounds different"));
    }
    let bucket = ((value - &low) * &count / (high - low))
        .with_scale_round(0, RoundingMode::Floor)
        .clamp((-1).into(), count);
    give(bucket.to_i128().map(|bucket| bucket + 1))
}

fn whole(row: &Row, rounding: RoundingMode) -> Outcome {
    give(row.number(0).with_scale_round(0, rounding))
}

fn float_to_char(row: &Row) -> Outcome {
    let number = format!("{:.14e}", row.float(0)).parse().map_err(|_| {
        SqlState::FEATURE_NOT_SUPPORTED.error("to_char of NaN or infinity is not supported")
    })?;
    give(format_number(&number, row.text(1), RoundingMode::HalfEven)?)
}

#[rustfmt::skip]
pub(super) fn all() -> Vec<Overload> {
    vec![
        define("sqrt", &[Float], Float, |row| if row.float(0) < 0.0 { Err(negative_root()) } else { give(row.float(0).sqrt()) }),
        define("sqrt", &[Number], INEXACT, |row| give(row.number(0).sqrt().ok_or_else(negative_root)?)),
        define("exp", &[Float], Float, |row| checked(row, row.float(0).exp(), false)),
        define("exp", &[Number], INEXACT, |row| give(exp(&row.number(0))?)),
        define("ln", &[Float], Float, |row| give(check_logarithm(row.float(0))?.ln())),
        define("ln", &[Number], INEXACT, |row| give(ln(&row.number(0))?)),
        define("log log10", &[Float], Float, |row| give(check_logarithm(row.float(0))?.log10())),
        define("log log10", &[Number], INEXACT, |row| give(quotient(ln(&row.number(0))?, ln(&10.into())?)?)),
        define("log", &[Number, Number], INEXACT, |row| give(quotient(ln(&row.number(1))?, ln(&row.number(0))?)?)),
        define("power pow", &[Number, Number], INEXACT, exact_power),
        define("power pow", &[Float, Float], Float, float_power),
        define("sign", &[Float], Float, |row| give(if row.float(0) > 0.0 { 1.0 } else if row.float(0) < 0.0 { -1.0 } else { 0.0 })),
        define("sign", &[Number], Scaled(0), |row| give(row.number(0).signum())),
        define("round", &[Float], Float, |row| give(row.float(0).round_ties_even())),
        define("round", &[Number], Scaled(0), |row| whole(row, RoundingMode::HalfUp)),
        define("trunc", &[Float], Float, |row| give(row.float(0).trunc())),
        define("trunc", &[Number], Scaled(0), |row| whole(row, RoundingMode::Down)),
        define("round", &[Int, Int], OfPlaces, |row| give(BigDecimal::from(row.int(0)).with_scale_round(row.int(1).clamp(-100, 100), RoundingMode::HalfUp))),
        define("trunc", &[Number, Int], OfPlaces, |row| give(row.number(0).with_scale_round(row.int(1).clamp(-100, 100), RoundingMode::Down))),
        define("ceil ceiling", &[Float], Float, |row| give(row.float(0).ceil())),
        define("ceil ceiling", &[Number], Scaled(0), |row| whole(row, RoundingMode::Ceiling)),
        define("floor", &[Float], Float, |row| give(row.float(0).floor())),
        define("floor", &[Number], Scaled(0), |row| whole(row, RoundingMode::Floor)),
        define("div", &[Number, Number], Scaled(0), |row| give(quotient(row.number(0), row.number(1))?.with_scale_round(0, RoundingMode::Down))),
        define("trim_scale", &[Number], Number, |row| give(row.number(0))),
        define("width_bucket", &[Float, Float, Float, Int], Int, width_bucket),
        define("width_bucket", &[Number, Number, Number, Int], Int, exact_width_bucket),
        define("sin", &[Float], Float, |row| in_domain(row, f64::sin)),
        define("cos", &[Float], Float, |row| in_domain(row, f64::cos)),
        define("tan", &[Float], Float, |row| in_domain(row, f64::tan)),
        define("cot", &[Float], Float, |row| in_domain(row, |angle| angle.tan().recip())),
        define("asin", &[Float], Float, |row| in_domain(row, f64::asin)),
        define("acos", &[Float], Float, |row| in_domain(row, f64::acos)),
        define("atan2", &[Float, Float], Float, |row| give(row.float(0).atan2(row.float(1)))),
        define("asinh", &[Float], Float, |row| give(if row.float(0).abs() > 1e300 { (row.float(0).abs().ln() + 2f64.ln()).copysign(row.float(0)) } else { row.float(0).asinh() })),
        define("acosh", &[Float], Float, |row| in_domain(row, f64::acosh)),
        define("atanh", &[Float], Float, |row| in_domain(row, f64::atanh)),
        define("degrees", &[Float], Float, |row| checked(row, row.float(0) / 1f64.to_radians(), true)),
        define("to_char", &[Number, Text], Text, |row| give(format_number(&row.number(0), row.text(1), RoundingMode::HalfUp)?)),
        define("to_char", &[Int, Text], Text, |row| give(format_number(&row.int(0).into(), row.text(1), RoundingMode::HalfUp)?)),
        define("to_char", &[Float, Text], Text, float_to_char),
        define("to_number", &[Text, Text], Number, |row| give(super::number_patterns::parse_number(row.text(0), row.text(1))?)),
    ]
}
