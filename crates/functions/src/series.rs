//! Lets `generate_series` and `range` take an `integer`, such as `10 * 1000`, beside a `bigint`.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::catalog::{TableFunction, TableFunctionArgs, TableFunctionImpl, TableProvider};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::{Expr, lit};

pub(crate) fn accept_any_integer(functions: &mut HashMap<String, Arc<TableFunction>>) {
    for name in ["generate_series", "range"] {
        if let Some(function) = functions.get_mut(name) {
            let widening = Arc::new(WidenIntegers(function.function().clone()));
            *function = Arc::new(TableFunction::new(name.to_owned(), widening));
        }
    }
}

#[derive(Debug)]
struct WidenIntegers(Arc<dyn TableFunctionImpl>);

impl TableFunctionImpl for WidenIntegers {
    fn call_with_args(&self, args: TableFunctionArgs) -> Result<Arc<dyn TableProvider>> {
        let widen = |argument: &Expr| match argument {
            Expr::Literal(value, _) if value.is_null() && value.data_type().is_integer() => {
                lit(ScalarValue::Null)
            }
            Expr::Literal(ScalarValue::Int32(value), _) => {
                lit(ScalarValue::Int64(value.map(i64::from)))
            }
            Expr::Literal(ScalarValue::Int16(value), _) => {
                lit(ScalarValue::Int64(value.map(i64::from)))
            }
            // It takes timestamps only in nanoseconds.
            Expr::Literal(ScalarValue::TimestampMicrosecond(Some(micros), zone), _)
                if micros.checked_mul(1000).is_some() =>
            {
                lit(ScalarValue::TimestampNanosecond(
                    Some(micros * 1000),
                    zone.clone(),
                ))
            }
            other => other.clone(),
        };
        let arguments: Vec<Expr> = args.exprs().iter().map(widen).collect();
        self.0
            .call_with_args(TableFunctionArgs::new(&arguments, args.session()))
    }
}
