//! The sum or average of the floats in a moving window. DataFusion's subtracts those that leave,
//! which cannot take back a NaN, or the digits that a large one has cost.

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::datatypes::Float64Type;
use datafusion::common::{Result, ScalarValue, internal_err};
use datafusion::logical_expr::Accumulator;

#[derive(Debug, Default)]
pub(super) struct SlidingFloats {
    is_average: bool,
    /// For each of the older terms, its sum with the later of them. The oldest is last.
    older: Vec<f64>,
    newer: Vec<f64>,
    sum_of_newer: Option<f64>,
}

impl SlidingFloats {
    pub(super) fn new(is_average: bool) -> Self {
        Self {
            is_average,
            ..Self::default()
        }
    }
}

impl Accumulator for SlidingFloats {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        for term in values[0].as_primitive::<Float64Type>().iter().flatten() {
            self.newer.push(term);
            self.sum_of_newer = Some(self.sum_of_newer.map_or(term, |sum| sum + term));
        }
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        for _ in values[0].null_count()..values[0].len() {
            if self.older.is_empty() {
                for term in self.newer.drain(..).rev() {
                    self.older
                        .push(self.older.last().map_or(term, |sum| term + sum));
                }
                self.sum_of_newer = None;
            }
            self.older.pop();
        }
        Ok(())
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let sum = self
            .older
            .last()
            .copied()
            .into_iter()
            .chain(self.sum_of_newer)
            .reduce(|sum, part| sum + part);
        let divisor = if self.is_average {
            self.older.len() + self.newer.len()
        } else {
            1
        };
        Ok(ScalarValue::Float64(sum.map(|sum| sum / divisor as f64)))
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        internal_err!("a moving window has no partial state")
    }

    fn merge_batch(&mut self, _: &[ArrayRef]) -> Result<()> {
        internal_err!("a moving window has no partial state")
    }

    fn size(&self) -> usize {
        size_of::<Self>() + (self.older.capacity() + self.newer.capacity()) * size_of::<f64>()
    }
}
