//! The types that arithmetic takes and gives.

use datafusion::arrow::datatypes::{
    DECIMAL128_MAX_PRECISION, DECIMAL256_MAX_PRECISION, DECIMAL256_MAX_SCALE, DataType,
};

use super::Operation;
use crate::sql_type::{NUMERIC_SCALE, QUOTIENT_SCALE};
use crate::{Error, SqlState};

pub(super) struct Resolved {
    pub operands: Vec<DataType>,
    pub result: DataType,
}

/// The digits of an exact number, before and after its point.
#[derive(Clone, Copy)]
pub(crate) struct Digits {
    pub whole: i16,
    pub scale: i16,
}

impl Digits {
    pub(crate) fn of(data_type: &DataType) -> Option<Self> {
        use DataType::*;
        let (precision, scale) = match data_type {
            Int8 | UInt8 => (3, 0),
            Int16 | UInt16 => (5, 0),
            Int32 | UInt32 => (10, 0),
            Int64 => (19, 0),
            UInt64 => (20, 0),
            Decimal32(precision, scale)
            | Decimal64(precision, scale)
            | Decimal128(precision, scale)
            | Decimal256(precision, scale) => (i16::from(*precision), i16::from(*scale)),
            _ => return None,
        };
        Some(Self {
            whole: (precision - scale).max(0),
            scale: scale.max(0),
        })
    }

    pub(crate) fn covering(self, other: Self) -> Self {
        Self {
            whole: self.whole.max(other.whole),
            scale: self.scale.max(other.scale),
        }
    }

    /// The smallest decimal type that holds every such number.
    pub(crate) fn exact_type(self) -> DataType {
        let precision = (self.whole + self.scale).clamp(1, DECIMAL256_MAX_PRECISION.into()) as u8;
        match precision <= DECIMAL128_MAX_PRECISION {
            true => DataType::Decimal128(precision, self.scale as i8),
            false => DataType::Decimal256(precision, self.scale as i8),
        }
    }
}

/// The type of a result that could need `digits`.
///
/// Declared precisions overstate real values, and 256-bit arithmetic is slow. So a result stays
/// in 128 bits, checked, as long as that leaves it the 21 whole digits that a `numeric` has.
pub(crate) fn decimal_type(digits: Digits, has_wide_operand: bool) -> DataType {
    match digits.exact_type() {
        DataType::Decimal256(_, scale) if scale <= NUMERIC_SCALE && !has_wide_operand => {
            DataType::Decimal128(DECIMAL128_MAX_PRECISION, scale)
        }
        exact => exact,
    }
}

pub(super) fn resolve(operation: Operation, operands: &[DataType]) -> Result<Resolved, Error> {
    let resolved = match operands {
        [only] if operation == Operation::Negate => number_type(only).map(|result| Resolved {
            operands: vec![result.clone()],
            result,
        }),
        [left, right] if operation != Operation::Negate => {
            // A bare NULL takes the other operand's type.
            let known =
                |this: &DataType, other| number_type(if this.is_null() { other } else { this });
            match (known(left, right), known(right, left)) {
                (Some(left), Some(right)) => Some(resolve_pair(operation, left, right)?),
                _ => None,
            }
        }
        _ => None,
    };
    resolved.ok_or_else(|| {
        let names: Vec<String> = operands.iter().map(DataType::to_string).collect();
        let (symbol, names) = (operation.symbol(), names.join(" and "));
        SqlState::UNDEFINED_FUNCTION.error(format!("operator {symbol} does not exist for {names}"))
    })
}

/// SQL has no unsigned or one-byte integers; DataFusion's `rank()`, for one, is unsigned.
fn number_type(data_type: &DataType) -> Option<DataType> {
    use DataType::*;
    match data_type {
        Int8 | UInt8 | Int16 => Some(Int16),
        Null | UInt16 | Int32 => Some(Int32),
        UInt32 | Int64 | UInt64 => Some(Int64),
        Float16 | Float32 => Some(Float32),
        Float64 => Some(Float64),
        Dictionary(_, values) => number_type(values),
        other => Digits::of(other).map(Digits::exact_type),
    }
}

fn resolve_pair(operation: Operation, left: DataType, right: DataType) -> Result<Resolved, Error> {
    let uniform = |result: DataType| Resolved {
        operands: vec![result.clone(); 2],
        result,
    };
    let (Some(first), Some(second)) = (Digits::of(&left), Digits::of(&right)) else {
        return Ok(uniform(if left == right {
            left
        } else {
            DataType::Float64
        }));
    };
    if left.is_integer() && right.is_integer() {
        return Ok(uniform(if first.whole >= second.whole {
            left
        } else {
            right
        }));
    }
    let finer = first.scale.max(second.scale);
    let (whole, scale) = match operation {
        Operation::Multiply => (first.whole + second.whole, first.scale + second.scale),
        Operation::Divide => (first.whole + second.scale, finer.max(QUOTIENT_SCALE.into())),
        // Only the full type is written without padding.
        Operation::Remainder if finer == i16::from(NUMERIC_SCALE) => {
            (first.whole.max(second.whole), finer)
        }
        Operation::Remainder => (first.whole.min(second.whole), finer),
        _ => (first.whole.max(second.whole) + 1, finer),
    };
    if scale > DECIMAL256_MAX_SCALE.into() {
        return Err(SqlState::NUMERIC_VALUE_OUT_OF_RANGE
            .error(format!(
                "a product would have {scale} digits after the point"
            ))
            .with_detail(format!(
                "the limit is {DECIMAL256_MAX_SCALE}; round an operand first"
            )));
    }
    let operands = vec![first.exact_type(), second.exact_type()];
    let wide = operands
        .iter()
        .any(|operand| matches!(operand, DataType::Decimal256(..)));
    Ok(Resolved {
        operands,
        result: decimal_type(Digits { whole, scale }, wide),
    })
}
