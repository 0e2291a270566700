//! A long chain of operators as one call. DataFusion takes cubic time to plan nested ones.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{Result, ScalarValue, internal_err, plan_datafusion_err};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    Volatility, lit,
};

use super::{Operation, evaluate, is_operator, types};
use crate::cast::checked_cast;
use crate::operand::{Operand, on_arrays};
use crate::{CastContext, Error, SqlType, cast_array};

const MOST_NESTED: usize = 16;

pub(super) static CHAIN: LazyLock<Arc<ScalarUDF>> =
    LazyLock::new(|| Arc::new(Chain(Signature::variadic_any(Volatility::Immutable)).into()));

/// Its arguments are operands with the symbols of operators between them, and count from the left.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Chain(Signature);

impl Operation {
    pub(crate) fn after(self, mut left: Expr, right: Expr) -> Expr {
        let nested = std::iter::successors(Some(&left), |operand| match operand {
            Expr::ScalarFunction(call) if is_operator(&call.func) => call.args.first(),
            _ => None,
        });
        let (is_deep, symbol) = (nested.count() > MOST_NESTED, lit(self.symbol().to_string()));
        match &mut left {
            Expr::ScalarFunction(call) if call.func == *CHAIN => {
                call.args.extend([symbol, right]);
                left
            }
            _ if is_deep => CHAIN.call(vec![left, symbol, right]),
            _ => self.call(vec![left, right]),
        }
    }

    fn named(symbol: Option<&ScalarValue>) -> Result<Self> {
        use Operation::*;
        let symbol = symbol.and_then(|symbol| symbol.try_as_str()?);
        let found = [Add, Subtract, Multiply, Divide, Remainder]
            .into_iter()
            .find(|operation| symbol.is_some_and(|symbol| symbol.starts_with(operation.symbol())));
        found.ok_or_else(|| plan_datafusion_err!("a chain takes operators between its operands"))
    }
}

fn converted(operand: &Operand, to: &DataType) -> Result<Operand, Error> {
    let values = match to.is_floating() {
        true => cast_array(
            &operand.values,
            &SqlType::for_arrow(to)?,
            CastContext::Explicit,
        )?,
        false => checked_cast(&operand.values, to)?,
    };
    Ok(Operand {
        values,
        is_constant: operand.is_constant,
    })
}

impl ScalarUDFImpl for Chain {
    fn name(&self) -> &str {
        "checked_chain"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        internal_err!("the type of a chain depends on its operators")
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        let mut result = args
            .arg_fields
            .first()
            .map_or(DataType::Null, |first| first.data_type().clone());
        for (symbol, operand) in args
            .scalar_arguments
            .iter()
            .zip(args.arg_fields.iter().skip(1))
            .skip(1)
            .step_by(2)
        {
            result = types::resolve(
                Operation::named(*symbol)?,
                &[result, operand.data_type().clone()],
            )?
            .result;
        }
        Ok(Arc::new(Field::new(self.name(), result, true)))
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        on_arrays(&args.args, |operands| {
            let mut result = converted(&operands[0], operands[0].values.data_type())?;
            for [symbol, next] in operands[1..].as_chunks().0 {
                let operation =
                    Operation::named(Some(&ScalarValue::try_from_array(&symbol.values, 0)?))?;
                let types = types::resolve(
                    operation,
                    &[&result, next].map(|operand| operand.values.data_type().clone()),
                )?;
                let values = evaluate(
                    operation,
                    &converted(&result, &types.operands[0])?,
                    &converted(next, &types.operands[1])?,
                    &types.result,
                )?;
                result = Operand {
                    values,
                    is_constant: result.is_constant && next.is_constant,
                };
            }
            Ok(result.values)
        })
    }
}
