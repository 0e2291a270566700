//! Keys as 64-bit integers, which index, compare and pack without hashing.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayData, ArrayRef, AsArray, BooleanArray, make_array};
use datafusion::arrow::buffer::{BooleanBuffer, Buffer, NullBuffer, ScalarBuffer};
use datafusion::arrow::datatypes::{ArrowNativeType, DataType, Decimal128Type};
use datafusion::common::Result;

/// The most digits that always fit 64 bits.
const NARROW_DIGITS: u8 = 18;

/// The values of an array. Those under NULLs are arbitrary.
pub(crate) struct Words {
    pub(crate) values: ScalarBuffer<i64>,
    pub(crate) nulls: Option<NullBuffer>,
}

/// Whether each value of the type is one word, and the words of unequal values differ.
pub(crate) fn is_word(data_type: &DataType) -> bool {
    use DataType::*;
    match data_type {
        Decimal128(digits, _) => *digits <= NARROW_DIGITS,
        Boolean | Date32 | Date64 | Time32(_) | Time64(_) | Timestamp(..) | Duration(_) => true,
        other => other.is_integer(),
    }
}

impl Words {
    pub(crate) fn of(array: &ArrayRef) -> Option<Self> {
        use DataType::*;
        let data_type = array.data_type();
        if !is_word(data_type) {
            return None;
        }
        macro_rules! widened {
            ($native:ty) => {
                natives::<$native>(array)
                    .iter()
                    .map(|value| i64::from(*value))
                    .collect()
            };
        }
        let values = match (data_type, data_type.primitive_width()) {
            (Boolean, _) => array.as_boolean().values().iter().map(i64::from).collect(),
            (Decimal128(..), _) => (array.as_primitive::<Decimal128Type>().values().iter())
                .map(|value| *value as i64)
                .collect(),
            (UInt8, _) => widened!(u8),
            (UInt16, _) => widened!(u16),
            (UInt32, _) => widened!(u32),
            (_, Some(1)) => widened!(i8),
            (_, Some(2)) => widened!(i16),
            (_, Some(4)) => widened!(i32),
            _ => natives(array),
        };
        let nulls = array
            .nulls()
            .filter(|nulls| nulls.null_count() > 0)
            .cloned();
        Some(Self { values, nulls })
    }

    /// The least and the greatest that are not NULL.
    pub(crate) fn bounds(&self) -> Option<(i64, i64)> {
        let widen = |(low, high): (i64, i64), value: i64| (low.min(value), high.max(value));
        let nothing = (i64::MAX, i64::MIN);
        let (low, high) = match &self.nulls {
            // Four at a time, since each step waits for the one before.
            None => {
                let (fours, rest) = self.values.as_chunks::<4>();
                let lanes = fours.iter().fold([nothing; 4], |lanes, four| {
                    std::array::from_fn(|lane| widen(lanes[lane], four[lane]))
                });
                let all = lanes
                    .into_iter()
                    .fold(nothing, |all, lane| (all.0.min(lane.0), all.1.max(lane.1)));
                rest.iter().copied().fold(all, widen)
            }
            Some(nulls) => (nulls.valid_indices().map(|row| self.values[row])).fold(nothing, widen),
        };
        (low <= high).then_some((low, high))
    }

    pub(crate) fn for_each_known(&self, mut visit: impl FnMut(i64)) {
        match &self.nulls {
            None => self.values.iter().copied().for_each(visit),
            Some(nulls) => nulls
                .valid_indices()
                .for_each(|row| visit(self.values[row])),
        }
    }

    pub(crate) fn for_each_null(&self, visit: impl FnMut(usize)) {
        if let Some(nulls) = &self.nulls {
            (!nulls.inner()).set_indices().for_each(visit);
        }
    }

    pub(crate) fn into_array(self, data_type: &DataType) -> Result<ArrayRef> {
        let Self { values, nulls } = self;
        let len = values.len();
        macro_rules! converted {
            ($native:ty) => {
                Buffer::from_vec(values.iter().map(|value| *value as $native).collect())
            };
        }
        let buffer = match data_type.primitive_width() {
            Some(1) => converted!(i8),
            Some(2) => converted!(i16),
            Some(4) => converted!(i32),
            Some(16) => converted!(i128),
            Some(_) => values.into_inner(),
            None => {
                let bits = BooleanBuffer::collect_bool(len, |row| values[row] != 0);
                return Ok(Arc::new(BooleanArray::new(bits, nulls)));
            }
        };
        let data = ArrayData::builder(data_type.clone())
            .len(len)
            .add_buffer(buffer);
        Ok(make_array(data.nulls(nulls).build()?))
    }
}

fn natives<T: ArrowNativeType>(array: &ArrayRef) -> ScalarBuffer<T> {
    let data = array.to_data();
    ScalarBuffer::new(data.buffers()[0].clone(), data.offset(), data.len())
}

/// Spreads a word over all 64 bits. The high ones are the best mixed.
#[inline]
pub(crate) fn scramble(word: u64) -> u64 {
    const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;
    let product = word.wrapping_mul(GOLDEN_RATIO);
    (product ^ (product >> 32)).wrapping_mul(GOLDEN_RATIO)
}

/// A bit for each value. The results go through bytes, so that no test waits for the one before.
#[inline]
pub(crate) fn test_each<T: Copy>(values: &[T], test: impl Fn(T) -> bool) -> BooleanBuffer {
    // Moves the low bit of byte i to bit 56 + i.
    const GATHER: u64 = 0x0102_0408_1020_4080;
    let mut flags = Vec::with_capacity(values.len() + 8);
    flags.extend(values.iter().map(|value| u8::from(test(*value))));
    flags.resize(values.len().next_multiple_of(8), 0);
    let bytes = flags
        .as_chunks()
        .0
        .iter()
        .map(|eight| (u64::from_le_bytes(*eight).wrapping_mul(GATHER) >> 56) as u8);
    BooleanBuffer::new(Buffer::from_vec(bytes.collect()), 0, values.len())
}
