//! Turns the results of comparisons into bitmaps without a branch per row.
//!
//! Tests first write one byte per row, 0 or 1, in loops that the compiler vectorizes. A
//! multiplication then gathers eight such flags into a byte.

use arrow_buffer::{BooleanBuffer, Buffer};

/// The bits that a number up to `max` needs.
pub(super) fn width_of(max: u64) -> usize {
    (u64::BITS - max.leading_zeros()) as usize
}

/// One bit for each of 64 flags.
#[inline]
pub(super) fn flags_to_word(flags: &[u8; 64]) -> u64 {
    // Moves the low bit of byte i to bit 56 + i. No two partial products meet, so nothing carries.
    const GATHER: u64 = 0x0102_0408_1020_4080;
    let mut word = 0;
    for (index, eight) in flags.as_chunks::<8>().0.iter().enumerate() {
        word |= (u64::from_le_bytes(*eight).wrapping_mul(GATHER) >> 56) << (8 * index);
    }
    word
}

pub(super) fn flags_to_bitmap(flags: &[u8]) -> BooleanBuffer {
    let (whole, rest) = flags.as_chunks::<64>();
    let mut last = [0; 64];
    last[..rest.len()].copy_from_slice(rest);
    let words: Vec<u64> = whole.iter().chain([&last]).map(flags_to_word).collect();
    BooleanBuffer::new(Buffer::from_vec(words), 0, flags.len())
}

/// The bitmap as words that start at its first bit. Bits past its end are clear.
pub(super) fn words_of(bitmap: &BooleanBuffer) -> Vec<u64> {
    let chunks = bitmap.bit_chunks();
    let mut words = Vec::with_capacity(bitmap.len().div_ceil(64));
    words.extend(chunks.iter());
    if chunks.remainder_len() > 0 {
        words.push(chunks.remainder_bits());
    }
    words
}

#[inline]
pub(super) fn is_set(words: &[u64], index: usize) -> bool {
    words[index / 64] >> (index % 64) & 1 == 1
}
