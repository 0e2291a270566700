//! Unsigned numbers of one bit width, packed in the FastLanes layout.
//!
//! Blocks of 1024 numbers are packed in the narrowest lane type that holds the width, which lets
//! each instruction unpack or compare the most numbers. The numbers after the last whole block
//! follow as plain lanes, so that short sequences are not padded.

use bytemuck::Pod;
use fastlanes::{BitPacking, FL_ORDER};

use super::Rows;
use super::bits::{flags_to_word, width_of};
use crate::wire::{Reader, put_slice};

pub(super) const BLOCK: usize = 1024;

/// Unpacking a block costs as much as picking out this many numbers, for each byte of its lanes.
const PICKS_PER_LANE_BYTE: usize = 10;

trait Lane: BitPacking + Pod + Into<u64> {
    fn truncate(value: u64) -> Self;

    /// Whether `low <= self <= low + span`, in one comparison.
    fn is_within(self, low: Self, span: Self) -> bool;
}

macro_rules! lanes {
    ($($lane:ty),*) => {$(
        impl Lane for $lane {
            #[inline]
            fn truncate(value: u64) -> Self {
                value as Self
            }

            #[inline]
            fn is_within(self, low: Self, span: Self) -> bool {
                self.wrapping_sub(low) <= span
            }
        }
    )*};
}

lanes!(u8, u16, u32, u64);

#[allow(unsafe_code)]
fn pack_block<T: Lane>(width: usize, numbers: &[T; BLOCK], packed: &mut [T]) {
    assert!(width <= T::T && packed.len() == width * T::LANES);
    // SAFETY: the function asks only for the lengths and the width checked above.
    unsafe { T::unchecked_pack(width, numbers, packed) }
}

#[allow(unsafe_code)]
fn unpack_block<T: Lane>(width: usize, packed: &[T], numbers: &mut [T; BLOCK]) {
    assert!(width <= T::T && packed.len() == width * T::LANES);
    // SAFETY: the function asks only for the lengths and the width checked above.
    unsafe { T::unchecked_unpack(width, packed, numbers) }
}

/// A sequence of packed numbers, read in place.
pub(super) struct Packed<'a> {
    len: usize,
    lanes: Lanes<'a>,
}

