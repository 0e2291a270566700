//! A node that holds a share of every table.

mod contact;
mod peers;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use datafusion::execution::FunctionRegistry;
use futures::FutureExt;
use plaitdb::internal::{Role, Threads, open_as, tables_of, template_of};
use plaitdb::{Database, Error, Result, SqlState};
use plaitdb_tables::{Shard, TaskRunner, decode, encode, run_blocking};
use tokio::runtime::Handle;
use tokio::task::JoinSet;

use contact::Contact;
use peers::{PeerPool, TaskPeers};

use crate::NodeOptions;
use crate::directory::{Identity, NodeDirectory};
use crate::messages::{Offer, Purpose, Task};
use crate::query::{JobFiles, TaskSite};

use crate::wire::{Channel, Connection, accept_all, bind};

/// One handles the coordinator's messages, and the other keeps the heartbeat going meanwhile.
const LINK_THREADS: usize = 2;

/// It serves its coordinator, and finds it again whenever either has been away.
#[derive(Debug)]
pub struct Worker {
    number: usize,
    database: Database,
    serving: JoinSet<Error>,
    _directory: NodeDirectory,
    _threads: [Threads; 2],
}

impl Worker {
    /// Opens a worker's directory, or makes one, for the coordinator at `coordinator` (`host:port`).
    /// It waits for as long as that cannot be reached, and fails if it is refused.
    pub async fn start(
        directory: impl AsRef<Path>,
        coordinator: &str,
        options: NodeOptions,
    ) -> Result<Self> {
        let (directory, identity) = NodeDirectory::open(
            directory.as_ref(),
            Identity::Worker {
                worker: rand::random(),
                cluster: None,
            },
        )?;
        let Identity::Worker { worker, cluster } = identity else {
            return Err(directory.refusal("is a coordinator's"));
        };
        if cluster.is_some() && !directory.has_database() {
            return Err(directory.refusal("has lost its data"));
        }
        let mut contact = Contact::new(coordinator, &options.secret, worker, cluster)?;
        let (socket, welcome) = contact.call(|| Purpose::Enrol).await?;
        let (own_address, number) = (socket.local.ip(), welcome.number);
        contact.cluster = Some(welcome.cluster);
        let (contact, data, limits) = (
            Arc::new(contact),
            directory.data(),
            options.database.clone(),
        );
        let role = Role::Worker(contact.clone());
        let database = run_blocking(move || open_as(&limits, &data, role)).await?;
        if cluster.is_none() {
            directory.save(&Identity::Worker {
                worker,
                cluster: contact.cluster,
            })?;
        }

        let mut state = template_of(&database).clone();
        for function in &options.functions {
            state.register_udf(function.clone())?;
        }
        for aggregate in &options.aggregates {
            state.register_udaf(aggregate.clone())?;
        }
        let (links, queries) = (
            Threads::start("plait-link", LINK_THREADS)?,
            Threads::start("plait-query", state.config().target_partitions())?,
        );
        let (listener, mut address) = bind(options.listen.unwrap_or((own_address, 0).into()))?;
        if address.ip().is_unspecified() {
            address.set_ip(own_address);
        }
        let files = JobFiles::new(directory.work(), &links);
        let shared = files.clone();
        // The caller counts these bytes.
        links.spawn(accept_all(
            listener,
            options.secret.clone(),
            Arc::default(),
            move |socket| {
                let files = shared.clone();
                Connection::over(socket)
                    .1
                    .run(move |_, message, reply| files.handle(message, reply))
                    .map(drop)
            },
        ));
        let names = options
            .functions
            .iter()
            .map(|function| function.name())
            .chain(options.aggregates.iter().map(|aggregate| aggregate.name()));
        let service = Service {
            database: database.clone(),
            offer: Offer {
                address,
                process: std::process::id(),
                functions: names.map(str::to_owned).collect(),
            },
            site: Arc::new(TaskSite {
                worker: number,
                state,
                files,
            }),
            pool: PeerPool::new(&options.secret, &links),
            queries: queries.clone(),
            contact,
        };
        let mut serving = JoinSet::new();
        serving.spawn_on(service.serve(), &links);
        Ok(Self {
            number,
            database,
            serving,
            _directory: directory,
            _threads: [links, queries],
        })
    }

    /// From 1, as in `plait.workers`.
    pub fn number(&self) -> usize {
        self.number + 1
    }

    /// Returns only if the worker cannot go on, as when its coordinator refuses it.
    pub async fn failure(&mut self) -> Error {
        match self.serving.join_next().await {
            Some(Ok(error)) => error,
            _ => SqlState::INTERNAL_ERROR.error("the worker has stopped serving"),
        }
    }

    /// Transactions that are open here fail.
    pub async fn stop(mut self) -> Result<()> {
        self.serving.shutdown().await;
        self.database.close().await
    }
}

struct Service {
    database: Database,
    contact: Arc<Contact>,
    offer: Offer,
    site: Arc<TaskSite>,
    pool: Arc<PeerPool>,
    queries: Handle,
}

impl Service {
    async fn serve(self) -> Error {
        loop {
            if let Err(error) = self.serve_one_link().await {
                return error;
            }
        }
    }

    async fn serve_one_link(&self) -> Result<()> {
        let (socket, _) = self
            .contact
            .call(|| Purpose::Serve(self.offer.clone()))
            .await?;
        tracing::info!(worker = self.site.worker + 1, "joined the cluster");
        let (link, driver) = Connection::over(socket);
        let mut shard = Shard::new(
            tables_of(&self.database),
            self.site.worker,
            self.runner(link),
        );
        let cause = driver
            .run(|channel, message, reply| match channel {
                Channel::Tables => shard.handle(message, reply),
                Channel::Jobs => self.site.files.handle(message, reply),
            })
            .await;
        tracing::warn!(%cause, "lost the coordinator");
        self.site.files.close_all();
        // No snapshot may be taken here until these are as on the other workers.
        for doubt in shard.abandon().await {
            let commits = self.contact.verdict(doubt.name).await?;
            run_blocking(move || doubt.resolve(commits)).await?;
        }
        Ok(())
    }

    fn runner(&self, coordinator: Arc<Connection>) -> TaskRunner {
        let (site, pool, queries) = (self.site.clone(), self.pool.clone(), self.queries.clone());
        Arc::new(move |statement, task| {
            let (site, pool, coordinator) = (site.clone(), pool.clone(), coordinator.clone());
            let running = queries.spawn(async move {
                let mut task: Task = decode(&task)?;
                let peers = TaskPeers {
                    pool: pool.clone(),
                    coordinator,
                    addresses: std::mem::take(&mut task.addresses),
                };
                let remote = statement.session().tables().remote.clone();
                let mut report = site.run(statement, task, Arc::new(peers)).await?;
                report.remote = remote.take_received();
                report.peer_bytes = pool.traffic.swap(0, Relaxed);
                Ok(encode(&report))
            });
            running
                .map(|ended| {
                    ended.unwrap_or_else(|fault| {
                        Err(SqlState::INTERNAL_ERROR.error(fault.to_string()))
                    })
                })
                .boxed()
        })
    }
}
