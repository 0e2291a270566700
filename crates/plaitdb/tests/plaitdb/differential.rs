//! The same statements on PostgreSQL 15, on Plait, and on Plait with the short path off.

use futures::TryStreamExt;
use plaitdb::{Connection, Database, Outcome};

use crate::postgres::{self, Answer, Postgres};
use crate::random_sql::Generator;
use crate::support::{lines, number, repository, run, seeds, shared};
use crate::workers::fresh_database;

const STATEMENTS: usize = 400;

async fn answer(connection: &Connection, script: &str) -> Answer {
    let outcome = async {
        let mut last = Default::default();
        for sql in script.split("; ") {
            last = match connection.run(sql).await? {
                Outcome::Done(completion) => (Vec::new(), completion.rows().unwrap_or(0)),
                Outcome::Rows(rows) => {
                    let rows = lines(&rows.try_collect::<Vec<_>>().await?);
                    let count = rows.len() as u64;
                    (rows, count)
                }
            };
        }
        Ok::<_, plaitdb::Error>(last)
    };
    outcome
        .await
        .map_err(|error| format!("{} {error}", error.sqlstate().code()))
}

/// Which of several bad values or rows is met first depends on the plan.
fn comparable(answer: &Answer, sql: &str) -> Answer {
    let (mut rows, count) = answer.clone().map_err(|state| match &state[..2] {
        "42" if state.starts_with("42P10") => "bad data".to_owned(),
        "21" | "22" | "23" if !is_one_plain_row(sql) => "bad data".to_owned(),
        _ => state[..5].to_owned(),
    })?;
    if !sql.contains("LIMIT") {
        rows.sort();
    }
    // Plait counts the rows that TRUNCATE removes.
    Ok((
        rows,
        if sql.starts_with("TRUNCATE") {
            0
        } else {
            count
        },
    ))
}

fn is_one_plain_row(sql: &str) -> bool {
    sql.starts_with("INSERT")
        && sql.matches('(').count() == 2
        && sql.contains("VALUES")
        && !sql.contains("long")
        && !sql.contains("000")
}

