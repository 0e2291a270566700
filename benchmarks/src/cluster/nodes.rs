//! A coordinator in this process, and workers in processes of their own with a core each.

use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use clap::Args;
use plaitdb::{Connection, OpenOptions};
use plaitdb_cluster::{Coordinator, NodeOptions, Secret, Worker};

use super::MEMORY_BYTES;
use crate::Result;
use crate::loading::Workspace;

const COORDINATOR_BYTES: usize = 1 << 30;

#[derive(Args)]
pub struct WorkerArguments {
    own_directory: PathBuf,
    coordinator: String,
    secret_file: PathBuf,
    memory_bytes: usize,
}

/// A worker's process, which lasts until its input ends.
pub async fn work(arguments: &WorkerArguments) -> Result<()> {
    let limits = OpenOptions::new()
        .threads(1)
        .memory_bytes(arguments.memory_bytes);
    let options = NodeOptions::new(Secret::from_file(&arguments.secret_file)?).database(limits);
    let worker = Worker::start(&arguments.own_directory, &arguments.coordinator, options).await?;
    input_ended().await?;
    Ok(worker.stop().await?)
}

pub async fn input_ended() -> Result<()> {
    tokio::task::spawn_blocking(|| std::io::copy(&mut std::io::stdin(), &mut std::io::sink()))
        .await??;
    Ok(())
}

/// This program again, on one core.
pub fn pinned(node: usize) -> Result<Command> {
    let core = node % std::thread::available_parallelism()?;
    let mut command = Command::new("taskset");
    command
        .args(["--cpu-list", &core.to_string()])
        .arg(std::env::current_exe()?)
        .stdin(Stdio::piped());
    Ok(command)
}

pub enum Placement {
    ByKey,
    Random,
}

pub struct Cluster {
    coordinator: Coordinator,
    workers: Vec<Child>,
}

impl Cluster {
    /// Loads the tables with this placement, unless an earlier run has.
    pub async fn with_tpch(
        workspace: &Workspace,
        scale: f64,
        workers: usize,
        placement: Placement,
    ) -> Result<Self> {
        let (name, call) = match placement {
            Placement::ByKey => (format!("{workers}-by-key"), format!("CALL tpch({scale})")),
            Placement::Random => (
                format!("{workers}-random"),
                format!("CALL tpch({scale}, 'random')"),
            ),
        };
        let directory = workspace.path(&name);
        if workspace.lacks(&name) && directory.exists() {
            std::fs::remove_dir_all(&directory)?;
        }
        let cluster = Self::start(directory, workers).await?;
        if workspace.lacks(&name) {
            let started = std::time::Instant::now();
            let connection = cluster.connect();
            connection.execute(&call).await?;
            connection.execute("CHECKPOINT").await?;
            eprintln!("Loaded {name} in {:.1?}", started.elapsed());
            workspace.note_made(&name)?;
        }
        Ok(cluster)
    }

    async fn start(directory: PathBuf, count: usize) -> Result<Self> {
        std::fs::create_dir_all(&directory)?;
        let secret_file = directory.join("secret");
        let limits = OpenOptions::new()
            .threads(1)
            .memory_bytes(COORDINATOR_BYTES);
        let options = NodeOptions::new(Secret::from_file_or_new(&secret_file)?).database(limits);
        let coordinator =
            Coordinator::start(directory.join("coordinator"), Some(count), options).await?;

        let mut workers = Vec::new();
        for number in 0..count {
            let mut worker = pinned(number)?
                .arg("worker")
                .arg(directory.join(format!("worker-{number}")))
                .arg(coordinator.address().to_string())
                .arg(&secret_file)
                .arg(((MEMORY_BYTES - COORDINATOR_BYTES) / count).to_string())
                .spawn()?;
            while coordinator.workers_up() <= number {
                if worker.try_wait()?.is_some() {
                    return Err("a worker's process ended; its error is above".into());
                }
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
            workers.push(worker);
        }
        Ok(Self {
            coordinator,
            workers,
        })
    }

    pub fn connect(&self) -> Connection {
        self.coordinator.database().connect()
    }

    pub async fn stop(self) -> Result<()> {
        self.coordinator.stop().await?;
        // Waiting closes a process's input.
        for mut worker in self.workers {
            worker.wait()?;
        }
        Ok(())
    }
}
