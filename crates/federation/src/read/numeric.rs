//! Reads a binary `numeric`: its number of digits, the weight of the first, its sign and its scale,
//! and then those digits in base 10,000, without zeros at either end.

use datafusion::arrow::array::ArrowNativeTypeOp;

const POSITIVE: u16 = 0;
const NEGATIVE: u16 = 0x4000;

/// Whether it is negative, its digits, and the power of ten that brings them to `scale`.
#[inline]
fn parts(bytes: &[u8], scale: i8) -> Option<(bool, &[[u8; 2]], i32)> {
    let ([_, weight, sign, _], digits) = bytes.as_chunks::<2>().0.split_first_chunk()?;
    let sign =
        Some(u16::from_be_bytes(*sign)).filter(|sign| [POSITIVE, NEGATIVE].contains(sign))?;
    let exponent =
        4 * (i32::from(i16::from_be_bytes(*weight)) + 1 - digits.len() as i32) + i32::from(scale);
    Some((sign == NEGATIVE, digits, exponent))
}

/// Like [`unscaled`] but quicker, and `None` too for a value that is not short.
#[inline]
pub(super) fn short_unscaled(bytes: &[u8], scale: i8) -> Option<i64> {
    let (is_negative, digits, exponent) =
        parts(bytes, scale).filter(|(_, digits, _)| digits.len() <= 4)?;
    let size = digits.iter().fold(0, |size, digit| {
        size * 10_000 + u64::from(u16::from_be_bytes(*digit))
    });
    // With three more digits, one constant divides all cases and there is no branch to mispredict.
    let shifted = size.checked_mul(*POWERS.get((exponent + 3) as usize)?)?;
    let size = shifted
        .is_multiple_of(1000)
        .then_some((shifted / 1000) as i64)?;
    Some(if is_negative { -size } else { size })
}

const POWERS: [u64; 20] = {
    let (mut powers, mut exponent) = ([1; 20], 1);
    while exponent < powers.len() {
        powers[exponent] = powers[exponent - 1] * 10;
        exponent += 1;
    }
    powers
};

/// `None` if it would be rounded, overflows, or is not a number.
pub(super) fn unscaled<T: ArrowNativeTypeOp>(bytes: &[u8], scale: i8) -> Option<T> {
    let (is_negative, digits, exponent) = parts(bytes, scale)?;
    let Some((last, leading)) = digits.split_last() else {
        return Some(T::ZERO);
    };
    // The last digit may reach past the scale, with zeros.
    let (last, surplus) = (
        u32::from(u16::from_be_bytes(*last)),
        *[1, 10, 100, 1000].get(exponent.min(0).unsigned_abs() as usize)?,
    );
    last.is_multiple_of(surplus).then_some(())?;
    let append = |value: T, factor: u32, digit: u32| {
        value
            .mul_checked(T::usize_as(factor as usize))
            .ok()?
            .add_checked(T::usize_as(digit as usize))
            .ok()
    };
    let value = leading.iter().try_fold(T::ZERO, |value, digit| {
        append(value, 10_000, u16::from_be_bytes(*digit).into())
    })?;
    let value = (0..exponent).try_fold(
        append(value, 10_000 / surplus, last / surplus)?,
        |value, _| append(value, 10, 0),
    )?;
    Some(if is_negative {
        value.neg_wrapping()
    } else {
        value
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_quick_way_agrees_wherever_it_answers() {
        let mut answered = 0;
        for digits in [
            &[][..],
            &[1],
            &[12, 3400],
            &[9999, 9999, 9999, 9999],
            &[1, 0, 5000],
        ] {
            for (weight, sign, scale) in (-3i16..6)
                .flat_map(|weight| [POSITIVE, NEGATIVE, 0xc000].map(|sign| (weight, sign)))
                .flat_map(|(weight, sign)| (0..18).map(move |scale| (weight, sign, scale)))
            {
                let words = [&[digits.len() as u16, weight as u16, sign, 0], digits].concat();
                let bytes: Vec<u8> = words.into_iter().flat_map(u16::to_be_bytes).collect();
                if let Some(value) = short_unscaled(&bytes, scale) {
                    assert_eq!(
                        unscaled(&bytes, scale),
                        Some(i128::from(value)),
                        "{bytes:?} at {scale}"
                    );
                    answered += 1;
                }
            }
        }
        assert!(answered > 100);
    }
}
