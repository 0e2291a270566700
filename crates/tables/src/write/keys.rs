//! Takes keys out of indexes and puts them in, under the locks that keep out phantoms.

use crate::tables::Tables;
use std::sync::Arc;

use plaitdb_functions::{Error, SqlState};
use plaitdb_storage::{Direction, IndexBuilder, KeyRange, Keys, LockMode, LockTarget, RowId};

use super::Writer;
use super::pending::{Removal, loaded_id};
use crate::catalog::{IndexDefinition, TableDefinition};
use crate::index::{EntrySorter, IndexKeys};
use crate::session::{Pause, Step};
use crate::spread::protocol::Operation;

/// From this many keys on, it pays to lock them by the range or to build their index anew.
const MANY_KEYS: u64 = 4096;
const KEYS_PER_RANGE: usize = 1024;

/// How a key has come to be there twice.
#[derive(Clone, Copy)]
pub(crate) enum Duplicate {
    Written,
    Found,
}

impl Duplicate {
    pub(super) fn error(
        self,
        tables: &Tables,
        table: &TableDefinition,
        index: &IndexDefinition,
        key: &[u8],
    ) -> Error {
        let (message, verdict) = match self {
            Self::Written => (
                "duplicate key value violates unique constraint",
                "already exists",
            ),
            Self::Found => ("could not create unique index", "is duplicated"),
        };
        let error = SqlState::UNIQUE_VIOLATION.error(format!("{message} \"{}\"", index.name));
        match table.describe_index_key(tables, index, key) {
            Ok(key) => error.with_values_of(
                &table.name().schema,
                &table.name().name,
                format!("{key} {verdict}."),
            ),
            Err(_) => error,
        }
    }
}

