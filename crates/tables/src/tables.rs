//! The state that all sessions of one database share.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Weak};

use datafusion::arrow::datatypes::Schema;
use datafusion::physical_expr::PhysicalExpr;
use parking_lot::Mutex;
use plaitdb_federation::Pool;
use plaitdb_functions::{Error, SqlState};
use plaitdb_storage::Store;

use crate::blend::JoinShapes;
use crate::catalog::{Catalog, TableDefinition};
use crate::error::SqlResult;
use crate::runs::PlanRegistry;
use crate::sequences::Sequences;
use crate::session::{AdvisoryLocks, Commits, Session, Transaction, TransactionInfo};
use crate::spread::protocol::Chore;
use crate::spread::{Cluster, Network};

/// What one writing statement may use.
#[derive(Clone, Copy, Debug)]
pub struct WriteLimits {
    pub threads: usize,
    /// For rows that wait to become a segment, and for keys being sorted.
    pub memory_bytes: usize,
    /// Whether large loads go straight into segments, and not into heap pages.
    pub load_into_segments: bool,
}

/// Whether an expression always gives a row the same value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Constancy {
    Immutable,
    /// It depends on chance, or could on a time zone.
    Varying,
    /// It holds something like the time of the statement that compiled it.
    PerStatement,
}

/// Turns SQL text into an expression on rows of a schema.
pub type ExpressionCompiler =
    Box<dyn Fn(&str, &Schema) -> Result<(Arc<dyn PhysicalExpr>, Constancy), Error> + Send + Sync>;

/// A store and its catalog.
pub struct Tables {
    store: Store,
    pub(crate) limits: WriteLimits,
    pub(crate) compile: ExpressionCompiler,
    pub(crate) sequences: Sequences,
    pub(crate) commits: Arc<Commits>,
    pub(crate) plans: PlanRegistry,
    pub(crate) join_shapes: JoinShapes,
    pub(crate) advisory_locks: AdvisoryLocks,
    /// Its connections to attached servers.
    pub remote: Arc<Pool>,
    /// Only on a coordinator.
    pub(crate) cluster: Option<Arc<Cluster>>,
    pub(crate) last_session: AtomicU64,
    pub(crate) transactions: Mutex<BTreeMap<u64, Weak<Transaction>>>,
}

impl Tables {
    pub fn open(
        store: Store,
        limits: WriteLimits,
        compile: ExpressionCompiler,
        network: Option<Arc<dyn Network>>,
    ) -> Result<Arc<Self>, Error> {
        store.attach(Arc::new(Catalog::load(&store)?));
        let tables = Arc::new(Self {
            sequences: Sequences::new(store.clone()),
            cluster: network
                .map(|network| Cluster::open(network, &store))
                .transpose()?,
            store,
            limits,
            compile,
            commits: Arc::default(),
            plans: PlanRegistry::default(),
            join_shapes: JoinShapes::default(),
            advisory_locks: AdvisoryLocks::default(),
            remote: Arc::default(),
            last_session: AtomicU64::new(0),
            transactions: Mutex::default(),
        });
        // What a crash left behind is in nobody's way if the disk is too full to remove it.
        let swept = Session::drop_all_temporary(&tables);
        if let Err(error) = swept.and_then(|()| tables.sequences.sweep(&tables.catalog())) {
            tracing::warn!(%error, "left temporary tables or dropped sequences for the next opening");
        }
        Ok(tables)
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    /// The catalog as last committed.
    pub fn catalog(&self) -> Arc<Catalog> {
        Catalog::attached(self.store.attachment())
    }

    /// The open transactions, oldest first. A lone query has none.
    pub fn transactions(&self) -> Vec<TransactionInfo> {
        let open: Vec<_> = self.transactions.lock().values().cloned().collect();
        open.iter()
            .filter_map(Weak::upgrade)
            .map(|open| open.info())
            .collect()
    }

    /// Freezes and compacts one table and its indexes, or else all, and gives free space back.
    pub fn vacuum(&self, table: Option<&TableDefinition>) -> Result<(), Error> {
        let id = table.map(TableDefinition::id);
        self.store.vacuum(id).sql()?;
        self.cluster()
            .map_or(Ok(()), |cluster| cluster.do_chore(Chore::Vacuum(id)))
    }

    /// Renews the statistics and the sample of one table, or else of all.
    pub fn analyze(&self, table: Option<&TableDefinition>) -> Result<(), Error> {
        let (snapshot, catalog) = (self.store.snapshot(), self.catalog());
        let chosen: Vec<_> = match table {
            Some(table) => vec![table.id()],
            None => {
                for remote in catalog.remote_tables() {
                    remote.table.forget_statistics();
                }
                catalog.tables().map(|table| table.id()).collect()
            }
        };
        // One that has been dropped since needs no statistics.
        let mut views = chosen
            .into_iter()
            .filter_map(|id| snapshot.clone().into_table(id).ok());
        views.try_for_each(|view| view.analyze().sql())?;
        self.cluster().map_or(Ok(()), |cluster| {
            cluster.do_chore(Chore::Analyze(table.map(TableDefinition::id)))
        })
    }

    /// Waits for the commits under way. Transactions that are still open are rolled back.
    pub fn close(&self) -> Result<(), Error> {
        self.sequences.settle();
        self.store.close().sql()
    }
}

impl fmt::Debug for Tables {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Tables").finish_non_exhaustive()
    }
}

/// Starts `work` at once on a thread that may block.
pub fn run_blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> impl Future<Output = Result<T, Error>> {
    let task = tokio::task::spawn_blocking(work);
    async { task.await.map_err(task_failed)? }
}

/// Runs `work` on a thread that may block, or on this one if there is no runtime.
pub(crate) fn run_detached(work: impl FnOnce() + Send + 'static) {
    match tokio::runtime::Handle::try_current() {
        Ok(runtime) => drop(runtime.spawn_blocking(work)),
        Err(_) => work(),
    }
}

pub(crate) fn task_failed(error: tokio::task::JoinError) -> Error {
    SqlState::INTERNAL_ERROR.error(error.to_string())
}