#[tokio::test(flavor = "multi_thread")]
async fn random_statements_agree_with_postgres_on_both_paths() {
    let (server, mut failures) = (Postgres::start(), Vec::new());
    for seed in seeds(6) {
        let (oracle, mut generator) = (
            server.connect(&format!("seed{seed}")).await,
            Generator::new(seed),
        );
        let databases = [(); 2].map(|()| fresh_database());
        let [short, long] = databases.each_ref().map(Database::connect);
        run(&long, "SET plait.short_path = off").await;

        let mut script: Vec<String> = ["t0", "t1", "t2"]
            .map(|table| generator.create_table(table))
            .into();
        let (mut last_failed, mut successes) = (false, 0);
        for step in 0..STATEMENTS + 4 {
            match step.checked_sub(STATEMENTS) {
                None if step < script.len() => {}
                None => script.push(generator.statement(last_failed)),
                Some(0) => script.push("COMMIT".to_owned()),
                Some(table) => script.push(format!("SELECT * FROM t{}", table - 1)),
            }
            let sql = &script[step];
            let answers = [
                postgres::answer(&oracle, sql).await,
                answer(&short, sql).await,
                answer(&long, sql).await,
            ];
            if answers
                .iter()
                .any(|answer| comparable(answer, sql) != comparable(&answers[0], sql))
            {
                failures.push(format!(
                    "seed {seed}, step {step}: {sql}\n{}",
                    shown(&answers)
                ));
                successes = STATEMENTS;
                break;
            }
            last_failed = answers[0].is_err();
            successes += usize::from(!last_failed);
        }
        assert!(
            successes > STATEMENTS / 3,
            "seed {seed}: only {successes} statements succeeded"
        );
        drop((short, long));
        for (database, is_short) in databases.iter().zip([true, false]) {
            assert!(database.check().await.is_empty(), "seed {seed}");
            let taken = number(
                &database.connect(),
                "SELECT value FROM plait.counters WHERE name = 'short_path_statements'",
            )
            .await;
            assert!(
                !failures.is_empty() || (taken > 30) == is_short,
                "seed {seed}: {taken} took the short path"
            );
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[tokio::test(flavor = "multi_thread")]
async fn scripted_statements_agree_with_postgres_on_both_paths() {
    let (server, mut failures, mut count) = (Postgres::start(), Vec::new(), 0);
    for script in repository()
        .join("testdata/differential")
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path())
    {
        let oracle = server
            .connect(script.file_stem().unwrap().to_str().unwrap())
            .await;
        let databases = [(); 2].map(|()| fresh_database());
        let [short, long] = databases.each_ref().map(Database::connect);
        run(&long, "SET plait.short_path = off").await;
        for sql in std::fs::read_to_string(&script)
            .unwrap()
            .lines()
            .filter(|line| !line.starts_with("--"))
        {
            let answers = [
                postgres::answer(&oracle, sql).await,
                answer(&short, sql).await,
                answer(&long, sql).await,
            ];
            let exact = |answer: &Answer| {
                answer
                    .as_ref()
                    .map(|(rows, _)| comparable(&Ok((rows.clone(), 0)), sql))
                    .map_err(|state| state[..5].to_owned())
            };
            let counts_differ = !sql.starts_with("SHOW")
                && answers
                    .iter()
                    .any(|answer| comparable(answer, sql) != comparable(&answers[0], sql));
            if counts_differ
                || answers
                    .iter()
                    .any(|answer| exact(answer) != exact(&answers[0]))
            {
                failures.push(format!("{sql}\n{}", shown(&answers)));
            }
            count += 1;
        }
        drop((short, long));
        for database in databases {
            assert!(database.check().await.is_empty(), "{script:?}");
        }
    }
    assert!(count > 0 && failures.is_empty(), "{}", failures.join("\n"));
}

fn shown([postgres, short, long]: &[Answer; 3]) -> String {
    format!("  PostgreSQL: {postgres:?}\n  short path: {short:?}\n  long path: {long:?}")
}

#[tokio::test(flavor = "multi_thread")]
async fn the_shared_chinook_scripts_load_as_in_postgres() {
    let Some(directory) = shared("data/chinook") else {
        return;
    };
    let server = Postgres::start();
    for (variant, name) in ["", "_AutoIncrementPKs", "_SerialPKs"]
        .iter()
        .zip(["plain", "identity", "serial"])
    {
        let text =
            std::fs::read_to_string(directory.join(format!("Chinook_PostgreSql{variant}.sql")))
                .unwrap();
        let is_database_level = |line: &&str| {
            ["DROP DATABASE", "CREATE DATABASE", "\\c "]
                .iter()
                .any(|start| line.starts_with(start))
        };
        let script = text
            .lines()
            .filter(|line| !is_database_level(line))
            .collect::<Vec<_>>()
            .join("\n");
        let (database, oracle) = (fresh_database(), server.connect(name).await);
        let connection = database.connect();
        connection.execute(&script).await.unwrap();
        oracle.batch_execute(&script).await.unwrap();

        let tables = answer(
            &connection,
            "SELECT table_name FROM information_schema.tables",
        )
        .await
        .unwrap()
        .0;
        assert_eq!(tables.len(), 11);
        let contents = tables.iter().map(|table| format!("SELECT * FROM {table}"));
        for sql in contents.chain(
            [
                "DELETE FROM artist WHERE artist_id = 1",
                "INSERT INTO genre (name) VALUES ('Polka') RETURNING genre_id",
            ]
            .map(String::from),
        ) {
            assert_eq!(
                comparable(&answer(&connection, &sql).await, &sql),
                comparable(&postgres::answer(&oracle, &sql).await, &sql),
                "{sql}"
            );
        }
        assert!(database.check().await.is_empty());
    }
}