impl Writer<'_> {
    /// `rows` gives each row's position among `keys`, and its id.
    pub(super) fn remove_keys(
        &mut self,
        table: &Arc<TableDefinition>,
        index: &IndexDefinition,
        keys: &IndexKeys,
        rows: Vec<(usize, RowId)>,
        cause: Removal,
    ) -> Step<()> {
        let mut key = Vec::new();
        for (row, id) in rows.iter().filter(|(row, _)| keys.has_entry(*row)) {
            keys.entry(index, *row, *id, &mut key);
            self.lock(
                LockTarget::Key(table.id(), index.id(), &key),
                LockMode::EXCLUSIVE,
            )?;
            if !self
                .work
                .storage
                .index_delete(table.id(), index.id(), &key)?
            {
                let message = format!("index \"{}\" has no entry for row {}", index.name, id.0);
                return Err(SqlState::DATA_CORRUPTED.error(message).into());
            }
        }
        self.note_removed(table, index, keys, &rows, cause)
    }

    /// Enters all keys that are waiting. `may_rebuild` allows an empty index to be built anew.
    pub(crate) fn enter_keys(&mut self, may_rebuild: bool) -> Step<()> {
        if !self.pending.workers.is_empty() {
            self.settle_workers(|may_wait| Operation::EnterKeys {
                may_rebuild,
                may_wait,
            })?;
        }
        let mut waiting = Vec::new();
        for written in &mut self.pending.written {
            let sorters = written
                .keys
                .iter_mut()
                .enumerate()
                .filter_map(|(index, slot)| Some((index, slot.take()?)));
            waiting.extend(sorters.map(|(index, sorter)| {
                (
                    written.table.clone(),
                    written.first_ids.clone(),
                    index,
                    sorter,
                )
            }));
        }
        // A load's keys go before the few that it has put in the heap, to find their index empty.
        waiting.sort_by_key(|(.., sorter)| sorter.len() < MANY_KEYS);
        for (table, first_ids, index, sorter) in waiting {
            let (index, place) = (&table.indexes()[index], |place| {
                loaded_id(&first_ids, place)
            });
            if table.is_spread() {
                self.check_unique_across_shards(&table, index, sorter, Duplicate::Written)?;
            } else if may_rebuild && sorter.len() >= MANY_KEYS && self.can_rebuild(&table, index)? {
                let built = self.build_index(&table, index, sorter, place, Duplicate::Written)?;
                self.work
                    .storage
                    .replace_index(table.id(), index.id(), built)?;
            } else {
                self.merge_keys(&table, index, sorter, place)?;
            }
        }
        Ok(())
    }

    /// Whether the index is empty, and nobody else is using its table. Locks the table if so.
    fn can_rebuild(&self, table: &TableDefinition, index: &IndexDefinition) -> Step<bool> {
        let is_empty = || {
            let (view, mut range, mut is_empty) =
                (self.latest(table.id())?, KeyRange::default(), true);
            while is_empty && !range.is_empty() {
                view.index_read(
                    index.id(),
                    &mut range,
                    Direction::Forward,
                    1,
                    &mut |_, _| is_empty = false,
                )?;
            }
            Ok::<_, Pause>(is_empty)
        };
        Ok(is_empty()?
            && self
                .transaction
                .locker
                .try_lock(LockTarget::Table(table.id()), LockMode::EXCLUSIVE)
            && self.outdated_view(table)?.is_none()
            && is_empty()?)
    }

    pub(crate) fn build_index(
        &self,
        table: &TableDefinition,
        index: &IndexDefinition,
        entries: EntrySorter,
        loaded_id: impl Fn(u64) -> RowId,
        duplicate: Duplicate,
    ) -> Step<IndexBuilder> {
        let (mut built, mut previous) = (self.store().build_index()?, Vec::new());
        entries.drain(&self.statement.control, loaded_id, |key, row, _| {
            if key == previous {
                return Err(Pause::from(duplicate.error(
                    self.tables(),
                    table,
                    index,
                    key,
                )));
            }
            key.clone_into(&mut previous);
            Ok(built.push(key, row)?)
        })?;
        Ok(built)
    }

    fn merge_keys(
        &mut self,
        table: &TableDefinition,
        index: &IndexDefinition,
        entries: EntrySorter,
        loaded_id: impl Fn(u64) -> RowId,
    ) -> Step<()> {
        let (by_range, mut keys, mut rows) =
            (entries.len() >= MANY_KEYS, Keys::default(), Vec::new());
        let statement = self.statement;
        entries.drain(&statement.control, loaded_id, |key, row, existed| {
            keys.push(key);
            rows.push((row, existed));
            match rows.len() {
                KEYS_PER_RANGE => self.enter_sorted(
                    table,
                    index,
                    &std::mem::take(&mut keys),
                    &std::mem::take(&mut rows),
                    by_range,
                ),
                _ => Ok(()),
            }
        })?;
        self.enter_sorted(table, index, &keys, &rows, by_range)
    }

    fn enter_sorted(
        &mut self,
        table: &TableDefinition,
        index: &IndexDefinition,
        keys: &Keys,
        rows: &[(RowId, bool)],
        by_range: bool,
    ) -> Step<()> {
        let is_locked = by_range && !rows.is_empty() && {
            let after_last = [keys.get(rows.len() - 1), &[0]].concat();
            let range = LockTarget::Keys(table.id(), index.id(), keys.get(0), Some(&after_last));
            self.transaction.locker.try_lock(range, LockMode::EXCLUSIVE)
        };
        for (key, (row, existed)) in keys.iter().zip(rows) {
            if !is_locked {
                self.lock(
                    LockTarget::Key(table.id(), index.id(), key),
                    LockMode::EXCLUSIVE,
                )?;
            }
            self.check_key_unchanged(table, index, key)?;
            self.enter_key(table, index, key, *row, *existed)?;
        }
        Ok(())
    }

    /// A transaction with one snapshot cannot take a key that another has freed since, or it
    /// would see two rows with that key.
    pub(super) fn check_key_unchanged(
        &self,
        table: &TableDefinition,
        index: &IndexDefinition,
        key: &[u8],
    ) -> Step<()> {
        match self.outdated_view(table)? {
            Some(view)
                if view.has_key_changed(index.id(), key)?
                    && self
                        .latest(table.id())?
                        .index_get(index.id(), key)?
                        .is_none() =>
            {
                Err(self.statement.conflict("concurrent delete").into())
            }
            _ => Ok(()),
        }
    }

    /// The key must be locked.
    pub(super) fn enter_key(
        &mut self,
        table: &TableDefinition,
        index: &IndexDefinition,
        key: &[u8],
        row: RowId,
        existed: bool,
    ) -> Step<()> {
        let is_new = match existed {
            true => self
                .work
                .storage
                .index_insert(table.id(), index.id(), key, row)?,
            false => self
                .work
                .storage
                .index_insert_new(table.id(), index.id(), key, row)?,
        };
        if is_new {
            Ok(())
        } else {
            Err(Duplicate::Written
                .error(self.tables(), table, index, key)
                .into())
        }
    }
}
