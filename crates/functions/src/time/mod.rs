//! The calendar, time zones and intervals. A date counts days from 1970, and a timestamp microseconds.

pub(crate) mod fields;
pub(crate) mod interval;
pub(crate) mod interval_input;
pub(crate) mod moment_input;
pub(crate) mod pattern_input;
pub(crate) mod patterns;
mod zone;

use chrono::{DateTime, NaiveDate, NaiveDateTime};
pub use zone::Zone;
pub(crate) use zone::offset_text;

use crate::{Error, SqlState};

pub(crate) const SECOND: i64 = 1_000_000;
pub(crate) const MINUTE: i64 = 60 * SECOND;
pub(crate) const HOUR: i64 = 60 * MINUTE;
pub(crate) const DAY: i64 = 24 * HOUR;
/// PostgreSQL's calendar starts on 24 November 4714 BC.
const FIRST_DAY: i64 = -2_440_588;

pub(crate) const MONTHS: [&str; 12] = [
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
];
pub(crate) const WEEKDAYS: [&str; 7] = [
    "Sunday",
    "Monday",
    "Tuesday",
    "Wednesday",
    "Thursday",
    "Friday",
    "Saturday",
];

/// `infinity` and `-infinity` are the greatest and the least number, for dates too.
pub(crate) fn is_infinite(micros: i64) -> bool {
    micros == i64::MAX || micros == i64::MIN
}

pub(crate) fn now() -> i64 {
    DateTime::<chrono::Utc>::from(std::time::SystemTime::now()).timestamp_micros()
}

pub(crate) fn out_of_range(what: &str) -> Error {
    SqlState::DATETIME_FIELD_OVERFLOW.error(format!("{what} out of range"))
}

pub(crate) fn date_of(days: i64) -> Option<NaiveDate> {
    NaiveDate::from_epoch_days(i32::try_from(days).ok().filter(|_| days >= FIRST_DAY)?)
}

pub(crate) fn civil(micros: i64) -> Result<NaiveDateTime, Error> {
    let moment = DateTime::from_timestamp_micros(micros).filter(|_| micros >= FIRST_DAY * DAY);
    moment
        .map(|moment| moment.naive_utc())
        .ok_or_else(|| out_of_range("timestamp"))
}

pub(crate) fn midnight(date: NaiveDate) -> i64 {
    i64::from(date.to_epoch_days()) * DAY
}

pub(crate) fn start_of_day(days: i32) -> Result<i64, Error> {
    match days {
        i32::MAX => Ok(i64::MAX),
        i32::MIN => Ok(i64::MIN),
        _ => date_of(days.into())
            .map(midnight)
            .ok_or_else(|| out_of_range("date")),
    }
}

pub(crate) fn day_of(micros: i64) -> i32 {
    match micros {
        i64::MAX => i32::MAX,
        i64::MIN => i32::MIN,
        _ => micros.div_euclid(DAY) as i32,
    }
}
