//! What the catalog records about a table. These structs are a stored format.

use super::expression::{Compiled, RowExpression};
use parking_lot::Mutex;
use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};

use plaitdb_functions::{Error, SqlState, SqlType};
use plaitdb_storage::{TableId, TreeId};
use serde::{Deserialize, Serialize};

use super::{Distribution, MapDefinition, RelationName};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ColumnDefinition {
    pub name: String,
    #[serde(rename = "type")]
    pub sql_type: SqlType,
    pub nullable: bool,
    /// SQL text, evaluated for each row that leaves the column out.
    pub default: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub identity: Option<Identity>,
    /// The sequence that was made for it, and goes with it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sequence: Option<RelationName>,
    /// What computes it, whenever a row is written.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub generated: Option<RowExpression>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub comment: Option<String>,
}

/// When an identity column takes its sequence's value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Identity {
    Always,
    ByDefault,
}

impl ColumnDefinition {
    /// A column that takes NULL and has no default.
    pub fn new(name: impl Into<String>, sql_type: SqlType) -> Self {
        Self {
            name: name.into(),
            sql_type,
            nullable: true,
            default: None,
            identity: None,
            sequence: None,
            generated: None,
            comment: None,
        }
    }

    /// Refuses a value of the user's own for a column that is `GENERATED ALWAYS`.
    pub fn check_assignable(&self) -> Result<(), Error> {
        let reason = match (&self.generated, self.identity) {
            (Some(_), _) => "It is a generated column.",
            (_, Some(Identity::Always)) => "It is an identity column defined as GENERATED ALWAYS.",
            _ => return Ok(()),
        };
        let error = SqlState::GENERATED_ALWAYS.error(format!(
            "column \"{}\" can only be set to DEFAULT",
            self.name
        ));
        Err(error.with_detail(reason))
    }

