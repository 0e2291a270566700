//! The casts whose meaning depends on the session's time zone.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, ListArray};
use datafusion::arrow::datatypes::{DataType, Field, TimeUnit, TimestampMicrosecondType};

use super::{CastContext, cast_array, checked_cast};
use crate::text::parse_in_zone;
use crate::time::Zone;
use crate::{Error, SqlType};

fn with_items(lists: &ListArray, items: ArrayRef) -> Result<ArrayRef, Error> {
    let field = Arc::new(Field::new_list_field(items.data_type().clone(), true));
    Ok(Arc::new(ListArray::try_new(
        field,
        lists.offsets().clone(),
        items,
        lists.nulls().cloned(),
    )?))
}

/// The same instants, labelled so that they are written as the zone's clocks show them.
pub fn shown_in_zone(array: &ArrayRef, zone: Zone) -> Result<ArrayRef, Error> {
    match array.data_type() {
        DataType::Timestamp(unit, Some(_)) => checked_cast(
            array,
            &DataType::Timestamp(*unit, Some(zone.arrow_name().into())),
        ),
        DataType::List(item) if holds_times(item.data_type()) => with_items(
            array.as_list(),
            shown_in_zone(array.as_list::<i32>().values(), zone)?,
        ),
        _ => Ok(array.clone()),
    }
}

/// Like [`cast_array`], which is for UTC.
pub fn cast_in_zone(
    array: &ArrayRef,
    target: &SqlType,
    context: CastContext,
    zone: Zone,
) -> Result<ArrayRef, Error> {
    let shift = |moved: fn(Zone, i64) -> i64| {
        let plain = cast_array(array, &SqlType::Timestamp(6), context)?;
        Ok::<ArrayRef, Error>(Arc::new(
            plain
                .as_primitive::<TimestampMicrosecondType>()
                .unary::<_, TimestampMicrosecondType>(|micros| moved(zone, micros)),
        ))
    };
    let prepared = match (array.data_type(), target) {
        _ if zone == Zone::UTC => array.clone(),
        _ if target.arrow().is_string() => shown_in_zone(array, zone)?,
        (from, _) if from.is_string() && target.arrow().is_temporal() => parse_in_zone(
            checked_cast(array, &DataType::Utf8View)?.as_string_view(),
            target,
            context,
            zone,
        )?,
        (from, SqlType::List(item))
            if holds_times(&item.arrow())
                && (from.is_string() || matches!(from, DataType::List(_))) =>
        {
            let lists = if from.is_string() {
                cast_array(array, &with_text_items(target), context)?
            } else {
                array.clone()
            };
            with_items(
                lists.as_list(),
                cast_in_zone(lists.as_list::<i32>().values(), item, context, zone)?,
            )?
        }
        (
            DataType::Timestamp(_, Some(_)),
            SqlType::Timestamp(_) | SqlType::Date | SqlType::Time(_),
        ) => shift(Zone::local)?,
        (
            DataType::Timestamp(TimeUnit::Microsecond | TimeUnit::Nanosecond, None)
            | DataType::Date32,
            SqlType::TimestampTz(_),
        ) => shift(Zone::instant)?,
        _ => array.clone(),
    };
    cast_array(&prepared, target, context)
}

fn holds_times(data_type: &DataType) -> bool {
    match data_type {
        DataType::List(item) => holds_times(item.data_type()),
        other => other.is_temporal(),
    }
}

fn with_text_items(sql_type: &SqlType) -> SqlType {
    match sql_type {
        SqlType::List(item) => SqlType::List(Box::new(with_text_items(item))),
        _ => SqlType::Text,
    }
}
