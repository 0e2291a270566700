//! `= ANY` of an array, and the order of arrays, where DataFusion treats NULL items otherwise.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::functions_nested::expr_fn::array_has;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator, lit};

use super::unify::unify_with_items;
use crate::library;
use crate::planner::type_quoted;

/// In a condition NULL is as good as false. `array_has` alone then does, which indexes can serve.
pub(super) fn simplify_conditions(condition: &mut Expr) {
    match condition {
        Expr::BinaryExpr(BinaryExpr {
            left,
            op: Operator::And | Operator::Or,
            right,
        }) => [left, right]
            .into_iter()
            .for_each(|part| simplify_conditions(part)),
        Expr::ScalarFunction(call) if call.name() == "equals_any" => {
            if let [item, list] = &mut call.args[..] {
                *condition = array_has(std::mem::take(list), std::mem::take(item));
            }
        }
        _ => {}
    }
}

/// The result still needs its types coerced, at any depth.
pub(super) fn equals_any(mut item: Expr, mut list: Expr, schema: &DFSchema) -> Result<Expr> {
    unify_with_items(&mut list, &mut item, schema)?;
    let (unknown, of_list) = (lit(ScalarValue::Boolean(None)), |function| {
        library::call(function, vec![list.clone()])
    });
    Ok(array_has(list.clone(), item)
        .or(unknown.and(of_list("has_null_item")))
        .and(of_list("cardinality").gt(lit(0))))
}

/// Gives a quoted literal the type of the items of the array beside it.
pub(super) fn type_added_item(arguments: &mut [Expr], schema: &DFSchema) {
    let items = arguments
        .iter()
        .find_map(|argument| match argument.get_type(schema) {
            Ok(DataType::List(item)) => Some(item),
            _ => None,
        });
    if let Some(item) = items {
        for argument in arguments {
            *argument = type_quoted(std::mem::take(argument), item.data_type());
        }
    }
}

pub(super) fn order_nulls_last(comparison: &mut BinaryExpr, schema: &DFSchema) -> Result<()> {
    let is_array = |side: &Expr| {
        side.get_type(schema)
            .map(|found| matches!(found, DataType::List(_)))
    };
    if matches!(
        comparison.op,
        Operator::Lt | Operator::LtEq | Operator::Gt | Operator::GtEq
    ) && is_array(&comparison.left)?
        && is_array(&comparison.right)?
    {
        let sides = vec![
            std::mem::take(&mut *comparison.left),
            std::mem::replace(&mut *comparison.right, lit(0)),
        ];
        *comparison.left = library::call("compare_arrays", sides);
    }
    Ok(())
}
