//! Arithmetic on intervals, and on timestamps with them.

use chrono::{Datelike, Months, NaiveDateTime, Timelike};
use datafusion::arrow::datatypes::IntervalMonthDayNano;

use super::{DAY, SECOND, Zone, civil, is_infinite, out_of_range};
use crate::{Error, SqlState};

/// Wider than what is stored, so that only the end of a computation needs a check.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Span {
    pub months: i128,
    pub days: i128,
    pub micros: i128,
}

const WIDE_DAY: i128 = DAY as i128;

impl From<IntervalMonthDayNano> for Span {
    fn from(interval: IntervalMonthDayNano) -> Self {
        Self {
            months: interval.months.into(),
            days: interval.days.into(),
            micros: (interval.nanoseconds / 1000).into(),
        }
    }
}

impl std::ops::Add for Span {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            months: self.months + other.months,
            days: self.days + other.days,
            micros: self.micros + other.micros,
        }
    }
}

impl std::ops::Neg for Span {
    type Output = Self;

    fn neg(self) -> Self {
        Self {
            months: -self.months,
            days: -self.days,
            micros: -self.micros,
        }
    }
}

impl Span {
    pub(crate) fn of_micros(micros: impl Into<i128>) -> Self {
        Self {
            micros: micros.into(),
            ..Self::default()
        }
    }

    pub(crate) fn stored(self) -> Result<IntervalMonthDayNano, Error> {
        let narrow = || {
            Some(IntervalMonthDayNano::new(
                self.months.try_into().ok()?,
                self.days.try_into().ok()?,
                self.micros.checked_mul(1000)?.try_into().ok()?,
            ))
        };
        narrow().ok_or_else(|| out_of_range("interval"))
    }

    /// What intervals compare by: a month is 30 days, and a day 24 hours.
    pub(crate) fn length(self) -> i128 {
        (self.months * 30 + self.days) * WIDE_DAY + self.micros
    }

    /// Fractions of months go to days, and those of days to the time.
    pub(crate) fn scaled(self, scale: impl Fn(f64) -> f64) -> Result<Self, Error> {
        let [months, days, micros] =
            [self.months, self.days, self.micros].map(|part| scale(part as f64));
        if ![months, days, micros].iter().all(|part| part.abs() < 1e19) {
            return Err(out_of_range("interval"));
        }
        let to_micro = |value: f64| (value * 1e6).round_ties_even() / 1e6;
        let spilled_days = to_micro(months.fract() * 30.0);
        let seconds = to_micro((days.fract() + spilled_days.fract()) * 86400.0);
        let carried = (seconds / 86400.0).trunc();
        let micros = (micros + (seconds - carried * 86400.0) * 1e6).round_ties_even();
        Ok(Self {
            months: months as i128,
            days: days as i128 + carried as i128 + spilled_days as i128,
            micros: micros as i128,
        })
    }

    pub(crate) fn divided(self, divisor: f64) -> Result<Self, Error> {
        if divisor == 0.0 {
            Err(SqlState::DIVISION_BY_ZERO.error("division by zero"))
        } else {
            self.scaled(|part| part / divisor)
        }
    }

    pub(crate) fn with_whole_days(self) -> Self {
        let time = self.days * WIDE_DAY + self.micros;
        Self {
            days: time / WIDE_DAY,
            micros: time % WIDE_DAY,
            ..self
        }
    }

    pub(crate) fn with_whole_months(self) -> Self {
        let days = self.months * 30 + self.days;
        Self {
            months: days / 30,
            days: days % 30,
            ..self
        }
    }

    pub(crate) fn justified(self) -> Self {
        Self::of_micros(self.length())
            .with_whole_days()
            .with_whole_months()
    }

    /// Months and days are those of the zone's calendar.
    pub(crate) fn after(self, mut instant: i64, zone: Zone) -> Result<i64, Error> {
        let too_far = || out_of_range("timestamp");
        if is_infinite(instant) {
            return Ok(instant);
        }
        if self.months != 0 {
            let (local, months) = (
                civil(zone.local(instant))?,
                Months::new(
                    self.months
                        .unsigned_abs()
                        .try_into()
                        .map_err(|_| too_far())?,
                ),
            );
            let moved = if self.months < 0 {
                local.checked_sub_months(months)
            } else {
                local.checked_add_months(months)
            };
            instant = zone.instant(moved.ok_or_else(too_far)?.and_utc().timestamp_micros());
        }
        let add = |start: i64, micros: i128| {
            i64::try_from(i128::from(start) + micros)
                .ok()
                .filter(|sum| civil(*sum).is_ok())
                .ok_or_else(too_far)
        };
        if self.days != 0 {
            instant = zone.instant(add(zone.local(instant), self.days * WIDE_DAY)?);
        }
        add(instant, self.micros)
    }

    pub(crate) fn between(start: i64, end: i64) -> Result<Self, Error> {
        if is_infinite(start) || is_infinite(end) {
            return Err(
                SqlState::DATETIME_FIELD_OVERFLOW.error("cannot subtract infinite timestamps")
            );
        }
        Ok(Self::of_micros(i128::from(end) - i128::from(start)).with_whole_days())
    }

    /// In years, months and days of the calendar, between two local times.
    pub(crate) fn age(start: i64, end: i64) -> Result<Self, Error> {
        if end < start {
            return Self::age(end, start).map(|age| -age);
        }
        let (start, end) = (civil(start)?, civil(end)?);
        let parts = |moment: NaiveDateTime| Self {
            months: i128::from(moment.year()) * 12 + i128::from(moment.month()),
            days: moment.day().into(),
            micros: (i64::from(moment.num_seconds_from_midnight()) * SECOND
                + i64::from(moment.nanosecond() / 1000))
            .into(),
        };
        let mut age = parts(end) + -parts(start);
        if age.micros < 0 {
            (age.micros, age.days) = (age.micros + WIDE_DAY, age.days - 1);
        }
        if age.days < 0 {
            (age.days, age.months) = (
                age.days + i128::from(start.num_days_in_month()),
                age.months - 1,
            );
        }
        Ok(age)
    }
}
