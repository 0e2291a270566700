//! The state that all sessions of one database share.

use std::fmt;
use std::sync::Arc;

use parking_lot::RwLock;
use plaitdb_functions::{Error, SqlState};
use plaitdb_storage::Store;
use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::sync::Mutex;

use crate::catalog::{Catalog, TableDefinition};
use crate::control::StatementControl;
use crate::error::SqlResult;
use crate::scan::QuerySnapshots;
use crate::write::{WriteTransaction, Writer};

/// What one writing statement may use.
#[derive(Clone, Copy, Debug)]
pub struct WriteLimits {
    pub threads: usize,
    /// For rows that wait to become a segment, and for keys being sorted.
    pub memory_bytes: usize,
    /// Whether large loads go straight into segments, and not into heap pages.
    pub load_into_segments: bool,
}

/// A store and its catalog.
pub struct Tables {
    store: Store,
    catalog: RwLock<Arc<Catalog>>,
    /// Writers queue here, so that none waits inside the store on a thread of the runtime.
    turn: Arc<Mutex<()>>,
    pub(crate) limits: WriteLimits,
    pub(crate) snapshots: QuerySnapshots,
}

impl Tables {
    pub fn open(store: Store, limits: WriteLimits) -> Result<Arc<Self>, Error> {
        Ok(Arc::new(Self {
            catalog: RwLock::new(Arc::new(Catalog::load(&store)?)),
            store,
            turn: Arc::default(),
            limits,
            snapshots: QuerySnapshots::default(),
        }))
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    /// The catalog as last committed.
    pub fn catalog(&self) -> Arc<Catalog> {
        self.catalog.read().clone()
    }

    pub(crate) fn publish(&self, catalog: Arc<Catalog>) {
        *self.catalog.write() = catalog;
    }

    /// Waits for earlier writers, then starts a transaction.
    pub async fn begin(self: &Arc<Self>, control: Arc<StatementControl>) -> Result<Writer, Error> {
        let turn = self.turn.clone().lock_owned().await;
        let tables = self.clone();
        run_blocking(move || WriteTransaction::begin(tables, turn, control))
            .await
            .map(Writer::new)
    }

    /// Waits for earlier writers, then runs and commits a transaction.
    pub async fn write<T: Send + 'static>(
        self: &Arc<Self>,
        control: Arc<StatementControl>,
        work: impl FnOnce(&mut WriteTransaction) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let turn = self.turn.clone().lock_owned().await;
        let tables = self.clone();
        run_blocking(move || WriteTransaction::begin(tables, turn, control)?.commit_after(work))
            .await
    }

    /// Freezes and compacts one table and its key, or else all, and gives free space back.
    pub fn vacuum(&self, table: Option<&TableDefinition>) -> Result<(), Error> {
        if let Some(tree) = table.and_then(TableDefinition::key_tree) {
            self.store.vacuum_index(tree).sql()?;
        }
        self.store.vacuum(table.map(TableDefinition::id)).sql()
    }

    /// Waits for earlier writers, then closes the store.
    pub async fn close(&self) -> Result<(), Error> {
        let _turn = self.turn.lock().await;
        let store = self.store.clone();
        run_blocking(move || store.close().sql()).await
    }

    /// Runs and commits a transaction on this thread, for callers that cannot await.
    pub fn write_blocking<T>(
        self: &Arc<Self>,
        work: impl FnOnce(&mut WriteTransaction) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let waiting = || futures::executor::block_on(self.turn.clone().lock_owned());
        let turn = match (self.turn.clone().try_lock_owned(), Handle::try_current()) {
            (Ok(turn), _) => turn,
            (Err(_), Err(_)) => waiting(),
            (Err(_), Ok(runtime)) if runtime.runtime_flavor() == RuntimeFlavor::MultiThread => {
                tokio::task::block_in_place(waiting)
            }
            // The other writer may need this very thread to finish.
            (Err(_), Ok(_)) => {
                return Err(SqlState::OBJECT_IN_USE.error("another statement is writing"));
            }
        };
        WriteTransaction::begin(self.clone(), turn, Arc::default())?.commit_after(work)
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

pub(crate) fn task_failed(error: tokio::task::JoinError) -> Error {
    SqlState::INTERNAL_ERROR.error(error.to_string())
}
