//! Starts and stops the listeners.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use plaitdb::internal::Threads;
use plaitdb::{Database, Result};
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

use crate::flight::Flight;
use crate::lanes::Lanes;
use crate::listen::{accept_all, bind, load_tls};
use crate::service::Service;
use crate::socket::SocketFile;
use crate::{ServerOptions, administrator, http, postgres};

/// How long a stopping server waits for clients to take its last words.
const STOP_PATIENCE: Duration = Duration::from_secs(5);

/// A running server, with threads of its own. Dropping it cuts its connections off.
pub struct Server {
    service: Arc<Service>,
    addresses: [Option<SocketAddr>; 3],
    socket: Option<SocketFile>,
    tasks: Vec<JoinHandle<()>>,
    _threads: Vec<Threads>,
}

impl Server {
    /// Serves `database`, which has been opened in `directory`. If it listens on a port and the
    /// database has no superuser, it makes `admin`, with a random password in [`PASSWORD_FILE`](crate::PASSWORD_FILE).
    pub async fn start(
        database: &Database,
        directory: impl AsRef<Path>,
        options: ServerOptions,
    ) -> Result<Self> {
        options.check()?;
        let tls = options
            .tls
            .as_ref()
            .map(|(chain, key)| load_tls(chain, key))
            .transpose()?;
        if options.postgres.or(options.flight).is_some() {
            administrator::create_if_missing(database, directory.as_ref()).await?;
        }
        // Queries have their own, so that none delays a short statement.
        let (for_clients, for_queries) = (
            Threads::start("plait-client", options.threads)?,
            Threads::start("plait-query", options.threads)?,
        );
        let (clients, queries) = (Handle::clone(&for_clients), Handle::clone(&for_queries));
        let service = Arc::new(Service::new(
            database.clone(),
            options.clone(),
            tls,
            queries,
        )?);

        let _entered = clients.enter();
        let [for_postgres, for_flight, for_metrics] =
            [options.postgres, options.flight, options.metrics]
                .map(|address| address.map(bind).transpose());
        let listeners = [for_postgres?, for_flight?, for_metrics?];
        let addresses = listeners
            .each_ref()
            .map(|bound| bound.as_ref().map(|(_, address)| *address));
        let [for_postgres, for_flight, for_metrics] =
            listeners.map(|bound| bound.map(|(listener, _)| listener));
        let (flight, serving) = Flight::start(service.clone());
        let mut tasks = vec![serving];
        let socket = match SocketFile::bind(directory.as_ref()) {
            Ok((file, listener)) => {
                tasks.push(tokio::spawn(flight.clone().accept_local(listener)));
                Some(file)
            }
            Err(error) => {
                tracing::warn!(%error, "other processes cannot share the database, for want of a socket in its directory");
                None
            }
        };
        let mut threads = vec![for_clients, for_queries];
        if let Some(listener) = for_postgres {
            let (more, lanes) = Lanes::start(&options)?;
            threads.extend(more);
            let serve = move |service, arrival| {
                lanes.serve(arrival, |arrival| postgres::serve(service, arrival))
            };
            tasks.push(tokio::spawn(accept_all(service.clone(), listener, serve)));
        }
        tasks.extend(for_flight.map(|listener| {
            tokio::spawn(accept_all(service.clone(), listener, move |_, arrival| {
                flight.clone().accept(arrival)
            }))
        }));
        // A request for metrics is not waited for.
        for_metrics
            .map(|listener| tokio::spawn(accept_all(service.clone(), listener, http::serve)));
        Ok(Self {
            service,
            addresses,
            socket,
            tasks,
            _threads: threads,
        })
    }

    /// Where it speaks PostgreSQL's protocol, if it does. For port 0, this has the port that it took.
    pub fn postgres_address(&self) -> Option<SocketAddr> {
        self.addresses[0]
    }

    /// Like [`Self::postgres_address`], for Flight SQL.
    pub fn flight_address(&self) -> Option<SocketAddr> {
        self.addresses[1]
    }

    /// Like [`Self::postgres_address`], for `/metrics` and `/health`.
    pub fn metrics_address(&self) -> Option<SocketAddr> {
        self.addresses[2]
    }

    pub(crate) fn has_its_directory(&self) -> bool {
        self.socket.as_ref().is_none_or(SocketFile::is_in_place)
    }

    /// Cancels the running statements, rolls back the open transactions and tells the clients.
    /// The database stays open.
    pub async fn stop(mut self) {
        self.socket.take();
        self.service.stopping.send_replace(true);
        let _ = tokio::time::timeout(
            STOP_PATIENCE,
            futures::future::join_all(self.tasks.drain(..)),
        )
        .await;
    }
}

impl std::fmt::Debug for Server {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("Server")
            .field("addresses", &self.addresses)
            .finish_non_exhaustive()
    }
}
