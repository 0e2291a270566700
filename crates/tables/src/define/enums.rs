//! Creates, changes and drops enums.
//!
//! A column's type spells its enum out, and so does a cast in stored SQL. So a change of the enum
//! is made in all of them, and rewrites the tables that hold its values.

use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::compute::cast;
use plaitdb_functions::{EnumType, Error, SqlState, SqlType};
use serde::{Deserialize, Serialize};

use super::Alteration;
use super::dropping::depended_on;
use super::labels::relabelled;
use crate::catalog::{
    ColumnDefinition, Edit, EnumDefinition, Relation, RelationKind, RelationName, Securable,
    StoredTable, TableDefinition, ViewDefinition,
};
use crate::session::Step;
use crate::write::Writer;
use plaitdb_storage::LockMode;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum EnumChange {
    /// At the end, or beside a label and if so whether after it.
    Add {
        label: String,
        if_not_exists: bool,
        beside: Option<(String, bool)>,
    },
    RenameLabel {
        from: String,
        to: String,
    },
    Rename(String),
}

impl EnumChange {
    fn applied_to(&self, old: &EnumType) -> Result<Arc<EnumType>, Error> {
        let (mut name, mut labels) = (old.name(), old.labels().to_vec());
        let position_of = |label: &String| {
            let missing = || {
                SqlState::INVALID_PARAMETER_VALUE
                    .error(format!("\"{label}\" is not an existing enum label"))
            };
            old.labels()
                .iter()
                .position(|known| known == label)
                .ok_or_else(missing)
        };
        match self {
            Self::Add {
                label,
                if_not_exists: true,
                ..
            } if labels.contains(label) => {}
            Self::Add {
                label,
                beside: None,
                ..
            } => labels.push(label.clone()),
            Self::Add {
                label,
                beside: Some((other, is_after)),
                ..
            } => labels.insert(position_of(other)? + usize::from(*is_after), label.clone()),
            Self::RenameLabel { from, to } => labels[position_of(from)?].clone_from(to),
            Self::Rename(to) => name = to,
        }
        EnumType::new(old.schema().to_owned(), name.to_owned(), labels)
    }
}

/// Finds the uses of one enum.
struct Uses {
    spelled: String,
}

impl Uses {
    fn of(members: &Arc<EnumType>) -> Self {
        Self {
            spelled: SqlType::Enum(members.clone()).to_string(),
        }
    }

    fn in_column(&self, column: &ColumnDefinition) -> bool {
        column.sql_type.to_string().contains(&self.spelled)
    }

    fn in_view(&self, view: &ViewDefinition) -> bool {
        view.query.contains(&self.spelled)
            || view.columns.iter().any(|column| self.in_column(column))
    }

    /// The table's SQL that names the enum or is about one of its columns.
    fn texts_of(&self, table: &TableDefinition) -> Vec<String> {
        let mut stored = table.stored.clone();
        let expressions = stored.expressions_mut().filter(|expression| {
            expression.text.contains(&self.spelled)
                || expression
                    .positions()
                    .any(|column| self.in_column(&table.columns()[column]))
        });
        let defaults = table
            .columns()
            .iter()
            .filter(|column| !self.in_column(column))
            .flat_map(|column| column.default.clone());
        expressions
            .map(|expression| expression.text.clone())
            .chain(defaults.filter(|text| text.contains(&self.spelled)))
            .collect()
    }

    fn in_table(&self, table: &TableDefinition) -> bool {
        table.columns().iter().any(|column| self.in_column(column))
            || !self.texts_of(table).is_empty()
    }
}

/// One enum before and after a change.
struct Replacement {
    old: Uses,
    new: Uses,
    /// A label that is renamed, before and after.
    labels: Option<[String; 2]>,
}

impl Replacement {
    fn in_text(&self, text: &mut String) {
        *text = text.replace(&self.old.spelled, &self.new.spelled);
    }

