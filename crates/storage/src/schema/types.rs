//! Which Arrow types can be stored, and how a type itself is written down.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow_schema::{DataType, Field, IntervalUnit, TimeUnit};

use crate::wire::{Reader, put_bytes, put_varint};
use crate::{Error, Result};

/// Values are read and written by recursion, so their depth must fit the stack.
const MAX_DEPTH: usize = 100;

/// The types without parameters. A type's stored tag is its position, so the order never changes.
const SIMPLE_TYPES: [DataType; 17] = [
    DataType::Boolean,
    DataType::Int8,
    DataType::Int16,
    DataType::Int32,
    DataType::Int64,
    DataType::UInt8,
    DataType::UInt16,
    DataType::UInt32,
    DataType::UInt64,
    DataType::Float32,
    DataType::Float64,
    DataType::Date32,
    DataType::Time64(TimeUnit::Microsecond),
    DataType::Timestamp(TimeUnit::Microsecond, None),
    DataType::Interval(IntervalUnit::MonthDayNano),
    DataType::Utf8View,
    DataType::BinaryView,
];

const DECIMAL: u8 = 64;
const ZONED_TIMESTAMP: u8 = 65;
const FIXED_BINARY: u8 = 66;
const LIST: u8 = 67;
const STRUCT: u8 = 68;

pub(super) fn check_type(data_type: &DataType) -> Result<()> {
    check_at_depth(data_type, 0)
}

fn check_at_depth(data_type: &DataType, depth: usize) -> Result<()> {
    if depth > MAX_DEPTH {
        return Err(Error::Limit(format!(
            "lists and structs nest at most {MAX_DEPTH} deep"
        )));
    }
    match data_type {
        DataType::Decimal128(..)
        | DataType::Timestamp(TimeUnit::Microsecond, _)
        | DataType::FixedSizeBinary(1..) => Ok(()),
        DataType::List(item) => check_at_depth(item.data_type(), depth + 1),
        DataType::Struct(fields) => fields
            .iter()
            .try_for_each(|field| check_at_depth(field.data_type(), depth + 1)),
        simple if SIMPLE_TYPES.contains(simple) => Ok(()),
        other => Err(Error::InvalidInput(format!(
            "values of type {other} cannot be stored"
        ))),
    }
}

/// Writes a type that has passed [`check_type`].
pub(super) fn encode_type(data_type: &DataType, out: &mut Vec<u8>) {
    match data_type {
        DataType::Decimal128(precision, scale) => out.extend([DECIMAL, *precision, *scale as u8]),
        DataType::Timestamp(_, Some(zone)) => {
            out.push(ZONED_TIMESTAMP);
            put_bytes(out, zone.as_bytes());
        }
        DataType::FixedSizeBinary(bytes) => {
            out.push(FIXED_BINARY);
            put_varint(out, *bytes as u64);
        }
        DataType::List(item) => {
            out.push(LIST);
            encode_field(item, out);
        }
        DataType::Struct(fields) => {
            out.push(STRUCT);
            put_varint(out, fields.len() as u64);
            for field in fields {
                encode_field(field, out);
            }
        }
        simple => {
            let tag = SIMPLE_TYPES.iter().position(|known| known == simple);
            out.push(tag.expect("a schema holds only stored types") as u8);
        }
    }
}

fn encode_field(field: &Field, out: &mut Vec<u8>) {
    put_bytes(out, field.name().as_bytes());
    out.push(field.is_nullable().into());
    // Arrow counts metadata as part of the type, so it has to come back.
    let metadata: BTreeMap<_, _> = field.metadata().iter().collect();
    put_varint(out, metadata.len() as u64);
    for (key, value) in metadata {
        put_bytes(out, key.as_bytes());
        put_bytes(out, value.as_bytes());
    }
    encode_type(field.data_type(), out);
}

pub(super) fn decode_type(reader: &mut Reader) -> Option<DataType> {
    decode_at_depth(reader, 0)
}

fn decode_at_depth(reader: &mut Reader, depth: usize) -> Option<DataType> {
    if depth > MAX_DEPTH {
        return None;
    }
    Some(match reader.byte()? {
        DECIMAL => DataType::Decimal128(reader.byte()?, reader.byte()? as i8),
        ZONED_TIMESTAMP => DataType::Timestamp(TimeUnit::Microsecond, Some(text(reader)?.into())),
        FIXED_BINARY => DataType::FixedSizeBinary(reader.varint()?),
        LIST => DataType::List(Arc::new(decode_field(reader, depth + 1)?)),
        STRUCT => DataType::Struct(
            (0..reader.varint::<usize>()?)
                .map(|_| decode_field(reader, depth + 1))
                .collect::<Option<_>>()?,
        ),
        tag => SIMPLE_TYPES.get(usize::from(tag))?.clone(),
    })
}

fn decode_field(reader: &mut Reader, depth: usize) -> Option<Field> {
    let name = text(reader)?;
    let nullable = reader.byte()? != 0;
    let metadata: Vec<_> = (0..reader.varint::<usize>()?)
        .map(|_| Some((text(reader)?, text(reader)?)))
        .collect::<Option<_>>()?;
    let field = Field::new(name, decode_at_depth(reader, depth)?, nullable);
    Some(field.with_metadata(metadata.into_iter().collect()))
}

fn text(reader: &mut Reader) -> Option<String> {
    String::from_utf8(reader.bytes()?.to_vec()).ok()
}
