//! What a statement gives back.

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
use plaitdb_tables::StatementControl;

use crate::{Database, Result, SqlState};

/// The result of [`Connection::run`](crate::Connection::run).
#[derive(Debug)]
pub enum Outcome {
    /// The statement is a query. It runs as its rows are read.
    Rows(Rows),
    /// The statement is finished, and its changes are durable.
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
    batches: BoxStream<'static, Result<RecordBatch>>,
    _keeps_open: Database,
}

impl Rows {
    pub(crate) fn new(
        input: SendableRecordBatchStream,
        control: Arc<StatementControl>,
        database: Database,
    ) -> Self {
        let schema = input.schema();
        let batches = stream::try_unfold((input, control), |(mut input, control)| async move {
            let batch = supervised(&control, async { Ok(input.try_next().await?) }).await?;
            Ok(batch.map(|batch| (batch, (input, control))))
        });
        Self {
            schema,
            batches: batches.fuse().boxed(),
            _keeps_open: database,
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
        self.batches.poll_next_unpin(context)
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
        outcome = AssertUnwindSafe(work).catch_unwind() => outcome.unwrap_or_else(|panic| {
            let text = panic.downcast_ref::<String>().map(String::as_str);
            let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("a panic");
            Err(SqlState::INTERNAL_ERROR.error(format!("internal error: {text}")))
        }),
    }
}
