//! Correlated scalar subqueries without an aggregate, which DataFusion refuses.
//!
//! Each becomes two that it accepts: one counts the rows, and one takes a value. The count is
//! tested outside, so only an outer row that does meet several rows is an error.

use std::sync::Arc;

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Result, exec_err};
use datafusion::functions_aggregate::expr_fn::{count, first_value};
use datafusion::logical_expr::{
    ColumnarValue, Expr, LogicalPlan, LogicalPlanBuilder, ScalarFunctionArgs, ScalarUDF,
    ScalarUDFImpl, Signature, Subquery, Volatility, lit,
};

/// `None` if the subquery is of another kind.
pub(crate) fn checked_single_row(subquery: &Subquery) -> Result<Option<Expr>> {
    use LogicalPlan::{Filter, Join, Projection, SubqueryAlias, TableScan};
    let Projection(output) = subquery.subquery.as_ref() else {
        return Ok(None);
    };
    let is_correlated = |node: &LogicalPlan| !node.all_out_ref_exprs().is_empty();
    let does_more = |node: &LogicalPlan| {
        Ok(!matches!(
            node,
            Filter(_) | Join(_) | Projection(_) | SubqueryAlias(_) | TableScan(_)
        ) && is_correlated(node))
    };
    let ([value], true, false) = (
        &output.expr[..],
        is_correlated(&output.input),
        output.input.exists(does_more)?,
    ) else {
        return Ok(None);
    };
    let total = |aggregate: Expr, name: &str| {
        let plan = LogicalPlanBuilder::from(output.input.clone())
            .aggregate(Vec::<Expr>::new(), [aggregate])?;
        let result = Expr::Column(plan.schema().columns().swap_remove(0)).alias(name);
        plan.project([result])?
            .build()
            .map(|plan| Expr::ScalarSubquery(subquery.with_plan(Arc::new(plan))))
    };
    let arguments = vec![
        total(
            first_value(value.clone().unalias(), Vec::new()),
            "only_value",
        )?,
        total(count(lit(1)), "row_count")?,
    ];
    Ok(Some(
        ScalarUDF::from(OnlyValue(Signature::any(2, Volatility::Immutable))).call(arguments),
    ))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct OnlyValue(Signature);

impl ScalarUDFImpl for OnlyValue {
    fn name(&self) -> &str {
        "only_value"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(arguments[0].clone())
    }

    fn invoke_with_args(&self, mut call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        if call.args[1]
            .to_array(call.number_rows)?
            .as_primitive::<Int64Type>()
            .iter()
            .any(|rows| rows > Some(1))
        {
            return exec_err!("Scalar subquery returned more than one row");
        }
        Ok(call.args.swap_remove(0))
    }
}
