//! What the catalog records about tables and views. These structs are a stored format.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::common::TableReference;
use plaitdb_functions::{Error, SqlState, SqlType};
use plaitdb_storage::{ColumnId, ColumnSpec, TableId, TableSchema, TreeId};
use serde::{Deserialize, Serialize};

use super::DEFAULT_SCHEMA;
use crate::error::SqlResult;

/// The name of a table or view.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RelationName {
    pub schema: String,
    pub name: String,
}

impl RelationName {
    pub fn new(schema: impl Into<String>, name: impl Into<String>) -> Self {
        Self {
            schema: schema.into(),
            name: name.into(),
        }
    }

    pub fn reference(&self) -> TableReference {
        TableReference::partial(self.schema.as_str(), self.name.as_str())
    }

    pub fn undefined(&self) -> Error {
        SqlState::UNDEFINED_TABLE.error(format!("relation \"{self}\" does not exist"))
    }

    pub fn taken(&self) -> Error {
        SqlState::DUPLICATE_TABLE.error(format!("relation \"{self}\" already exists"))
    }
}

impl fmt::Display for RelationName {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.schema.as_str() {
            DEFAULT_SCHEMA => out.write_str(&self.name),
            schema => write!(out, "{schema}.{}", self.name),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ColumnDefinition {
    pub name: String,
    #[serde(rename = "type")]
    pub sql_type: SqlType,
    pub nullable: bool,
    /// SQL text, evaluated for each row that leaves the column out.
    pub default: Option<String>,
}

impl ColumnDefinition {
    /// A column that takes NULL and has no default.
    pub fn new(name: impl Into<String>, sql_type: SqlType) -> Self {
        Self {
            name: name.into(),
            sql_type,
            nullable: true,
            default: None,
        }
    }

    pub fn field(&self) -> Field {
        Field::new(&self.name, self.sql_type.arrow(), self.nullable)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PrimaryKey {
    /// The constraint's name.
    pub name: String,
    /// Positions among the table's columns.
    pub columns: Vec<usize>,
}

impl PrimaryKey {
    /// A key with the name that PostgreSQL would choose.
    pub fn unnamed(table: &RelationName, columns: Vec<usize>) -> Self {
        Self {
            name: format!("{}_pkey", table.name),
            columns,
        }
    }
}

/// A table as it is declared, before it has storage.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NewTable {
    pub name: RelationName,
    pub columns: Vec<ColumnDefinition>,
    pub primary_key: Option<PrimaryKey>,
}

/// A table and the storage that holds it.
#[derive(Debug, Serialize, Deserialize)]
pub struct TableDefinition {
    #[serde(flatten)]
    declared: NewTable,
    table_id: u64,
    /// One for each column.
    column_ids: Vec<u32>,
    key_tree_id: Option<u64>,
}

impl TableDefinition {
    pub(crate) fn new(declared: NewTable, table: TableId, key_tree: Option<TreeId>) -> Self {
        Self {
            column_ids: (0..declared.columns.len() as u32).collect(),
            declared,
            table_id: table.0,
            key_tree_id: key_tree.map(|tree| tree.0),
        }
    }

    pub fn name(&self) -> &RelationName {
        &self.declared.name
    }

    pub fn columns(&self) -> &[ColumnDefinition] {
        &self.declared.columns
    }

    pub fn primary_key(&self) -> Option<&PrimaryKey> {
        self.declared.primary_key.as_ref()
    }

    /// The positions of the primary key's columns; none if there is no key.
    pub fn key_columns(&self) -> &[usize] {
        self.primary_key().map_or(&[], |key| &key.columns)
    }

    pub fn id(&self) -> TableId {
        TableId(self.table_id)
    }

    pub(crate) fn key_tree(&self) -> Option<TreeId> {
        self.key_tree_id.map(TreeId)
    }

    pub fn position_of(&self, column: &str) -> Result<usize, Error> {
        self.columns()
            .iter()
            .position(|known| known.name == column)
            .ok_or_else(|| {
                let message = format!(
                    "column \"{column}\" of relation \"{}\" does not exist",
                    self.name()
                );
                SqlState::UNDEFINED_COLUMN.error(message)
            })
    }

    pub fn schema(&self) -> SchemaRef {
        let fields: Vec<Field> = self.columns().iter().map(ColumnDefinition::field).collect();
        Arc::new(Schema::new(fields))
    }

    pub(crate) fn storage_schema(&self) -> Result<Arc<TableSchema>, Error> {
        storage_schema(self.columns(), self.column_ids.iter().copied())
    }
}

pub(crate) fn storage_schema(
    columns: &[ColumnDefinition],
    ids: impl Iterator<Item = u32>,
) -> Result<Arc<TableSchema>, Error> {
    let spec = |(column, id): (&ColumnDefinition, u32)| ColumnSpec {
        id: ColumnId(id),
        data_type: column.sql_type.arrow(),
    };
    Ok(Arc::new(
        TableSchema::new(columns.iter().zip(ids).map(spec).collect()).sql()?,
    ))
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ViewDefinition {
    pub name: RelationName,
    /// The text of the query, which is planned anew on each use.
    pub query: String,
    pub columns: Vec<ColumnDefinition>,
    /// The relations that the query names. They cannot be dropped from under it.
    pub reads: Vec<RelationName>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RelationKind {
    Table,
    View,
}

impl fmt::Display for RelationKind {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Table => "table",
            Self::View => "view",
        })
    }
}

#[derive(Clone, Debug)]
pub enum Relation {
    Table(Arc<TableDefinition>),
    View(Arc<ViewDefinition>),
}

impl Relation {
    pub fn name(&self) -> &RelationName {
        match self {
            Self::Table(table) => table.name(),
            Self::View(view) => &view.name,
        }
    }

    pub fn kind(&self) -> RelationKind {
        match self {
            Self::Table(_) => RelationKind::Table,
            Self::View(_) => RelationKind::View,
        }
    }

    pub fn columns(&self) -> &[ColumnDefinition] {
        match self {
            Self::Table(table) => table.columns(),
            Self::View(view) => &view.columns,
        }
    }

    pub(crate) fn is_not_a(&self, expected: RelationKind) -> Error {
        SqlState::WRONG_OBJECT_TYPE.error(format!("\"{}\" is not a {expected}", self.name()))
    }
}
