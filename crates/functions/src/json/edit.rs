//! Makes a `jsonb` from another.

use super::{Parts, array_of, normalized, object_of, parts, position, quoted, type_of};
use crate::{Error, SqlState};

pub(crate) fn refuse<T>(message: impl Into<String>) -> Result<T, Error> {
    Err(SqlState::INVALID_PARAMETER_VALUE.error(message))
}

#[derive(Clone, Copy)]
pub(crate) enum Change<'a> {
    Remove,
    Set { value: &'a str, may_create: bool },
    Insert { value: &'a str, goes_after: bool },
}

fn change_within(
    json: &str,
    path: &[Option<String>],
    level: usize,
    change: Change,
) -> Result<String, Error> {
    let Some(name) = path.get(level) else {
        return Ok(json.to_owned());
    };
    let name = name.as_deref().ok_or_else(|| {
        SqlState::NULL_VALUE_NOT_ALLOWED
            .error(format!("path element at position {} is null", level + 1))
    })?;
    let is_last = level + 1 == path.len();
    let deeper;
    Ok(match parts(json)? {
        Parts::Scalar(_) => json.to_owned(),
        Parts::Object(mut members) => {
            match (members.iter().position(|(key, _)| key == name), change) {
                (Some(at), _) if !is_last => {
                    deeper = change_within(members[at].1, path, level + 1, change)?;
                    members[at].1 = &deeper;
                }
                (Some(at), Change::Remove) => drop(members.remove(at)),
                (Some(at), Change::Set { value, .. }) => members[at].1 = value,
                (Some(_), Change::Insert { .. }) => return refuse("cannot replace existing key"),
                (
                    None,
                    Change::Set {
                        value,
                        may_create: true,
                    }
                    | Change::Insert { value, .. },
                ) if is_last => members.push((name.into(), value)),
                (None, _) => {}
            }
            object_of(members)
        }
        Parts::Array(mut items) => {
            let not_a_number = |_| {
                SqlState::INVALID_TEXT_REPRESENTATION.error(format!(
                    "path element at position {} is not an integer: \"{name}\"",
                    level + 1
                ))
            };
            let index = i64::from(name.parse::<i32>().map_err(not_a_number)?);
            match (position(index, items.len()), change) {
                (Some(at), _) if !is_last => {
                    deeper = change_within(items[at], path, level + 1, change)?;
                    items[at] = &deeper;
                }
                (Some(at), Change::Remove) => _ = items.remove(at),
                (Some(at), Change::Set { value, .. }) => items[at] = value,
                (Some(at), Change::Insert { value, goes_after }) => {
                    items.insert(at + usize::from(goes_after), value)
                }
                (
                    None,
                    Change::Set {
                        value,
                        may_create: true,
                    }
                    | Change::Insert { value, .. },
                ) if is_last => items.insert(if index < 0 { 0 } else { items.len() }, value),
                (None, _) => {}
            }
            array_of(items)
        }
    })
}

pub(crate) fn change_at(
    json: &str,
    path: &[Option<String>],
    change: Change,
) -> Result<String, Error> {
    match (parts(json)?, change) {
        (Parts::Scalar(_), Change::Remove) => refuse("cannot delete path in scalar"),
        (Parts::Scalar(_), _) => refuse("cannot set path in scalar"),
        // It may have become too deep.
        _ => normalized(&change_within(json, path, 0, change)?),
    }
}

pub(crate) fn without_keys(json: &str, names: &[String]) -> Result<String, Error> {
    match parts(json)? {
        Parts::Object(members) => Ok(object_of(
            members
                .into_iter()
                .filter(|(key, _)| !names.iter().any(|name| name == key)),
        )),
        Parts::Array(items) => {
            Ok(array_of(items.into_iter().filter(|item| {
                !names.iter().any(|name| quoted(name) == *item)
            })))
        }
        Parts::Scalar(_) => refuse("cannot delete from scalar"),
    }
}

pub(crate) fn without_item(json: &str, index: i64) -> Result<String, Error> {
    match type_of(json) {
        "array" => change_at(json, &[Some(index.to_string())], Change::Remove),
        "object" => refuse("cannot delete from object using integer index"),
        _ => refuse("cannot delete from scalar"),
    }
}

pub(crate) fn concatenated(left: &str, right: &str) -> Result<String, Error> {
    let items = |json, parts| {
        if let Parts::Array(items) = parts {
            items
        } else {
            vec![json]
        }
    };
    match (parts(left)?, parts(right)?) {
        (Parts::Object(first), Parts::Object(second)) => {
            Ok(object_of(first.into_iter().chain(second)))
        }
        (first, second) => normalized(&array_of(
            [items(left, first), items(right, second)].concat(),
        )),
    }
}

pub(crate) fn without_nulls(json: &str) -> Result<String, Error> {
    Ok(match parts(json)? {
        Parts::Object(members) => {
            let kept = members
                .into_iter()
                .filter(|(_, value)| *value != "null")
                .map(|(key, value)| Ok((key, without_nulls(value)?)));
            object_of(kept.collect::<Result<Vec<_>, Error>>()?)
        }
        Parts::Array(items) => array_of(
            items
                .into_iter()
                .map(without_nulls)
                .collect::<Result<Vec<_>, _>>()?,
        ),
        Parts::Scalar(scalar) => scalar.to_owned(),
    })
}

pub(crate) fn pretty(json: &str, depth: usize) -> Result<String, Error> {
    let (brackets, members): (_, Vec<(String, &str)>) = match parts(json)? {
        Parts::Object(members) => (
            ['{', '}'],
            members
                .into_iter()
                .map(|(key, value)| (format!("{}: ", quoted(&key)), value))
                .collect(),
        ),
        Parts::Array(items) => (
            ['[', ']'],
            items
                .into_iter()
                .map(|item| (String::new(), item))
                .collect(),
        ),
        Parts::Scalar(scalar) => return Ok(scalar.to_owned()),
    };
    let indent = "    ".repeat(depth);
    let lines = members.into_iter().map(|(label, value)| {
        Ok(format!(
            "\n{indent}    {label}{}",
            pretty(value, depth + 1)?
        ))
    });
    Ok(format!(
        "{}{}\n{indent}{}",
        brackets[0],
        lines.collect::<Result<Vec<_>, Error>>()?.join(","),
        brackets[1]
    ))
}
