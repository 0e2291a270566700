//! What a function takes and gives, and which of its overloads a call means.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;

use super::row::Row;
use super::value::Outcome;
use crate::SqlType;
use crate::disguise::{is_json, is_jsonb};
use crate::sql_type::NUMERIC_SCALE;
use crate::time::fields::Unit;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Bool,
    /// As a parameter it is any integer.
    Int,
    /// A parameter that is an `integer` or narrower.
    Word,
    /// A result of the widest of the arguments' integer types.
    Widest,
    Float,
    /// As a parameter it is any exact number, and as a result a `numeric`.
    Number,
    /// A result with that many digits after the point.
    Scaled(i8),
    /// A result with as many as the second argument says, if that is a constant.
    OfPlaces,
    /// A result with the digits of the unit that the first argument names.
    OfUnit,
    Text,
    Bytes,
    /// Bytes, which a quoted literal is not taken for.
    Blob,
    Uuid,
    Date,
    Time,
    Stamp,
    StampTz,
    Interval,
    Json,
    Jsonb,
    Of(&'static Kind),
    /// A parameter of any type, which stays as it is.
    Any,
    AnyList,
    /// The first argument's type.
    Same,
    /// A result that is an array of the first argument's type.
    Several,
    /// A result of the type of the first argument's items.
    Item,
}

use Kind::*;

impl Kind {
    /// `None` for those that follow the arguments.
    pub(super) fn sql_type(self) -> Option<SqlType> {
        Some(match self {
            Bool => SqlType::Boolean,
            Int | Word => SqlType::Integer,
            Float => SqlType::Double,
            Number | OfPlaces => SqlType::Numeric,
            Scaled(scale) => SqlType::Decimal {
                precision: 38,
                scale,
            },
            Text => SqlType::Text,
            Bytes | Blob => SqlType::Bytea,
            Uuid => SqlType::Uuid,
            Date => SqlType::Date,
            Time => SqlType::Time(6),
            Stamp => SqlType::Timestamp(6),
            StampTz => SqlType::TimestampTz(6),
            Interval => SqlType::Interval,
            Json => SqlType::Json,
            Jsonb => SqlType::Jsonb,
            Of(item) => SqlType::List(Box::new(item.sql_type()?)),
            Widest | OfUnit | Any | AnyList | Same | Several | Item => return None,
        })
    }

    /// How far an argument is from it. A quoted literal, which is `Utf8`, can be anything.
    fn distance(self, argument: &DataType) -> Option<u8> {
        use DataType::{Date32, Date64, Dictionary, Duration, List, Null, Timestamp, Utf8};
        Some(match (self, argument) {
            (_, Dictionary(_, values)) => return self.distance(values),
            (Any, _) | (AnyList, List(_)) => 0,
            (AnyList, Utf8) | (Blob | Word, Utf8 | Null) => return None,
            (Text, Utf8 | Null) => 0,
            (Float | StampTz | Jsonb, Utf8 | Null) => 2,
            (_, Utf8 | Null) => 3,
            (Of(item), List(field)) => {
                return if field.data_type().is_null() {
                    Some(0)
                } else {
                    item.distance(field.data_type())
                };
            }
            (Float, _) if argument.is_numeric() => u8::from(!argument.is_floating()),
            (Number, _) if argument.is_integer() => 2,
            (StampTz, Date32 | Date64 | Timestamp(_, None)) | (Interval, DataType::Time64(_)) => 1,
            (Stamp, Date32 | Date64) => 2,
            _ => match self {
                Bool => *argument == DataType::Boolean,
                Int => argument.is_integer(),
                Word => matches!(argument, DataType::Int16 | DataType::Int32),
                Number => argument.is_decimal(),
                Text => argument.is_string(),
                Bytes | Blob => argument.is_binary(),
                Date => matches!(argument, Date32 | Date64),
                Time => matches!(argument, DataType::Time32(_) | DataType::Time64(_)),
                Stamp => matches!(argument, Timestamp(_, None)),
                StampTz => matches!(argument, Timestamp(..)),
                Interval => matches!(argument, DataType::Interval(_) | Duration(_)),
                Json => is_json(argument) && !is_jsonb(argument),
                Jsonb => is_jsonb(argument),
                _ => false,
            }
            .then_some(0)?,
        })
    }
}

