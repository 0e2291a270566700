//! What only a cluster has: placements, the ways in which it joins, and constraints across shards.
//! The answers come from an embedded database.

use std::collections::BTreeSet;
use std::time::Duration;

use plaitdb::{Connection, Database, OpenOptions, SqlState};
use rand::prelude::*;

use crate::support::{lines, number, rows, run, seeds, shared};
use crate::tpch::{check_answers_at, scale, small_scale};
use crate::workers::start_cluster;

fn cluster(workers: usize) -> Database {
    start_cluster(workers, OpenOptions::new().threads(2))
}

async fn plan(connection: &Connection, sql: &str) -> String {
    rows(connection, &format!("EXPLAIN {sql}")).await.join("\n")
}

async fn sorted(connection: &Connection, sql: &str) -> Vec<String> {
    let mut found = rows(connection, sql).await;
    found.sort();
    found
}

async fn counter(connection: &Connection, name: &str) -> i64 {
    number(
        connection,
        &format!("SELECT value FROM plait.counters WHERE name = '{name}'"),
    )
    .await
}

async fn tpch_is_right(workers: usize, placement: &str, scale: &str) {
    let Some(data) = shared("data/tpch") else {
        return;
    };
    let connection = cluster(workers).connect();
    run(&connection, &format!("CALL tpch({scale}{placement})")).await;
    check_answers_at(&connection, &data, scale).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn tpch_is_right_on_four_workers_placed_randomly() {
    tpch_is_right(4, ", 'random'", &scale()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn tpch_is_right_on_the_other_clusters() {
    for (workers, placement) in [
        (1, ""),
        (1, ", 'random'"),
        (2, ""),
        (2, ", 'random'"),
        (4, ""),
    ] {
        tpch_is_right(workers, placement, &small_scale()).await;
    }
}

/// In the shape of the IMDB data that BabyDB was measured on.
const FILMS: &str = "
    CREATE TABLE actor (id integer PRIMARY KEY, fname text, lname text, gender text);
    CREATE TABLE movie (id integer PRIMARY KEY, name text, year integer);
    CREATE TABLE director (id integer PRIMARY KEY, fname text, lname text);
    CREATE TABLE casts (pid integer, mid integer, role text);
    CREATE TABLE movie_director (did integer, mid integer);
    CREATE TABLE genre (mid integer, genre text);
    INSERT INTO actor SELECT i, 'first' || i % 97, 'last' || i % 389, substr('FM', i % 2 + 1, 1) FROM generate_series(1, 8000) s (i);
    INSERT INTO movie SELECT i, 'film ' || i % 2900, 1930 + i % 90 FROM generate_series(1, 3000) s (i);
    INSERT INTO director SELECT i, CASE WHEN i % 50 = 7 THEN 'Steven' ELSE 'first' || i END,
        CASE WHEN i % 150 = 7 THEN 'Spielberg' ELSE 'last' || i END FROM generate_series(1, 400) s (i);
    INSERT INTO casts SELECT i * 7919 % 8100, i * 31 % 3000 + 1, 'role ' || i FROM generate_series(1, 30000) s (i);
    INSERT INTO movie_director SELECT i * 13 % 400 + 1, i % 3000 + 1 FROM generate_series(1, 3300) s (i);
    INSERT INTO genre SELECT i * 17 % 3000 + 1, 'genre ' || i % 11 FROM generate_series(1, 5000) s (i)";

#[tokio::test(flavor = "multi_thread")]
async fn film_queries_are_right_on_one_two_and_four_workers() {
    let directed =
        "d.fname = 'Steven' AND d.lname = 'Spielberg' AND d.id = md.did AND md.mid = m.id";
    let queries = [
        "SELECT * FROM actor WHERE id < 1000".to_owned(),
        format!(
            "SELECT m.name, m.year, g.genre FROM movie m, director d, genre g, movie_director md WHERE {directed} AND g.mid = m.id"
        ),
        format!(
            "SELECT m.name, count(a.id) FROM movie m, director d, movie_director md, actor a, casts c WHERE {directed} AND c.mid = m.id AND c.pid = a.id GROUP BY m.name"
        ),
    ];
    let oracle = Database::open_in_memory().unwrap().connect();
    run(&oracle, FILMS).await;
    for workers in [1, 2, 4] {
        let connection = cluster(workers).connect();
        run(&connection, FILMS).await;
        for sql in &queries {
            let expected = sorted(&oracle, sql).await;
            assert!(expected.len() > 10);
            assert_eq!(
                sorted(&connection, sql).await,
                expected,
                "{workers} workers: {sql}"
            );
        }
    }
}

const SALES: &str = "
    CREATE TABLE kinds (kind integer PRIMARY KEY, name text) DISTRIBUTED REPLICATED;
    CREATE TABLE orders (id bigint PRIMARY KEY, kind integer, note text);
    CREATE TABLE items (id integer, amount numeric(9, 2), tag text) DISTRIBUTED BY (id);
    CREATE TABLE loose_orders (id bigint, kind integer, note text) DISTRIBUTED RANDOMLY;
    CREATE TABLE loose_items (id integer, amount numeric(9, 2), tag text) DISTRIBUTED RANDOMLY;
    INSERT INTO kinds SELECT i, 'kind ' || i FROM generate_series(0, 9) s (i);
    INSERT INTO orders SELECT i, i % 10, repeat(md5(i::text), 4) FROM generate_series(1, 20000) s (i);
    INSERT INTO items SELECT nullif(i * 7 % 60000, 0), i % 1000 / 4.0, md5((i % 5000)::text) FROM generate_series(1, 60000) s (i);
    INSERT INTO loose_orders SELECT * FROM orders;
    INSERT INTO loose_items SELECT * FROM items";

#[tokio::test(flavor = "multi_thread")]
async fn work_is_done_where_the_rows_are() {
    let (connection, oracle) = (
        cluster(3).connect(),
        Database::open_in_memory().unwrap().connect(),
    );
    run(&connection, SALES).await;
    run(&oracle, SALES).await;
    let wide = "SELECT count(*), max(note || tag) FROM loose_items i JOIN";
    let joins = [
        (
            "co-located",
            "on",
            "SELECT count(*), sum(amount) FROM orders JOIN items USING (id)".to_owned(),
        ),
        (
            "co-located",
            "on",
            "SELECT name, count(*) FROM loose_orders JOIN kinds USING (kind) GROUP BY 1".to_owned(),
        ),
        (
            "broadcast",
            "on",
            format!("{wide} loose_orders o ON i.id % 50 = o.id WHERE o.id < 50"),
        ),
        (
            "bloom-repartition",
            "on",
            format!("{wide} orders o ON i.id = o.id"),
        ),
        (
            "bloom-directed",
            "on",
            format!("{wide} loose_orders o ON i.id = o.id"),
        ),
        (
            "repartition",
            "off",
            format!("{wide} loose_orders o ON i.id = o.id"),
        ),
    ];
    let mut sent = Vec::new();
    for (strategy, bloom, sql) in joins {
        run(&connection, &format!("SET plait.bloom_joins = {bloom}")).await;
        let (shown, before) = (
            plan(&connection, &sql).await,
            counter(&connection, "shuffle_bytes").await,
        );
        assert!(
            shown.contains(&format!("strategy={strategy}")),
            "{strategy}: {shown}"
        );
        assert_eq!(
            sorted(&connection, &sql).await,
            sorted(&oracle, &sql).await,
            "{sql}"
        );
        sent.push(counter(&connection, "shuffle_bytes").await - before);
    }
    assert!(sent[0] < 30_000 && sent[4] * 3 < sent[5], "{sent:?}");

    let little_moves = [
        "SELECT avg(amount), round(var_samp(amount)::numeric, 4), round(stddev_pop(id)::numeric, 4), min(tag), bool_or(id = 7) FROM loose_items",
        "SELECT kind, count(DISTINCT id % 7), sum(DISTINCT id % 5), count(*) FILTER (WHERE id < 99) FROM loose_orders GROUP BY kind",
        "SELECT kind, id % 2, grouping(kind), avg(id) FROM loose_orders GROUP BY CUBE (kind, id % 2)",
        "SELECT DISTINCT kind FROM loose_orders",
        "SELECT id, note FROM loose_orders ORDER BY note DESC LIMIT 5 OFFSET 2",
        "SELECT count(*) FROM (SELECT note FROM loose_orders LIMIT 7) few",
        "SELECT upper(note) FROM loose_orders WHERE note LIKE 'abc%'",
        // These names are Plait's, and the calls go to DataFusion's functions.
        "SELECT count(*) FROM loose_orders WHERE substring(note FROM 1 FOR 2) IN ('ab', 'cd')",
        "SELECT max(concat(note, id)), min(left(note, 9)), sum(length(note)), max(nullif(note, 'a')) FROM loose_orders",
        "SELECT max(concat_ws(tag, id, amount)), sum(abs(id - 500)), max(array_length(array_append(ARRAY[tag], tag), 1)) FROM loose_items",
    ];
    for sql in little_moves {
        let before = counter(&connection, "shuffle_bytes").await;
        assert_eq!(
            sorted(&connection, sql).await,
            sorted(&oracle, sql).await,
            "{sql}"
        );
        let sent = counter(&connection, "shuffle_bytes").await - before;
        assert!(
            sent < 100_000,
            "{sent} bytes for {sql}: {}",
            plan(&connection, sql).await
        );
    }

    for sql in [
        "SELECT upper(note) FROM loose_orders WHERE id < 60 ORDER BY id DESC",
        "SELECT 'b' AS part, id FROM loose_orders WHERE id < 30 UNION ALL SELECT 'a', id FROM orders WHERE id < 30 ORDER BY 1, 2",
        "SELECT kind, array_agg(note ORDER BY id) FROM loose_orders WHERE id < 60 GROUP BY kind ORDER BY min(id)",
    ] {
        assert_eq!(
            rows(&connection, sql).await,
            rows(&oracle, sql).await,
            "{sql}"
        );
    }

    let holder = number(&connection, "SELECT plait_bucket(77) % 3 + 1").await;
    let shown = plan(&connection, "SELECT sum(amount) FROM items WHERE id = 77").await;
    assert!(shown.contains(&format!("workers=[{holder}]")), "{shown}");
    assert_eq!(
        sorted(
            &connection,
            "SELECT plait_bucket(id) % 3 + 1, count(*) FROM items GROUP BY 1"
        )
        .await,
        sorted(
            &connection,
            "SELECT worker, total_rows FROM plait.shards WHERE table_name = 'items'"
        )
        .await
    );
    assert_eq!(
        rows(
            &connection,
            "SELECT DISTINCT placement, total_rows FROM plait.shards WHERE table_name = 'kinds'"
        )
        .await,
        ["replicated|10"]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_clause_is_checked_and_a_later_key_places_the_rows() {
    for connection in [
        cluster(2).connect(),
        Database::open_in_memory().unwrap().connect(),
    ] {
        for (clause, state) in [
            ("BY (b)", SqlState::UNDEFINED_COLUMN),
            ("BY (a, a)", SqlState::DUPLICATE_COLUMN),
            ("BY ()", SqlState::SYNTAX_ERROR),
            ("BY a", SqlState::SYNTAX_ERROR),
            ("EVENLY", SqlState::SYNTAX_ERROR),
        ] {
            let error = connection
                .execute(&format!("CREATE TABLE t (a int) DISTRIBUTED {clause}"))
                .await
                .unwrap_err();
            assert_eq!(error.sqlstate(), state, "{clause}: {error}");
        }
        run(&connection, "CREATE TABLE distributed AS SELECT i AS \"Key\", i AS b FROM generate_series(1, 5000) s (i);
            CREATE TABLE after AS SELECT * FROM distributed DISTRIBUTED BY (b, \"Key\");
            CREATE TABLE before DISTRIBUTED BY (b) AS SELECT * FROM distributed;
            ALTER TABLE distributed ADD PRIMARY KEY (b); ALTER TABLE before DROP COLUMN b; ALTER TABLE after ALTER b TYPE text").await;
        assert_eq!(rows(&connection, "SELECT (SELECT count(*) FROM distributed d JOIN before USING (\"Key\") JOIN after ON after.b = d.b::text),
            (SELECT \"Key\" FROM distributed WHERE b = 77), (SELECT b FROM after WHERE b = '78' AND \"Key\" = 78)").await, ["5000|77|78"]);
        let placements = sorted(
            &connection,
            "SELECT DISTINCT table_name, placement FROM plait.shards",
        )
        .await;
        match number(&connection, "SELECT count(*) FROM plait.workers").await {
            0 => assert!(placements.is_empty()),
            _ => assert_eq!(
                placements,
                ["after|by (b, Key)", "before|randomly", "distributed|by (b)"]
            ),
        }
    }
}

fn random_change(random: &mut StdRng) -> String {
    let [a, b, c] = [(); 3].map(|()| random.random_range(0..12));
    match random.random_range(0..16) {
        0..=2 => format!("INSERT INTO parent VALUES ({a}, {b}, {c})"),
        3..=5 => format!(
            "INSERT INTO child VALUES ({a}, {b}, {c}), ({}, nullif({c}, 3), {b})",
            a + 12
        ),
        6 => format!(
            "INSERT INTO parent VALUES ({a}, {b}, 0) ON CONFLICT (code) DO UPDATE SET id = {c}, other = parent.other + 1"
        ),
        7 => {
            format!("INSERT INTO parent VALUES ({a}, {b}, 1), ({c}, {a}, 2) ON CONFLICT DO NOTHING")
        }
        8 => format!("UPDATE parent SET id = {b} WHERE id = {a}"),
        9 => format!(
            "UPDATE parent SET id = 11 - id, code = (code + {a}) % 12, other = other + 1 WHERE id > {}",
            b - 6
        ),
        10 => format!(
            "UPDATE child SET parent = {b}, other = {c} WHERE id % 5 = {}",
            a % 5
        ),
        11 => format!("DELETE FROM parent WHERE code = {a}"),
        12 => format!("DELETE FROM child WHERE other BETWEEN {a} AND {b}"),
        13 => format!("INSERT INTO note SELECT code, {a} FROM parent WHERE id > {b}"),
        14 => format!("UPDATE note SET other = other + 1 WHERE code = {a}"),
        _ => format!("DELETE FROM note WHERE other > {a}"),
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn constraints_hold_under_any_placement() {
    let (database, oracle) = (cluster(3), Database::open_in_memory().unwrap().connect());
    let (connection, mut outcomes) = (database.connect(), BTreeSet::new());
    for seed in seeds(12) {
        let random = &mut StdRng::seed_from_u64(seed);
        let [parent, child, note] = [
            ["BY (id)", "BY (code)"],
            ["BY (parent)", "BY (id)"],
            ["BY (code)", "BY (code)"],
        ]
        .map(|own| {
            *[
                own[0],
                own[0],
                own[1],
                "BY (other)",
                "REPLICATED",
                "RANDOMLY",
            ]
            .choose(random)
            .unwrap()
        });
        let [first, second] = [(); 2].map(|()| {
            *["NO ACTION", "NO ACTION", "RESTRICT", "CASCADE", "SET NULL"]
                .choose(random)
                .unwrap()
        });
        let schema = format!("DROP TABLE IF EXISTS parent, child, note;
            CREATE TABLE parent (id integer PRIMARY KEY, code integer UNIQUE, other integer) DISTRIBUTED {parent};
            CREATE TABLE child (id integer PRIMARY KEY, parent bigint REFERENCES parent ON DELETE {first} ON UPDATE {first}, other integer) DISTRIBUTED {child};
            CREATE TABLE note (code integer REFERENCES parent (code) ON DELETE {second} ON UPDATE {first}, other integer) DISTRIBUTED {note}");
        run(&connection, &schema).await;
        run(&oracle, &schema).await;
        for step in 0..60 {
            let sql = random_change(random);
            let [found, expected] = [connection.execute(&sql).await, oracle.execute(&sql).await]
                .map(|outcome| outcome.map_err(|error| error.sqlstate().code()));
            assert_eq!(
                found, expected,
                "seed {seed}, step {step}: {sql} after {schema}"
            );
            outcomes.insert(found.map(|rows| rows.min(1)));
        }
        // The joins read every worker's copy of a replicated table.
        for sql in [
            "SELECT * FROM parent FULL JOIN child ON parent.id = child.parent",
            "SELECT * FROM note LEFT JOIN parent USING (code)",
        ] {
            assert_eq!(
                sorted(&connection, sql).await,
                sorted(&oracle, sql).await,
                "seed {seed}: {schema}"
            );
        }
    }
    assert_eq!(outcomes, [Ok(0), Ok(1), Err("23503"), Err("23505")].into());
    assert!(database.check().await.is_empty());
}

/// One for each of three workers.
async fn keys_on_each_worker(connection: &Connection) -> Vec<String> {
    rows(
        connection,
        "SELECT min(i) FROM generate_series(1, 100) s (i) GROUP BY plait_bucket(i) % 3",
    )
    .await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_deadlock_through_three_workers_loses_only_its_youngest() {
    let database = cluster(3);
    let connections = [(); 3].map(|()| database.connect());
    run(&connections[0], "CREATE TABLE t (k int PRIMARY KEY, v int); INSERT INTO t SELECT i, 0 FROM generate_series(1, 100) s (i)").await;
    let keys = keys_on_each_worker(&connections[0]).await;
    for (connection, key) in connections.iter().zip(&keys) {
        run(
            connection,
            &format!("BEGIN; UPDATE t SET v = v + 1 WHERE k = {key}"),
        )
        .await;
    }
    let next =
        connections
            .iter()
            .zip(keys.iter().cycle().skip(1))
            .map(|(connection, key)| async move {
                let outcome = connection
                    .execute(&format!("UPDATE t SET v = v + 1 WHERE k = {key}"))
                    .await;
                run(connection, "COMMIT").await;
                outcome.map_err(|error| error.sqlstate())
            });
    let outcomes = tokio::time::timeout(Duration::from_secs(30), futures::future::join_all(next))
        .await
        .unwrap();
    assert_eq!(outcomes, [Ok(1), Ok(1), Err(SqlState::DEADLOCK_DETECTED)]);
    assert_eq!(number(&connections[0], "SELECT sum(v) FROM t").await, 4);
}

#[tokio::test(flavor = "multi_thread")]
async fn one_shard_takes_the_short_path_and_needs_no_decision() {
    let connection = cluster(3).connect();
    run(&connection, "CREATE TABLE t (k int PRIMARY KEY, v int)").await;
    let keys = keys_on_each_worker(&connection).await;
    while counter(&connection, "open_commit_decisions").await > 0 {
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    let before = [
        counter(&connection, "short_path_statements").await,
        counter(&connection, "log_syncs").await,
    ];
    for key in &keys {
        run(&connection, &format!("INSERT INTO t VALUES ({key}, 1)")).await;
        run(
            &connection,
            &format!("UPDATE t SET v = v + 1 WHERE k = {key}"),
        )
        .await;
        assert_eq!(
            number(&connection, &format!("SELECT v FROM t WHERE k = {key}")).await,
            2
        );
    }
    assert_eq!(
        [
            counter(&connection, "short_path_statements").await - 9,
            counter(&connection, "log_syncs").await
        ],
        before
    );
    run(&connection, "UPDATE t SET v = 0").await;
    assert!(counter(&connection, "log_syncs").await > before[1]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_context_can_join_its_own_data_and_use_its_own_functions() {
    use plaitdb::datafusion::arrow::datatypes::DataType;
    use plaitdb::datafusion::logical_expr::{Volatility, create_udf};

    let database = cluster(2);
    run(
        &database.connect(),
        "CREATE TABLE t AS SELECT i AS k, -i AS v FROM generate_series(1, 9000) s (i)",
    )
    .await;
    let context = database.session_context();
    // Workers have a function of this name, which does something else.
    let same = std::sync::Arc::new(|values: &[_]| Ok(Clone::clone(&values[0])));
    context.register_udf(create_udf(
        "abs",
        vec![DataType::Int64],
        DataType::Int64,
        Volatility::Immutable,
        same,
    ));
    let own = context
        .sql("VALUES (3, 'c'), (4, 'd'), (9001, 'e')")
        .await
        .unwrap();
    let joined = context
        .sql("SELECT k, abs(v) AS same FROM t WHERE abs(v) > -4")
        .await
        .unwrap()
        .join(
            own,
            plaitdb::datafusion::common::JoinType::Inner,
            &["k"],
            &["column1"],
            None,
        )
        .unwrap();
    assert_eq!(lines(&joined.collect().await.unwrap()), ["3|-3|3|c"]);
}
