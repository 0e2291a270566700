//! The patterns of `to_char`, `to_date` and `to_timestamp`, such as `YYYY-MM-DD HH24:MI`.

use chrono::Datelike;

use super::interval::Span;
use super::{DAY, HOUR, MINUTE, MONTHS, SECOND, WEEKDAYS, Zone, civil, offset_text};
use crate::{Error, SqlState};

/// Each before any that it starts with.
#[rustfmt::skip]
const CODES: [&str; 56] = [
    "A.D.", "A.M.", "AD", "AM", "B.C.", "BC", "CC", "DAY", "DDD", "DD", "DY", "D", "FF1", "FF2", "FF3", "FF4", "FF5", "FF6", "FX",
    "HH24", "HH12", "HH", "IDDD", "ID", "IW", "IYYY", "IYY", "IY", "I", "J", "MI", "MM", "MONTH", "MON", "MS", "OF", "P.M.", "PM",
    "Q", "RM", "SSSSS", "SSSS", "SS", "TZH", "TZM", "TZ", "US", "WW", "W", "Y,YYY", "YYYY", "YYY", "YY", "Y", "TM", "FM",
];
pub(super) const ROMAN_MONTHS: [&str; 12] = [
    "I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X", "XI", "XII",
];

pub(super) enum Item<'a> {
    Literal(char),
    Field {
        /// In capitals.
        code: &'static str,
        written: &'a str,
        is_padded: bool,
        /// `TH` or `th`.
        ordinal: Option<&'a str>,
    },
}

pub(super) fn items(mut pattern: &str) -> Vec<Item<'_>> {
    let (mut items, mut is_quoted, mut is_padded) = (Vec::new(), false, true);
    while let Some(first) = pattern.chars().next() {
        let is_spelled = |code: &&&str| {
            pattern.get(..code.len()).is_some_and(|start| {
                let is_lower = |text: &str| !text.bytes().any(|byte| byte.is_ascii_uppercase());
                start.eq_ignore_ascii_case(code)
                    && (start == **code
                        || is_lower(start)
                        || ["Day", "Dy", "Month", "Mon"].contains(&start))
            })
        };
        let Some(code) = CODES.iter().find(is_spelled).filter(|_| !is_quoted) else {
            pattern = &pattern[first.len_utf8()..];
            match (first, pattern.chars().next()) {
                ('"', _) => is_quoted = !is_quoted,
                ('\\', Some(next)) if is_quoted || next == '"' => {
                    items.push(Item::Literal(next));
                    pattern = &pattern[next.len_utf8()..];
                }
                _ => items.push(Item::Literal(first)),
            }
            continue;
        };
        let written;
        (written, pattern) = pattern.split_at(code.len());
        if ["FM", "TM"].contains(code) {
            is_padded = false;
            continue;
        }
        let ordinal = pattern
            .get(..2)
            .filter(|suffix| ["TH", "th"].contains(suffix));
        pattern = &pattern[ordinal.map_or(0, str::len)..];
        items.push(Item::Field {
            code,
            written,
            is_padded: std::mem::replace(&mut is_padded, true),
            ordinal,
        });
    }
    items
}

pub(crate) fn ordinal_suffix(digits: &str, is_upper: bool) -> String {
    let suffix = match digits.as_bytes() {
        [.., b'1', _] => "th",
        [.., b'1'] => "st",
        [.., b'2'] => "nd",
        [.., b'3'] => "rd",
        _ => "th",
    };
    if is_upper {
        suffix.to_uppercase()
    } else {
        suffix.to_owned()
    }
}

enum Shown {
    /// With its usual number of digits.
    Number(i64, usize),
    /// With its padded width. It takes the case of its code.
    Word(String, usize),
    Verbatim(String),
}

fn time_field(code: &str, micros: i64) -> Option<Shown> {
    let (hour, fraction) = (micros / HOUR, micros % SECOND);
    Some(match code {
        "HH24" => Shown::Number(hour, 2),
        "HH" | "HH12" => Shown::Number(if hour % 12 == 0 { 12 } else { hour % 12 }, 2),
        "MI" => Shown::Number(micros / MINUTE % 60, 2),
        "SS" => Shown::Number(micros / SECOND % 60, 2),
        "SSSS" | "SSSSS" => Shown::Number(micros / SECOND, 1),
        "MS" => Shown::Verbatim(format!("{:03}", fraction / 1000)),
        "US" => Shown::Verbatim(format!("{fraction:06}")),
        "AM" | "PM" => Shown::Word(if hour % 24 < 12 { "AM" } else { "PM" }.to_owned(), 0),
        "A.M." | "P.M." => Shown::Word(if hour % 24 < 12 { "A.M." } else { "P.M." }.to_owned(), 0),
        "FX" => Shown::Verbatim(String::new()),
        _ => {
            let digits: usize = code.strip_prefix("FF")?.parse().ok()?;
            Shown::Verbatim(format!(
                "{:0digits$}",
                fraction / 10i64.pow(6 - digits as u32)
            ))
        }
    })
}

