//! Chooses an encoding for each chunk of a column, and gathers the column's statistics.
//!
//! The choice favours speed of reading: an encoding that is slower to decode must be clearly smaller.

use std::borrow::Cow;
use std::hash::Hash;

use arrow_array::{Array, BinaryViewArray};
use arrow_buffer::NullBuffer;
use arrow_schema::DataType;
use bytemuck::Pod;

use super::arrays::{fixed_values, string_values, with_integer};
use super::bits::words_of;
use super::chunk::{DICTIONARY, FRAME, FSST, PLAIN};
use super::dictionary::Dictionary;
use super::frame::Frame;
use super::fsst::FsstWriter;
use super::plain::Plain;
use super::stats::{float_bounds, string_bounds};
use super::views::INLINE_BYTES;
use super::{ColumnStats, Numbers, Scalar, Sketch};
use crate::schema::Layout;
use crate::wire::{put_slice, put_varint};

/// A dictionary of strings is used when each entry serves at least this many rows on average.
const ROWS_PER_STRING_ENTRY: usize = 3;

/// The same for values of fixed size, which are cheaper to store without one.
const ROWS_PER_FIXED_ENTRY: usize = 4;

/// Integers that pack into this many bits are not worth hashing in search of a dictionary.
const NARROW_BITS: usize = 12;

type Bounds = Option<(Scalar, Scalar)>;

/// Encodes the chunks of one column of one segment.
pub(crate) struct ColumnEncoder {
    layout: Layout,
    /// Whether comparing the stored bytes orders the values.
    bytes_are_ordered: bool,
    sketch: Sketch,
    fsst: FsstWriter,
}

impl ColumnEncoder {
    pub(crate) fn new(data_type: &DataType) -> Self {
        let layout = Layout::of(data_type);
        Self {
            layout,
            bytes_are_ordered: layout == Layout::String
                || matches!(data_type, DataType::FixedSizeBinary(_)),
            sketch: Sketch::default(),
            fsst: FsstWriter::default(),
        }
    }

    /// The distinct values of all chunks so far.
    pub(crate) fn sketch(&self) -> &Sketch {
        &self.sketch
    }

    /// Encodes an array that has been through [`flatten`](super::flatten).
    /// A chunk that holds only NULL has no bytes.
    pub(crate) fn encode(&mut self, array: &dyn Array) -> (Vec<u8>, ColumnStats) {
        let nulls = array.nulls().filter(|nulls| nulls.null_count() > 0);
        let slot_bytes = self.layout.fixed_bytes().unwrap_or(size_of::<u128>());
        let mut stats = ColumnStats {
            null_count: array.null_count() as u64,
            plain_bytes: (array.len() * slot_bytes) as u64,
            ..ColumnStats::default()
        };
        let mut chunk = Vec::new();
        if array.null_count() == array.len() {
            return (chunk, stats);
        }
        let out = &mut chunk;
        out.push(nulls.is_some().into());
        if let Some(nulls) = nulls {
            put_slice(out, &words_of(nulls.inner()));
        }
        stats.bounds = match self.layout {
            Layout::Boolean => self.integers::<u8>(&fixed_values(array, 1), nulls, out),
            Layout::Integer { bytes, signed } => with_integer!(bytes, signed, Native => {
                self.integers::<Native>(fixed_values(array, bytes).typed_data(), nulls, out)
            }),
            Layout::Float { bytes: 4 } => {
                let values = fixed_values(array, 4);
                self.integers::<u32>(values.typed_data(), nulls, out);
                float_bounds(present(values.typed_data::<f32>(), nulls).map(f64::from))
            }
            Layout::Float { bytes } => {
                let values = fixed_values(array, bytes);
                self.integers::<u64>(values.typed_data(), nulls, out);
                float_bounds(present(values.typed_data::<f64>(), nulls))
            }
            Layout::Opaque { bytes } => self.opaque(&fixed_values(array, bytes), bytes, nulls, out),
            Layout::String | Layout::Nested => {
                let strings = string_values(array);
                let long_lengths = strings.lengths().filter(|&len| len > INLINE_BYTES);
                stats.plain_bytes += long_lengths.map(u64::from).sum::<u64>();
                self.strings(&strings, nulls, out)
            }
        };
        (chunk, stats)
    }

