//! The Flight calls that carry a statement, its parameters and its rows.

use std::io::{self, Write};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, ready};

use arrow_flight::decode::{DecodedPayload, FlightDataDecoder};
use arrow_flight::error::FlightError;
use arrow_flight::sql::{
    Any, CommandPreparedStatementUpdate, CommandStatementIngest, DoPutUpdateResult,
    ProstMessageExt, TableDefinitionOptions, TableExistsOption, TableNotExistOption,
};
use arrow_flight::{FlightData, FlightDescriptor, Ticket};
use futures::channel::oneshot;
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt, TryStreamExt, future};
use parking_lot::Mutex;
use plaitdb::datafusion::arrow::array::RecordBatch;
use plaitdb::datafusion::arrow::datatypes::SchemaRef;
use plaitdb::datafusion::common::TableReference;
use plaitdb::internal::rows_from;
use plaitdb::{Error, Outcome, Result, ScalarValue, SqlState};
use prost::Message;
use tonic::{Code, Response, Status, Streaming};

use super::{Failure, Remote};
use crate::batches::{encoded, of_parameters};
use crate::link::{Request, counted, rows_are_gone};
use crate::protocol::{HANDLE_BYTES, RUN_TICKET, Report};

type Batches = BoxStream<'static, Result<RecordBatch>>;

/// With a `BoxStream` in its place, the compiler cannot prove that a call is `Send`.
struct Messages(BoxStream<'static, FlightData>);

impl Stream for Messages {
    type Item = FlightData;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<FlightData>> {
        self.0.poll_next_unpin(context)
    }
}

/// Why the rows of a call could not all be sent.
#[derive(Clone, Default)]
struct Breakdown(Arc<Mutex<Option<Error>>>);

impl Breakdown {
    fn messages(
        &self,
        command: Any,
        parts: Vec<(SchemaRef, Batches)>,
    ) -> BoxStream<'static, FlightData> {
        let descriptor =
            FlightData::new().with_descriptor(FlightDescriptor::new_cmd(command.encode_to_vec()));
        let cause = self.clone();
        let rows = stream::iter(parts).flat_map(|(schema, batches)| {
            encoded(&schema, batches, |error| {
                FlightError::ExternalError(Box::new(error))
            })
        });
        let rows = rows.map(move |message| {
            message.unwrap_or_else(|error| {
                cause.0.lock().get_or_insert(match error {
                    FlightError::ExternalError(error) if error.is::<Error>() => error
                        .downcast()
                        .map_or_else(|_| rows_are_gone(), |error| *error),
                    other => SqlState::DATA_EXCEPTION.error(other.to_string()),
                });
                abandonment()
            })
        });
        stream::iter([descriptor]).chain(rows).boxed()
    }
}

fn parameters<Row: AsRef<[ScalarValue]>>(
    rows: &[Row],
) -> Result<Vec<(SchemaRef, Batches)>, Failure> {
    let batches = of_parameters(rows).map_err(Failure::Statement)?.into_iter();
    Ok(batches
        .map(|batch| (batch.schema(), stream::iter([Ok(batch)]).boxed()))
        .collect())
}

/// An end would commit what has been sent. The server refuses this message, and undoes it all.
fn abandonment() -> FlightData {
    FlightData::new().with_data_header("abandoned")
}

fn handle_of(sql: &str) -> Vec<u8> {
    [&[0; HANDLE_BYTES], sql.as_bytes()].concat()
}

impl Remote {
    fn failure(&self, status: Status) -> Failure {
        let Some(report) = Report::in_headers(status.metadata()) else {
            return match status.code() {
                Code::OutOfRange => {
                    Failure::Statement(SqlState::PROGRAM_LIMIT_EXCEEDED.error(status.message()))
                }
                _ if self.wanted_new_socket.load(SeqCst) => Failure::NotRun,
                _ => Failure::Lost,
            };
        };
        let (transaction, error) = (report.transaction(), report.error());
        // A session that tells of its transaction is alive, and has lost only a worker or an attached server.
        let has_ended = error.sqlstate() == SqlState::CONNECTION_FAILURE && transaction.is_none();
        if has_ended || error.sqlstate() == SqlState::ADMIN_SHUTDOWN {
            return Failure::NotRun;
        }
        transaction.inspect(|now| *self.status.lock() = *now);
        Failure::Statement(error)
    }

