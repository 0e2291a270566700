//! ATTACH and DETACH, and what they refuse.

use plaitdb::Database;

use super::{assert_fails, attached, url};
use crate::postgres::Postgres;
use crate::support::{plain, rows, run};

#[tokio::test(flavor = "multi_thread")]
async fn an_attachment_lasts_until_it_is_detached() {
    let server = Postgres::start();
    for (name, script) in [
        (
            "a",
            "CREATE TABLE t (id int, note text); INSERT INTO t VALUES (1, 'one'); CREATE TABLE lone AS SELECT 7 AS x",
        ),
        (
            "b",
            "CREATE TABLE whole (note text, id int) PARTITION BY LIST (id); CREATE TABLE t PARTITION OF whole DEFAULT; INSERT INTO t VALUES ('two', 2)",
        ),
    ] {
        server
            .connect(name)
            .await
            .batch_execute(script)
            .await
            .unwrap();
    }
    let directory = tempfile::tempdir().unwrap();
    let attach = format!(
        "ATTACH POSTGRES '{}', '{}' AS shop",
        url(&server, "a"),
        url(&server, "b")
    );
    let connection = Database::open(directory.path()).unwrap().connect();
    run(&connection, &format!("BEGIN; {attach}; ROLLBACK")).await;
    assert_fails(&connection, "SELECT * FROM shop.t", &["42P01"]).await;
    run(&connection, &attach).await;
    assert_fails(&connection, &attach, &["already exists"]).await;
    run(&connection, "CREATE VIEW notes AS SELECT note FROM shop.t").await;
    drop(connection);

    let database = Database::open(directory.path()).unwrap();
    let connection = database.connect();
    assert_eq!(
        rows(&connection, "SELECT * FROM shop.t, shop.lone ORDER BY id").await,
        ["1|one|7", "2|two|7"]
    );
    assert_eq!(
        plain(&database.session_context(), "SELECT max(note) FROM notes")
            .await
            .unwrap(),
        ["two"]
    );
    assert_eq!(
        rows(
            &connection,
            "SELECT table_name, count(*) FROM plait.remote_tables GROUP BY 1 ORDER BY 1"
        )
        .await,
        ["lone|1", "t|2", "whole|1"]
    );
    assert_eq!(
        run(&connection, "CREATE TABLE t AS SELECT * FROM shop.t").await,
        2
    );
    assert_fails(&connection, "DETACH shop", &["notes"]).await;
    run(&connection, "DETACH shop CASCADE; DETACH IF EXISTS shop").await;
    assert_fails(&connection, "DETACH shop", &["no servers are attached"]).await;
    assert_fails(&connection, "DETACH public", &["no servers are attached"]).await;
    assert_eq!(
        rows(&connection, "SELECT * FROM t ORDER BY id").await,
        ["1|one", "2|two"]
    );
    assert!(database.check().await.is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn what_is_wrong_with_an_attach_is_named() {
    let server = Postgres::start();
    for (name, columns) in [
        ("a", "id int, x text"),
        ("b", "id bigint, x text"),
        ("c", "id int"),
        ("d", "id int, x text"),
    ] {
        server
            .connect(name)
            .await
            .batch_execute(&format!("CREATE TABLE t ({columns})"))
            .await
            .unwrap();
    }
    let connection = Database::open_in_memory().unwrap().connect();
    let [a, b, c, d, absent] = ["a", "b", "c", "d", "absent"].map(|name| url(&server, name));
    for (rest, parts) in [
        (
            format!("'{a}', '{b}' AS shop"),
            &[
                "\"t\"",
                "\"id\" is integer",
                "bigint on",
                &server.name_of("b"),
            ][..],
        ),
        (
            format!("'{a}', '{c}' AS shop"),
            &["\"x\" is text", "missing on"],
        ),
        (
            format!("'{a}', '{}' AS shop", a.replace("127.0.0.1", "localhost")),
            &["listed twice"],
        ),
        (
            format!("'{a}', '{absent}' AS shop"),
            &[&server.name_of("absent"), "does not exist"],
        ),
        (
            format!("'{a}' AS shop SCHEMA other"),
            &["no schema \"other\""],
        ),
        (
            format!("'{a}', '{d}' AS shop REPLICATED (u)"),
            &["REPLICATED", "\"u\""],
        ),
        (
            format!("'{a}', '{d}' AS shop COLOCATED (t (y))"),
            &["no column \"y\""],
        ),
        (
            format!("'{a}?sslmode=always' AS shop"),
            &["sslmode", "\"always\""],
        ),
        ("'a.sqlite' AS shop".to_owned(), &["postgresql://"]),
    ] {
        assert_fails(&connection, &format!("ATTACH POSTGRES {rest}"), parts).await;
    }
    assert!(
        rows(&connection, "SELECT * FROM plait.remote_tables")
            .await
            .is_empty()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_tables_are_read_only_and_changes_to_them_are_noticed() {
    let (_server, client, connection) =
        attached("CREATE TABLE t AS SELECT 1 AS id, 2 AS x, 3 AS y").await;
    for sql in [
        "INSERT INTO t VALUES (1)",
        "UPDATE t SET x = 0",
        "DELETE FROM t",
        "TRUNCATE t",
        "ALTER TABLE t ADD z int",
        "CREATE INDEX ON t (id)",
    ] {
        assert_fails(&connection, sql, &["read-only"]).await;
    }
    assert_fails(&connection, "CREATE TABLE shop.own (id int)", &["shop"]).await;
    assert_fails(&connection, "SELECT * FROM ONLY shop.t", &["0A000", "ONLY"]).await;
    run(
        &connection,
        "ANALYZE t; CREATE TABLE own (id int); SELECT * FROM ONLY own, t",
    )
    .await;
    // The two types have values of the same size.
    client
        .batch_execute("ALTER TABLE t ALTER x TYPE real, DROP y")
        .await
        .unwrap();
    assert_fails(
        &connection,
        "SELECT x FROM t",
        &["\"x\" has become float4", "ATTACH again"],
    )
    .await;
    assert_fails(
        &connection,
        "SELECT y FROM t",
        &["does not exist", "ATTACH again"],
    )
    .await;
    assert_eq!(rows(&connection, "SELECT id FROM t").await, ["1"]);
}
