//! An engine in a process of its own, which lasts for the whole run: DuckDB in Python, or Plait where
//! its memory is measured. It gets one JSON request a line, and replies in kind.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};

use plaitdb::OpenOptions;
use serde_json::{Value, json};

use crate::Result;
use crate::answers::Rows;
use crate::engines::Engine;

pub struct Peer {
    process: Child,
    replies: BufReader<ChildStdout>,
    threads: usize,
}

impl Peer {
    pub fn duckdb(python: &Path, threads: usize) -> Result<Self> {
        Self::start(
            Command::new(python).args(["-c", include_str!("../duckdb_peer.py")]),
            threads,
        )
    }

    pub fn plait(memory_bytes: usize, threads: usize) -> Result<Self> {
        let arguments = [
            "peer",
            &memory_bytes.to_string(),
            "--threads",
            &threads.to_string(),
        ];
        Self::start(
            Command::new(std::env::current_exe()?).args(arguments),
            threads,
        )
    }

    fn start(command: &mut Command, threads: usize) -> Result<Self> {
        let mut process = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let replies = BufReader::new(process.stdout.take().ok_or("no pipe from the peer")?);
        Ok(Self {
            process,
            replies,
            threads,
        })
    }

    pub fn load(&mut self, path: &Path, statements: &[String]) -> Result<f64> {
        let request = json!({ "path": path, "threads": self.threads, "statements": statements });
        Ok(self.ask(request)?.0)
    }

    pub fn query(&mut self, path: &Path, sql: &str) -> Result<(f64, Rows)> {
        let (seconds, mut reply) =
            self.ask(json!({ "path": path, "threads": self.threads, "sql": sql }))?;
        Ok((seconds, serde_json::from_value(reply["rows"].take())?))
    }

    /// The most that it has had resident, as Linux counts it.
    pub fn peak_bytes(&self) -> Result<u64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.process.id()))?;
        let peak = status
            .lines()
            .find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next());
        Ok(peak
            .ok_or("the system does not tell a process's peak memory")?
            .parse::<u64>()?
            * 1024)
    }

    fn ask(&mut self, request: Value) -> Result<(f64, Value)> {
        writeln!(
            self.process.stdin.as_mut().ok_or("no pipe to the peer")?,
            "{request}"
        )?;
        let mut line = String::new();
        if self.replies.read_line(&mut line)? == 0 {
            return Err("the peer's process ended; its error is above".into());
        }
        let reply: Value = serde_json::from_str(&line)?;
        Ok((
            reply["seconds"].as_f64().ok_or("a reply without a time")?,
            reply,
        ))
    }
}

impl Drop for Peer {
    /// Waiting closes the process's input, which ends it.
    fn drop(&mut self) {
        let _ = self.process.wait();
    }
}

/// Plait's side of the pipe.
pub async fn serve(options: OpenOptions) -> Result<()> {
    let mut engine = None;
    for line in std::io::stdin().lines() {
        let request: Value = serde_json::from_str(&line?)?;
        let text = |name: &str| request[name].as_str().ok_or("an incomplete request");
        let engine = match &mut engine {
            Some(engine) => engine,
            none => none.insert(Engine::Plait(options.open(text("path")?)?.connect())),
        };
        let (seconds, rows) = engine.run(text("sql")?).await?;
        println!("{}", json!({ "seconds": seconds, "rows": rows }));
    }
    Ok(())
}
