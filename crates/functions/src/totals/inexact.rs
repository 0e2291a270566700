//! Overflow checks for the totals that DataFusion computes: of floats, intervals and durations.

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, PrimitiveArray, downcast_primitive_array,
};
use datafusion::arrow::compute::sum_checked;
use datafusion::arrow::datatypes::{ArrowPrimitiveType, DataType, Float64Type};
use datafusion::common::{Result, ScalarValue, internal_err};
use datafusion::logical_expr::{Accumulator, EmitTo, GroupsAccumulator};

use crate::SqlState;
use crate::cast::with_one_nan;

/// Wraps a total of floats, which may become infinite only if a term is.
#[derive(Debug)]
pub(super) struct Finite<A> {
    total: A,
    met_infinity: bool,
}

fn has_infinity(arrays: &[ArrayRef]) -> bool {
    let mut floats = arrays
        .iter()
        .filter_map(|array| array.as_primitive_opt::<Float64Type>());
    floats.any(|floats| {
        floats
            .values()
            .iter()
            .fold(false, |found, value| found | value.is_infinite())
    })
}

impl<A> Finite<A> {
    pub(super) fn new(total: A) -> Self {
        Self {
            total,
            met_infinity: false,
        }
    }

    fn watching(&mut self, terms: &[ArrayRef]) -> &mut A {
        self.met_infinity |= has_infinity(terms);
        &mut self.total
    }

    fn check(&self, results: &[ArrayRef]) -> Result<()> {
        match !self.met_infinity && has_infinity(results) {
            true => SqlState::NUMERIC_VALUE_OUT_OF_RANGE.fail("value out of range: overflow"),
            false => Ok(()),
        }
    }

    fn finished(&self, result: ArrayRef) -> Result<ArrayRef> {
        self.check(std::slice::from_ref(&result))?;
        Ok(with_one_nan(result))
    }
}

impl Accumulator for Finite<Box<dyn Accumulator>> {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.watching(values).update_batch(values)
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.watching(states).merge_batch(states)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        let state = self.total.state()?;
        self.check(
            &state
                .iter()
                .map(ScalarValue::to_array)
                .collect::<Result<Vec<_>>>()?,
        )?;
        Ok(state)
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let result = self.total.evaluate()?.to_array()?;
        ScalarValue::try_from_array(&self.finished(result)?, 0)
    }

    fn supports_retract_batch(&self) -> bool {
        self.total.supports_retract_batch()
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.total.retract_batch(values)
    }

    fn size(&self) -> usize {
        self.total.size()
    }
}

impl GroupsAccumulator for Finite<Box<dyn GroupsAccumulator>> {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        group_count: usize,
    ) -> Result<()> {
        self.watching(values)
            .update_batch(values, groups, filter, group_count)
    }

    fn merge_batch(
        &mut self,
        states: &[ArrayRef],
        groups: &[usize],
        group_count: usize,
    ) -> Result<()> {
        self.watching(states)
            .merge_batch(states, groups, group_count)
    }

    fn state(&mut self, emit_to: EmitTo) -> Result<Vec<ArrayRef>> {
        let state = self.total.state(emit_to)?;
        self.check(&state).map(|()| state)
    }

    fn evaluate(&mut self, emit_to: EmitTo) -> Result<ArrayRef> {
        let results = self.total.evaluate(emit_to)?;
        self.finished(results)
    }

    fn convert_to_state(
        &self,
        values: &[ArrayRef],
        filter: Option<&BooleanArray>,
    ) -> Result<Vec<ArrayRef>> {
        self.total.convert_to_state(values, filter)
    }

    fn size(&self) -> usize {
        self.total.size()
    }
}

/// A sum of intervals or durations.
#[derive(Debug)]
pub(super) struct TimeSum {
    sum: ScalarValue,
    count: usize,
}

impl TimeSum {
    pub(super) fn new(data_type: &DataType) -> Result<Self> {
        Ok(Self {
            sum: ScalarValue::new_zero(data_type)?,
            count: 0,
        })
    }

    fn combine(
        &mut self,
        terms: &dyn Array,
        operation: fn(&ScalarValue, ScalarValue) -> Result<ScalarValue>,
    ) -> Result<()> {
        fn sum_of<T: ArrowPrimitiveType>(terms: &PrimitiveArray<T>) -> Result<ScalarValue> {
            ScalarValue::new_primitive::<T>(sum_checked(terms)?, terms.data_type())
        }
        let sum = downcast_primitive_array!(terms => sum_of(terms), other => return internal_err!("cannot sum {other}"));
        let combined = sum.and_then(|sum| {
            if sum.is_null() {
                Ok(self.sum.clone())
            } else {
                operation(&self.sum, sum)
            }
        });
        self.sum = combined
            .or_else(|_| SqlState::DATETIME_FIELD_OVERFLOW.fail("interval out of range"))?;
        Ok(())
    }
}

impl Accumulator for TimeSum {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.count += values[0].len() - values[0].null_count();
        self.combine(&values[0], |sum, terms| sum.add_checked(terms))
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.update_batch(states)
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.count -= values[0].len() - values[0].null_count();
        self.combine(&values[0], |sum, terms| sum.sub_checked(terms))
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![self.evaluate()?])
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        if self.count == 0 {
            ScalarValue::try_new_null(&self.sum.data_type())
        } else {
            Ok(self.sum.clone())
        }
    }

    fn size(&self) -> usize {
        size_of::<Self>()
    }
}
