//! Fills each engine from the same files.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::time::Instant;

use plaitdb::OpenOptions;

use super::data::{INDEXES, TABLES, csv_file};

use crate::Result;
use crate::loading::literal;
use crate::postgres::Postgres;

const BLENDS: &str = "
    CREATE BLEND movie_page ON movies
        PATH (JOIN ratings ON ratings.movieid = movies.id)
        PATH (JOIN directed ON directed.movieid = movies.id JOIN directors ON directors.id = directed.directorid)
        PATH (JOIN acted ON acted.movieid = movies.id JOIN actors ON actors.id = acted.actorid);
    CREATE BLEND actor_page ON actors
        PATH (JOIN acted ON acted.actorid = actors.id JOIN movies ON movies.id = acted.movieid)";

/// All that a page shows, in the order of its key. A row has one kind of related row, so that they do not multiply.
const VIEWS: &str = "
    CREATE MATERIALIZED VIEW movie_view AS
        SELECT movies.*, related.kind, related.a, related.b, related.role, related.name, related.gender FROM movies LEFT JOIN (
            SELECT movieid, 1 AS kind, stars AS a, votes AS b, NULL AS role, NULL AS name, NULL AS gender FROM ratings
            UNION ALL SELECT movieid, 2, actorid, NULL, role, name, gender FROM acted JOIN actors ON id = actorid
            UNION ALL SELECT movieid, 3, directorid, NULL, NULL, name, NULL FROM directed JOIN directors ON id = directorid
        ) related ON movieid = id ORDER BY id;
    CREATE MATERIALIZED VIEW actor_view AS
        SELECT actors.*, movieid, role, title, year FROM actors LEFT JOIN (acted JOIN movies ON movies.id = movieid) ON actorid = actors.id ORDER BY actors.id;
    CREATE INDEX ON movie_view (id);
    CREATE INDEX ON actor_view (id)";

fn tables() -> String {
    TABLES
        .map(|(table, columns)| format!("CREATE TABLE {table} ({columns});"))
        .concat()
}

fn indexes() -> String {
    INDEXES
        .map(|(table, column)| format!("CREATE INDEX {table}_{column} ON {table} ({column});"))
        .concat()
}

fn copies(files: &Path) -> String {
    TABLES
        .map(|(table, _)| {
            format!(
                "COPY {table} FROM {} (FORMAT csv);",
                literal(&csv_file(files, table))
            )
        })
        .concat()
}

pub async fn plait(files: &Path, directory: &Path, has_blends: bool) -> Result<()> {
    let database = OpenOptions::new().open(directory)?;
    let connection = database.connect();
    connection
        .execute(&[tables(), copies(files), indexes()].concat())
        .await?;
    if has_blends {
        let started = Instant::now();
        connection.execute(BLENDS).await?;
        eprintln!("Built both blends in {:.1?}", started.elapsed());
    }
    Ok(database.close().await?)
}

pub async fn postgres(files: &Path, server: &Postgres) -> Result<()> {
    let client = server.start(1 << 30).await?;
    client
        .batch_execute(&[tables(), copies(files), indexes(), VIEWS.to_owned()].concat())
        .await?;
    client.batch_execute("VACUUM (FREEZE, ANALYZE)").await?;
    server.stop()
}

pub fn sqlite(files: &Path, path: &Path) -> Result<()> {
    let connection = rusqlite::Connection::open(path)?;
    connection.execute_batch(&format!(
        "PRAGMA cache_size = -1000000; BEGIN; {}",
        tables()
    ))?;
    for (table, columns) in TABLES {
        let mut insert = connection.prepare(&format!(
            "INSERT INTO {table} VALUES ({})",
            vec!["?"; columns.split(',').count()].join(", ")
        ))?;
        for line in BufReader::new(std::fs::File::open(csv_file(files, table))?).lines() {
            insert.execute(rusqlite::params_from_iter(line?.split(',')))?;
        }
    }
    Ok(connection.execute_batch(&format!(
        "{} COMMIT; ANALYZE; PRAGMA journal_mode = WAL",
        indexes()
    ))?)
}
