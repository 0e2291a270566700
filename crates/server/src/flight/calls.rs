//! Flight's calls, and the command of Flight SQL that each carries.

use std::sync::Arc;

use arrow_flight::flight_service_server::FlightService;
use arrow_flight::sql::{self, Any, Command, ProstMessageExt};
use arrow_flight::*;
use bytes::Bytes;
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use plaitdb::datafusion::arrow::datatypes::Schema;
use plaitdb::internal::{revealed_batch, revealed_schema};
use plaitdb::{Outcome, SqlState};
use plaitdb_client::internal::{CANCEL_ACTION, RUN_TICKET, describe_outcome, status_of};
use prost::Message;
use tonic::{Request, Response, Status, Streaming};

use super::batches::{Messages, decoded, encoded, malformed, schema_bytes};
use super::line::Line;
use super::logins::{Identity, Logins};
use super::metadata::listing;
use super::statements::Batches;
use super::transport::Peer;

const ACTIONS: [&str; 6] = [
    "CreatePreparedStatement",
    "ClosePreparedStatement",
    "BeginTransaction",
    "EndTransaction",
    "CloseSession",
    CANCEL_ACTION,
];
/// A `CloseSessionResult` that says "closed".
const SESSION_CLOSED: &[u8] = &[8, 1];

type Reply<T> = std::result::Result<Response<T>, Status>;
type Replies<T> = BoxStream<'static, std::result::Result<T, Status>>;

pub(super) struct Calls {
    pub logins: Arc<Logins>,
}

fn extension<Wanted: Send + Sync + 'static, T>(
    request: &Request<T>,
) -> std::result::Result<Arc<Wanted>, Status> {
    request
        .extensions()
        .get()
        .cloned()
        .ok_or_else(|| Status::unauthenticated("log in first"))
}

/// Runs `work` on the caller's line.
async fn answer<In, Out, Work: Future<Output = plaitdb::Result<Response<Out>>>>(
    request: Request<In>,
    work: impl FnOnce(Arc<Line>, In) -> Work,
) -> Reply<Out> {
    let line = extension::<Identity, _>(&request)?
        .line()
        .map_err(|error| status_of(&error, None))?;
    work(line.clone(), request.into_inner())
        .await
        .map_err(|error| line.status_of(error))
}

fn only<T: Send + 'static>(reply: T) -> Response<Replies<T>> {
    Response::new(stream::iter([Ok(reply)]).boxed())
}

fn command_in(bytes: &[u8]) -> plaitdb::Result<Command> {
    Command::try_from(Any::decode(bytes).map_err(malformed)?).map_err(malformed)
}

fn request_in<Wanted: ProstMessageExt>(action: &Action) -> plaitdb::Result<Wanted> {
    let unpacked = Any::decode(action.body.clone())
        .map_err(malformed)?
        .unpack()
        .map_err(malformed)?;
    unpacked.ok_or_else(|| malformed("its body is that of another action"))
}

fn packed(message: impl ProstMessageExt) -> Bytes {
    message.as_any().encode_to_vec().into()
}

/// A statement runs here, not when its ticket is used, so that one without rows needs no second call.
async fn flight_info(
    line: Arc<Line>,
    descriptor: FlightDescriptor,
) -> plaitdb::Result<Response<FlightInfo>> {
    let info = |schema: &Schema, ticket: Option<Bytes>| {
        let endpoint = ticket.map(|ticket| FlightEndpoint::new().with_ticket(Ticket::new(ticket)));
        let info = FlightInfo {
            schema: schema_bytes(schema)?,
            endpoint: Vec::from_iter(endpoint),
            ..FlightInfo::new()
        };
        Ok(Response::new(
            info.with_ordered(true).with_descriptor(descriptor.clone()),
        ))
    };
    let (sql, outcome) = match command_in(&descriptor.cmd)? {
        Command::CommandStatementQuery(query) => {
            line.check_transaction(query.transaction_id.as_ref())?;
            let sql = query.query.into();
            let outcome = line.run(&sql).await?;
            (sql, outcome)
        }
        Command::CommandPreparedStatementQuery(query) => {
            line.run_prepared(&query.prepared_statement_handle).await?
        }
        other => {
            return info(
                &listing(line.connection.session(), other)?.schema(),
                Some(descriptor.cmd.clone()),
            );
        }
    };
    match outcome {
        Outcome::Done(_) => info(&Schema::empty(), None),
        Outcome::Rows(rows) => {
            let (schema, id) = (rows.schema(), line.keep(rows, sql));
            info(
                &schema,
                Some(packed(sql::TicketStatementQuery {
                    statement_handle: id.to_be_bytes().to_vec().into(),
                })),
            )
        }
    }
}

