//! Dates and times in their usual spellings.

use chrono::NaiveDate;

const SECOND: i64 = 1_000_000;
pub(super) const DAY: i64 = 86_400 * SECOND;
const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] = [
    "monday",
    "tuesday",
    "wednesday",
    "thursday",
    "friday",
    "saturday",
    "sunday",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DateOrder {
    Dmy,
    Mdy,
    Ymd,
}

pub(super) const ORDERS: [DateOrder; 3] = [DateOrder::Dmy, DateOrder::Mdy, DateOrder::Ymd];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Moment {
    /// Since 1970, under each order that gives a date.
    pub days: [Option<i32>; 3],
    pub micros: Option<i64>,
    pub seconds_east: Option<i64>,
    pub separator: u8,
    pub has_short_year: bool,
}

impl Moment {
    /// With no order, it must have only one meaning.
    #[inline]
    pub(super) fn days_in(&self, order: Option<DateOrder>) -> Option<i32> {
        match order {
            Some(order) => self.days[order as usize],
            None => self.days[0].filter(|_| self.days[0] == self.days[1] && !self.has_short_year),
        }
    }

    pub(super) fn micros_in(&self, order: Option<DateOrder>) -> Option<i64> {
        Some(
            i64::from(self.days_in(order)?) * DAY + self.micros.unwrap_or(0)
                - self.seconds_east.unwrap_or(0) * SECOND,
        )
    }

    /// As SQL writes it.
    pub(super) fn spelled(&self, order: Option<DateOrder>) -> Option<String> {
        let local = Self {
            seconds_east: None,
            ..*self
        }
        .micros_in(order)?;
        let zone = self.seconds_east.map(|east| {
            format!(
                "{}{:02}:{:02}",
                if east < 0 { '-' } else { '+' },
                east.abs() / 3600,
                east.abs() / 60 % 60
            )
        });
        Some(format!(
            "{}{}",
            chrono::DateTime::from_timestamp_micros(local)?.naive_utc(),
            zone.unwrap_or_default()
        ))
    }
}

fn days_of(year: u32, month: u32, day: u32) -> Option<i32> {
    Some(
        NaiveDate::from_ymd_opt(Some(year as i32).filter(|year| *year > 0)?, month, day)?
            .to_epoch_days(),
    )
}

#[derive(Clone, Copy)]
struct Digits {
    value: u32,
    length: usize,
}

impl Digits {
    fn year(self) -> Option<u32> {
        match (self.length, self.value) {
            (4, year) => Some(year),
            (2, year @ 69..) => Some(1900 + year),
            (2, year) => Some(2000 + year),
            _ => None,
        }
    }

    fn short(self) -> Option<u32> {
        (self.length <= 2).then_some(self.value)
    }
}

#[derive(Clone, Copy)]
struct Scanner<'a>(&'a [u8]);

