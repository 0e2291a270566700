//! The plan node that runs INSERT, UPDATE, DELETE or TRUNCATE.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, UInt64Array};
use datafusion::arrow::datatypes::{DataType, Field, Schema, UInt64Type};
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
use plaitdb_storage::RowId;

use super::rewrite::MAP_KEY_COLUMNS;
use super::{Changed, OnConflict, RowSink, Writer};
use crate::catalog::TableDefinition;
use crate::runs::Runs;
use crate::session::{Statement, Step};

/// What a [`WriteExec`] does with the rows of its input.
#[derive(Clone)]
pub enum Change {
    Insert,
    Upsert(OnConflict),
    Overwrite,
    /// Each row has all new values, then its id, then whatever else `RETURNING` needs.
    Update {
        assigned: Vec<usize>,
    },
    /// Each row has its id, or each map its labels and time, then whatever `RETURNING` needs.
    Delete,
    Truncate,
}

/// Changes a Plait table by the rows of its input, and yields their `count`.
#[derive(Clone)]
pub struct WriteExec {
    runs: Arc<Runs>,
    table: Arc<TableDefinition>,
    change: Change,
    returning: Option<RowSink>,
    input: Arc<dyn ExecutionPlan>,
    properties: Arc<PlanProperties>,
}

impl WriteExec {
    pub(crate) fn new(
        runs: Arc<Runs>,
        table: Arc<TableDefinition>,
        change: Change,
        returning: Option<RowSink>,
        input: Arc<dyn ExecutionPlan>,
    ) -> Self {
        let schema = Schema::new(vec![Field::new("count", DataType::UInt64, false)]);
        let properties = Arc::new(PlanProperties::new(
            EquivalenceProperties::new(Arc::new(schema)),
            Partitioning::UnknownPartitioning(1),
            EmissionType::Final,
            Boundedness::Bounded,
        ));
        runs.note_write();
        Self {
            runs,
            table,
            change,
            returning,
            input,
            properties,
        }
    }

    async fn run(self, context: Arc<TaskContext>) -> Result<RecordBatch> {
        if self.input.boundedness().is_unbounded() {
            return SqlState::FEATURE_NOT_SUPPORTED
                .fail("a statement cannot store an endless input");
        }
        let statement = self.runs.statement(&context)?;
        statement.note_target(self.table.id());
        // A `Connection` ends its statements itself. In a plain context that falls to this node.
        let scope = self.runs.take_scope(&statement);
        let mut outcome = self
            .write(&statement, context)
            .await
            .map_err(|error| statement.cause_of(error));
        if let Some(scope) = scope {
            if outcome.is_ok() {
                outcome = statement.finish_writes().await.and(outcome);
            }
            self.runs.forget(&statement);
            outcome = scope.end(outcome).await;
        }
        Ok(RecordBatch::try_new(
            self.schema(),
            vec![Arc::new(UInt64Array::from(vec![outcome?]))],
        )?)
    }

    async fn write(
        &self,
        statement: &Arc<Statement>,
        context: Arc<TaskContext>,
    ) -> Result<u64, Error> {
        let mut count = 0;
        if matches!(self.change, Change::Overwrite | Change::Truncate) {
            let table = self.table.clone();
            count = statement
                .write(move |writer| writer.truncate(&table))
                .await?;
        }
        match self.change {
            Change::Truncate => {}
            Change::Insert | Change::Overwrite => {
                let statistics = StatisticsContext::new()
                    .compute(self.input.as_ref(), &StatisticsArgs::new())?;
                statement.control.expect_rows(
                    statistics
                        .num_rows
                        .get_value()
                        .map_or(0, |rows| *rows as u64),
                );
                let inputs = execute_stream_partitioned(self.input.clone(), context)?;
                count = statement
                    .load(&self.table, inputs, self.returning.as_ref())
                    .await?;
            }
            _ => {
                let (mut input, own) = (
                    execute_stream(self.input.clone(), context)?,
                    Arc::new(self.clone()),
                );
                while let Some(batch) = input.try_next().await? {
                    let own = own.clone();
                    count += statement
                        .write(move |writer| own.apply(writer, batch.columns()))
                        .await?;
                }
            }
        }
        Ok(count)
    }

    fn apply(&self, writer: &mut Writer, input: &[ArrayRef]) -> Step<u64> {
        let (table, width) = (&self.table, self.table.columns().len());
        let (changed, others): (Changed, &[ArrayRef]) = match &self.change {
            Change::Upsert(rule) => (writer.upsert(table, input, rule)?, &[]),
            Change::Update { assigned } => (
                writer.update(table, &row_ids(&input[width]), &input[..width], assigned)?,
                &input[width + 1..],
            ),
            _ if table.map().is_some() => (
                Changed {
                    positions: writer.delete_maps(table, &input[..MAP_KEY_COLUMNS])?,
                    rows: Vec::new(),
                },
                &input[MAP_KEY_COLUMNS..],
            ),
            _ => (writer.delete(table, &row_ids(&input[0]))?, &input[1..]),
        };
        let count = changed.positions.len() as u64;
        if let (Some(sink), 1..) = (&self.returning, count) {
            sink(changed.beside(others)?)?;
        }
        Ok(count)
    }
}

fn row_ids(column: &ArrayRef) -> Vec<RowId> {
    column
        .as_primitive::<UInt64Type>()
        .values()
        .iter()
        .copied()
        .map(RowId)
        .collect()
}

impl fmt::Debug for WriteExec {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, out)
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
            Change::Upsert(_) => "PlaitUpsert",
            Change::Update { .. } => "PlaitUpdate",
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

    /// Without this the sort of an `INSERT … ORDER BY` would be dropped as needless.
    fn maintains_input_order(&self) -> Vec<bool> {
        vec![true]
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
        let count = stream::once(self.clone().run(context));
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            count,
        )))
    }
}