    fn in_columns(&self, columns: &mut [ColumnDefinition]) -> Result<(), Error> {
        for column in columns {
            if let (true, Some([from, to]), Some(default)) = (
                self.old.in_column(column),
                &self.labels,
                &mut column.default,
            ) && let Some(changed) = relabelled(default, from, to)
            {
                *default = changed;
            }
            column
                .default
                .iter_mut()
                .for_each(|default| self.in_text(default));
            column.sql_type = column
                .sql_type
                .to_string()
                .replace(&self.old.spelled, &self.new.spelled)
                .parse()?;
        }
        Ok(())
    }

    /// Nothing tells whether such a literal is meant as the label.
    fn refuse_literal(&self, text: &str, place: &RelationName) -> Result<(), Error> {
        match self.labels.as_ref().filter(|[from, to]| relabelled(text, from, to).is_some()) {
            Some([from, _]) => Err(SqlState::DEPENDENT_OBJECTS_STILL_EXIST.error(format!("cannot rename the label '{from}', which the definition of \"{place}\" mentions"))
                .with_detail("Drop the view, check, index or generated column that has it, and create that again afterwards.")),
            None => Ok(()),
        }
    }
}

impl Writer<'_> {
    pub(super) fn create_enum(&mut self, members: Arc<EnumType>) -> Step<()> {
        let name = RelationName::of_enum(&members);
        if self.is_taken_for_creation(&name)? {
            return Err(SqlState::DUPLICATE_OBJECT
                .error(format!("type \"{name}\" already exists"))
                .into());
        }
        self.claim_name(&name)?;
        self.own(Securable::Relation(name))?;
        self.edit(Edit::Put(EnumDefinition::relation(members)))
    }

    fn enum_named(&self, name: &RelationName) -> Result<Arc<EnumType>, Error> {
        match self.catalog().relation(name) {
            Some(Relation::Enum(definition)) => Ok(definition.members.clone()),
            _ => Err(SqlState::UNDEFINED_OBJECT.error(format!("type \"{name}\" does not exist"))),
        }
    }

    /// Keeps the enums of these columns as they are until the transaction ends.
    pub(super) fn depend_on_enums(&self, columns: &[ColumnDefinition]) -> Step<()> {
        for members in columns.iter().flat_map(|column| column.sql_type.enums()) {
            let name = RelationName::of_enum(members);
            self.lock_name(&name, LockMode::SHARED)?;
            if self.enum_named(&name)? != *members {
                return Err(self
                    .statement
                    .conflict(format_args!("a concurrent change to type \"{name}\""))
                    .into());
            }
        }
        Ok(())
    }

    pub(super) fn alter_enum(&mut self, name: &RelationName, change: EnumChange) -> Step<()> {
        self.lock_owned(&Securable::Relation(name.clone()))?;
        let old = self.enum_named(name)?;
        let new = change.applied_to(&old)?;
        if new == old {
            return Ok(());
        }
        let mut replacement = Replacement {
            old: Uses::of(&old),
            new: Uses::of(&new),
            labels: None,
        };
        match &change {
            EnumChange::Rename(to) => {
                self.create_enum(new)?;
                self.move_rights(name, &name.sibling(to))?;
                self.move_comment(name, Some(&name.sibling(to)))?;
                self.edit(Edit::Remove(RelationKind::Enum, name.clone()))?;
            }
            _ => self.edit(Edit::Put(EnumDefinition::relation(new)))?,
        }
        if let EnumChange::RenameLabel { from, to } = &change {
            replacement.labels = Some([from.clone(), to.clone()]);
        }
        self.replace_in_views(&replacement)?;
        self.replace_in_tables(&replacement, !matches!(change, EnumChange::Add { .. }))
    }

    fn replace_in_views(&mut self, replacement: &Replacement) -> Step<()> {
        let catalog = self.catalog();
        let reads_enum = |view: &ViewDefinition| {
            let sources = view
                .reads
                .iter()
                .filter_map(|source| catalog.relation(&source.current));
            sources
                .flat_map(Relation::columns)
                .any(|column| replacement.old.in_column(column))
        };
        for relation in catalog.relations() {
            if let Relation::View(view) = relation
                && (replacement.old.in_view(view) || reads_enum(view))
            {
                self.lock_name(&view.name, LockMode::EXCLUSIVE)?;
                let Some(Relation::View(view)) = self.catalog().relation(&view.name).cloned()
                else {
                    continue;
                };
                let mut view = Arc::unwrap_or_clone(view);
                replacement.refuse_literal(&view.query, &view.name)?;
                replacement.in_text(&mut view.query);
                replacement.in_columns(&mut view.columns)?;
                self.edit(Edit::Put(Relation::View(Arc::new(view))))?;
            }
        }
        Ok(())
    }

    fn replace_in_tables(&mut self, replacement: &Replacement, keeps_positions: bool) -> Step<()> {
        let (mut tables, mut blends) = (Vec::new(), Vec::new());
        for table in self
            .catalog()
            .tables()
            .filter(|table| replacement.old.in_table(table))
        {
            tables.extend(self.lock_table_by_id(table.id())?);
        }
        // Foreign keys are set aside while their two ends differ.
        for table in &tables {
            replacement
                .old
                .texts_of(table)
                .iter()
                .try_for_each(|text| replacement.refuse_literal(text, table.name()))?;
            for column in table
                .columns()
                .iter()
                .filter(|column| replacement.old.in_column(column))
            {
                let alteration = Alteration::ChangeType {
                    column: column.name.clone(),
                    sql_type: column.sql_type.clone(),
                    using: None,
                };
                blends.extend(self.detach_blends(table, &alteration)?);
            }
            self.save(StoredTable {
                foreign_keys: Vec::new(),
                ..table.stored.clone()
            })?;
        }
        for old in &tables {
            let mut stored = self.catalog().table(old.name())?.stored.clone();
            replacement.in_columns(&mut stored.columns)?;
            stored
                .expressions_mut()
                .for_each(|expression| replacement.in_text(&mut expression.text));
            let table = self.reshape(stored)?;
            // Otherwise storing the values finds their labels anew.
            let relabel = |(values, column): (ArrayRef, &ColumnDefinition)| match keeps_positions {
                true => Ok(cast(&values, &column.sql_type.arrow())?),
                false => Ok(values),
            };
            self.rewrite(&table, &|rows| {
                rows.into_iter().zip(table.columns()).map(relabel).collect()
            })?;
        }
        for old in &tables {
            self.save(StoredTable {
                foreign_keys: old.foreign_keys().to_vec(),
                ..self.catalog().table(old.name())?.stored.clone()
            })?;
        }
        blends
            .into_iter()
            .try_for_each(|blend| self.reattach_blend(blend))
    }

    /// Drops the columns of an enum, and adds the views that use it to those that are `dropped`.
    pub(super) fn disown_enum(
        &mut self,
        members: &Arc<EnumType>,
        dropped: &mut Vec<RelationName>,
        cascade: bool,
    ) -> Step<()> {
        let (uses, what) = (
            Uses::of(members),
            format!("type {}", RelationName::of_enum(members)),
        );
        let catalog = self.catalog();
        for relation in Vec::from_iter(
            catalog
                .relations()
                .filter(|relation| !dropped.contains(relation.name())),
        ) {
            let name = relation.name();
            match relation {
                Relation::View(view) if uses.in_view(view) && cascade => dropped.push(name.clone()),
                Relation::View(view) if uses.in_view(view) => {
                    return Err(depended_on(&what, &format!("view {name}")).into());
                }
                Relation::Table(table) if uses.in_table(table) => {
                    for column in table
                        .columns()
                        .iter()
                        .filter(|column| uses.in_column(column))
                    {
                        if !cascade {
                            return Err(depended_on(
                                &what,
                                &format!("column {} of table {name}", column.name),
                            )
                            .into());
                        }
                        self.alter_table(
                            name,
                            Alteration::DropColumn {
                                name: column.name.clone(),
                                if_exists: true,
                                cascade,
                            },
                        )?;
                    }
                    if uses.in_table(&*self.catalog().table(name)?) {
                        let message = format!(
                            "cannot drop {what} because an expression in the definition of table {name} names it"
                        );
                        return Err(SqlState::DEPENDENT_OBJECTS_STILL_EXIST
                            .error(message)
                            .into());
                    }
                }
                _ => {}
            }
        }
        Ok(())
    }
}