/// For any client but Plait's own, which knows how JSON and enums are held.
fn result(line: &Arc<Line>, id: u64) -> plaitdb::Result<Messages> {
    let (schema, batches) = line.read(id)?;
    let batches = batches.map(|batch| revealed_batch(batch?));
    Ok(encoded(line.clone(), &revealed_schema(&schema), batches))
}

fn reported(
    line: &Arc<Line>,
    sql: Arc<str>,
    outcome: Outcome,
) -> plaitdb::Result<Response<Messages>> {
    let headers = describe_outcome(&outcome, line.connection.transaction_status());
    let mut response = Response::new(match outcome {
        Outcome::Rows(rows) => {
            let (schema, batches) = line.read(line.keep(rows, sql))?;
            encoded(line.clone(), &schema, batches)
        }
        Outcome::Done(_) => stream::empty().boxed(),
    });
    *response.metadata_mut() = headers;
    Ok(response)
}

async fn fetch(line: Arc<Line>, ticket: Ticket) -> plaitdb::Result<Response<Messages>> {
    Ok(Response::new(match command_in(&ticket.ticket)? {
        Command::TicketStatementQuery(ticket) => result(
            &line,
            u64::from_be_bytes(ticket.statement_handle[..].try_into().map_err(malformed)?),
        )?,
        Command::Unknown(own) if own.type_url == RUN_TICKET => {
            let sql = str::from_utf8(&own.value).map_err(malformed)?.into();
            let outcome = line.run(&sql).await?;
            return reported(&line, sql, outcome);
        }
        other => {
            let batch = listing(line.connection.session(), other)?;
            encoded(line.clone(), &batch.schema(), stream::iter([Ok(batch)]))
        }
    }))
}

async fn opened(mut messages: Streaming<FlightData>) -> plaitdb::Result<(Command, Batches)> {
    let first = messages
        .message()
        .await
        .map_err(|status| malformed(status.message()))?
        .unwrap_or_default();
    let command = command_in(
        &first
            .flight_descriptor
            .as_ref()
            .ok_or_else(|| malformed("it has no descriptor"))?
            .cmd,
    )?;
    Ok((
        command,
        decoded(stream::iter([Ok(first)]).chain(messages).boxed()),
    ))
}

async fn exchange(
    line: Arc<Line>,
    messages: Streaming<FlightData>,
) -> plaitdb::Result<Response<Messages>> {
    match opened(messages).await? {
        (Command::Unknown(own), batches) if own.type_url == RUN_TICKET => {
            let (sql, outcome) = line.run_with(&own.value, batches).await?;
            reported(&line, sql, outcome)
        }
        _ => Err(SqlState::FEATURE_NOT_SUPPORTED.error("Flight SQL has no exchanges")),
    }
}

async fn put(
    line: Arc<Line>,
    messages: Streaming<FlightData>,
) -> plaitdb::Result<Response<Replies<PutResult>>> {
    let (command, batches) = opened(messages).await?;
    let count = match command {
        Command::CommandStatementUpdate(update) => {
            line.check_transaction(update.transaction_id.as_ref())?;
            line.update(&update.query.into()).await?
        }
        Command::CommandStatementIngest(ingest) => line.ingest(ingest, batches).await?,
        Command::CommandPreparedStatementUpdate(update) => {
            line.update_prepared(&update.prepared_statement_handle, batches)
                .await?
        }
        Command::CommandPreparedStatementQuery(query) => {
            line.bind(&query.prepared_statement_handle, batches).await?;
            let result = sql::DoPutPreparedStatementResult {
                prepared_statement_handle: Some(query.prepared_statement_handle),
            };
            return Ok(only(PutResult {
                app_metadata: result.encode_to_vec().into(),
            }));
        }
        other => {
            return Err(SqlState::FEATURE_NOT_SUPPORTED
                .error(format!("{} is not supported here", other.type_url())));
        }
    };
    Ok(only(PutResult {
        app_metadata: sql::DoPutUpdateResult {
            record_count: count as i64,
        }
        .encode_to_vec()
        .into(),
    }))
}

