//! Reads values in PostgreSQL's text and binary forms.

use std::sync::Arc;

use bytes::Buf;
use plaitdb::datafusion::arrow::array::{ArrayRef, AsArray, StringArray};
use plaitdb::datafusion::arrow::datatypes::{DataType, IntervalMonthDayNano};
use plaitdb::internal::{
    CastContext, SqlType, Zone, cast_array, cast_in_zone, oid_of, type_with_oid,
};
use plaitdb::{Error, Result, ScalarValue, SqlState, TextFormatter};

use super::encode::{EPOCH_DAYS, EPOCH_MICROSECONDS};
use super::numeric;
use super::wire::utf8;

const OID_OID: u32 = 26;
/// What the binary form has before the text.
pub(super) const JSONB_VERSION: u8 = 1;

pub(super) fn parameter(
    bytes: Option<&[u8]>,
    is_binary: bool,
    oid: u32,
    sql_type: &SqlType,
    zone: Zone,
) -> Result<ScalarValue> {
    match (bytes, sql_type) {
        (None, SqlType::Text | SqlType::Numeric) => Ok(ScalarValue::Null),
        (None, _) => Ok(ScalarValue::try_from(sql_type.arrow())?),
        (Some(bytes), _) if !is_binary => from_text(utf8(bytes)?, sql_type, zone),
        (Some(bytes), _) => match from_binary(bytes, oid)? {
            ScalarValue::Utf8(Some(text)) if *sql_type != SqlType::Text => {
                from_text(&text, sql_type, zone)
            }
            // This finds a date that is off the calendar.
            value if value.data_type().is_temporal() => {
                converted(&value.to_array()?, sql_type, zone)
            }
            value => Ok(value),
        },
    }
}

fn converted(value: &ArrayRef, sql_type: &SqlType, zone: Zone) -> Result<ScalarValue> {
    Ok(ScalarValue::try_from_array(
        &cast_in_zone(value, sql_type, CastContext::Explicit, zone)?,
        0,
    )?)
}

fn from_text(text: &str, sql_type: &SqlType, zone: Zone) -> Result<ScalarValue> {
    let quick = match sql_type {
        SqlType::Text => Some(text.into()),
        SqlType::SmallInt => text.parse::<i16>().ok().map(Into::into),
        SqlType::Integer => text.parse::<i32>().ok().map(Into::into),
        SqlType::BigInt => text.parse::<i64>().ok().map(Into::into),
        SqlType::Numeric => numeric::decimal(text),
        _ => None,
    };
    if let Some(value) = quick {
        return Ok(value);
    }
    let text: ArrayRef = Arc::new(StringArray::from(vec![text]));
    if !matches!(sql_type, SqlType::List(item) if **item == SqlType::Numeric) {
        return converted(&text, sql_type, zone);
    }
    let items = cast_array(
        &text,
        &SqlType::List(Box::new(SqlType::Text)),
        CastContext::Explicit,
    )?;
    let scales = items
        .as_list::<i32>()
        .values()
        .as_string_view()
        .iter()
        .map(|item| match numeric::decimal(item?)? {
            ScalarValue::Decimal128(_, _, scale) => Some(scale),
            _ => None,
        });
    converted(
        &text,
        &SqlType::List(Box::new(SqlType::Decimal {
            precision: 38,
            scale: scales.flatten().max().unwrap_or(0),
        })),
        zone,
    )
}

fn malformed() -> Error {
    SqlState::INVALID_BINARY_REPRESENTATION.error("incorrect binary data format")
}

fn exactly<const N: usize>(bytes: &[u8]) -> Result<[u8; N]> {
    bytes.try_into().map_err(|_| malformed())
}

/// The NULL among the values that [`from_binary`] gives for a column.
pub(super) fn binary_null(sql_type: &SqlType) -> Result<ScalarValue> {
    Ok(match type_with_oid(oid_of(sql_type)) {
        None | Some(SqlType::Text | SqlType::Numeric | SqlType::List(_)) => ScalarValue::Utf8(None),
        Some(other) => ScalarValue::try_from(other.arrow())?,
    })
}

