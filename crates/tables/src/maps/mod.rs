//! Map tables: cells with versions, stored in five layouts side by side.
//!
//! Labels and times stay in their key encodings from the trees through filters, merges and sorts.

mod cells;
mod exec;
mod filter;
mod inspect;
mod key;
mod load;
mod rows;
mod scan;
mod source;
mod write;

pub(crate) use exec::MapScanExec;
pub use filter::MapFilter;
pub use inspect::MapCounts;
pub use key::{Map, MapOrder, MapRef};
pub use rows::ValueOrder;
pub use scan::MapScan;
pub(crate) use write::PendingMaps;
