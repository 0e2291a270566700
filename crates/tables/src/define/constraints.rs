//! Adds and drops indexes and constraints. The rows that exist must satisfy a new one.

use super::NewKey;
use crate::catalog::ReferentialAction;
use crate::catalog::RowExpression;
use datafusion::arrow::array::{ArrayRef, new_empty_array, new_null_array};
use datafusion::arrow::datatypes::DataType;
use plaitdb_functions::{Error, SqlState, SqlType};
use plaitdb_storage::{IndexBuilder, Keys, LockMode, LockTarget, RowId};

use super::names::{check_name, made_up_name};
use super::{Constraint, ConstraintRule};
use crate::catalog::{Check, ForeignKey, IndexDefinition, IndexKind, Privilege, TableDefinition};
use crate::index::{EntrySorter, for_each_vector};
use crate::session::{Pause, Step};
use crate::write::{Duplicate, Writer};

impl Writer<'_> {
    pub(super) fn add_constraint(
        &mut self,
        table: &TableDefinition,
        Constraint { name, rule }: Constraint,
    ) -> Step<()> {
        if let Some(name) = &name {
            check_new_constraint(table, name)?;
        }
        let named = |columns: &[String], suffix: &str| {
            let mut made_up =
                (0..).map(|attempt| made_up_name(table.name(), columns, suffix, attempt));
            name.clone()
                .or_else(|| made_up.find(|name| !table.stored.has_constraint(name)))
                .unwrap_or_default()
        };
        match rule {
            ConstraintRule::PrimaryKey(_) if table.primary_key().is_some() => {
                let message = format!(
                    "multiple primary keys for table \"{}\" are not allowed",
                    table.name()
                );
                Err(SqlState::INVALID_TABLE_DEFINITION.error(message).into())
            }
            ConstraintRule::PrimaryKey(columns) => {
                for column in &columns {
                    self.set_nullable(&*self.catalog().table(table.name())?, column, false)?;
                }
                self.place_by_key(
                    &*self.catalog().table(table.name())?,
                    table.positions_of(&columns)?,
                )?;
                self.add_index(
                    &*self.catalog().table(table.name())?,
                    name,
                    IndexKind::PrimaryKey,
                    NewKey::Columns(columns),
                )
            }
            ConstraintRule::Unique(columns) => self.add_index(
                table,
                name,
                IndexKind::UniqueConstraint,
                NewKey::Columns(columns),
            ),
            ConstraintRule::Check(mut condition) => {
                let columns = locate(table, [&mut condition])?;
                let name = named(if columns.len() == 1 { &columns } else { &[] }, "check");
                self.add_check(table, Check { name, condition })
            }
            ConstraintRule::ForeignKey {
                columns,
                parent,
                parent_columns,
                on_delete,
                on_update,
            } => {
                self.catalog().table(&parent)?;
                self.authorize(|powers| powers.require(Privilege::References, &parent))?;
                self.lock_name(&parent, LockMode::SHARED)?;
                let parent = self.catalog().table(&parent)?;
                self.lock(LockTarget::Table(parent.id()), LockMode::SHARED)?;
                let name = named(&columns, "fkey");
                let (index, columns) = referenced_index(table, &columns, &parent, &parent_columns)?;
                let mut key = ForeignKey {
                    name,
                    columns,
                    parent_table_id: parent.id().0,
                    parent_tree_id: index.tree_id,
                    on_delete,
                    on_update,
                    is_spread: false,
                };
                key.is_spread = table.is_spread() && !table.can_leave_to_workers(&key, &parent);
                check_key_types(table, &key, &parent)?;
                check_actions(table, &key)?;
                self.check_all_references(table, &key)?;
                let mut stored = table.stored.clone();
                stored.foreign_keys.push(key);
                self.save(stored).map(drop)
            }
        }
    }

    pub(super) fn add_index(
        &mut self,
        table: &TableDefinition,
        name: Option<String>,
        kind: IndexKind,
        key: NewKey,
    ) -> Step<()> {
        table.refuse_if_map("indexes or blends")?;
        let (columns, positions, computed) = match key {
            NewKey::Columns(columns) => {
                let positions = table.positions_of(&columns)?;
                (columns, positions, None)
            }
            NewKey::Computed(mut key) => {
                locate(table, &mut key.predicate)?;
                (
                    locate(table, &mut key.parts)?,
                    Vec::new(),
                    Some(Box::new(key)),
                )
            }
        };
        let columns = &columns[..];
        for (count, (column, position)) in columns.iter().zip(&positions).enumerate() {
            let sql_type = &table.columns()[*position].sql_type;
            if Keys::encode(&[new_empty_array(&sql_type.arrow())]).is_err() {
                let message = format!(
                    "column \"{column}\" of type {sql_type} cannot be part of a key or an index"
                );
                return Err(SqlState::FEATURE_NOT_SUPPORTED.error(message).into());
            }
            if positions[..count].contains(position) {
                return Err(SqlState::DUPLICATE_COLUMN
                    .error(format!(
                        "column \"{column}\" appears twice in a key or an index"
                    ))
                    .into());
            }
        }
        let is_free = |name: &str| !table.stored.has_constraint(name);
        let name = match (name, kind) {
            (Some(name), _) => name,
            (None, IndexKind::PrimaryKey) => {
                self.new_relation_name(table.name(), &[], "pkey", is_free)?
            }
            (None, IndexKind::UniqueConstraint) => {
                self.new_relation_name(table.name(), columns, "key", is_free)?
            }
            (None, _) => self.new_relation_name(table.name(), columns, "idx", is_free)?,
        };
        self.claim_name(&table.name().sibling(&name))?;
        let mut index = IndexDefinition {
            computed,
            ..IndexDefinition::new(name, kind, positions)
        };
        table.check_computed(self.tables(), &index)?;
        let built = self.index_all_rows(table, &index)?;
        index.tree_id = self.work.storage.create_index(table.id(), built)?.0;
        let mut stored = table.stored.clone();
        stored.indexes.push(index.clone());
        let table = self.save(stored)?;
        if table.is_spread() && table.tracks_index(&index) {
            self.check_unique_across_shards(
                &table,
                &index,
                self.spread_keys(&table, &index)?,
                Duplicate::Found,
            )?;
        }
        Ok(())
    }

    pub(super) fn index_all_rows(
        &self,
        table: &TableDefinition,
        index: &IndexDefinition,
    ) -> Step<IndexBuilder> {
        let entries = EntrySorter::of_table(
            self.tables(),
            table,
            &self.latest(table.id())?,
            index,
            &self.statement.control,
        )?;
        self.build_index(table, index, entries, RowId, Duplicate::Found)
    }

    pub(super) fn check_all_rows(&self, table: &TableDefinition, check: &Check) -> Step<()> {
        let mut stored = table.stored.clone();
        stored.checks = vec![check.clone()];
        let only_new = TableDefinition::new(stored);
        let conditions = self.row_rules(&only_new)?;
        for_each_vector(
            &self.latest(table.id())?,
            &self.statement.control,
            |vector| {
                let unread = new_null_array(&DataType::Null, vector.selected());
                let mut rows: Vec<ArrayRef> = vec![unread; table.columns().len()];
                for position in check.condition.positions() {
                    rows[position] = vector.column(position)?;
                }
                if conditions.first_violation(&only_new, &rows)?.is_none() {
                    return Ok(());
                }
                let message = format!(
                    "check constraint \"{}\" of relation \"{}\" is violated by some row",
                    check.name,
                    table.name()
                );
                Err(Pause::from(SqlState::CHECK_VIOLATION.error(message)))
            },
        )
    }

    fn add_check(&mut self, table: &TableDefinition, check: Check) -> Step<()> {
        self.check_all_rows(table, &check)?;
        self.save_check(table, check)
    }

    pub(super) fn save_check(&mut self, table: &TableDefinition, check: Check) -> Step<()> {
        let mut stored = table.stored.clone();
        stored.checks.push(check);
        // PostgreSQL tests them in the order of their names.
        stored
            .checks
            .sort_by(|one, other| one.name.cmp(&other.name));
        self.save(stored).map(drop)
    }

    pub(super) fn drop_constraint(
        &mut self,
        table: &TableDefinition,
        name: &str,
        cascade: bool,
    ) -> Step<()> {
        check_has_constraint(table, name)?;
        if let Some(index) = table
            .indexes()
            .iter()
            .find(|index| index.is_constraint() && index.name == name)
        {
            return self.drop_index(table, index, cascade);
        }
        let mut stored = table.stored.clone();
        stored.checks.retain(|check| check.name != name);
        stored.foreign_keys.retain(|key| key.name != name);
        self.save(stored).map(drop)
    }

    pub(super) fn drop_index(
        &mut self,
        table: &TableDefinition,
        index: &IndexDefinition,
        cascade: bool,
    ) -> Step<()> {
        self.lock_name(&table.name().sibling(&index.name), LockMode::EXCLUSIVE)?;
        self.drop_references(
            table.id(),
            &format!("index {}", index.name),
            cascade,
            |_, key| key.parent_index() == index.id(),
        )?;
        self.drop_blends_needing(table.id(), index, cascade)?;
        self.work.storage.drop_index(table.id(), index.id())?;
        let mut stored = self.catalog().table(table.name())?.stored.clone();
        stored.indexes.retain(|other| other.id() != index.id());
        // Plans rely on keys being unique.
        if index.is_unique() {
            self.reshape(stored)
        } else {
            self.save(stored)
        }
        .map(drop)
    }
}

