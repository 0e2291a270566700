//! Applies joins' filters to the rows of a node that cannot do so itself.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{BooleanArray, RecordBatch};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::filter_record_batch;
use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, apply_expression_roots,
};
use futures::StreamExt;

use super::{KeyFilterInput, Trial};
use crate::exprs::{Expr, Plan, inputs, listed};
use crate::runtime::{gathered, stream_of};

/// Drops rows whose keys a [`JoinExec`](crate::JoinExec) above it does not have. A plan shows it
/// as `PlaitBloomFilter`.
///
/// It only saves work, and may pass rows that the join then drops. Scans of Plait's own tables
/// apply the filters themselves, and have no such node.
#[derive(Debug)]
pub struct BloomFilterExec {
    pub(crate) input: Plan,
    pub(crate) filters: Vec<KeyFilterInput>,
    metrics: ExecutionPlanMetricsSet,
}

impl BloomFilterExec {
    /// For each of its filters, the position of the input's column that it tests.
    pub fn key_columns(&self) -> Vec<usize> {
        self.filters.iter().map(KeyFilterInput::column).collect()
    }

    pub(crate) fn plan(input: Plan, filters: Vec<KeyFilterInput>) -> Plan {
        let metrics = ExecutionPlanMetricsSet::new();
        Arc::new(Self {
            input,
            filters,
            metrics,
        })
    }
}

impl DisplayAs for BloomFilterExec {
    fn fmt_as(&self, format: DisplayFormatType, out: &mut fmt::Formatter) -> fmt::Result {
        if format != DisplayFormatType::TreeRender {
            write!(out, "{}: ", self.name())?;
        }
        write!(out, "bloom=[{}]", listed(&self.filters, ", "))
    }
}

impl ExecutionPlan for BloomFilterExec {
    fn name(&self) -> &str {
        "PlaitBloomFilter"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.input.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    fn maintains_input_order(&self) -> Vec<bool> {
        vec![true]
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        let [input] = inputs(children)?;
        Ok(Self::plan(input, self.filters.clone()))
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        apply_expression_roots(self.filters.iter().map(KeyFilterInput::to_expr), visit)
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let metrics = BaselineMetrics::new(&self.metrics, partition);
        let (time, batch_rows) = (
            metrics.elapsed_compute().clone(),
            context.session_config().batch_size(),
        );
        let running = |input: &KeyFilterInput| {
            let removed = input.counter(&self.metrics, partition);
            Some((input.filter()?, input.column(), Trial::default(), removed))
        };
        let mut filters: Vec<_> = self.filters.iter().filter_map(running).collect();
        let apply = move |batch: Result<RecordBatch>| {
            let (batch, _timer) = (batch?, time.timer());
            let (mut kept, mut rows) = (BooleanBuffer::new_set(batch.num_rows()), batch.num_rows());
            for (filter, column, trial, removed) in &mut filters {
                if rows > 0 && trial.is_due() {
                    kept = &kept & &filter.test(batch.column(*column))?;
                    let before = std::mem::replace(&mut rows, kept.count_set_bits());
                    trial.record(before, rows);
                    removed.add(before - rows);
                }
            }
            Ok(filter_record_batch(&batch, &BooleanArray::from(kept))?)
        };
        let batches = self.input.execute(partition, context)?.map(apply);
        Ok(stream_of(
            self.schema(),
            metrics,
            gathered(batches, batch_rows),
        ))
    }
}

/// The input of `plan` if that only applies filters, and otherwise `plan` itself.
pub(crate) fn beneath_filters(plan: &Plan) -> &Plan {
    plan.downcast_ref::<BloomFilterExec>()
        .map_or(plan, |filters| &filters.input)
}
