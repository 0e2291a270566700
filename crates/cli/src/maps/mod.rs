//! `plait maps`. Each command opens the database with its own NUMBUF, so its page counts start cold.

mod words;

use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::{Path, PathBuf};

use clap::Args;
use plaitdb::internal::maps::{self, Commands, Destination, ValueOrder};
use plaitdb::{Database, Error, MapOrder, OpenOptions, SqlState};
use tokio::runtime::Runtime;
use words::{Command, Direction, Line, parse_filter};

use crate::report::{Origin, note, report};
use crate::shell::is_url;
use crate::{FAILURE, SUCCESS};

#[derive(Debug, Args)]
pub(crate) struct MapsArguments {
    /// The database's directory, created if missing
    #[arg(value_name = "DB")]
    database: PathBuf,
    /// batchinsert, mapinsert, query, rowjoin, rowsort, getCounts or help. With none, they are read line by line
    #[arg(
        value_name = "COMMAND",
        trailing_var_arg = true,
        allow_hyphen_values = true
    )]
    words: Vec<String>,
}

struct Maps<'a> {
    runtime: &'a Runtime,
    options: OpenOptions,
    directory: &'a Path,
    /// One in memory would not outlive its closing.
    kept: Option<Database>,
}

pub(crate) fn run(
    runtime: &Runtime,
    options: OpenOptions,
    arguments: &MapsArguments,
) -> Result<u8, Error> {
    let directory = &arguments.database;
    if is_url(directory) {
        return Err(SqlState::INVALID_PARAMETER_VALUE
            .error("these commands need a database in a directory; use SQL through a server"));
    }
    let kept = (directory.as_os_str() == ":memory:")
        .then(|| options.open(directory))
        .transpose()?;
    let maps = Maps {
        runtime,
        options,
        directory,
        kept,
    };
    if !arguments.words.is_empty() {
        return Ok(maps.obey(arguments.words.clone(), None));
    }
    let mut editor = io::stdin()
        .is_terminal()
        .then(rustyline::DefaultEditor::new)
        .transpose()
        .map_err(|error| SqlState::IO_ERROR.error(error.to_string()))?;
    for number in 1.. {
        let line = match &mut editor {
            Some(editor) => match editor.readline("maps> ") {
                Err(rustyline::error::ReadlineError::Interrupted) => continue,
                read => read
                    .ok()
                    .inspect(|line| drop(editor.add_history_entry(line))),
            },
            None => io::stdin()
                .lines()
                .next()
                .transpose()
                .map_err(|error| Error::io("read a command", &error))?,
        };
        let Some(line) = line
            .as_deref()
            .map(|line| line.trim_start_matches('\u{feff}').trim())
            .filter(|line| !["exit", "quit"].contains(&&*line.to_lowercase()))
        else {
            break;
        };
        let origin = Origin {
            file: None,
            first_line: number,
            text: line,
        };
        let status = match shlex::split(line) {
            Some(words) if words.is_empty() => SUCCESS,
            Some(words) => maps.obey(words, Some(origin)),
            None => {
                report(
                    &SqlState::SYNTAX_ERROR.error("a quote is not closed"),
                    Some(origin),
                );
                FAILURE
            }
        };
        if status != SUCCESS && editor.is_none() {
            return Ok(status);
        }
    }
    Ok(SUCCESS)
}

