//! Makes a query give the same rows to each of its readers.
//!
//! Running it again with its ties broken keeps it open to the optimizer. Where that cannot do, its
//! rows are computed once and kept.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, not_impl_err};
use datafusion::logical_expr::expr::{WindowFunction, WindowFunctionDefinition};
use datafusion::logical_expr::{
    Distinct, Expr, LogicalPlan, Sort, SortExpr, WindowFrameBound, WindowFrameUnits,
};

use super::Names;
use super::plans::{alias, columns_of, named_as, outer_references, project};
use super::recursion::work_table_name;
use crate::share::{is_marked_once, once_mark};

/// With `reads_floats`, the last digits of a total matter. They depend on the order of its rows.
pub(super) fn repeatable(
    plan: &LogicalPlan,
    reads_floats: bool,
    names: &Names,
) -> Result<LogicalPlan> {
    let mut may_differ = false;
    plan.apply(|node| {
        let is_erratic = |expr: &Expr| expr.is_volatile() || follows_row_order(expr);
        may_differ |=
            node.expressions().iter().any(is_erratic) || (reads_floats && totals_floats(node));
        Ok(unless_kept(node))
    })?;
    match may_differ {
        true => computed_once(plan.clone(), names),
        false => Ok(plan.clone().transform_down(with_ties_broken)?.data),
    }
}

pub(super) fn computed_once(plan: LogicalPlan, names: &Names) -> Result<LogicalPlan> {
    let is_work_table = |node: &LogicalPlan| {
        Ok(matches!(node, LogicalPlan::TableScan(scan) if work_table_name(scan).is_some()))
    };
    let is_recursion = |node: &LogicalPlan| Ok(matches!(node, LogicalPlan::RecursiveQuery(_)));
    if plan.exists(is_work_table)? && !plan.exists(is_recursion)? {
        return not_impl_err!("a subquery of this shape in the recursive part of a query");
    }
    kept_as(plan, &names.next())
}

fn kept_as(plan: LogicalPlan, name: &str) -> Result<LogicalPlan> {
    let schema = plan.schema().clone();
    let apart = (columns_of(&schema).into_iter().enumerate())
        .map(|(position, column)| column.alias(format!("{name}_{position}")));
    let kept = alias(project(plan, apart.collect())?, &once_mark(name))?;
    let columns = columns_of(kept.schema());
    project(kept, named_as(columns, &schema))
}

/// A view is planned by itself, and its names must differ from those of the query that reads it.
fn fresh_name() -> String {
    static COUNT: AtomicU64 = AtomicU64::new(0);
    format!("__with{}", COUNT.fetch_add(1, Ordering::Relaxed))
}

/// Computes all rows and columns of a derived table, whichever are read.
pub fn with_input_kept(derived: LogicalPlan) -> Result<LogicalPlan> {
    if derived
        .inputs()
        .iter()
        .flat_map(|input| input.inputs())
        .any(is_marked_once)
    {
        return Ok(derived);
    }
    Ok(derived
        .map_children(|input| kept_as(input, &fresh_name()).map(Transformed::yes))?
        .data)
}

/// DataFusion copies a WITH query into each of its uses, which would each call a volatile function
/// anew. `queries` are their names. A lone use outside any subquery stays as it is, and streams.
pub fn with_volatile_queries_kept(plan: LogicalPlan, queries: &[String]) -> Result<LogicalPlan> {
    let is_volatile = |node: &LogicalPlan| Ok(node.expressions().iter().any(Expr::is_volatile));
    let is_candidate = |node: &LogicalPlan| -> Result<bool> {
        Ok(
            matches!(node, LogicalPlan::SubqueryAlias(used) if queries.iter().any(|name| name == used.alias.table()))
                && node.exists(is_volatile)?
                && outer_references(node)?.is_empty(),
        )
    };
    let (mut uses, mut direct_uses) = (Vec::new(), Vec::new());
    let note = |node: &LogicalPlan, uses: &mut Vec<LogicalPlan>| {
        uses.extend(is_candidate(node)?.then(|| node.clone()));
        Ok(TreeNodeRecursion::Continue)
    };
    plan.apply_with_subqueries(|node| note(node, &mut uses))?;
    if uses.is_empty() {
        return Ok(plan);
    }
    plan.apply(|node| note(node, &mut direct_uses))?;
    let name = fresh_name();
    let kept = plan.transform_down_with_subqueries(|node| {
        let Some(first) = uses.iter().position(|used| *used == node) else {
            return Ok(Transformed::no(node));
        };
        if !uses[first + 1..].contains(&node) && direct_uses.contains(&node) {
            return Ok(Transformed::no(node));
        }
        // Its own input has the mark, so that the walk goes on beneath and meets this node no more.
        node.map_children(|input| kept_as(input, &format!("{name}_{first}")).map(Transformed::yes))
    })?;
    Ok(kept.data)
}