    fn integers<T>(&mut self, values: &[T], nulls: Option<&NullBuffer>, out: &mut Vec<u8>) -> Bounds
    where
        T: Pod + Ord + Hash + Into<i128>,
    {
        let values = &*fill_nulls(values, nulls);
        let extremes = |(min, max): (T, T), &value: &T| (min.min(value), max.max(value));
        let (min, max) = values.iter().fold((values[0], values[0]), extremes);
        let (min, max) = (min.into(), max.into());
        let bounds = Some((Scalar::Int(min), Scalar::Int(max)));

        let fitted = Frame::fit(values, min, max);
        let plain_bits = size_of_val(values) * 8;
        let framed = (fitted.as_ref())
            .map(|(frame, numbers, max)| (frame, Numbers::writer(numbers, *max)))
            // Plain values are read without a copy, which is worth an eighth of their size.
            .filter(|(_, numbers)| numbers.bits() <= plain_bits / 8 * 7);
        let best_bits = framed
            .as_ref()
            .map_or(plain_bits, |(_, numbers)| numbers.bits());

        if best_bits > values.len() * NARROW_BITS
            && let Some(dictionary) =
                Dictionary::build(values, None, values.len() / ROWS_PER_FIXED_ENTRY)
            && dictionary.codes().bits() + dictionary.len() * size_of::<T>() * 8 < best_bits / 3 * 2
        {
            let entries = dictionary.entries(|row| values[row]);
            entries
                .iter()
                .for_each(|&entry| self.sketch.add_integer(entry.into()));
            write_codes(&dictionary, out);
            Plain::write_fixed(bytemuck::cast_slice(&entries), out);
            return bounds;
        }

        match &fitted {
            Some((frame, numbers, max)) if *max < values.len() as u64 => {
                self.sketch_dense(*frame, numbers, *max);
            }
            _ => {
                let runs = values.chunk_by(|left, right| left == right);
                runs.for_each(|run| self.sketch.add_integer(run[0].into()));
            }
        }
        if let Some((frame, numbers)) = framed {
            out.push(FRAME);
            frame.write(out);
            numbers.write(out);
        } else {
            out.push(PLAIN);
            Plain::write_fixed(bytemuck::cast_slice(values), out);
        }
        bounds
    }

    /// Hashes each distinct value once, for numbers that have few possible values.
    fn sketch_dense(&mut self, frame: Frame, numbers: &[u64], max: u64) {
        let mut seen = vec![false; max as usize + 1];
        numbers
            .iter()
            .for_each(|&number| seen[number as usize] = true);
        for number in (0..=max).filter(|&number| seen[number as usize]) {
            self.sketch.add_integer(frame.value(number));
        }
    }

    fn opaque(
        &mut self,
        data: &[u8],
        bytes: usize,
        nulls: Option<&NullBuffer>,
        out: &mut Vec<u8>,
    ) -> Bounds {
        let values: Vec<&[u8]> = data.chunks_exact(bytes).collect();
        match Dictionary::build(&values, nulls, values.len() / ROWS_PER_FIXED_ENTRY) {
            Some(dictionary) if dictionary.codes().bits() < data.len() * 4 => {
                let entries = dictionary.entries(|row| values[row]);
                write_codes(&dictionary, out);
                Plain::write_fixed(&entries.concat(), out);
                self.summarize(&entries, None)
            }
            _ => {
                out.push(PLAIN);
                Plain::write_fixed(data, out);
                self.summarize(&values, nulls)
            }
        }
    }

    fn strings(
        &mut self,
        array: &BinaryViewArray,
        nulls: Option<&NullBuffer>,
        out: &mut Vec<u8>,
    ) -> Bounds {
        let max_entries = array.len() / ROWS_PER_STRING_ENTRY;
        let mut values: Vec<&[u8]> = Vec::new();
        let collect = || array.iter().map(Option::unwrap_or_default).collect();
        // A short string is its view, which is quicker to hash and compare than its bytes.
        let dictionary = if array.lengths().all(|len| len <= INLINE_BYTES) {
            Dictionary::build(array.views(), nulls, max_entries)
        } else {
            values = collect();
            Dictionary::build(&values, nulls, max_entries)
        };
        if let Some(dictionary) = dictionary {
            let entries = dictionary.entries(|row| array.value(row));
            write_codes(&dictionary, out);
            Plain::write_strings(&entries, out);
            return self.summarize(&entries, None);
        }
        if values.is_empty() {
            values = collect();
        }
        let total_bytes = values.iter().map(|value| value.len()).sum();
        let tag_position = out.len();
        out.push(FSST);
        if !self.fsst.write(&values, total_bytes, out) {
            out[tag_position] = PLAIN;
            Plain::write_strings(&values, out);
        }
        self.summarize(&values, nulls)
    }

    /// Adds strings to the sketch and finds their bounds.
    fn summarize(&mut self, values: &[&[u8]], nulls: Option<&NullBuffer>) -> Bounds {
        present(values, nulls).for_each(|value| self.sketch.add_bytes(value));
        self.bytes_are_ordered
            .then(|| string_bounds(present(values, nulls)))?
    }
}

fn write_codes(dictionary: &Dictionary, out: &mut Vec<u8>) {
    out.push(DICTIONARY);
    put_varint(out, dictionary.len() as u64);
    dictionary.codes().write(out);
}

/// The values that are not NULL.
fn present<T: Copy>(values: &[T], nulls: Option<&NullBuffer>) -> impl Iterator<Item = T> {
    let rows = values.iter().enumerate();
    rows.filter(move |(row, _)| nulls.is_none_or(|nulls| nulls.is_valid(*row)))
        .map(|(_, value)| *value)
}

/// Replaces whatever lies under each NULL with a neighbouring value, so that it neither widens the
/// frame nor ends a run.
fn fill_nulls<'a, T: Copy>(values: &'a [T], nulls: Option<&NullBuffer>) -> Cow<'a, [T]> {
    let Some(nulls) = nulls else {
        return Cow::Borrowed(values);
    };
    let mut last = values[nulls.valid_indices().next().unwrap_or(0)];
    let filled = values.iter().zip(nulls).map(|(&value, is_valid)| {
        last = if is_valid { value } else { last };
        last
    });
    Cow::Owned(filled.collect())
}
