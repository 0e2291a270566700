//! The distinct values that a subquery's outer references take.
//!
//! A subquery that is joined to them is computed for all outer rows at once (Neumann and Kemper,
//! "Unnesting Arbitrary Queries"). They come from a second run of the outer query, which must
//! therefore give the same rows each time.

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use datafusion::arrow::datatypes::FieldRef;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, Result, not_impl_err};
use datafusion::logical_expr::expr::{WindowFunction, WindowFunctionDefinition};
use datafusion::logical_expr::{Distinct, Expr, LogicalPlan, Sort, SortExpr, WindowFrameUnits};

use super::Names;
use super::plans::{alias, column, columns_of, filter, outer_references, project, replace, same};
use super::recursion::work_table_name;

/// One subquery's view of the query just outside it.
pub(super) struct Domain<'a> {
    pub(super) names: &'a Names,
    outer: &'a LogicalPlan,
    /// The subquery's value is used only for outer rows that pass these.
    guards: &'a [Expr],
    /// Those of the recursive queries that are being lifted.
    pub(super) work_tables: RefCell<Vec<String>>,
    parameters: Vec<Column>,
    is_used: Cell<bool>,
}

impl<'a> Domain<'a> {
    pub(super) fn new(
        outer: &'a LogicalPlan,
        guards: &'a [Expr],
        subquery: &LogicalPlan,
        names: &'a Names,
    ) -> Result<Self> {
        let mut parameters = outer_references(subquery)?;
        parameters.retain(|used| outer.schema().has_column(used));
        // It would be called once for many outer rows.
        let is_volatile = |node: &LogicalPlan| Ok(node.expressions().iter().any(Expr::is_volatile));
        if !parameters.is_empty() && subquery.exists(is_volatile)? {
            return not_impl_err!("a volatile function in a correlated subquery");
        }
        Ok(Self {
            names,
            outer,
            guards,
            work_tables: RefCell::default(),
            parameters,
            is_used: Cell::new(false),
        })
    }

    /// Whether the outer query now runs more than once.
    pub(super) fn is_used(&self) -> bool {
        self.is_used.get()
    }

    fn position(&self, expr: &Expr) -> Option<usize> {
        let Expr::OuterReferenceColumn(_, column) = expr else {
            return None;
        };
        self.parameters.iter().position(|known| known == column)
    }

    pub(super) fn is_read_by(&self, expr: &Expr) -> bool {
        (expr.exists(|part| Ok(self.position(part).is_some()))).unwrap_or(true)
    }

    pub(super) fn is_read_in(&self, plan: &LogicalPlan) -> Result<bool> {
        let used = outer_references(plan)?;
        let lifted = self.work_tables.borrow();
        let is_lifted = |node: &LogicalPlan| {
            Ok(
                matches!(node, LogicalPlan::TableScan(scan) if work_table_name(scan).is_some_and(|name| lifted.contains(&name))),
            )
        };
        Ok(used.iter().any(|column| self.parameters.contains(column))
            || (!lifted.is_empty() && plan.exists(is_lifted)?))
    }

    /// `expr`, reading the parameters from `columns`.
    pub(super) fn substitute(&self, expr: Expr, columns: &[Column]) -> Result<Expr> {
        replace(expr, |part| {
            Some(Expr::Column(columns.get(self.position(part)?)?.clone()))
        })
    }

    /// `expr` as the outer query would write it.
    pub(super) fn seen_from_outside(&self, expr: Expr) -> Result<Expr> {
        self.substitute(expr, &self.parameters)
    }

    /// That `columns` hold the parameters' values.
    pub(super) fn matches(&self, columns: &[Column]) -> Result<Vec<Expr>> {
        let outer = self
            .parameter_fields()?
            .into_iter()
            .zip(self.parameters.clone());
        let outer = outer.map(|(field, parameter)| Expr::OuterReferenceColumn(field, parameter));
        Ok(columns
            .iter()
            .zip(outer)
            .map(|(column, outer)| same(Expr::Column(column.clone()), outer))
            .collect())
    }

    pub(super) fn parameter_fields(&self) -> Result<Vec<FieldRef>> {
        let field = |parameter| {
            Ok(self
                .outer
                .schema()
                .qualified_field_from_column(parameter)?
                .1
                .clone())
        };
        self.parameters.iter().map(field).collect()
    }

    /// The distinct values, under new names.
    pub(super) fn rows(&self) -> Result<(LogicalPlan, Vec<Column>)> {
        self.is_used.set(true);
        // The last digits of such a total depend on the order of its rows.
        let has_float = self
            .parameter_fields()?
            .iter()
            .any(|field| field.data_type().is_floating());
        if has_float && self.outer.exists(totals_floats)? {
            return not_impl_err!(
                "a subquery of this shape that reads a float from rows with a sum or average of floats"
            );
        }
        let values = (self.parameters.iter())
            .map(|parameter| Expr::Column(parameter.clone()).alias(self.names.next()));
        let outer = filter(repeatable(self.outer.clone())?, self.guards.to_vec())?;
        let values = project(outer, values.collect())?;
        let distinct = LogicalPlan::Distinct(Distinct::All(Arc::new(values)));
        let rows = alias(distinct, &self.names.next())?;
        let columns = rows.schema().columns();
        Ok((rows, columns))
    }

    /// Adds `value` to `exprs` under a new name.
    pub(super) fn name(&self, value: Expr, exprs: &mut Vec<Expr>) -> Column {
        let name = self.names.next();
        exprs.push(value.unalias().alias(&name));
        column(&name)
    }
}

/// `plan` with every tie broken that could make two runs differ.
pub(super) fn repeatable(plan: LogicalPlan) -> Result<LogicalPlan> {
    let repeatable = plan.transform_up(|node| {
        if node.expressions().iter().any(Expr::is_volatile) {
            return not_impl_err!(
                "a subquery of this shape over rows that come from a volatile function"
            );
        }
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
            _ if node.expressions().iter().any(follows_row_order) => {
                not_impl_err!("a subquery of this shape over rows from a function that picks or lists values in no set order")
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
            other => Ok(Transformed::no(other)),
        }
    })?;
    Ok(repeatable.data)
}

fn totals_floats(node: &LogicalPlan) -> Result<bool> {
    let (calls, fields) = match node {
        LogicalPlan::Aggregate(node) => (&node.aggr_expr, node.schema.fields()),
        LogicalPlan::Window(node) => (&node.window_expr, node.schema.fields()),
        _ => return Ok(false),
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
    Ok(results.any(|(call, field)| field.data_type().is_floating() && is_inexact(call)))
}

fn depends_on_ties(call: &WindowFunction) -> bool {
    match call.fun.name() {
        "row_number" | "ntile" | "lag" | "lead" | "first_value" => true,
        "rank" | "dense_rank" | "percent_rank" | "cume_dist" => false,
        _ => {
            call.params.window_frame.units == WindowFrameUnits::Rows
                && !call.params.order_by.is_empty()
        }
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
            (LISTING.contains(&name) || matches!(name, "last_value" | "nth_value"))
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
