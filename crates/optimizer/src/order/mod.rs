//! Orders joins by cost.
//!
//! A stretch of joins is taken apart into a [`graph`] of relations and conditions. [`search`] finds
//! the cheapest tree by the [`sizes`] of sets of relations, and [`assemble`] plans it.

mod assemble;
mod graph;
mod search;
mod sizes;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{JoinType, Result};
use datafusion::physical_plan::joins::PartitionMode;

use crate::estimate::Estimator;
use crate::exprs::{Plan, columns, project_as};
use crate::join::JoinParts;
use graph::Graph;
use sizes::Sizes;

/// A set of relations, as a bit for each.
type Set = u64;

fn members(mut set: Set) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let first = (set != 0).then(|| set.trailing_zeros() as usize);
        set &= set.wrapping_sub(1);
        first
    })
}

pub(crate) fn order_joins(plan: Plan, config: &ConfigOptions) -> Result<Plan> {
    Orderer {
        estimator: Estimator::default(),
        config,
    }
    .order(plan)
}

struct Orderer<'a> {
    estimator: Estimator,
    config: &'a ConfigOptions,
}

impl Orderer<'_> {
    fn order(&mut self, plan: Plan) -> Result<Plan> {
        if let Some((mut graph, output)) = Graph::of(&plan)? {
            let mut estimates = Vec::new();
            for relation in &mut graph.relations {
                relation.plan = self.order(relation.plan.clone())?;
                estimates.push(self.estimator.estimate(&relation.plan)?);
            }
            let sizes = Sizes::new(&graph, estimates);
            let tree = search::cheapest(&graph, &sizes)?;
            return assemble::plan(&graph, &sizes, &tree, &output, &plan.schema(), self.config);
        }
        let plan = plan
            .map_children(|child| self.order(child).map(Transformed::yes))?
            .data;
        let Some(parts) = JoinParts::of(&plan)?.filter(|parts| parts.kind == JoinType::Full) else {
            return Ok(plan);
        };
        let [left, right] = [0, 1].map(|side| self.estimator.estimate(&parts.sides[side]));
        let (left, right) = (left?.bytes(), right?.bytes());
        if left <= right {
            return Ok(plan);
        }
        let swapped = parts
            .swapped()?
            .into_datafusion_join(mode_for(right, self.config))?;
        project_as(swapped.clone(), columns(&swapped.schema()), &plan.schema())
    }
}

/// This matters only if DataFusion's own join is left to run.
fn mode_for(build_bytes: f64, config: &ConfigOptions) -> PartitionMode {
    let is_large = build_bytes >= config.optimizer.hash_join_single_partition_threshold as f64;
    match is_large && config.execution.target_partitions > 1 && config.optimizer.repartition_joins {
        true => PartitionMode::Partitioned,
        false => PartitionMode::CollectLeft,
    }
}
