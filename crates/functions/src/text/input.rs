//! Reads PostgreSQL's text forms into Arrow arrays.

use std::num::IntErrorKind;
use std::str::FromStr;
use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, ArrowPrimitiveType, BinaryViewArray, BooleanArray, FixedSizeBinaryArray,
    ListArray, PrimitiveArray, StringViewArray, StringViewBuilder, StructArray,
};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::datatypes::{
    DECIMAL128_MAX_PRECISION, DataType, Date32Type, Decimal128Type, Field, Float32Type,
    Float64Type, Int16Type, Int32Type, Int64Type, IntervalMonthDayNanoType, Time64MicrosecondType,
    TimestampMicrosecondType,
};

use super::nested;
use crate::cast::{CastContext, cast_array, decimal_overflow};
use crate::disguise::{JSON_FIELD, JSONB_FIELD, disguised};
use crate::json;
use crate::sql_type::NUMERIC_SCALE;
use crate::time::Zone;
use crate::time::fields::Unit;
use crate::time::interval_input::parse_interval;
use crate::time::moment_input::{Flaw, parse_date, parse_time, parse_timestamp};
use crate::{Error, SqlState, SqlType};

/// Why a text is no value of a type.
enum Refusal {
    Syntax,
    Range,
    Zone,
}

impl From<Flaw> for Refusal {
    fn from(flaw: Flaw) -> Self {
        match flaw {
            Flaw::Syntax => Self::Syntax,
            Flaw::Range => Self::Range,
            Flaw::Zone => Self::Zone,
        }
    }
}

pub(crate) fn refusal_of(flaw: Flaw, text: &str, target: &SqlType) -> Error {
    Refusal::from(flaw).explain(text, target)
}

impl Refusal {
    fn explain(self, text: &str, target: &SqlType) -> Error {
        let name = match target {
            SqlType::List(_) | SqlType::Struct(_) => &target.to_string(),
            _ => target.base_name(),
        };
        let shown: String = text.chars().take(200).collect();
        match (self, target) {
            (Self::Range, SqlType::Decimal { .. } | SqlType::Numeric) => decimal_overflow(target),
            (Self::Zone, _) => SqlState::INVALID_TIME_ZONE_DISPLACEMENT_VALUE
                .error(format!("time zone displacement out of range: \"{shown}\"")),
            (Self::Range, SqlType::Interval) => SqlState::INTERVAL_FIELD_OVERFLOW
                .error(format!("interval field value out of range: \"{shown}\"")),
            (Self::Range, _) if target.arrow().is_temporal() => SqlState::DATETIME_FIELD_OVERFLOW
                .error(format!("date/time field value out of range: \"{shown}\"")),
            (Self::Range, _) => SqlState::NUMERIC_VALUE_OUT_OF_RANGE
                .error(format!("value \"{shown}\" is out of range for type {name}")),
            (Self::Syntax, _) => match target.arrow().is_temporal() {
                true => SqlState::INVALID_DATETIME_FORMAT,
                false => SqlState::INVALID_TEXT_REPRESENTATION,
            }
            .error(format!("invalid input syntax for type {name}: \"{shown}\"")),
        }
    }
}

/// Parses every text as a `target`. The caller applies limits on length and digits of a second.
pub(crate) fn parse_array(
    texts: &StringViewArray,
    target: &SqlType,
    context: CastContext,
) -> Result<ArrayRef, Error> {
    parse_in_zone(texts, target, context, Zone::UTC)
}

