//! The join's plan node.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{JoinType, Result, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::statistics::StatisticsArgs;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties,
};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::JoinSpec;
use super::build::{Built, build, reservation};
use super::pass::{Pass, Running};
use super::spilled::BucketJoin;
use crate::estimate::statistics_of;
use crate::exprs::{Expr, Plan, inputs, listed};
use crate::runtime::{OncePerRun, gathered, properties, stream_of};

type Batches = BoxStream<'static, Result<RecordBatch>>;

/// A hash join that spills, shown as `PlaitJoin` in a plan.
///
/// Its first child is the left or *build* side, which it reads into a table. The second probes
/// that table, and the join has a partition for each of the second's. Either may be the table that
/// the query names first.
#[derive(Debug)]
pub struct JoinExec {
    pub(crate) build: Plan,
    pub(crate) probe: Plan,
    pub(crate) spec: Arc<JoinSpec>,
    built: OncePerRun<Built>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl JoinExec {
    /// With the build side on the left, so a query's `LEFT JOIN` may be [`JoinType::Right`] here.
    pub fn join_type(&self) -> JoinType {
        self.spec.kind
    }

    /// The pairs of columns that it equates, as positions in the build side and in the probe side.
    /// With none, it tries every pair of rows.
    pub fn key_columns(&self) -> Vec<(usize, usize)> {
        let keys = self.spec.keys.iter();
        keys.map(|key| (key.build, key.probe)).collect()
    }

    pub(crate) fn plan(build: Plan, probe: Plan, spec: impl Into<Arc<JoinSpec>>) -> Plan {
        let (spec, partitions) = (spec.into(), probe.output_partitioning().partition_count());
        Arc::new(Self {
            properties: properties(spec.schema.clone(), partitions, EmissionType::Both),
            build,
            probe,
            spec,
            built: OncePerRun::default(),
            metrics: ExecutionPlanMetricsSet::new(),
        })
    }
}

/// One partition's share of the work.
struct Partition {
    join: Running,
    sides: [Plan; 2],
    index: usize,
    count: usize,
    context: Arc<TaskContext>,
}

impl Partition {
    fn rows(self, built: Arc<Built>) -> Result<Batches> {
        let [build, probe] = &self.sides;
        let Built::InMemory { table, .. } = built.as_ref() else {
            let schema = build.schema();
            let buckets =
                (self.index..)
                    .step_by(self.count)
                    .map_while(move |bucket| match &*built {
                        Built::Spilled(buckets) => buckets.get(bucket)?.lock().take(),
                        Built::InMemory { .. } => None,
                    });
            let joined = stream::iter(buckets).map(move |sides| {
                let memory = reservation(&self.context);
                let bucket = BucketJoin::new(self.join.clone(), schema.clone(), sides, memory)?;
                Result::<_>::Ok(stream::try_unfold(bucket, |mut bucket| async {
                    Ok(bucket.next().await?.map(|rows| (rows, bucket)))
                }))
            });
            return Ok(joined.try_flatten().boxed());
        };
        let can_give_rows =
            table.table.rows.num_rows() > 0 || self.join.spec.keeps_unmatched_probe_rows();
        let input =
            match can_give_rows && self.index < probe.output_partitioning().partition_count() {
                true => probe.execute(self.index, self.context)?.boxed(),
                false => stream::empty().boxed(),
            };
        // The filters live as long as `built` does.
        let pass = (Pass::new(self.join, table.clone(), input), built);
        let rows = stream::try_unfold(pass, |mut pass| async {
            Ok(pass.0.next().await?.map(|rows| (rows, pass)))
        });
        Ok(rows.boxed())
    }
}

impl DisplayAs for JoinExec {
    fn fmt_as(&self, format: DisplayFormatType, out: &mut fmt::Formatter) -> fmt::Result {
        let (spec, build, probe) = (&self.spec, self.build.schema(), self.probe.schema());
        let keys = spec.keys.iter().map(|key| {
            let operator = if key.nulls_match {
                "IS NOT DISTINCT FROM"
            } else {
                "="
            };
            format!(
                "{} {operator} {}",
                build.field(key.build).name(),
                probe.field(key.probe).name()
            )
        });
        let mut parts = vec![format!("on=[{}]", listed(keys, ", "))];
        if spec.kind != JoinType::Inner {
            parts.insert(0, format!("join_type={}", spec.kind));
        }
        parts.extend(spec.strategy.map(|strategy| format!("strategy={strategy}")));
        parts.extend(
            spec.filter
                .iter()
                .map(|filter| format!("filter={}", filter.expression())),
        );
        let filters = spec
            .keys
            .iter()
            .filter_map(|key| Some(format!("#{}", key.filter?)));
        let filters = listed(filters, ", ");
        parts.extend((!filters.is_empty()).then(|| format!("makes_bloom=[{filters}]")));
        match format {
            DisplayFormatType::TreeRender => out.write_str(&parts.join("\n")),
            _ => write!(out, "{}: {}", self.name(), parts.join(", ")),
        }
    }
}

impl ExecutionPlan for JoinExec {
    fn name(&self) -> &str {
        "PlaitJoin"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.build, &self.probe]
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        let [build, probe] = inputs(children)?;
        Ok(Self::plan(build, probe, self.spec.clone()))
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        let filter = self.spec.filter.as_ref();
        filter.map_or(Ok(TreeNodeRecursion::Continue), |filter| {
            visit(filter.expression())
        })
    }

    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        Ok(statistics_of(self, self.spec.estimated_rows, args))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn execute(
        &self,
        index: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let metrics = BaselineMetrics::new(&self.metrics, index);
        let batch_rows = context.session_config().batch_size();
        let partition = Partition {
            join: Running {
                spec: self.spec.clone(),
                batch_rows,
                time: metrics.elapsed_compute().clone(),
            },
            sides: [self.build.clone(), self.probe.clone()],
            index,
            count: self.properties.partitioning.partition_count(),
            context: context.clone(),
        };
        let built = self.built.join(index, partition.count, || {
            build(
                partition.join.clone(),
                partition.sides.clone(),
                context.clone(),
                self.metrics.clone(),
            )
        })?;
        let rows = stream::once(async { partition.rows(built.get().await?) }).try_flatten();
        Ok(stream_of(
            self.schema(),
            metrics,
            gathered(rows, batch_rows),
        ))
    }
}
