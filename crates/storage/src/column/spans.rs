//! Where each of a sequence of strings lies, stored as bit-packed lengths.
//!
//! Lengths take a third of the bits that offsets would. Each block of them also has its first
//! offset, so finding one string adds up at most a block.

use std::ops::Range;

use super::Rows;
use super::packed::{BLOCK, Packed, by_block};
use crate::wire::{Reader, put_slice, put_varint};

/// Some bytes of a buffer. It may come from a file, so check it against the buffer.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Span {
    pub(crate) start: u32,
    pub(crate) len: u32,
}

impl Span {
    #[inline]
    pub(crate) fn range(self) -> Range<usize> {
        self.start as usize..self.start as usize + self.len as usize
    }

    #[inline]
    pub(crate) fn of(self, bytes: &[u8]) -> Option<&[u8]> {
        bytes.get(self.range())
    }

    /// The span without its first `bytes`.
    #[inline]
    pub(crate) fn skip(self, bytes: usize) -> Option<Self> {
        Some(Self {
            start: self.start.checked_add(bytes as u32)?,
            len: self.len.checked_sub(bytes as u32)?,
        })
    }
}

pub(super) struct Lengths<'a> {
    shortest: u32,
    /// The offset of each block's first string, then the end of the last string.
    block_starts: &'a [u32],
    excess: Packed<'a>,
}

impl<'a> Lengths<'a> {
    /// Appends `lengths`, whose sum fits 32 bits.
    pub(super) fn write(lengths: impl Iterator<Item = usize>, out: &mut Vec<u8>) {
        let mut lengths: Vec<u64> = lengths.map(|length| length as u64).collect();
        let mut block_starts = vec![0u32];
        let mut total = 0;
        for block in lengths.chunks(BLOCK) {
            total += block.iter().sum::<u64>();
            block_starts.push(total as u32);
        }
        let shortest = lengths.iter().copied().min().unwrap_or(0);
        let longest = lengths.iter().copied().max().unwrap_or(0);
        lengths.iter_mut().for_each(|length| *length -= shortest);
        put_varint(out, shortest);
        put_slice(out, &block_starts);
        Packed::write(&lengths, longest - shortest, out);
    }

    pub(super) fn read(reader: &mut Reader<'a>, len: usize) -> Option<Self> {
        Some(Self {
            shortest: reader.varint()?,
            block_starts: reader.slice(len.div_ceil(BLOCK) + 1)?,
            excess: Packed::read(reader, len)?,
        })
    }

    pub(super) fn len(&self) -> usize {
        self.excess.len()
    }

    pub(super) fn total_bytes(&self) -> usize {
        self.block_starts.last().map_or(0, |&end| end as usize)
    }

    /// Where the strings at `rows` would lie if they were put one after another.
    pub(super) fn gathered_spans(&self, rows: Rows) -> Vec<Span> {
        let shortest = self.shortest;
        let mut spans = self.excess.map(rows, move |excess| Span {
            start: 0,
            len: shortest.wrapping_add(excess as u32),
        });
        let mut end = 0u32;
        for span in &mut spans {
            span.start = end;
            end = end.wrapping_add(span.len);
        }
        spans
    }

    /// Where the strings at `rows` lie among all the strings.
    pub(super) fn spans(&self, rows: Rows) -> Vec<Span> {
        let Rows::Only(positions) = rows else {
            return self.gathered_spans(Rows::All);
        };
        if self.excess.is_zeros() {
            return rows.map(self.len(), |row| Span {
                start: self.shortest.wrapping_mul(row as u32),
                len: self.shortest,
            });
        }
        let mut spans = Vec::with_capacity(positions.len());
        let mut offsets = [0u32; BLOCK + 1];
        for (block, positions) in by_block(positions) {
            let count = positions
                .last()
                .map_or(0, |&row| usize::from(row) % BLOCK + 1);
            self.excess.unpack_block(block, &mut offsets[1..=count]);
            // The lengths before the first wanted row need only be added up, which vectorizes.
            let first = positions.first().map_or(0, |&row| usize::from(row) % BLOCK);
            let skipped = self.shortest.wrapping_mul(first as u32);
            let start = self.block_starts[block].wrapping_add(skipped);
            let mut end = offsets[1..=first]
                .iter()
                .fold(start, |end, excess| end.wrapping_add(*excess));
            offsets[first] = end;
            for offset in &mut offsets[first + 1..=count] {
                end = end.wrapping_add(self.shortest.wrapping_add(*offset));
                *offset = end;
            }
            spans.extend(positions.iter().map(|&row| {
                let index = usize::from(row) % BLOCK;
                Span {
                    start: offsets[index],
                    len: offsets[index + 1].wrapping_sub(offsets[index]),
                }
            }));
        }
        spans
    }
}
