//! A PostgreSQL 15 server of the benchmark's own, reached through its Unix socket.

use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use tokio_postgres::{Client, NoTls};

use crate::Result;

/// The server refuses to run as root.
const NOBODY: u32 = 65534;

pub struct Postgres {
    directory: PathBuf,
    is_root: bool,
}

impl Postgres {
    /// Makes its files if they are missing.
    pub fn new(directory: PathBuf) -> Result<Self> {
        std::fs::create_dir_all(&directory)?;
        let server = Self {
            is_root: std::fs::metadata("/proc/self")?.uid() == 0,
            directory,
        };
        if server.is_root {
            chown(&server.directory, Some(NOBODY), Some(NOBODY))?;
        }
        if !server.data().exists() {
            server.run(
                "initdb",
                &[
                    "--username=bench",
                    "--auth=trust",
                    "--locale=C",
                    "--encoding=UTF8",
                ],
            )?;
        }
        Ok(server)
    }

    /// Lets the server read there, since it may run as another user.
    pub fn admit_to(directory: &Path) -> Result<()> {
        Ok(std::fs::set_permissions(
            directory,
            PermissionsExt::from_mode(0o755),
        )?)
    }

    pub fn socket_directory(&self) -> &Path {
        &self.directory
    }

    pub fn data(&self) -> PathBuf {
        self.directory.join("data")
    }

    fn run(&self, program: &str, arguments: &[&str]) -> Result<()> {
        let programs = PathBuf::from(
            std::env::var_os("PLAIT_POSTGRES_BIN").unwrap_or("/usr/lib/postgresql/15/bin".into()),
        );
        let mut command = Command::new(programs.join(program));
        command
            .args(arguments)
            .arg("--pgdata=data")
            .current_dir(&self.directory);
        if self.is_root {
            command.uid(NOBODY).gid(NOBODY);
        }
        let output = command.output()?;
        match output.status.success() {
            true => Ok(()),
            false => Err(format!("{program}: {}", String::from_utf8_lossy(&output.stderr)).into()),
        }
    }

    pub async fn start(&self, cache_bytes: usize) -> Result<Client> {
        let (socket, cache) = (self.directory.display(), cache_bytes / 1024);
        let options = format!(
            "-h '' -k '{socket}' -c shared_buffers={cache}kB -c maintenance_work_mem=1GB -c work_mem=256MB -c max_wal_size=4GB -c autovacuum=off -c random_page_cost=1.1"
        );
        self.run(
            "pg_ctl",
            &["start", "--wait", "--log=log", "--options", &options],
        )?;
        self.connect("postgres").await
    }

    pub async fn connect(&self, database: &str) -> Result<Client> {
        let (client, connection) = tokio_postgres::Config::new()
            .host_path(&self.directory)
            .user("bench")
            .dbname(database)
            .connect(NoTls)
            .await?;
        tokio::spawn(connection);
        Ok(client)
    }

    pub fn stop(&self) -> Result<()> {
        self.run(
            "pg_ctl",
            &["stop", "--wait", "--timeout=600", "--mode=fast"],
        )
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        let _ = self.stop();
    }
}
