//! Converts values between types, rounding or refusing as PostgreSQL does.

mod function;
mod numbers;
mod zoned;

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, ListArray, StringViewArray, StringViewBuilder, StructArray,
    new_null_array,
};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{
    DataType, Date32Type, Field, Int64Type, IntervalMonthDayNano, IntervalMonthDayNanoType,
    IntervalUnit, Time64MicrosecondType, TimeUnit, TimestampMicrosecondType,
};

pub use function::{ASSIGN_FUNCTION, assign_expr, is_cast};
pub(crate) use function::{cast_expr, functions};
pub(crate) use numbers::{decimal_overflow, with_one_nan};

pub use zoned::{cast_in_zone, shown_in_zone};

use crate::disguise::{is_disguised, undisguised};
use crate::sql_type::MICROSECOND_DIGITS;
use crate::text::{TextFormatter, check_calendar, durations_as_intervals, parse_array};
use crate::time::{DAY, day_of, is_infinite, start_of_day};
use crate::{Error, SqlState, SqlType};

/// Why a value is being converted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum CastContext {
    /// To store it in a column. Text that is too long is refused.
    Assignment,
    /// Because a `CAST` asks. Text that is too long is cut, and more pairs of types convert.
    Explicit,
}

/// Converts `array` to `target`. The result has exactly the type [`SqlType::arrow`].
pub fn cast_array(
    array: &ArrayRef,
    target: &SqlType,
    context: CastContext,
) -> Result<ArrayRef, Error> {
    let converted = convert(array, target, context)?;
    check_calendar(&converted)?;
    match target {
        SqlType::Varchar(length) => fit_text(&converted, *length, false, target, context),
        SqlType::Char(length) => fit_text(&converted, *length, true, target, context),
        SqlType::Time(digits) | SqlType::Timestamp(digits) | SqlType::TimestampTz(digits)
            if *digits < MICROSECOND_DIGITS =>
        {
            let unit = 10i64.pow((MICROSECOND_DIGITS - digits).into());
            let micros = checked_cast(&converted, &DataType::Int64)?;
            let rounded: ArrayRef = Arc::new(
                micros
                    .as_primitive::<Int64Type>()
                    .unary::<_, Int64Type>(|micros| {
                        if is_infinite(micros) {
                            return micros;
                        }
                        micros
                            .saturating_add(unit / 2)
                            .div_euclid(unit)
                            .saturating_mul(unit)
                    }),
            );
            checked_cast(&rounded, &target.arrow())
        }
        _ => Ok(with_one_nan(converted)),
    }
}

/// Arrow's own cast, failing where it would give NULL.
pub(crate) fn checked_cast(array: &ArrayRef, to: &DataType) -> Result<ArrayRef, Error> {
    if array.data_type() == to {
        return Ok(array.clone());
    }
    Ok(cast_with_options(
        array,
        to,
        &CastOptions {
            safe: false,
            ..CastOptions::default()
        },
    )?)
}

