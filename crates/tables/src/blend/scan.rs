//! The plan node that reads a table's rows out of a blend.

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::{TreeNodeIterator, TreeNodeRecursion};
use datafusion::common::{Result, Statistics};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::statistics::StatisticsArgs;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures::{TryStreamExt, stream};
use plaitdb_optimizer::internal::bytes_in_use;
use plaitdb_storage::{Fetched, VECTOR_ROWS};

use super::read::BlendRead;
use crate::index::RowSieve;
use crate::scan::TableRead;

/// Assumed of any node but the root.
const ROWS_PER_GROUP: f64 = 10.0;

/// Gives the rows that pass the filters, except for some that the joins above it would drop.
#[derive(Clone, Debug)]
pub(crate) struct BlendScanExec {
    read: Arc<TableRead>,
    source: Arc<BlendRead>,
    table_use: usize,
    node: usize,
    /// The scan that it has replaced, which is what gets serialized.
    pub(crate) ordinary: Arc<dyn ExecutionPlan>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl BlendScanExec {
    pub(super) fn new(
        read: Arc<TableRead>,
        source: &BlendRead,
        table_use: usize,
        ordinary: Arc<dyn ExecutionPlan>,
    ) -> Self {
        let node = source.node_of(table_use).unwrap_or(0);
        let wanted = source
            .blend
            .wanted([(node, &read.columns()[..])].into_iter());
        Self {
            properties: Arc::new(read.properties(1)),
            read,
            source: Arc::new(BlendRead {
                wanted,
                ..source.clone()
            }),
            table_use,
            node,
            ordinary,
            metrics: ExecutionPlanMetricsSet::new(),
        }
    }
}

impl DisplayAs for BlendScanExec {
    fn fmt_as(&self, format: DisplayFormatType, out: &mut fmt::Formatter) -> fmt::Result {
        let separator = self.read.describe(self.name(), format, out)?;
        write!(out, "{separator}blend={}", self.source.blend.name())
    }
}

impl ExecutionPlan for BlendScanExec {
    fn name(&self) -> &str {
        "PlaitBlendScan"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        Vec::new()
    }

    fn with_new_children(
        self: Arc<Self>,
        _: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.read.filters.iter().apply_until_stop(visit)
    }

    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        _: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        let rows = self.source.groups_expected.max(1.0)
            * if self.node == 0 { 1.0 } else { ROWS_PER_GROUP };
        Ok(Arc::new(self.read.statistics(
            (rows / self.read.stored.rows.max(1) as f64).min(1.0),
        )))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn execute(&self, _: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (own, statement) = (self.clone(), self.read.runs.statement(&context)?);
        let sieve = RowSieve::new(&self.read, &self.metrics)?;
        let batches = async move {
            statement.version_in(&*statement.catalog_to_read()?, &own.read.table)?;
            let mut found = own.source.all_rows(&statement).await?;
            let columns = own.source.columns_of(&found, own.table_use, &sieve.columns);
            let memory = MemoryConsumer::new(own.name()).register(context.memory_pool());
            memory.try_grow(columns.iter().map(bytes_in_use).sum())?;
            let rows = sieve.sift(Fetched {
                ids: std::mem::take(&mut found[own.node].ids),
                columns,
            })?;
            let slices = (0..rows.num_rows()).step_by(VECTOR_ROWS).map(move |first| {
                let _held = &memory;
                Ok(rows.slice(first, VECTOR_ROWS.min(rows.num_rows() - first)))
            });
            Result::<_>::Ok(stream::iter(slices))
        };
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            stream::once(batches).try_flatten(),
        )))
    }
}
