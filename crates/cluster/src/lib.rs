//! Plait over several machines.
//!
//! A [`Coordinator`] is a [`plaitdb::Database`] whose rows are with [`Worker`]s. It has the catalog,
//! plans queries and decides commits. Ballista's execution graph schedules the stages of a query,
//! and its shuffle writer stores what they hand on.
//!
//! ```no_run
//! use plaitdb_cluster::{Coordinator, NodeOptions, Secret};
//!
//! # async fn example() -> plaitdb::Result<()> {
//! let options = NodeOptions::new(Secret::from_file("secret")?)
//!     .cluster_listen(([127, 0, 0, 1], 7432).into());
//! let coordinator = Coordinator::start("coordinator", Some(2), options).await?;
//! coordinator.wait_for_workers().await;
//! let context = coordinator.session_context();
//! # Ok(())
//! # }
//! ```

mod coordinator;
mod directory;
mod messages;
mod options;
mod query;

mod wire;
mod worker;

pub use coordinator::Coordinator;
pub use options::NodeOptions;
pub use wire::Secret;
pub use worker::Worker;
