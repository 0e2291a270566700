//! Makes the Parquet files and loads them. A load is timed from creating the database to closing it.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Instant;

use plaitdb::OpenOptions;

use crate::duckdb::DuckDb;
use crate::{Result, median};

pub const TABLES: [&str; 8] = [
    "region", "nation", "part", "supplier", "partsupp", "customer", "orders", "lineitem",
];
pub const DUCKDB_FILE: &str = "tpch.duckdb";

const SCHEMA: &str = include_str!("../../crates/plaitdb/src/statements/tpch.sql");
const OPENINGS: usize = 51;

#[derive(Clone, Copy, PartialEq)]
pub enum Keys {
    None,
    Primary,
}

impl fmt::Display for Keys {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(if *self == Self::Primary {
            "with primary keys"
        } else {
            "no keys"
        })
    }
}

pub struct Workspace {
    directory: PathBuf,
}

impl Workspace {
    /// DuckDB writes the files: from row groups of another size than its own it loads at half the
    /// speed, into a file twice as large.
    pub async fn generate(
        directory: &Path,
        scale: f64,
        options: &OpenOptions,
        duckdb: &mut DuckDb,
    ) -> Result<Self> {
        let workspace = Self {
            directory: directory.to_owned(),
        };
        // One thread keeps the rows in the generator's order.
        let connection = options
            .clone()
            .threads(1)
            .open(workspace.path("generated"))?
            .connect();
        connection.execute(&format!("CALL tpch({scale})")).await?;
        for table in TABLES {
            let (export, file) = (
                workspace.parquet_literal("export"),
                workspace.parquet_literal(table),
            );
            connection
                .execute(&format!("COPY {table} TO {export}"))
                .await?;
            duckdb.load(
                Path::new(":memory:"),
                &[format!("COPY (FROM {export}) TO {file}")],
            )?;
        }
        Ok(workspace)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.join(name)
    }

    pub fn parquet(&self, table: &str) -> String {
        self.path(&format!("{table}.parquet")).display().to_string()
    }

    fn parquet_literal(&self, table: &str) -> String {
        format!("'{}'", self.parquet(table).replace('\'', "''"))
    }

    /// The same SQL serves both databases.
    fn load_statements(&self, keys: Keys) -> Vec<String> {
        let definitions = SCHEMA
            .split(';')
            .filter(|definition| !definition.trim().is_empty());
        let definitions =
            definitions.map(
                |definition| match definition.split_once(",\n    PRIMARY KEY") {
                    Some((columns, _)) if keys == Keys::None => format!("{columns})"),
                    _ => definition.to_owned(),
                },
            );
        let copies =
            TABLES.map(|table| format!("COPY {table} FROM {}", self.parquet_literal(table)));
        definitions.chain(copies).collect()
    }

    pub async fn load_plait(&self, name: &str, options: &OpenOptions, keys: Keys) -> Result<f64> {
        let path = self.path(name);
        if path.exists() {
            std::fs::remove_dir_all(&path)?;
        }
        let started = Instant::now();
        let database = options.open(path)?;
        let connection = database.connect();
        for statement in self.load_statements(keys) {
            connection.execute(&statement).await?;
        }
        database.close().await?;
        Ok(started.elapsed().as_secs_f64())
    }

    pub fn load_duckdb(&self, duckdb: &mut DuckDb, keys: Keys) -> Result<f64> {
        let path = self.path(DUCKDB_FILE);
        if path.exists() {
            std::fs::remove_file(&path)?;
        }
        duckdb.load(&path, &self.load_statements(keys))
    }

    /// The size of a file, or of the files in a directory.
    pub fn bytes_of(&self, name: &str) -> Result<u64> {
        let path = self.path(name);
        match path.is_dir() {
            true => path
                .read_dir()?
                .map(|entry| Ok(entry?.metadata()?.len()))
                .sum(),
            false => Ok(path.metadata()?.len()),
        }
    }

    /// Seconds to open the database `name` and answer `SELECT 1`, and the same for an empty one.
    pub async fn time_opening(&self, name: &str, options: &OpenOptions) -> Result<(f64, f64)> {
        options.open(self.path("empty"))?.close().await?;
        let (mut full, mut empty) = (Vec::new(), Vec::new());
        for _ in 0..OPENINGS {
            for (name, times) in [(name, &mut full), ("empty", &mut empty)] {
                let started = Instant::now();
                let database = options.open(self.path(name))?;
                database.connect().query("SELECT 1").await?;
                times.push(started.elapsed().as_secs_f64());
                database.close().await?;
            }
        }
        Ok((median(full), median(empty)))
    }
}
