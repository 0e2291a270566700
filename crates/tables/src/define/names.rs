//! Locking, checking and making up names.

use std::collections::HashSet;
use std::sync::Arc;

use plaitdb_functions::{Error, SqlState};
use plaitdb_storage::{LockMode, LockTarget, TableId};

use crate::catalog::{ColumnDefinition, Privilege, RelationName, TableDefinition, is_built_in};
use crate::provider::ROW_ID_COLUMN;
use crate::session::Reading;
use crate::session::Step;
use crate::spread::protocol::Action;
use crate::write::Writer;

const MAX_NAME_BYTES: usize = 512;
const MAX_COLUMNS: usize = 4096;

impl Writer<'_> {
    pub(super) fn lock_name(&self, name: &RelationName, mode: LockMode) -> Step<()> {
        self.lock(LockTarget::Name(&name.schema), LockMode::SHARED)?;
        self.lock(LockTarget::Name(&name.quoted()), mode)
    }

    /// The answer holds until the transaction ends.
    pub fn is_taken(&self, name: &RelationName) -> Step<bool> {
        self.lock_name(name, LockMode::EXCLUSIVE)?;
        Ok(self.catalog().kind_of(name).is_some())
    }

    /// Waits until no other transaction writes to the table, or holds a lock in it.
    pub(crate) fn lock_table(&self, name: &RelationName) -> Step<Arc<TableDefinition>> {
        self.lock_name(name, LockMode::EXCLUSIVE)?;
        let table = self.catalog().table(name)?;
        self.lock(LockTarget::Table(table.id()), LockMode::EXCLUSIVE)?;
        self.check_seen_whole(&table).map(|()| table)
    }

    /// A transaction with one snapshot would go on to see a mixture of the old and the new.
    pub(crate) fn check_seen_whole(&self, table: &TableDefinition) -> Step<()> {
        if self.statement.reading == Reading::TransactionSnapshot {
            self.ask_every_worker(table, Action::CheckSeenWhole)?;
        }
        match self.outdated_view(table)? {
            Some(_) => Err(self.statement.altered(table).into()),
            None => Ok(()),
        }
    }

    /// `None` if it has been dropped.
    pub(super) fn lock_table_by_id(&self, id: TableId) -> Step<Option<Arc<TableDefinition>>> {
        while let Some(name) = self
            .catalog()
            .table_by_id(id)
            .map(|table| table.name().clone())
        {
            self.lock_name(&name, LockMode::EXCLUSIVE)?;
            if self
                .catalog()
                .table_by_id(id)
                .is_some_and(|table| *table.name() == name)
            {
                return self.lock_table(&name).map(Some);
            }
        }
        Ok(None)
    }

    /// Takes a name for a new relation or index.
    pub(super) fn claim_name(&self, name: &RelationName) -> Step<()> {
        if is_built_in(&name.schema) || self.catalog().is_attached(&name.schema) {
            return Err(SqlState::INSUFFICIENT_PRIVILEGE
                .error(format!("schema \"{}\" is read-only", name.schema))
                .into());
        }
        check_name(&name.name)?;
        if self.catalog().has_schema(&name.schema) {
            self.authorize(|powers| powers.require_around(Privilege::Create, name))?;
        }
        if self.is_taken(name)? {
            return Err(name.taken().into());
        }
        match self.catalog().has_schema(&name.schema)
            || name.schema == self.statement.session.temporary_schema()
        {
            true => Ok(()),
            false => Err(undefined_schema(&name.schema).into()),
        }
    }

    /// A free name for an index or a sequence, such as `orders_customer_idx`.
    pub(super) fn new_relation_name(
        &self,
        table: &RelationName,
        columns: &[String],
        suffix: &str,
        is_free: impl Fn(&str) -> bool,
    ) -> Step<String> {
        let mut attempt = 0;
        loop {
            let name = made_up_name(table, columns, suffix, attempt);
            if is_free(&name)
                && self.catalog().kind_of(&table.sibling(&name)).is_none()
                && !self.is_taken(&table.sibling(&name))?
            {
                return Ok(name);
            }
            attempt += 1;
        }
    }
}

pub(super) fn made_up_name(
    table: &RelationName,
    columns: &[String],
    suffix: &str,
    attempt: usize,
) -> String {
    let mut stem = [std::slice::from_ref(&table.name), columns]
        .concat()
        .join("_");
    stem.truncate(stem.floor_char_boundary(MAX_NAME_BYTES - 32));
    if attempt == 0 {
        format!("{stem}_{suffix}")
    } else {
        format!("{stem}_{suffix}{attempt}")
    }
}

pub(super) fn check_name(name: &str) -> Result<(), Error> {
    if name.is_empty() || name.contains('\0') {
        return Err(SqlState::SYNTAX_ERROR.error("a name cannot be empty or hold a NUL character"));
    }
    if name.len() > MAX_NAME_BYTES {
        let message = format!(
            "a name of {} bytes is longer than the limit of {MAX_NAME_BYTES}",
            name.len()
        );
        return Err(SqlState::PROGRAM_LIMIT_EXCEEDED.error(message));
    }
    Ok(())
}

pub(super) fn check_width(table: &RelationName, columns: usize) -> Result<(), Error> {
    if columns <= MAX_COLUMNS {
        return Ok(());
    }
    let message =
        format!("table \"{table}\" would have {columns} columns, and the limit is {MAX_COLUMNS}");
    Err(SqlState::PROGRAM_LIMIT_EXCEEDED.error(message))
}

pub(super) fn check_columns(columns: &[ColumnDefinition]) -> Result<(), Error> {
    let mut names = HashSet::new();
    for ColumnDefinition { name, .. } in columns {
        check_name(name)?;
        if name.starts_with(ROW_ID_COLUMN) {
            return Err(
                SqlState::DUPLICATE_COLUMN.error(format!("column name \"{name}\" is reserved"))
            );
        }
        if !names.insert(name) {
            return Err(SqlState::DUPLICATE_COLUMN
                .error(format!("column \"{name}\" specified more than once")));
        }
    }
    Ok(())
}

pub(super) fn undefined_schema(name: &str) -> Error {
    SqlState::INVALID_SCHEMA_NAME.error(format!("schema \"{name}\" does not exist"))
}
