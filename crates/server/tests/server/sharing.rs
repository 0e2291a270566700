//! What a connection to a shared directory keeps, and what it reports, when the owner ends.

use futures::{StreamExt, TryStreamExt, stream};
use plaitdb::{OpenOptions, Outcome, ScalarValue, SqlState, TransactionStatus};
use plaitdb_client::Connection;
use plaitdb_server::open_shared;
use tempfile::TempDir;

use crate::support::lines;

async fn owner_and_guest() -> (TempDir, Connection, Connection) {
    let directory = tempfile::tempdir().unwrap();
    let mut owner = open_shared(directory.path(), OpenOptions::new())
        .await
        .unwrap();
    owner
        .execute("CREATE TABLE t (id integer PRIMARY KEY); INSERT INTO t VALUES (1)")
        .await
        .unwrap();
    let guest = open_shared(directory.path(), OpenOptions::new())
        .await
        .unwrap();
    (directory, owner, guest)
}

#[tokio::test]
async fn committed_settings_are_kept() {
    let (_directory, owner, mut guest) = owner_and_guest().await;
    guest
        .execute("SET lock_timeout = '7s'; BEGIN; SET lock_timeout = '8s'; ROLLBACK")
        .await
        .unwrap();
    owner.close().await.unwrap();
    assert_eq!(
        lines(&guest.query("SHOW lock_timeout").await.unwrap()),
        ["7s"]
    );
}

#[tokio::test]
async fn a_lost_transaction_can_be_tried_again_after_a_rollback() {
    let (_directory, owner, mut guest) = owner_and_guest().await;
    guest.execute("BEGIN; DELETE FROM t").await.unwrap();
    owner.close().await.unwrap();
    assert!(
        guest
            .run("INSERT INTO t VALUES (2)")
            .await
            .unwrap_err()
            .is_retryable()
    );
    assert_eq!(guest.transaction_status(), TransactionStatus::Failed);
    assert_eq!(
        guest
            .run("INSERT INTO t VALUES (3)")
            .await
            .unwrap_err()
            .sqlstate(),
        SqlState::IN_FAILED_SQL_TRANSACTION
    );
    guest.execute("ROLLBACK").await.unwrap();
    assert_eq!(lines(&guest.query("SELECT * FROM t").await.unwrap()), ["1"]);
}

#[tokio::test]
async fn a_statement_for_a_lost_temporary_table_does_not_reach_a_stored_one() {
    let (_directory, owner, mut guest) = owner_and_guest().await;
    guest
        .execute("CREATE TEMP TABLE t (id integer)")
        .await
        .unwrap();
    owner.close().await.unwrap();
    assert_eq!(
        guest.run("DELETE FROM t").await.unwrap_err().sqlstate(),
        SqlState::CONNECTION_FAILURE
    );
    assert_eq!(lines(&guest.query("SELECT * FROM t").await.unwrap()), ["1"]);
}

#[tokio::test]
async fn a_statement_that_waits_when_the_owner_ends_runs_once() {
    let (_directory, mut owner, mut guest) = owner_and_guest().await;
    owner
        .execute("BEGIN; UPDATE t SET id = id + 100")
        .await
        .unwrap();
    let waiting = tokio::spawn(async move {
        guest
            .execute("UPDATE t SET id = id + 1; SELECT * FROM t WHERE id = 2")
            .await
    });
    while owner
        .execute("SELECT * FROM plait.locks WHERE NOT granted")
        .await
        .unwrap()
        == 0
    {
        tokio::task::yield_now().await;
    }
    owner.close().await.unwrap();
    assert_eq!(waiting.await.unwrap().unwrap(), 1);
}

#[tokio::test]
async fn settings_follow_savepoints_and_chained_commits() {
    let (_directory, owner, mut guest) = owner_and_guest().await;
    let script = "BEGIN; SET lock_timeout = '7s'; SAVEPOINT s; SET lock_timeout = '8s'; ROLLBACK TO s; COMMIT AND CHAIN;
        SET lock_timeout = '9s'; ROLLBACK";
    guest.execute(script).await.unwrap();
    owner.close().await.unwrap();
    assert_eq!(
        lines(&guest.query("SHOW lock_timeout").await.unwrap()),
        ["7s"]
    );
}

