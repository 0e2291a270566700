//! What a plain `SessionContext` does with Plait's tables, and where it does less than a `Connection`.

use std::sync::Arc;

use plaitdb::datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch};
use plaitdb::datafusion::arrow::datatypes::DataType;
use plaitdb::datafusion::dataframe::DataFrameWriteOptions;
use plaitdb::datafusion::functions_aggregate::expr_fn::sum;
use plaitdb::datafusion::logical_expr::{ColumnarValue, Volatility, create_udf};
use plaitdb::datafusion::prelude::{SessionConfig, SessionContext, col, lit};
use plaitdb::{Database, Error, SqlState};

use crate::support::{lines, plain, rows, run};

fn batch(values: &[i64]) -> RecordBatch {
    RecordBatch::try_from_iter([("n", Arc::new(Int64Array::from(values.to_vec())) as ArrayRef)])
        .unwrap()
}

async fn state_of(context: &SessionContext, sql: &str) -> &'static str {
    plain(context, sql).await.expect_err(sql).sqlstate().code()
}

#[tokio::test]
async fn sql_defines_and_changes_stored_tables() {
    let directory = tempfile::tempdir().unwrap();
    let context = Database::open(directory.path()).unwrap().session_context();
    for (sql, count) in [
        ("CREATE SCHEMA shop", None),
        (
            "CREATE TABLE shop.t (id integer PRIMARY KEY, tag varchar(3) NOT NULL DEFAULT 'new', n numeric(4,1) DEFAULT 1 + 0.5)",
            None,
        ),
        (
            "INSERT INTO shop.t (id) VALUES (1), (2), (3), (4)",
            Some("4"),
        ),
        (
            "UPDATE shop.t AS x SET id = x.id + 1, n = n / 4 WHERE id > 1",
            Some("3"),
        ),
        ("DELETE FROM shop.t WHERE false", Some("0")),
        (
            "DELETE FROM shop.t WHERE id IN (SELECT max(id) FROM shop.t)",
            Some("1"),
        ),
        ("CREATE TABLE copy AS SELECT id, n FROM shop.t", None),
        ("CREATE TABLE doomed AS VALUES (1), (2)", None),
        ("TRUNCATE doomed", Some("2")),
        ("DROP TABLE doomed", None),
        (
            "CREATE VIEW small (id) AS SELECT id FROM copy WHERE n < 1",
            None,
        ),
    ] {
        assert_eq!(
            plain(&context, sql)
                .await
                .expect(sql)
                .first()
                .map(String::as_str),
            count,
            "{sql}"
        );
    }
    assert_eq!(
        state_of(&context, "INSERT INTO shop.t (id) VALUES (1)").await,
        "23505"
    );
    assert_eq!(
        state_of(&context, "UPDATE shop.t SET tag = 'long'").await,
        "22001"
    );
    assert_eq!(
        state_of(&context, "UPDATE shop.t SET tag = NULL").await,
        "23502"
    );
    assert_eq!(
        state_of(&context, "SELECT id + 2147483647 FROM shop.t").await,
        "22003"
    );
    drop(context);

    let connection = Database::open(directory.path()).unwrap().connect();
    assert_eq!(
        rows(&connection, "SELECT * FROM shop.t ORDER BY id").await,
        ["1|new|1.5", "3|new|0.4", "4|new|0.4"]
    );
    assert_eq!(
        rows(&connection, "SELECT * FROM small ORDER BY id").await,
        ["3", "4"]
    );
    assert_eq!(
        rows(
            &connection,
            "SELECT table_name FROM information_schema.tables"
        )
        .await,
        ["copy", "small", "t"]
    );
}

#[tokio::test]
async fn registered_tables_stay_in_their_session() {
    let database = Database::open_in_memory().unwrap();
    let context = database.session_context();
    plain(&context, "CREATE TABLE stored AS SELECT 2::bigint AS n")
        .await
        .unwrap();
    assert!(context.table("mine").await.is_err());
    context.register_batch("mine", batch(&[1, 2])).unwrap();
    assert_eq!(
        plain(&context, "SELECT n FROM mine JOIN stored USING (n)")
            .await
            .unwrap(),
        ["2"]
    );
    assert!(context.register_batch("stored", batch(&[])).is_err());
    assert_eq!(
        state_of(&context, "CREATE VIEW v AS SELECT * FROM mine").await,
        "42P01"
    );

    assert!(!database.session_context().table_exist("mine").unwrap());
    assert!(context.deregister_table("mine").unwrap().is_some());
}

#[tokio::test]
async fn data_frames_write_and_never_wrap() {
    let database = Database::open_in_memory().unwrap();
    run(&database.connect(), "CREATE TABLE t (n bigint)").await;
    let context = database.session_context();
    let table = context.table("t").await.unwrap();
    for _ in 0..2 {
        let frame = context.read_batch(batch(&[i64::MAX])).unwrap();
        assert_eq!(
            lines(
                &frame
                    .write_table("t", DataFrameWriteOptions::new())
                    .await
                    .unwrap()
            ),
            ["1"]
        );
    }
    assert_eq!(table.clone().count().await.unwrap(), 2);
    for frame in [
        table.clone().select([col("n") + lit(1)]),
        table.aggregate(vec![], vec![sum(col("n"))]),
    ] {
        let error = Error::from(frame.unwrap().collect().await.unwrap_err());
        assert_eq!(error.sqlstate(), SqlState::NUMERIC_VALUE_OUT_OF_RANGE);
    }
}

