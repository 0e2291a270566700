//! Turns subqueries into joins, whatever their shape and however far up they reach.
//!
//! The innermost go first. [`lift`] moves a subquery's references to the query just outside it
//! into the conditions of a join, and [`attach`] makes that join. References to queries further
//! out count as constants until their turn comes. Only scalar subqueries without outer references
//! are left to DataFusion.

mod attach;
mod domain;
mod grouping_sets;
mod joins;
mod lift;
mod limits;
mod only_value;
mod plans;
mod recursion;
mod repeatable;
mod totals;

use std::cell::Cell;
use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, JoinType, Result, ScalarValue, not_impl_err, plan_err};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{Expr, Join, LogicalPlan, SortExpr, Subquery, lit, not_exists};
use datafusion::optimizer::AnalyzerRule;

use attach::Outer;
pub(crate) use only_value::only_value;
pub use plans::outer_references;
use plans::{
    column, columns_of, conditions_of, filter, join, map_first_input, named_as, project, union,
    values_as_union,
};
pub use repeatable::{with_input_kept, with_volatile_queries_kept};

/// An analyzer rule that turns subqueries and lateral joins into plain joins.
#[derive(Debug)]
pub struct Decorrelate;

impl AnalyzerRule for Decorrelate {
    fn name(&self) -> &str {
        "plait_decorrelate"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let (names, mut changed) = (Names::default(), false);
        let rewritten = plan.transform_up_with_subqueries(|node| {
            let node = match limits::with_visible_order(with_plain_first_input(node)?, &names)? {
                LogicalPlan::Join(join) if is_lateral(&join.right) || has_subquery(&join)? => {
                    rewrite_join(join, &names)?
                }
                LogicalPlan::Limit(limit) if limits::would_lose_its_sort(&limit) => {
                    limits::as_filter(&limit, &names)?
                }
                node if has_expression_to_join(&node)? => rewrite_node(node, &names)?,
                // Joins can make columns nullable, and each node above has its own copy of that.
                node if changed => node.recompute_schema()?,
                node => return Ok(Transformed::yes(node)),
            };
            changed = true;
            Ok(Transformed::yes(node))
        })?;
        Ok(rewritten.data)
    }
}

/// Hands out names that no query uses.
#[derive(Default)]
struct Names(Cell<usize>);

impl Names {
    fn next(&self) -> String {
        self.0.set(self.0.get() + 1);
        format!("__sub{}", self.0.get())
    }
}

fn becomes_join(expr: &Expr) -> Result<bool> {
    Ok(match expr {
        Expr::Exists(_) | Expr::InSubquery(_) | Expr::SetComparison(_) => true,
        Expr::ScalarSubquery(scalar) => {
            !scalar.outer_ref_columns.is_empty()
                || !is_plain_scalar(&scalar.subquery)
                || !outer_references(&scalar.subquery)?.is_empty()
        }
        _ => false,
    })
}

/// Whether DataFusion can run it as it is, which takes exactly one row. It fails at once on a second,
/// and where there may be none, takes a column that it finds to have no NULLs for a value that has none.
fn is_plain_scalar(rows: &LogicalPlan) -> bool {
    let mut source = rows;
    while let LogicalPlan::Projection(projection) = source {
        source = &projection.input;
    }
    match source {
        LogicalPlan::Aggregate(total) => total.group_expr.is_empty(),
        LogicalPlan::EmptyRelation(none) => none.produce_one_row,
        _ => false,
    }
}

