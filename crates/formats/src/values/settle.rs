//! Chooses a column's type and spelling from its tally.

use arrow_schema::{DataType, TimeUnit};

use super::moment::ORDERS;
use super::number::MOST_DIGITS;
use super::{DateOrder, Style, Tally};
use crate::error::shown;
use crate::{Error, ReadOptions, Result};

/// Decimals of up to this many digits are the fastest.
const NARROW_DIGITS: i32 = 18;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// No value tells.
    Unknown,
    Text,
    Json,
    Boolean,
    Integer,
    Decimal {
        whole: i32,
        scale: i32,
    },
    Float,
    Date,
    Timestamp {
        has_zone: bool,
    },
    Time,
}

impl Kind {
    pub(crate) fn data_type(self) -> DataType {
        match self {
            Self::Unknown | Self::Text | Self::Json => DataType::Utf8View,
            Self::Boolean => DataType::Boolean,
            Self::Integer => DataType::Int64,
            Self::Decimal { whole, scale } => {
                let precision = if whole + scale <= NARROW_DIGITS {
                    NARROW_DIGITS
                } else {
                    MOST_DIGITS
                };
                DataType::Decimal128(precision as u8, scale as i8)
            }
            Self::Float => DataType::Float64,
            Self::Date => DataType::Date32,
            Self::Timestamp { has_zone } => {
                DataType::Timestamp(TimeUnit::Microsecond, has_zone.then(|| "+00:00".into()))
            }
            Self::Time => DataType::Time64(TimeUnit::Microsecond),
        }
    }

    /// How the values of an existing column are best read.
    pub(crate) fn for_type(data_type: &DataType) -> Self {
        match data_type {
            DataType::Int16 | DataType::Int32 | DataType::Int64 => Self::Integer,
            DataType::Decimal128(precision, scale) => Self::Decimal {
                whole: i32::from(*precision) - i32::from(*scale),
                scale: (*scale).into(),
            },
            DataType::Float32 | DataType::Float64 => Self::Float,
            DataType::Date32 => Self::Date,
            DataType::Timestamp(_, zone) => Self::Timestamp {
                has_zone: zone.is_some(),
            },
            DataType::Time64(_) => Self::Time,
            _ => Self::Text,
        }
    }

    pub(crate) fn is_number(self) -> bool {
        matches!(self, Self::Integer | Self::Decimal { .. } | Self::Float)
    }

    pub(crate) fn is_moment(self) -> bool {
        matches!(self, Self::Date | Self::Timestamp { .. })
    }
}

/// How numbers and dates are written wherever that is beyond doubt, which settles the other columns.
#[derive(Debug, Default)]
pub(crate) struct Habits {
    styles: Vec<Style>,
    orders: Vec<DateOrder>,
}

impl Habits {
    pub(crate) fn note(&mut self, tally: &Tally) {
        if tally.typed() * 2 > tally.values {
            let style = tally
                .evident_style()
                .filter(|style| tally.numbers_in(*style).has_decimals);
            self.styles
                .extend(style.filter(|style| !self.styles.contains(style)));
            self.orders.extend(
                tally
                    .evident_order()
                    .filter(|order| !self.orders.contains(order)),
            );
        }
    }
}

impl Tally {
    fn numbers_in(&self, style: Style) -> &super::tally::Numbers {
        &self.numbers[usize::from(style == Style::Comma)]
    }

    /// The one style in which the most values are numbers.
    fn evident_style(&self) -> Option<Style> {
        let [point, comma] = self.numbers.map(|numbers| numbers.count);
        (point != comma).then_some(if point > comma {
            Style::Point
        } else {
            Style::Comma
        })
    }

    /// Those in which the most values are dates. Only with dashes do people put a short year first.
    fn likeliest_orders(&self) -> Vec<DateOrder> {
        let most = self.moments.into_iter().max().unwrap_or(0);
        let mut orders: Vec<_> = ORDERS
            .into_iter()
            .filter(|order| self.moments[*order as usize] == most)
            .collect();
        if orders.len() > 1 && self.separator != b'-' {
            orders.retain(|order| *order != DateOrder::Ymd);
        }
        orders
    }

    fn evident_order(&self) -> Option<DateOrder> {
        <[DateOrder; 1]>::try_from(self.likeliest_orders())
            .ok()
            .map(|[order]| order)
    }

