//! The command line.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::error::ErrorKind;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand, value_parser};
use plaitdb::OpenOptions;

use crate::cluster::{ClusterCommand, CoordinatorArguments, WorkerArguments};
use crate::heapfile::HeapFileCommand;
use crate::maps::MapsArguments;
use crate::output::Format;
use crate::serve::ServeArguments;
use crate::transfer::{ImportArguments, RestoreArguments};

/// A transactional database inside Apache DataFusion.
///
/// With neither -c nor -f, SQL is read from standard input, in a shell if that is a terminal.
/// A script stops at its first error, with exit status 1.
#[derive(Debug, Parser)]
#[command(
    name = "plait",
    version,
    args_conflicts_with_subcommands = true,
    subcommand_negates_reqs = true
)]
#[command(arg_required_else_help = true)]
pub(crate) struct Arguments {
    #[command(subcommand)]
    pub command: Option<Command>,

    /// The database's directory, created if missing; :memory:; or plait://user@host:port, with the password in PLAIT_PASSWORD
    #[arg(value_name = "DB", required = true)]
    pub database: Option<PathBuf>,

    /// Run these statements; may be repeated
    #[arg(
        short = 'c',
        long = "command",
        value_name = "SQL",
        allow_hyphen_values = true
    )]
    sql: Vec<String>,

    /// Run the statements in this file, or for - in standard input; may be repeated
    #[arg(short, long = "file", value_name = "FILE")]
    files: Vec<PathBuf>,

    /// How to print rows
    #[arg(long, value_enum, default_value_t)]
    pub format: Format,

    /// Memory for the buffer pool and statements together, such as 4GB [default: 80% of the machine's or its cgroup's]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, global = true)]
    pub memory: Option<usize>,

    /// The part of that memory which caches stored data [default: a quarter]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, global = true)]
    pub buffer_pool: Option<usize>,

    /// Threads that work on a statement [default: one for each core]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=1024), global = true)]
    pub threads: Option<u16>,

    /// Keep new rows in heap pages, and never turn them into column segments
    #[arg(long, global = true)]
    pub no_freezing: bool,
}

#[derive(Debug, Subcommand)]
pub(crate) enum Command {
    /// Verify every checksum, every tree, and each index against its table
    Check {
        /// The directory of a database, or of a stopped `plait cluster up`
        #[arg(value_name = "DB")]
        database: PathBuf,
    },
    /// Load CSV, JSON lines, Parquet, Arrow, SQLite or SimpleDB files. Whatever is not said is detected
    Import(Box<ImportArguments>),
    /// Print the SQL that rebuilds a database
    Dump {
        /// The database's directory, or plait://user@host:port
        #[arg(value_name = "DB")]
        database: PathBuf,
    },
    /// Take a backup while writes go on, sending only what earlier ones lack
    Backup {
        /// The directory of a database or of a running cluster, or plait://user@host:port
        #[arg(value_name = "DB")]
        database: PathBuf,
        /// A directory, or an s3://, gs:// or az:// URL
        url: String,
    },
    /// Verify a backup and load it into a new database
    Restore(RestoreArguments),
    /// Make and print the heap files of SimpleDB
    #[command(subcommand)]
    Heapfile(HeapFileCommand),
    /// Open a database to PostgreSQL and Arrow Flight SQL clients, until SIGTERM or Ctrl-C
    Serve(Box<ServeArguments>),
    /// Run a whole cluster on this machine
    #[command(subcommand)]
    Cluster(Box<ClusterCommand>),
    /// Run a cluster's coordinator, which clients connect to
    Coordinator(Box<CoordinatorArguments>),
    /// Run one of a cluster's workers
    Worker(Box<WorkerArguments>),
    /// Work on map tables, whose cells have versions
    Maps(MapsArguments),
}

#[derive(Debug)]
pub(crate) enum Input {
    Sql(String),
    File(PathBuf),
}