fn has_expression_to_join(node: &LogicalPlan) -> Result<bool> {
    // DataFusion computes these before any subquery has run.
    let is_early = matches!(node, LogicalPlan::Values(_) | LogicalPlan::Limit(_));
    let mut found = false;
    node.apply_expressions(|expr| {
        found |= expr.exists(|part| {
            Ok(becomes_join(part)? || (is_early && matches!(part, Expr::ScalarSubquery(_))))
        })?;
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(found)
}

pub(crate) fn has_subqueries(plan: &LogicalPlan) -> bool {
    plan.exists(has_expression_to_join).unwrap_or(true)
}

fn has_subquery(join: &Join) -> Result<bool> {
    (join.filter.as_ref()).map_or(Ok(false), |filter| filter.exists(becomes_join))
}

fn is_lateral(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Subquery(_) => true,
        LogicalPlan::SubqueryAlias(alias) => is_lateral(&alias.input),
        _ => false,
    }
}

/// DataFusion marks a lateral item with a node that nothing can run.
fn without_lateral_mark(plan: LogicalPlan) -> Result<LogicalPlan> {
    match plan {
        LogicalPlan::Subquery(Subquery { subquery, .. }) => Ok(Arc::unwrap_or_clone(subquery)),
        LogicalPlan::SubqueryAlias(_) => plan
            .map_children(|input| without_lateral_mark(input).map(Transformed::yes))
            .map(|plan| plan.data),
        other => Ok(other),
    }
}

/// A lateral item with nothing to its left is an ordinary one.
fn with_plain_first_input(node: LogicalPlan) -> Result<LogicalPlan> {
    match !is_lateral(&node) && node.inputs().first().is_some_and(|input| is_lateral(input)) {
        true => map_first_input(node, without_lateral_mark),
        false => Ok(node),
    }
}

fn rewrite_node(node: LogicalPlan, names: &Names) -> Result<LogicalPlan> {
    let output = columns_of(node.schema());
    let input = match &node {
        LogicalPlan::Filter(filter) => {
            check_grouped(&filter.predicate, &filter.input)?;
            let conditions = split_conjunction_owned(filter.predicate.clone());
            return filter_with_subqueries(filter.input.as_ref().clone(), conditions, names);
        }
        LogicalPlan::Values(values) => {
            return values_as_union(values, |row| rewrite_node(row, names));
        }
        LogicalPlan::Limit(limit) => return limits::as_filter(limit, names),
        LogicalPlan::Projection(_)
        | LogicalPlan::Aggregate(_)
        | LogicalPlan::Window(_)
        | LogicalPlan::Distinct(_) => node.inputs()[0].clone(),
        LogicalPlan::Sort(sort) => with_columns_for(&sort.expr, sort.input.as_ref().clone())?,
        other => return not_impl_err!("a subquery of this kind in {}", other.display()),
    };
    node.expressions()
        .iter()
        .try_for_each(|expr| check_grouped(expr, &input))?;
    let (mut outer, original) = (Outer::new(input, names), NamePreserver::new(&node));
    let replaced = node.map_expressions(|expr| {
        let name = original.save(&expr);
        Ok(Transformed::yes(name.restore(outer.value_of(expr)?)))
    })?;
    let rebuilt = (replaced.data)
        .map_children(|_| Ok(Transformed::yes(outer.plan.clone())))?
        .data;
    match rebuilt {
        // DataFusion cannot always tell that rows which it has sorted by an expression are so sorted.
        LogicalPlan::Sort(mut sort) => {
            let mut exprs = columns_of(sort.input.schema());
            for key in &mut sort.expr {
                let name = names.next();
                exprs.push(
                    std::mem::replace(&mut key.expr, Expr::Column(column(&name))).alias(name),
                );
            }
            sort.input = Arc::new(project(Arc::unwrap_or_clone(sort.input), exprs)?);
            project(LogicalPlan::Sort(sort), output)
        }
        LogicalPlan::Window(_) => project(rebuilt.recompute_schema()?, output),
        _ => rebuilt.recompute_schema(),
    }
}

/// DataFusion sorts above the select list, and keeps no column there for a subquery's sake.
fn with_columns_for(order: &[SortExpr], input: LogicalPlan) -> Result<LogicalPlan> {
    let LogicalPlan::Projection(output) = &input else {
        return Ok(input);
    };
    let mut exprs = output.expr.clone();
    for key in order {
        for column in columns_read(&key.expr)? {
            let is_dropped =
                !output.schema.has_column(&column) && output.input.schema().has_column(&column);
            if is_dropped && !exprs.contains(&Expr::Column(column.clone())) {
                exprs.push(Expr::Column(column));
            }
        }
    }
    project(output.input.as_ref().clone(), exprs)
}

/// DataFusion checks that only grouped columns are read above an aggregate, but not in subqueries.
fn check_grouped(expr: &Expr, input: &LogicalPlan) -> Result<()> {
    let rows = match input {
        LogicalPlan::Filter(having) => return check_grouped(expr, &having.input),
        LogicalPlan::Aggregate(aggregate) => aggregate.input.schema(),
        _ => return Ok(()),
    };
    let is_ungrouped =
        |column: &Column| rows.has_column(column) && !input.schema().has_column(column);
    match columns_read(expr)?.into_iter().find(is_ungrouped) {
        Some(column) => plan_err!("subquery uses ungrouped column \"{column}\" from outer query"),
        None => Ok(()),
    }
}

fn filter_with_subqueries(
    input: LogicalPlan,
    conditions: Vec<Expr>,
    names: &Names,
) -> Result<LogicalPlan> {
    let output = columns_of(input.schema());
    let (tests, plain): (Vec<_>, Vec<_>) = (conditions.into_iter())
        .partition(|condition| condition.exists(becomes_join).unwrap_or(true));
    // Plain conditions go first, so that subqueries run for fewer rows. A volatile one goes last,
    // or the rows might have to be kept.
    let (volatile, plain): (Vec<_>, Vec<_>) = plain.into_iter().partition(Expr::is_volatile);
    let mut outer = Outer::new(filter(input, plain)?, names);
    for test in tests {
        outer.keep_where(test)?;
    }
    project(filter(outer.plan, volatile)?, output)
}

fn rewrite_join(original: Join, names: &Names) -> Result<LogicalPlan> {
    let (output, conditions) = (columns_of(&original.schema), conditions_of(&original));
    let left = Arc::unwrap_or_clone(original.left);
    let right = without_lateral_mark(Arc::unwrap_or_clone(original.right))?;
    let is_lateral = (outer_references(&right)?.iter()).any(|used| left.schema().has_column(used));
    let joined = match original.join_type {
        JoinType::Inner => {
            let mut outer = Outer::new(left, names);
            outer.join_lateral(right, JoinType::Inner, Vec::new())?;
            filter_with_subqueries(outer.plan, conditions, names)?
        }
        JoinType::Left => outer_join(left, right, conditions, is_lateral, names)?,
        _ if is_lateral => {
            return plan_err!(
                "the combining JOIN type must be INNER or LEFT for a LATERAL reference"
            );
        }
        JoinType::Right => outer_join(right, left, conditions, false, names)?,
        kind => {
            let mut sides = [&left, &right].map(|side| Outer::new(side.clone(), names));
            match computed_on_one_side(&mut sides, conditions.clone())? {
                Some(conditions) => {
                    let [left, right] = sides;
                    join(left.plan, right.plan, kind, conditions)?
                }
                None if kind == JoinType::Full => {
                    full_join(left, right, conditions, &original.schema, names)?
                }
                None => {
                    return not_impl_err!(
                        "a subquery in a {kind} join's condition that reads both of its sides"
                    );
                }
            }
        }
    };
    project(joined, output)
}

fn outer_join(
    kept: LogicalPlan,
    optional: LogicalPlan,
    conditions: Vec<Expr>,
    is_lateral: bool,
    names: &Names,
) -> Result<LogicalPlan> {
    let mut sides = [&kept, &optional].map(|side| Outer::new(side.clone(), names));
    if !is_lateral && let Some(conditions) = computed_on_one_side(&mut sides, conditions.clone())? {
        let [kept, optional] = sides;
        return join(kept.plan, optional.plan, JoinType::Left, conditions);
    }
    // The condition moves into the optional side, where the kept side is an outer query.
    let (tests, plain): (Vec<_>, Vec<_>) = (conditions.into_iter())
        .partition(|condition| condition.exists(becomes_join).unwrap_or(true));
    let inside = tests
        .into_iter()
        .map(|test| seen_from_inside(test, kept.schema()));
    let optional = filter_with_subqueries(optional, inside.collect::<Result<_>>()?, names)?;
    let mut outer = Outer::new(kept, names);
    outer.join_lateral(optional, JoinType::Left, plain)?;
    Ok(outer.plan)
}

/// A left join, and the rows of the right side that nothing matches.
fn full_join(
    left: LogicalPlan,
    right: LogicalPlan,
    conditions: Vec<Expr>,
    schema: &DFSchema,
    names: &Names,
) -> Result<LogicalPlan> {
    let inside = conditions
        .iter()
        .map(|condition| seen_from_inside(condition.clone(), right.schema()));
    let matches = filter_with_subqueries(left.clone(), inside.collect::<Result<_>>()?, names)?;
    let mut unmatched = Outer::new(right.clone(), names);
    unmatched.keep_where(not_exists(Arc::new(matches)))?;
    let nulls = left
        .schema()
        .fields()
        .iter()
        .map(|field| ScalarValue::try_new_null(field.data_type()).map(lit));
    let values = [nulls.collect::<Result<_>>()?, columns_of(right.schema())].concat();
    // A union would mix up columns that differ only in their tables' names.
    let apart: Vec<_> = values.iter().map(|_| names.next()).collect();
    let renamed = |values: Vec<Expr>| {
        values
            .into_iter()
            .zip(&apart)
            .map(|(value, name)| value.alias(name))
            .collect()
    };
    let all = union(vec![
        project(
            outer_join(left, right, conditions, false, names)?,
            renamed(columns_of(schema)),
        )?,
        project(unmatched.plan, renamed(values))?,
    ])?;
    let columns = columns_of(all.schema());
    project(all, named_as(columns, schema))
}

/// The conditions with each subquery as a column of the side that it reads. `None` if one reads
/// both.
fn computed_on_one_side(
    sides: &mut [Outer; 2],
    conditions: Vec<Expr>,
) -> Result<Option<Vec<Expr>>> {
    let (mut reads_both, mut replaced) = (false, Vec::new());
    for condition in conditions {
        let condition = condition.transform_down(|expr| {
            if !becomes_join(&expr)? {
                return Ok(Transformed::no(expr));
            }
            let read = columns_read(&expr)?;
            let [left, right] = [0, 1].map(|side| {
                (read.iter()).any(|column| sides[side].plan.schema().has_column(column))
            });
            reads_both |= left && right;
            match reads_both {
                true => Ok(Transformed::no(expr)),
                false => sides[usize::from(right)]
                    .value_of(expr)
                    .map(Transformed::yes),
            }
        })?;
        replaced.push(condition.data);
    }
    Ok((!reads_both).then_some(replaced))
}

fn columns_read(expr: &Expr) -> Result<Vec<Column>> {
    let mut read = Vec::new();
    expr.apply(|part| {
        match part {
            Expr::Column(column) => read.push(column.clone()),
            Expr::ScalarSubquery(inner) => read.extend(outer_references(&inner.subquery)?),
            Expr::Exists(test) => read.extend(outer_references(&test.subquery.subquery)?),
            Expr::InSubquery(test) => read.extend(outer_references(&test.subquery.subquery)?),
            Expr::SetComparison(test) => read.extend(outer_references(&test.subquery.subquery)?),
            _ => {}
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(read)
}

fn seen_from_inside(expr: Expr, outer: &DFSchema) -> Result<Expr> {
    let rewritten = expr.transform_up(|expr| match expr {
        Expr::Column(column) if outer.has_column(&column) => {
            let field = outer.qualified_field_from_column(&column)?.1.clone();
            Ok(Transformed::yes(Expr::OuterReferenceColumn(field, column)))
        }
        other => Ok(Transformed::no(other)),
    })?;
    Ok(rewritten.data)
}
