//! Counts the rows that one of DataFusion's window operators holds against the memory limit.
//!
//! That operator keeps all of its input and reserves nothing, so it would run into the system's limit.

use std::fmt;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::windows::WindowAggExec;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures::StreamExt;

use crate::exprs::{Expr, Plan, inputs};
use crate::runtime::bytes_of;

pub(crate) fn charge_windows(plan: Plan) -> Result<Plan> {
    let charged = plan.transform_up(|node| match node.is::<WindowAggExec>() {
        true => {
            node.map_children(|input| Ok(Transformed::yes(Arc::new(ChargeExec { input }) as _)))
        }
        false => Ok(Transformed::no(node)),
    })?;
    Ok(charged.data)
}

#[derive(Debug)]
pub(crate) struct ChargeExec {
    pub(crate) input: Plan,
}

impl DisplayAs for ChargeExec {
    fn fmt_as(&self, _: DisplayFormatType, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(self.name())
    }
}

impl ExecutionPlan for ChargeExec {
    fn name(&self) -> &str {
        "PlaitChargeMemory"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.input.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    fn maintains_input_order(&self) -> Vec<bool> {
        vec![true]
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        let [input] = inputs(children)?;
        Ok(Arc::new(Self { input }))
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
        let memory =
            MemoryConsumer::new("a window over whole partitions").register(context.memory_pool());
        let charged = self.input.execute(partition, context)?.map(move |batch| {
            // The operator ends by copying them into one batch.
            batch.and_then(|batch| memory.try_grow(2 * bytes_of(&batch)).map(|()| batch))
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            charged,
        )))
    }
}
