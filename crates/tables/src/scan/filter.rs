//! Applies filters to a vector of stored rows, decoding as little as it can.
//!
//! Ranges of whole numbers run on packed values. A filter on one column runs on that column's
//! dictionary if it has one. Any other sees only the rows that earlier filters have kept.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch, RecordBatchOptions, new_null_array};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::common::cast::as_boolean_array;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::{PhysicalExpr, split_conjunction};
use plaitdb_optimizer::internal::Trial;
use plaitdb_storage::{self as storage, ColumnStats, Predicate, Scalar, Vector};

use super::shape::Shape;
use crate::error::SqlResult;

/// A conjunction of filters on the columns of a table.
#[derive(Debug)]
pub(super) struct Filters {
    /// By column, both ends included.
    ranges: Vec<(usize, i128, i128)>,
    tests: Vec<Test>,
    shape: Shape,
}

impl Filters {
    pub(super) fn new(filters: &[Arc<dyn PhysicalExpr>], schema: &Schema) -> Result<Self> {
        let (mut ranges, mut tests, mut shapes) = (Vec::new(), Vec::new(), Vec::new());
        for filter in filters.iter().flat_map(split_conjunction) {
            let shape = Shape::of(filter, schema);
            if let Some((column, low, high)) = whole_number_range(&shape) {
                match ranges.iter_mut().find(|(known, _, _)| *known == column) {
                    Some((_, from, to)) => (*from, *to) = (low.max(*from), high.min(*to)),
                    None => ranges.push((column, low, high)),
                }
            } else if !matches!(&shape, Shape::All(parts) if parts.is_empty()) {
                tests.push(Test::new(filter, schema)?);
                shapes.push(shape);
            }
        }
        shapes.extend(ranges.iter().map(|&(column, low, high)| Shape::Range {
            column,
            low: Some(Scalar::Int(low)),
            high: Some(Scalar::Int(high)),
        }));
        Ok(Self {
            ranges,
            tests,
            shape: Shape::All(shapes),
        })
    }

    pub(super) fn selectivity(&self, columns: &[ColumnStats], rows: f64) -> f64 {
        self.shape.selectivity(columns, rows)
    }

    pub(super) fn may_match<'a>(
        &self,
        stats_of: &dyn Fn(usize) -> Option<&'a ColumnStats>,
    ) -> bool {
        self.shape.may_match(stats_of)
    }

    pub(super) fn apply_ranges(&self, vector: &mut Vector) -> Result<()> {
        for &(column, low, high) in &self.ranges {
            if vector.selected() > 0 {
                vector
                    .filter(column, &Predicate::Between(low, high))
                    .sql()?;
            }
        }
        Ok(())
    }

    /// Applies what [`Self::apply_ranges`] leaves, in the order given: one may guard the next.
    pub(super) fn apply_tests(&self, vector: &mut Vector) -> Result<()> {
        self.tests.iter().try_for_each(|test| test.apply(vector)?)
    }
}

fn whole_number_range(shape: &Shape) -> Option<(usize, i128, i128)> {
    let Shape::Range { column, low, high } = shape else {
        return None;
    };
    let end = |end: &Option<Scalar>, open: i128| match end {
        Some(Scalar::Int(value)) => Some(*value),
        Some(_) => None,
        None => Some(open),
    };
    Some((*column, end(low, i128::MIN)?, end(high, i128::MAX)?))
}

/// Filters that an operator above the scan applies again, so that skipping them is harmless.
#[derive(Debug)]
pub(super) struct OptionalFilters {
    pub filters: Filters,
    trials: Vec<Trial>,
}

impl OptionalFilters {
    pub(super) fn new(filters: Filters) -> Self {
        Self {
            trials: vec![Trial::default(); filters.tests.len()],
            filters,
        }
    }

    pub(super) fn apply_tests(&mut self, vector: &mut Vector) -> Result<()> {
        for (test, trial) in self.filters.tests.iter().zip(&mut self.trials) {
            if trial.is_due() {
                let rows = vector.selected();
                // The expression may fail on a row that would never have reached its operator.
                let _ = test.apply(vector)?;
                trial.record(rows, vector.selected());
            }
        }
        Ok(())
    }
}

/// A filter that DataFusion evaluates, on a batch of just the columns that it reads.
#[derive(Debug)]
struct Test {
    columns: Vec<usize>,
    schema: SchemaRef,
    filter: Arc<dyn PhysicalExpr>,
    /// It reads one column and rejects NULL there, so the answer for each distinct value will do.
    by_value: bool,
}

impl Test {
    fn new(filter: &Arc<dyn PhysicalExpr>, table: &Schema) -> Result<Self> {
        let mut columns: Vec<usize> = collect_columns(filter).iter().map(Column::index).collect();
        columns.sort_unstable();
        columns.dedup();
        let filter = renumber(filter, |position| {
            columns.partition_point(|column| *column < position)
        })?;
        let fields = columns
            .iter()
            .map(|column| table.field(*column).clone().with_nullable(true));
        let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
        let mut test = Self {
            columns,
            schema,
            filter,
            by_value: false,
        };
        if let [field] = &test.schema.fields()[..] {
            let on_null = test.evaluate(vec![new_null_array(field.data_type(), 1)], 1);
            test.by_value = on_null.is_ok_and(|passed| passed.count_set_bits() == 0);
        }
        Ok(test)
    }

    fn evaluate(&self, columns: Vec<ArrayRef>, rows: usize) -> Result<BooleanBuffer> {
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        let batch = RecordBatch::try_new_with_options(self.schema.clone(), columns, &options)?;
        let result = self.filter.evaluate(&batch)?.into_array(rows)?;
        let passed = as_boolean_array(&result)?;
        Ok(match passed.nulls() {
            Some(known) => passed.values() & known.inner(),
            None => passed.values().clone(),
        })
    }

    /// The outer error is the storage's, the inner one the expression's.
    fn apply(&self, vector: &mut Vector) -> Result<Result<()>> {
        if vector.selected() == 0 {
            return Ok(Ok(()));
        }
        if self.by_value {
            let passes = |values: &ArrayRef| {
                let passed = self.evaluate(vec![values.clone()], values.len());
                passed.map_err(|error| storage::Error::Caller(error.into()))
            };
            match vector.filter(self.columns[0], &Predicate::Custom(&passes)) {
                // The value that failed may belong only to rows that are gone.
                Err(storage::Error::Caller(_)) => {}
                outcome => return Ok(Ok(outcome.sql()?)),
            }
        }
        let columns = self.columns.iter().map(|column| vector.column(*column));
        let columns = columns.collect::<storage::Result<_>>().sql()?;
        Ok(self
            .evaluate(columns, vector.selected())
            .map(|passed| vector.retain(&passed)))
    }
}

/// `filter`, reading each column from a new position.
pub(crate) fn renumber(
    filter: &Arc<dyn PhysicalExpr>,
    new_position: impl Fn(usize) -> usize,
) -> Result<Arc<dyn PhysicalExpr>> {
    let renumbered = filter.clone().transform_up(|expr| {
        Ok(match expr.downcast_ref::<Column>() {
            Some(column) => Transformed::yes(Arc::new(Column::new(
                column.name(),
                new_position(column.index()),
            )) as _),
            None => Transformed::no(expr),
        })
    })?;
    Ok(renumbered.data)
}
