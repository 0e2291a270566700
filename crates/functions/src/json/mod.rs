//! JSON as text. A value is taken apart one level at a time, and its parts stay as they are written.

pub(crate) mod edit;
mod formatter;

use std::borrow::Cow;
use std::collections::BTreeMap;

use bigdecimal::BigDecimal;
pub use formatter::JsonFormatter;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use crate::{Error, SqlState};

/// Work on a `jsonb` recurses once for each level.
const MOST_DEPTH: usize = 200;
/// A number is written out in full.
const MOST_EXPONENT: u64 = 16_383;

pub(crate) type Members<'a> = Vec<(Cow<'a, str>, &'a str)>;

pub(crate) enum Parts<'a> {
    Object(Members<'a>),
    Array(Vec<&'a str>),
    Scalar(&'a str),
}

struct InOrder;

#[derive(serde::Deserialize)]
struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'a> Visitor<'a> for InOrder {
    type Value = Members<'a>;

    fn expecting(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<Members<'a>, A::Error> {
        std::iter::from_fn(|| map.next_entry::<Key, &RawValue>().transpose())
            .map(|member| member.map(|(key, value)| (key.0, value.get())))
            .collect()
    }
}

fn invalid(cause: serde_json::Error) -> Error {
    SqlState::INVALID_TEXT_REPRESENTATION
        .error("invalid input syntax for type json")
        .with_detail(cause.to_string())
}

pub(crate) fn validate(text: &str) -> Result<(), Error> {
    serde_json::from_str::<&RawValue>(text)
        .map(drop)
        .map_err(invalid)
}

/// Like all below, it takes valid JSON.
pub(crate) fn parts(json: &str) -> Result<Parts<'_>, Error> {
    Ok(match type_of(json) {
        "object" => Parts::Object(
            serde_json::Deserializer::from_str(json)
                .deserialize_map(InOrder)
                .map_err(invalid)?,
        ),
        "array" => Parts::Array(
            serde_json::from_str::<Vec<&RawValue>>(json)
                .map_err(invalid)?
                .into_iter()
                .map(RawValue::get)
                .collect(),
        ),
        _ => Parts::Scalar(json.trim_ascii()),
    })
}

pub(crate) fn type_of(json: &str) -> &'static str {
    match json.trim_ascii_start().as_bytes().first() {
        Some(b'{') => "object",
        Some(b'[') => "array",
        Some(b'"') => "string",
        Some(b't' | b'f') => "boolean",
        Some(b'n') => "null",
        _ => "number",
    }
}

pub(crate) fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

/// What `->>` gives.
pub(crate) fn as_text(json: &str) -> Result<Option<String>, Error> {
    match type_of(json) {
        "null" => Ok(None),
        "string" => serde_json::from_str(json).map(Some).map_err(invalid),
        _ => Ok(Some(json.trim_ascii().to_owned())),
    }
}

pub(crate) fn array_of(items: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    format!(
        "[{}]",
        items
            .into_iter()
            .map(|item| item.as_ref().to_owned())
            .collect::<Vec<_>>()
            .join(", ")
    )
}

/// As a `jsonb` has it: the shortest keys first, and of a repeated one only the last.
pub(crate) fn object_of(
    members: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>,
) -> String {
    let mut sorted = BTreeMap::new();
    for (key, value) in members {
        sorted.insert((key.as_ref().len(), key.as_ref().to_owned()), value);
    }
    format!(
        "{{{}}}",
        sorted
            .iter()
            .map(|((_, key), value)| format!("{}: {}", quoted(key), value.as_ref()))
            .collect::<Vec<_>>()
            .join(", ")
    )
}

fn number(json: &str) -> Result<BigDecimal, Error> {
    let value = json
        .parse::<BigDecimal>()
        .ok()
        .filter(|value| value.fractional_digit_count().unsigned_abs() <= MOST_EXPONENT);
    value.ok_or_else(crate::arithmetic::overflow)
}

/// The one form that a `jsonb` is held in.
pub(crate) fn normalized(text: &str) -> Result<String, Error> {
    fn within(json: &str, depth: usize) -> Result<String, Error> {
        let has_nul = |text: &str| {
            text.contains('\0').then(|| {
                SqlState::UNTRANSLATABLE_CHARACTER
                    .error("unsupported Unicode escape sequence")
                    .with_detail("\\u0000 cannot be converted to text.")
            })
        };
        Ok(match parts(json)? {
            _ if depth > MOST_DEPTH => {
                return Err(SqlState::STATEMENT_TOO_COMPLEX
                    .error(format!("JSON is nested more than {MOST_DEPTH} deep")));
            }
            Parts::Array(items) => array_of(
                items
                    .iter()
                    .map(|item| within(item, depth + 1))
                    .collect::<Result<Vec<_>, _>>()?,
            ),
            Parts::Object(members) => object_of(
                members
                    .iter()
                    .map(|(key, value)| {
                        has_nul(key).map_or_else(|| Ok((key, within(value, depth + 1)?)), Err)
                    })
                    .collect::<Result<Vec<_>, _>>()?,
            ),
            Parts::Scalar(string) if string.contains('\\') => as_text(string)?
                .map_or(Ok(String::new()), |text| {
                    has_nul(&text).map_or_else(|| Ok(quoted(&text)), Err)
                })?,
            Parts::Scalar(digits)
                if type_of(digits) == "number"
                    && (digits.contains(['e', 'E']) || digits.starts_with("-0")) =>
            {
                number(digits)?.to_plain_string()
            }
            Parts::Scalar(scalar) => scalar.to_owned(),
        })
    }
    validate(text).and_then(|()| within(text, 0))
}

