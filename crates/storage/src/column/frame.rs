//! A frame of reference: each value is `base + step * number`, for a small unsigned number.
//!
//! The step is the common divisor of the differences. It takes the cents off prices that are whole,
//! and the microseconds off timestamps that are whole seconds.

use arrow_buffer::Buffer;

use super::{Numbers, Rows, Selection};
use crate::wire::{Reader, put_signed, put_varint};

#[derive(Clone, Copy)]
pub(super) struct Frame {
    base: i128,
    /// Never zero.
    step: u64,
}

impl Frame {
    /// The frame for `values`, their numbers, and the largest number.
    /// `None` if the values span more than 64 bits.
    pub(super) fn fit<T: Copy + Into<i128>>(
        values: &[T],
        min: i128,
        max: i128,
    ) -> Option<(Self, Vec<u64>, u64)> {
        let span = u64::try_from(max.abs_diff(min)).ok()?;
        let difference = |&value: &T| (value.into() as u64).wrapping_sub(min as u64);
        let mut numbers: Vec<u64> = values.iter().map(difference).collect();
        let step = common_divisor(span, &numbers);
        if step > 1 {
            numbers.iter_mut().for_each(|number| *number /= step);
        }
        Some((Self { base: min, step }, numbers, span / step))
    }

    pub(super) fn write(self, out: &mut Vec<u8>) {
        put_signed(out, self.base);
        put_varint(out, self.step);
    }

    pub(super) fn read(reader: &mut Reader) -> Option<Self> {
        Some(Self {
            base: reader.signed()?,
            step: reader.varint().filter(|&step| step > 0)?,
        })
    }

    #[inline]
    pub(super) fn value(self, number: u64) -> i128 {
        self.base
            .wrapping_add(number.wrapping_mul(self.step).into())
    }

    /// The values at `rows`, as integers of `bytes` bytes.
    pub(super) fn decode(self, numbers: &Numbers, rows: Rows, bytes: usize) -> Option<Buffer> {
        // Arithmetic in the type of the result vectorizes best, and better still with no step.
        macro_rules! decode_as {
            ($native:ty) => {{
                let (base, step) = (self.base as $native, self.step as $native);
                Buffer::from_vec(match self.step {
                    1 => numbers.map(rows, move |number| base.wrapping_add(number as $native)),
                    _ => numbers.map(rows, move |number| {
                        base.wrapping_add(step.wrapping_mul(number as $native))
                    }),
                })
            }};
        }
        Some(match bytes {
            1 => decode_as!(u8),
            2 => decode_as!(u16),
            4 => decode_as!(u32),
            8 => decode_as!(u64),
            16 => Buffer::from_vec(numbers.map(rows, move |number| self.value(number))),
            _ => return None,
        })
    }

    /// The rows of `selection` whose value, less `low`, numbers a set bit of `bits`. The values fit
    /// 64 bits.
    pub(super) fn keep_among(
        self,
        numbers: &Numbers,
        low: i64,
        bits: &[u64],
        selection: &Selection,
    ) -> Selection {
        let (first, step) = ((self.base as i64).wrapping_sub(low) as u64, self.step);
        numbers.keep(selection, move |number| {
            let offset = first.wrapping_add(number.wrapping_mul(step));
            bits.get((offset / 64) as usize)
                .is_some_and(|word| word >> (offset % 64) & 1 == 1)
        })
    }

    /// The rows of `selection` whose value lies in `low..=high`, found without decoding any.
    pub(super) fn keep_between(
        self,
        numbers: &Numbers,
        low: i128,
        high: i128,
        selection: &Selection,
    ) -> Selection {
        if high < self.base {
            return selection.cleared();
        }
        let step = u128::from(self.step);
        let low = low.max(self.base).abs_diff(self.base).div_ceil(step);
        let high = high.abs_diff(self.base) / step;
        match u64::try_from(low) {
            Ok(low) => numbers.keep_between(low, high.try_into().unwrap_or(u64::MAX), selection),
            Err(_) => selection.cleared(),
        }
    }
}

fn common_divisor(largest: u64, numbers: &[u64]) -> u64 {
    let mut divisor = largest;
    for &number in numbers {
        if divisor <= 1 {
            break;
        }
        let mut rest = number % divisor;
        while rest != 0 {
            (divisor, rest) = (rest, divisor % rest);
        }
    }
    divisor.max(1)
}