/// A decimal or an array becomes its text, since its Arrow type depends on its place.
pub(super) fn from_binary(bytes: &[u8], oid: u32) -> Result<ScalarValue> {
    let out_of_range =
        || SqlState::DATETIME_FIELD_OVERFLOW.error("date, time or interval out of range");
    let long = || exactly(bytes).map(i64::from_be_bytes);
    Ok(match type_with_oid(oid) {
        _ if oid == OID_OID => i64::from(u32::from_be_bytes(exactly(bytes)?)).into(),
        Some(SqlType::Boolean) => (exactly(bytes)? != [0]).into(),
        Some(SqlType::SmallInt) => i16::from_be_bytes(exactly(bytes)?).into(),
        Some(SqlType::Integer) => i32::from_be_bytes(exactly(bytes)?).into(),
        Some(SqlType::BigInt) => long()?.into(),
        Some(SqlType::Real) => f32::from_be_bytes(exactly(bytes)?).into(),
        Some(SqlType::Double) => f64::from_be_bytes(exactly(bytes)?).into(),
        Some(SqlType::Numeric) => numeric::text_of_binary(bytes).ok_or_else(malformed)?.into(),
        Some(SqlType::Text | SqlType::Json) => utf8(bytes)?.into(),
        Some(SqlType::Jsonb) => {
            utf8(bytes.strip_prefix(&[JSONB_VERSION]).ok_or_else(malformed)?)?.into()
        }
        Some(SqlType::Bytea) => ScalarValue::BinaryView(Some(bytes.to_vec())),
        Some(SqlType::Uuid) => {
            ScalarValue::FixedSizeBinary(16, Some(exactly::<16>(bytes)?.to_vec()))
        }
        Some(SqlType::Date) => {
            ScalarValue::Date32(Some(match i32::from_be_bytes(exactly(bytes)?) {
                infinite @ (i32::MIN | i32::MAX) => infinite,
                days => days.checked_add(EPOCH_DAYS).ok_or_else(out_of_range)?,
            }))
        }
        Some(SqlType::Time(_)) => ScalarValue::Time64Microsecond(Some(
            Some(long()?)
                .filter(|time| (0..=86_400_000_000).contains(time))
                .ok_or_else(out_of_range)?,
        )),
        Some(moment @ (SqlType::Timestamp(_) | SqlType::TimestampTz(_))) => {
            let zone = if let DataType::Timestamp(_, zone) = moment.arrow() {
                zone
            } else {
                None
            };
            ScalarValue::TimestampMicrosecond(
                Some(match long()? {
                    infinite @ (i64::MIN | i64::MAX) => infinite,
                    moment => moment
                        .checked_add(EPOCH_MICROSECONDS)
                        .ok_or_else(out_of_range)?,
                }),
                zone,
            )
        }
        Some(SqlType::Interval) => {
            let mut parts = &exactly::<16>(bytes)?[..];
            let (nanoseconds, days) = (
                parts.get_i64().checked_mul(1000).ok_or_else(out_of_range)?,
                parts.get_i32(),
            );
            ScalarValue::IntervalMonthDayNano(Some(IntervalMonthDayNano::new(
                parts.get_i32(),
                days,
                nanoseconds,
            )))
        }
        Some(SqlType::List(_)) => text_of_array(bytes)?.into(),
        _ => {
            return Err(SqlState::FEATURE_NOT_SUPPORTED.error(format!(
                "the type with OID {oid} is not supported in binary form"
            )));
        }
    })
}

fn text_of_array(mut bytes: &[u8]) -> Result<String> {
    let integer = |bytes: &mut &[u8]| bytes.try_get_i32().map_err(|_| malformed());
    let (dimensions, _, oid) = (
        integer(&mut bytes)?,
        integer(&mut bytes)?,
        integer(&mut bytes)? as u32,
    );
    let count = match dimensions {
        _ if matches!(type_with_oid(oid), Some(SqlType::List(_))) => return Err(malformed()),
        0 => 0,
        1 => (integer(&mut bytes)?, integer(&mut bytes)?).0,
        _ => {
            return Err(SqlState::FEATURE_NOT_SUPPORTED
                .error("an array of several dimensions is not supported in binary form"));
        }
    };
    let mut items = Vec::new();
    for _ in 0..count {
        let text = match integer(&mut bytes)? {
            -1 => None,
            length => TextFormatter::new(
                &from_binary(
                    bytes.split_off(..length as usize).ok_or_else(malformed)?,
                    oid,
                )?
                .to_array()?,
            )?
            .text(0)?,
        };
        items.push(text.map_or("NULL".to_owned(), |text| {
            format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
        }));
    }
    bytes
        .is_empty()
        .then(|| format!("{{{}}}", items.join(",")))
        .ok_or_else(malformed)
}
