//! DuckDB, in a Python process that lasts for the whole run.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};

use serde_json::{Value, json};

use crate::Result;
use crate::answers::Rows;

pub struct DuckDb {
    process: Child,
    replies: BufReader<ChildStdout>,
    threads: usize,
    /// Known after the first load.
    pub version: String,
}

impl DuckDb {
    pub fn start(python: &Path, threads: usize) -> Result<Self> {
        let mut process = Command::new(python)
            .args(["-c", include_str!("../duckdb_peer.py")])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let replies = BufReader::new(process.stdout.take().ok_or("no pipe from Python")?);
        Ok(Self {
            process,
            replies,
            threads,
            version: String::new(),
        })
    }

    pub fn load(&mut self, path: &Path, statements: &[String]) -> Result<f64> {
        let (seconds, reply) =
            self.ask(json!({ "path": path, "threads": self.threads, "statements": statements }))?;
        self.version = reply["version"].as_str().unwrap_or_default().to_owned();
        Ok(seconds)
    }

    pub fn query(&mut self, path: &Path, sql: &str) -> Result<(f64, Rows)> {
        let (seconds, mut reply) =
            self.ask(json!({ "path": path, "threads": self.threads, "sql": sql }))?;
        Ok((seconds, serde_json::from_value(reply["rows"].take())?))
    }

    fn ask(&mut self, request: Value) -> Result<(f64, Value)> {
        writeln!(
            self.process.stdin.as_mut().ok_or("no pipe to Python")?,
            "{request}"
        )?;
        let mut line = String::new();
        if self.replies.read_line(&mut line)? == 0 {
            return Err("DuckDB's process ended; its error is above".into());
        }
        let reply: Value = serde_json::from_str(&line)?;
        Ok((
            reply["seconds"].as_f64().ok_or("a reply without a time")?,
            reply,
        ))
    }
}

impl Drop for DuckDb {
    /// Waiting closes the process's input, which ends it.
    fn drop(&mut self) {
        let _ = self.process.wait();
    }
}