fn convert(array: &ArrayRef, target: &SqlType, context: CastContext) -> Result<ArrayRef, Error> {
    use DataType::*;
    let (from, to) = (array.data_type(), target.arrow());
    let explicit = context == CastContext::Explicit;
    match (from, target) {
        (List(_), SqlType::List(item)) => {
            let lists = array.as_list::<i32>();
            // A slice of lists still holds the items of the others.
            let (start, end) = (
                lists.offsets()[0] as usize,
                lists.offsets()[lists.len()] as usize,
            );
            Ok(Arc::new(ListArray::try_new(
                Arc::new(Field::new_list_field(item.arrow(), true)),
                OffsetBuffer::from_lengths(lists.offsets().lengths()),
                cast_array(&lists.values().slice(start, end - start), item, context)?,
                lists.nulls().cloned(),
            )?))
        }
        (Struct(_), _) if is_disguised(from) && *from != to => {
            convert_disguised(array, target, context)
        }
        (Struct(fields), SqlType::Struct(members)) if fields.len() == members.len() => {
            convert_struct(array.as_struct(), members, context)
        }
        _ if *from == to => Ok(array.clone()),
        (Null, _) => Ok(new_null_array(&to, array.len())),
        (Dictionary(_, values), _) => convert(&checked_cast(array, values)?, target, context),
        (RunEndEncoded(_, values), _) => {
            convert(&checked_cast(array, values.data_type())?, target, context)
        }
        (LargeList(item) | FixedSizeList(item, _) | ListView(item) | LargeListView(item), _) => {
            convert(&checked_cast(array, &List(item.clone()))?, target, context)
        }
        (Utf8 | LargeUtf8 | Utf8View, _) => parse_array(
            checked_cast(array, &Utf8View)?.as_string_view(),
            target,
            context,
        ),
        (Boolean, _) if to == Utf8View => checked_cast(array, &to),
        _ if to == Utf8View => format_array(array),
        _ if from.is_numeric() && to.is_numeric() => numbers::convert(array, target, context),
        (Boolean, _) if explicit && to.is_integer() => checked_cast(array, &to),
        (_, SqlType::Boolean) if explicit && from.is_integer() => checked_cast(array, &to),
        (Date32, SqlType::Timestamp(_) | SqlType::TimestampTz(_)) => {
            let starts = array
                .as_primitive::<Date32Type>()
                .try_unary::<_, TimestampMicrosecondType, _>(start_of_day)?;
            Ok(Arc::new(starts.with_data_type(to)))
        }
        (Timestamp(TimeUnit::Microsecond, _), SqlType::Date) => Ok(Arc::new(
            array
                .as_primitive::<TimestampMicrosecondType>()
                .unary::<_, Date32Type>(day_of),
        )),
        (Timestamp(TimeUnit::Microsecond, _), SqlType::Time(_)) => {
            let time_of = |micros: i64| (!is_infinite(micros)).then(|| micros.rem_euclid(DAY));
            Ok(Arc::new(
                array
                    .as_primitive::<TimestampMicrosecondType>()
                    .unary_opt::<_, Time64MicrosecondType>(time_of),
            ))
        }
        (Timestamp(TimeUnit::Microsecond, _), SqlType::Timestamp(_) | SqlType::TimestampTz(_)) => {
            Ok(Arc::new(
                array
                    .as_primitive::<TimestampMicrosecondType>()
                    .clone()
                    .with_data_type(to),
            ))
        }
        (Time64(TimeUnit::Microsecond), SqlType::Interval) => {
            let as_interval =
                |micros: i64| IntervalMonthDayNano::new(0, 0, micros.saturating_mul(1000));
            Ok(Arc::new(
                array
                    .as_primitive::<Time64MicrosecondType>()
                    .unary::<_, IntervalMonthDayNanoType>(as_interval),
            ))
        }
        (Interval(IntervalUnit::MonthDayNano), SqlType::Time(_)) => {
            let time_of =
                |interval: IntervalMonthDayNano| (interval.nanoseconds / 1000).rem_euclid(DAY);
            Ok(Arc::new(
                array
                    .as_primitive::<IntervalMonthDayNanoType>()
                    .unary::<_, Time64MicrosecondType>(time_of),
            ))
        }
        (Duration(_), SqlType::Interval) => durations_as_intervals(array),
        (
            Binary | LargeBinary | BinaryView | FixedSizeBinary(_),
            SqlType::Bytea | SqlType::Uuid,
        ) => checked_cast(&checked_cast(array, &LargeBinary)?, &to),
        (
            Date32 | Date64 | Timestamp(..),
            SqlType::Date | SqlType::Timestamp(_) | SqlType::TimestampTz(_),
        )
        | (Time32(_) | Time64(_) | Timestamp(..), SqlType::Time(_))
        | (Interval(_), SqlType::Interval) => checked_cast(array, &to),
        _ => Err(cannot_convert(from, target, context)),
    }
}

fn cannot_convert(from: &DataType, target: &SqlType, context: CastContext) -> Error {
    let (source, target) = (
        SqlType::for_arrow(from).map_or(from.to_string(), |known| known.sql_name()),
        target.sql_name(),
    );
    match context {
        CastContext::Explicit => {
            SqlState::CANNOT_COERCE.error(format!("cannot cast type {source} to {target}"))
        }
        CastContext::Assignment => SqlState::DATATYPE_MISMATCH.error(format!(
            "a value of type {source} cannot be stored as {target}"
        )),
    }
}

