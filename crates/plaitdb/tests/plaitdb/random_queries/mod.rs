//! Seeded random joins, aggregates and subqueries: on PostgreSQL 15, on Plait, and on Plait with
//! the optimizer's rules off.
//!
//! With `PLAIT_SCRIPT_DIR` set, a seed that fails leaves there the script that makes its tables.

mod attached;
mod generator;

use std::panic::AssertUnwindSafe;
use std::path::Path;

use futures::FutureExt;
use plaitdb::{Connection, Database, OpenOptions};

use self::generator::Generator;
use crate::postgres::{self, Postgres};
use crate::support::{lines, run, seeds};
use crate::workers::{fresh_database_with, start_cluster};

const RULES: [&str; 7] = [
    "plait.join_order",
    "plait.bloom_joins",
    "plait.fast_joins",
    "plait.fast_aggregates",
    "plait.early_aggregates",
    "plait.shared_subplans",
    "plait.index_scans",
];
const THREADS: [usize; 3] = [1, 2, 3];
const BATCH_SIZES: [usize; 3] = [8192, 64, 7];
const PLACEMENTS: [&str; 5] = [
    "",
    " DISTRIBUTED RANDOMLY",
    " DISTRIBUTED BY (a)",
    " DISTRIBUTED RANDOMLY",
    " DISTRIBUTED REPLICATED",
];
const QUERIES: usize = 30;
const QUERIES_PER_RUN_WITHOUT_RULES: usize = 8;
const MISMATCHES_SHOWN: usize = 3;
const ROWS_SHOWN: usize = 12;
/// A plan that runs away fails its own query, and the rest are still tried.
const TIMEOUT: &str = "SET statement_timeout = '60s'";

/// The rows as `comparable` leaves them, or else what went wrong.
type Answer = Result<Vec<String>, String>;

/// Which of the two zeros stands for both, in a group or a minimum, depends on the plan.
fn comparable(rows: &[String]) -> Vec<String> {
    let unsigned_zeros = |row: &String| {
        row.split('|')
            .map(|value| if value == "-0" { "0" } else { value })
            .collect::<Vec<_>>()
            .join("|")
    };
    let mut rows: Vec<String> = rows.iter().map(unsigned_zeros).collect();
    rows.sort();
    rows
}

struct Subject {
    connection: Connection,
    rules_off: &'static [&'static str],
}

impl Subject {
    async fn new(database: &Database, setup: &str, rules_off: &'static [&'static str]) -> Self {
        let connection = database.connect();
        run(&connection, TIMEOUT).await;
        run(&connection, setup).await;
        for rule in rules_off {
            run(&connection, &format!("SET {rule} = off")).await;
        }
        Self {
            connection,
            rules_off,
        }
    }

    async fn answer(&self, sql: &str) -> Answer {
        let query = AssertUnwindSafe(self.connection.query(sql));
        match query.catch_unwind().await {
            Ok(Ok(batches)) => Ok(comparable(&lines(&batches))),
            Ok(Err(error)) => Err(format!("{} {error}", error.sqlstate().code())),
            Err(_) => Err("a panic".to_owned()),
        }
    }
}

/// Long results mostly agree, so the rows are shown from the first difference on.
fn shown(expected: &[String], actual: &Answer) -> String {
    let excerpt = |rows: &[String], start: usize| {
        let end = rows.len().min(start + ROWS_SHOWN);
        let (count, part) = (rows.len(), &rows[start..end]);
        format!("{count} rows, after the first {start}: {part:?}")
    };
    let (start, actual) = match actual {
        Ok(rows) => {
            let pairs = expected.iter().zip(rows);
            let start = pairs.take_while(|(one, other)| one == other).count();
            (start, excerpt(rows, start))
        }
        Err(error) => (0, error.clone()),
    };
    let expected = excerpt(expected, start);
    format!("  PostgreSQL: {expected}\n  Plait: {actual}")
}

