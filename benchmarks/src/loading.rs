//! Makes the Parquet files and loads them. A load is timed from creating the database to closing it.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Instant;

use plaitdb::OpenOptions;

use crate::peer::Peer;
use crate::{Result, median};

pub const DUCKDB_FILE: &str = "peer.duckdb";

const TPCH_SCHEMA: &str = include_str!("../../crates/plaitdb/src/statements/tpch.sql");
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

/// One data set's Parquet files, and the databases that are loaded from them.
pub struct Workspace {
    directory: PathBuf,
    /// Each table's name, its CREATE TABLE up to the last column, and its key.
    tables: Vec<[String; 3]>,
}

pub fn literal(path: &Path) -> String {
    format!("'{}'", path.display().to_string().replace('\'', "''"))
}

impl Workspace {
    pub fn new(directory: PathBuf) -> Result<Self> {
        std::fs::create_dir_all(&directory)?;
        Ok(Self {
            directory,
            tables: Vec::new(),
        })
    }

    /// With the tables, and no files yet.
    pub fn for_tpch(directory: &Path, scale: f64) -> Result<Self> {
        let mut workspace = Self::new(std::path::absolute(
            directory.join(format!("tpch-{scale}")),
        )?)?;
        for (columns, key) in TPCH_SCHEMA
            .split(';')
            .filter_map(|table| table.split_once(",\n    PRIMARY KEY ("))
        {
            let name = columns
                .split_once("CREATE TABLE ")
                .and_then(|(_, rest)| rest.split_whitespace().next());
            workspace.add_table(
                name.ok_or("a table without a name")?,
                columns,
                key.split(')').next().unwrap_or(key),
            );
        }
        Ok(workspace)
    }

    /// DuckDB writes the files: from row groups of another size than its own it loads at half the
    /// speed, into a file twice as large.
    pub async fn tpch(
        directory: &Path,
        scale: f64,
        options: &OpenOptions,
        duckdb: &mut Peer,
    ) -> Result<Self> {
        let workspace = Self::for_tpch(directory, scale)?;
        if workspace.lacks("files") {
            // One thread keeps the rows in the generator's order.
            let generated = tempfile::tempdir_in(&workspace.directory)?;
            let connection = options.clone().threads(1).open(generated.path())?.connect();
            connection.execute(&format!("CALL tpch({scale})")).await?;
            for table in workspace.tables() {
                let (export, file) = (
                    literal(&workspace.parquet("export")),
                    literal(&workspace.parquet(table)),
                );
                connection
                    .execute(&format!("COPY {table} TO {export}"))
                    .await?;
                duckdb.load(
                    Path::new(":memory:"),
                    &[format!("COPY (FROM {export}) TO {file}")],
                )?;
            }
            workspace.note_made("files")?;
        }
        Ok(workspace)
    }

    pub fn add_table(&mut self, name: &str, columns: &str, key: &str) {
        self.tables.push([name, columns, key].map(str::to_owned));
    }

    pub fn tables(&self) -> impl Iterator<Item = &str> {
        self.tables.iter().map(|[name, ..]| name.as_str())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.join(name)
    }

    pub fn parquet(&self, table: &str) -> PathBuf {
        self.path(&format!("{table}.parquet"))
    }

    /// Whether no earlier run has finished making it.
    pub fn lacks(&self, part: &str) -> bool {
        !self.path(&format!("{part}.made")).exists()
    }

    pub fn note_made(&self, part: &str) -> Result<()> {
        Ok(std::fs::write(self.path(&format!("{part}.made")), "")?)
    }

    /// The same SQL serves every engine.
    pub fn definitions(&self, keys: Keys) -> impl Iterator<Item = String> {
        self.tables.iter().map(move |[_, columns, key]| match keys {
            Keys::None => format!("{columns})"),
            Keys::Primary => format!("{columns}, PRIMARY KEY ({key}))"),
        })
    }

    fn load_statements(&self, keys: Keys) -> Vec<String> {
        let copies = self
            .tables()
            .map(|table| format!("COPY {table} FROM {}", literal(&self.parquet(table))));
        self.definitions(keys).chain(copies).collect()
    }

    /// Loads both databases with their keys, unless an earlier run has.
    pub async fn load_both(&self, options: &OpenOptions, duckdb: &mut Peer) -> Result<()> {
        if self.lacks("databases") {
            self.load_plait("plait", options, Keys::Primary).await?;
            self.load_duckdb(duckdb, Keys::Primary)?;
        }
        self.note_made("databases")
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

    pub fn load_duckdb(&self, duckdb: &mut Peer, keys: Keys) -> Result<f64> {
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
