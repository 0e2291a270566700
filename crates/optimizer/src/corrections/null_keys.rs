//! Keeps join keys on which NULLs match apart from those on which they do not.
//!
//! A join of DataFusion's has one setting for all its keys, yet its rules add keys to a join and
//! move them between joins without regard to it. Wherever they could, keys on which NULLs match are
//! turned back into conditions.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{JoinType, NullEquality, Result};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Join, LogicalPlan, Operator, binary_expr};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

#[derive(Debug)]
pub(super) struct UnmixedNullKeys;

impl OptimizerRule for UnmixedNullKeys {
    fn name(&self) -> &str {
        "plait_unmixed_null_keys"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::TopDown)
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        _: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        let is_inner = |plan: &LogicalPlan| matches!(plan, LogicalPlan::Join(join) if join.join_type == JoinType::Inner);
        let is_inner_input = |plan: &Arc<LogicalPlan>| is_inner(plan);
        let plan = match &plan {
            LogicalPlan::Join(join)
                if join.filter.is_some()
                    || (is_inner(&plan)
                        && [&join.left, &join.right].into_iter().any(is_inner_input)) =>
            {
                with_conditions(plan)
            }
            _ => Transformed::no(plan),
        };
        plan.transform_data(|plan| {
            let is_merged = |input: &LogicalPlan| is_inner(input) && matches_nulls(input);
            if (is_inner(&plan) || matches!(plan, LogicalPlan::Filter(_)))
                && plan.inputs().into_iter().any(is_merged)
            {
                return plan.map_children(|input| {
                    Ok(if is_merged(&input) {
                        with_conditions(input)
                    } else {
                        Transformed::no(input)
                    })
                });
            }
            Ok(Transformed::no(plan))
        })
    }
}

fn matches_nulls(plan: &LogicalPlan) -> bool {
    matches!(plan, LogicalPlan::Join(join) if join.null_equality == NullEquality::NullEqualsNull)
}

fn with_conditions(plan: LogicalPlan) -> Transformed<LogicalPlan> {
    match plan {
        LogicalPlan::Join(join) if join.null_equality == NullEquality::NullEqualsNull => {
            let keys = join
                .on
                .into_iter()
                .map(|(left, right)| binary_expr(left, Operator::IsNotDistinctFrom, right));
            Transformed::yes(LogicalPlan::Join(Join {
                on: Vec::new(),
                filter: conjunction(keys.chain(join.filter)),
                null_equality: NullEquality::NullEqualsNothing,
                ..join
            }))
        }
        other => Transformed::no(other),
    }
}
