//! The plan node that reads a map table.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::tree_node::{TreeNodeIterator, TreeNodeRecursion};
use datafusion::common::{Result, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr, PhysicalSortExpr};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::statistics::StatisticsArgs;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, SortOrderPushdownResult,
};
use futures::{TryStreamExt, stream};
use plaitdb_storage::{Fetched, RowId, VECTOR_ROWS};

use super::key::Part;
use super::{MapFilter, MapOrder};
use crate::index::RowSieve;
use crate::scan::TableRead;

/// Only its first partition has rows.
#[derive(Clone, Debug)]
pub(crate) struct MapScanExec {
    pub(crate) read: Arc<TableRead>,
    pub(crate) order: Option<MapOrder>,
    filter: MapFilter,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl MapScanExec {
    pub(crate) fn new(read: Arc<TableRead>, partitions: usize, order: Option<MapOrder>) -> Self {
        Self {
            // A value that cannot be computed fails the query only if a row is tested against it.
            filter: MapFilter::of(&read.conditions(), &[]).unwrap_or_default(),
            properties: Arc::new(read.properties(partitions)),
            read,
            order,
            metrics: ExecutionPlanMetricsSet::new(),
        }
    }
}

impl DisplayAs for MapScanExec {
    fn fmt_as(&self, format: DisplayFormatType, out: &mut fmt::Formatter) -> fmt::Result {
        let separator = self.read.describe(self.name(), format, out)?;
        let name = |part: Part| self.read.table.columns()[part as usize].name.as_str();
        self.order.map_or(Ok(()), |order| {
            write!(out, "{separator}order=[{}]", order.0.map(name).join(", "))
        })
    }
}

impl ExecutionPlan for MapScanExec {
    fn name(&self) -> &str {
        "PlaitMapScan"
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
        let share = |part| match (self.filter.fixed(part), self.filter.ranges(part)) {
            (Some(_), _) => (self.read.stored.rows.max(1) as f64).sqrt().recip(),
            (None, ranges) => ranges.map_or(1.0, |_| 0.25),
        };
        Ok(Arc::new(
            self.read.statistics(
                [Part::Row, Part::Column, Part::Time, Part::Value]
                    .map(share)
                    .iter()
                    .product(),
            ),
        ))
    }

    fn try_pushdown_sort(
        &self,
        keys: &[PhysicalSortExpr],
    ) -> Result<SortOrderPushdownResult<Arc<dyn ExecutionPlan>>> {
        let column = |key: &PhysicalSortExpr| {
            Some(
                self.read.projection[key
                    .expr
                    .downcast_ref::<Column>()
                    .filter(|_| !key.options.descending)?
                    .index()],
            )
        };
        let Some(order) = keys
            .iter()
            .map(column)
            .collect::<Option<Vec<_>>>()
            .and_then(|columns| MapOrder::starting_with(&columns))
        else {
            return Ok(SortOrderPushdownResult::Unsupported);
        };
        let ordered = EquivalenceProperties::new_with_orderings(self.schema(), [keys.to_vec()]);
        let properties = Arc::new(self.properties.as_ref().clone().with_eq_properties(ordered));
        Ok(SortOrderPushdownResult::Exact {
            inner: Arc::new(Self {
                order: Some(order),
                properties,
                ..self.clone()
            }),
        })
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        if partition > 0 {
            return Ok(Box::pin(RecordBatchStreamAdapter::new(
                self.schema(),
                stream::empty(),
            )));
        }
        let (own, statement, sieve) = (
            self.clone(),
            self.read.runs.statement(&context)?,
            RowSieve::new(&self.read, &self.metrics)?,
        );
        let batches = async move {
            let scan = statement
                .waiting(|| statement.scan_maps(&own.read.table, own.filter.clone(), own.order))
                .await?;
            // A query with a limit may need only the first few.
            Result::<_>::Ok(stream::try_unfold(
                (Some(scan), statement, sieve, 256),
                |(scan, statement, sieve, enough)| async move {
                    let Some(mut scan) = scan else {
                        return Ok(None);
                    };
                    tokio::task::consume_budget().await;
                    statement.control.check()?;
                    let (all, has_more) = scan.columns(enough)?;
                    let rows = sieve.sift(Fetched {
                        ids: vec![RowId(0); all[0].len()],
                        columns: sieve
                            .columns
                            .iter()
                            .map(|column| all[*column].clone())
                            .collect(),
                    })?;
                    Ok(Some((
                        rows,
                        (
                            has_more.then_some(scan),
                            statement,
                            sieve,
                            VECTOR_ROWS.min(enough * 4),
                        ),
                    )))
                },
            ))
        };
        let batches = stream::once(batches)
            .try_flatten()
            .try_filter(|rows: &RecordBatch| std::future::ready(rows.num_rows() > 0));
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            batches,
        )))
    }
}
