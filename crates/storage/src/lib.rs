//! Plait's storage engine. It knows Arrow arrays but no SQL.
//!
//! This crate is for Plait's own use, and may change in any release.

// Shared vocabulary.
mod cache;
mod counters;
pub mod disk;
mod error;
mod header;
mod ids;
mod wire;

pub(crate) use cache::ChunkCache;
pub use counters::Counters;
pub use error::{Error, Result};
pub(crate) use header::{FileHeader, FileKind};
pub use ids::{ColumnId, FileId, RowId, SequenceId, TableId, TreeId};

// Transactional trees: the log, the buffer pool, pages and recovery.
mod engine;
mod health;
mod log;
mod page;
mod pool;
mod tree;

pub use engine::{Arbiter, Options};
pub(crate) use engine::{Engine, NewFile, OwnedFile, Txn};
pub use page::MAX_KEY_BYTES;
pub use tree::Direction;
pub(crate) use tree::{Tree, TreeBuilder};

// Columns: encodings, segment files, rows and vectors.
mod column;
mod datum;
mod row;
mod schema;
mod segment;
mod vector;

pub use column::{ColumnStats, Scalar, VECTOR_ROWS};
pub use datum::Datum;
pub use row::{Packer, Packs, RowWriter};
pub use schema::{ColumnSpec, TableSchema};
pub use segment::SEGMENT_ROWS;
pub use vector::{Predicate, Vector};

// Tables: heap files and segments behind snapshots.
mod locks;
mod maintenance;
mod snapshot;
mod store;
mod table;
mod transaction;
mod versions;

pub use locks::{LockInfo, LockMode, LockSubject, LockTarget, LockWait, Locker};
pub use maintenance::{Maintenance, MaintenanceKind};
pub use snapshot::{
    Attachment, EntryVisitor, Fetched, ImageReader, KeyRange, Morsel, MorselReader, RowCounts,
    Sample, SegmentImage, Snapshot, TableView,
};
pub use store::{IndexBuilder, PendingSegment, SequenceWrite, Store, StoreOptions};
pub use table::TableStats;
pub use transaction::{Savepoint, Transaction};

// Keys and sorting.
mod key;
mod sort;
mod spill;

pub use key::Keys;
pub use sort::{KeySorter, SortedKeys};
