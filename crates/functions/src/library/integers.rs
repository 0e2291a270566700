//! Functions and operators on integers, whose results are as wide as their arguments.

use bigdecimal::BigDecimal;
use datafusion::arrow::datatypes::DataType;

use super::overload::Kind::*;
use super::overload::{Overload, define};
use super::row::Row;
use super::value::{Outcome, give};
use crate::SqlState;

fn greatest_divisor(row: &Row) -> i128 {
    let [mut one, mut other] = [0, 1].map(|position| i128::from(row.int(position)).abs());
    while other != 0 {
        (one, other) = (other, one % other);
    }
    one
}

fn factorial(row: &Row) -> Outcome {
    match row.int(0) {
        ..0 => Err(SqlState::NUMERIC_VALUE_OUT_OF_RANGE
            .error("factorial of a negative number is undefined")),
        // Far fewer factors already overflow the result.
        number => give(
            (1..=number.min(99))
                .map(BigDecimal::from)
                .fold(BigDecimal::from(1), |product, factor| product * factor),
        ),
    }
}

/// As on PostgreSQL's usual machines: a `smallint` shifts as an `integer`, and the count wraps.
fn shifted(row: &Row, is_left: bool) -> Outcome {
    let count = row.int(1)
        & if *row.result == DataType::Int64 {
            63
        } else {
            31
        };
    let bits = if is_left {
        row.int(0) << count
    } else {
        row.int(0) >> count
    };
    give(match row.result {
        DataType::Int16 => i64::from(bits as i16),
        DataType::Int32 => i64::from(bits as i32),
        _ => bits,
    })
}

#[rustfmt::skip]
pub(super) fn all() -> Vec<Overload> {
    vec![
        define("gcd", &[Int, Int], Widest, |row| give(greatest_divisor(row))),
        define("lcm", &[Int, Int], Widest, |row| give((i128::from(row.int(0)) * i128::from(row.int(1))).abs() / greatest_divisor(row).max(1))),
        define("factorial", &[Int], Scaled(0), factorial),
        define("bitwise_not", &[Int], Same, |row| give(!row.int(0))),
        define("operator<<", &[Int, Int], Same, |row| shifted(row, true)),
        define("operator>>", &[Int, Int], Same, |row| shifted(row, false)),
        define("to_hex", &[Word], Text, |row| give(format!("{:x}", row.int(0) as i32))),
    ]
}
