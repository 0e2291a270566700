//! The scan: morsels on every core, skipped by min/max, filtered before they are decoded.

mod exec;
mod filter;
mod guard;
mod key_filters;
mod offer;
mod read;
mod shape;
mod statistics;
mod stream;

pub use exec::ScanExec;
pub(crate) use filter::renumber;
pub use guard::AmbiguousFilterGuard;
pub(crate) use offer::Offer;
pub(crate) use read::TableRead;
pub(crate) use statistics::table_statistics;
