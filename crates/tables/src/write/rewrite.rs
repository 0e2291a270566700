//! Turns UPDATE and DELETE on a Plait table into a query for row ids and new values.
//!
//! DataFusion's own hooks for them pass only the conditions that it finds in the optimized plan,
//! so `WHERE false` or a subquery would change every row. Its hook for INSERT passes a whole
//! plan. So the query is "inserted" into a sink that makes the change, which works under any
//! query planner.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, Result, TableReference, internal_err};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{
    DmlStatement, Expr, LogicalPlan, LogicalPlanBuilder, Projection, TableType, WriteOp,
};
use datafusion::optimizer::AnalyzerRule;
use datafusion::physical_plan::ExecutionPlan;
use plaitdb_functions::{CheckedExpressions, SqlState};

use plaitdb_optimizer::internal::Decorrelate;

use super::{Change, RowSink};
use crate::provider::{PlaitTable, ROW_ID_COLUMN};
use crate::session::RowLock;

/// A map's labels and its time.
pub(super) const MAP_KEY_COLUMNS: usize = 3;

/// The analyzer rule that makes UPDATE and DELETE work on Plait tables.
#[derive(Debug, Default)]
pub struct RowChanges {
    check_expressions: bool,
}

impl RowChanges {
    /// For a session that lacks Plait's other rules: a statement that changes a Plait table gets
    /// checked arithmetic and casts, and sound subqueries, all the same.
    pub fn with_checked_expressions() -> Self {
        Self {
            check_expressions: true,
        }
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &ConfigOptions,
    ) -> Result<Transformed<LogicalPlan>> {
        let LogicalPlan::Dml(statement) = &plan else {
            return Ok(Transformed::no(plan));
        };
        let provider = source_as_provider(&statement.target).ok();
        let Some(table) = provider
            .as_ref()
            .and_then(|provider| provider.downcast_ref::<PlaitTable>())
        else {
            return Ok(Transformed::no(plan));
        };
        let plan = match statement.op {
            WriteOp::Update | WriteOp::Delete => change_plan(statement, table)?,

            _ => plan,
        };
        Ok(Transformed::yes(match self.check_expressions {
            true => CheckedExpressions.analyze(Decorrelate.analyze(plan, config)?, config)?,
            false => plan,
        }))
    }
}

impl AnalyzerRule for RowChanges {
    fn name(&self) -> &str {
        "plait_row_changes"
    }

    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        Ok(plan.transform_up(|plan| self.rewrite(plan, config))?.data)
    }
}

/// For a statement that DataFusion has planned.
fn change_plan(statement: &DmlStatement, table: &PlaitTable) -> Result<LogicalPlan> {
    let (rows, new_values) = match (&statement.op, statement.input.as_ref()) {
        (WriteOp::Update, LogicalPlan::Projection(set)) => {
            (set.input.as_ref(), set.expr.as_slice())
        }
        (WriteOp::Delete, rows) => (rows, [].as_slice()),
        _ => return unsupported_shape(),
    };
    let (rows, identity) = identify_rows(rows, table, statement.op == WriteOp::Delete)?;
    let mut outputs: Vec<Expr> = new_values
        .iter()
        .map(|value| value.clone().unalias())
        .collect();
    let is_kept = |position: usize| {
        outputs[position]
            .try_as_col()
            .and_then(|column| rows.schema().maybe_index_of_column(column))
            == Some(position)
    };
    let assigned: Vec<usize> = (0..outputs.len())
        .filter(|position| !is_kept(*position))
        .collect();
    assigned
        .iter()
        .try_for_each(|position| table.definition.columns()[*position].check_assignable())?;
    let change = if statement.op == WriteOp::Update {
        Change::Update { assigned }
    } else {
        Change::Delete
    };
    outputs.extend(identity);
    write_plan(
        rows,
        outputs,
        statement.table_name.clone(),
        table,
        change,
        None,
    )
}

