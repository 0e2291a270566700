//! The coordinator computes scalar subqueries before the rest of a query, and workers get their values.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::ColumnarValue;
use datafusion::physical_expr::expressions::Literal;
use datafusion::physical_expr::scalar_subquery::ScalarSubqueryExpr;
use datafusion::physical_plan::filter::{FilterExec, FilterExecBuilder};

use crate::exprs::{Expr, Plan, reads_subquery};

/// The node as it will be sent, apart from the values.
pub(super) fn with_stand_ins(node: &Plan) -> Result<Plan> {
    replace(node, |subquery, rows| {
        ScalarValue::try_from(subquery.data_type(rows.schema_ref())?)
    })
}

pub(super) fn with_results(node: &Plan) -> Result<Plan> {
    replace(node, |subquery, rows| match subquery.evaluate(rows)? {
        ColumnarValue::Scalar(value) => Ok(value),
        ColumnarValue::Array(values) => ScalarValue::try_from_array(&values, 0),
    })
}

/// Only filters are rewritten. Any other node with a subquery stays on the coordinator.
fn replace(
    node: &Plan,
    value_of: impl Fn(&Expr, &RecordBatch) -> Result<ScalarValue>,
) -> Result<Plan> {
    let Some(filter) = node
        .downcast_ref::<FilterExec>()
        .filter(|filter| reads_subquery(filter.predicate()))
    else {
        return Ok(node.clone());
    };
    let no_rows = RecordBatch::new_empty(filter.input().schema());
    let predicate = filter.predicate().clone().transform_up(|part| {
        Ok(match part.is::<ScalarSubqueryExpr>() {
            true => Transformed::yes(Arc::new(Literal::new(value_of(&part, &no_rows)?)) as Expr),
            false => Transformed::no(part),
        })
    })?;
    Ok(Arc::new(
        FilterExecBuilder::from(filter)
            .with_predicate(predicate.data)
            .build()?,
    ))
}
