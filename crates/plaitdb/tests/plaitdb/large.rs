//! Statements that are large for their memory limit or for the stack.

use plaitdb::{Database, OpenOptions};

use crate::support::{number, run};

#[tokio::test(flavor = "multi_thread")]
async fn a_load_larger_than_memory_sorts_its_keys_on_disk() {
    let directory = tempfile::tempdir().unwrap();
    let database = OpenOptions::new()
        .memory_bytes(24 << 20)
        .open(directory.path())
        .unwrap();
    let connection = database.connect();
    run(
        &connection,
        "CREATE TABLE t (id text PRIMARY KEY, padding text)",
    )
    .await;
    let load = "INSERT INTO t SELECT md5(v::text), repeat('x', 100) FROM generate_series(1, 300000) AS series (v)";
    assert_eq!(run(&connection, load).await, 300_000);
    assert_eq!(
        number(&connection, "SELECT sum(length(id)) FROM t").await,
        32 * 300_000
    );
    assert!(database.check().await.is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sort_larger_than_memory_spills() {
    let directory = tempfile::tempdir().unwrap();
    let connection = OpenOptions::new()
        .memory_bytes(32 << 20)
        .threads(1)
        .open(directory.path())
        .unwrap()
        .connect();
    run(&connection, "CREATE TABLE t AS SELECT v, md5(v::text) AS hash FROM generate_series(1, 600000) AS series (v)").await;
    assert_eq!(
        run(
            &connection,
            "CREATE TABLE sorted AS SELECT * FROM t ORDER BY hash"
        )
        .await,
        600_000
    );
}

#[tokio::test]
async fn many_values_may_hold_subqueries() {
    let connection = Database::open_in_memory().unwrap().connect();
    let row = |id: u32| {
        if id.is_multiple_of(100) {
            format!("((SELECT {id}))")
        } else {
            format!("({id})")
        }
    };
    let values: Vec<_> = (1..=3000).map(row).collect();
    run(
        &connection,
        &format!(
            "CREATE TABLE t (id integer PRIMARY KEY); INSERT INTO t VALUES {}",
            values.join(",")
        ),
    )
    .await;
    assert_eq!(
        number(&connection, "SELECT sum(id) FROM t").await,
        3000 * 3001 / 2
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn ten_times_the_buffer_pool_is_rewritten_beside_an_older_snapshot() {
    let directory = tempfile::tempdir().unwrap();
    let database = OpenOptions::new()
        .memory_bytes(32 << 20)
        .buffer_pool_bytes(1 << 20)
        .open(directory.path())
        .unwrap();
    let (writer, reader) = (database.connect(), database.connect());
    run(
        &writer,
        "CREATE TABLE t (id integer PRIMARY KEY, n integer, padding text); CREATE INDEX ON t (n)",
    )
    .await;
    run(&writer, "INSERT INTO t SELECT v, v, repeat(md5(v::text), 8) FROM generate_series(1, 42000) AS series (v)").await;
    let summary = async |connection| {
        let by_scan = number(connection, "SELECT sum(n) + sum(length(padding)) FROM t").await;
        (
            by_scan,
            number(
                connection,
                "SELECT coalesce(sum(id), 0) FROM t WHERE n BETWEEN 100 AND 110",
            )
            .await,
        )
    };
    run(&reader, "BEGIN READ ONLY").await;
    let before = summary(&reader).await;
    for (end, after) in [
        ("ROLLBACK", before),
        ("COMMIT", (before.0 + 2 * 42000, before.1 - 11)),
    ] {
        run(&writer, "BEGIN").await;
        let (count, during) = tokio::join!(
            run(&writer, "UPDATE t SET n = n + 1, padding = padding || '!'"),
            summary(&reader)
        );
        assert_eq!(
            (count, during, summary(&reader).await),
            (42000, before, before)
        );
        run(&writer, &format!("{end}; CHECKPOINT")).await;
        assert_eq!(
            (summary(&reader).await, summary(&writer).await),
            (before, after)
        );
    }
    assert!(database.check().await.is_empty());
}