#[tokio::test]
async fn parameters_mean_the_same_here_and_in_another_process() {
    let (_directory, owner, guest) = owner_and_guest().await;
    for mut connection in [guest, owner] {
        connection
            .execute("CREATE OR REPLACE TABLE notes (id integer PRIMARY KEY, day date)")
            .await
            .unwrap();
        let add = "INSERT INTO notes VALUES ($1, $2)";
        let rows = [
            vec![1.into(), ScalarValue::Null],
            vec![2.into(), "2024-02-29".into()],
            vec!["3".into(), ScalarValue::Date32(Some(1))],
        ];
        assert_eq!(connection.execute_many(add, &rows).await.unwrap(), 3);
        let clashing = [
            vec![4.into(), ScalarValue::Null],
            vec![1.into(), ScalarValue::Null],
        ];
        assert_eq!(
            connection
                .execute_many(add, &clashing)
                .await
                .unwrap_err()
                .sqlstate(),
            SqlState::UNIQUE_VIOLATION
        );
        let Outcome::Rows(found) = connection
            .run_with("SELECT * FROM notes WHERE id > $1 ORDER BY id", &[1.into()])
            .await
            .unwrap()
        else {
            panic!("a query has rows");
        };
        assert_eq!(
            lines(&found.try_collect::<Vec<_>>().await.unwrap()),
            ["2|2024-02-29", "3|1970-01-02"]
        );
    }
}

#[tokio::test]
async fn rows_whose_source_fails_or_is_given_up_are_not_stored() {
    let (_directory, mut owner, mut guest) = owner_and_guest().await;
    let batch = owner
        .query("SELECT id + 1 AS id FROM t")
        .await
        .unwrap()
        .remove(0);
    for connection in [&mut guest, &mut owner] {
        let failing = stream::iter([
            Ok(batch.clone()),
            Err(SqlState::IO_ERROR.error("the source has failed")),
        ]);
        let error = connection
            .append("t", batch.schema(), failing)
            .await
            .unwrap_err();
        assert_eq!(error.sqlstate(), SqlState::IO_ERROR);
        let endless = stream::iter([Ok(batch.clone())]).chain(stream::pending());
        let patience = std::time::Duration::from_millis(300);
        assert!(
            tokio::time::timeout(patience, connection.append("t", batch.schema(), endless))
                .await
                .is_err()
        );
        assert_eq!(
            lines(&connection.query("SELECT * FROM t").await.unwrap()),
            ["1"]
        );
    }
    assert_eq!(
        guest
            .append("t", batch.schema(), stream::iter([Ok(batch)]))
            .await
            .unwrap(),
        1
    );
}

#[tokio::test]
async fn a_database_whose_directory_was_removed_leaves_its_successor_alone() {
    let (directory, mut old, guest) = owner_and_guest().await;
    guest.close().await.unwrap();
    old.execute("INSERT INTO t VALUES (2)").await.unwrap();
    std::fs::remove_dir_all(directory.path()).unwrap();
    let open = || open_shared(directory.path(), OpenOptions::new());
    let mut new = open().await.unwrap();
    new.execute("CREATE TABLE u AS SELECT 7 AS n")
        .await
        .unwrap();
    old.close().await.unwrap();
    assert_eq!(
        lines(
            &open()
                .await
                .unwrap()
                .query("SELECT * FROM u")
                .await
                .unwrap()
        ),
        ["7"]
    );
    new.close().await.unwrap();
    let reopened = plaitdb::Database::open(directory.path()).unwrap();
    assert!(reopened.check().await.is_empty());
    assert_eq!(
        lines(&reopened.connect().query("SELECT * FROM u").await.unwrap()),
        ["7"]
    );
}
