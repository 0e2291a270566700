//! Large statements, tables and values, each beside a tenth of its size.

use std::time::Instant;

use plaitdb::{Connection, OpenOptions, TextFormatter};

use crate::report::{Report, Target};
use crate::{Result, Setup, median};

/// Ten times the work, and a fifth more for caches that no longer hold it.
const IN_PROPORTION: Target = Target::AtMost(12.0);

/// The last of its statements gives `size`.
struct Work {
    untimed: &'static str,
    statements: Vec<String>,
}

type Case = (&'static str, usize, fn(usize) -> Work);

const CASES: [Case; 5] = [
    ("a VALUES of 100,000 rows", 100_000, values),
    ("an IN list of 100,000 items", 100_000, in_list),
    ("a table of 1,000 columns", 1000, columns),
    ("10,000 tables", 10_000, tables),
    ("a value of 100 MB", 100_000_000, value),
];

fn listed(count: usize, item: impl Fn(usize) -> String) -> String {
    Vec::from_iter((0..count).map(item)).join(", ")
}

fn values(rows: usize) -> Work {
    let listed = listed(rows, |row| format!("({row}, 'name {row}', {row}.5)"));
    Work {
        untimed: "CREATE TABLE t (id integer PRIMARY KEY, name text, price numeric(9,2))",
        statements: vec![
            format!("INSERT INTO t VALUES {listed}"),
            "SELECT count(*) FROM t".to_owned(),
        ],
    }
}

fn in_list(items: usize) -> Work {
    Work {
        untimed: "CREATE TABLE t (id integer PRIMARY KEY); INSERT INTO t SELECT * FROM generate_series(0, 300000)",
        statements: vec![format!(
            "SELECT count(*) FROM t WHERE id IN ({})",
            listed(items, |item| (item * 3).to_string())
        )],
    }
}

fn columns(count: usize) -> Work {
    let statements = vec![
        format!(
            "CREATE TABLE t ({})",
            listed(count, |column| format!("c{column} integer"))
        ),
        format!(
            "INSERT INTO t SELECT {} FROM generate_series(1, 1000)",
            listed(count, |column| format!("value + {column}"))
        ),
        "SELECT * FROM t".to_owned(),
        "UPDATE t SET c0 = 0 WHERE c1 = 2".to_owned(),
        format!("SELECT c{} FROM t WHERE c0 = 0", count - 1),
    ];
    Work {
        untimed: "",
        statements,
    }
}

fn tables(count: usize) -> Work {
    let each = |table| {
        [
            format!("CREATE TABLE t{table} (id integer PRIMARY KEY, name text)"),
            format!("INSERT INTO t{table} VALUES (1, 'one')"),
            format!("SELECT count(*) FROM t{table}"),
        ]
    };
    let last = "SELECT count(*) FROM information_schema.tables".to_owned();
    Work {
        untimed: "",
        statements: (0..count).flat_map(each).chain([last]).collect(),
    }
}

fn value(bytes: usize) -> Work {
    let text: String = (0..bytes / 10)
        .map(|number| format!("{:010}", number * 7919 % 10_000_000_000))
        .collect();
    Work {
        untimed: "CREATE TABLE t (id integer PRIMARY KEY, body text)",
        statements: vec![
            format!("INSERT INTO t VALUES (1, '{text}')"),
            "VACUUM".to_owned(),
            "SELECT length(body) FROM t".to_owned(),
        ],
    }
}

async fn time(connection: &Connection, work: &Work, size: usize) -> Result<f64> {
    if !work.untimed.is_empty() {
        connection.execute(work.untimed).await?;
    }
    let (started, mut last) = (Instant::now(), Vec::new());
    for sql in &work.statements {
        last = connection.query(sql).await?;
    }
    let seconds = started.elapsed().as_secs_f64();
    let answer =
        TextFormatter::new(last.first().ok_or("there is no answer")?.column(0))?.text(0)?;
    match answer == Some(size.to_string()) {
        true => Ok(seconds),
        false => Err(format!("the answer is {answer:?} and not {size}").into()),
    }
}

pub async fn benchmark(setup: &Setup) -> Result<()> {
    let mut report = Report::default();
    for (name, whole, make) in CASES {
        let mut times = [Vec::new(), Vec::new()];
        for _ in 0..setup.runs {
            for (size, times) in [whole, whole / 10].into_iter().zip(&mut times) {
                let directory = tempfile::tempdir_in(&setup.directory)?;
                let database = OpenOptions::new()
                    .threads(setup.threads)
                    .open(directory.path())?;
                times.push(time(&database.connect(), &make(size), size).await?);
                database.close().await?;
            }
        }
        let [large, small] = times.map(median);
        eprintln!("{name}: {large:.3} s, and a tenth {small:.3} s");
        report.seconds(name, large, "a tenth of that", small, IN_PROPORTION);
    }
    println!("{}\n\n{report}", setup.describe());
    Ok(())
}
