//! A sequence of fields, any of which can be found without reading the others.
//! Heap rows, structs and lists are all tuples.
//!
//! ```text
//! | fields' bytes | each field's end | validity bits | form |
//! ```
//!
//! The directory comes last, so a tuple is written in one pass. The form byte says how wide the
//! ends are and whether validity bits are present. Fields of equal length need no ends.

use arrow_array::ArrayRef;
use arrow_buffer::{BooleanBufferBuilder, Buffer, NullBuffer};
use arrow_schema::DataType;
use smallvec::SmallVec;

use super::{Span, decode_values};

/// The form's low bits hold the bytes of each end: 0, 1, 2 or 4.
const END_BYTES: u8 = 0b0111;
const HAS_NULLS: u8 = 0b1000;

/// Appends a tuple of `count` fields. `field` appends the one at an index, or returns false for NULL.
pub(crate) fn write(
    count: usize,
    out: &mut Vec<u8>,
    mut field: impl FnMut(usize, &mut Vec<u8>) -> bool,
) {
    let start = out.len();
    let mut ends = SmallVec::<[u32; 32]>::new();
    let mut validity = SmallVec::<[u8; 16]>::new();
    for index in 0..count {
        if !field(index, out) {
            validity.resize(count.div_ceil(8), u8::MAX);
            validity[index / 8] &= !(1 << (index % 8));
        }
        ends.push((out.len() - start) as u32);
    }
    // Empty fields keep their ends, so that a tuple's size limits how many fields it can claim.
    let first = ends.first().map_or(1, |&end| end);
    let is_uniform = first > 0
        && ends
            .windows(2)
            .all(|pair| pair[1].wrapping_sub(pair[0]) == first);
    let end_bytes = if is_uniform {
        0
    } else if out.len() - start <= u8::MAX.into() {
        out.extend(ends.iter().map(|&end| end as u8));
        1
    } else if out.len() - start <= u16::MAX.into() {
        out.extend(ends.iter().flat_map(|&end| (end as u16).to_le_bytes()));
        2
    } else {
        out.extend(ends.iter().flat_map(|end| end.to_le_bytes()));
        4
    };
    out.extend_from_slice(&validity);
    out.push(end_bytes | if validity.is_empty() { 0 } else { HAS_NULLS });
}

/// Where the parts of a stored tuple lie in a buffer.
#[derive(Clone, Copy)]
pub(crate) struct Tuple {
    /// The fields' bytes. Their ends follow.
    data: Span,
    count: u32,
    end_bytes: u8,
    has_nulls: bool,
}

impl Tuple {
    /// Finds the parts of the tuple of `count` fields that fills `span` of `buffer`.
    #[inline]
    pub(crate) fn read(buffer: &[u8], span: Span, count: usize) -> Option<Self> {
        let (&form, rest) = span.of(buffer)?.split_last()?;
        if count > rest.len() || form & !(END_BYTES | HAS_NULLS) != 0 {
            return None;
        }
        let (end_bytes, has_nulls) = (form & END_BYTES, form & HAS_NULLS != 0);
        let validity_bytes = if has_nulls { count.div_ceil(8) } else { 0 };
        let directory_bytes = count * usize::from(end_bytes) + validity_bytes;
        Some(Self {
            data: Span {
                start: span.start,
                len: rest.len().checked_sub(directory_bytes)? as u32,
            },
            count: count as u32,
            end_bytes,
            has_nulls,
        })
    }

    pub(crate) fn count(self) -> usize {
        self.count as usize
    }

    /// Where in `buffer` the field at `index` lies, and whether it is other than NULL.
    #[inline(always)]
    pub(crate) fn field(self, buffer: &[u8], index: usize) -> Option<(Span, bool)> {
        let directory = buffer.get(self.data.range().end..)?;
        let start = match index {
            0 => 0,
            _ => self.end(directory, index - 1)?,
        };
        let end = self
            .end(directory, index)
            .filter(|&end| end <= self.data.len)?;
        let span = Span {
            start: self.data.start.checked_add(start)?,
            len: end.checked_sub(start)?,
        };
        let validity_at = self.count as usize * usize::from(self.end_bytes) + index / 8;
        let is_valid = !self.has_nulls || directory.get(validity_at)? >> (index % 8) & 1 == 1;
        Some((span, is_valid))
    }

    #[inline(always)]
    fn end(self, directory: &[u8], index: usize) -> Option<u32> {
        if self.end_bytes == 1 {
            return directory.get(index).map(|&end| end.into());
        }
        Some(match self.end_bytes {
            2 => u16::from_le_bytes(*directory.as_chunks().0.get(index)?).into(),
            4 => u32::from_le_bytes(*directory.as_chunks().0.get(index)?),
            0 => self.data.len.checked_div(self.count)? * (index as u32 + 1),
            _ => return None,
        })
    }
}

/// One field from each of many tuples, on its way to becoming an array.
pub(crate) struct Fields {
    spans: Vec<Span>,
    null_rows: Vec<usize>,
}

impl Fields {
    pub(crate) fn with_capacity(count: usize) -> Self {
        Self {
            spans: Vec::with_capacity(count),
            null_rows: Vec::new(),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.spans.len()
    }

    /// Adds what [`Tuple::field`] returned.
    #[inline]
    pub(crate) fn push(&mut self, (span, is_valid): (Span, bool)) {
        if !is_valid {
            self.null_rows.push(self.spans.len());
        }
        self.spans.push(span);
    }

    pub(crate) fn decode(self, data_type: &DataType, buffer: &Buffer) -> Option<ArrayRef> {
        let nulls = (!self.null_rows.is_empty()).then(|| {
            let mut validity = BooleanBufferBuilder::new(self.len());
            validity.append_n(self.len(), true);
            self.null_rows
                .iter()
                .for_each(|&row| validity.set_bit(row, false));
            NullBuffer::new(validity.finish())
        });
        decode_values(data_type, buffer, &self.spans, nulls)
    }
}
