//! Creates and drops schemas, tables and views.

use std::collections::HashSet;
use std::sync::Arc;

use plaitdb_functions::{Error, SqlState};
use serde::{Deserialize, Serialize};

use super::transaction::WriteTransaction;
use crate::catalog::{
    ColumnDefinition, DEFAULT_SCHEMA, INFORMATION_SCHEMA, NewTable, Relation, RelationKind,
    RelationName, SYSTEM_SCHEMA, TableDefinition, ViewDefinition, storage_schema,
};
use crate::error::SqlResult;
use crate::provider::ROW_ID_COLUMN;

const MAX_NAME_BYTES: usize = 512;

/// A change to the catalog, with every name resolved. It needs no session to run.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Definition {
    CreateSchema {
        name: String,
        if_not_exists: bool,
    },
    DropSchemas {
        names: Vec<String>,
        if_exists: bool,
        cascade: bool,
    },
    CreateTable {
        table: NewTable,
        if_not_exists: bool,
    },
    CreateView {
        view: ViewDefinition,
        or_replace: bool,
    },
    Drop {
        kind: RelationKind,
        names: Vec<RelationName>,
        if_exists: bool,
        cascade: bool,
    },
}

impl WriteTransaction {
    pub fn define(&mut self, definition: Definition) -> Result<(), Error> {
        match definition {
            Definition::CreateSchema {
                name,
                if_not_exists,
            } => self.create_schema(&name, if_not_exists),
            Definition::DropSchemas {
                names,
                if_exists,
                cascade,
            } => names
                .iter()
                .try_for_each(|name| self.drop_schema(name, if_exists, cascade)),
            Definition::CreateTable {
                table,
                if_not_exists: true,
            } if self.catalog.relation(&table.name).is_some() => Ok(()),
            Definition::CreateTable { table, .. } => self.create_table(table).map(drop),
            Definition::CreateView { view, or_replace } => self.create_view(view, or_replace),
            Definition::Drop {
                kind,
                names,
                if_exists,
                cascade,
            } => {
                let mut present = Vec::new();
                for name in names {
                    match self.catalog.relation(&name) {
                        Some(relation) if relation.kind() == kind => present.push(name),
                        Some(other) => return Err(other.is_not_a(kind)),
                        None if if_exists => {}
                        None => {
                            let message = format!("{kind} \"{name}\" does not exist");
                            return Err(SqlState::UNDEFINED_TABLE.error(message));
                        }
                    }
                }
                self.drop_relations(present, cascade)
            }
        }
    }

    fn create_schema(&mut self, name: &str, if_not_exists: bool) -> Result<(), Error> {
        check_name(name)?;
        match is_built_in(name) || self.catalog.has_schema(name) {
            true if if_not_exists => Ok(()),
            true => {
                Err(SqlState::DUPLICATE_SCHEMA.error(format!("schema \"{name}\" already exists")))
            }
            false => Arc::make_mut(&mut self.catalog).add_schema(&mut self.storage, name),
        }
    }

    fn drop_schema(&mut self, name: &str, if_exists: bool, cascade: bool) -> Result<(), Error> {
        if is_built_in(name) || name == DEFAULT_SCHEMA {
            return Err(SqlState::INSUFFICIENT_PRIVILEGE
                .error(format!("schema \"{name}\" cannot be dropped")));
        }
        if !self.catalog.has_schema(name) {
            return if if_exists {
                Ok(())
            } else {
                Err(undefined_schema(name))
            };
        }
        let names = self.catalog.relations().map(Relation::name);
        let contents: Vec<_> = names
            .filter(|relation| relation.schema == name)
            .cloned()
            .collect();
        if let (Some(first), false) = (contents.first(), cascade) {
            return Err(depended_on(&format!("schema {name}"), first));
        }
        self.drop_relations(contents, true)?;
        Arc::make_mut(&mut self.catalog).remove_schema(&mut self.storage, name)
    }

    pub fn create_table(&mut self, mut table: NewTable) -> Result<Arc<TableDefinition>, Error> {
        self.check_new_relation(&table.name, &table.columns)?;
        if table.columns.is_empty() {
            return Err(
                SqlState::INVALID_TABLE_DEFINITION.error("a table needs at least one column")
            );
        }
        for &position in table.primary_key.iter().flat_map(|key| &key.columns) {
            table.columns[position].nullable = false;
        }
        let id = self
            .storage
            .create_table(storage_schema(&table.columns, 0..)?)
            .sql()?;
        let key_tree = table
            .primary_key
            .as_ref()
            .map(|_| self.storage.create_index().sql())
            .transpose()?;
        let table = Arc::new(TableDefinition::new(table, id, key_tree));
        Arc::make_mut(&mut self.catalog).put(&mut self.storage, Relation::Table(table.clone()))?;
        Ok(table)
    }

