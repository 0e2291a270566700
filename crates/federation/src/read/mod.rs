//! Streams a query's rows from one server, by binary COPY.

mod block;
mod decode;
mod numeric;

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Poll, ready};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use futures::{Stream, stream};
use plaitdb_functions::{Error, SqlState};
use tokio_postgres::CopyOutStream;

use crate::link::{Lease, Pool, Turn};
use block::Block;

pub(crate) struct Reader {
    lease: Lease,
    messages: Pin<Box<CopyOutStream>>,
    schema: SchemaRef,
    block: Block,
    pool: Arc<Pool>,
    _turn: Turn,
}

/// Binary values do not say what they are, and a column's type may have changed since ATTACH.
pub(crate) async fn check_types(
    lease: &mut Lease,
    query: &str,
    schema: &SchemaRef,
) -> Result<(), Error> {
    let (client, driver) = lease.parts();
    let stale = |error: Error| {
        error.with_detail("If the server's tables have changed, DETACH and ATTACH again.")
    };
    let statement = driver.drive(client.prepare(query)).await.map_err(|error| {
        if error.sqlstate().code().starts_with("42") {
            stale(error)
        } else {
            error
        }
    })?;
    let mut pairs = statement.columns().iter().zip(schema.fields());
    match pairs.find(|(column, field)| !decode::reads(column.type_(), field.data_type())) {
        Some((column, field)) => Err(stale(SqlState::DATATYPE_MISMATCH.error(format!(
            "column \"{}\" has become {} on server {}",
            field.name(),
            column.type_(),
            driver.server()
        )))),
        None => Ok(()),
    }
}

impl Reader {
    pub(crate) async fn start(
        pool: &Arc<Pool>,
        mut lease: Lease,
        turn: Turn,
        query: &str,
        schema: SchemaRef,
        batch_rows: usize,
    ) -> Result<Self, Error> {
        let ((client, driver), sql) = (
            lease.parts(),
            format!("COPY ({query}) TO STDOUT (FORMAT binary)"),
        );
        let messages = Box::pin(driver.drive(client.copy_out(&sql)).await?);
        driver.is_busy = true;
        Ok(Self {
            lease,
            messages,
            block: Block::new(&schema, batch_rows),
            schema,
            pool: pool.clone(),
            _turn: turn,
        })
    }

    /// It ends without an error only if the server has sent all.
    pub(crate) fn batches(self) -> impl Stream<Item = Result<RecordBatch, Error>> + Send {
        stream::try_unfold(Some(self), |reader| async {
            let Some(mut reader) = reader else {
                return Ok(None);
            };
            let (batch, has_more) = reader.next().await?;
            if has_more {
                return Ok(Some((batch, Some(reader))));
            }
            reader.lease.finish().await?;
            Ok((batch.num_rows() > 0).then_some((batch, None)))
        })
    }

    async fn next(&mut self) -> Result<(RecordBatch, bool), Error> {
        let (block, driver) = (&mut self.block, self.lease.parts().1);
        let filling = poll_fn(|context| {
            while !block.is_full() {
                match ready!(self.messages.as_mut().poll_next(context)) {
                    Some(message) => block.push(&message?),
                    None => return Poll::Ready(Ok(false)),
                }
            }
            Poll::Ready(Ok(true))
        });
        let has_more = driver.drive(filling).await?;
        driver.is_busy = has_more;
        self.pool.count_received(block.received());
        if block.is_malformed() || !(has_more || block.has_ended()) {
            return Err(SqlState::PROTOCOL_VIOLATION.error(format!(
                "server {} has sent malformed rows",
                driver.server()
            )));
        }
        let batch = block
            .take(&self.schema)
            .map_err(|error| error.in_context(format!("server {}", driver.server())))?;
        Ok((batch, has_more))
    }
}
