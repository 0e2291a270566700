//! A transactional database inside Apache DataFusion.
//!
//! ```
//! # #[tokio::main]
//! # async fn main() -> plaitdb::Result<()> {
//! let database = plaitdb::Database::open_in_memory()?;
//! let connection = database.connect();
//! connection.execute("CREATE TABLE lamps (id integer PRIMARY KEY, watts numeric(5,1))").await?;
//! let added = connection.execute("INSERT INTO lamps VALUES (1, 9.5), (2, 60)").await?;
//! assert_eq!(added, 2);
//!
//! // The same tables, through DataFusion's own API.
//! let context = database.session_context();
//! assert_eq!(context.table("lamps").await?.count().await?, 2);
//! # Ok(())
//! # }
//! ```
//!
//! There are three ways in, which share one [`Database`]:
//!
//! - [`Database::connect`] gives a [`Connection`], which runs all of Plait's SQL.
//! - [`Database::session_context`] gives a DataFusion `SessionContext` with Plait as its catalog.
//! - [`Database::attach`] adds Plait to a `SessionContext` of your own.
//!
//! A statement outside a [`Transaction`] is atomic, and durable when it returns. Any number of
//! connections write at once, and a query outside a transaction never waits. Everything async
//! needs a Tokio runtime.

mod apart;
mod appender;
mod client;
mod connection;
mod database;
mod files;
#[doc(hidden)]
pub mod internal;
mod maps;
mod options;
mod outcome;
mod prepared;
mod script;
mod session;
mod short;
mod sql;
mod statements;
mod threads;
mod transaction;

pub use appender::Appender;
pub use connection::{Connection, Monitor};
pub use database::Database;
/// The DataFusion that Plait is built on, and through it Arrow.
pub use datafusion;
pub use datafusion::common::ScalarValue;
pub use maps::{MapQuery, MapTable};
pub use options::OpenOptions;
pub use outcome::{Completion, Outcome, Rows};
pub use plaitdb_functions::{Error, SqlState, TextFormatter};
pub use plaitdb_tables::{
    IsolationLevel, Map, MapLayout, MapOrder, PlaitTable, Progress, ScanExec, TransactionOptions,
    TransactionStatus, WriteExec,
};
pub use prepared::Prepared;
pub use transaction::Transaction;

/// What every call that can fail gives.
pub type Result<T, E = Error> = std::result::Result<T, E>;
