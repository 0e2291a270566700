//! What a connection to a shared directory keeps, and what it reports, when the owner ends.

use plaitdb::{OpenOptions, SqlState, TransactionStatus};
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
