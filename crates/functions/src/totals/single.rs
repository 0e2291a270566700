//! One exact total: of a whole input, of a moving window, or of distinct values.

use std::collections::HashMap;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Decimal256Array};
use datafusion::arrow::datatypes::{Decimal128Type, UInt64Type, i256};
use datafusion::common::utils::SingleRowListArrayBuilder;
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::Accumulator;

use super::exact::Exact;
use crate::arithmetic::{overflow, wide_at};

#[derive(Debug)]
pub(super) struct SingleTotal {
    exact: Exact,
    sum: i256,
    count: u64,
    /// For DISTINCT, how often each value is present.
    occurrences: Option<HashMap<i256, u64>>,
}

impl SingleTotal {
    pub(super) fn new(exact: Exact, distinct: bool) -> Self {
        Self {
            exact,
            sum: i256::ZERO,
            count: 0,
            occurrences: distinct.then(HashMap::new),
        }
    }

    fn add(&mut self, terms: &ArrayRef) -> Result<()> {
        if self.occurrences.is_none() {
            self.sum = self.sum.checked_add(sum_of(terms)?).ok_or_else(overflow)?;
            self.count += (terms.len() - terms.null_count()) as u64;
            return Ok(());
        }
        for term in present(terms) {
            let times = self
                .occurrences
                .get_or_insert_default()
                .entry(term)
                .or_default();
            *times += 1;
            if *times == 1 {
                self.sum = self.sum.checked_add(term).ok_or_else(overflow)?;
                self.count += 1;
            }
        }
        Ok(())
    }

    fn sum_array(&self) -> Result<ArrayRef> {
        let sum = (self.count > 0).then_some(self.sum);
        Ok(self.exact.sums_array(Decimal256Array::from(vec![sum]))?)
    }
}

fn present(terms: &ArrayRef) -> impl Iterator<Item = i256> {
    (0..terms.len())
        .filter(|row| terms.is_valid(*row))
        .map(|row| wide_at(terms, row))
}

fn sum_of(terms: &ArrayRef) -> Result<i256> {
    let narrow = terms
        .as_primitive_opt::<Decimal128Type>()
        .and_then(|terms| match terms.null_count() {
            0 => terms
                .values()
                .iter()
                .try_fold(0i128, |sum, term| sum.checked_add(*term)),
            _ => terms.iter().flatten().try_fold(0i128, i128::checked_add),
        });
    let sum = narrow
        .map(i256::from_i128)
        .or_else(|| present(terms).try_fold(i256::ZERO, i256::checked_add));
    Ok(sum.ok_or_else(overflow)?)
}

impl Accumulator for SingleTotal {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.add(&self.exact.terms(&values[0])?)
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        for term in present(&self.exact.terms(&values[0])?) {
            if let Some(occurrences) = &mut self.occurrences {
                match occurrences.get_mut(&term) {
                    Some(times) if *times > 1 => {
                        *times -= 1;
                        continue;
                    }
                    _ => occurrences.remove(&term),
                };
            }
            self.sum = self.sum.checked_sub(term).ok_or_else(overflow)?;
            self.count -= 1;
        }
        Ok(())
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        if let Some(occurrences) = &self.occurrences {
            let values = Decimal256Array::from_iter_values(occurrences.keys().copied());
            let values = self.exact.sums_array(values)?;
            return Ok(vec![
                SingleRowListArrayBuilder::new(values).build_list_scalar(),
            ]);
        }
        let mut state = vec![ScalarValue::try_from_array(&self.sum_array()?, 0)?];
        state.extend(
            self.exact
                .counts()
                .then_some(ScalarValue::UInt64(Some(self.count))),
        );
        Ok(state)
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        if self.occurrences.is_some() {
            let lists = states[0].as_list::<i32>();
            return lists
                .iter()
                .flatten()
                .try_for_each(|values| self.add(&values));
        }
        let counted = self.count;
        self.add(&states[0])?;
        if let Some(counts) = states.get(1) {
            self.count = counted
                + counts
                    .as_primitive::<UInt64Type>()
                    .iter()
                    .flatten()
                    .sum::<u64>();
        }
        Ok(())
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        // A running total is asked for at every row.
        if let Some(sum) = self.exact.small_sum(self.sum).filter(|_| self.count > 0) {
            return Ok(sum);
        }
        ScalarValue::try_from_array(&self.exact.finish(self.sum_array()?, &[self.count])?, 0)
    }

    fn size(&self) -> usize {
        let distinct = self.occurrences.as_ref().map_or(0, HashMap::capacity);
        size_of::<Self>() + distinct * size_of::<(i256, u64)>()
    }
}
