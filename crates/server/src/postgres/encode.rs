//! Writes Arrow values in PostgreSQL's text and binary forms.

use bytes::BufMut;
use plaitdb::datafusion::arrow::array::{Array, ArrayRef, AsArray};
use plaitdb::datafusion::arrow::buffer::NullBuffer;
use plaitdb::datafusion::arrow::compute::cast;
use plaitdb::datafusion::arrow::datatypes::*;
use plaitdb::internal::{CastContext, SqlType, cast_array, oid_of};
use plaitdb::{Result, TextFormatter};

use super::numeric;
use super::wire::with_length;

/// PostgreSQL counts from the year 2000.
pub(super) const EPOCH_DAYS: i32 = 10_957;
pub(super) const EPOCH_MICROSECONDS: i64 = EPOCH_DAYS as i64 * 86_400_000_000;

type WriteBinary = Box<dyn Fn(usize, &mut Vec<u8>, &mut String) -> Result<()> + Send + Sync>;

enum Form {
    /// With the number of characters that blanks fill it to.
    Text(TextFormatter, usize),
    Binary(WriteBinary),
}

/// Writes one column of one batch.
pub(super) struct Encoder {
    nulls: Option<NullBuffer>,
    form: Form,
}

pub(super) fn put_row(
    out: &mut Vec<u8>,
    encoders: &[Encoder],
    row: usize,
    scratch: &mut String,
) -> Result<()> {
    out.put_i16(encoders.len() as i16);
    encoders
        .iter()
        .try_for_each(|encoder| encoder.put(row, out, scratch))
}

impl Encoder {
    pub(super) fn new(values: &ArrayRef, sql_type: &SqlType, is_binary: bool) -> Result<Self> {
        let binary = if is_binary {
            binary_writer(values, sql_type)?
        } else {
            None
        };
        let form = match (binary, sql_type) {
            (Some(write), _) => Form::Binary(write),
            (_, SqlType::Char(width)) => Form::Text(TextFormatter::new(values)?, *width as usize),
            _ => Form::Text(TextFormatter::new(values)?, 0),
        };
        Ok(Self {
            nulls: values.logical_nulls(),
            form,
        })
    }

    /// `None` for NULL.
    pub(super) fn text<'a>(&self, row: usize, scratch: &'a mut String) -> Result<Option<&'a str>> {
        scratch.clear();
        match &self.form {
            Form::Text(formatter, width) if formatter.write(row, scratch)? => {
                if *width > 0 {
                    scratch.extend(std::iter::repeat_n(
                        ' ',
                        width.saturating_sub(scratch.chars().count()),
                    ));
                }
                Ok(Some(scratch))
            }
            _ => Ok(None),
        }
    }

    /// With its length.
    fn put(&self, row: usize, out: &mut Vec<u8>, scratch: &mut String) -> Result<()> {
        if self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
            out.put_i32(-1);
            return Ok(());
        }
        with_length(out, 0, |out| match &self.form {
            Form::Binary(write) => write(row, out, scratch),
            Form::Text(..) => self
                .text(row, scratch)
                .map(|text| out.extend_from_slice(text.unwrap_or_default().as_bytes())),
        })
    }
}

fn each(write: impl Fn(usize, &mut Vec<u8>) + Send + Sync + 'static) -> WriteBinary {
    Box::new(move |row, out, _| {
        write(row, out);
        Ok(())
    })
}

fn primitive<T: ArrowPrimitiveType>(
    values: ArrayRef,
    put: impl Fn(&mut Vec<u8>, T::Native) + Send + Sync + 'static,
) -> WriteBinary {
    let values = values.as_primitive::<T>().clone();
    each(move |row, out| put(out, values.value(row)))
}

