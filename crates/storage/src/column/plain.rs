//! Values stored as they are: the body of a plain chunk, and the entries of a dictionary.
//!
//! Arrays of strings, and whole arrays of fixed-size values, point into the chunk itself.

use arrow_array::ArrayRef;
use arrow_buffer::{ArrowNativeType, Buffer, MutableBuffer, NullBuffer};
use arrow_schema::DataType;

use super::arrays::fixed_array;
use super::spans::Lengths;
use super::views::Views;
use super::{Numbers, Rows, decode_values};
use crate::schema::Layout;
use crate::wire::{Reader, pad};

/// Suits the widest values, which are decimals.
const ALIGNMENT: usize = 16;

pub(super) enum Plain<'a> {
    Fixed { bytes: usize, data: Buffer },
    Strings { lengths: Lengths<'a>, data: Buffer },
}

impl<'a> Plain<'a> {
    pub(super) fn write_fixed(data: &[u8], out: &mut Vec<u8>) {
        pad(out, ALIGNMENT);
        out.extend_from_slice(data);
    }

    pub(super) fn write_strings(values: &[&[u8]], out: &mut Vec<u8>) {
        Lengths::write(values.iter().map(|value| value.len()), out);
        out.reserve(values.iter().map(|value| value.len()).sum());
        values.iter().for_each(|value| out.extend_from_slice(value));
    }

    /// Reads `len` values from `reader`, which runs over `chunk`.
    pub(super) fn read(
        reader: &mut Reader<'a>,
        chunk: &Buffer,
        layout: Layout,
        len: usize,
    ) -> Option<Self> {
        let share = |reader: &mut Reader, bytes| {
            let start = reader.position();
            reader.take(bytes)?;
            Some(chunk.slice_with_length(start, bytes))
        };
        if let Some(bytes) = layout.fixed_bytes() {
            reader.skip_padding(ALIGNMENT)?;
            let data = share(reader, len.checked_mul(bytes)?)?;
            let is_aligned = data.as_ptr().addr().is_multiple_of(ALIGNMENT);
            is_aligned.then_some(Self::Fixed { bytes, data })
        } else {
            let lengths = Lengths::read(reader, len)?;
            let data = share(reader, lengths.total_bytes())?;
            Some(Self::Strings { lengths, data })
        }
    }

    pub(super) fn len(&self) -> usize {
        match self {
            Self::Fixed { bytes, data } => data.len() / bytes,
            Self::Strings { lengths, .. } => lengths.len(),
        }
    }

    pub(super) fn decode(
        &self,
        data_type: &DataType,
        rows: Rows,
        nulls: Option<NullBuffer>,
    ) -> Option<ArrayRef> {
        match (self, rows) {
            (Self::Fixed { data, .. }, Rows::All) => fixed_array(data_type, data.clone(), nulls),
            (Self::Fixed { bytes, data }, Rows::Only(positions)) => {
                fixed_array(data_type, gather(data, *bytes, positions), nulls)
            }
            (Self::Strings { lengths, data }, _) => {
                decode_values(data_type, data, &lengths.spans(rows), nulls)
            }
        }
    }

    /// Takes these values as a dictionary, and looks up the `count` codes at `rows`.
    pub(super) fn look_up(
        &self,
        data_type: &DataType,
        codes: &Numbers,
        rows: Rows,
        count: usize,
        nulls: Option<NullBuffer>,
    ) -> Option<ArrayRef> {
        let last = self.len().checked_sub(1)? as u64;
        let positions = || codes.map(rows, move |code| code.min(last) as u16);
        match self {
            Self::Fixed { bytes, data } => {
                fixed_array(data_type, gather(data, *bytes, &positions()), nulls)
            }
            Self::Strings { lengths, data }
                if count >= self.len() && Layout::of(data_type) == Layout::String =>
            {
                let entries = Views::new(data_type, data, &lengths.spans(Rows::All))?;
                Some(entries.look_up(codes, rows).into_array(nulls))
            }
            Self::Strings { lengths, data } => {
                let positions = positions();
                if positions.is_sorted() {
                    return self.decode(data_type, Rows::Only(&positions), nulls);
                }
                let entries = lengths.spans(Rows::All);
                let span = |&code: &u16| entries[usize::from(code)];
                let spans: Vec<_> = positions.iter().map(span).collect();
                decode_values(data_type, data, &spans, nulls)
            }
        }
    }
}

/// The values at `positions`, of `bytes` each.
fn gather(data: &Buffer, bytes: usize, positions: &[u16]) -> Buffer {
    fn typed<T: ArrowNativeType>(values: &[T], positions: &[u16]) -> Buffer {
        let value = |&row: &u16| values[usize::from(row)];
        Buffer::from_vec(positions.iter().map(value).collect())
    }
    match bytes {
        1 => typed::<u8>(data.typed_data(), positions),
        2 => typed::<u16>(data.typed_data(), positions),
        4 => typed::<u32>(data.typed_data(), positions),
        8 => typed::<u64>(data.typed_data(), positions),
        16 => typed::<u128>(data.typed_data(), positions),
        _ => {
            let mut out = MutableBuffer::with_capacity(positions.len() * bytes);
            for &row in positions {
                out.extend_from_slice(&data[usize::from(row) * bytes..][..bytes]);
            }
            out.into()
        }
    }
}
