//! A connection that outlives its link to the database, and says what was lost with it.

use std::path::Path;

use futures::future::BoxFuture;
use futures::{Stream, StreamExt, TryStreamExt};
use plaitdb::datafusion::arrow::array::RecordBatch;
use plaitdb::datafusion::arrow::datatypes::SchemaRef;
use plaitdb::internal::{completion, first_word, split_statements};
use plaitdb::{Database, OpenOptions, Outcome, Result, ScalarValue, SqlState, TransactionStatus};

use crate::Monitor;
use crate::address::Address;
use crate::link::{Host, Link, Request};
use crate::remote::Failure;
use crate::settings::{Settings, goes_on_with};

/// How often one statement follows the database to another process.
const MOST_MOVES: usize = 8;

/// A session that runs all of Plait's SQL, in this process or in another.
///
/// If the other process ends, the next statement connects again, with the same settings. An open
/// transaction fails with SQLSTATE 40001. A statement that may have committed fails with 08007.
pub struct Connection {
    link: Option<Link>,
    monitor: Monitor,
    settings: Settings,
    has_temporary_objects: bool,
    awaits_rollback: bool,
    host: Box<dyn Host>,
}

impl Connection {
    /// `url` is `plait://[user[:password]@]host[:port][?sslmode=require|disable][&sslrootcert=FILE]`.
    /// It uses TLS, and verifies the certificate, unless the host is loopback. `password` counts if
    /// the URL has none.
    pub async fn connect(url: &str, password: Option<&str>) -> Result<Self> {
        let mut address = Address::parse(url)?;
        address.password = address.password.or(password.map(str::to_owned));
        Self::through(Box::new(address)).await
    }

    /// Opens a directory or `:memory:`, which no other process can then use.
    pub async fn open(directory: impl AsRef<Path>, options: OpenOptions) -> Result<Self> {
        Self::through(Box::new(options.open(directory)?)).await
    }

    /// A connection to a database that this process has open, and keeps open after [`Self::close`].
    pub async fn to(database: &Database) -> Result<Self> {
        Self::through(Box::new(Lent(database.clone()))).await
    }

    #[doc(hidden)]
    pub async fn through(host: Box<dyn Host>) -> Result<Self> {
        let (monitor, settings) = (Monitor::default(), Default::default());
        let mut connection = Self {
            link: None,
            monitor,
            settings,
            has_temporary_objects: false,
            awaits_rollback: false,
            host,
        };
        connection.linked().await?;
        Ok(connection)
    }

    async fn linked(&mut self) -> Result<&mut Link> {
        let link = match self.link.take() {
            Some(link) => link,
            None => {
                let mut link = self.host.link().await?;
                for setting in self.settings.statements() {
                    link.send(setting, &mut Request::Run(&[]))
                        .await
                        .map_err(|failure| match failure {
                            Failure::Statement(error) => error,
                            _ => SqlState::CONNECTION_FAILURE
                                .error("the new connection has ended too"),
                        })?;
                }
                self.monitor.follow(Some(&link));
                link
            }
        };
        Ok(self.link.insert(link))
    }

    /// Runs one statement of any kind. A query's rows are streamed.
    pub async fn run(&mut self, sql: &str) -> Result<Outcome> {
        self.run_with(sql, &[]).await
    }

    /// Runs one statement in which `$1`, `$2` and so on stand for `parameters`. It is parsed only once.
    pub async fn run_with(&mut self, sql: &str, parameters: &[ScalarValue]) -> Result<Outcome> {
        self.send(sql, Request::Run(parameters)).await
    }

    /// Runs a statement for each row of parameters, and returns how many rows it has changed. Outside
    /// a transaction, it changes all or nothing.
    pub async fn execute_many(&mut self, sql: &str, rows: &[Vec<ScalarValue>]) -> Result<u64> {
        count(self.send(sql, Request::RunForEach(rows)).await?).await
    }

    /// Stores batches in a table, all or none, as an [`Appender`](plaitdb::Appender) does.
    pub async fn append(
        &mut self,
        table: &str,
        schema: SchemaRef,
        batches: impl Stream<Item = Result<RecordBatch>> + Send + 'static,
    ) -> Result<u64> {
        count(
            self.send(table, Request::Append(schema, Some(batches.boxed())))
                .await?,
        )
        .await
    }

    /// The connection behind this one, if the database is in this process. It then stays there.
    pub fn local(&self) -> Option<&plaitdb::Connection> {
        match &self.link {
            Some(Link::Local(local)) => Some(&local.connection),
            _ => None,
        }
    }

    async fn send(&mut self, text: &str, mut request: Request<'_>) -> Result<Outcome> {
        match &mut self.link {
            Some(Link::Local(local)) if !self.awaits_rollback => {
                local.send(text, &mut request).await
            }
            _ => Box::pin(self.send_anywhere(text, request)).await,
        }
    }

