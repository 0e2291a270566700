//! Run-length encoding: one number for each run, and a bit for each row that starts one.
//!
//! A row's run is the count of set bits up to it. Unlike a list of lengths, this decodes short
//! runs without a branch for each, and finds one row without a search.

use arrow_buffer::{BooleanBuffer, Buffer};

use super::Rows;
use super::packed::Packed;
use crate::wire::{Reader, put_slice, put_varint};

pub(super) struct Runs<'a> {
    len: usize,
    /// The first row's bit is clear, so counts start at run 0.
    starts: &'a [u64],
    values: Packed<'a>,
}

impl<'a> Runs<'a> {
    pub(super) fn count(numbers: &[u64]) -> usize {
        1 + numbers.windows(2).filter(|pair| pair[0] != pair[1]).count()
    }

    /// Appends `numbers`, of which there is at least one and none exceeds `max`.
    pub(super) fn write(numbers: &[u64], max: u64, out: &mut Vec<u8>) {
        let mut starts = vec![0u64; numbers.len().div_ceil(64)];
        let mut values = vec![numbers[0]; numbers.len()];
        let mut run = 0;
        for row in 1..numbers.len() {
            let starts_run = numbers[row] != numbers[row - 1];
            starts[row / 64] |= u64::from(starts_run) << (row % 64);
            run += usize::from(starts_run);
            values[run] = numbers[row];
        }
        put_varint(out, run as u64 + 1);
        put_slice(out, &starts);
        Packed::write(&values[..=run], max, out);
    }

    pub(super) fn read(reader: &mut Reader<'a>, len: usize) -> Option<Self> {
        let runs = reader.varint().filter(|runs| (1..=len).contains(runs))?;
        Some(Self {
            len,
            starts: reader.slice(len.div_ceil(64))?,
            values: Packed::read(reader, runs)?,
        })
    }

    pub(super) fn map<T: Copy>(&self, rows: Rows, map: impl Fn(u64) -> T + Copy) -> Vec<T> {
        match rows {
            Rows::All => self.expand(self.values.map(Rows::All, map)),
            Rows::Only(positions) if positions.len() * 4 > self.len => {
                let all = self.map(Rows::All, map);
                rows.map(self.len, |row| all[row])
            }
            Rows::Only(positions) => self.values.map(Rows::Only(&self.runs_of(positions)), map),
        }
    }

    /// A bit for each row, which is whether its number passes. It tests each run once.
    pub(super) fn test(&self, test: impl Fn(u64) -> bool + Copy) -> BooleanBuffer {
        let passes = self
            .values
            .map(Rows::All, move |number| u8::from(test(number)));
        let last = passes.len() - 1;
        let mut run = 0;
        let words = self.starts.iter().map(|&starts| {
            let end = last.min(run + starts.count_ones() as usize);
            let own = &passes[std::mem::replace(&mut run, end)..=end];
            let mut word = u64::from(own[0]).wrapping_neg();
            if own
                .iter()
                .fold(0, |differs, passes| differs | (passes ^ own[0]))
                != 0
            {
                let mut rest = starts;
                for pair in own.windows(2) {
                    // Flips every bit from the run's start on, if it differs from the run before.
                    word ^=
                        (rest | rest.wrapping_neg()) & u64::from(pair[0] ^ pair[1]).wrapping_neg();
                    rest &= rest.wrapping_sub(1);
                }
            }
            word
        });
        BooleanBuffer::new(Buffer::from_vec(words.collect()), 0, self.len)
    }

    fn expand<T: Copy>(&self, mut values: Vec<T>) -> Vec<T> {
        let last = values.len() - 1;
        // Eight rows lie in at most nine runs. Sixteen are at hand, which needs no bounds check.
        values.extend([values[last]; 16]);
        let mut out = vec![values[0]; self.starts.len() * 64];
        let mut run = 0;
        for (eight, starts) in out
            .as_chunks_mut::<8>()
            .0
            .iter_mut()
            .zip(bytemuck::cast_slice::<u64, u8>(self.starts))
        {
            let (near, counts) = (&values[run..run + 16], &STARTS_SO_FAR[usize::from(*starts)]);
            *eight = counts.map(|count| near[usize::from(count % 16)]);
            run = last.min(run + usize::from(counts[7]));
        }
        out.truncate(self.len);
        out
    }

    fn runs_of(&self, positions: &[u16]) -> Vec<u16> {
        let words = positions.last().map_or(0, |&row| usize::from(row) / 64 + 1);
        let mut total = 0;
        let before_word: Vec<u32> = (self.starts[..words].iter())
            .map(|word| {
                let before = total;
                total += word.count_ones();
                before
            })
            .collect();
        let last = self.values.len() as u32 - 1;
        let run_of = |&row: &u16| {
            let (word, bit) = (usize::from(row) / 64, row % 64);
            let within = (self.starts[word] << (63 - bit)).count_ones();
            (before_word[word] + within).min(last) as u16
        };
        positions.iter().map(run_of).collect()
    }
}

/// For each byte, how many of its bits are set up to and with each bit.
static STARTS_SO_FAR: [[u8; 8]; 256] = {
    let mut table = [[0; 8]; 256];
    let mut entry = 0;
    while entry < 256 * 8 {
        let (byte, bit) = (entry / 8, entry % 8);
        table[byte][bit] = (byte & ((2 << bit) - 1)).count_ones() as u8;
        entry += 1;
    }
    table
};
