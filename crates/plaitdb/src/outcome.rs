//! What a statement gives back.

use std::any::Any;
use std::collections::VecDeque;
use std::fmt;
use std::panic::AssertUnwindSafe;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::execution::SendableRecordBatchStream;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, Stream, StreamExt, TryStreamExt};
use plaitdb_tables::{Statement, StatementControl};

use crate::{Database, Result, SqlState};

/// The result of [`Connection::run`](crate::Connection::run).
#[derive(Debug)]
pub enum Outcome {
    /// The statement has rows. A query runs as they are read; any other statement is finished.
    Rows(Rows),
    /// The statement is finished. Outside a transaction, its changes are durable.
    Done(Completion),
}

/// Says what a statement did. It displays as PostgreSQL's command tag, such as `UPDATE 3`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Completion {
    command: &'static str,
    rows: Option<u64>,
}

impl Completion {
    /// The kind of statement, such as `CREATE TABLE`.
    pub fn command(&self) -> &'static str {
        self.command
    }

    /// How many rows were stored, changed, removed or copied, for statements that touch rows.
    pub fn rows(&self) -> Option<u64> {
        self.rows
    }
}

impl fmt::Display for Completion {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.command, self.rows) {
            ("INSERT", Some(rows)) => write!(out, "INSERT 0 {rows}"),
            (command, Some(rows)) => write!(out, "{command} {rows}"),
            (command, None) => out.write_str(command),
        }
    }
}

impl Outcome {
    /// The number of rows that were changed or found.
    pub(crate) async fn count(self) -> Result<u64> {
        let (mut rows, mut count) = match self {
            Self::Done(completion) => return Ok(completion.rows.unwrap_or(0)),
            Self::Rows(rows) => (rows, 0),
        };
        while let Some(batch) = rows.next_batch().await? {
            count += batch.num_rows() as u64;
        }
        Ok(count)
    }

    pub(crate) async fn collect(self) -> Result<Vec<RecordBatch>> {
        match self {
            Self::Done(_) => Ok(Vec::new()),
            Self::Rows(Rows {
                source: Source::Ready(batches),
                ..
            }) => Ok(batches.into()),
            Self::Rows(rows) => rows.try_collect().await,
        }
    }

    pub(crate) fn done(command: &'static str) -> Self {
        Self::Done(Completion {
            command,
            rows: None,
        })
    }

    pub(crate) fn counted(command: &'static str, rows: u64) -> Self {
        Self::Done(Completion {
            command,
            rows: Some(rows),
        })
    }
}

/// A stream of a query's rows, all from one snapshot. Dropping it stops the query.
pub struct Rows {
    schema: SchemaRef,
    source: Source,
}

enum Source {
    Ready(VecDeque<RecordBatch>),
    Running {
        batches: BoxStream<'static, Result<RecordBatch>>,
        _keeps_open: Database,
    },
}

impl Rows {
    pub(crate) fn new(
        input: SendableRecordBatchStream,
        statement: Arc<Statement>,
        database: Database,
    ) -> Self {
        let schema = input.schema();
        let batches = stream::try_unfold((input, statement), |(mut input, statement)| async move {
            let batch =
                supervised(statement.control(), async { Ok(input.try_next().await?) }).await;
            let batch = batch.map_err(|error| statement.cause_of(error));
            Ok(batch
                .inspect_err(|_| statement.give_up())?
                .map(|batch| (batch, (input, statement))))
        });
        Self {
            schema,
            source: Source::Running {
                batches: batches.fuse().boxed(),
                _keeps_open: database,
            },
        }
    }

    pub(crate) fn ready(schema: SchemaRef, batches: Vec<RecordBatch>) -> Self {
        Self {
            schema,
            source: Source::Ready(batches.into()),
        }
    }

    pub fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    /// The next batch of rows, or `None` after the last.
    pub async fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        self.try_next().await
    }
}

impl Stream for Rows {
    type Item = Result<RecordBatch>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        match &mut self.source {
            Source::Ready(batches) => Poll::Ready(batches.pop_front().map(Ok)),
            Source::Running { batches, .. } => batches.poll_next_unpin(context),
        }
    }
}

impl fmt::Debug for Rows {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Rows")
            .field("schema", &self.schema)
            .finish_non_exhaustive()
    }
}

/// Runs `work` until it ends or is cancelled. A panic in it, which would be a bug here or in
/// DataFusion, fails the statement and not the application.
pub(crate) async fn supervised<T>(
    control: &StatementControl,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    tokio::select! {
        biased;
        cancellation = control.cancelled() => Err(cancellation),
        outcome = AssertUnwindSafe(work).catch_unwind() => outcome.map_err(panicked)?,
    }
}

pub(crate) fn panicked(panic: Box<dyn Any + Send>) -> crate::Error {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    let text = text
        .or(panic.downcast_ref::<&str>().copied())
        .unwrap_or("a panic");
    SqlState::INTERNAL_ERROR.error(format!("internal error: {text}"))
}
