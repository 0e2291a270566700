//! Stored SQL is read again in other time zones, so its `timestamptz` literals are given an offset.

use std::collections::HashMap;

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan};
use datafusion::sql::sqlparser::tokenizer::Token;
use plaitdb_functions::{CastContext, SqlType, Zone, cast_in_zone, is_cast, parameter_type};

use crate::Result;
use crate::sql::tokens_of;

/// The types that a quoted literal takes in its places. `None` where it stays text.
type Readings = HashMap<String, Vec<Option<DataType>>>;

/// `plan` gives the analyzed plan of `sql`.
pub(crate) fn with_offsets(
    sql: &str,
    zone: Zone,
    plan: impl FnOnce() -> Result<LogicalPlan>,
) -> Result<String> {
    let mut literals = Vec::new();
    for (token, range) in tokens_of(sql)? {
        if let Token::SingleQuotedString(text) = token
            && let Some(pinned) = pinned(&text, zone)
        {
            literals.push((range, text, pinned));
        }
    }
    let mut sql = sql.to_owned();
    if !literals.is_empty() {
        let readings = readings_in(&plan()?)?;
        for (range, text, pinned) in literals.into_iter().rev() {
            // A date or a plain timestamp ignores the offset, but text would show it.
            let types = readings.get(&text).map_or(&[][..], Vec::as_slice);
            let is_moment = |read: &Option<DataType>| {
                matches!(read, Some(DataType::Date32 | DataType::Timestamp(..)))
            };
            if types.iter().all(is_moment)
                && types
                    .iter()
                    .any(|read| matches!(read, Some(DataType::Timestamp(_, Some(_)))))
            {
                sql.replace_range(range, &format!("'{pinned}'"));
            }
        }
    }
    Ok(sql)
}

/// `None` unless `text` is a timestamp whose meaning depends on the zone.
fn pinned(text: &str, zone: Zone) -> Option<String> {
    text.contains(|character: char| character.is_ascii_digit())
        .then_some(())?;
    let written = ScalarValue::from(text).to_array().ok()?;
    let read = |zone| {
        cast_in_zone(
            &written,
            &SqlType::TimestampTz(6),
            CastContext::Explicit,
            zone,
        )
        .ok()
    };
    (read(Zone::UTC)? != read(Zone::of_setting("Asia/Tokyo")?)?).then_some(())?;
    let shown = cast_in_zone(&read(zone)?, &SqlType::Text, CastContext::Explicit, zone).ok()?;
    Some(shown.as_string_view_opt()?.value(0).to_owned())
}

fn quoted(expr: &Expr) -> Option<&String> {
    match expr {
        Expr::Literal(ScalarValue::Utf8(text), _) => text.as_ref(),
        _ => None,
    }
}

fn readings_in(plan: &LogicalPlan) -> Result<Readings> {
    let mut readings = Readings::new();
    plan.apply_with_subqueries(|node| {
        let schema = merge_schema(&node.inputs());
        let mut note = |parent: &Expr| {
            let mut position = 0;
            parent.apply_children(|child| {
                if let Some(text) = quoted(child) {
                    let read = match parent {
                        Expr::ScalarFunction(call) if !is_cast(&call.func) => {
                            let types = call.args.iter().map(|argument| {
                                argument.get_type(&schema).unwrap_or(DataType::Null)
                            });
                            parameter_type(&call.func, &Vec::from_iter(types), position)
                                .map(|taken| taken.arrow())
                        }
                        Expr::ScalarFunction(_) | Expr::Cast(_) => parent.get_type(&schema).ok(),
                        _ => None,
                    };
                    readings.entry(text.clone()).or_default().push(read);
                }
                position += 1;
                Ok(TreeNodeRecursion::Continue)
            })
        };
        // The alias is a parent for a literal that stands alone.
        node.apply_expressions(|expr| expr.clone().alias("").apply(&mut note))
    })?;
    Ok(readings)
}
