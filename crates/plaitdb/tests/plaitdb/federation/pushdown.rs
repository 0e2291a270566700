//! What runs on the servers, told by how many rows they send.

use plaitdb::Database;

use super::{Spread, attached, counted, scatter};
use crate::postgres::{Postgres, answer};
use crate::support::{rows, run};

#[tokio::test(flavor = "multi_thread")]
async fn the_servers_send_only_what_is_needed() {
    let server = Postgres::start();
    let script = "CREATE TABLE kinds AS SELECT id, 'kind ' || id % 2 AS name FROM generate_series(0, 9) AS id;
        CREATE TABLE orders AS SELECT id, id % 10 AS kind, (id / 4.0)::numeric(9, 2) AS price FROM generate_series(1, 1000) AS id;
        CREATE TABLE items AS SELECT id / 2 AS order_id, id % 7 AS amount FROM generate_series(1, 1900) AS id";
    server
        .connect("whole")
        .await
        .batch_execute(script)
        .await
        .unwrap();
    let tables = [
        ("kinds", Spread::Replicated),
        ("orders", Spread::By("id")),
        ("items", Spread::By("order_id")),
    ];
    let (attach, connection) = (
        scatter(&server, "whole", 2, &tables).await,
        Database::open_in_memory().unwrap().connect(),
    );
    run(&connection, &format!("{attach}; SET search_path = shop")).await;
    let oracle = server.connect_to("whole").await;
    for (sql, most) in [
        (
            "SELECT id FROM orders WHERE price BETWEEN 2 AND 2.5 ORDER BY 1",
            3,
        ),
        (
            "SELECT count(*) FROM (SELECT id FROM orders LIMIT 3) AS few",
            6,
        ),
        (
            "SELECT id FROM orders ORDER BY price DESC LIMIT 3 OFFSET 1",
            8,
        ),
        (
            "SELECT count(*), sum(price * 2), min(id), avg(price)::numeric(9, 3) FROM orders",
            2,
        ),
        (
            "SELECT kind, sum(id) FROM orders GROUP BY kind ORDER BY 1",
            20,
        ),
        (
            "SELECT name, count(*) FROM orders JOIN kinds ON kinds.id = kind AND price > kinds.id GROUP BY name ORDER BY 1",
            4,
        ),
        (
            "SELECT sum(amount * price) FROM orders JOIN items ON order_id = id",
            2,
        ),
        (
            "SELECT count(*) FROM orders WHERE NOT EXISTS (SELECT 1 FROM items WHERE order_id = id)",
            2,
        ),
        // A replicated row may have its partners on another server.
        (
            "SELECT count(*) FROM kinds LEFT JOIN orders ON orders.id = kinds.id",
            20,
        ),
    ] {
        let (expected, mut sent) = (answer(&oracle, sql).await.unwrap().0, Vec::new());
        for switch in ["on", "off"] {
            run(
                &connection,
                &format!("SET plait.remote_pushdown = {switch}"),
            )
            .await;
            let (found, rows) = counted(&connection, sql).await;
            assert_eq!(found, expected, "{sql}, {switch}");
            sent.push(rows);
        }
        assert!(sent[0] <= most && sent[1] > most, "{sql}: {sent:?}");
    }
    run(&connection, "SET plait.remote_pushdown = on").await;
    let plan = rows(&connection, "EXPLAIN SELECT id FROM orders WHERE kind = 3")
        .await
        .concat();
    assert!(
        plan.contains(
            "sql=SELECT t.\"id\" FROM \"public\".\"orders\" AS t WHERE (t.\"kind\" = '3'::int4)"
        ),
        "{plan}"
    );
}

