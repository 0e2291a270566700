//! The rows of a vector that are still wanted.
//!
//! Filters work on a bitmap, and decoders on a list of positions. The list is made once, when the
//! first column is decoded, and then serves the others.

use std::sync::OnceLock;

use arrow_buffer::{BooleanBuffer, Buffer};

use super::VECTOR_ROWS;
use super::bits::{is_set, words_of};

/// Which of a chunk's rows to decode.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Rows<'a> {
    All,
    /// Positions within the chunk, none smaller than the one before.
    Only(&'a [u16]),
}

impl Rows<'_> {
    /// How many rows these are, of a chunk that has `len`.
    pub(crate) fn count(self, len: usize) -> usize {
        match self {
            Self::All => len,
            Self::Only(positions) => positions.len(),
        }
    }

    /// Calls `map` with each position, of a chunk that has `len` rows.
    #[inline]
    pub(crate) fn map<T>(self, len: usize, mut map: impl FnMut(usize) -> T) -> Vec<T> {
        match self {
            Self::All => (0..len).map(map).collect(),
            Self::Only(positions) => positions.iter().map(|&row| map(row.into())).collect(),
        }
    }
}

/// An immutable subset of the rows `0..len`.
#[derive(Debug)]
pub(crate) struct Selection {
    len: usize,
    count: usize,
    /// Bits past `len` are clear.
    words: Vec<u64>,
    positions: OnceLock<Vec<u16>>,
}

impl Selection {
    pub(crate) fn all(len: usize) -> Self {
        assert!(len <= VECTOR_ROWS, "too many rows for one vector");
        let mut words = vec![u64::MAX; len / 64];
        if !len.is_multiple_of(64) {
            words.push((1 << (len % 64)) - 1);
        }
        Self {
            len,
            count: len,
            words,
            positions: OnceLock::new(),
        }
    }

    fn with_words(&self, words: Vec<u64>) -> Self {
        Self {
            len: self.len,
            count: words.iter().map(|word| word.count_ones() as usize).sum(),
            words,
            positions: OnceLock::new(),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn count(&self) -> usize {
        self.count
    }

    /// Whether fewer than one row in `n` is selected.
    pub(super) fn is_sparser_than(&self, n: usize) -> bool {
        self.count * n < self.len
    }

    pub(crate) fn rows(&self) -> Rows<'_> {
        if self.count == self.len {
            Rows::All
        } else {
            Rows::Only(self.positions())
        }
    }

    pub(crate) fn cleared(&self) -> Self {
        self.with_words(vec![0; self.words.len()])
    }

    /// The rows left after `clear` has cleared some of the bits.
    pub(super) fn narrowed(&self, clear: impl FnOnce(&mut [u64])) -> Self {
        let mut words = self.words.clone();
        clear(&mut words);
        self.with_words(words)
    }

    /// The selected rows that are set in `keep`, which has a bit for every row.
    pub(crate) fn intersect(&self, keep: &BooleanBuffer) -> Self {
        assert_eq!(keep.len(), self.len, "one bit is needed for each row");
        let mut words = words_of(keep);
        for (word, selected) in words.iter_mut().zip(&self.words) {
            *word &= selected;
        }
        self.with_words(words)
    }

    /// The selected rows that are set in `keep`, which has a bit for every selected row.
    pub(crate) fn retain(&self, keep: &BooleanBuffer) -> Self {
        assert_eq!(
            keep.len(),
            self.count,
            "one bit is needed for each selected row"
        );
        let Rows::Only(positions) = self.rows() else {
            return self.with_words(words_of(keep));
        };
        // Visit whichever are fewer, the rows kept or the rows dropped.
        let (mut words, changed) = if keep.count_set_bits() * 2 < self.count {
            (vec![0; self.words.len()], keep.clone())
        } else {
            (self.words.clone(), !keep)
        };
        for index in changed.set_indices() {
            let row = usize::from(positions[index]);
            words[row / 64] ^= 1 << (row % 64);
        }
        self.with_words(words)
    }

    /// For each row of `earlier`, of which this is a subset, whether it is still selected.
    pub(crate) fn survivors_of(&self, earlier: &Self) -> BooleanBuffer {
        match earlier.rows() {
            Rows::All => BooleanBuffer::new(Buffer::from_slice_ref(&self.words), 0, self.len),
            Rows::Only(positions) => BooleanBuffer::collect_bool(positions.len(), |index| {
                is_set(&self.words, positions[index].into())
            }),
        }
    }

    fn positions(&self) -> &[u16] {
        self.positions.get_or_init(|| {
            // Each byte writes eight positions and keeps as many as it has bits, so no branch
            // depends on the data.
            let mut positions = vec![0; self.count + 8];
            let mut filled = 0;
            for (index, word) in self.words.iter().enumerate() {
                if *word == 0 {
                    continue;
                }
                let mut first = [index as u16 * 64; 8];
                for byte in word.to_le_bytes() {
                    let bits = &SET_BITS[usize::from(byte)];
                    let eight: [u16; 8] = std::array::from_fn(|at| first[at] + bits[at]);
                    positions[filled..filled + 8].copy_from_slice(&eight);
                    filled += usize::from(BIT_COUNTS[usize::from(byte)]);
                    first = first.map(|position| position + 8);
                }
            }
            positions.truncate(self.count);
            positions
        })
    }
}

/// For each byte, the positions of its set bits.
static SET_BITS: [[u16; 8]; 256] = {
    let mut table = [[0; 8]; 256];
    let mut byte = 0;
    while byte < 256 {
        let (mut rest, mut found) = (byte as u8, 0);
        while rest != 0 {
            table[byte][found] = rest.trailing_zeros() as u16;
            rest &= rest - 1;
            found += 1;
        }
        byte += 1;
    }
    table
};

/// Baseline x86-64 has no instruction that counts bits.
static BIT_COUNTS: [u8; 256] = {
    let mut table = [0; 256];
    let mut byte = 0;
    while byte < 256 {
        table[byte] = byte.count_ones() as u8;
        byte += 1;
    }
    table
};
