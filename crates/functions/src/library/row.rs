//! The arguments of one row.

use std::cell::{OnceCell, RefCell};

use bigdecimal::BigDecimal;
use bigdecimal::num_bigint::BigInt;
use datafusion::arrow::array::{ArrayRef, ArrowPrimitiveType, AsArray, new_empty_array};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::datatypes::{
    DataType, Date32Type, Float64Type, Int64Type, IntervalMonthDayNanoType, Time64MicrosecondType,
    TimestampMicrosecondType,
};
use regex::Regex;

use crate::arithmetic::{Digits, wide_at};
use crate::cast::shown_in_zone;
use crate::operand::Operand;
use crate::time::interval::Span;
use crate::{Error, JsonFormatter, TextFormatter, Zone};

/// An argument in its parameter's type.
pub(super) struct Argument {
    pub operand: Operand,
    pub nulls: Option<NullBuffer>,
    as_text: OnceCell<TextFormatter>,
    as_json: OnceCell<JsonFormatter>,
}

impl Argument {
    pub(super) fn new(operand: Operand) -> Self {
        Self {
            nulls: operand.values.logical_nulls(),
            operand,
            as_text: OnceCell::new(),
            as_json: OnceCell::new(),
        }
    }
}

/// A position must be that of an argument of the kind that the method is for.
pub(super) struct Row<'a> {
    pub arguments: &'a [Argument],
    pub index: usize,
    pub zone: Zone,
    pub result: &'a DataType,
    /// With the text that it was made from, which is usually the same for all rows.
    pub last_regex: &'a RefCell<Option<(String, Regex)>>,
}

impl Row<'_> {
    pub(super) fn len(&self) -> usize {
        self.arguments.len()
    }

    fn at(&self, position: usize) -> (&ArrayRef, usize) {
        let operand = &self.arguments[position].operand;
        (&operand.values, operand.index(self.index))
    }

    pub(super) fn data_type(&self, position: usize) -> &DataType {
        self.at(position).0.data_type()
    }

    /// Whether it is given, and not NULL.
    pub(super) fn has(&self, position: usize) -> bool {
        self.arguments.get(position).is_some_and(|argument| {
            argument
                .nulls
                .as_ref()
                .is_none_or(|nulls| nulls.is_valid(argument.operand.index(self.index)))
        })
    }

    pub(super) fn optional<T>(
        &self,
        position: usize,
        read: impl Fn(&Self, usize) -> T,
    ) -> Option<T> {
        self.has(position).then(|| read(self, position))
    }

    fn native<T: ArrowPrimitiveType>(&self, position: usize) -> T::Native {
        let (values, row) = self.at(position);
        values.as_primitive::<T>().value(row)
    }

    pub(super) fn flag(&self, position: usize) -> bool {
        let (values, row) = self.at(position);
        values.as_boolean().value(row)
    }

    pub(super) fn int(&self, position: usize) -> i64 {
        self.native::<Int64Type>(position)
    }

    pub(super) fn float(&self, position: usize) -> f64 {
        self.native::<Float64Type>(position)
    }

    pub(super) fn number(&self, position: usize) -> BigDecimal {
        let (values, row) = self.at(position);
        BigDecimal::new(
            BigInt::from_signed_bytes_le(&wide_at(values, row).to_le_bytes()),
            Digits::of(values.data_type())
                .map_or(0, |digits| digits.scale)
                .into(),
        )
    }

    /// An array of the one value.
    pub(super) fn single(&self, position: usize) -> ArrayRef {
        let (values, row) = self.at(position);
        values.slice(row, 1)
    }

    /// Also of JSON.
    pub(super) fn text(&self, position: usize) -> &str {
        let (values, row) = self.at(position);
        values
            .as_struct_opt()
            .map_or(values, |json| json.column(0))
            .as_string_view()
            .value(row)
    }

    pub(super) fn text_or<'a>(&'a self, position: usize, default: &'a str) -> &'a str {
        if self.has(position) {
            self.text(position)
        } else {
            default
        }
    }

    pub(super) fn bytes(&self, position: usize) -> &[u8] {
        let (values, row) = self.at(position);
        values.as_binary_view().value(row)
    }

    pub(super) fn days(&self, position: usize) -> i32 {
        self.native::<Date32Type>(position)
    }

    pub(super) fn time(&self, position: usize) -> i64 {
        self.native::<Time64MicrosecondType>(position)
    }

    pub(super) fn stamp(&self, position: usize) -> i64 {
        self.native::<TimestampMicrosecondType>(position)
    }

    /// The session's zone if the timestamp is an instant.
    pub(super) fn zone_of(&self, position: usize) -> Option<Zone> {
        matches!(self.data_type(position), DataType::Timestamp(_, Some(_))).then_some(self.zone)
    }

    pub(super) fn span(&self, position: usize) -> Span {
        self.native::<IntervalMonthDayNanoType>(position).into()
    }

    pub(super) fn list(&self, position: usize) -> ArrayRef {
        let (values, row) = self.at(position);
        values.as_list_opt::<i32>().map_or_else(
            || new_empty_array(&DataType::Null),
            |lists| lists.value(row),
        )
    }

    pub(super) fn texts(&self, position: usize) -> Vec<Option<String>> {
        self.list(position)
            .as_string_view()
            .iter()
            .map(|text| text.map(str::to_owned))
            .collect()
    }

    /// Any value, as it is written.
    pub(super) fn shown(&self, position: usize) -> Result<Option<String>, Error> {
        let ((values, row), kept) = (self.at(position), &self.arguments[position].as_text);
        match kept.get() {
            Some(formatter) => formatter.text(row),
            None => TextFormatter::new(&shown_in_zone(values, self.zone)?)
                .and_then(|formatter| kept.get_or_init(|| formatter).text(row)),
        }
    }

    pub(super) fn as_json(&self, position: usize) -> Result<String, Error> {
        let ((values, row), kept, mut json) = (
            self.at(position),
            &self.arguments[position].as_json,
            String::new(),
        );
        match kept.get() {
            Some(formatter) => formatter.write(row, &mut json)?,
            None => JsonFormatter::of_values(&shown_in_zone(values, self.zone)?)
                .and_then(|formatter| kept.get_or_init(|| formatter).write(row, &mut json))?,
        }
        Ok(json)
    }
}
