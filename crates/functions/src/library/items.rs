//! Functions that look for an item in an array, or compare arrays. NULL is a value to them, and the greatest.

use std::cmp::Ordering;

use datafusion::arrow::array::{Array, ArrayRef, BooleanArray, Scalar, make_comparator};
use datafusion::arrow::compute::kernels::zip::zip;
use datafusion::arrow::compute::{SortOptions, filter, is_null, not};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::utils::SingleRowListArrayBuilder;
use datafusion::logical_expr::type_coercion::binary::comparison_coercion;

use super::overload::Kind::*;
use super::overload::{Overload, define};
use super::row::Row;
use super::value::{Outcome, Value, give};
use crate::cast::{cast_in_zone, checked_cast};
use crate::{CastContext, Error, SqlState, SqlType};

fn comparator(
    one: &ArrayRef,
    other: &ArrayRef,
) -> Result<impl Fn(usize, usize) -> Ordering + use<>, Error> {
    let (own, theirs) = (one.data_type(), other.data_type());
    let common = comparison_coercion(own, theirs)
        .filter(|_| own.is_string() == theirs.is_string() || own.is_null() || theirs.is_null());
    let common = common.ok_or_else(|| {
        SqlState::UNDEFINED_FUNCTION.error(format!("{own} cannot be compared with {theirs}"))
    })?;
    let options = SortOptions {
        descending: false,
        nulls_first: false,
    };
    Ok(make_comparator(
        &checked_cast(one, &common)?,
        &checked_cast(other, &common)?,
        options,
    )?)
}

/// The argument in the type of `items`.
fn as_item(row: &Row, position: usize, items: &ArrayRef) -> Result<ArrayRef, Error> {
    let value = cast_in_zone(
        &row.single(position),
        &SqlType::for_arrow(items.data_type())?,
        CastContext::Assignment,
        row.zone,
    )?;
    checked_cast(&value, items.data_type())
}

/// Which items of the first argument are the second.
fn matches(row: &Row) -> Result<BooleanArray, Error> {
    let items = row.list(0);
    let is_quoted = *row.data_type(1) == DataType::Utf8 && !items.data_type().is_null();
    let compare = comparator(
        &items,
        &if is_quoted {
            as_item(row, 1, &items)?
        } else {
            row.single(1)
        },
    )?;
    Ok((0..items.len())
        .map(|item| Some(compare(item, 0).is_eq()))
        .collect())
}

/// `None` for a NULL array.
fn positions(row: &Row) -> Result<Option<Vec<usize>>, Error> {
    row.has(0)
        .then(|| {
            Ok(matches(row)?
                .values()
                .set_indices()
                .map(|item| item + 1)
                .collect())
        })
        .transpose()
}

fn first_position(row: &Row) -> Outcome {
    if row.has(0) && row.len() > 2 && !row.has(2) {
        return Err(SqlState::NULL_VALUE_NOT_ALLOWED.error("initial position must not be null"));
    }
    let start = row.optional(2, Row::int).unwrap_or(1);
    give(
        positions(row)?
            .into_iter()
            .flatten()
            .find(|position| *position as i64 >= start),
    )
}

fn changed(row: &Row, items: impl FnOnce(ArrayRef) -> Result<ArrayRef, Error>) -> Outcome {
    give(
        row.has(0)
            .then(|| items(row.list(0)))
            .transpose()?
            .map(|items| SingleRowListArrayBuilder::new(items).build_list_scalar()),
    )
}

fn compare_arrays(row: &Row, one: usize, other: usize) -> Result<Ordering, Error> {
    let (one, other) = (row.list(one), row.list(other));
    let compare = comparator(&one, &other)?;
    let first_difference = (0..one.len().min(other.len()))
        .map(|item| compare(item, item))
        .find(|order| order.is_ne());
    Ok(first_difference.unwrap_or(one.len().cmp(&other.len())))
}

fn extreme(row: &Row, better: Ordering) -> Outcome {
    let mut best = None;
    for position in (0..row.len()).filter(|position| row.has(*position)) {
        if best.map_or(Ok(better), |best| compare_arrays(row, position, best))? == better {
            best = Some(position);
        }
    }
    give(best.map(|best| SingleRowListArrayBuilder::new(row.list(best)).build_list_scalar()))
}

#[rustfmt::skip]
pub(super) fn all() -> Vec<Overload> {
    vec![
        define("array_position", &[AnyList, Any, Int], Int, first_position).needing(2).taking_nulls(),
        define("array_positions", &[AnyList, Any], Of(&Int), |row| give(positions(row)?.map(Value::from_iter))).taking_nulls(),
        define("array_remove", &[AnyList, Any], Same, |row| changed(row, |items| Ok(filter(&items, &not(&matches(row)?)?)?))).taking_nulls(),
        define("array_replace", &[AnyList, Any, Any], Same, |row| {
            changed(row, |items| Ok(zip(&matches(row)?, &Scalar::new(as_item(row, 2, &items)?), &items)?))
        }).taking_nulls(),
        define("greatest", &[AnyList, Same], Same, |row| extreme(row, Ordering::Greater)).repeating().taking_nulls(),
        define("least", &[AnyList, Same], Same, |row| extreme(row, Ordering::Less)).repeating().taking_nulls(),
        // The parts of operators.
        define("compare_arrays", &[AnyList, AnyList], Int, |row| give(compare_arrays(row, 0, 1)? as i32)),
        define("has_null_item", &[AnyList], Bool, |row| give(row.list(0).logical_null_count() > 0)),
        define("without_null_items", &[AnyList], Same, |row| changed(row, |items| Ok(filter(&items, &not(&is_null(&items)?)?)?))),
        define("equals_any", &[Any, Any], Bool, |_| Err(SqlState::INTERNAL_ERROR.error("= ANY has not been analyzed"))),
    ]
}
