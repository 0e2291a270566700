//! Estimates how many distinct values a column has, with a HyperLogLog sketch.
//!
//! Sketches from different segments are merged, however long ago each was written. So the hash
//! functions and the number of registers are part of the file format and must never change.

use super::{Numbers, Rows};
use crate::wire::Reader;

/// Gives a standard error of 2.3%.
const INDEX_BITS: u32 = 11;
const REGISTERS: usize = 1 << INDEX_BITS;

const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;

pub(crate) struct Sketch {
    registers: Box<[u8; REGISTERS]>,
}

impl Default for Sketch {
    fn default() -> Self {
        Self {
            registers: Box::new([0; REGISTERS]),
        }
    }
}

impl Sketch {
    #[inline]
    pub(super) fn add_integer(&mut self, value: i128) {
        self.add(value as u64 ^ ((value >> 64) as u64).wrapping_mul(GOLDEN_RATIO));
    }

    #[inline]
    pub(super) fn add_bytes(&mut self, value: &[u8]) {
        let absorb = |state: u64, word: u64| {
            let product = u128::from(state ^ word) * u128::from(GOLDEN_RATIO);
            product as u64 ^ (product >> 64) as u64
        };
        let (words, rest) = value.as_chunks();
        let mut state = GOLDEN_RATIO ^ value.len() as u64;
        for word in words {
            state = absorb(state, u64::from_le_bytes(*word));
        }
        let last = match value.last_chunk() {
            Some(last) => u64::from_le_bytes(*last),
            None => rest
                .iter()
                .rfold(0, |word, &byte| word << 8 | u64::from(byte)),
        };
        self.add(absorb(state, last));
    }

    #[inline]
    fn add(&mut self, key: u64) {
        // One step of SplitMix64.
        let mut hash = key.wrapping_add(GOLDEN_RATIO);
        hash = (hash ^ hash >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        hash = (hash ^ hash >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        hash ^= hash >> 31;
        let rank = (hash | 1 << (64 - INDEX_BITS)).trailing_zeros() as u8 + 1;
        let register = &mut self.registers[(hash >> (64 - INDEX_BITS)) as usize];
        *register = rank.max(*register);
    }

    pub(crate) fn estimate(&self) -> u64 {
        let mut counts = [0u32; 256];
        for &rank in self.registers.iter() {
            counts[usize::from(rank)] += 1;
        }
        let sum = counts
            .iter()
            .rfold(0.0, |sum, &count| sum / 2.0 + f64::from(count));
        let (registers, empty) = (REGISTERS as f64, f64::from(counts[0]));
        let estimate = 0.7213 / (1.0 + 1.079 / registers) * registers * registers / sum;
        if estimate <= 2.5 * registers && empty > 0.0 {
            // With few values, the share of empty registers says more.
            (registers * (registers / empty).ln()).round() as u64
        } else {
            estimate.round() as u64
        }
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let ranks: Vec<u64> = self.registers.iter().map(|&rank| rank.into()).collect();
        let mut out = Vec::new();
        Numbers::writer(&ranks, ranks.iter().copied().max().unwrap_or(0)).write(&mut out);
        out
    }

    /// Adds the values of a stored sketch.
    pub(crate) fn merge_encoded(&mut self, bytes: &[u8]) -> Option<()> {
        let stored = Numbers::read(&mut Reader::new(bytes), REGISTERS)?;
        let ranks = stored.map(Rows::All, |rank| rank as u8);
        for (register, rank) in self.registers.iter_mut().zip(ranks) {
            *register = rank.max(*register);
        }
        Some(())
    }
}
