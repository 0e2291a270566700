//! Stored SQL is read again in other time zones, so its `timestamptz` literals are given an offset.

use std::collections::HashMap;

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan};
use datafusion::sql::sqlparser::tokenizer::Token;
use plaitdb_functions::{
    CastContext, SqlType, Zone, cast_in_zone, is_cast, parameter_type, split_list,
};

use crate::Result;
use crate::sql::{MOST_DIMENSIONS, tokens_of};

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
            // The items of an array after ANY are planned one by one.
            let first_item = || split_list(&text)?.into_iter().flatten().next();
            let types = readings.get(&text).or_else(|| readings.get(&first_item()?));
            let types = types.map_or(&[][..], Vec::as_slice);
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

/// `None` unless `text` is a timestamp, or an array of them, whose meaning depends on the zone.
fn pinned(text: &str, zone: Zone) -> Option<String> {
    text.contains(|character: char| character.is_ascii_digit())
        .then_some(())?;
    let written = ScalarValue::from(text).to_array().ok()?;
    let braces = text
        .chars()
        .take_while(|next| *next == '{' || next.is_whitespace())
        .filter(|next| *next == '{');
    let wanted = braces
        .take(MOST_DIMENSIONS)
        .fold(SqlType::TimestampTz(6), |item, _| {
            SqlType::List(Box::new(item))
        });
    let read = |zone| cast_in_zone(&written, &wanted, CastContext::Explicit, zone).ok();
    (read(Zone::UTC)? != read(Zone::of_setting("Asia/Tokyo")?)?).then_some(())?;
    let shown = cast_in_zone(&read(zone)?, &SqlType::Text, CastContext::Explicit, zone).ok()?;
    Some(shown.as_string_view_opt()?.value(0).to_owned())
}

/// For an array, that of its items.
fn item_type(read: DataType) -> DataType {
    match read {
        DataType::List(item) => item_type(item.data_type().clone()),
        other => other,
    }
}

/// `wanted` is the type that the place of `expr` gives it.
fn note_readings(
    expr: &Expr,
    wanted: Option<DataType>,
    schema: &DFSchema,
    readings: &mut Readings,
) -> Result<()> {
    if let Expr::Literal(ScalarValue::Utf8(Some(text)), _) = expr {
        readings
            .entry(text.clone())
            .or_default()
            .push(wanted.map(item_type));
        return Ok(());
    }
    let read_at = |position| match expr {
        Expr::ScalarFunction(call) if call.name() == "make_array" => wanted.clone(),
        Expr::ScalarFunction(call) if !is_cast(&call.func) => {
            let types = call
                .args
                .iter()
                .map(|argument| argument.get_type(schema).unwrap_or(DataType::Null));
            parameter_type(&call.func, &Vec::from_iter(types), position).map(|taken| taken.arrow())
        }
        Expr::ScalarFunction(_) | Expr::Cast(_) => expr.get_type(schema).ok(),
        _ => None,
    };
    let mut position = 0;
    expr.apply_children(|child| {
        note_readings(child, read_at(position), schema, readings)?;
        position += 1;
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(())
}

fn readings_in(plan: &LogicalPlan) -> Result<Readings> {
    let mut readings = Readings::new();
    plan.apply_with_subqueries(|node| {
        let schema = merge_schema(&node.inputs());
        node.apply_expressions(|expr| {
            note_readings(expr, None, &schema, &mut readings)?;
            Ok(TreeNodeRecursion::Continue)
        })
    })?;
    Ok(readings)
}
