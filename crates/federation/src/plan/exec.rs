//! The leaf that asks each server for its rows. It has a partition for each.

use std::any::Any;
use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DataFusionError, Result, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::statistics::StatisticsArgs;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, apply_expression_roots,
};
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};
use plaitdb_functions::Error;
use plaitdb_optimizer::internal::{
    KeyFilterInput, Placement, ScanInquiry, Shards, TableProfile, TableScan, properties, stream_of,
};

use super::fragment::Fragment;
use super::{Host, Plan};
use crate::Snapshots;
use crate::read::{Reader, check_types};
use crate::sql::key_test;

/// What the optimizer is told: that the rows are some of a table's.
#[derive(Clone)]
pub(super) struct Outlook {
    pub profile: Arc<TableProfile>,
    pub schema: SchemaRef,
    pub projection: Vec<usize>,
    pub filters: Vec<Arc<dyn PhysicalExpr>>,
}

impl Outlook {
    pub(super) fn of_rows(schema: &SchemaRef, rows: f64) -> Self {
        let statistics =
            Statistics::new_unknown(schema).with_num_rows(Precision::Inexact(rows as usize));
        Self {
            profile: Arc::new(TableProfile {
                statistics,
                sample: Vec::new(),
            }),
            schema: schema.clone(),
            projection: (0..schema.fields().len()).collect(),
            filters: Vec::new(),
        }
    }

    pub(super) fn rows(&self) -> usize {
        self.profile
            .statistics
            .num_rows
            .get_value()
            .copied()
            .unwrap_or(0)
    }
}

#[derive(Clone)]
pub struct RemoteScanExec {
    pub(super) host: Arc<dyn Host>,
    pub(super) fragment: Fragment,
    pub(super) outlook: Outlook,
    takes_keys: bool,
    pub(super) key_filters: Vec<KeyFilterInput>,
    /// On a worker: for each partition, the coordinator's snapshot, or `None` if another worker reads it.
    pub(super) assigned: Option<Vec<Option<String>>>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl RemoteScanExec {
    pub(super) fn new(
        host: Arc<dyn Host>,
        fragment: Fragment,
        outlook: Outlook,
        takes_keys: bool,
    ) -> Self {
        Self {
            properties: properties(
                fragment.schema.clone(),
                fragment.holders().len(),
                EmissionType::Incremental,
            ),
            host,
            fragment,
            outlook,
            takes_keys,
            key_filters: Vec::new(),
            assigned: None,
            metrics: ExecutionPlanMetricsSet::new(),
        }
    }

    /// A coordinator must, before it sends the node to workers.
    pub async fn take_snapshots(&self, snapshots: &Snapshots) -> Result<(), Error> {
        try_join_all(
            self.fragment
                .holders()
                .iter()
                .map(|server| snapshots.id_on(server, self.host.pool())),
        )
        .await
        .map(drop)
    }

    /// With the keys that joins have found by now.
    fn filtered_sql(&self) -> String {
        let (mut query, rows) = (self.fragment.query.clone(), self.outlook.rows() as f64);
        for input in &self.key_filters {
            let (term, data_type) = (
                &query.terms[input.column()],
                self.fragment.schema.field(input.column()).data_type(),
            );
            query.conditions.extend(
                input
                    .filter()
                    .and_then(|filter| key_test(term, data_type, &filter, rows)),
            );
        }
        query.sql()
    }

    /// `None` if the partition is another worker's.
    async fn open(&self, partition: usize, context: &Arc<TaskContext>) -> Result<Option<Reader>> {
        let (pool, Some(server)) = (self.host.pool(), self.fragment.holders().get(partition))
        else {
            return Ok(None);
        };
        let snapshots = self.host.snapshots(context)?;
        let snapshot = match &self.assigned {
            Some(assigned) => assigned.get(partition).cloned().flatten(),
            None => Some(snapshots.id_on(server, pool).await?),
        };
        let Some(snapshot) = snapshot else {
            return Ok(None);
        };
        let turn = snapshots.turn_on(server).await;
        let (mut lease, schema) = (
            pool.begin(server, Some(&snapshot)).await?,
            &self.fragment.schema,
        );
        check_types(&mut lease, &self.fragment.query.sql(), schema).await?;
        Ok(Some(
            Reader::start(
                pool,
                lease,
                turn,
                &self.filtered_sql(),
                schema.clone(),
                context.session_config().batch_size(),
            )
            .await?,
        ))
    }
}

impl fmt::Debug for RemoteScanExec {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, out)
    }
}

