//! Functions and operators on dates, times and intervals.

use bigdecimal::BigDecimal;
use chrono::NaiveDate;
use datafusion::arrow::datatypes::DataType;

use super::overload::Kind::*;
use super::overload::{Overload, define};
use super::row::Row;
use super::value::{Outcome, Value, give};
use crate::time::fields::{self, Unit};
use crate::time::interval::Span;
use crate::time::pattern_input::parse_by_pattern;
use crate::time::patterns::{format_moment, format_span};
use crate::time::{
    DAY, HOUR, MINUTE, Zone, civil, date_of, day_of, is_infinite, midnight, now, out_of_range,
    start_of_day,
};
use crate::{Error, SqlState};

/// The most items of a series that is made as one array.
const MOST_ITEMS: usize = 10_000_000;

/// The argument at `moment` after a span.
fn shifted(row: &Row, moment: usize, span: Span) -> Outcome {
    give(span.after(row.stamp(moment), row.zone_of(moment).unwrap_or_default())?)
}

fn time_after(time: i64, span: Span) -> Outcome {
    give((i128::from(time) + span.micros).rem_euclid(DAY.into()))
}

fn on_day(days: i32, span: Span) -> Outcome {
    give(span.after(start_of_day(days)?, Zone::UTC)?)
}

fn days_after(day: i32, days: i64) -> Outcome {
    match i64::from(day).saturating_add(days) {
        _ if day == i32::MAX || day == i32::MIN => give(day),
        later => date_of(later)
            .map(|_| later.into())
            .ok_or_else(|| out_of_range("date")),
    }
}

fn days_between(row: &Row) -> Outcome {
    Span::between(start_of_day(row.days(1))?, start_of_day(row.days(0))?)
        .and_then(|span| give(span.days))
}

/// The digits of the field that the first argument names, at its unit's scale.
fn field(row: &Row) -> Result<(Unit, Option<i128>), Error> {
    let unit = Unit::needed(row.text(0))?;
    let digits = match row.data_type(1) {
        DataType::Date32 if unit < Unit::Day || unit >= Unit::Zone => {
            return Err(unit.refused("date"));
        }
        DataType::Date32 => fields::of_timestamp(unit, start_of_day(row.days(1))?, None)?,
        DataType::Time64(_) => Some(fields::of_time(unit, row.time(1).into())?),
        DataType::Interval(_) => Some(fields::of_span(unit, row.span(1))?),
        _ => fields::of_timestamp(unit, row.stamp(1), row.zone_of(1))?,
    };
    Ok((unit, digits))
}

fn extract(row: &Row) -> Outcome {
    let (unit, digits) = field(row)?;
    match row.result {
        DataType::Decimal128(_, scale) if *scale == unit.scale() => give(digits),
        _ => give(digits.map(|digits| BigDecimal::new(digits.into(), unit.scale().into()))),
    }
}

fn date_part(row: &Row) -> Outcome {
    match field(row) {
        Err(error) if error.sqlstate() == SqlState::NUMERIC_VALUE_OUT_OF_RANGE => {
            give(f64::INFINITY.copysign(row.stamp(1) as f64))
        }
        outcome => outcome.and_then(|(unit, digits)| {
            give(digits.map(|digits| digits as f64 / 10f64.powi(unit.scale().into())))
        }),
    }
}

fn truncate(row: &Row) -> Outcome {
    let zone = if row.has(2) {
        Some(Zone::named(row.text(2))?)
    } else {
        row.zone_of(1)
    };
    give(fields::truncate(
        Unit::needed(row.text(0))?,
        row.stamp(1),
        zone.unwrap_or_default(),
    )?)
}

fn bin(row: &Row) -> Outcome {
    let (stride, moment, origin) = (row.span(0), row.stamp(1), row.stamp(2));
    match () {
        _ if is_infinite(moment) => give(moment),
        _ if is_infinite(origin) => Err(out_of_range("origin")),
        _ if stride.months != 0 => Err(SqlState::FEATURE_NOT_SUPPORTED
            .error("timestamps cannot be binned into intervals containing months or years")),
        _ if stride.length() <= 0 => {
            Err(SqlState::DATETIME_FIELD_OVERFLOW.error("stride must be greater than zero"))
        }
        _ => give(
            i128::from(moment)
                - (i128::from(moment) - i128::from(origin)).rem_euclid(stride.length()),
        ),
    }
}

