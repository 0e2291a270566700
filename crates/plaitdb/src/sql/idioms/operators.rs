//! Intervals, time zones, `SIMILAR TO`, and comparisons with each item of an array.

use crate::sql::depth::balanced;
use crate::sql::no_collations;
use crate::sql::row_comparisons::as_row;
use crate::sql::subqueries::{call, plain_arguments};
use datafusion::sql::sqlparser::ast::{self, BinaryOperator, Expr, UnaryOperator, Value};
use plaitdb_functions::{canonical_interval, split_list};

use crate::sql::template::fill;
use crate::{Result, SqlState};

const MOST_ITEMS_SPELLED: usize = 1000;

pub(super) fn quoted_text(expr: &Expr) -> Option<&str> {
    match expr {
        Expr::Value(ast::ValueWithSpan {
            value: Value::SingleQuotedString(text),
            ..
        }) => Some(text),
        _ => None,
    }
}

pub(super) fn quoted(text: Option<String>) -> Expr {
    Expr::value(text.map_or(Value::Null, Value::SingleQuotedString))
}

pub(super) fn respelled(expr: &Expr) -> Result<Option<Expr>> {
    Ok(Some(match expr {
        Expr::Interval(interval) if interval.last_field.is_none() => {
            let Some(text) = quoted_text(&interval.value) else {
                return Ok(None);
            };
            let unit = interval
                .leading_field
                .as_ref()
                .map(|unit| unit.to_string().to_lowercase());
            let value = Box::new(quoted(Some(canonical_interval(text, unit.as_deref())?)));
            // Without the brackets, a minus before it would apply to the months alone.
            Expr::Nested(Box::new(Expr::Interval(ast::Interval {
                value,
                leading_field: None,
                ..interval.clone()
            })))
        }
        Expr::AtTimeZone {
            timestamp,
            time_zone,
        } => fill(
            "timezone(__part0, __part1)",
            &[*time_zone.clone(), *timestamp.clone()],
            None,
        )?,
        Expr::SimilarTo {
            negated,
            expr,
            pattern,
            escape_char,
        } => {
            let escape = escape_char
                .clone()
                .map_or_else(|| quoted(Some("\\".to_owned())), Expr::value);
            let template = format!(
                "(__part0 {} similar_to_escape(__part1, __part2))",
                if *negated { "!~" } else { "~" }
            );
            fill(&template, &[*expr.clone(), *pattern.clone(), escape], None)?
        }
        Expr::AnyOp {
            left,
            compare_op: BinaryOperator::Eq,
            right,
            ..
        } => return among(left, right, false),
        Expr::AllOp {
            left,
            compare_op: BinaryOperator::NotEq,
            right,
        } => return among(left, right, true),
        Expr::UnaryOp {
            op: UnaryOperator::Plus,
            expr: operand,
        } if matches!(**operand, Expr::Value(_) | Expr::Nested(_)) => Expr::Nested(operand.clone()),
        Expr::UnaryOp { op, expr: operand } => {
            let function = match op {
                UnaryOperator::BitwiseNot => "bitwise_not",
                UnaryOperator::PGAbs => "abs",
                UnaryOperator::PGSquareRoot => "sqrt",
                UnaryOperator::PGCubeRoot => "cbrt",
                _ => return Ok(None),
            };
            return Ok(call(function, std::slice::from_ref(operand)));
        }
        Expr::Collate { .. } => return Err(no_collations()),
        Expr::BinaryOp {
            left,
            op: BinaryOperator::Overlaps,
            right,
        } => overlaps(left, right)?,
        Expr::AnyOp {
            left,
            compare_op,
            right,
            ..
        } if *compare_op != BinaryOperator::Eq => {
            return with_each(left, compare_op, right, BinaryOperator::Or);
        }
        Expr::AllOp {
            left,
            compare_op,
            right,
        } => return with_each(left, compare_op, right, BinaryOperator::And),
        Expr::Like {
            negated,
            any,
            expr: text,
            pattern,
            escape_char: None,
        }
        | Expr::ILike {
            negated,
            any,
            expr: text,
            pattern,
            escape_char: None,
        } => {
            let test = format!(
                "{}{}LIKE",
                if *negated { "NOT " } else { "" },
                if matches!(expr, Expr::ILike { .. }) {
                    "I"
                } else {
                    ""
                }
            );
            return match pattern.as_ref() {
                _ if *any => with_each(text, &test, pattern, BinaryOperator::Or),
                Expr::Function(call) if call.name.to_string().eq_ignore_ascii_case("all") => {
                    match plain_arguments(call).as_deref() {
                        Some([patterns]) => with_each(text, &test, patterns, BinaryOperator::And),
                        _ => Ok(None),
                    }
                }
                _ => Ok(None),
            };
        }
        _ => return Ok(None),
    }))
}

