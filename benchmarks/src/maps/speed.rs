//! A map table that is larger than its buffer pool, beside SQLite.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::Path;
use std::time::Instant;

use plaitdb::internal::maps::{Commands, Destination};
use plaitdb::{Database, MapLayout, MapQuery, MapTable, OpenOptions};
use rand::prelude::*;
use rusqlite::Connection;

use crate::report::{Report, Target};
use crate::{Result, Setup, median};

const POOL_BYTES: usize = 64 << 20;
const COLUMNS: u64 = 20;
/// So a cell is written two and a half times, and a quarter of them lose a version.
const MAPS_IN_A_ROW: u64 = 50;
const READS: usize = 20_000;

fn random_cell(random: &mut StdRng, maps: u64) -> [String; 2] {
    [
        format!("row{:08}", random.random_range(0..maps / MAPS_IN_A_ROW)),
        format!("column{:02}", random.random_range(0..COLUMNS)),
    ]
}

fn write_file(path: &Path, maps: u64) -> Result<()> {
    let (mut file, random) = (
        BufWriter::new(File::create(path)?),
        &mut StdRng::seed_from_u64(0),
    );
    for time in 0..maps {
        writeln!(
            file,
            "{},{},{time}",
            random_cell(random, maps).join(","),
            random.random::<u32>()
        )?;
    }
    Ok(file.flush()?)
}

async fn load_plait(file: &Path, directory: &Path) -> Result<(Database, f64)> {
    let database = OpenOptions::new()
        .memory_bytes(2 * POOL_BYTES)
        .buffer_pool_bytes(POOL_BYTES)
        .open(directory)?;
    let started = Instant::now();
    Commands::new(&database).insert_file(
        file,
        None,
        &Destination {
            table: "maps",
            layout: MapLayout::ByRow,
            versions: None,
        },
    )?;
    Ok((database, started.elapsed().as_secs_f64()))
}

/// It sorts and trims all at once, which spares it a random write for each map.
fn load_sqlite(file: &Path, path: &Path) -> Result<(Connection, f64)> {
    let connection = Connection::open(path)?;
    connection.execute_batch(&format!(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA cache_size = -{}",
        POOL_BYTES / 1024
    ))?;
    let started = Instant::now();
    connection.execute_batch("BEGIN;
        CREATE TABLE maps (r TEXT, c TEXT, ts INTEGER, value TEXT, PRIMARY KEY (r, c, ts)) WITHOUT ROWID;
        CREATE TEMP TABLE arrived (r TEXT, c TEXT, value TEXT, ts INTEGER)")?;
    let mut insert = connection.prepare("INSERT INTO arrived VALUES (?, ?, ?, ?)")?;
    for line in BufReader::new(File::open(file)?).lines() {
        insert.execute(rusqlite::params_from_iter(line?.split(',')))?;
    }
    drop(insert);
    connection.execute_batch("
        INSERT OR REPLACE INTO maps SELECT r, c, ts, value
            FROM (SELECT *, row_number() OVER (PARTITION BY r, c ORDER BY ts DESC) AS age FROM arrived) WHERE age <= 3;
        COMMIT; PRAGMA wal_checkpoint(TRUNCATE)")?;
    Ok((connection, started.elapsed().as_secs_f64()))
}

fn digest(column: String, time: i64, value: String) -> i64 {
    time + (column.len() + value.len()) as i64
}

async fn read_plait(table: &MapTable, cells: &[[String; 2]], whole_rows: bool) -> Result<i64> {
    let mut sum = 0;
    for [row, column] in cells {
        let maps = if whole_rows {
            table.scan(&MapQuery::new().row(row)).await?
        } else {
            table.get(row, column).await?
        };
        sum += maps
            .into_iter()
            .map(|map| digest(map.column, map.timestamp, map.value))
            .sum::<i64>();
    }
    Ok(sum)
}

fn read_sqlite(connection: &Connection, cells: &[[String; 2]], whole_rows: bool) -> Result<i64> {
    let (rest, labels) = if whole_rows {
        ("ORDER BY c, ts", 1)
    } else {
        ("AND c = ? ORDER BY ts DESC", 2)
    };
    let (mut read, mut sum) = (
        connection.prepare(&format!("SELECT c, ts, value FROM maps WHERE r = ? {rest}"))?,
        0,
    );
    for cell in cells {
        let digests = read.query_map(rusqlite::params_from_iter(&cell[..labels]), |row| {
            Ok(digest(row.get(0)?, row.get(1)?, row.get(2)?))
        })?;
        sum += digests.sum::<rusqlite::Result<i64>>()?;
    }
    Ok(sum)
}

pub async fn speed(setup: &Setup, maps: u64) -> Result<()> {
    let (directory, mut report) = (tempfile::tempdir_in(&setup.directory)?, Report::default());
    let path = |name: &str| directory.path().join(name);
    let file = &path("maps.csv");
    write_file(file, maps / 10)?;
    let (small, tenth) = load_plait(file, &path("tenth")).await?;
    small.close().await?;
    write_file(file, maps)?;
    let ((database, ours), (sqlite, theirs)) = (
        load_plait(file, &path("plait")).await?,
        load_sqlite(file, &path("sqlite"))?,
    );
    report.seconds("load", ours, "SQLite", theirs, Target::AtMost(1.0));
    report.seconds(
        "load",
        ours,
        "Plait, a tenth of the maps",
        tenth,
        Target::AtMost(12.0),
    );

    let connection = database.connect();
    let (table, random) = (connection.map_table("maps")?, &mut StdRng::seed_from_u64(1));
    for (name, whole_rows) in [("read a cell", false), ("scan a row", true)] {
        let mut times = [Vec::new(), Vec::new()];
        for run in 0..=setup.runs {
            let cells: Vec<_> = (0..READS).map(|_| random_cell(random, maps)).collect();
            let started = Instant::now();
            let (ours, middle) = (
                read_plait(&table, &cells, whole_rows).await?,
                Instant::now(),
            );
            let (theirs, seconds) = (
                read_sqlite(&sqlite, &cells, whole_rows)?,
                [middle - started, middle.elapsed()],
            );
            if ours != theirs {
                return Err(format!("{name}: the engines' sums are {ours} and {theirs}").into());
            }
            for (times, seconds) in times.iter_mut().zip(seconds).filter(|_| run > 0) {
                times.push(seconds.as_secs_f64() / READS as f64);
            }
        }
        let [ours, theirs] = times.map(median);
        report.seconds(name, ours, "SQLite", theirs, Target::AtMost(1.0));
    }
    println!("{maps} maps, {}\n\n{report}", setup.describe());
    Ok(database.close().await?)
}
