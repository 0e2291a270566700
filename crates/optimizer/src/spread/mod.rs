//! Spreads a plan over the workers that hold its tables.
//!
//! Each node runs as near to the rows as it can. Where rows must move, the rule puts an exchange.
//! The exchange that brings rows to the coordinator cuts the plan beneath it into stages, and hands
//! those to [`Workers`], which knows how to run them.

mod exchange;
mod gaps;
mod groups;
mod hash;
mod joins;
mod key_set;
mod receive;
mod route;
mod rule;
mod stages;
mod subqueries;
mod whereabouts;

use std::collections::BTreeSet;
use std::fmt::Debug;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;
use futures::future::BoxFuture;

pub(crate) use exchange::{ExchangeExec, Movement, Senders};
pub use hash::{BUCKETS, bucket_of, placement_hashes, rows_by_worker, worker_of};
pub(crate) use joins::Strategy;
pub use key_set::KeySet;
pub(crate) use key_set::fingerprints;
pub(crate) use receive::ReceiveExec;
pub use receive::{Inbox, Received};
pub use route::{Lanes, RouteExec};
pub(crate) use rule::spread_plan;
pub use stages::{Delivery, Routing, Stage, Tap};

/// Workers are numbered from 0.
pub type WorkerSet = BTreeSet<usize>;

/// Where the rows of one scan are.
pub struct Shards {
    pub placement: Placement,
    /// Those that may have rows for it. Of a replicated table, the one to read if any will do.
    pub holders: WorkerSet,
    pub workers: Arc<dyn Workers>,
}

pub enum Placement {
    /// By these of the table's columns.
    Hashed(Vec<usize>),
    Random,
    Replicated,
    /// Replicated, but only the holder's copy may be read.
    OneCopy,
}

pub trait Workers: Debug + Send + Sync {
    fn count(&self) -> usize;

    /// Whether they have all that the node itself needs, such as its functions.
    fn can_run(&self, node: &Arc<dyn ExecutionPlan>) -> bool;

    /// Runs the stages, and gives the rows of the first.
    fn run(
        &self,
        stages: Vec<Stage>,
        context: Arc<TaskContext>,
    ) -> BoxFuture<'static, Result<Box<dyn Received>>>;
}
