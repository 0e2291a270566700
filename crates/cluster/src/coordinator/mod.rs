//! The node that clients talk to.

mod roster;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use datafusion::prelude::SessionContext;
use plaitdb::internal::{Role, Threads, open_as, tables_of, template_of};
use plaitdb::{Database, Result, SqlState};
use plaitdb_tables::run_blocking;

use roster::Workforce;
pub(crate) use roster::{Member, Roster};

use crate::NodeOptions;
use crate::directory::{Identity, MOST_WORKERS, NodeDirectory};
use crate::query::Functions;

use crate::wire::{accept_all, bind};

/// A database whose rows are with workers. It serves them until its [`Database`] has been dropped.
#[derive(Debug)]
pub struct Coordinator {
    database: Database,
    roster: Arc<Roster>,
    address: SocketAddr,
}

impl Coordinator {
    /// Opens a coordinator's directory, or makes one for a cluster of `workers` workers.
    /// For one that exists, `None` stands for as many as it has. The number cannot change.
    pub async fn start(
        directory: impl AsRef<Path>,
        workers: Option<usize>,
        options: NodeOptions,
    ) -> Result<Self> {
        let directory = directory.as_ref().to_owned();
        run_blocking(move || Self::start_blocking(&directory, workers, &options)).await
    }

    /// Like [`Self::start`], for a caller that is not async.
    #[doc(hidden)]
    pub fn start_blocking(
        directory: impl AsRef<Path>,
        workers: Option<usize>,
        options: &NodeOptions,
    ) -> Result<Self> {
        let is_new = NodeDirectory::identity_in(directory.as_ref())?.is_none();
        if workers.map_or(is_new, |count| !(1..=MOST_WORKERS).contains(&count)) {
            return Err(SqlState::INVALID_PARAMETER_VALUE.error(format!(
                "a new cluster needs a number of workers, from 1 to {MOST_WORKERS}"
            )));
        }
        let fresh = Identity::Coordinator {
            cluster: rand::random(),
            worker_count: workers.unwrap_or_default(),
            workers: Vec::new(),
        };
        let (directory, identity) = NodeDirectory::open(directory.as_ref(), fresh)?;
        let Identity::Coordinator {
            cluster,
            worker_count,
            workers: enrolled,
        } = identity
        else {
            return Err(directory.refusal("is a worker's"));
        };
        if workers.is_some_and(|count| count != worker_count) {
            return Err(directory.refusal(&format!(
                "is for a cluster of {worker_count} workers, and that number cannot change"
            )));
        }
        let data = directory.data();
        if !enrolled.is_empty() && !directory.has_database() {
            return Err(directory.refusal("has lost its data"));
        }
        let (listener, address) = bind(options.listen.unwrap_or((Ipv4Addr::LOCALHOST, 0).into()))?;
        let threads = Threads::start("plait-link", 1)?;
        let (runtime, roster) = (
            threads.clone(),
            Roster::new(directory, cluster, worker_count, enrolled, &threads),
        );
        let workforce = Arc::new(Workforce {
            roster: roster.clone(),
            _threads: threads,
        });
        let database = open_as(&options.database, &data, Role::Coordinator(workforce))?;
        roster.complete(
            Arc::downgrade(tables_of(&database)),
            Functions::new(template_of(&database)),
        );
        let serving = roster.clone();
        runtime.spawn(accept_all(
            listener,
            options.secret.clone(),
            roster.traffic.clone(),
            move |socket| serving.clone().receive(socket),
        ));
        runtime.spawn(plaitdb_tables::watch_cluster(Arc::downgrade(tables_of(
            &database,
        ))));
        Ok(Self {
            database,
            roster,
            address,
        })
    }

    /// The number of workers for which a coordinator's directory was made, if there is one.
    #[doc(hidden)]
    pub fn worker_count_in(directory: impl AsRef<Path>) -> Result<Option<usize>> {
        Ok(match NodeDirectory::identity_in(directory.as_ref())? {
            Some(Identity::Coordinator { worker_count, .. }) => Some(worker_count),
            _ => None,
        })
    }

    /// Where workers join.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// How many workers the cluster was made for, whether or not they are up.
    pub fn worker_count(&self) -> usize {
        self.roster.worker_count
    }

    /// How many workers are connected now.
    pub fn workers_up(&self) -> usize {
        (0..self.worker_count())
            .filter(|worker| self.roster.live_member(*worker).is_ok())
            .count()
    }

    /// Returns once all workers are up. Until then, only statements that need none of the others work.
    pub async fn wait_for_workers(&self) {
        while self.workers_up() < self.worker_count() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }

    /// It takes connections and can be served like any other.
    pub fn database(&self) -> &Database {
        &self.database
    }

    /// Its queries run on the workers.
    pub fn session_context(&self) -> SessionContext {
        self.database.session_context()
    }

    /// Closes the database and lets go of the workers, which wait for the next start.
    pub async fn stop(self) -> Result<()> {
        let closed = self.database.close().await;
        self.roster.dismiss_all();
        closed
    }
}
