//! The plan node that reads a table.

use std::any::Any;
use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::catalog::Session;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{TreeNodeIterator, TreeNodeRecursion};
use datafusion::common::{DataFusionError, Result, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::expressions::DynamicFilterPhysicalExpr;
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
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
use plaitdb_optimizer::internal::{KeyFilterInput, ScanInquiry};

use super::filter::Filters;
use super::guard::AmbiguousFilterGuard;
use super::offer::Offer;
use super::read::{TableRead, describe_filters};
use super::stream::ScanStream;
use crate::error::SqlResult;
use plaitdb_functions::SqlState;

const LEAST_PARTITION_ROWS: usize = 16 * 1024;
const MORSELS_PER_PARTITION: usize = 16;

/// Reads a Plait table's segments and heap rows. Partitions take morsels in turn.
#[derive(Clone, Debug)]
pub struct ScanExec {
    pub(crate) read: Arc<TableRead>,
    pub(super) filters: Arc<Filters>,
    /// From joins and top-k sorts above. They read output columns and tighten as the query runs.
    pub(super) dynamic_filters: Vec<Arc<dyn PhysicalExpr>>,
    /// From the joins above. They read output columns too.
    pub(crate) key_filters: Vec<KeyFilterInput>,
    takes_dynamic_filters: bool,
    properties: Arc<PlanProperties>,
    pub(super) metrics: ExecutionPlanMetricsSet,
}

impl ScanExec {
    pub(crate) fn new(read: TableRead, session: &dyn Session) -> Result<Self> {
        let morsels = (read.stored.rows as usize / LEAST_PARTITION_ROWS).max(read.stored.segments);
        let partitions = morsels.clamp(1, session.config().target_partitions().max(1));
        Ok(Self {
            takes_dynamic_filters: AmbiguousFilterGuard::is_in(session.physical_optimizers())
                && !read.table.is_spread(),
            ..Self::with_partitions(Arc::new(read), partitions)?
        })
    }

    pub(crate) fn with_partitions(read: Arc<TableRead>, partitions: usize) -> Result<Self> {
        let properties = read
            .properties(partitions)
            .with_scheduling_type(SchedulingType::Cooperative);
        Ok(Self {
            filters: Arc::new(Filters::new(&read.filters, &read.table_schema)?),
            read,
            dynamic_filters: Vec::new(),
            key_filters: Vec::new(),
            takes_dynamic_filters: false,
            properties: Arc::new(properties),
            metrics: ExecutionPlanMetricsSet::new(),
        })
    }

    /// The same scan, giving these of its columns as dictionaries.
    pub(crate) fn with_dictionaries(&self, columns: &[usize]) -> Self {
        let mut fields = self.schema().fields().to_vec();
        for (_, field) in fields
            .iter_mut()
            .enumerate()
            .filter(|(index, _)| columns.contains(index))
        {
            let values = Box::new(field.data_type().clone());
            let coded = DataType::Dictionary(Box::new(DataType::UInt32), values);
            *field = Arc::new(field.as_ref().clone().with_data_type(coded));
        }
        let columns = EquivalenceProperties::new(Arc::new(Schema::new(fields)));
        Self {
            properties: Arc::new(self.properties.as_ref().clone().with_eq_properties(columns)),
            ..self.clone()
        }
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

    pub(crate) fn partition_count(&self) -> usize {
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
        )?;
        let bloom: Vec<_> = self.key_filters.iter().map(ToString::to_string).collect();
        match bloom.is_empty() {
            true => Ok(()),
            false => write!(out, "{separator}bloom=[{}]", bloom.join(", ")),
        }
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
        let key_filters: Vec<_> = self
            .key_filters
            .iter()
            .map(KeyFilterInput::to_expr)
            .collect();
        (self
            .read
            .filters
            .iter()
            .chain(&self.dynamic_filters)
            .chain(&key_filters))
        .apply_until_stop(visit)
    }

    fn with_new_state(&self, state: Arc<dyn Any + Send + Sync>) -> Option<Arc<dyn ExecutionPlan>> {
        ScanInquiry::answer(state.as_ref(), Arc::new(Offer::of_scan(self)));
        None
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
        if self.read.table.is_spread() {
            return SqlState::FEATURE_NOT_SUPPORTED.fail(format!("relation \"{}\" is on workers, and only plans that Plait's optimizer has seen can read it", self.read.table.name()));
        }
        let (scan, statement) = (self.clone(), self.read.runs.statement(&context)?);
        let batch_rows = context.session_config().batch_size();
        let opened = stream::once(async move {
            let morsels = statement.morsels(&scan.read.table, scan.read.lock).await?;
            // Few morsels would leave some partitions with much more than others.
            let parts = match scan.partition_count() {
                1 => 1,
                count => (count * MORSELS_PER_PARTITION).div_ceil(morsels.len().max(1)),
            };
            let morsels = morsels.into_iter().map(|morsel| morsel.split(parts).sql());
            let own = morsels
                .collect::<Result<Vec<_>, _>>()?
                .into_iter()
                .flatten()
                .skip(partition)
                .step_by(scan.partition_count());
            let own = own.collect();
            Ok::<_, DataFusionError>(cooperative(ScanStream::new(
                scan, partition, own, batch_rows, &statement,
            )))
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            opened.try_flatten(),
        )))
    }
}
