//! Single values as bytes: the fields of heap rows, and the lists and structs in segments.
//!
//! A value does not hold its own length or say whether it is NULL; whatever contains it does.
//! Integers drop the high bytes that repeat their sign, so zero is empty. A struct is a
//! [`tuple`], and a list is a count followed by one.

use std::sync::Arc;

use arrow_array::builder::BinaryViewBuilder;
use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, BinaryViewArray, ListArray, StructArray};
use arrow_buffer::{Buffer, MutableBuffer, NullBuffer, OffsetBuffer};
use arrow_schema::{DataType, FieldRef};

use super::arrays::{fixed_array, fixed_values, string_values, with_integer};
use super::tuple::{self, Fields, Tuple};
use super::views::Views;
use super::{MAX_VALUE_BYTES, Span, VECTOR_BYTES};
use crate::schema::Layout;
use crate::wire::{Reader, put_varint};
use crate::{Error, Result};

/// Writes the values of one array, having looked at its type once.
pub(crate) struct ValueEncoder {
    nulls: Option<NullBuffer>,
    values: Values,
}

enum Values {
    Integers {
        data: Buffer,
        bytes: usize,
        signed: bool,
    },
    Fixed {
        data: Buffer,
        bytes: usize,
    },
    Strings(BinaryViewArray),
    Lists {
        offsets: OffsetBuffer<i32>,
        items: Box<ValueEncoder>,
    },
    Structs(Vec<ValueEncoder>),
}

impl ValueEncoder {
    /// `array` has a type that can be stored.
    pub(crate) fn new(array: &dyn Array) -> Self {
        let integers = |bytes, signed| Values::Integers {
            data: fixed_values(array, bytes),
            bytes,
            signed,
        };
        let values = match Layout::of(array.data_type()) {
            Layout::Boolean => integers(1, false),
            Layout::Integer { bytes, signed } => integers(bytes, signed),
            Layout::Float { bytes } | Layout::Opaque { bytes } => Values::Fixed {
                data: fixed_values(array, bytes),
                bytes,
            },
            Layout::String => Values::Strings(string_values(array)),
            Layout::Nested => match array.as_list_opt::<i32>() {
                Some(lists) => Values::Lists {
                    offsets: lists.offsets().clone(),
                    items: Box::new(Self::new(lists.values())),
                },
                None => {
                    let fields = array.as_struct().columns().iter();
                    Values::Structs(fields.map(|field| Self::new(field)).collect())
                }
            },
        };
        Self {
            nulls: array.nulls().cloned(),
            values,
        }
    }

    /// Appends the value at `row`, or returns false if it is NULL.
    pub(crate) fn write(&self, row: usize, out: &mut Vec<u8>) -> bool {
        if self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
            return false;
        }
        match &self.values {
            Values::Integers {
                data,
                bytes,
                signed,
            } => {
                with_integer!(*bytes, *signed, Native => put_integer(data.typed_data::<Native>()[row], out));
            }
            Values::Fixed { data, bytes } => out.extend_from_slice(&data[row * bytes..][..*bytes]),
            Values::Strings(strings) => out.extend_from_slice(strings.value(row)),
            Values::Lists { offsets, items } => {
                let (first, count) = (
                    offsets[row] as usize,
                    (offsets[row + 1] - offsets[row]) as usize,
                );
                put_varint(out, count as u64);
                tuple::write(count, out, |index, out| items.write(first + index, out));
            }
            Values::Structs(fields) => {
                tuple::write(fields.len(), out, |index, out| {
                    fields[index].write(row, out)
                });
            }
        }
        true
    }
}

#[inline]
pub(crate) fn put_integer(value: impl Into<i128>, out: &mut Vec<u8>) {
    let value = value.into();
    let magnitude_bits = (i128::BITS - (value ^ (value >> 127)).leading_zeros()) as usize;
    let bytes = if value == 0 {
        0
    } else {
        magnitude_bits / 8 + 1
    };
    // A copy of constant length and a truncation are quicker than a copy of the right length.
    let end = out.len() + bytes;
    out.extend_from_slice(&value.to_le_bytes());
    out.truncate(end);
}

#[inline]
fn read_integer(buffer: &[u8], span: Span) -> Option<i128> {
    let value = span.of(buffer)?;
    if let (1..=8, Some(word)) = (value.len(), buffer[span.start as usize..].first_chunk()) {
        let unused_bits = 64 - 8 * value.len();
        return Some((i64::from_le_bytes(*word) << unused_bits >> unused_bits).into());
    }
    let is_negative = value.last().is_some_and(|&high| high >= 0x80);
    let mut bytes = [if is_negative { u8::MAX } else { 0 }; 16];
    bytes.get_mut(..value.len())?.copy_from_slice(value);
    Some(i128::from_le_bytes(bytes))
}

