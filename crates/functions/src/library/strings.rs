//! Functions on text.

use super::overload::Kind::*;
use super::overload::{Overload, define};
use super::row::Row;
use super::value::{Outcome, Value, give};
use crate::{Error, SqlState, SqlType};

const RESERVED_WORDS: &str = "all analyse analyze and any array as asc asymmetric authorization between binary both case cast \
    check collate column constraint create cross current_date current_role current_time current_timestamp current_user default \
    deferrable desc distinct do else end except false fetch for foreign from full grant group having ilike in initially inner \
    intersect into is join lateral leading left like limit localtime localtimestamp natural not null offset on only or order outer \
    placing primary references returning right select session_user similar some symmetric table then to trailing true union unique \
    user using variadic when where window with";
const MOST_WIDTH: u64 = 1 << 30;

/// In quotes only if it needs them.
pub fn quote_identifier(name: &str) -> String {
    let is_plain = name.starts_with(|first: char| first.is_ascii_lowercase() || first == '_')
        && name
            .bytes()
            .all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'_')
        && RESERVED_WORDS.split(' ').all(|word| word != name);
    match is_plain {
        true => name.to_owned(),
        false => format!("\"{}\"", name.replace('"', "\"\"")),
    }
}

fn quote_nullable(text: Option<String>) -> String {
    text.map_or("NULL".to_owned(), |text| {
        format!(
            "{}'{}'",
            if text.contains('\\') { "E" } else { "" },
            text.replace('\'', "''").replace('\\', "\\\\")
        )
    })
}

fn invalid(message: impl Into<String>) -> Error {
    SqlState::INVALID_PARAMETER_VALUE.error(message)
}

/// The digits that come next, if `suffix` follows them.
fn take_number(rest: &mut &str, suffix: &str) -> Option<i64> {
    let (digits, after) = rest.split_at(
        rest.find(|next: char| !next.is_ascii_digit())
            .unwrap_or(rest.len()),
    );
    let (number, after) = (digits.parse::<i32>().ok()?, after.strip_prefix(suffix)?);
    *rest = after;
    Some(number.into())
}

/// A specifier is `%[position$][-][width]type`.
fn format(row: &Row) -> Outcome {
    if !row.has(0) {
        return Ok(Value::Null);
    }
    let (mut rest, mut out, mut last) = (row.text(0), String::new(), 0);
    let mut argument = |position: Option<i64>| {
        last = position.map_or(last + 1, |position| position as usize);
        if (1..row.len()).contains(&last) {
            row.shown(last)
        } else {
            Err(invalid("too few arguments for format()"))
        }
    };
    while let Some((before, after)) = rest.split_once('%') {
        out += before;
        if let Some(after) = after.strip_prefix('%') {
            out.push('%');
            rest = after;
            continue;
        }
        rest = after;
        let (position, is_left) = (take_number(&mut rest, "$"), rest.starts_with('-'));
        rest = rest.trim_start_matches('-');
        let width = match rest.strip_prefix('*') {
            Some(mut after) => {
                let given = argument(take_number(&mut after, "$"))?;
                rest = after;
                given.map_or(Ok(0), |width| {
                    width
                        .parse()
                        .map_err(|_| invalid("the width must be an integer"))
                })?
            }
            None => take_number(&mut rest, "").unwrap_or(0),
        };
        let text = match rest.chars().next() {
            Some('s') => argument(position)?.unwrap_or_default(),
            Some('L') => quote_nullable(argument(position)?),
            Some('I') => quote_identifier(&argument(position)?.ok_or_else(|| {
                SqlState::NULL_VALUE_NOT_ALLOWED
                    .error("null values cannot be formatted as an SQL identifier")
            })?),
            Some(other) => {
                return Err(invalid(format!(
                    "unrecognized format() type specifier \"{other}\""
                )));
            }
            None => return Err(invalid("unterminated format() type specifier")),
        };
        if width.unsigned_abs() >= MOST_WIDTH {
            return Err(SqlState::PROGRAM_LIMIT_EXCEEDED.error("the width is too large"));
        }
        let padding =
            " ".repeat((width.unsigned_abs() as usize).saturating_sub(text.chars().count()));
        out.extend(if is_left || width < 0 {
            [text, padding]
        } else {
            [padding, text]
        });
        rest = &rest[1..];
    }
    give(out + rest)
}

fn chr(row: &Row) -> Outcome {
    match row.int(0) {
        ..0 => Err(invalid("character number must be positive")),
        code => {
            let character = u32::try_from(code)
                .ok()
                .and_then(char::from_u32)
                .filter(|_| code > 0);
            give(
                character
                    .ok_or_else(|| {
                        SqlState::PROGRAM_LIMIT_EXCEEDED
                            .error(format!("requested character {code} is not valid"))
                    })?
                    .to_string(),
            )
        }
    }
}

fn split(row: &Row) -> Outcome {
    let pieces: Vec<&str> = match (row.text_or(0, ""), row.has(1).then(|| row.text(1))) {
        _ if !row.has(0) => return Ok(Value::Null),
        ("", _) => Vec::new(),
        (text, None) => text.split_inclusive(|_| true).collect(),
        (text, Some("")) => vec![text],
        (text, Some(delimiter)) => text.split(delimiter).collect(),
    };
    Ok(pieces
        .into_iter()
        .map(|piece| Some(piece).filter(|piece| !row.has(2) || *piece != row.text(2)))
        .collect())
}

