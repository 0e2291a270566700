//! Writes dates, times, timestamps and intervals.

use std::fmt::{self, Write};
use std::sync::Arc;

use chrono::Datelike;
use datafusion::arrow::array::{ArrayRef, AsArray};

use datafusion::arrow::compute::{max, min};
use datafusion::arrow::datatypes::{
    DataType, Date32Type, DurationMicrosecondType, IntervalMonthDayNano, IntervalMonthDayNanoType,
    TimeUnit, TimestampMicrosecondType,
};

use crate::Error;
use crate::cast::checked_cast;
use crate::time::{DAY, SECOND, Zone, date_of, day_of, offset_text, out_of_range};

/// Refuses dates and timestamps too far off to be written.
pub(crate) fn check_calendar(array: &ArrayRef) -> Result<(), Error> {
    let is_valid =
        |days: i32| days == i32::MAX || days == i32::MIN || date_of(days.into()).is_some();
    let is_finite = |days: Option<i32>| days.is_none_or(|days| date_of(days.into()).is_some());
    let are_valid = if let Some(dates) = array.as_primitive_opt::<Date32Type>() {
        [min(dates), max(dates)].into_iter().all(is_finite) || dates.iter().flatten().all(is_valid)
    } else if let Some(moments) = array.as_primitive_opt::<TimestampMicrosecondType>() {
        [min(moments), max(moments)]
            .into_iter()
            .all(|micros| is_finite(micros.map(day_of)))
            || moments.iter().flatten().map(day_of).all(is_valid)
    } else {
        true
    };
    if are_valid {
        Ok(())
    } else {
        Err(out_of_range("date"))
    }
}

fn infinity(days: i32) -> Option<&'static str> {
    match days {
        i32::MAX => Some("infinity"),
        i32::MIN => Some("-infinity"),
        _ => None,
    }
}

/// Writes the day and returns what must follow the whole value.
fn write_day(days: i64, out: &mut String) -> Result<&'static str, fmt::Error> {
    let date = date_of(days).ok_or(fmt::Error)?;
    let (common_era, year) = date.year_ce();
    write!(out, "{year:04}-{:02}-{:02}", date.month(), date.day())?;
    Ok(if common_era { "" } else { " BC" })
}

pub(super) fn write_date(days: i32, out: &mut String) -> fmt::Result {
    if let Some(word) = infinity(days) {
        return out.write_str(word);
    }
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

pub(super) fn write_timestamp(instant: i64, zone: Option<Zone>, out: &mut String) -> fmt::Result {
    if let Some(word) = infinity(day_of(instant)) {
        return out.write_str(word);
    }
    let local = zone.unwrap_or_default().local(instant);
    let era = write_day(local.div_euclid(DAY), out)?;
    out.push(' ');
    write_time(local.rem_euclid(DAY), out)?;
    match zone {
        Some(Zone::UTC) => out.push_str("+00"),
        Some(_) => out.push_str(&offset_text((local - instant) / SECOND)),
        None => {}
    }
    out.write_str(era)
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