impl DisplayAs for RemoteScanExec {
    fn fmt_as(&self, format: DisplayFormatType, out: &mut fmt::Formatter) -> fmt::Result {
        let separator = if format == DisplayFormatType::TreeRender {
            "\n"
        } else {
            ", "
        };
        if format != DisplayFormatType::TreeRender {
            write!(out, "{}: ", self.name())?;
        }
        write!(out, "servers={}", self.fragment.holders().len())?;
        if !self.key_filters.is_empty() {
            write!(
                out,
                "{separator}bloom=[{}]",
                Vec::from_iter(self.key_filters.iter().map(ToString::to_string)).join(", ")
            )?;
        }
        write!(out, "{separator}sql={}", self.fragment.query.sql())
    }
}

impl ExecutionPlan for RemoteScanExec {
    fn name(&self) -> &str {
        "PlaitRemoteScan"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        Vec::new()
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Plan>) -> Result<Plan> {
        Ok(self)
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        apply_expression_roots(self.key_filters.iter().map(KeyFilterInput::to_expr), visit)
    }

    fn with_new_state(&self, state: Arc<dyn Any + Send + Sync>) -> Option<Plan> {
        ScanInquiry::answer(state.as_ref(), Arc::new(self.clone()));
        None
    }

    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        let parts = args
            .partition()
            .map_or(1, |_| self.fragment.holders().len().max(1));
        Ok(Arc::new(
            Statistics::new_unknown(&self.fragment.schema)
                .with_num_rows(Precision::Inexact(self.outlook.rows().div_ceil(parts))),
        ))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let scan = self.clone();
        let batches = stream::once(async move {
            let reader = scan.open(partition, &context).await?;
            Result::<_>::Ok(
                stream::iter(reader.map(Reader::batches))
                    .flatten()
                    .map_err(DataFusionError::from),
            )
        });
        Ok(stream_of(
            self.schema(),
            BaselineMetrics::new(&self.metrics, partition),
            batches.try_flatten(),
        ))
    }
}

impl TableScan for RemoteScanExec {
    fn table_schema(&self) -> SchemaRef {
        self.outlook.schema.clone()
    }

    fn projection(&self) -> &[usize] {
        &self.outlook.projection
    }

    fn filters(&self) -> &[Arc<dyn PhysicalExpr>] {
        &self.outlook.filters
    }

    /// No server knows the others' keys.
    fn keys(&self) -> Vec<Vec<usize>> {
        Vec::new()
    }

    fn profile(&self, columns: &[usize]) -> TableProfile {
        let TableProfile { statistics, sample } = self.outlook.profile.as_ref();
        let wanted = sample
            .iter()
            .enumerate()
            .map(|(column, values)| values.clone().filter(|_| columns.contains(&column)));
        TableProfile {
            statistics: statistics.clone(),
            sample: wanted.collect(),
        }
    }

    fn shards(&self) -> Option<Shards> {
        let workers = self.host.workers()?;
        Some(Shards {
            placement: if self.fragment.is_replicated {
                Placement::Replicated
            } else {
                Placement::Random
            },
            holders: self
                .fragment
                .holders()
                .iter()
                .map(|server| server.number % workers.count())
                .collect(),
            workers,
        })
    }

    fn reads_same_as(&self, other: &dyn TableScan) -> bool {
        (other as &dyn Any)
            .downcast_ref::<Self>()
            .is_some_and(|other| {
                let (own, theirs) = (&self.fragment, &other.fragment);
                (&own.query, own.holders()) == (&theirs.query, theirs.holders())
                    && own.query.ending.is_none()
                    && self.key_filters.is_empty()
                    && other.key_filters.is_empty()
            })
    }

    fn with_key_filters(&self, filters: Vec<KeyFilterInput>) -> Option<Plan> {
        let is_testable = |input: &KeyFilterInput| {
            let column: Arc<dyn PhysicalExpr> = Arc::new(Column::new("", input.column()));
            self.fragment.query.can_filter(input.column())
                && self.fragment.translator().exact(&column).is_some()
        };
        let mut scan = self.clone();
        scan.key_filters
            .extend(filters.into_iter().filter(is_testable));
        (self.takes_keys && scan.key_filters.len() > self.key_filters.len())
            .then(|| Arc::new(scan) as Plan)
    }
}