/// `zone` is that of times that name none.
pub(crate) fn parse_in_zone(
    texts: &StringViewArray,
    target: &SqlType,
    context: CastContext,
    zone: Zone,
) -> Result<ArrayRef, Error> {
    let column = TextColumn { texts, target };
    match target {
        SqlType::Text | SqlType::Varchar(_) | SqlType::Char(_) => Ok(Arc::new(texts.clone())),
        SqlType::Boolean => Ok(Arc::new(BooleanArray::from(column.each(parse_boolean)?))),
        SqlType::SmallInt => column.primitive::<Int16Type>(parse_integer),
        SqlType::Integer => column.primitive::<Int32Type>(parse_integer),
        SqlType::BigInt => column.primitive::<Int64Type>(parse_integer),
        SqlType::Real => column.primitive::<Float32Type>(parse_float),
        SqlType::Double => column.primitive::<Float64Type>(parse_float),
        SqlType::Decimal { precision, scale } => {
            column.primitive::<Decimal128Type>(|text| parse_decimal(text, *precision, *scale, true))
        }
        SqlType::Numeric => column.primitive::<Decimal128Type>(|text| {
            parse_decimal(text, DECIMAL128_MAX_PRECISION, NUMERIC_SCALE, false)
        }),
        SqlType::Date => column.primitive::<Date32Type>(|text| Ok(parse_date(text, zone)?)),
        SqlType::Time(_) => {
            column.primitive::<Time64MicrosecondType>(|text| Ok(parse_time(text, zone)?))
        }
        SqlType::Timestamp(_) | SqlType::TimestampTz(_) => {
            let with_zone = matches!(target, SqlType::TimestampTz(_));
            column.primitive::<TimestampMicrosecondType>(|text| {
                Ok(parse_timestamp(text, with_zone, zone)?)
            })
        }
        SqlType::Interval => column.primitive::<IntervalMonthDayNanoType>(|text| {
            parse_interval(text, Unit::Second)?
                .stored()
                .or(Err(Refusal::Range))
        }),
        SqlType::Json => texts
            .iter()
            .flatten()
            .try_for_each(json::validate)
            .map(|()| disguised(JSON_FIELD, Arc::new(texts.clone()))),
        SqlType::Jsonb => {
            let values = texts
                .iter()
                .map(|text| text.map(json::normalized).transpose());
            Ok(disguised(
                JSONB_FIELD,
                Arc::new(values.collect::<Result<StringViewArray, _>>()?),
            ))
        }
        SqlType::Enum(members) => members.values(texts),
        SqlType::Bytea => {
            let values = column.each(|text| parse_bytea(text).ok_or(Refusal::Syntax))?;
            Ok(Arc::new(BinaryViewArray::from_iter(values)))
        }
        SqlType::Uuid => {
            let values = column.each(|text| text.parse::<uuid::Uuid>().or(Err(Refusal::Syntax)))?;
            let values = values.into_iter();
            Ok(Arc::new(
                FixedSizeBinaryArray::try_from_sparse_iter_with_size(values, 16)?,
            ))
        }
        SqlType::List(item) => column.lists(item, context),
        SqlType::Struct(fields) => column.structs(fields, context),
    }
}

struct TextColumn<'a> {
    texts: &'a StringViewArray,
    target: &'a SqlType,
}

impl TextColumn<'_> {
    fn each<V>(&self, parse: impl Fn(&str) -> Result<V, Refusal>) -> Result<Vec<Option<V>>, Error> {
        let parse = |text| parse(text).map_err(|why: Refusal| why.explain(text, self.target));
        self.texts
            .iter()
            .map(|text| text.map(parse).transpose())
            .collect()
    }

    fn primitive<T: ArrowPrimitiveType>(
        &self,
        parse: impl Fn(&str) -> Result<T::Native, Refusal>,
    ) -> Result<ArrayRef, Error> {
        let mut values = Vec::with_capacity(self.texts.len());
        for text in self.texts {
            values.push(match text {
                Some(text) => {
                    parse(text.trim_ascii()).map_err(|why| why.explain(text, self.target))?
                }
                None => T::Native::default(),
            });
        }
        let array = PrimitiveArray::<T>::new(values.into(), self.texts.nulls().cloned());
        Ok(Arc::new(array.with_data_type(self.target.arrow())))
    }

    fn lists(&self, item: &SqlType, context: CastContext) -> Result<ArrayRef, Error> {
        let rows = self.each(|text| nested::split_list(text.trim()).ok_or(Refusal::Syntax))?;
        let lengths = rows.iter().map(|row| row.as_ref().map_or(0, Vec::len));
        let items: ArrayRef = Arc::new(StringViewArray::from_iter(
            rows.iter().flatten().flatten().cloned(),
        ));
        Ok(Arc::new(ListArray::try_new(
            Arc::new(Field::new_list_field(item.arrow(), true)),
            OffsetBuffer::from_lengths(lengths),
            cast_array(&items, item, context)?,
            self.texts.nulls().cloned(),
        )?))
    }

    fn structs(
        &self,
        fields: &[(String, SqlType)],
        context: CastContext,
    ) -> Result<ArrayRef, Error> {
        let rows = self.each(|text| {
            let members = nested::split_struct(text.trim());
            members
                .filter(|members| members.len() == fields.len())
                .ok_or(Refusal::Syntax)
        })?;
        let mut columns = Vec::new();
        for (index, (_, field)) in fields.iter().enumerate() {
            let mut members = StringViewBuilder::new();
            for row in &rows {
                members.append_option(row.as_ref().and_then(|row| row[index].as_deref()));
            }
            columns.push(cast_array(
                &(Arc::new(members.finish()) as ArrayRef),
                field,
                context,
            )?);
        }
        let DataType::Struct(fields) = self.target.arrow() else {
            return Err(SqlState::INTERNAL_ERROR.error("a struct type is not held as a struct"));
        };
        Ok(Arc::new(StructArray::try_new(
            fields,
            columns,
            self.texts.nulls().cloned(),
        )?))
    }
}

