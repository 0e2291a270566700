//! Functions on arrays, and the ends of the aggregates that need all their rows.

use datafusion::arrow::array::{Array, ArrayRef, AsArray, StringViewArray};
use datafusion::arrow::compute::partition;
use datafusion::common::ScalarValue;

use super::overload::Kind::*;
use super::overload::{Overload, define};
use super::row::Row;
use super::value::{Outcome, Value, give};
use crate::cast::shown_in_zone;
use crate::{Error, SqlState, SqlType, TextFormatter};

/// The length of each dimension. An empty array has none.
fn dimensions(mut items: ArrayRef) -> Vec<usize> {
    let mut lengths = Vec::new();
    while !items.is_empty() {
        lengths.push(items.len());
        let Some(inner) = items.as_list_opt::<i32>() else {
            break;
        };
        items = inner.value(0);
    }
    lengths
}

fn length(row: &Row) -> Option<usize> {
    dimensions(row.list(0))
        .get(usize::try_from(row.optional(1, Row::int).unwrap_or(1).checked_sub(1)?).ok()?)
        .copied()
}

fn leaves(
    items: ArrayRef,
    visit: &mut dyn FnMut(&ArrayRef) -> Result<(), Error>,
) -> Result<(), Error> {
    match items.as_list_opt::<i32>() {
        Some(lists) => lists
            .iter()
            .flatten()
            .try_for_each(|inner| leaves(inner, visit)),
        None => visit(&items),
    }
}

fn cardinality(row: &Row) -> Outcome {
    let mut count = 0;
    leaves(row.list(0), &mut |items| {
        count += items.len();
        Ok(())
    })?;
    give(count)
}

fn joined(row: &Row) -> Outcome {
    if !row.has(0) || !row.has(1) {
        return Ok(Value::Null);
    }
    let mut texts = Vec::new();
    leaves(row.list(0), &mut |items| {
        let formatter = TextFormatter::new(&shown_in_zone(items, row.zone)?)?;
        for item in 0..items.len() {
            texts.extend(
                formatter
                    .text(item)?
                    .or_else(|| row.has(2).then(|| row.text(2).to_owned())),
            );
        }
        Ok(())
    })?;
    give(texts.join(row.text(1)))
}

/// Of an array that is sorted, with its NULLs at one end.
fn without_nulls(items: &ArrayRef) -> ArrayRef {
    let nulls = items.logical_null_count();
    items.slice(
        if nulls > 0 && items.is_null(0) {
            nulls
        } else {
            0
        },
        items.len() - nulls,
    )
}

fn percentile(row: &Row) -> Outcome {
    let (items, fraction) = (without_nulls(&row.list(0)), row.float(1));
    if !(0.0..=1.0).contains(&fraction) {
        return Err(SqlState::NUMERIC_VALUE_OUT_OF_RANGE.error(format!(
            "percentile value {fraction} is not between 0 and 1"
        )));
    }
    let position = ((fraction * items.len() as f64).ceil() as usize).max(1) - 1;
    give(
        (!items.is_empty())
            .then(|| ScalarValue::try_from_array(&items, position))
            .transpose()?,
    )
}

fn mode(row: &Row) -> Outcome {
    let items = without_nulls(&row.list(0));
    let longest = partition(std::slice::from_ref(&items))?
        .ranges()
        .into_iter()
        .rev()
        .max_by_key(|run| run.len());
    give(
        longest
            .map(|run| ScalarValue::try_from_array(&items, run.start))
            .transpose()?,
    )
}

fn enum_range(row: &Row) -> Outcome {
    let SqlType::Enum(members) = SqlType::for_arrow(row.data_type(0))? else {
        return Err(SqlState::UNDEFINED_FUNCTION.error("enum_range takes an enum"));
    };
    let values = members.values(&StringViewArray::from_iter_values(members.labels()))?;
    (0..values.len())
        .map(|position| Ok(ScalarValue::try_from_array(&values, position)?))
        .collect()
}

#[rustfmt::skip]
pub(super) fn all() -> Vec<Overload> {
    vec![
        define("array_length array_upper", &[AnyList, Int], Int, |row| give(length(row))).needing(1),
        define("array_lower", &[AnyList, Int], Int, |row| give(length(row).map(|_| 1))),
        define("array_ndims", &[AnyList], Int, |row| give(Some(dimensions(row.list(0)).len()).filter(|count| *count > 0))),
        define("array_dims", &[AnyList], Text, |row| give(Some(String::from_iter(dimensions(row.list(0)).iter().map(|length| format!("[1:{length}]")))).filter(|text| !text.is_empty()))),
        define("generate_subscripts", &[AnyList, Int], Of(&Int), |row| Ok((1..=length(row).unwrap_or(0)).collect())),
        define("cardinality", &[AnyList], Int, cardinality),
        define("array_to_string", &[AnyList, Text, Text], Text, joined).needing(2).taking_nulls(),
        define("percentile_disc_of", &[AnyList, Float], Item, percentile),
        define("mode_of", &[AnyList], Item, mode),
        define("enum_range", &[Any], Several, enum_range).taking_nulls(),
    ]
}
