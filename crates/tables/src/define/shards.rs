//! Changes to the files of a table, which a coordinator and each of its workers make alike.

use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use plaitdb_functions::{Error, SqlState};
use plaitdb_storage::{LockMode, LockTarget, TableId};

use super::Placement;
use super::relations::storage_schema;
use crate::catalog::{
    ColumnDefinition, Distribution, Edit, RelationKind, RelationName, StoredTable, TableDefinition,
};
use crate::session::Step;
use crate::spread::protocol::{Action, Columns, Operation};
use crate::write::Writer;

impl Writer<'_> {
    /// `None` if the rows stay here. What was asked for must be sound even then.
    pub(super) fn distribution_of(
        &self,
        name: &RelationName,
        columns: &[ColumnDefinition],
        asked: Option<Placement>,
    ) -> Result<Option<Distribution>, Error> {
        let position = |named: &String| {
            columns
                .iter()
                .position(|column| column.name == *named)
                .ok_or_else(|| {
                    SqlState::UNDEFINED_COLUMN.error(format!(
                        "column \"{named}\" named in DISTRIBUTED BY does not exist"
                    ))
                })
        };
        let distribution = match asked {
            None => Distribution::Undecided,
            Some(Placement::Replicated) => Distribution::Replicated,
            Some(Placement::Random) => Distribution::Random,
            Some(Placement::By(names)) => {
                if let Some((_, twice)) = names
                    .iter()
                    .enumerate()
                    .find(|(count, name)| names[..*count].contains(name))
                {
                    return Err(SqlState::DUPLICATE_COLUMN.error(format!(
                        "column \"{twice}\" appears twice in DISTRIBUTED BY"
                    )));
                }
                Distribution::Hashed(names.iter().map(position).collect::<Result<_, _>>()?)
            }
        };
        Ok((self.tables().cluster().is_some() && !name.is_temporary()).then_some(distribution))
    }

    /// Gives the workers a table's new entry.
    pub(super) fn send_entry(&self, stored: &StoredTable) -> Step<()> {
        let mut local = StoredTable {
            distribution: None,
            ..stored.clone()
        };
        local.foreign_keys.retain(|key| !key.is_spread);
        let entry = serde_json::to_string(&local)
            .map_err(|cause| SqlState::INTERNAL_ERROR.error(cause.to_string()))?;
        let workers = 0..self.cluster()?.network().count();
        self.statement
            .ask_blocking::<()>(workers.map(|worker| (worker, Operation::Mirror(entry.clone()))))
            .map(drop)
    }

    /// A worker builds the indexes and checks the constraints that are new in an entry.
    pub(crate) fn mirror(&mut self, stored: StoredTable) -> Step<()> {
        let id = TableId(stored.table_id);
        self.lock(LockTarget::Table(id), LockMode::EXCLUSIVE)?;
        // A transaction that had the name may still be rolling back here.
        self.lock(LockTarget::Name(&stored.name.quoted()), LockMode::EXCLUSIVE)?;
        let Some(old) = self.catalog().table_by_id(id).cloned() else {
            self.work
                .storage
                .create_table_as(id, Arc::new(storage_schema(&stored.columns)?))?;
            return self.save(stored).map(drop);
        };
        if *old.name() != stored.name {
            self.remove_entry(&old)?;
        }
        let new = self.save(stored)?;
        if let (None, Some(map)) = (old.map(), new.map()) {
            self.create_map_trees(id, map)?;
        }
        for index in old
            .indexes()
            .iter()
            .filter(|index| new.index(index.id()).is_none())
        {
            self.work.storage.drop_index(id, index.id())?;
        }
        for index in new
            .indexes()
            .iter()
            .filter(|index| old.index(index.id()).is_none())
        {
            let built = self.index_all_rows(&new, index)?;
            self.work.storage.create_index_as(id, index.id(), built)?;
        }
        for (position, column) in new
            .columns()
            .iter()
            .enumerate()
            .filter(|(_, column)| !column.nullable)
        {
            if old
                .columns()
                .iter()
                .any(|was| was.name == column.name && was.nullable)
            {
                self.check_no_nulls(&new, position)?;
            }
        }
        for check in new
            .checks()
            .iter()
            .filter(|check| !old.stored.has_constraint(&check.name))
        {
            self.check_all_rows(&new, check)?;
        }
        let mut keys = new
            .foreign_keys()
            .iter()
            .filter(|key| !old.stored.has_constraint(&key.name));
        keys.try_for_each(|key| self.check_all_references(&new, key))
    }

    pub(crate) fn drop_mirrored(&mut self, table: &TableDefinition) -> Step<()> {
        self.work.storage.drop_table(table.id())?;
        self.remove_entry(table)
    }

    fn remove_entry(&mut self, table: &TableDefinition) -> Step<()> {
        self.lock(
            LockTarget::Name(&table.name().quoted()),
            LockMode::EXCLUSIVE,
        )?;
        self.edit(Edit::Remove(RelationKind::Table, table.name().clone()))
    }

    pub(crate) fn empty_table(&mut self, table: &TableDefinition) -> Step<()> {
        self.change_shards(table, Action::Truncate)?;
        self.note_emptied_for_blends(table.id());
        Ok(self.work.storage.truncate_table(table.id())?)
    }

    pub(crate) fn store_column(
        &mut self,
        table: &TableDefinition,
        backfill: &ArrayRef,
    ) -> Step<()> {
        self.change_shards(
            table,
            Action::AddColumn(Columns::of(std::slice::from_ref(backfill))?),
        )?;
        Ok(self
            .work
            .storage
            .change_schema(table.id(), |schema| schema.with_column(backfill))?)
    }

    pub(crate) fn remove_column(&mut self, table: &TableDefinition, position: usize) -> Step<()> {
        self.change_shards(table, Action::DropColumn(position))?;
        Ok(self
            .work
            .storage
            .change_schema(table.id(), |schema| schema.without_column(position))?)
    }

    /// The table must be empty.
    pub(crate) fn retype(&mut self, table: &TableDefinition) -> Step<()> {
        self.change_shards(table, Action::Retype)?;
        let schema = storage_schema(table.columns())?;
        Ok(self
            .work
            .storage
            .change_schema(table.id(), |_| Ok(schema))?)
    }

    pub(super) fn change_shards(&self, table: &TableDefinition, action: Action) -> Step<()> {
        if table.is_spread() {
            self.transaction.branches.note_changes(table.id(), u64::MAX);
        }
        self.ask_every_worker(table, action)
    }
}
