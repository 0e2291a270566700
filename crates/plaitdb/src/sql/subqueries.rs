//! Respells the subqueries of PostgreSQL that DataFusion's planner lacks, as ones that it has: those
//! that compare rows or patterns, `ARRAY(…)`, and set-returning functions that read other tables' columns.

use std::collections::HashSet;
use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    self, BinaryOperator, Expr, FunctionArg, FunctionArgExpr, FunctionArguments, Ident,
    OrderByKind, Query, SelectItem, SetExpr, TableFactor, VisitMut, VisitorMut,
};

use plaitdb_functions::normalize_identifier;

use super::clauses::follows_only;
use super::introspection::{respell_expr, respell_result};
use super::names::{column_alias, table_alias};
use super::refuse::reads_column;
use super::row_comparisons::{self, as_row, by_values};
use super::template::{ROWS, fill, part};
use crate::{Error, Result};

pub(crate) fn respell_subqueries(statement: &mut ast::Statement) -> Result<Mentions> {
    if let ast::Statement::Query(query) = statement {
        respell_result(query);
    }
    let mut respeller = Respeller::default();
    statement
        .visit(&mut respeller)
        .break_value()
        .map_or(Ok(respeller.0), Err)
}

#[derive(Default)]
pub(crate) struct Mentions {
    pub functions: HashSet<String>,
    /// The tables that are named after `ONLY`.
    pub without_heirs: Vec<ast::ObjectName>,
}

#[derive(Default)]
struct Respeller(Mentions);

impl VisitorMut for Respeller {
    type Break = Error;

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        let outcome =
            respell_expr(expr).and_then(|()| row_comparisons::long_list_as_subquery(expr));
        if let Expr::Function(call) = expr {
            self.0
                .functions
                .insert(call.name.to_string().to_lowercase());
        }
        outcome.map_or_else(ControlFlow::Break, ControlFlow::Continue)
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        match by_values(expr).map_or_else(|| respelled(expr), |spelled| spelled.map(Some)) {
            Ok(Some(other)) => *expr = other,
            Ok(None) => {}
            Err(error) => return ControlFlow::Break(error),
        }
        ControlFlow::Continue(())
    }

    fn post_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<Error> {
        if let TableFactor::Table { name, .. } = table
            && follows_only(name)
        {
            self.0.without_heirs.push(name.clone());
        }
        if let Some(unnest) = as_unnest(table) {
            *table = unnest;
        }
        // The one column of such a function goes by its table's name.
        if let TableFactor::Table {
            name,
            args: Some(_),
            alias: Some(alias),
            ..
        } = table
            && alias.columns.is_empty()
            && name.to_string().eq_ignore_ascii_case("generate_series")
        {
            alias.columns.push(column_alias(alias.name.clone()));
        }
        ControlFlow::Continue(())
    }
}

fn respelled(expr: &Expr) -> Result<Option<Expr>> {
    let not = |is_negated: bool, test: String| {
        if is_negated {
            format!("(NOT {test})")
        } else {
            test
        }
    };
    let (template, row, rows) = match expr {
        Expr::InSubquery {
            expr,
            subquery,
            negated,
        } => {
            let Some(row) = as_row(expr) else {
                return Ok(None);
            };
            (
                not(
                    *negated,
                    any(&compared(&row, &BinaryOperator::Eq)?, row.len()),
                ),
                row,
                subquery,
            )
        }
        Expr::AnyOp {
            left,
            compare_op,
            right,
            ..
        }
        | Expr::AllOp {
            left,
            compare_op,
            right,
        } => {
            let (Some(row), Expr::Subquery(rows)) = (as_row(left), right.as_ref()) else {
                return Ok(None);
            };
            let is_all = matches!(expr, Expr::AllOp { .. });
            (
                not(
                    is_all,
                    any(&not(is_all, compared(&row, compare_op)?), row.len()),
                ),
                row,
                rows,
            )
        }
        Expr::Like {
            negated,
            any: true,
            expr: text,
            pattern,
            escape_char: None,
        }
        | Expr::ILike {
            negated,
            any: true,
            expr: text,
            pattern,
            escape_char: None,
        } => {
            let Expr::Subquery(rows) = pattern.as_ref() else {
                return Ok(None);
            };
            let like = if matches!(expr, Expr::Like { .. }) {
                "LIKE"
            } else {
                "ILIKE"
            };
            let test = not(*negated, format!("({} {like} __c0)", part(0)));
            (any(&test, 1), vec![text.as_ref().clone()], rows)
        }
        Expr::BinaryOp { left, op, right } => {
            let (Expr::Subquery(rows), Some(row)) = (right.as_ref(), as_row(left)) else {
                return Ok(None);
            };
            (
                format!("(SELECT {} FROM {})", compared(&row, op)?, named(row.len())),
                row,
                rows,
            )
        }
        Expr::Function(ast::Function {
            name,
            args: FunctionArguments::Subquery(rows),
            ..
        }) if name.to_string().eq_ignore_ascii_case("array") => {
            return collected(rows.as_ref().clone()).map(Some);
        }
        _ => return Ok(None),
    };
    fill(&template, &row, Some(rows)).map(Some)
}

