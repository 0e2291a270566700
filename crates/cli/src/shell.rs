//! Runs scripts against one connection and prints what they give.

use std::fs::File;
use std::io::{self, BufRead, BufReader, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::time::Instant;

use plaitdb::{Error, OpenOptions, Outcome, Rows, SqlState, TransactionStatus};
use plaitdb_client::Connection;
use plaitdb_server::open_shared;
use tokio::runtime::Handle;

use crate::interrupt::Interrupts;
use crate::output::{ForTerminal, Format, Printer};
use crate::progress::ProgressDisplay;
use crate::report::{Origin, note, report};
use crate::script::{Item, Splitter};

/// Files may include each other this deeply.
const MAX_OPEN_SCRIPTS: usize = 32;

/// Why a script ends early.
#[derive(Debug)]
pub(crate) enum Stop {
    /// The error has been reported.
    Failed,
    Quit,
    /// Nobody reads the output any more, and statements were left to run.
    OutputClosed,
}

pub(crate) struct Shell {
    pub runtime: Handle,
    /// `None` after a failure to reopen.
    connection: Option<Connection>,
    pub interrupts: Interrupts,
    pub format: Format,
    pub timing: bool,
    directory: PathBuf,
    options: OpenOptions,
    output_closed: bool,
    open_scripts: usize,
}

impl Shell {
    pub(crate) fn open(
        runtime: Handle,
        options: OpenOptions,
        directory: PathBuf,
        format: Format,
    ) -> Result<Self, Error> {
        let interrupts = Interrupts::listen()?;
        let connection = Some(runtime.block_on(connect(&options, &directory))?);
        Ok(Self {
            runtime,
            connection,
            interrupts,
            format,
            timing: false,
            directory,
            options,
            output_closed: false,
            open_scripts: 0,
        })
    }

    /// Switches to the database in `directory`, or else closes and reopens the present one.
    pub(crate) fn reconnect(&mut self, directory: Option<PathBuf>) -> Result<(), Error> {
        let directory = directory.unwrap_or_else(|| self.directory.clone());
        if directory == self.directory && directory.as_os_str() == ":memory:" {
            return Err(SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE
                .error("a database in memory cannot be reopened"));
        }
        if directory
            .canonicalize()
            .is_ok_and(|new| self.directory.canonicalize().is_ok_and(|old| old == new))
        {
            self.close();
        }
        let connection = self.runtime.block_on(connect(&self.options, &directory))?;
        self.close();
        let name = directory.to_string_lossy();
        // A URL may hold a password.
        note(format_args!(
            "Opened {}",
            if is_url(&directory) {
                name.rsplit('@').next().unwrap_or_default()
            } else {
                &name
            }
        ));
        (self.connection, self.directory) = (Some(connection), directory);
        Ok(())
    }

    pub(crate) fn connection(&mut self) -> Result<&mut Connection, Error> {
        let closed = || {
            SqlState::CONNECTION_DOES_NOT_EXIST
                .error("no database is open")
                .with_detail("\\c opens one")
        };
        self.connection.as_mut().ok_or_else(closed)
    }

    pub(crate) fn transaction_status(&self) -> TransactionStatus {
        self.connection
            .as_ref()
            .map_or(TransactionStatus::Idle, Connection::transaction_status)
    }

    /// Every commit is durable already, so a failure here is only worth a warning.
    pub(crate) fn close(&mut self) {
        if self.transaction_status() != TransactionStatus::Idle {
            note("WARNING:  the open transaction was rolled back");
        }
        if let Some(Err(error)) = self
            .connection
            .take()
            .map(|connection| self.runtime.block_on(connection.close()))
        {
            note(format_args!(
                "WARNING:  the database will be recovered when it is next opened: {error}"
            ));
        }
    }

    pub(crate) fn run_file(&mut self, path: &Path) -> Result<(), Stop> {
        if path.as_os_str() == "-" {
            return self.run_script(BufReader::new(io::stdin()), None);
        }
        let name = path.display().to_string();
        match File::open(path) {
            Ok(file) => self.run_script(BufReader::new(file), Some(&name)),
            Err(error) => Err(failed(
                &Error::io(format_args!("open \"{name}\""), &error),
                None,
            )),
        }
    }

    pub(crate) fn run_script(
        &mut self,
        script: impl BufRead,
        file: Option<&str>,
    ) -> Result<(), Stop> {
        if self.open_scripts == MAX_OPEN_SCRIPTS {
            let message = format!("scripts include each other more than {MAX_OPEN_SCRIPTS} deep");
            return Err(failed(
                &SqlState::PROGRAM_LIMIT_EXCEEDED.error(message),
                None,
            ));
        }
        self.open_scripts += 1;
        let outcome = self.run_lines(script, file);
        self.open_scripts -= 1;
        outcome
    }

    fn run_lines(&mut self, mut script: impl BufRead, file: Option<&str>) -> Result<(), Stop> {
        let mut splitter = Splitter::default();
        let mut line = String::new();
        for number in 1.. {
            line.clear();
            let action = || format!("read line {number} of {}", file.unwrap_or("the input"));
            if script
                .read_line(&mut line)
                .map_err(|error| failed(&Error::io(action(), &error), None))?
                == 0
            {
                break;
            }
            let text = if number == 1 {
                line.trim_start_matches('\u{feff}')
            } else {
                &line
            };
            splitter
                .push_line(text)
                .into_iter()
                .try_for_each(|item| self.run_item(item, file))?;
        }
        splitter
            .finish()
            .map_or(Ok(()), |item| self.run_item(item, file))
    }

    fn run_item(&mut self, item: Item, file: Option<&str>) -> Result<(), Stop> {
        if self.output_closed {
            return Err(Stop::OutputClosed);
        }
        match item {
            Item::Command { text, line } => self.run_command(Origin {
                file,
                first_line: line,
                text: &text,
            })?,
            Item::Sql { text, line } => {
                let started = Instant::now();
                self.run_sql(&text).map_err(|error| {
                    failed(
                        &error,
                        Some(Origin {
                            file,
                            first_line: line,
                            text: &text,
                        }),
                    )
                })?;
                if self.timing {
                    note(format_args!(
                        "Time: {:.3} ms",
                        started.elapsed().as_secs_f64() * 1000.0
                    ));
                }
            }
        }
        if self.interrupts.take_pressed() {
            note("Interrupted after the statement had finished");
            return Err(Stop::Failed);
        }
        Ok(())
    }

    pub(crate) fn run_sql(&mut self, sql: &str) -> Result<(), Error> {
        let monitor = self.connection()?.monitor();
        self.interrupts.set_running(Some(monitor.clone()));
        let mut progress = ProgressDisplay::new(monitor);
        let outcome = self.runtime.clone().block_on(async {
            match progress.during(self.connection()?.run(sql)).await? {
                Outcome::Rows(rows) => self.print(rows, &mut progress).await,
                Outcome::Done(completion) => Ok(Some(completion.to_string())),
            }
        });
        progress.hide();
        self.interrupts.set_running(None);
        if let Some(summary) = outcome? {
            note(summary);
        }
        Ok(())
    }

    /// Returns what to say about the rows afterwards.
    async fn print(
        &mut self,
        mut rows: Rows,
        progress: &mut ProgressDisplay,
    ) -> Result<Option<String>, Error> {
        let mut printer = Printer::new(self.format, rows.schema());
        let mut count = 0;
        loop {
            let batch = progress.during(rows.next_batch()).await?;
            if io::stdout().is_terminal() || batch.is_none() {
                progress.hide();
            }
            let text = printer.text_for(batch.as_ref())?;
            let mut out = ForTerminal {
                out: io::stdout().lock(),
                is_terminal: io::stdout().is_terminal(),
            };
            match out.write_all(text.as_bytes()).and_then(|()| out.flush()) {
                Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {
                    self.output_closed = true;
                    return Ok(None);
                }
                written => written.map_err(|error| Error::io("write the result", &error))?,
            }
            let Some(batch) = batch else {
                let plural = if count == 1 { "" } else { "s" };
                return Ok((self.format == Format::Table).then(|| format!("({count} row{plural})")));
            };
            count += batch.num_rows();
        }
    }
}

pub(crate) fn is_url(database: &Path) -> bool {
    database.to_string_lossy().contains("://")
}

pub(crate) async fn connect(options: &OpenOptions, database: &Path) -> Result<Connection, Error> {
    if !is_url(database) {
        return open_shared(database, options.clone()).await;
    }
    let password = std::env::var("PLAIT_PASSWORD").ok();
    Connection::connect(&database.to_string_lossy(), password.as_deref())
        .await
        .map_err(|error| {
            match error.sqlstate() == SqlState::INVALID_PASSWORD && password.is_none() {
                true => error.with_detail("the password is taken from PLAIT_PASSWORD"),
                false => error,
            }
        })
}

pub(crate) fn failed(error: &Error, origin: Option<Origin>) -> Stop {
    report(error, origin);
    Stop::Failed
}
