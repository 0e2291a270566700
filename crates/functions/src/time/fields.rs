//! `extract` and `date_trunc`.

use chrono::{Datelike, NaiveDate};

use super::interval::Span;
use super::{DAY, HOUR, MINUTE, SECOND, Zone, civil, is_infinite, midnight, out_of_range};
use crate::{Error, SqlState};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Unit {
    Microsecond,
    Millisecond,
    Second,
    Minute,
    Hour,
    Day,
    Week,
    Month,
    Quarter,
    Year,
    Decade,
    Century,
    Millennium,
    Epoch,
    Julian,
    IsoYear,
    DayOfWeek,
    IsoDayOfWeek,
    DayOfYear,
    Zone,
    ZoneHour,
    ZoneMinute,
}

use Unit::*;

impl Unit {
    pub(crate) fn named(name: &str) -> Option<Self> {
        if name.bytes().any(|byte| byte.is_ascii_uppercase()) {
            return Self::named(&name.to_ascii_lowercase());
        }
        Some(match name {
            "microsecond" | "microseconds" | "us" | "usec" | "usecs" => Microsecond,
            "millisecond" | "milliseconds" | "ms" | "msec" | "msecs" => Millisecond,
            "second" | "seconds" | "s" | "sec" | "secs" => Second,
            "minute" | "minutes" | "m" | "min" | "mins" => Minute,
            "hour" | "hours" | "h" | "hr" | "hrs" => Hour,
            "day" | "days" | "d" => Day,
            "week" | "weeks" | "w" => Week,
            "month" | "months" | "mon" | "mons" => Month,
            "quarter" | "qtr" => Quarter,
            "year" | "years" | "y" | "yr" | "yrs" => Year,
            "decade" | "decades" => Decade,
            "century" | "centuries" | "c" => Century,
            "millennium" | "millennia" | "millenniums" => Millennium,
            "epoch" => Epoch,
            "julian" => Julian,
            "isoyear" => IsoYear,
            "dow" => DayOfWeek,
            "isodow" => IsoDayOfWeek,
            "doy" => DayOfYear,
            "timezone" => Self::Zone,
            "timezone_hour" => ZoneHour,
            "timezone_minute" => ZoneMinute,
            _ => return None,
        })
    }

    pub(crate) fn needed(name: &str) -> Result<Self, Error> {
        Self::named(name).ok_or_else(|| {
            SqlState::INVALID_PARAMETER_VALUE.error(format!("unit \"{name}\" not recognized"))
        })
    }

    pub(crate) fn refused(self, type_name: &str) -> Error {
        SqlState::FEATURE_NOT_SUPPORTED.error(format!(
            "unit \"{}\" not supported for type {type_name}",
            format!("{self:?}").to_lowercase()
        ))
    }

    /// The digits that its values have after the point.
    pub(crate) fn scale(self) -> i8 {
        match self {
            Millisecond => 3,
            Second | Epoch | Julian => 6,
            _ => 0,
        }
    }

    fn micros(self) -> Option<i64> {
        [1, 1000, SECOND, MINUTE, HOUR, DAY]
            .get(self as usize)
            .copied()
    }
}

/// Like the others, it gives the value times ten to the unit's scale.
pub(crate) fn of_time(unit: Unit, micros: i128) -> Result<i128, Error> {
    Ok(match unit {
        Microsecond | Millisecond | Second => micros % i128::from(MINUTE),
        Minute => micros / i128::from(MINUTE) % 60,
        Hour => micros / i128::from(HOUR),
        Epoch => micros,
        _ => return Err(unit.refused("time without time zone")),
    })
}

/// There is no year 0.
fn from_one(year: i64, length: i64) -> i64 {
    if year > 0 {
        (year + length - 1) / length
    } else {
        -((length - year) / length)
    }
}

