//! Estimates for the nodes that read tables, and for any node that is not known here.

use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::compute::interleave;
use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::{ColumnStatistics, Result, Statistics};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_plan::statistics::{StatisticsArgs, StatisticsContext};

use super::filters::number;
use super::sample::Sample;
use super::{ColumnEstimate, Estimate, Estimator, Origin};
use crate::exprs::{Plan, columns_read};
use crate::scan::{TableProfile, TableScan};
use crate::words::{is_word, scramble};

const UNKNOWN_ROWS: f64 = 100_000.0;
const MEASURED_VALUES: usize = 256;
const VIEW_BYTES: f64 = 16.0;
const MEMORY_SAMPLE_ROWS: usize = 2048;

impl Estimator {
    pub(super) fn table(&mut self, scan: &dyn TableScan) -> Estimate {
        let mut read = columns_read(scan.filters());
        read.extend(scan.projection());
        let TableProfile { statistics, sample } = scan.profile(&read);
        let mut table = self.described(&statistics, &scan.table_schema(), |column| {
            sample.get(column)?.clone()
        });
        for key in scan.keys() {
            if let [only] = key[..] {
                let column = &mut table.columns[only];
                (column.domain, column.distinct, column.is_counted) =
                    (table.rows, table.rows, true);
            }
        }
        let kept = table.filtered(scan.filters()).project(scan.projection());
        match scan.most_rows() {
            Some(most) if most < kept.rows => kept.resized(most),
            _ => kept,
        }
    }

    pub(super) fn by_statistics(&mut self, plan: &Plan) -> Result<Estimate> {
        let statistics = StatisticsContext::new().compute(plan.as_ref(), &StatisticsArgs::new())?;
        let memory = (plan.downcast_ref::<DataSourceExec>())
            .and_then(|source| source.data_source().downcast_ref::<MemorySourceConfig>());
        let sample = memory.map(memory_sample).transpose()?.unwrap_or_default();
        Ok(self.described(&statistics, &plan.schema(), |column| {
            sample.get(column).cloned()
        }))
    }

    fn described(
        &mut self,
        statistics: &Statistics,
        schema: &Schema,
        sample_of: impl Fn(usize) -> Option<ArrayRef>,
    ) -> Estimate {
        let rows = statistics
            .num_rows
            .get_value()
            .map_or(UNKNOWN_ROWS, |rows| *rows as f64)
            .max(1.0);
        let (origin, unknown) = (self.origin(rows), ColumnStatistics::new_unknown());
        let columns = schema.fields().iter().enumerate().map(|(index, field)| {
            let sample = sample_of(index).map(|values| {
                let is_whole = values.len() as f64 >= rows;
                Sample::new(values, is_whole)
            });
            let known = statistics.column_statistics.get(index).unwrap_or(&unknown);
            described_column(origin, field.data_type(), known, sample)
        });
        Estimate {
            rows,
            columns: columns.collect(),
        }
    }
}

fn described_column(
    origin: Origin,
    data_type: &DataType,
    known: &ColumnStatistics,
    sample: Option<Sample>,
) -> ColumnEstimate {
    let (rows, seen) = (
        origin.all_rows,
        sample.as_ref().filter(|sample| sample.len() > 0),
    );
    let stated = || {
        Some((
            number(known.min_value.get_value()?)?,
            number(known.max_value.get_value()?)?,
        ))
    };
    let sampled = || {
        let values = seen.filter(|_| is_word(data_type))?.sorted();
        Some((*values.first()? as f64, *values.last()? as f64))
    };
    let bounds = stated()
        .or_else(sampled)
        .filter(|(low, high)| (high - low).is_finite() && low <= high);
    let by_range = bounds
        .filter(|_| is_word(data_type))
        .map(|(low, high)| high - low + 1.0);
    let counted = (known.distinct_count.get_value().map(|count| *count as f64))
        .or_else(|| seen.map(|sample| sample.distinct_in(rows)))
        .or(by_range.filter(|range| *range <= rows));
    let domain = counted
        .unwrap_or(rows)
        .min(by_range.unwrap_or(rows))
        .clamp(1.0, rows);
    let null_share = (known
        .null_count
        .get_value()
        .map(|nulls| *nulls as f64 / rows))
    .or_else(|| seen.map(|sample| sample.values.null_count() as f64 / sample.len() as f64));
    // A source that has not counted its values has not measured them either.
    let sampled_bytes = seen
        .filter(|_| known.distinct_count.get_value().is_none())
        .and_then(|sample| mean_length(&sample.values));
    let bytes = (data_type.primitive_width().map(|width| width as f64))
        .or(sampled_bytes)
        .or(known
            .byte_size
            .get_value()
            .map(|bytes| *bytes as f64 / rows));
    ColumnEstimate {
        origin,
        domain,
        distinct: domain,
        is_counted: counted.is_some(),
        null_share: null_share.unwrap_or(0.0).min(1.0),
        bounds,
        bytes: bytes.unwrap_or(32.0),
        sample,
    }
}

fn mean_length(values: &ArrayRef) -> Option<f64> {
    let lengths = values.as_string_view_opt()?.lengths().take(MEASURED_VALUES);
    Some(
        VIEW_BYTES + lengths.map(f64::from).sum::<f64>() / values.len().min(MEASURED_VALUES) as f64,
    )
}

/// One row from each of some equal stretches of the table.
fn memory_sample(source: &MemorySourceConfig) -> Result<Vec<ArrayRef>> {
    let batches: Vec<&RecordBatch> = source.partitions().iter().flatten().collect();
    let total: usize = batches.iter().map(|batch| batch.num_rows()).sum();
    let count = total.min(MEMORY_SAMPLE_ROWS);
    let (mut rows, mut batch, mut first) = (Vec::new(), 0, 0);
    for stretch in 0..count {
        let (start, end) = (stretch * total / count, (stretch + 1) * total / count);
        let row = start + (scramble((stretch + total) as u64) >> 32) as usize % (end - start);
        while row >= first + batches[batch].num_rows() {
            first += batches[batch].num_rows();
            batch += 1;
        }
        rows.push((batch, row - first));
    }
    let all = || (0..source.original_schema().fields().len()).collect();
    let columns: Vec<usize> = source.projection().clone().unwrap_or_else(all);
    let column = |column: usize| {
        let arrays: Vec<&dyn Array> = batches
            .iter()
            .map(|batch| batch.column(column).as_ref())
            .collect();
        Ok(interleave(&arrays, &rows)?)
    };
    columns
        .into_iter()
        .filter(|_| count > 0)
        .map(column)
        .collect()
}
