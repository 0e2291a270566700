//! What a server's connections share, whatever their protocol.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use parking_lot::Mutex;
use plaitdb::internal::{self, ADMINISTRATOR, Login, Presence, Session, User};
use plaitdb::{Connection, Database, Error, Result, SqlState};
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio_rustls::rustls::ServerConfig;

use crate::ServerOptions;
use crate::metrics::Metrics;
use crate::options::is_loopback;
use crate::scram::{Verifier, random_bytes};

/// Parsing takes some hundred bytes for each blank or sign.
const MOST_SEPARATORS: usize = 4_000_000;
const LOGGED_BYTES: usize = 2000;

/// The secret that a request to cancel must know, and what it then cancels.
type CancelKey = ([u8; 4], Arc<Presence>);

pub(crate) struct Service {
    pub database: Database,
    pub options: ServerOptions,
    pub tls: Option<Arc<ServerConfig>>,
    pub metrics: Metrics,
    pub stopping: watch::Sender<bool>,
    /// By connection id.
    pub cancel_keys: Mutex<HashMap<i32, CancelKey>>,
    /// The id of the connection that was last told to go on.
    pub last_answered: AtomicU64,
    queries: Handle,
    places: Arc<Semaphore>,
    /// Makes up the salts of users who do not exist.
    decoy_key: [u8; 32],
}

/// A connection that counts against the limit.
pub(crate) struct Admitted {
    connection: Connection,
    _place: OwnedSemaphorePermit,
}

impl Deref for Admitted {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.connection
    }
}

impl Admitted {
    pub(crate) fn session(&self) -> &Arc<Session> {
        internal::session_of(self)
    }

    pub(crate) fn presence(&self) -> &Arc<Presence> {
        internal::presence_of(self)
    }
}

impl Service {
    pub(crate) fn new(
        database: Database,
        options: ServerOptions,
        tls: Option<Arc<ServerConfig>>,
        queries: Handle,
    ) -> Result<Self> {
        Ok(Self {
            database,
            places: Arc::new(Semaphore::new(options.max_connections)),
            options,
            tls,
            metrics: Metrics::default(),
            stopping: watch::Sender::new(false),
            cancel_keys: Mutex::default(),
            last_answered: AtomicU64::new(0),
            queries,
            decoy_key: random_bytes()?,
        })
    }

    pub(crate) fn is_stopping(&self) -> bool {
        *self.stopping.borrow()
    }

    pub(crate) async fn stopped(&self) {
        let _ = self
            .stopping
            .subscribe()
            .wait_for(|is_stopping| *is_stopping)
            .await;
    }

    pub(crate) fn connections(&self) -> usize {
        self.options.max_connections - self.places.available_permits()
    }

    pub(crate) fn trusts(&self, address: &SocketAddr) -> bool {
        self.options.trusts_loopback && is_loopback(address)
    }

    /// Who a trusted client is.
    pub(crate) fn administrator(&self) -> Option<User> {
        internal::catalog_of(&self.database)
            .user(ADMINISTRATOR)
            .ok()
            .filter(|user| user.is_superuser)
            .cloned()
    }

    /// For someone who cannot log in there is a decoy, so that the refusal tells nothing.
    pub(crate) fn credentials(&self, name: &str) -> (Option<User>, Verifier) {
        let catalog = internal::catalog_of(&self.database);
        let user = catalog.user(name).ok().filter(|user| user.can_login);
        match user.and_then(|user| Verifier::parse(user.verifier.as_deref()?)) {
            Some(verifier) => (user.cloned(), verifier),
            None => (None, Verifier::decoy(&self.decoy_key, name)),
        }
    }

    /// The name stays out of the log, since it may be a password typed in the wrong place.
    pub(crate) fn refuse_login(&self, name: &str, address: Option<&str>) -> Error {
        self.metrics.failed_logins.fetch_add(1, Relaxed);
        tracing::warn!(client = address, "login failed");
        SqlState::INVALID_PASSWORD.error(format!(
            "password authentication failed for user \"{name}\""
        ))
    }

    pub(crate) fn admit(&self, login: Login) -> Result<Admitted> {
        let Ok(place) = self.places.clone().try_acquire_owned() else {
            self.metrics.refused_connections.fetch_add(1, Relaxed);
            tracing::warn!(
                client = login.address,
                "refused a connection past the limit"
            );
            let limit = self.options.max_connections;
            return Err(SqlState::TOO_MANY_CONNECTIONS.error(format!(
                "too many clients: the server takes {limit} connections"
            )));
        };
        self.metrics.connections.fetch_add(1, Relaxed);
        let connection = internal::connect_as(
            &self.database,
            Login {
                query_runtime: Some(self.queries.clone()),
                ..login
            },
        );
        Ok(Admitted {
            connection,
            _place: place,
        })
    }

    pub(crate) fn watch(self: &Arc<Self>, connection: &Admitted, sql: Arc<str>) -> Running {
        connection.presence().begin(sql.clone());
        Running {
            service: self.clone(),
            presence: connection.presence().clone(),
            id: connection.id(),
            sql,
            started: Instant::now(),
            is_counted: true,
        }
    }

    /// For the rows of a statement that has been counted.
    pub(crate) fn resume(self: &Arc<Self>, connection: &Admitted, sql: Arc<str>) -> Running {
        let mut running = self.watch(connection, sql);
        running.is_counted = false;
        running
    }
}

/// Shows a statement in `plait.sessions`, and counts it when it is dropped.
pub(crate) struct Running {
    service: Arc<Service>,
    presence: Arc<Presence>,
    id: u64,
    sql: Arc<str>,
    started: Instant,
    is_counted: bool,
}

impl Drop for Running {
    fn drop(&mut self) {
        let taken = self.started.elapsed();
        self.presence.finish();
        if self.is_counted {
            self.service.metrics.count_statement(taken);
        }
        if self
            .service
            .options
            .slow_query
            .is_some_and(|threshold| taken >= threshold)
        {
            self.service.metrics.slow_statements.fetch_add(1, Relaxed);
            let statement = tokio::task::block_in_place(|| internal::without_literals(&self.sql));
            let statement = &statement[..statement.floor_char_boundary(LOGGED_BYTES)];
            tracing::warn!(
                connection = self.id,
                milliseconds = taken.as_millis() as u64,
                statement,
                "slow query"
            );
        }
    }
}

pub(crate) fn shutting_down() -> Error {
    SqlState::ADMIN_SHUTDOWN.error("terminating connection due to administrator command")
}

/// Refuses text whose syntax tree could fill the server's memory.
pub(crate) fn check_statement_size(sql: &str) -> Result<()> {
    let separators = || {
        sql.bytes()
            .filter(|byte| byte.is_ascii() && !byte.is_ascii_alphanumeric())
            .count()
    };
    match sql.len() > MOST_SEPARATORS && separators() > MOST_SEPARATORS {
        true => Err(SqlState::PROGRAM_LIMIT_EXCEEDED
            .error(format!(
                "the SQL text has more than {MOST_SEPARATORS} blanks and signs"
            ))
            .with_detail("send values as parameters, or with COPY")),
        false => Ok(()),
    }
}
