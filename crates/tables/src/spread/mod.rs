//! The coordinator's side of a cluster.
//!
//! A coordinator's tables are empty. They have the catalog's entries and the locks on whole tables,
//! while the rows, the indexes and the finer locks are with the workers. Each worker has a table of
//! the same id, and serves it as a [`Shard`](crate::Shard).

mod attempt;
mod branches;
mod deadlocks;
mod decisions;
mod placement;
mod profiles;
pub(crate) mod protocol;
mod scans;

use std::fmt::Debug;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use datafusion::common::Result as PlanResult;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::ScalarUDF;
use datafusion::physical_plan::ExecutionPlan;
use futures::FutureExt;
use futures::future::{BoxFuture, join_all};
use parking_lot::Mutex;
use plaitdb_functions::{Error, SqlState};
use plaitdb_optimizer::internal::{Received, Stage};
use plaitdb_storage::{LockInfo, RowCounts, Store, TableId};
use serde::de::DeserializeOwned;

pub(crate) use attempt::{Attempt, Marks, Pin};
pub(crate) use branches::Branches;
pub(crate) use decisions::is_decision;
pub(crate) use placement::{global_id, split_id};
pub(crate) use profiles::Profile;
use protocol::{Answer, Chore, Request, decode, encode};
pub(crate) use scans::{shards_of, workers_of};

use crate::catalog::TableDefinition;
use crate::error::SqlResult;
use crate::session::{Pause, Statement};
use crate::tables::Tables;

/// How often a coordinator looks for deadlocks, and for decisions that it can forget.
const WATCH_INTERVAL: Duration = Duration::from_millis(100);

/// One connection to a worker, which gets its messages in the order in which they were given.
pub trait Link: Debug + Send + Sync {
    /// Never waits.
    fn tell(&self, message: Vec<u8>);

    /// Gives the message at once. There is no answer if the connection ends.
    fn ask(&self, message: Vec<u8>) -> BoxFuture<'static, Option<Vec<u8>>>;

    fn is_alive(&self) -> bool;
}

/// A line of `plait.workers`.
#[derive(Clone, Debug, Default)]
pub struct WorkerInfo {
    /// Where it last was.
    pub address: Option<String>,
    pub process: Option<u32>,
}

impl WorkerInfo {
    pub fn unreachable(&self, worker: usize) -> Error {
        let place = self
            .address
            .as_ref()
            .map(|address| format!(" at {address}"));
        SqlState::CONNECTION_FAILURE.error(format!(
            "worker {}{} cannot be reached",
            worker + 1,
            place.unwrap_or_default()
        ))
    }
}

/// How a coordinator reaches its workers, which are numbered from 0.
pub trait Network: Debug + Send + Sync {
    fn count(&self) -> usize;

    /// A worker that has come back has a new link, and its old one is dead by then.
    fn link(&self, worker: usize) -> Option<Arc<dyn Link>>;

    fn describe(&self, worker: usize) -> WorkerInfo;

    /// All that nodes have sent each other since the coordinator started.
    fn bytes_sent(&self) -> u64;

    fn has_function(&self, function: &ScalarUDF) -> bool;

    /// Whether workers have all that the node itself needs.
    fn can_run(&self, node: &Arc<dyn ExecutionPlan>) -> bool;

    /// Runs the stages through [`Statement::run_task`], and gives the rows of the first.
    fn run(
        &self,
        statement: Arc<Statement>,
        stages: Vec<Stage>,
        context: Arc<TaskContext>,
    ) -> BoxFuture<'static, PlanResult<Box<dyn Received>>>;
}

pub struct Cluster {
    network: Arc<dyn Network>,
    store: Store,
    /// Held to give messages to links. So all workers see snapshots and commits in one order, and
    /// nothing that follows from a commit on one worker reaches another before that commit does.
    order: Mutex<()>,
    last_number: AtomicU64,
    decisions: decisions::Decisions,
    profiles: profiles::Profiles,
}

impl Cluster {
    pub(crate) fn open(network: Arc<dyn Network>, store: &Store) -> Result<Arc<Self>, Error> {
        Ok(Arc::new(Self {
            network,
            store: store.clone(),
            order: Mutex::default(),
            last_number: AtomicU64::new(0),
            decisions: decisions::Decisions::load(store)?,
            profiles: profiles::Profiles::default(),
        }))
    }

    pub fn network(&self) -> &Arc<dyn Network> {
        &self.network
    }

    /// Each is greater than those before it.
    pub(crate) fn new_number(&self) -> u64 {
        self.last_number.fetch_add(1, Relaxed) + 1
    }

    pub fn unreachable(&self, worker: usize) -> Error {
        self.network.describe(worker).unreachable(worker)
    }

    fn live_link(&self, worker: usize) -> Result<Arc<dyn Link>, Error> {
        self.network
            .link(worker)
            .filter(|link| link.is_alive())
            .ok_or_else(|| self.unreachable(worker))
    }

    fn tell(&self, link: &dyn Link, request: &Request) {
        let (message, _order) = (encode(request), self.order.lock());
        link.tell(message);
    }

