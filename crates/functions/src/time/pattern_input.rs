//! `to_date` and `to_timestamp`.

use std::collections::HashMap;

use chrono::{Days, NaiveDate, Weekday};

use super::patterns::{Item, ROMAN_MONTHS, items};
use super::{HOUR, MINUTE, MONTHS, SECOND, WEEKDAYS, Zone, date_of, midnight};
use crate::{Error, SqlState};

/// The value of each field, by the first of the codes that mean it.
type Fields = HashMap<&'static str, i64>;

fn invalid(rest: &str, code: &str) -> Error {
    SqlState::INVALID_DATETIME_FORMAT.error(format!(
        "invalid value \"{}\" for \"{code}\"",
        rest.chars().take(code.len()).collect::<String>()
    ))
}

/// The longest of `names` that comes next.
fn take_name<'a>(
    rest: &mut &str,
    code: &str,
    names: impl Iterator<Item = &'a str>,
) -> Result<i64, Error> {
    let starts = |(_, name): &(i64, &str)| {
        rest.get(..name.len())
            .is_some_and(|start| start.eq_ignore_ascii_case(name))
    };
    let (position, name) = (0..)
        .zip(names)
        .filter(starts)
        .max_by_key(|(_, name)| name.len())
        .ok_or_else(|| invalid(rest, code))?;
    *rest = &rest[name.len()..];
    Ok(position)
}

/// With `width`, it has exactly that many digits, as another number follows at once. Also returns how many it has.
fn take_number(rest: &mut &str, code: &str, width: Option<usize>) -> Result<(i64, usize), Error> {
    let sign = usize::from(rest.starts_with(['-', '+']));
    let digits = rest
        .bytes()
        .skip(sign)
        .take_while(u8::is_ascii_digit)
        .take(width.unwrap_or(usize::MAX))
        .count();
    if digits == 0 || width.is_some_and(|width| digits < width) {
        return Err(invalid(rest, code));
    }
    let text;
    (text, *rest) = rest.split_at(sign + digits);
    let value = text.parse::<i32>().map_err(|_| {
        SqlState::DATETIME_FIELD_OVERFLOW.error(format!(
            "value for \"{code}\" in source string is out of range"
        ))
    })?;
    Ok((value.into(), digits))
}

/// Its usual number of digits, if it is a number.
fn width_of(code: &str) -> Option<usize> {
    Some(match code {
        "HH24" | "HH12" | "TZH" | "TZM" => 2,
        "US" => 6,
        "MS" | "IDDD" => 3,
        "ID" => 1,
        "J" => 7,
        "SSSS" => 5,
        _ if code.starts_with("FF") => code[2..].parse().ok()?,
        _ if code.contains('.')
            || [
                "AD", "BC", "AM", "PM", "DAY", "DY", "MONTH", "MON", "RM", "FX", "TZ", "OF",
                "Y,YYY",
            ]
            .contains(&code) =>
        {
            return None;
        }
        _ => code.len(),
    })
}

fn take_field(
    rest: &mut &str,
    code: &'static str,
    is_tight: bool,
) -> Result<(&'static str, i64), Error> {
    let short = |names: &'static [&'static str]| names.iter().map(|name| &name[..3]);
    let Some(width) = width_of(code) else {
        return Ok(match code {
            "MONTH" => ("MM", take_name(rest, code, MONTHS.into_iter())? + 1),
            "MON" => ("MM", take_name(rest, code, short(&MONTHS))? + 1),
            "RM" => ("MM", take_name(rest, code, ROMAN_MONTHS.into_iter())? + 1),
            "DAY" => ("D", take_name(rest, code, WEEKDAYS.into_iter())? + 1),
            "DY" => ("D", take_name(rest, code, short(&WEEKDAYS))? + 1),
            "AM" | "PM" | "A.M." | "P.M." => (
                "PM",
                take_name(rest, code, ["AM", "PM", "A.M.", "P.M."].into_iter())? % 2,
            ),
            "AD" | "BC" | "A.D." | "B.C." => (
                "BC",
                take_name(rest, code, ["AD", "BC", "A.D.", "B.C."].into_iter())? % 2,
            ),
            "FX" => (code, 0),
            _ => {
                return Err(SqlState::FEATURE_NOT_SUPPORTED.error(format!(
                    "formatting field \"{code}\" is only supported in to_char"
                )));
            }
        });
    };
    let (value, digits) = take_number(rest, code, is_tight.then_some(width))?;
    // A short year is the one nearest to 2020.
    let year = match value {
        _ if digits >= 4 || width == 4 => value,
        0..70 | 100..520 => value + 2000,
        70..100 => value + 1900,
        _ => value + 1000,
    };
    Ok(match code {
        "YYYY" | "YYY" | "YY" | "Y" => ("YYYY", year),
        "IYYY" | "IYY" | "IY" | "I" => ("IYYY", year),
        "HH12" => ("HH", value),
        "SSSSS" => ("SSSS", value),
        "MS" => ("MS", value * 10i64.pow(3u32.saturating_sub(digits as u32))),
        _ if code == "US" || code.starts_with("FF") => {
            ("US", value * 10i64.pow(6u32.saturating_sub(digits as u32)))
        }
        _ => (code, value),
    })
}

