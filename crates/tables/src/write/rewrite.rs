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
use datafusion::common::{Column, Result, internal_err};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{
    DmlStatement, Expr, LogicalPlan, LogicalPlanBuilder, Projection, TableType, WriteOp,
};
use datafusion::optimizer::AnalyzerRule;
use datafusion::physical_plan::ExecutionPlan;
use plaitdb_functions::{CheckedExpressions, SqlState};

use plaitdb_optimizer::SoundSubqueries;

use super::exec::Change;
use crate::provider::PlaitTable;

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
            WriteOp::Update => change_plan(statement, table, Change::Update)?,
            WriteOp::Delete => change_plan(statement, table, Change::Delete)?,
            _ => plan,
        };
        Ok(Transformed::yes(match self.check_expressions {
            true => CheckedExpressions.analyze(SoundSubqueries.analyze(plan, config)?, config)?,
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

fn change_plan(
    statement: &DmlStatement,
    table: &PlaitTable,
    change: Change,
) -> Result<LogicalPlan> {
    let (rows, new_values) = match (change, statement.input.as_ref()) {
        (Change::Update, LogicalPlan::Projection(set)) => (set.input.as_ref(), set.expr.as_slice()),
        (Change::Delete, rows) => (rows, [].as_slice()),
        _ => return unsupported_shape(),
    };
    let table = Arc::new(table.with_row_ids());
    let rows = with_row_ids(rows, &table)?;

    let column =
        |position: usize| Expr::Column(Column::from(rows.schema().qualified_field(position)));
    let row_id = column(table.definition.columns().len());
    let old_key = table
        .definition
        .key_columns()
        .iter()
        .map(|position| column(*position));
    let new_values = new_values.iter().map(|value| value.clone().unalias());
    let outputs = std::iter::once(row_id).chain(old_key).chain(new_values);
    let outputs = outputs
        .enumerate()
        .map(|(index, output)| output.alias(format!("change_{index}")))
        .collect();
    let changes = LogicalPlan::Projection(Projection::try_new(outputs, Arc::new(rows))?);

    let sink = Arc::new(ChangeSink {
        schema: changes.schema().inner().clone(),
        table,
        change,
    });
    let name = statement.table_name.clone();
    LogicalPlanBuilder::insert_into(changes, name, provider_as_source(sink), InsertOp::Append)?
        .build()
}

/// `rows`, a choice among the table's whole rows, with the row id after the columns.
fn with_row_ids(rows: &LogicalPlan, table: &Arc<PlaitTable>) -> Result<LogicalPlan> {
    match rows {
        LogicalPlan::TableScan(scan)
            if scan.projection.is_none() && scan.filters.is_empty() && scan.fetch.is_none() =>
        {
            LogicalPlanBuilder::scan(
                scan.table_name.clone(),
                provider_as_source(table.clone()),
                None,
            )?
            .build()
        }
        LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) | LogicalPlan::Limit(_) => {
            let inputs = rows
                .inputs()
                .into_iter()
                .map(|input| with_row_ids(input, table));
            rows.with_new_exprs(rows.expressions(), inputs.collect::<Result<_>>()?)
        }
        _ => unsupported_shape(),
    }
}

fn unsupported_shape<T>() -> Result<T> {
    SqlState::FEATURE_NOT_SUPPORTED
        .fail("UPDATE and DELETE cannot be prepared, or read from a join")
}

#[derive(Debug)]
struct ChangeSink {
    table: Arc<PlaitTable>,
    change: Change,
    schema: SchemaRef,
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
        _: &dyn Session,
        changes: Arc<dyn ExecutionPlan>,
        _: InsertOp,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self.table.write(self.change, changes))
    }
}
