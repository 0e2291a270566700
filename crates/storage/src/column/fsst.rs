//! FSST: strings as one-byte codes for common substrings of up to eight bytes.
//!
//! Each string is compressed on its own, so any can be expanded without its neighbours. A chunk
//! carries its symbol table, the lengths of its strings before and after compression, and the codes.
//! The `fsst` crate trains and compresses. Expansion is done here, because the crate's decompressor
//! panics on damaged input and cannot use a known length to skip a string's slow last codes.

use arrow_buffer::Buffer;
use fsst::{Compressor, ESCAPE_CODE};

use super::spans::Lengths;
use super::{Rows, Span};
use crate::wire::{Reader, put_slice};

const SYMBOL_BYTES: usize = 8;
const TABLE_BYTES: usize = 256 * (SYMBOL_BYTES + 1);

/// Zeros after the codes, so that eight can be read from any position, and one after an escape.
const PADDING_BYTES: usize = 16;

/// Room to write a symbol at any offset that fits a byte, which needs no bounds check.
const WINDOW_BYTES: usize = 256 + SYMBOL_BYTES;

/// The chunks that stay plain after a failed attempt, before the next attempt.
const CHUNKS_BETWEEN_ATTEMPTS: u32 = 7;

/// Compresses the chunks of one column. Training is slow, so a table serves for as long as it fits.
#[derive(Default)]
pub(super) struct FsstWriter {
    /// The symbols, and the ratio that they reached on the chunk that they came from.
    trained: Option<(Compressor, f64)>,
    chunks_to_skip: u32,
}

struct Compressed {
    codes: Vec<u8>,
    ends: Vec<u64>,
}

impl FsstWriter {
    /// Appends `values`, which add up to `total_bytes`, if that saves a quarter of them.
    pub(super) fn write(
        &mut self,
        values: &[&[u8]],
        total_bytes: usize,
        out: &mut Vec<u8>,
    ) -> bool {
        if total_bytes < 2 * TABLE_BYTES {
            return false;
        }
        if self.chunks_to_skip > 0 {
            self.chunks_to_skip -= 1;
            return false;
        }
        let ratio = |compressed: &Compressed| compressed.codes.len() as f64 / total_bytes as f64;
        let reused = self.trained.take().and_then(|(compressor, first_ratio)| {
            let compressed = compress(&compressor, values);
            (ratio(&compressed) <= first_ratio * 1.25).then_some((
                compressor,
                first_ratio,
                compressed,
            ))
        });
        let (compressor, first_ratio, compressed) = reused.unwrap_or_else(|| {
            let compressor = Compressor::train(&values.to_vec());
            let compressed = compress(&compressor, values);
            (compressor, ratio(&compressed), compressed)
        });
        let stored_bytes = TABLE_BYTES + compressed.codes.len() + values.len() / 2;
        if stored_bytes > total_bytes / 4 * 3 {
            self.chunks_to_skip = CHUNKS_BETWEEN_ATTEMPTS;
            return false;
        }
        write_table(&compressor, out);
        Lengths::write(values.iter().map(|value| value.len()), out);
        let starts = [0].iter().chain(&compressed.ends);
        let code_lengths = compressed
            .ends
            .iter()
            .zip(starts)
            .map(|(end, start)| end - start);
        Lengths::write(code_lengths.map(|length| length as usize), out);
        out.reserve(compressed.codes.len() + PADDING_BYTES);
        out.extend_from_slice(&compressed.codes);
        out.extend([0; PADDING_BYTES]);
        self.trained = Some((compressor, first_ratio));
        true
    }
}

fn compress(compressor: &Compressor, values: &[&[u8]]) -> Compressed {
    let (mut codes, mut ends) = (Vec::new(), Vec::new());
    compressor
        .compress_bulk_into::<{ Compressor::DEFAULT_BULK_LANES }>(values, &mut codes, &mut ends);
    Compressed { codes, ends }
}

