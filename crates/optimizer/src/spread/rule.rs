//! Decides where each node of a plan runs. What it does not know stays on the coordinator.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::physical_expr::LexOrdering;
use datafusion::physical_expr::expressions::CastExpr;
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::limit::{GlobalLimitExec, LocalLimitExec};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::union::UnionExec;
use datafusion::physical_plan::{ExecutionPlanProperties, Partitioning};

use super::subqueries::with_stand_ins;
use super::whereabouts::{Part, Together, Whereabouts, Wish};
use super::{Movement, Placement, WorkerSet, Workers};
use crate::aggregate::GroupExec;
use crate::estimate::Estimator;
use crate::exprs::{Expr, Plan, as_column};
use crate::join::JoinExec;
use crate::scan::table_scan;

pub(crate) fn spread_plan(plan: Plan, uses_filters: bool) -> Result<Plan> {
    let mut workers = None;
    plan.apply(|node| {
        workers = table_scan(node)
            .and_then(|scan| scan.shards())
            .map(|shards| shards.workers);
        Ok(if workers.is_some() {
            TreeNodeRecursion::Stop
        } else {
            TreeNodeRecursion::Continue
        })
    })?;
    let Some(workers) = workers else {
        return Ok(plan);
    };
    let mut spreader = Spreader {
        workers,
        uses_filters,
        estimator: Estimator::default(),
    };
    let whole = spreader.spread(&plan, false, None)?;
    Ok(spreader.gathered(whole))
}

pub(super) struct Spreader {
    pub workers: Arc<dyn Workers>,
    pub uses_filters: bool,
    pub estimator: Estimator,
}

impl Spreader {
    pub(super) fn all_workers(&self) -> WorkerSet {
        (0..self.workers.count()).collect()
    }

    pub(super) fn gathered(&self, part: Part) -> Plan {
        match part.is_on_coordinator() {
            true => part.plan,
            false => {
                let order = sorted_by(&part.plan)
                    .or(part.plan.output_ordering())
                    .cloned();
                part.moved(Movement::Gather(self.workers.clone(), order))
            }
        }
    }

    pub(super) fn on_coordinator(&self, node: &Plan, inputs: Vec<Part>) -> Result<Part> {
        let inputs = inputs
            .into_iter()
            .map(|input| self.gathered(input))
            .collect();
        Ok(Part::on_coordinator(replace_children_if_necessary(
            node.clone(),
            inputs,
        )?))
    }

    pub(super) fn spread(
        &mut self,
        node: &Plan,
        is_joined: bool,
        wish: Option<&Wish>,
    ) -> Result<Part> {
        if let Some(part) = scanned(node) {
            return Ok(part);
        }
        let mut inputs = match node.downcast_ref::<JoinExec>() {
            Some(join) => self.sides(join, wish)?,
            None => {
                let wish = match node.downcast_ref::<GroupExec>() {
                    Some(groups) => Some(self.wish_of_groups(node, groups)?),
                    None if node.is::<ProjectionExec>()
                        || node.is::<FilterExec>()
                        || node.is::<CooperativeExec>() =>
                    {
                        wish.and_then(|wish| wish.beneath(|column| source_of(node, column)))
                    }
                    None => None,
                };
                let inputs = node
                    .children()
                    .into_iter()
                    .map(|child| self.spread(child, is_joined, wish.as_ref()));
                inputs.collect::<Result<_>>()?
            }
        };
        if inputs.iter().all(Part::is_on_coordinator)
            || !is_known(node)
            || !self.workers.can_run(&with_stand_ins(node)?)
        {
            return self.on_coordinator(node, inputs);
        }
        if let Some(join) = node.downcast_ref::<JoinExec>() {
            let (probe, build) = (inputs.remove(1), inputs.remove(0));
            return self.join(node, join, [build, probe], wish);
        }
        if node.is::<UnionExec>() {
            return self.union(node, inputs);
        }
        let input = inputs.remove(0);
        if let Some(groups) = node.downcast_ref::<GroupExec>() {
            return self.group(node, groups, input.without_copies(), is_joined, wish);
        }
        if let Some(aggregate) = node.downcast_ref::<AggregateExec>() {
            return self.aggregate(node, aggregate, input);
        }
        if let Some(limit) = node.downcast_ref::<GlobalLimitExec>() {
            let wanted = limit
                .fetch()
                .and_then(|fetch| fetch.checked_add(limit.skip()));
            let plan = wanted.map_or(input.plan.clone(), |wanted| {
                Arc::new(LocalLimitExec::new(input.plan.clone(), wanted))
            });
            return self.on_coordinator(node, vec![Part { plan, ..input }]);
        }
        // A limit is gathered at once, so it reads one copy anyway.
        let input = if node.fetch().is_none() && has_volatile(node)? {
            input.without_copies()
        } else {
            input
        };
        let key = input.key().through(node.schema().fields().len(), |column| {
            source_of(node, column)
        });
        let part = input.followed_by(
            replace_children_if_necessary(node.clone(), vec![input.plan.clone()])?,
            key,
        );
        Ok(match node.fetch() {
            Some(fetch) => {
                Part::on_coordinator(Arc::new(LocalLimitExec::new(self.gathered(part), fetch)))
            }
            // Further up, the keys by which the workers' rows must be merged may be gone.
            None if sorted_by(node).is_some() => Part::on_coordinator(self.gathered(part)),
            None => part,
        })
    }

