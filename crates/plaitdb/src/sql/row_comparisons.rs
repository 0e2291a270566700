//! Spells comparisons of rows out by their values. DataFusion's structs treat NULL as a value, and use no index.

use datafusion::sql::sqlparser::ast::{BinaryOperator, Expr, UnaryOperator};
use datafusion::sql::sqlparser::ast::{Parens, SetExpr};

use super::subqueries::plain_arguments;
use super::template::{fill, part};
use super::unsupported;
use crate::{Result, SqlState};

/// A longer list becomes a subquery, which is searched by a hash.
const MOST_ROWS_LISTED: usize = 1000;

pub(super) fn as_row(expr: &Expr) -> Option<Vec<Expr>> {
    match expr {
        Expr::Tuple(row) => Some(row.clone()),
        Expr::Nested(inner) => as_row(inner),
        Expr::Function(call) if call.name.to_string().eq_ignore_ascii_case("row") => {
            plain_arguments(call)
        }
        _ => None,
    }
}

/// A template that compares its first `width` parts with what `other` names. An order is decided by the first that differ.
pub(super) fn compared(
    width: usize,
    operator: &BinaryOperator,
    other: impl Fn(usize) -> String,
) -> Result<String> {
    use BinaryOperator::*;
    let pair = |index: usize, operator: &BinaryOperator| {
        format!("{} {operator} {}", part(index), other(index))
    };
    let last = width
        .checked_sub(1)
        .ok_or_else(|| unsupported("an empty row"))?;
    (0..last)
        .rev()
        .try_fold(format!("({})", pair(last, operator)), |rest, index| {
            Ok(match operator {
                Eq => format!("({} AND {rest})", pair(index, &Eq)),
                NotEq => format!("({} OR {rest})", pair(index, &NotEq)),
                Lt | LtEq => format!("({} OR {} AND {rest})", pair(index, &Lt), pair(index, &Eq)),
                Gt | GtEq => format!("({} OR {} AND {rest})", pair(index, &Gt), pair(index, &Eq)),
                other => return Err(unsupported(format_args!("the operator {other} on rows"))),
            })
        })
}

pub(super) fn long_list_as_subquery(test: &mut Expr) -> Result<()> {
    if let Expr::InList {
        expr,
        list,
        negated,
    } = test
        && list.len() > MOST_ROWS_LISTED
        && as_row(expr).is_some()
        && let Some(listed) = list.iter().map(as_row).collect::<Option<Vec<_>>>()
    {
        let mut subquery = Box::new(super::parse_query("VALUES (1)")?);
        if let SetExpr::Values(values) = subquery.body.as_mut() {
            values.rows = listed.into_iter().map(Parens::with_empty_span).collect();
        }
        *test = Expr::InSubquery {
            expr: expr.clone(),
            subquery,
            negated: *negated,
        };
    }
    Ok(())
}

/// `None` unless it compares rows that are written out.
pub(super) fn by_values(expr: &Expr) -> Option<Result<Expr>> {
    match expr {
        Expr::BinaryOp { left, op, right } => Some(two_rows(&as_row(left)?, op, &as_row(right)?)),
        Expr::InList {
            expr,
            list,
            negated,
        } if (1..=MOST_ROWS_LISTED).contains(&list.len()) => {
            let (row, listed) = (
                as_row(expr)?,
                list.iter().map(as_row).collect::<Option<Vec<_>>>()?,
            );
            Some(among(&row, &listed).map(|test| match negated {
                true => Expr::Nested(Box::new(Expr::UnaryOp {
                    op: UnaryOperator::Not,
                    expr: Box::new(test),
                })),
                false => test,
            }))
        }
        _ => None,
    }
}

fn two_rows(left: &[Expr], operator: &BinaryOperator, right: &[Expr]) -> Result<Expr> {
    if left.len() != right.len() {
        return Err(SqlState::SYNTAX_ERROR.error("unequal number of entries in row expressions"));
    }
    fill(
        &compared(left.len(), operator, |index| part(left.len() + index))?,
        &[left, right].concat(),
        None,
    )
}

/// Halving keeps the expression shallow.
fn among(row: &[Expr], listed: &[Vec<Expr>]) -> Result<Expr> {
    if let [only] = listed {
        return two_rows(row, &BinaryOperator::Eq, only);
    }
    let (left, right) = listed.split_at(listed.len() / 2);
    Ok(Expr::Nested(Box::new(Expr::BinaryOp {
        left: Box::new(among(row, left)?),
        op: BinaryOperator::Or,
        right: Box::new(among(row, right)?),
    })))
}
