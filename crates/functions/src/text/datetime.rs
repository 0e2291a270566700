//! The text forms of dates, times, timestamps and intervals. Instants are shown in UTC.

use std::fmt::{self, Write};
use std::sync::Arc;

use chrono::{DateTime, Datelike, NaiveDate, Offset, TimeZone};
use datafusion::arrow::array::timezone::Tz;
use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::arrow::compute::kernels::cast_utils::parse_interval_month_day_nano;
use datafusion::arrow::compute::{max, min};
use datafusion::arrow::datatypes::{
    DataType, Date32Type, DurationMicrosecondType, IntervalMonthDayNano, IntervalMonthDayNanoType,
    TimeUnit, TimestampMicrosecondType,
};

use crate::cast::checked_cast;
use crate::{Error, SqlState};

const SECOND: i64 = 1_000_000;
const DAY: i64 = 86_400 * SECOND;
const DAYS_BEFORE_1970: i32 = 719_163;

/// Refuses dates and timestamps too far off to be written, such as other systems' "infinity".
pub(crate) fn check_calendar(array: &ArrayRef) -> Result<(), Error> {
    let days = if let Some(dates) = array.as_primitive_opt::<Date32Type>() {
        [min(dates), max(dates)].map(|days| days.map(i64::from))
    } else if let Some(timestamps) = array.as_primitive_opt::<TimestampMicrosecondType>() {
        [min(timestamps), max(timestamps)].map(|micros| micros.map(|micros| micros.div_euclid(DAY)))
    } else {
        return Ok(());
    };
    match days
        .into_iter()
        .flatten()
        .all(|days| date_of(days).is_some())
    {
        true => Ok(()),
        false => Err(SqlState::DATETIME_FIELD_OVERFLOW.error("date out of range")),
    }
}

fn date_of(days: i64) -> Option<NaiveDate> {
    NaiveDate::from_num_days_from_ce_opt(i32::try_from(days + i64::from(DAYS_BEFORE_1970)).ok()?)
}

/// Writes the day and returns what must follow the whole value.
fn write_day(days: i64, out: &mut String) -> Result<&'static str, fmt::Error> {
    let date = date_of(days).ok_or(fmt::Error)?;
    let (common_era, year) = date.year_ce();
    write!(out, "{year:04}-{:02}-{:02}", date.month(), date.day())?;
    Ok(if common_era { "" } else { " BC" })
}

pub(super) fn write_date(days: i32, out: &mut String) -> fmt::Result {
    let era = write_day(days.into(), out)?;
    out.write_str(era)
}

pub(super) fn write_time(micros: i64, out: &mut String) -> fmt::Result {
    let (seconds, fraction) = (micros / SECOND, micros % SECOND);
    write!(
        out,
        "{:02}:{:02}:{:02}",
        seconds / 3600,
        seconds / 60 % 60,
        seconds % 60
    )?;
    if fraction != 0 {
        write!(out, ".{fraction:06}")?;
        out.truncate(out.trim_end_matches('0').len());
    }
    Ok(())
}

pub(super) fn write_timestamp(micros: i64, zone: &str, out: &mut String) -> fmt::Result {
    let era = write_day(micros.div_euclid(DAY), out)?;
    out.push(' ');
    write_time(micros.rem_euclid(DAY), out)?;
    write!(out, "{zone}{era}")
}

pub(super) fn write_interval(interval: IntervalMonthDayNano, out: &mut String) -> fmt::Result {
    let start = out.len();
    let mut after_negative = false;
    let units = [
        (interval.months / 12, "year"),
        (interval.months % 12, "mon"),
        (interval.days, "day"),
    ];
    for (count, unit) in units.into_iter().filter(|(count, _)| *count != 0) {
        let gap = if out.len() > start { " " } else { "" };
        let sign = if after_negative && count > 0 { "+" } else { "" };
        let plural = if count == 1 { "" } else { "s" };
        write!(out, "{gap}{sign}{count} {unit}{plural}")?;
        after_negative = count < 0;
    }
    let micros = interval.nanoseconds / 1000;
    if micros == 0 && out.len() > start {
        return Ok(());
    }
    out.push_str(if out.len() > start { " " } else { "" });
    out.push_str(match (micros < 0, after_negative) {
        (true, _) => "-",
        (false, true) => "+",
        (false, false) => "",
    });
    write_time(micros.abs(), out)
}

/// Splits off whole days, as the difference of two timestamps does in PostgreSQL.
pub(crate) fn durations_as_intervals(durations: &ArrayRef) -> Result<ArrayRef, Error> {
    let micros = checked_cast(durations, &DataType::Duration(TimeUnit::Microsecond))?;
    let intervals = micros
        .as_primitive::<DurationMicrosecondType>()
        .unary::<_, IntervalMonthDayNanoType>(|micros| {
            IntervalMonthDayNano::new(0, (micros / DAY) as i32, micros % DAY * 1000)
        });
    Ok(Arc::new(intervals))
}

fn number(digits: &str) -> Option<i64> {
    let plausible =
        (1..=9).contains(&digits.len()) && digits.bytes().all(|byte| byte.is_ascii_digit());
    plausible.then(|| digits.parse().ok())?
}