/// A report of the seed's shortest mismatches, if it has any.
async fn try_seed(
    server: &Postgres,
    seed: u64,
    open: impl Fn(OpenOptions) -> Database,
) -> Option<String> {
    let threads = THREADS[seed as usize % THREADS.len()];
    let batch_size = BATCH_SIZES[seed as usize / THREADS.len() % BATCH_SIZES.len()];
    let set_batch_size = format!("SET datafusion.execution.batch_size = {batch_size}");
    let (generator, script) = Generator::new(seed);

    let oracle = server.connect(&format!("seed{seed}")).await;
    let options = OpenOptions::new().threads(threads);
    let database = open(options);
    let loader = database.connect();
    let mut placements = PLACEMENTS.iter().cycle().skip(seed as usize);
    for sql in &script {
        oracle.batch_execute(sql).await.unwrap();
        let placement = sql
            .starts_with("CREATE TABLE")
            .then(|| placements.next())
            .flatten();
        run(&loader, &format!("{sql}{}", placement.unwrap_or(&""))).await;
    }
    // Compiling a query would take PostgreSQL far longer than running it.
    for sql in ["SET jit = off", "ANALYZE", TIMEOUT] {
        oracle.batch_execute(sql).await.unwrap();
    }

    let rules: &'static [&'static str] = &RULES;
    let with_all_rules = Subject::new(&database, &set_batch_size, &[]).await;
    let without_rules = Subject::new(&database, &set_batch_size, rules).await;
    let mut without_one_rule = Vec::new();
    for rule in rules.chunks(1) {
        without_one_rule.push(Subject::new(&database, &set_batch_size, rule).await);
    }

    let (mut mismatches, mut with_rows) = (Vec::new(), 0);
    for step in 0..QUERIES {
        let sql = generator.query();
        let expected = match postgres::answer(&oracle, &sql).await {
            Ok((rows, _)) => comparable(&rows),
            Err(state) => panic!("seed {seed}: PostgreSQL fails with {state}: {sql}"),
        };
        with_rows += usize::from(!expected.is_empty());
        let mut subjects = vec![&with_all_rules, &without_one_rule[step % RULES.len()]];
        if step.is_multiple_of(QUERIES_PER_RUN_WITHOUT_RULES) {
            subjects.push(&without_rules);
        }
        for subject in subjects {
            let actual = subject.answer(&sql).await;
            if actual.as_ref() != Ok(&expected) {
                let (rules_off, results) = (subject.rules_off, shown(&expected, &actual));
                let report = format!("query {step}, rules off {rules_off:?}:\n{sql};\n{results}");
                mismatches.push((sql.len(), report));
                break;
            }
        }
    }
    assert!(
        with_rows > QUERIES / 5,
        "seed {seed}: only {with_rows} queries have rows"
    );
    if mismatches.is_empty() {
        return None;
    }

    if let Some(directory) = std::env::var_os("PLAIT_SCRIPT_DIR") {
        let statements = script.join(";\n");
        let text = format!("-- Run with --threads {threads}.\n{statements};\n{set_batch_size};\n");
        std::fs::create_dir_all(&directory).unwrap();
        std::fs::write(Path::new(&directory).join(format!("seed{seed}.sql")), text).unwrap();
    }
    mismatches.sort();
    let count = mismatches.len();
    let shortest: Vec<String> = mismatches
        .into_iter()
        .take(MISMATCHES_SHOWN)
        .map(|(_, report)| report)
        .collect();
    Some(format!(
        "seed {seed}, {threads} threads, batches of {batch_size}: {count} of {QUERIES} queries differ\n{}",
        shortest.join("\n")
    ))
}

#[tokio::test(flavor = "multi_thread")]
async fn random_queries_agree_with_postgres_with_rules_on_and_off() {
    let (server, mut failures) = (Postgres::start(), Vec::new());
    for seed in seeds((THREADS.len() * BATCH_SIZES.len()) as u64) {
        failures.extend(try_seed(&server, seed, fresh_database_with).await);
    }
    assert!(failures.is_empty(), "{}", failures.join("\n\n"));
}

/// Past four workers, join keys travel through the coordinator.
#[tokio::test(flavor = "multi_thread")]
async fn random_queries_agree_with_postgres_on_three_and_five_workers() {
    let server = Postgres::start();
    for seed in seeds(2) {
        let cluster = |options| start_cluster([3, 5][seed as usize % 2], options);
        if let Some(report) = try_seed(&server, seed, cluster).await {
            panic!("{report}");
        }
    }
}
