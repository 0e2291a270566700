//! Finds and locks rows in their latest state, here or on workers.

use std::collections::HashMap;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::row::{RowConverter, SortField};
use plaitdb_functions::SqlState;
use plaitdb_storage::{
    Direction, Fetched, KeyRange, Keys, LockMode, LockTarget, RowId, VECTOR_ROWS,
};

use super::Writer;
use crate::catalog::TableDefinition;
use crate::index::{IndexKeys, for_each_vector};
use crate::session::{Pause, Step};
use crate::spread::global_id;
use crate::spread::protocol::{Action, Purpose};

impl Writer<'_> {
    pub(crate) fn lock_rows(
        &self,
        table: &TableDefinition,
        ids: &[RowId],
        is_exclusive: bool,
    ) -> Step<()> {
        if table.is_spread() {
            return self
                .ask_holders::<()>(table, ids, |ids| Action::Lock { ids, is_exclusive })
                .map(drop);
        }
        let mode = if is_exclusive {
            LockMode::EXCLUSIVE
        } else {
            LockMode::SHARED
        };
        ids.iter()
            .try_for_each(|row| self.lock(LockTarget::Row(table.id(), *row), mode))
    }

    /// Those of the rows that still exist, in the order given.
    pub(crate) fn fetch_latest(
        &self,
        table: &TableDefinition,
        ids: &[RowId],
        columns: &[usize],
    ) -> Step<Fetched> {
        match table.is_spread() && !ids.is_empty() {
            true => self.fetch_spread(table, ids, columns),
            false => Ok(self.latest(table.id())?.fetch(ids, columns)?),
        }
    }

    pub(crate) fn count_rows(&self, table: &TableDefinition) -> Step<u64> {
        match table.is_spread() {
            true => Ok(self
                .ask_owners::<u64>(table, Action::Count)?
                .into_iter()
                .sum()),
            false => Ok(table.count_in(&self.latest(table.id())?)?.rows),
        }
    }

    /// The rows that have one of `keys`, which ascend, in `columns`.
    pub(crate) fn referrers(
        &self,
        table: &TableDefinition,
        columns: &[usize],
        keys: &Keys,
    ) -> Step<Vec<RowId>> {
        if table.is_spread() {
            let found = self.ask_owners::<Vec<RowId>>(
                table,
                Action::Referrers {
                    columns: columns.to_vec(),
                    keys: keys.clone(),
                },
            )?;
            return Ok(found
                .into_iter()
                .enumerate()
                .flat_map(|(worker, ids)| ids.into_iter().map(move |id| global_id(worker, id)))
                .collect());
        }
        self.lock(LockTarget::Table(table.id()), LockMode::INTENTION_SHARED)?;
        let (view, keys, mut found) = (
            self.latest(table.id())?,
            keys.iter().collect::<Vec<_>>(),
            Vec::new(),
        );
        if let Some(index) = table
            .indexes()
            .iter()
            .find(|index| index.columns.starts_with(columns))
        {
            for mut range in keys.into_iter().map(KeyRange::starting_with) {
                while !range.is_empty() {
                    view.index_read(
                        index.id(),
                        &mut range,
                        Direction::Forward,
                        VECTOR_ROWS,
                        &mut |_, row| found.push(row),
                    )?;
                }
            }
            return Ok(found);
        }
        for_each_vector(&view, &self.statement.control, |vector| {
            let parts: Vec<_> = columns
                .iter()
                .map(|column| vector.column(*column))
                .collect::<Result<_, _>>()?;
            let (parts, ids) = (IndexKeys::of(&parts)?, vector.row_ids());
            let refers = |row: &usize| {
                parts
                    .comparable(*row)
                    .is_some_and(|key| keys.binary_search(&key).is_ok())
            };
            found.extend(
                (0..ids.len())
                    .filter(refers)
                    .map(|row| RowId(ids.value(row))),
            );
            Ok::<_, Pause>(())
        })?;
        Ok(found)
    }

    /// Locks a row of this copy of a replicated table for each of `rows`, which another copy has.
    pub(crate) fn match_rows(
        &self,
        table: &TableDefinition,
        rows: &[ArrayRef],
    ) -> Step<Vec<RowId>> {
        let found: Vec<RowId> = match table.keys().next() {
            Some(key) => {
                let keys = IndexKeys::of_rows(rows, &key.columns)?.values;
                self.probe_here(table, key, &keys, Purpose::Look)?
                    .into_iter()
                    .map(|(_, row)| row)
                    .collect()
            }
            None => self.equal_rows(table, rows)?,
        };
        if found.len() != rows.first().map_or(0, |column| column.len()) {
            return Err(SqlState::DATA_CORRUPTED
                .error(format!(
                    "the copies of relation \"{}\" differ",
                    table.name()
                ))
                .into());
        }
        self.lock_rows(table, &found, true).map(|()| found)
    }

    /// Rows that are alike in all values can stand for each other.
    fn equal_rows(&self, table: &TableDefinition, rows: &[ArrayRef]) -> Step<Vec<RowId>> {
        let converter = RowConverter::new(
            rows.iter()
                .map(|column| SortField::new(column.data_type().clone()))
                .collect(),
        )?;
        let (encoded, mut wanted) = (
            converter.convert_columns(rows)?,
            HashMap::<_, Vec<usize>>::new(),
        );
        encoded
            .iter()
            .enumerate()
            .for_each(|(position, row)| wanted.entry(row.data()).or_default().push(position));
        let mut found = vec![None; encoded.num_rows()];
        for_each_vector(
            &self.latest(table.id())?,
            &self.statement.control,
            |vector| {
                let stored: Vec<_> = (0..rows.len())
                    .map(|column| vector.column(column))
                    .collect::<Result<_, _>>()?;
                for (row, id) in converter
                    .convert_columns(&stored)?
                    .iter()
                    .zip(vector.row_ids().values())
                {
                    if let Some(position) = wanted.get_mut(row.data()).and_then(Vec::pop) {
                        found[position] = Some(RowId(*id));
                    }
                }
                Ok::<_, Pause>(())
            },
        )?;
        Ok(found.into_iter().flatten().collect())
    }
}
