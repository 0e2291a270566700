//! The plan node that reads a table.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{TreeNodeIterator, TreeNodeRecursion};
use datafusion::common::{DFSchema, Result, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::Expr;
use datafusion::physical_expr::expressions::DynamicFilterPhysicalExpr;
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::coop::cooperative;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType, SchedulingType};
use datafusion::physical_plan::filter_pushdown::{
    ChildPushdownResult, FilterPushdownPhase, FilterPushdownPropagation,
};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::statistics::StatisticsArgs;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties,
};
use plaitdb_storage::{SEGMENT_ROWS, TableStats};

use super::filter::Filters;
use super::guard::AmbiguousFilterGuard;
use super::snapshots::PlanSnapshots;
use super::statistics::{estimate, for_table};
use super::stream::ScanStream;
use crate::catalog::TableDefinition;
use crate::control::StatementControl;
use crate::provider::PlaitTable;
use crate::tables::Tables;

/// Reads a Plait table's segments and heap rows. Partitions take morsels in turn.
#[derive(Clone, Debug)]
pub struct ScanExec {
    tables: Arc<Tables>,
    pub(super) table: Arc<TableDefinition>,
    /// All columns, which the filters read.
    pub(super) table_schema: SchemaRef,
    pub(super) projection: Arc<[usize]>,
    pub(super) filters: Arc<Filters>,
    filter_exprs: Vec<Arc<dyn PhysicalExpr>>,
    /// From joins and top-k sorts above. They read output columns and tighten as the query runs.
    pub(super) dynamic_filters: Vec<Arc<dyn PhysicalExpr>>,
    takes_dynamic_filters: bool,
    stored: Arc<TableStats>,
    snapshots: Arc<PlanSnapshots>,
    properties: Arc<PlanProperties>,
    pub(super) metrics: ExecutionPlanMetricsSet,
}

impl ScanExec {
    pub(crate) fn plan(
        table: &PlaitTable,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
    ) -> Result<Self> {
        let table_schema = table.schema();
        let projection = projection
            .cloned()
            .unwrap_or_else(|| (0..table_schema.fields().len()).collect());
        let output = Arc::new(table_schema.project(&projection)?);

        let filter_schema = DFSchema::try_from(table_schema.clone())?;
        let plan_filter =
            |filter: &Expr| session.create_physical_expr(filter.clone(), &filter_schema);
        let filter_exprs = filters
            .iter()
            .map(plan_filter)
            .collect::<Result<Vec<_>>>()?;

        let stored = for_table(
            &table.definition,
            table.tables.store().table_stats(table.definition.id()),
        )?;
        let morsels = (stored.rows as usize)
            .div_ceil(SEGMENT_ROWS)
            .max(stored.segments);
        let partitions = morsels.clamp(1, session.config().target_partitions().max(1));
        let properties = PlanProperties::new(
            EquivalenceProperties::new(output),
            Partitioning::UnknownPartitioning(partitions),
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        Ok(Self {
            tables: table.tables.clone(),
            table: table.definition.clone(),
            projection: projection.into(),
            filters: Arc::new(Filters::new(&filter_exprs, &table_schema)?),
            table_schema,
            filter_exprs,
            dynamic_filters: Vec::new(),
            takes_dynamic_filters: AmbiguousFilterGuard::is_in(session.physical_optimizers()),
            stored,
            snapshots: table.tables.snapshots.for_plan(session),
            properties: Arc::new(properties.with_scheduling_type(SchedulingType::Cooperative)),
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
        let separator = match format {
            DisplayFormatType::TreeRender => "\n",
            _ => {
                out.write_str("PlaitScan: ")?;
                ", "
            }
        };
        let schema = self.schema();
        let columns: Vec<&str> = schema
            .fields()
            .iter()
            .map(|field| field.name().as_str())
            .collect();
        write!(
            out,
            "table={}{separator}columns=[{}]",
            self.table.name(),
            columns.join(", ")
        )?;
        for (label, filters) in [
            ("filter", &self.filter_exprs),
            ("dynamic_filter", &self.dynamic_filters),
        ] {
            let filters: Vec<String> = filters.iter().map(ToString::to_string).collect();
            if !filters.is_empty() {
                write!(out, "{separator}{label}={}", filters.join(" AND "))?;
            }
        }
        Ok(())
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
        self.filter_exprs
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
        let rows = self.stored.rows.max(1) as f64;
        let parts = if args.partition().is_some() {
            self.partition_count()
        } else {
            1
        };
        let share = self.filters.selectivity(&self.stored.columns, rows) / parts as f64;
        Ok(Arc::new(estimate(
            &self.stored,
            &self.table_schema,
            &self.projection,
            share,
        )))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let snapshot = self.snapshots.for_run(&context, self.tables.store());
        let morsels = for_table(&self.table, snapshot.morsels(self.table.id()))?;
        let own = morsels
            .into_iter()
            .skip(partition)
            .step_by(self.partition_count())
            .collect();
        let control = StatementControl::of(context.session_config());
        let batch_rows = context.session_config().batch_size();
        Ok(Box::pin(cooperative(ScanStream::new(
            self.clone(),
            partition,
            own,
            batch_rows,
            control,
        ))))
    }
}
