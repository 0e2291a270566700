//! After `jsonb_array_elements(…) AS e`, a bare `e` is the element, unless a column has that name.

use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Expr, Ident, Query, Select, SelectItem, TableFactor, VisitMut,
};
use plaitdb_functions::{FALLBACK_OPERATOR, normalize_identifier};

use super::built_in_name;
use crate::Result;
use crate::sql::{Node, walk};

/// The table and the column of each.
fn elements_of(select: &Select) -> Vec<[Ident; 2]> {
    let tables = select.from.iter().flat_map(|from| {
        from.joins
            .iter()
            .map(|join| &join.relation)
            .chain([&from.relation])
    });
    let element = |table: &TableFactor| match table {
        TableFactor::UNNEST {
            alias: Some(alias),
            array_exprs,
            ..
        } => match (&array_exprs[..], &alias.columns[..]) {
            ([Expr::Function(call)], [column])
                if built_in_name(&call.name).contains("_array_elements") =>
            {
                Some([alias.name.clone(), column.name.clone()])
            }
            _ => None,
        },
        _ => None,
    };
    tables.filter_map(element).collect()
}

fn named<'a>(name: &Ident, elements: &'a [[Ident; 2]]) -> Option<&'a [Ident; 2]> {
    elements
        .iter()
        .find(|[table, _]| normalize_identifier(table) == normalize_identifier(name))
}

fn resolve(syntax: &mut impl VisitMut, elements: &[[Ident; 2]]) -> Result<()> {
    if elements.is_empty() {
        return Ok(());
    }
    walk(syntax, &mut |node| {
        match node {
            Node::Expr(expr) => {
                if let Expr::Identifier(name) = &*expr
                    && let Some(element) = named(name, elements)
                {
                    *expr = Expr::BinaryOp {
                        left: Box::new(expr.clone()),
                        op: BinaryOperator::Custom(FALLBACK_OPERATOR.to_owned()),
                        right: Box::new(Expr::CompoundIdentifier(element.to_vec())),
                    };
                }
            }
            // A function's own argument can only be a column.
            Node::Table(TableFactor::UNNEST {
                alias: Some(alias),
                array_exprs,
                ..
            }) => walk(array_exprs, &mut |node| {
                if let Node::Expr(expr) = node
                    && let Some(name) = marked_name(expr)
                    && normalize_identifier(&name) == normalize_identifier(&alias.name)
                {
                    *expr = Expr::Identifier(name);
                }
                Ok(())
            })?,
            Node::Select(select) => select.projection.iter_mut().for_each(keep_name),
            _ => {}
        }
        Ok(())
    })
}

fn marked_name(expr: &Expr) -> Option<Ident> {
    match expr {
        Expr::BinaryOp {
            left,
            op: BinaryOperator::Custom(operator),
            ..
        } if operator == FALLBACK_OPERATOR => match left.as_ref() {
            Expr::Identifier(name) => Some(name.clone()),
            _ => None,
        },
        _ => None,
    }
}

fn keep_name(item: &mut SelectItem) {
    if let SelectItem::UnnamedExpr(expr) = item
        && let Some(alias) = marked_name(expr)
    {
        *item = SelectItem::ExprWithAlias {
            alias,
            expr: expr.clone(),
        };
    }
}

pub(super) fn resolve_in_select(select: &mut Select) -> Result<()> {
    let elements = elements_of(select);
    resolve(select, &elements)
}

pub(super) fn resolve_in_order(query: &mut Query) -> Result<()> {
    let elements = query.body.as_select().map(elements_of).unwrap_or_default();
    resolve(&mut query.order_by, &elements)
}
