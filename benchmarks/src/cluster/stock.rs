//! Stock Ballista: its scheduler in this process, and executors with a process and a core each.

use std::net::{Ipv4Addr, TcpListener};
use std::path::PathBuf;
use std::process::Child;
use std::sync::Arc;

use ballista::prelude::{SessionConfigExt, SessionContextExt};
use ballista_executor::executor_process::{ExecutorProcessConfig, start_executor_process};
use ballista_scheduler::cluster::BallistaCluster;
use ballista_scheduler::config::SchedulerConfig;
use ballista_scheduler::scheduler_process::start_server;
use clap::Args;
use plaitdb::datafusion::execution::SessionStateBuilder;
use plaitdb::datafusion::prelude::{SessionConfig, SessionContext};

use super::nodes::{input_ended, pinned};
use crate::Result;
use crate::loading::Workspace;

const HOST: Ipv4Addr = Ipv4Addr::LOCALHOST;

#[derive(Args)]
pub struct ExecutorArguments {
    scheduler_port: u16,
    work_directory: PathBuf,
}

fn free_port() -> Result<u16> {
    Ok(TcpListener::bind((HOST, 0))?.local_addr()?.port())
}

/// An executor's process, which lasts until its input ends.
pub async fn execute(arguments: &ExecutorArguments) -> Result<()> {
    let config = ExecutorProcessConfig {
        external_host: Some(HOST.to_string()),
        port: free_port()?,
        grpc_port: free_port()?,
        scheduler_host: HOST.to_string(),
        scheduler_port: arguments.scheduler_port,
        scheduler_connect_timeout_seconds: 30,
        vcores: 1,
        work_dir: Some(arguments.work_directory.display().to_string()),
        ..Default::default()
    };
    tokio::select! {
        ended = start_executor_process(Arc::new(config)) => Ok(ended?),
        ended = input_ended() => ended,
    }
}

pub struct Ballista {
    pub context: SessionContext,
    executors: Vec<Child>,
    _shuffle_files: tempfile::TempDir,
}

impl Ballista {
    pub async fn start(workspace: &Workspace, count: usize) -> Result<Self> {
        let port = free_port()?;
        let config = SchedulerConfig {
            external_host: HOST.to_string(),
            bind_port: port,
            // By default, shuffle files stay for minutes and would fill the disk.
            finished_job_data_clean_up_interval_seconds: 5,
            ..Default::default()
        };
        let cluster = BallistaCluster::new_from_config(&config).await?;
        tokio::spawn(start_server(cluster, (HOST, port).into(), Arc::new(config)));

        let shuffle_files = tempfile::tempdir_in(workspace.path(""))?;
        let executors = (0..count).map(|number| {
            let directory = shuffle_files.path().join(number.to_string());
            std::fs::create_dir(&directory)?;
            Ok(pinned(number)?
                .args(["executor", &port.to_string()])
                .arg(directory)
                .spawn()?)
        });
        let executors = executors.collect::<Result<_>>()?;

        let mut settings = SessionConfig::new_with_ballista().with_target_partitions(count);
        // As for DataFusion: with floats, query 6 gives a wrong answer.
        settings.options_mut().sql_parser.parse_float_as_decimal = true;
        let state = SessionStateBuilder::new()
            .with_config(settings)
            .with_default_features()
            .build();
        let context =
            SessionContext::remote_with_state(&format!("df://{HOST}:{port}"), state).await?;
        Ok(Self {
            context,
            executors,
            _shuffle_files: shuffle_files,
        })
    }
}

impl Drop for Ballista {
    /// Waiting closes a process's input.
    fn drop(&mut self) {
        self.executors
            .iter_mut()
            .for_each(|executor| drop(executor.wait()));
    }
}