fn age(row: &Row) -> Outcome {
    let zone = row.zone_of(0).unwrap_or_default();
    give(Span::age(
        zone.local(row.stamp(1)),
        zone.local(row.stamp(0)),
    )?)
}

fn made_date(row: &Row) -> Result<i64, Error> {
    let year = i32::try_from(row.int(0))
        .ok()
        .filter(|year| *year != 0)
        .map(|year| year + i32::from(year < 0));
    let date = || {
        NaiveDate::from_ymd_opt(
            year?,
            row.int(1).try_into().ok()?,
            row.int(2).try_into().ok()?,
        )
        .map(midnight)
    };
    date()
        .filter(|micros| civil(*micros).is_ok())
        .ok_or_else(|| out_of_range("date field value"))
}

fn made_time(row: &Row, first: usize) -> Result<i64, Error> {
    let (hour, minute, seconds) = (row.int(first), row.int(first + 1), row.float(first + 2));
    let is_valid =
        (0..=24).contains(&hour) && (0..60).contains(&minute) && (0.0..=60.0).contains(&seconds);
    let micros =
        is_valid.then(|| hour * HOUR + minute * MINUTE + (seconds * 1e6).round_ties_even() as i64);
    micros
        .filter(|micros| *micros <= DAY)
        .ok_or_else(|| out_of_range("time field value"))
}

fn made_instant(row: &Row) -> Outcome {
    let zone = match row.has(6).then(|| row.text(6)) {
        Some(offset) if offset.starts_with(['+', '-']) => Zone::of_arrow(offset),
        Some(name) => Zone::named(name)?,
        None => row.zone,
    };
    give(zone.instant(made_date(row)? + made_time(row, 3)?))
}

fn made_interval(row: &Row) -> Outcome {
    let [years, months, weeks, days, hours, minutes] = [0, 1, 2, 3, 4, 5]
        .map(|position| i128::from(row.optional(position, Row::int).unwrap_or(0)));
    let seconds = Some(row.optional(6, Row::float).unwrap_or(0.0))
        .filter(|seconds| seconds.abs() < 1e19)
        .ok_or_else(|| out_of_range("interval"))?;
    give(Span {
        months: years * 12 + months,
        days: weeks * 7 + days,
        micros: hours * i128::from(HOUR)
            + minutes * i128::from(MINUTE)
            + (seconds * 1e6).round_ties_even() as i128,
    })
}

fn from_epoch(row: &Row) -> Outcome {
    let micros = ((row.float(0) - 946_684_800.0) * 1e6).round_ties_even() as i64;
    match row.float(0) {
        seconds if seconds.is_infinite() => give(micros),
        seconds if seconds.is_nan() => Err(out_of_range("timestamp")),
        _ => civil(micros.saturating_add(946_684_800_000_000))
            .and_then(|moment| give(moment.and_utc().timestamp_micros())),
    }
}

fn to_char(row: &Row) -> Outcome {
    let is_shown = !is_infinite(row.stamp(0)) && !row.text(1).is_empty();
    give(
        is_shown
            .then(|| format_moment(row.stamp(0), row.zone_of(0), row.text(1)))
            .transpose()?,
    )
}

fn series(row: &Row) -> Outcome {
    let (mut next, end, step, mut items) = (row.stamp(0), row.stamp(1), row.span(2), Vec::new());
    if step.length() == 0 {
        return Err(SqlState::INVALID_PARAMETER_VALUE.error("step size cannot equal zero"));
    }
    while if step.length() > 0 {
        next <= end
    } else {
        next >= end
    } {
        if items.len() == MOST_ITEMS || is_infinite(next) {
            return Err(SqlState::PROGRAM_LIMIT_EXCEEDED.error(format!(
                "a series of timestamps can have {MOST_ITEMS} items"
            )));
        }
        items.push(Value::from(next));
        next = step.after(next, row.zone_of(0).unwrap_or_default())?;
    }
    Ok(Value::List(items))
}

fn spans<'a>(row: &'a Row) -> impl DoubleEndedIterator<Item = Span> + 'a {
    (0..row.len()).filter_map(|position| row.optional(position, Row::span))
}