fn year_field(code: &str, year: i64) -> Shown {
    match code.len() {
        5 => Shown::Verbatim(format!("{},{:03}", year / 1000, year % 1000)),
        4 => Shown::Number(year, 4),
        digits => Shown::Number(year % 10i64.pow(digits as u32), digits),
    }
}

fn moment_field(code: &str, instant: i64, zone: Option<Zone>) -> Result<Shown, Error> {
    let local = zone.unwrap_or_default().local(instant);
    let (date, east) = (civil(local)?.date(), (local - instant) / SECOND);
    let ((is_common, year), month, weekday) =
        (date.year_ce(), date.month0() as usize, date.weekday());
    let (number, word) = (
        |value: u32, digits| Shown::Number(value.into(), digits),
        |text: &str, width| Shown::Word(text.to_owned(), width),
    );
    let day_name = WEEKDAYS[weekday.num_days_from_sunday() as usize];
    Ok(match code {
        "Y,YYY" | "YYYY" | "YYY" | "YY" | "Y" => year_field(code, year.into()),
        "IYYY" | "IYY" | "IY" | "I" => year_field(
            code,
            Some(date.iso_week().year())
                .filter(|year| *year > 0)
                .unwrap_or(1 - date.iso_week().year())
                .into(),
        ),
        "AD" | "BC" => word(if is_common { "AD" } else { "BC" }, 0),
        "A.D." | "B.C." => word(if is_common { "A.D." } else { "B.C." }, 0),
        "CC" => Shown::Number(
            i64::from(year.div_ceil(100)) * if is_common { 1 } else { -1 },
            2,
        ),
        "MONTH" => word(MONTHS[month], 9),
        "MON" => word(&MONTHS[month][..3], 0),
        "RM" => word(ROMAN_MONTHS[month], 4),
        "DAY" => word(day_name, 9),
        "DY" => word(&day_name[..3], 0),
        "MM" => number(date.month(), 2),
        "Q" => number(date.quarter(), 1),
        "DDD" => number(date.ordinal(), 3),
        "DD" => number(date.day(), 2),
        "D" => number(weekday.number_from_sunday(), 1),
        "IDDD" => number(
            date.iso_week().week0() * 7 + weekday.number_from_monday(),
            3,
        ),
        "ID" => number(weekday.number_from_monday(), 1),
        "IW" => number(date.iso_week().week(), 2),
        "WW" => number(date.ordinal0() / 7 + 1, 2),
        "W" => number(date.day0() / 7 + 1, 1),
        "J" => Shown::Number(local.div_euclid(DAY) + 2_440_588, 1),
        "TZ" => word(
            &zone
                .map(|zone| zone.abbreviation_at(instant))
                .unwrap_or_default(),
            0,
        ),
        "OF" => Shown::Verbatim(offset_text(east / 60 * 60)),
        "TZH" => Shown::Verbatim(offset_text(east)[..3].to_owned()),
        "TZM" => Shown::Verbatim(format!("{:02}", east.abs() / 60 % 60)),
        _ => time_field(code, local.rem_euclid(DAY)).unwrap_or(Shown::Verbatim(code.to_owned())),
    })
}

fn write(pattern: &str, field: impl Fn(&str) -> Result<Shown, Error>) -> Result<String, Error> {
    let mut out = String::new();
    for item in items(pattern) {
        let Item::Field {
            code,
            written,
            is_padded,
            ordinal,
        } = item
        else {
            out.extend(if let Item::Literal(character) = item {
                Some(character)
            } else {
                None
            });
            continue;
        };
        out += &match field(code)? {
            Shown::Verbatim(text) => text,
            Shown::Number(value, digits) => {
                let text = format!(
                    "{value:0width$}",
                    width = if is_padded {
                        digits + usize::from(value < 0 && code != "DD")
                    } else {
                        0
                    }
                );
                format!(
                    "{text}{}",
                    ordinal
                        .map(|suffix| ordinal_suffix(&text, suffix == "TH"))
                        .unwrap_or_default()
                )
            }
            Shown::Word(word, width) => {
                let cased = match written {
                    _ if written == code => word.to_uppercase(),
                    _ if written.starts_with(char::is_uppercase) => word,
                    _ => word.to_lowercase(),
                };
                format!("{cased:0$}", if is_padded { width } else { 0 })
            }
        };
    }
    Ok(out)
}

/// `zone` is `None` for a timestamp without one.
pub(crate) fn format_moment(
    instant: i64,
    zone: Option<Zone>,
    pattern: &str,
) -> Result<String, Error> {
    write(pattern, |code| moment_field(code, instant, zone))
}

pub(crate) fn format_span(span: Span, pattern: &str) -> Result<String, Error> {
    write(pattern, |code| match code {
        "Y,YYY" | "YYYY" | "YYY" | "YY" | "Y" => Ok(year_field(code, (span.months / 12) as i64)),
        "MM" => Ok(Shown::Number((span.months % 12) as i64, 2)),
        "DD" => Ok(Shown::Number(span.days as i64, 2)),
        "DDD" => Ok(Shown::Number((span.months * 30 + span.days) as i64, 3)),
        _ => time_field(code, span.micros as i64).ok_or_else(|| {
            SqlState::INVALID_DATETIME_FORMAT
                .error("invalid format specification for an interval value")
        }),
    })
}