    async fn send_anywhere(&mut self, sql: &str, mut request: Request<'_>) -> Result<Outcome> {
        let first = matches!(request, Request::Run(_))
            .then(|| first_word(sql))
            .flatten()
            .unwrap_or_default();
        let (commits, rolls_back) = (
            matches!(&*first, "COMMIT" | "END"),
            matches!(&*first, "ROLLBACK" | "ABORT") && !goes_on_with(sql, 2, &["TO"]),
        );
        for _ in 0..MOST_MOVES {
            if self.awaits_rollback {
                self.awaits_rollback = !commits && !rolls_back;
                return match self.awaits_rollback {
                    true => Err(SqlState::IN_FAILED_SQL_TRANSACTION.error("current transaction is aborted, commands ignored until end of transaction block")),
                    false => Ok(Outcome::Done(completion("ROLLBACK", None))),
                };
            }
            let was_in_transaction = self.transaction_status() != TransactionStatus::Idle;
            let is_uncertain = match self.linked().await?.send(sql, &mut request).await {
                Ok(outcome) => {
                    if let (Request::Run([]), Outcome::Done(done)) = (request, &outcome) {
                        self.settings
                            .note(&first, sql, done.command(), was_in_transaction);
                    }
                    self.has_temporary_objects |= first == "CREATE"
                        && goes_on_with(sql, 4, &["TEMP", "TEMPORARY", "EXTERNAL", "pg_temp"]);
                    return Ok(outcome);
                }
                Err(Failure::Statement(error)) => return Err(error),
                Err(Failure::NotRun) => false,
                Err(Failure::Lost) if was_in_transaction => commits,
                Err(Failure::Lost) => {
                    !matches!(&*first, "SELECT" | "SHOW" | "SET" | "BEGIN" | "START")
                }
            };
            self.link = None;
            self.monitor.follow(None);
            self.awaits_rollback = was_in_transaction && !commits && !rolls_back;
            let ended = "the process that had the database open has ended";
            // A name that meant a temporary table could now mean a stored one.
            let lost = std::mem::take(&mut self.has_temporary_objects)
                .then_some("the session's temporary tables are gone");
            let error = match (is_uncertain, was_in_transaction && !rolls_back) {
                (true, _) => SqlState::TRANSACTION_RESOLUTION_UNKNOWN.error(format!(
                    "{ended}, and the statement may or may not have committed"
                )),
                (_, true) => SqlState::SERIALIZATION_FAILURE
                    .error(format!("{ended}, and the transaction has been rolled back")),
                _ if lost.is_some() => SqlState::CONNECTION_FAILURE
                    .error(format!("{ended}, and the statement has not run")),
                _ => continue,
            };
            return Err(lost.into_iter().fold(error, plaitdb::Error::with_detail));
        }
        Err(SqlState::CONNECTION_FAILURE
            .error("the connection ends each time that the statement is sent"))
    }

    /// Runs statements separated by semicolons, stopping at the first that fails. Returns the
    /// number of rows that the last one changed or, if it is a query, found.
    pub async fn execute(&mut self, sql: &str) -> Result<u64> {
        let mut last = 0;
        for statement in split_statements(sql, |_| false)? {
            last = count(self.run(&sql[statement]).await?).await?;
        }
        Ok(last)
    }

    /// Runs one statement and collects its rows, if it has any.
    pub async fn query(&mut self, sql: &str) -> Result<Vec<RecordBatch>> {
        match self.run(sql).await? {
            Outcome::Done(_) => Ok(Vec::new()),
            Outcome::Rows(rows) => rows.try_collect().await,
        }
    }

    /// Starts a transaction of that `mode`, or within one a savepoint. Returns whether it is the first.
    pub(crate) async fn begin_unit(&mut self, mode: &str) -> Result<bool> {
        let is_outermost = self.transaction_status() == TransactionStatus::Idle;
        let start = if is_outermost {
            format!("BEGIN {mode}")
        } else {
            "SAVEPOINT plait_unit".to_owned()
        };
        self.run(&start).await.map(|_| is_outermost)
    }

    /// Keeps what has been done since [`Self::begin_unit`] only if `outcome` is a success.
    pub(crate) async fn end_unit<T>(
        &mut self,
        is_outermost: bool,
        outcome: Result<T>,
    ) -> Result<T> {
        let end = match (is_outermost, outcome.is_ok()) {
            (true, true) => "COMMIT",
            (true, false) => "ROLLBACK",
            (false, true) => "RELEASE plait_unit",
            (false, false) => "ROLLBACK TO plait_unit; RELEASE plait_unit",
        };
        let ended = self.execute(end).await;
        outcome.and_then(|value| ended.map(|_| value))
    }

    /// Whether a transaction is open. One that was lost with the other process counts as failed
    /// until it is ended.
    pub fn transaction_status(&self) -> TransactionStatus {
        match &self.link {
            _ if self.awaits_rollback => TransactionStatus::Failed,
            Some(Link::Local(local)) => local.connection.transaction_status(),
            Some(Link::Remote(remote)) => remote.transaction_status(),
            None => TransactionStatus::Idle,
        }
    }

    /// A handle with which another thread can watch or cancel this connection's statements.
    pub fn monitor(&self) -> Monitor {
        self.monitor.clone()
    }

    /// Rolls back the open transaction. If this process has the database open, it closes it, and
    /// lets the processes that share it take over.
    pub async fn close(mut self) -> Result<()> {
        match self.link.take() {
            Some(Link::Remote(remote)) => remote.close().await,
            Some(Link::Local(local))
                if local.connection.transaction_status() != TransactionStatus::Idle =>
            {
                drop(local.connection.run("ROLLBACK").await)
            }
            _ => {}
        }
        self.host.close().await
    }
}

struct Lent(Database);

impl Host for Lent {
    fn link(&mut self) -> BoxFuture<'_, Result<Link>> {
        Box::pin(async { Ok(Link::local(&self.0)) })
    }
}

async fn count(outcome: Outcome) -> Result<u64> {
    match outcome {
        Outcome::Done(completion) => Ok(completion.rows().unwrap_or(0)),
        Outcome::Rows(rows) => {
            rows.try_fold(0, async |count, batch| Ok(count + batch.num_rows() as u64))
                .await
        }
    }
}

impl Drop for Connection {
    /// A monitor must not keep the socket open.
    fn drop(&mut self) {
        self.monitor.follow(None);
    }
}

impl std::fmt::Debug for Connection {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("Connection")
            .field("transaction_status", &self.transaction_status())
            .finish_non_exhaustive()
    }
}
