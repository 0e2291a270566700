//! Estimates for the optimizer. None is exact, or DataFusion would answer queries from them.

use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::catalog::TableProvider;
use datafusion::common::stats::Precision;
use datafusion::common::{ColumnStatistics, ScalarValue, Statistics};
use plaitdb_storage::{Scalar, TableStats};

use crate::provider::PlaitTable;

/// Assumed for a value of varying length when no segment tells better.
const DEFAULT_VALUE_BYTES: f64 = 32.0;

pub(crate) fn table_statistics(table: &PlaitTable) -> Option<Statistics> {
    let stored = match table
        .session
        .tables
        .cluster()
        .filter(|_| table.definition.is_spread())
    {
        Some(cluster) => cluster.known_profile(&table.definition)?.stats.clone(),
        None => table
            .definition
            .stats_in(&table.session.estimating_view(&table.definition)?)
            .ok()?,
    };
    let schema = table.schema();
    let columns: Vec<usize> = (0..schema.fields().len()).collect();
    Some(estimate(&stored, &schema, &columns, 1.0))
}

/// Statistics of `columns`, in the share of the rows that `selectivity` gives.
pub(super) fn estimate(
    stored: &TableStats,
    table: &Schema,
    columns: &[usize],
    selectivity: f64,
) -> Statistics {
    let rows = (stored.rows as f64 * selectivity).ceil().max(1.0);
    let frozen_rows = stored.rows.saturating_sub(stored.heap_rows).max(1) as f64;
    let describe = |column: &usize| {
        let data_type = table.field(*column).data_type();
        let stats = stored.columns.get(*column);
        let measured_bytes = stats.map(|stats| stats.plain_bytes as f64 / frozen_rows);
        let value_bytes = data_type
            .primitive_width()
            .map(|width| width as f64)
            .or(measured_bytes);
        let mut described = ColumnStatistics::new_unknown();
        described.byte_size = inexact(rows * value_bytes.unwrap_or(DEFAULT_VALUE_BYTES));
        // Segments say little about a table that is mostly in its heap.
        let Some(stats) = stats.filter(|_| stored.heap_rows * 2 <= stored.rows) else {
            return described;
        };
        described.null_count = inexact(stats.null_count as f64 / frozen_rows * rows);
        if let Some(distinct) = stats.distinct {
            described.distinct_count = inexact((distinct as f64).clamp(1.0, rows));
        }
        if let Some((min, max)) = &stats.bounds {
            described.min_value = bound(min, data_type);
            described.max_value = bound(max, data_type);
        }
        described
    };
    let column_statistics: Vec<_> = columns.iter().map(describe).collect();
    let bytes = column_statistics
        .iter()
        .filter_map(|column| column.byte_size.get_value())
        .sum();
    Statistics {
        num_rows: inexact(rows),
        total_byte_size: Precision::Inexact(bytes),
        column_statistics,
    }
}

fn inexact(estimate: f64) -> Precision<usize> {
    Precision::Inexact(estimate as usize)
}

fn bound(value: &Scalar, data_type: &DataType) -> Precision<ScalarValue> {
    let value = match (value, data_type) {
        (Scalar::Int(value), DataType::Decimal128(precision, scale)) => {
            Ok(ScalarValue::Decimal128(Some(*value), *precision, *scale))
        }
        (Scalar::Int(value), _) => ScalarValue::from(*value as i64).cast_to(data_type),
        (Scalar::Float(value), _) => ScalarValue::from(*value).cast_to(data_type),
        (Scalar::Bytes(_), _) => return Precision::Absent,
    };
    value.map_or(Precision::Absent, Precision::Inexact)
}
