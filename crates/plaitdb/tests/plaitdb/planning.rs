//! What the optimizer makes of stored tables that are large enough for its rules to apply.

use plaitdb::{Connection, OpenOptions, SqlState};

use crate::support::{rows, run, shared};

const RULES_OFF: &str =
    "SET plait.join_order = off; SET plait.fast_joins = off; SET plait.fast_aggregates = off";

/// Sales are stored in the order of their tickets, and a few have been changed since.
const SHOP: &str = "
    CREATE TABLE shops (id int PRIMARY KEY, town text, region int);
    INSERT INTO shops SELECT value, 'town ' || value % 40, value % 40 / 10 FROM generate_series(0, 119);
    CREATE TABLE sales (ticket int, shop int, kind text, price numeric(12,2), wide bigint);
    INSERT INTO sales SELECT value / 3, nullif(value * 7 % 101, 5), nullif('kind ' || value % 7, 'kind 3'),
        (value % 1000 - 300) / 100.0, (value % 5 - 2) * value * 50000000000000 FROM generate_series(0, 79999);
    VACUUM;
    UPDATE sales SET price = 9999999999.99, kind = 'changed' WHERE ticket % 997 = 0";

async fn shop() -> [Connection; 2] {
    let database = OpenOptions::new().threads(2).open(":memory:").unwrap();
    let connections = [database.connect(), database.connect()];
    run(&connections[0], SHOP).await;
    run(&connections[1], RULES_OFF).await;
    connections
}

async fn tree(connection: &Connection, sql: &str) -> String {
    rows(connection, &format!("EXPLAIN ANALYZE {sql}"))
        .await
        .join("\n")
}

/// The rows and the estimate of the last scan in the tree.
async fn scanned(connection: &Connection, sql: &str) -> [f64; 2] {
    let tree = tree(connection, sql).await;
    let (_, scan) = tree.rsplit_once("PlaitScan").unwrap();
    ["rows=", "estimated="].map(|label| {
        let (_, number) = scan.split_once(label).unwrap();
        number
            .split_whitespace()
            .next()
            .unwrap()
            .replace(',', "")
            .parse()
            .unwrap()
    })
}

