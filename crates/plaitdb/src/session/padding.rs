//! A `char(n)` is held without its padding. So a constant that it is compared with loses its trailing
//! blanks, and the functions that would see the padding are given it.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result, ScalarValue};
use datafusion::functions::string::rtrim;
use datafusion::functions::unicode::rpad;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{Between, BinaryExpr, Expr, LogicalPlan, Operator, lit};
use plaitdb_functions::SqlType;

use crate::sql::Parameters;
use crate::statements::declared_type;

/// A plan with a tagged parameter will run with other values too.
fn may_be_padded(expr: &Expr) -> bool {
    matches!(expr, Expr::Literal(ScalarValue::Utf8(Some(text)), _) if text.ends_with(' ') || Parameters::tagged(expr).is_some())
}

fn compared(expr: &mut Expr) -> Vec<&mut Expr> {
    use Operator::*;
    match expr {
        Expr::BinaryExpr(BinaryExpr {
            left,
            op: Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom,
            right,
        }) => vec![left, right],
        Expr::Between(Between {
            expr, low, high, ..
        }) => vec![expr, low, high],
        Expr::InList(list) => [list.expr.as_mut()]
            .into_iter()
            .chain(&mut list.list)
            .collect(),
        _ => Vec::new(),
    }
}

const SEEING_FUNCTIONS: [&str; 6] = [
    "concat",
    "concat_ws",
    "format",
    "octet_length",
    "to_json",
    "to_jsonb",
];

fn shown(expr: &mut Expr) -> Vec<&mut Expr> {
    // The usual patterns match the same with padding or without.
    let is_blind = |pattern: &Expr| matches!(pattern, Expr::Literal(ScalarValue::Utf8(Some(text)), None) if text.ends_with('%') && !text.contains([' ', '_', '\\']));
    match expr {
        Expr::Like(like) if !is_blind(&like.pattern) => vec![&mut like.expr],
        Expr::ScalarFunction(call) if SEEING_FUNCTIONS.contains(&call.name()) => {
            call.args.iter_mut().collect()
        }
        _ => Vec::new(),
    }
}

fn may_see_padding(expr: &Expr) -> bool {
    matches!(expr, Expr::Like(_))
        || matches!(expr, Expr::ScalarFunction(call) if SEEING_FUNCTIONS.contains(&call.name()))
}

fn char_length(value: &Expr, inputs: &[Arc<LogicalPlan>]) -> Option<u32> {
    let declared = match value {
        Expr::Cast(cast) => SqlType::for_field(&cast.field).ok(),
        Expr::Column(column) => inputs
            .iter()
            .find_map(|input| declared_type(input, input.schema().maybe_index_of_column(column)?)),
        _ => None,
    };
    if let Some(SqlType::Char(length)) = declared {
        Some(length)
    } else {
        None
    }
}

fn in_node(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let inputs = match &node {
        LogicalPlan::Filter(filter) => vec![filter.input.clone()],
        LogicalPlan::Projection(projection) => vec![projection.input.clone()],
        LogicalPlan::Aggregate(aggregate) => vec![aggregate.input.clone()],
        LogicalPlan::Join(join) => vec![join.left.clone(), join.right.clone()],
        _ => return Ok(Transformed::no(node)),
    };
    let names = NamePreserver::new(&node);
    node.map_expressions(|expr| {
        if !expr.exists(|part| Ok(may_be_padded(part) || may_see_padding(part)))? {
            return Ok(Transformed::no(expr));
        }
        let name = names.save(&expr);
        let trimmed = expr.transform_up(|mut part| {
            let values = compared(&mut part);
            let has_char = values
                .iter()
                .any(|value| char_length(value, &inputs).is_some());
            for value in values
                .into_iter()
                .filter(|value| has_char && may_be_padded(value))
            {
                *value = rtrim().call(vec![std::mem::take(value)]);
            }
            for value in shown(&mut part) {
                if let Some(length) = char_length(value, &inputs) {
                    *value = rpad().call(vec![std::mem::take(value), lit(i64::from(length))]);
                }
            }
            Ok(Transformed::yes(part))
        })?;
        Ok(trimmed.update_data(|expr| name.restore(expr)))
    })
}

pub(super) fn mind_padding(plan: LogicalPlan) -> Result<LogicalPlan> {
    Ok(plan.transform_up_with_subqueries(in_node)?.data)
}