fn unless_kept(node: &LogicalPlan) -> TreeNodeRecursion {
    match is_marked_once(node) {
        true => TreeNodeRecursion::Jump,
        false => TreeNodeRecursion::Continue,
    }
}

fn with_ties_broken(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    match node {
        LogicalPlan::Limit(_) => {
            node.map_children(|input| totally_ordered(input).map(Transformed::yes))
        }
        LogicalPlan::Distinct(Distinct::On(mut first)) => {
            let by_keys = || first.on_expr.iter().map(ascending).collect();
            let mut order = first.sort_expr.clone().unwrap_or_else(by_keys);
            break_ties(&mut order, &first.input);
            first.sort_expr = Some(order);
            Ok(Transformed::yes(LogicalPlan::Distinct(Distinct::On(first))))
        }
        LogicalPlan::Window(mut window) => {
            for call in &mut window.window_expr {
                let name = call.schema_name().to_string();
                if let Expr::WindowFunction(mut function) = call.clone().unalias()
                    && depends_on_ties(&function)
                    && function.params.window_frame.can_accept_multi_orderby()
                {
                    break_ties(&mut function.params.order_by, &window.input);
                    *call = Expr::WindowFunction(function).alias(name);
                }
            }
            Ok(Transformed::yes(LogicalPlan::Window(window)))
        }
        other => {
            let next = unless_kept(&other);
            Ok(Transformed::new(other, false, next))
        }
    }
}

fn totals_floats(node: &LogicalPlan) -> bool {
    let (calls, fields) = match node {
        LogicalPlan::Aggregate(node) => (&node.aggr_expr, node.schema.fields()),
        LogicalPlan::Window(node) => (&node.window_expr, node.schema.fields()),
        _ => return false,
    };
    let is_inexact = |call: &Expr| match call.clone().unalias() {
        Expr::AggregateFunction(call) => !matches!(call.func.name(), "min" | "max"),
        Expr::WindowFunction(call) => {
            matches!(call.fun, WindowFunctionDefinition::AggregateUDF(_))
                && !matches!(call.fun.name(), "min" | "max")
        }
        _ => true,
    };
    let mut results = calls.iter().rev().zip(fields.iter().rev());
    results.any(|(call, field)| field.data_type().is_floating() && is_inexact(call))
}

fn depends_on_ties(call: &WindowFunction) -> bool {
    let frame = &call.params.window_frame;
    match call.fun.name() {
        "row_number" | "ntile" | "lag" | "lead" => true,
        // In other frames, the peers that more keys would part decide which row is first.
        "first_value"
            if frame.start_bound.is_unbounded()
                && !matches!(frame.end_bound, WindowFrameBound::Preceding(_)) =>
        {
            true
        }
        "rank" | "dense_rank" | "percent_rank" | "cume_dist" => false,
        _ => frame.units == WindowFrameUnits::Rows && !call.params.order_by.is_empty(),
    }
}

/// Whether the result depends on an order that cannot be fixed without changing its meaning.
fn follows_row_order(expr: &Expr) -> bool {
    const LISTING: [&str; 2] = ["array_agg", "string_agg"];
    match expr.clone().unalias() {
        Expr::AggregateFunction(call) => {
            LISTING.contains(&call.func.name()) && call.params.order_by.is_empty()
        }
        Expr::WindowFunction(call) => {
            let name = call.fun.name();
            (LISTING.contains(&name) || matches!(name, "first_value" | "last_value" | "nth_value"))
                && !depends_on_ties(&call)
        }
        _ => false,
    }
}

fn totally_ordered(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut sort = match plan {
        LogicalPlan::Sort(sort) => sort,
        LogicalPlan::Projection(_) => {
            let ordered = plan.map_children(|input| totally_ordered(input).map(Transformed::yes));
            return Ok(ordered?.data);
        }
        _ if plan.schema().fields().is_empty() => return Ok(plan),
        _ => Sort {
            expr: Vec::new(),
            input: Arc::new(plan),
            fetch: None,
        },
    };
    break_ties(&mut sort.expr, &sort.input);
    Ok(LogicalPlan::Sort(sort))
}

fn break_ties(order: &mut Vec<SortExpr>, rows: &LogicalPlan) {
    for column in columns_of(rows.schema()) {
        if order.iter().all(|key| key.expr != column) {
            order.push(ascending(&column));
        }
    }
}

fn ascending(expr: &Expr) -> SortExpr {
    expr.clone().sort(true, false)
}
