//! What a statement gives back.

use datafusion::arrow::array::new_empty_array;
use datafusion::arrow::datatypes::{Field, Schema};
use plaitdb_functions::{Zone, shown_in_zone};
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
use plaitdb_tables::{Statement, StatementControl, rows_of};

use crate::client::Client;
use crate::sql::shown_names;
use crate::statements::{Column, DeclaredTypes, columns_of};
use crate::{Result, SqlState};

/// The result of [`Connection::run`](crate::Connection::run). It will never have a third kind.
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
    pub(crate) command: &'static str,
    pub(crate) rows: Option<u64>,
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

/// Reads the name of a kind of statement back. Only a few hundred different ones are kept.
pub fn completion(command: &str, rows: Option<u64>) -> Completion {
    static KNOWN: parking_lot::Mutex<Vec<&'static str>> = parking_lot::Mutex::new(Vec::new());
    let mut known = KNOWN.lock();
    if !known.contains(&command) && known.len() < 256 && command.len() < 64 {
        known.push(command.to_owned().leak());
    }
    let command = known
        .iter()
        .find(|known| **known == command)
        .unwrap_or(&"DONE");
    Completion { command, rows }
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

    pub(crate) fn in_zone(self, zone: Zone) -> Result<Self> {
        match self {
            Self::Rows(rows) if zone != Zone::UTC => rows.in_zone(zone).map(Self::Rows),
            other => Ok(other),
        }
    }

    /// Names the statement that has given rows.
    pub(crate) fn of_command(self, command: &'static str) -> Self {
        match self {
            Self::Rows(rows) => Self::Rows(rows.of_command(command)),
            done => done,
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
    pub(crate) command: &'static str,
    pub(crate) declared: DeclaredTypes,
    source: Source,
    /// What [`Self::next_rows`] has left of a batch.
    rest: Option<RecordBatch>,
    /// Of the query that runs as the rows are read.
    pub(crate) control: Option<Arc<StatementControl>>,
}

enum Source {
    Ready(VecDeque<RecordBatch>),
    Running(BoxStream<'static, Result<RecordBatch>>),
}

fn renamed(batch: RecordBatch, schema: Option<&SchemaRef>) -> Result<RecordBatch> {
    match schema {
        Some(schema) => Ok(rows_of(
            schema.clone(),
            batch.columns().to_vec(),
            batch.num_rows(),
        )?),
        None => Ok(batch),
    }
}

impl Rows {
    pub(crate) fn new(
        input: SendableRecordBatchStream,
        statement: Arc<Statement>,
        client: &Client,
    ) -> Self {
        let (schema, shown) = (input.schema(), shown_names(&input.schema()));
        let (schema, control) = (
            shown.clone().unwrap_or(schema),
            Some(statement.control().clone()),
        );
        let mut batches =
            stream::try_unfold((input, statement), |(mut input, statement)| async move {
                let batch =
                    supervised(statement.control(), async { Ok(input.try_next().await?) }).await;
                let batch = batch.map_err(|error| statement.cause_of(error));
                Ok(batch
                    .inspect_err(|_| statement.give_up())?
                    .map(|batch| (batch, (input, statement))))
            })
            .boxed();
        let (apart, database) = (client.apart.clone(), client.binding.database.clone());
        let batches =
            stream::poll_fn(move |context| apart.call(|| batches.poll_next_unpin(context)));
        let batches = batches.map(move |batch: Result<RecordBatch>| {
            let _keeps_open = &database;
            renamed(batch?, shown.as_ref())
        });
        Self {
            control,
            ..Self::streamed(schema, batches.boxed())
        }
    }

    pub(crate) fn streamed(
        schema: SchemaRef,
        batches: BoxStream<'static, Result<RecordBatch>>,
    ) -> Self {
        Self::of(schema, Source::Running(batches.fuse().boxed()))
    }

    /// Rows whose columns still have the names that they were planned with.
    pub(crate) fn planned(schema: SchemaRef, batches: Vec<RecordBatch>) -> Result<Self> {
        let shown = shown_names(&schema);
        let batches = batches
            .into_iter()
            .map(|batch| renamed(batch, shown.as_ref()));
        let batches = batches.collect::<Result<_>>()?;
        Ok(Self::ready(shown.unwrap_or(schema), batches))
    }

    pub(crate) fn ready(schema: SchemaRef, batches: Vec<RecordBatch>) -> Self {
        Self::of(schema, Source::Ready(batches.into()))
    }

    /// The same rows, with their instants labelled so that they are shown in `zone`.
    pub(crate) fn in_zone(self, zone: Zone) -> Result<Self> {
        let field = |field: &Arc<Field>| {
            Ok(Field::clone(field).with_data_type(
                shown_in_zone(&new_empty_array(field.data_type()), zone)?
                    .data_type()
                    .clone(),
            ))
        };
        let fields = self
            .schema
            .fields()
            .iter()
            .map(field)
            .collect::<Result<Vec<_>>>()?;
        let schema = Arc::new(Schema::new_with_metadata(
            fields,
            self.schema.metadata().clone(),
        ));
        let own = schema.clone();
        let labelled = move |batch: RecordBatch| {
            let columns = batch
                .columns()
                .iter()
                .map(|values| shown_in_zone(values, zone));
            Ok(rows_of(
                own.clone(),
                columns.collect::<Result<_>>()?,
                batch.num_rows(),
            )?)
        };
        let source = match self.source {
            Source::Ready(batches) => {
                Source::Ready(batches.into_iter().map(labelled).collect::<Result<_>>()?)
            }
            Source::Running(batches) => {
                Source::Running(batches.map(move |batch| labelled(batch?)).boxed())
            }
        };
        Ok(Self {
            schema,
            source,
            ..self
        })
    }

    fn of(schema: SchemaRef, source: Source) -> Self {
        Self {
            schema,
            command: "SELECT",
            declared: None,
            source,
            rest: None,
            control: None,
        }
    }

    #[doc(hidden)]
    pub fn of_command(mut self, command: &'static str) -> Self {
        self.command = command;
        self
    }

    #[doc(hidden)]
    pub fn with_declared(mut self, declared: DeclaredTypes) -> Self {
        self.declared = declared;
        self
    }

    /// What the statement has done, once `rows` rows have been read.
    #[doc(hidden)]
    pub fn completion(&self, rows: u64) -> Completion {
        let rows = (!matches!(self.command, "SHOW" | "EXPLAIN")).then_some(rows);
        Completion {
            command: self.command,
            rows,
        }
    }

    #[doc(hidden)]
    pub fn columns(&self) -> Vec<Column> {
        columns_of(&self.schema, &self.declared)
    }

    /// Like [`Self::next_batch`], with at most `most` rows.
    #[doc(hidden)]
    pub async fn next_rows(&mut self, most: usize) -> Result<Option<RecordBatch>> {
        let batch = self.next_batch().await?;
        Ok(batch.map(|batch| match batch.num_rows().checked_sub(most) {
            None | Some(0) => batch,
            Some(left) => {
                self.rest = Some(batch.slice(most, left));
                batch.slice(0, most)
            }
        }))
    }

    /// The columns, which are known before any row is read.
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
        if let Some(rest) = self.rest.take() {
            return Poll::Ready(Some(Ok(rest)));
        }
        match &mut self.source {
            Source::Ready(batches) => Poll::Ready(batches.pop_front().map(Ok)),
            Source::Running(batches) => batches.poll_next_unpin(context),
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

pub fn panicked(panic: Box<dyn Any + Send>) -> crate::Error {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    let text = text
        .or(panic.downcast_ref::<&str>().copied())
        .unwrap_or("a panic");
    SqlState::INTERNAL_ERROR.error(format!("internal error: {text}"))
}
