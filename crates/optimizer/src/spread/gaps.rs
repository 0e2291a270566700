//! Ascending integers as Rice codes of the gaps between them, within two bits of the least possible.

/// The gaps of one block share the number of their low bits that are written out.
const BLOCK_GAPS: usize = 128;
const WIDTH_BITS: u32 = 6;

#[derive(Default)]
struct BitWriter {
    bytes: Vec<u8>,
    pending: u128,
    pending_bits: u32,
}

impl BitWriter {
    #[inline]
    fn put(&mut self, value: u64, bits: u32) {
        self.pending |= (u128::from(value) & ((1 << bits) - 1)) << self.pending_bits;
        self.pending_bits += bits;
        if self.pending_bits >= 64 {
            self.bytes.extend((self.pending as u64).to_le_bytes());
            (self.pending, self.pending_bits) = (self.pending >> 64, self.pending_bits - 64);
        }
    }

    /// That many zeros, and a one.
    #[inline]
    fn put_unary(&mut self, count: u64) {
        (0..count / 64).for_each(|_| self.put(0, 64));
        self.put(1 << (count % 64), (count % 64) as u32 + 1);
    }

    fn finish(mut self) -> Vec<u8> {
        self.bytes.extend((self.pending as u64).to_le_bytes());
        self.bytes
    }
}

struct BitReader<'a> {
    words: &'a [[u8; 8]],
    position: usize,
}

impl BitReader<'_> {
    #[inline]
    fn peek(&self) -> Option<u64> {
        let (at, word) = (self.position / 64, |bytes: &[u8; 8]| {
            u128::from(u64::from_le_bytes(*bytes))
        });
        let both = word(self.words.get(at)?) | self.words.get(at + 1).map_or(0, word) << 64;
        Some((both >> (self.position % 64)) as u64)
    }

    #[inline]
    fn take(&mut self, bits: u32) -> Option<u64> {
        let value = u128::from(self.peek()?) & ((1 << bits) - 1);
        self.position += bits as usize;
        Some(value as u64)
    }

    #[inline]
    fn take_unary(&mut self) -> Option<u64> {
        let start = self.position;
        while self.peek()? == 0 {
            self.position += 64;
        }
        self.position += self.peek()?.trailing_zeros() as usize + 1;
        Some((self.position - start - 1) as u64)
    }
}

/// `words` ascend, and none is repeated.
pub(super) fn encode(words: &[i64]) -> Vec<u8> {
    let mut out = BitWriter::default();
    out.put(words.len() as u64, 32);
    out.put(words.first().map_or(0, |first| *first as u64), 64);
    for start in (1..words.len()).step_by(BLOCK_GAPS) {
        let block = &words[start - 1..words.len().min(start + BLOCK_GAPS)];
        let count = block.len() as u64 - 1;
        let mean = (block[block.len() - 1].abs_diff(block[0]) - count) / count;
        let width = mean.checked_ilog2().unwrap_or(0);
        out.put(width.into(), WIDTH_BITS);
        for gap in block.windows(2).map(|pair| pair[1].abs_diff(pair[0]) - 1) {
            out.put_unary(gap >> width);
            out.put(gap, width);
        }
    }
    out.finish()
}

/// `None` if the bytes are damaged.
pub(super) fn decode(bytes: &[u8]) -> Option<Vec<i64>> {
    let mut bits = BitReader {
        words: bytes.as_chunks().0,
        position: 0,
    };
    let count = Some(bits.take(32)? as usize).filter(|count| count / 8 <= bytes.len())?;
    let (mut words, mut last, mut width) = (Vec::with_capacity(count), bits.take(64)? as i64, 0);
    words.extend((count > 0).then_some(last));
    for gaps in 0..count.saturating_sub(1) {
        if gaps % BLOCK_GAPS == 0 {
            width = bits.take(WIDTH_BITS)? as u32;
        }
        let gap = bits.take_unary()?.checked_mul(1 << width)? | bits.take(width)?;
        last = last.checked_add_unsigned(gap)?.checked_add(1)?;
        words.push(last);
    }
    Some(words)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::words::scramble;

    #[test]
    fn sets_of_any_density_come_back_and_cost_what_their_gaps_do() {
        for bits in [1, 4, 9, 30, 50] {
            let step = |last: &mut i64, place| {
                *last += 1 + (scramble(place) >> (64 - bits)) as i64;
                Some(*last)
            };
            let words: Vec<_> = (0..3000).scan(i64::MIN, step).collect();
            let bytes = encode(&words);
            assert_eq!(decode(&bytes).unwrap(), words);
            assert!(
                bytes.len() * 8 < words.len() * (bits + 2),
                "{bits}: {}",
                bytes.len()
            );
            assert_eq!(decode(&bytes[..bytes.len() / 2]), None);
        }
    }

    #[test]
    fn one_wide_gap_among_narrow_ones_comes_back() {
        let words: Vec<_> = (0..100).chain(i64::MAX - 99..=i64::MAX).collect();
        assert_eq!(decode(&encode(&words)).unwrap(), words);
    }
}
