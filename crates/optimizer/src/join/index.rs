//! Finds the rows that have a code.

use crate::bloom::Bitmap;
use crate::words::scramble;

/// The code of a row that matches nothing.
pub(super) const NO_CODE: u64 = u64::MAX;
pub(super) const NO_ROW: u32 = u32::MAX;

/// An array with an entry for each code is used up to this size, or this many entries for each row.
const SMALL_ARRAY: u64 = 1 << 14;
const ENTRIES_PER_ROW: u64 = 4;
/// A hash table at its emptiest, and the chains.
pub(super) const MOST_BYTES_PER_ROW: usize = 56;

/// Chains the rows of each code in their order.
pub(super) struct Index {
    heads: Heads,
    /// Empty if no code has two rows.
    pub(super) next: Vec<u32>,
}

enum Heads {
    /// The last entry is `NO_ROW`.
    Array(Vec<u32>),
    /// A code's entry is numbered by how many smaller codes are present. For keys that a filter
    /// has thinned out, this stays in the cache where a hash table would not.
    Ranked {
        present: Bitmap,
        before_word: Vec<u32>,
        heads: Vec<u32>,
    },
    Hashed {
        shift: u32,
        entries: Vec<Entry>,
    },
}

#[derive(Clone, Copy)]
#[repr(C, packed(4))]
struct Entry {
    code: u64,
    head: u32,
}

impl Index {
    /// No code but `NO_CODE` exceeds `largest`.
    pub(super) fn new(codes: &[u64], largest: u64) -> Self {
        let mut next = Vec::new();
        let mut link = |head: &mut u32, row: usize| {
            if *head != NO_ROW {
                next.resize(codes.len(), NO_ROW);
                next[row] = *head;
            }
            *head = row as u32;
        };
        let rows = codes
            .iter()
            .copied()
            .enumerate()
            .rev()
            .filter(|(_, code)| *code != NO_CODE);
        let heads = if largest < SMALL_ARRAY.max(codes.len() as u64 * ENTRIES_PER_ROW) {
            let mut heads = vec![NO_ROW; largest as usize + 2];
            rows.for_each(|(row, code)| link(&mut heads[code as usize], row));
            Heads::Array(heads)
        } else if Bitmap::suits(largest, codes.len()) {
            let present = Bitmap::new(0, largest, |words| {
                rows.clone().for_each(|(_, code)| Bitmap::set(words, code));
            });
            let mut count = 0;
            let counts = present.words.iter().map(|word| {
                count += word.count_ones();
                count - word.count_ones()
            });
            let before_word: Vec<_> = counts.collect();
            let mut heads = vec![NO_ROW; count as usize + 1];
            for (row, code) in rows {
                link(&mut heads[rank(&present.words, &before_word, code).0], row);
            }
            Heads::Ranked {
                present,
                before_word,
                heads,
            }
        } else {
            let size = (codes.len() * 2).next_power_of_two().max(2);
            let shift = 64 - size.ilog2();
            let mut entries = vec![
                Entry {
                    code: NO_CODE,
                    head: NO_ROW
                };
                size
            ];
            for (row, code) in rows {
                let slot = find(&entries, shift, code);
                let mut head = entries[slot].head;
                link(&mut head, row);
                entries[slot] = Entry { code, head };
            }
            Heads::Hashed { shift, entries }
        };
        Self { heads, next }
    }

    /// The first row of each code, or `NO_ROW`.
    pub(super) fn look_up(&self, codes: impl ExactSizeIterator<Item = u64>) -> Vec<u32> {
        match &self.heads {
            Heads::Array(heads) => {
                let last = heads.len() as u64 - 1;
                codes.map(|code| heads[code.min(last) as usize]).collect()
            }
            Heads::Ranked {
                present,
                before_word,
                heads,
            } => {
                let words = present.words.as_slice();
                let head = |code| {
                    let (entry, is_present) = rank(words, before_word, code);
                    heads[entry] | u32::from(is_present).wrapping_sub(1)
                };
                codes.map(head).collect()
            }
            Heads::Hashed { shift, entries } => codes
                .map(|code| entries[find(entries, *shift, code)].head)
                .collect(),
        }
    }

    pub(super) fn bytes(&self) -> usize {
        size_of_val(self.next.as_slice())
            + match &self.heads {
                Heads::Array(heads) => size_of_val(heads.as_slice()),
                Heads::Ranked {
                    before_word, heads, ..
                } => 3 * size_of_val(before_word.as_slice()) + size_of_val(heads.as_slice()),
                Heads::Hashed { entries, .. } => size_of_val(entries.as_slice()),
            }
    }
}

/// How many present codes are smaller, and whether this one is present.
#[inline]
fn rank(present: &[u64], before_word: &[u32], code: u64) -> (usize, bool) {
    let (index, bit) = (((code / 64) as usize).min(present.len() - 1), code % 64);
    let word = present[index];
    let smaller = before_word[index] + (word & ((1 << bit) - 1)).count_ones();
    (smaller as usize, word >> bit & 1 == 1)
}

/// The slot that has `code`, or else the empty one where it belongs.
#[inline]
fn find(entries: &[Entry], shift: u32, code: u64) -> usize {
    let mut slot = (scramble(code) >> shift) as usize;
    loop {
        let found = entries[slot].code;
        if found == code || found == NO_CODE {
            return slot;
        }
        slot = (slot + 1) & (entries.len() - 1);
    }
}