fn read_fields(text: &str, pattern: &str) -> Result<Fields, Error> {
    let (mut rest, mut fields, items) = (text, Fields::new(), items(pattern));
    let is_separator = |next: char| !next.is_alphanumeric();
    for (position, item) in items.iter().enumerate() {
        match item {
            _ if rest.trim_start().is_empty() => break,
            Item::Literal(written) if is_separator(*written) => {
                let precedes_sign = matches!(
                    items.get(position + 1),
                    Some(Item::Field { code: "TZH", .. })
                );
                rest = if *written == ' ' || position == 0 {
                    rest
                } else {
                    rest.trim_start()
                };
                rest = rest
                    .strip_prefix(|next: char| {
                        is_separator(next) && !(precedes_sign && "+-".contains(next))
                    })
                    .unwrap_or(rest);
            }
            Item::Literal(_) => rest = rest.strip_prefix(|_| true).unwrap_or(rest),
            Item::Field {
                code,
                is_padded,
                ordinal,
                ..
            } => {
                let is_tight = *is_padded
                    && ordinal.is_none()
                    && matches!(items.get(position + 1), Some(Item::Field { code, .. }) if width_of(code).is_some() && *code != "TZH");
                rest = rest.trim_start();
                let is_negative = rest.starts_with('-');
                let (field, value) = take_field(&mut rest, code, is_tight)?;
                if fields
                    .insert(field, value)
                    .is_some_and(|earlier| earlier != value)
                {
                    return Err(SqlState::INVALID_DATETIME_FORMAT.error(format!(
                        "conflicting values for \"{code}\" field in formatting string"
                    )));
                }
                fields
                    .extend((field == "TZH").then_some(("sign", if is_negative { -1 } else { 1 })));
                rest = ordinal.and_then(|_| rest.get(2..)).unwrap_or(rest);
            }
        }
    }
    Ok(fields)
}

fn date_in(fields: &Fields) -> Option<NaiveDate> {
    let given = |code: &str| fields.get(code).copied().filter(|value| *value != 0);
    let or_one = |code: &str| u32::try_from(given(code).unwrap_or(1)).ok();
    let year = given("YYYY")
        .or(given("IYYY"))
        .or(given("CC").map(|century| century * 100 - 99))
        .unwrap_or(0);
    let year = if given("BC").is_some() { -year } else { year };
    let year = i32::try_from(year + i64::from(year < 0)).ok()?;
    let after = |start: NaiveDate, days: u32| start.checked_add_days(Days::new(days.into()));
    match (
        given("J"),
        given("IW").or(given("IDDD")),
        given("DDD"),
        given("WW"),
    ) {
        (Some(julian), ..) => date_of(julian - 2_440_588),
        (_, Some(_), ..) => after(
            NaiveDate::from_isoywd_opt(year, 1, Weekday::Mon)?,
            (or_one("IW")? - 1)
                .checked_mul(7)?
                .checked_add(or_one("ID")? - 1 + or_one("IDDD")? - 1)?,
        ),
        (_, _, Some(_), _) => NaiveDate::from_yo_opt(year, or_one("DDD")?),
        (.., Some(_)) => after(
            NaiveDate::from_yo_opt(year, 1)?,
            (or_one("WW")? - 1).checked_mul(7)?,
        ),
        _ => NaiveDate::from_ymd_opt(
            year,
            or_one("MM")?,
            given("W").map_or(or_one("DD"), |week| u32::try_from(week * 7 - 6).ok())?,
        ),
    }
}

/// The local time, and the zone if the text has one.
pub(crate) fn parse_by_pattern(text: &str, pattern: &str) -> Result<(i64, Option<Zone>), Error> {
    let fields = read_fields(text, pattern)?;
    let (too_large, value) = (
        || {
            SqlState::DATETIME_FIELD_OVERFLOW
                .error(format!("date/time field value out of range: \"{text}\""))
        },
        |code: &str| fields.get(code).copied(),
    );
    let hour = match (value("HH").or(value("HH24")), value("HH").or(value("PM"))) {
        (Some(hour @ 1..=12), Some(_)) => hour % 12 + value("PM").unwrap_or(0) * 12,
        (Some(hour), Some(_)) => {
            return Err(SqlState::INVALID_DATETIME_FORMAT
                .error(format!("hour \"{hour}\" is invalid for the 12-hour clock")));
        }
        (hour, _) => hour.unwrap_or(0),
    };
    let mut time = (0..24)
        .contains(&hour)
        .then_some(hour * HOUR)
        .ok_or_else(too_large)?;
    for (code, limit, micros) in [
        ("MI", 60, MINUTE),
        ("SS", 60, SECOND),
        ("SSSS", 86_400, SECOND),
        ("MS", 1000, 1000),
        ("US", SECOND, 1),
    ] {
        time += Some(value(code).unwrap_or(0))
            .filter(|part| (0..limit).contains(part))
            .ok_or_else(too_large)?
            * micros;
    }
    let east = value("TZH").map(|hours| {
        (hours.abs() * 3600 + value("TZM").unwrap_or(0) * 60) * value("sign").unwrap_or(1)
    });
    let zone = east
        .map(|east| {
            (east.abs() < 16 * 3600)
                .then(|| Zone::east(east as i32))
                .ok_or_else(too_large)
        })
        .transpose()?;
    Ok((
        midnight(date_in(&fields).ok_or_else(too_large)?) + time,
        zone,
    ))
}
