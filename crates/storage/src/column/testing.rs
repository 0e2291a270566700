//! Seeded arrays of every stored type, for the tests of chunks, rows, segments and vectors.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{
    Array, ArrayRef, BinaryViewArray, BooleanArray, ListArray, StringViewArray, StructArray,
    UInt32Array,
};
use arrow_buffer::{BooleanBuffer, Buffer, MutableBuffer, NullBuffer, OffsetBuffer};
use arrow_schema::{DataType, Field, Fields, IntervalUnit, TimeUnit};
use arrow_select::{filter::filter, nullif::nullif, take::take};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, RngCore};

use super::arrays::{fixed_array, fixed_values, string_values};
use crate::schema::Layout;
use crate::{ColumnId, ColumnSpec, ColumnStats, Scalar, TableSchema};

/// The shares of rows that tests select, one on each side of every threshold in the decoders.
pub(crate) const DENSITIES: [f64; 8] = [0.0, 0.001, 0.012, 0.02, 0.15, 0.45, 0.98, 1.0];

pub(crate) fn stored_types() -> Vec<DataType> {
    use DataType::*;
    let labelled = HashMap::from([("a".into(), "1".into()), ("b".into(), "2".into())]);
    let point = Struct(Fields::from(vec![
        Field::new("x", Float64, false),
        Field::new("name", Utf8View, true).with_metadata(labelled),
        Field::new_list("tags", Field::new("tag", Int16, true), true),
    ]));
    let inner = Field::new_list("row", Field::new("cell", Boolean, true), true);
    vec![
        Boolean,
        Int8,
        Int16,
        Int32,
        Int64,
        UInt8,
        UInt16,
        UInt32,
        UInt64,
        Float32,
        Float64,
        Decimal128(15, 2),
        Decimal128(38, -3),
        Date32,
        Time64(TimeUnit::Microsecond),
        Timestamp(TimeUnit::Microsecond, None),
        Timestamp(TimeUnit::Microsecond, Some("Europe/Oslo".into())),
        Interval(IntervalUnit::MonthDayNano),
        FixedSizeBinary(1),
        FixedSizeBinary(3),
        FixedSizeBinary(16),
        Utf8View,
        BinaryView,
        List(Field::new("element", Float32, false).into()),
        List(inner.into()),
        List(Field::new("item", point.clone(), true).into()),
        Struct(Fields::from(vec![Field::new("at", point.clone(), false)])),
        Struct(Fields::empty()),
        point,
    ]
}

pub(crate) fn schema_of(types: &[DataType]) -> Arc<TableSchema> {
    let spec = |(id, data_type): (u32, &DataType)| ColumnSpec {
        id: ColumnId(id),
        data_type: data_type.clone(),
    };
    Arc::new(TableSchema::new((0..).zip(types).map(spec).collect()).unwrap())
}

/// A slice of an array, with a random pattern of repeats and of NULLs, and values under the NULLs.
pub(crate) fn random_array(rng: &mut StdRng, data_type: &DataType, len: usize) -> ArrayRef {
    let skipped = rng.random_range(0..70);
    let total = skipped + len + 3;
    let distinct = *[1, 2, 7, 300, total / 5 + 1, total, total, total]
        .choose(rng)
        .unwrap();
    let run = *[1, 1, 1, 5, 200].choose(rng).unwrap();
    let pool = random_values(rng, data_type, distinct);
    let mut pick = 0;
    let picks = UInt32Array::from_iter_values((0..total).map(|_| {
        if rng.random_range(0..run) == 0 {
            pick = if distinct == total {
                pick + 1
            } else {
                rng.random_range(0..distinct)
            };
        }
        (pick % distinct) as u32
    }));
    let null_share = *[0.0, 0.0, 0.0, 0.001, 0.3, 0.3, 0.99, 1.0]
        .choose(rng)
        .unwrap();
    with_nulls(rng, &take(&pool, &picks, None).unwrap(), null_share).slice(skipped, len)
}

fn with_nulls(rng: &mut StdRng, array: &ArrayRef, share: f64) -> ArrayRef {
    let nulls = random_bits(rng, array.len(), share);
    match array.as_struct_opt() {
        _ if share == 0.0 => array.clone(),
        Some(structs) => {
            let (fields, columns, _) = structs.clone().into_parts();
            let nulls = Some(NullBuffer::new(!&nulls));
            Arc::new(StructArray::try_new_with_length(fields, columns, nulls, array.len()).unwrap())
        }
        None => nullif(array, &nulls.into()).unwrap(),
    }
}

