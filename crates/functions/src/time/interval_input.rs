//! Reads intervals: `1 day 02:30`, `1.5 hours ago`, `1-2` and `P1Y2MT3H`.

use super::fields::Unit;
use super::interval::Span;
use super::moment_input::Flaw::{self, Range, Syntax};
use super::moment_input::clock;
use super::{DAY, HOUR, MINUTE, SECOND};

/// A fraction of a unit goes to the next smaller part.
fn amount(count: &str, unit: Unit) -> Result<Span, Flaw> {
    let (whole, digits) = count.split_once('.').unwrap_or((count, ""));
    let unsigned = whole.strip_prefix(['-', '+']).unwrap_or(whole);
    if unsigned.len() + digits.len() == 0
        || !unsigned
            .bytes()
            .chain(digits.bytes())
            .all(|byte| byte.is_ascii_digit())
    {
        return Err(Syntax);
    }
    let (whole, fraction) = (
        i128::from(format!("0{unsigned}").parse::<i64>().or(Err(Range))?),
        format!("0.{digits}0").parse::<f64>().or(Err(Syntax))?,
    );
    let of_days = |whole: i128, days: f64| Span {
        months: 0,
        days: whole + days as i128,
        micros: (days.fract() * DAY as f64).round_ties_even() as i128,
    };
    let of_time = |micros: i64| {
        Span::of_micros(
            whole * i128::from(micros) + (fraction * micros as f64).round_ties_even() as i128,
        )
    };
    let of_years = |years: i32| Span {
        months: whole * 12 * i128::from(years)
            + (fraction * 12.0 * f64::from(years)).round_ties_even() as i128,
        ..Span::default()
    };
    let span = match unit {
        Unit::Microsecond => of_time(1),
        Unit::Millisecond => of_time(1000),
        Unit::Second => of_time(SECOND),
        Unit::Minute => of_time(MINUTE),
        Unit::Hour => of_time(HOUR),
        Unit::Day => of_days(whole, fraction),
        Unit::Week => of_days(whole * 7, fraction * 7.0),
        Unit::Month => Span {
            months: whole,
            ..of_days(0, fraction * 30.0)
        },
        Unit::Year => of_years(1),
        Unit::Decade => of_years(10),
        Unit::Century => of_years(100),
        Unit::Millennium => of_years(1000),
        _ => return Err(Syntax),
    };
    Ok(if count.starts_with('-') { -span } else { span })
}

fn iso(mut rest: &str) -> Result<Span, Flaw> {
    let (mut span, mut is_time) = (Span::default(), false);
    while let Some(at) = rest.find(|next: char| next.is_ascii_alphabetic()) {
        let unit = match (rest.as_bytes()[at], is_time) {
            (b'T', false) if at == 0 => None,
            (b'Y', false) => Some(Unit::Year),
            (b'M', false) => Some(Unit::Month),
            (b'W', false) => Some(Unit::Week),
            (b'D', false) => Some(Unit::Day),
            (b'H', true) => Some(Unit::Hour),
            (b'M', true) => Some(Unit::Minute),
            (b'S', true) => Some(Unit::Second),
            _ => return Err(Syntax),
        };
        span = span + unit.map_or(Ok(Span::default()), |unit| amount(&rest[..at], unit))?;
        (rest, is_time) = (&rest[at + 1..], is_time || unit.is_none());
    }
    if rest.is_empty() {
        Ok(span)
    } else {
        Err(Syntax)
    }
}

/// A last number without a unit is of the `usual` one.
pub(crate) fn parse_interval(text: &str, usual: Unit) -> Result<Span, Flaw> {
    if let Some(rest) = text.strip_prefix('P').filter(|rest| !rest.is_empty()) {
        return iso(rest);
    }
    let (mut words, mut rest) = (Vec::new(), text.trim_start_matches('@'));
    while let Some(start) = rest.find(|next: char| !next.is_whitespace() && next != ',') {
        let is_word = rest[start..].starts_with(char::is_alphabetic);
        let length = rest[start..].find(|next: char| {
            next.is_whitespace() || next == ',' || next.is_alphabetic() != is_word
        });
        let word;
        (word, rest) = rest[start..].split_at(length.unwrap_or(rest.len() - start));
        words.push(word);
    }
    let is_past = words
        .pop_if(|last| last.eq_ignore_ascii_case("ago"))
        .is_some();
    let (mut span, mut units, mut words) =
        (Span::default(), Vec::new(), words.into_iter().peekable());
    while let Some(mut word) = words.next() {
        let joined;
        if let ("-" | "+", Some(next)) = (word, words.peek()) {
            joined = format!("{word}{next}");
            word = words.next().map_or(word, |_| &joined);
        }
        let (unsigned, signed) = (
            word.strip_prefix(['-', '+']).unwrap_or(word),
            |span: Span| if word.starts_with('-') { -span } else { span },
        );
        let (part, own) = match (
            unsigned.split_once('-'),
            words.next_if(|next| next.starts_with(char::is_alphabetic)),
        ) {
            (_, None) if word.contains(':') => (
                signed(Span::of_micros(clock(unsigned)?)),
                vec![Unit::Hour, Unit::Minute, Unit::Second],
            ),
            (Some((_, months)), None) if !months.parse::<u8>().is_ok_and(|months| months < 12) => {
                return Err(Range);
            }
            (Some((years, months)), None) => (
                signed(amount(years, Unit::Year)? + amount(months, Unit::Month)?),
                vec![Unit::Year, Unit::Month],
            ),
            (_, name) => {
                let unit = match (name, words.peek()) {
                    (Some(name), _) => Unit::named(name).ok_or(Syntax)?,
                    (None, Some(next)) if next.contains(':') => Unit::Day,
                    _ => usual,
                };
                (amount(word, unit)?, vec![unit])
            }
        };
        if own.iter().any(|unit| units.contains(unit)) {
            return Err(Syntax);
        }
        span = span + part;
        units.extend(own);
    }
    if units.is_empty() {
        Err(Syntax)
    } else {
        Ok(if is_past { -span } else { span })
    }
}

/// The interval of a literal, as text that Arrow reads exactly. `unit` is the word that follows the literal.
pub fn canonical_interval(text: &str, unit: Option<&str>) -> Result<String, crate::Error> {
    let unit = unit.map(Unit::needed).transpose()?;
    let span = parse_interval(text.trim(), unit.unwrap_or(Unit::Second))
        .map_err(|flaw| crate::text::refusal_of(flaw, text, &crate::SqlType::Interval))?;
    let cut = unit
        .filter(|unit| ![Unit::Second, Unit::Week].contains(unit))
        .map_or(Ok(span), |unit| super::fields::truncate_span(unit, span))?;
    cut.stored().map(|_| {
        format!(
            "{} months {} days {} microseconds",
            cut.months, cut.days, cut.micros
        )
    })
}
