//! What a worker tells of its tables and its locks.

use std::collections::HashMap;

use datafusion::arrow::array::{ArrayRef, UInt64Array};
use datafusion::arrow::compute::take_arrays;
use plaitdb_functions::Error;
use plaitdb_storage::{LockInfo, LockSubject, RowCounts, TableId, TableStats};

use super::Shard;
use crate::error::SqlResult;
use crate::spread::global_id;
use crate::spread::protocol::Columns;
use crate::tables::Tables;

pub(super) fn profile(
    tables: &Tables,
    table: TableId,
    sample_rows: usize,
) -> Result<(TableStats, Columns), Error> {
    let view = tables.store().snapshot().into_table(table).sql()?;
    if let Some(maps) = tables
        .catalog()
        .table_by_id(table)
        .filter(|table| table.map().is_some())
    {
        return Ok((
            TableStats::clone(&*maps.stats_in(&view)?),
            Columns::default(),
        ));
    }
    let width = tables
        .catalog()
        .table_by_id(table)
        .map_or(0, |table| table.columns().len());
    let (mut stats, sample) = (
        TableStats::clone(&*view.stats().sql()?),
        view.sample(&(0..width).collect::<Vec<_>>()).sql()?,
    );
    stats.rows = sample.whole_rows().map_or(stats.rows, |rows| rows as u64);
    let columns: Vec<ArrayRef> = (0..width)
        .map_while(|column| sample.column(column).cloned())
        .collect();
    let rows = columns.first().map_or(0, |column| column.len());
    let kept = rows.min(sample_rows.max(1));
    let positions = UInt64Array::from_iter_values((0..kept).map(|row| (row * rows / kept) as u64));
    Ok((
        stats,
        Columns::of(&take_arrays(&columns, &positions, None)?)?,
    ))
}

pub(super) fn sizes(tables: &Tables) -> Result<Vec<(TableId, RowCounts)>, Error> {
    let (snapshot, catalog) = (tables.store().snapshot(), tables.catalog());
    let views = catalog
        .tables()
        .filter_map(|table| Some((table, snapshot.table(table.id()).ok()?)));
    views
        .map(|(table, view)| Ok((table.id(), table.count_in(&view)?)))
        .collect()
}

impl Shard {
    /// With the coordinator's ids for transactions and rows. Others, such as a freeze or a
    /// transaction that is ending, wait for nobody.
    pub(super) fn locks(&self, only_wanted: bool) -> Vec<LockInfo> {
        let store = self.post.session.tables.store();
        let names: HashMap<u64, u64> = self
            .branches
            .iter()
            .map(|(name, branch)| (branch.locker(), *name))
            .collect();
        let renamed = |mut lock: LockInfo| {
            let was_waiting = !lock.blocked_by.is_empty();
            lock.locker = *names.get(&lock.locker)?;
            lock.blocked_by = lock
                .blocked_by
                .iter()
                .filter_map(|holder| names.get(holder).copied())
                .collect();
            if let LockSubject::Row(_, row) = &mut lock.subject {
                *row = global_id(self.post.worker, *row);
            }
            (was_waiting != lock.blocked_by.is_empty()).then_some(lock)
        };
        let locks = if only_wanted {
            store.wanted_locks()
        } else {
            store.locks()
        };
        locks.into_iter().filter_map(renamed).collect()
    }
}
