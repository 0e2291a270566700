//! A coordinator and its workers' processes, on one machine.

use std::ffi::OsString;
use std::num::NonZero;
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use clap::{Args, Subcommand, ValueEnum, value_parser};
use plaitdb::internal::{COORDINATOR_DIRECTORY, default_memory_bytes};
use plaitdb::{Error, SqlState};
use plaitdb_cluster::{Coordinator, NodeOptions, Secret};

use crate::arguments::Arguments;
use crate::report::note;
use crate::serve::{ClientArguments, become_service};

pub(super) const SECRET_FILE: &str = "secret";
pub(super) const LOOK_INTERVAL: Duration = Duration::from_millis(10);
/// A worker that ends is started again, but not more often than this.
const RESTART_PAUSE: Duration = Duration::from_secs(1);

#[derive(Debug, Subcommand)]
pub(crate) enum ClusterCommand {
    /// Start a coordinator and its workers on this machine, and stop them together
    Up(UpArguments),
}

#[derive(Debug, Args)]
pub(crate) struct UpArguments {
    /// The cluster's directory, created if missing
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// How many workers it has. Needed the first time, and fixed from then on
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=1024))]
    workers: Option<u16>,
    #[command(flatten)]
    clients: ClientArguments,
}

/// `--memory` and `--threads` are for the whole cluster, and are shared out.
pub(crate) async fn up(
    ClusterCommand::Up(up): &ClusterCommand,
    arguments: &Arguments,
) -> Result<(), Error> {
    let mut stop = pin!(become_service(up.clients.log_format)?);
    let (own, secret_file) = (
        up.directory.join(COORDINATOR_DIRECTORY),
        up.directory.join(SECRET_FILE),
    );
    let count = match (Coordinator::worker_count_in(&own)?, up.workers) {
        (Some(known), asked) => asked.map_or(known, usize::from),
        (None, Some(asked)) => make_directory(&up.directory).map(|()| asked.into())?,
        (None, None) => {
            return Err(SqlState::INVALID_PARAMETER_VALUE.error("a new cluster needs --workers"));
        }
    };
    let cores = arguments.threads.map_or_else(
        || std::thread::available_parallelism().map_or(1, NonZero::get),
        usize::from,
    );
    let (threads, memory) = (
        (cores / count).max(1),
        arguments.memory.unwrap_or_else(default_memory_bytes) / (count + 1),
    );
    let pool = arguments.buffer_pool.map(|bytes| bytes / (count + 1));
    // Its threads say into how many partitions plans are cut, which workers run.
    let limits = arguments
        .open_options()
        .memory_bytes(memory)
        .threads(threads);
    let limits = pool
        .into_iter()
        .fold(limits, |limits, bytes| limits.buffer_pool_bytes(bytes));
    let coordinator = Coordinator::start(
        &own,
        Some(count),
        NodeOptions::new(Secret::from_file_or_new(&secret_file)?).database(limits),
    )
    .await?;

    let mut shared: Vec<OsString> = vec![
        "--secret-file".into(),
        secret_file.into(),
        "--while-input-open".into(),
    ];
    let mut settings = vec![
        format!("--join={}", coordinator.address()),
        format!("--memory={memory}"),
        format!("--threads={threads}"),
    ];
    settings.extend(pool.map(|bytes| format!("--buffer-pool={bytes}")));
    settings.extend(arguments.no_freezing.then(|| "--no-freezing".to_owned()));
    settings.extend(
        up.clients
            .log_format
            .to_possible_value()
            .map(|format| format!("--log-format={}", format.get_name())),
    );
    shared.extend(settings.into_iter().map(OsString::from));
    let mut workers = Vec::new();
    // One after another, so that each gets the number in its directory's name.
    for number in 1..=count {
        let mut worker = Process::start(&worker_directory(&up.directory, number), &shared)?;
        while coordinator.workers_up() < number {
            if worker.has_ended() {
                return Err(
                    SqlState::UNABLE_TO_CONNECT.error(format!("worker {number} could not start"))
                );
            }
            if tokio::time::timeout(LOOK_INTERVAL, &mut stop).await.is_ok() {
                return coordinator.stop().await;
            }
        }
        workers.push(worker);
    }
    note(format_args!("Workers:             {count}"));
    let supervise = async {
        while tokio::time::timeout(LOOK_INTERVAL * 10, &mut stop)
            .await
            .is_err()
        {
            workers.iter_mut().for_each(Process::revive);
        }
    };
    up.clients
        .serve_until(
            coordinator.database(),
            &up.directory,
            arguments.threads,
            supervise,
        )
        .await?;
    let stopped = coordinator.stop().await;
    workers.iter_mut().for_each(Process::ask_to_stop);
    stopped
}

pub(super) fn worker_directory(cluster: &Path, number: usize) -> PathBuf {
    cluster.join(format!("worker-{number}"))
}

pub(super) fn make_directory(path: &Path) -> Result<(), Error> {
    let is_foreign = |entry: std::fs::DirEntry| {
        entry.file_name() != SECRET_FILE && entry.file_name() != COORDINATOR_DIRECTORY
    };
    if path
        .read_dir()
        .is_ok_and(|entries| entries.flatten().any(is_foreign))
    {
        return Err(SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE.error(format!(
            "the directory \"{}\" is neither empty nor that of a cluster",
            path.display() )).with_detail("A database moves to a cluster by plait backup, and then plait restore --workers N."));
    }
    let made = std::fs::DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(path);
    made.map_err(|error| Error::io(format!("create \"{}\"", path.display()), &error))
}

/// A worker. It stops when its input closes, so it cannot outlive this process.
struct Process {
    command: Command,
    child: Child,
    started: Instant,
}

impl Process {
    fn start(directory: &Path, arguments: &[OsString]) -> Result<Self, Error> {
        let failed = |error| Error::io("start a worker", &error);
        let mut command = crate::own_command().map_err(failed)?;
        // In a group of its own, Ctrl-C reaches it only once the clients have gone.
        command
            .arg("worker")
            .args(arguments)
            .arg("--")
            .arg(directory)
            .stdin(Stdio::piped())
            .process_group(0);
        Ok(Self {
            child: command.spawn().map_err(failed)?,
            command,
            started: Instant::now(),
        })
    }

    fn has_ended(&mut self) -> bool {
        !matches!(self.child.try_wait(), Ok(None))
    }

    fn revive(&mut self) {
        if self.started.elapsed() >= RESTART_PAUSE && self.has_ended() {
            self.started = Instant::now();
            match self.command.spawn() {
                Ok(child) => self.child = child,
                Err(error) => tracing::error!(%error, "cannot start a worker again"),
            }
        }
    }

    fn ask_to_stop(&mut self) {
        self.child.stdin = None;
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.ask_to_stop();
        let _ = self.child.wait();
    }
}
