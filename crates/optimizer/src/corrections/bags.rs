//! `INTERSECT ALL` and `EXCEPT ALL`.
//!
//! DataFusion plans them as semi and anti joins, where one row on the right answers for all its
//! copies on the left. Numbering the copies on both sides makes each answer for just one.

use datafusion::common::tree_node::Transformed;
use datafusion::common::{Column, JoinType, NullEquality, Result};
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{Expr, ExprFunctionExt, Join, LogicalPlan, LogicalPlanBuilder};

const LEFT_COPY: &str = "__left_copy";

/// Corrects a plan that comes straight from SQL. Once a plan is optimized, other queries have
/// become the same joins, so this cannot be an analyzer rule: plans may be analyzed twice.
pub fn count_duplicates(plan: LogicalPlan) -> Result<LogicalPlan> {
    let corrected = plan.transform_up_with_subqueries(|plan| match plan {
        LogicalPlan::Join(join) if is_bag_operation(&join) => {
            match_copies(&join).map(Transformed::yes)
        }
        other => Ok(Transformed::no(other)),
    })?;
    Ok(corrected.data)
}

fn is_bag_operation(join: &Join) -> bool {
    matches!(join.join_type, JoinType::LeftSemi | JoinType::LeftAnti)
        && join.null_equality == NullEquality::NullEqualsNull
        && !matches!(join.left.as_ref(), LogicalPlan::Distinct(_))
        // One in a view has been corrected already.
        && !join.left.schema().has_column_with_unqualified_name(LEFT_COPY)
}

fn match_copies(join: &Join) -> Result<LogicalPlan> {
    let (left, left_keys) = with_copy_numbers(&join.left, LEFT_COPY)?;
    let (right, right_keys) = with_copy_numbers(&join.right, "__right_copy")?;
    LogicalPlanBuilder::from(left)
        .join_detailed(
            right,
            join.join_type,
            (left_keys, right_keys),
            None,
            join.null_equality,
        )?
        .project(join.schema.columns().into_iter().map(Expr::Column))?
        .build()
}

/// `rows` with a column that numbers the copies of each row, and all columns of the result.
fn with_copy_numbers(rows: &LogicalPlan, name: &str) -> Result<(LogicalPlan, Vec<Column>)> {
    let whole_row = rows
        .schema()
        .columns()
        .into_iter()
        .map(Expr::Column)
        .collect();
    let copy = row_number().partition_by(whole_row).build()?.alias(name);
    let numbered = LogicalPlanBuilder::from(rows.clone())
        .window([copy])?
        .build()?;
    let columns = numbered.schema().columns();
    Ok((numbered, columns))
}
