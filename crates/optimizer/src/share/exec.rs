//! The plan node of each reader of a shared subplan.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties,
};

use super::kept::{Kept, keep, read};
use crate::exprs::{Expr, Plan, inputs};
use crate::runtime::{OncePerRun, properties, stream_of};

/// A subplan and its rows.
#[derive(Debug)]
pub(crate) struct Sharing {
    pub(crate) plan: Plan,
    pub(crate) number: usize,
    readers: usize,
    kept: OncePerRun<Vec<Kept>>,
}

impl Sharing {
    pub(crate) fn with_plan(&self, plan: Plan) -> Arc<Self> {
        Self::new(plan, self.number, self.readers)
    }

    pub(super) fn new(plan: Plan, number: usize, readers: usize) -> Arc<Self> {
        let kept = OncePerRun::default();
        Arc::new(Self {
            plan,
            number,
            readers,
            kept,
        })
    }
}

/// Every reader shows the subplan as its input. One whose input is replaced no longer shares.
#[derive(Debug)]
pub(crate) struct SharedExec {
    sharing: Arc<Sharing>,
    pub(crate) reader: usize,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl SharedExec {
    pub(super) fn plan(sharing: Arc<Sharing>, reader: usize, schema: SchemaRef) -> Plan {
        let partitions = sharing.plan.output_partitioning().partition_count();
        Arc::new(Self {
            sharing,
            reader,
            properties: properties(schema, partitions, EmissionType::Final),
            metrics: ExecutionPlanMetricsSet::new(),
        })
    }

    pub(crate) fn sharing(&self) -> &Arc<Sharing> {
        &self.sharing
    }

    /// The same reader of the subplan that has replaced its own.
    pub(crate) fn reading(&self, sharing: Arc<Sharing>) -> Plan {
        Self::plan(sharing, self.reader, self.schema())
    }

    /// A reader of its own of `plan`, whose columns it calls as `schema` does.
    pub(crate) fn alone(plan: Plan, schema: SchemaRef) -> Plan {
        Self::plan(Sharing::new(plan, 0, 1), 0, schema)
    }
}

impl DisplayAs for SharedExec {
    fn fmt_as(&self, format: DisplayFormatType, out: &mut fmt::Formatter) -> fmt::Result {
        if format != DisplayFormatType::TreeRender {
            write!(out, "{}: ", self.name())?;
        }
        write!(
            out,
            "subplan={}, reader={} of {}",
            self.sharing.number,
            self.reader + 1,
            self.sharing.readers
        )
    }
}

impl ExecutionPlan for SharedExec {
    fn name(&self) -> &str {
        "PlaitShared"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.sharing.plan]
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        let [plan] = inputs(children)?;
        Ok(Self::alone(plan, self.schema()))
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let (sharing, partitions) = (
            &self.sharing,
            self.properties.partitioning.partition_count(),
        );
        let (schema, batch_rows) = (self.schema(), context.session_config().batch_size());
        let work = || keep(sharing.plan.clone(), context, self.metrics.clone());
        let kept = sharing.kept.join(
            self.reader * partitions + partition,
            sharing.readers * partitions,
            work,
        )?;
        let rows = read(kept, partition, partitions, schema, batch_rows);
        Ok(stream_of(
            self.schema(),
            BaselineMetrics::new(&self.metrics, partition),
            rows,
        ))
    }
}
