//! Respells the everyday syntax of PostgreSQL that DataFusion's planner lacks or reads otherwise.

mod calls;
mod elements;
mod integers;
mod literals;
mod operators;
mod sets;

use datafusion::sql::sqlparser::ast::{self, Expr, LimitClause, Query, Value, VisitMut};

use super::{Node, refuse_if, walk};
use crate::{Result, SqlState};

pub(crate) fn respell_idioms(syntax: &mut impl VisitMut) -> Result<()> {
    walk(syntax, &mut |node| match node {
        Node::Expr(expr) => {
            if let Expr::Function(ast::Function {
                over: Some(ast::WindowType::WindowSpec(window)),
                ..
            }) = expr
            {
                literals::respell_offsets(window)?;
            }
            let respelled = match &*expr {
                Expr::Function(call) => calls::respelled(call)?,
                other => operators::respelled(other)?,
            };
            if let Some(other) = respelled {
                *expr = other;
            }
            integers::narrow_operands(expr);
            Ok(())
        }
        Node::Table(table) => sets::respell_table(table),
        Node::Select(select) => {
            for ast::NamedWindowDefinition(_, window) in &mut select.named_window {
                if let ast::NamedWindowExpr::WindowSpec(window) = window {
                    literals::respell_offsets(window)?;
                }
            }
            elements::resolve_in_select(select)?;
            integers::narrow_outputs(select);
            sets::expand_outputs(select)
        }
        Node::Query(query) => {
            elements::resolve_in_order(query)?;
            integers::type_values(query);
            fetch_as_limit(query)
        }
    })
}

/// In lower case, unless it is in a schema other than PostgreSQL's own.
fn built_in_name(name: &ast::ObjectName) -> String {
    let name = name.to_string().to_lowercase();
    name.strip_prefix("pg_catalog.").unwrap_or(&name).to_owned()
}

/// With an operator after it that only Plait's planner knows.
fn marked(value: Expr, operator: &str) -> Expr {
    Expr::BinaryOp {
        left: Box::new(value),
        op: ast::BinaryOperator::Custom(operator.to_owned()),
        right: Box::new(Expr::value(Value::Null)),
    }
}

fn number(digits: &str) -> Expr {
    Expr::value(Value::Number(digits.to_owned(), false))
}

fn fetch_as_limit(query: &mut Query) -> Result<()> {
    let Some(fetch) = query.fetch.take() else {
        return Ok(());
    };
    refuse_if(fetch.with_ties, "FETCH … WITH TIES")?;
    refuse_if(fetch.percent, "FETCH … PERCENT")?;
    let offset = match query.limit_clause.take() {
        None => None,
        Some(LimitClause::LimitOffset {
            limit: None,
            offset,
            limit_by,
        }) if limit_by.is_empty() => offset,
        Some(_) => return Err(SqlState::SYNTAX_ERROR.error("multiple LIMIT clauses not allowed")),
    };
    let limit = Some(fetch.quantity.unwrap_or_else(|| number("1")));
    query.limit_clause = Some(LimitClause::LimitOffset {
        limit,
        offset,
        limit_by: Vec::new(),
    });
    Ok(())
}