#[tokio::test(flavor = "multi_thread")]
async fn each_rule_applies_and_changes_no_answer() {
    let [connection, without_rules] = shop().await;
    for (sql, sign) in [
        (
            "SELECT ticket, sum(price), avg(price), count(kind) FROM sales GROUP BY ticket",
            "by=[ticket]",
        ),
        (
            "SELECT kind, shop % 3, sum(price), avg(price), min(ticket) FROM sales GROUP BY 1, 2",
            "PlaitAggregate",
        ),
        (
            "SELECT wide, ticket, kind, count(*) FROM sales GROUP BY 1, 2, 3",
            "by=[wide, ticket, kind]",
        ),
        (
            "SELECT s.id, town, max(ticket) FROM shops s JOIN sales ON shop = s.id GROUP BY 1, 2",
            "carried=[town]",
        ),
        (
            "SELECT town, kind, sum(price), avg(price) FROM shops JOIN sales ON shop = id GROUP BY 1, 2",
            "gives_states",
        ),
        (
            "SELECT town, count(*), count(kind), sum(price) FROM shops LEFT JOIN sales ON shop = id GROUP BY 1",
            "gives_states",
        ),
        (
            "SELECT ticket FROM sales JOIN shops ON shop = id WHERE town = 'town 7'",
            "rows removed by Bloom filter #1: 77,",
        ),
        (
            "SELECT b.price FROM sales a JOIN sales b USING (ticket) WHERE a.wide = 50000000000000 * 4003",
            "vectors skipped",
        ),
        (
            "SELECT b.ticket FROM sales a JOIN sales b USING (wide) WHERE a.shop = 9 AND a.wide <> 0",
            "rows removed by Bloom",
        ),
        (
            "WITH t AS (SELECT shop, sum(price) AS p FROM sales GROUP BY 1) SELECT shop FROM t WHERE p > (SELECT avg(p) FROM t)",
            "reader=2 of 2",
        ),
    ] {
        let (mut found, mut expected) = (
            rows(&connection, sql).await,
            rows(&without_rules, sql).await,
        );
        found.sort();
        expected.sort();
        assert!(!found.is_empty() && found == expected, "{sql}");
        let tree = tree(&connection, sql).await;
        assert!(tree.contains(sign), "{sql}\n{tree}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bloom_filter_that_removes_little_rests() {
    let [connection, _] = shop().await;
    let sql = "SELECT ticket FROM sales JOIN shops ON shop = id WHERE town NOT LIKE '%3'";
    let [kept, _] = scanned(&connection, sql).await;
    assert!(
        rows(&connection, sql).await.len() < 72_000 && kept > 75_000.0,
        "{kept}"
    );
    run(&connection, "SET plait.bloom_joins = off").await;
    assert!(!tree(&connection, sql).await.contains("loom"));
}

#[tokio::test(flavor = "multi_thread")]
async fn estimates_see_correlation_and_follow_changes() {
    let [connection, _] = shop().await;
    let is_close = |[rows, estimate]: [f64; 2]| (0.7..1.4).contains(&(estimate / rows));
    let correlated =
        "SELECT * FROM sales WHERE ticket % 10 = 0 AND ticket % 5 = 0 AND ticket % 2 = 0";
    assert!(is_close(scanned(&connection, correlated).await));
    run(
        &connection,
        "INSERT INTO sales (ticket) SELECT 10 FROM generate_series(1, 8000)",
    )
    .await;
    assert!(is_close(scanned(&connection, correlated).await));

    let small = "SELECT * FROM shops WHERE region = 77";
    scanned(&connection, small).await;
    run(
        &connection,
        "UPDATE shops SET region = 77 WHERE id IN (1, 2)",
    )
    .await;
    assert_eq!(scanned(&connection, small).await, [2.0, 1.0]);
    run(&connection, "ANALYZE shops (region), sales; ANALYZE").await;
    assert_eq!(scanned(&connection, small).await, [2.0, 2.0]);
    let error = connection.execute("ANALYZE missing").await.unwrap_err();
    assert_eq!(error.sqlstate(), SqlState::UNDEFINED_TABLE);
}

#[tokio::test(flavor = "multi_thread")]
async fn joins_start_from_the_selective_end_however_they_are_written() {
    let [connection, _] = shop().await;
    for from in ["sales a, sales b, shops", "shops, sales a, sales b"] {
        let sql = format!(
            "SELECT a.price + b.price FROM {from} WHERE a.ticket = b.ticket AND b.shop = id AND town = 'town 7'"
        );
        let tree = tree(&connection, &sql).await;
        let tables: Vec<_> = tree
            .split("table=")
            .skip(1)
            .map(|scan| &scan[..5])
            .collect();
        assert_eq!(tables, ["shops", "sales", "sales"], "{tree}");
        assert!(scanned(&connection, &sql).await[0] < 10_000.0, "{tree}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_index_join_whose_input_is_far_larger_than_expected_gives_all_rows() {
    let [connection, _] = shop().await;
    run(&connection, "CREATE INDEX ON sales (ticket)").await;
    let many = "(SELECT unnest(range(id, 20000))::int AS n FROM shops WHERE id = 0) AS many";
    let sql = format!("SELECT count(price) FROM {many} JOIN sales ON ticket = n");
    assert!(
        tree(&connection, &sql)
            .await
            .contains("PlaitIndexJoin  rows=60,000")
    );
    assert_eq!(rows(&connection, &sql).await, ["60000"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn what_would_be_answered_wrongly_is_refused() {
    let [connection, _] = shop().await;
    for (sql, state) in [
        (
            "SELECT 1 FROM shops WHERE id IN (SELECT id FROM shops a JOIN shops b USING (id) LEFT SEMI JOIN shops c ON a.region = c.region)",
            "42702",
        ),
        (
            "SELECT (SELECT max((SELECT random() WHERE b.id > 0)) FROM shops b WHERE b.id = a.region) FROM shops a",
            "0A000",
        ),
    ] {
        assert_eq!(
            connection.query(sql).await.unwrap_err().sqlstate().code(),
            state,
            "{sql}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_early_aggregate_sees_nothing_that_the_late_one_would_not() {
    let [connection, _] = shop().await;
    let tables = "CREATE TABLE a AS SELECT value % 2 AS k, CASE WHEN value % 4 = 0 THEN 0 ELSE '-0'::float8 END AS zero,
        CASE WHEN value % 2 = 0 THEN 1 ELSE repeat('9', 38)::numeric(38,0) END AS v FROM generate_series(1, 1000);
        CREATE TABLE b (k bigint); INSERT INTO b VALUES (0), (0); SET plait.bloom_joins = off";
    run(&connection, tables).await;
    let by_sign = "SELECT count(*) FROM a JOIN b ON a.k = b.k GROUP BY atan2(zero, -1)";
    assert_eq!(rows(&connection, by_sign).await, ["500", "500"]);
    assert_eq!(
        rows(
            &connection,
            "SELECT sum(v) FROM a JOIN b ON a.k = b.k GROUP BY b.k"
        )
        .await,
        ["1000"]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_limit_ends_a_join_with_an_unending_input() {
    let connection = OpenOptions::new().open(":memory:").unwrap().connect();
    run(&connection, "SET statement_timeout = '60s'").await;
    let sql = "WITH RECURSIVE r (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM r)
        SELECT n FROM r JOIN (VALUES (1), (2), (3)) v (x) ON x = n LIMIT 2";
    assert_eq!(rows(&connection, sql).await.len(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn spill_files_have_no_names_and_the_limit_is_named() {
    let directory = tempfile::tempdir().unwrap();
    let options = OpenOptions::new()
        .threads(2)
        .memory_bytes(18 << 20)
        .buffer_pool_bytes(2 << 20);
    let connection = options.open(directory.path()).unwrap().connect();
    let names = || directory.path().read_dir().unwrap().count();
    let (before, wide) = (
        names(),
        "(SELECT value, repeat('x', 150) || value AS text FROM generate_series(1, 100000))",
    );
    let sql =
        format!("SELECT count(*) FROM {wide} a JOIN {wide} b USING (text) WHERE a.value = b.value");
    assert!(tree(&connection, &sql).await.contains("spilled: "));
    assert_eq!(rows(&connection, &sql).await, ["100000"]);
    let sorted = connection
        .query(&format!("SELECT text FROM {wide} a ORDER BY text DESC"))
        .await
        .unwrap();
    assert_eq!(
        sorted.iter().map(|batch| batch.num_rows()).sum::<usize>(),
        100_000
    );
    let error = connection
        .query(&format!("SELECT text, count(*) OVER () FROM {wide} a"))
        .await
        .unwrap_err();
    assert!(
        error.message().contains("the memory limit of 18.0 MB"),
        "{error}"
    );
    assert_eq!(names(), before);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_shared_join_order_benchmark_plans_without_cross_products() {
    let Some(directory) = shared("data/job") else {
        return;
    };
    let connection = OpenOptions::new().open(":memory:").unwrap().connect();
    run(
        &connection,
        &std::fs::read_to_string(directory.join("schema.sql")).unwrap(),
    )
    .await;
    // The variants of one query differ only in their filters.
    for number in 1..=33 {
        let sql = std::fs::read_to_string(directory.join(format!("{number}a.sql"))).unwrap();
        let plan = rows(&connection, &format!("EXPLAIN {sql}"))
            .await
            .join("\n");
        assert!(
            plan.contains("PlaitJoin: on=[") && !plan.contains("on=[]"),
            "{number}a: {plan}"
        );
    }
}
