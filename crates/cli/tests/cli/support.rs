use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

use tempfile::TempDir;

/// A scratch directory in which `plait` runs.
pub struct Sandbox(pub TempDir);

#[derive(Debug)]
pub struct Finished {
    pub status: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Sandbox {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn write(&self, name: &str, contents: &str) {
        std::fs::write(self.0.path().join(name), contents).unwrap();
    }

    pub fn start(&self, arguments: &[&str]) -> Running {
        let mut command = Command::new(env!("CARGO_BIN_EXE_plait"));
        command
            .args(arguments)
            .current_dir(self.0.path())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let mut process = command.spawn().unwrap();
        Running {
            out: Some(BufReader::new(process.stdout.take().unwrap())),
            process,
        }
    }

    pub fn run(&self, arguments: &[&str]) -> Finished {
        self.start(arguments).finish()
    }

    /// The rows that `sql` prints from the database `db`, without their header.
    pub fn rows(&self, sql: &str) -> Vec<String> {
        let finished = self.run(&["db", "--format", "csv", "-c", sql]);
        assert_eq!(finished.status, Some(0), "{finished:?}");
        finished.out.lines().skip(1).map(str::to_owned).collect()
    }
}

pub struct Running {
    pub process: Child,
    pub out: Option<BufReader<ChildStdout>>,
}

impl Running {
    pub fn send(&mut self, text: &str) {
        writeln!(self.process.stdin.as_mut().unwrap(), "{text}").unwrap();
    }

    pub fn line(&mut self) -> String {
        let mut line = String::new();
        self.out.as_mut().unwrap().read_line(&mut line).unwrap();
        line.trim_end().to_owned()
    }

    pub fn finish(mut self) -> Finished {
        drop(self.process.stdin.take());
        let out = self
            .out
            .map_or(String::new(), |out| std::io::read_to_string(out).unwrap());
        let output = self.process.wait_with_output().unwrap();
        Finished {
            status: output.status.code(),
            out,
            err: String::from_utf8(output.stderr).unwrap(),
        }
    }
}
