//! Backslash commands.

use std::path::Path;

use clap::ValueEnum;
use plaitdb::datafusion::common::TableReference;
use plaitdb::internal::quote_literal;
use plaitdb::{Error, SqlState};

use crate::output::Format;
use crate::report::{Origin, note};
use crate::shell::{Shell, Stop, failed};

const HELP: &str = r"\d              list tables and views
\d NAME         describe a table or view
\dt, \dv, \di, \dn      list tables, views, indexes, schemas
\i FILE         run a file
\c [DB]         open another database, or reopen this one
\timing [on|off]        time each statement
\format table|csv|json  choose how rows are printed
\echo TEXT      print a line on standard error
\q              quit
Statements end with a semicolon. Tab completes names. Ctrl-C cancels a statement.";

const RELATIONS: &str = r#"SELECT table_schema AS "Schema", table_name AS "Name",
    replace(lower(table_type), 'base ', '') AS "Type" FROM information_schema.tables"#;

const COLUMNS: &str = r#"SELECT c.column_name AS "Column", c.declared_type AS "Type",
    CASE c.is_nullable WHEN 'NO' THEN 'not null' END AS "Nullable", c.column_default AS "Default",
    CASE WHEN k.column_name IS NOT NULL THEN 'primary key ' || k.ordinal_position END AS "Key"
    FROM information_schema.columns c LEFT JOIN (information_schema.key_column_usage k JOIN plait.indexes i
    ON i.table_schema = k.table_schema AND i.index_name = k.constraint_name AND i.table_name = k.table_name AND i.is_primary)
    ON k.table_schema = c.table_schema AND k.table_name = c.table_name AND k.column_name = c.column_name"#;

const INDEXES: &str = r#"SELECT table_schema AS "Schema", index_name AS "Name", table_name AS "Table",
    columns AS "Columns", is_unique AS "Unique" FROM plait.indexes ORDER BY 1, 2"#;

impl Shell {
    pub(crate) fn run_command(&mut self, command: Origin) -> Result<(), Stop> {
        let (name, rest) = command
            .text
            .split_once(char::is_whitespace)
            .unwrap_or((command.text, ""));
        let argument = rest.trim().trim_end_matches(';');
        let path = argument
            .strip_prefix('\'')
            .and_then(|path| path.strip_suffix('\''))
            .unwrap_or(argument);
        let outcome = match (name.trim_end_matches(';'), argument) {
            ("q" | "quit", "") => return Err(Stop::Quit),
            ("i" | "include", _) if !path.is_empty() => return self.run_file(Path::new(path)),
            ("c" | "connect", _) => self.reconnect((!path.is_empty()).then(|| path.into())),
            ("d", "") => self.run_sql(&format!("{RELATIONS} ORDER BY 1, 2")),
            ("d", name) => self.describe(name),
            ("dt", "") => self.run_sql(&format!(
                "{RELATIONS} WHERE table_type <> 'VIEW' ORDER BY 1, 2"
            )),
            ("dv", "") => self.run_sql(&format!(
                "{RELATIONS} WHERE table_type = 'VIEW' ORDER BY 1, 2"
            )),
            ("di", "") => self.run_sql(INDEXES),
            ("dn", "") => self.run_sql(
                r#"SELECT schema_name AS "Name" FROM information_schema.schemata ORDER BY 1"#,
            ),
            ("timing", "" | "on" | "off") => {
                self.timing = argument == "on" || (argument.is_empty() && !self.timing);
                note(if self.timing {
                    "Timing is on."
                } else {
                    "Timing is off."
                });
                Ok(())
            }
            ("format", name) => Format::from_str(name, true)
                .map(|format| self.format = format)
                .map_err(|_| invalid(command.text)),
            ("echo", _) => {
                note(rest.trim());
                Ok(())
            }
            ("?" | "h" | "help", _) => {
                note(HELP);
                Ok(())
            }
            _ => Err(invalid(command.text)),
        };
        outcome.map_err(|error| {
            failed(
                &error,
                Some(Origin {
                    text: "",
                    ..command
                }),
            )
        })
    }

    fn describe(&mut self, name: &str) -> Result<(), Error> {
        let reference = TableReference::parse_str(name);
        let (schema, table) = (
            quote_literal(reference.schema().unwrap_or("public")),
            quote_literal(reference.table()),
        );
        let sql = format!(
            "{COLUMNS} WHERE c.table_schema = {schema} AND c.table_name = {table} ORDER BY c.ordinal_position"
        );
        match self
            .runtime
            .clone()
            .block_on(self.connection()?.execute(&sql))?
        {
            // The system's own tables are not listed, but can be described.
            0 => self.run_sql(&format!("DESCRIBE {}", reference.to_quoted_string())),
            _ => self.run_sql(&sql),
        }
    }
}

fn invalid(command: &str) -> Error {
    SqlState::SYNTAX_ERROR
        .error(format!("invalid command \\{command}"))
        .with_detail("\\? lists the commands")
}
