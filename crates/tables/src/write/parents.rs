//! Checks that the keys to which rows refer exist, and keeps them so with shared locks.

use plaitdb_functions::{Error, SqlState};
use plaitdb_storage::{Keys, LockMode, LockTarget, RowId};

use super::Writer;
use super::pending::{Written, loaded_id};
use crate::catalog::{ForeignKey, IndexDefinition, TableDefinition};
use crate::index::{EntrySorter, IndexKeys, describe_key};
use crate::session::Step;
use crate::spread::protocol::Action;

const KEYS_AT_ONCE: usize = 1024;

impl Writer<'_> {
    pub(super) fn check_parents(&self, written: Written) -> Step<()> {
        let Written {
            table,
            references,
            first_ids,
            ..
        } = written;
        for (key, sorter) in table.foreign_keys().iter().zip(references) {
            if let Some(sorter) = sorter.into_inner() {
                self.check_sorted(&table, key, sorter, |place| loaded_id(&first_ids, place))?;
            }
        }
        Ok(())
    }

    /// Checks a foreign key for every row of its table, which must be locked.
    pub(crate) fn check_all_references(
        &self,
        table: &TableDefinition,
        key: &ForeignKey,
    ) -> Step<()> {
        if key.is_spread {
            return self.check_spread_references(
                table,
                key,
                self.spread_keys(table, &IndexDefinition::over(key))?,
            );
        }
        if table.is_spread() {
            return self.ask_every_worker(table, Action::CheckReferences(key.name.clone()));
        }
        let control = &self.statement.control;
        let sorter = EntrySorter::of_table(
            self.tables(),
            table,
            &self.latest(table.id())?,
            &IndexDefinition::over(key),
            control,
        )?;
        self.check_sorted(table, key, sorter, RowId)
    }

    fn check_sorted(
        &self,
        table: &TableDefinition,
        foreign: &ForeignKey,
        sorter: EntrySorter,
        loaded_id: impl Fn(u64) -> RowId,
    ) -> Step<()> {
        if foreign.is_spread {
            return self.check_spread_references(table, foreign, sorter);
        }
        let (mut keys, mut rows) = (Keys::default(), Vec::new());
        sorter.drain(
            &self.statement.control,
            loaded_id,
            |key, row, _| -> Step<()> {
                keys.push(key);
                rows.push(row);
                if rows.len() == KEYS_AT_ONCE {
                    self.check_references(table, foreign, keys.iter().zip(rows.iter().copied()))?;
                    (keys, rows) = Default::default();
                }
                Ok(())
            },
        )?;
        self.check_references(table, foreign, keys.iter().zip(rows.iter().copied()))
    }

    /// Equal keys should follow each other.
    pub(super) fn check_references<'k>(
        &self,
        table: &TableDefinition,
        foreign: &ForeignKey,
        references: impl Iterator<Item = (&'k [u8], RowId)>,
    ) -> Step<()> {
        let (parent, index, references) = (
            foreign.parent(),
            foreign.parent_index(),
            references.collect::<Vec<_>>(),
        );
        let by_key = || references.chunk_by(|one, other| one.0 == other.0);
        self.lock(LockTarget::Table(parent), LockMode::INTENTION_SHARED)?;
        by_key().try_for_each(|same| {
            self.lock(LockTarget::Key(parent, index, same[0].0), LockMode::SHARED)
        })?;
        let parents = self.latest(parent)?;
        for same in by_key() {
            let key = same[0].0;
            if parents.index_get(index, key)?.is_some() {
                continue;
            }
            // The rows may have a NULL in the key, or a cascade may have changed them since.
            let ids: Vec<RowId> = same.iter().map(|(_, row)| *row).collect();
            let rows = self.latest(table.id())?.fetch(&ids, &foreign.columns)?;
            let now = IndexKeys::of(&rows.columns)?;
            if (0..rows.ids.len()).any(|row| now.comparable(row) == Some(key)) {
                let parent = self
                    .catalog()
                    .table_by_id(parent)
                    .map(|parent| parent.name().to_string())
                    .unwrap_or_default();
                return Err(not_present(table, foreign, &parent, key)?.into());
            }
        }
        Ok(())
    }
}

pub(super) fn not_present(
    table: &TableDefinition,
    foreign: &ForeignKey,
    parent: &str,
    key: &[u8],
) -> Result<Error, Error> {
    let message = format!(
        "insert or update on table \"{}\" violates foreign key constraint \"{}\"",
        table.name(),
        foreign.name
    );
    let detail = format!(
        "{} is not present in table \"{parent}\".",
        describe_key(table, &foreign.columns, key)?
    );
    Ok(SqlState::FOREIGN_KEY_VIOLATION
        .error(message)
        .with_values_of(&table.name().schema, &table.name().name, detail))
}