/// An array in quotes has no type of its own, and as a list its items take that of the value.
fn quoted_items(array: &Expr) -> Result<Option<Vec<Expr>>> {
    let Some(text) = quoted_text(array) else {
        return Ok(None);
    };
    let malformed = || {
        SqlState::INVALID_TEXT_REPRESENTATION.error(format!("malformed array literal: \"{text}\""))
    };
    Ok(Some(
        split_list(text.trim())
            .ok_or_else(malformed)?
            .into_iter()
            .map(quoted)
            .collect(),
    ))
}

/// Tests `value` against each item of an array, and joins the outcomes by `AND` or `OR`.
fn with_each(
    value: &Expr,
    test: &dyn std::fmt::Display,
    array: &Expr,
    joint: BinaryOperator,
) -> Result<Option<Expr>> {
    let decisive = joint == BinaryOperator::Or;
    let items = match array {
        Expr::Nested(inner) => return with_each(value, test, inner, joint),
        Expr::Subquery(_) => return Ok(None),
        Expr::Array(written) if written.elem.len() <= MOST_ITEMS_SPELLED => {
            Some(written.elem.clone())
        }
        _ => quoted_items(array)?,
    };
    let Some(items) = items else {
        let search = format!(
            "SELECT 1 FROM unnest(__part1) AS __items (__item) WHERE (__part0 {test} __item)"
        );
        let template = format!(
            "(CASE WHEN __part1 IS NULL THEN NULL WHEN EXISTS ({search} = {decisive}) THEN {decisive} WHEN EXISTS ({search} IS NULL) THEN NULL ELSE NOT {decisive} END)"
        );
        return fill(&template, &[value.clone(), array.clone()], None).map(Some);
    };
    let tests = items
        .into_iter()
        .map(|item| {
            fill(
                &format!("(__part0 {test} __part1)"),
                &[value.clone(), item],
                None,
            )
        })
        .collect::<Result<Vec<_>>>()?;
    let joined = balanced(tests, &joint).map(|all| Expr::Nested(Box::new(all)));
    Ok(joined.or(Some(Expr::value(Value::Boolean(!decisive)))))
}

/// A period is two moments in any order, or a moment and an interval.
fn overlaps(one: &Expr, other: &Expr) -> Result<Expr> {
    let ends = |period: &Expr| match as_row(period).as_deref() {
        Some(both @ [start, _]) => Ok([
            start.clone(),
            fill("period_end(__part0, __part1)", both, None)?,
        ]),
        _ => Err(SqlState::SYNTAX_ERROR.error("each side of OVERLAPS is a pair of values")),
    };
    let starts_within = |own: &str, other: &str, end: &str| {
        format!(
            "least({own}) > least({other}) AND least({own}) < CASE WHEN {end} THEN NULL ELSE greatest({other}) END"
        )
    };
    let (first, second) = ("__part0, __part1", "__part2, __part3");
    let (first_is_open, second_is_open) = (
        "__part0 IS NULL OR __part1 IS NULL",
        "__part2 IS NULL OR __part3 IS NULL",
    );
    let template = format!(
        "({} OR {} OR CASE WHEN NOT ({first_is_open} OR {second_is_open}) THEN least({first}) = least({second}) END)",
        starts_within(first, second, second_is_open),
        starts_within(second, first, first_is_open)
    );
    fill(&template, &[ends(one)?, ends(other)?].concat(), None)
}

fn among(value: &Expr, array: &Expr, negated: bool) -> Result<Option<Expr>> {
    let Some(list) = quoted_items(array)? else {
        let template = if negated {
            "(NOT equals_any(__part0, __part1))"
        } else {
            "equals_any(__part0, __part1)"
        };
        return (!matches!(array, Expr::Subquery(_)))
            .then(|| fill(template, &[value.clone(), array.clone()], None))
            .transpose();
    };
    Ok(Some(match list.is_empty() {
        true => Expr::value(Value::Boolean(negated)),
        false => Expr::Nested(Box::new(Expr::InList {
            expr: Box::new(value.clone()),
            list,
            negated,
        })),
    }))
}
