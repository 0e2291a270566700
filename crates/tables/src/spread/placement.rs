//! Which workers have a row or a key.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, UInt64Array};
use plaitdb_functions::Error;
use plaitdb_optimizer::internal::{placement_hashes, rows_by_worker, worker_of};
use plaitdb_storage::{Keys, RowId};

use super::Cluster;
use crate::catalog::{Distribution, TableDefinition};

/// A coordinator's id for a row has its worker above the bits of that worker's id for it.
const LOCAL_BITS: u32 = 48;

pub(crate) fn global_id(worker: usize, local: RowId) -> RowId {
    RowId((worker as u64) << LOCAL_BITS | local.0)
}

pub(crate) fn split_id(global: RowId) -> (usize, RowId) {
    (
        (global.0 >> LOCAL_BITS) as usize,
        RowId(global.0 % (1 << LOCAL_BITS)),
    )
}

impl Cluster {
    /// Those that have each row once between them. The first worker's copy of a replicated table
    /// is the one whose rows are known by their ids.
    pub(crate) fn owners(&self, table: &TableDefinition) -> std::ops::Range<usize> {
        0..if table.is_replicated() {
            1
        } else {
            self.network.count()
        }
    }

    /// A worker that is up, if any is. Each reader gets the same every time.
    pub(crate) fn any_worker(&self, reader: u64) -> usize {
        let count = self.network.count();
        let mut all = (0..count).map(|step| (reader as usize + step) % count);
        all.find(|worker| self.live_link(*worker).is_ok())
            .unwrap_or(0)
    }

    /// For each worker, the positions of the new rows that it gets.
    pub(crate) fn place(
        &self,
        table: &TableDefinition,
        rows: &[ArrayRef],
    ) -> Result<Vec<Vec<usize>>, Error> {
        let (count, workers) = (
            rows.first().map_or(0, |column| column.len()),
            self.network.count(),
        );
        let keys: Vec<ArrayRef> = match table.distribution() {
            Some(Distribution::Replicated) => return Ok(vec![(0..count).collect(); workers]),
            Some(Distribution::Hashed(columns)) => {
                columns.iter().map(|column| rows[*column].clone()).collect()
            }
            _ => {
                let first = self.new_number() << 24;
                vec![Arc::new(UInt64Array::from_iter_values(
                    (0..count as u64).map(|row| first.wrapping_add(row)),
                ))]
            }
        };
        let mut lanes = rows_by_worker(&keys, count, workers)?;
        if !matches!(table.distribution(), Some(Distribution::Hashed(_))) {
            for absent in (0..workers).filter(|worker| self.live_link(*worker).is_err()) {
                let (rows, other) = (
                    std::mem::take(&mut lanes[absent]),
                    self.any_worker(absent as u64),
                );
                lanes[other].extend(rows);
                lanes[other].sort_unstable();
            }
        }
        Ok(lanes
            .into_iter()
            .map(|rows| rows.into_iter().map(|row| row as usize).collect())
            .collect())
    }

    /// The one worker that can have rows whose `columns` begin as `key` says, if that settles it.
    pub(crate) fn worker_of_key(
        &self,
        table: &TableDefinition,
        columns: &[usize],
        key: &[u8],
    ) -> Option<usize> {
        let Distribution::Hashed(hashed) = table.distribution()? else {
            return table.is_replicated().then_some(0);
        };
        let positions: Vec<usize> = hashed
            .iter()
            .map(|column| columns.iter().position(|known| known == column))
            .collect::<Option<_>>()?;
        let types: Vec<_> = columns[..=*positions.iter().max()?]
            .iter()
            .map(|column| table.columns()[*column].sql_type.arrow())
            .collect();
        let values = Keys::decode(key, &types).ok()?;
        let values: Vec<_> = positions
            .iter()
            .map(|position| values[*position].clone())
            .collect();
        Some(worker_of(
            *placement_hashes(&values, 1).ok()?.first()?,
            self.network.count(),
        ))
    }
}
