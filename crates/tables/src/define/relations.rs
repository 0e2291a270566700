//! Creates schemas, tables and sequences, renames tables and empties them.

use std::sync::Arc;

use plaitdb_functions::{Error, SqlState};
use plaitdb_storage::{ColumnId, ColumnSpec, LockMode, LockTarget, TableSchema};

use super::names::{check_columns, check_name, check_width};
use super::{ConstraintRule, NewTable};
use crate::catalog::{
    ColumnDefinition, Edit, Privilege, Relation, RelationKind, RelationName, Securable,
    SequenceDefinition, SequenceOptions, StoredTable, TableDefinition, is_built_in,
};
use crate::error::SqlResult;
use crate::sequences::Position;
use crate::session::Step;
use crate::write::Writer;

/// PostgreSQL keeps these names for itself, and temporary schemas have them.
const RESERVED_SCHEMA_PREFIX: &str = "pg_";

impl Writer<'_> {
    pub(super) fn create_schema(
        &mut self,
        name: String,
        if_not_exists: bool,
        owner: Option<String>,
    ) -> Step<()> {
        self.authorize(|powers| powers.require_superuser("create a schema"))?;
        check_name(&name)?;
        if name.starts_with(RESERVED_SCHEMA_PREFIX) {
            let error =
                SqlState::RESERVED_NAME.error(format!("unacceptable schema name \"{name}\""));
            return Err(error.with_detail("The prefix \"pg_\" is reserved.").into());
        }
        let exists = || is_built_in(&name) || self.catalog().has_schema(&name);
        self.lock(
            LockTarget::Name(&name),
            if exists() {
                LockMode::SHARED
            } else {
                LockMode::EXCLUSIVE
            },
        )?;
        match exists() {
            true if if_not_exists => Ok(()),
            true => Err(SqlState::DUPLICATE_SCHEMA
                .error(format!("schema \"{name}\" already exists"))
                .into()),
            false => {
                self.lock(LockTarget::Name(&name), LockMode::EXCLUSIVE)?;
                self.edit(Edit::AddSchema(name.clone()))?;
                match owner {
                    Some(owner) => self.set_owner(Securable::Schema(name), owner),
                    None => self.own(Securable::Schema(name)),
                }
            }
        }
    }

    /// `None` if the name is taken and that is allowed.
    pub fn create_table(
        &mut self,
        table: NewTable,
        if_not_exists: bool,
    ) -> Step<Option<Arc<TableDefinition>>> {
        let NewTable {
            name,
            columns: new_columns,
            mut constraints,
            drops_on_commit,
            placement,
        } = table;
        if if_not_exists && self.is_taken_for_creation(&name)? {
            return Ok(None);
        }
        self.claim_name(&name)?;
        self.own(Securable::Relation(name.clone()))?;
        if new_columns.is_empty() {
            return Err(SqlState::INVALID_TABLE_DEFINITION
                .error("a table needs at least one column")
                .into());
        }
        check_width(&name, new_columns.len())?;
        let columns = new_columns
            .into_iter()
            .map(|column| self.with_sequence(&name, column));
        let columns: Vec<ColumnDefinition> = columns.collect::<Step<_>>()?;
        check_columns(&columns)?;
        let distribution = self.distribution_of(&name, &columns, placement)?;
        let id = self
            .work
            .storage
            .create_table(Arc::new(storage_schema(&columns)?))?;
        if drops_on_commit {
            self.work.dropped_on_commit.push(id);
        }
        let table = self.reshape(StoredTable {
            name: name.clone(),
            columns,
            indexes: Vec::new(),
            checks: Vec::new(),
            foreign_keys: Vec::new(),
            table_id: id.0,
            shape: 0,
            distribution,
            map: None,
        })?;
        self.check_generated(&table)?;
        // A foreign key may refer to a key of this same table.
        constraints.sort_by_key(|constraint| match constraint.rule {
            ConstraintRule::PrimaryKey(_) => 0,
            ConstraintRule::ForeignKey { .. } => 2,
            _ => 1,
        });
        for constraint in constraints {
            self.add_constraint(&*self.catalog().table(&name)?, constraint)?;
        }
        Ok(Some(self.catalog().table(&name)?))
    }

    pub(super) fn rename_table(&mut self, table: &TableDefinition, to: String) -> Step<()> {
        let name = table.name().sibling(to);
        self.claim_name(&name)?;
        self.rebind_readers(table.name(), |source| source.current = name.clone())?;
        self.move_rights(table.name(), &name)?;
        self.move_comment(table.name(), Some(&name))?;
        self.edit(Edit::Remove(RelationKind::Table, table.name().clone()))?;
        self.reshape(StoredTable {
            name,
            ..table.stored.clone()
        })
        .map(drop)
    }

    pub(super) fn create_sequence(
        &mut self,
        name: RelationName,
        options: &SequenceOptions,
    ) -> Step<()> {
        self.claim_name(&name)?;
        self.own(Securable::Relation(name.clone()))?;
        let sequence = SequenceDefinition::new(name, self.store().new_sequence()?, options, None)?;
        // Stored at once, since a later change of its start must not move it.
        let value = options.restart.flatten().unwrap_or(sequence.start);
        self.tables().sequences.set(
            &sequence,
            Position {
                value,
                is_used: false,
            },
        )?;
        self.edit(Edit::Put(Relation::Sequence(Arc::new(sequence))))
    }

    pub(super) fn alter_sequence(
        &mut self,
        name: &RelationName,
        options: &SequenceOptions,
    ) -> Step<()> {
        self.lock_name(name, LockMode::EXCLUSIVE)?;
        let (old, sequences) = (
            self.catalog().sequence(name)?.clone(),
            &self.tables().sequences,
        );
        let mut new = SequenceDefinition::new(name.clone(), old.id(), options, Some(&old))?;
        let position = match options.restart {
            Some(value) => Position {
                value: value.unwrap_or(new.start),
                is_used: false,
            },
            None => sequences.position(&old)?,
        };
        if !(new.minimum..=new.maximum).contains(&position.value) {
            let message = format!(
                "sequence \"{name}\" stands at {}, which is not between its MINVALUE and its MAXVALUE",
                position.value
            );
            return Err(SqlState::INVALID_PARAMETER_VALUE.error(message).into());
        }
        // Whatever could take it back gets a new counter, so that a rollback finds the old as it was.
        if options.restart.is_some()
            || new.increment.signum() != old.increment.signum()
            || (new.cycles && !old.cycles)
        {
            sequences.note_replacing(old.id());
            new.sequence_id = self.store().new_sequence()?.0;
            sequences.set(&new, position)?;
        }
        self.edit(Edit::Put(Relation::Sequence(Arc::new(new))))
    }

    /// Removes every row, and returns how many there were.
    pub(crate) fn truncate(&mut self, table: &TableDefinition) -> Step<u64> {
        self.lock(LockTarget::Table(table.id()), LockMode::EXCLUSIVE)?;
        self.statement.version_in(&self.catalog(), table)?;
        self.check_seen_whole(table)?;
        // An earlier part of the statement may have keys waiting for the rows that are about to go.
        self.finish()?;
        if let Some((child, _)) = self
            .catalog()
            .references_to(table.id())
            .find(|(child, _)| child.id() != table.id())
        {
            return Err(still_referenced(table, child).into());
        }
        let count = self.count_rows(table)?;
        self.empty_table(table)?;
        Ok(count)
    }

    /// Returns the number of rows removed.
    pub fn truncate_all(
        &mut self,
        names: &[RelationName],
        cascade: bool,
        restart_identity: bool,
    ) -> Step<u64> {
        for name in names {
            self.catalog().table(name)?;
            self.authorize(|powers| powers.require(Privilege::Truncate, name))?;
        }
        let mut tables: Vec<_> = names
            .iter()
            .map(|name| self.lock_table(name))
            .collect::<Step<_>>()?;
        let (mut next, mut count) = (0, 0);
        while let Some(table) = tables.get(next).cloned() {
            next += 1;
            self.authorize(|powers| powers.require(Privilege::Truncate, table.name()))?;
            for (child, _) in self.catalog().references_to(table.id()) {
                match tables.iter().any(|known| known.id() == child.id()) {
                    true => {}
                    false if cascade => tables.extend(self.lock_table_by_id(child.id())?),
                    false => return Err(still_referenced(&table, child).into()),
                }
            }
            count += self.count_rows(&table)?;
            self.empty_table(&table)?;
            for sequence in table
                .columns()
                .iter()
                .flat_map(|column| &column.sequence)
                .filter(|_| restart_identity)
            {
                self.authorize(|powers| {
                    powers.require_owner(&Securable::Relation(sequence.clone()))
                })?;
                self.alter_sequence(
                    sequence,
                    &SequenceOptions {
                        restart: Some(None),
                        ..SequenceOptions::default()
                    },
                )?;
            }
        }
        Ok(count)
    }
}

pub(super) fn storage_schema(columns: &[ColumnDefinition]) -> Result<TableSchema, Error> {
    let spec = |(column, id): (&ColumnDefinition, u32)| ColumnSpec {
        id: ColumnId(id),
        data_type: column.sql_type.arrow(),
    };
    TableSchema::new(columns.iter().zip(0..).map(spec).collect()).sql()
}

fn still_referenced(parent: &TableDefinition, child: &TableDefinition) -> Error {
    SqlState::FEATURE_NOT_SUPPORTED
        .error("cannot truncate a table referenced in a foreign key constraint")
        .with_detail(format!(
            "Table \"{}\" references \"{}\". Truncate both at once, or add CASCADE.",
            child.name(),
            parent.name()
        ))
}
