//! The leaf through which a stage reads the rows of an earlier one.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet};
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures::stream::BoxStream;
use futures::{StreamExt, stream};

use crate::exprs::{Expr, Plan};
use crate::runtime::{batch_of, gathered, properties, stream_of};

/// What finished stages have left for one node.
pub trait Received: Send + Sync {
    /// One stream for each sender.
    fn open(&self, stage: usize, partition: usize) -> Vec<BoxStream<'static, Result<RecordBatch>>>;

    /// The size of what those stages have written for other nodes.
    fn shuffled_bytes(&self) -> usize;
}

/// Carries [`Received`] in a task's `SessionConfig`.
pub struct Inbox(pub Box<dyn Received>);

#[derive(Debug)]
pub(crate) struct ReceiveExec {
    pub(crate) stage: usize,
    properties: Arc<PlanProperties>,
}

impl ReceiveExec {
    pub(crate) fn plan(stage: usize, schema: SchemaRef, partitions: usize) -> Plan {
        Arc::new(Self {
            stage,
            properties: properties(schema, partitions, EmissionType::Incremental),
        })
    }
}

impl DisplayAs for ReceiveExec {
    fn fmt_as(&self, _: DisplayFormatType, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}: stage={}", self.name(), self.stage)
    }
}

impl ExecutionPlan for ReceiveExec {
    fn name(&self) -> &str {
        "PlaitReceive"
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
        _: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let (config, schema) = (context.session_config(), self.schema());
        let inbox = config
            .get_extension::<Inbox>()
            .ok_or_else(|| internal_datafusion_err!("the task has no inputs"))?;
        let rows = stream::iter(inbox.0.open(self.stage, partition))
            .flatten()
            .map(move |batch| {
                batch
                    .and_then(|batch| batch_of(&schema, batch.columns().to_vec(), batch.num_rows()))
            });
        let metrics = BaselineMetrics::new(&ExecutionPlanMetricsSet::new(), partition);
        Ok(stream_of(
            self.schema(),
            metrics,
            gathered(rows, config.batch_size()),
        ))
    }
}