#[tokio::test]
async fn plain_sql_does_less_than_a_connection() {
    let database = Database::open_in_memory().unwrap();
    let (connection, context) = (database.connect(), database.session_context());
    run(&connection, "CREATE TABLE t (n integer, u uuid); INSERT INTO t VALUES (1); CREATE VIEW v AS SELECT n FROM t").await;
    for sql in [
        "CHECKPOINT",
        "VACUUM",
        "CALL tpch(0.01)",
        "COPY t FROM 'rows.csv'",
        "DELETE FROM t AS x WHERE x.n = 1",
        "UPDATE t SET n = DEFAULT",
        "INSERT INTO t VALUES (2, 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11')",
        "CREATE OR REPLACE TABLE t AS SELECT * FROM t",
        "BEGIN",
        "CREATE TABLE u (n integer CHECK (n > 0))",
        "CREATE TABLE u (n integer REFERENCES t)",
        "ALTER TABLE t ADD COLUMN m integer",
        "DELETE FROM t RETURNING n",
        "DROP TABLE t",
    ] {
        plain(&context, sql).await.expect_err(sql);
    }
    run(&connection, "CREATE TABLE kept (n integer)").await;
    plain(
        &context,
        "CREATE OR REPLACE EXTERNAL TABLE kept STORED AS CSV LOCATION 'absent.csv'",
    )
    .await
    .unwrap_err();
    assert!(context.table_exist("kept").unwrap());
    plain(&context, "DROP TABLE kept").await.unwrap();
    assert!(!context.table_exist("kept").unwrap());
    plain(&context, "PREPARE wipe AS DELETE FROM t WHERE n = 2")
        .await
        .unwrap();
    assert_eq!(state_of(&context, "EXECUTE wipe").await, "0A000");
    assert!(context.deregister_table("t").is_err());

    // Rows change only when the statement is collected.
    context.sql("DELETE FROM t").await.unwrap();
    assert_eq!(rows(&connection, "SELECT n FROM t").await, ["1"]);

    // DataFusion drops these column options before Plait sees the table.
    plain(
        &context,
        "CREATE TABLE g (a integer, b integer GENERATED ALWAYS AS (a + 1) STORED)",
    )
    .await
    .unwrap();
    run(&connection, "INSERT INTO g VALUES (1)").await;
    assert_eq!(rows(&connection, "SELECT * FROM g").await, ["1|NULL"]);
}

#[tokio::test]
async fn attaching_leaves_a_context_its_functions_and_settings() {
    let database = Database::open_in_memory().unwrap();
    run(&database.connect(), "CREATE TABLE t (n bigint); INSERT INTO t VALUES (9223372036854775807), (1); CREATE VIEW next AS SELECT n + 1 FROM t").await;
    let context = SessionContext::new_with_config(SessionConfig::new().with_batch_size(77));
    // `length` is also an alias of a built-in function.
    let constant = Arc::new(|_: &[ColumnarValue]| Ok(ColumnarValue::Scalar(42.into())));
    context.register_udf(create_udf(
        "length",
        vec![DataType::Utf8],
        DataType::Int32,
        Volatility::Immutable,
        constant,
    ));
    context.register_batch("own", batch(&[1])).unwrap();
    let settings = context.copied_config().options().entries();

    database.attach(&context, "store").unwrap();
    assert!(database.attach(&context, "store").is_err());
    assert_eq!(context.copied_config().options().entries(), settings);
    assert_eq!(
        plain(&context, "SELECT length('a'), arrow_typeof(0.1)")
            .await
            .unwrap(),
        ["42|Float64"]
    );

    assert_eq!(
        state_of(&context, "UPDATE store.public.t SET n = n + 1").await,
        "22003"
    );
    assert_eq!(
        state_of(&context, "SELECT * FROM store.public.next").await,
        "22003"
    );
    assert_eq!(
        plain(
            &context,
            "DELETE FROM store.public.t WHERE n NOT IN (SELECT n FROM own)"
        )
        .await
        .unwrap(),
        ["1"]
    );
    plain(
        &context,
        "CREATE TABLE store.public.kept AS SELECT * FROM own",
    )
    .await
    .unwrap();
    assert_eq!(
        rows(&database.connect(), "SELECT * FROM t JOIN kept USING (n)").await,
        ["1"]
    );
}

#[tokio::test]
async fn a_connection_runs_nothing_while_its_default_schema_is_changed() {
    let connection = Database::open_in_memory().unwrap().connect();
    run(
        &connection,
        "CREATE SCHEMA s; CREATE TABLE s.t (n integer); CREATE TABLE t AS SELECT 1 AS n",
    )
    .await;
    plain(
        connection.session_context(),
        "SET datafusion.catalog.default_schema = 's'",
    )
    .await
    .unwrap();
    for sql in ["DELETE FROM t", "EXPLAIN ANALYZE DELETE FROM t", "VACUUM t"] {
        let error = connection.execute(sql).await.expect_err(sql);
        assert_eq!(error.sqlstate(), SqlState::FEATURE_NOT_SUPPORTED, "{sql}");
    }
    run(&connection, "RESET datafusion.catalog.default_schema").await;
    assert_eq!(rows(&connection, "SELECT * FROM t").await, ["1"]);
}
