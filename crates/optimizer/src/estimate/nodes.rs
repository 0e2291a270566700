//! The estimate of each kind of plan node, from those of its inputs.

use datafusion::common::Result;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateInputMode};
use datafusion::physical_plan::execution_plan::CardinalityEffect;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::scalar_subquery::ScalarSubqueryExec;
use datafusion::physical_plan::union::{InterleaveExec, UnionExec};
use datafusion::physical_plan::unnest::UnnestExec;

use super::joins::joined;
use super::{ColumnEstimate, Estimate, Estimator};
use crate::aggregate::GroupExec;
use crate::exprs::{Expr, Plan, column};
use crate::join::JoinParts;
use crate::scan::table_scan;

/// Assumed of the lists that `unnest` is given.
const LIST_LENGTH: f64 = 10.0;

impl Estimator {
    pub(super) fn estimate_node(&mut self, plan: &Plan) -> Result<Estimate> {
        let estimate = self.unlimited(plan)?;
        Ok(match plan.fetch() {
            Some(most) if (most as f64) < estimate.rows => estimate.resized(most as f64),
            _ => estimate,
        })
    }

    fn unlimited(&mut self, plan: &Plan) -> Result<Estimate> {
        let (children, width) = (plan.children(), plan.schema().fields().len());
        let Some(first) = children.first() else {
            return match table_scan(plan) {
                Some(scan) => Ok(self.table(scan.as_ref())),
                None => self.by_statistics(plan),
            };
        };
        let input = self.estimate(first)?;
        if let Some(parts) = JoinParts::of(plan)? {
            let right = self.estimate(&parts.sides[1])?;
            return joined(&parts, [&input, &right]);
        }
        if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
            let columns = projection
                .expr()
                .iter()
                .map(|item| input.value(&item.expr))
                .collect();
            return Ok(Estimate {
                rows: input.rows,
                columns,
            });
        }
        if let Some(filter) = plan.downcast_ref::<FilterExec>() {
            let kept = input
                .as_ref()
                .clone()
                .filtered(std::slice::from_ref(filter.predicate()));
            return Ok(filter
                .projection()
                .as_ref()
                .map(|columns| kept.project(columns))
                .unwrap_or(kept));
        }
        if let Some(groups) = plan.downcast_ref::<GroupExec>() {
            let keys = groups
                .spec
                .keys
                .iter()
                .map(|key| column(&first.schema(), key.column));
            let estimate = self.grouped(&input, &keys.collect::<Vec<_>>(), width);
            return Ok(estimate.resized(groups.spec.estimated_rows));
        }
        if let Some(aggregate) = plan.downcast_ref::<AggregateExec>() {
            let groups = aggregate.group_expr();
            let mut estimate = self.grouped(&input, &groups.input_exprs(), width);
            match aggregate.mode().input_mode() {
                AggregateInputMode::Partial => estimate.rows = input.rows,
                AggregateInputMode::Raw => {
                    estimate.rows *= (groups.groups().len() as f64).sqrt().max(1.0)
                }
            }
            return Ok(estimate);
        }
        if plan.is::<UnionExec>() || plan.is::<InterleaveExec>() {
            return self.united(&children);
        }
        if plan.is::<UnnestExec>() {
            let origin = self.origin(input.rows * LIST_LENGTH);
            return Ok(Estimate {
                rows: origin.all_rows,
                columns: vec![ColumnEstimate::unknown(origin); width],
            });
        }
        let keeps_columns = first
            .schema()
            .fields()
            .iter()
            .zip(plan.schema().fields())
            .all(|(given, own)| given == own)
            && input.columns.len() <= width;
        let keeps_rows = !matches!(plan.cardinality_effect(), CardinalityEffect::GreaterEqual);
        if keeps_columns && keeps_rows && (children.len() == 1 || plan.is::<ScalarSubqueryExec>()) {
            let mut estimate = input.as_ref().clone();
            let added = ColumnEstimate::unknown(self.origin(input.rows));
            estimate.columns.resize(width, added);
            return Ok(estimate);
        }
        self.by_statistics(plan)
    }

    fn grouped(&mut self, input: &Estimate, keys: &[Expr], width: usize) -> Estimate {
        let mut columns: Vec<_> = keys.iter().map(|key| input.value(key)).collect();
        let rows = input.groups(&columns);
        let mut origin = self.origin(rows);
        origin.all_rows = columns.iter().map(|key| key.domain).fold(rows, f64::max);
        for key in &mut columns {
            key.distinct = key.distinct().min(rows);
            (key.origin, key.sample) = (origin, None);
        }
        columns.resize(width, ColumnEstimate::unknown(origin));
        Estimate { rows, columns }
    }

    fn united(&mut self, inputs: &[&Plan]) -> Result<Estimate> {
        let inputs = inputs
            .iter()
            .map(|input| self.estimate(input))
            .collect::<Result<Vec<_>>>()?;
        let rows = inputs.iter().map(|input| input.rows).sum();
        let origin = self.origin(rows);
        let column = |index: usize| {
            let parts = inputs.iter().map(|input| input.columns[index].clone());
            let widest = parts.reduce(|one, other| ColumnEstimate {
                domain: one.domain.max(other.domain),
                distinct: one.distinct.max(other.distinct),
                is_counted: one.is_counted && other.is_counted,
                bounds: (one.bounds.zip(other.bounds))
                    .map(|(one, other)| (one.0.min(other.0), one.1.max(other.1))),
                ..one
            });
            widest.map(|widest| ColumnEstimate {
                origin,
                sample: None,
                ..widest
            })
        };
        let width = inputs.first().map_or(0, |input| input.columns.len());
        Ok(Estimate {
            rows,
            columns: (0..width).filter_map(column).collect(),
        })
    }
}
