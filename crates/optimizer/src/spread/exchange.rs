//! The plan node where rows pass between the nodes of a cluster.

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, internal_err};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::LexOrdering;
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::metrics::{
    BaselineMetrics, ExecutionPlanMetricsSet, MetricBuilder, MetricsSet,
};
use datafusion::physical_plan::sorts::streaming_merge::StreamingMergeBuilder;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties,
};
use futures::{StreamExt, TryStreamExt, stream};

use super::stages::cut;
use super::{Received, WorkerSet, Workers};
use crate::exprs::{Expr, Plan, inputs, listed};
use crate::runtime::{OncePerRun, properties, stream_of};

#[derive(Clone, Debug)]
pub(crate) enum Movement {
    /// To the coordinator. The workers' parts of each partition are merged in this order.
    Gather(Arc<dyn Workers>, Option<LexOrdering>),
    Broadcast,
    /// To where a table that is placed by these columns would have them.
    Hash(Vec<usize>),
    /// To each worker whose build side may have the key.
    Directed {
        build: usize,
        probe: usize,
    },
    /// Nowhere. The rows are made in an earlier stage, so that their keys are known in time.
    Keep,
}

#[derive(Clone, Debug)]
pub(crate) enum Senders {
    Coordinator,
    Workers(WorkerSet),
    /// Whichever workers read the rows.
    Readers,
}

/// Has as many partitions as its input. Only one that gathers is run as it stands.
#[derive(Debug)]
pub(crate) struct ExchangeExec {
    pub(crate) input: Plan,
    pub(crate) movement: Movement,
    pub(crate) senders: Senders,
    received: OncePerRun<Box<dyn Received>>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl ExchangeExec {
    pub(crate) fn plan(input: Plan, movement: Movement, senders: Senders) -> Plan {
        let properties = match movement {
            Movement::Gather(..) => input.properties().clone(),
            _ => properties(
                input.schema(),
                input.output_partitioning().partition_count(),
                EmissionType::Final,
            ),
        };
        Arc::new(Self {
            input,
            movement,
            senders,
            received: OncePerRun::default(),
            properties,
            metrics: ExecutionPlanMetricsSet::new(),
        })
    }

    /// Whether its input is part of the same job as its reader, and runs on workers.
    pub(crate) fn is_between_workers(&self) -> bool {
        !matches!(self.movement, Movement::Gather(..))
            && !matches!(self.senders, Senders::Coordinator)
    }
}

impl DisplayAs for ExchangeExec {
    fn fmt_as(&self, format: DisplayFormatType, out: &mut fmt::Formatter) -> fmt::Result {
        if format != DisplayFormatType::TreeRender {
            write!(out, "{}: ", self.name())?;
        }
        let schema = self.schema();
        let names = |columns: &[usize]| {
            listed(
                columns.iter().map(|column| schema.field(*column).name()),
                ", ",
            )
        };
        match &self.movement {
            Movement::Gather(..) => out.write_str("gather"),
            Movement::Broadcast => out.write_str("broadcast"),
            Movement::Hash(columns) => write!(out, "hash=[{}]", names(columns)),
            Movement::Directed { probe, .. } => write!(out, "directed=[{}]", names(&[*probe])),
            Movement::Keep => out.write_str("keep"),
        }?;
        match &self.senders {
            Senders::Coordinator => out.write_str(", from the coordinator"),
            Senders::Workers(workers) => write!(
                out,
                ", workers=[{}]",
                listed(workers.iter().map(|worker| worker + 1), ", ")
            ),
            Senders::Readers => Ok(()),
        }
    }
}

impl ExecutionPlan for ExchangeExec {
    fn name(&self) -> &str {
        "PlaitExchange"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    fn maintains_input_order(&self) -> Vec<bool> {
        vec![matches!(self.movement, Movement::Gather(..))]
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        let [input] = inputs(children)?;
        Ok(Self::plan(
            input,
            self.movement.clone(),
            self.senders.clone(),
        ))
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn metrics(&self) -> Option<MetricsSet> {
        matches!(self.movement, Movement::Gather(..)).then(|| self.metrics.clone_inner())
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let Movement::Gather(workers, order) = &self.movement else {
            return internal_err!("this exchange runs only as part of a stage");
        };
        let received = self.received.join(
            partition,
            self.properties.partitioning.partition_count(),
            || {
                let (stages, workers, context) = (cut(self), workers.clone(), context.clone());
                let sent = MetricBuilder::new(&self.metrics).global_counter("shuffled_bytes");
                async move {
                    workers
                        .run(stages?, context)
                        .await
                        .inspect(|received| sent.add(received.shuffled_bytes()))
                }
            },
        )?;
        let (schema, order) = (self.schema(), order.clone());
        let rows = stream::once(async move {
            let parts = received.get().await?.open(0, partition);
            let Some(order) = order.filter(|_| parts.len() > 1) else {
                return Result::<_>::Ok(stream::iter(parts).flatten().boxed());
            };
            let parts = parts
                .into_iter()
                .map(|part| Box::pin(RecordBatchStreamAdapter::new(schema.clone(), part)) as _);
            let merged = StreamingMergeBuilder::new()
                .with_streams(parts.collect())
                .with_schema(schema.clone())
                .with_expressions(&order)
                .with_metrics(BaselineMetrics::new(
                    &ExecutionPlanMetricsSet::new(),
                    partition,
                ))
                .with_batch_size(context.session_config().batch_size())
                .with_reservation(
                    MemoryConsumer::new("a merge of workers' rows").register(context.memory_pool()),
                )
                .build()?;
            Ok(merged.boxed())
        });
        Ok(stream_of(
            self.schema(),
            BaselineMetrics::new(&self.metrics, partition),
            rows.try_flatten(),
        ))
    }
}