/// A plan that makes `change` to `table`, with `outputs` computed for each of `rows`.
pub fn write_plan(
    rows: LogicalPlan,
    outputs: Vec<Expr>,
    name: TableReference,
    table: &PlaitTable,
    change: Change,
    returning: Option<RowSink>,
) -> Result<LogicalPlan> {
    let outputs = outputs
        .into_iter()
        .enumerate()
        .map(|(index, output)| output.alias(format!("change_{index}")));
    let changes = LogicalPlan::Projection(Projection::try_new(outputs.collect(), Arc::new(rows))?);
    let sink = Arc::new(ChangeSink {
        schema: changes.schema().inner().clone(),
        table: PlaitTable::new(
            table.session.clone(),
            table.definition.clone(),
            Default::default(),
        ),
        change,
        returning,
    });
    LogicalPlanBuilder::insert_into(changes, name, provider_as_source(sink), InsertOp::Append)?
        .build()
}

/// The rows of `table` that are to be changed, and what tells which each is.
pub fn identify_rows(
    rows: &LogicalPlan,
    table: &PlaitTable,
    deletes: bool,
) -> Result<(LogicalPlan, Vec<Expr>)> {
    if deletes && table.definition.map().is_some() {
        return Ok((
            rows.clone(),
            rows.schema()
                .columns()
                .into_iter()
                .take(MAP_KEY_COLUMNS)
                .map(Expr::Column)
                .collect(),
        ));
    }
    let (rows, id) = expose_row_ids(rows, ROW_ID_COLUMN, RowLock::default())?;
    Ok((rows, vec![Expr::Column(id)]))
}

/// Adds a column of the given `name` to `rows`, with the row ids of the table that comes first in
/// them. They must be that table's whole rows, filtered and joined at most.
pub fn expose_row_ids(
    rows: &LogicalPlan,
    name: &str,
    lock: RowLock,
) -> Result<(LogicalPlan, Column)> {
    let rows = with_row_ids(rows, name, lock)?;
    let column = Column::from(rows.schema().qualified_field_with_unqualified_name(name)?);
    Ok((rows, column))
}

fn with_row_ids(rows: &LogicalPlan, name: &str, lock: RowLock) -> Result<LogicalPlan> {
    match rows {
        LogicalPlan::TableScan(scan)
            if scan.projection.is_none() && scan.filters.is_empty() && scan.fetch.is_none() =>
        {
            let provider = source_as_provider(&scan.source)?;
            let Some(table) = provider.downcast_ref::<PlaitTable>() else {
                return unsupported_shape();
            };
            table.definition.refuse_if_map(
                "UPDATE or row locks; insert a map with the same labels and time instead",
            )?;
            let source = provider_as_source(Arc::new(table.with_row_ids(name, lock)));
            LogicalPlanBuilder::scan(scan.table_name.clone(), source, None)?.build()
        }
        LogicalPlan::Filter(_)
        | LogicalPlan::SubqueryAlias(_)
        | LogicalPlan::Limit(_)
        | LogicalPlan::Join(_) => {
            let mut inputs: Vec<LogicalPlan> = rows.inputs().into_iter().cloned().collect();
            inputs[0] = with_row_ids(&inputs[0], name, lock)?;
            rows.with_new_exprs(rows.expressions(), inputs)
        }
        _ => unsupported_shape(),
    }
}

fn unsupported_shape<T>() -> Result<T> {
    SqlState::FEATURE_NOT_SUPPORTED
        .fail("this UPDATE or DELETE needs a Plait connection, and a stored table as its target")
}

struct ChangeSink {
    table: PlaitTable,
    change: Change,
    returning: Option<RowSink>,
    schema: SchemaRef,
}

impl std::fmt::Debug for ChangeSink {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_tuple("ChangeSink")
            .field(self.table.definition.name())
            .finish()
    }
}

#[async_trait]
impl TableProvider for ChangeSink {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        _: &dyn Session,
        _: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        internal_err!("the sink of an UPDATE or DELETE cannot be read")
    }

    async fn insert_into(
        &self,
        planner: &dyn Session,
        changes: Arc<dyn ExecutionPlan>,
        _: InsertOp,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self.table.write(
            planner,
            self.change.clone(),
            self.returning.clone(),
            changes,
        ))
    }
}
