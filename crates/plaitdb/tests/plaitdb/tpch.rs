//! The 22 TPC-H answers, read from `../shared`. `PLAIT_TPCH_SCALE` chooses 0.01, 0.1 or 1.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use datafusion_proto::bytes::{
    physical_plan_from_bytes_with_extension_codec, physical_plan_to_bytes_with_extension_codec,
};
use plaitdb::datafusion::physical_plan::{ExecutionPlan, collect, displayable};
use plaitdb::{Connection, Database, OpenOptions, Outcome};

use crate::support::{cells, lines, number, rows, run, shared};

pub const TABLES: [&str; 8] = [
    "region", "nation", "part", "supplier", "partsupp", "customer", "orders", "lineitem",
];
const ROWS_PER_INSERT: usize = 200;

pub fn scale() -> String {
    std::env::var("PLAIT_TPCH_SCALE").unwrap_or("0.1".to_owned())
}

/// For tests that run all queries many times.
pub fn small_scale() -> String {
    std::env::var("PLAIT_TPCH_SCALE").unwrap_or("0.01".to_owned())
}

pub async fn check_answers(connection: &Connection, data: &Path) {
    check_answers_at(connection, data, &scale()).await
}

pub async fn check_answers_at(connection: &Connection, data: &Path, scale: &str) {
    for query in 1..=22 {
        let sql = std::fs::read_to_string(data.join(format!("q{query:02}.sql"))).unwrap();
        let answer =
            std::fs::read_to_string(data.join(format!("answers/sf{scale}/q{query:02}.csv")))
                .unwrap();
        let answer = if query == 13 {
            order_counts(connection).await
        } else {
            answer
        };
        let mut expected = answer
            .lines()
            .map(|line| line.split('|').collect::<Vec<_>>());
        let header = expected.next().unwrap();
        let expected: Vec<_> = expected.collect();
        let found = cells(&connection.query(&sql).await.unwrap());
        assert_eq!(found.len(), expected.len(), "rows of query {query}");
        for (found, expected) in found.iter().zip(expected) {
            assert_eq!(found.len(), header.len(), "columns of query {query}");
            // These answers came from a generator that makes other addresses and comments.
            let comparable = |column: &usize| {
                !header[*column].ends_with("address") && !header[*column].ends_with("comment")
            };
            for column in (0..header.len()).filter(comparable) {
                let (value, wanted) = (found[column].as_deref().unwrap_or(""), expected[column]);
                let agree = match (value.parse::<f64>(), wanted.parse::<f64>()) {
                    (Ok(value), Ok(wanted)) => (value - wanted).abs() <= wanted.abs() * 1e-13,
                    _ => value == wanted,
                };
                assert!(
                    agree,
                    "query {query}, {}: {value}, expected {wanted}",
                    header[column]
                );
            }
        }
    }
}

/// Query 13 searches the comments, so its stored answer does not fit our generator's rows.
async fn order_counts(connection: &Connection) -> String {
    let customers = rows(connection, "SELECT c_custkey FROM customer").await;
    let mut orders: HashMap<String, usize> = customers.into_iter().map(|key| (key, 0)).collect();
    for order in rows(connection, "SELECT o_custkey, o_comment FROM orders").await {
        let (customer, comment) = order.split_once('|').unwrap();
        let excluded = comment
            .split_once("special")
            .is_some_and(|(_, rest)| rest.contains("requests"));
        *orders.get_mut(customer).unwrap() += usize::from(!excluded);
    }
    let mut customers_with = HashMap::<usize, usize>::new();
    orders
        .values()
        .for_each(|count| *customers_with.entry(*count).or_default() += 1);
    let mut answer: Vec<_> = customers_with.into_iter().collect();
    answer.sort_by_key(|(count, customers)| Reverse((*customers, *count)));
    let lines: String = answer
        .iter()
        .map(|(count, customers)| format!("{count}|{customers}\n"))
        .collect();
    format!("c_count|custdist\n{lines}")
}

