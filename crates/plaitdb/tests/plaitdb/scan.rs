//! The scan against an oracle: the same rows in a DataFusion memory table, which filters nothing early.

use std::sync::Arc;

use plaitdb::datafusion::datasource::MemTable;
use plaitdb::{Connection, OpenOptions};
use rand::prelude::*;

use crate::support::{number, rows, run};

const COLUMNS: &str = "v AS id, (v / 900)::integer AS rising, CASE WHEN v % 11 > 0 THEN (v * 7919 % 50 - 20)::smallint END AS small,
    CASE WHEN v < 9000 THEN NULL ELSE (v * 104729 % 100000 / 100.0)::numeric(12,2) END AS price,
    CASE v % 97 WHEN 0 THEN 'NaN'::float8 WHEN 1 THEN NULL ELSE (v / 50)::float8 END AS level,
    DATE '2020-01-01' + (v % 400)::integer AS day, v % 3 = 0 AS flag,
    CASE WHEN v % 13 > 0 THEN 'kind ' || v % 6 END AS kind, 'a note of some length, number ' || v AS note";

/// Segments with deleted rows, and heap rows, in `stored`; the same rows in `oracle`.
async fn subject() -> Connection {
    let connection = OpenOptions::new()
        .threads(2)
        .open(":memory:")
        .unwrap()
        .connect();
    let rows_from = |low: u32, high: u32| {
        format!("SELECT {COLUMNS} FROM generate_series({low}, {high}) AS series (v)")
    };
    run(
        &connection,
        &format!("CREATE TABLE stored AS {}", rows_from(0, 19_999)),
    )
    .await;
    run(
        &connection,
        &format!("INSERT INTO stored {}", rows_from(20_000, 29_999)),
    )
    .await;
    run(
        &connection,
        &format!("INSERT INTO stored {}", rows_from(30_000, 31_000)),
    )
    .await;
    run(&connection, "DELETE FROM stored WHERE id % 17 = 0; UPDATE stored SET rising = 500, kind = 'moved' WHERE id % 1001 = 0").await;
    let batches = connection.query("SELECT * FROM stored").await.unwrap();
    let oracle = MemTable::try_new(batches[0].schema(), vec![batches]).unwrap();
    connection
        .session_context()
        .register_table("oracle", Arc::new(oracle))
        .unwrap();
    connection
}

