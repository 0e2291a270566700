//! Run-length encoding: one number for each run, and a bit for each row that starts one.
//!
//! A row's run is the count of set bits up to it. Unlike a list of lengths, this decodes short
//! runs without a branch for each, and finds one row without a search.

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
            Rows::All => self.expand(&self.values.map(Rows::All, map)),
            Rows::Only(positions) if positions.len() * 4 > self.len => {
                let all = self.map(Rows::All, map);
                rows.map(self.len, |row| all[row])
            }
            Rows::Only(positions) => self.values.map(Rows::Only(&self.runs_of(positions)), map),
        }
    }

    fn expand<T: Copy>(&self, values: &[T]) -> Vec<T> {
        let last = values.len() - 1;
        let mut out = Vec::with_capacity(self.starts.len() * 64);
        let mut run = 0;
        for &word in self.starts {
            if word == 0 {
                out.extend(std::iter::repeat_n(values[run.min(last)], 64));
            } else {
                let mut rest = word;
                out.extend((0..64).map(|_| {
                    run += (rest & 1) as usize;
                    rest >>= 1;
                    values[run.min(last)]
                }));
            }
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
