//! Whole queries over scattered rows. TPC-H's are read from `../shared`.

use std::path::Path;

use bytes::Bytes;
use futures::SinkExt;
use plaitdb::{Connection, Database, OpenOptions};

use super::{Spread, counted, scatter};
use crate::postgres::Postgres;
use crate::support::{number, rows, run, shared};
use crate::tpch::{TABLES, check_answers_at, small_scale};
use crate::workers::start_cluster;

async fn server_with_tpch(data: &Path) -> Postgres {
    let (server, files) = (Postgres::start(), tempfile::tempdir().unwrap());
    let (client, source) = (
        server.connect("tpch").await,
        Database::open_in_memory().unwrap().connect(),
    );
    run(&source, &format!("CALL tpch({})", small_scale())).await;
    client
        .batch_execute(&std::fs::read_to_string(data.join("schema.sql")).unwrap())
        .await
        .unwrap();
    for table in TABLES {
        let path = files.path().join(format!("{table}.csv"));
        run(
            &source,
            &format!(
                "COPY {table} TO '{}' (FORMAT csv, HEADER false)",
                path.display()
            ),
        )
        .await;
        let mut sink = Box::pin(
            client
                .copy_in(&format!("COPY {table} FROM STDIN (FORMAT csv)"))
                .await
                .unwrap(),
        );
        sink.send(Bytes::from(std::fs::read(path).unwrap()))
            .await
            .unwrap();
        sink.as_mut().finish().await.unwrap();
    }
    server
}

fn at_random() -> [(&'static str, Spread<'static>); 8] {
    TABLES.map(|table| (table, Spread::Randomly))
}

fn with_declared_places() -> [(&'static str, Spread<'static>); 8] {
    TABLES.map(|table| match table {
        "nation" | "region" | "supplier" => (table, Spread::Replicated),
        "orders" => (table, Spread::By("o_orderkey")),
        "lineitem" => (table, Spread::By("l_orderkey")),
        _ => (table, Spread::Randomly),
    })
}

async fn attach(database: &Database, statement: &str) -> Connection {
    let connection = database.connect();
    run(&connection, &format!("{statement}; SET search_path = shop")).await;
    connection
}

#[tokio::test(flavor = "multi_thread")]
async fn tpch_is_right_however_the_rows_lie() {
    let Some(data) = shared("data/tpch") else {
        return;
    };
    let server = server_with_tpch(&data).await;
    for (count, tables) in [
        (2, at_random()),
        (8, at_random()),
        (3, with_declared_places()),
    ] {
        let statement = scatter(&server, "tpch", count, &tables).await;
        let connection = attach(&Database::open_in_memory().unwrap(), &statement).await;
        check_answers_at(&connection, &data, &small_scale()).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn workers_divide_the_servers() {
    let Some(data) = shared("data/tpch") else {
        return;
    };
    let server = server_with_tpch(&data).await;
    let statement = scatter(&server, "tpch", 3, &with_declared_places()).await;
    let connection = attach(&start_cluster(2, OpenOptions::new()), &statement).await;
    check_answers_at(&connection, &data, &small_scale()).await;

    let orders = number(&connection, "SELECT count(*) FROM orders").await;
    let (keys, sent) = counted(&connection, "SELECT o_orderkey FROM orders").await;
    assert_eq!((keys.len() as i64, sent), (orders, orders));
    let plan = rows(&connection, "EXPLAIN SELECT o_orderkey FROM orders")
        .await
        .concat();
    assert!(
        plan.find("PlaitExchange")
            .is_some_and(|exchange| Some(exchange) < plan.find("PlaitRemoteScan")),
        "{plan}"
    );

    assert_eq!(
        run(
            &connection,
            "CREATE TABLE public.copied AS SELECT * FROM customer"
        )
        .await,
        orders as u64 / 10
    );
    let joined = "SELECT count(*) FROM orders JOIN public.copied ON c_custkey = o_custkey";
    assert_eq!(number(&connection, joined).await, orders);
}

/// No server has all the courses, or all that one student takes.
#[tokio::test(flavor = "multi_thread")]
async fn a_double_not_exists_finds_those_who_take_every_course() {
    let server = Postgres::start();
    let script =
        "CREATE TABLE s AS SELECT id, 'student ' || id AS name FROM generate_series(1, 40) AS id;
        CREATE TABLE c AS SELECT id FROM generate_series(1, 12) AS id;
        CREATE TABLE t AS SELECT s.id AS sid, c.id AS cid FROM s, c WHERE s.id % 13 <> c.id";
    server
        .connect("school")
        .await
        .batch_execute(script)
        .await
        .unwrap();
    let sql = "SELECT S.name FROM S WHERE NOT EXISTS (SELECT C.id FROM C WHERE NOT EXISTS (
        SELECT T.sid FROM T WHERE T.sid = S.id AND T.cid = C.id)) ORDER BY 1";
    for count in [2, 8] {
        let statement = scatter(
            &server,
            "school",
            count,
            &["s", "c", "t"].map(|table| (table, Spread::Randomly)),
        )
        .await;
        let connection = attach(&Database::open_in_memory().unwrap(), &statement).await;
        assert_eq!(
            rows(&connection, sql).await,
            ["student 13", "student 26", "student 39"]
        );
    }
}
