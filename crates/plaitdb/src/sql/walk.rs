//! One walk for any change to a syntax tree, since each visitor compiles its own copy of all the tree's code.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{self, VisitMut, VisitorMut};

use crate::{Error, Result};

/// Each is shown after its parts, so what replaces it is not walked.
pub(crate) enum Node<'a> {
    Expr(&'a mut ast::Expr),
    Table(&'a mut ast::TableFactor),
    Select(&'a mut ast::Select),
    Query(&'a mut ast::Query),
}

struct Walk<'a>(&'a mut dyn FnMut(Node) -> Result<()>);

impl Walk<'_> {
    fn show(&mut self, node: Node) -> ControlFlow<Box<Error>> {
        (self.0)(node).map_or_else(
            |error| ControlFlow::Break(Box::new(error)),
            ControlFlow::Continue,
        )
    }
}

impl VisitorMut for Walk<'_> {
    type Break = Box<Error>;

    fn post_visit_expr(&mut self, expr: &mut ast::Expr) -> ControlFlow<Self::Break> {
        self.show(Node::Expr(expr))
    }

    fn post_visit_table_factor(
        &mut self,
        table: &mut ast::TableFactor,
    ) -> ControlFlow<Self::Break> {
        self.show(Node::Table(table))
    }

    fn post_visit_select(&mut self, select: &mut ast::Select) -> ControlFlow<Self::Break> {
        self.show(Node::Select(select))
    }

    fn post_visit_query(&mut self, query: &mut ast::Query) -> ControlFlow<Self::Break> {
        self.show(Node::Query(query))
    }
}

pub(crate) fn walk(
    syntax: &mut impl VisitMut,
    visit: &mut dyn FnMut(Node) -> Result<()>,
) -> Result<()> {
    syntax
        .visit(&mut Walk(visit))
        .break_value()
        .map_or(Ok(()), |error| Err(*error))
}
