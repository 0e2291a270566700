//! Runs `testdata/sql/*.slt`, and the SQL cases from `../shared`.

use std::path::{Path, PathBuf};

use async_trait::async_trait;
use futures::TryStreamExt;
use plaitdb::{Connection, Database, Error, Outcome};
use sqllogictest::{AsyncDB, DBOutput, DefaultColumnType, Runner};

use crate::support::{cells, repository, run, shared};
use crate::workers::{fresh_database, worker_count};

/// What happens after each statement that succeeds. It must change no answer.
#[derive(Clone, Copy, Debug)]
enum Between {
    Nothing,
    Freeze,
    Reopen,
}

struct Subject {
    directory: PathBuf,
    between: Between,
    database: Database,
    connection: Connection,
}

impl Subject {
    fn open(directory: &Path, between: Between) -> Self {
        let database = match (worker_count(), between) {
            (Some(_), Between::Nothing | Between::Freeze) => fresh_database(),
            _ => Database::open(directory).unwrap(),
        };
        Self {
            directory: directory.into(),
            between,
            connection: database.connect(),
            database,
        }
    }
}

#[async_trait]
impl AsyncDB for Subject {
    type Error = Error;
    type ColumnType = DefaultColumnType;

    async fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>, Error> {
        let completion = match self.connection.run(sql).await? {
            Outcome::Done(completion) => completion,
            Outcome::Rows(rows) => {
                let types = vec![DefaultColumnType::Any; rows.schema().fields().len()];
                let show = |value: Option<String>| match value {
                    None => "NULL".to_owned(),
                    Some(text) if text.is_empty() => "(empty)".to_owned(),
                    Some(text) => text,
                };
                let rows = cells(&rows.try_collect::<Vec<_>>().await?);
                return Ok(DBOutput::Rows {
                    types,
                    rows: rows
                        .into_iter()
                        .map(|row| row.into_iter().map(show).collect())
                        .collect(),
                });
            }
        };
        match self.between {
            Between::Nothing => {}
            Between::Freeze => _ = run(&self.connection, "VACUUM").await,
            Between::Reopen => {
                self.database.clone().close().await?;
                *self = Self::open(&self.directory, self.between);
            }
        }
        Ok(DBOutput::StatementComplete(completion.rows().unwrap_or(0)))
    }

    async fn shutdown(&mut self) {
        let faults = self.database.check().await;
        assert!(faults.is_empty(), "{faults:?}");
    }

    fn error_sql_state(error: &Error) -> Option<String> {
        Some(error.sqlstate().code().to_owned())
    }
}

async fn run_scripts(between: Between) {
    let scripts: Vec<_> = repository()
        .join("testdata/sql")
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    assert!(!scripts.is_empty());
    let mut failures = Vec::new();
    for script in scripts {
        let directory = tempfile::tempdir().unwrap();
        let mut runner = Runner::new(|| async { Ok(Subject::open(directory.path(), between)) });
        for record in sqllogictest::parse_file(&script).unwrap() {
            failures.extend(
                runner
                    .run_async(record)
                    .await
                    .err()
                    .map(|error| error.display(false).to_string()),
            );
        }
        runner.shutdown_async().await;
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[tokio::test]
async fn scripts_pass_on_heap_rows() {
    run_scripts(Between::Nothing).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn scripts_pass_on_frozen_rows() {
    run_scripts(Between::Freeze).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn scripts_pass_across_reopening() {
    run_scripts(Between::Reopen).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn shared_cases_give_postgres_answers() {
    let Some(cases) = shared("cases/sql") else {
        return;
    };
    let chosen: Vec<PathBuf> = ["writes", "queries", "everyday"]
        .into_iter()
        .flat_map(|kind| cases.join(kind).read_dir().unwrap())
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().is_some_and(|extension| extension == "sql"))
        .collect();
    assert!(!chosen.is_empty());

    for (case, freeze) in chosen.iter().flat_map(|case| [(case, false), (case, true)]) {
        let read = |extension| std::fs::read_to_string(case.with_extension(extension)).unwrap();
        let script = read("sql");
        let (setup, query) = script
            .trim_end()
            .trim_end_matches(';')
            .rsplit_once(';')
            .unwrap();
        let connection = fresh_database().connect();
        run(
            &connection,
            &format!("{setup}; {}", if freeze { "VACUUM" } else { "" }),
        )
        .await;
        let found = cells(&connection.query(query).await.unwrap());
        let found: Vec<_> = found
            .into_iter()
            .map(|row| {
                row.into_iter()
                    .map(Option::unwrap_or_default)
                    .collect::<Vec<_>>()
                    .join(",")
            })
            .collect();
        assert_eq!(
            found,
            read("csv").lines().skip(1).collect::<Vec<_>>(),
            "{case:?}, frozen: {freeze}"
        );
    }
}
