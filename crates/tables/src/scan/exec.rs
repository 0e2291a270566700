//! The plan node that reads a table.

use std::fmt;
use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{TreeNodeIterator, TreeNodeRecursion};
use datafusion::common::{DataFusionError, Result, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::DynamicFilterPhysicalExpr;
use datafusion::physical_plan::coop::cooperative;
use datafusion::physical_plan::execution_plan::SchedulingType;
use datafusion::physical_plan::filter_pushdown::{
    ChildPushdownResult, FilterPushdownPhase, FilterPushdownPropagation,
};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::statistics::StatisticsArgs;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures::{TryStreamExt, stream};
use plaitdb_storage::SEGMENT_ROWS;

use super::filter::Filters;
use super::guard::AmbiguousFilterGuard;
use super::read::{TableRead, describe_filters};
use super::stream::ScanStream;

/// Reads a Plait table's segments and heap rows. Partitions take morsels in turn.
#[derive(Clone, Debug)]
pub struct ScanExec {
    pub(crate) read: Arc<TableRead>,
    pub(super) filters: Arc<Filters>,
    /// From joins and top-k sorts above. They read output columns and tighten as the query runs.
    pub(super) dynamic_filters: Vec<Arc<dyn PhysicalExpr>>,
    takes_dynamic_filters: bool,
    properties: Arc<PlanProperties>,
    pub(super) metrics: ExecutionPlanMetricsSet,
}

impl ScanExec {
    pub(crate) fn new(read: TableRead, session: &dyn Session) -> Result<Self> {
        let morsels = (read.stored.rows as usize)
            .div_ceil(SEGMENT_ROWS)
            .max(read.stored.segments);
        let partitions = morsels.clamp(1, session.config().target_partitions().max(1));
        let properties = read
            .properties(partitions)
            .with_scheduling_type(SchedulingType::Cooperative);
        Ok(Self {
            filters: Arc::new(Filters::new(&read.filters, &read.table_schema)?),
            read: Arc::new(read),
            dynamic_filters: Vec::new(),
            takes_dynamic_filters: AmbiguousFilterGuard::is_in(session.physical_optimizers()),
            properties: Arc::new(properties),
            metrics: ExecutionPlanMetricsSet::new(),
        })
    }

    /// A join takes -0 and 0 for one key, but its filter compares their bits.
    fn can_apply(&self, filter: &Arc<dyn PhysicalExpr>) -> bool {
        let schema = self.schema();
        let is_exact = |key: &&Arc<dyn PhysicalExpr>| {
            key.data_type(&schema)
                .is_ok_and(|key| !key.is_floating() && !key.is_nested())
        };
        filter.is::<DynamicFilterPhysicalExpr>() && filter.children().iter().all(is_exact)
    }

    fn partition_count(&self) -> usize {
        self.properties.partitioning.partition_count()
    }
}

impl DisplayAs for ScanExec {
    fn fmt_as(&self, format: DisplayFormatType, out: &mut fmt::Formatter) -> fmt::Result {
        let separator = self.read.describe(self.name(), format, out)?;
        describe_filters(
            &format!("{separator}dynamic_filter"),
            &self.dynamic_filters,
            out,
        )
    }
}

impl ExecutionPlan for ScanExec {
    fn name(&self) -> &str {
        "PlaitScan"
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

    /// A plan that runs again, as the step of a recursive query does, must not meet the filters
    /// that its last run ended with.
    fn reset_state(self: Arc<Self>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self {
            dynamic_filters: Vec::new(),
            ..self.as_ref().clone()
        }))
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.read
            .filters
            .iter()
            .chain(&self.dynamic_filters)
            .apply_until_stop(visit)
    }

    fn handle_child_pushdown_result(
        &self,
        phase: FilterPushdownPhase,
        offered: ChildPushdownResult,
        _: &ConfigOptions,
    ) -> Result<FilterPushdownPropagation<Arc<dyn ExecutionPlan>>> {
        let mut scan = self.clone();
        if phase == FilterPushdownPhase::Post && self.takes_dynamic_filters {
            let filters = offered
                .parent_filters
                .iter()
                .map(|offer| offer.filter.clone());
            scan.dynamic_filters
                .extend(filters.filter(|filter| self.can_apply(filter)));
        }
        // The scan may skip a filter that does not pay, so its owner must keep applying it.
        Ok(FilterPushdownPropagation::all_unsupported(offered)
            .with_updated_node(Arc::new(scan) as _))
    }

    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        let rows = self.read.stored.rows.max(1) as f64;
        let parts = if args.partition().is_some() {
            self.partition_count()
        } else {
            1
        };
        let share = self.filters.selectivity(&self.read.stored.columns, rows) / parts as f64;
        Ok(Arc::new(self.read.statistics(share)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let (scan, statement) = (self.clone(), self.read.runs.statement(&context)?);
        let batch_rows = context.session_config().batch_size();
        let opened = stream::once(async move {
            let morsels = statement.morsels(&scan.read.table, scan.read.lock).await?;
            let own = morsels
                .into_iter()
                .skip(partition)
                .step_by(scan.partition_count());
            let (own, control) = (own.collect(), statement.control.clone());
            Ok::<_, DataFusionError>(cooperative(ScanStream::new(
                scan, partition, own, batch_rows, control,
            )))
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            opened.try_flatten(),
        )))
    }
}
