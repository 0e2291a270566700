//! DataFusion reads every whole number as a `bigint`. Where that type would show in a result, one
//! that fits becomes an `integer`.

use datafusion::sql::sqlparser::ast::{
    self, BinaryOperator, Expr, FunctionArg, FunctionArgExpr, FunctionArguments, SelectItem,
    SetExpr, UnaryOperator, Value,
};
use plaitdb_functions::NARROWING_OPERATOR;

use super::{built_in_name, marked};
use crate::sql::parameters::position_of;

/// The type of their result follows their arguments'.
const FUNCTIONS: [&str; 16] = [
    "abs",
    "array_agg",
    "array_append",
    "array_prepend",
    "bitwise_not",
    "coalesce",
    "gcd",
    "greatest",
    "lcm",
    "least",
    "make_array",
    "max",
    "min",
    "nullif",
    "pg_typeof",
    "to_hex",
];

/// The short path has turned numbers into parameters.
fn may_be_whole(expr: &Expr) -> bool {
    match expr {
        Expr::Value(value) => {
            matches!(&value.value, Value::Number(digits, _) if !digits.contains('.'))
        }
        Expr::Nested(inner)
        | Expr::UnaryOp {
            op: UnaryOperator::Minus | UnaryOperator::Plus,
            expr: inner,
        } => may_be_whole(inner),
        _ => position_of(expr).is_some(),
    }
}

pub(super) fn is_arithmetic(expr: &Expr) -> bool {
    may_be_whole(expr)
        || match expr {
            Expr::Nested(inner) => is_arithmetic(inner),
            Expr::BinaryOp { left, right, .. } => is_arithmetic(left) && is_arithmetic(right),
            _ => false,
        }
}

fn narrow(expr: &mut Expr) {
    if may_be_whole(expr) {
        *expr = marked(expr.clone(), NARROWING_OPERATOR);
    }
}

pub(super) fn narrow_operands(expr: &mut Expr) {
    use BinaryOperator::*;
    match expr {
        Expr::Array(array) => array.elem.iter_mut().for_each(narrow),
        Expr::Case {
            conditions,
            else_result,
            ..
        } => conditions
            .iter_mut()
            .map(|branch| &mut branch.result)
            .chain(else_result.as_deref_mut())
            .for_each(narrow),
        Expr::BinaryOp {
            left,
            op:
                BitwiseAnd | BitwiseOr | PGBitwiseXor | PGBitwiseShiftLeft | PGBitwiseShiftRight
                | StringConcat,
            right,
        } => [left, right]
            .into_iter()
            .for_each(|operand| narrow(operand)),
        Expr::Function(ast::Function {
            name,
            args: FunctionArguments::List(list),
            ..
        }) if list.clauses.is_empty() && FUNCTIONS.contains(&built_in_name(name).as_str()) => {
            for argument in &mut list.args {
                if let FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) = argument {
                    narrow(value);
                }
            }
        }
        _ => {}
    }
}

pub(super) fn narrow_outputs(select: &mut ast::Select) {
    for item in &mut select.projection {
        if let SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. } = item {
            narrow(expr);
        }
    }
}

/// Gives each column of a VALUES the type that PostgreSQL would.
pub(super) fn type_values(query: &mut ast::Query) {
    let mut branches = vec![query.body.as_mut()];
    while let Some(branch) = branches.pop() {
        match branch {
            SetExpr::Values(values) => {
                super::literals::share_casts(values);
                values
                    .rows
                    .iter_mut()
                    .flat_map(|row| &mut row.content)
                    .for_each(narrow)
            }
            SetExpr::SetOperation { left, right, .. } => {
                branches.extend([left.as_mut(), right.as_mut()])
            }
            _ => {}
        }
    }
}
