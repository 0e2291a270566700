//! Intervals, time zones, `SIMILAR TO`, and comparisons with each item of an array.

use datafusion::sql::sqlparser::ast::{self, BinaryOperator, Expr, Value};
use plaitdb_functions::{canonical_interval, split_list};

use crate::sql::template::fill;
use crate::{Result, SqlState};

fn quoted_text(expr: &Expr) -> Option<&str> {
    match expr {
        Expr::Value(ast::ValueWithSpan {
            value: Value::SingleQuotedString(text),
            ..
        }) => Some(text),
        _ => None,
    }
}

fn quoted(text: Option<String>) -> Expr {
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
        _ => return Ok(None),
    }))
}

/// An array in quotes has no type of its own, and as a list its items take that of the value.
fn among(value: &Expr, array: &Expr, negated: bool) -> Result<Option<Expr>> {
    let Some(text) = quoted_text(array) else {
        return Ok(None);
    };
    let malformed = || {
        SqlState::INVALID_TEXT_REPRESENTATION.error(format!("malformed array literal: \"{text}\""))
    };
    let list: Vec<_> = split_list(text.trim())
        .ok_or_else(malformed)?
        .into_iter()
        .map(quoted)
        .collect();
    Ok(Some(match list.is_empty() {
        true => Expr::value(Value::Boolean(negated)),
        false => Expr::Nested(Box::new(Expr::InList {
            expr: Box::new(value.clone()),
            list,
            negated,
        })),
    }))
}