/// `zone` is `None` for a timestamp without one. An infinite timestamp has no fields.
pub(crate) fn of_timestamp(
    unit: Unit,
    instant: i64,
    zone: Option<Zone>,
) -> Result<Option<i128>, Error> {
    if is_infinite(instant) {
        return match unit {
            Year | Decade | Century | Millennium | Epoch | Julian | IsoYear => {
                Err(SqlState::NUMERIC_VALUE_OUT_OF_RANGE
                    .error("a numeric cannot be infinite")
                    .with_detail("date_part gives a float, which can"))
            }
            _ => Ok(None),
        };
    }
    let local = zone.unwrap_or_default().local(instant);
    let (date, east) = (civil(local)?.date(), (local - instant) / SECOND);
    let year = i64::from(date.year());
    Ok(Some(i128::from(match unit {
        Microsecond | Millisecond | Second | Minute | Hour => {
            return of_time(unit, local.rem_euclid(DAY).into()).map(Some);
        }
        Day => date.day().into(),
        Week => date.iso_week().week().into(),
        Month => date.month().into(),
        Quarter => date.quarter().into(),
        Year => from_one(year, 1),
        Decade => year.div_euclid(10),
        Century => from_one(year, 100),
        Millennium => from_one(year, 1000),
        Epoch => instant,
        Julian => (local + 43_200).div_euclid(86_400) + 2_440_588 * SECOND,
        IsoYear => from_one(date.iso_week().year().into(), 1),
        DayOfWeek => date.weekday().num_days_from_sunday().into(),
        IsoDayOfWeek => date.weekday().number_from_monday().into(),
        DayOfYear => date.ordinal().into(),
        Unit::Zone | ZoneHour | ZoneMinute if zone.is_none() => {
            return Err(unit.refused("timestamp without time zone"));
        }
        Unit::Zone => east,
        ZoneHour => east / 3600,
        ZoneMinute => east / 60 % 60,
    })))
}

pub(crate) fn of_span(unit: Unit, span: Span) -> Result<i128, Error> {
    let years = span.months / 12;
    Ok(match unit {
        Microsecond | Millisecond | Second | Minute | Hour => return of_time(unit, span.micros),
        Day => span.days,
        Month => span.months % 12,
        Quarter => span.months % 12 / 3 + 1,
        Year => years,
        Decade => years / 10,
        Century => years / 100,
        Millennium => years / 1000,
        // A year counts as 365.25 days.
        Epoch => span.length() + years * 126 * i128::from(HOUR),
        _ => return Err(unit.refused("interval")),
    })
}

pub(crate) fn truncate(unit: Unit, instant: i64, zone: Zone) -> Result<i64, Error> {
    if unit >= Unit::Zone {
        return Err(unit.refused("timestamp"));
    } else if unit > Millennium {
        return Err(SqlState::INVALID_PARAMETER_VALUE.error(unit.refused("timestamp").message()));
    } else if is_infinite(instant) {
        return Ok(instant);
    }
    let local = zone.local(instant);
    match unit.micros() {
        // The offset is kept, which matters in the hour that the clocks repeat.
        Some(micros) if unit < Day => return Ok(instant - local.rem_euclid(micros)),
        Some(micros) => return Ok(zone.instant(local - local.rem_euclid(micros))),
        None => {}
    }
    let date = civil(local)?.date();
    let first = |year: i32, month: u32| NaiveDate::from_ymd_opt(year, month, 1);
    let start = match unit {
        Week => date.checked_sub_days(chrono::Days::new(
            date.weekday().num_days_from_monday().into(),
        )),
        Month => first(date.year(), date.month()),
        Quarter => first(date.year(), date.month0() / 3 * 3 + 1),
        Year => first(date.year(), 1),
        Decade => first(date.year().div_euclid(10) * 10, 1),
        Century => first((date.year() - 1).div_euclid(100) * 100 + 1, 1),
        _ => first((date.year() - 1).div_euclid(1000) * 1000 + 1, 1),
    };
    start
        .map(|start| zone.instant(midnight(start)))
        .ok_or_else(|| out_of_range("timestamp"))
}

pub(crate) fn truncate_span(unit: Unit, span: Span) -> Result<Span, Error> {
    let months = match unit {
        Day => return Ok(Span { micros: 0, ..span }),
        Microsecond | Millisecond | Second | Minute | Hour => {
            return Ok(Span {
                micros: span.micros - span.micros % i128::from(unit.micros().unwrap_or(1)),
                ..span
            });
        }
        Month => 1,
        Quarter => 3,
        Year => 12,
        Decade => 120,
        Century => 1200,
        Millennium => 12_000,
        Epoch | Julian | IsoYear | DayOfWeek | IsoDayOfWeek | DayOfYear => {
            return Err(SqlState::INVALID_PARAMETER_VALUE.error(unit.refused("interval").message()));
        }
        _ => return Err(unit.refused("interval")),
    };
    Ok(Span {
        months: span.months - span.months % months,
        ..Span::default()
    })
}
