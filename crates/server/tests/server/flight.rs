//! Flight SQL through Arrow's Rust client and through Plait's own.

use std::time::Duration;

use arrow_flight::FlightInfo;
use arrow_flight::sql::client::FlightSqlServiceClient;
use arrow_flight::sql::{CommandGetImportedKeys, CommandGetPrimaryKeys};
use futures::TryStreamExt;
use plaitdb::{SqlState, TransactionStatus};
use plaitdb_server::ServerOptions;
use tonic::transport::{Channel, Endpoint};

use crate::support::{Served, lines, serve};

type Client = FlightSqlServiceClient<Channel>;

async fn dial(served: &Served) -> Client {
    let endpoint = Endpoint::from_shared(format!(
        "http://{}",
        served.server.flight_address().unwrap()
    ))
    .unwrap();
    FlightSqlServiceClient::new(endpoint.connect().await.unwrap())
}

async fn log_in(served: &Served) -> Client {
    let mut client = dial(served).await;
    client.handshake("admin", &served.password).await.unwrap();
    client
}

async fn fetch(client: &mut Client, info: FlightInfo) -> Vec<String> {
    let batches = client
        .do_get(info.endpoint[0].ticket.clone().unwrap())
        .await
        .unwrap();
    lines(&batches.try_collect::<Vec<_>>().await.unwrap())
}

#[tokio::test]
async fn keys_are_listed() {
    let served = serve(ServerOptions::new()).await;
    let mut client = log_in(&served).await;
    let script = "CREATE TABLE p (a integer, b integer, PRIMARY KEY (b, a)); CREATE TABLE c (x integer, y integer, FOREIGN KEY (x, y) REFERENCES p ON DELETE CASCADE)";
    client
        .execute_update(script.to_owned(), None)
        .await
        .unwrap();
    let info = client
        .get_primary_keys(CommandGetPrimaryKeys {
            table: "p".to_owned(),
            ..Default::default()
        })
        .await
        .unwrap();
    assert_eq!(
        fetch(&mut client, info).await,
        ["plait|public|p|b|p_pkey|1", "plait|public|p|a|p_pkey|2"]
    );
    let info = client
        .get_imported_keys(CommandGetImportedKeys {
            table: "c".to_owned(),
            ..Default::default()
        })
        .await
        .unwrap();
    assert_eq!(
        fetch(&mut client, info).await[1],
        "plait|public|p|a|plait|public|c|y|2|c_x_y_fkey|p_pkey|3|0"
    );
}

#[tokio::test]
async fn a_token_outlives_its_socket_but_its_transaction_does_not() {
    let served = serve(ServerOptions::new()).await;
    let (mut first, other) = (log_in(&served).await, served.database.connect());
    first
        .execute_update(
            "CREATE TABLE t (id integer PRIMARY KEY); BEGIN; INSERT INTO t VALUES (1)".to_owned(),
            None,
        )
        .await
        .unwrap();
    let token = first.token().unwrap().clone();
    drop(first);
    // This waits for the rollback.
    other.execute("INSERT INTO t VALUES (1)").await.unwrap();

    let mut second = dial(&served).await;
    second.set_token(token);
    for expected in ["40001", "25P02"] {
        let error = second
            .execute_update("INSERT INTO t VALUES (2)".to_owned(), None)
            .await
            .unwrap_err();
        assert!(error.to_string().contains(expected), "{error}");
    }
    assert_eq!(
        second
            .execute_update("ROLLBACK; DELETE FROM t".to_owned(), None)
            .await
            .unwrap(),
        1
    );
}

#[tokio::test]
async fn an_idle_transaction_is_rolled_back_and_stays_failed() {
    let served = serve(
        ServerOptions::new().idle_in_transaction_session_timeout(Some(Duration::from_secs(1))),
    )
    .await;
    let mut idle = served.remote().await;
    idle.execute("CREATE TABLE t (id integer PRIMARY KEY); BEGIN; INSERT INTO t VALUES (1)")
        .await
        .unwrap();
    served
        .database
        .connect()
        .execute("INSERT INTO t VALUES (1)")
        .await
        .unwrap();
    assert_eq!(
        idle.execute("INSERT INTO t VALUES (2)")
            .await
            .unwrap_err()
            .sqlstate(),
        SqlState::IDLE_IN_TRANSACTION_SESSION_TIMEOUT
    );
    assert_eq!(idle.transaction_status(), TransactionStatus::Failed);
    assert_eq!(idle.execute("COMMIT; SELECT * FROM t").await.unwrap(), 1);
}

#[tokio::test]
async fn limits_refuse_by_name() {
    let served = serve(
        ServerOptions::new()
            .max_connections(1)
            .max_message_bytes(10_000),
    )
    .await;
    let mut only = served.remote().await;
    assert_eq!(
        only.run(&format!("SELECT '{}'", "x".repeat(20_000)))
            .await
            .unwrap_err()
            .sqlstate(),
        SqlState::PROGRAM_LIMIT_EXCEEDED
    );
    let refusal = dial(&served)
        .await
        .handshake("admin", &served.password)
        .await
        .unwrap_err();
    assert!(refusal.to_string().contains("53300"), "{refusal}");
    only.close().await.unwrap();
    assert_eq!(served.remote().await.execute("SELECT 1").await.unwrap(), 1);
    assert!(served.directory.path().join("socket").exists());
}

#[tokio::test]
async fn a_remote_statement_can_be_cancelled_and_errors_keep_their_parts() {
    let served = serve(ServerOptions::new()).await;
    let mut remote = served.remote().await;
    let monitor = remote.monitor();
    let cancelling = tokio::spawn(async move {
        loop {
            tokio::time::sleep(Duration::from_millis(100)).await;
            monitor.cancel();
        }
    });
    let endless = "SELECT sum(n % 7) FROM generate_series(1, 1000000000000) AS s (n)";
    assert_eq!(
        remote.query(endless).await.unwrap_err().sqlstate(),
        SqlState::QUERY_CANCELED
    );
    cancelling.abort();

    let (mut remote, wrong) = (served.remote().await, "SELECT 1,\n  missing");
    let (theirs, ours) = (
        remote.query(wrong).await.unwrap_err(),
        served.database.connect().query(wrong).await.unwrap_err(),
    );
    assert_eq!(
        (theirs.sqlstate(), theirs.to_string(), theirs.position()),
        (ours.sqlstate(), ours.to_string(), Some((2, 3)))
    );
}
