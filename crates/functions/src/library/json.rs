//! Functions and operators on `json` and `jsonb`. Those that give a set give an array, which SQL unnests.

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::datatypes::DataType;

use super::overload::Kind::*;
use super::overload::{Overload, define};
use super::row::Row;
use super::value::{Outcome, Value, give};
use crate::cast::shown_in_zone;
use crate::disguise::{is_disguised, is_jsonb};
use crate::json::edit::{self, Change, refuse};
use crate::json::{self, Members, Parts, as_text, normalized, parts, quoted, type_of};
use crate::{Error, JsonFormatter, SqlState, TextFormatter};

/// A part of the first argument, as JSON or as text, whichever the function gives.
fn part(row: &Row, found: Option<&str>) -> Outcome {
    let result = if let DataType::List(item) = row.result {
        item.data_type()
    } else {
        row.result
    };
    if result.is_string() {
        give(found.map(as_text).transpose()?.flatten())
    } else {
        give(found)
    }
}

fn member(row: &Row) -> Outcome {
    part(row, json::step(row.text(0), row.text(1), false)?)
}

fn item(row: &Row) -> Outcome {
    let items = match parts(row.text(0))? {
        Parts::Array(items) => items,
        // A `jsonb` keeps a bare value as an array of one.
        Parts::Scalar(only) if is_jsonb(row.data_type(0)) => vec![only],
        _ => Vec::new(),
    };
    part(
        row,
        json::position(row.int(1), items.len()).map(|position| items[position]),
    )
}

fn follow(row: &Row, path: Vec<Option<String>>) -> Outcome {
    let next = |found: Option<_>, name: &Option<String>| {
        found
            .zip(name.as_deref())
            .map_or(Ok(None), |(json, name)| json::step(json, name, true))
    };
    part(
        row,
        path.iter().try_fold(Some(row.text(0).trim_ascii()), next)?,
    )
}

fn at_path(row: &Row) -> Outcome {
    follow(row, row.texts(1))
}

fn at_listed_path(row: &Row) -> Outcome {
    follow(
        row,
        (1..row.len())
            .map(|position| Some(row.text(position).to_owned()))
            .collect(),
    )
}

fn items<'a>(row: &'a Row) -> Result<Vec<&'a str>, Error> {
    match parts(row.text(0))? {
        Parts::Array(items) => Ok(items),
        _ => refuse(format!(
            "a JSON array is needed, and this is of type {}",
            type_of(row.text(0))
        )),
    }
}

fn members<'a>(row: &'a Row) -> Result<Members<'a>, Error> {
    match parts(row.text(0))? {
        Parts::Object(members) => Ok(members),
        _ => refuse(format!(
            "a JSON object is needed, and this is of type {}",
            type_of(row.text(0))
        )),
    }
}

fn elements(row: &Row) -> Outcome {
    items(row)?
        .into_iter()
        .map(|item| part(row, Some(item)))
        .collect()
}

fn keys(row: &Row) -> Outcome {
    Ok(members(row)?.iter().map(|(key, _)| key.as_ref()).collect())
}

fn values(row: &Row) -> Outcome {
    members(row)?
        .into_iter()
        .map(|(_, value)| part(row, Some(value)))
        .collect()
}

fn present_keys(row: &Row) -> Result<Vec<bool>, Error> {
    row.texts(1)
        .iter()
        .flatten()
        .map(|name| json::has_key(row.text(0), name))
        .collect()
}

/// In the form of the function's type.
fn built(row: &Row, json: String) -> Outcome {
    give(if is_jsonb(row.result) {
        normalized(&json)?
    } else {
        json
    })
}

fn to_json(row: &Row) -> Outcome {
    built(row, row.as_json(0)?)
}

fn build_array(row: &Row) -> Outcome {
    built(
        row,
        json::array_of(
            (0..row.len())
                .map(|position| row.as_json(position))
                .collect::<Result<Vec<_>, _>>()?,
        ),
    )
}

fn pair(key: Option<String>, is_boolean: bool, value: String) -> Result<String, Error> {
    let key = key.ok_or_else(|| {
        SqlState::INVALID_PARAMETER_VALUE.error("a key of a JSON object must not be null")
    })?;
    Ok(format!(
        "{} : {value}",
        if is_boolean {
            quoted(&(key == "t").to_string())
        } else {
            quoted(&key)
        }
    ))
}

