//! Indexes: what their entries are, which conditions they can answer, and the plans that read them.

mod computed;
mod conditions;
mod cursor;
mod entries;
mod join;
mod path;
mod remote;
mod rule;
mod scan;

pub use conditions::{Conditions, equal_columns};
pub(crate) use conditions::{exact_column, is_exact_as_key};
pub use cursor::IndexCursor;
pub(crate) use entries::{
    EntrySorter, IndexKeys, RowPlace, RowReader, describe_key, for_each_vector,
};
pub use join::IndexJoinExec;
pub(crate) use join::Lookup;
pub use path::IndexPath;
pub use remote::ShortCursor;
pub use rule::UseIndexes;
pub(crate) use rule::plan_read;
pub use scan::IndexScanExec;
pub(crate) use scan::{Pass, RowSieve, SentPass};