fn condition(random: &mut StdRng, depth: u32) -> String {
    if depth > 0 && random.random_bool(0.6) {
        let (left, right) = (condition(random, depth - 1), condition(random, depth - 1));
        return match random.random_range(0..5) {
            0 => format!("NOT ({left})"),
            1 => format!("({left} OR {right})"),
            _ => format!("{left} AND {right}"),
        };
    }
    let (column, values): (_, &[&str]) = *[
        (
            "id",
            &[
                "-1",
                "0",
                "8191",
                "8192",
                "20000",
                "30500",
                "99999999999",
                "8191.5",
            ][..],
        ),
        ("rising", &["0", "9", "22", "34", "500", "NULL"]),
        ("small", &["-21", "-20", "0", "29", "40000"]),
        ("price", &["0", "0.005", "499.99", "999.99", "1e9"]),
        ("level", &["0", "163.5", "600", "1e9", "'NaN'::float8"]),
        (
            "day",
            &[
                "'2019-12-31'",
                "'2020-01-01'",
                "DATE '2020-07-04'",
                "'2021-02-03'",
            ],
        ),
        ("flag", &["true", "false"]),
        ("kind", &["''", "'kind 0'", "'kind 5'", "'moved'", "'z'"]),
        (
            "note",
            &[
                "'a'",
                "'a note of some length, number 25001'",
                "'a note of some length, number 3'",
            ],
        ),
    ]
    .choose(random)
    .unwrap();
    let [one, other] = [0; 2].map(|_| *values.choose(random).unwrap());
    match random.random_range(0..12) {
        0 => format!("{column} IS NULL"),
        1 => format!("{column} IS NOT NULL"),
        2 => format!("{column} BETWEEN {one} AND {other}"),
        3 => format!("{column} IN ({})", values.join(", ")),
        4 => format!("CASE WHEN {column} IS NULL THEN {one} ELSE {column} END = {other}"),
        5 => format!("{column} IS DISTINCT FROM {one}"),
        6 => [
            "kind LIKE '%3'",
            "note NOT LIKE '%1%1%'",
            "small < rising",
            "id % 5 = 1",
        ]
        .choose(random)
        .unwrap()
        .to_string(),
        7 => format!("{one} > {column}"),
        _ => format!(
            "{column} {} {one}",
            ["=", "<>", "<", "<=", ">", ">="].choose(random).unwrap()
        ),
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn filters_joins_and_top_k_agree_with_a_memory_table() {
    let connection = subject().await;
    for seed in 0..240 {
        let random = &mut StdRng::seed_from_u64(seed);
        let (filter, other) = (condition(random, 2), condition(random, 1));
        let key = ["id", "price", "note"].choose(random).unwrap();
        let order = [
            "small",
            "level DESC",
            "kind DESC NULLS LAST",
            "price NULLS FIRST",
            "rising DESC",
        ]
        .choose(random)
        .unwrap();
        let join = ["JOIN", "LEFT JOIN", "RIGHT JOIN"].choose(random).unwrap();
        let query = match seed % 6 {
            0 => format!("SELECT id, note FROM $t WHERE {filter} ORDER BY {order}, id LIMIT 7"),
            1 => format!(
                "SELECT count(*), sum(a.id), sum(b.id) FROM (SELECT * FROM $t WHERE {filter} AND id % 40 = 1) a
                 {join} (SELECT * FROM $t WHERE {other}) b ON a.{key} = b.{key}"
            ),
            2 => format!("SELECT min(price), max(rising), max(id + 1), min(level) FROM $t WHERE {filter}"),
            _ => format!("SELECT count(*), sum(id), sum(price), max(note), count(kind) FROM $t WHERE {filter}"),
        };
        let found = rows(&connection, &query.replace("$t", "stored")).await;
        assert_eq!(
            found,
            rows(&connection, &query.replace("$t", "oracle")).await,
            "seed {seed}: {query}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_join_filter_never_lands_on_another_column_of_the_same_name() {
    let connection = subject().await;
    for join in ["JOIN", "LEFT JOIN"] {
        let query = format!(
            "SELECT count(*), sum(pair.first) FROM (SELECT id FROM $t WHERE id IN (1001, 2002, 3003)) pick
             JOIN (SELECT a.id AS first, b.id AS second FROM $t a {join} $t b ON b.id = a.id + 1000) pair ON pair.second = pick.id"
        );
        assert_eq!(
            rows(&connection, &query.replace("$t", "stored")).await,
            ["3|3006"]
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn each_step_of_a_recursive_query_scans_afresh() {
    let connection = subject().await;
    let query = "WITH RECURSIVE walk (at) AS (SELECT 1::bigint UNION ALL SELECT id * 2 FROM walk JOIN stored ON id = at) SELECT max(at) FROM walk";
    assert_eq!(number(&connection, query).await, 32768);
}

#[tokio::test(flavor = "multi_thread")]
async fn only_the_chunks_that_can_match_are_read() {
    let directory = tempfile::tempdir().unwrap();
    let create = "CREATE TABLE wide AS SELECT v AS id, v * 7919 % 100003 AS noise FROM generate_series(1, 1200000) AS series (v);
                  CREATE TABLE few AS SELECT 300000 + v AS id FROM generate_series(1, 5) AS series (v)";
    run(
        &OpenOptions::new()
            .threads(1)
            .open(directory.path())
            .unwrap()
            .connect(),
        create,
    )
    .await;
    let bytes_read = async |query: &str| {
        let options = OpenOptions::new().buffer_pool_bytes(1 << 20);
        let connection = options.open(directory.path()).unwrap().connect();
        let counter = "SELECT value FROM plait.counters WHERE name = 'segment_bytes_read'";
        // The planner's sample is taken once, and its chunks do not stay in so small a pool.
        run(&connection, "ANALYZE").await;
        let before = number(&connection, counter).await;
        run(&connection, query).await;
        number(&connection, counter).await - before
    };
    let everything = bytes_read("SELECT sum(noise), sum(id) FROM wide").await;
    assert!(
        bytes_read("SELECT sum(noise) FROM wide WHERE id BETWEEN 200000 AND 200100").await
            < everything / 10
    );
    assert!(bytes_read("SELECT sum(noise) FROM wide JOIN few USING (id)").await < everything / 10);
}

#[tokio::test(flavor = "multi_thread")]
async fn one_extreme_does_not_filter_the_rows_of_another() {
    let connection = OpenOptions::new()
        .threads(2)
        .open(":memory:")
        .unwrap()
        .connect();
    let create = "CREATE TABLE t AS SELECT v AS id, CASE WHEN v > 150000 THEN v END AS late FROM generate_series(1, 200000) AS series (v)";
    run(&connection, create).await;
    assert_eq!(
        rows(&connection, "SELECT min(id), max(id + 1) FROM t").await,
        ["1|200001"]
    );
    assert_eq!(
        rows(&connection, "SELECT min(id), max(late) FROM t").await,
        ["1|200000"]
    );
}
