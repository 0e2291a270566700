//! Adds, drops and changes columns, without rewriting a row.

use super::Alteration;
use datafusion::arrow::array::{Array, ArrayRef};
use plaitdb_functions::{CastContext, Error, SqlState, cast_array};
use std::sync::Arc;

use super::NewColumn;
use super::dropping::depended_on;
use super::names::{check_columns, check_width};
use crate::catalog::{
    ColumnDefinition, Distribution, Identity, RelationName, SequenceOptions, TableDefinition,
};
use crate::index::for_each_vector;
use crate::session::{Pause, Step};
use crate::write::{Writer, null_values_in};

impl Writer<'_> {
    /// Creates the column's sequence, if it is to have one.
    pub(super) fn with_sequence(
        &mut self,
        table: &RelationName,
        NewColumn {
            mut definition,
            sequence,
        }: NewColumn,
    ) -> Step<ColumnDefinition> {
        if let Some(options) = sequence {
            let column = std::slice::from_ref(&definition.name);
            let name = table.sibling(match &options.name {
                Some(name) => name.clone(),
                None => self.new_relation_name(table, column, "seq", |_| true)?,
            });
            self.create_sequence(
                name.clone(),
                &SequenceOptions {
                    sql_type: Some(definition.sql_type.clone()),
                    ..options
                },
            )?;
            self.share_owner(table, &name)?;
            definition.default = Some(format!("nextval{})", name.as_argument()));
            definition.sequence = Some(name);
        }
        Ok(definition)
    }

    pub(super) fn add_column(
        &mut self,
        table: &TableDefinition,
        column: NewColumn,
        backfill: &ArrayRef,
    ) -> Step<()> {
        check_new_column(table, &column.definition.name)?;
        check_width(table.name(), table.columns().len() + 1)?;
        let column = self.with_sequence(table.name(), column)?;
        let backfill = cast_array(backfill, &column.sql_type, CastContext::Assignment)?;
        if !column.nullable && backfill.is_null(0) && self.count_rows(table)? > 0 {
            return Err(null_values_in(table, &column.name).into());
        }
        let mut stored = table.stored.clone();
        stored.columns.push(column);
        check_columns(&stored.columns)?;
        self.store_column(table, &backfill)?;
        self.rebind_readers(table.name(), |source| source.is_altered = true)?;
        let table = self.reshape(stored)?;
        self.check_generated(&table)
    }

    pub(super) fn check_generated(&self, table: &TableDefinition) -> Step<()> {
        let mut inputs = table
            .columns()
            .iter()
            .flat_map(|column| &column.generated)
            .flat_map(|value| &value.columns);
        if let Some((name, _)) =
            inputs.find(|(_, input)| table.columns()[*input].generated.is_some())
        {
            let message = format!(
                "cannot use generated column \"{name}\" in the expression of a generated column"
            );
            return Err(SqlState::INVALID_OBJECT_DEFINITION.error(message).into());
        }
        Ok(self.row_rules(table).map(drop)?)
    }

    /// Returns what is left of the table.
    pub(super) fn drop_generated_from(
        &mut self,
        mut table: Arc<TableDefinition>,
        column: &str,
        cascade: bool,
    ) -> Step<Arc<TableDefinition>> {
        while let Some(name) = generated_from(&table, column) {
            if !cascade {
                return Err(depended_on(
                    &format!("column {column} of table {}", table.name()),
                    &format!("column {name}"),
                )
                .into());
            }
            self.alter_table(
                table.name(),
                Alteration::DropColumn {
                    name,
                    if_exists: false,
                    cascade,
                },
            )?;
            table = self.catalog().table(table.name())?;
        }
        Ok(table)
    }

    /// The indexes and constraints that use the column go with it.
    pub(super) fn drop_column(
        &mut self,
        table: &TableDefinition,
        name: &str,
        cascade: bool,
    ) -> Step<()> {
        let position = table.position_of(name)?;
        if table.columns().len() == 1 {
            return Err(SqlState::INVALID_TABLE_DEFINITION
                .error("a table needs at least one column")
                .into());
        }
        let readers = self.readers_of_column(table.name(), name);
        if let (Some(view), false) = (readers.first(), cascade) {
            return Err(depended_on(
                &format!("column {name} of table {}", table.name()),
                &format!("view {view}"),
            )
            .into());
        }
        self.drop_relations(readers, true)?;
        self.rebind_readers(table.name(), |source| source.is_altered = true)?;

        let mut stored = table.stored.clone();
        stored
            .foreign_keys
            .retain(|key| !key.columns.contains(&position));
        stored
            .checks
            .retain(|check| !check.condition.reads(position));
        self.save(stored)?;
        for index in table
            .indexes()
            .iter()
            .filter(|index| index.inputs().contains(&position))
        {
            self.drop_index(table, index, cascade)?;
        }
        let mut stored = self.catalog().table(table.name())?.stored.clone();
        let dropped = stored.columns.remove(position);
        if matches!(&stored.distribution, Some(Distribution::Hashed(columns)) if columns.contains(&position))
        {
            stored.distribution = Some(Distribution::Random);
        }
        let in_expressions = stored
            .expressions_mut()
            .flat_map(|expression| &mut expression.columns);
        in_expressions
            .filter(|(_, column)| *column > position)
            .for_each(|(_, column)| *column -= 1);
        let in_distribution = match &mut stored.distribution {
            Some(Distribution::Hashed(columns)) => &mut columns[..],
            _ => &mut [],
        };
        let in_indexes = stored
            .indexes
            .iter_mut()
            .flat_map(|index| &mut index.columns);
        let in_keys = stored
            .foreign_keys
            .iter_mut()
            .flat_map(|key| &mut key.columns);

        in_indexes
            .chain(in_keys)
            .chain(in_distribution)
            .filter(|column| **column > position)
            .for_each(|column| *column -= 1);
        self.remove_column(table, position)?;
        self.reshape(stored)?;
        self.drop_relations(dropped.sequence.into_iter().collect(), cascade)
    }

    pub(super) fn rename_column(
        &mut self,
        table: &TableDefinition,
        from: &str,
        to: String,
    ) -> Step<()> {
        let (position, mut stored) = (table.position_of(from)?, table.stored.clone());
        check_new_column(table, &to)?;
        stored.columns[position].name.clone_from(&to);
        check_columns(&stored.columns)?;
        self.rebind_readers(table.name(), |source| {
            source.is_altered = true;
            source
                .columns
                .iter_mut()
                .filter(|(_, now)| now == from)
                .for_each(|(_, now)| now.clone_from(&to));
        })?;
        self.reshape(stored).map(drop)
    }

    pub(super) fn set_default(
        &mut self,
        table: &TableDefinition,
        column: &str,
        default: Option<String>,
    ) -> Step<()> {
        let (position, mut stored) = (table.position_of(column)?, table.stored.clone());
        if table.columns()[position].generated.is_some() {
            return Err(SqlState::SYNTAX_ERROR
                .error(format!(
                    "column \"{column}\" of relation \"{}\" is a generated column",
                    table.name()
                ))
                .into());
        }
        check_not_identity(table, position)?;
        stored.columns[position].default = default;
        self.reshape(stored).map(drop)
    }

    pub(super) fn set_nullable(
        &mut self,
        table: &TableDefinition,
        column: &str,
        nullable: bool,
    ) -> Step<()> {
        let (position, mut stored) = (table.position_of(column)?, table.stored.clone());
        if std::mem::replace(&mut stored.columns[position].nullable, nullable) == nullable {
            return Ok(());
        }
        if !nullable {
            self.check_no_nulls(table, position)?;
        } else if table
            .primary_key()
            .is_some_and(|key| key.columns.contains(&position))
        {
            return Err(SqlState::INVALID_TABLE_DEFINITION
                .error(format!("column \"{column}\" is in a primary key"))
                .into());
        } else {
            check_not_identity(table, position)?;
        }
        self.reshape(stored).map(drop)
    }

    pub(super) fn own_sequence(
        &mut self,
        table: &TableDefinition,
        column: &str,
        sequence: RelationName,
    ) -> Step<()> {
        let (position, mut stored) = (table.position_of(column)?, table.stored.clone());
        let sequence = Some(sequence);
        if stored.columns[position].sequence == sequence {
            return Ok(());
        }
        let is_owned = self
            .catalog()
            .tables()
            .flat_map(|table| table.columns())
            .any(|column| column.sequence == sequence);
        if is_owned
            || stored.columns[position].sequence.is_some()
            || sequence
                .as_ref()
                .is_some_and(|name| name.schema != table.name().schema)
        {
            let message = "a column can own one sequence, which must be in its schema and have no other owner";
            return Err(SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE
                .error(message)
                .into());
        }
        stored.columns[position].sequence = sequence;
        self.save(stored).map(drop)
    }

    pub(super) fn add_identity(
        &mut self,
        table: &TableDefinition,
        column: &str,
        identity: Identity,
        options: SequenceOptions,
    ) -> Step<()> {
        let (position, mut stored) = (table.position_of(column)?, table.stored.clone());
        let definition = ColumnDefinition {
            identity: Some(identity),
            ..stored.columns[position].clone()
        };
        if definition.nullable
            || definition.default.is_some()
            || definition.sequence.is_some()
            || definition.generated.is_some()
        {
            let message = format!(
                "column \"{column}\" must be NOT NULL, with no default, before identity can be added"
            );
            return Err(SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE
                .error(message)
                .into());
        }
        stored.columns[position] = self.with_sequence(
            table.name(),
            NewColumn {
                definition,
                sequence: Some(options),
            },
        )?;
        self.reshape(stored).map(drop)
    }

    pub(super) fn check_no_nulls(&self, table: &TableDefinition, position: usize) -> Step<()> {
        for_each_vector(
            &self.latest(table.id())?,
            &self.statement.control,
            |vector| match vector.column(position)?.null_count() {
                0 => Ok(()),
                _ => Err(Pause::from(null_values_in(
                    table,
                    &table.columns()[position].name,
                ))),
            },
        )
    }
}

/// The name of a generated column that reads `column`.
pub(super) fn generated_from(table: &TableDefinition, column: &str) -> Option<String> {
    let position = table.position_of(column).ok()?;
    let mut readers = table.columns().iter().filter(|other| {
        other
            .generated
            .as_ref()
            .is_some_and(|value| value.reads(position))
    });
    readers.next().map(|reader| reader.name.clone())
}

fn check_new_column(table: &TableDefinition, name: &str) -> Result<(), Error> {
    match table.position_of(name) {
        Ok(_) => Err(SqlState::DUPLICATE_COLUMN.error(format!(
            "column \"{name}\" of relation \"{}\" already exists",
            table.name()
        ))),
        Err(_) => Ok(()),
    }
}

fn check_not_identity(table: &TableDefinition, position: usize) -> Result<(), Error> {
    let ColumnDefinition { name, identity, .. } = &table.columns()[position];
    match identity {
        Some(_) => Err(SqlState::SYNTAX_ERROR.error(format!(
            "column \"{name}\" of relation \"{}\" is an identity column",
            table.name()
        ))),
        None => Ok(()),
    }
}