    pub(crate) async fn send(
        &self,
        text: &str,
        request: &mut Request<'_>,
    ) -> Result<Outcome, Failure> {
        if self.probe.as_ref().is_some_and(|probe| {
            (&**probe)
                .write(&[])
                .is_err_and(|error| error.kind() != io::ErrorKind::WouldBlock)
        }) {
            return Err(Failure::NotRun);
        }
        let run = |value: Vec<u8>| Any {
            type_url: RUN_TICKET.to_owned(),
            value: value.into(),
        };
        match request {
            Request::Run([]) => {
                let ticket = Ticket::new(run(text.into()).encode_to_vec());
                self.outcome(self.client.clone().do_get(self.request(ticket)).await)
                    .await
            }
            Request::Run(row) => {
                let messages =
                    Breakdown::default().messages(run(handle_of(text)), parameters(&[row])?);
                self.outcome(
                    self.client
                        .clone()
                        .do_exchange(self.request(Messages(messages)))
                        .await,
                )
                .await
            }
            Request::RunForEach([]) => Ok(counted(0)),
            Request::RunForEach(rows) => {
                let update = CommandPreparedStatementUpdate {
                    prepared_statement_handle: handle_of(text).into(),
                };
                self.put(update.as_any(), parameters(rows)?).await
            }
            Request::Append(schema, batches) => {
                let batches = batches
                    .take()
                    .ok_or_else(|| Failure::Statement(rows_are_gone()))?;
                let name = TableReference::parse_str(text);
                let ingest = CommandStatementIngest {
                    table_definition_options: Some(TableDefinitionOptions {
                        if_not_exist: TableNotExistOption::Fail.into(),
                        if_exists: TableExistsOption::Append.into(),
                    }),
                    catalog: name.catalog().map(str::to_owned),
                    schema: name.schema().map(str::to_owned),
                    table: name.table().to_owned(),
                    ..Default::default()
                };
                self.put(ingest.as_any(), vec![(schema.clone(), batches)])
                    .await
            }
        }
    }

    async fn put(
        &self,
        command: Any,
        parts: Vec<(SchemaRef, Batches)>,
    ) -> Result<Outcome, Failure> {
        let (breakdown, (_awaited, given_up)) = (Breakdown::default(), oneshot::channel::<()>());
        // The messages are sent by a task of their own, which outlives a call that is dropped.
        let mut messages = breakdown.messages(command, parts).take_until(given_up);
        let mut has_ended = false;
        let messages = stream::poll_fn(move |context| {
            let next = ready!(messages.poll_next_unpin(context));
            let is_cut_short = next.is_none()
                && !std::mem::replace(&mut has_ended, true)
                && messages.take_result().is_some();
            Poll::Ready(next.or_else(|| is_cut_short.then(abandonment)))
        });
        let request = self.request(Messages(messages.boxed()));
        let reply = async {
            self.client
                .clone()
                .do_put(request)
                .await?
                .into_inner()
                .message()
                .await
        };
        match reply.await.map_err(|status| self.failure(status)) {
            Ok(reply) => {
                let result =
                    reply.and_then(|reply| DoPutUpdateResult::decode(reply.app_metadata).ok());
                Ok(counted(result.ok_or(Failure::Lost)?.record_count as u64))
            }
            Err(Failure::Statement(error)) => Err(Failure::Statement(
                breakdown.0.lock().take().unwrap_or(error),
            )),
            Err(failure) => Err(failure),
        }
    }

    async fn outcome(
        &self,
        reply: Result<Response<Streaming<FlightData>>, Status>,
    ) -> Result<Outcome, Failure> {
        let reply = reply.map_err(|status| self.failure(status))?;
        let report = Report::in_headers(reply.metadata()).ok_or(Failure::Lost)?;
        report
            .transaction()
            .inspect(|now| *self.status.lock() = *now);
        if let Some(completion) = report.completion() {
            return Ok(Outcome::Done(completion));
        }
        let remote = self.clone();
        let failure = move |error| match error {
            FlightError::Tonic(status) => remote.failure(*status),
            other => Failure::Statement(SqlState::PROTOCOL_VIOLATION.error(other.to_string())),
        };
        let mut payloads = FlightDataDecoder::new(reply.into_inner().map_err(FlightError::from))
            .map_ok(|decoded| decoded.payload)
            .map_err(failure)
            .boxed();
        let Ok(Some(DecodedPayload::Schema(schema))) = payloads.try_next().await else {
            return Err(Failure::Lost);
        };
        let mut batches = payloads
            .try_filter_map(|payload| {
                future::ok(if let DecodedPayload::RecordBatch(batch) = payload {
                    Some(batch)
                } else {
                    None
                })
            })
            .fuse()
            .boxed();
        // So a short result is whole before any of it is shown, and can be asked for again if not.
        let first = Vec::from_iter(
            [batches.next().await, batches.next().await]
                .into_iter()
                .flatten(),
        );
        if first
            .iter()
            .any(|batch| matches!(batch, Err(Failure::Lost | Failure::NotRun)))
        {
            return Err(Failure::Lost);
        }
        let batches = stream::iter(first)
            .chain(batches)
            .map_err(|failure| match failure {
                Failure::Statement(error) => error,
                _ => SqlState::CONNECTION_FAILURE.error("the connection ended before the last row"),
            });
        let declared = report.declared_types(schema.fields().len());
        Ok(Outcome::Rows(
            rows_from(schema, batches.boxed())
                .of_command(report.command())
                .with_declared(declared),
        ))
    }
}