fn fixed_zone(row: &Row) -> Result<Zone, Error> {
    let span = Some(row.span(0))
        .filter(|span| span.months == 0 && span.days == 0)
        .and_then(|span| i32::try_from(span.micros / 1_000_000).ok());
    span.map(Zone::east).ok_or_else(|| {
        SqlState::INVALID_PARAMETER_VALUE
            .error("an interval time zone must not include months or days")
    })
}

#[rustfmt::skip]
pub(super) fn all() -> Vec<Overload> {
    vec![
        define("operator+", &[Interval, Interval], Interval, |row| give(row.span(0) + row.span(1))),
        define("operator+", &[Date, Int], Date, |row| days_after(row.days(0), row.int(1))),
        define("operator+", &[Int, Date], Date, |row| days_after(row.days(1), row.int(0))),
        define("operator+", &[Date, Interval], Stamp, |row| on_day(row.days(0), row.span(1))),
        define("operator+", &[Interval, Date], Stamp, |row| on_day(row.days(1), row.span(0))),
        define("operator+", &[Stamp, Interval], Stamp, |row| shifted(row, 0, row.span(1))),
        define("operator+", &[Interval, Stamp], Stamp, |row| shifted(row, 1, row.span(0))),
        define("operator+", &[StampTz, Interval], StampTz, |row| shifted(row, 0, row.span(1))),
        define("operator+", &[Interval, StampTz], StampTz, |row| shifted(row, 1, row.span(0))),
        define("operator+", &[Time, Interval], Time, |row| time_after(row.time(0), row.span(1))),
        define("operator+", &[Interval, Time], Time, |row| time_after(row.time(1), row.span(0))),
        define("operator-", &[Date, Date], Int, days_between),
        define("operator-", &[Date, Int], Date, |row| days_after(row.days(0), row.int(1).saturating_neg())),
        define("operator-", &[Stamp, Stamp], Interval, |row| give(Span::between(row.stamp(1), row.stamp(0))?)),
        define("operator-", &[StampTz, StampTz], Interval, |row| give(Span::between(row.stamp(1), row.stamp(0))?)),
        define("operator-", &[Time, Time], Interval, |row| give(Span::of_micros(row.time(0) - row.time(1)))),
        define("operator-", &[Interval, Interval], Interval, |row| give(row.span(0) + -row.span(1))),
        define("operator-", &[Date, Interval], Stamp, |row| on_day(row.days(0), -row.span(1))),
        define("operator-", &[Stamp, Interval], Stamp, |row| shifted(row, 0, -row.span(1))),
        define("operator-", &[StampTz, Interval], StampTz, |row| shifted(row, 0, -row.span(1))),
        define("operator-", &[Time, Interval], Time, |row| time_after(row.time(0), -row.span(1))),
        define("operator*", &[Interval, Float], Interval, |row| give(row.span(0).scaled(|part| part * row.float(1))?)),
        define("operator*", &[Float, Interval], Interval, |row| give(row.span(1).scaled(|part| part * row.float(0))?)),
        define("operator/", &[Interval, Float], Interval, |row| give(row.span(0).divided(row.float(1))?)),
        // The other end of a period of OVERLAPS.
        define("period_end", &[Stamp, Stamp], Stamp, |row| give(row.has(1).then(|| row.stamp(1)))).taking_nulls(),
        define("period_end", &[StampTz, StampTz], StampTz, |row| give(row.has(1).then(|| row.stamp(1)))).taking_nulls(),
        define("period_end", &[Date, Date], Date, |row| give(row.has(1).then(|| row.days(1)))).taking_nulls(),
        define("period_end", &[Time, Time], Time, |row| give(row.has(1).then(|| row.time(1)))).taking_nulls(),
        define("period_end", &[Stamp, Interval], Stamp, |row| shifted(row, 0, row.span(1))),
        define("period_end", &[StampTz, Interval], StampTz, |row| shifted(row, 0, row.span(1))),
        define("period_end", &[Time, Interval], Time, |row| time_after(row.time(0), row.span(1))),
        define("order_key", &[Interval], Scaled(0), |row| give(row.span(0).length())),
        // The dates next to a timestamp, so that a column of dates is compared as it is stored.
        define("last_date_until", &[Stamp], Date, |row| give(day_of(row.stamp(0)))),
        define("first_date_from", &[Stamp], Date, |row| give(day_of(if is_infinite(row.stamp(0)) { row.stamp(0) } else { row.stamp(0).saturating_add(DAY - 1) }))),

        define("extract", &[Text, Date], OfUnit, extract),
        define("extract", &[Text, StampTz], OfUnit, extract),
        define("extract", &[Text, Stamp], OfUnit, extract),
        define("extract", &[Text, Time], OfUnit, extract),
        define("extract", &[Text, Interval], OfUnit, extract),
        define("date_part", &[Text, StampTz], Float, date_part),
        define("date_part", &[Text, Stamp], Float, date_part),
        define("date_part", &[Text, Time], Float, date_part),
        define("date_part", &[Text, Interval], Float, date_part),
        define("date_trunc", &[Text, StampTz, Text], StampTz, truncate).needing(2),
        define("date_trunc", &[Text, Stamp], Stamp, truncate),
        define("date_trunc", &[Text, Interval], Interval, |row| give(fields::truncate_span(Unit::needed(row.text(0))?, row.span(1))?)),
        define("date_bin", &[Interval, Stamp, Stamp], Stamp, bin),
        define("date_bin", &[Interval, StampTz, StampTz], StampTz, bin),
        define("age", &[Stamp, Stamp], Interval, age),
        define("age", &[StampTz, StampTz], Interval, age),
        define("justify_hours", &[Interval], Interval, |row| give(row.span(0).with_whole_days())),
        define("justify_days", &[Interval], Interval, |row| give(row.span(0).with_whole_months())),
        define("justify_interval", &[Interval], Interval, |row| give(row.span(0).justified())),
        define("greatest", &[Time], Time, |row| give((0..row.len()).filter_map(|position| row.optional(position, Row::time)).max())).repeating().taking_nulls(),
        define("least", &[Time], Time, |row| give((0..row.len()).filter_map(|position| row.optional(position, Row::time)).min())).repeating().taking_nulls(),
        define("greatest", &[Interval], Interval, |row| give(spans(row).rev().max_by_key(|span| span.length()))).repeating().taking_nulls(),
        define("least", &[Interval], Interval, |row| give(spans(row).min_by_key(|span| span.length()))).repeating().taking_nulls(),
        define("isfinite", &[StampTz], Bool, |row| give(!is_infinite(row.stamp(0)))),
        define("isfinite", &[Interval], Bool, |_| give(true)),

        define("make_date", &[Int, Int, Int], Date, |row| give(day_of(made_date(row)?))),
        define("make_time", &[Int, Int, Float], Time, |row| give(made_time(row, 0)?)),
        define("make_timestamp", &[Int, Int, Int, Int, Int, Float], Stamp, |row| give(made_date(row)? + made_time(row, 3)?)),
        define("make_timestamptz", &[Int, Int, Int, Int, Int, Float, Text], StampTz, made_instant).needing(6),
        define("make_interval", &[Int, Int, Int, Int, Int, Int, Float], Interval, made_interval).needing(0),
        define("timezone", &[Text, StampTz], Stamp, |row| give(Zone::named(row.text(0))?.local(row.stamp(1)))),
        define("timezone", &[Text, Stamp], StampTz, |row| give(Zone::named(row.text(0))?.instant(row.stamp(1)))),
        define("timezone", &[Interval, StampTz], Stamp, |row| give(fixed_zone(row)?.local(row.stamp(1)))),
        define("timezone", &[Interval, Stamp], StampTz, |row| give(fixed_zone(row)?.instant(row.stamp(1)))),
        define("clock_timestamp", &[], StampTz, |_| give(now())).volatile(),
        define("generate_series", &[Stamp, Stamp, Interval], Of(&Stamp), series),
        define("generate_series", &[StampTz, StampTz, Interval], Of(&StampTz), series),

        define("to_char", &[StampTz, Text], Text, to_char),
        define("to_char", &[Stamp, Text], Text, to_char),
        define("to_char", &[Interval, Text], Text, |row| give(Some(format_span(row.span(0), row.text(1))?).filter(|_| !row.text(1).is_empty()))),
        define("to_date", &[Text, Text], Date, |row| give(day_of(parse_by_pattern(row.text(0), row.text(1))?.0))),
        define("to_timestamp", &[Text, Text], StampTz, |row| parse_by_pattern(row.text(0), row.text(1)).and_then(|(local, zone)| give(zone.unwrap_or(row.zone).instant(local)))),
        define("to_timestamp", &[Float], StampTz, from_epoch),
    ]
}
