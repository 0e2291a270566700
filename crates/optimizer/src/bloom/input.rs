//! Where a join's filter arrives, and the judgement of whether to apply it.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, Weak};

use datafusion::arrow::array::{BooleanArray, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::ColumnarValue;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::metrics::{Count, ExecutionPlanMetricsSet, MetricBuilder};
use parking_lot::Mutex;

use super::KeyFilter;
use crate::exprs::{Expr, Plan};

/// A filter is judged on this many rows at a time.
const TRIAL_ROWS: usize = 16 * 1024;
/// One that keeps more than this share of them costs more than it saves.
const USEFUL_PASS_RATE: f64 = 0.7;
/// It then rests for this many batches; later rows may differ.
const REST_BATCHES: usize = 64;

/// A node's use of one join's filter on one of its output columns.
///
/// It is an expression so that the join can find it through `apply_expressions`. They are linked
/// only by number, which survives serialization.
#[derive(Clone, Debug)]
pub struct KeyFilterInput {
    number: u32,
    column: usize,
    name: String,
    /// The join owns the filter, which goes away with its table.
    filter: Arc<Mutex<Weak<KeyFilter>>>,
}

impl KeyFilterInput {
    pub fn new(number: u32, column: usize, schema: &Schema) -> Self {
        let name = schema
            .fields()
            .get(column)
            .map(|field| field.name().clone());
        Self {
            number,
            column,
            name: name.unwrap_or_default(),
            filter: Arc::default(),
        }
    }

    pub fn number(&self) -> u32 {
        self.number
    }

    pub fn column(&self) -> usize {
        self.column
    }

    /// `None` if the join has made none. It does not change while the node runs.
    pub fn filter(&self) -> Option<Arc<KeyFilter>> {
        self.filter.lock().upgrade()
    }

    /// Counts the rows that it removes.
    pub fn counter(&self, metrics: &ExecutionPlanMetricsSet, partition: usize) -> Count {
        let name = format!("removed_by_bloom_{}", self.number);
        MetricBuilder::new(metrics).counter(name, partition)
    }

    pub fn to_expr(&self) -> Arc<dyn PhysicalExpr> {
        Arc::new(self.clone())
    }
}

/// Hands each filter to those beneath `plan` that wait for its number.
pub(crate) fn publish(plan: &Plan, filters: &[(u32, Option<Arc<KeyFilter>>)]) -> Result<()> {
    let visited = plan.apply(|node| {
        node.apply_expressions(&mut |expr| {
            if let Some(input) = expr.downcast_ref::<KeyFilterInput>()
                && let Some((_, filter)) =
                    filters.iter().find(|(number, _)| *number == input.number)
            {
                *input.filter.lock() = filter.as_ref().map(Arc::downgrade).unwrap_or_default();
            }
            Ok(TreeNodeRecursion::Continue)
        })
    });
    visited.map(drop)
}

impl fmt::Display for KeyFilterInput {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "#{} on {}", self.number, self.name)
    }
}

impl PartialEq for KeyFilterInput {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.filter, &other.filter)
    }
}

impl Eq for KeyFilterInput {}

impl Hash for KeyFilterInput {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.number.hash(state);
    }
}

impl PhysicalExpr for KeyFilterInput {
    fn data_type(&self, _: &Schema) -> Result<DataType> {
        Ok(DataType::Boolean)
    }

    fn nullable(&self, _: &Schema) -> Result<bool> {
        Ok(false)
    }

    fn evaluate(&self, batch: &RecordBatch) -> Result<ColumnarValue> {
        let Some((filter, keys)) = self.filter().zip(batch.columns().get(self.column)) else {
            return Ok(ScalarValue::from(true).into());
        };
        Ok(ColumnarValue::Array(Arc::new(BooleanArray::from(
            filter.test(keys)?,
        ))))
    }

    fn children(&self) -> Vec<&Expr> {
        Vec::new()
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Expr>) -> Result<Expr> {
        Ok(self)
    }

    fn fmt_sql(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

/// Rests a filter that may be skipped, while it removes little.
#[derive(Clone, Debug, Default)]
pub struct Trial {
    rows_in: usize,
    rows_out: usize,
    resting_for: usize,
    pass_rate: f64,
}

impl Trial {
    /// Whether to apply the filter to the next batch.
    pub fn is_due(&mut self) -> bool {
        let is_due = self.resting_for == 0;
        self.resting_for = self.resting_for.saturating_sub(1);
        is_due
    }

    pub fn record(&mut self, rows_in: usize, rows_out: usize) {
        self.rows_in += rows_in;
        self.rows_out += rows_out;
        self.pass_rate = self.rows_out as f64 / self.rows_in.max(1) as f64;
        if self.rows_in >= TRIAL_ROWS {
            (self.rows_in, self.rows_out) = (0, 0);
            if self.pass_rate > USEFUL_PASS_RATE {
                self.resting_for = REST_BATCHES;
            }
        }
    }

    /// The share of recent rows that it has kept.
    pub fn pass_rate(&self) -> f64 {
        self.pass_rate
    }
}
