//! Runs an aggregate where its rows are, and finishes it where its groups meet.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;

use super::Movement;
use super::rule::Spreader;
use super::whereabouts::{Part, Together, Whereabouts, Wish};
use crate::aggregate::GroupExec;
use crate::estimate::Estimate;
use crate::exprs::Plan;
use crate::words::is_word;

/// Groups of fewer bytes than this are finished on the coordinator, which saves a stage.
const FEW_BYTES: f64 = (1 << 20) as f64;
/// A first stage that would leave this share of the rows is not worth running.
const FUTILE_SHARE: f64 = 0.9;
/// Keys with this many values for each worker share the groups out evenly.
const EVEN_VALUES: f64 = 64.0;

impl Spreader {
    pub(super) fn wish_of_groups(&mut self, node: &Plan, groups: &GroupExec) -> Result<Wish> {
        let states = self.estimator.estimate(node)?.bytes() * self.workers.count() as f64;
        Ok(Wish {
            columns: groups.key_columns(),
            needs_hash: false,
            bytes: states.min(self.estimator.estimate(&groups.input)?.bytes()),
        })
    }

    pub(super) fn group(
        &mut self,
        node: &Plan,
        groups: &GroupExec,
        input: Part,
        is_joined: bool,
        wish: Option<&Wish>,
    ) -> Result<Part> {
        let (spec, columns) = (&groups.spec, groups.key_columns());
        if input.holders().len() == 1 || input.key().among(&columns).is_some() {
            let key = input.key().through(columns.len(), |key| Some(columns[key]));
            return Ok(input.followed_by(GroupExec::plan(input.plan.clone(), spec.clone()), key));
        }
        let [first, second] = spec.stages()?;
        let states = input.followed_by(
            GroupExec::plan(input.plan.clone(), first),
            Together::default(),
        );
        let (result, rows) = (
            self.estimator.estimate(node)?,
            self.estimator.estimate(&groups.input)?,
        );
        if !is_joined && result.bytes() < FEW_BYTES {
            return Ok(Part::on_coordinator(GroupExec::plan(
                self.gathered(states),
                second,
            )));
        }
        let keys = wish
            .and_then(|wish| self.wished_keys(wish, &result, columns.len()))
            .unwrap_or_else(|| spec.deciding_keys());
        // One integer is so cheap to group by that it is not worth trusting an estimate.
        let is_cheap =
            matches!(columns[..], [only] if is_word(groups.input.schema().field(only).data_type()));
        let is_futile = !is_cheap
            && result.rows >= FUTILE_SHARE * rows.rows
            && result.bytes() >= FEW_BYTES
            && rows.bytes() * FUTILE_SHARE <= result.bytes()
            && columns
                .iter()
                .all(|column| rows.columns[*column].is_counted);
        let plan = match is_futile {
            true => GroupExec::plan(
                input.moved(Movement::Hash(
                    keys.iter().map(|key| columns[*key]).collect(),
                )),
                spec.clone(),
            ),
            false => GroupExec::plan(states.moved(Movement::Hash(keys.clone())), second),
        };
        Ok(Part {
            whereabouts: Whereabouts::Divided(self.all_workers(), Together::hashed(&keys)),
            plan,
        })
    }

    /// Any of its keys bring a group's rows together.
    fn wished_keys(&self, wish: &Wish, result: &Estimate, key_count: usize) -> Option<Vec<usize>> {
        let keys = wish
            .beneath(|column| (column < key_count).then_some(column))?
            .columns;
        let values: Vec<_> = keys
            .iter()
            .map(|key| result.columns[*key].clone())
            .collect();
        (values.iter().all(|value| value.is_counted)
            && result.groups(&values) >= EVEN_VALUES * self.workers.count() as f64)
            .then_some(keys)
    }

    /// One of DataFusion's. Its last stage is on the coordinator.
    pub(super) fn aggregate(
        &self,
        node: &Plan,
        aggregate: &AggregateExec,
        input: Part,
    ) -> Result<Part> {
        let stage = |mode, groups, input| {
            let (calls, filters) = (
                aggregate.aggr_expr().to_vec(),
                aggregate.filter_expr().to_vec(),
            );
            AggregateExec::try_new(
                mode,
                groups,
                calls,
                filters,
                input,
                aggregate.input_schema(),
            )
            .map(|stage| Arc::new(stage) as Plan)
        };
        let groups = aggregate.group_expr();
        match aggregate.mode() {
            AggregateMode::Partial => {
                let states = replace_children_if_necessary(node.clone(), vec![input.plan.clone()])?;
                Ok(Part::on_coordinator(self.gathered(Part {
                    plan: states,
                    ..input
                })))
            }
            AggregateMode::Single
                if groups.is_true_no_grouping() || node.output_ordering().is_none() =>
            {
                let states = self.gathered(Part {
                    plan: stage(AggregateMode::Partial, groups.clone(), input.plan.clone())?,
                    ..input
                });
                Ok(Part::on_coordinator(stage(
                    AggregateMode::Final,
                    groups.as_final(),
                    states,
                )?))
            }
            _ => self.on_coordinator(node, vec![input]),
        }
    }
}