fn parse_boolean(text: &str) -> Result<bool, Refusal> {
    match text.trim_ascii().to_ascii_lowercase().as_str() {
        "" => Err(Refusal::Syntax),
        "1" | "on" => Ok(true),
        "0" | "of" | "off" => Ok(false),
        word if "true".starts_with(word) || "yes".starts_with(word) => Ok(true),
        word if "false".starts_with(word) || "no".starts_with(word) => Ok(false),
        _ => Err(Refusal::Syntax),
    }
}

fn parse_integer<N: TryFrom<i64>>(text: &str) -> Result<N, Refusal> {
    match text.parse::<i64>() {
        Ok(value) => N::try_from(value).or(Err(Refusal::Range)),
        Err(error) => Err(match error.kind() {
            IntErrorKind::PosOverflow | IntErrorKind::NegOverflow => Refusal::Range,
            _ => Refusal::Syntax,
        }),
    }
}

fn parse_float<F: FromStr + Into<f64> + Copy>(text: &str) -> Result<F, Refusal> {
    let value: F = text.parse().or(Err(Refusal::Syntax))?;
    let wide: f64 = value.into();
    let mantissa = text.split(['e', 'E']).next().unwrap_or_default();
    let lost =
        (wide.is_infinite() || wide == 0.0) && mantissa.contains(|next| matches!(next, '1'..='9'));
    if lost { Err(Refusal::Range) } else { Ok(value) }
}

/// Rounds halves away from zero.
fn parse_decimal(text: &str, precision: u8, scale: i8, may_round: bool) -> Result<i128, Refusal> {
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
    let (mantissa, exponent) = match unsigned.split_once(['e', 'E']) {
        Some((mantissa, exponent)) => (mantissa, exponent.parse::<i16>().or(Err(Refusal::Syntax))?),
        None => (unsigned, 0),
    };
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let mut digits = whole.bytes().chain(fraction.bytes());
    if whole.len() + fraction.len() == 0 || !digits.clone().all(|digit| digit.is_ascii_digit()) {
        return Err(Refusal::Syntax);
    }

    let limit = 10i128.pow(precision.into());
    let kept_digits = whole.len() as i64 + i64::from(exponent) + i64::from(scale);
    let mut value = 0i128;
    for _ in 0..kept_digits {
        if value >= limit / 10 {
            return Err(Refusal::Range);
        }
        value = value * 10 + i128::from(digits.next().unwrap_or(b'0') - b'0');
    }
    if !may_round && digits.clone().any(|digit| digit != b'0') {
        return Err(Refusal::Range);
    }
    value += i128::from(kept_digits >= 0 && digits.next().is_some_and(|digit| digit >= b'5'));
    match (value < limit, text.starts_with('-')) {
        (false, _) => Err(Refusal::Range),
        (true, true) => Ok(-value),
        (true, false) => Ok(value),
    }
}

/// Either `\x` and hex digits, or bytes with `\\` and `\ooo` escapes.
pub(crate) fn parse_bytea(text: &str) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    if let Some(hex) = text.strip_prefix("\\x") {
        let mut digits = hex.chars().filter(|next| !next.is_whitespace());
        while let Some(high) = digits.next() {
            bytes.push((high.to_digit(16)? * 16 + digits.next()?.to_digit(16)?) as u8);
        }
        return Some(bytes);
    }
    let mut rest = text.as_bytes();
    loop {
        let (byte, after) = match rest {
            [] => return Some(bytes),
            [b'\\', b'\\', after @ ..] => (b'\\', after),
            [
                b'\\',
                high @ b'0'..=b'3',
                middle @ b'0'..=b'7',
                low @ b'0'..=b'7',
                after @ ..,
            ] => (
                (high - b'0') * 64 + (middle - b'0') * 8 + (low - b'0'),
                after,
            ),
            [b'\\', ..] => return None,
            [byte, after @ ..] => (*byte, after),
        };
        bytes.push(byte);
        rest = after;
    }
}
