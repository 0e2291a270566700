//! The interactive shell: line editing, history and completion.

use std::collections::BTreeSet;
use std::path::PathBuf;

use plaitdb::internal::mentions_secret;
use plaitdb::{SqlState, TextFormatter, TransactionStatus};
use rustyline::completion::{Completer, FilenameCompleter, Pair};
use rustyline::error::ReadlineError;
use rustyline::highlight::Highlighter;
use rustyline::hint::Hinter;
use rustyline::history::FileHistory;
use rustyline::validate::{ValidationContext, ValidationResult, Validator};
use rustyline::{CompletionType, Config, Context, Editor, Helper};

use crate::report::{note, report};
use crate::script::Splitter;
use crate::shell::{Shell, Stop, failed};

const HISTORY_ENTRIES: usize = 10_000;

const KEYWORDS: &str = "BETWEEN CALL CHECKPOINT COPY CREATE DEFAULT DELETE DISTINCT DROP EXPLAIN FROM GROUP HAVING \
    INSERT INTO JOIN LIMIT ORDER PRIMARY SCHEMA SELECT TABLE TRUNCATE UPDATE VACUUM VALUES VIEW WHERE";

pub(crate) fn interact(shell: &mut Shell) -> Result<(), Stop> {
    let broken = |error: ReadlineError| {
        failed(
            &SqlState::IO_ERROR.error(format!("the terminal failed: {error}")),
            None,
        )
    };
    let config = Config::builder()
        .max_history_size(HISTORY_ENTRIES)
        .map_err(broken)?;
    let config = config.completion_type(CompletionType::List).build();
    let mut editor = Editor::<SqlHelper, FileHistory>::with_config(config).map_err(broken)?;
    // History is a convenience: a missing or unwritable file must not get in the way.
    let history = history_path();
    history
        .iter()
        .for_each(|path| _ = editor.load_history(path));

    note(format_args!(
        "Plait {}. Type \\? for help and \\q to quit.",
        env!("CARGO_PKG_VERSION")
    ));
    shell.interrupts.set_interactive();
    loop {
        // This may be the statement that finds a shared database's owner gone.
        let names = known_names(shell).inspect_err(|error| {
            if error.is_retryable() || error.sqlstate() == SqlState::CONNECTION_FAILURE {
                report(error, None);
            }
        });
        editor.set_helper(Some(SqlHelper {
            names: names.unwrap_or_default(),
            files: FilenameCompleter::new(),
        }));
        let prompt = match shell.transaction_status() {
            TransactionStatus::Open => "plait*> ",
            TransactionStatus::Failed => "plait!> ",
            _ => "plait> ",
        };
        let entry = match editor.readline(prompt) {
            Ok(entry) => entry,
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => return Ok(()),
            Err(error) => return Err(broken(error)),
        };
        if !mentions_secret(&entry) && !entry.contains("plait://") {
            let _ = editor.add_history_entry(&entry);
            history
                .iter()
                .for_each(|path| _ = editor.append_history(path));
        }
        if is_farewell(&entry) {
            return Ok(());
        }
        shell.interrupts.take_pressed();
        match shell.run_script(entry.as_bytes(), None) {
            Ok(()) | Err(Stop::Failed) => {}
            Err(stop) => return Err(stop),
        }
    }
}

fn is_farewell(entry: &str) -> bool {
    ["exit", "quit"].contains(&entry.trim().trim_end_matches(';'))
}

fn history_path() -> Option<PathBuf> {
    let chosen = std::env::var_os("PLAIT_HISTORY").map(PathBuf::from);
    chosen.or_else(|| Some(std::env::home_dir()?.join(".plait_history")))
}

/// Every schema, table and column, as SQL would have to spell it.
fn known_names(shell: &mut Shell) -> plaitdb::Result<BTreeSet<String>> {
    let sql = "SELECT table_schema, table_name, column_name FROM information_schema.columns";
    let mut names = BTreeSet::new();
    for batch in shell
        .runtime
        .clone()
        .block_on(shell.connection()?.query(sql))?
    {
        for column in batch.columns() {
            let formatter = TextFormatter::new(column)?;
            for row in 0..batch.num_rows() {
                let name = formatter.text(row)?.unwrap_or_default();
                names.insert(
                    plaitdb::datafusion::common::utils::quote_identifier(&name).into_owned(),
                );
            }
        }
    }
    Ok(names)
}

struct SqlHelper {
    names: BTreeSet<String>,
    files: FilenameCompleter,
}

impl Completer for SqlHelper {
    type Candidate = Pair;

    fn complete(
        &self,
        line: &str,
        cursor: usize,
        _: &Context,
    ) -> rustyline::Result<(usize, Vec<Pair>)> {
        let before = &line[..cursor];
        if before.starts_with("\\i ")
            || before.starts_with("\\c ")
            || before.matches('\'').count() % 2 == 1
        {
            return self.files.complete_path(line, cursor);
        }
        let start = before
            .trim_end_matches(|next: char| next.is_alphanumeric() || matches!(next, '_' | '"'))
            .len();
        let typed = before[start..].trim_start_matches('"').to_lowercase();
        let fits = |word: &&str| {
            word.trim_start_matches('"')
                .to_lowercase()
                .starts_with(&typed)
        };
        let mut words: Vec<&str> = self.names.iter().map(String::as_str).filter(fits).collect();
        if words.is_empty() || before[..start].trim().is_empty() {
            words = KEYWORDS.split_whitespace().filter(fits).collect();
        }
        Ok((
            start,
            words
                .into_iter()
                .map(|word| Pair {
                    display: word.into(),
                    replacement: word.into(),
                })
                .collect(),
        ))
    }
}

/// Enter starts a new line until the statement is complete, so all of it stays editable.
impl Validator for SqlHelper {
    fn validate(&self, context: &mut ValidationContext) -> rustyline::Result<ValidationResult> {
        let mut splitter = Splitter::default();
        context
            .input()
            .split_inclusive('\n')
            .for_each(|line| _ = splitter.push_line(line));
        Ok(
            match splitter.is_between_statements() || is_farewell(context.input()) {
                true => ValidationResult::Valid(None),
                false => ValidationResult::Incomplete,
            },
        )
    }
}

impl Hinter for SqlHelper {
    type Hint = String;
}

impl Highlighter for SqlHelper {}

impl Helper for SqlHelper {}
