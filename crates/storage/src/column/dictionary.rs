//! Finds the distinct values of a chunk, and gives up early when there are too many.

use std::collections::HashMap;
use std::hash::Hash;

use arrow_buffer::NullBuffer;

use super::numbers::NumbersWriter;
use super::{Numbers, Selection, VECTOR_ROWS};

/// After this many rows, a chunk whose values have hardly repeated is taken to have no dictionary.
const TRIAL_ROWS: usize = 512;

pub(super) struct Dictionary {
    /// For each code, the first row that holds its value.
    first_rows: Vec<usize>,
    /// A NULL repeats the code before it, which lengthens runs.
    codes: Vec<u64>,
}

impl Dictionary {
    /// `None` if more than `max_entries` of `keys` are distinct. At least one key is not NULL.
    pub(super) fn build<K: Copy + Eq + Hash>(
        keys: &[K],
        nulls: Option<&NullBuffer>,
        max_entries: usize,
    ) -> Option<Self> {
        let hasher = foldhash::fast::RandomState::default();
        let mut known = HashMap::with_capacity_and_hasher(TRIAL_ROWS.min(keys.len()), hasher);
        let mut first_rows = Vec::new();
        let mut codes = Vec::with_capacity(keys.len());
        let mut code = 0;
        for (row, &key) in keys.iter().enumerate() {
            if nulls.is_none_or(|nulls| nulls.is_valid(row)) {
                code = *known.entry(key).or_insert_with(|| {
                    first_rows.push(row);
                    first_rows.len() as u16 - 1
                });
            }
            let entries = first_rows.len();
            if entries > max_entries.max(1) || (row == TRIAL_ROWS && entries * 16 > row * 15) {
                return None;
            }
            codes.push(code.into());
        }
        Some(Self { first_rows, codes })
    }

    /// The distinct values in the order of their codes, given the value of each row.
    pub(super) fn entries<T>(&self, value: impl Fn(usize) -> T) -> Vec<T> {
        self.first_rows.iter().map(|&row| value(row)).collect()
    }

    pub(super) fn len(&self) -> usize {
        self.first_rows.len()
    }

    pub(super) fn codes(&self) -> NumbersWriter<'_> {
        Numbers::writer(&self.codes, self.len() as u64 - 1)
    }
}

/// The rows of `selection` whose code is marked in `passes`.
pub(super) fn keep_codes(codes: &Numbers, passes: &[bool], selection: &Selection) -> Selection {
    let (Some(first), Some(last)) = (
        passes.iter().position(|&passes| passes),
        passes.iter().rposition(|&passes| passes),
    ) else {
        return selection.cleared();
    };
    // A range of codes is tested many rows at a time; a table, one row at a time.
    if passes[first..last].contains(&false) {
        // A table for the largest dictionary needs no bounds check.
        let table = &mut [false; VECTOR_ROWS];
        table[..passes.len()].copy_from_slice(passes);
        codes.keep(selection, |code| table[code as usize % VECTOR_ROWS])
    } else {
        codes.keep_between(first as u64, last as u64, selection)
    }
}
