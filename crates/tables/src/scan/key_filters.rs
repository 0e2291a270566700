//! Applies joins' Bloom filters to stored rows, those that remove most first.

use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::common::Result;
use datafusion::physical_plan::metrics::Count;
use plaitdb_optimizer::internal::{KeyFilter, Trial};
use plaitdb_storage::{self as storage, ColumnStats, Predicate, Scalar, Vector};

use super::ScanExec;
use crate::error::SqlResult;

/// A filter on integers costs less than the scan's own tests do, and one on other keys more.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stage {
    BeforeTests,
    AfterTests,
}

pub(super) struct KeyFilters(Vec<Applied>);

struct Applied {
    /// In the table.
    column: usize,
    filter: Arc<KeyFilter>,
    trial: Trial,
    removed: Count,
}

impl KeyFilters {
    pub(super) fn new(scan: &ScanExec, partition: usize) -> Self {
        let stored_columns = scan.read.table.columns().len();
        let applied = scan.key_filters.iter().filter_map(|input| {
            Some(Applied {
                column: *scan
                    .read
                    .projection
                    .get(input.column())
                    .filter(|column| **column < stored_columns)?,
                removed: input.counter(&scan.metrics, partition),
                filter: input.filter()?,
                trial: Trial::default(),
            })
        });
        Self(applied.collect())
    }

    pub(super) fn may_match<'a>(
        &self,
        stats_of: &dyn Fn(usize) -> Option<&'a ColumnStats>,
    ) -> bool {
        self.0.iter().all(|applied| {
            match stats_of(applied.column).and_then(|stats| stats.bounds.as_ref()) {
                Some((Scalar::Int(least), Scalar::Int(greatest))) => {
                    applied.filter.may_hold_any(*least, *greatest)
                }
                _ => true,
            }
        })
    }

    pub(super) fn apply(&mut self, vector: &mut Vector, stage: Stage) -> Result<()> {
        for applied in &mut self.0 {
            let (rows, is_early) = (vector.selected(), applied.filter.bounds().is_some());
            if rows > 0 && is_early == (stage == Stage::BeforeTests) && applied.trial.is_due() {
                applied.apply(vector).sql()?;
                applied.trial.record(rows, vector.selected());
                applied.removed.add(rows - vector.selected());
            }
        }
        if stage == Stage::AfterTests {
            self.0
                .sort_by(|one, other| one.trial.pass_rate().total_cmp(&other.trial.pass_rate()));
        }
        Ok(())
    }
}

impl Applied {
    fn apply(&self, vector: &mut Vector) -> storage::Result<()> {
        if let Some((low, high)) = self.filter.bounds().filter(|_| self.filter.is_range()) {
            return vector.filter(self.column, &Predicate::Between(low.into(), high.into()));
        }
        if let Some((low, bits)) = self.filter.bitmap()
            && vector.keep_among(self.column, low, bits)?
        {
            return Ok(());
        }
        let test = |keys: &ArrayRef| {
            self.filter
                .test(keys)
                .map_err(|error| storage::Error::Caller(error.into()))
        };
        vector.filter(self.column, &Predicate::Custom(&test))
    }
}
