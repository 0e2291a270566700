//! COPY to and from CSV and Parquet.

use plaitdb::{Connection, Database};
use tempfile::TempDir;

use crate::support::{number, rows, run, shared};

struct Files {
    directory: TempDir,
    connection: Connection,
}

impl Files {
    async fn new(setup: &str) -> Self {
        let connection = Database::open_in_memory().unwrap().connect();
        run(&connection, setup).await;
        Self {
            directory: tempfile::tempdir().unwrap(),
            connection,
        }
    }

    fn literal(&self, name: &str) -> String {
        format!("'{}'", self.directory.path().join(name).display())
    }

    async fn load(&self, contents: impl AsRef<[u8]>, options: &str) -> plaitdb::Result<u64> {
        std::fs::write(self.directory.path().join("in.csv"), contents).unwrap();
        self.connection
            .execute(&format!("COPY t FROM {} {options}", self.literal("in.csv")))
            .await
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_type_survives_a_round_trip() {
    let columns = "(id integer, b boolean, r real, d double precision, n numeric(38,10), t text, y bytea, day date, clock time,
        ts timestamp, tz timestamptz, i interval, u uuid, l text[], s struct<a integer, b text>)";
    let files = Files::new(&format!(
        r#"CREATE TABLE t {columns}; CREATE TABLE back {columns}; INSERT INTO t (id) VALUES (1); INSERT INTO t (id, t) VALUES (2, ''), (3, 'NA');
        INSERT INTO t VALUES (4, true, 'NaN', 5e-324, -1234567890123456789012345678.0123456789, E'a,"b"\\\r\n é ', '\x002c22', '0001-01-01',
            '23:59:59.000001', '9999-12-31 00:00', '2024-01-01 00:00+05:30', '-1 year 2 days -00:00:00.5',
            'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11', ['{{', NULL, 'NULL', '', ' "x\'], {{a: NULL, b: '(,")\'}})"#
    ))
    .await;
    for (name, options) in [
        ("a.csv", ""),
        ("a.tsv", ""),
        ("a.parquet", ""),
        (
            "a.txt",
            r"(FORMAT csv, DELIMITER ';', NULL 'NA', QUOTE '''', ESCAPE '\')",
        ),
    ] {
        let file = files.literal(name);
        assert_eq!(
            run(&files.connection, &format!("COPY t TO {file} {options}")).await,
            4
        );
        assert_eq!(
            run(
                &files.connection,
                &format!("TRUNCATE back; COPY back FROM {file} {options}")
            )
            .await,
            4
        );
        assert_eq!(
            rows(&files.connection, "SELECT * FROM back").await,
            rows(&files.connection, "SELECT * FROM t").await,
            "{name}"
        );
    }
    for name in ["a.csv", "a.parquet"] {
        assert_eq!(
            number(
                &files.connection,
                &format!("SELECT sum(id) FROM {}", files.literal(name))
            )
            .await,
            10
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn csv_is_read_however_its_lines_end_and_its_columns_are_ordered() {
    let files = Files::new("CREATE TABLE t (id integer, note text)").await;
    for contents in [
        "id,note\n1,\"a,b\"\n2,\n3,\"\"\n",
        "\u{feff}ID, Note \r\n1,\"a,b\"\r\n2,\r\n\r\n\"3\",\"\"",
        "1,a\",\"b\r2,\r3,\"\"\r\r",
        "note,id\n\"a,b\",1\n,2\n\"\",3\n",
    ] {
        assert_eq!(files.load(contents, "").await.unwrap(), 3);
        assert_eq!(
            rows(&files.connection, "SELECT * FROM t").await,
            ["1|a,b", "2|NULL", "3|"],
            "{contents:?}"
        );
        run(&files.connection, "TRUNCATE t").await;
    }
    assert_eq!(files.load("", "").await.unwrap(), 0);
    assert_eq!(files.load("x,y\n1,a\n", "CSV HEADER").await.unwrap(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bad_record_is_named_and_nothing_is_loaded() {
    let files = Files::new("CREATE TABLE t (id integer PRIMARY KEY, note varchar(12))").await;
    // Several blocks, with line breaks inside values, so that counting lines is not trivial.
    let good: String = (0..150_000)
        .map(|id| format!("{id},\"two\nlines\"\r\n"))
        .collect();
    for (bad, code, cause) in [
        (&b"x,a\n"[..], "22P02", "line 300001, column \"id\""),
        (
            b"-1,far too long for it\n",
            "22001",
            "line 300001, column \"note\"",
        ),
        (b",a\n", "23502", "line 300001, column \"id\""),
        (b"-1,a,b\n", "22P04", "line 300001"),
        (b"-1;a\n", "22P04", "line 300001, column \"note\""),
        (b"-1,\"open\n", "22P04", "line 300001"),
        (b"-1,\xe9\n", "22021", "line 300001"),
        (b"7,again\n", "23505", "(id)=(7)"),
    ] {
        let error = files
            .load([good.as_bytes(), bad].concat(), "")
            .await
            .unwrap_err();
        assert!(
            error.sqlstate().code() == code && error.to_string().contains(cause),
            "{error}"
        );
        assert_eq!(number(&files.connection, "SELECT count(*) FROM t").await, 0);
    }
    assert_eq!(files.load(&good, "").await.unwrap(), 150_000);
    assert_eq!(
        number(&files.connection, "SELECT heap_rows FROM plait.storage").await,
        0
    );
    for name in ["absent.csv", "absent.parquet"] {
        let error = files
            .connection
            .execute(&format!("COPY t FROM {}", files.literal(name)))
            .await
            .unwrap_err();
        assert!(
            error.sqlstate().code() == "58P01" && error.message().contains(name),
            "{error}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_failed_export_leaves_the_old_file() {
    let files = Files::new("CREATE TABLE t (id integer, note text DEFAULT 'none')").await;
    let file = files.literal("out.csv");
    run(
        &files.connection,
        &format!("COPY (SELECT 7 AS id) TO {file}"),
    )
    .await;
    let failing = format!(
        "COPY (SELECT 1 / (v - 50000) FROM generate_series(1, 50000) AS series (v)) TO {file}"
    );
    assert_eq!(
        files
            .connection
            .execute(&failing)
            .await
            .unwrap_err()
            .sqlstate()
            .code(),
        "22012"
    );
    assert_eq!(files.directory.path().read_dir().unwrap().count(), 1);
    run(&files.connection, &format!("COPY t (id) FROM {file}")).await;
    assert_eq!(rows(&files.connection, "SELECT * FROM t").await, ["7|none"]);
}

/// Reads Apache Parquet's test files from `../shared`.
#[tokio::test(flavor = "multi_thread")]
async fn other_writers_parquet_files_load_whole() {
    let Some(directory) = shared("data/parquet-testing") else {
        return;
    };
    let files = directory
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path());
    for file in files.filter(|file| {
        file.extension()
            .is_some_and(|extension| extension == "parquet")
    }) {
        let (connection, file) = (
            Database::open_in_memory().unwrap().connect(),
            format!("'{}'", file.canonicalize().unwrap().display()),
        );
        let load =
            format!("CREATE TABLE t AS SELECT * FROM {file} LIMIT 0; COPY t FROM {file}; VACUUM");
        // It has a date in the year 290,000, which as nanoseconds would wrap.
        if file.contains("int96_from_spark") {
            assert_eq!(
                connection
                    .execute(&load)
                    .await
                    .unwrap_err()
                    .sqlstate()
                    .code(),
                "22008"
            );
            continue;
        }
        run(&connection, &load).await;
        assert_eq!(
            rows(&connection, "SELECT * FROM t").await,
            rows(&connection, &format!("SELECT * FROM {file}")).await,
            "{file}"
        );
    }
}
