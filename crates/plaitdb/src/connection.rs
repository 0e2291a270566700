//! The one entry for SQL that every front end calls.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::prelude::SessionContext;
use futures::TryStreamExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use plaitdb_tables::{Progress, StatementControl};

use crate::outcome::supervised;
use crate::session::{self, SessionTables};
use crate::sql::{self, Statement};
use crate::statements::Dispatcher;
use crate::{Database, Outcome, Result, SqlState};

/// A session that runs all of Plait's SQL. Each statement commits by itself.
pub struct Connection {
    database: Database,
    context: SessionContext,
    session_tables: Arc<SessionTables>,
    monitor: Monitor,
}

/// Watches and cancels the latest statement of a [`Connection`], from any thread.
#[derive(Clone, Debug, Default)]
pub struct Monitor {
    current: Arc<Mutex<Arc<StatementControl>>>,
}

impl Monitor {
    /// Makes the statement fail with SQLSTATE 57014, having changed nothing.
    /// One that has begun to commit finishes instead.
    pub fn cancel(&self) {
        self.current.lock().cancel();
    }

    pub fn progress(&self) -> Progress {
        self.current.lock().progress()
    }
}

impl Connection {
    pub(crate) fn new(database: Database) -> Self {
        let (context, session_tables) = session::new_context(&database);
        Self {
            database,
            context,
            session_tables,
            monitor: Monitor::default(),
        }
    }

    /// Runs statements separated by semicolons, stopping at the first that fails. Returns the
    /// number of rows that the last one changed or, if it is a query, found.
    pub async fn execute(&self, sql: &str) -> Result<u64> {
        self.run_script(sql).await
    }

    /// Runs one statement and collects its rows, if it has any.
    pub async fn query(&self, sql: &str) -> Result<Vec<RecordBatch>> {
        match self.run(sql).await? {
            Outcome::Rows(rows) => rows.try_collect().await,
            Outcome::Done(_) => Ok(Vec::new()),
        }
    }

    /// Runs one statement of any kind. A query's rows are streamed.
    pub async fn run(&self, sql: &str) -> Result<Outcome> {
        self.run_single(sql).await
    }

    /// This connection's DataFusion session. Tables and functions registered there can be used in
    /// the connection's SQL, for as long as it lives.
    pub fn session_context(&self) -> &SessionContext {
        &self.context
    }

    pub fn monitor(&self) -> Monitor {
        self.monitor.clone()
    }

    // An unboxed future is compiled in the crate that awaits it, and these hold the whole dispatcher.
    #[inline(never)]
    fn run_script<'a>(&'a self, sql: &'a str) -> BoxFuture<'a, Result<u64>> {
        Box::pin(async move {
            let mut count = 0;
            for statement in sql::parse(sql)? {
                count = match self.dispatch(statement).await? {
                    Outcome::Done(completion) => completion.rows().unwrap_or(0),
                    Outcome::Rows(rows) => {
                        rows.try_fold(0, |count, batch| async move {
                            Ok(count + batch.num_rows() as u64)
                        })
                        .await?
                    }
                };
            }
            Ok(count)
        })
    }

    #[inline(never)]
    fn run_single<'a>(&'a self, sql: &'a str) -> BoxFuture<'a, Result<Outcome>> {
        Box::pin(async move {
            match <[Statement; 1]>::try_from(sql::parse(sql)?) {
                Ok([statement]) => self.dispatch(statement).await,
                Err(statements) => Err(SqlState::SYNTAX_ERROR.error(format!(
                    "expected one statement, found {}",
                    statements.len()
                ))),
            }
        })
    }

    async fn dispatch(&self, statement: Statement) -> Result<Outcome> {
        let control = Arc::new(StatementControl::default());
        *self.monitor.current.lock() = control.clone();
        let dispatcher = Dispatcher::new(
            &self.database,
            &self.context,
            &self.session_tables,
            control.clone(),
        );
        supervised(&control, Box::pin(dispatcher.run(statement))).await
    }
}

impl std::fmt::Debug for Connection {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("Connection")
            .field("session", &self.context.session_id())
            .finish_non_exhaustive()
    }
}
