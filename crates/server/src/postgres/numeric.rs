//! Decimal numbers: from text to Arrow, and between text and PostgreSQL's digits in base 10000.

use bytes::{Buf, BufMut};
use plaitdb::ScalarValue;

const MOST_DIGITS: usize = 38;
const NEGATIVE: u16 = 0x4000;

/// With as many digits as it is written with. `None` if it is no number, or has too many.
pub(super) fn decimal(text: &str) -> Option<ScalarValue> {
    let (mantissa, exponent) = text
        .trim()
        .split_once(['e', 'E'])
        .unwrap_or((text.trim(), "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    if !fraction.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let (mut value, scale) = (
        format!("{whole}{fraction}").parse::<i128>().ok()?,
        fraction.len() as i64 - i64::from(exponent.parse::<i32>().ok()?),
    );
    if scale < 0 {
        value = value.checked_mul(10i128.checked_pow((-scale).try_into().ok()?)?)?;
    }
    let scale = usize::try_from(scale).unwrap_or(0);
    let precision = scale.max(value.unsigned_abs().checked_ilog10().unwrap_or(0) as usize + 1);
    (precision <= MOST_DIGITS).then_some(ScalarValue::Decimal128(
        Some(value),
        precision as u8,
        scale as i8,
    ))
}

/// `text` has digits, and perhaps a minus sign and a point.
pub(super) fn put_binary(out: &mut Vec<u8>, text: &str) {
    let unsigned = text.trim_start_matches('-');
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let value = |digits: &[u8]| {
        digits
            .iter()
            .fold(0, |value, digit| value * 10 + u16::from(digit & 15))
    };
    let mut groups: Vec<u16> = whole.as_bytes().rchunks(4).rev().map(value).collect();
    let whole_groups = groups.len() as i16;
    groups.extend(
        fraction
            .as_bytes()
            .chunks(4)
            .map(|digits| value(digits) * 10u16.pow(4 - digits.len() as u32)),
    );
    let first = groups.iter().position(|group| *group != 0);
    let kept = &groups[first.unwrap_or(0)
        ..groups
            .iter()
            .rposition(|group| *group != 0)
            .map_or(0, |last| last + 1)];
    out.put_i16(kept.len() as i16);
    out.put_i16(first.map_or(0, |first| whole_groups - 1 - first as i16));
    out.put_u16(if text.starts_with('-') { NEGATIVE } else { 0 });
    out.put_i16(fraction.len() as i16);
    kept.iter().for_each(|group| out.put_u16(*group));
}

pub(super) fn text_of_binary(mut bytes: &[u8]) -> Option<String> {
    let [count, weight, sign, scale] = [(); 4].map(|()| bytes.try_get_u16().ok());
    let (weight, scale) = (i32::from(weight? as i16), usize::from(scale?));
    let groups: Vec<u16> = (0..count?)
        .map(|_| bytes.try_get_u16().ok().filter(|group| *group < 10_000))
        .collect::<Option<_>>()?;
    let mut text = match sign? {
        _ if !bytes.is_empty() => return None,
        0 => "0".to_owned(),
        NEGATIVE => "-0".to_owned(),
        0xc000 => return Some("NaN".to_owned()),
        0xd000 => return Some("Infinity".to_owned()),
        0xf000 => return Some("-Infinity".to_owned()),
        _ => return None,
    };
    let group = |power: i32| {
        format!(
            "{:04}",
            usize::try_from(weight - power)
                .ok()
                .and_then(|index| groups.get(index))
                .unwrap_or(&0)
        )
    };
    text.extend((0..=weight).rev().map(group));
    if scale > 0 {
        let fraction: String = (1..=scale.div_ceil(4) as i32)
            .map(|power| group(-power))
            .collect();
        text = format!("{text}.{}", &fraction[..scale]);
    }
    Some(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_binary_form_keeps_value_and_scale() {
        for text in [
            "0",
            "0.000",
            "-1.5",
            "10000",
            "0.00001",
            "-123456789.123456789",
            "99990000.0000",
        ] {
            let mut bytes = Vec::new();
            put_binary(&mut bytes, text);
            assert_eq!(
                decimal(&text_of_binary(&bytes).unwrap()).unwrap(),
                decimal(text).unwrap(),
                "{text}"
            );
        }
    }

    #[test]
    fn text_keeps_its_digits() {
        assert_eq!(
            decimal("-.50"),
            Some(ScalarValue::Decimal128(Some(-50), 2, 2))
        );
        assert_eq!(
            decimal("12E+3"),
            Some(ScalarValue::Decimal128(Some(12000), 5, 0))
        );
        assert!(
            ["", ".", "1.-2", "1e39", "1e-39", "NaN"]
                .iter()
                .all(|text| decimal(text).is_none())
        );
    }
}
