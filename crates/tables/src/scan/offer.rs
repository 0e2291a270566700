//! What a read of a table offers the optimizer.

use std::any::Any;
use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::stats::Precision;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::ExecutionPlan;
use plaitdb_optimizer::internal::{KeyFilterInput, TableProfile, TableScan};

use super::statistics::estimate;
use super::{ScanExec, TableRead};
use crate::spread::shards_of;
use plaitdb_optimizer::internal::Shards;

pub(crate) struct Offer {
    read: Arc<TableRead>,
    /// `None` if the table is read through an index.
    scan: Option<ScanExec>,
    index_entries: Option<f64>,
}

impl Offer {
    pub(super) fn of_scan(scan: &ScanExec) -> Self {
        Self {
            read: scan.read.clone(),
            scan: Some(scan.clone()),
            index_entries: None,
        }
    }

    pub(crate) fn of_index(read: &Arc<TableRead>, entries: f64) -> Self {
        Self {
            read: read.clone(),
            scan: None,
            index_entries: Some(entries),
        }
    }

    /// `None` unless its rows depend on nothing but the table and the filters.
    fn plain_scan(&self) -> Option<&ScanExec> {
        self.scan
            .as_ref()
            .filter(|scan| scan.dynamic_filters.is_empty() && scan.key_filters.is_empty())
    }
}

impl TableScan for Offer {
    fn table_schema(&self) -> SchemaRef {
        self.read.table_schema.clone()
    }

    fn projection(&self) -> &[usize] {
        &self.read.projection
    }

    fn filters(&self) -> &[Arc<dyn PhysicalExpr>] {
        &self.read.filters
    }

    fn keys(&self) -> Vec<Vec<usize>> {
        self.read
            .table
            .keys()
            .map(|key| key.columns.clone())
            .collect()
    }

    fn profile(&self, columns: &[usize]) -> TableProfile {
        let TableRead {
            table,
            table_schema,
            stored,
            ..
        } = self.read.as_ref();
        let all: Vec<_> = (0..table_schema.fields().len()).collect();
        let mut statistics = estimate(stored, table_schema, &all, 1.0);
        if let Some(profile) = &self.read.profile {
            let values = |column: &usize| {
                profile
                    .sample
                    .get(*column)
                    .filter(|values| {
                        columns.contains(column)
                            && values.data_type() == table_schema.field(*column).data_type()
                    })
                    .cloned()
            };
            return TableProfile {
                statistics,
                sample: all.iter().map(values).collect(),
            };
        }
        let sampled: Vec<_> = columns
            .iter()
            .copied()
            .filter(|column| *column < table.columns().len())
            .collect();
        // A damaged row is the scan's to report, if the query reads it.
        let view = self.read.runs.session.estimating_view(table);
        let sample = view.and_then(|view| view.sample(&sampled).ok());
        if let Some(rows) = sample.as_ref().and_then(|sample| sample.whole_rows()) {
            statistics.num_rows = Precision::Inexact(rows);
        }
        // The view may be of a later version of the table.
        let values = |column: usize| {
            let values = sample
                .as_ref()
                .filter(|_| sampled.contains(&column))?
                .column(column)?;
            (values.data_type() == table_schema.field(column).data_type()).then(|| values.clone())
        };
        TableProfile {
            statistics,
            sample: all.into_iter().map(values).collect(),
        }
    }

    fn most_rows(&self) -> Option<f64> {
        self.index_entries
    }

    fn shards(&self) -> Option<Shards> {
        shards_of(&self.read)
    }

    fn reads_same_as(&self, other: &dyn TableScan) -> bool {
        let other = (other as &dyn Any).downcast_ref::<Self>();
        let Some((own, other)) = self.plain_scan().zip(other.and_then(Self::plain_scan)) else {
            return false;
        };
        let (own, other) = (&own.read, &other.read);
        Arc::ptr_eq(&own.runs.session, &other.runs.session)
            && (own.table.id(), own.lock) == (other.table.id(), other.lock)
            && (&own.projection, &own.filters) == (&other.projection, &other.filters)
    }

    fn with_key_filters(&self, filters: Vec<KeyFilterInput>) -> Option<Arc<dyn ExecutionPlan>> {
        let mut scan = self
            .scan
            .clone()
            .filter(|_| self.read.table.map().is_none())?;
        scan.key_filters.extend(filters);
        Some(Arc::new(scan))
    }

    fn with_dictionaries(&self, columns: &[usize]) -> Option<Arc<dyn ExecutionPlan>> {
        let is_mostly_frozen = self.read.stored.heap_rows * 2 < self.read.stored.rows;
        let scan = self.plain_scan().filter(|_| is_mostly_frozen)?;
        Some(Arc::new(scan.with_dictionaries(columns)))
    }
}