    /// `has_semicolons` is the sign of a place where a point may separate thousands.
    pub(crate) fn style(
        &self,
        options: &ReadOptions,
        habits: &Habits,
        has_semicolons: bool,
    ) -> Result<Style> {
        let (style, grouped) = (
            options.decimal.or(self.evident_style()),
            self.numbers[0].grouped > 0,
        );
        match (style, &self.ambiguous, &habits.styles[..]) {
            (Some(style), ..) => Ok(style),
            (None, Some(_), [style]) if grouped || has_semicolons || *style == Style::Comma => {
                Ok(*style)
            }
            (None, Some(example), _) if grouped || has_semicolons => {
                let message = format!(
                    "{} could have a fraction or a separator of thousands, and no other value tells",
                    shown(&example.text)
                );
                Err(Error::option(message)
                    .at_line(example.line)
                    .settled_by("decimal", "point or comma"))
            }
            _ => Ok(if grouped { Style::Point } else { Style::Plain }),
        }
    }

    pub(crate) fn order(
        &self,
        options: &ReadOptions,
        habits: &Habits,
    ) -> Result<Option<DateOrder>> {
        let likeliest = self.likeliest_orders();
        match (
            options.date_order.or(self.evident_order()),
            &self.ambiguous,
            &habits.orders[..],
        ) {
            (Some(order), ..) => Ok(Some(order)),
            (None, None, _) => Ok(self.has_short_years.then_some(likeliest[0])),
            (None, _, [order]) if likeliest.contains(order) => Ok(Some(*order)),
            // Nobody who writes dates with points puts the month first.
            (None, ..) if self.separator == b'.' && likeliest[0] == DateOrder::Dmy => {
                Ok(Some(DateOrder::Dmy))
            }
            (None, Some(example), _) => {
                let message = format!(
                    "the date {} is ambiguous: no value tells whether the day or the month comes first",
                    shown(&example.text)
                );
                let orders = if likeliest.contains(&DateOrder::Ymd) {
                    "dmy, mdy or ymd"
                } else {
                    "dmy or mdy"
                };
                Err(Error::option(message)
                    .at_line(example.line)
                    .settled_by("date_order", orders))
            }
        }
    }

    /// Whether all values could be numbers, and whether all could be dates.
    pub(crate) fn could_be(&self) -> (bool, bool) {
        let is_all = |count: u64| count == self.values && count > 0;
        (
            self.numbers
                .iter()
                .any(|numbers| is_all(numbers.count + self.specials)),
            self.moments.into_iter().any(is_all),
        )
    }

    /// The narrowest kind that holds the values of all the tallies, each in its own spelling.
    pub(crate) fn kind_of(
        columns: &[(&Self, Style, Option<DateOrder>)],
        habits: &Habits,
        options: &ReadOptions,
    ) -> Kind {
        let mut all = Self::default();
        for (tally, style, order) in columns {
            let (numbers, moments) = (
                *tally.numbers_in(*style),
                tally.moments[order.map_or(0, |order| order as usize)],
            );
            let could_be_codes = numbers.oddly_grouped == tally.values
                && !numbers.has_decimals
                && !habits.styles.contains(style)
                && options.decimal.is_none();
            let numbers = if could_be_codes {
                Default::default()
            } else {
                numbers
            };
            all.merge(Self {
                numbers: [numbers; 2],
                moments: [moments; 3],
                ..(*tally).clone()
            });
        }
        let (numbers, [words, trues, falses]) = (all.numbers[0], all.booleans);
        let (whole, scale) = (numbers.whole_digits, numbers.scale);
        match all.values {
            0 => Kind::Unknown,
            _ if all.nested > 0 => Kind::Json,
            _ if options.all_text => Kind::Text,
            count if count == numbers.count && scale == 0 && !numbers.exceeds_bigint => {
                Kind::Integer
            }
            count if count == numbers.count && whole + scale <= MOST_DIGITS => {
                Kind::Decimal { whole, scale }
            }
            count
                if count == numbers.count + all.specials
                    && numbers.count > 0
                    && !numbers.exceeds_float =>
            {
                Kind::Float
            }
            count if count == all.moments[0] && all.with_time == 0 => Kind::Date,
            count if count == all.moments[0] && [0, count].contains(&all.with_zone) => {
                Kind::Timestamp {
                    has_zone: all.with_zone > 0,
                }
            }
            count if count == all.times => Kind::Time,
            count if count == words || (count == trues + falses && trues > 0 && falses > 0) => {
                Kind::Boolean
            }
            _ => Kind::Text,
        }
    }
}
