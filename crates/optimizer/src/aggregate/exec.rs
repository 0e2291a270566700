//! The aggregate's plan node.

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, Statistics};
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::metrics::{
    BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet, Time,
};
use datafusion::physical_plan::statistics::StatisticsArgs;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties,
};
use futures::{TryStreamExt, stream};
use parking_lot::Mutex;

use super::GroupSpec;
use super::merge::{Finisher, Lot, deal};
use super::partial::{reduce, reservation};
use super::table::Stages;
use crate::estimate::statistics_of;
use crate::exprs::{Expr, Plan, inputs, listed};
use crate::runtime::{
    BUCKETS, BucketWriter, OncePerRun, gathered, properties, read_in_parallel, stream_of,
};

/// A grouped aggregate that spills, shown as `PlaitAggregate` in a plan.
///
/// It gives each group once, in one of as many partitions as its input has. One `GROUP BY` may
/// become several of these, such as one beneath a join and one above it.
#[derive(Debug)]
pub struct GroupExec {
    pub(crate) input: Plan,
    pub(crate) spec: Arc<GroupSpec>,
    reduced: OncePerRun<Reduced>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

struct Reduced {
    stages: Arc<Stages>,
    lots: Mutex<Vec<Vec<Lot>>>,
    memory: Arc<MemoryReservation>,
}

impl GroupExec {
    /// The positions of the input's columns that it groups by. Its output starts with them.
    pub fn key_columns(&self) -> Vec<usize> {
        self.spec.keys.iter().map(|key| key.column).collect()
    }

    pub(crate) fn plan(input: Plan, spec: impl Into<Arc<GroupSpec>>) -> Plan {
        let (spec, partitions) = (spec.into(), input.output_partitioning().partition_count());
        Arc::new(Self {
            properties: properties(spec.schema.clone(), partitions, EmissionType::Final),
            input,
            spec,
            reduced: OncePerRun::default(),
            metrics: ExecutionPlanMetricsSet::new(),
        })
    }

    fn reduce(
        &self,
        context: Arc<TaskContext>,
        time: Time,
    ) -> impl Future<Output = Result<Reduced>> + use<> {
        let (input, spec, metrics) = (self.input.clone(), self.spec.clone(), self.metrics.clone());
        let partitions = self.properties.partitioning.partition_count();
        async move {
            let ([first, second], batch_rows) =
                (spec.stages()?, context.session_config().batch_size());
            let buckets = Arc::new(BucketWriter::new(
                first.schema.clone(),
                BUCKETS,
                &context,
                &metrics,
            ));
            let stages = Arc::new(Stages {
                first,
                second,
                batch_rows,
            });
            let read = |rows| {
                reduce(
                    stages.clone(),
                    rows,
                    reservation(&context),
                    buckets.clone(),
                    time.clone(),
                )
            };
            let mut partials = read_in_parallel(&input, &context, read).await?;
            let lots = Mutex::new(deal(&stages, &mut partials, &buckets, partitions).await?);
            let memory = Arc::new(reservation(&context));
            partials
                .iter()
                .for_each(|partial| memory.grow(partial.memory.free()));
            Ok(Reduced {
                stages,
                lots,
                memory,
            })
        }
    }
}

impl DisplayAs for GroupExec {
    fn fmt_as(&self, format: DisplayFormatType, out: &mut fmt::Formatter) -> fmt::Result {
        let spec = &self.spec;
        let keys = |determined| {
            let keys = spec.keys.iter().zip(spec.schema.fields());
            listed(
                keys.filter(|(key, _)| key.is_determined == determined)
                    .map(|(_, field)| field.name()),
                ", ",
            )
        };
        let mut parts = vec![format!("by=[{}]", keys(false))];
        parts.extend(
            Some(keys(true))
                .filter(|keys| !keys.is_empty())
                .map(|keys| format!("carried=[{keys}]")),
        );
        if !spec.calls.is_empty() {
            parts.push(format!(
                "calls=[{}]",
                listed(spec.calls.iter().map(|call| call.function.name()), ", ")
            ));
        }
        parts.extend(spec.takes_states.then(|| "takes_states".to_owned()));
        parts.extend(spec.gives_states.then(|| "gives_states".to_owned()));
        match format {
            DisplayFormatType::TreeRender => out.write_str(&parts.join("\n")),
            _ => write!(out, "{}: {}", self.name(), parts.join(", ")),
        }
    }
}

impl ExecutionPlan for GroupExec {
    fn name(&self) -> &str {
        "PlaitAggregate"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        let [input] = inputs(children)?;
        Ok(Self::plan(input, self.spec.clone()))
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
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
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let (baseline, metrics) = (
            BaselineMetrics::new(&self.metrics, partition),
            self.metrics.clone(),
        );
        let (time, batch_rows) = (
            baseline.elapsed_compute().clone(),
            context.session_config().batch_size(),
        );
        let partitions = self.properties.partitioning.partition_count();
        let reduced = self.reduced.join(partition, partitions, || {
            self.reduce(context.clone(), time.clone())
        })?;
        let rows = stream::once(async move {
            let reduced = reduced.get().await?;
            let finisher = Finisher {
                stages: reduced.stages.clone(),
                lots: std::mem::take(&mut reduced.lots.lock()[partition]).into(),
                lot_memory: reduced.memory.clone(),
                context,
                metrics,
                time,
                ready: None,
            };
            Result::<_>::Ok(stream::try_unfold(finisher, |mut finisher| async {
                Ok(finisher.next().await?.map(|rows| (rows, finisher)))
            }))
        });
        Ok(stream_of(
            self.schema(),
            baseline,
            gathered(rows.try_flatten(), batch_rows),
        ))
    }
}
