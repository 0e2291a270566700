//! Runs SQLite's logic tests, and lists by kind the records that fail here but pass on PostgreSQL.

mod psql;
mod records;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use plaitdb::Database;

use crate::Result;
use crate::engines::as_text;
use psql::Psql;
use records::{Expected, records};

/// A query that takes longer counts as failed.
const TIMEOUT: &str = "SET statement_timeout = '2s'";
const WORDS_OF_A_KIND: usize = 5;

pub async fn run(path: &Path, postgres: Option<&str>) -> Result<()> {
    // Each kind's count, and its shortest example.
    let (mut kinds, mut totals) = (BTreeMap::<String, (usize, String)>::new(), [0; 2]);
    println!("| File | Records | Passed | Failed only here |\n|---|--:|--:|--:|");
    let files = test_files(path)?;
    for file in &files {
        let (connection, mut oracle) = (
            Database::open_in_memory()?.connect(),
            postgres.map(Psql::start).transpose()?,
        );
        connection.execute(TIMEOUT).await?;
        let (records, mut passed, mut only_here) = (records(&std::fs::read_to_string(file)?), 0, 0);
        for record in &records {
            let answer = match connection.query(&record.sql).await {
                Ok(batches) => Ok(as_text(&batches, "NULL")?),
                Err(error) => Err(format!(
                    "{} {}",
                    error.sqlstate().code(),
                    error
                        .message()
                        .split_whitespace()
                        .take(WORDS_OF_A_KIND)
                        .collect::<Vec<_>>()
                        .join(" ")
                )),
            };
            let passes = record.expected.is_met_by(&answer);
            let needs_oracle = !passes || !matches!(record.expected, Expected::Values { .. });
            let theirs = oracle
                .as_mut()
                .filter(|_| needs_oracle)
                .map(|oracle| oracle.run(&record.sql))
                .transpose()?;
            passed += usize::from(passes);
            if !passes && theirs.is_some_and(|theirs| record.expected.is_met_by(&theirs)) {
                only_here += 1;
                let verb = record.sql.split_whitespace().next().unwrap_or_default();
                let (count, example) = kinds
                    .entry(format!(
                        "{verb}: {}",
                        answer.err().unwrap_or("another answer".to_owned())
                    ))
                    .or_default();
                *count += 1;
                if example.is_empty() || record.sql.len() < example.len() {
                    *example = record.sql.split_whitespace().collect::<Vec<_>>().join(" ");
                }
            }
        }
        println!(
            "| {} | {} | {passed} | {only_here} |",
            file.strip_prefix(path)?.display(),
            records.len()
        );
        totals = [totals[0] + records.len(), totals[1] + passed];
    }
    let [records, passed] = totals;
    println!(
        "\n| Files | Records | Passed | Share |\n|--:|--:|--:|--:|\n| {} | {records} | {passed} | {:.1}% |\n",
        files.len(),
        100.0 * passed as f64 / records as f64
    );
    kinds
        .iter()
        .for_each(|(kind, (count, example))| println!("{count} {kind}\n    {example}"));
    Ok(())
}

fn test_files(path: &Path) -> Result<Vec<PathBuf>> {
    if !path.metadata()?.is_dir() {
        return Ok(path
            .extension()
            .filter(|extension| *extension == "test")
            .map(|_| path.to_owned())
            .into_iter()
            .collect());
    }
    let mut files = Vec::new();
    for entry in path.read_dir()? {
        files.extend(test_files(&entry?.path())?);
    }
    files.sort();
    Ok(files)
}