fn write_table(compressor: &Compressor, out: &mut Vec<u8>) {
    let (mut symbols, mut lengths) = ([0u64; 256], [0u8; 256]);
    for (stored, symbol) in symbols.iter_mut().zip(compressor.symbol_table()) {
        *stored = symbol.to_u64();
    }
    lengths[..compressor.n_symbols()].copy_from_slice(compressor.symbol_lengths());
    put_slice(out, &symbols);
    put_slice(out, &lengths);
}

pub(super) struct Fsst<'a> {
    symbols: &'a [u64; 256],
    symbol_lengths: &'a [u8; 256],
    lengths: Lengths<'a>,
    code_lengths: Lengths<'a>,
    codes: &'a [u8],
}

impl<'a> Fsst<'a> {
    pub(super) fn read(reader: &mut Reader<'a>, len: usize) -> Option<Self> {
        let symbols = reader.slice(256)?.try_into().ok()?;
        let symbol_lengths = reader.slice(256)?.try_into().ok()?;
        let lengths = Lengths::read(reader, len)?;
        let code_lengths = Lengths::read(reader, len)?;
        let codes = reader.take(code_lengths.total_bytes() + PADDING_BYTES)?;
        Some(Self {
            symbols,
            symbol_lengths,
            lengths,
            code_lengths,
            codes,
        })
    }

    /// A buffer with the strings at `rows`, and where each lies in it.
    pub(super) fn decode(&self, rows: Rows) -> Option<(Buffer, Vec<Span>)> {
        let len = self.lengths.len();
        // Going string by string costs a mispredicted branch for each.
        if rows.count(len) * 2 > len {
            let total_bytes = self.lengths.total_bytes();
            let text = self.fill(total_bytes, |text| self.expand(0, text, total_bytes))?;
            return Some((text, self.lengths.spans(rows)));
        }
        let spans = self.lengths.gathered_spans(rows);
        let sources = self.code_lengths.spans(rows);
        let total_bytes = spans.last().map_or(0, |span| span.range().end);
        let text = self.fill(total_bytes, |text| {
            spans.iter().zip(&sources).try_for_each(|(span, source)| {
                let text = text.get_mut(span.start as usize..)?;
                self.expand(source.start as usize, text, span.len as usize)
            })
        })?;
        Some((text, spans))
    }

    fn fill(&self, bytes: usize, fill: impl FnOnce(&mut [u8]) -> Option<()>) -> Option<Buffer> {
        if bytes > self.codes.len() * SYMBOL_BYTES {
            return None;
        }
        let mut text = vec![0; bytes + WINDOW_BYTES];
        fill(&mut text)?;
        text.truncate(bytes);
        Some(Buffer::from_vec(text))
    }

    /// Expands the codes from `position` on until `text` has `bytes`. It works eight codes at a
    /// time, so it may write past them.
    #[inline]
    fn expand(&self, mut position: usize, text: &mut [u8], bytes: usize) -> Option<()> {
        const LOW_BITS: u64 = u64::MAX / 255;
        let mut written = 0;
        while written < bytes {
            let codes: &[u8; 9] = self.codes.get(position..)?.first_chunk()?;
            let window: &mut [u8; WINDOW_BYTES] = text.get_mut(written..)?.first_chunk_mut()?;
            let mut offset = 0u8;
            let mut put = |code: u8| {
                let symbol = self.symbols[usize::from(code)].to_le_bytes();
                window[usize::from(offset)..][..SYMBOL_BYTES].copy_from_slice(&symbol);
                offset = offset.wrapping_add(self.symbol_lengths[usize::from(code)]);
            };
            // The lowest set bit marks the first escape, which is the first zero of the complement.
            let word = u64::from_le_bytes(*codes.first_chunk()?);
            let escapes = (!word).wrapping_sub(LOW_BITS) & word & (LOW_BITS << 7);
            if escapes == 0 {
                codes[..8].iter().for_each(|&code| put(code));
                position += 8;
            } else {
                let escape = escapes.trailing_zeros() as usize / 8;
                debug_assert_eq!(codes[escape], ESCAPE_CODE);
                codes[..escape].iter().for_each(|&code| put(code));
                window[usize::from(offset)] = codes[escape + 1];
                position += escape + 2;
                written += 1;
            }
            written += usize::from(offset);
        }
        Some(())
    }
}
