//! A connection that outlives its link to the database, and says what was lost with it.

use std::path::Path;

use futures::TryStreamExt;
use futures::future::BoxFuture;
use plaitdb::datafusion::arrow::array::RecordBatch;
use plaitdb::internal::{completion, first_word, split_statements, tokens_of};
use plaitdb::{Database, OpenOptions, Outcome, Result, SqlState, TransactionStatus};

use crate::Monitor;
use crate::address::Address;
use crate::remote::{Failure, Remote};

/// How often one statement follows the database to another process.
const MOST_MOVES: usize = 8;

pub enum Link {
    Local(plaitdb::Connection),
    Remote(Box<Remote>),
}

/// Where a connection gets its link, and a new one when that has ended.
pub trait Host: Send + Sync {
    fn link(&mut self) -> BoxFuture<'_, Result<Link>>;

    fn close(&mut self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async { Ok(()) })
    }
}

impl Host for Address {
    fn link(&mut self) -> BoxFuture<'_, Result<Link>> {
        Box::pin(async {
            Remote::over_network(self)
                .await
                .map(|remote| Link::Remote(Box::new(remote)))
        })
    }
}

impl Host for Database {
    fn link(&mut self) -> BoxFuture<'_, Result<Link>> {
        Box::pin(async { Ok(Link::Local(self.connect())) })
    }

    fn close(&mut self) -> BoxFuture<'_, Result<()>> {
        Box::pin(self.clone().close())
    }
}

/// A session that runs all of Plait's SQL, in this process or in another.
///
/// If the other process ends, the next statement connects again, with the same settings. An open
/// transaction fails with SQLSTATE 40001. A statement that may have committed fails with 08007.
pub struct Connection {
    link: Option<Link>,
    monitor: Monitor,
    /// The statements that gave the session its settings, and how many of them have committed.
    settings: (Vec<String>, usize),
    has_temporary_objects: bool,
    awaits_rollback: bool,
    host: Box<dyn Host>,
}

impl Link {
    async fn run(&self, sql: &str) -> Result<Outcome, Failure> {
        match self {
            Self::Local(connection) => connection.run(sql).await.map_err(Failure::Statement),
            Self::Remote(remote) => remote.run(sql).await,
        }
    }
}

/// Whether one of the words after the first, up to `distance`, is among `words`.
fn goes_on_with(sql: &str, distance: usize, words: &[&str]) -> bool {
    let start = &sql[..sql.floor_char_boundary(sql.find(['(', '\'']).unwrap_or(sql.len()))];
    let tokens = tokens_of(start)
        .or_else(|_| tokens_of(sql))
        .unwrap_or_default();
    tokens.iter().skip(1).take(distance).any(|(token, _)| {
        words
            .iter()
            .any(|word| token.to_string().eq_ignore_ascii_case(word))
    })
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

    async fn linked(&mut self) -> Result<&Link> {
        let link = match self.link.take() {
            Some(link) => link,
            None => {
                let link = self.host.link().await?;
                for setting in &self.settings.0 {
                    link.run(setting).await.map_err(|failure| match failure {
                        Failure::Statement(error) => error,
                        _ => SqlState::CONNECTION_FAILURE.error("the new connection has ended too"),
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
        let first = first_word(sql).unwrap_or_default();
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
            let is_uncertain = match self.linked().await?.run(sql).await {
                Ok(outcome) => {
                    self.remember(&first, sql, &outcome);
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
            self.settings.0.truncate(self.settings.1);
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

    /// Notes what a new link must be told again, or cannot be given.
    fn remember(&mut self, first: &str, sql: &str, outcome: &Outcome) {
        let is_idle = self.transaction_status() == TransactionStatus::Idle;
        let (settings, committed) = &mut self.settings;
        let command = if let Outcome::Done(completion) = outcome {
            completion.command()
        } else {
            ""
        };
        match first {
            "SET" | "RESET" | "DISCARD" if !goes_on_with(sql, 1, &["LOCAL", "TRANSACTION"]) => {
                settings.push(sql.to_owned())
            }
            "CREATE" => {
                self.has_temporary_objects |=
                    goes_on_with(sql, 4, &["TEMP", "TEMPORARY", "EXTERNAL", "pg_temp"])
            }
            _ if command == "ROLLBACK" && is_idle => settings.truncate(*committed),
            _ => {}
        }
        if is_idle {
            *committed = settings.len();
        }
    }

    /// Runs statements separated by semicolons, stopping at the first that fails. Returns the
    /// number of rows that the last one changed or, if it is a query, found.
    pub async fn execute(&mut self, sql: &str) -> Result<u64> {
        let mut count = 0;
        for statement in split_statements(sql, |_| false)? {
            count = match self.run(&sql[statement]).await? {
                Outcome::Done(completion) => completion.rows().unwrap_or(0),
                Outcome::Rows(rows) => {
                    rows.try_fold(0, async |count, batch| Ok(count + batch.num_rows() as u64))
                        .await?
                }
            };
        }
        Ok(count)
    }

    /// Runs one statement and collects its rows, if it has any.
    pub async fn query(&mut self, sql: &str) -> Result<Vec<RecordBatch>> {
        match self.run(sql).await? {
            Outcome::Done(_) => Ok(Vec::new()),
            Outcome::Rows(rows) => rows.try_collect().await,
        }
    }

    pub fn transaction_status(&self) -> TransactionStatus {
        match &self.link {
            _ if self.awaits_rollback => TransactionStatus::Failed,
            Some(Link::Local(connection)) => connection.transaction_status(),
            Some(Link::Remote(remote)) => remote.transaction_status(),
            None => TransactionStatus::Idle,
        }
    }

    pub fn monitor(&self) -> Monitor {
        self.monitor.clone()
    }

    /// Rolls back the open transaction. If this process has the database open, it closes it, and
    /// lets the processes that share it take over.
    pub async fn close(mut self) -> Result<()> {
        match self.link.take() {
            Some(Link::Remote(remote)) => remote.close().await,
            Some(Link::Local(connection))
                if connection.transaction_status() != TransactionStatus::Idle =>
            {
                drop(connection.run("ROLLBACK").await)
            }
            _ => {}
        }
        self.host.close().await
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
