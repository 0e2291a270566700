//! Keeps connections between queries, and ends whatever a query has left running.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use plaitdb_functions::Error;
use tokio::runtime::{self, Handle};
use tokio_postgres::Client;

use super::connect::Link;
use super::driver::Driver;
use super::{Address, Server};
use crate::sql::quoted_text;

const MOST_IDLE_FOR_A_SERVER: usize = 8;
const LONGEST_IDLE: Duration = Duration::from_secs(60);
const BEGIN: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ, READ ONLY";
/// They fix the text of values. Compiling takes longer than it saves on queries like these.
const SETTINGS: &str =
    "SET LOCAL TimeZone = 'UTC'; SET LOCAL DateStyle = 'ISO'; SET LOCAL IntervalStyle = 'postgres';
    SET LOCAL extra_float_digits = 3; SET LOCAL bytea_output = 'hex'; SET LOCAL jit = off;
    SET LOCAL idle_in_transaction_session_timeout = 0";

struct Idle {
    url: String,
    /// Its socket wakes only the tasks of this one.
    runtime: runtime::Id,
    since: Instant,
    link: Link,
}

/// One database's connections to all its attached servers.
#[derive(Default)]
pub struct Pool {
    idle: Mutex<Vec<Idle>>,
    is_watched: AtomicBool,
    rows: AtomicU64,
    bytes: AtomicU64,
}

impl Pool {
    /// The rows and bytes that have come from servers.
    pub fn received(&self) -> [u64; 2] {
        [&self.rows, &self.bytes].map(|count| count.load(Relaxed))
    }

    /// For a worker to hand them on.
    pub fn take_received(&self) -> [u64; 2] {
        [&self.rows, &self.bytes].map(|count| count.swap(0, Relaxed))
    }

    pub fn count_received(&self, [rows, bytes]: [u64; 2]) {
        self.rows.fetch_add(rows, Relaxed);
        self.bytes.fetch_add(bytes, Relaxed);
    }

    pub fn close_idle(&self) {
        self.idle.lock().clear();
    }

    /// Starts a transaction, which sees that exported snapshot or a new one.
    pub(crate) async fn begin(
        self: &Arc<Self>,
        server: &Server,
        snapshot: Option<&str>,
    ) -> Result<Lease, Error> {
        let import =
            snapshot.map(|snapshot| format!("SET TRANSACTION SNAPSHOT {};", quoted_text(snapshot)));
        let (sql, runtime) = (
            format!("{BEGIN}; {} {SETTINGS}", import.unwrap_or_default()),
            Handle::current(),
        );
        loop {
            let kept = self.take(server, &runtime);
            let is_new = kept.is_none();
            let mut link = match kept {
                Some(link) => link,
                None => Link::open(Address::parse(&server.url)?).await?,
            };
            match link.driver.drive(link.client.batch_execute(&sql)).await {
                Ok(()) => {
                    return Ok(Lease(Some(Lent {
                        link,
                        url: server.url.clone(),
                        pool: self.clone(),
                        runtime,
                    })));
                }
                Err(error) if is_new => return Err(error),
                // The server may have restarted since, and the other kept ones would fail as slowly.
                Err(_) => self.idle.lock().retain(|idle| idle.url != server.url),
            }
        }
    }

    fn take(&self, server: &Server, runtime: &Handle) -> Option<Link> {
        let mut all = self.idle.lock();
        let position = all
            .iter()
            .rposition(|idle| idle.url == server.url && idle.runtime == runtime.id())?;
        Some(all.remove(position).link)
    }

    fn keep(self: &Arc<Self>, idle: Idle, runtime: &Handle) {
        let mut all = self.idle.lock();
        let is_alike = |other: &Idle| other.url == idle.url;
        if all.iter().filter(|other| is_alike(other)).count() >= MOST_IDLE_FOR_A_SERVER
            && let Some(oldest) = all.iter().position(is_alike)
        {
            all.remove(oldest);
        }
        all.push(idle);
        if self.is_watched.swap(true, Relaxed) {
            return;
        }
        let pool = Arc::downgrade(self);
        runtime.spawn(async move {
            while pool.upgrade().is_some_and(|pool| pool.close_stale()) {
                tokio::time::sleep(LONGEST_IDLE / 4).await;
            }
        });
    }

    /// Returns whether any are left to watch.
    fn close_stale(&self) -> bool {
        let mut all = self.idle.lock();
        all.retain(|idle| idle.since.elapsed() < LONGEST_IDLE);
        self.is_watched.store(!all.is_empty(), Relaxed);
        !all.is_empty()
    }
}

impl std::fmt::Debug for Pool {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.debug_struct("Pool").finish_non_exhaustive()
    }
}

struct Lent {
    link: Link,
    url: String,
    pool: Arc<Pool>,
    runtime: Handle,
}

impl Lent {
    async fn give_back(self) -> Result<(), Error> {
        let Self {
            mut link,
            url,
            pool,
            runtime,
        } = self;
        link.driver
            .drive(link.client.batch_execute("ROLLBACK"))
            .await?;
        pool.keep(
            Idle {
                url,
                runtime: runtime.id(),
                since: Instant::now(),
                link,
            },
            &runtime,
        );
        Ok(())
    }
}

/// A connection in a transaction. Dropping it ends that, and cancels a request that is under way.
pub(crate) struct Lease(Option<Lent>);

impl Lease {
    pub(crate) fn parts(&mut self) -> (&Client, &mut Driver) {
        let link = &mut self
            .0
            .as_mut()
            .expect("only ending a lease empties it")
            .link;
        (&link.client, &mut link.driver)
    }

    pub(crate) async fn finish(mut self) -> Result<(), Error> {
        match self.0.take() {
            Some(lent) => lent.give_back().await,
            None => Ok(()),
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let Some(lent) = self.0.take() else {
            return;
        };
        let runtime = lent.runtime.clone();
        match lent.link.driver.is_busy {
            true => drop(runtime.spawn(lent.link.route.cancel(lent.link.client.cancel_token()))),
            false => drop(runtime.spawn(lent.give_back())),
        }
    }
}
