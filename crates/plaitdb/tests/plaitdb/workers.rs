//! Clusters whose workers are real processes: this test program, started again.
//!
//! With `PLAIT_TEST_WORKERS=N`, the tests that ask for [`fresh_database`] get such a cluster.

use std::fs::File;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use plaitdb::{Database, OpenOptions};
use plaitdb_cluster::{Coordinator, NodeOptions, Secret, Worker};

fn node_options(database: OpenOptions) -> NodeOptions {
    NodeOptions::new(Secret::new("the secret of the tests' clusters").unwrap()).database(database)
}

/// Not a test of its own, but where a worker's process starts.
#[tokio::test]
#[ignore = "started by other tests"]
async fn worker_process() {
    let (Ok(directory), Ok(address)) = (
        std::env::var("PLAIT_WORKER_DIRECTORY"),
        std::env::var("PLAIT_WORKER_JOIN"),
    ) else {
        return;
    };
    let options = node_options(OpenOptions::new().memory_bytes(2 << 30).threads(2));
    std::thread::spawn(|| {
        let _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
        std::process::exit(0)
    });
    panic!(
        "{}",
        Worker::start(directory, &address, options)
            .await
            .unwrap()
            .failure()
            .await
    );
}

pub fn worker_count() -> Option<usize> {
    std::env::var("PLAIT_TEST_WORKERS")
        .ok()
        .map(|count| count.parse().unwrap())
}

pub fn fresh_database() -> Database {
    fresh_database_with(OpenOptions::new())
}

pub fn fresh_database_with(options: OpenOptions) -> Database {
    match worker_count() {
        Some(count) => start_cluster(count, options),
        None => options.open(":memory:").unwrap(),
    }
}

/// Its workers and its directory go when the database has.
pub fn start_cluster(workers: usize, options: OpenOptions) -> Database {
    let directory = tempfile::tempdir().unwrap();
    let own = directory.path().join("coordinator");
    let coordinator =
        Coordinator::start_blocking(&own, Some(workers), &node_options(options)).unwrap();
    let start = |number| {
        Command::new(std::env::current_exe().unwrap())
            .args([
                "--exact",
                "workers::worker_process",
                "--ignored",
                "--nocapture",
            ])
            .env(
                "PLAIT_WORKER_DIRECTORY",
                directory.path().join(format!("worker-{number}")),
            )
            .env("PLAIT_WORKER_JOIN", coordinator.address().to_string())
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .spawn()
            .unwrap()
    };
    let (children, deadline): (Vec<_>, _) = (
        (0..workers).map(start).collect(),
        Instant::now() + Duration::from_secs(60),
    );
    std::thread::spawn(move || {
        File::open(own).unwrap().lock().unwrap();
        for mut child in children {
            child.kill().unwrap();
            child.wait().unwrap();
        }
        drop(directory);
    });
    while coordinator.workers_up() < workers {
        assert!(Instant::now() < deadline, "the workers have not joined");
        std::thread::sleep(Duration::from_millis(2));
    }
    coordinator.database().clone()
}