/// `None` if the binary form is the text.
fn binary_writer(values: &ArrayRef, sql_type: &SqlType) -> Result<Option<WriteBinary>> {
    let held = || match *values.data_type() == sql_type.arrow() {
        true => Ok(values.clone()),
        false => cast_array(values, sql_type, CastContext::Explicit),
    };
    Ok(Some(match sql_type {
        SqlType::SmallInt => primitive::<Int16Type>(held()?, BufMut::put_i16),
        SqlType::Integer => primitive::<Int32Type>(held()?, BufMut::put_i32),
        SqlType::BigInt => primitive::<Int64Type>(held()?, BufMut::put_i64),
        SqlType::Real => primitive::<Float32Type>(held()?, BufMut::put_f32),
        SqlType::Double => primitive::<Float64Type>(held()?, BufMut::put_f64),
        // The greatest and the least number are the infinities, here as there.
        SqlType::Date => primitive::<Date32Type>(held()?, |out, days| {
            out.put_i32(if days == i32::MAX {
                days
            } else {
                days.saturating_sub(EPOCH_DAYS)
            })
        }),
        SqlType::Time(_) => primitive::<Time64MicrosecondType>(held()?, BufMut::put_i64),
        SqlType::Timestamp(_) | SqlType::TimestampTz(_) => {
            primitive::<TimestampMicrosecondType>(held()?, |out, moment| {
                out.put_i64(if moment == i64::MAX {
                    moment
                } else {
                    moment.saturating_sub(EPOCH_MICROSECONDS)
                })
            })
        }
        SqlType::Interval => primitive::<IntervalMonthDayNanoType>(held()?, |out, interval| {
            out.put_i64(interval.nanoseconds / 1000);
            out.put_i32(interval.days);
            out.put_i32(interval.months);
        }),
        SqlType::Boolean => {
            let values = held()?.as_boolean().clone();
            each(move |row, out| out.push(values.value(row).into()))
        }
        SqlType::Bytea => {
            let values = held()?.as_binary_view().clone();
            each(move |row, out| out.extend_from_slice(values.value(row)))
        }
        SqlType::Uuid => {
            let values = held()?.as_fixed_size_binary().clone();
            each(move |row, out| out.extend_from_slice(values.value(row)))
        }
        SqlType::Decimal { .. } | SqlType::Numeric => {
            let text = Encoder::new(values, sql_type, false)?;
            Box::new(move |row, out, scratch| {
                text.text(row, scratch)
                    .map(|text| numeric::put_binary(out, text.unwrap_or_default()))
            })
        }
        SqlType::Jsonb => {
            let text = Encoder::new(values, sql_type, false)?;
            Box::new(move |row, out, scratch| {
                out.push(super::decode::JSONB_VERSION);
                text.text(row, scratch)
                    .map(|text| out.extend_from_slice(text.unwrap_or_default().as_bytes()))
            })
        }
        SqlType::List(item) if !matches!(**item, SqlType::List(_)) => list_writer(values, item)?,
        _ => return Ok(None),
    }))
}

fn list_writer(values: &ArrayRef, item: &SqlType) -> Result<WriteBinary> {
    let lists = match values.as_list_opt::<i32>() {
        Some(lists) => lists.clone(),
        None => cast(values, &DataType::new_list(item.arrow(), true))?
            .as_list::<i32>()
            .clone(),
    };
    let (items, oid) = (Encoder::new(lists.values(), item, true)?, oid_of(item));
    Ok(Box::new(move |row, out, scratch| {
        let mut range =
            lists.value_offsets()[row] as usize..lists.value_offsets()[row + 1] as usize;
        out.put_i32((!range.is_empty()).into());
        out.put_i32(
            items
                .nulls
                .as_ref()
                .is_some_and(|nulls| range.clone().any(|item| nulls.is_null(item)))
                .into(),
        );
        out.put_u32(oid);
        if !range.is_empty() {
            out.put_i32(range.len() as i32);
            out.put_i32(1);
        }
        range.try_for_each(|item| items.put(item, out, scratch))
    }))
}
