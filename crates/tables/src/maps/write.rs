//! Writes maps. A statement's new ones are sorted by cell, and each cell is trimmed once, at its end.

use std::collections::VecDeque;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, UInt64Array};
use datafusion::arrow::compute::take_arrays;
use datafusion::arrow::datatypes::Int64Type;
use plaitdb_functions::Error;
use plaitdb_storage::{Datum, Keys, LockMode, LockTarget, RowId};
use serde::de::DeserializeOwned;

use super::cells::Cell;
use super::key::{malformed, put_cell};
use super::scan::SORTS_AT_ONCE;
use crate::catalog::{MapLayout, TableDefinition};
use crate::session::Step;
use crate::sorting::{Feed, Sorted};
use crate::spread::protocol::{Action, Columns};
use crate::write::Writer;

/// From this many maps on, it pays to lock the table, and to build the trees of an empty one.
const MANY_MAPS: u64 = 2048;

pub(crate) struct PendingMaps {
    table: Arc<TableDefinition>,
    layout: MapLayout,
    /// A cell; a time and a running number; a value.
    maps: Feed,
    cell: Vec<u8>,
    stamp: Vec<u8>,
}

/// A cell's newest versions among those that have been written, from the oldest.
#[derive(Default)]
pub(super) struct NewVersions {
    pub cell: Vec<u8>,
    pub versions: VecDeque<(i64, Vec<u8>)>,
}

impl NewVersions {
    /// Moves on to the next cell. Returns false at the end.
    pub(super) fn read(&mut self, maps: &mut Sorted, limit: u32) -> Result<bool, Error> {
        let Some(first) = maps.peek() else {
            return Ok(false);
        };
        first.first.clone_into(&mut self.cell);
        self.versions.clear();
        while let Some(parts) = maps.peek_with(&self.cell) {
            let time = Keys::integer_of(
                Keys::split_integer(&parts.both[self.cell.len()..])
                    .ok_or_else(malformed)?
                    .0,
            );
            self.versions.pop_back_if(|(last, _)| *last == time);
            if self.versions.len() >= limit as usize {
                self.versions.pop_front();
            }
            self.versions.push_back((time, parts.rest.to_vec()));
            maps.advance()?;
        }
        Ok(true)
    }
}

