//! A sequence of unsigned numbers, bit-packed or as runs. It holds the integers of a frame, the
//! codes of a dictionary, the gaps between row ids and the registers of a sketch.

use super::bits::{flags_to_bitmap, width_of};
use super::packed::Packed;
use super::runs::Runs;
use super::{Rows, Selection};
use crate::wire::Reader;

const PACKED: u8 = 0;
const RUNS: u8 = 1;

pub(crate) struct Numbers<'a>(Form<'a>);

enum Form<'a> {
    Packed(Packed<'a>),
    Runs(Runs<'a>),
}

/// The cheaper way to store some numbers.
pub(crate) struct NumbersWriter<'a> {
    numbers: &'a [u64],
    max: u64,
    as_runs: bool,
    bits: usize,
}

impl NumbersWriter<'_> {
    /// About the size that [`Self::write`] will append.
    pub(super) fn bits(&self) -> usize {
        self.bits
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        if self.as_runs {
            out.push(RUNS);
            Runs::write(self.numbers, self.max, out);
        } else {
            out.push(PACKED);
            Packed::write(self.numbers, self.max, out);
        }
    }
}

impl<'a> Numbers<'a> {
    /// Plans how to store `numbers`, none of which exceeds `max`.
    pub(crate) fn writer(numbers: &'a [u64], max: u64) -> NumbersWriter<'a> {
        let packed_bits = numbers.len() * width_of(max);
        let run_bits = numbers.len().next_multiple_of(64) + Runs::count(numbers) * width_of(max);
        // Runs are slower to decode and to filter, so they must save a good deal.
        let as_runs = run_bits * 2 < packed_bits;
        NumbersWriter {
            numbers,
            max,
            as_runs,
            bits: if as_runs { run_bits } else { packed_bits },
        }
    }

    pub(crate) fn read(reader: &mut Reader<'a>, len: usize) -> Option<Self> {
        Some(Self(match reader.byte()? {
            PACKED => Form::Packed(Packed::read(reader, len)?),
            RUNS => Form::Runs(Runs::read(reader, len)?),
            _ => return None,
        }))
    }

    /// The numbers at `rows`, each passed through `map`.
    pub(crate) fn map<T: Copy>(&self, rows: Rows, map: impl Fn(u64) -> T + Copy) -> Vec<T> {
        match &self.0 {
            Form::Packed(packed) => packed.map(rows, map),
            Form::Runs(runs) => runs.map(rows, map),
        }
    }

    /// The rows of `selection` whose number lies in `low..=high`.
    pub(super) fn keep_between(&self, low: u64, high: u64, selection: &Selection) -> Selection {
        match &self.0 {
            Form::Packed(packed) if !selection.is_sparser_than(64) => {
                selection.narrowed(|words| packed.keep_between(low, high, words))
            }
            _ => self.keep(selection, move |number| (low <= number) & (number <= high)),
        }
    }

    /// The rows of `selection` whose number passes `test`.
    pub(super) fn keep(
        &self,
        selection: &Selection,
        test: impl Fn(u64) -> bool + Copy,
    ) -> Selection {
        let passing = |rows| flags_to_bitmap(&self.map(rows, move |number| u8::from(test(number))));
        match &self.0 {
            Form::Runs(runs) if !selection.is_sparser_than(32) => {
                selection.intersect(&runs.test(test))
            }
            _ if selection.is_sparser_than(4) => selection.retain(&passing(selection.rows())),
            _ => selection.intersect(&passing(Rows::All)),
        }
    }

    #[cfg(test)]
    pub(super) fn describe(&self) -> &'static str {
        match &self.0 {
            Form::Packed(packed) if packed.is_zeros() => "constant",
            Form::Packed(_) => "packed",
            Form::Runs(_) => "runs",
        }
    }
}
