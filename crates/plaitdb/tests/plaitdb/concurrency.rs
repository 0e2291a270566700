//! Statements beside each other: snapshots, turns, cancelling, closing.

use std::time::Duration;

use futures::TryStreamExt;
use plaitdb::{Database, OpenOptions, Outcome, SqlState};

use crate::support::{lines, number, plain, rows, run};
use crate::workers::fresh_database;

#[tokio::test(flavor = "multi_thread")]
async fn writers_lose_no_update_and_readers_see_whole_statements() {
    let database = fresh_database();
    let connection = database.connect();
    run(&connection, "CREATE TABLE accounts (id integer PRIMARY KEY, balance integer); INSERT INTO accounts VALUES (1, 0), (2, 0)").await;
    let transfer = "UPDATE accounts SET balance = balance + CASE id WHEN 1 THEN -1 ELSE 1 END";
    let mut writers = tokio::task::JoinSet::new();
    for writer in 0..4 {
        let connection = database.connect();
        writers.spawn(async move {
            for round in 0..25 {
                match writer {
                    0 => _ = plain(connection.session_context(), transfer).await.unwrap(),
                    1 if round % 3 == 0 => {
                        _ = run(&connection, &format!("{transfer}; VACUUM")).await
                    }
                    _ => _ = run(&connection, transfer).await,
                }
            }
        });
    }
    let two_scans =
        "SELECT (SELECT balance FROM accounts WHERE id = 1) + balance FROM accounts WHERE id = 2";
    while !writers.is_empty() {
        assert_eq!(number(&connection, two_scans).await, 0);
        assert_eq!(
            plain(connection.session_context(), two_scans)
                .await
                .unwrap(),
            ["0"]
        );
        writers.try_join_next().transpose().unwrap();
    }
    assert_eq!(
        number(&connection, "SELECT max(balance) FROM accounts").await,
        100
    );
}

#[tokio::test]
async fn an_open_query_keeps_its_rows_and_holds_nobody_up() {
    let connection = fresh_database().connect();
    run(&connection, "CREATE TABLE t AS SELECT v FROM generate_series(1, 20000) AS series (v); INSERT INTO t VALUES (0)").await;
    let Ok(Outcome::Rows(open)) = connection.run("SELECT count(*), sum(v) FROM t").await else {
        panic!()
    };
    run(
        &connection,
        "UPDATE t SET v = 1; VACUUM; DROP TABLE t; CHECKPOINT",
    )
    .await;
    assert_eq!(
        lines(&open.try_collect::<Vec<_>>().await.unwrap()),
        ["20001|200010000"]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cancelled_or_dropped_statement_changes_nothing() {
    let directory = tempfile::tempdir().unwrap();
    let database = Database::open(directory.path()).unwrap();
    let connection = database.connect();
    run(
        &connection,
        "CREATE TABLE t (id bigint PRIMARY KEY); INSERT INTO t VALUES (0)",
    )
    .await;
    let endless = "INSERT INTO t SELECT * FROM generate_series(1, 100000000000)";
    let monitor = connection.monitor();
    let once_under_way = async || {
        while monitor.progress().rows_done == 0 {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };

    let (outcome, ()) = tokio::join!(biased; connection.execute(endless), async {
        once_under_way().await;
        monitor.cancel();
    });
    assert_eq!(outcome.unwrap_err().sqlstate(), SqlState::QUERY_CANCELED);
    tokio::select! {
        biased;
        _ = connection.execute(endless) => panic!("the load cannot end"),
        () = once_under_way() => {}
    }
    run(&connection, "INSERT INTO t VALUES (1)").await;
    assert_eq!(rows(&connection, "SELECT * FROM t").await, ["0", "1"]);
    assert!(database.check().await.is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_database_is_locked_exactly_while_it_is_open() {
    let directory = tempfile::tempdir().unwrap();
    let database = Database::open(directory.path()).unwrap();
    let connection = database.connect();
    let refusal = Database::open(directory.path()).unwrap_err();
    assert!(
        refusal.message().contains(&std::process::id().to_string()),
        "{refusal}"
    );

    database.close().await.unwrap();
    let late = connection
        .execute("CREATE TABLE t (a integer)")
        .await
        .unwrap_err();
    assert_eq!(late.sqlstate(), SqlState::CONNECTION_DOES_NOT_EXIST);
    drop(Database::open(directory.path()).unwrap());
    OpenOptions::new()
        .create(false)
        .open(directory.path())
        .unwrap();
    assert!(
        OpenOptions::new()
            .create(false)
            .open(directory.path().join("absent"))
            .is_err()
    );
}
