//! Expressions over rows that a statement holds in memory: those of RETURNING and ON CONFLICT.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{DFSchemaRef, ScalarValue};
use datafusion::datasource::{MemTable, provider_as_source};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, Filter, LogicalPlan, LogicalPlanBuilder, Projection, ident};
use datafusion::physical_plan::collect;
use plaitdb_tables::{Formula, RowFunction, keep_where, rows_of};

use crate::Result;
use crate::session::expressions::compiled;

#[derive(Clone)]
pub(crate) struct RowPlan {
    pub input: DFSchemaRef,
    pub filter: Option<Expr>,
    pub outputs: Vec<Expr>,
}

/// Columns that are known by their positions alone.
pub(crate) fn unnamed_rows(columns: Vec<ArrayRef>) -> Result<RecordBatch> {
    let fields = columns.iter().enumerate().map(|(position, column)| {
        Field::new(position.to_string(), column.data_type().clone(), true)
    });
    let (schema, count) = (
        Schema::new(fields.collect::<Vec<_>>()),
        columns.first().map_or(0, |column| column.len()),
    );
    Ok(rows_of(Arc::new(schema), columns, count)?)
}

pub(crate) fn evaluate(
    filters: &[Formula],
    outputs: &[Formula],
    rows: Vec<ArrayRef>,
    parameters: &[ScalarValue],
) -> Result<Vec<ArrayRef>> {
    let is_in_place = |(position, output): (usize, &Formula)| matches!(output, Formula::Column(column) if *column == position);
    if filters.is_empty()
        && outputs.len() == rows.len()
        && outputs.iter().enumerate().all(is_in_place)
    {
        return Ok(rows);
    }
    let only_picks = filters.is_empty()
        && outputs
            .iter()
            .all(|output| matches!(output, Formula::Column(_)));
    if only_picks {
        return Ok(outputs
            .iter()
            .filter_map(|output| {
                if let Formula::Column(column) = output {
                    rows.get(*column).cloned()
                } else {
                    None
                }
            })
            .collect());
    }
    let rows = keep_where(unnamed_rows(rows)?, filters, parameters)?;
    Ok(outputs
        .iter()
        .map(|output| output.values(&rows, parameters))
        .collect::<Result<_, _>>()?)
}

impl RowPlan {
    /// A query for the outputs of some batches of [`unnamed_rows`].
    pub(crate) fn over(&self, batches: Vec<RecordBatch>) -> Result<LogicalPlan> {
        let planned = || {
            self.input
                .fields()
                .iter()
                .enumerate()
                .map(|(position, field)| {
                    Field::new(position.to_string(), field.data_type().clone(), true)
                })
        };
        let schema = batches.first().map_or_else(
            || Arc::new(Schema::new(planned().collect::<Vec<_>>())),
            RecordBatch::schema,
        );
        let source = provider_as_source(Arc::new(MemTable::try_new(schema, vec![batches])?));
        let named = self
            .input
            .iter()
            .enumerate()
            .map(|(position, (table, field))| {
                ident(position.to_string()).alias_qualified(table.cloned(), field.name())
            });
        let mut rows = LogicalPlanBuilder::scan("written", source, None)?
            .project(named)?
            .build()?;
        if let Some(filter) = &self.filter {
            rows = LogicalPlan::Filter(Filter::try_new(filter.clone(), Arc::new(rows))?);
        }
        Ok(LogicalPlan::Projection(Projection::try_new(
            self.outputs.clone(),
            Arc::new(rows),
        )?))
    }

    pub(super) fn into_function(self, state: &SessionState) -> Result<RowFunction> {
        if !self.filter.iter().chain(&self.outputs).any(has_subquery) {
            let formulas = |exprs| -> Result<Vec<Formula>> {
                Ok(compiled(state, &self.input, exprs)?
                    .iter()
                    .map(|expr| Formula::new(expr, usize::MAX))
                    .collect())
            };
            let (filters, outputs) = (
                formulas(self.filter.iter().cloned().collect())?,
                formulas(self.outputs.clone())?,
            );
            return Ok(Arc::new(move |rows| {
                evaluate(&filters, &outputs, rows, &[])
            }));
        }
        let (state, runtime) = (state.clone(), tokio::runtime::Handle::current());
        Ok(Arc::new(move |rows| {
            runtime.block_on(async {
                let plan = state
                    .create_physical_plan(&self.over(vec![unnamed_rows(rows)?])?)
                    .await?;
                let batches = collect(plan.clone(), state.task_ctx()).await?;
                Ok(concat_batches(&plan.schema(), &batches)?.columns().to_vec())
            })
        }))
    }
}

pub(crate) fn has_subquery(expr: &Expr) -> bool {
    let found = expr.exists(|part| {
        Ok(matches!(
            part,
            Expr::ScalarSubquery(_)
                | Expr::InSubquery(_)
                | Expr::Exists(_)
                | Expr::SetComparison(_)
        ))
    });
    found.unwrap_or(true)
}