/// A few keys go as a list. More go as a bitmap, as remainders if they are far apart, or as hashes.
#[tokio::test(flavor = "multi_thread")]
async fn a_joins_keys_keep_other_rows_on_the_server() {
    let script = "CREATE TABLE big AS SELECT n AS near, (n - 20000) * 400000000000000 AS far, 'k\"\\' || chr(39) || n AS label, md5(n::text)::uuid AS id,
        date '2000-01-01' + n AS day FROM generate_series(1, 40000) AS n; ANALYZE";
    let (_server, _client, connection) = attached(script).await;
    for (step, columns) in [
        (1000, &["near", "label", "id", "day"][..]),
        (25, &["near", "far", "label", "id"]),
    ] {
        run(&connection, &format!("DROP TABLE IF EXISTS few; CREATE TABLE few AS SELECT * FROM big WHERE near % {step} = 0")).await;
        for column in columns {
            let sql = format!("SELECT count(*) FROM few JOIN big ON few.{column} = big.{column}");
            let ((found, sent), keys) = (counted(&connection, &sql).await, 40000 / step);
            assert_eq!(found, [keys.to_string()], "{sql}");
            assert!(sent <= 3 * keys, "{sql}: {sent}");
        }
    }
    run(&connection, "SET plait.bloom_joins = off").await;
    assert_eq!(
        counted(
            &connection,
            "SELECT count(*) FROM few JOIN big USING (near)"
        )
        .await,
        (vec!["1600".to_owned()], 40000)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_servers_collations_and_settings_change_no_answer() {
    let script = r#"CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level1', deterministic = false);
        CREATE TABLE "odd ""t""; --" ("a'b" text COLLATE "en-x-icu", loose text COLLATE loose, padded char(3), at timestamptz, n int);
        INSERT INTO "odd ""t""; --" SELECT word, word, word, '2024-03-31 00:30+00'::timestamptz + n * interval '1 hour', n
            FROM unnest(ARRAY['a', 'B', 'b', 'A', 'é', 'z', chr(39), E'\\', NULL]) WITH ORDINALITY AS words (word, n);
        ALTER DATABASE one SET timezone = 'Asia/Kolkata'; ALTER DATABASE one SET datestyle = 'SQL, DMY';
        ALTER DATABASE one SET standard_conforming_strings = off"#;
    let (_server, _client, connection) = attached(script).await;
    let remote = r#""odd ""t""; --""#;
    run(
        &connection,
        &format!("CREATE TABLE own AS SELECT * FROM {remote}"),
    )
    .await;
    for sql in [
        r#"SELECT n FROM @ WHERE "a'b" < 'a' ORDER BY 1"#,
        r#"SELECT "a'b" FROM @ ORDER BY 1 LIMIT 4"#,
        r#"SELECT min("a'b"), max("a'b"), min(loose), max(padded) FROM @"#,
        r#"SELECT n FROM @ WHERE "a'b" IN (chr(39), '\', ' '') OR true --') ORDER BY 1"#,
        "SELECT n FROM @ WHERE loose = 'a' OR loose LIKE 'B%' ORDER BY 1",
        "SELECT loose, count(*) FROM @ GROUP BY 1 ORDER BY 1",
        r#"SELECT count(*) FROM @ AS l JOIN @ AS r ON l.loose = r."a'b""#,
        "SELECT n FROM @ WHERE CASE WHEN n % 100 <> 6 THEN 10 / (n - 6) < 0 ELSE false END ORDER BY 1",
        "SELECT n FROM @ WHERE CASE WHEN abs(n) < 3 THEN n * 1000000000 > 0 ELSE false END ORDER BY 1",
        "SELECT n FROM @ WHERE padded = 'a' ORDER BY 1",
        "SELECT n, at FROM @ WHERE at < '2024-03-31 04:00' AND at::date >= date '2024-03-04' ORDER BY 1",
        "SELECT sum(n / 2), sum(n % 3), avg(n) FROM @ WHERE n / 2 * 2 = n",
    ] {
        let expected = rows(&connection, &sql.replace('@', "own")).await;
        assert!(!expected.is_empty(), "{sql}");
        assert_eq!(
            rows(&connection, &sql.replace('@', remote)).await,
            expected,
            "{sql}"
        );
    }
}
