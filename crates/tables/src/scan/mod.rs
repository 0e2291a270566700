//! The scan: morsels on every core, skipped by min/max, filtered before they are decoded.

mod exec;
mod filter;
mod guard;
mod shape;
mod snapshots;
mod statistics;
mod stream;

pub use exec::ScanExec;
pub use guard::AmbiguousFilterGuard;
pub(crate) use snapshots::QuerySnapshots;
pub(crate) use statistics::table_statistics;
