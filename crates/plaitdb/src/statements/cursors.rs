//! Cursors: queries that a transaction reads a few rows at a time.

use std::collections::HashMap;

use datafusion::common::ScalarValue;
use parking_lot::Mutex;
use plaitdb_tables::StatementControl;

use crate::client::Client;
use crate::outcome::supervised;
use crate::sql::CursorStatement;
use crate::{Outcome, Result, Rows, SqlState};

#[derive(Default)]
pub(crate) struct Cursors(Mutex<State>);

#[derive(Default)]
struct State {
    open: HashMap<String, Cursor>,
    savepoints: Vec<String>,
}

struct Cursor {
    rows: Rows,
    transaction: Option<u64>,
    /// How many of the savepoints are older.
    depth: usize,
}

impl Cursors {
    pub(crate) fn close_all(&self) {
        let closed = std::mem::take(&mut *self.0.lock());
        drop(closed);
    }

    pub(super) fn mark(&self, savepoint: String) {
        self.0.lock().savepoints.push(savepoint);
    }

    pub(super) fn forget(&self, savepoint: &str) {
        let state = &mut *self.0.lock();
        if let Some(position) = state.savepoints.iter().rposition(|name| name == savepoint) {
            state.savepoints.truncate(position);
            state
                .open
                .values_mut()
                .for_each(|cursor| cursor.depth = cursor.depth.min(position));
        }
    }

    /// The cursors declared since could show rows that are no more.
    pub(super) fn return_to(&self, savepoint: &str) {
        let state = &mut *self.0.lock();
        if let Some(position) = state.savepoints.iter().rposition(|name| name == savepoint) {
            state.savepoints.truncate(position + 1);
            state.open.retain(|_, cursor| cursor.depth <= position);
        }
    }
}

impl Client {
    fn take_cursor(&self, name: &str) -> Result<Cursor> {
        let cursor = self.cursors.0.lock().open.remove(name);
        let cursor = cursor.filter(|cursor| cursor.transaction == self.session().transaction_id());
        cursor.ok_or_else(|| {
            SqlState::INVALID_CURSOR_NAME.error(format!("cursor \"{name}\" does not exist"))
        })
    }

    /// A cursor's columns, with no rows.
    pub(crate) fn describe_cursor(&self, name: &str) -> Result<Rows> {
        let cursor = self.take_cursor(name)?;
        let rows = Rows::ready(cursor.rows.schema(), Vec::new())
            .with_declared(cursor.rows.declared.clone());
        self.cursors.0.lock().open.insert(name.to_owned(), cursor);
        Ok(rows)
    }

    pub(super) async fn use_cursor(
        &self,
        statement: &CursorStatement,
        values: &[ScalarValue],
        control: &StatementControl,
    ) -> Result<Outcome> {
        match statement {
            CursorStatement::Declare(name, query) => {
                let transaction = self.session().transaction_id();
                if transaction.is_none() {
                    return Err(SqlState::NO_ACTIVE_SQL_TRANSACTION
                        .error("DECLARE CURSOR can only be used in transaction blocks"));
                }
                if self.describe_cursor(name).is_ok() {
                    return Err(SqlState::DUPLICATE_CURSOR
                        .error(format!("cursor \"{name}\" already exists")));
                }
                // The time limit holds for each FETCH, not for the cursor's life.
                let Outcome::Rows(rows) =
                    supervised(control, self.attempt(query, values, Default::default())).await?
                else {
                    return Err(SqlState::SYNTAX_ERROR.error("a cursor needs a query"));
                };
                let state = &mut *self.cursors.0.lock();
                state.open.insert(
                    name.clone(),
                    Cursor {
                        rows,
                        transaction,
                        depth: state.savepoints.len(),
                    },
                );
                Ok(Outcome::done("DECLARE CURSOR"))
            }
            CursorStatement::Fetch {
                name,
                count,
                only_moves,
            } => {
                let (mut cursor, mut batches, mut read) = (self.take_cursor(name)?, Vec::new(), 0);
                let held = super::Held::new(self.binding.database.template());
                while read < *count
                    && let Some(batch) =
                        supervised(control, cursor.rows.next_rows(count - read)).await?
                {
                    read += batch.num_rows();
                    if !only_moves {
                        batches.push(held.keep(batch)?);
                    }
                }
                let rows = Rows::ready(cursor.rows.schema(), batches)
                    .with_declared(cursor.rows.declared.clone());
                self.cursors.0.lock().open.insert(name.clone(), cursor);
                Ok(match only_moves {
                    true => Outcome::counted("MOVE", read as u64),
                    false => Outcome::Rows(rows.of_command("FETCH")),
                })
            }
            CursorStatement::Close(Some(name)) => self
                .take_cursor(name)
                .map(|_| Outcome::done("CLOSE CURSOR")),
            CursorStatement::Close(None) => {
                self.cursors.0.lock().open.clear();
                Ok(Outcome::done("CLOSE CURSOR ALL"))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::Database;

    #[tokio::test]
    async fn a_transaction_from_rust_ends_its_cursors() {
        let connection = Database::open_in_memory().unwrap().connect();
        for ending in ["commit", "rollback", "drop"] {
            let transaction = connection.transaction().await.unwrap();
            transaction
                .execute("SAVEPOINT s; DECLARE c CURSOR FOR SELECT 1")
                .await
                .unwrap();
            match ending {
                "commit" => transaction.commit().await.unwrap(),
                "rollback" => transaction.rollback().await.unwrap(),
                _ => drop(transaction),
            }
            let state = connection.client.cursors.0.lock();
            assert!(
                state.open.is_empty() && state.savepoints.is_empty(),
                "{ending}"
            );
        }
    }
}
