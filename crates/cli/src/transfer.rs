//! `plait import`, `dump`, `backup` and `restore`.

use std::fs::{self, File};
use std::io::{self, BufWriter, IsTerminal};
use std::path::{Path, PathBuf};
use std::time::Instant;

use clap::{Args, value_parser};
use indicatif::{HumanBytes, HumanCount};
use plaitdb::{Error, OpenOptions, Result, SqlState};
use plaitdb_client::{BackupReport, Connection, ImportOptions, Imported};

use crate::cluster::restore_into_new;
use crate::output::ForTerminal;
use crate::progress::ProgressDisplay;
use crate::report::{note, printable};
use crate::shell::{connect, is_url};

#[derive(Debug, Args)]
pub(crate) struct ImportArguments {
    /// The database's directory, created if missing, or plait://user@host:port
    #[arg(value_name = "DB")]
    database: PathBuf,
    /// Files, directories, globs or URLs, or - for standard input
    #[arg(value_name = "FILE", required = true)]
    files: Vec<String>,
    /// Create or append to this table [default: one for each file, named after it]
    #[arg(long, value_name = "NAME")]
    table: Option<String>,
    /// csv, tsv, json, parquet, arrow, simpledb, catalog or sqlite
    #[arg(long)]
    format: Option<String>,
    /// The character between fields, or tab
    #[arg(long, value_name = "CHAR")]
    delimiter: Option<String>,
    /// The character around fields [default: "]
    #[arg(long, value_name = "CHAR")]
    quote: Option<String>,
    /// The character before a quote within quotes [default: the quote]
    #[arg(long, value_name = "CHAR")]
    escape: Option<String>,
    /// What stands for NULL [default: an empty field]
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    null: Option<String>,
    /// The first line names the columns
    #[arg(long)]
    header: bool,
    /// The first line is a row
    #[arg(long, conflicts_with = "header")]
    no_header: bool,
    /// Pass over this many lines first
    #[arg(long, value_name = "N")]
    skip: Option<String>,
    /// Such as utf-8, utf-16le, windows-1252 or shift_jis
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
    /// How to read 03/04/2025
    #[arg(long, value_name = "dmy|mdy|ymd")]
    date_order: Option<String>,
    /// What comes before a fraction
    #[arg(long, value_name = "point|comma")]
    decimal: Option<String>,
    /// What to do with rows of totals, of units, or of nothing but separators
    #[arg(long, value_name = "keep|skip")]
    odd_rows: Option<String>,
    /// Make every new column text
    #[arg(long)]
    all_text: bool,
    /// Write bad rows to this file, and load the others
    #[arg(long, value_name = "FILE")]
    rejects: Option<String>,
    /// Of a heap file: a count of integers, or a list such as int,string
    #[arg(long)]
    columns: Option<String>,
    /// Of a heap file
    #[arg(long, value_name = "modern|2005")]
    layout: Option<String>,
}

#[derive(Debug, Args)]
pub(crate) struct RestoreArguments {
    /// Where the backups are
    url: String,
    /// A directory that is missing or empty, or the URL of a server with an empty database
    #[arg(value_name = "DB")]
    database: PathBuf,
    /// Which backup [default: the newest]
    #[arg(long, value_name = "N")]
    number: Option<u64>,
    /// Make the directory that of a cluster, for plait cluster up
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=1024))]
    workers: Option<u16>,
}

/// Shows progress until `work` ends or Ctrl-C stops it, which undoes it.
async fn watched<T>(
    connection: &mut Connection,
    work: impl AsyncFnOnce(&mut Connection) -> Result<T>,
) -> Result<T> {
    let (monitor, mut progress) = (
        connection.monitor(),
        ProgressDisplay::new(connection.monitor()),
    );
    tokio::select! {
        outcome = progress.during(work(connection)) => outcome,
        Ok(()) = tokio::signal::ctrl_c() => {
            monitor.cancel();
            Err(SqlState::QUERY_CANCELED.error("canceling due to user request"))
        }
    }
}

pub(crate) async fn with_connection<T>(
    mut connection: Connection,
    work: impl AsyncFnOnce(&mut Connection) -> Result<T>,
) -> Result<T> {
    let outcome = watched(&mut connection, work).await;
    let closed = connection.close().await;
    outcome.and_then(|value| closed.map(|()| value))
}

fn counted(count: u64, noun: &str) -> String {
    format!(
        "{} {noun}{}",
        HumanCount(count),
        if count == 1 { "" } else { "s" }
    )
}

