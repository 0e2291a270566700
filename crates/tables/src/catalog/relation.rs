//! The things that share a schema's names. These structs are a stored format.

use std::fmt;
use std::sync::Arc;

use datafusion::common::TableReference;
use plaitdb_functions::{EnumType, Error, SqlState};
use serde::{Deserialize, Serialize};

use super::{
    ColumnDefinition, DEFAULT_SCHEMA, RemoteDefinition, SequenceDefinition, TableDefinition,
};

/// Each session's temporary tables are in a schema of this name, followed by its number.
pub(crate) const TEMPORARY_SCHEMA_PREFIX: &str = "pg_temp_";

/// The name of a table, view, index, sequence or enum.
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

    pub fn of_enum(members: &EnumType) -> Self {
        Self::new(members.schema(), members.name())
    }

    pub fn reference(&self) -> TableReference {
        TableReference::partial(self.schema.as_str(), self.name.as_str())
    }

    /// As SQL text, with its schema.
    pub fn quoted(&self) -> String {
        self.reference().to_quoted_string()
    }

    /// How a stored default names it: the start of a list of arguments.
    pub fn as_argument(&self) -> String {
        format!("('{}'", self.quoted().replace('\'', "''"))
    }

    pub fn is_temporary(&self) -> bool {
        self.schema.starts_with(TEMPORARY_SCHEMA_PREFIX)
    }

    /// Another name in the same schema.
    pub fn sibling(&self, name: impl Into<String>) -> Self {
        Self::new(&self.schema, name)
    }

    pub fn undefined(&self) -> Error {
        SqlState::UNDEFINED_TABLE.error(format!("relation \"{self}\" does not exist"))
    }

    pub(crate) fn is_not_a(&self, expected: RelationKind) -> Error {
        let article = if expected == RelationKind::Index {
            "an"
        } else {
            "a"
        };
        SqlState::WRONG_OBJECT_TYPE.error(format!("\"{self}\" is not {article} {expected}"))
    }

    pub(crate) fn is_read_only(&self) -> Error {
        let error = SqlState::WRONG_OBJECT_TYPE.error(format!(
            "\"{self}\" is a table of attached servers, and is read-only"
        ));
        error.with_detail("CREATE TABLE … AS SELECT copies it, and DETACH removes its schema.")
    }

    pub fn taken(&self) -> Error {
        SqlState::DUPLICATE_TABLE.error(format!("relation \"{self}\" already exists"))
    }
}

impl fmt::Display for RelationName {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.schema.as_str() {
            schema if schema == DEFAULT_SCHEMA || self.is_temporary() => out.write_str(&self.name),
            schema => write!(out, "{schema}.{}", self.name),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ViewDefinition {
    pub name: RelationName,
    /// The text of the query, which is planned anew on each use.
    pub query: String,
    pub columns: Vec<ColumnDefinition>,
    pub reads: Vec<ViewSource>,
}

/// A relation that a view's query names. Neither it nor the columns used can be dropped from under
/// the view, and the view follows them when they are renamed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ViewSource {
    /// What the query calls it.
    pub written: RelationName,
    pub current: RelationName,
    /// The columns that the query may use: what it calls each, and what each is called now.
    pub columns: Vec<(String, String)>,
    /// Whether its columns have changed, so that the query must be shown only those above.
    pub is_altered: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RelationKind {
    Table,
    View,
    Sequence,
    Index,
    Remote,
    Enum,
}

impl fmt::Display for RelationKind {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Table => "table",
            Self::View => "view",
            Self::Sequence => "sequence",
            Self::Index => "index",
            Self::Remote => "foreign table",
            Self::Enum => "type",
        })
    }
}

#[derive(Debug)]
pub struct EnumDefinition {
    pub name: RelationName,
    pub members: Arc<EnumType>,
}

impl EnumDefinition {
    pub(crate) fn relation(members: Arc<EnumType>) -> Relation {
        Relation::Enum(Arc::new(Self {
            name: RelationName::of_enum(&members),
            members,
        }))
    }
}

#[derive(Clone, Debug)]
pub enum Relation {
    Table(Arc<TableDefinition>),
    View(Arc<ViewDefinition>),
    Sequence(Arc<SequenceDefinition>),
    Remote(Arc<RemoteDefinition>),
    Enum(Arc<EnumDefinition>),
}

impl Relation {
    pub fn name(&self) -> &RelationName {
        match self {
            Self::Table(table) => table.name(),
            Self::View(view) => &view.name,
            Self::Sequence(sequence) => &sequence.name,
            Self::Remote(remote) => &remote.name,
            Self::Enum(members) => &members.name,
        }
    }

    pub fn kind(&self) -> RelationKind {
        match self {
            Self::Table(_) => RelationKind::Table,
            Self::View(_) => RelationKind::View,
            Self::Sequence(_) => RelationKind::Sequence,
            Self::Remote(_) => RelationKind::Remote,
            Self::Enum(_) => RelationKind::Enum,
        }
    }

    /// Whether it is a table of any kind, or a view.
    pub fn has_rows(&self) -> bool {
        !matches!(self, Self::Sequence(_) | Self::Enum(_))
    }

    pub fn columns(&self) -> &[ColumnDefinition] {
        match self {
            Self::Table(table) => table.columns(),
            Self::View(view) => &view.columns,
            Self::Sequence(_) | Self::Enum(_) => &[],
            Self::Remote(remote) => &remote.columns,
        }
    }
}
