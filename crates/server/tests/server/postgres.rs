//! `tokio-postgres`, which describes each statement first and then uses only binary values.

use std::pin::pin;
use std::time::{Duration, SystemTime};

use futures::TryStreamExt;
use plaitdb_server::ServerOptions;
use tokio_postgres::binary_copy::{BinaryCopyInWriter, BinaryCopyOutStream};
use tokio_postgres::error::SqlState;
use tokio_postgres::types::Type;
use tokio_postgres::{Client, NoTls};

use crate::support::{Served, serve};

async fn with_numbers() -> (Served, Client) {
    let served = serve(ServerOptions::new()).await;
    let client = served.postgres().await;
    let script = "CREATE TABLE t (id integer PRIMARY KEY, note text); INSERT INTO t SELECT n, 'n' || n FROM generate_series(1, 100) AS s (n)";
    client.batch_execute(script).await.unwrap();
    (served, client)
}

#[tokio::test]
async fn values_come_back_as_they_were_sent() {
    let (_served, client) = with_numbers().await;
    let columns = "a bool, b int2, c int4, d int8, e float4, f float8, g varchar(9), h bytea, i timestamptz, j int4[], k text[]";
    client
        .batch_execute(&format!("CREATE TABLE u ({columns})"))
        .await
        .unwrap();
    let moment = SystemTime::UNIX_EPOCH + Duration::from_micros(1_234_567);
    let (numbers, texts) = (vec![Some(1), None], vec!["a\"b\\", "NULL", ""]);
    let insert = "INSERT INTO u VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11) RETURNING *";
    let row = client
        .query_one(
            insert,
            &[
                &true,
                &-2i16,
                &3,
                &i64::MIN,
                &0.1f32,
                &0.1,
                &"żółw",
                &&[0u8, 255][..],
                &moment,
                &numbers,
                &texts,
            ],
        )
        .await
        .unwrap();
    assert_eq!(
        (row.get(0), row.get(1), row.get(2), row.get(3)),
        (true, -2i16, 3, i64::MIN)
    );
    assert_eq!(
        (row.get(4), row.get(5), row.get(6), row.get(7)),
        (0.1f32, 0.1, "żółw", &[0u8, 255][..])
    );
    assert_eq!(
        (row.get(8), row.get(9), row.get(10)),
        (moment, numbers, texts)
    );
}

#[tokio::test]
async fn statements_are_described_as_postgres_describes_them() {
    let (_served, client) = with_numbers().await;
    for (sql, expected) in [
        (
            "SELECT count(*), sum(id), 1, max(note) FROM t WHERE id < $1",
            "int4 -> count int8, sum int8, ?column? int4, max text",
        ),
        (
            "SELECT id + $1 AS n, id, id FROM t WHERE id = ANY($2) LIMIT $3",
            "int4 _int4 int8 -> n int4, id int4, id int4",
        ),
        (
            "SELECT id FROM t WHERE id = $1 FOR UPDATE",
            "int4 -> id int4",
        ),
        (
            "SELECT coalesce($1, id), upper($2) FROM t WHERE $3",
            "int4 text bool -> coalesce int4, upper text",
        ),
        ("INSERT INTO t SELECT $1, $2", "int4 text -> "),
        (
            "INSERT INTO t VALUES (1) ON CONFLICT (id) DO UPDATE SET id = t.id + $1",
            "int4 -> ",
        ),
        (
            "WITH gone AS (DELETE FROM t WHERE id > $1 RETURNING note) SELECT * FROM gone",
            "int4 -> note text",
        ),
        (
            "SELECT now() + $1 AS later",
            "interval -> later timestamptz",
        ),
        ("SHOW timezone", " -> TimeZone text"),
    ] {
        let statement = client.prepare(sql).await.unwrap();
        let parameters: Vec<_> = statement.params().iter().map(Type::name).collect();
        let columns: Vec<_> = statement
            .columns()
            .iter()
            .map(|column| format!("{} {}", column.name(), column.type_().name()))
            .collect();
        assert_eq!(
            format!("{} -> {}", parameters.join(" "), columns.join(", ")),
            expected,
            "{sql}"
        );
    }
    assert_eq!(
        client
            .query_one("SELECT count(*) FROM t", &[])
            .await
            .unwrap()
            .get::<_, i64>(0),
        100
    );
}

#[tokio::test]
async fn a_statement_whose_columns_have_changed_is_refused() {
    let (_served, client) = with_numbers().await;
    let statement = client
        .prepare("SELECT note FROM t WHERE id = 1")
        .await
        .unwrap();
    client
        .batch_execute("ALTER TABLE t ADD extra integer")
        .await
        .unwrap();
    assert_eq!(
        client
            .query_one(&statement, &[])
            .await
            .unwrap()
            .get::<_, &str>(0),
        "n1"
    );
    client
        .batch_execute("ALTER TABLE t ALTER note TYPE integer USING 7")
        .await
        .unwrap();
    assert_eq!(
        client.query(&statement, &[]).await.unwrap_err().code(),
        Some(&SqlState::FEATURE_NOT_SUPPORTED)
    );
}