/// Turns lists and structs into binary values, which the encodings for strings then compress.
/// Arrays of other types stay as they are.
pub(crate) fn flatten(array: &ArrayRef) -> Result<ArrayRef> {
    let check = |bytes: usize| match bytes {
        ..=MAX_VALUE_BYTES => Ok(()),
        _ => Err(Error::Limit(format!(
            "a value of {bytes} bytes exceeds the limit of {MAX_VALUE_BYTES}"
        ))),
    };
    match Layout::of(array.data_type()) {
        Layout::Nested => {
            let encoder = ValueEncoder::new(array);
            let mut flat = BinaryViewBuilder::with_capacity(array.len());
            let mut value = Vec::new();
            for row in 0..array.len() {
                value.clear();
                let is_valid = encoder.write(row, &mut value);
                check(value.len())?;
                flat.append_option(is_valid.then_some(&value));
            }
            return Ok(Arc::new(flat.finish()));
        }
        Layout::String => check(string_values(array).lengths().max().unwrap_or(0) as usize)?,
        layout => check(layout.fixed_bytes().unwrap_or(0))?,
    }
    Ok(array.clone())
}

/// Builds an array of the values at `spans` of `buffer`. Strings keep pointing into it.
pub(crate) fn decode_values(
    data_type: &DataType,
    buffer: &Buffer,
    spans: &[Span],
    nulls: Option<NullBuffer>,
) -> Option<ArrayRef> {
    let values = match (Layout::of(data_type), data_type) {
        (Layout::Boolean, _) => decode_integers::<u8>(buffer, spans)?,
        (Layout::Integer { bytes, signed }, _) => {
            with_integer!(bytes, signed, Native => decode_integers::<Native>(buffer, spans)?)
        }
        (Layout::Float { bytes } | Layout::Opaque { bytes }, _) => {
            let mut values =
                MutableBuffer::with_capacity(spans.len().min(buffer.len() / bytes) * bytes);
            for span in present(spans, nulls.as_ref()) {
                match span {
                    Some(span) => values
                        .extend_from_slice(span.of(buffer).filter(|value| value.len() == bytes)?),
                    None => values.extend_zeros(bytes),
                }
            }
            values.into()
        }
        (Layout::String, _) => {
            return Some(Views::new(data_type, buffer, spans)?.into_array(nulls));
        }
        (Layout::Nested, DataType::List(item)) => return decode_lists(item, buffer, spans, nulls),
        (Layout::Nested, DataType::Struct(fields)) => {
            return decode_structs(fields, buffer, spans, nulls);
        }
        (Layout::Nested, _) => return None,
    };
    fixed_array(data_type, values, nulls)
}

/// Each span, or `None` where the value is NULL.
fn present(spans: &[Span], nulls: Option<&NullBuffer>) -> impl Iterator<Item = Option<Span>> {
    let rows = spans.iter().enumerate();
    rows.map(move |(row, &span)| {
        nulls
            .is_none_or(|nulls| nulls.is_valid(row))
            .then_some(span)
    })
}

fn decode_integers<T>(buffer: &[u8], spans: &[Span]) -> Option<Buffer>
where
    T: arrow_buffer::ArrowNativeType + TryFrom<i128>,
{
    let mut values = vec![T::default(); spans.len()];
    for (value, &span) in values.iter_mut().zip(spans) {
        *value = read_integer(buffer, span)?.try_into().ok()?;
    }
    Some(Buffer::from_vec(values))
}

fn decode_lists(
    item: &FieldRef,
    buffer: &Buffer,
    spans: &[Span],
    nulls: Option<NullBuffer>,
) -> Option<ArrayRef> {
    let mut items = Fields::with_capacity(spans.len());
    let mut offsets = Vec::with_capacity(spans.len() + 1);
    offsets.push(0);
    for span in present(spans, nulls.as_ref()) {
        if let Some(span) = span {
            let mut reader = Reader::new(span.of(buffer)?);
            let count = reader.varint()?;
            let list = Tuple::read(buffer, span.skip(reader.position())?, count)?;
            // A dictionary repeats lists, but never beyond the size of a vector.
            if items.len() + count > buffer.len().max(VECTOR_BYTES) {
                return None;
            }
            for index in 0..count {
                items.push(list.field(buffer, index)?);
            }
        }
        offsets.push(i32::try_from(items.len()).ok()?);
    }
    let items = items.decode(item.data_type(), buffer)?;
    let lists = ListArray::try_new(
        item.clone(),
        OffsetBuffer::new(offsets.into()),
        items,
        nulls,
    );
    Some(Arc::new(lists.ok()?))
}

fn decode_structs(
    fields: &arrow_schema::Fields,
    buffer: &Buffer,
    spans: &[Span],
    nulls: Option<NullBuffer>,
) -> Option<ArrayRef> {
    let decode_field = |(index, field): (usize, &FieldRef)| {
        let mut values = Fields::with_capacity(spans.len());
        for span in present(spans, nulls.as_ref()) {
            values.push(match span {
                Some(span) => Tuple::read(buffer, span, fields.len())?.field(buffer, index)?,
                None => (Span::default(), false),
            });
        }
        values.decode(field.data_type(), buffer)
    };
    let arrays = fields
        .iter()
        .enumerate()
        .map(decode_field)
        .collect::<Option<_>>()?;
    let structs = StructArray::try_new_with_length(fields.clone(), arrays, nulls, spans.len());
    Some(Arc::new(structs.ok()?))
}