impl Maps<'_> {
    fn obey(&self, words: Vec<String>, origin: Option<Origin>) -> u8 {
        let mut output = BufWriter::new(io::stdout().lock());
        let mut is_output_closed = false;
        let mut print = |line: Option<&str>| {
            let written = match line {
                Some(line) => writeln!(output, "{line}"),
                None => output.flush(),
            };
            is_output_closed |= written
                .as_ref()
                .is_err_and(|error| error.kind() == io::ErrorKind::BrokenPipe);
            written.map_err(|error| Error::io("write the output", &error))
        };
        match Line::read(words).map(|line| self.measured(&line, &mut print)) {
            Ok(Ok(())) => SUCCESS,
            Ok(Err(_)) if is_output_closed => crate::OUTPUT_CLOSED,
            Ok(Err(error)) => {
                report(&error, origin);
                FAILURE
            }
            Err(usage) => {
                let _ = usage.print();
                usage.exit_code() as u8
            }
        }
    }

    /// `print` flushes when it is given no line.
    fn measured(
        &self,
        line: &Line,
        print: &mut dyn FnMut(Option<&str>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let inserts = matches!(
            line.command,
            Command::BatchInsert { .. } | Command::MapInsert { .. }
        );
        let opened = maps::open(
            &self.options.clone().create(inserts || self.kept.is_some()),
            self.directory,
            line.command.pages(),
        )?;
        let database = self.kept.as_ref().unwrap_or(&opened);
        let before = maps::pages_moved(database);
        perform(&Commands::new(database), line, &mut |text| {
            print(Some(text))
        })?;
        print(None)?;
        self.runtime.block_on(opened.clone().close())?;
        let after = maps::pages_moved(database);
        note(format_args!(
            "Pages read: {}, written: {}",
            after[0] - before[0],
            after[1] - before[1]
        ));
        Ok(())
    }
}

fn perform(
    commands: &Commands,
    line: &Line,
    print: &mut dyn FnMut(&str) -> Result<(), Error>,
) -> Result<(), Error> {
    let (values, versions) = (
        if line.numeric {
            ValueOrder::Numbers
        } else {
            ValueOrder::Bytes
        },
        line.versions,
    );
    match &line.command {
        Command::BatchInsert {
            file,
            layout,
            table,
            columns,
            ..
        } => {
            let (count, order, by_header) = commands.insert_file(
                file,
                *columns,
                &Destination {
                    table,
                    layout: *layout,
                    versions,
                },
            )?;
            let reason = match (columns, by_header) {
                (Some(_), _) => "as --columns says",
                (None, true) => "as the header says",
                (None, false) => "the default; a header or --columns can say otherwise",
            };
            note(format_args!(
                "Inserted {}, read as {order} ({reason})",
                so_many(count, "map")
            ));
        }
        Command::MapInsert {
            row,
            column,
            value,
            timestamp,
            layout,
            table,
            ..
        } => {
            commands.insert(
                [row, column],
                *timestamp,
                value,
                &Destination {
                    table,
                    layout: *layout,
                    versions,
                },
            )?;
        }
        Command::Query {
            table,
            ordertype,
            rowfilter,
            columnfilter,
            valuefilter,
            ..
        } => {
            let [rows, columns, wanted] = [rowfilter, columnfilter, valuefilter].map(|text| {
                parse_filter(text).map_err(|problem| SqlState::SYNTAX_ERROR.error(problem))
            });
            let orders = [
                MapOrder::ROW_COLUMN_TIME,
                MapOrder::COLUMN_ROW_TIME,
                MapOrder::ROW_TIME,
                MapOrder::COLUMN_TIME,
                MapOrder::TIME,
            ];
            let order = ordertype
                .checked_sub(1)
                .map(|position| orders[usize::from(position)]);
            commands.query(table, order, &[rows?, columns?, wanted?], values, print)?;
        }
        Command::RowJoin {
            table1,
            table2,
            out,
            column,
            ..
        } => {
            note(format_args!(
                "Wrote {}",
                so_many(commands.join([table1, table2], out, column, values)?, "row")
            ));
        }
        Command::RowSort {
            table,
            out,
            direction,
            column,
            ..
        } => {
            note(format_args!(
                "Wrote {}",
                so_many(
                    commands.sort(table, out, column, values, *direction == Direction::Desc)?,
                    "row"
                )
            ));
        }
        Command::GetCounts { table, .. } => {
            let counts = commands.counts(table)?;
            for (name, count) in [
                ("maps", counts.maps),
                ("distinct_rows", counts.rows),
                ("distinct_columns", counts.columns),
            ] {
                print(&format!("{name},{count}"))?;
            }
        }
    }
    Ok(())
}

fn so_many(count: u64, thing: &str) -> String {
    format!("{count} {thing}{}", if count == 1 { "" } else { "s" })
}
