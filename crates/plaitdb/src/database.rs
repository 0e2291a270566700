//! An open database.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use datafusion::arrow::datatypes::Schema;
use datafusion::execution::SessionState;
use datafusion::prelude::SessionContext;
use datafusion_proto::physical_plan::PhysicalExtensionCodec;
use plaitdb_optimizer::PlanCodec;
use plaitdb_storage::disk::Disk;
use plaitdb_storage::{Options, Store, StoreOptions};
use plaitdb_tables::{SqlResult, TableCodec, Tables, WriteLimits, run_blocking};

use crate::internal::Login;
use crate::internal::Role;
use crate::options::Resources;
use crate::session::Binding;
use crate::session::expressions::compile_stored;
use crate::session::presence::Presences;
use crate::{Connection, Error, OpenOptions, Result, session};

/// The most that one load or one statement's old row versions keep in memory.
const MOST_WRITE_BYTES: usize = 1 << 30;

/// A database, which one process at a time may have open. Clones share it.
///
/// It stays open until [`Database::close`], or until its last clone, [`Connection`] and
/// `SessionContext` are dropped.
#[derive(Clone, Debug)]
pub struct Database {
    shared: Arc<Shared>,
}

#[derive(Debug)]
struct Shared {
    tables: Arc<Tables>,
    /// Plait's functions, rules and settings, without a catalog: one would point back here.
    template: SessionState,
    short_statements: AtomicU64,
    presences: Presences,
}

impl Database {
    /// Opens the database in `directory` with default [`OpenOptions`], creating it if need be.
    pub fn open(directory: impl AsRef<Path>) -> Result<Self> {
        OpenOptions::new().open(directory)
    }

    /// A new database that is never stored.
    pub fn open_in_memory() -> Result<Self> {
        Self::open(":memory:")
    }

    pub(crate) fn start(disk: Arc<dyn Disk>, resources: &Resources, role: Role) -> Result<Self> {
        let (network, arbiter) = match role {
            Role::Alone => (None, None),
            Role::Coordinator(network) => (Some(network), None),
            Role::Worker(arbiter) => (None, Some(arbiter)),
        };
        let write_bytes = (resources.working_bytes / 2).min(MOST_WRITE_BYTES);
        let options = StoreOptions::default()
            .engine(
                Options::default()
                    .buffer_pool_bytes(resources.buffer_pool_bytes)
                    .arbiter(arbiter),
            )
            .freezing(resources.freezing)
            .version_memory_bytes(write_bytes / 4);
        let limits = WriteLimits {
            threads: resources.threads,
            memory_bytes: write_bytes,
            load_into_segments: resources.freezing,
        };
        let template = session::template(resources)?;
        let built_in = template.clone();
        let compile =
            Box::new(move |text: &str, schema: &Schema| compile_stored(&built_in, text, schema));
        let tables = Tables::open(Store::open(disk, options).sql()?, limits, compile, network)?;
        Ok(Self {
            shared: Arc::new(Shared {
                tables,
                template,
                short_statements: AtomicU64::new(0),
                presences: Presences::default(),
            }),
        })
    }

    /// A new session, with its own settings and transaction. It may do anything.
    pub fn connect(&self) -> Connection {
        Connection::new(self, Login::default())
    }

    /// A DataFusion session whose default catalog is this database, with PostgreSQL's meaning for
    /// types and arithmetic. Its `sql()` understands less than a [`Connection`] does; the
    /// differences are listed in `docs/rust.md`.
    pub fn session_context(&self) -> SessionContext {
        session::new_context(&Binding::new(self)).0
    }

    /// Adds this database to `context` as the catalog `name`, so that its tables are called
    /// `name.public.table`. The context's functions and settings stay as they are. Call this
    /// before `PREPARE`: the context forgets its prepared statements.
    pub fn attach(&self, context: &SessionContext, name: &str) -> Result<()> {
        session::attach(self, context, name)
    }

    /// Lets `datafusion-proto` serialize the physical plans of queries on this database. A decoded
    /// plan needs the functions of a [`Database::session_context`], and reads the rows that are
    /// committed when it runs.
    pub fn plan_codec(&self) -> Arc<dyn PhysicalExtensionCodec> {
        let tables = TableCodec::new(Binding::new(self).session.clone());
        Arc::new(PlanCodec::wrapping(Arc::new(tables)))
    }

    /// Verifies every checksum and every tree, and each index against its table.
    /// Returns what is wrong, which is nothing for a healthy database.
    pub async fn check(&self) -> Vec<Error> {
        let tables = self.tables().clone();
        run_blocking(move || Ok(tables.check()))
            .await
            .unwrap_or_else(|error| vec![error])
    }

    /// Waits for the commits under way, and closes the database for all its users. Transactions
    /// that are still open are rolled back. Nothing is lost without this; closing only saves the
    /// next opening a recovery.
    pub async fn close(self) -> Result<()> {
        let tables = self.tables().clone();
        run_blocking(move || tables.close()).await
    }

    pub(crate) fn tables(&self) -> &Arc<Tables> {
        &self.shared.tables
    }

    pub(crate) fn count_short_statement(&self) {
        self.shared.short_statements.fetch_add(1, Relaxed);
    }

    pub(crate) fn counters(&self) -> Vec<(&'static str, u64)> {
        let short = (
            "short_path_statements",
            self.shared.short_statements.load(Relaxed),
        );
        let remote = ["remote_rows", "remote_bytes"]
            .into_iter()
            .zip(self.tables().remote.received());
        let of_cluster = self.tables().cluster().into_iter().flat_map(|cluster| {
            [
                ("shuffle_bytes", cluster.network().bytes_sent()),
                ("open_commit_decisions", cluster.open_decisions() as u64),
            ]
        });
        self.tables()
            .store()
            .counters()
            .values()
            .into_iter()
            .chain([short])
            .chain(remote)
            .chain(of_cluster)
            .collect()
    }

    pub(crate) fn presences(&self) -> &Presences {
        &self.shared.presences
    }

    pub(crate) fn template(&self) -> &SessionState {
        &self.shared.template
    }
}

impl Drop for Shared {
    /// Tasks of finished queries may hold the store a little longer, and must not keep it locked.
    fn drop(&mut self) {
        if let Err(error) = self.tables.close() {
            tracing::warn!("the database will be recovered when it is next opened: {error}");
        }
    }
}
