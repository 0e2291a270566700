//! Small steps for building logical plans, which take columns exactly as they are named.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{
    Column, DFSchema, JoinConstraint, JoinType, NullEquality, Result, internal_datafusion_err,
};
use datafusion::functions::expr_fn::coalesce;
use datafusion::functions_window::row_number::row_number_udwf;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{
    Expr, Filter, Join, LogicalPlan, LogicalPlanBuilder, Operator, Projection, SortExpr,
    SubqueryAlias, Union, Values, Window, binary_expr, cast, lit,
};

pub(super) fn columns_of(schema: &DFSchema) -> Vec<Expr> {
    schema.columns().into_iter().map(Expr::Column).collect()
}

pub(super) fn column(name: &str) -> Column {
    Column::new_unqualified(name)
}

pub(super) fn project(input: LogicalPlan, exprs: Vec<Expr>) -> Result<LogicalPlan> {
    Projection::try_new(exprs, Arc::new(input)).map(LogicalPlan::Projection)
}

pub(super) fn alias(input: LogicalPlan, name: &str) -> Result<LogicalPlan> {
    SubqueryAlias::try_new(Arc::new(input), name).map(LogicalPlan::SubqueryAlias)
}

pub(super) fn filter(input: LogicalPlan, conditions: Vec<Expr>) -> Result<LogicalPlan> {
    match conjunction(conditions) {
        Some(all) => Filter::try_new(all, Arc::new(input)).map(LogicalPlan::Filter),
        None => Ok(input),
    }
}

pub(super) fn join(
    left: LogicalPlan,
    right: LogicalPlan,
    kind: JoinType,
    conditions: Vec<Expr>,
) -> Result<LogicalPlan> {
    let always = (kind != JoinType::Inner).then(|| lit(true));
    Ok(LogicalPlan::Join(Join::try_new(
        Arc::new(left),
        Arc::new(right),
        Vec::new(),
        conjunction(conditions).or(always),
        kind,
        JoinConstraint::On,
        NullEquality::NullEqualsNothing,
        false,
    )?))
}

pub(super) fn union(mut inputs: Vec<LogicalPlan>) -> Result<LogicalPlan> {
    if inputs.len() < 2 {
        return (inputs.pop()).ok_or_else(|| internal_datafusion_err!("a union needs an input"));
    }
    Union::try_new_with_loose_types(inputs.into_iter().map(Arc::new).collect())
        .map(LogicalPlan::Union)
}

/// Adds a column that counts the rows from 1.
pub(super) fn numbered(
    input: LogicalPlan,
    order: Vec<SortExpr>,
    name: &str,
) -> Result<LogicalPlan> {
    let mut numbering = WindowFunction::new(row_number_udwf(), Vec::new());
    numbering.params.order_by = order;
    Window::try_new(vec![Expr::from(numbering).alias(name)], Arc::new(input))
        .map(LogicalPlan::Window)
}

/// That the row `number` is among the `fetch` that follow the first `skip`.
pub(super) fn is_within(number: &str, skip: Option<Expr>, fetch: Option<Expr>) -> Vec<Expr> {
    let count = |rows: Expr| cast(rows, DataType::Int64);
    let mut rank = count(Expr::Column(column(number)));
    let mut conditions = Vec::new();
    if let Some(skip) = skip {
        rank = rank - coalesce(vec![count(skip), lit(0i64)]);
        conditions.push(rank.clone().gt(lit(0i64)));
    }
    // A NULL count is no limit.
    conditions.extend(fetch.map(|fetch| rank.lt_eq(count(fetch)).is_not_false()));
    conditions
}

pub(super) fn map_first_input(
    node: LogicalPlan,
    change: impl FnOnce(LogicalPlan) -> Result<LogicalPlan>,
) -> Result<LogicalPlan> {
    let mut change = Some(change);
    let node = node.map_children(|input| match change.take() {
        Some(change) => change(input).map(Transformed::yes),
        None => Ok(Transformed::no(input)),
    })?;
    Ok(node.data)
}

pub(super) fn same(left: Expr, right: Expr) -> Expr {
    binary_expr(left, Operator::IsNotDistinctFrom, right)
}

pub(super) fn conditions_of(join: &Join) -> Vec<Expr> {
    let keys = join
        .on
        .iter()
        .cloned()
        .map(|(left, right)| match join.null_equality {
            NullEquality::NullEqualsNull => same(left, right),
            NullEquality::NullEqualsNothing => left.eq(right),
        });
    let others = join
        .filter
        .iter()
        .cloned()
        .flat_map(split_conjunction_owned);
    keys.chain(others).collect()
}

/// Gives each of `values` the name of the column at its position in `schema`.
pub(super) fn named_as(values: impl IntoIterator<Item = Expr>, schema: &DFSchema) -> Vec<Expr> {
    let name = |(value, column): (Expr, Column)| match value.unalias() {
        Expr::Column(same) if same == column => Expr::Column(same),
        other => other.alias_qualified(column.relation, column.name),
    };
    values.into_iter().zip(schema.columns()).map(name).collect()
}

/// Each row as a projection of its own, which `finish` may rewrite.
pub(super) fn values_as_union(
    values: &Values,
    mut finish: impl FnMut(LogicalPlan) -> Result<LogicalPlan>,
) -> Result<LogicalPlan> {
    let rows = values.values.iter().map(|row| {
        let one_row = LogicalPlanBuilder::empty(true).build()?;
        finish(project(one_row, named_as(row.clone(), &values.schema))?)
    });
    union(rows.collect::<Result<_>>()?)
}

/// The columns of outer queries that `plan` reads, each once.
pub fn outer_references(plan: &LogicalPlan) -> Result<Vec<Column>> {
    let mut found = Vec::new();
    plan.apply(|node| {
        node.apply_expressions(|expr| {
            expr.apply(|part| {
                if let Expr::OuterReferenceColumn(_, column) = part
                    && !found.contains(column)
                {
                    found.push(column.clone());
                }
                Ok(TreeNodeRecursion::Continue)
            })
        })
    })?;
    Ok(found)
}

/// Replaces each part of `expr` that `replacement` has a value for.
pub(super) fn replace(
    expr: Expr,
    mut replacement: impl FnMut(&Expr) -> Option<Expr>,
) -> Result<Expr> {
    let replaced = expr.transform_up(|part| {
        Ok(replacement(&part).map_or_else(|| Transformed::no(part), Transformed::yes))
    })?;
    Ok(replaced.data)
}

/// Replaces each column of `schema` with the value at its position.
pub(super) fn inline(expr: Expr, schema: &DFSchema, values: &[Expr]) -> Result<Expr> {
    replace(expr, |part| {
        let position = schema.maybe_index_of_column(part.try_as_col()?)?;
        Some(values.get(position)?.clone().unalias())
    })
}