impl Arguments {
    /// Also returns each -c and -f, in the order given.
    pub(crate) fn read(
        arguments: impl IntoIterator<Item = OsString>,
    ) -> Result<(Self, Vec<Input>), clap::Error> {
        let mut command = Self::command();
        let matches = command.try_get_matches_from_mut(arguments)?;
        let arguments = Self::from_arg_matches(&matches)?;
        // After a flag, the name of a command would be taken for that of a new database.
        if let Some(name) = arguments.database.as_deref().and_then(Path::to_str)
            && command.find_subcommand(name).is_some()
        {
            let advice = format!(
                "write `plait {name}` before any flag, or ./{name} for a database of that name"
            );
            return Err(command.error(ErrorKind::ArgumentConflict, advice));
        }
        let places = |id| matches.indices_of(id).into_iter().flatten();
        let mut inputs: Vec<_> = (places("sql").zip(arguments.sql.iter().cloned().map(Input::Sql)))
            .chain(places("files").zip(arguments.files.iter().cloned().map(Input::File)))
            .collect();
        inputs.sort_by_key(|(place, _)| *place);
        Ok((
            arguments,
            inputs.into_iter().map(|(_, input)| input).collect(),
        ))
    }

    pub(crate) fn open_options(&self) -> OpenOptions {
        let mut options = OpenOptions::new().freezing(!self.no_freezing);
        if let Some(bytes) = self.memory {
            options = options.memory_bytes(bytes);
        }
        if let Some(bytes) = self.buffer_pool {
            options = options.buffer_pool_bytes(bytes);
        }
        if let Some(threads) = self.threads {
            options = options.threads(threads.into());
        }
        options
    }
}

/// Units are powers of 1024, as in PostgreSQL.
pub fn parse_size(text: &str) -> Result<usize, String> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let shift = match unit.to_ascii_uppercase().as_str() {
        "" | "B" => Some(0),
        "K" | "KB" | "KIB" => Some(10),
        "M" | "MB" | "MIB" => Some(20),
        "G" | "GB" | "GIB" => Some(30),
        "T" | "TB" | "TIB" => Some(40),
        _ => None,
    };
    match (number.trim().parse::<f64>(), shift) {
        (Ok(count), Some(shift)) if count >= 0.0 => Ok((count * (1u64 << shift) as f64) as usize),
        _ => Err("expected a size such as 512MB or 1.5GB".to_owned()),
    }
}

/// As SQL's settings take it, but that the unit must be written: a bare number would be milliseconds.
pub(crate) fn parse_duration(text: &str) -> Result<Duration, String> {
    match plaitdb::internal::parse_time(text) {
        Some(None) if text == "0" => Ok(Duration::ZERO),
        Some(time) if text.ends_with(char::is_alphabetic) => Ok(time.unwrap_or_default()),
        _ => Err(
            "expected a time with its unit, such as 250ms, 30s or 10min, of at most 24d".to_owned(),
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_need_a_unit() {
        assert_eq!(parse_duration("1.5s"), Ok(Duration::from_millis(1500)));
        assert_eq!(parse_duration("0"), Ok(Duration::ZERO));
        assert!(
            ["", "30", "-1s", "s", "25d"]
                .iter()
                .all(|text| parse_duration(text).is_err())
        );
    }

    #[test]
    fn a_command_after_a_flag_is_not_taken_for_a_database() {
        let read = |name: &str| Arguments::read(["plait", "--threads=2", name].map(OsString::from));
        assert!(read("check").is_err());
        assert!(read("./check").is_ok());
    }

    #[test]
    fn sizes_take_binary_units() {
        assert_eq!(parse_size("32MB"), Ok(32 << 20));
        assert_eq!(parse_size("1.5 GiB"), Ok(3 << 29));
        assert_eq!(parse_size("4096"), Ok(4096));
        assert!(
            ["", "MB", "-1GB", "12 parsecs", "1e3"]
                .iter()
                .all(|text| parse_size(text).is_err())
        );
    }
}