fn check_new_constraint(table: &TableDefinition, name: &str) -> Result<(), Error> {
    check_name(name)?;
    match table.stored.has_constraint(name) {
        true => Err(SqlState::DUPLICATE_OBJECT.error(format!(
            "constraint \"{name}\" for relation \"{}\" already exists",
            table.name()
        ))),
        false => Ok(()),
    }
}

fn check_has_constraint(table: &TableDefinition, name: &str) -> Result<(), Error> {
    match table.stored.has_constraint(name) {
        true => Ok(()),
        false => Err(SqlState::UNDEFINED_OBJECT.error(format!(
            "constraint \"{name}\" of relation \"{}\" does not exist",
            table.name()
        ))),
    }
}

/// Finds the columns that new expressions name in the table as it now is, and returns their names.
fn locate<'a>(
    table: &TableDefinition,
    expressions: impl IntoIterator<Item = &'a mut RowExpression>,
) -> Result<Vec<String>, Error> {
    let mut names = Vec::new();
    for (name, position) in expressions
        .into_iter()
        .flat_map(|expression| &mut expression.columns)
    {
        *position = table.position_of(name)?;
        names.push(name.clone());
    }
    Ok(names)
}

fn check_actions(table: &TableDefinition, key: &ForeignKey) -> Result<(), Error> {
    use ReferentialAction::{Cascade, SetNull};
    let writes = key.on_delete == SetNull || matches!(key.on_update, Cascade | SetNull);
    match writes
        && key
            .columns
            .iter()
            .any(|column| table.columns()[*column].generated.is_some())
    {
        true => Err(SqlState::SYNTAX_ERROR
            .error("the action of a foreign key cannot change a generated column")),
        false => Ok(()),
    }
}