/// Bytes that compare as PostgreSQL compares values of `jsonb`.
pub(crate) fn order_key(json: &str, key: &mut Vec<u8>) -> Result<(), Error> {
    let put_text = |text: &str, key: &mut Vec<u8>| key.extend(text.bytes().chain([0]));
    key.extend(
        ["null", "string", "number", "boolean", "array", "object"]
            .iter()
            .position(|name| *name == type_of(json))
            .map(|rank| rank as u8 + 1),
    );
    match parts(json)? {
        Parts::Array(items) => {
            key.extend((items.len() as u32).to_be_bytes());
            items.iter().try_for_each(|item| order_key(item, key))?;
        }
        Parts::Object(members) => {
            key.extend((members.len() as u32).to_be_bytes());
            for (name, value) in members {
                put_text(&name, key);
                order_key(value, key)?;
            }
        }
        Parts::Scalar(digits) if type_of(digits) == "number" => {
            let (whole, scale) = number(digits)?.normalized().into_bigint_and_scale();
            let (sign, digits) = (whole.sign(), whole.magnitude().to_string());
            let magnitude = ((digits.len() as i64 - scale + (1 << 31)) as u32)
                .to_be_bytes()
                .into_iter()
                .chain(digits.bytes())
                .chain([0]);
            key.push(sign as u8);
            key.extend(magnitude.map(|byte| {
                if sign == bigdecimal::num_bigint::Sign::Minus {
                    !byte
                } else {
                    byte
                }
            }));
        }
        Parts::Scalar(scalar) => put_text(&as_text(scalar)?.unwrap_or_default(), key),
    }
    Ok(())
}

/// A negative one counts from the end.
pub(crate) fn position(index: i64, length: usize) -> Option<usize> {
    usize::try_from(if index < 0 {
        index + length as i64
    } else {
        index
    })
    .ok()
    .filter(|position| *position < length)
}

/// The member of that name or, if `may_index` and it is a number, that item.
pub(crate) fn step<'a>(
    json: &'a str,
    name: &str,
    may_index: bool,
) -> Result<Option<&'a str>, Error> {
    Ok(match parts(json)? {
        Parts::Object(members) => members
            .into_iter()
            .rfind(|(key, _)| key == name)
            .map(|(_, value)| value),
        Parts::Array(items) if may_index => name
            .trim_start()
            .parse()
            .ok()
            .and_then(|index| position(index, items.len()))
            .map(|at| items[at]),
        _ => None,
    })
}

pub(crate) fn has_key(json: &str, name: &str) -> Result<bool, Error> {
    Ok(match parts(json)? {
        Parts::Object(members) => members.iter().any(|(key, _)| key == name),
        Parts::Array(items) => items.contains(&quoted(name).as_str()),
        Parts::Scalar(scalar) => scalar == quoted(name),
    })
}

/// Only at the top does an array contain a bare value.
pub(crate) fn contains(whole: &str, part: &str, is_top: bool) -> Result<bool, Error> {
    let is_in_any = |items: &[&str], part: &str| {
        items.iter().try_fold(false, |found, item| {
            Ok::<_, Error>(found || contains(item, part, false)?)
        })
    };
    match (parts(whole)?, parts(part)?) {
        (Parts::Object(own), Parts::Object(wanted)) => {
            wanted.iter().try_fold(true, |all, (key, value)| {
                Ok(all
                    && is_in_any(
                        own.iter()
                            .find(|(name, _)| name == key)
                            .map(|(_, found)| *found)
                            .as_slice(),
                        value,
                    )?)
            })
        }
        (Parts::Array(own), Parts::Array(wanted)) => wanted
            .iter()
            .try_fold(true, |all, item| Ok(all && is_in_any(&own, item)?)),
        (Parts::Array(own), Parts::Scalar(_)) if is_top => is_in_any(&own, part),
        (Parts::Scalar(own), Parts::Scalar(wanted))
            if [own, wanted].map(type_of) == ["number"; 2] =>
        {
            Ok(own == wanted || number(own)? == number(wanted)?)
        }
        (Parts::Scalar(own), Parts::Scalar(wanted)) => Ok(own == wanted),
        _ => Ok(false),
    }
}
