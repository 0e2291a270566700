//! `plait coordinator`, `plait worker` and `plait cluster up`.

mod in_process;
mod local;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::pin::pin;

use clap::{Args, value_parser};
use plaitdb::{Error, OpenOptions};
use plaitdb_cluster::{Coordinator, NodeOptions, Secret, Worker};

pub(crate) use in_process::{check, restore_into_new};
pub(crate) use local::{ClusterCommand, up};

use crate::report::note;
use crate::serve::{ClientArguments, LogFormat, become_service, parse_address};

#[derive(Debug, Args)]
pub(crate) struct CoordinatorArguments {
    /// The coordinator's directory, created if missing
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// How many workers the cluster has. Needed the first time, and fixed from then on
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=1024))]
    workers: Option<u16>,
    /// Let workers join on this HOST:PORT or PORT
    #[arg(long, value_name = "ADDR", value_parser = parse_address, default_value = "127.0.0.1:7432")]
    cluster_listen: SocketAddr,
    /// The secret that all nodes share. A random one is written if the file is missing
    #[arg(long, value_name = "FILE")]
    secret_file: PathBuf,
    #[command(flatten)]
    clients: ClientArguments,
}

#[derive(Debug, Args)]
pub(crate) struct WorkerArguments {
    /// The worker's directory, created if missing
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// The coordinator's --cluster-listen, as HOST:PORT
    #[arg(long, value_name = "ADDR")]
    join: String,
    /// A copy of the coordinator's secret
    #[arg(long, value_name = "FILE")]
    secret_file: PathBuf,
    /// Let other workers fetch rows here [default: a free port, on the address that reaches the coordinator]
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    cluster_listen: Option<SocketAddr>,
    /// How to write the log, which goes to standard error
    #[arg(long, value_enum, default_value_t)]
    log_format: LogFormat,
    /// Stop when standard input ends, which ties the worker to the process that started it
    #[arg(long, hide = true)]
    while_input_open: bool,
}

pub(crate) async fn coordinator(
    arguments: &CoordinatorArguments,
    options: OpenOptions,
    threads: Option<u16>,
) -> Result<(), Error> {
    let stop = become_service(arguments.clients.log_format)?;
    let options = NodeOptions::new(Secret::from_file_or_new(&arguments.secret_file)?)
        .database(options)
        .cluster_listen(arguments.cluster_listen);
    let coordinator = Coordinator::start(
        &arguments.directory,
        arguments.workers.map(usize::from),
        options,
    )
    .await?;
    note(format_args!(
        "Workers ({}):         plait worker DIR --join {} --secret-file FILE",
        coordinator.worker_count(),
        coordinator.address()
    ));
    arguments
        .clients
        .serve_until(coordinator.database(), &arguments.directory, threads, stop)
        .await?;
    coordinator.stop().await
}

pub(crate) async fn worker(arguments: &WorkerArguments, options: OpenOptions) -> Result<(), Error> {
    let signalled = become_service(arguments.log_format)?;
    let mut stop = pin!(async {
        tokio::select! {
            () = signalled => {}
            _ = tokio::task::spawn_blocking({
                let watches = arguments.while_input_open;
                move || watches && std::io::copy(&mut std::io::stdin(), &mut std::io::sink()).is_ok()
            }), if arguments.while_input_open => {}
        }
    });
    let mut options =
        NodeOptions::new(Secret::from_file(&arguments.secret_file)?).database(options);
    if let Some(address) = arguments.cluster_listen {
        options = options.cluster_listen(address);
    }
    let mut worker = tokio::select! {
        started = Worker::start(&arguments.directory, &arguments.join, options) => started?,
        () = &mut stop => return Ok(()),
    };
    let outcome = tokio::select! {
        error = worker.failure() => Err(error),
        () = stop => Ok(()),
    };
    outcome.and(worker.stop().await)
}
