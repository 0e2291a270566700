//! JSON lines, and arrays of objects. Each key is a column, and numbers keep all their digits.

use std::borrow::Cow;
use std::collections::HashMap;
use std::ops::Range;

use arrow_schema::DataType;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use crate::blocks::Framing;
use crate::error::shown;
use crate::grid::{Cell, Form, Grid};
use crate::{Block, Error, MOST_COLUMNS, Result};

/// Each record has a cell for every key of its block, so a block must not have too many.
const BLOCK_RECORDS: usize = 2048;

pub(crate) fn framing_of(start: &str) -> Framing {
    let first = start
        .trim_start()
        .lines()
        .next()
        .unwrap_or_default()
        .trim_end();
    match first.starts_with('{') && first.ends_with('}') && objects(first.as_bytes()).count() <= 1 {
        true => Framing::JsonLines,
        false => Framing::JsonObjects,
    }
}

pub(crate) fn end_of_lines(bytes: &[u8]) -> Option<usize> {
    memchr::memchr_iter(b'\n', bytes)
        .take(BLOCK_RECORDS)
        .last()
        .map(|at| at + 1)
}

pub(crate) fn end_of_objects(bytes: &[u8]) -> Option<usize> {
    objects(bytes)
        .take(BLOCK_RECORDS)
        .filter(|record| record.end < bytes.len())
        .last()
        .map(|record| record.end)
}

/// What stands between the brackets and commas of the outermost array, if there is one.
fn objects(bytes: &[u8]) -> impl Iterator<Item = Range<usize>> {
    let mut at = 0;
    std::iter::from_fn(move || {
        at += bytes[at..]
            .iter()
            .position(|byte| !byte.is_ascii_whitespace() && !b"[],".contains(byte))?;
        let (start, mut depth, mut is_quoted) = (at, 0usize, false);
        while let Some(byte) = bytes.get(at) {
            at += 1;
            match byte {
                b'\\' if is_quoted => at = bytes.len().min(at + 1),
                b'"' => is_quoted = !is_quoted,
                b'{' if !is_quoted => depth += 1,
                b'}' if !is_quoted && depth > 1 => depth -= 1,
                b'}' if !is_quoted => break,
                b',' | b'\n' if !is_quoted && depth == 0 => break,
                _ => {}
            }
        }
        Some(start..at)
    })
}

/// An object's members in their order, with their values as written.
struct Members;

#[derive(serde::Deserialize)]
struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'a> Visitor<'a> for Members {
    type Value = Vec<(Cow<'a, str>, &'a str)>;

    fn expecting(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let mut members = Vec::new();
        while let Some((Key(key), value)) = map.next_entry::<Key, &RawValue>()? {
            members.push((key, value.get()));
        }
        Ok(members)
    }
}

fn members_of(object: &str) -> serde_json::Result<Vec<(Cow<'_, str>, &str)>> {
    let mut parser = serde_json::Deserializer::from_str(object);
    let members = parser.deserialize_map(Members)?;
    parser.end().map(|()| members)
}

/// For one block, or for all blocks together.
pub(crate) fn too_many_keys() -> Error {
    Error::malformed(format!(
        "the objects have more than {MOST_COLUMNS} different keys"
    ))
}

