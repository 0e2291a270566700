//! Statements at the limits run, on Tokio's small stacks. Those past them fail at once.

use plaitdb::{Connection, Database};

use crate::support::{number, rows, run};

fn joined(count: usize, joint: &str, part: impl Fn(usize) -> String) -> String {
    Vec::from_iter((0..count).map(part)).join(joint)
}

fn nested(depth: usize, [before, inner, after]: [&str; 3]) -> String {
    [&before.repeat(depth), inner, &after.repeat(depth)].concat()
}

async fn ten_rows() -> Connection {
    let connection = Database::open_in_memory().unwrap().connect();
    run(&connection, "CREATE TABLE t (id integer PRIMARY KEY, name text); INSERT INTO t SELECT value, 'x' FROM generate_series(0, 9)").await;
    connection
}

#[tokio::test(flavor = "multi_thread")]
async fn long_and_deep_statements_run() {
    let connection = ten_rows().await;
    for (sql, expected) in [
        (
            format!(
                "SELECT count(*) FROM t WHERE {}",
                joined(1000, " OR ", |n| format!("id + 1 = {}", n * 3))
            ),
            3,
        ),
        (
            format!(
                "SELECT count(*) FROM t WHERE {}",
                joined(1000, " AND ", |n| format!("id <> {}", n * 3))
            ),
            6,
        ),
        (
            format!(
                "SELECT count(*) FROM t WHERE name IN ({})",
                joined(20_000, ", ", |n| format!("'{}'", "x".repeat(n % 3)))
            ),
            10,
        ),
        (
            format!(
                "SELECT sum({}) FROM t",
                joined(400, " + ", |_| "id".to_owned())
            ),
            400 * 45,
        ),
        (
            format!(
                "SELECT max(length({})) FROM t",
                joined(400, " || ", |_| "name".to_owned())
            ),
            400,
        ),
        (
            format!(
                "SELECT sum(CASE id {} END) FROM t",
                joined(2000, " ", |n| format!("WHEN {n} THEN 2"))
            ),
            20,
        ),
        (
            format!(
                "SELECT sum(n) FROM ({}) u",
                joined(500, " UNION ALL ", |n| format!("SELECT {n} AS n"))
            ),
            499 * 250,
        ),
        (
            format!(
                "{} ORDER BY 1 DESC LIMIT 1",
                joined(100, " UNION ", |n| format!("SELECT {}", n % 40))
            ),
            39,
        ),
        (joined(150, " EXCEPT ", |n| format!("SELECT {n}")), 0),
        (format!("SELECT {}", nested(190, ["(", "7", ")"])), 7),
        (
            format!("SELECT max({}) FROM t", nested(150, ["abs(", "id", ")"])),
            9,
        ),
        (nested(60, ["SELECT * FROM (", "SELECT 7", ") t"]), 7),
    ] {
        assert_eq!(number(&connection, &sql).await, expected, "{sql:.60}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_long_chain_of_operators_counts_from_the_left() {
    let connection = ten_rows().await;
    let steps = [
        " + id",
        " * 3",
        " - 7",
        " / 2",
        " % 1000",
        " + 0.5",
        " * 2",
        " + 1.5::float8",
    ];
    let chain = steps
        .iter()
        .fold(joined(20, " + ", |_| "id".to_owned()), |chain, step| {
            format!("({chain}){step}")
        });
    let short = chain.replace(&joined(20, " + ", |_| "id".to_owned()), "id * 20");
    let of =
        async |value: &str| rows(&connection, &format!("SELECT {value} FROM t ORDER BY id")).await;
    assert_eq!(of(&chain).await, of(&short).await);
    let overflowing = format!(
        "SELECT {} + 2147483647 - 1000 FROM t",
        joined(20, " + ", |_| "id".to_owned())
    );
    assert_eq!(
        connection
            .query(&overflowing)
            .await
            .unwrap_err()
            .sqlstate()
            .code(),
        "22003"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn past_a_limit_comes_an_error() {
    let connection = ten_rows().await;
    let chain = |joint, part: &'static str| {
        format!(
            "SELECT {} FROM t",
            joined(100_000, joint, |_| part.to_owned())
        )
    };
    for sql in [
        format!("SELECT {}", nested(100_000, ["(", "1", ")"])),
        format!("SELECT {}", nested(100_000, ["NOT ", "true", ""])),
        format!(
            "SELECT {}",
            nested(100_000, ["CASE WHEN true THEN ", "1", " END"])
        ),
        format!("SELECT id{} FROM t", "::int".repeat(100_000)),
        nested(20, ["SELECT (", "SELECT 1", ")"]),
        joined(100_000, " EXCEPT ", |n| format!("SELECT {n}")),
        chain(" OR ", "id = 1"),
        chain(" + ", "id"),
        chain(" + ", "CASE WHEN true THEN 1 END"),
        chain(" = ", "true BETWEEN true AND true"),
    ] {
        assert_eq!(
            connection.query(&sql).await.unwrap_err().sqlstate().code(),
            "54001",
            "{sql:.60}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_table_has_at_most_4096_columns() {
    let connection = Database::open_in_memory().unwrap().connect();
    let columns = |count| joined(count, ", ", |n| format!("c{n} integer"));
    run(
        &connection,
        &format!("CREATE TABLE wide ({})", columns(4095)),
    )
    .await;
    run(&connection, "ALTER TABLE wide ADD COLUMN fits integer").await;
    for sql in [
        "ALTER TABLE wide ADD COLUMN extra integer".to_owned(),
        format!("CREATE TABLE wider ({})", columns(4097)),
        format!(
            "CREATE TABLE wider AS SELECT {}",
            joined(4097, ", ", |n| format!("1 AS c{n}"))
        ),
    ] {
        let error = connection.query(&sql).await.unwrap_err();
        assert_eq!(error.sqlstate().code(), "54000", "{sql:.60}");
        assert!(error.message().contains("4097 columns"), "{error}");
    }
}