pub(super) type Body = fn(&Row) -> Outcome;

#[derive(Clone, Copy, Debug)]
pub(super) struct Overload {
    /// With blanks between them.
    pub names: &'static str,
    parameters: &'static [Kind],
    returns: Kind,
    pub body: Body,
    /// How many arguments it needs.
    least: usize,
    repeats_last: bool,
    /// Otherwise a NULL argument gives NULL.
    pub takes_nulls: bool,
    pub is_volatile: bool,
}

pub(super) fn define(
    names: &'static str,
    parameters: &'static [Kind],
    returns: Kind,
    body: Body,
) -> Overload {
    Overload {
        names,
        parameters,
        returns,
        body,
        least: parameters.len(),
        repeats_last: false,
        takes_nulls: false,
        is_volatile: false,
    }
}

impl Overload {
    pub(super) fn needing(self, least: usize) -> Self {
        Self { least, ..self }
    }

    pub(super) fn repeating(self) -> Self {
        Self {
            repeats_last: true,
            ..self
        }
    }

    pub(super) fn taking_nulls(self) -> Self {
        Self {
            takes_nulls: true,
            ..self
        }
    }

    pub(super) fn volatile(self) -> Self {
        Self {
            is_volatile: true,
            ..self
        }
    }

    pub(super) fn parameter(&self, position: usize) -> Option<Kind> {
        self.parameters
            .get(position)
            .or(self.parameters.last().filter(|_| self.repeats_last))
            .copied()
    }

    pub(super) fn distance(&self, arguments: &[DataType]) -> Option<u32> {
        let distances = arguments.iter().enumerate().map(|(position, argument)| {
            match self.parameter(position)? {
                Same => (*argument == arguments[0] && argument.is_nested()).then_some(0),
                kind => kind.distance(argument).map(u32::from),
            }
        });
        distances
            .sum::<Option<u32>>()
            .filter(|_| arguments.len() >= self.least)
    }

    /// `constants` has the arguments that are literals.
    pub(super) fn result(
        &self,
        arguments: &[DataType],
        constants: &[Option<&ScalarValue>],
    ) -> DataType {
        let constant = |position: usize| *constants.get(position)?;
        let unit = constant(0).and_then(|name| Unit::named(name.try_as_str()??));
        let places = constant(1)
            .filter(|_| self.returns == OfPlaces)
            .and_then(|places| i8::try_from(places.cast_to(&DataType::Int8).ok()?).ok());
        match (self.returns, arguments.first()) {
            (OfUnit, _)
                if arguments[1] == DataType::Date32
                    || unit.is_some_and(|unit| unit.scale() == 0) =>
            {
                DataType::Decimal128(18, 0)
            }
            (OfUnit, _) => DataType::Decimal128(38, unit.map_or(6, Unit::scale)),
            (OfPlaces, _) => DataType::Decimal128(
                38,
                places.map_or(NUMERIC_SCALE, |places| places.clamp(0, NUMERIC_SCALE)),
            ),
            (Widest, _) if arguments.contains(&DataType::Int64) => DataType::Int64,
            (Widest, _) => DataType::Int32,
            (Same, Some(first)) if first.is_integer() || first.is_nested() => first.clone(),
            (Same, _) => DataType::Int32,
            (Item, Some(DataType::List(item))) => item.data_type().clone(),
            (Several, Some(item)) => DataType::new_list(item.clone(), true),
            (kind, _) => kind
                .sql_type()
                .map_or(DataType::Null, |known| known.arrow()),
        }
    }
}
