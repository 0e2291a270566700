//! Turns a column of cells into an array.

use std::borrow::Cow;
use std::sync::Arc;

use arrow_array::builder::StringViewBuilder;
use arrow_array::types::{
    Date32Type, Decimal128Type, Float64Type, Int64Type, Time64MicrosecondType,
    TimestampMicrosecondType,
};
use arrow_array::{ArrayRef, ArrowPrimitiveType, BooleanArray, PrimitiveArray};
use arrow_buffer::NullBufferBuilder;
use arrow_schema::DataType;

use super::{DateOrder, Kind, Style, moment, number, parse_boolean, trimmed};
use crate::grid::{Cell, Form, Grid};
use crate::json;

/// How one file's column is read.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Reading {
    pub kind: Kind,
    pub style: Style,
    pub order: Option<DateOrder>,
}

/// On failure, the first row that does not fit.
type Fitted = Result<ArrayRef, usize>;

impl Reading {
    /// Takes only what a tally would have let this kind have.
    pub(crate) fn array(self, grid: &Grid, cells: &[Cell]) -> Fitted {
        let (data_type, column) = (
            self.kind.data_type(),
            Column {
                grid,
                cells,
                takes_strings: self.kind.is_moment(),
            },
        );
        let number = |text: &str| number::parse(text, self.style);
        match self.kind {
            Kind::Unknown => match cells
                .iter()
                .position(|cell| grid.text_of(*cell).and_then(trimmed).is_some())
            {
                Some(row) => Err(row),
                None => Ok(column.texts(|text, _| Some(text.into()))),
            },
            Kind::Text => Ok(column.texts(|text, _| Some(text.into()))),
            Kind::Json => Ok(column.texts(|text, form| {
                Some(if form == Form::JsonString {
                    serde_json::Value::from(text).to_string().into()
                } else {
                    text.into()
                })
            })),
            Kind::Boolean => {
                let values = cells
                    .iter()
                    .enumerate()
                    .map(|(row, cell)| column.value(*cell, parse_boolean).ok_or(row));
                Ok(Arc::new(values.collect::<Result<BooleanArray, _>>()?))
            }
            Kind::Integer => column.primitive::<Int64Type>(data_type, |text| {
                number(text)
                    .filter(|number| number.scale <= 0)?
                    .at_scale(0)?
                    .try_into()
                    .ok()
            }),
            Kind::Decimal { scale, .. } => {
                let DataType::Decimal128(precision, _) = data_type else {
                    return Err(0);
                };
                let limit = 10u128.pow(precision.into());
                column.primitive::<Decimal128Type>(data_type, |text| {
                    number(text)
                        .filter(|number| number.scale <= scale)?
                        .at_scale(scale)
                        .filter(|digits| digits.unsigned_abs() < limit)
                })
            }
            Kind::Float => column.primitive::<Float64Type>(data_type, |text| {
                number(text).map_or_else(|| number::parse_special(text), |number| number.as_float())
            }),
            Kind::Date => column.primitive::<Date32Type>(data_type, |text| {
                moment::parse_iso_date(text).or_else(|| {
                    moment::parse(text)
                        .filter(|moment| moment.micros.is_none())?
                        .days_in(self.order)
                })
            }),
            Kind::Timestamp { has_zone } => {
                column.primitive::<TimestampMicrosecondType>(data_type, |text| {
                    moment::parse(text)
                        .filter(|moment| moment.seconds_east.is_some() == has_zone)?
                        .micros_in(self.order)
                })
            }
            Kind::Time => column.primitive::<Time64MicrosecondType>(data_type, moment::parse_time),
        }
    }