pub(super) fn plain_arguments(call: &ast::Function) -> Option<Vec<Expr>> {
    match &call.args {
        FunctionArguments::List(list) => list.args.iter().map(plain_argument).collect(),
        _ => None,
    }
}

pub(super) fn plain_argument(argument: &FunctionArg) -> Option<Expr> {
    match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) => Some(value.clone()),
        _ => None,
    }
}

/// The subquery as a table whose columns are `__c0` and so on. DataFusion checks their number.
fn named(columns: usize) -> String {
    let names: Vec<_> = (0..columns).map(|index| format!("__c{index}")).collect();
    format!("({ROWS}) AS __named ({})", names.join(", "))
}

/// Compares `row` with a row of [`named`] columns.
fn compared(row: &[Expr], operator: &BinaryOperator) -> Result<String> {
    row_comparisons::compared(row.len(), operator, |index| format!("__c{index}"))
}

/// True if `test` is for some row, and else NULL if it is NULL for some.
fn any(test: &str, columns: usize) -> String {
    let search = format!("SELECT 1 FROM {} WHERE {test}", named(columns));
    format!("(EXISTS ({search}) OR NULL AND EXISTS ({search} IS NULL))")
}

/// An aggregate follows no order but its own, so it is given the subquery's.
fn collected(mut rows: Query) -> Result<Expr> {
    if let (SetExpr::Query(inner), None, None, None) = (
        rows.body.as_ref(),
        &rows.with,
        &rows.order_by,
        &rows.limit_clause,
    ) {
        return collected(inner.as_ref().clone());
    }
    let keys = match rows.order_by.as_ref().map(|order| &order.kind) {
        Some(OrderByKind::Expressions(keys)) => keys.clone(),
        _ => Vec::new(),
    };
    let (mut columns, mut order) = (1, Vec::new());
    for key in keys {
        let column = match rows.body.as_mut() {
            SetExpr::Select(select) if !names_output(&key.expr, select.projection.first()) => {
                let alias = Ident::new(format!("__key{columns}"));
                select.projection.push(SelectItem::ExprWithAlias {
                    expr: key.expr,
                    alias,
                });
                columns += 1;
                columns - 1
            }
            _ => 0,
        };
        order.push(format!("__c{column}{}", key.options));
    }
    let order = if order.is_empty() {
        String::new()
    } else {
        format!(" ORDER BY {}", order.join(", "))
    };
    let template = format!(
        "coalesce((SELECT array_agg(__c0{order}) FROM {}), make_array())",
        named(columns)
    );
    fill(&template, &[], Some(&rows))
}

fn names_output(key: &Expr, output: Option<&SelectItem>) -> bool {
    match (key, output) {
        (Expr::Value(_), _) => true,
        (Expr::Identifier(name), Some(SelectItem::ExprWithAlias { alias, .. }))
            if normalize_identifier(name) == normalize_identifier(alias) =>
        {
            true
        }
        (_, Some(SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. })) => {
            key == expr
        }
        _ => false,
    }
}

/// DataFusion computes a table function while it plans, but `unnest` for each row.
fn as_unnest(table: &TableFactor) -> Option<TableFactor> {
    let plain = |arguments: &[FunctionArg]| {
        arguments
            .iter()
            .map(plain_argument)
            .collect::<Option<Vec<_>>>()
    };
    let (function, mut array_exprs, alias) = match table {
        TableFactor::Function {
            name,
            args,
            alias,
            with_ordinality: false,
            ..
        } => (name.to_string(), plain(args)?, alias),
        TableFactor::Table {
            name,
            args: Some(args),
            alias,
            with_ordinality: false,
            ..
        } => (name.to_string(), plain(&args.args)?, alias),
        TableFactor::UNNEST {
            array_exprs,
            alias,
            with_offset: false,
            with_ordinality: false,
            ..
        } => ("unnest".to_owned(), array_exprs.clone(), alias),
        _ => return None,
    };
    let (function, mut alias) = (function.to_lowercase(), alias.clone());
    if function == "generate_series" && array_exprs.iter().any(reads_column) {
        array_exprs = vec![call(&function, &array_exprs)?];
        alias.get_or_insert(table_alias(Ident::new(function)));
    } else if function != "unnest" {
        return None;
    }
    for array in &mut array_exprs {
        // DataFusion does not look for outer columns in an array that is written out.
        if let Expr::Array(written) = array
            && written.elem.iter().any(reads_column)
        {
            *array = call("make_array", &written.elem)?;
        }
    }
    if let Some(alias) = alias
        .as_mut()
        .filter(|alias| alias.columns.is_empty() && array_exprs.len() == 1)
    {
        alias.columns.push(column_alias(alias.name.clone()));
    }
    Some(TableFactor::UNNEST {
        alias,
        array_exprs,
        with_offset: false,
        with_offset_alias: None,
        with_ordinality: false,
    })
}

pub(super) fn call(function: &str, arguments: &[Expr]) -> Option<Expr> {
    let parts: Vec<_> = (0..arguments.len()).map(part).collect();
    fill(
        &format!("{function}({})", parts.join(", ")),
        arguments,
        None,
    )
    .ok()
}