impl Writer<'_> {
    /// The table must be open, and here. The map is stored when the statement ends.
    pub fn put_map(
        &mut self,
        table: &Arc<TableDefinition>,
        layout: MapLayout,
        [row, column]: [&[u8]; 2],
        time: i64,
        value: &[u8],
    ) -> Step<()> {
        let (tables, all) = (self.tables(), &mut self.pending.maps);
        if !all
            .last()
            .is_some_and(|last| last.table.id() == table.id() && last.layout == layout)
        {
            let maps = Feed::new(tables.store(), tables.limits.memory_bytes / SORTS_AT_ONCE);
            all.push(PendingMaps {
                table: table.clone(),
                layout,
                maps,
                cell: Vec::new(),
                stamp: Vec::new(),
            });
        }
        let last = all.len() - 1;
        let PendingMaps {
            maps, cell, stamp, ..
        } = &mut all[last];
        put_cell(row, column, cell)?;
        stamp.clear();
        Keys::put(Datum::Integer(time.into()), stamp);
        Keys::put_row(RowId(maps.len()), stamp);
        Ok(maps.push(cell, stamp, value)?)
    }

    /// The columns conform to the table. Without a layout, the session's or the table's counts.
    pub(crate) fn add_maps(
        &mut self,
        table: &Arc<TableDefinition>,
        columns: &[ArrayRef],
        layout: Option<MapLayout>,
    ) -> Step<()> {
        let layout = layout
            .or(self.statement.settings.map_layout)
            .unwrap_or(table.needed_map()?.options.layout);
        if table.is_spread() {
            self.count_spread(table, columns[0].len());
            return self
                .send_maps::<()>(table, columns, |maps| Action::PutMaps(maps, layout))
                .map(drop);
        }
        let ([rows, labels, values], times) = (
            [0, 1, 3].map(|column| columns[column].as_string_view()),
            columns[2].as_primitive::<Int64Type>(),
        );
        let mut all = rows
            .bytes_iter()
            .zip(labels.bytes_iter())
            .zip(times.values())
            .zip(values.bytes_iter());
        all.try_for_each(|(((row, column), time), value)| {
            self.put_map(table, layout, [row, column], *time, value)
        })
    }

    /// Each worker's answer, with the positions of the maps that it has got.
    fn send_maps<T: DeserializeOwned>(
        &mut self,
        table: &TableDefinition,
        columns: &[ArrayRef],
        action: impl Fn(Columns) -> Action,
    ) -> Step<Vec<(Vec<usize>, T)>> {
        let (mut actions, mut shares) = (Vec::new(), Vec::new());
        for (worker, positions) in self
            .cluster()?
            .place(table, columns)?
            .into_iter()
            .enumerate()
            .filter(|(_, positions)| !positions.is_empty())
        {
            let chosen =
                UInt64Array::from_iter_values(positions.iter().map(|position| *position as u64));
            actions.push((
                worker,
                action(Columns::of(&take_arrays(columns, &chosen, None)?)?),
            ));
            shares.push(positions);
        }
        Ok(shares
            .into_iter()
            .zip(self.change_on_workers(table, actions)?)
            .collect())
    }

    pub(crate) fn store_maps(&mut self) -> Step<()> {
        for PendingMaps {
            table,
            layout,
            maps,
            ..
        } in std::mem::take(&mut self.pending.maps)
        {
            self.count_written(maps.len() as usize);
            let is_alone = maps.len() >= MANY_MAPS
                && self
                    .transaction
                    .locker
                    .try_lock(LockTarget::Table(table.id()), LockMode::EXCLUSIVE);
            // Cells come by row, which is all over the trees that go by column.
            let is_scattered =
                maps.len() > 1 && matches!(layout, MapLayout::ByColumn | MapLayout::ByColumnAndRow);
            let mut later = is_scattered.then(|| {
                Feed::new(
                    self.store(),
                    self.tables().limits.memory_bytes / SORTS_AT_ONCE,
                )
            });
            let mut maps = maps.finish()?;
            if is_alone && self.outdated_view(&table)?.is_none() && self.has_no_maps(&table)? {
                self.build_maps(&table, layout, maps)?;
                continue;
            }
            let mut new = NewVersions::default();
            while new.read(&mut maps, table.needed_map()?.options.versions)? {
                self.statement.control.check()?;
                self.merge_versions(&table, layout, &new, &mut later)?;
            }
            if let Some(entries) = later {
                self.put_entries(&table, layout, entries.finish()?)?;
            }
        }
        Ok(())
    }

    fn put_entries(
        &mut self,
        table: &TableDefinition,
        layout: MapLayout,
        mut entries: Sorted,
    ) -> Step<()> {
        let tree = table.needed_map()?.tree(layout);
        while let Some(entry) = entries.peek() {
            self.statement.control.check()?;
            self.work
                .storage
                .entry_put(table.id(), tree, entry.both, entry.rest)?;
            entries.advance()?;
        }
        Ok(())
    }

    fn merge_versions(
        &mut self,
        table: &TableDefinition,
        layout: MapLayout,
        new: &NewVersions,
        later: &mut Option<Feed>,
    ) -> Step<()> {
        let cell = Cell::new(table, &new.cell)?;
        let old = self.lock_cell(&cell)?;
        // Its snapshot would otherwise show too many versions, or too few.
        if let Some(view) = self.outdated_view(table)? {
            for version in cell.versions(&view)?.iter().chain(&old) {
                if cell.has_changed(&view, version.time)? {
                    return Err(self.statement.conflict("concurrent update").into());
                }
            }
        }
        let mut times: Vec<i64> = old
            .iter()
            .map(|version| version.time)
            .chain(new.versions.iter().map(|(time, _)| *time))
            .collect();
        times.sort_unstable();
        times.dedup();
        let oldest = times[times
            .len()
            .saturating_sub(cell.map.options.versions.max(1) as usize)];
        let is_replaced = |time: i64| {
            new.versions
                .binary_search_by_key(&time, |(time, _)| *time)
                .is_ok()
        };
        old.iter()
            .filter(|version| version.time < oldest || is_replaced(version.time))
            .try_for_each(|version| self.remove_version(&cell, version))?;
        new.versions
            .iter()
            .filter(|(time, _)| *time >= oldest)
            .try_for_each(|(time, value)| self.add_version(&cell, layout, *time, value, later))
    }

    /// Removes one version of a cell, or all. Returns how many there were. The table must be open, and here.
    pub fn delete_from_cell(
        &mut self,
        table: &TableDefinition,
        [row, column]: [&[u8]; 2],
        time: Option<i64>,
    ) -> Step<u64> {
        let mut key = Vec::new();
        if put_cell(row, column, &mut key).is_err() {
            return Ok(0);
        }
        let cell = Cell::new(table, &key)?;
        let mut versions = self.lock_cell(&cell)?;
        versions.retain(|version| time.is_none_or(|time| time == version.time));
        if !self.statement.locks_reads() {
            let view = self.statement.snapshot_view(table)?;
            if view.has_changed() {
                self.statement.check_trees(table, &view)?;
                let seen = cell
                    .versions(&view)?
                    .into_iter()
                    .map(|version| version.time)
                    .filter(|seen| time.is_none_or(|time| time == *seen));
                for time in seen.chain(versions.iter().map(|version| version.time)) {
                    if cell.has_changed(&view, time)? {
                        return Err(self.statement.conflict("concurrent update").into());
                    }
                }
            }
        }
        versions
            .iter()
            .try_for_each(|version| self.remove_version(&cell, version))?;
        self.count_written(versions.len());
        Ok(versions.len() as u64)
    }

    /// Removes maps that the statement has read, given their labels and times. Returns the positions of those that it has found.
    pub(crate) fn delete_maps(
        &mut self,
        table: &TableDefinition,
        keys: &[ArrayRef],
    ) -> Step<Vec<usize>> {
        let table = self.open(table)?;
        let mut found = Vec::new();
        if table.is_spread() {
            for (share, deleted) in
                self.send_maps::<Vec<usize>>(&table, keys, Action::DeleteMaps)?
            {
                found.extend(
                    deleted
                        .into_iter()
                        .filter_map(|position| share.get(position)),
                );
            }
            self.count_spread(&table, found.len());
            found.sort_unstable();
            return Ok(found);
        }
        let (rows, columns, times) = (
            keys[0].as_string_view(),
            keys[1].as_string_view(),
            keys[2].as_primitive::<Int64Type>(),
        );
        for (position, ((row, column), time)) in rows
            .bytes_iter()
            .zip(columns.bytes_iter())
            .zip(times.values())
            .enumerate()
        {
            if self.delete_from_cell(&table, [row, column], Some(*time))? > 0 {
                found.push(position);
            }
        }
        Ok(found)
    }
}
