//! Scripts, output formats, errors and exit statuses.

use crate::support::Sandbox;

const MIXED: &str = r#"SELECT 1.50 AS n, NULL::text AS missing, E'a,"b"\n\tc' AS "the text", true AS yes, [1, NULL] AS list"#;

#[test]
fn each_format_prints_only_rows_on_standard_output() {
    let sandbox = Sandbox::new();
    let print = |format, sql| {
        sandbox.run(&[
            ":memory:",
            "--format",
            format,
            "-c",
            "CREATE TABLE t (a int)",
            "-c",
            sql,
        ])
    };
    assert_eq!(
        print("csv", MIXED).out,
        "n,missing,the text,yes,list\n1.50,,\"a,\"\"b\"\"\n\tc\",t,\"{1,NULL}\"\n"
    );
    assert_eq!(
        print("json", MIXED).out,
        "[{\"n\":1.50,\"missing\":null,\"the text\":\"a,\\\"b\\\"\\n\\tc\",\"yes\":true,\"list\":[1,null]}]\n"
    );
    let table = print("table", MIXED);
    let lines = [
        "    n | missing | the text | yes | list",
        "------+---------+----------+-----+----------",
        " 1.50 |         | a,\"b\"   +| t   | {1,NULL}",
        "      |         | \\tc      |     | ",
    ];
    assert_eq!(table.out.lines().collect::<Vec<_>>(), lines);
    assert_eq!(table.err, "CREATE TABLE\n(1 row)\n");
    assert_eq!(print("csv", "SELECT * FROM t").out, "a\n");
    assert_eq!(print("json", "SELECT * FROM t").out, "[]\n");
}

#[test]
fn a_script_stops_at_its_first_error_and_points_at_it() {
    let sandbox = Sandbox::new();
    sandbox.write("inner.sql", "\u{feff}INSERT INTO t VALUES (2);\r\n-- now a mistake\r\nSELECT a,\r\n  nope FROM t;\r\nINSERT INTO t VALUES (3);");
    sandbox.write(
        "outer.sql",
        "INSERT INTO t VALUES (1);\n\\i inner.sql\nINSERT INTO t VALUES (4);",
    );
    let finished = sandbox.run(&[
        "db",
        "-c",
        "CREATE TABLE t (a int)",
        "-f",
        "outer.sql",
        "-c",
        "INSERT INTO t VALUES (5)",
    ]);
    assert_eq!(finished.status, Some(1));
    let expected = "inner.sql:4: ERROR:  column \"nope\" does not exist (SQLSTATE 42703)\nLINE 4:   nope FROM t\n          ^\n";
    assert!(finished.err.ends_with(expected), "{}", finished.err);
    assert_eq!(sandbox.rows("SELECT * FROM t"), ["1", "2"]);

    for (sql, pointer) in [
        ("SELECT * FORM t", "         ^"),
        ("SELECT * FROM absent", "              ^"),
        ("SELECT 1 +", "          ^"),
    ] {
        let error = sandbox.run(&["db", "-c", sql]).err;
        assert!(
            error.contains(&format!("LINE 1: {sql}\n        {pointer}\n")),
            "{error}"
        );
    }
}

#[test]
fn backslash_commands_describe_the_database() {
    let sandbox = Sandbox::new();
    let script = "CREATE TABLE \"It's\" (id int PRIMARY KEY, tag varchar(3) DEFAULT 'x'); CREATE VIEW v AS SELECT 1 AS one;\n\\dt\n\\d\n\\timing\n\\d \"It's\"\nSELECT 1 AS n;\n\\q\nSELECT 2;";
    let finished = sandbox.run(&["db", "--format", "csv", "-c", script]);
    let expected = "Schema,Name,Type\npublic,It's,table\nSchema,Name,Type\npublic,It's,table\npublic,v,view\n\
        Column,Type,Nullable,Default,Key\nid,integer,not null,,primary key 1\ntag,character varying(3),,'x',\nn\n1\n";
    assert_eq!(
        (finished.status, finished.out.as_str()),
        (Some(0), expected)
    );
    assert!(finished.err.contains("Time: "));
    assert_eq!(sandbox.run(&["db", "-c", "\\d absent"]).status, Some(1));
    assert_eq!(sandbox.run(&["db", "-c", "\\nonsense"]).status, Some(1));
}

#[test]
fn results_stream_and_a_closed_pipe_ends_the_command_quietly() {
    let sandbox = Sandbox::new();
    let endless = "SELECT * FROM generate_series(1, 1000000000000);";
    for (rest, status) in [("", 0), ("CREATE TABLE never (a int)", 141)] {
        let mut running = sandbox.start(&["db", "--format", "csv", "-c", endless, "-c", rest]);
        assert_eq!([running.line(), running.line()], ["value", "1"]);
        running.out = None;
        let finished = running.finish();
        assert_eq!((finished.status, finished.err.as_str()), (Some(status), ""));
    }
}

#[test]
fn the_tour_runs_twice() {
    let sandbox = Sandbox::new();
    let tour = std::fs::read_to_string(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../../examples/tour.sql"
    ))
    .unwrap();
    assert!(tour.contains("tpch(1)"));
    // A debug build would take minutes at the tour's own scale.
    sandbox.write("tour.sql", &tour.replace("tpch(1)", "tpch(0.01)"));
    for _ in 0..2 {
        let finished = sandbox.run(&["tour.plait", "-f", "tour.sql"]);
        assert_eq!(finished.status, Some(0), "{}", finished.err);
    }
}