#[tokio::test(flavor = "multi_thread")]
async fn plans_survive_a_protobuf_round_trip() {
    let Some(data) = shared("data/tpch") else {
        return;
    };
    let database = OpenOptions::new().threads(2).open(":memory:").unwrap();
    let (connection, context, codec) = (
        database.connect(),
        database.session_context(),
        database.plan_codec(),
    );
    run(&connection, "CALL tpch(0.02)").await;
    let texts = (1..=22)
        .map(|query| std::fs::read_to_string(data.join(format!("q{query:02}.sql"))).unwrap());
    let through_indexes = "SELECT o_totalprice, c_name FROM orders JOIN customer ON c_custkey = o_custkey WHERE o_orderkey = 7";
    for sql in texts.chain([through_indexes.to_owned()]) {
        let plan = context
            .sql(&sql)
            .await
            .unwrap()
            .create_physical_plan()
            .await
            .unwrap();
        let filters = |plan: &Arc<dyn ExecutionPlan>| {
            displayable(plan.as_ref())
                .indent(false)
                .to_string()
                .matches("bloom=")
                .count()
        };
        let bytes =
            physical_plan_to_bytes_with_extension_codec(plan.clone(), codec.as_ref()).unwrap();
        let other = database.session_context().task_ctx();
        let decoded =
            physical_plan_from_bytes_with_extension_codec(&bytes, &other, codec.as_ref()).unwrap();
        assert_eq!(filters(&decoded), filters(&plan), "{sql}");
        let (mut found, mut expected) = (
            lines(&collect(decoded, other).await.unwrap()),
            rows(&connection, &sql).await,
        );
        found.sort();
        expected.sort();
        assert_eq!(found, expected, "{sql}");
    }
}

fn small_pool() -> OpenOptions {
    OpenOptions::new().buffer_pool_bytes(32 << 20)
}

#[tokio::test(flavor = "multi_thread")]
async fn answers_are_right_after_reopening() {
    let Some(data) = shared("data/tpch") else {
        return;
    };
    let directory = tempfile::tempdir().unwrap();
    run(
        &small_pool().open(directory.path()).unwrap().connect(),
        &format!("CALL tpch({})", scale()),
    )
    .await;

    for options in [
        OpenOptions::new(),
        small_pool(),
        OpenOptions::new().buffer_pool_bytes(1 << 20).threads(3),
    ] {
        let database = options.open(directory.path()).unwrap();
        check_answers(&database.connect(), &data).await;
    }
    assert!(
        Database::open(directory.path())
            .unwrap()
            .check()
            .await
            .is_empty()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn answers_are_right_when_rows_arrive_by_small_inserts() {
    let Some(data) = shared("data/tpch") else {
        return;
    };
    let source = Database::open_in_memory().unwrap().connect();
    run(&source, &format!("CALL tpch({})", scale())).await;

    let directory = tempfile::tempdir().unwrap();
    let connection = small_pool().open(directory.path()).unwrap().connect();
    run(
        &connection,
        &std::fs::read_to_string(data.join("schema.sql")).unwrap(),
    )
    .await;
    for table in TABLES {
        let Ok(Outcome::Rows(mut rows)) = source.run(&format!("SELECT * FROM {table}")).await
        else {
            panic!()
        };
        while let Some(batch) = rows.next_batch().await.unwrap() {
            for group in cells(&[batch]).chunks(ROWS_PER_INSERT) {
                let quoted = |value: &Option<String>| {
                    format!("'{}'", value.as_ref().unwrap().replace('\'', "''"))
                };
                let values: Vec<_> = group
                    .iter()
                    .map(|row| row.iter().map(quoted).collect::<Vec<_>>().join(","))
                    .collect();
                run(
                    &connection,
                    &format!("INSERT INTO {table} VALUES ({})", values.join("),(")),
                )
                .await;
            }
        }
    }
    run(&connection, "CHECKPOINT").await;
    drop(connection);

    let database = small_pool().open(directory.path()).unwrap();
    let connection = database.connect();
    assert!(
        number(
            &connection,
            "SELECT heap_rows FROM plait.storage WHERE table_name = 'lineitem'"
        )
        .await
            > 0
    );
    check_answers(&connection, &data).await;
    assert!(database.check().await.is_empty());
}
