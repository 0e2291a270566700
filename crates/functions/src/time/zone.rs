//! Time zones, by name, abbreviation or offset.

use chrono::{Offset, TimeZone};
use chrono_tz::Tz;
use datafusion::common::config::ConfigOptions;

use super::{DAY, SECOND, civil, is_infinite};
use crate::{Error, SqlState};

/// With their minutes east of Greenwich.
#[rustfmt::skip]
const ABBREVIATIONS: [(&str, i32); 40] = [
    ("Z", 0), ("ZULU", 0), ("UT", 0), ("UTC", 0), ("GMT", 0), ("WET", 0), ("BST", 60), ("CET", 60), ("MET", 60), ("WAT", 60),
    ("CEST", 120), ("EET", 120), ("IST", 120), ("SAST", 120), ("EEST", 180), ("MSK", 180), ("EAT", 180), ("HKT", 480),
    ("SGT", 480), ("AWST", 480), ("JST", 540), ("KST", 540), ("ACST", 570), ("AEST", 600), ("AEDT", 660), ("NZST", 720),
    ("NZDT", 780), ("BRT", -180), ("ADT", -180), ("AST", -240), ("EDT", -240), ("EST", -300), ("CDT", -300), ("CST", -360),
    ("MDT", -360), ("MST", -420), ("PDT", -420), ("PST", -480), ("AKST", -540), ("HST", -600),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Zone(Rule);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Rule {
    SecondsEast(i32),
    Named(Tz),
}

impl Default for Zone {
    fn default() -> Self {
        Self::UTC
    }
}

/// `+5`, `-0530` or `+05:30:00`, in seconds with that sign.
pub(super) fn signed_offset(text: &str) -> Option<i32> {
    let digits = text.strip_prefix(['+', '-']).unwrap_or(text);
    let parts: Vec<&str> = match digits.len() {
        3 | 4 if !digits.contains(':') => {
            <[&str; 2]>::from(digits.split_at_checked(digits.len() - 2)?).to_vec()
        }
        _ => digits.split(':').collect(),
    };
    let number = |(part, limit): (&&str, u8)| {
        part.parse::<u8>()
            .ok()
            .filter(|number| *number < limit && !part.starts_with('+'))
            .map(i32::from)
    };
    let numbers = parts
        .iter()
        .zip([16, 60, 60])
        .map(number)
        .collect::<Option<Vec<_>>>()
        .filter(|_| parts.len() <= 3)?;
    Some(
        numbers
            .iter()
            .zip([3600, 60, 1])
            .map(|(number, unit)| number * unit)
            .sum::<i32>()
            * if text.starts_with('-') { -1 } else { 1 },
    )
}

impl Zone {
    pub const UTC: Self = Self(Rule::SecondsEast(0));

    pub(crate) fn east(seconds: i32) -> Self {
        Self(Rule::SecondsEast(seconds))
    }

    fn of_place(name: &str) -> Option<Self> {
        let found = name.parse().ok().or_else(|| {
            chrono_tz::TZ_VARIANTS
                .iter()
                .find(|zone| zone.name().eq_ignore_ascii_case(name))
                .copied()
        })?;
        Some(if matches!(found, Tz::UTC | Tz::Etc__UTC) {
            Self::UTC
        } else {
            Self(Rule::Named(found))
        })
    }

    /// As in POSIX, the offset in `UTC+3` or `+3` counts westwards.
    fn of_posix(name: &str) -> Option<Self> {
        signed_offset(name.trim_start_matches(|letter: char| letter.is_ascii_alphabetic()))
            .map(|west| Self::east(-west))
    }

    /// As `AT TIME ZONE` reads it.
    pub(crate) fn named(name: &str) -> Result<Self, Error> {
        let abbreviated = ABBREVIATIONS
            .iter()
            .find(|(known, _)| known.eq_ignore_ascii_case(name))
            .map(|(_, minutes)| Self::east(minutes * 60));
        let found = abbreviated
            .or_else(|| Self::of_place(name))
            .or_else(|| Self::of_posix(name));
        found.ok_or_else(|| {
            SqlState::INVALID_PARAMETER_VALUE.error(format!("time zone \"{name}\" not recognized"))
        })
    }

    /// As `SET TIME ZONE` reads it, where a bare number is hours east. Also takes what [`Self::shown`] gives.
    pub fn of_setting(name: &str) -> Option<Self> {
        let found = match name.parse::<f64>() {
            Ok(hours) => (hours.abs() < 16.0).then(|| Self::east((hours * 3600.0) as i32)),
            Err(_) if name.eq_ignore_ascii_case("z") || name.eq_ignore_ascii_case("local") => {
                Some(Self::UTC)
            }
            Err(_) => Self::of_place(name).or_else(|| Self::of_posix(name.rsplit('>').next()?)),
        };
        found.filter(|zone| !matches!(zone.0, Rule::SecondsEast(seconds) if seconds % 60 != 0))
    }

    pub fn shown(self) -> String {
        match self.0 {
            Rule::SecondsEast(0) => "UTC".to_owned(),
            Rule::SecondsEast(seconds) => format!(
                "<{}>{}",
                offset_text(seconds.into()),
                offset_text((-seconds).into())
            ),
            Rule::Named(zone) => zone.name().to_owned(),
        }
    }

    /// As Arrow names it.
    pub fn arrow_name(self) -> String {
        match self.0 {
            Rule::SecondsEast(seconds) => format!(
                "{}{:02}:{:02}",
                if seconds < 0 { '-' } else { '+' },
                seconds.abs() / 3600,
                seconds.abs() / 60 % 60
            ),
            Rule::Named(zone) => zone.name().to_owned(),
        }
    }

    pub(crate) fn of_arrow(name: &str) -> Self {
        signed_offset(name)
            .map(Self::east)
            .or_else(|| Self::of_place(name))
            .unwrap_or_default()
    }

    pub(crate) fn of_session(options: &ConfigOptions) -> Self {
        match options.execution.time_zone.as_deref() {
            None | Some(crate::sql_type::UTC) => Self::UTC,
            Some(name) => Self::of_arrow(name),
        }
    }

    /// In seconds east, at that instant.
    pub(crate) fn offset_at(self, instant: i64) -> i64 {
        match self.0 {
            Rule::SecondsEast(seconds) => seconds.into(),
            Rule::Named(zone) => civil(within_rules(instant)).map_or(0, |utc| {
                zone.offset_from_utc_datetime(&utc)
                    .fix()
                    .local_minus_utc()
                    .into()
            }),
        }
    }

    pub(crate) fn abbreviation_at(self, instant: i64) -> String {
        match (self.0, civil(within_rules(instant))) {
            (Rule::Named(zone), Ok(utc)) => zone.offset_from_utc_datetime(&utc).to_string(),
            (Rule::SecondsEast(0), _) => "UTC".to_owned(),
            _ => offset_text(self.offset_at(instant)),
        }
    }

    /// What its clocks show at that instant.
    pub(crate) fn local(self, instant: i64) -> i64 {
        if is_infinite(instant) {
            instant
        } else {
            instant.saturating_add(self.offset_at(instant) * SECOND)
        }
    }

    /// A time that the clocks repeat is the later one. One that they skip has the offset from before.
    pub(crate) fn instant(self, local: i64) -> i64 {
        if is_infinite(local) {
            return local;
        }
        let under = |offset: i64| local.saturating_sub(offset * SECOND);
        let [before, after] =
            [-DAY, DAY].map(|distance| self.offset_at(local.saturating_add(distance)));
        under(if self.offset_at(under(after)) == after {
            after
        } else {
            before
        })
    }
}

/// The tables end in 2099. The calendar repeats every 400 years, and nearly every 28.
fn within_rules(instant: i64) -> i64 {
    const LAST: i64 = 47_000 * DAY;
    if instant < LAST {
        return instant;
    }
    let Ok(moment) = civil(instant) else {
        return LAST;
    };
    use chrono::Datelike;
    let is_alike = |other: &chrono::NaiveDateTime| {
        other.weekday() == moment.weekday() && other.date().leap_year() == moment.date().leap_year()
    };
    (2070..2099)
        .filter_map(|year| moment.with_year(year))
        .find(is_alike)
        .map_or(LAST, |other| other.and_utc().timestamp_micros())
}

/// `+02`, `-03:30` or `+00:53:28`.
pub(crate) fn offset_text(seconds: i64) -> String {
    let size = seconds.abs();
    let whole = format!(
        "{}{:02}:{:02}:{:02}",
        if seconds < 0 { '-' } else { '+' },
        size / 3600,
        size / 60 % 60,
        size % 60
    );
    whole[..if size % 60 != 0 {
        9
    } else if size % 3600 != 0 {
        6
    } else {
        3
    }]
        .to_owned()
}
