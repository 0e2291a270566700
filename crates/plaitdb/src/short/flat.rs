//! A plan over one table, reduced to expressions over that table's columns.

use std::sync::Arc;

use datafusion::arrow::datatypes::Field;
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{Expr, LogicalPlan, SortExpr, ident};
use plaitdb_tables::{PlaitTable, TableDefinition};

pub(super) struct Flat {
    pub table: Arc<TableDefinition>,
    pub outputs: Vec<Expr>,
    pub filters: Vec<Expr>,
    pub order: Vec<SortExpr>,
    /// How many rows to skip, and how many to fetch.
    pub limit: Option<[Option<Expr>; 2]>,
}

/// Columns are named by their positions.
pub(super) fn column_at(position: usize) -> Expr {
    ident(position.to_string())
}

/// `expr`, which reads `schema`, with each column replaced by its value.
pub(super) fn inlined(expr: &Expr, schema: &DFSchema, values: &[Expr]) -> Option<Expr> {
    let replaced = expr
        .clone()
        .unalias_nested()
        .data
        .transform_up(|part| match &part {
            Expr::Column(column) => Ok(Transformed::yes(
                values[schema.index_of_column(column)?].clone(),
            )),
            _ => Ok(Transformed::no(part)),
        });
    Some(replaced.ok()?.data)
}

pub(super) fn flatten(plan: &LogicalPlan) -> Option<Flat> {
    if let LogicalPlan::TableScan(scan) = plan {
        (scan.projection.is_none() && scan.filters.is_empty() && scan.fetch.is_none())
            .then_some(())?;
        let table = source_as_provider(&scan.source)
            .ok()?
            .downcast_ref::<PlaitTable>()?
            .definition()
            .clone();
        let outputs = (0..table.columns().len()).map(column_at).collect();
        return Some(Flat {
            table,
            outputs,
            filters: Vec::new(),
            order: Vec::new(),
            limit: None,
        });
    }
    let [input] = plan.inputs()[..] else {
        return None;
    };
    let mut flat = flatten(input)?;
    let inline = |expr: &Expr| inlined(expr, input.schema(), &flat.outputs);
    match plan {
        LogicalPlan::SubqueryAlias(_) => {}
        LogicalPlan::Projection(projection) => {
            flat.outputs = projection.expr.iter().map(inline).collect::<Option<_>>()?
        }
        _ if flat.limit.is_some() => return None,
        LogicalPlan::Filter(filter) => flat.filters.push(inline(&filter.predicate)?),
        LogicalPlan::Sort(sort) if sort.fetch.is_none() => {
            flat.order = sort
                .expr
                .iter()
                .map(|key| Some(key.with_expr(inline(&key.expr)?)))
                .collect::<Option<_>>()?
        }
        LogicalPlan::Limit(limit) => {
            flat.limit = Some([&limit.skip, &limit.fetch].map(|count| {
                count
                    .as_deref()
                    .map(|count| count.clone().unalias_nested().data)
            }))
        }
        _ => return None,
    }
    Some(flat)
}

/// Some of a table's columns, named as [`column_at`] names them.
pub(super) fn fields_of(
    table: &TableDefinition,
    columns: impl IntoIterator<Item = usize>,
) -> Vec<Field> {
    columns
        .into_iter()
        .map(|column| {
            table.columns()[column]
                .field()
                .with_name(column.to_string())
        })
        .collect()
}

pub(super) fn position_of(expr: &Expr) -> Option<usize> {
    expr.try_as_col()?.name.parse().ok()
}
