//! Lets one array kernel serve both columns and constants.

use datafusion::arrow::array::{Array, ArrayRef, ArrowPrimitiveType, AsArray, Datum};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::ColumnarValue;

use crate::Error;

/// A column, or a constant held as an array of one value.
pub(crate) struct Operand {
    pub values: ArrayRef,
    pub is_constant: bool,
}

impl Operand {
    pub(crate) fn native<T: ArrowPrimitiveType>(&self) -> &[T::Native] {
        self.values.as_primitive::<T>().values()
    }

    /// Where the value for `row` lies.
    pub(crate) fn index(&self, row: usize) -> usize {
        if self.is_constant { 0 } else { row }
    }

    /// The number of rows in the result of combining `self` with `other`.
    pub(crate) fn rows_with(&self, other: &Self) -> usize {
        if self.is_constant {
            other.values.len()
        } else {
            self.values.len()
        }
    }

    /// The rows in which either operand is NULL.
    pub(crate) fn nulls_with(&self, other: &Self) -> Option<NullBuffer> {
        let nulls = |operand: &Self| match operand.is_constant {
            true => operand
                .values
                .is_null(0)
                .then(|| NullBuffer::new_null(self.rows_with(other))),
            false => operand.values.nulls().cloned(),
        };
        NullBuffer::union(nulls(self).as_ref(), nulls(other).as_ref())
    }
}

impl Datum for Operand {
    fn get(&self) -> (&dyn Array, bool) {
        (self.values.as_ref(), self.is_constant)
    }
}

/// Runs `kernel`; its result is a constant if every argument is.
pub(crate) fn on_arrays(
    arguments: &[ColumnarValue],
    kernel: impl FnOnce(&[Operand]) -> Result<ArrayRef, Error>,
) -> Result<ColumnarValue> {
    let operand = |argument: &ColumnarValue| {
        Ok(match argument {
            ColumnarValue::Array(values) => Operand {
                values: values.clone(),
                is_constant: false,
            },
            ColumnarValue::Scalar(value) => Operand {
                values: value.to_array()?,
                is_constant: true,
            },
        })
    };
    let operands = arguments.iter().map(operand).collect::<Result<Vec<_>>>()?;
    let result = kernel(&operands)?;
    Ok(match operands.iter().all(|operand| operand.is_constant) {
        true => ColumnarValue::Scalar(ScalarValue::try_from_array(&result, 0)?),
        false => ColumnarValue::Array(result),
    })
}