fn split_part(row: &Row) -> Outcome {
    let (text, delimiter) = (row.text(0), row.text(1));
    give(
        match row.int(2) {
            0 => return Err(invalid("field position must not be zero")),
            field if delimiter.is_empty() => Some(text).filter(|_| field.unsigned_abs() == 1),
            field @ 1.. => text.split(delimiter).nth(field as usize - 1),
            field => text
                .split(delimiter)
                .collect::<Vec<_>>()
                .into_iter()
                .nth_back(field.unsigned_abs() as usize - 1),
        }
        .unwrap_or_default(),
    )
}

fn overlay(row: &Row) -> Outcome {
    let (start, length) = (
        row.int(2),
        row.optional(3, Row::int)
            .unwrap_or(row.text(1).chars().count() as i64),
    );
    if start <= 0 {
        return Err(SqlState::SUBSTRING_ERROR.error("negative substring length not allowed"));
    }
    let (before, after) = (
        row.text(0).chars().take(start as usize - 1),
        row.text(0)
            .chars()
            .skip((start - 1).saturating_add(length).max(0) as usize),
    );
    give(
        before
            .chain(row.text(1).chars())
            .chain(after)
            .collect::<String>(),
    )
}

/// What is kept of the text, and what makes up the length.
fn padded(row: &Row) -> Result<(String, String), Error> {
    let length = row.int(1).max(0) as usize;
    if length as u64 >= MOST_WIDTH / 4 {
        return Err(SqlState::PROGRAM_LIMIT_EXCEEDED.error("requested length too large"));
    }
    let kept: String = row.text(0).chars().take(length).collect();
    let padding = row
        .text_or(2, " ")
        .chars()
        .cycle()
        .take(length - kept.chars().count())
        .collect();
    Ok((kept, padding))
}

fn check_utf8(name: &str) -> Result<(), Error> {
    let is_utf8 = name.replace(['-', '_'], "").eq_ignore_ascii_case("utf8");
    if is_utf8 {
        Ok(())
    } else {
        Err(SqlState::FEATURE_NOT_SUPPORTED.error(format!("encoding \"{name}\" is not supported")))
    }
}

fn convert_from(row: &Row) -> Outcome {
    check_utf8(row.text(1))?;
    give(
        str::from_utf8(row.bytes(0))
            .ok()
            .filter(|text| !text.contains('\0'))
            .ok_or_else(|| {
                SqlState::CHARACTER_NOT_IN_REPERTOIRE
                    .error("invalid byte sequence for encoding \"UTF8\"")
            })?,
    )
}

fn type_of(row: &Row) -> Outcome {
    give(match SqlType::for_arrow(row.data_type(0))? {
        _ if row.data_type(0).is_null() => "unknown".to_owned(),
        SqlType::Decimal { .. } => if row.data_type(0).is_integer() {
            "bigint"
        } else {
            "numeric"
        }
        .to_owned(),
        other => other.sql_name(),
    })
}

fn present(row: &Row) -> usize {
    (0..row.len()).filter(|position| row.has(*position)).count()
}

#[rustfmt::skip]
pub(super) fn all() -> Vec<Overload> {
    vec![
        define("format", &[Text, Any], Text, format).needing(1).repeating().taking_nulls(),
        // What `concat` makes of a value, which for a boolean is not what a cast does.
        define("text_form", &[Any], Text, |row| give(row.shown(0)?)),
        define("quote_ident", &[Text], Text, |row| give(quote_identifier(row.text(0)))),
        define("quote_literal", &[Any], Text, |row| give(quote_nullable(row.shown(0)?))),
        define("quote_nullable", &[Any], Text, |row| give(quote_nullable(row.shown(0)?))).taking_nulls(),
        define("chr", &[Int], Text, chr),
        define("string_to_array string_to_table", &[Text, Text, Text], Of(&Text), split).needing(2).taking_nulls(),
        define("split_part", &[Text, Text, Int], Text, split_part),
        define("overlay", &[Text, Text, Int, Int], Text, overlay).needing(3),
        define("convert_to", &[Text, Text], Bytes, |row| check_utf8(row.text(1)).map(|()| Value::Bytes(row.text(0).into()))),
        define("convert_from", &[Bytes, Text], Text, convert_from),
        define("lpad", &[Text, Int, Text], Text, |row| padded(row).and_then(|(text, padding)| give(padding + &text))).needing(2),
        define("rpad", &[Text, Int, Text], Text, |row| padded(row).and_then(|(text, padding)| give(text + &padding))).needing(2),
        define("gen_random_uuid", &[], Uuid, |_| Ok(Value::Bytes(uuid::Uuid::new_v4().into_bytes().into()))).volatile(),
        define("pg_typeof", &[Any], Text, type_of).taking_nulls(),
        define("num_nonnulls", &[Any], Int, |row| give(present(row))).repeating().taking_nulls(),
        define("num_nulls", &[Any], Int, |row| give(row.len() - present(row))).repeating().taking_nulls(),
    ]
}