    /// The outer error says that no answer has come.
    fn ask<T: DeserializeOwned>(
        self: &Arc<Self>,
        worker: usize,
        link: &dyn Link,
        request: &Request,
    ) -> impl Future<Output = Result<Answer<T>, Error>> + use<T> {
        let (message, cluster, _order) = (encode(request), self.clone(), self.order.lock());
        let answer = link.ask(message);
        async move {
            decode::<Answer<serde_bytes::ByteBuf>>(
                &answer.await.ok_or_else(|| cluster.unreachable(worker))?,
            )?
            .typed()
        }
    }

    /// What each worker says to a request that belongs to no transaction.
    pub(crate) async fn ask_each<T: DeserializeOwned>(
        self: &Arc<Self>,
        request: Request,
    ) -> Vec<Result<T, Error>> {
        let asked = (0..self.network.count()).map(|worker| {
            let answer = self
                .live_link(worker)
                .map(|link| self.ask::<T>(worker, &*link, &request));
            async { answer?.await?.into_step().map_err(Pause::into_error) }
        });
        join_all(asked.collect::<Vec<_>>()).await
    }

    /// For each worker, unless it is down.
    pub async fn sizes(self: &Arc<Self>) -> Vec<Option<Vec<(TableId, RowCounts)>>> {
        self.ask_each(Request::Sizes)
            .await
            .into_iter()
            .map(Result::ok)
            .collect()
    }

    /// Has every worker do the same. It blocks.
    pub(crate) fn do_chore(self: &Arc<Self>, chore: Chore) -> Result<(), Error> {
        let outcomes = crate::session::block_on(self.ask_each::<()>(Request::Chore(chore)));
        self.profiles.clear();
        outcomes.into_iter().collect()
    }

    /// What is wrong with the workers' files. It blocks.
    pub(crate) fn check_workers(self: &Arc<Self>) -> Vec<Error> {
        let answers = crate::session::block_on(self.ask_each::<Vec<Error>>(Request::Check));
        let named = answers.into_iter().zip(1..).flat_map(|(found, worker)| {
            found
                .unwrap_or_else(|error| vec![error])
                .into_iter()
                .map(move |error| error.in_context(format!("worker {worker}")))
        });
        named.collect()
    }
}

impl Tables {
    pub fn cluster(&self) -> Option<&Arc<Cluster>> {
        self.cluster.as_ref()
    }

    pub(crate) fn needed_cluster(&self) -> Result<&Arc<Cluster>, Error> {
        self.cluster().ok_or_else(|| {
            SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE
                .error("the table's rows are with the workers of a cluster")
        })
    }

    /// Those held and wanted here, and on the workers that are up.
    pub async fn locks(&self) -> Vec<LockInfo> {
        let mut locks = self.store().locks();
        if let Some(cluster) = self.cluster() {
            let theirs = cluster
                .ask_each::<Vec<LockInfo>>(Request::Locks { only_wanted: false })
                .await;
            locks.extend(theirs.into_iter().flatten().flatten());
        }
        locks
    }

    /// It blocks.
    pub fn bytes_on_workers(&self, table: &TableDefinition) -> Result<u64, Error> {
        let answers = crate::session::block_on(
            self.needed_cluster()?
                .ask_each::<Vec<(TableId, RowCounts)>>(Request::Sizes),
        );
        let sizes = answers
            .into_iter()
            .collect::<Result<Vec<_>, _>>()?
            .into_iter()
            .flatten();
        Ok(sizes
            .filter(|(id, _)| *id == table.id())
            .map(|(_, counts)| counts.bytes)
            .sum())
    }

    pub fn checkpoint(&self) -> Result<(), Error> {
        self.store().checkpoint().sql()?;
        self.cluster()
            .map_or(Ok(()), |cluster| cluster.do_chore(Chore::Checkpoint))
    }
}

/// A coordinator's work in the background. It ends when the tables have gone.
pub async fn watch_cluster(tables: Weak<Tables>) {
    let look = || {
        tables
            .upgrade()
            .and_then(|tables| Some((tables.cluster.clone()?, tables.transactions.lock().len())))
    };
    // Each has its own pace, since either may be waiting for a worker that has stopped answering.
    let deadlocks = async {
        while let Some((cluster, transactions)) =
            tokio::time::sleep(WATCH_INTERVAL).map(|()| look()).await
        {
            if transactions > 1 {
                cluster.break_deadlocks().await;
            }
        }
    };
    let decisions = async {
        while let Some((cluster, _)) = tokio::time::sleep(WATCH_INTERVAL * 10)
            .map(|()| look())
            .await
        {
            if let Err(error) = cluster.forget_settled().await {
                tracing::debug!(%error, "kept commit decisions for later");
            }
        }
    };
    tokio::join!(deadlocks, decisions);
}

/// Ends the process at a step of a commit that `PLAIT_CRASH_AT` names. Only debug builds do.
pub(crate) fn crash_point(step: &str) {
    if cfg!(debug_assertions)
        && std::env::var_os("PLAIT_CRASH_AT").is_some_and(|chosen| chosen == step)
    {
        // Time for what has been sent to arrive.
        std::thread::sleep(Duration::from_millis(50));
        std::process::abort();
    }
}
