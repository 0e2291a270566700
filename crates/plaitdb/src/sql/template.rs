//! Builds an expression from fixed SQL text and parts of a statement. The parts go in as syntax
//! trees, since not every tree prints as text that parses the same.

use std::convert::Infallible;
use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{Expr, Query, SelectItem, SetExpr, VisitMut, VisitorMut};

use super::parse_expr;
use crate::Result;

/// Stands for the query in a template.
pub(super) const ROWS: &str = "SELECT __rows";

/// Stands for an expression in a template.
pub(super) fn part(index: usize) -> String {
    format!("__part{index}")
}

pub(super) fn fill(template: &str, parts: &[Expr], rows: Option<&Query>) -> Result<Expr> {
    let mut expr = parse_expr(template)?;
    let _ = expr.visit(&mut Filler { parts, rows });
    Ok(expr)
}

struct Filler<'a> {
    parts: &'a [Expr],
    rows: Option<&'a Query>,
}

impl VisitorMut for Filler<'_> {
    type Break = Infallible;

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Infallible> {
        if let Expr::Identifier(name) = expr
            && let Some(index) = (0..self.parts.len()).find(|index| name.value == part(*index))
        {
            *expr = Expr::Nested(Box::new(self.parts[index].clone()));
        }
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, query: &mut Query) -> ControlFlow<Infallible> {
        if let (SetExpr::Select(select), Some(rows)) = (query.body.as_ref(), self.rows)
            && matches!(&select.projection[..], [SelectItem::UnnamedExpr(Expr::Identifier(name))] if name.value == "__rows")
        {
            *query = rows.clone();
        }
        ControlFlow::Continue(())
    }
}
