//! Counts the ways in which a column's values can be read.

use super::moment::{self, Moment};
use super::number::{self, Number, Style};
use super::{parse_boolean, trimmed};
use crate::grid::Form;

#[derive(Clone, Debug)]
pub(crate) struct Example {
    pub line: u64,
    pub text: String,
}

/// The values that are numbers in one style.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Numbers {
    pub count: u64,
    pub whole_digits: i32,
    pub scale: i32,
    pub exceeds_bigint: bool,
    pub exceeds_float: bool,
    pub has_decimals: bool,
    pub grouped: u64,
    /// Those grouped by points or spaces, as addresses and phone numbers are too.
    pub oddly_grouped: u64,
    pub sum: f64,
}

impl Numbers {
    #[inline]
    fn of(number: Number) -> Self {
        let whole_digits = number.whole_digits();
        Self {
            count: 1,
            whole_digits,
            scale: number.scale.max(0),
            exceeds_bigint: whole_digits > 18
                && number
                    .at_scale(0)
                    .and_then(|whole| i64::try_from(whole).ok())
                    .is_none(),
            exceeds_float: (whole_digits + number.scale.abs() > 15) && number.as_float().is_none(),
            has_decimals: number.is_decimal,
            grouped: number.group_mark.is_some().into(),
            oddly_grouped: matches!(number.group_mark, Some('.' | ' ')).into(),
            sum: number.roughly(),
        }
    }

    #[inline]
    fn merge(&mut self, other: &Self) {
        self.count += other.count;
        self.whole_digits = self.whole_digits.max(other.whole_digits);
        self.scale = self.scale.max(other.scale);
        self.exceeds_bigint |= other.exceeds_bigint;
        self.exceeds_float |= other.exceeds_float;
        self.has_decimals |= other.has_decimals;
        self.grouped += other.grouped;
        self.oddly_grouped += other.oddly_grouped;
        self.sum += other.sum;
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Tally {
    /// Those that are neither NULL nor blank.
    pub(crate) values: u64,
    /// With a decimal point, and with a decimal comma.
    pub(super) numbers: [Numbers; 2],
    /// Such as NaN.
    pub(super) specials: u64,
    /// Under each order.
    pub(super) moments: [u64; 3],
    pub(super) with_time: u64,
    pub(super) with_zone: u64,
    pub(super) separator: u8,
    pub(crate) has_short_years: bool,
    pub(super) times: u64,
    /// The words, `t` and `f`.
    pub(super) booleans: [u64; 3],
    pub(super) nested: u64,
    /// The first value that has two meanings.
    pub(super) ambiguous: Option<Example>,
    /// The first that is nothing but text.
    pub(crate) word: Option<Example>,
}

impl Tally {
    /// `line` is only called for an example.
    #[inline]
    pub(crate) fn add(&mut self, text: &str, form: Form, line: impl Fn() -> u64) {
        let Some(value) = trimmed(text).or((form == Form::JsonString).then_some(text)) else {
            return;
        };
        self.values += 1;
        let example = || Example {
            line: line(),
            text: value.chars().take(100).collect(),
        };
        let is_ambiguous = match form {
            Form::JsonNested => return self.nested += 1,
            Form::JsonString => moment::parse(text)
                .filter(|_| text.as_bytes().get(4) == Some(&b'-'))
                .map(|moment| self.add_moment(&moment)),
            _ => self.add_number(value).or_else(|| self.add_other(value)),
        };
        match is_ambiguous {
            Some(false) => {}
            Some(true) => _ = self.ambiguous.get_or_insert_with(example),
            None => _ = self.word.get_or_insert_with(example),
        }
    }

    /// If it is one, returns whether it has two meanings.
    #[inline]
    fn add_number(&mut self, text: &str) -> Option<bool> {
        let with_point = number::parse(text, Style::Point);
        let with_comma = match with_point {
            Some(number) if !number.is_decimal && number.group_mark.is_none() => with_point,
            Some(number)
                if number.scale != 3 && number.group_mark.is_none() && text.contains('.') =>
            {
                None
            }
            _ => number::parse(text, Style::Comma),
        };
        for (numbers, number) in self.numbers.iter_mut().zip([with_point, with_comma]) {
            number
                .into_iter()
                .for_each(|number| numbers.merge(&Numbers::of(number)));
        }
        with_point.or(with_comma).map(|_| {
            with_point
                .zip(with_comma)
                .is_some_and(|(one, other)| one != other)
        })
    }

    fn add_other(&mut self, text: &str) -> Option<bool> {
        if let Some(moment) = moment::parse(text) {
            return Some(self.add_moment(&moment));
        }
        match text {
            "t" => self.booleans[1] += 1,
            "f" => self.booleans[2] += 1,
            _ if parse_boolean(text).is_some() => self.booleans[0] += 1,
            _ if number::parse_special(text).is_some() => self.specials += 1,
            _ => self.times += moment::parse_time(text).map(|_| 1)?,
        }
        Some(false)
    }

    fn add_moment(&mut self, moment: &Moment) -> bool {
        for (count, days) in self.moments.iter_mut().zip(moment.days) {
            *count += u64::from(days.is_some());
        }
        self.with_time += u64::from(moment.micros.is_some());
        self.with_zone += u64::from(moment.seconds_east.is_some());
        self.separator = self.separator.max(moment.separator);
        self.has_short_years |= moment.has_short_year;
        let mut meanings = moment.days.iter().flatten();
        meanings
            .next()
            .is_some_and(|first| meanings.any(|other| other != first))
    }

    pub(crate) fn merge(&mut self, other: Self) {
        self.values += other.values;
        self.numbers
            .iter_mut()
            .zip(&other.numbers)
            .for_each(|(own, other)| own.merge(other));
        self.specials += other.specials;
        self.moments
            .iter_mut()
            .zip(other.moments)
            .for_each(|(own, other)| *own += other);
        self.booleans
            .iter_mut()
            .zip(other.booleans)
            .for_each(|(own, other)| *own += other);
        self.with_time += other.with_time;
        self.with_zone += other.with_zone;
        self.separator = self.separator.max(other.separator);
        self.has_short_years |= other.has_short_years;
        self.times += other.times;
        self.nested += other.nested;
        for (own, other) in [
            (&mut self.ambiguous, other.ambiguous),
            (&mut self.word, other.word),
        ] {
            *own = own
                .take()
                .into_iter()
                .chain(other)
                .min_by_key(|example| example.line);
        }
    }

    /// How many values are numbers or dates, read in the way that makes them most.
    pub(crate) fn typed(&self) -> u64 {
        self.numbers
            .iter()
            .map(|numbers| numbers.count)
            .chain(self.moments)
            .max()
            .unwrap_or(0)
    }

    /// Whether `other` has one number, the sum of these.
    pub(crate) fn adds_up_to(&self, other: &Self) -> bool {
        let is_sum = |(own, other): (&Numbers, &Numbers)| {
            own.count > 1 && other.count == 1 && (own.sum - other.sum).abs() <= 0.011
        };
        self.numbers.iter().zip(&other.numbers).any(is_sum)
    }
}
