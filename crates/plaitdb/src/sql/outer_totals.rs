//! An aggregate in a subquery that reads only columns of an outer query belongs to that query.
//!
//! DataFusion's planner does not know this. So before planning, the call is copied into a dead
//! branch in its own query, which computes it there, and where it stood it becomes a subquery with
//! a telling name. After planning, that subquery becomes a reference to the computed column.

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, Result as PlanResult};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::{merge_schema, split_conjunction};
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::sql::sqlparser::ast::{self, SelectItem};

use super::template::{fill, part};
use crate::{Error, Result, SqlState};

const MARK: &str = "__outer_total_";

/// A call on its way to its own query.
pub(super) struct OuterTotal {
    mark: String,
    call: ast::Expr,
}

impl OuterTotal {
    /// `number` is different for each call in a statement.
    pub(super) fn take(call: &mut ast::Expr, number: usize) -> Result<Self> {
        let mark = format!("{MARK}{number}_");
        let marked = fill(
            &format!("(SELECT {} AS {mark})", part(0)),
            std::slice::from_ref(call),
            None,
        )?;
        Ok(Self {
            mark,
            call: std::mem::replace(call, marked),
        })
    }

    pub(super) fn put(self, select: &mut ast::Select) -> Result<()> {
        let items = select.projection.iter_mut().filter_map(|item| match item {
            SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. } => Some(expr),
            _ => None,
        });
        let user = items
            .chain(&mut select.having)
            .find(|expr| expr.to_string().contains(&self.mark));
        let user = user.ok_or_else(|| self.misplaced())?;
        let template = format!(
            "CASE WHEN '{}' IS NULL AND {} IS NULL THEN NULL ELSE {} END",
            self.mark,
            part(0),
            part(1)
        );
        *user = fill(&template, &[self.call, user.clone()], None)?;
        Ok(())
    }

    pub(super) fn misplaced(&self) -> Error {
        SqlState::GROUPING_ERROR.error(format!(
            "{} is an aggregate of the outer query, which allows it only in its select list and in HAVING",
            self.call
        ))
    }
}

pub(super) fn link_outer_totals(plan: LogicalPlan) -> PlanResult<LogicalPlan> {
    let linked = plan.transform_up_with_subqueries(|node| {
        let (schema, names, mut links) = (
            merge_schema(&node.inputs()),
            NamePreserver::new(&node),
            Vec::new(),
        );
        let node = node.map_expressions(|expr| {
            let name = names.save(&expr);
            let plain = expr.transform_up(|part| {
                let Some((mark, total, user)) = dead_branch(&part) else {
                    return Ok(Transformed::no(part));
                };
                let field = schema.qualified_field_from_column(total)?.1.clone();
                links.push((
                    mark.to_owned(),
                    Expr::OuterReferenceColumn(field, total.clone()),
                ));
                Ok(Transformed::yes(user.clone()))
            })?;
            Ok(plain.update_data(|plain| name.restore(plain)))
        })?;
        let link = |part: Expr| {
            let Expr::ScalarSubquery(marked) = &part else {
                return Ok(Transformed::no(part));
            };
            let found = links
                .iter()
                .find(|(mark, _)| marked.subquery.schema().field(0).name() == mark);
            Ok(found.map_or_else(
                || Transformed::no(part),
                |(_, reference)| Transformed::yes(reference.clone()),
            ))
        };
        if links.is_empty() {
            return Ok(node);
        }
        let linked = node.data.map_subqueries(|subquery| {
            subquery.transform_up_with_subqueries(|inner| {
                let names = NamePreserver::new(&inner);
                inner.map_expressions(|expr| {
                    let name = names.save(&expr);
                    Ok(expr
                        .transform_up(link)?
                        .update_data(|expr| name.restore(expr)))
                })
            })
        })?;
        Ok(Transformed::yes(linked.data))
    })?;
    Ok(linked.data)
}

/// The mark, the column of the computed call, and the expression that uses it.
fn dead_branch(expr: &Expr) -> Option<(&str, &Column, &Expr)> {
    let Expr::Case(case) = expr else {
        return None;
    };
    let [Expr::IsNull(mark), Expr::IsNull(total)] =
        split_conjunction(&case.when_then_expr.first()?.0)[..]
    else {
        return None;
    };
    let mark = mark
        .as_literal()?
        .try_as_str()?
        .filter(|mark| mark.starts_with(MARK))?;
    Some((mark, total.try_as_col()?, case.else_expr.as_deref()?))
}