fn build_object(row: &Row) -> Outcome {
    if row.len() % 2 == 1 {
        return refuse("argument list must have even number of elements");
    }
    let is_boolean = |key| *row.data_type(key) == DataType::Boolean;
    let pairs = (0..row.len())
        .step_by(2)
        .map(|key| pair(row.shown(key)?, is_boolean(key), row.as_json(key + 1)?));
    built(
        row,
        format!("{{{}}}", pairs.collect::<Result<Vec<_>, _>>()?.join(", ")),
    )
}

fn each_as_json(row: &Row, values: &ArrayRef) -> Result<Vec<String>, Error> {
    let formatter = JsonFormatter::of_values(&shown_in_zone(values, row.zone)?)?;
    let write = |index| {
        let mut json = String::new();
        formatter.write(index, &mut json).map(|()| json)
    };
    (0..values.len()).map(write).collect()
}

/// Ends `json_agg`, whose rows `array_agg` has collected.
fn aggregate(row: &Row) -> Outcome {
    let values = row.list(0);
    let is_structured = values.data_type().is_nested() && !is_disguised(values.data_type());
    built(
        row,
        format!(
            "[{}]",
            each_as_json(row, &values)?.join(if is_structured { ", \n " } else { ", " })
        ),
    )
}

fn aggregate_object(row: &Row) -> Outcome {
    let pairs = row.list(0);
    let Some([keys, values]) = pairs.as_struct_opt().map(|pairs| pairs.columns()) else {
        return refuse("pairs of a key and a value are needed");
    };
    let (names, is_boolean) = (TextFormatter::new(keys)?, keys.as_boolean_opt().is_some());
    let pairs = each_as_json(row, values)?
        .into_iter()
        .enumerate()
        .map(|(index, value)| pair(names.text(index)?, is_boolean, value));
    built(
        row,
        format!("{{ {} }}", pairs.collect::<Result<Vec<_>, _>>()?.join(", ")),
    )
}

fn order_key(json: &str) -> Result<Vec<u8>, Error> {
    // PostgreSQL puts an empty array before all else.
    let mut key = Vec::new();
    (json != "[]")
        .then(|| json::order_key(json, &mut key))
        .transpose()?;
    Ok(key)
}

/// The arguments that are not NULL, after their keys.
fn keyed<'a>(row: &'a Row) -> Result<Vec<(Vec<u8>, &'a str)>, Error> {
    (0..row.len())
        .filter(|position| row.has(*position))
        .map(|position| Ok((order_key(row.text(position))?, row.text(position))))
        .collect()
}