    /// As text that SQL reads as a value of `data_type`. What is not understood is left as it is.
    pub(crate) fn respelled(
        self,
        grid: &Grid,
        cells: &[Cell],
        data_type: &DataType,
        is_text: bool,
    ) -> ArrayRef {
        Column {
            grid,
            cells,
            takes_strings: true,
        }
        .texts(|text, form| {
            if is_text {
                return Some(text.into());
            }
            let value = trimmed(text)?;
            let respelled = match self.kind {
                _ if form == Form::JsonNested => json::as_literal(value, data_type),
                Kind::Integer => number::parse(value, self.style).map(|number| {
                    number
                        .at_scale(0)
                        .map_or(number.to_string(), |whole| whole.to_string())
                }),
                // Respelling would lose the sign of a zero.
                _ if self.kind.is_number()
                    && self.style != Style::Comma
                    && value.parse::<f64>().is_ok() =>
                {
                    None
                }
                _ if self.kind.is_number() => {
                    number::parse(value, self.style).map(|number| number.to_string())
                }
                _ if self.kind.is_moment() => {
                    moment::parse(value).and_then(|moment| moment.spelled(self.order))
                }
                _ => None,
            };
            Some(respelled.map_or(text.into(), Cow::Owned))
        })
    }

    /// What storing the value as this kind would drop.
    pub(crate) fn loss(self, text: &str) -> Option<&'static str> {
        let text = trimmed(text)?;
        match self.kind {
            Kind::Decimal { scale, .. } => number::parse(text, self.style)
                .filter(|number| number.scale > scale && number.at_scale(scale).is_none())
                .map(|_| "digits"),
            Kind::Date => moment::parse(text)?
                .micros
                .filter(|micros| *micros != 0)
                .map(|_| "its time of day"),
            Kind::Timestamp { has_zone: false } => moment::parse(text)?
                .seconds_east
                .filter(|east| *east != 0)
                .map(|_| "its time zone"),
            _ => None,
        }
    }

    /// Whether it is a date, but not in this column's order or not in only one.
    pub(crate) fn lacks_order(self, text: &str) -> bool {
        self.kind.is_moment()
            && moment::parse(text.trim()).is_some_and(|moment| moment.days_in(self.order).is_none())
    }
}

struct Column<'a> {
    grid: &'a Grid,
    cells: &'a [Cell],
    /// Whether JSON's strings may be values of the type.
    takes_strings: bool,
}

impl<'a> Column<'a> {
    /// The outer `None` is a misfit, and the inner one NULL.
    #[inline]
    fn value<V>(&self, cell: Cell, parse: impl Fn(&str) -> Option<V>) -> Option<Option<V>> {
        match self.grid.text_of(cell) {
            Some(text) if cell.form == Form::JsonString => {
                parse(text).filter(|_| self.takes_strings).map(Some)
            }
            text => text
                .and_then(trimmed)
                .map_or(Some(None), |text| parse(text).map(Some)),
        }
    }

    #[inline]
    fn primitive<T: ArrowPrimitiveType>(
        &self,
        data_type: DataType,
        parse: impl Fn(&str) -> Option<T::Native>,
    ) -> Fitted {
        let (mut values, mut nulls) = (
            Vec::with_capacity(self.cells.len()),
            NullBufferBuilder::new(self.cells.len()),
        );
        for (row, cell) in self.cells.iter().enumerate() {
            let value = self.value(*cell, &parse).ok_or(row)?;
            nulls.append(value.is_some());
            values.push(value.unwrap_or_default());
        }
        Ok(Arc::new(
            PrimitiveArray::<T>::new(values.into(), nulls.finish()).with_data_type(data_type),
        ))
    }

    #[inline]
    fn texts(&self, spell: impl Fn(&'a str, Form) -> Option<Cow<'a, str>>) -> ArrayRef {
        // Shorter ones are held in their views.
        let long = self
            .cells
            .iter()
            .map(|cell| cell.end - cell.start)
            .filter(|length| *length > 12);
        let mut texts = StringViewBuilder::with_capacity(self.cells.len())
            .with_fixed_block_size(long.sum::<u32>().max(256));
        for cell in self.cells {
            texts.append_option(
                self.grid
                    .text_of(*cell)
                    .and_then(|text| spell(text, cell.form)),
            );
        }
        Arc::new(texts.finish())
    }
}
