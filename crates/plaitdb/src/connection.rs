//! The one entry for SQL that every front end calls.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::prelude::SessionContext;
use parking_lot::Mutex;
use plaitdb_tables::{Progress, StatementControl};

use crate::client::Client;
use crate::internal::Login;
use crate::{Database, Outcome, Prepared, Result, TransactionStatus};

/// A session that runs all of Plait's SQL. Outside a transaction each statement commits by itself.
///
/// Dropping it rolls back its open transaction and drops its temporary tables. Dropping the future
/// of a statement undoes that statement, unless it has begun to commit.
///
/// ```
/// # #[tokio::main]
/// # async fn main() -> plaitdb::Result<()> {
/// # let connection = plaitdb::Database::open_in_memory()?.connect();
/// connection.execute("CREATE TABLE lamps (id integer PRIMARY KEY)").await?;
/// let transaction = connection.transaction().await?;
/// transaction.execute("INSERT INTO lamps VALUES (1), (2)").await?;
/// transaction.commit().await?;
///
/// let mut count = 0;
/// if let plaitdb::Outcome::Rows(mut rows) = connection.run("SELECT id FROM lamps").await? {
///     while let Some(batch) = rows.next_batch().await? {
///         count += batch.num_rows();
///     }
/// }
/// assert_eq!(count, 2);
/// # Ok(())
/// # }
/// ```
pub struct Connection {
    pub(crate) client: Arc<Client>,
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

    /// How far the statement has come.
    pub fn progress(&self) -> Progress {
        self.current.lock().progress()
    }

    pub(crate) fn watch(&self, control: Arc<StatementControl>) {
        *self.current.lock() = control;
    }
}

impl Connection {
    pub(crate) fn new(database: &Database, login: Login) -> Self {
        Self {
            client: Arc::new(Client::new(database, login)),
        }
    }

    /// Runs statements separated by semicolons, stopping at the first that fails. Returns the
    /// number of rows that the last one changed or, if it is a query, found.
    pub async fn execute(&self, sql: &str) -> Result<u64> {
        self.client.run_text(sql, true).await?.count().await
    }

    /// Runs one statement and collects its rows, if it has any.
    pub async fn query(&self, sql: &str) -> Result<Vec<RecordBatch>> {
        self.run(sql).await?.collect().await
    }

    /// Runs one statement of any kind. A query's rows are streamed.
    pub async fn run(&self, sql: &str) -> Result<Outcome> {
        self.client.run_text(sql, false).await
    }

    /// Parses one statement, in which `$1`, `$2` and so on stand for parameters.
    pub async fn prepare(&self, sql: &str) -> Result<Prepared> {
        let shape = match self.client.parse_one(sql) {
            Ok(template) => self.client.prepare(template).await,
            Err(error) => Err(error),
        };
        Ok(Prepared {
            client: self.client.clone(),
            shape: Arc::new(self.client.failing(shape).await?),
        })
    }

    /// The `connection_id` that `plait.transactions` and `plait.locks` show for it.
    pub fn id(&self) -> u64 {
        self.client.session().id()
    }

    /// Whether a transaction is open, and whether a statement has failed in it.
    pub fn transaction_status(&self) -> TransactionStatus {
        self.client.session().status()
    }

    /// This connection's DataFusion session. Tables and functions registered there can be used in
    /// the connection's SQL, for as long as it lives. It shares the connection's transaction.
    pub fn session_context(&self) -> &SessionContext {
        self.client.shapes.forget_programs();
        &self.client.context
    }

    /// A handle that follows the connection from one statement to the next.
    pub fn monitor(&self) -> Monitor {
        self.client.monitor.clone()
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.client.close();
    }
}

impl std::fmt::Debug for Connection {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("Connection")
            .field("id", &self.id())
            .finish_non_exhaustive()
    }
}