fn random_values(rng: &mut StdRng, data_type: &DataType, len: usize) -> ArrayRef {
    let child = |rng: &mut StdRng, field: &Field, len| {
        let values = random_values(rng, field.data_type(), len);
        with_nulls(rng, &values, if field.is_nullable() { 0.2 } else { 0.0 })
    };
    match data_type {
        DataType::Boolean => Arc::new(BooleanArray::from(random_bits(rng, len, 0.5))),
        DataType::Utf8View => Arc::new(random_text(rng, len)),
        DataType::BinaryView => {
            let alphabet: &[u8] = [&[0, 0, 0, 255, 1][..], &[255], &[]].choose(rng).unwrap();
            let longest = *[3, 13, 60].choose(rng).unwrap();
            Arc::new(BinaryViewArray::from_iter_values((0..len).map(|_| {
                let bytes = 0..rng.random_range(0..longest);
                let byte = |_| {
                    alphabet
                        .choose(rng)
                        .copied()
                        .unwrap_or_else(|| rng.random())
                };
                bytes.map(byte).collect::<Vec<u8>>()
            })))
        }
        DataType::List(item) => {
            let offsets = OffsetBuffer::from_lengths((0..len).map(|_| rng.random_range(0..4)));
            let items = child(rng, item, offsets[len] as usize);
            Arc::new(ListArray::new(item.clone(), offsets, items, None))
        }
        DataType::Struct(fields) => {
            let columns = fields.iter().map(|field| child(rng, field, len)).collect();
            Arc::new(StructArray::try_new_with_length(fields.clone(), columns, None, len).unwrap())
        }
        _ => {
            let bytes = Layout::of(data_type).fixed_bytes().unwrap();
            let mut data = MutableBuffer::new(len * bytes);
            for value in random_integers(rng, bytes as u32 * 8, len) {
                data.extend_from_slice(&value.to_le_bytes()[..bytes]);
            }
            fixed_array(data_type, data.into(), None).unwrap()
        }
    }
}

/// Integers of which only the low `bits` matter. As floats they include NaNs and infinities.
fn random_integers(rng: &mut StdRng, bits: u32, len: usize) -> Vec<i128> {
    let max = i128::MAX >> (128 - bits);
    let extremes = [
        0,
        1,
        -1,
        max,
        !max,
        max - 1,
        !max + 1,
        0x7ff << 52,
        0xff << 23,
    ];
    if rng.random_ratio(1, 6) {
        return (0..len).map(|_| *extremes.choose(rng).unwrap()).collect();
    }
    let base = if rng.random() {
        *extremes.choose(rng).unwrap()
    } else {
        rng.random()
    };
    let step = *[1, 1, 1, -1, 7, 100, 1 << 20].choose(rng).unwrap();
    let mask = u128::MAX >> (128 - rng.random_range(1..=bits));
    let value = |_| base.wrapping_add(((rng.random::<u128>() & mask) as i128).wrapping_mul(step));
    (0..len).map(value).collect()
}

pub(crate) fn random_text(rng: &mut StdRng, len: usize) -> StringViewArray {
    const WORDS: [&str; 12] = [
        "a",
        "the ",
        "quick ",
        "deposits ",
        "sleep ",
        "furiously ",
        "\0",
        "42",
        "blåbær ",
        "数据库",
        "🦀",
        "é",
    ];
    let words = &WORDS[..*[8, 12].choose(rng).unwrap()];
    let most_words = *[2, 6, 20].choose(rng).unwrap();
    StringViewArray::from_iter_values((0..len).map(|_| {
        let count = rng.random_range(0..most_words);
        let mut text: String = (0..count).map(|_| *words.choose(rng).unwrap()).collect();
        // Rare characters make FSST escape.
        if rng.random_ratio(1, 20) {
            text.push(rng.random_range('!'..='~'));
        }
        text
    }))
}

/// A bitmap that does not start on a byte, with about `share` of its bits set.
pub(crate) fn random_bits(rng: &mut StdRng, len: usize, share: f64) -> BooleanBuffer {
    BooleanBuffer::collect_bool(len + 5, |_| rng.random_bool(share)).slice(5, len)
}

/// Makes a few random changes of the kinds that upset a parser.
pub(crate) fn damage(rng: &mut StdRng, bytes: &mut Vec<u8>) {
    for _ in 0..rng.random_range(1..4) {
        if bytes.is_empty() {
            return;
        }
        // Lengths and tags are mostly near the ends.
        let reach = bytes
            .len()
            .min(*[8, 64, 2400, usize::MAX].choose(rng).unwrap());
        let near = rng.random_range(0..reach);
        let at = if rng.random_ratio(1, 4) {
            bytes.len() - 1 - near
        } else {
            near
        };
        let end = bytes.len().min(at + 12);
        match rng.random_range(0..12) {
            0 => bytes.truncate(at),
            1 => bytes[at..end].fill(u8::MAX),
            2 => rng.fill_bytes(&mut bytes[at..end]),
            3..6 => bytes[at] = rng.random(),
            _ => bytes[at] ^= 1 << rng.random_range(0..8),
        }
    }
}

