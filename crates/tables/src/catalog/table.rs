//! What the catalog records about a table. These structs are a stored format.

use std::sync::{Arc, OnceLock};

use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::physical_expr::PhysicalExpr;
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
        }
    }

    /// Refuses a value of the user's own for a column that is `GENERATED ALWAYS`.
    pub fn check_assignable(&self) -> Result<(), Error> {
        if self.identity != Some(Identity::Always) {
            return Ok(());
        }
        let error = SqlState::GENERATED_ALWAYS.error(format!(
            "column \"{}\" can only be set to DEFAULT",
            self.name
        ));
        Err(error.with_detail("It is an identity column defined as GENERATED ALWAYS."))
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
    /// Positions among the table's columns.
    pub columns: Vec<usize>,
    pub(crate) tree_id: u64,
}

impl IndexDefinition {
    /// Stands for the columns of a foreign key, to sort their values as the parent's index does.
    pub(crate) fn over(key: &ForeignKey) -> Self {
        Self {
            name: key.name.clone(),
            kind: IndexKind::Unique,
            columns: key.columns.clone(),
            tree_id: key.parent_tree_id,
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
    /// SQL text.
    pub condition: String,
    /// What the text calls each column that it uses, and that column's position.
    pub columns: Vec<(String, usize)>,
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
    /// The checks' conditions, if they mean the same in every statement.
    pub(crate) conditions: OnceLock<Arc<[Arc<dyn PhysicalExpr>]>>,
}

impl TableDefinition {
    pub(crate) fn new(stored: StoredTable) -> Arc<Self> {
        let fields: Vec<Field> = stored.columns.iter().map(ColumnDefinition::field).collect();
        Arc::new(Self {
            stored,
            schema: Arc::new(Schema::new(fields)),
            conditions: OnceLock::new(),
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

    pub fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    /// Whether a plan made for `self` can run against `other`.
    pub(crate) fn has_shape_of(&self, other: &Self) -> bool {
        self.stored.shape == other.stored.shape
    }
}
