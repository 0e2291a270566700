//! Keeps a CASE whose conditions guard something that can fail.
//!
//! DataFusion turns a boolean CASE into AND and OR, whose parts may then run in any order and at
//! any place in the plan. It leaves `CASE true WHEN …` alone, which means the same.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Case, Expr, ExprSchemable, LogicalPlan, lit};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

#[derive(Debug)]
pub(super) struct KeepGuards;

impl OptimizerRule for KeepGuards {
    fn name(&self) -> &str {
        "plait_keep_guards"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        _: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        let search = plan.apply_expressions(|expr| {
            Ok(
                match expr.exists(|part| Ok(matches!(part, Expr::Case(_))))? {
                    true => TreeNodeRecursion::Stop,
                    false => TreeNodeRecursion::Continue,
                },
            )
        });
        if search? != TreeNodeRecursion::Stop {
            return Ok(Transformed::no(plan));
        }
        let (schema, names) = (merge_schema(&plan.inputs()), NamePreserver::new(&plan));
        plan.map_expressions(|expr| {
            let name = names.save(&expr);
            let kept = expr.transform_up(|part| {
                Ok(match part {
                    Expr::Case(case) if is_guard(&case, &schema) => {
                        Transformed::yes(Expr::Case(Case {
                            expr: Some(Box::new(lit(true))),
                            ..case
                        }))
                    }
                    other => Transformed::no(other),
                })
            });
            Ok(kept?.update_data(|expr| name.restore(expr)))
        })
    }
}

/// One of another type becomes boolean if its results are constants and it is compared with one.
fn is_guard(case: &Case, schema: &DFSchema) -> bool {
    let conditions = case.when_then_expr.iter().skip(1).map(|(when, _)| when);
    let results = case
        .when_then_expr
        .iter()
        .map(|(_, then)| then)
        .chain(&case.else_expr);
    let tests = results.filter(|result| matches!(result.get_type(schema), Ok(DataType::Boolean)));
    case.expr.is_none()
        && conditions
            .chain(tests)
            .any(|guarded| can_fail(guarded, schema))
}

fn can_fail(expr: &Expr, schema: &DFSchema) -> bool {
    let fails = |part: &Expr| {
        Ok(match part {
            Expr::ScalarFunction(_) => true,
            Expr::BinaryExpr(binary) => binary.op.is_numerical_operators(),
            Expr::Cast(cast) => {
                !matches!(*cast.expr, Expr::Literal(..)) && cast.expr.get_type(schema)?.is_string()
            }
            _ => false,
        })
    };
    expr.exists(fails).unwrap_or(true)
}
