//! Small steps on physical expressions and plans.

use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::scalar_subquery::ScalarSubqueryExpr;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::projection::ProjectionExec;

pub(crate) type Plan = Arc<dyn ExecutionPlan>;
pub(crate) type Expr = Arc<dyn PhysicalExpr>;

pub(crate) fn column(schema: &Schema, index: usize) -> Expr {
    Arc::new(Column::new(schema.field(index).name(), index))
}

pub(crate) fn columns(schema: &Schema) -> Vec<Expr> {
    (0..schema.fields().len())
        .map(|index| column(schema, index))
        .collect()
}

pub fn as_column(expr: &Expr) -> Option<usize> {
    expr.downcast_ref::<Column>().map(Column::index)
}

/// The columns that `exprs` read, in order and each once.
pub(crate) fn columns_read<'a>(exprs: impl IntoIterator<Item = &'a Expr>) -> Vec<usize> {
    let mut read = Vec::new();
    for expr in exprs {
        // The visitor cannot fail.
        let _ = expr.apply(|part| {
            read.extend(as_column(part));
            Ok(TreeNodeRecursion::Continue)
        });
    }
    read.sort_unstable();
    read.dedup();
    read
}

/// `expr` with each column replaced by its value.
pub(crate) fn substitute(expr: &Expr, value_of: impl Fn(usize) -> Option<Expr>) -> Result<Expr> {
    let replaced = expr.clone().transform_up(|part| match as_column(&part) {
        Some(index) => value_of(index)
            .map(Transformed::yes)
            .ok_or_else(|| internal_datafusion_err!("{part} is not available here")),
        None => Ok(Transformed::no(part)),
    })?;
    Ok(replaced.data)
}

pub(crate) fn inline(expr: &Expr, values: &[Expr]) -> Result<Expr> {
    substitute(expr, |index| values.get(index).cloned())
}

/// `expr` over rows of `schema`, whose columns were formerly those numbered in `layout`.
pub(crate) fn relocate(expr: &Expr, layout: &[usize], schema: &Schema) -> Result<Expr> {
    substitute(expr, |old| Some(column(schema, position(layout, old)?)))
}

pub(crate) fn position(layout: &[usize], wanted: usize) -> Option<usize> {
    layout.iter().position(|found| *found == wanted)
}

/// Where `item` is in `items`, to which it is added if it is new.
pub(crate) fn place<T: PartialEq>(items: &mut Vec<T>, item: T) -> usize {
    items
        .iter()
        .position(|known| *known == item)
        .unwrap_or_else(|| {
            items.push(item);
            items.len() - 1
        })
}

/// Such an expression can be serialized only within one of DataFusion's own nodes.
pub(crate) fn reads_subquery(expr: &Expr) -> bool {
    (expr.exists(|part| Ok(part.is::<ScalarSubqueryExpr>()))).unwrap_or(true)
}

/// Computes `exprs`, unless they are the input's columns as they stand.
pub(crate) fn project(input: Plan, exprs: Vec<Expr>) -> Result<Plan> {
    let schema = input.schema();
    if exprs
        .iter()
        .map(as_column)
        .eq((0..schema.fields().len()).map(Some))
    {
        return Ok(input);
    }
    let named = exprs.into_iter().enumerate().map(|(index, expr)| {
        let name = match as_column(&expr) {
            Some(read) => schema.field(read).name().clone(),
            None => format!("value{index}"),
        };
        (expr, name)
    });
    Ok(Arc::new(ProjectionExec::try_new(named, input)?))
}

/// Computes `exprs` under the names that `schema` gives them.
pub(crate) fn project_as(input: Plan, exprs: Vec<Expr>, schema: &Schema) -> Result<Plan> {
    let own = input.schema();
    if exprs
        .iter()
        .map(as_column)
        .eq((0..own.fields().len()).map(Some))
        && *own == *schema
    {
        return Ok(input);
    }
    let names = schema.fields().iter().map(|field| field.name().clone());
    let named = exprs.into_iter().zip(names);
    Ok(Arc::new(ProjectionExec::try_new_with_schema_metadata(
        named, input, schema,
    )?))
}

pub(crate) fn inputs<const N: usize>(children: Vec<Plan>) -> Result<[Plan; N]> {
    (children.try_into()).map_err(|_| internal_datafusion_err!("this node takes {N} inputs"))
}

pub(crate) fn listed(items: impl IntoIterator<Item = impl ToString>, separator: &str) -> String {
    let items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    items.join(separator)
}
