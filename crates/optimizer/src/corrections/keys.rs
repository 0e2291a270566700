//! Keeps DataFusion from trusting keys that it has wrongly inferred.
//!
//! It takes a table's key among the groups of an aggregate for a key of the groups, even beside
//! columns of another table, and it keeps keys through `unnest`, `DISTINCT ON` and recursion. It then
//! drops sort keys, grouping columns, `DISTINCT` and joins that are needed. The keys are inferred
//! anew at every rewrite, so they are corrected just before each step that reads them.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNodeRecursion};
use datafusion::common::{
    DFSchemaRef, Dependency, FunctionalDependence, FunctionalDependencies, Result,
};

use datafusion::logical_expr::{Distinct, Expr, LogicalPlan};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

#[derive(Debug)]
pub(super) struct SoundKeys;

impl OptimizerRule for SoundKeys {
    fn name(&self) -> &str {
        "plait_sound_keys"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        None
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        _: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        with_sound_keys(plan)
    }
}

pub(super) fn with_sound_keys(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let mut is_sound = true;
    plan.apply_with_subqueries(|node| {
        is_sound &= sound_keys(node).is_none();
        Ok(TreeNodeRecursion::Continue)
    })?;
    if is_sound {
        return Ok(Transformed::no(plan));
    }
    let mut has_changed = false;
    plan.transform_up_with_subqueries(|mut node| {
        // Each node above holds its own copy of the keys.
        if has_changed
            && !node.inputs().is_empty()
            && !node.schema().functional_dependencies().is_empty()
        {
            node = node.recompute_schema()?;
        }
        if let Some((keys, schema)) = sound_keys(&node).zip(own_schema(&mut node)) {
            *schema = Arc::new(schema.as_ref().clone().with_functional_dependencies(keys)?);
            has_changed = true;
        }
        Ok(Transformed::new_transformed(node, has_changed))
    })
}

/// `None` if the node's own are right.
fn sound_keys(node: &LogicalPlan) -> Option<FunctionalDependencies> {
    let (schema, mut keys) = (node.schema(), Vec::new());
    if schema.functional_dependencies().is_empty() {
        return None;
    }
    match node {
        LogicalPlan::Aggregate(aggregate)
            if !matches!(aggregate.group_expr[..], [Expr::GroupingSet(_)]) =>
        {
            let groups: Vec<_> = (0..schema.fields().len() - aggregate.aggr_expr.len()).collect();
            if schema.functional_dependencies().iter().all(|key| {
                groups
                    .iter()
                    .all(|group| key.source_indices.contains(group))
            }) {
                return None;
            }
            let has_nulls = groups
                .iter()
                .any(|group| schema.field(*group).is_nullable());
            let key =
                FunctionalDependence::new(groups, (0..schema.fields().len()).collect(), has_nulls);
            keys.push(key.with_mode(Dependency::Single));
        }
        LogicalPlan::Aggregate(_)
        | LogicalPlan::Unnest(_)
        | LogicalPlan::Distinct(Distinct::On(_))
        | LogicalPlan::RecursiveQuery(_) => {}
        _ => return None,
    }
    Some(FunctionalDependencies::new(keys))
}

fn own_schema(node: &mut LogicalPlan) -> Option<&mut DFSchemaRef> {
    match node {
        LogicalPlan::Aggregate(node) => Some(&mut node.schema),
        LogicalPlan::Unnest(node) => Some(&mut node.schema),
        LogicalPlan::Distinct(Distinct::On(node)) => Some(&mut node.schema),
        LogicalPlan::RecursiveQuery(node) => Some(&mut node.schema),
        _ => None,
    }
}