async fn act(
    line: Arc<Line>,
    action: Action,
) -> plaitdb::Result<Response<Replies<arrow_flight::Result>>> {
    match action.r#type.as_str() {
        "CreatePreparedStatement" => {
            let request: sql::ActionCreatePreparedStatementRequest = request_in(&action)?;
            line.check_transaction(request.transaction_id.as_ref())?;
            return Ok(only(arrow_flight::Result::new(packed(
                line.prepare(&request.query).await?,
            ))));
        }
        "BeginTransaction" => {
            return Ok(only(arrow_flight::Result::new(packed(
                sql::ActionBeginTransactionResult {
                    transaction_id: line.begin().await?,
                },
            ))));
        }
        "ClosePreparedStatement" => {
            let request: sql::ActionClosePreparedStatementRequest = request_in(&action)?;
            line.prepared
                .lock()
                .remove(&request.prepared_statement_handle);
        }
        "EndTransaction" => line.end(request_in(&action)?).await?,
        CANCEL_ACTION => line.connection.presence().cancel(),
        other => {
            return Err(SqlState::FEATURE_NOT_SUPPORTED
                .error(format!("the action \"{other}\" is not supported")));
        }
    }
    Ok(Response::new(stream::empty().boxed()))
}

#[async_trait::async_trait]
impl FlightService for Calls {
    type HandshakeStream = Replies<HandshakeResponse>;
    type ListFlightsStream = Replies<FlightInfo>;
    type DoGetStream = Messages;
    type DoPutStream = Replies<PutResult>;
    type DoExchangeStream = Messages;
    type DoActionStream = Replies<arrow_flight::Result>;
    type ListActionsStream = Replies<ActionType>;

    async fn handshake(
        &self,
        request: Request<Streaming<HandshakeRequest>>,
    ) -> Reply<Self::HandshakeStream> {
        let token = self
            .logins
            .give_token(&*extension::<Peer, _>(&request)?, extension(&request)?)
            .map_err(|error| status_of(&error, None))?;
        let header = format!("Bearer {token}")
            .parse()
            .map_err(|_| Status::internal("a token is no header"))?;
        let mut response = only(HandshakeResponse {
            protocol_version: 0,
            payload: token.into(),
        });
        response.metadata_mut().insert("authorization", header);
        Ok(response)
    }

    async fn get_flight_info(&self, request: Request<FlightDescriptor>) -> Reply<FlightInfo> {
        answer(request, flight_info).await
    }

    async fn get_schema(&self, request: Request<FlightDescriptor>) -> Reply<SchemaResult> {
        answer(request, |line, descriptor| async move {
            let schema = match command_in(&descriptor.cmd)? {
                Command::CommandStatementQuery(query) => line.schema_of_text(&query.query).await?,
                Command::CommandPreparedStatementQuery(query) => {
                    line.schema_of_prepared(&query.prepared_statement_handle)
                        .await?
                }
                other => listing(line.connection.session(), other)?.schema(),
            };
            Ok(Response::new(SchemaResult {
                schema: schema_bytes(&schema)?,
            }))
        })
        .await
    }

    async fn do_get(&self, request: Request<Ticket>) -> Reply<Messages> {
        answer(request, fetch).await
    }

    async fn do_put(&self, request: Request<Streaming<FlightData>>) -> Reply<Self::DoPutStream> {
        answer(request, put).await
    }

    async fn do_action(&self, request: Request<Action>) -> Reply<Self::DoActionStream> {
        if request.get_ref().r#type != "CloseSession" {
            return answer(request, act).await;
        }
        self.logins
            .log_out(&*extension::<Peer, _>(&request)?, &extension(&request)?);
        Ok(only(arrow_flight::Result::new(SESSION_CLOSED)))
    }

    async fn list_actions(&self, _: Request<Empty>) -> Reply<Self::ListActionsStream> {
        Ok(Response::new(
            stream::iter(ACTIONS.map(|name| {
                Ok(ActionType {
                    r#type: name.to_owned(),
                    description: String::new(),
                })
            }))
            .boxed(),
        ))
    }

    async fn list_flights(&self, _: Request<Criteria>) -> Reply<Self::ListFlightsStream> {
        Err(Status::unimplemented("use Flight SQL's GetTables"))
    }

    async fn poll_flight_info(&self, _: Request<FlightDescriptor>) -> Reply<PollInfo> {
        Err(Status::unimplemented("use GetFlightInfo"))
    }

    async fn do_exchange(&self, request: Request<Streaming<FlightData>>) -> Reply<Messages> {
        answer(request, exchange).await
    }
}
