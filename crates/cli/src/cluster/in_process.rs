//! Work on the directory of a cluster that is not running, with all nodes in this process.

use std::path::Path;
use std::time::{Duration, Instant};

use plaitdb::internal::{COORDINATOR_DIRECTORY, NODE_FILE};
use plaitdb::{Database, Error, OpenOptions, Result, SqlState};
use plaitdb_client::Connection;
use plaitdb_cluster::{Coordinator, NodeOptions, Secret, Worker};

use super::local::{LOOK_INTERVAL, SECRET_FILE, make_directory, worker_directory};
use crate::transfer::with_connection;

/// A worker that has opened its database joins at once.
const JOINING_TIME: Duration = Duration::from_secs(10);

pub(crate) async fn restore_into_new<T>(
    directory: &Path,
    count: usize,
    options: OpenOptions,
    work: impl AsyncFnOnce(&mut Connection) -> Result<T>,
) -> Result<T> {
    make_directory(directory)?;
    Secret::from_file_or_new(directory.join(SECRET_FILE))?;
    let connected =
        async |database: &Database| with_connection(Connection::to(database).await?, work).await;
    with_nodes(directory, count, options, connected).await
}

/// The faults of all nodes, or `None` if the directory is not that of a cluster.
pub(crate) async fn check(directory: &Path, options: OpenOptions) -> Result<Option<Vec<Error>>> {
    let Some(count) = Coordinator::worker_count_in(directory.join(COORDINATOR_DIRECTORY))? else {
        return Ok(None);
    };
    let mut workers = (1..=count).map(|number| worker_directory(directory, number));
    if let Some(lost) = workers.find(|worker| !worker.join(NODE_FILE).exists()) {
        return Err(
            SqlState::UNDEFINED_FILE.error(format!("there is no worker at \"{}\"", lost.display()))
        );
    }
    with_nodes(directory, count, options, async |database| {
        Ok(Some(database.check().await))
    })
    .await
}

async fn with_nodes<T>(
    directory: &Path,
    count: usize,
    options: OpenOptions,
    work: impl AsyncFnOnce(&Database) -> Result<T>,
) -> Result<T> {
    let node = NodeOptions::new(Secret::from_file(directory.join(SECRET_FILE))?)
        .database(options.shared_among(count + 1));
    let coordinator = Coordinator::start(
        directory.join(COORDINATOR_DIRECTORY),
        Some(count),
        node.clone(),
    )
    .await?;
    let (address, mut workers) = (coordinator.address().to_string(), Vec::new());
    for number in 1..=count {
        let own = worker_directory(directory, number);
        workers.push(Worker::start(&own, &address, node.clone()).await?);
        let started = Instant::now();
        while coordinator.workers_up() < number {
            if started.elapsed() > JOINING_TIME {
                let message = format!(
                    "the worker at \"{}\" does not join, and may be a copy of another",
                    own.display()
                );
                return Err(SqlState::UNABLE_TO_CONNECT.error(message));
            }
            tokio::time::sleep(LOOK_INTERVAL).await;
        }
    }
    let mut outcome = work(coordinator.database()).await;
    let mut stopped = vec![coordinator.stop().await];
    for worker in workers {
        stopped.push(worker.stop().await);
    }
    for stop in stopped {
        outcome = outcome.and_then(|value| stop.map(|()| value));
    }
    outcome
}
