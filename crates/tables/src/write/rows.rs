//! Inserting, updating and deleting the rows of one table.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use datafusion::arrow::array::{ArrayRef, UInt64Array};
use datafusion::arrow::compute::take_arrays;
use plaitdb_functions::{Error, SqlState};
use plaitdb_storage::RowId;

use super::Writer;
use super::pending::Removal;
use crate::catalog::{IndexDefinition, TableDefinition};
use crate::index::{IndexKeys, RowPlace};
use crate::session::Reading;
use crate::session::Step;
use crate::spread::protocol::Action;

/// What has come of some rows that were to be written.
#[derive(Default)]
pub struct Changed {
    /// The positions, among those given, of the rows that were written.
    pub positions: Vec<usize>,
    /// Their new values. No columns if none were written, or if they were deleted.
    pub rows: Vec<ArrayRef>,
}

impl Changed {
    /// The new values, followed by those of `others` that go with them.
    pub fn beside(self, others: &[ArrayRef]) -> Result<Vec<ArrayRef>, Error> {
        Ok([self.rows, rows_at(others, &self.positions)?].concat())
    }
}

/// `positions` must ascend.
pub(super) fn rows_at(rows: &[ArrayRef], positions: &[usize]) -> Result<Vec<ArrayRef>, Error> {
    if rows
        .first()
        .is_none_or(|column| column.len() == positions.len())
    {
        return Ok(rows.to_vec());
    }
    let positions =
        UInt64Array::from_iter_values(positions.iter().map(|position| *position as u64));
    Ok(take_arrays(rows, &positions, None)?)
}

