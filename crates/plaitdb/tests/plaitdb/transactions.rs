//! The Rust API for transactions: guards, retries, prepared statements, appenders, plain contexts.

use std::sync::Arc;

use plaitdb::datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use plaitdb::datafusion::prelude::SessionContext;
use plaitdb::{
    Connection, Database, IsolationLevel, ScalarValue, SqlState, TransactionOptions,
    TransactionStatus,
};

use crate::support::{lines, number, plain, rows, run};
use crate::workers::{fresh_database, worker_count};

async fn with_jars() -> (Database, Connection) {
    let database = fresh_database();
    let connection = database.connect();
    run(&connection, "CREATE TABLE jars (id bigserial PRIMARY KEY, label text, grams numeric(6,1) DEFAULT 5 CHECK (grams >= 0))").await;
    (database, connection)
}

async fn short_statements(connection: &Connection) -> i64 {
    number(
        connection,
        "SELECT value FROM plait.counters WHERE name = 'short_path_statements'",
    )
    .await
}

#[tokio::test]
async fn a_guard_commits_only_when_told_and_only_if_nothing_failed() {
    let (database, connection) = with_jars().await;
    let add = "INSERT INTO jars (label) VALUES ('jam')";
    let dropped = connection.transaction().await.unwrap();
    run(&dropped, add).await;
    assert_eq!(
        connection.transaction().await.unwrap_err().sqlstate(),
        SqlState::ACTIVE_SQL_TRANSACTION
    );
    drop(dropped);
    assert_eq!(connection.transaction_status(), TransactionStatus::Idle);

    let failed = connection.transaction().await.unwrap();
    run(&failed, add).await;
    failed.execute("SELEKT").await.unwrap_err();
    assert_eq!(connection.transaction_status(), TransactionStatus::Failed);
    assert_eq!(
        failed.commit().await.unwrap_err().sqlstate(),
        SqlState::IN_FAILED_SQL_TRANSACTION
    );

    let reading = connection
        .transaction_with(TransactionOptions::new().read_only(true))
        .await
        .unwrap();
    assert_eq!(
        reading.execute(add).await.unwrap_err().sqlstate(),
        SqlState::READ_ONLY_SQL_TRANSACTION
    );
    reading.rollback().await.unwrap();

    let kept = connection.transaction().await.unwrap();
    run(&kept, add).await;
    assert_eq!(
        number(&database.connect(), "SELECT count(*) FROM jars").await,
        0
    );
    kept.commit().await.unwrap();
    assert_eq!(
        rows(&database.connect(), "SELECT * FROM jars").await,
        ["3|jam|5.0"]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn retrying_loses_no_update() {
    for level in [IsolationLevel::RepeatableRead, IsolationLevel::Serializable] {
        let (database, connection) = with_jars().await;
        run(&connection, "INSERT INTO jars VALUES (1, 'jam', 0)").await;
        let clients = (0..4).map(|_| database.connect()).map(|client| {
            tokio::spawn(async move {
                for _ in 0..25 {
                    let add_one = || async {
                        let grams =
                            lines(&client.query("SELECT grams FROM jars WHERE id = 1").await?)
                                .remove(0);
                        tokio::task::yield_now().await;
                        client
                            .execute(&format!("UPDATE jars SET grams = {grams} + 1 WHERE id = 1"))
                            .await
                    };
                    client
                        .retry(TransactionOptions::new().isolation(level), add_one)
                        .await
                        .unwrap();
                }
            })
        });
        futures::future::try_join_all(clients.collect::<Vec<_>>())
            .await
            .unwrap();
        assert_eq!(rows(&connection, "SELECT grams FROM jars").await, ["100.0"]);

        let mut tries = 0;
        let refused = connection.retry(TransactionOptions::new(), || {
            tries += 1;
            connection.execute("DELETE FROM jars; INSERT INTO jars VALUES (2, '', -1)")
        });
        assert_eq!(
            refused.await.unwrap_err().sqlstate(),
            SqlState::CHECK_VIOLATION
        );
        assert_eq!(
            (
                tries,
                number(&connection, "SELECT count(*) FROM jars").await
            ),
            (1, 1)
        );
    }
}

#[tokio::test]
async fn parameters_stay_values_and_take_the_types_that_they_meet() {
    for short_path in [true, false] {
        let (_, connection) = with_jars().await;
        run(&connection, &format!("SET plait.short_path = {short_path}")).await;
        let add = connection
            .prepare("INSERT INTO jars (label, grams) VALUES ($1, $2) RETURNING *")
            .await
            .unwrap();
        let hostile = "'); DROP TABLE jars; -- $2";
        let added = async |label: ScalarValue, grams: ScalarValue| {
            add.query(&[label, grams])
                .await
                .map(|rows| lines(&rows).remove(0))
                .map_err(|error| error.sqlstate().code())
        };
        assert_eq!(
            added(hostile.into(), 7.into()).await,
            Ok(format!("1|{hostile}|7.0"))
        );
        assert_eq!(
            added(None::<&str>.into(), "2.25".into()).await.unwrap(),
            "2|NULL|2.3"
        );
        assert_eq!(added(5.into(), 0.26.into()).await.unwrap(), "3|5|0.3");
        assert_eq!(added("x".into(), "heavy".into()).await, Err("22P02"));
        assert_eq!(added("x".into(), 100_000.into()).await, Err("22003"));
        assert_eq!(
            add.execute(&[1.into()]).await.unwrap_err().sqlstate(),
            SqlState::SYNTAX_ERROR
        );

        let find = connection
            .prepare("SELECT id FROM jars WHERE id >= $1 AND grams < $2 * 2 ORDER BY id LIMIT $3")
            .await
            .unwrap();
        assert_eq!(find.parameter_count(), 3);
        for (from, expected) in [
            (2.into(), vec!["2", "3"]),
            ("3".into(), vec!["3"]),
            (2.5.into(), vec!["3"]),
            (i64::MAX.into(), vec![]),
            (ScalarValue::Null, vec![]),
        ] {
            assert_eq!(
                lines(&find.query(&[from, 3.into(), 5.into()]).await.unwrap()),
                expected
            );
        }
        assert_eq!(short_statements(&connection).await > 0, short_path);
        assert_eq!(
            connection
                .prepare("SELECT lid FROM jars")
                .await
                .unwrap_err()
                .sqlstate(),
            SqlState::UNDEFINED_COLUMN
        );
        assert_eq!(
            connection
                .execute("SELECT $1")
                .await
                .unwrap_err()
                .sqlstate(),
            SqlState::UNDEFINED_PARAMETER
        );
    }
}

#[tokio::test]
async fn repeated_inserts_in_a_transaction_keep_every_rule() {
    let (database, connection) = with_jars().await;
    run(&connection, "CREATE TABLE lids (id integer PRIMARY KEY, size varchar(4) NOT NULL); CREATE INDEX ON lids (size)").await;
    let add = connection
        .prepare("INSERT INTO lids VALUES ($1, $2)")
        .await
        .unwrap();
    for (change, id, size, expected) in [
        ("SELECT 1", 2i64, Some("slim"), Err("23505")),
        ("SELECT 1", 3, None, Err("23502")),
        ("SELECT 1", 3, Some("widest"), Err("22001")),
        ("SELECT 1", 1 << 40, Some("slim"), Err("22003")),
        ("SET TRANSACTION READ ONLY", 3, Some("slim"), Err("25006")),
        (
            "ALTER TABLE lids ADD CHECK (id < 3)",
            3,
            Some("slim"),
            Err("23514"),
        ),
        (
            "CREATE TEMP TABLE lids (id integer, size boolean)",
            3,
            Some("slim"),
            Err("22P02"),
        ),
        ("SELECT 1 / 0", 3, Some("slim"), Err("25P02")),
        (
            "SAVEPOINT s; INSERT INTO lids VALUES (3, 'x'); ROLLBACK TO s",
            3,
            Some("slim"),
            Ok(1),
        ),
    ] {
        run(&connection, "ROLLBACK; BEGIN").await;
        for id in 0..3 {
            add.execute(&[id.into(), "wide".into()]).await.unwrap();
        }
        let _ = connection.execute(change).await;
        assert_eq!(
            add.execute(&[id.into(), size.into()])
                .await
                .map_err(|error| error.sqlstate().code()),
            expected,
            "{change}"
        );
    }
    let other = database.connect();
    run(&other, "SET lock_timeout = 20").await;
    assert_eq!(
        other
            .execute("INSERT INTO lids VALUES (2, 'late')")
            .await
            .unwrap_err()
            .sqlstate(),
        SqlState::LOCK_NOT_AVAILABLE
    );
    run(&connection, "COMMIT").await;
    assert_eq!(
        rows(
            &other,
            "SELECT id FROM lids WHERE size = 'wide' ORDER BY id"
        )
        .await,
        ["0", "1", "2"]
    );
    assert!(database.check().await.is_empty());
}

#[tokio::test]
async fn cached_statements_follow_every_change_of_definition() {
    let (database, connection) = with_jars().await;
    run(&connection, "INSERT INTO jars (label) VALUES ('jam')").await;
    let find = connection
        .prepare("SELECT * FROM jars WHERE id = $1")
        .await
        .unwrap();
    let other = database.connect();
    for (by, change, expected) in [
        (&other, "SELECT 1", "1|jam|5.0"),
        (&other, "ALTER TABLE jars DROP COLUMN label", "1|5.0"),
        (
            &connection,
            "BEGIN; ALTER TABLE jars ADD COLUMN lid boolean DEFAULT true",
            "1|5.0|t",
        ),
        (&connection, "ROLLBACK", "1|5.0"),
        (
            &other,
            "DROP TABLE jars; CREATE TABLE jars (note text, id smallint UNIQUE) DISTRIBUTED BY (id); INSERT INTO jars VALUES ('new', 1)",
            "new|1",
        ),
        (
            &connection,
            "CREATE TEMP TABLE jars (id integer PRIMARY KEY); INSERT INTO jars VALUES (1)",
            "1",
        ),
    ] {
        run(by, change).await;
        let before = short_statements(&other).await;
        assert_eq!(lines(&find.query(&[1.into()]).await.unwrap()), [expected]);
        assert_eq!(
            rows(&connection, "SELECT * FROM jars WHERE id = 1").await,
            [expected]
        );
        assert_eq!(short_statements(&other).await, before + 2, "{change}");
    }
    assert_eq!(rows(&other, "SELECT * FROM jars").await, ["new|1"]);
    drop(connection);
    assert_eq!(
        find.query(&[1.into()]).await.unwrap_err().sqlstate(),
        SqlState::CONNECTION_DOES_NOT_EXIST
    );
}

fn batch(ids: std::ops::Range<i64>) -> RecordBatch {
    let labels = StringArray::from_iter_values(ids.clone().map(|id| format!("jar {id}")));
    RecordBatch::try_from_iter([
        ("label", Arc::new(labels) as ArrayRef),
        ("id", Arc::new(Int64Array::from_iter_values(ids))),
    ])
    .unwrap()
}

#[tokio::test]
async fn an_appender_stores_all_its_batches_or_none() {
    let (database, connection) = with_jars().await;
    let filled = async |ranges: &[std::ops::Range<i64>]| {
        let mut appender = connection.appender("public.jars").await.unwrap();
        for ids in ranges {
            appender.append(batch(ids.clone())).await.unwrap();
        }
        appender
    };
    assert_eq!(
        filled(&[0..3, 3..140_000, 140_000..140_001])
            .await
            .finish()
            .await
            .unwrap(),
        140_001
    );
    assert_eq!(
        filled(&[-9..-5, 7..8])
            .await
            .finish()
            .await
            .unwrap_err()
            .detail(),
        Some("Key (id)=(7) already exists.")
    );
    drop(filled(&[-9..-5, -4..-3]).await);

    let transaction = connection.transaction().await.unwrap();
    filled(&[-20_000..-5, -4..-3]).await.finish().await.unwrap();
    assert_eq!(
        rows(&transaction, "SELECT label FROM jars WHERE id = -6").await,
        ["jar -6"]
    );
    transaction.rollback().await.unwrap();

    let mut mixed = filled(&[-3..-2, -2..-1]).await;
    assert_eq!(
        mixed
            .append(batch(-1..0).project(&[1]).unwrap())
            .await
            .unwrap_err()
            .sqlstate(),
        SqlState::DATATYPE_MISMATCH
    );
    mixed.finish().await.unwrap_err();
    assert_eq!(
        rows(
            &connection,
            "SELECT count(*), min(id), sum(grams) FROM jars"
        )
        .await,
        ["140001|0|700005.0"]
    );
    assert!(database.check().await.is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_plain_context_has_transactions_indexes_and_constraints() {
    // Without the optimizer, a context cannot reach workers.
    for attached in [false, worker_count().is_none()] {
        let (database, other) = with_jars().await;
        let context = if attached {
            SessionContext::new()
        } else {
            database.session_context()
        };
        if attached {
            database.attach(&context, "plait").unwrap();
        }
        let run =
            async |sql: &str| plain(&context, &sql.replace("jars", "plait.public.jars")).await;
        for (end, expected) in [("ROLLBACK", 0), ("COMMIT", 1)] {
            run("START TRANSACTION").await.unwrap();
            run("INSERT INTO jars (label) VALUES ('jam'), ('oil')")
                .await
                .unwrap();
            run("DELETE FROM jars WHERE label = 'oil'").await.unwrap();
            assert_eq!(run("SELECT label FROM jars").await.unwrap(), ["jam"]);
            assert_eq!(number(&other, "SELECT count(*) FROM jars").await, 0);
            run(end).await.unwrap();
            assert_eq!(number(&other, "SELECT count(*) FROM jars").await, expected);
        }
        run("CREATE UNIQUE INDEX by_label ON jars (label)")
            .await
            .unwrap();
        run("START TRANSACTION").await.unwrap();
        run("UPDATE jars SET grams = 9").await.unwrap();
        assert_eq!(
            run("INSERT INTO jars (label) VALUES ('jam')")
                .await
                .unwrap_err()
                .sqlstate(),
            SqlState::UNIQUE_VIOLATION
        );
        assert_eq!(
            run("COMMIT").await.unwrap_err().sqlstate(),
            SqlState::IN_FAILED_SQL_TRANSACTION
        );
        assert_eq!(
            run("UPDATE jars SET grams = -1")
                .await
                .unwrap_err()
                .sqlstate(),
            SqlState::CHECK_VIOLATION
        );

        run("START TRANSACTION").await.unwrap();
        run("DELETE FROM jars").await.unwrap();
        drop(context);
        assert_eq!(rows(&other, "SET lock_timeout = '20s'").await.len(), 0);
        assert_eq!(
            rows(&other, "UPDATE jars SET label = 'kept' RETURNING grams").await,
            ["5.0"]
        );
    }
}

#[tokio::test]
async fn errors_name_the_constraint_and_the_value() {
    let (_, connection) = with_jars().await;
    run(&connection, "CREATE TABLE lids (jar integer NOT NULL REFERENCES jars, size text, UNIQUE (size, jar)); INSERT INTO jars VALUES (1, 'jam'); INSERT INTO lids VALUES (1, 'wide')").await;
    for (sql, name, detail) in [
        (
            "INSERT INTO lids VALUES (1, 'wide')",
            "\"lids_size_jar_key\"",
            "Key (size, jar)=(wide, 1) already exists.",
        ),
        (
            "INSERT INTO lids VALUES (2, 'wide')",
            "\"lids_jar_fkey\"",
            "Key (jar)=(2) is not present in table \"jars\".",
        ),
        (
            "DELETE FROM jars",
            "\"lids_jar_fkey\"",
            "Key (id)=(1) is still referenced from table \"lids\".",
        ),
        (
            "UPDATE jars SET grams = -2",
            "\"jars_grams_check\"",
            "Failing row contains (1, jam, -2.0).",
        ),
        (
            "INSERT INTO lids VALUES (NULL, 'slim')",
            "\"jar\"",
            "Failing row contains (null, slim).",
        ),
    ] {
        let error = connection.execute(sql).await.unwrap_err();
        assert!(error.message().contains(name), "{error}");
        assert_eq!(error.detail(), Some(detail));
    }
}
