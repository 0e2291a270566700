//! PostgreSQL, through a `psql` process.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};

use crate::Result;
use crate::answers::Rows;

const END_OF_ANSWER: &str = "end-of-answer";
const SEPARATOR: &str = "\x1f";

/// Everything that it creates is temporary, and so goes when it is dropped.
pub struct Psql {
    process: Child,
    input: ChildStdin,
    output: BufReader<ChildStdout>,
}

impl Psql {
    pub fn start(database: &str) -> Result<Self> {
        let mut process = Command::new("psql")
            .args([
                "--no-psqlrc",
                "--quiet",
                "--tuples-only",
                "--no-align",
                "--pset=null=NULL",
                "--field-separator",
                SEPARATOR,
                "--dbname",
                database,
            ])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()?;
        let (input, output) = process
            .stdin
            .take()
            .zip(process.stdout.take())
            .ok_or("psql has no pipes")?;
        let mut psql = Self {
            process,
            input,
            output: BufReader::new(output),
        };
        psql.run("SET search_path = pg_temp")??;
        Ok(psql)
    }

    /// The rows, or the SQLSTATE.
    pub fn run(&mut self, sql: &str) -> Result<std::result::Result<Rows, String>> {
        // psql would take it for a command of its own.
        if sql.contains('\\') {
            return Ok(Err("not tried".to_owned()));
        }
        writeln!(self.input, "{sql};\n\\echo {END_OF_ANSWER} :SQLSTATE")?;
        let mut rows = Vec::new();
        for line in (&mut self.output).lines() {
            let line = line?;
            match line.strip_prefix(END_OF_ANSWER).map(str::trim) {
                Some("00000") => return Ok(Ok(rows)),
                Some(state) => return Ok(Err(state.to_owned())),
                None => rows.push(line.split(SEPARATOR).map(str::to_owned).collect()),
            }
        }
        Err("psql has ended".into())
    }
}

impl Drop for Psql {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}
