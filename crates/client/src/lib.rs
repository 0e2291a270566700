//! One kind of connection for a database in this process and for one in another.
//!
//! [`Connection::connect`] reaches a server, and [`Connection::open`] opens a directory for this
//! process alone. `plaitdb_server::open_shared` gives one to a directory that processes share.

mod address;
mod backup;
mod batches;
mod connection;
mod import;
mod link;
mod monitor;
mod protocol;
mod remote;
mod settings;

pub use backup::BackupReport;
pub use connection::Connection;
pub use import::{ImportOptions, Imported};
pub use monitor::Monitor;

/// What Plait's own server needs. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::batches::{encoded, portable, portable_field};
    pub use crate::import::quoted_table;
    pub use crate::link::{Host, Link};
    pub use crate::protocol::{
        CANCEL_ACTION, DIRECTORY_HEADER, HANDLE_BYTES, RUN_TICKET, describe_outcome, status_of,
    };
    pub use crate::remote::Remote;
}
