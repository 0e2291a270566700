//! A PostgreSQL 15 server of the test's own, on loopback, in a temporary directory.

use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use tokio_postgres::{Client, NoTls, SimpleQueryMessage};

const DEBIAN_PROGRAMS: &str = "/usr/lib/postgresql/15/bin";
/// The server refuses to run as root.
const NOBODY: u32 = 65534;

/// The rows, and the number that a command tag carries. Or else the SQLSTATE.
pub type Answer = Result<(Vec<String>, u64), String>;

pub struct Postgres {
    directory: tempfile::TempDir,
    is_root: bool,
    port: u16,
}

impl Postgres {
    pub fn start() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let is_root = directory.path().metadata().unwrap().uid() == 0;
        if is_root {
            chown(directory.path(), Some(NOBODY), Some(NOBODY)).unwrap();
        }
        let port = std::net::TcpListener::bind("127.0.0.1:0")
            .unwrap()
            .local_addr()
            .unwrap()
            .port();
        let server = Self {
            directory,
            is_root,
            port,
        };
        assert!(server.run(
            "initdb",
            &[
                "--username=tester",
                "--auth=trust",
                "--locale=C",
                "--encoding=UTF8",
                "--no-sync"
            ]
        ));
        server.resume();
        server
    }

    /// Starts it, also after [`Self::crash`].
    pub fn resume(&self) {
        let options = format!(
            "-h 127.0.0.1 -p {} -k '' -c fsync=off -c timezone=UTC -c max_connections=300",
            self.port
        );
        assert!(self.run(
            "pg_ctl",
            &["start", "--wait", "--log=log", "--options", &options]
        ));
    }

    pub fn crash(&self) {
        self.run("pg_ctl", &["stop", "--mode=immediate"]);
    }

    /// Puts a file in its data directory, such as `pg_hba.conf`, for its next start.
    pub fn put_file(&self, name: &str, contents: impl AsRef<[u8]>) {
        let path = self.directory.path().join("data").join(name);
        std::fs::write(&path, contents).unwrap();
        std::fs::set_permissions(&path, PermissionsExt::from_mode(0o600)).unwrap();
        if self.is_root {
            chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
        }
    }

    /// As errors name it.
    pub fn name_of(&self, database: &str) -> String {
        format!("127.0.0.1:{}/{database}", self.port)
    }

    fn run(&self, program: &str, arguments: &[&str]) -> bool {
        let programs =
            PathBuf::from(std::env::var_os("PLAIT_POSTGRES_BIN").unwrap_or(DEBIAN_PROGRAMS.into()));
        let mut command = Command::new(programs.join(program));
        command
            .args(arguments)
            .arg("--pgdata=data")
            .current_dir(self.directory.path());
        if self.is_root {
            command.uid(NOBODY).gid(NOBODY);
        }
        let output = command
            .output()
            .expect("PostgreSQL 15 is missing: run scripts/test, or set PLAIT_POSTGRES_BIN");
        eprint!("{}", String::from_utf8_lossy(&output.stderr));
        output.status.success()
    }

    /// A connection to a new, empty database.
    pub async fn connect(&self, database: &str) -> Client {
        self.connect_to("postgres")
            .await
            .batch_execute(&format!("CREATE DATABASE {database}"))
            .await
            .unwrap();
        self.connect_to(database).await
    }

    pub async fn connect_to(&self, database: &str) -> Client {
        let address = format!(
            "host=127.0.0.1 port={} user=tester dbname={database}",
            self.port
        );
        let (client, connection) = tokio_postgres::connect(&address, NoTls).await.unwrap();
        tokio::spawn(connection);
        client
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.crash();
    }
}

pub async fn answer(client: &Client, sql: &str) -> Answer {
    let messages = client
        .simple_query(sql)
        .await
        .map_err(|error| error.code().unwrap().code().to_owned())?;
    let (mut rows, mut count) = (Vec::new(), 0);
    for message in messages {
        match message {
            SimpleQueryMessage::Row(row) => rows.push(
                (0..row.len())
                    .map(|column| row.get(column).unwrap_or("NULL"))
                    .collect::<Vec<_>>()
                    .join("|"),
            ),
            SimpleQueryMessage::CommandComplete(rows) => count = rows,
            _ => {}
        }
    }
    Ok((rows, count))
}
