//! Reads dates, times and timestamps as PostgreSQL does with its default order, month before day.

use chrono::NaiveDate;

use super::zone::signed_offset;
use super::{DAY, HOUR, MINUTE, MONTHS, SECOND, WEEKDAYS, Zone, civil, day_of, midnight, now};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Flaw {
    Syntax,
    Range,
    Zone,
}

use Flaw::{Range, Syntax};

#[derive(Default)]
struct Parts<'a> {
    numbers: Vec<&'a str>,
    month: Option<u32>,
    /// With nothing after it to say otherwise, a number of six digits is a time.
    has_date: bool,
    micros: Option<i64>,
    is_afternoon: Option<bool>,
    is_before_christ: bool,
    zone: Option<Zone>,
    /// Such as `today`, in local microseconds.
    named_day: Option<i64>,
}

fn number(digits: &str) -> Result<i64, Flaw> {
    match digits.bytes().all(|byte| byte.is_ascii_digit()) && !digits.is_empty() {
        true => digits.parse::<i32>().map(i64::from).or(Err(Range)),
        false => Err(Syntax),
    }
}

/// The microseconds in the digits after a point.
pub(super) fn fraction(digits: &str) -> Result<i64, Flaw> {
    let value: f64 = format!("0.{digits}0")
        .parse()
        .ok()
        .filter(|_| digits.bytes().all(|byte| byte.is_ascii_digit()))
        .ok_or(Syntax)?;
    Ok((value * 1e6).round_ties_even() as i64)
}

/// `hours:minutes[:seconds[.fraction]]` with any number of hours, or `minutes:seconds.fraction`.
pub(super) fn clock(text: &str) -> Result<i64, Flaw> {
    let (whole, digits) = text
        .split_once('.')
        .map_or((text, None), |(whole, digits)| (whole, Some(digits)));
    let (hours, minutes, seconds) = match whole.split(':').collect::<Vec<_>>()[..] {
        [minutes, seconds] if digits.is_some() => ("0", minutes, seconds),
        [hours, minutes] => (hours, minutes, "0"),
        [hours, minutes, seconds] => (hours, minutes, seconds),
        _ => return Err(Syntax),
    };
    let (hours, minutes, seconds) = (number(hours)?, number(minutes)?, number(seconds)?);
    if minutes > 59 || seconds > 60 {
        return Err(Range);
    }
    Ok(hours * HOUR + minutes * MINUTE + seconds * SECOND + digits.map_or(Ok(0), fraction)?)
}

fn position_among(names: &[&str], word: &str) -> Option<u32> {
    let starts = |name: &&str| {
        word.len() >= 3
            && name
                .get(..word.len())
                .is_some_and(|start| start.eq_ignore_ascii_case(word))
    };
    names
        .iter()
        .position(starts)
        .map(|position| position as u32)
}

fn once<T>(place: &mut Option<T>, value: T) -> Result<(), Flaw> {
    place.replace(value).map_or(Ok(()), |_| Err(Syntax))
}

