//! The rows of an INSERT. One row of values that need no conversion is stored without any array.

use std::borrow::Cow;

use datafusion::arrow::array::{Array, ArrayRef};
use datafusion::arrow::compute::concat;
use datafusion::common::ScalarValue;
use plaitdb_functions::{CastContext, SqlType, Zone, cast_in_zone};
use plaitdb_storage::Datum;
use plaitdb_tables::{ColumnDefinition, Formula, TableDefinition, datum_of};

use smallvec::SmallVec;

use crate::Result;

/// Dates within this many days of 1970 are in the calendar's range beyond doubt.
const PLAIN_DAYS: u64 = 700_000;
const MICROSECONDS_PER_DAY: u64 = 86_400_000_000;

pub(super) enum Cell {
    Parameter(usize),
    Computed(Formula),
}

impl Cell {
    /// `None` if it has to be computed.
    pub(super) fn plain<'a>(&'a self, parameters: &'a [ScalarValue]) -> Option<&'a ScalarValue> {
        match self {
            Self::Parameter(position) => parameters.get(*position),
            Self::Computed(Formula::Constant(value)) => Some(value),
            Self::Computed(_) => None,
        }
    }
}

/// The values of all rows, one row after another.
pub(super) fn values_of<'a>(
    rows: &'a [Vec<Cell>],
    parameters: &'a [ScalarValue],
    inputs: &'a [ScalarValue],
) -> Result<Vec<Cow<'a, ScalarValue>>> {
    let mut values = Vec::with_capacity(rows.iter().map(Vec::len).sum());
    for cell in rows.iter().flatten() {
        values.push(match cell {
            Cell::Parameter(position) => Cow::Borrowed(&parameters[*position]),
            Cell::Computed(formula) => formula.value(inputs)?,
        });
    }
    Ok(values)
}

pub(super) type Datums<'a> = SmallVec<[Datum<'a>; 8]>;

/// Fills `datums`, and says whether they are one row that can be stored just as it is.
#[inline]
pub(super) fn as_datums<'a>(
    table: &TableDefinition,
    values: impl ExactSizeIterator<Item = Option<&'a ScalarValue>>,
    datums: &mut Datums<'a>,
) -> bool {
    values.len() == table.columns().len()
        && values.zip(table.columns()).all(|(value, column)| {
            let datum = value.and_then(|value| datum_for(value, &column.sql_type));
            datum
                .filter(|datum| column.nullable || !matches!(datum, Datum::Null))
                .map(|datum| datums.push(datum))
                .is_some()
        })
}

pub(super) fn as_columns(
    table: &TableDefinition,
    values: &[Cow<ScalarValue>],
    zone: Zone,
) -> Result<Vec<ArrayRef>> {
    let width = table.columns().len();
    let column = |(position, column): (usize, &ColumnDefinition)| {
        let cast = |value: &Cow<ScalarValue>| {
            cast_in_zone(
                &value.to_array()?,
                &column.sql_type,
                CastContext::Assignment,
                zone,
            )
            .map_err(|error| error.in_context(format!("column \"{}\"", column.name)))
        };
        let parts: Vec<ArrayRef> = values[position..]
            .iter()
            .step_by(width)
            .map(cast)
            .collect::<Result<_>>()?;
        Ok(concat(
            &parts.iter().map(AsRef::as_ref).collect::<Vec<&dyn Array>>(),
        )?)
    };
    table.columns().iter().enumerate().map(column).collect()
}

/// The value, if storing it in a column of that type surely leaves it as it is.
#[inline(always)]
pub(super) fn datum_for<'a>(value: &'a ScalarValue, sql_type: &SqlType) -> Option<Datum<'a>> {
    use ScalarValue::*;
    let datum = datum_of(value)?;
    let is_kept = match (value, datum, sql_type) {
        (Null | Utf8(None), ..) => true,
        (_, Datum::Null, _) => value.data_type() == sql_type.arrow(),
        (Int16(_) | Int32(_) | Int64(_), Datum::Integer(number), _) => match sql_type {
            SqlType::SmallInt => i16::try_from(number).is_ok(),
            SqlType::Integer => i32::try_from(number).is_ok(),
            other => *other == SqlType::BigInt,
        },
        (Utf8(_) | Utf8View(_), Datum::Bytes(text), SqlType::Varchar(length)) => {
            text.len() <= *length as usize
        }
        (Utf8(_) | Utf8View(_), _, SqlType::Text)
        | (Binary(_) | BinaryView(_), _, SqlType::Bytea)
        | (Boolean(_), _, SqlType::Boolean) => true,
        (Float64(Some(number)), _, SqlType::Double) => !number.is_nan(),
        (Float32(Some(number)), _, SqlType::Real) => !number.is_nan(),
        (Decimal128(Some(digits), _, own_scale), _, SqlType::Decimal { precision, scale }) => {
            own_scale == scale && digits.unsigned_abs() < 10u128.pow((*precision).into())
        }
        (Date32(Some(days)), _, SqlType::Date) => u64::from(days.unsigned_abs()) < PLAIN_DAYS,
        (TimestampMicrosecond(Some(micros), None), _, SqlType::Timestamp(6))
        | (TimestampMicrosecond(Some(micros), Some(_)), _, SqlType::TimestampTz(6)) => {
            micros.unsigned_abs() < PLAIN_DAYS * MICROSECONDS_PER_DAY
        }
        _ => false,
    };
    is_kept.then_some(datum)
}
