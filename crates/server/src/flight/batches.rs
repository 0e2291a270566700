//! Record batches to and from Flight's messages.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use arrow_flight::decode::{DecodedPayload, FlightDataDecoder};
use arrow_flight::error::FlightError;
use arrow_flight::{FlightData, IpcMessage, SchemaAsIpc};
use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{Stream, StreamExt, TryStreamExt, future};
use plaitdb::datafusion::arrow::array::RecordBatch;
use plaitdb::datafusion::arrow::datatypes::Schema;
use plaitdb::datafusion::arrow::ipc::root_as_message;
use plaitdb::datafusion::arrow::ipc::writer::IpcWriteOptions;
use plaitdb::internal::revealed_schema;
use plaitdb::{Error, Result, SqlState};
use plaitdb_client::internal::{self, portable};
use tonic::{Code, Status};

use super::line::Line;

/// Values that take no room, such as those of the null type, are bounded apart.
const MOST_EMPTY_VALUES: i64 = 1 << 24;

pub(super) type Messages = BoxStream<'static, Result<FlightData, Status>>;

pub(super) fn schema_bytes(schema: &Schema) -> Result<Bytes> {
    Ok(IpcMessage::try_from(SchemaAsIpc::new(
        &portable(&revealed_schema(schema)),
        &IpcWriteOptions::default(),
    ))?
    .0)
}

pub(super) fn encoded(
    line: Arc<Line>,
    schema: &Schema,
    batches: impl Stream<Item = Result<RecordBatch>> + Send + 'static,
) -> Messages {
    let failure = move |error| FlightError::from(line.status_of(error));
    internal::encoded(schema, batches, failure)
        .map_err(Status::from)
        .boxed()
}

pub(super) fn malformed(cause: impl std::fmt::Display) -> Error {
    SqlState::PROTOCOL_VIOLATION.error(format!("invalid Flight message: {cause}"))
}

/// Refuses a message that would take far more memory than its size.
fn check(message: FlightData) -> Result<FlightData, Status> {
    let header = root_as_message(&message.data_header)
        .map_err(|_| Status::invalid_argument("its header is not Arrow's"))?;
    let Some(batch) = header
        .header_as_record_batch()
        .or_else(|| header.header_as_dictionary_batch()?.data())
    else {
        return Ok(message);
    };
    let most = MOST_EMPTY_VALUES + 8 * message.data_body.len() as i64;
    let mut lengths = batch
        .nodes()
        .into_iter()
        .flatten()
        .map(|node| node.length())
        .chain([batch.length()]);
    match (
        batch.compression(),
        lengths.all(|length| (0..=most).contains(&length)),
    ) {
        (Some(_), _) => Err(Status::invalid_argument(
            "compressed batches are not accepted",
        )),
        (_, false) => Err(Status::invalid_argument("it has more values than bits")),
        _ => Ok(message),
    }
}

/// What a client sends. The schema comes as a batch without rows.
pub(super) fn decoded(messages: Messages) -> BoxStream<'static, Result<RecordBatch>> {
    let messages = messages.try_filter(|message| future::ready(!message.data_header.is_empty()));
    let decoder = FlightDataDecoder::new(
        messages.map(|message| message.and_then(check).map_err(FlightError::from)),
    );
    // Arrow's reader panics on some damaged schemas.
    let payloads = AssertUnwindSafe(decoder)
        .catch_unwind()
        .map(|decoded| match decoded {
            Ok(Ok(decoded)) => Ok(match decoded.payload {
                DecodedPayload::RecordBatch(batch) => Some(batch),
                DecodedPayload::Schema(schema) => Some(RecordBatch::new_empty(schema)),
                DecodedPayload::None => None,
            }),
            Ok(Err(FlightError::Tonic(status))) if status.code() == Code::OutOfRange => {
                Err(SqlState::PROGRAM_LIMIT_EXCEEDED.error(status.message()))
            }
            Ok(Err(FlightError::Tonic(status))) => Err(malformed(status.message())),
            Ok(Err(error)) => Err(malformed(error)),
            Err(_) => Err(malformed("it cannot be decoded")),
        });
    AssertUnwindSafe(payloads)
        .catch_unwind()
        .filter_map(|next| {
            future::ready(
                next.unwrap_or_else(|_| Err(malformed("its schema is not valid")))
                    .transpose(),
            )
        })
        .boxed()
}