    fn create_view(&mut self, view: ViewDefinition, or_replace: bool) -> Result<(), Error> {
        match self.catalog.relation(&view.name) {
            Some(Relation::View(old)) if or_replace => self.check_replacement(old, &view)?,
            Some(table) if or_replace => return Err(table.is_not_a(RelationKind::View)),
            _ => self.check_new_relation(&view.name, &view.columns)?,
        }
        if let Some(gone) = view
            .reads
            .iter()
            .find(|name| self.catalog.relation(name).is_none())
        {
            return Err(gone.undefined());
        }
        Arc::make_mut(&mut self.catalog).put(&mut self.storage, Relation::View(Arc::new(view)))
    }

    /// Views that read the old one must keep working, and none may come to read itself.
    fn check_replacement(&self, old: &ViewDefinition, new: &ViewDefinition) -> Result<(), Error> {
        check_columns(&new.columns)?;
        for (position, column) in old.columns.iter().enumerate() {
            let kept = new.columns.get(position);
            if !kept
                .is_some_and(|kept| kept.name == column.name && kept.sql_type == column.sql_type)
            {
                return Err(SqlState::INVALID_TABLE_DEFINITION.error(format!(
                    "cannot drop, rename or retype column \"{}\" of view \"{}\"",
                    column.name, old.name
                )));
            }
        }
        // A reader's text is planned anew, so its `*` would come to mean something else.
        if let (Some(reader), true) = (
            self.catalog.readers_of(&old.name).first(),
            new.columns.len() > old.columns.len(),
        ) {
            let message = format!(
                "cannot add columns to view \"{}\" while \"{reader}\" reads it",
                old.name
            );
            return Err(SqlState::DEPENDENT_OBJECTS_STILL_EXIST.error(message));
        }
        if self
            .with_readers(vec![new.name.clone()])
            .iter()
            .any(|reader| new.reads.contains(reader))
        {
            let message = format!("view \"{}\" would read from itself", new.name);
            return Err(SqlState::INVALID_OBJECT_DEFINITION.error(message));
        }
        Ok(())
    }

    fn check_new_relation(
        &self,
        name: &RelationName,
        columns: &[ColumnDefinition],
    ) -> Result<(), Error> {
        if is_built_in(&name.schema) {
            return Err(SqlState::INSUFFICIENT_PRIVILEGE
                .error(format!("schema \"{}\" is read-only", name.schema)));
        }
        if !self.catalog.has_schema(&name.schema) {
            return Err(undefined_schema(&name.schema));
        }
        if self.catalog.relation(name).is_some() {
            return Err(name.taken());
        }
        check_name(&name.name)?;
        check_columns(columns)
    }

    /// `names`, followed by every view that reads one of them, directly or not.
    fn with_readers(&self, mut names: Vec<RelationName>) -> Vec<RelationName> {
        let mut next = 0;
        while let Some(name) = names.get(next) {
            let mut readers = self.catalog.readers_of(name);
            readers.retain(|reader| !names.contains(reader));
            names.extend(readers);
            next += 1;
        }
        names
    }

    fn drop_relations(&mut self, names: Vec<RelationName>, cascade: bool) -> Result<(), Error> {
        for name in names.iter().filter(|_| !cascade) {
            if let Some(view) = self
                .catalog
                .readers_of(name)
                .iter()
                .find(|view| !names.contains(view))
            {
                return Err(depended_on(&format!("\"{name}\""), view));
            }
        }
        for name in self.with_readers(names) {
            let Some(relation) = self.catalog.relation(&name).cloned() else {
                continue;
            };
            if let Relation::Table(table) = &relation {
                self.storage.drop_table(table.id()).sql()?;
                table
                    .key_tree()
                    .map(|tree| self.storage.drop_index(tree).sql())
                    .transpose()?;
            }
            Arc::make_mut(&mut self.catalog).remove(&mut self.storage, &relation)?;
        }
        Ok(())
    }
}

fn is_built_in(schema: &str) -> bool {
    [SYSTEM_SCHEMA, INFORMATION_SCHEMA].contains(&schema)
}

fn check_name(name: &str) -> Result<(), Error> {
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

fn check_columns(columns: &[ColumnDefinition]) -> Result<(), Error> {
    let mut names = HashSet::new();
    for ColumnDefinition { name, .. } in columns {
        check_name(name)?;
        if name == ROW_ID_COLUMN {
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

fn undefined_schema(name: &str) -> Error {
    SqlState::INVALID_SCHEMA_NAME.error(format!("schema \"{name}\" does not exist"))
}

fn depended_on(what: &str, dependent: &RelationName) -> Error {
    SqlState::DEPENDENT_OBJECTS_STILL_EXIST
        .error(format!(
            "cannot drop {what} because other objects depend on it"
        ))
        .with_detail(format!(
            "\"{dependent}\" depends on it; CASCADE drops that too"
        ))
}
