//! Numbers with a decimal point or comma, groups of thousands, and an exponent.

use std::fmt;

pub(super) const MOST_DIGITS: i32 = 38;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Style {
    /// A decimal point, and no groups.
    #[default]
    Plain,
    Point,
    Comma,
}

/// `digits` divided by ten to the power of `scale`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Number {
    digits: i128,
    pub scale: i32,
    pub group_mark: Option<char>,
    /// Whether it has a fraction or an exponent.
    pub is_decimal: bool,
}

impl Number {
    pub(super) fn precision(self) -> i32 {
        self.digits
            .unsigned_abs()
            .checked_ilog10()
            .map_or(0, |log| log as i32 + 1)
    }

    pub(super) fn whole_digits(self) -> i32 {
        if self.digits == 0 {
            0
        } else {
            (self.precision() - self.scale).max(0)
        }
    }

    /// Its digits at another scale, if none is lost.
    #[inline]
    pub(super) fn at_scale(self, scale: i32) -> Option<i128> {
        match scale - self.scale {
            0 => Some(self.digits),
            more @ 1.. => self.digits.checked_mul(10i128.checked_pow(more as u32)?),
            fewer => {
                let divisor = 10i128.checked_pow(fewer.unsigned_abs())?;
                (self.digits % divisor == 0).then(|| self.digits / divisor)
            }
        }
    }

    /// The nearest float, if that stands for no other number of as few digits.
    pub(super) fn as_float(self) -> Option<f64> {
        let float: f64 = self.to_string().parse().ok()?;
        let is_too_long = !self.is_decimal && self.digits.unsigned_abs() > 1 << 53;
        (self.precision() <= 19
            && !is_too_long
            && float.is_finite()
            && (float == 0.0) == (self.digits == 0))
            .then_some(float)
    }

    pub(super) fn roughly(self) -> f64 {
        self.digits as f64 / 10f64.powi(self.scale)
    }
}

impl fmt::Display for Number {
    /// As SQL writes it.
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self.scale {
            0 => write!(out, "{}", self.digits),
            scale @ 1..=MOST_DIGITS => {
                let digits = format!(
                    "{:0width$}",
                    self.digits.unsigned_abs(),
                    width = scale as usize + 1
                );
                let (whole, fraction) = digits.split_at(digits.len() - scale as usize);
                write!(
                    out,
                    "{}{whole}.{fraction}",
                    if self.digits < 0 { "-" } else { "" }
                )
            }
            scale => write!(out, "{}e{}", self.digits, -scale),
        }
    }
}

pub(super) fn parse_special(text: &str) -> Option<f64> {
    matches!(
        text,
        "NaN" | "nan" | "Infinity" | "-Infinity" | "inf" | "-inf" | "Inf" | "-Inf"
    )
    .then(|| text.parse().ok())?
}

/// What would lose something as a number is none, such as `007` and `+4930123456`.
#[inline]
pub(super) fn parse(text: &str, style: Style) -> Option<Number> {
    let mark = if style == Style::Comma { b',' } else { b'.' };
    parse_short(text.as_bytes(), mark).or_else(|| parse_any(text, style, mark.into()))
}

#[inline]
fn parse_short(bytes: &[u8], mark: u8) -> Option<Number> {
    let unsigned = bytes.strip_prefix(b"-").unwrap_or(bytes);
    if !(1..=18).contains(&unsigned.len()) || matches!(unsigned, [b'0', b'0'..=b'9', ..]) {
        return None;
    }
    let (mut digits, mut scale) = (0i64, 0);
    for (at, byte) in unsigned.iter().enumerate() {
        match byte.wrapping_sub(b'0') {
            digit @ 0..10 => digits = digits * 10 + i64::from(digit),
            _ if *byte == mark && scale == 0 && at + 1 < unsigned.len() => {
                scale = (unsigned.len() - at - 1) as i32
            }
            _ => return None,
        }
    }
    let digits = if unsigned.len() < bytes.len() {
        -digits
    } else {
        digits
    };
    Some(Number {
        digits: digits.into(),
        scale,
        group_mark: None,
        is_decimal: scale > 0,
    })
}

fn is_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

#[cold]
fn parse_any(text: &str, style: Style, mark: char) -> Option<Number> {
    if text.len() > 80 || !text.ends_with(|last: char| last.is_ascii_digit()) {
        return None;
    }
    let unsigned = text.strip_prefix(['-', '\u{2212}', '+']).unwrap_or(text);
    let (mantissa, exponent) = match unsigned.split_once(['e', 'E']) {
        // `2310009E13` is more likely a code.
        Some((mantissa, exponent))
            if unsigned.contains('E') && is_digits(mantissa) && is_digits(exponent) =>
        {
            return None;
        }
        Some((mantissa, exponent)) => (
            mantissa,
            Some(
                exponent
                    .parse::<i16>()
                    .ok()
                    .filter(|power| power.unsigned_abs() < 400)?,
            ),
        ),
        None => (unsigned, None),
    };
    let (whole, fraction) = mantissa.split_once(mark).unwrap_or((mantissa, ""));
    let group_mark = whole.chars().find(|next| !next.is_ascii_digit());
    let is_phone_number = text.starts_with('+') && fraction.is_empty() && whole.len() > 6;
    if (whole.starts_with('0') && whole.len() > 1)
        || !is_digits(fraction)
        || whole.len() + fraction.len() == 0
        || is_phone_number
    {
        return None;
    }
    if group_mark.is_some_and(|group_mark| style == Style::Plain || !is_grouped(whole, group_mark))
    {
        return None;
    }
    let mut all = whole
        .bytes()
        .chain(fraction.bytes())
        .filter(u8::is_ascii_digit);
    let digits = all.try_fold(0i128, |sum, digit| {
        sum.checked_mul(10)?.checked_add((digit - b'0').into())
    })?;
    let number = Number {
        digits: if text.starts_with(['-', '\u{2212}']) {
            -digits
        } else {
            digits
        },
        scale: fraction.len() as i32 - i32::from(exponent.unwrap_or(0)),
        group_mark,
        is_decimal: !fraction.is_empty() || exponent.is_some(),
    };
    (number.precision() <= MOST_DIGITS).then_some(number)
}

/// In threes, or as in India in twos before the last three.
fn is_grouped(whole: &str, mark: char) -> bool {
    let groups: Vec<&str> = whole.split(mark).collect();
    let [first, middle @ .., last] = &groups[..] else {
        return false;
    };
    let are_of = |size: usize| {
        (1..=size).contains(&first.len()) && middle.iter().all(|group| group.len() == size)
    };
    matches!(
        mark,
        ',' | '.' | ' ' | '\'' | '\u{2019}' | '\u{a0}' | '\u{202f}' | '\u{2009}'
    ) && groups.iter().all(|group| is_digits(group))
        && last.len() == 3
        && (are_of(3) || (mark == ',' && are_of(2)))
}
