//! What a table's scan can offer the optimizer beyond DataFusion's statistics.

use std::any::Any;
use std::sync::{Arc, OnceLock};

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Statistics;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::ExecutionPlan;

use crate::bloom::KeyFilterInput;
use crate::exprs::Plan;
use crate::spread::Shards;

pub struct TableProfile {
    pub statistics: Statistics,
    /// By column, the values of some rows from all over the table.
    pub sample: Vec<Option<ArrayRef>>,
}

/// A leaf that reads some columns of the rows of one table that pass some filters.
pub trait TableScan: Any + Send + Sync {
    /// All of the table's columns.
    fn table_schema(&self) -> SchemaRef;

    fn projection(&self) -> &[usize];

    /// They read the table's columns.
    fn filters(&self) -> &[Arc<dyn PhysicalExpr>];

    /// Sets of the table's columns in which no two rows agree, and none is NULL.
    fn keys(&self) -> Vec<Vec<usize>>;

    /// Describes the whole table, before the filters, with a sample of at least `columns`.
    fn profile(&self, columns: &[usize]) -> TableProfile;

    /// A limit on its rows that the filters do not show.
    fn most_rows(&self) -> Option<f64> {
        None
    }

    /// `None` unless the table is spread over a cluster.
    fn shards(&self) -> Option<Shards> {
        None
    }

    /// Whether both are sure to give the same rows.
    fn reads_same_as(&self, _other: &dyn TableScan) -> bool {
        false
    }

    /// The scan, free to drop rows that fail these too.
    fn with_key_filters(&self, _filters: Vec<KeyFilterInput>) -> Option<Arc<dyn ExecutionPlan>> {
        None
    }

    /// The scan, giving these of its output columns as dictionaries with `UInt32` codes.
    fn with_dictionaries(&self, _columns: &[usize]) -> Option<Arc<dyn ExecutionPlan>> {
        None
    }
}

/// Passed to a leaf's `with_new_state`, since a plan node cannot be downcast to another trait.
#[derive(Default)]
pub struct ScanInquiry(OnceLock<Arc<dyn TableScan>>);

impl ScanInquiry {
    /// Gives `scan` to the optimizer if `state` is its inquiry.
    pub fn answer(state: &(dyn Any + Send + Sync), scan: Arc<dyn TableScan>) {
        if let Some(Self(answer)) = state.downcast_ref() {
            answer.get_or_init(|| scan);
        }
    }
}

pub(crate) fn table_scan(plan: &Plan) -> Option<Arc<dyn TableScan>> {
    if !plan.children().is_empty() {
        return None;
    }
    let inquiry = Arc::new(ScanInquiry::default());
    plan.with_new_state(inquiry.clone());
    inquiry.0.get().cloned()
}