enum Lanes<'a> {
    /// Width 0: every number is zero, and nothing is stored.
    Zeros,
    U8(Blocks<'a, u8>),
    U16(Blocks<'a, u16>),
    U32(Blocks<'a, u32>),
    U64(Blocks<'a, u64>),
}

macro_rules! with_blocks {
    ($packed:expr, $blocks:ident => $body:expr, zeros => $zeros:expr) => {
        match &$packed.lanes {
            Lanes::Zeros => $zeros,
            Lanes::U8($blocks) => $body,
            Lanes::U16($blocks) => $body,
            Lanes::U32($blocks) => $body,
            Lanes::U64($blocks) => $body,
        }
    };
}

impl<'a> Packed<'a> {
    /// Appends `numbers`, none of which exceeds `max`.
    pub(super) fn write(numbers: &[u64], max: u64, out: &mut Vec<u8>) {
        let width = width_of(max);
        out.push(width as u8);
        match width {
            0 => {}
            1..=8 => Blocks::<u8>::write(numbers, width, out),
            9..=16 => Blocks::<u16>::write(numbers, width, out),
            17..=32 => Blocks::<u32>::write(numbers, width, out),
            _ => Blocks::<u64>::write(numbers, width, out),
        }
    }

    pub(super) fn read(reader: &mut Reader<'a>, len: usize) -> Option<Self> {
        let width = usize::from(reader.byte()?);
        let lanes = match width {
            0 => Lanes::Zeros,
            1..=8 => Lanes::U8(Blocks::read(reader, len, width)?),
            9..=16 => Lanes::U16(Blocks::read(reader, len, width)?),
            17..=32 => Lanes::U32(Blocks::read(reader, len, width)?),
            33..=64 => Lanes::U64(Blocks::read(reader, len, width)?),
            _ => return None,
        };
        Some(Self { len, lanes })
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn is_zeros(&self) -> bool {
        matches!(self.lanes, Lanes::Zeros)
    }

    /// The numbers at `rows`, each passed through `map`.
    pub(super) fn map<T: Copy>(&self, rows: Rows, map: impl Fn(u64) -> T + Copy) -> Vec<T> {
        with_blocks!(self, blocks => match rows {
            Rows::All => blocks.map_all(self.len, map),
            Rows::Only(positions) => blocks.map_some(positions, map),
        }, zeros => vec![map(0); rows.count(self.len)])
    }

    /// Fills `out` with the low halves of a block's first numbers.
    pub(super) fn unpack_block(&self, block: usize, out: &mut [u32]) {
        with_blocks!(self, blocks => {
            let mut numbers = empty_block();
            blocks.unpack(block, &mut numbers);
            for (out, number) in out.iter_mut().zip(&numbers) {
                *out = widen(*number) as u32;
            }
        }, zeros => out.fill(0))
    }

    /// Clears the bit in `words` of each number outside `low..=high`.
    pub(super) fn keep_between(&self, low: u64, high: u64, words: &mut [u64]) {
        with_blocks!(self, blocks => blocks.keep_between(low, high, words), zeros => {
            if low > 0 {
                words.fill(0);
            }
        })
    }
}

#[inline]
fn widen<T: Lane>(number: T) -> u64 {
    number.into()
}

fn empty_block<T: Lane>() -> [T; BLOCK] {
    [T::truncate(0); BLOCK]
}

struct Blocks<'a, T> {
    /// From 1 to the bits of `T`.
    width: usize,
    whole_blocks: usize,
    packed: &'a [T],
    tail: &'a [T],
}

impl<'a, T: Lane> Blocks<'a, T> {
    fn write(numbers: &[u64], width: usize, out: &mut Vec<u8>) {
        let lanes: Vec<T> = numbers.iter().map(|&number| T::truncate(number)).collect();
        let (blocks, tail) = lanes.as_chunks::<BLOCK>();
        let packed = &mut empty_block()[..width * T::LANES];
        for block in blocks {
            pack_block(width, block, packed);
            put_slice(out, packed);
        }
        put_slice(out, tail);
    }

    fn read(reader: &mut Reader<'a>, len: usize, width: usize) -> Option<Self> {
        let whole_blocks = len / BLOCK;
        Some(Self {
            width,
            whole_blocks,
            packed: reader.slice(whole_blocks * width * T::LANES)?,
            tail: reader.slice(len % BLOCK)?,
        })
    }

    fn mask(&self) -> u64 {
        u64::MAX >> (64 - self.width)
    }

    fn block(&self, block: usize) -> &[T] {
        let lanes = self.width * T::LANES;
        &self.packed[block * lanes..][..lanes]
    }

    fn unpack(&self, block: usize, numbers: &mut [T; BLOCK]) {
        if block < self.whole_blocks {
            unpack_block(self.width, self.block(block), numbers);
        } else {
            numbers[..self.tail.len()].copy_from_slice(self.tail);
        }
    }

    /// One number. The crate's own function branches on the width each time.
    #[inline]
    fn pick(&self, position: usize) -> u64 {
        let index = position % BLOCK;
        if position / BLOCK >= self.whole_blocks {
            return self.tail[index].into();
        }
        let block = self.block(position / BLOCK);
        let lane = index % T::LANES;
        let row = FL_ORDER[(index % 128 - lane) / 16] * 8 + index / 128;
        let (word, shift) = (row * self.width / T::T, row * self.width % T::T);
        let low = widen(block[word * T::LANES + lane]) >> shift;
        // Where the number does not reach into the next word, the mask removes these bits.
        let next = widen(block[(word + 1).min(self.width - 1) * T::LANES + lane]);
        (low | next << 1 << (T::T - 1 - shift)) & self.mask()
    }

    fn map_all<O>(&self, len: usize, map: impl Fn(u64) -> O + Copy) -> Vec<O> {
        let mut out = Vec::with_capacity(len);
        let mut numbers = empty_block();
        for block in 0..len.div_ceil(BLOCK) {
            self.unpack(block, &mut numbers);
            let count = BLOCK.min(len - block * BLOCK);
            extend_mapped(
                &mut out,
                &numbers[..count],
                move |number| map(number.into()),
            );
        }
        out
    }

    fn map_some<O>(&self, positions: &[u16], map: impl Fn(u64) -> O + Copy) -> Vec<O> {
        let mut out = Vec::with_capacity(positions.len());
        let mut unpacked = None;
        for (block, positions) in by_block(positions) {
            if positions.len() <= PICKS_PER_LANE_BYTE * size_of::<T>() {
                out.extend(positions.iter().map(|&row| map(self.pick(row.into()))));
            } else {
                let numbers = unpacked.get_or_insert_with(empty_block);
                self.unpack(block, numbers);
                let numbers = &*numbers;
                extend_mapped(&mut out, positions, move |row| {
                    map(numbers[usize::from(row) % BLOCK].into())
                });
            }
        }
        out
    }

    fn keep_between(&self, low: u64, high: u64, words: &mut [u64]) {
        let high = high.min(self.mask());
        if low > high {
            return words.fill(0);
        }
        let (low, span) = (T::truncate(low), T::truncate(high - low));
        let mut numbers = empty_block();
        let mut flags = [0; BLOCK];
        for (block, words) in words.chunks_mut(BLOCK / 64).enumerate() {
            if words.iter().all(|&word| word == 0) {
                continue;
            }
            self.unpack(block, &mut numbers);
            for (flag, number) in flags.iter_mut().zip(&numbers) {
                *flag = number.is_within(low, span).into();
            }
            for (word, flags) in words.iter_mut().zip(flags.as_chunks().0) {
                *word &= flags_to_word(flags);
            }
        }
    }
}

/// The inner loop of decoding. As a function of its own, it keeps what `map` captures in registers.
#[inline(never)]
fn extend_mapped<I: Copy, O>(out: &mut Vec<O>, inputs: &[I], map: impl Fn(I) -> O) {
    out.extend(inputs.iter().map(move |&input| map(input)));
}

/// Splits ascending positions by the block they lie in.
pub(super) fn by_block(mut positions: &[u16]) -> impl Iterator<Item = (usize, &[u16])> {
    std::iter::from_fn(move || {
        let block = usize::from(*positions.first()?) / BLOCK;
        let count = positions.partition_point(|&row| usize::from(row) / BLOCK <= block);
        Some((block, positions.split_off(..count)?))
    })
}