impl Writer<'_> {
    /// Adds rows to the heap. Returns them in the table's types.
    pub fn insert(&mut self, table: &TableDefinition, values: &[ArrayRef]) -> Step<Vec<ArrayRef>> {
        let table = self.open(table)?;
        let rows = self.row_rules(&table)?.conform(&table, values)?;
        self.add_any_rows(&table, &rows).map(|_| rows)
    }

    /// Here or on workers.
    pub(super) fn add_any_rows(
        &mut self,
        table: &Arc<TableDefinition>,
        rows: &[ArrayRef],
    ) -> Step<Vec<RowId>> {
        if table.map().is_some() {
            return self.add_maps(table, rows, None).map(|()| Vec::new());
        }
        if table.is_spread() {
            return self.add_spread_rows(table, rows);
        }
        let count = rows.first().map_or(0, |column| column.len());
        Ok((self.add_rows(table, rows)?.0..)
            .take(count)
            .map(RowId)
            .collect())
    }

    /// Returns the first of the rows' consecutive ids.
    pub(crate) fn add_rows(
        &mut self,
        table: &Arc<TableDefinition>,
        rows: &[ArrayRef],
    ) -> Step<RowId> {
        let count = rows.first().map_or(0, |column| column.len());
        let first = self.work.storage.insert(table.id(), rows, count)?;
        self.count_written(count);
        self.note_for_blends(table, (first.0..).take(count).map(RowId), None)?;
        let tables = self.tables();
        self.pending
            .written_to(tables, table)
            .add_rows(rows, count, |row| RowPlace::New(RowId(first.0 + row)))?;
        Ok(first)
    }

    /// Replaces rows that the statement has read. Only the `assigned` columns can differ.
    pub fn update(
        &mut self,
        table: &TableDefinition,
        ids: &[RowId],
        values: &[ArrayRef],
        assigned: &[usize],
    ) -> Step<Changed> {
        let table = self.open(table)?;
        let (positions, ids) = self.claim(&table, ids)?;
        if ids.is_empty() {
            return Ok(Changed::default());
        }
        let rows = self.replace_rows(&table, &ids, &rows_at(values, &positions)?, assigned)?;
        Ok(Changed { positions, rows })
    }

    /// Deletes rows that the statement has read.
    pub fn delete(&mut self, table: &TableDefinition, ids: &[RowId]) -> Step<Changed> {
        let table = self.open(table)?;
        let (positions, ids) = self.claim(&table, ids)?;
        if !ids.is_empty() {
            self.remove_rows(&table, &ids)?;
        }
        Ok(Changed {
            positions,
            rows: Vec::new(),
        })
    }

    /// Locks the rows, and returns those that are to be changed, with their positions.
    /// An attempt that is bound to be run again changes none.
    pub(crate) fn claim(
        &mut self,
        table: &TableDefinition,
        ids: &[RowId],
    ) -> Step<(Vec<usize>, Vec<RowId>)> {
        let (mut positions, mut claimed) = (Vec::new(), Vec::new());
        for (position, id) in ids.iter().enumerate() {
            if self.pending.note_changed(table.id(), *id) {
                positions.push(position);
                claimed.push(*id);
            }
        }
        if table.is_spread() {
            self.ask_holders::<()>(table, &claimed, Action::Claim)?;
        } else {
            self.lock_rows(table, &claimed, true)?;
        }
        if !self.statement.locks_reads() && !table.is_spread() {
            self.statement.check_unchanged(
                table,
                &self.statement.snapshot_view(table)?,
                &claimed,
            )?;
        }
        Ok(if self.statement.must_rerun() {
            Default::default()
        } else {
            (positions, claimed)
        })
    }

    /// For locked rows that were found in the latest state: a transaction with one snapshot must
    /// see them just so.
    pub(crate) fn check_rows_visible(&self, table: &TableDefinition, ids: &[RowId]) -> Step<()> {
        if table.is_spread() && self.statement.reading == Reading::TransactionSnapshot {
            return self
                .ask_holders::<()>(table, ids, Action::CheckVisible)
                .map(drop);
        }
        let Some(view) = self.outdated_view(table)? else {
            return Ok(());
        };
        let mut is_visible = view.fetch(ids, &[])?.ids.len() == ids.len();
        for id in ids {
            is_visible &= !view.has_row_changed(*id)?;
        }
        if is_visible {
            Ok(())
        } else {
            Err(self.statement.conflict("concurrent update").into())
        }
    }

    /// The rows must be locked. Returns them in the table's types.
    pub(crate) fn replace_rows(
        &mut self,
        table: &Arc<TableDefinition>,
        ids: &[RowId],
        values: &[ArrayRef],
        assigned: &[usize],
    ) -> Step<Vec<ArrayRef>> {
        let tables = self.tables();
        let (rows, assigned) = (
            self.row_rules(table)?.conform(table, values)?,
            &*table.changed_with(assigned),
        );
        if table.is_spread() {
            return self
                .replace_spread_rows(table, ids, &rows, assigned)
                .map(|()| rows);
        }
        let is_assigned =
            |columns: &[usize]| columns.iter().any(|column| assigned.contains(column));
        let moved = |old: &IndexKeys, new: &IndexKeys| -> Vec<usize> {
            (0..ids.len()).filter(|row| old.differ(new, *row)).collect()
        };
        let place = |row: &usize| (*row, RowPlace::Existing(ids[*row]));
        for (position, index) in table
            .indexes()
            .iter()
            .enumerate()
            .filter(|(_, index)| is_assigned(&index.inputs()))
        {
            let (old, new) = (
                self.stored_entries(table, ids, index)?,
                table.keys_of_rows(tables, index, &rows)?,
            );
            let moved = moved(&old, &new);
            if !moved.is_empty() {
                self.remove_keys(
                    table,
                    index,
                    &old,
                    moved.iter().map(|row| (*row, ids[*row])).collect(),
                    Removal::Update,
                )?;
                self.pending.written_to(tables, table).add_keys(
                    position,
                    &new,
                    moved.iter().map(place),
                )?;
            }
        }
        for (position, key) in table
            .foreign_keys()
            .iter()
            .enumerate()
            .filter(|(_, key)| is_assigned(&key.columns))
        {
            let (old, new) = (
                IndexKeys::of(&self.stored(table, ids, &key.columns)?)?,
                IndexKeys::of_rows(&rows, &key.columns)?,
            );
            self.pending.written_to(tables, table).add_references(
                position,
                &new,
                moved(&old, &new).iter().map(place),
            )?;
        }
        let has_blends = self.note_for_blends(table, ids.iter().copied(), Some(assigned))?;
        self.work.storage.update(table.id(), ids, &rows)?;
        if has_blends {
            self.note_for_blends(table, ids.iter().copied(), Some(assigned))?;
        }
        self.count_written(ids.len());
        Ok(rows)
    }

    /// The rows must be locked.
    pub(crate) fn remove_rows(&mut self, table: &Arc<TableDefinition>, ids: &[RowId]) -> Step<()> {
        if table.is_spread() {
            return self.remove_spread_rows(table, ids);
        }
        for index in table.indexes() {
            let old = self.stored_entries(table, ids, index)?;
            self.remove_keys(
                table,
                index,
                &old,
                ids.iter().copied().enumerate().collect(),
                Removal::Delete,
            )?;
        }
        self.note_for_blends(table, ids.iter().copied(), None)?;
        self.work.storage.delete(table.id(), ids)?;
        self.count_written(ids.len());
        Ok(())
    }

    fn stored_entries(
        &self,
        table: &TableDefinition,
        ids: &[RowId],
        index: &IndexDefinition,
    ) -> Step<IndexKeys> {
        Ok(table.keys_of_inputs(
            self.tables(),
            index,
            &self.stored(table, ids, &index.inputs())?,
        )?)
    }

    /// The latest values of rows that are locked.
    pub(super) fn stored(
        &self,
        table: &TableDefinition,
        ids: &[RowId],
        columns: &[usize],
    ) -> Step<Vec<ArrayRef>> {
        let fetched = self.fetch_latest(table, ids, columns)?;
        if fetched.ids.len() == ids.len() {
            return Ok(fetched.columns);
        }
        Err(SqlState::INTERNAL_ERROR
            .error(format!(
                "a locked row of relation \"{}\" is gone",
                table.name()
            ))
            .into())
    }

    pub(crate) fn count_written(&self, rows: usize) {
        self.transaction
            .rows_written
            .fetch_add(rows as u64, Relaxed);
    }
}