/// These go by way of their text.
fn convert_disguised(
    array: &ArrayRef,
    target: &SqlType,
    context: CastContext,
) -> Result<ArrayRef, Error> {
    let (source, to) = (SqlType::for_arrow(array.data_type())?, target.arrow());
    let texts = match &source {
        SqlType::Enum(members) => members.labels_of(array)?,
        _ => checked_cast(&undisguised(array)?, &DataType::Utf8View)?,
    };
    match (&source, target) {
        _ if to.is_string() => Ok(texts),
        (SqlType::Enum(own), SqlType::Enum(other)) if own.is_version_of(other) => {
            convert(&texts, target, context)
        }
        (SqlType::Json | SqlType::Jsonb, SqlType::Json | SqlType::Jsonb) => {
            convert(&texts, target, context)
        }
        (SqlType::Jsonb, _)
            if context == CastContext::Explicit
                && (to.is_numeric() || *target == SqlType::Boolean) =>
        {
            let wanted = if to.is_numeric() { "number" } else { "boolean" };
            if let Some(found) = texts
                .as_string_view()
                .iter()
                .flatten()
                .map(crate::json::type_of)
                .find(|found| *found != wanted)
            {
                return Err(SqlState::INVALID_PARAMETER_VALUE.error(format!(
                    "cannot cast jsonb {found} to type {}",
                    target.base_name()
                )));
            }
            let rounded = to
                .is_integer()
                .then(|| {
                    convert(
                        &texts,
                        &SqlType::Decimal {
                            precision: 38,
                            scale: 0,
                        },
                        context,
                    )
                })
                .transpose()?;
            convert(&rounded.unwrap_or(texts), target, context)
        }
        _ => Err(cannot_convert(array.data_type(), target, context)),
    }
}

/// Matches members by name if both sides have the same names, and otherwise by position.
fn convert_struct(
    structs: &StructArray,
    members: &[(String, SqlType)],
    context: CastContext,
) -> Result<ArrayRef, Error> {
    let by_name: Option<Vec<_>> = members
        .iter()
        .map(|(name, _)| structs.column_by_name(name).cloned())
        .collect();
    let misplaced = members
        .iter()
        .zip(structs.fields())
        .find(|((name, _), field)| name != field.name() && structs.column_by_name(name).is_some());
    if let (None, Some(((name, _), _))) = (&by_name, misplaced) {
        let message =
            format!("field \"{name}\" is out of place, and other fields have other names");
        return Err(SqlState::DATATYPE_MISMATCH.error(message));
    }
    let sources = by_name.unwrap_or_else(|| structs.columns().to_vec());
    let (mut fields, mut columns) = (Vec::new(), Vec::new());
    for (source, (name, member)) in sources.iter().zip(members) {
        fields.push(Field::new(name, member.arrow(), true));
        columns.push(cast_array(source, member, context)?);
    }
    Ok(Arc::new(StructArray::try_new(
        fields.into(),
        columns,
        structs.nulls().cloned(),
    )?))
}

fn format_array(array: &ArrayRef) -> Result<ArrayRef, Error> {
    let formatter = TextFormatter::new(array)?;
    let mut texts = StringViewBuilder::with_capacity(array.len());
    let mut text = String::new();
    for row in 0..array.len() {
        text.clear();
        let present = formatter.write(row, &mut text)?;
        texts.append_option(present.then_some(&text));
    }
    Ok(Arc::new(texts.finish()))
}

/// Blanks past the limit are dropped in any context, as the SQL standard says.
fn fit_text(
    array: &ArrayRef,
    limit: u32,
    trim_blanks: bool,
    target: &SqlType,
    context: CastContext,
) -> Result<ArrayRef, Error> {
    let texts = array.as_string_view();
    let fits = texts.lengths().all(|bytes| bytes <= limit);
    if fits && !(trim_blanks && texts.iter().flatten().any(|text| text.ends_with(' '))) {
        return Ok(array.clone());
    }
    let fit = |text: &'_ str| -> Result<usize, Error> {
        let end = text
            .char_indices()
            .nth(limit as usize)
            .map_or(text.len(), |(at, _)| at);
        if context == CastContext::Assignment && text[end..].bytes().any(|byte| byte != b' ') {
            let message = format!("value too long for type {target}");
            return Err(SqlState::STRING_DATA_RIGHT_TRUNCATION.error(message));
        }
        Ok(if trim_blanks {
            text[..end].trim_end_matches(' ').len()
        } else {
            end
        })
    };
    let fitted = texts
        .iter()
        .map(|text| text.map(|text| Ok(&text[..fit(text)?])).transpose());
    Ok(Arc::new(
        fitted.collect::<Result<StringViewArray, Error>>()?,
    ))
}