impl<'a> Scanner<'a> {
    fn take_while(&mut self, belongs: impl Fn(&u8) -> bool) -> &'a [u8] {
        let taken;
        (taken, self.0) = self.0.split_at(
            self.0
                .iter()
                .position(|byte| !belongs(byte))
                .unwrap_or(self.0.len()),
        );
        taken
    }

    fn take(&mut self, signs: &[u8]) -> Option<u8> {
        let (first, rest) = self
            .0
            .split_first()
            .filter(|(first, _)| signs.contains(first))?;
        self.0 = rest;
        Some(*first)
    }

    fn pass(&mut self, signs: &[u8]) {
        self.take_while(|byte| signs.contains(byte));
        // The narrow space before AM and PM.
        self.0 = self.0.strip_prefix("\u{202f}".as_bytes()).unwrap_or(self.0);
    }

    fn digits(&mut self) -> Option<Digits> {
        let digits = Some(self.take_while(u8::is_ascii_digit))
            .filter(|digits| (1..=9).contains(&digits.len()))?;
        Some(Digits {
            value: digits
                .iter()
                .fold(0, |sum, digit| sum * 10 + u32::from(digit - b'0')),
            length: digits.len(),
        })
    }

    /// Which of `names` follows, perhaps cut to `least` letters.
    fn name(&mut self, names: &[&str], least: usize) -> Option<u32> {
        let mut after = *self;
        let word = after.take_while(u8::is_ascii_alphabetic);
        let starts = |name: &&str| {
            name.as_bytes()
                .get(..word.len())
                .is_some_and(|start| start.eq_ignore_ascii_case(word))
        };
        let found = names
            .iter()
            .position(starts)
            .filter(|_| word.len() >= least)?;
        *self = after;
        Some(found as u32)
    }

    fn date(&mut self) -> Option<Moment> {
        if self.name(&WEEKDAYS, 3).is_some() {
            self.pass(b", ");
        }
        let certain = |year: Digits, month, day: Digits| {
            let days = days_of(year.year()?, month, day.short()?)?;
            Some(Moment {
                days: [Some(days); 3],
                has_short_year: year.length == 2,
                ..Moment::default()
            })
        };
        if let Some(month) = self.name(&MONTHS, 3) {
            self.pass(b" .-/");
            let day = self.digits()?;
            self.name(&["st", "nd", "rd", "th"], 2);
            self.pass(b" ,-/");
            return certain(self.digits()?, month + 1, day);
        }
        let first = self.digits()?;
        let mut named = *self;
        named.name(&["st", "nd", "rd", "th"], 2);
        named.pass(b" .-/");
        if let Some(month) = named.name(&MONTHS, 3) {
            *self = named;
            self.pass(b" .,-/");
            let last = self.digits()?;
            return if first.length == 4 {
                certain(first, month + 1, last)
            } else {
                certain(last, month + 1, first)
            };
        }
        let (separator, second) = (self.take(b"-/.")?, self.digits()?);
        let (_, last) = (self.take(&[separator])?, self.digits()?);
        if first.length == 4 {
            return certain(first, second.short()?, last);
        }
        // `1.2.10` is more likely a version.
        if last.length == 2 && separator != b'/' && first.length + second.length < 4 {
            return None;
        }
        let date = |year: Digits, month: Digits, day: Digits| {
            days_of(year.year()?, month.short()?, day.short()?)
        };
        let days = [
            date(last, second, first),
            date(last, first, second),
            date(first, second, last),
        ];
        days.iter().any(Option::is_some).then_some(Moment {
            days,
            separator,
            has_short_year: last.length == 2,
            ..Moment::default()
        })
    }

    /// Also says whether it is surely a time of day, as `12:30` is not.
    fn clock(&mut self) -> Option<(i64, bool)> {
        let sixtieths = |digits: Digits| {
            (digits.length == 2 && digits.value < 60).then_some(i64::from(digits.value))
        };
        let (hour, _, minute) = (
            self.digits()?.short()?,
            self.take(b":")?,
            sixtieths(self.digits()?)?,
        );
        let (mut micros, has_seconds) = (minute * 60 * SECOND, self.take(b":").is_some());
        if has_seconds {
            micros += sixtieths(self.digits()?)? * SECOND;
            if self.take(b".,").is_some() {
                let fraction = self.digits()?;
                let nanos = i64::from(fraction.value) * 10i64.pow(9 - fraction.length as u32);
                micros += (nanos % 1000 == 0).then_some(nanos / 1000)?;
            }
        }
        self.pass(b" ");
        let half = self.name(&["am", "pm"], 2);
        let hour = match half {
            Some(half) => (1..=12).contains(&hour).then_some(hour % 12 + half * 12)?,
            None => (hour < 24).then_some(hour)?,
        };
        Some((
            i64::from(hour) * 3600 * SECOND + micros,
            has_seconds || half.is_some(),
        ))
    }

    fn zone(&mut self) -> Option<i64> {
        if self.take(b"Z").is_some()
            || (self.name(&["utc", "gmt"], 3).is_some() && self.0.is_empty())
        {
            return Some(0);
        }
        let (sign, first) = (self.take(b"+-")?, self.digits()?);
        let (hours, minutes) = match first.length {
            4 => (first.value / 100, first.value % 100),
            _ if self.take(b":").is_some() => (first.short()?, self.digits()?.short()?),
            _ => (first.short()?, 0),
        };
        (hours < 16 && minutes < 60)
            .then(|| i64::from(hours * 3600 + minutes * 60) * if sign == b'-' { -1 } else { 1 })
    }
}

/// The days of `2025-03-14`, which is what most files have.
#[inline]
pub(super) fn parse_iso_date(text: &str) -> Option<i32> {
    let &[y1, y2, y3, y4, b'-', m1, m2, b'-', d1, d2] = text.as_bytes() else {
        return None;
    };
    let digits = [y1, y2, y3, y4, m1, m2, d1, d2].map(|byte| u32::from(byte.wrapping_sub(b'0')));
    let [y1, y2, y3, y4, m1, m2, d1, d2] = digits;
    digits.iter().all(|digit| *digit < 10).then(|| {
        days_of(
            y1 * 1000 + y2 * 100 + y3 * 10 + y4,
            m1 * 10 + m2,
            d1 * 10 + d2,
        )
    })?
}

pub(super) fn parse(text: &str) -> Option<Moment> {
    if let Some(days) = parse_iso_date(text) {
        return Some(Moment {
            days: [Some(days); 3],
            ..Moment::default()
        });
    }
    let mut scanner = Scanner(text.as_bytes());
    let mut moment = scanner.date()?;
    if scanner.take(b"T ,").is_some() {
        scanner.pass(b" ");
        moment.micros = Some(scanner.clock()?.0);
        scanner.pass(b" ");
        if !scanner.0.is_empty() {
            moment.seconds_east = Some(scanner.zone()?);
        }
    }
    scanner.0.is_empty().then_some(moment)
}

pub(super) fn parse_time(text: &str) -> Option<i64> {
    let mut scanner = Scanner(text.as_bytes());
    let (micros, is_sure) = scanner.clock()?;
    (is_sure && scanner.0.is_empty()).then_some(micros)
}
