//! The patterns of `to_char` and `to_number` for numbers, such as `FM999,990.00`.

use bigdecimal::{BigDecimal, RoundingMode, Signed};

use crate::time::patterns::ordinal_suffix;
use crate::{Error, SqlState};

#[derive(Clone, Copy, PartialEq)]
enum Item {
    /// With whether it shows a leading zero.
    Digit(bool),
    Point,
    Group,
    /// `S`, next to the number.
    Sign,
    /// What it shows for a positive and for a negative number, where it stands.
    FixedSign(char, char),
    Brackets,
    Ordinal(bool),
    Literal(char),
}

/// Also returns whether it has `FM`.
fn items(mut pattern: &str) -> Result<(Vec<Item>, bool), Error> {
    let (mut items, mut is_filled, mut is_quoted) = (Vec::new(), false, false);
    while let Some(first) = pattern.chars().next() {
        let pair = pattern.get(..2).unwrap_or_default();
        let (item, length) = match (
            first.to_ascii_uppercase(),
            pair.to_ascii_uppercase().as_str(),
        ) {
            ('"', _) => (None, 1),
            _ if is_quoted => (Some(Item::Literal(first)), first.len_utf8()),
            (_, "FM") => (None, 2),
            (_, "MI") => (Some(Item::FixedSign(' ', '-')), 2),
            (_, "PL") => (Some(Item::FixedSign('+', ' ')), 2),
            (_, "SG") => (Some(Item::FixedSign('+', '-')), 2),
            (_, "PR") => (Some(Item::Brackets), 2),
            (_, "TH") => (Some(Item::Ordinal(pair == "TH")), 2),
            ('V', _) | (_, "RN" | "EE") => {
                return Err(SqlState::FEATURE_NOT_SUPPORTED
                    .error("the number patterns V, RN and EEEE are not supported"));
            }
            (digit @ ('9' | '0'), _) => (Some(Item::Digit(digit == '0')), 1),
            ('.' | 'D', _) if items.contains(&Item::Point) => {
                return Err(SqlState::SYNTAX_ERROR.error("multiple decimal points"));
            }
            ('.' | 'D', _) => (Some(Item::Point), 1),
            (',' | 'G', _) => (Some(Item::Group), 1),
            ('S', _) => (Some(Item::Sign), 1),
            // The currency of the C locale.
            ('L', _) => (Some(Item::Literal(' ')), 1),
            _ => (Some(Item::Literal(first)), first.len_utf8()),
        };
        is_quoted ^= first == '"';
        is_filled |= item.is_none() && length == 2;
        items.extend(item);
        pattern = &pattern[length..];
    }
    Ok((items, is_filled))
}

/// What each of the pattern's digits before and after the point shows. A blank is `None`.
fn digits_for(
    size: &BigDecimal,
    before: &[bool],
    after: &[bool],
    is_filled: bool,
) -> [Vec<Option<char>>; 2] {
    let text = size.to_plain_string();
    let (whole, fraction) = text.split_once('.').unwrap_or((&text, ""));
    let whole = if whole == "0" && !after.is_empty() {
        ""
    } else {
        whole
    };
    let Some(blanks) = before.len().checked_sub(whole.len()) else {
        return [before, after].map(|places| vec![Some('#'); places.len()]);
    };
    let first_zero = before.iter().position(|is_zero| *is_zero).unwrap_or(blanks);
    let mut leading: Vec<_> = (0..blanks)
        .map(|place| (place >= first_zero).then_some('0'))
        .chain(whole.chars().map(Some))
        .collect();
    let needed = fraction.trim_end_matches('0').len().max(
        after
            .iter()
            .rposition(|is_zero| *is_zero)
            .map_or(0, |last| last + 1),
    );
    if is_filled && needed == 0 && whole.is_empty() {
        leading
            .last_mut()
            .into_iter()
            .for_each(|last| *last = Some('0'));
    }
    [
        leading,
        fraction
            .chars()
            .enumerate()
            .map(|(place, digit)| (!is_filled || place < needed).then_some(digit))
            .collect(),
    ]
}