    fn union(&self, node: &Plan, inputs: Vec<Part>) -> Result<Part> {
        // An order would not survive the step that leaves one copy.
        if inputs
            .iter()
            .any(|input| input.is_on_coordinator() || input.is_everywhere())
        {
            return self.on_coordinator(node, inputs);
        }
        let holders = inputs.iter().flat_map(Part::holders).collect();
        let plan = replace_children_if_necessary(
            node.clone(),
            inputs.into_iter().map(|input| input.plan).collect(),
        )?;
        Ok(Part {
            plan,
            whereabouts: Whereabouts::Divided(holders, Together::default()),
        })
    }
}

/// A node's own ordering may leave out keys that are constant only within each of its input's partitions.
fn sorted_by(node: &Plan) -> Option<&LexOrdering> {
    let merged = || node.downcast_ref().map(SortPreservingMergeExec::expr);
    node.downcast_ref().map(SortExec::expr).or_else(merged)
}

fn scanned(node: &Plan) -> Option<Part> {
    let scan = table_scan(node)?;
    let (shards, projection) = (scan.shards()?, scan.projection());
    let read = |key: Together| key.through(projection.len(), |column| Some(projection[column]));
    let whereabouts = match &shards.placement {
        Placement::Hashed(columns) => {
            Whereabouts::Divided(shards.holders, read(Together::hashed(columns)))
        }
        Placement::Random => {
            let mut keys = scan
                .keys()
                .into_iter()
                .map(|key| read(Together::unique(&key)));
            Whereabouts::Divided(
                shards.holders,
                keys.find(Together::is_known).unwrap_or_default(),
            )
        }
        Placement::Replicated | Placement::OneCopy => Whereabouts::Everywhere(shards.holders),
    };
    let part = Part {
        plan: node.clone(),
        whereabouts,
    };
    Some(if matches!(shards.placement, Placement::OneCopy) {
        part.without_copies()
    } else {
        part
    })
}

/// Besides joins, aggregates and limits, these give for all rows what they give for the parts.
fn is_known(node: &Plan) -> bool {
    let deals =
        |node: &RepartitionExec| matches!(node.partitioning(), Partitioning::RoundRobinBatch(_));
    node.is::<JoinExec>()
        || node.is::<GroupExec>()
        || node.is::<AggregateExec>()
        || node.is::<GlobalLimitExec>()
        || node.is::<LocalLimitExec>()
        || node.is::<UnionExec>()
        || node.is::<ProjectionExec>()
        || node.is::<FilterExec>()
        || node.is::<SortExec>()
        || node.is::<SortPreservingMergeExec>()
        || node.is::<CoalescePartitionsExec>()
        || node.is::<CooperativeExec>()
        || node.downcast_ref().is_some_and(deals)
}

pub(super) fn has_volatile(node: &Plan) -> Result<bool> {
    let search = node.apply_expressions(&mut |expr| {
        Ok(if is_volatile(expr) {
            TreeNodeRecursion::Stop
        } else {
            TreeNodeRecursion::Continue
        })
    })?;
    Ok(search == TreeNodeRecursion::Stop)
}

/// The input's column that hashes as one of the node's does.
fn source_of(node: &Plan, column: usize) -> Option<usize> {
    if let Some(projection) = node.downcast_ref::<ProjectionExec>() {
        let expr: &Expr = &projection.expr()[column].expr;
        let widened = expr.downcast_ref::<CastExpr>().filter(|cast| {
            cast.cast_type().is_signed_integer()
                && cast
                    .expr()
                    .data_type(&projection.input().schema())
                    .is_ok_and(|from| from.is_signed_integer())
        });
        return as_column(widened.map_or(expr, CastExpr::expr));
    }
    let kept = node
        .downcast_ref::<FilterExec>()
        .and_then(|filter| filter.projection().as_ref());
    Some(kept.map_or(column, |kept| kept[column]))
}
