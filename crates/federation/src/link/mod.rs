//! Connections to the servers. Each is lent out inside a read-only transaction.

mod address;
mod connect;
mod driver;
mod password;
mod pool;
mod snapshots;
mod tls;
mod turns;

pub(crate) use address::{Address, Server};
pub(crate) use pool::Lease;
pub use pool::Pool;
pub use snapshots::Snapshots;
pub(crate) use turns::Turn;