#[tokio::test]
async fn a_portal_is_read_in_parts() {
    let (_served, mut client) = with_numbers().await;
    let transaction = client.transaction().await.unwrap();
    let portal = transaction
        .bind("SELECT id FROM t WHERE id > $1 ORDER BY id", &[&93])
        .await
        .unwrap();
    for expected in [&[94, 95, 96][..], &[97, 98, 99], &[100], &[]] {
        let rows = transaction.query_portal(&portal, 3).await.unwrap();
        assert_eq!(
            rows.iter().map(|row| row.get(0)).collect::<Vec<i32>>(),
            expected
        );
    }
}

#[tokio::test]
async fn a_cursor_ends_with_its_savepoint() {
    let (_served, client) = with_numbers().await;
    let script = "BEGIN; DECLARE older CURSOR FOR SELECT 1; SAVEPOINT s; DELETE FROM t; DECLARE newer CURSOR FOR SELECT * FROM t; ROLLBACK TO s";
    client.batch_execute(script).await.unwrap();
    assert_eq!(
        client
            .query("FETCH ALL FROM older", &[])
            .await
            .unwrap()
            .len(),
        1
    );
    assert_eq!(
        client
            .query("FETCH ALL FROM newer", &[])
            .await
            .unwrap_err()
            .code(),
        Some(&SqlState::INVALID_CURSOR_NAME)
    );
}

#[tokio::test]
async fn binary_copy_crosses_the_ends_of_blocks() {
    let (_served, client) = with_numbers().await;
    let (types, note) = ([Type::INT4, Type::TEXT], |id: i32| {
        (id % 7 > 0).then(|| "x".repeat(id as usize % 999))
    });
    let mut writer = pin!(BinaryCopyInWriter::new(
        client.copy_in("COPY t FROM STDIN BINARY").await.unwrap(),
        &types
    ));
    for id in 101..6000 {
        writer.as_mut().write(&[&id, &note(id)]).await.unwrap();
    }
    assert_eq!(writer.finish().await.unwrap(), 5899);
    let data = client
        .copy_out("COPY (SELECT * FROM t WHERE id > 100 ORDER BY id) TO STDOUT BINARY")
        .await
        .unwrap();
    let rows = BinaryCopyOutStream::new(data, &types)
        .map_ok(|row| (row.get::<i32>(0), row.get::<Option<String>>(1)));
    assert!(
        rows.try_collect::<Vec<_>>()
            .await
            .unwrap()
            .into_iter()
            .eq((101..6000).map(|id| (id, note(id))))
    );
}

#[tokio::test]
async fn a_waiting_statement_can_be_cancelled_and_its_holder_terminated() {
    let (served, holder) = with_numbers().await;
    let waiter = served.postgres().await;
    let id: i32 = holder
        .query_one("SELECT pg_backend_pid()", &[])
        .await
        .unwrap()
        .get(0);
    holder
        .batch_execute("BEGIN; DELETE FROM t WHERE id = 1")
        .await
        .unwrap();
    let mut waiting = pin!(waiter.batch_execute("DELETE FROM t WHERE id = 1"));
    let outcome = loop {
        match tokio::time::timeout(Duration::from_millis(100), &mut waiting).await {
            Ok(outcome) => break outcome,
            Err(_) => waiter.cancel_token().cancel_query(NoTls).await.unwrap(),
        }
    };
    assert_eq!(outcome.unwrap_err().code(), Some(&SqlState::QUERY_CANCELED));
    let other = served.postgres().await;
    other
        .execute("SELECT pg_terminate_backend($1::integer)", &[&id])
        .await
        .unwrap();
    assert_eq!(
        other
            .execute("DELETE FROM t WHERE id = 1", &[])
            .await
            .unwrap(),
        1
    );
    assert!(holder.batch_execute("COMMIT").await.is_err());
}

#[tokio::test]
async fn huge_and_deep_statements_end_in_an_answer_or_an_error() {
    let (_served, client) = with_numbers().await;
    let chain = |count| format!("SELECT id FROM t WHERE id = 0{}", " + 1".repeat(count));
    let too_complex = [
        chain(100_000),
        format!("SELECT {}1{}", "(".repeat(100_000), ")".repeat(100_000)),
        format!("SELECT 1{}", " UNION SELECT 1".repeat(100_000)),
        format!("SELECT 1{}", "::integer".repeat(100_000)),
        format!("SELECT NULL::integer{}", "[]".repeat(9000)),
        format!("SELECT 1 IN ({}1)", "1, ".repeat(3_000_000)),
    ];
    for sql in too_complex {
        let error = client.batch_execute(&sql).await.unwrap_err();
        assert!(
            error
                .code()
                .is_some_and(|code| code.code().starts_with("54")),
            "{}: {error:?}",
            &sql[..40]
        );
    }
    assert_eq!(
        client
            .query_one(&chain(100), &[])
            .await
            .unwrap()
            .get::<_, i32>(0),
        100
    );
}
