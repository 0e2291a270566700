//! The hash that places rows. It is a stored format: see `docs/formats/cluster.md`.
//!
//! Values that compare equal hash alike whatever the width of their types, so tables whose keys are
//! `integer` and `bigint` lie together.

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Decimal128Type, Float64Type};
use datafusion::common::Result;
use twox_hash::XxHash3_64;

use crate::words::Words;

pub const BUCKETS: u64 = 4096;
const NULL_WORD: u64 = 0x9e37_79b9_7f4a_7c15;

/// The finalizer of SplitMix64.
#[inline]
fn mix(mut word: u64) -> u64 {
    word = (word ^ (word >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    word = (word ^ (word >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ (word >> 31)
}

pub fn placement_hashes(columns: &[ArrayRef], rows: usize) -> Result<Vec<u64>> {
    let mut hashes = vec![0u64; rows];
    for column in columns {
        let mut words = words_of(column)?;
        if let Some(nulls) = column.logical_nulls() {
            (!nulls.inner())
                .set_indices()
                .for_each(|row| words[row] = NULL_WORD);
        }
        for (hash, word) in hashes.iter_mut().zip(words) {
            *hash = mix(hash.wrapping_add(NULL_WORD) ^ word);
        }
    }
    Ok(hashes)
}

fn words_of(column: &ArrayRef) -> Result<Vec<u64>> {
    use DataType::*;
    let of_bytes = |bytes: Option<&[u8]>| XxHash3_64::oneshot(bytes.unwrap_or_default());
    Ok(match column.data_type() {
        Decimal128(..) => {
            let word = |digits: &i128| match i64::try_from(*digits) {
                Ok(narrow) => narrow as u64,
                Err(_) => of_bytes(Some(&digits.to_le_bytes())),
            };
            column
                .as_primitive::<Decimal128Type>()
                .values()
                .iter()
                .map(word)
                .collect()
        }
        Float64 => {
            // Adding zero turns -0 into 0.
            let word = |number: &f64| {
                if number.is_nan() {
                    u64::MAX
                } else {
                    (number + 0.0).to_bits()
                }
            };
            column
                .as_primitive::<Float64Type>()
                .values()
                .iter()
                .map(word)
                .collect()
        }
        Utf8View => column
            .as_string_view()
            .iter()
            .map(|text| of_bytes(text.map(str::as_bytes)))
            .collect(),
        BinaryView => column.as_binary_view().iter().map(of_bytes).collect(),
        FixedSizeBinary(_) => column.as_fixed_size_binary().iter().map(of_bytes).collect(),
        Float16 | Float32 => words_of(&cast(column, &Float64)?)?,
        Utf8 | LargeUtf8 => words_of(&cast(column, &Utf8View)?)?,
        Binary | LargeBinary => words_of(&cast(column, &BinaryView)?)?,
        Dictionary(_, values) => words_of(&cast(column, values)?)?,
        _ => match Words::of(column) {
            Some(words) => words.values.iter().map(|word| *word as u64).collect(),
            // Intervals and lists can be equal with different bytes.
            None => vec![0; column.len()],
        },
    })
}

pub fn bucket_of(hash: u64) -> u64 {
    hash % BUCKETS
}

pub fn worker_of(hash: u64, workers: usize) -> usize {
    (bucket_of(hash) as u32 % workers as u32) as usize
}

/// For each worker, the positions of its rows.
pub fn rows_by_worker(keys: &[ArrayRef], rows: usize, workers: usize) -> Result<Vec<Vec<u32>>> {
    let mut positions = vec![Vec::with_capacity(rows / workers + 8); workers];
    for (row, hash) in (0..).zip(placement_hashes(keys, rows)?) {
        positions[worker_of(hash, workers)].push(row);
    }
    Ok(positions)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use datafusion::arrow::array::*;

    use super::*;

    fn hash(value: impl Array + 'static) -> u64 {
        placement_hashes(&[Arc::new(value)], 1).unwrap()[0]
    }

    #[test]
    fn equal_values_hash_alike_whatever_their_types() {
        let seven = hash(Int64Array::from(vec![-7]));
        assert_eq!(hash(Int16Array::from(vec![-7])), seven);
        assert_eq!(hash(Decimal128Array::from(vec![-7])), seven);
        assert_eq!(
            hash(Float32Array::from(vec![-0.0])),
            hash(Float64Array::from(vec![0.0]))
        );
        assert_eq!(
            hash(StringArray::from(vec!["é"])),
            hash(StringViewArray::from(vec!["é"]))
        );
        assert_eq!(hash(Int32Array::from(vec![None])), hash(NullArray::new(1)));
    }

    /// Stored rows would be looked for on the wrong worker if these changed.
    #[test]
    fn the_hash_is_the_documented_one() {
        // SplitMix64's first output for the seed 0.
        assert_eq!(hash(Int64Array::from(vec![0])), 0xe220_a839_7b1d_cdaf);
        // XXH3 of no bytes.
        let word = 0x2d06_8005_38d3_94c2_u64;
        assert_eq!(
            hash(StringViewArray::from(vec![""])),
            hash(Int64Array::from(vec![word as i64]))
        );
    }
}
