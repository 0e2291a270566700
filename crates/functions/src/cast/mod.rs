//! Converts values between types, rounding or refusing as PostgreSQL does.

mod function;
mod numbers;

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, ListArray, StringViewArray, StringViewBuilder, StructArray,
    new_null_array,
};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{DataType, Field, Int64Type};

pub use function::{ASSIGN_FUNCTION, assign_expr};
pub(crate) use function::{cast_expr, functions};
pub(crate) use numbers::{decimal_overflow, with_one_nan};

use crate::sql_type::MICROSECOND_DIGITS;
use crate::text::{TextFormatter, check_calendar, durations_as_intervals, parse_array};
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
        _ => {
            let source =
                SqlType::for_arrow(from).map_or(from.to_string(), |known| known.to_string());
            Err(if explicit {
                SqlState::CANNOT_COERCE.error(format!("cannot cast type {source} to {target}"))
            } else {
                let message = format!("a value of type {source} cannot be stored as {target}");
                SqlState::DATATYPE_MISMATCH.error(message)
            })
        }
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
