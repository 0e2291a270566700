//! What is known about a column's values without reading them.

use crate::wire::{Reader, put_bytes, put_signed, put_varint};

/// Bounds on strings are cut to this length, because every chunk's bounds stay in memory.
const BOUND_BYTES: usize = 32;

const NO_BOUNDS: u8 = 0;
const INT: u8 = 1;
const FLOAT: u8 = 2;
const BYTES: u8 = 3;

/// A bound on a column's values.
#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub enum Scalar {
    /// A boolean as 0 or 1, an integer, an unscaled decimal, a date, a time or a timestamp.
    Int(i128),
    /// Never NaN. As a bound, -0.0 lies below 0.0.
    Float(f64),
    /// Text or binary, compared by bytes. A bound on text need not be UTF-8.
    Bytes(Vec<u8>),
}

impl Scalar {
    fn is_below(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Int(left), Self::Int(right)) => left < right,
            (Self::Float(left), Self::Float(right)) => left.total_cmp(right).is_lt(),
            (Self::Bytes(left), Self::Bytes(right)) => left < right,
            _ => false,
        }
    }

    fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::Int(value) => put_signed(out, *value),
            Self::Float(value) => out.extend(value.to_le_bytes()),
            Self::Bytes(value) => put_bytes(out, value),
        }
    }

    fn decode(kind: u8, reader: &mut Reader) -> Option<Self> {
        Some(match kind {
            INT => Self::Int(reader.signed()?),
            FLOAT => Self::Float(f64::from_le_bytes(reader.array()?)),
            BYTES => Self::Bytes(reader.bytes()?.to_vec()),
            _ => return None,
        })
    }
}

/// Describes one column of a chunk, a segment or a table. Deleted rows still count.
#[derive(Clone, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct ColumnStats {
    pub null_count: u64,
    /// Every value but NULL lies within these, inclusive. Long strings are cut, the upper bound
    /// rounded up. `None` if all values are NULL, the type has no order here (intervals, lists,
    /// structs), a float is NaN, or no short string lies above the values.
    pub bounds: Option<(Scalar, Scalar)>,
    /// An estimate of the distinct values other than NULL. Chunks have none.
    pub distinct: Option<u64>,
    /// About the size of the values as an Arrow array.
    pub plain_bytes: u64,
}

impl ColumnStats {
    /// Combines the statistics of some parts, each given with its number of rows.
    /// The result has no distinct count.
    pub fn merge<'a>(parts: impl Iterator<Item = (&'a Self, u64)>) -> Self {
        let mut merged = Self::default();
        let mut bounds: Option<(&Scalar, &Scalar)> = None;
        let mut is_bounded = true;
        for (part, rows) in parts {
            merged.null_count += part.null_count;
            merged.plain_bytes = merged.plain_bytes.saturating_add(part.plain_bytes);
            let Some((part_min, part_max)) = &part.bounds else {
                is_bounded &= part.null_count == rows;
                continue;
            };
            let (min, max) = bounds.get_or_insert((part_min, part_max));
            if part_min.is_below(min) {
                *min = part_min;
            }
            if max.is_below(part_max) {
                *max = part_max;
            }
        }
        let bounds = bounds.filter(|_| is_bounded);
        merged.bounds = bounds.map(|(min, max)| (min.clone(), max.clone()));
        merged
    }

    /// Appends the statistics of a chunk.
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        put_varint(out, self.null_count);
        put_varint(out, self.plain_bytes);
        let Some((min, max)) = &self.bounds else {
            return out.push(NO_BOUNDS);
        };
        out.push(match min {
            Scalar::Int(_) => INT,
            Scalar::Float(_) => FLOAT,
            Scalar::Bytes(_) => BYTES,
        });
        min.encode(out);
        max.encode(out);
    }

    pub(crate) fn decode(reader: &mut Reader) -> Option<Self> {
        Some(Self {
            null_count: reader.varint()?,
            plain_bytes: reader.varint()?,
            bounds: match reader.byte()? {
                NO_BOUNDS => None,
                kind => Some((Scalar::decode(kind, reader)?, Scalar::decode(kind, reader)?)),
            },
            distinct: None,
        })
    }
}

pub(super) fn string_bounds<'a>(
    mut values: impl Iterator<Item = &'a [u8]>,
) -> Option<(Scalar, Scalar)> {
    let first = values.next()?;
    let (mut min, mut max) = (first, first);
    for value in values {
        // Most values are settled by their first byte, which saves a call to compare them.
        if value.first() <= min.first() && value < min {
            min = value;
        } else if value.first() >= max.first() && value > max {
            max = value;
        }
    }
    let lower = min[..min.len().min(BOUND_BYTES)].to_vec();
    let mut upper = max[..max.len().min(BOUND_BYTES)].to_vec();
    if upper.len() < max.len() {
        let last = upper.iter().rposition(|&byte| byte < u8::MAX)?;
        upper.truncate(last + 1);
        upper[last] += 1;
    }
    Some((Scalar::Bytes(lower), Scalar::Bytes(upper)))
}

pub(super) fn float_bounds(values: impl Iterator<Item = f64>) -> Option<(Scalar, Scalar)> {
    let (mut min, mut max) = (f64::INFINITY, f64::NEG_INFINITY);
    for value in values {
        if value.is_nan() {
            return None;
        }
        min = std::cmp::min_by(min, value, f64::total_cmp);
        max = std::cmp::max_by(max, value, f64::total_cmp);
    }
    (min <= max).then_some((Scalar::Float(min), Scalar::Float(max)))
}
