//! The plan node that runs INSERT, UPDATE, DELETE or TRUNCATE as one transaction.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, UInt64Array};
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::statistics::{StatisticsArgs, StatisticsContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning,
    PlanProperties, execute_stream, execute_stream_partitioned,
};
use futures::{TryStreamExt, stream};
use plaitdb_functions::{Error, SqlState};

use super::load::sole_owner;
use super::rows::TableWriter;
use super::transaction::Writer;
use crate::catalog::TableDefinition;
use crate::control::StatementControl;
use crate::tables::Tables;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    Insert,
    Overwrite,
    Update,
    Delete,
    Truncate,
}

/// Changes a Plait table by the rows of its input, commits, and yields their `count`.
#[derive(Clone, Debug)]
pub struct WriteExec {
    tables: Arc<Tables>,
    table: Arc<TableDefinition>,
    change: Change,
    input: Arc<dyn ExecutionPlan>,
    properties: Arc<PlanProperties>,
}

impl WriteExec {
    pub(crate) fn new(
        tables: Arc<Tables>,
        table: Arc<TableDefinition>,
        change: Change,
        input: Arc<dyn ExecutionPlan>,
    ) -> Self {
        let schema = Schema::new(vec![Field::new("count", DataType::UInt64, false)]);
        let properties = Arc::new(PlanProperties::new(
            EquivalenceProperties::new(Arc::new(schema)),
            Partitioning::UnknownPartitioning(1),
            EmissionType::Final,
            Boundedness::Bounded,
        ));
        Self {
            tables,
            table,
            change,
            input,
            properties,
        }
    }

    async fn write(self, context: Arc<TaskContext>) -> Result<RecordBatch> {
        if self.input.boundedness().is_unbounded() {
            return SqlState::FEATURE_NOT_SUPPORTED
                .fail("a statement cannot store an endless input");
        }
        let control = StatementControl::of(context.session_config());
        let mut writer = self.tables.begin(control.clone()).await?;
        // Scans take their snapshot per context. This one is new, so they see every earlier writer.
        let context = Arc::new(TaskContext::new(
            context.task_id(),
            context.session_id(),
            context.session_config().clone(),
            context.scalar_functions().clone(),
            context.higher_order_functions().clone(),
            context.aggregate_functions().clone(),
            context.window_functions().clone(),
            context.runtime_env(),
        ));
        let mut count = 0;
        if matches!(self.change, Change::Overwrite | Change::Truncate) {
            let table = self.table.clone();
            count = writer
                .run(move |transaction| transaction.truncate(&table))
                .await?;
        }
        match self.change {
            Change::Insert | Change::Overwrite => {
                let statistics = StatisticsContext::new()
                    .compute(self.input.as_ref(), &StatisticsArgs::new())?;
                control.expect_rows(
                    statistics
                        .num_rows
                        .get_value()
                        .map_or(0, |rows| *rows as u64),
                );
                count = writer
                    .load(
                        &self.table,
                        execute_stream_partitioned(self.input.clone(), context)?,
                    )
                    .await?;
            }
            Change::Update | Change::Delete => {
                count = self
                    .change_rows(&mut writer, execute_stream(self.input.clone(), context)?)
                    .await?;
            }
            Change::Truncate => {}
        }
        writer.commit().await?;
        Ok(RecordBatch::try_new(
            self.schema(),
            vec![Arc::new(UInt64Array::from(vec![count]))],
        )?)
    }

    async fn change_rows(
        &self,
        writer: &mut Writer,
        mut changes: SendableRecordBatchStream,
    ) -> Result<u64, Error> {
        let rows = Arc::new(TableWriter::new(writer.transaction()?, &self.table)?);
        let apply = if self.change == Change::Update {
            TableWriter::update
        } else {
            TableWriter::delete
        };
        let mut count = 0;
        while let Some(batch) = changes.try_next().await? {
            count += batch.num_rows() as u64;
            let rows = rows.clone();
            writer
                .run(move |transaction| apply(&rows, transaction, &batch))
                .await?;
        }
        let rows = sole_owner(rows)?;
        writer
            .run(|transaction| rows.finish_change(transaction))
            .await?;
        Ok(count)
    }
}

impl DisplayAs for WriteExec {
    fn fmt_as(&self, format: DisplayFormatType, out: &mut fmt::Formatter) -> fmt::Result {
        if !matches!(format, DisplayFormatType::TreeRender) {
            write!(out, "{}: ", self.name())?;
        }
        write!(out, "table={}", self.table.name())
    }
}

impl ExecutionPlan for WriteExec {
    fn name(&self) -> &str {
        match self.change {
            Change::Insert => "PlaitInsert",
            Change::Overwrite => "PlaitOverwrite",
            Change::Update => "PlaitUpdate",
            Change::Delete => "PlaitDelete",
            Change::Truncate => "PlaitTruncate",
        }
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    /// Dealing batches out in turn would shuffle the rows, and sorted rows compress and prune best.
    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn with_new_children(
        self: Arc<Self>,
        mut children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let input = children
            .pop()
            .ok_or_else(|| internal_datafusion_err!("a write needs an input"))?;
        Ok(Arc::new(Self {
            input,
            ..self.as_ref().clone()
        }))
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn execute(
        &self,
        _partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let count = stream::once(self.clone().write(context));
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            count,
        )))
    }
}
