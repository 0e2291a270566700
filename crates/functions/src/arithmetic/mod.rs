//! `+ - * / %` and negation on numbers, failing on overflow and on division by zero.
//!
//! They are functions because DataFusion's operators wrap, and because its flag that stops them
//! wrapping is lost when a plan is serialized.

mod chain;
mod decimal;
mod types;

use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::{Array, ArrayRef, ArrowPrimitiveType, AsArray};
use datafusion::arrow::compute::kernels::numeric;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Float32Type, Float64Type};
use datafusion::arrow::error::ArrowError;
use datafusion::common::{Result, internal_err};
use datafusion::logical_expr::{
    ColumnarValue, Expr, Operator, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl,
    Signature, Volatility,
};

pub(crate) use decimal::{divide_rounding, narrow_to, overflow, power_of_ten, wide_at};
pub(crate) use types::{Digits, decimal_type};

use crate::cast::with_one_nan;
use crate::operand::{Operand, on_arrays};
use crate::{Error, SqlState, SqlType};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Operation {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    Negate,
}

static FUNCTIONS: LazyLock<[Arc<ScalarUDF>; 6]> = LazyLock::new(|| {
    use Operation::*;
    [Add, Subtract, Multiply, Divide, Remainder, Negate].map(|operation| {
        let signature = Signature::user_defined(Volatility::Immutable);
        Arc::new(ScalarUDF::from(Arithmetic {
            operation,
            signature,
        }))
    })
});

pub(crate) fn functions() -> impl Iterator<Item = Arc<ScalarUDF>> {
    FUNCTIONS.iter().chain([&*chain::CHAIN]).cloned()
}

/// Whether it is one of those that arithmetic operators become.
pub fn is_operator(function: &ScalarUDF) -> bool {
    function.inner().is::<Arithmetic>()
}

impl Operation {
    pub(crate) fn for_operator(operator: Operator) -> Option<Self> {
        match operator {
            Operator::Plus => Some(Self::Add),
            Operator::Minus => Some(Self::Subtract),
            Operator::Multiply => Some(Self::Multiply),
            Operator::Divide => Some(Self::Divide),
            Operator::Modulo => Some(Self::Remainder),
            _ => None,
        }
    }

    pub(crate) fn call(self, operands: Vec<Expr>) -> Expr {
        FUNCTIONS[self as usize].call(operands)
    }

    fn symbol(self) -> char {
        match self {
            Self::Add => '+',
            Self::Subtract | Self::Negate => '-',
            Self::Multiply => '*',
            Self::Divide => '/',
            Self::Remainder => '%',
        }
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Arithmetic {
    operation: Operation,
    signature: Signature,
}

impl ScalarUDFImpl for Arithmetic {
    fn name(&self) -> &str {
        match self.operation {
            Operation::Add => "checked_add",
            Operation::Subtract => "checked_subtract",
            Operation::Multiply => "checked_multiply",
            Operation::Divide => "checked_divide",
            Operation::Remainder => "checked_remainder",
            Operation::Negate => "checked_negate",
        }
    }

    /// A result column is named after the operator that the user wrote. The optimizer replaces
    /// operands with aliases of their names, so the name may depend on nothing else about them.
    fn schema_name(&self, operands: &[Expr]) -> Result<String> {
        let symbol = self.operation.symbol();
        let names: Vec<String> = operands
            .iter()
            .map(|operand| operand.schema_name().to_string())
            .collect();
        Ok(match names.as_slice() {
            [left, right] => format!("({left} {symbol} {right})"),
            _ => format!("({symbol}{})", names.join(", ")),
        })
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn is_strict(&self) -> bool {
        true
    }

    fn coerce_types(&self, operands: &[DataType]) -> Result<Vec<DataType>> {
        Ok(types::resolve(self.operation, operands)?.operands)
    }

    fn return_type(&self, operands: &[DataType]) -> Result<DataType> {
        Ok(types::resolve(self.operation, operands)?.result)
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        let types: Vec<_> = args
            .arg_fields
            .iter()
            .map(|field| field.data_type().clone())
            .collect();
        let nullable = args.arg_fields.iter().any(|field| field.is_nullable());
        Ok(Arc::new(Field::new(
            self.name(),
            self.return_type(&types)?,
            nullable,
        )))
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let result_type = args.return_field.data_type();
        match args.args.len() {
            1 => on_arrays(&args.args, |operands| {
                numeric::neg(&operands[0].values)
                    .map(with_one_nan)
                    .map_err(|error| explain(error, result_type))
            }),
            2 => on_arrays(&args.args, |operands| {
                evaluate(self.operation, &operands[0], &operands[1], result_type)
            }),
            count => internal_err!("{} was given {count} operands", self.name()),
        }
    }
}

fn evaluate(
    operation: Operation,
    left: &Operand,
    right: &Operand,
    result_type: &DataType,
) -> Result<ArrayRef, Error> {
    if result_type.is_decimal() {
        return decimal::evaluate(operation, left, right, result_type);
    }
    let kernel = match operation {
        Operation::Add => numeric::add,
        Operation::Subtract | Operation::Negate => numeric::sub,
        Operation::Multiply => numeric::mul,
        Operation::Divide => numeric::div,
        Operation::Remainder => numeric::rem,
    };
    let result = kernel(left, right).map_err(|error| explain(error, result_type))?;
    match result_type {
        DataType::Float32 => check_floats::<Float32Type>(operation, left, right, &result)?,
        DataType::Float64 => check_floats::<Float64Type>(operation, left, right, &result)?,
        _ => {}
    }
    Ok(with_one_nan(result))
}

fn explain(error: ArrowError, result_type: &DataType) -> Error {
    match (error, SqlType::for_arrow(result_type)) {
        (ArrowError::ArithmeticOverflow(_), Ok(sql_type)) => SqlState::NUMERIC_VALUE_OUT_OF_RANGE
            .error(format!("{} out of range", sql_type.base_name())),
        (error, _) => error.into(),
    }
}

/// Infinity and NaN may pass through arithmetic, but finite operands must not produce them.
fn check_floats<T>(
    operation: Operation,
    left: &Operand,
    right: &Operand,
    result: &ArrayRef,
) -> Result<(), Error>
where
    T: ArrowPrimitiveType<Native: Into<f64>>,
{
    let values = result.as_primitive::<T>().values();
    if values
        .iter()
        .fold(true, |finite, value| finite & (*value).into().is_finite())
    {
        return Ok(());
    }
    for row in (0..values.len()).filter(|row| result.is_valid(*row)) {
        let first: f64 = left.native::<T>()[left.index(row)].into();
        let second: f64 = right.native::<T>()[right.index(row)].into();
        let divides = matches!(operation, Operation::Divide | Operation::Remainder);
        if divides && second == 0.0 && !first.is_nan() {
            return Err(ArrowError::DivideByZero.into());
        }
        if values[row].into().is_infinite() && first.is_finite() && second.is_finite() {
            return Err(SqlState::NUMERIC_VALUE_OUT_OF_RANGE.error("value out of range: overflow"));
        }
    }
    Ok(())
}
