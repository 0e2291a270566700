//! Plans the operators on times, JSON and arrays as calls of functions.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchema, Result};
use datafusion::functions::core::named_struct;
use datafusion::functions::string::starts_with;
use datafusion::functions_nested::expr_fn::{array_has_all, array_has_any};
use datafusion::logical_expr::planner::{PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::{Expr, ExprSchemable, lit, when};
use datafusion::sql::sqlparser::ast::BinaryOperator;

use crate::cast::cast_expr;
use crate::disguise::{is_disguised, is_jsonb};
use crate::planner::{narrow_results, type_quoted};
use crate::{SqlState, SqlType, library};

/// Follows a name that may be that of a table, and then stands for its whole row.
pub const WHOLE_ROW_OPERATOR: &str = "$row";

/// Stands between a name and what it means if no column has it.
pub const FALLBACK_OPERATOR: &str = "$else";
/// Follows a whole number, and makes it an `integer` if it fits one.
pub const NARROWING_OPERATOR: &str = "$integer";

fn whole_row(name: Expr, schema: &DFSchema) -> Expr {
    let Expr::Column(column) = &name else {
        return name;
    };
    let own = schema.columns().into_iter().filter(|own| {
        own.relation
            .as_ref()
            .is_some_and(|table| table.table() == column.name)
    });
    let members: Vec<_> = own
        .flat_map(|own| [lit(own.name.as_str()), Expr::Column(own)])
        .collect();
    if members.is_empty() || schema.has_column(column) {
        name
    } else {
        named_struct().call(members)
    }
}

pub(crate) fn plan(
    RawBinaryExpr {
        op,
        mut left,
        mut right,
    }: RawBinaryExpr,
    schema: &DFSchema,
) -> Result<PlannerResult<RawBinaryExpr>> {
    use BinaryOperator::*;
    let planned = |name: &str, left, right| {
        Ok(PlannerResult::Planned(library::call(
            name,
            vec![left, right],
        )))
    };
    match &op {
        Custom(name) if name == WHOLE_ROW_OPERATOR => {
            return Ok(PlannerResult::Planned(whole_row(left, schema)));
        }
        Custom(name) if name == FALLBACK_OPERATOR => {
            let is_unknown = matches!(&left, Expr::Column(column) if !schema.has_column(column));
            return Ok(PlannerResult::Planned(if is_unknown {
                right
            } else {
                left
            }));
        }
        Custom(name) if name == NARROWING_OPERATOR => {
            narrow_results(&mut left);
            return Ok(PlannerResult::Planned(left));
        }
        PGRegexMatch | PGRegexIMatch | PGRegexNotMatch | PGRegexNotIMatch => {
            return Ok(PlannerResult::Original(RawBinaryExpr {
                op,
                left,
                right: library::call("regex_of", vec![right]),
            }));
        }
        PGStartsWith => {
            return Ok(PlannerResult::Planned(
                starts_with().call(vec![left, right]),
            ));
        }
        PGBitwiseShiftLeft | PGBitwiseShiftRight | Arrow | LongArrow | HashArrow
        | HashLongArrow | HashMinus | Question | QuestionAnd | QuestionPipe => {
            return planned(&format!("operator{op}"), left, right);
        }
        BitwiseXor => return planned("power", left, right),
        AtAt => {
            return SqlState::FEATURE_NOT_SUPPORTED
                .fail("full-text search and JSON paths (@@) are not supported");
        }
        Plus | Minus | Multiply | Divide | StringConcat | AtArrow | ArrowAt | PGOverlap => {}
        _ => return Ok(PlannerResult::Original(RawBinaryExpr { op, left, right })),
    }
    let types = [&left, &right].map(|operand| operand.get_type(schema).unwrap_or(DataType::Null));
    let is_any = |test: fn(&DataType) -> bool| types.iter().any(test);
    match op {
        Plus | Minus | Multiply | Divide if is_any(DataType::is_temporal) || is_any(is_jsonb) => {
            // As in PostgreSQL, what is subtracted is taken for the same type if it can be.
            if op == Minus && types[0].is_temporal() {
                right = type_quoted(right, &types[0]);
            }
            return planned(&format!("operator{op}"), left, right);
        }
        StringConcat | AtArrow | ArrowAt
            if is_any(is_jsonb) && library::takes(&format!("operator{op}"), &types) =>
        {
            return planned(&format!("operator{op}"), left, right);
        }
        StringConcat | AtArrow | ArrowAt | PGOverlap
            if is_any(|data_type| matches!(data_type, DataType::List(_))) =>
        {
            let is_list_text = |operand: &Expr| matches!(operand, Expr::Literal(text, _) if text.try_as_str().flatten().is_some_and(|text| text.starts_with('{')));
            left = if is_list_text(&left) {
                type_quoted(left, &types[1])
            } else {
                left
            };
            right = if is_list_text(&right) {
                type_quoted(right, &types[0])
            } else {
                right
            };
            return on_arrays(op, left, right);
        }
        StringConcat if is_any(is_disguised) || types.contains(&SqlType::Uuid.arrow()) => {
            [left, right] = [left, right].map(|operand| cast_expr(operand, &SqlType::Text))
        }
        _ => {}
    }
    Ok(PlannerResult::Original(RawBinaryExpr { op, left, right }))
}

/// DataFusion finds a NULL item in an array that has one.
fn on_arrays(op: BinaryOperator, left: Expr, right: Expr) -> Result<PlannerResult<RawBinaryExpr>> {
    let are_given = left.clone().is_not_null().and(right.clone().is_not_null());
    let contains = |whole, part: Expr| {
        array_has_all(whole, part.clone()).and(!library::call("has_null_item", vec![part]))
    };
    let test = match op {
        BinaryOperator::PGOverlap => {
            array_has_any(left, library::call("without_null_items", vec![right]))
        }
        BinaryOperator::AtArrow => contains(left, right),
        BinaryOperator::ArrowAt => contains(right, left),
        _ => return Ok(PlannerResult::Original(RawBinaryExpr { op, left, right })),
    };
    Ok(PlannerResult::Planned(when(are_given, test).end()?))
}