pub(crate) fn aligned(bytes: &[u8]) -> Buffer {
    Buffer::from_slice_ref(bytes)
}

pub(crate) fn filtered(array: &ArrayRef, keep: &BooleanBuffer) -> ArrayRef {
    filter(array, &keep.clone().into()).unwrap()
}

/// Also has Arrow check `found`, which the decoders build without its checks.
#[track_caller]
pub(crate) fn assert_same(found: &ArrayRef, expected: &ArrayRef, context: &str) {
    found.to_data().validate_full().unwrap();
    assert_eq!(found.data_type(), expected.data_type(), "{context}");
    assert_eq!(found, expected, "{context}");
}

/// The values as bounds describe them; `None` for a type without bounds.
pub(crate) fn scalars(array: &ArrayRef) -> Option<Vec<Option<Scalar>>> {
    let layout = Layout::of(array.data_type());
    let bytes = layout.fixed_bytes().unwrap_or(0);
    let data = (bytes > 0).then(|| fixed_values(array, bytes));
    let strings = (layout == Layout::String).then(|| string_values(array));
    let scalar = |row: usize| {
        let value = data
            .as_ref()
            .map_or(&[][..], |data| &data[row * bytes..][..bytes]);
        let unsigned = value
            .iter()
            .rfold(0i128, |sum, &byte| sum << 8 | i128::from(byte));
        Some(match (layout, array.data_type()) {
            (_, DataType::FixedSizeBinary(_)) => Scalar::Bytes(value.to_vec()),
            (Layout::String, _) => Scalar::Bytes(strings.as_ref()?.value(row).to_vec()),
            (Layout::Float { bytes: 4 }, _) => {
                Scalar::Float(f32::from_bits(unsigned as u32).into())
            }
            (Layout::Float { .. }, _) => Scalar::Float(f64::from_bits(unsigned as u64)),
            (Layout::Integer { signed: true, .. }, _) => {
                Scalar::Int(unsigned << (128 - 8 * bytes) >> (128 - 8 * bytes))
            }
            (Layout::Integer { .. } | Layout::Boolean, _) => Scalar::Int(unsigned),
            (Layout::Opaque { .. } | Layout::Nested, _) => return None,
        })
    };
    let rows = 0..array.len();
    rows.map(|row| Some(Some(scalar(row)?).filter(|_| array.is_valid(row))))
        .collect()
}

/// Checks that `stats` are true of `array`, and as tight as they promise to be.
#[track_caller]
pub(crate) fn assert_describes(stats: &ColumnStats, array: &ArrayRef, context: &str) {
    assert_eq!(stats.null_count, array.null_count() as u64, "{context}");
    let values: Vec<Scalar> = scalars(array).into_iter().flatten().flatten().collect();
    let is_unbounded = |value: &Scalar| match value {
        Scalar::Int(_) => false,
        Scalar::Float(value) => value.is_nan(),
        Scalar::Bytes(value) => value.len() > 32 && value.starts_with(&[u8::MAX; 32]),
    };
    let has_bounds = !values.is_empty() && !values.iter().any(is_unbounded);
    assert_eq!(stats.bounds.is_some(), has_bounds, "{context}");
    let Some((min, max)) = &stats.bounds else {
        return;
    };
    for value in &values {
        let is_within = match (min, value, max) {
            (Scalar::Int(min), Scalar::Int(value), Scalar::Int(max)) => {
                min <= value && value <= max
            }
            (Scalar::Bytes(min), Scalar::Bytes(value), Scalar::Bytes(max)) => {
                min <= value && value <= max && min.len().max(max.len()) <= 32
            }
            (Scalar::Float(min), Scalar::Float(value), Scalar::Float(max)) => {
                min.total_cmp(value).is_le() && value.total_cmp(max).is_le()
            }
            _ => false,
        };
        assert!(
            is_within,
            "{context}: {value:?} is outside {min:?} to {max:?}"
        );
    }
    let is_cut = |value: &Scalar| matches!(value, Scalar::Bytes(value) if value.len() > 32);
    if !values.iter().any(is_cut) {
        assert!(values.contains(min) && values.contains(max), "{context}");
    }
}
