//! Estimates of how many rows a plan gives, and of the values in its columns.
//!
//! Filters are tried on a sample where the table has one, which sees correlated columns. Joins
//! assume that the keys of the side with fewer are among the other's, unless samples show skew.

mod filters;
mod joins;
mod nodes;
mod sample;
mod sources;

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::stats::Precision;
use datafusion::common::{Result, Statistics};
use datafusion::physical_expr::expressions::{CastExpr, Literal, TryCastExpr};
use datafusion::physical_plan::statistics::StatisticsArgs;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};

use crate::exprs::{Expr, Plan, as_column, columns_read};
use filters::selectivity;
pub(crate) use joins::{KeyPair, Matching, across, composite_correction};
use sample::Sample;

#[derive(Clone, Debug)]
pub(crate) struct Estimate {
    pub(crate) rows: f64,
    pub(crate) columns: Vec<ColumnEstimate>,
}

#[derive(Clone, Debug)]
pub(crate) struct ColumnEstimate {
    origin: Origin,
    /// Distinct values before any filter.
    domain: f64,
    /// Distinct values among these rows.
    distinct: f64,
    /// False if those are guesses.
    pub(crate) is_counted: bool,
    null_share: f64,
    /// Before any filter.
    bounds: Option<(f64, f64)>,
    pub(crate) bytes: f64,
    sample: Option<Sample>,
}

/// The table or aggregate that a column comes from. Columns of one origin have at most as many
/// combinations as it has rows, and their samples are of the same rows.
#[derive(Clone, Copy, Debug)]
struct Origin {
    number: usize,
    all_rows: f64,
    kept_rows: f64,
}

impl ColumnEstimate {
    fn unknown(origin: Origin) -> Self {
        Self {
            origin,
            domain: origin.all_rows,
            distinct: origin.kept_rows,
            is_counted: false,
            null_share: 0.0,
            bounds: None,
            bytes: 16.0,
            sample: None,
        }
    }

    pub(crate) fn domain(&self) -> f64 {
        self.domain
    }

    fn distinct(&self) -> f64 {
        let seen = self.sample.as_ref().and_then(Sample::all_distinct);
        seen.unwrap_or(self.distinct).min(self.distinct).max(1.0)
    }
}

impl Estimate {
    pub(crate) fn value(&self, expr: &Expr) -> ColumnEstimate {
        if let Some(column) = as_column(expr).and_then(|index| self.columns.get(index)) {
            return column.clone();
        }
        let read: Vec<_> = columns_read([expr])
            .iter()
            .filter_map(|index| self.columns.get(*index))
            .collect();
        let nowhere = Origin {
            number: 0,
            all_rows: self.rows,
            kept_rows: self.rows,
        };
        let is_cast = expr.is::<CastExpr>() || expr.is::<TryCastExpr>();
        match read[..] {
            [only] => ColumnEstimate {
                bounds: only
                    .bounds
                    .filter(|_| is_cast && as_column(expr.children()[0]).is_some()),
                sample: Sample::computed(expr, &self.columns),
                ..only.clone()
            },
            [] => ColumnEstimate {
                domain: 1.0,
                distinct: 1.0,
                is_counted: expr.is::<Literal>(),
                ..ColumnEstimate::unknown(nowhere)
            },
            _ => ColumnEstimate::unknown(nowhere),
        }
    }

    /// The column that a mark join adds.
    pub(crate) fn mark(&self) -> ColumnEstimate {
        ColumnEstimate::unknown(Origin {
            number: 0,
            all_rows: self.rows,
            kept_rows: 2.0,
        })
    }

    /// How many combinations of values there are in `keys`.
    pub(crate) fn groups(&self, keys: &[ColumnEstimate]) -> f64 {
        let mut by_origin: HashMap<usize, f64> = HashMap::new();
        for key in keys {
            let combinations = by_origin.entry(key.origin.number).or_insert(1.0);
            *combinations = (*combinations * key.distinct()).min(key.origin.kept_rows.max(1.0));
        }
        let mut factors: Vec<_> = by_origin.into_values().collect();
        factors.sort_by(f64::total_cmp);
        factors.into_iter().product::<f64>().min(self.rows).max(1.0)
    }

    /// The same kind of rows, but this many of them.
    fn resized(mut self, rows: f64) -> Self {
        let share = (rows / self.rows).min(1.0);
        for column in &mut self.columns {
            // A value stays unless all of its rows go.
            let copies = (self.rows / column.distinct).max(1.0);
            column.distinct = (column.distinct * (1.0 - (1.0 - share).powf(copies))).max(1.0);
            column.origin.kept_rows = column.origin.kept_rows.min(rows).max(1.0);
        }
        self.rows = rows.clamp(1.0, 1e30);
        self
    }

    fn project(&self, columns: &[usize]) -> Self {
        let columns = columns
            .iter()
            .map(|index| self.columns[*index].clone())
            .collect();
        Self {
            rows: self.rows,
            columns,
        }
    }

    pub(crate) fn bytes(&self) -> f64 {
        self.rows * self.columns.iter().map(|column| column.bytes).sum::<f64>()
    }
}

/// Remembers the estimate of each node that it is asked about.
#[derive(Default)]
pub struct Estimator {
    /// By address, which holding the plan keeps from being used again.
    known: HashMap<usize, (Plan, Arc<Estimate>)>,
    origins: usize,
}

impl Estimator {
    pub fn rows(&mut self, plan: &Arc<dyn ExecutionPlan>) -> Result<f64> {
        Ok(self.estimate(plan)?.rows)
    }

    pub(crate) fn estimate(&mut self, plan: &Plan) -> Result<Arc<Estimate>> {
        let address = Arc::as_ptr(plan).cast::<()>() as usize;
        if let Some((_, estimate)) = self.known.get(&address) {
            return Ok(estimate.clone());
        }
        let estimate = Arc::new(self.estimate_node(plan)?);
        self.known.insert(address, (plan.clone(), estimate.clone()));
        Ok(estimate)
    }

    fn origin(&mut self, rows: f64) -> Origin {
        self.origins += 1;
        Origin {
            number: self.origins,
            all_rows: rows,
            kept_rows: rows,
        }
    }
}

/// For DataFusion's later rules, which ask whether a node has enough rows to spread over threads.
pub(crate) fn statistics_of(
    node: &dyn ExecutionPlan,
    rows: f64,
    args: &StatisticsArgs,
) -> Arc<Statistics> {
    let parts = args
        .partition()
        .map_or(1, |_| node.output_partitioning().partition_count());
    let rows = Precision::Inexact((rows / parts as f64).ceil() as usize);
    Arc::new(Statistics::new_unknown(&node.schema()).with_num_rows(rows))
}
