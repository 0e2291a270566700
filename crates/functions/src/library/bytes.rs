//! Functions on `bytea`, and its encodings as text.

use std::fmt::Write;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::overload::Kind::*;
use super::overload::{Overload, define};
use super::row::Row;
use super::value::{Outcome, Value, give};
use crate::text::parse_bytea;
use crate::{Error, SqlState};

const BASE64_LINE_BYTES: usize = 57;

fn negative_length() -> Error {
    SqlState::SUBSTRING_ERROR.error("negative substring length not allowed")
}

/// Positions count from 1, and may lie outside.
fn between(bytes: &[u8], start: i64, end: i64) -> &[u8] {
    let [start, end] = [start, end].map(|position| (position.max(1) as usize - 1).min(bytes.len()));
    &bytes[start..end.max(start)]
}

fn substring(row: &Row) -> Outcome {
    match row.optional(2, Row::int) {
        Some(..0) => Err(negative_length()),
        length => give(between(
            row.bytes(0),
            row.int(1),
            length.map_or(i64::MAX, |length| row.int(1).saturating_add(length)),
        )),
    }
}

fn overlay(row: &Row) -> Outcome {
    let (bytes, start, length) = (
        row.bytes(0),
        row.int(2),
        row.optional(3, Row::int)
            .unwrap_or(row.bytes(1).len() as i64),
    );
    if start <= 0 {
        return Err(negative_length());
    }
    Ok(Value::Bytes(
        [
            between(bytes, 1, start),
            row.bytes(1),
            between(bytes, start.saturating_add(length), i64::MAX),
        ]
        .concat(),
    ))
}

fn position(row: &Row) -> Outcome {
    let (bytes, wanted) = (row.bytes(0), row.bytes(1));
    give(
        (0..=bytes.len())
            .position(|start| bytes[start..].starts_with(wanted))
            .map_or(0, |start| start + 1),
    )
}

fn trimmed(row: &Row, trims_start: bool, trims_end: bool) -> Outcome {
    let (mut bytes, is_unwanted) = (row.bytes(0), |byte: &&u8| row.bytes(1).contains(byte));
    if trims_start {
        bytes = &bytes[bytes.iter().take_while(is_unwanted).count()..];
    }
    if trims_end {
        bytes = &bytes[..bytes.len() - bytes.iter().rev().take_while(is_unwanted).count()];
    }
    give(bytes)
}

fn unknown_encoding(name: &str) -> Error {
    SqlState::INVALID_PARAMETER_VALUE
        .error(format!("unrecognized encoding: \"{name}\""))
        .with_detail("There are base64, hex and escape.")
}

fn encode(row: &Row) -> Outcome {
    let (bytes, mut text) = (row.bytes(0), String::new());
    match row.text(1).to_ascii_lowercase().as_str() {
        "hex" => bytes.iter().for_each(|byte| _ = write!(text, "{byte:02x}")),
        "base64" => {
            for line in bytes.chunks(BASE64_LINE_BYTES) {
                BASE64_STANDARD.encode_string(line, &mut text);
                text.extend((line.len() == BASE64_LINE_BYTES).then_some('\n'));
            }
        }
        "escape" => bytes.iter().for_each(|byte| match byte {
            b'\\' => text += r"\\",
            1..128 => text.push(char::from(*byte)),
            _ => _ = write!(text, "\\{byte:03o}"),
        }),
        _ => return Err(unknown_encoding(row.text(1))),
    }
    give(text)
}

fn decode(row: &Row) -> Outcome {
    let (text, name, invalid) = (
        row.text(0),
        row.text(1).to_ascii_lowercase(),
        SqlState::INVALID_PARAMETER_VALUE,
    );
    let (bytes, state) = match name.as_str() {
        "hex" => (parse_bytea(&format!("\\x{text}")), invalid),
        "base64" => (
            BASE64_STANDARD
                .decode(text.replace([' ', '\t', '\r', '\n'], ""))
                .ok(),
            invalid,
        ),
        "escape" => (
            parse_bytea(text).filter(|_| !text.starts_with("\\x")),
            SqlState::INVALID_TEXT_REPRESENTATION,
        ),
        _ => return Err(unknown_encoding(row.text(1))),
    };
    bytes
        .map(Value::Bytes)
        .ok_or_else(|| state.error(format!("the text is not valid {name} data")))
}

#[rustfmt::skip]
pub(super) fn all() -> Vec<Overload> {
    vec![
        define("length octet_length", &[Blob], Int, |row| give(row.bytes(0).len())),
        define("bit_length", &[Blob], Int, |row| give(row.bytes(0).len() * 8)),
        define("substr substring", &[Blob, Int, Int], Bytes, substring).needing(2),
        define("overlay", &[Blob, Bytes, Int, Int], Bytes, overlay).needing(3),
        define("strpos", &[Blob, Bytes], Int, position),
        define("btrim", &[Blob, Bytes], Bytes, |row| trimmed(row, true, true)),
        define("ltrim", &[Blob, Bytes], Bytes, |row| trimmed(row, true, false)),
        define("rtrim", &[Blob, Bytes], Bytes, |row| trimmed(row, false, true)),
        define("encode", &[Bytes, Text], Text, encode),
        define("decode", &[Text, Text], Bytes, decode),
    ]
}
