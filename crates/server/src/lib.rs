//! Opens a Plait database to other processes: over PostgreSQL's protocol, over Flight SQL, and
//! through a socket in its directory.
//!
//! ```
//! # #[tokio::main]
//! # async fn main() -> plaitdb::Result<()> {
//! # let directory = tempfile::tempdir().unwrap();
//! use plaitdb::OpenOptions;
//! use plaitdb_server::open_shared;
//!
//! // Whoever comes first opens the database, and serves those who follow.
//! let mut first = open_shared(directory.path(), OpenOptions::new()).await?;
//! let mut second = open_shared(directory.path(), OpenOptions::new()).await?;
//! first.execute("CREATE TABLE lamps (id integer PRIMARY KEY)").await?;
//! assert_eq!(second.execute("INSERT INTO lamps VALUES (1)").await?, 1);
//!
//! first.close().await?;
//! assert_eq!(second.execute("SELECT * FROM lamps").await?, 1);
//! second.close().await
//! # }
//! ```

mod administrator;
mod flight;
mod http;
mod lanes;
mod listen;
mod metrics;
mod options;
mod postgres;
mod scram;
mod server;
mod service;
mod shared;
mod socket;

pub use administrator::PASSWORD_FILE;
pub use options::ServerOptions;
pub use server::Server;
pub use shared::{Owners, open_shared};
