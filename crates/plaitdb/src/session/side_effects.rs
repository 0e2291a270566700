//! Calls that are made for what they do. DataFusion would skip them, or make them for more rows than are returned.

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Expr, LogicalPlan};
use plaitdb_optimizer::internal::{outer_references, with_input_kept};

use super::NEXT_VALUE;
use crate::SqlState;

fn is_advisory(function: &str) -> bool {
    function.starts_with("pg_") && function.contains("_advisory_")
}

pub(super) fn has_effect(function: &str) -> bool {
    is_advisory(function) || [NEXT_VALUE, "setval", "set_config"].contains(&function)
}

fn calls(expr: &Expr, is_wanted: fn(&str) -> bool) -> bool {
    expr.exists(|part| Ok(matches!(part, Expr::ScalarFunction(call) if is_wanted(call.name()))))
        .unwrap_or(false)
}

pub(super) fn mind_effects(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut read = Vec::new();
    plan.apply_with_subqueries(|node| {
        refuse_surplus_locks(node)?;
        node.apply_expressions(|expr| {
            read.extend(expr.column_refs().into_iter().cloned());
            Ok(TreeNodeRecursion::Continue)
        })
    })?;
    let acts = |node: &LogicalPlan| {
        Ok(node
            .expressions()
            .iter()
            .any(|expr| calls(expr, has_effect)))
    };
    let kept = plan.transform_up_with_subqueries(|node| {
        let loses_column = matches!(node, LogicalPlan::SubqueryAlias(_))
            && node
                .schema()
                .columns()
                .iter()
                .any(|column| !read.contains(column));
        match loses_column && node.exists(acts)? && outer_references(&node)?.is_empty() {
            true => with_input_kept(node).map(Transformed::yes),
            false => Ok(Transformed::no(node)),
        }
    });
    Ok(kept?.data)
}

/// A condition is tested on thousands of rows at a time.
fn refuse_surplus_locks(node: &LogicalPlan) -> Result<()> {
    let locks = |node: &LogicalPlan| {
        Ok(matches!(node, LogicalPlan::Filter(filter) if calls(&filter.predicate, is_advisory)))
    };
    if matches!(node, LogicalPlan::Limit(_)) && node.exists(locks)? {
        let refusal = SqlState::FEATURE_NOT_SUPPORTED.error(
            "an advisory lock in WHERE under LIMIT would also lock rows that are not returned",
        );
        return Err(refusal
            .with_detail("FOR UPDATE SKIP LOCKED locks only those that are.")
            .into());
    }
    Ok(())
}
