//! Values arrive as PostgreSQL shows them, or not at all.

use super::{assert_fails, attached};
use crate::postgres::answer;
use crate::support::{rows, run};

/// PostgreSQL's type, Plait's for it, and some values.
const CASES: [(&str, &str, &[&str]); 30] = [
    ("bool", "boolean", &["t", "f"]),
    ("int2", "smallint", &["-32768", "32767"]),
    ("int4", "integer", &["-2147483648", "0"]),
    ("int8", "bigint", &["9223372036854775807", "-1"]),
    ("oid", "bigint", &["4294967295"]),
    ("float4", "real", &["1.5", "-0", "NaN", "Infinity"]),
    (
        "float8",
        "double precision",
        &["0.1", "1e-300", "-Infinity"],
    ),
    (
        "numeric(9,3)",
        "numeric",
        &["0", "-0.001", "123456.789", "10000", "0.01"],
    ),
    (
        "numeric(38,0)",
        "numeric",
        &["99999999999999999999999999999999999999", "-100000000"],
    ),
    ("numeric(3,-2)", "numeric", &["12300"]),
    (
        "numeric(60,10)",
        "text",
        &["12345678901234567890123456789012345678901234.5"],
    ),
    (
        "text",
        "text",
        &[
            "",
            "naïve 🎉",
            "a line\nand a text that is longer than a view",
        ],
    ),
    ("varchar(5)", "character varying", &["ab ", "abcde"]),
    ("bytea", "bytea", &["\\x", "\\x00ff"]),
    (
        "date",
        "date",
        &[
            "1999-12-31",
            "0001-01-01",
            "9999-12-31",
            "infinity",
            "-infinity",
        ],
    ),
    (
        "time",
        "time without time zone",
        &["00:00", "23:59:59.999999"],
    ),
    (
        "timestamp",
        "timestamp without time zone",
        &[
            "1969-12-31 23:59:59.5",
            "2400-02-29 12:00",
            "infinity",
            "-infinity",
        ],
    ),
    (
        "timestamptz",
        "timestamp with time zone",
        &["2024-06-01 12:00+05:30"],
    ),
    (
        "interval",
        "interval",
        &["1 year 2 mons -3 days 04:05:06.7"],
    ),
    ("uuid", "uuid", &["a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"]),
    ("int4[]", "ARRAY", &["{}", "{1,NULL,-3}"]),
    ("text[]", "ARRAY", &["{\"a,b\",\"\",NULL,\"NULL\"}"]),
    ("positive", "integer", &["5"]),
    ("mood", "text", &["glad"]),
    ("json", "json", &["{\"b\":  1, \"a\": 2}"]),
    ("jsonb[]", "ARRAY", &["{1,NULL,true}"]),
    ("jsonb", "jsonb", &["{\"a\": [1, null]}"]),
    ("inet", "text", &["10.1.2.3", "10.1.0.0/16", "::1"]),
    ("point", "text", &["(1,2.5)"]),
    ("int4range", "text", &["[1,5)"]),
];

#[tokio::test(flavor = "multi_thread")]
async fn values_arrive_as_they_are() {
    let mut script =
        "CREATE DOMAIN positive AS int CHECK (VALUE > 0); CREATE TYPE mood AS ENUM ('glad');"
            .to_owned();
    for (case, (declared, _, values)) in CASES.iter().enumerate() {
        let values: String = values
            .iter()
            .enumerate()
            .map(|(row, value)| format!(", ({row}, '{value}')"))
            .collect();
        script += &format!(
            "CREATE TABLE t{case} (n int, v {declared}); INSERT INTO t{case} VALUES (-1, NULL){values};"
        );
    }
    let (_server, client, connection) = attached(&script).await;
    for (case, (declared, held, _)) in CASES.iter().enumerate() {
        let expected = answer(&client, &format!("SELECT v FROM t{case} ORDER BY n"))
            .await
            .unwrap()
            .0;
        run(
            &connection,
            &format!("CREATE TABLE copy{case} AS SELECT * FROM t{case}"),
        )
        .await;
        for table in [format!("t{case}"), format!("copy{case}")] {
            assert_eq!(
                rows(&connection, &format!("SELECT v FROM {table} ORDER BY n")).await,
                expected,
                "{declared} in {table}"
            );
        }
        let listed = format!(
            "SELECT data_type FROM information_schema.columns WHERE table_name = 't{case}' AND column_name = 'v'"
        );
        assert_eq!(rows(&connection, &listed).await, [*held], "{declared}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_value_that_plait_cannot_hold_is_an_error() {
    let script = "CREATE TABLE t (id int, nan numeric(5,2), long numeric, day date, at timestamp, grid int[], fine numeric, padded char(4));
        INSERT INTO t VALUES (1, 'NaN', 1e-70, '5874897-12-31', '294276-12-31', '{{1},{2}}', 12.625, 'ab')";
    let (_server, _client, connection) = attached(script).await;
    for column in ["nan", "long", "day", "at", "grid"] {
        assert_fails(
            &connection,
            &format!("SELECT {column} FROM t"),
            &[&format!("\"{column}\""), "cannot hold"],
        )
        .await;
    }
    assert_eq!(
        rows(&connection, "SELECT id, fine::numeric(6,3), padded FROM t").await,
        ["1|12.625|ab"]
    );
}