/// The unique index that a foreign key will use, and the key's columns in that index's order.
fn referenced_index<'a>(
    child: &TableDefinition,
    columns: &[String],
    parent: &'a TableDefinition,
    parent_columns: &[String],
) -> Result<(&'a IndexDefinition, Vec<usize>), Error> {
    let refuse = |problem: &str| {
        SqlState::INVALID_FOREIGN_KEY.error(format!(
            "{problem} for referenced table \"{}\"",
            parent.name()
        ))
    };
    if child.name().is_temporary() != parent.name().is_temporary() {
        return Err(SqlState::INVALID_TABLE_DEFINITION
            .error("a foreign key cannot link a temporary table and a permanent one"));
    }
    let columns = child.positions_of(columns)?;
    let referenced = match (parent_columns, parent.primary_key()) {
        ([], Some(key)) => key.columns.clone(),
        ([], None) => {
            return Err(SqlState::UNDEFINED_OBJECT.error(format!(
                "there is no primary key for referenced table \"{}\"",
                parent.name()
            )));
        }
        _ => parent.positions_of(parent_columns)?,
    };
    if referenced.len() != columns.len() {
        return Err(refuse(
            "the numbers of referencing and referenced columns disagree",
        ));
    }
    let mut candidates = parent
        .indexes()
        .iter()
        .filter(|index| index.is_unique() && index.columns.len() == referenced.len());
    let referring =
        |column: &usize| Some(columns[referenced.iter().position(|known| known == column)?]);
    let matching = candidates.find_map(|index| {
        Some((
            index,
            index.columns.iter().map(referring).collect::<Option<_>>()?,
        ))
    });
    matching.ok_or_else(|| refuse("there is no unique constraint matching given keys"))
}

/// Whether equal values are equal as keys.
pub(crate) fn are_alike_as_keys(one: &SqlType, other: &SqlType) -> bool {
    use SqlType::{BigInt, Decimal, Integer, SmallInt};
    match (one, other) {
        (SmallInt | Integer | BigInt, SmallInt | Integer | BigInt) => true,
        (Decimal { scale: one, .. }, Decimal { scale: other, .. }) => one == other,
        _ => one.arrow() == other.arrow(),
    }
}

pub(super) fn check_key_types(
    child: &TableDefinition,
    key: &ForeignKey,
    parent: &TableDefinition,
) -> Result<(), Error> {
    let referenced = parent
        .index(key.parent_index())
        .into_iter()
        .flat_map(|index| &index.columns);
    for (own, other) in key.columns.iter().zip(referenced) {
        let (own, other) = (&child.columns()[*own], &parent.columns()[*other]);
        if !are_alike_as_keys(&own.sql_type, &other.sql_type) {
            let detail = format!(
                "Key columns \"{}\" and \"{}\" are of incompatible types: {} and {}.",
                own.name, other.name, own.sql_type, other.sql_type
            );
            let message = format!(
                "foreign key constraint \"{}\" cannot be implemented",
                key.name
            );
            return Err(SqlState::DATATYPE_MISMATCH
                .error(message)
                .with_detail(detail));
        }
    }
    Ok(())
}
