//! The average, least and greatest of intervals, where a month is 30 days and a day 24 hours.

use std::collections::VecDeque;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::arrow::datatypes::{
    DataType, Field, FieldRef, Int64Type, IntervalMonthDayNanoType,
};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::format_state_name;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, Signature, Volatility,
};

use crate::SqlType;
use crate::time::interval::Span;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Fold {
    Average,
    Least,
    Greatest,
}

const NAMES: [(&str, &str, Fold); 3] = [
    ("avg", "interval_avg", Fold::Average),
    ("min", "interval_min", Fold::Least),
    ("max", "interval_max", Fold::Greatest),
];

pub(super) fn functions() -> [Arc<AggregateUDF>; 3] {
    NAMES.map(|(_, name, fold)| {
        Arc::new(
            IntervalFold {
                name,
                fold,
                signature: Signature::exact(vec![SqlType::Interval.arrow()], Volatility::Immutable),
            }
            .into(),
        )
    })
}

/// For the aggregate of that name, when it is given intervals.
pub(crate) fn interval_stand_in(name: &str) -> Option<Arc<AggregateUDF>> {
    NAMES
        .iter()
        .zip(functions())
        .find(|((usual, ..), _)| *usual == name)
        .map(|(_, function)| function)
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct IntervalFold {
    name: &'static str,
    fold: Fold,
    signature: Signature,
}

impl AggregateUDFImpl for IntervalFold {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(SqlType::Interval.arrow())
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        let parts = [
            ("value", SqlType::Interval.arrow()),
            ("count", DataType::Int64),
        ];
        Ok(parts
            .map(|(part, data_type)| {
                Arc::new(Field::new(
                    format_state_name(args.name, part),
                    data_type,
                    true,
                ))
            })
            .to_vec())
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        if args.is_distinct && self.fold == Fold::Average {
            return crate::SqlState::FEATURE_NOT_SUPPORTED
                .fail("avg(DISTINCT) of intervals is not supported");
        }
        Ok(Box::new(Folded {
            fold: self.fold,
            spans: VecDeque::new(),
            count: 0,
            slides: false,
        }))
    }

    fn create_sliding_accumulator(&self, _: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(Box::new(Folded {
            fold: self.fold,
            spans: VecDeque::new(),
            count: 0,
            slides: true,
        }))
    }
}

#[derive(Debug)]
struct Folded {
    fold: Fold,
    /// All of a window's frame, and otherwise only what they fold to.
    spans: VecDeque<Span>,
    count: i64,
    slides: bool,
}

impl Folded {
    fn folded(&self) -> Option<Span> {
        let spans = self.spans.iter().copied();
        match self.fold {
            Fold::Average => spans.reduce(|sum, span| sum + span),
            Fold::Least => spans.min_by_key(|span| span.length()),
            Fold::Greatest => spans.max_by_key(|span| span.length()),
        }
    }

    fn add(&mut self, values: &ArrayRef, count: i64) {
        self.spans.extend(
            values
                .as_primitive::<IntervalMonthDayNanoType>()
                .iter()
                .flatten()
                .map(Span::from),
        );
        self.count += count;
        if !self.slides {
            self.spans = self.folded().into_iter().collect();
        }
    }
}

fn scalar(span: Option<Span>) -> Result<ScalarValue> {
    Ok(ScalarValue::IntervalMonthDayNano(
        span.map(Span::stored).transpose()?,
    ))
}

impl Accumulator for Folded {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.add(
            &values[0],
            (values[0].len() - values[0].null_count()) as i64,
        );
        Ok(())
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.add(
            &states[0],
            states[1].as_primitive::<Int64Type>().iter().flatten().sum(),
        );
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        self.slides
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        let count = self
            .spans
            .len()
            .min(values[0].len() - values[0].null_count());
        self.spans.drain(..count);
        self.count -= count as i64;
        Ok(())
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![scalar(self.folded())?, self.count.into()])
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        scalar(
            self.folded()
                .map(|span| {
                    if self.fold == Fold::Average {
                        span.divided(self.count as f64)
                    } else {
                        Ok(span)
                    }
                })
                .transpose()?,
        )
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.spans.capacity() * size_of::<Span>()
    }
}