/// A date, and the time of day and zone that may follow it.
struct Moment<'a> {
    days: i32,
    micros: i64,
    zone: &'a str,
}

fn parse_moment(text: &str) -> Option<Moment<'_>> {
    let (text, before_christ) = match text.strip_suffix(" BC") {
        Some(text) => (text, true),
        None => (text, false),
    };
    let (date, rest) = text.split_once([' ', 'T']).unwrap_or((text, ""));
    let (year, month, day) = match date.split_once(['-', '/']) {
        Some((year, rest)) => rest
            .split_once(['-', '/'])
            .map(|(month, day)| (year, month, day))?,
        None if date.len() == 8 => (date.get(..4)?, date.get(4..6)?, date.get(6..)?),
        None => return None,
    };
    // A shorter year could as well be a day or a month.
    let year = number(year).filter(|value| year.len() >= 4 && *value > 0)? as i32;
    let year = if before_christ { 1 - year } else { year };
    let date = NaiveDate::from_ymd_opt(year, number(month)? as u32, number(day)? as u32)?;

    let rest = rest.trim_start();
    let clock_end = rest.find(|next: char| !matches!(next, '0'..='9' | ':' | '.'));
    let (clock, zone) = rest.split_at(clock_end.unwrap_or(rest.len()));
    Some(Moment {
        days: date.num_days_from_ce() - DAYS_BEFORE_1970,
        micros: if clock.is_empty() {
            0
        } else {
            parse_time(clock)?
        },
        zone: zone.trim_start(),
    })
}

impl Moment<'_> {
    fn local_micros(&self) -> Option<i64> {
        i64::from(self.days)
            .checked_mul(DAY)?
            .checked_add(self.micros)
    }

    fn seconds_east(&self) -> Option<i64> {
        if matches!(self.zone, "" | "Z" | "z") {
            return Some(0);
        }
        let zone: Tz = self.zone.parse().ok()?;
        let local = DateTime::from_timestamp_micros(self.local_micros()?)?.naive_utc();
        // A time that the clocks skip is read with the offset from before they changed.
        let offset = zone
            .offset_from_local_datetime(&local)
            .latest()
            .or_else(|| {
                let day_before = local.checked_sub_days(chrono::Days::new(1))?;
                zone.offset_from_local_datetime(&day_before).latest()
            })?;
        Some(offset.fix().local_minus_utc().into())
    }
}

pub(super) fn parse_date(text: &str) -> Option<i32> {
    let moment = parse_moment(text)?;
    moment.seconds_east().map(|_| moment.days)
}

/// Without `with_zone`, a zone in the text is checked and then ignored.
pub(super) fn parse_timestamp(text: &str, with_zone: bool) -> Option<i64> {
    let moment = parse_moment(text)?;
    let east = moment.seconds_east()?;
    moment
        .local_micros()?
        .checked_sub(if with_zone { east * SECOND } else { 0 })
}

pub(super) fn parse_time(text: &str) -> Option<i64> {
    parse_clock(text).filter(|micros| *micros <= DAY)
}

/// `hours:minutes[:seconds[.fraction]]`, with any number of hours.
fn parse_clock(text: &str) -> Option<i64> {
    let (hours, rest) = text.split_once(':')?;
    let (minutes, seconds) = rest.split_once(':').unwrap_or((rest, "0"));
    let (seconds, fraction) = seconds.split_once('.').unwrap_or((seconds, ""));
    let (minutes, seconds) = (number(minutes)?, number(seconds)?);
    if minutes > 59 || seconds > 60 || !fraction.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let tenths_of_micros = (fraction.bytes().chain(std::iter::repeat(b'0')).take(7))
        .fold(0, |sum, digit| sum * 10 + i64::from(digit - b'0'));
    Some((number(hours)? * 3600 + minutes * 60 + seconds) * SECOND + (tenths_of_micros + 5) / 10)
}

pub(super) fn parse_interval(text: &str) -> Option<IntervalMonthDayNano> {
    // Arrow reads the units but not a clock, such as the end of `1 day 02:30:00`.
    let (clocks, units): (Vec<&str>, Vec<&str>) =
        text.split_whitespace().partition(|word| word.contains(':'));
    let units: Vec<&str> = units
        .iter()
        .map(|word| word.trim_start_matches('+'))
        .collect();
    let mut interval = match (units.as_slice(), clocks.len()) {
        ([], 1) => IntervalMonthDayNano::ZERO,
        ([count], 0) if count.parse::<f64>().is_ok() => {
            parse_interval_month_day_nano(&format!("{count} seconds")).ok()?
        }
        ([count], 1) if count.parse::<i32>().is_ok() => {
            IntervalMonthDayNano::new(0, count.parse().ok()?, 0)
        }
        ([_, ..], 0 | 1) => parse_interval_month_day_nano(&units.join(" ")).ok()?,
        _ => return None,
    };
    if let Some(clock) = clocks.first() {
        let nanos_per_micro = if clock.starts_with('-') { -1000 } else { 1000 };
        let micros = parse_clock(clock.strip_prefix(['-', '+']).unwrap_or(clock))?;
        interval.nanoseconds = interval
            .nanoseconds
            .checked_add(micros.checked_mul(nanos_per_micro)?)?;
    }
    Some(interval)
}
