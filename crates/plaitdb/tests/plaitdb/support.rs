use std::path::{Path, PathBuf};

use plaitdb::datafusion::arrow::array::RecordBatch;
use plaitdb::datafusion::prelude::SessionContext;
use plaitdb::{Connection, Error, TextFormatter};

pub fn repository() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../.."))
}

/// A path among the public test files that lie beside the repository, if they are there.
pub fn shared(path: &str) -> Option<PathBuf> {
    let path = repository().join("../shared").join(path);
    if !path.exists() {
        eprintln!("skipped: {} is absent", path.display());
    }
    path.exists().then_some(path)
}

pub fn cells(batches: &[RecordBatch]) -> Vec<Vec<Option<String>>> {
    let mut rows = Vec::new();
    for batch in batches {
        let columns: Vec<_> = batch
            .columns()
            .iter()
            .map(|column| TextFormatter::new(column).unwrap())
            .collect();
        rows.extend((0..batch.num_rows()).map(|row| {
            columns
                .iter()
                .map(|column| column.text(row).unwrap())
                .collect()
        }));
    }
    rows
}

/// Each row as its values with bars between.
pub fn lines(batches: &[RecordBatch]) -> Vec<String> {
    let line = |row: Vec<Option<String>>| {
        row.into_iter()
            .map(|value| value.unwrap_or("NULL".into()))
            .collect::<Vec<_>>()
            .join("|")
    };
    cells(batches).into_iter().map(line).collect()
}

pub async fn rows(connection: &Connection, sql: &str) -> Vec<String> {
    lines(
        &connection
            .query(sql)
            .await
            .unwrap_or_else(|error| panic!("{sql}: {error}")),
    )
}

pub async fn number(connection: &Connection, sql: &str) -> i64 {
    rows(connection, sql).await[0].parse().unwrap()
}

pub async fn run(connection: &Connection, sql: &str) -> u64 {
    connection
        .execute(sql)
        .await
        .unwrap_or_else(|error| panic!("{sql}: {error}"))
}

/// Runs `sql` the way any DataFusion user would.
pub async fn plain(context: &SessionContext, sql: &str) -> Result<Vec<String>, Error> {
    Ok(lines(&context.sql(sql).await?.collect().await?))
}

/// The first `count` seeds, or the range that `PLAIT_SEEDS` gives, such as `100..500`.
pub fn seeds(count: u64) -> std::ops::Range<u64> {
    let Ok(range) = std::env::var("PLAIT_SEEDS") else {
        return 0..count;
    };
    let (first, end) = range.split_once("..").unwrap();
    first.parse().unwrap()..end.parse().unwrap()
}