impl<'a> Parts<'a> {
    fn of(mut rest: &'a str, session: Zone, is_time: bool) -> Result<Self, Flaw> {
        let mut parts = Self {
            has_date: is_time,
            ..Self::default()
        };
        loop {
            rest = rest.trim_start_matches(|next: char| next.is_ascii_whitespace() || next == ',');
            let run = |belongs: fn(char) -> bool| {
                rest.split_at(rest.find(|next| !belongs(next)).unwrap_or(rest.len()))
            };
            let (digits, word) = (
                run(|next| next.is_ascii_digit()),
                run(|next| next.is_ascii_alphabetic()),
            );
            rest = match rest.as_bytes() {
                [] => return Ok(parts),
                [b'0'..=b'9', ..] if digits.1.starts_with(':') => {
                    let (text, after) = run(|next| matches!(next, '0'..='9' | ':' | '.'));
                    once(&mut parts.micros, clock(text)?).map(|()| after)?
                }
                [b'0'..=b'9', ..] => parts.add_digits(digits.0, digits.1)?,
                [b'+' | b'-', b'0'..=b'9', ..] if parts.micros.is_some() || parts.has_date => {
                    let end = rest[1..]
                        .find(|next| !matches!(next, '0'..='9' | ':'))
                        .map_or(rest.len(), |at| at + 1);
                    once(
                        &mut parts.zone,
                        Zone::east(signed_offset(&rest[..end]).ok_or(Flaw::Zone)?),
                    )
                    .map(|()| &rest[end..])?
                }
                [b'-' | b'/' | b'.', next, ..]
                    if !parts.has_date
                        && next.is_ascii_alphanumeric()
                        && (parts.month.is_some() || !parts.numbers.is_empty()) =>
                {
                    &rest[1..]
                }
                _ if word.0.is_empty() => return Err(Syntax),
                _ if parts.add_word(word.0, session)? => word.1.strip_prefix('.').unwrap_or(word.1),
                _ => {
                    let (name, after) =
                        run(|next| next.is_ascii_alphanumeric() || "/_+-:".contains(next));
                    once(&mut parts.zone, Zone::named(name).or(Err(Syntax))?).map(|()| after)?
                }
            };
        }
    }

    /// Returns the text that is left.
    fn add_digits(&mut self, digits: &'a str, after: &'a str) -> Result<&'a str, Flaw> {
        match (digits.len(), self.has_date) {
            (4 | 6, true) => once(
                &mut self.micros,
                clock(&format!(
                    "{}:{}:{:0>2}",
                    &digits[..2],
                    &digits[2..4],
                    &digits[4..]
                ))?,
            )?,
            (_, true) => return Err(Syntax),
            (length @ (6 | 8), _)
                if self.numbers.is_empty()
                    && self.month.is_none()
                    && !after.starts_with(['-', '/']) =>
            {
                let [year, month, day] = [
                    &digits[..length - 4],
                    &digits[length - 4..length - 2],
                    &digits[length - 2..],
                ];
                self.numbers = if length == 8 {
                    vec![year, month, day]
                } else {
                    vec![month, day, year]
                };
            }
            _ => self.numbers.push(digits),
        }
        self.has_date |= self.numbers.len() + usize::from(self.month.is_some()) == 3;
        Ok(after)
    }

    /// Returns false if it could only be a zone.
    fn add_word(&mut self, word: &str, session: Zone) -> Result<bool, Flaw> {
        let today = || i64::from(day_of(session.local(now()))) * DAY;
        match word.to_ascii_lowercase().as_str() {
            "t" | "at" | "on" | "ad" => {}
            "bc" => self.is_before_christ = true,
            half @ ("am" | "pm") => once(&mut self.is_afternoon, half == "pm")?,
            "allballs" => once(&mut self.micros, 0)?,
            "yesterday" => once(&mut self.named_day, today() - DAY)?,
            "today" => once(&mut self.named_day, today())?,
            "tomorrow" => once(&mut self.named_day, today() + DAY)?,
            _ if position_among(&WEEKDAYS, word).is_some() => {}
            _ => match position_among(&MONTHS, word) {
                Some(month) => once(&mut self.month, month + 1)?,
                None => return Ok(false),
            },
        }
        self.has_date |=
            self.named_day.is_some() || (self.month.is_some() && self.numbers.len() == 2);
        Ok(true)
    }

    fn midnight(&self) -> Result<i64, Flaw> {
        let (year, month, day) = match (&self.numbers[..], self.month, self.named_day) {
            ([], None, Some(day)) => return Ok(day),
            ([year, month, day], None, None) if year.len() > 2 => (*year, number(month)?, *day),
            ([month, day, year], None, None) => (*year, number(month)?, *day),
            ([year, day], Some(month), None) if year.len() > 2 => (*year, month.into(), *day),
            ([day, year], Some(month), None) => (*year, month.into(), *day),
            _ => return Err(Syntax),
        };
        let year = match (number(year)?, year.len() <= 2, self.is_before_christ) {
            (year @ 70.., true, false) => 1900 + year,
            (year, true, false) => 2000 + year,
            (0, ..) => return Err(Range),
            (year, _, true) => 1 - year,
            (year, ..) => year,
        };
        let micros =
            NaiveDate::from_ymd_opt(year as i32, month as u32, number(day)? as u32).map(midnight);
        micros.filter(|micros| civil(*micros).is_ok()).ok_or(Range)
    }

    fn time(&self) -> Result<i64, Flaw> {
        match (self.micros.unwrap_or(0), self.is_afternoon) {
            (micros, None) if micros <= DAY => Ok(micros),
            (micros, Some(is_afternoon)) if micros < 13 * HOUR => {
                Ok(micros % (12 * HOUR) + i64::from(is_afternoon) * 12 * HOUR)
            }
            _ => Err(Range),
        }
    }
}

