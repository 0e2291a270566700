//! Subqueries that DataFusion would turn into the wrong join.
//!
//! Its joins cannot tell an `IN` that is false from one that is NULL, give no row for an aggregate
//! of nothing, and lose an `OFFSET`. Such subqueries are rewritten into ones it gets right, or
//! refused.

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema, Result, ScalarValue, not_impl_err};
use datafusion::logical_expr::expr::{Exists, InSubquery};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, Operator, Subquery,
    binary_expr, exists, lit, when,
};
use datafusion::optimizer::AnalyzerRule;

use crate::single_row::checked_single_row;

/// An analyzer rule that keeps `IN`, `EXISTS`, `ANY` and `ALL` from giving wrong rows.
#[derive(Debug)]
pub struct SoundSubqueries;

impl AnalyzerRule for SoundSubqueries {
    fn name(&self) -> &str {
        "sound_subqueries"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let rewritten = plan.transform_up_with_subqueries(|plan| {
            if !plan.expressions().iter().any(has_subquery_test) {
                return Ok(Transformed::no(plan));
            }
            let place = match plan {
                LogicalPlan::Filter(_) => Place::Conjunct,
                LogicalPlan::Join(_) => Place::Condition,
                _ => Place::Value,
            };
            let (schema, names) = (merge_schema(&plan.inputs()), NamePreserver::new(&plan));
            plan.map_expressions(|expr| {
                let name = names.save(&expr);
                Ok(Transformed::yes(
                    name.restore(rewrite(expr, place, &schema)?),
                ))
            })
        })?;
        Ok(rewritten.data)
    }
}

/// Where a test stands, which decides whether NULL and false may be confused.
#[derive(Clone, Copy, PartialEq)]
enum Place {
    /// A term of a filter's outermost AND.
    Conjunct,
    /// Somewhere else where only truth matters.
    Condition,
    Value,
}

fn has_subquery_test(expr: &Expr) -> bool {
    let is_test = |expr: &Expr| {
        Ok(matches!(
            expr,
            Expr::InSubquery(_)
                | Expr::Exists(_)
                | Expr::SetComparison(_)
                | Expr::ScalarSubquery(_)
        ))
    };
    expr.exists(is_test).unwrap_or(true)
}

fn rewrite(expr: Expr, place: Place, schema: &DFSchema) -> Result<Expr> {
    let within = |expr: Expr, place| {
        expr.map_children(|child| rewrite(child, place, schema).map(Transformed::yes))
    };
    Ok(match expr {
        _ if !has_subquery_test(&expr) => expr,
        Expr::BinaryExpr(BinaryExpr {
            op: Operator::And, ..
        }) => within(expr, place)?.data,
        Expr::BinaryExpr(BinaryExpr {
            op: Operator::Or, ..
        }) if place != Place::Value => within(expr, Place::Condition)?.data,
        Expr::Case(mut case) if case.expr.is_none() => {
            let branches = case.when_then_expr.iter_mut();
            let parts = branches
                .flat_map(|(test, result)| [(test, Place::Condition), (result, Place::Value)]);
            for (part, place) in parts.chain(
                case.else_expr
                    .iter_mut()
                    .map(|result| (result, Place::Value)),
            ) {
                **part = rewrite(std::mem::take(part), place, schema)?;
            }
            Expr::Case(case)
        }
        Expr::Exists(Exists { subquery, negated }) if is_single_total(&subquery)? => lit(!negated),
        Expr::SetComparison(test) if is_single_total(&test.subquery)? => {
            binary_expr(*test.expr, test.op, Expr::ScalarSubquery(test.subquery))
        }
        Expr::ScalarSubquery(ref subquery) => checked_single_row(subquery)?.unwrap_or(expr),
        Expr::InSubquery(test) => rewrite_membership(test, place, schema)?,
        _ => within(expr, Place::Value)?.data,
    })
}

/// Whether a correlated subquery is one aggregate without groups, and so has exactly one row.
/// Fails for one that has such an aggregate deeper inside, or an `OFFSET`.
fn is_single_total(subquery: &Subquery) -> Result<bool> {
    let is_total = |plan: &LogicalPlan| matches!(plan, LogicalPlan::Aggregate(total) if total.group_expr.is_empty() && is_correlated(plan));
    let plan = subquery.subquery.as_ref();
    if matches!(plan, LogicalPlan::Projection(output) if is_total(&output.input)) {
        return Ok(true);
    }
    let skips_rows = |plan: &LogicalPlan| {
        let is_zero = |rows: &Expr| *rows == lit(0i64);
        matches!(plan, LogicalPlan::Limit(limit) if !limit.skip.as_deref().is_none_or(is_zero) && is_correlated(plan))
    };
    if plan.exists(|node| Ok(is_total(node) || skips_rows(node)))? {
        return not_impl_err!(
            "a correlated EXISTS or IN with OFFSET, or that filters an aggregate without GROUP BY, is not supported"
        );
    }
    Ok(false)
}

fn is_correlated(plan: &LogicalPlan) -> bool {
    !plan.all_out_ref_exprs().is_empty()
}

fn rewrite_membership(test: InSubquery, place: Place, schema: &DFSchema) -> Result<Expr> {
    if is_single_total(&test.subquery)? {
        let operator = if test.negated {
            Operator::NotEq
        } else {
            Operator::Eq
        };
        return Ok(binary_expr(
            *test.expr,
            operator,
            Expr::ScalarSubquery(test.subquery),
        ));
    }
    let (value, members) = (test.expr.as_ref().clone(), test.subquery.subquery.clone());
    let (qualifier, member) = members.schema().qualified_field(0);
    let has_nulls = value.nullable(schema)? || member.is_nullable();
    let only_truth_matters = !test.negated && place != Place::Value;
    let is_null_aware_join =
        place == Place::Conjunct && !is_correlated(&members) && value.any_column_refs();
    if !has_nulls || only_truth_matters || is_null_aware_join {
        return Ok(Expr::InSubquery(test));
    }

    // One row settles either question, and spares a join on no key its quadratic cost.
    let any = |rows: LogicalPlanBuilder| {
        let rows = if is_correlated(&members) {
            rows
        } else {
            rows.limit(0, Some(1))?
        };
        rows.build().map(|rows| exists(Arc::new(rows)))
    };
    let all_members = LogicalPlanBuilder::from(members.as_ref().clone());
    let null_members = all_members
        .clone()
        .filter(Expr::Column(Column::from((qualifier, member))).is_null())?;
    let is_unknown = any(null_members)?.or(value.is_null().and(any(all_members)?));
    let is_absent = lit(test.negated);
    let is_present = lit(!test.negated);
    when(
        Expr::InSubquery(InSubquery {
            negated: false,
            ..test
        }),
        is_present,
    )
    .when(is_unknown, lit(ScalarValue::Boolean(None)))
    .otherwise(is_absent)
}
