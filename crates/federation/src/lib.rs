//! PostgreSQL servers as tables. For Plait's own use: it may change in any release.
//!
//! A [`RemoteTable`] is the union of the same-named tables on some servers. Its scan sends each of
//! them one SQL query, into which [`PushToServers`] folds whatever gives the same answer there,
//! and to which joins add their keys as it starts.

mod attach;
mod link;
mod plan;
mod profile;
mod read;
mod sql;
mod table;

pub use attach::{AttachRequest, discover};
pub use link::{Pool, Snapshots};
pub use plan::{Host, PushToServers, RemoteScanExec, plan_scan};
pub use table::RemoteTable;