pub(crate) fn grid(block: Block, framing: Framing) -> Result<Grid> {
    let mut grid = Grid {
        first_line: block.first_line,
        offset: block.offset,
        ..Grid::default()
    };
    let text = block.into_text()?;
    let place_of = |part: &str| {
        let start = part.as_ptr().addr() - text.as_ptr().addr();
        start..start + part.len()
    };
    let records: Vec<_> = match framing {
        Framing::JsonLines => text
            .split_inclusive('\n')
            .filter(|line| !line.trim().is_empty())
            .map(place_of)
            .collect(),
        _ => objects(text.as_bytes()).collect(),
    };
    let (mut positions, mut unescaped) = (HashMap::<Cow<str>, usize>::new(), String::new());
    for record in records {
        let mut cell_of = |value: &str| -> serde_json::Result<Cell> {
            Ok(match value.as_bytes().first() {
                Some(b'n') => Cell::default(),
                Some(b'{' | b'[') => Cell::new(place_of(value), Form::JsonNested),
                Some(b'"') if value.contains('\\') => {
                    let start = text.len() + unescaped.len();
                    unescaped += &serde_json::from_str::<String>(value)?;
                    Cell::new(start..text.len() + unescaped.len(), Form::JsonString)
                }
                Some(b'"') => Cell::new(place_of(&value[1..value.len() - 1]), Form::JsonString),
                _ => Cell::new(place_of(value), Form::Bare),
            })
        };
        let cells = members_of(&text[record.clone()]).and_then(|members| {
            members
                .into_iter()
                .map(|(key, value)| Ok((key, cell_of(value)?)))
                .collect::<Result<Vec<_>, _>>()
        });
        let cells = match cells {
            Ok(cells) => cells,
            Err(cause) => {
                let place = if cause.is_eof() {
                    String::new()
                } else {
                    format!(" at character {}", cause.column())
                };
                let message = cause.to_string();
                let message = message
                    .rsplit_once(" at line ")
                    .map_or(&*message, |(message, _)| message);
                grid.flawed.push((
                    record,
                    Error::malformed(format!("invalid JSON{place}: {message}")),
                ));
                continue;
            }
        };
        let (row, mut repeated) = (grid.rows.len(), None);
        for (key, cell) in cells {
            let position = *positions.entry(key).or_insert_with_key(|key| {
                grid.names.push(key.to_string());
                grid.columns.push(Vec::new());
                grid.columns.len() - 1
            });
            if position == MOST_COLUMNS {
                return Err(too_many_keys());
            }
            let column = &mut grid.columns[position];
            repeated = repeated.or((column.len() > row).then_some(position));
            column.resize(row, Cell::default());
            column.push(cell);
        }
        match repeated {
            None => grid.rows.push(record),
            Some(position) => {
                grid.columns
                    .iter_mut()
                    .for_each(|column| column.truncate(row));
                grid.flawed.push((
                    record,
                    Error::malformed(format!(
                        "the key {} is repeated",
                        shown(&grid.names[position])
                    )),
                ));
            }
        }
    }
    grid.columns
        .iter_mut()
        .for_each(|column| column.resize(grid.rows.len(), Cell::default()));
    Ok(Grid {
        text: text + &unescaped,
        ..grid
    })
}

/// An array or an object as PostgreSQL writes a list or a struct of this type.
pub(crate) fn as_literal(json: &str, data_type: &DataType) -> Option<String> {
    let member = |json: &str, data_type: &DataType, null: &str| {
        let text = match json.as_bytes().first()? {
            b'n' => return Some(null.to_owned()),
            b'"' => serde_json::from_str(json).ok()?,
            _ => as_literal(json, data_type).unwrap_or_else(|| json.to_owned()),
        };
        Some(format!(
            "\"{}\"",
            text.replace('\\', "\\\\").replace('"', "\\\"")
        ))
    };
    match data_type {
        DataType::List(item) => {
            let items = serde_json::from_str::<Vec<&RawValue>>(json).ok()?;
            let items: Option<Vec<_>> = items
                .iter()
                .map(|json| member(json.get(), item.data_type(), "NULL"))
                .collect();
            Some(format!("{{{}}}", items?.join(",")))
        }
        DataType::Struct(fields) => {
            let members = members_of(json)
                .ok()
                .filter(|members| members.iter().all(|(key, _)| fields.find(key).is_some()))?;
            let value_of = |name: &str| {
                members
                    .iter()
                    .find(|(key, _)| key == name)
                    .map_or("null", |(_, value)| value)
            };
            let values: Option<Vec<_>> = fields
                .iter()
                .map(|field| member(value_of(field.name()), field.data_type(), ""))
                .collect();
            Some(format!("({})", values?.join(",")))
        }
        _ => None,
    }
}