pub(super) fn format_number(
    number: &BigDecimal,
    pattern: &str,
    rounding: RoundingMode,
) -> Result<String, Error> {
    let (items, is_filled) = items(pattern)?;
    let point = items
        .iter()
        .position(|item| *item == Item::Point)
        .unwrap_or(items.len());
    let places = |items: &[Item]| {
        items
            .iter()
            .filter_map(|item| {
                if let Item::Digit(is_zero) = item {
                    Some(*is_zero)
                } else {
                    None
                }
            })
            .collect::<Vec<_>>()
    };
    let (before, after) = (places(&items[..point]), places(&items[point..]));
    let rounded = number.with_scale_round(after.len() as i64, rounding);
    let (is_negative, mut digits) = (
        rounded.is_negative(),
        digits_for(&rounded.abs(), &before, &after, is_filled)
            .concat()
            .into_iter(),
    );
    let (blank, signed) = (
        if is_filled { "" } else { " " },
        if is_negative { "-" } else { "+" },
    );
    let is_numeral = |item: &Item| matches!(item, Item::Digit(_) | Item::Point);
    let (sign_at, last) = (
        items.iter().position(|item| *item == Item::Sign),
        items.iter().rposition(is_numeral),
    );
    let [mut opening, closing] = match () {
        _ if items.contains(&Item::Brackets) => {
            if is_negative {
                ["<", ">"]
            } else {
                [blank; 2]
            }
        }
        _ if sign_at.is_some() => {
            if sign_at < last {
                [signed, ""]
            } else {
                ["", signed]
            }
        }
        _ if items
            .iter()
            .any(|item| matches!(item, Item::FixedSign(_, '-'))) =>
        {
            ["", ""]
        }
        _ => [if is_negative { "-" } else { blank }, ""],
    };
    let (mut out, mut has_started) = (String::new(), false);
    for (position, item) in items.iter().enumerate() {
        let numeral = match item {
            Item::Digit(_) => digits.next().flatten(),
            _ => (*item == Item::Point).then_some('.'),
        };
        match (numeral, item) {
            (Some(numeral), _) => {
                out += std::mem::take(&mut opening);
                out.push(numeral);
                has_started = true;
            }
            (_, Item::Group) if has_started => out.push(','),
            (_, Item::Digit(_) | Item::Group) => out += blank,
            (_, Item::FixedSign(plus, minus)) => out.extend(
                Some(if is_negative { *minus } else { *plus })
                    .filter(|sign| *sign != ' ' || !is_filled),
            ),
            (_, Item::Ordinal(is_upper))
                if !is_negative && point == items.len() && !out.contains('#') =>
            {
                out += &ordinal_suffix(&rounded.to_plain_string(), *is_upper)
            }
            (_, Item::Literal(character)) => out.push(*character),
            _ => {}
        }
        out += if Some(position) == last { closing } else { "" };
    }
    Ok(out)
}

pub(super) fn parse_number(text: &str, pattern: &str) -> Result<Option<BigDecimal>, Error> {
    let (items, mut rest, mut digits) = (items(pattern)?.0, text.chars().peekable(), String::new());
    for item in &items {
        match item {
            Item::Digit(_) | Item::Point => {
                rest.next_if_eq(&' ');
                rest.next_if(|sign| digits.is_empty() && "+-<".contains(*sign));
                digits.extend(rest.next().filter(|next| {
                    next.is_ascii_digit() || (*next == '.' && items.contains(&Item::Point))
                }));
            }
            Item::Group => _ = rest.next_if_eq(&','),
            _ => _ = rest.next_if(|next| !next.is_ascii_digit() && !".,".contains(*next)),
        }
    }
    let invalid = |_| {
        SqlState::INVALID_TEXT_REPRESENTATION
            .error(format!("invalid input syntax for type numeric: \"{text}\""))
    };
    let is_negative =
        text.trim().starts_with(['-', '<']) || text.trim().ends_with('-') || text.contains("$-");
    (!items.is_empty())
        .then(|| {
            digits
                .parse::<BigDecimal>()
                .map(|size| if is_negative { -size } else { size })
                .map_err(invalid)
        })
        .transpose()
}
