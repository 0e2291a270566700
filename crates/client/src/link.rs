//! A session with the database, in this process or in another.

use std::collections::HashMap;

use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{FutureExt, TryStreamExt};
use plaitdb::datafusion::arrow::array::RecordBatch;
use plaitdb::datafusion::arrow::datatypes::SchemaRef;
use plaitdb::internal::{completion, parse};
use plaitdb::{Database, Outcome, Prepared, Result, ScalarValue, SqlState, TransactionStatus};

use crate::address::Address;
use crate::remote::{Failure, Remote};

/// Past this many, a link forgets its statements and starts again.
const MOST_PREPARED: usize = 512;

pub enum Link {
    Local(Local),
    Remote(Box<Remote>),
}

pub struct Local {
    pub(crate) connection: plaitdb::Connection,
    prepared: HashMap<String, Prepared>,
}

/// What goes with a text, which is a statement or, for rows to append, a table's name.
pub(crate) enum Request<'a> {
    Run(&'a [ScalarValue]),
    RunForEach(&'a [Vec<ScalarValue>]),
    /// The rows are taken by the first link that reads any.
    Append(SchemaRef, Option<BoxStream<'static, Result<RecordBatch>>>),
}

pub(crate) fn counted(rows: u64) -> Outcome {
    Outcome::Done(completion("INSERT", Some(rows)))
}

pub(crate) fn rows_are_gone() -> plaitdb::Error {
    SqlState::CONNECTION_FAILURE
        .error("the connection ended while rows were sent, and none is stored")
}

impl Link {
    pub fn local(database: &Database) -> Self {
        Self::Local(Local {
            connection: database.connect(),
            prepared: HashMap::new(),
        })
    }

    pub(crate) async fn send(
        &mut self,
        text: &str,
        request: &mut Request<'_>,
    ) -> Result<Outcome, Failure> {
        match self {
            Self::Local(local) => local.send(text, request).await.map_err(Failure::Statement),
            Self::Remote(remote) => remote.send(text, request).boxed().await,
        }
    }
}

impl Local {
    pub(crate) async fn send(&mut self, text: &str, request: &mut Request<'_>) -> Result<Outcome> {
        match request {
            Request::Run([]) => self.connection.run(text).await,
            Request::Run(parameters) => self.prepared(text).await?.run(parameters).await,
            Request::RunForEach(rows) => Box::pin(self.run_for_each(text, rows)).await.map(counted),
            Request::Append(_, batches) => {
                Box::pin(self.append(text, batches.take().ok_or_else(rows_are_gone)?))
                    .await
                    .map(counted)
            }
        }
    }

    async fn prepared(&mut self, sql: &str) -> Result<Prepared> {
        if let Some(known) = self.prepared.get(sql) {
            return Ok(known.clone());
        }
        if self.prepared.len() == MOST_PREPARED {
            self.prepared.clear();
        }
        let prepared = match parse(&self.connection, sql) {
            Ok(prepared) => prepared,
            // This way the error fails the transaction.
            Err(_) => Box::pin(self.connection.prepare(sql)).await?,
        };
        self.prepared.insert(sql.to_owned(), prepared.clone());
        Ok(prepared)
    }

    async fn run_for_each(&mut self, sql: &str, rows: &[Vec<ScalarValue>]) -> Result<u64> {
        let (prepared, mut count) = (self.prepared(sql).await?, 0);
        let own = match self.connection.transaction_status() {
            TransactionStatus::Idle => Some(self.connection.transaction().await?),
            _ => None,
        };
        for row in rows {
            count += prepared.execute(row).await?;
        }
        if let Some(transaction) = own {
            transaction.commit().await?;
        }
        Ok(count)
    }

    async fn append(
        &self,
        table: &str,
        mut batches: BoxStream<'static, Result<RecordBatch>>,
    ) -> Result<u64> {
        let mut appender = self.connection.appender(table).await?;
        while let Some(batch) = batches.try_next().await? {
            appender.append(batch).await?;
        }
        appender.finish().await
    }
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
        Box::pin(async { Ok(Link::local(self)) })
    }

    fn close(&mut self) -> BoxFuture<'_, Result<()>> {
        Box::pin(self.clone().close())
    }
}
