//! Plait's tables as DataFusion sees them: the catalog, transactions, indexes and constraints,
//! `TableProvider`s, and the plans that read and change them.
//!
//! A [`Session`] runs statements. Each attempt at one is a [`Statement`], which reads through
//! scans and [`IndexCursor`]s and makes every change through a [`Writer`].
//!
//! This crate is for Plait's own use, and may change in any release.

mod blend;
mod catalog;
mod check;
mod codec;
mod control;
mod define;
mod error;
mod formula;
pub mod image;
mod index;
mod maps;
mod provider;
mod remote;
mod runs;
mod scan;
mod sequences;
mod session;
mod shard;
mod sorting;
mod spread;
mod tables;
mod write;

pub use blend::{BlendCounts, BlendRead, JoinGraph, Suggestion, TableUse, UseBlends};
pub use catalog::{
    Blend, BlendOptions, Catalog, Check, ColumnDefinition, ComputedKey, DEFAULT_SCHEMA,
    Distribution, EnumDefinition, ForeignKey, INFORMATION_SCHEMA, Identity, IndexDefinition,
    IndexKind, MapDefinition, MapLayout, MapOptions, POSTGRES_SCHEMA, Powers, Privilege,
    ReferentialAction, Relation, RelationKind, RelationName, RemoteDefinition, Rights,
    RowExpression, SYSTEM_SCHEMA, Securable, SequenceDefinition, SequenceOptions, TableDefinition,
    User, ViewDefinition, ViewSource,
};
pub use codec::{TableCodec, decode_function, encode_function};
pub use control::{Progress, StatementControl};
pub use define::{
    AccessChange, Adoption, Alteration, Commented, Constraint, ConstraintRule, Definition,
    EnumChange, NewBlend, NewColumn, NewKey, NewTable, PathJoin, Placement, UserOptions,
};
pub use error::SqlResult;
pub use formula::{Formula, datum_of, keep_where, rows_of};
pub use index::{
    Conditions, IndexCursor, IndexJoinExec, IndexPath, IndexScanExec, ShortCursor, UseIndexes,
    equal_columns,
};
pub use maps::{Map, MapCounts, MapFilter, MapOrder, MapRef, MapScan, ValueOrder};
pub use provider::{PlaitTable, ROW_ID_COLUMN};
pub use remote::AttachedTable;
pub use scan::{AmbiguousFilterGuard, ScanExec};
pub use session::{
    Access, AdvisoryKey, AdvisoryLock, IsolationLevel, Mode, Pause, RowLock, Scope, SearchPath,
    Session, Settings, Statement, Step, TransactionInfo, TransactionOptions, TransactionStatus,
};
pub use shard::{InDoubt, Reply, Shard, TaskRunner};
pub use spread::protocol::{decode, encode};
pub use spread::{Cluster, Link, Network, WorkerInfo, watch_cluster};
pub use tables::{Constancy, ExpressionCompiler, Tables, WriteLimits, run_blocking};
pub use write::{
    Change, Changed, OnConflict, RowChanges, RowFunction, RowSink, WriteExec, Writer,
    expose_row_ids, identify_rows, write_plan,
};