    pub fn field(&self) -> Field {
        Field::new(&self.name, self.sql_type.arrow(), self.nullable)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum IndexKind {
    PrimaryKey,
    UniqueConstraint,
    Unique,
    Plain,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct IndexDefinition {
    /// Also the name of its constraint, if it has one.
    pub name: String,
    pub kind: IndexKind,
    /// Positions among the table's columns. There are none if the key is `computed`.
    pub columns: Vec<usize>,
    pub(crate) tree_id: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub computed: Option<Box<ComputedKey>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub comment: Option<String>,
}

/// The key of an index on expressions, or on only some rows.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ComputedKey {
    pub parts: Vec<RowExpression>,
    pub predicate: Option<RowExpression>,
}

impl IndexDefinition {
    /// One that has no tree yet.
    pub(crate) fn new(name: String, kind: IndexKind, columns: Vec<usize>) -> Self {
        Self {
            name,
            kind,
            columns,
            tree_id: 0,
            computed: None,
            comment: None,
        }
    }

    /// The columns that its entries are made from.
    pub(crate) fn inputs(&self) -> Cow<'_, [usize]> {
        let Some(key) = &self.computed else {
            return Cow::Borrowed(&self.columns);
        };
        let mut inputs: Vec<_> = key
            .parts
            .iter()
            .chain(&key.predicate)
            .flat_map(RowExpression::positions)
            .collect();
        inputs.sort_unstable();
        inputs.dedup();
        Cow::Owned(inputs)
    }

    /// Stands for the columns of a foreign key, to sort their values as the parent's index does.
    pub(crate) fn over(key: &ForeignKey) -> Self {
        Self {
            tree_id: key.parent_tree_id,
            ..Self::new(key.name.clone(), IndexKind::Unique, key.columns.clone())
        }
    }

    pub fn id(&self) -> TreeId {
        TreeId(self.tree_id)
    }

    pub fn is_unique(&self) -> bool {
        self.kind != IndexKind::Plain
    }

    pub fn is_constraint(&self) -> bool {
        matches!(
            self.kind,
            IndexKind::PrimaryKey | IndexKind::UniqueConstraint
        )
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Check {
    pub name: String,
    pub condition: RowExpression,
}

/// What happens to rows when the key that they refer to goes or changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum ReferentialAction {
    /// Refuses, unless another row has the key when the statement ends.
    #[default]
    NoAction,
    Restrict,
    Cascade,
    SetNull,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ForeignKey {
    pub name: String,
    /// In the order of the columns of the parent's index.
    pub columns: Vec<usize>,
    pub(crate) parent_table_id: u64,
    pub(crate) parent_tree_id: u64,
    pub on_delete: ReferentialAction,
    pub on_update: ReferentialAction,
    /// Whether a coordinator keeps it, because one shard alone cannot.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) is_spread: bool,
}

impl ForeignKey {
    pub fn parent(&self) -> TableId {
        TableId(self.parent_table_id)
    }

    pub fn parent_index(&self) -> TreeId {
        TreeId(self.parent_tree_id)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct StoredTable {
    pub name: RelationName,
    /// In the order of the store's columns.
    pub columns: Vec<ColumnDefinition>,
    pub indexes: Vec<IndexDefinition>,
    pub checks: Vec<Check>,
    pub foreign_keys: Vec<ForeignKey>,
    pub table_id: u64,
    /// Changes when a plan made before could no longer read or write the table. Never reused.
    pub shape: u64,
    /// Only a coordinator's permanent tables have one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub distribution: Option<Distribution>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub map: Option<MapDefinition>,
}

impl StoredTable {
    pub(crate) fn position_of(&self, column: &str) -> Result<usize, Error> {
        let position = self.columns.iter().position(|known| known.name == column);
        position.ok_or_else(|| {
            let message = format!(
                "column \"{column}\" of relation \"{}\" does not exist",
                self.name
            );
            SqlState::UNDEFINED_COLUMN.error(message)
        })
    }

    pub(crate) fn expressions_mut(&mut self) -> impl Iterator<Item = &mut RowExpression> {
        let keys = self
            .indexes
            .iter_mut()
            .flat_map(|index| index.computed.as_deref_mut());
        keys.flat_map(|key| key.parts.iter_mut().chain(&mut key.predicate))
            .chain(self.checks.iter_mut().map(|check| &mut check.condition))
            .chain(
                self.columns
                    .iter_mut()
                    .flat_map(|column| &mut column.generated),
            )
    }

    pub(crate) fn has_constraint(&self, name: &str) -> bool {
        (self.indexes.iter()).any(|index| index.is_constraint() && index.name == name)
            || self.checks.iter().any(|check| check.name == name)
            || self.foreign_keys.iter().any(|key| key.name == name)
    }
}

/// One version of a table.
#[derive(Debug)]
pub struct TableDefinition {
    pub(crate) stored: StoredTable,
    schema: SchemaRef,
    /// Those of its expressions that mean the same in every statement.
    pub(super) compiled: Mutex<HashMap<RowExpression, Arc<Compiled>>>,
}

impl TableDefinition {
    pub(crate) fn new(stored: StoredTable) -> Arc<Self> {
        let fields: Vec<Field> = stored.columns.iter().map(ColumnDefinition::field).collect();
        Arc::new(Self {
            stored,
            schema: Arc::new(Schema::new(fields)),
            compiled: Mutex::default(),
        })
    }

    pub fn id(&self) -> TableId {
        TableId(self.stored.table_id)
    }

    pub fn name(&self) -> &RelationName {
        &self.stored.name
    }

    pub fn columns(&self) -> &[ColumnDefinition] {
        &self.stored.columns
    }

    /// The constraints that tell all rows apart. One on a nullable column does not: DataFusion
    /// would take the rows with NULL there for one.
    pub(crate) fn keys(&self) -> impl Iterator<Item = &IndexDefinition> {
        let has_no_null = |columns: &[usize]| {
            columns
                .iter()
                .all(|column| !self.columns()[*column].nullable)
        };
        (self.indexes().iter())
            .filter(move |index| index.is_constraint() && has_no_null(&index.columns))
    }

    pub fn indexes(&self) -> &[IndexDefinition] {
        &self.stored.indexes
    }

    /// Those on columns alone, with an entry for every row.
    pub(crate) fn plain_indexes(&self) -> impl Iterator<Item = &IndexDefinition> {
        self.indexes()
            .iter()
            .filter(|index| index.computed.is_none())
    }

    /// Whether writing a row takes the evaluation of any.
    pub(crate) fn has_expressions(&self) -> bool {
        !self.checks().is_empty()
            || self.indexes().iter().any(|index| index.computed.is_some())
            || self
                .columns()
                .iter()
                .any(|column| column.generated.is_some())
    }

    /// The columns that COPY and a dump give values for.
    pub fn given_columns(&self) -> impl Iterator<Item = (usize, &ColumnDefinition)> {
        self.columns()
            .iter()
            .enumerate()
            .filter(|(_, column)| column.generated.is_none())
    }

    /// Those that a COPY fills: the `named` ones, or else all that it can.
    pub fn copied_columns(&self, named: Option<Vec<usize>>) -> Result<Vec<usize>, Error> {
        let Some(named) = named else {
            return Ok(self.given_columns().map(|(position, _)| position).collect());
        };
        match named
            .iter()
            .map(|position| &self.columns()[*position])
            .find(|column| column.generated.is_some())
        {
            Some(column) => Err(SqlState::INVALID_COLUMN_REFERENCE.error(format!(
                "generated column \"{}\" cannot be used in COPY",
                column.name
            ))),
            None => Ok(named),
        }
    }

    /// The columns that change when these are assigned.
    pub(crate) fn changed_with<'a>(&self, assigned: &'a [usize]) -> Cow<'a, [usize]> {
        let mut changed = Cow::Borrowed(assigned);
        for (position, column) in self.columns().iter().enumerate() {
            if column
                .generated
                .as_ref()
                .is_some_and(|value| assigned.iter().any(|input| value.reads(*input)))
                && !assigned.contains(&position)
            {
                changed.to_mut().push(position);
            }
        }
        changed
    }

    pub fn checks(&self) -> &[Check] {
        &self.stored.checks
    }

    pub fn foreign_keys(&self) -> &[ForeignKey] {
        &self.stored.foreign_keys
    }

    pub fn index(&self, id: TreeId) -> Option<&IndexDefinition> {
        self.indexes().iter().find(|index| index.id() == id)
    }

    /// The shortest index that begins with these columns.
    pub(crate) fn index_on(&self, columns: &[usize]) -> Option<&IndexDefinition> {
        let suitable = self
            .indexes()
            .iter()
            .filter(|index| index.columns.starts_with(columns));
        suitable.min_by_key(|index| index.columns.len())
    }

    pub fn primary_key(&self) -> Option<&IndexDefinition> {
        (self.indexes().iter()).find(|index| index.kind == IndexKind::PrimaryKey)
    }

    pub fn position_of(&self, column: &str) -> Result<usize, Error> {
        self.stored.position_of(column)
    }

    pub(crate) fn positions_of(&self, columns: &[String]) -> Result<Vec<usize>, Error> {
        columns
            .iter()
            .map(|column| self.position_of(column))
            .collect()
    }

    pub fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    /// Whether a plan made for `self` can run against `other`.
    pub(crate) fn has_shape_of(&self, other: &Self) -> bool {
        self.stored.shape == other.stored.shape
    }
}
