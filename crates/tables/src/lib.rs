//! Plait's tables as DataFusion sees them: the catalog, `TableProvider`s, and the plans that scan
//! and change them.
//!
//! A query reads one snapshot and never waits. A statement that writes is one transaction, and
//! such statements take turns.

mod catalog;
mod check;
mod control;
mod error;
mod provider;
mod scan;
mod size;
mod tables;
mod write;

pub use catalog::{
    Catalog, ColumnDefinition, DEFAULT_SCHEMA, INFORMATION_SCHEMA, NewTable, PrimaryKey, Relation,
    RelationKind, RelationName, SYSTEM_SCHEMA, TableDefinition, ViewDefinition,
};
pub use control::{Progress, StatementControl};
pub use error::SqlResult;
pub use provider::PlaitTable;
pub use scan::{AmbiguousFilterGuard, ScanExec};
pub use tables::{Tables, WriteLimits, run_blocking};
pub use write::{Definition, RowChanges, WriteExec, WriteTransaction, Writer};
