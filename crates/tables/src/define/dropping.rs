//! Drops things, with what depends on them or not at all.

use plaitdb_functions::{Error, SqlState};
use plaitdb_storage::{LockMode, LockTarget, TableId};

use super::names::undefined_schema;
use crate::catalog::{
    ColumnDefinition, DEFAULT_SCHEMA, Edit, ForeignKey, Relation, RelationKind, RelationName,
    Securable, is_built_in,
};
use crate::session::Step;
use crate::spread::protocol::Action;
use crate::write::Writer;

impl Writer<'_> {
    pub(super) fn drop_schema(&mut self, name: String, if_exists: bool, cascade: bool) -> Step<()> {
        if is_built_in(&name) || name == DEFAULT_SCHEMA {
            return Err(SqlState::INSUFFICIENT_PRIVILEGE
                .error(format!("schema \"{name}\" cannot be dropped"))
                .into());
        }
        self.lock_owned(&Securable::Schema(name.clone()))?;
        let catalog = self.catalog();
        if !catalog.has_schema(&name) {
            return if if_exists {
                Ok(())
            } else {
                Err(undefined_schema(&name).into())
            };
        }
        let contents: Vec<_> = catalog
            .relations_in(&name)
            .map(Relation::name)
            .cloned()
            .collect();
        if let (Some(first), false) = (contents.first(), cascade) {
            return Err(depended_on(&format!("schema {name}"), &format!("\"{first}\"")).into());
        }
        self.drop_relations(contents, true)?;
        self.forget_rights(Securable::Schema(name.clone()))?;
        self.put_comment(Securable::Schema(name.clone()), None)?;
        self.edit(Edit::RemoveSchema(name))
    }

    pub(super) fn drop_named(
        &mut self,
        kind: RelationKind,
        names: Vec<RelationName>,
        if_exists: bool,
        cascade: bool,
    ) -> Step<()> {
        let mut present = Vec::new();
        for name in names {
            // Whoever changes an index locks its table's name first.
            if let Some(table) = self.catalog().table_of_index(&name) {
                self.lock_owned_table(table.name())?;
            }
            self.lock_owned(&Securable::Relation(name.clone()))?;
            match self.catalog().kind_of(&name) {
                Some(found) if found == kind => present.push(name),
                Some(_) => return Err(self.catalog().lacks(&name, kind).into()),
                None if if_exists => {}
                None => {
                    let state = if matches!(kind, RelationKind::Index | RelationKind::Enum) {
                        SqlState::UNDEFINED_OBJECT
                    } else {
                        SqlState::UNDEFINED_TABLE
                    };
                    return Err(state
                        .error(format!("{kind} \"{name}\" does not exist"))
                        .into());
                }
            }
        }
        match kind {
            RelationKind::Index => present
                .iter()
                .try_for_each(|name| self.drop_named_index(name, cascade)),
            _ => self.drop_relations(present, cascade),
        }
    }

    fn drop_named_index(&mut self, name: &RelationName, cascade: bool) -> Step<()> {
        let Some(table) = self.catalog().table_of_index(name).map(|table| table.id()) else {
            return Ok(());
        };
        let table = self
            .lock_table_by_id(table)?
            .ok_or_else(|| name.undefined())?;
        match table.indexes().iter().find(|index| index.name == name.name) {
            Some(index) if index.is_constraint() => {
                let message = format!(
                    "cannot drop index {name} because constraint {name} on table {} requires it",
                    table.name()
                );
                Err(SqlState::DEPENDENT_OBJECTS_STILL_EXIST
                    .error(message)
                    .with_detail("Drop the constraint instead.")
                    .into())
            }
            Some(index) => self.drop_index(&table, index, cascade),
            None => Ok(()),
        }
    }

    /// Names that stand for nothing are passed over.
    pub(crate) fn drop_relations(
        &mut self,
        mut names: Vec<RelationName>,
        cascade: bool,
    ) -> Step<()> {
        let mut next = 0;
        while let Some(name) = names.get(next).cloned() {
            next += 1;
            self.lock_name(&name, LockMode::EXCLUSIVE)?;
            let Some(relation) = self.catalog().relation(&name).cloned() else {
                continue;
            };
            let what = format!("{} {name}", relation.kind());
            for view in self.catalog().readers_of(&name) {
                match names.contains(&view.name) {
                    true => {}
                    false if cascade => names.push(view.name.clone()),
                    false => return Err(depended_on(&what, &format!("view {}", view.name)).into()),
                }
            }
            match &relation {
                Relation::Table(table) => {
                    self.lock(LockTarget::Table(table.id()), LockMode::EXCLUSIVE)?;
                    self.drop_blends_with(table, &names, cascade)?;
                    self.drop_references(table.id(), &what, cascade, |child, _| {
                        !names.contains(child)
                    })?;
                    for index in table.indexes() {
                        self.lock_name(&name.sibling(&index.name), LockMode::EXCLUSIVE)?;
                    }
                    names.extend(
                        table
                            .columns()
                            .iter()
                            .filter_map(|column| column.sequence.clone()),
                    );
                    self.change_shards(table, Action::Drop)?;
                    self.work.storage.drop_table(table.id())?;
                }
                Relation::Sequence(_) => self.disown_sequence(&name, &names, cascade)?,
                Relation::Enum(definition) => {
                    self.disown_enum(&definition.members, &mut names, cascade)?
                }
                Relation::View(_) | Relation::Remote(_) => {}
            }
            self.forget_rights(Securable::Relation(name.clone()))?;
            self.move_comment(&name, None)?;
            self.edit(Edit::Remove(relation.kind(), name))?;
        }
        Ok(())
    }

    /// Drops the chosen foreign keys that refer to a locked table, for the sake of `what`.
    pub(super) fn drop_references(
        &mut self,
        parent: TableId,
        what: &str,
        cascade: bool,
        is_chosen: impl Fn(&RelationName, &ForeignKey) -> bool,
    ) -> Step<()> {
        for (child, key) in self
            .catalog()
            .references_to(parent)
            .filter(|(child, key)| is_chosen(child.name(), key))
        {
            if !cascade {
                return Err(depended_on(
                    what,
                    &format!("constraint {} on table {}", key.name, child.name()),
                )
                .into());
            }
            if let Some(child) = self.lock_table_by_id(child.id())? {
                let mut stored = child.stored.clone();
                stored
                    .foreign_keys
                    .retain(|key| key.parent() != parent || !is_chosen(child.name(), key));
                self.save(stored)?;
            }
        }
        Ok(())
    }

    /// Takes a sequence from the column that owns it, and from the defaults that use it.
    fn disown_sequence(
        &mut self,
        sequence: &RelationName,
        dropped: &[RelationName],
        cascade: bool,
    ) -> Step<()> {
        let (catalog, argument) = (self.catalog(), sequence.as_argument());
        let uses = |column: &ColumnDefinition| {
            column
                .default
                .as_ref()
                .is_some_and(|default| default.contains(&argument))
        };
        let owns = |column: &ColumnDefinition| column.sequence.as_ref() == Some(sequence);
        let is_tied = |column: &ColumnDefinition| uses(column) || owns(column);
        for table in catalog
            .tables()
            .filter(|table| table.columns().iter().any(is_tied) && !dropped.contains(table.name()))
        {
            if let Some(column) = table
                .columns()
                .iter()
                .find(|column| uses(column) && (!cascade || column.identity.is_some()))
            {
                return Err(depended_on(
                    &format!("sequence {sequence}"),
                    &format!("column {} of table {}", column.name, table.name()),
                )
                .into());
            }
            if let Some(table) = self.lock_table_by_id(table.id())? {
                let mut stored = table.stored.clone();
                stored
                    .columns
                    .iter_mut()
                    .filter(|column| uses(column))
                    .for_each(|column| column.default = None);
                stored
                    .columns
                    .iter_mut()
                    .filter(|column| owns(column))
                    .for_each(|column| column.sequence = None);
                self.reshape(stored)?;
            }
        }
        Ok(())
    }

    pub(crate) fn drop_tables_on_commit(&mut self) -> Step<()> {
        let (catalog, ids) = (
            self.catalog(),
            std::mem::take(&mut self.work.dropped_on_commit),
        );
        let tables = ids.into_iter().filter_map(|id| catalog.table_by_id(id));
        self.drop_relations(tables.map(|table| table.name().clone()).collect(), true)
    }
}

pub(super) fn depended_on(what: &str, dependent: &str) -> Error {
    SqlState::DEPENDENT_OBJECTS_STILL_EXIST
        .error(format!(
            "cannot drop {what} because other objects depend on it"
        ))
        .with_detail(format!("{dependent} depends on it; CASCADE drops that too"))
}