/// `2025-03-14`, perhaps with a time to the second, which is what most values are.
fn quickly(text: &str) -> Option<i64> {
    let digits = |at: usize, length: usize| {
        text.as_bytes()
            .get(at..at + length)?
            .iter()
            .try_fold(0, |sum, byte| {
                byte.is_ascii_digit()
                    .then(|| sum * 10 + u32::from(byte - b'0'))
            })
    };
    let time = match text.as_bytes() {
        [_, _, _, _, b'-', _, _, b'-', _, _] => 0,
        [
            _,
            _,
            _,
            _,
            b'-',
            _,
            _,
            b'-',
            _,
            _,
            b' ' | b'T',
            _,
            _,
            b':',
            _,
            _,
            b':',
            _,
            _,
        ] => {
            let [hour, minute, second] = [(11, 24), (14, 60), (17, 60)]
                .map(|(at, limit)| digits(at, 2).filter(|number| *number < limit));
            i64::from(hour? * 3600 + minute? * 60 + second?) * SECOND
        }
        _ => return None,
    };
    Some(
        midnight(NaiveDate::from_ymd_opt(
            digits(0, 4).filter(|year| *year > 0)? as i32,
            digits(5, 2)?,
            digits(8, 2)?,
        )?) + time,
    )
}

/// The local day and time of day, and the zone if the text has one.
fn moment(text: &str, session: Zone) -> Result<(i64, i64, Option<Zone>), Flaw> {
    if let Some(micros) = quickly(text) {
        return Ok((micros, 0, None));
    }
    Ok(match text.to_ascii_lowercase().as_str() {
        "infinity" | "+infinity" => (i64::MAX, 0, None),
        "-infinity" => (i64::MIN, 0, None),
        "epoch" => (0, 0, Some(Zone::UTC)),
        "now" => (
            session.local(now()),
            0,
            Some(Zone::east(session.offset_at(now()) as i32)),
        ),
        _ => {
            let parts = Parts::of(text, session, false)?;
            (parts.midnight()?, parts.time()?, parts.zone)
        }
    })
}

pub(crate) fn parse_date(text: &str, session: Zone) -> Result<i32, Flaw> {
    Ok(day_of(moment(text, session)?.0))
}

/// Without `with_zone`, a zone in the text is checked and then ignored.
pub(crate) fn parse_timestamp(text: &str, with_zone: bool, session: Zone) -> Result<i64, Flaw> {
    let (day, time, zone) = moment(text, session)?;
    Ok(if with_zone {
        zone.unwrap_or(session).instant(day + time)
    } else {
        day + time
    })
}

pub(crate) fn parse_time(text: &str, session: Zone) -> Result<i64, Flaw> {
    if text.eq_ignore_ascii_case("now") {
        return Ok(session.local(now()).rem_euclid(DAY));
    }
    let is_dated = text
        .split(':')
        .next()
        .is_some_and(|start| start.contains(['-', '/']) && text.contains(':'));
    let parts = Parts::of(text, session, !is_dated).or_else(|_| Parts::of(text, session, false))?;
    parts.micros.ok_or(Syntax).and_then(|_| parts.time())
}
