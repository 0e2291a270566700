//! Names, types and constants as PostgreSQL spells them.

use datafusion::arrow::datatypes::{DataType, IntervalUnit, TimeUnit};
use datafusion::common::ScalarValue;
use plaitdb_functions::TextFormatter;

pub(crate) fn quoted_name(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// It means the same whatever the server's `standard_conforming_strings` says.
pub(crate) fn quoted_text(text: &str) -> String {
    let prefix = if text.contains('\\') { "E" } else { "" };
    format!(
        "{prefix}'{}'",
        text.replace('\\', "\\\\").replace('\'', "''")
    )
}

pub(crate) fn type_name(data_type: &DataType) -> Option<&'static str> {
    use DataType::*;
    Some(match data_type {
        Boolean => "bool",
        Int16 => "int2",
        Int32 => "int4",
        Int64 => "int8",
        Float32 => "float4",
        Float64 => "float8",
        Decimal128(_, 0..) | Decimal256(_, 0..) => "numeric",
        Utf8 | Utf8View => "text",
        Binary | BinaryView => "bytea",
        Date32 => "date",
        Time64(TimeUnit::Microsecond) => "time",
        Timestamp(TimeUnit::Microsecond, None) => "timestamp",
        Timestamp(TimeUnit::Microsecond, Some(zone)) if &**zone == "+00:00" => "timestamptz",
        Interval(IntervalUnit::MonthDayNano) => "interval",
        FixedSizeBinary(16) => "uuid",
        _ => return None,
    })
}

pub(super) fn is_text(data_type: &DataType) -> bool {
    type_name(data_type) == Some("text")
}

/// Whether the server reads this text of a value as the same value.
pub(super) fn is_readable(text: &str, data_type: &DataType) -> bool {
    match data_type {
        // Its calendar starts later than Plait's, and its intervals are coarser.
        DataType::Date32 | DataType::Timestamp(..) => !text.ends_with("BC"),
        DataType::Interval(_) => false,
        DataType::Float32 | DataType::Float64 => text != "NaN",
        _ => !text.contains('\0'),
    }
}

pub(super) fn literal(value: &ScalarValue) -> Option<String> {
    let data_type = value.data_type();
    let name = type_name(&data_type)?;
    match TextFormatter::new(&value.to_array().ok()?)
        .ok()?
        .text(0)
        .ok()?
    {
        Some(text) => {
            is_readable(&text, &data_type).then(|| format!("{}::{name}", quoted_text(&text)))
        }
        None => Some(format!("NULL::{name}")),
    }
}
