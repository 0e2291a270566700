//! Attached PostgreSQL servers. Databases of one real server stand for several servers.

mod answers;
mod attaching;
mod connections;
mod pushdown;
mod types;

use plaitdb::{Connection, Database, Error};
use tokio_postgres::Client;

use crate::postgres::Postgres;
use crate::support::{number, rows, run};

/// Where a table's rows are put.
#[derive(Clone, Copy)]
pub enum Spread<'a> {
    Randomly,
    Replicated,
    By(&'a str),
}

pub fn url(server: &Postgres, database: &str) -> String {
    format!("postgresql://tester@{}", server.name_of(database))
}

/// Divides the rows of `whole`, to which nobody is connected, among new databases. Returns what attaches them as `shop`.
pub async fn scatter(
    server: &Postgres,
    whole: &str,
    count: usize,
    tables: &[(&str, Spread<'_>)],
) -> String {
    let (maker, mut urls) = (server.connect_to("postgres").await, Vec::new());
    let series: i64 = maker
        .query_one("SELECT count(*) FROM pg_database", &[])
        .await
        .unwrap()
        .get(0);
    for part in 0..count {
        let name = format!("{whole}_{series}_{part}");
        maker
            .batch_execute(&format!(
                "CREATE DATABASE {name} TEMPLATE {whole} STRATEGY FILE_COPY"
            ))
            .await
            .unwrap();
        let client = server.connect_to(&name).await;
        for (table, spread) in tables {
            let key = match spread {
                Spread::Randomly => "ctid",
                Spread::By(column) => column,
                Spread::Replicated => continue,
            };
            let others = format!(
                "DELETE FROM {table} WHERE abs(hashtext(coalesce({key}::text, '')) % {count}) <> {part}"
            );
            client.batch_execute(&others).await.unwrap();
        }
        client
            .batch_execute(&format!(
                "ANALYZE {}",
                Vec::from_iter(tables.iter().map(|(table, _)| *table)).join(", ")
            ))
            .await
            .unwrap();
        urls.push(format!("'{}'", url(server, &name)));
    }
    let (mut replicated, mut colocated) = (Vec::new(), Vec::new());
    for (table, spread) in tables {
        match spread {
            Spread::Randomly => {}
            Spread::Replicated => replicated.push(table.to_string()),
            Spread::By(column) => colocated.push(format!("{table} ({column})")),
        }
    }
    let clauses = [("REPLICATED", replicated), ("COLOCATED", colocated)]
        .into_iter()
        .filter(|(_, items)| !items.is_empty());
    let clauses: String = clauses
        .map(|(word, items)| format!(" {word} ({})", items.join(", ")))
        .collect();
    format!("ATTACH POSTGRES {} AS shop{clauses}", urls.join(", "))
}

/// A server whose database `one` is made by `script` and attached as `shop`.
async fn attached(script: &str) -> (Postgres, Client, Connection) {
    let server = Postgres::start();
    let client = server.connect("one").await;
    client.batch_execute(script).await.unwrap();
    let connection = Database::open_in_memory().unwrap().connect();
    run(
        &connection,
        &format!(
            "ATTACH POSTGRES '{}' AS shop; SET search_path = public, shop",
            url(&server, "one")
        ),
    )
    .await;
    (server, client, connection)
}

async fn failure(connection: &Connection, sql: &str) -> Error {
    connection.query(sql).await.expect_err(sql)
}

/// The query fails, and its message has all these parts.
async fn assert_fails(connection: &Connection, sql: &str, parts: &[&str]) {
    let error = failure(connection, sql).await;
    let text = format!(
        "{} {error} {}",
        error.sqlstate().code(),
        error.detail().unwrap_or_default()
    );
    assert!(
        parts.iter().all(|part| text.contains(part)),
        "{sql}: {text}"
    );
}

async fn remote_rows(connection: &Connection) -> i64 {
    number(
        connection,
        "SELECT value FROM plait.counters WHERE name = 'remote_rows'",
    )
    .await
}

/// The answer, and how many rows the servers have sent for it.
async fn counted(connection: &Connection, sql: &str) -> (Vec<String>, i64) {
    // Planning draws the samples.
    rows(connection, &format!("EXPLAIN {sql}")).await;
    let before = remote_rows(connection).await;
    let answer = rows(connection, sql).await;
    (answer, remote_rows(connection).await - before)
}
