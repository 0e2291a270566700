//! Map tables in SQL.

use plaitdb::{Connection, Database};

use crate::support::{rows, run};
use crate::workers::fresh_database;

async fn fill(connection: &Connection) {
    run(connection, "CREATE MAP TABLE t WITH (versions = 2, layout = 3);
        INSERT INTO t VALUES ('a', 'x', 1, 'old'), ('a', 'x', 5, 'new'), ('a', 'x', 3, 'first'), ('a', 'x', 3, 'second'), ('', 'y', 4, '')").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn versions_are_chosen_joined_and_rolled_back_with_other_tables() {
    let database = fresh_database();
    let connection = &database.connect();
    fill(connection).await;
    assert_eq!(
        rows(connection, "SELECT * FROM t ORDER BY ts DESC").await,
        ["a|x|5|new", "|y|4|", "a|x|3|second"]
    );
    assert_eq!(
        rows(connection, "SELECT * FROM latest(t) ORDER BY 1").await,
        ["|y|4|", "a|x|5|new"]
    );
    assert_eq!(
        rows(connection, "SELECT t.value FROM as_of(t, 1 + 2)").await,
        ["second"]
    );
    assert!(
        rows(
            connection,
            "SELECT * FROM latest('t') WHERE value = 'second'"
        )
        .await
        .is_empty()
    );
    assert_eq!(rows(connection, "SELECT count(*) FROM t").await, ["3"]);

    run(connection, "CREATE TABLE names (label text PRIMARY KEY, name text); CREATE VIEW current AS SELECT * FROM latest(t)").await;
    run(connection, "BEGIN; INSERT INTO names VALUES ('a', 'Aa'); INSERT INTO t SELECT row_label, column_label, ts + 10, value || '!' FROM t").await;
    assert_eq!(
        rows(
            connection,
            "SELECT name, ts, value FROM names JOIN current ON label = row_label"
        )
        .await,
        ["Aa|15|new!"]
    );
    run(connection, "ROLLBACK").await;
    assert_eq!(
        rows(
            connection,
            "DELETE FROM t WHERE row_label = 'a' AND ts > 3 RETURNING value"
        )
        .await,
        ["new"]
    );
    assert_eq!(
        rows(
            connection,
            "SELECT value FROM current WHERE row_label = 'a'"
        )
        .await,
        ["second"]
    );
    run(connection, "TRUNCATE t").await;
    assert!(rows(connection, "SELECT * FROM t").await.is_empty());
    run(connection, "INSERT INTO t SELECT 'r' || i % 100, 'c' || i % 7, i, 'v' FROM generate_series(1, 20000) s (i)").await;
    assert_eq!(
        rows(connection, "SELECT count(*), min(ts) FROM t").await,
        ["1400|18601"]
    );
    run(connection, "ANALYZE; DROP TABLE t CASCADE").await;
    assert!(database.check().await.is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn filters_and_order_are_done_by_the_scan() {
    let database = Database::open_in_memory().unwrap();
    let connection = &database.connect();
    fill(connection).await;
    let plan = rows(
        connection,
        "EXPLAIN SELECT * FROM t WHERE row_label > 'a' AND value = 'v' ORDER BY column_label, ts",
    )
    .await
    .concat();
    assert!(
        plan.contains("PlaitMapScan") && !plan.contains("SortExec") && !plan.contains("FilterExec"),
        "{plan}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_snapshot_cannot_write_a_cell_that_has_changed() {
    let database = fresh_database();
    let (one, other) = (&database.connect(), &database.connect());
    fill(one).await;
    run(
        one,
        "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT * FROM t",
    )
    .await;
    run(other, "INSERT INTO t VALUES ('a', 'x', 9, 'later')").await;
    assert_eq!(rows(one, "SELECT max(ts) FROM t").await, ["5"]);
    assert_eq!(
        one.execute("INSERT INTO t VALUES ('a', 'x', 7, 'mine')")
            .await
            .unwrap_err()
            .sqlstate()
            .code(),
        "40001"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn what_cannot_be_done_is_refused() {
    let database = fresh_database();
    let connection = &database.connect();
    fill(connection).await;
    for (sql, code) in [
        ("CREATE MAP TABLE t", "42P07"),
        ("CREATE MAP TABLE u WITH (versions = 0)", "22023"),
        ("CREATE MAP TABLE u WITH (layout = 6)", "22023"),
        ("SET plait.map_layout = 6", "22023"),
        (
            "INSERT INTO t VALUES ('b', 'x', 1, 'v'), ('b', NULL, 1, 'v')",
            "23502",
        ),
        (
            "INSERT INTO t VALUES (repeat('b', 2000), 'x', 1, 'v')",
            "54000",
        ),
        (
            "INSERT INTO t VALUES ('b', 'x', 1, 'v') ON CONFLICT DO NOTHING",
            "0A000",
        ),
        ("UPDATE t SET value = 'v'", "0A000"),
        ("SELECT * FROM t FOR UPDATE", "0A000"),
        ("CREATE INDEX ON t (value)", "0A000"),
        ("ALTER TABLE t DROP COLUMN value", "0A000"),
        (
            "CREATE BLEND b ON t (ts) PATH (JOIN t AS u USING (ts))",
            "0A000",
        ),
    ] {
        let error = connection.execute(sql).await.expect_err(sql);
        assert_eq!(error.sqlstate().code(), code, "{sql}: {error}");
    }
    assert_eq!(rows(connection, "SELECT count(*) FROM t").await, ["3"]);
    run(connection, "CREATE TABLE plain (a text)").await;
    assert_eq!(
        connection.map_table("plain").unwrap_err().sqlstate().code(),
        "42809"
    );
}