#[rustfmt::skip]
pub(super) fn all() -> Vec<Overload> {
    vec![
        define("operator->", &[Jsonb, Text], Jsonb, member),
        define("operator->", &[Jsonb, Int], Jsonb, item),
        define("operator->", &[Json, Text], Json, member),
        define("operator->", &[Json, Int], Json, item),
        define("operator->>", &[Jsonb, Text], Text, member),
        define("operator->>", &[Jsonb, Int], Text, item),
        define("operator->>", &[Json, Text], Text, member),
        define("operator->>", &[Json, Int], Text, item),
        define("operator#>", &[Jsonb, Of(&Text)], Jsonb, at_path),
        define("operator#>", &[Json, Of(&Text)], Json, at_path),
        define("operator#>>", &[Jsonb, Of(&Text)], Text, at_path),
        define("operator#>>", &[Json, Of(&Text)], Text, at_path),
        define("operator@>", &[Jsonb, Jsonb], Bool, |row| give(json::contains(row.text(0), row.text(1), true)?)),
        define("operator<@", &[Jsonb, Jsonb], Bool, |row| give(json::contains(row.text(1), row.text(0), true)?)),
        define("operator? jsonb_exists", &[Jsonb, Text], Bool, |row| give(json::has_key(row.text(0), row.text(1))?)),
        define("operator?| jsonb_exists_any", &[Jsonb, Of(&Text)], Bool, |row| give(present_keys(row)?.contains(&true))),
        define("operator?& jsonb_exists_all", &[Jsonb, Of(&Text)], Bool, |row| give(!present_keys(row)?.contains(&false))),
        define("operator||", &[Jsonb, Jsonb], Jsonb, |row| give(edit::concatenated(row.text(0), row.text(1))?)),
        define("operator-", &[Jsonb, Text], Jsonb, |row| give(edit::without_keys(row.text(0), &[row.text(1).to_owned()])?)),
        define("operator-", &[Jsonb, Int], Jsonb, |row| give(edit::without_item(row.text(0), row.int(1))?)),
        define("operator-", &[Jsonb, Of(&Text)], Jsonb, |row| give(edit::without_keys(row.text(0), &Vec::from_iter(row.texts(1).into_iter().flatten()))?)),
        define("operator#-", &[Jsonb, Of(&Text)], Jsonb, |row| give(edit::change_at(row.text(0), &row.texts(1), Change::Remove)?)),
        define("order_key", &[Jsonb], Bytes, |row| order_key(row.text(0)).map(Value::Bytes)),
        define("greatest", &[Jsonb], Jsonb, |row| give(keyed(row)?.into_iter().max().map(|(_, json)| json))).repeating().taking_nulls(),
        define("least", &[Jsonb], Jsonb, |row| give(keyed(row)?.into_iter().min().map(|(_, json)| json))).repeating().taking_nulls(),

        define("jsonb_extract_path", &[Jsonb, Text], Jsonb, at_listed_path).repeating(),
        define("json_extract_path", &[Json, Text], Json, at_listed_path).repeating(),
        define("jsonb_extract_path_text", &[Jsonb, Text], Text, at_listed_path).repeating(),
        define("json_extract_path_text", &[Json, Text], Text, at_listed_path).repeating(),
        define("jsonb_typeof", &[Jsonb], Text, |row| give(type_of(row.text(0)))),
        define("json_typeof", &[Json], Text, |row| give(type_of(row.text(0)))),
        define("jsonb_array_length", &[Jsonb], Int, |row| give(items(row)?.len())),
        define("json_array_length", &[Json], Int, |row| give(items(row)?.len())),
        define("jsonb_set", &[Jsonb, Of(&Text), Jsonb, Bool], Jsonb, |row| {
            give(edit::change_at(row.text(0), &row.texts(1), Change::Set { value: row.text(2), may_create: row.optional(3, Row::flag).unwrap_or(true) })?)
        }).needing(3),
        define("jsonb_insert", &[Jsonb, Of(&Text), Jsonb, Bool], Jsonb, |row| {
            give(edit::change_at(row.text(0), &row.texts(1), Change::Insert { value: row.text(2), goes_after: row.optional(3, Row::flag).unwrap_or(false) })?)
        }).needing(3),
        define("jsonb_strip_nulls", &[Jsonb], Jsonb, |row| give(edit::without_nulls(row.text(0))?)),
        define("jsonb_pretty", &[Jsonb], Text, |row| give(edit::pretty(row.text(0), 0)?)),

        define("jsonb_array_elements", &[Jsonb], Of(&Jsonb), elements),
        define("json_array_elements", &[Json], Of(&Json), elements),
        define("jsonb_array_elements_text", &[Jsonb], Of(&Text), elements),
        define("json_array_elements_text", &[Json], Of(&Text), elements),
        define("jsonb_object_keys", &[Jsonb], Of(&Text), keys),
        define("json_object_keys", &[Json], Of(&Text), keys),
        define("jsonb_each", &[Jsonb], Of(&Jsonb), values),
        define("json_each", &[Json], Of(&Json), values),
        define("jsonb_each_text", &[Jsonb], Of(&Text), values),
        define("json_each_text", &[Json], Of(&Text), values),

        define("to_json row_to_json array_to_json", &[Any], Json, to_json),
        define("to_jsonb", &[Any], Jsonb, to_json),
        define("json_build_array", &[Any], Json, build_array).needing(0).repeating().taking_nulls(),
        define("jsonb_build_array", &[Any], Jsonb, build_array).needing(0).repeating().taking_nulls(),
        define("json_build_object", &[Any], Json, build_object).needing(0).repeating().taking_nulls(),
        define("jsonb_build_object", &[Any], Jsonb, build_object).needing(0).repeating().taking_nulls(),
        define("json_agg_of", &[AnyList], Json, aggregate),
        define("jsonb_agg_of", &[AnyList], Jsonb, aggregate),
        define("json_object_agg_of", &[AnyList], Json, aggregate_object),
        define("jsonb_object_agg_of", &[AnyList], Jsonb, aggregate_object),
    ]
}