pub(crate) async fn import(
    arguments: &ImportArguments,
    open: OpenOptions,
    threads: Option<u16>,
) -> Result<()> {
    let (mut options, started) = (ImportOptions::new(), Instant::now());
    let given = [
        ("format", &arguments.format),
        ("delimiter", &arguments.delimiter),
        ("quote", &arguments.quote),
        ("escape", &arguments.escape),
        ("null", &arguments.null),
        (
            "header",
            &(arguments.header || arguments.no_header).then(|| arguments.header.to_string()),
        ),
        ("skip", &arguments.skip),
        ("encoding", &arguments.encoding),
        ("date_order", &arguments.date_order),
        ("decimal", &arguments.decimal),
        ("odd_rows", &arguments.odd_rows),
        ("all_text", &arguments.all_text.then(String::new)),
        ("rejects", &arguments.rejects),
        ("columns", &arguments.columns),
        ("layout", &arguments.layout),
    ];
    for (name, value) in given {
        options = value
            .iter()
            .try_fold(options, |options, value| options.option(name, value))?;
    }
    options = arguments.table.iter().fold(options, ImportOptions::table);
    options = threads
        .into_iter()
        .fold(options, |options, threads| options.threads(threads.into()));
    let connection = connect(&open, &arguments.database).await?;
    let imported = with_connection(connection, async |connection| {
        connection.import(&arguments.files, &options).await
    })
    .await?;
    for Imported {
        table,
        rows,
        rejected_rows,
        created_columns,
        notes,
        ..
    } in imported
    {
        notes.iter().for_each(|text| note(printable(text)));
        let what = created_columns.map_or(format!("Appended to {table}"), |columns| {
            format!("Created {table} ({})", columns.join(", "))
        });
        note(printable(&format!("{what}: {}", counted(rows, "row"))));
        if let Some(path) = arguments.rejects.as_ref().filter(|_| rejected_rows > 0) {
            note(printable(&format!(
                "WARNING:  {} rejected, and written to \"{path}\"",
                counted(rejected_rows, "bad row")
            )));
        }
    }
    note(format_args!(
        "Imported in {:.2} s",
        started.elapsed().as_secs_f64()
    ));
    Ok(())
}

pub(crate) async fn dump(database: &Path, open: OpenOptions) -> Result<()> {
    let connection = connect(&open.create(false), database).await?;
    let out = BufWriter::new(ForTerminal {
        out: io::stdout(),
        is_terminal: io::stdout().is_terminal(),
    });
    with_connection(connection, async |connection| connection.dump(out).await).await
}

pub(crate) async fn backup(database: &Path, url: &str, open: OpenOptions) -> Result<()> {
    let connection = connect(&open.create(false), database).await?;
    let BackupReport {
        number,
        tables,
        bytes,
        ..
    } = with_connection(connection, async |connection| connection.backup(url).await).await?;
    note(format_args!(
        "Backup {number}: {}, {} sent ({bytes} bytes)",
        counted(tables as u64, "table"),
        HumanBytes(bytes)
    ));
    Ok(())
}

pub(crate) async fn restore(arguments: &RestoreArguments, open: OpenOptions) -> Result<()> {
    if Path::new(&arguments.url).is_file() {
        let message = format!(
            "\"{}\" is a file, and not a directory of backups",
            arguments.url
        );
        return Err(SqlState::WRONG_OBJECT_TYPE
            .error(message)
            .with_detail("A dump is loaded with plait DB -f FILE."));
    }
    let work = async |connection: &mut Connection| {
        connection.restore(&arguments.url, arguments.number).await
    };
    let report = match (is_url(&arguments.database), arguments.workers) {
        (true, Some(_)) => {
            return Err(SqlState::INVALID_PARAMETER_VALUE
                .error("--workers is for a new directory; a running cluster has its own"));
        }
        (true, None) => with_connection(connect(&open, &arguments.database).await?, work).await?,
        (false, workers) => {
            let fill = async |directory: &Path| match workers {
                Some(workers) => restore_into_new(directory, workers.into(), open, work).await,
                None => with_connection(Connection::open(directory, open).await?, work).await,
            };
            into_new_directory(&arguments.database, fill).await?
        }
    };
    let BackupReport {
        number,
        taken_at,
        tables,
        bytes,
        ..
    } = report;
    note(format_args!(
        "Restored backup {number}, taken {taken_at} UTC: {}, {} verified",
        counted(tables as u64, "table"),
        HumanBytes(bytes)
    ));
    Ok(())
}

/// The directory appears only once it is complete.
async fn into_new_directory<T>(
    target: &Path,
    fill: impl AsyncFnOnce(&Path) -> Result<T>,
) -> Result<T> {
    let failed = |error| Error::io(format_args!("create \"{}\"", target.display()), &error);
    let target = target
        .canonicalize()
        .or_else(|_| std::path::absolute(target))
        .map_err(failed)?;
    if target
        .read_dir()
        .map_or(target.exists(), |mut entries| entries.next().is_some())
    {
        let message = format!(
            "\"{}\" exists and is not empty, and a restore never overwrites anything",
            target.display()
        );
        return Err(SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE.error(message));
    }
    let parent = target.parent().unwrap_or(&target);
    fs::create_dir_all(parent).map_err(failed)?;
    let staging = tempfile::Builder::new()
        .prefix(".plait-unfinished-")
        .tempdir_in(parent)
        .map_err(failed)?;
    let built = staging.path().join("database");
    let outcome = fill(&built).await?;
    // Renaming fails if the target has come to hold anything.
    fs::rename(&built, &target)
        .and_then(|()| File::open(parent)?.sync_all())
        .map_err(failed)?;
    Ok(outcome)
}
