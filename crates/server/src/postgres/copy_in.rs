//! `COPY … FROM STDIN`: gathers the client's data into blocks of whole rows, and appends those.

use plaitdb::internal::{ColumnDefinition, apart};
use plaitdb::{Result, SqlState};

use super::Backend;
use super::copy_out::announce;
use super::copy_request::CopyRequest;
use super::copy_rows::RowReader;
use super::wire::violation;

const BLOCK_BYTES: usize = 1 << 20;

impl Backend {
    pub(super) async fn copy_in(&mut self, request: &CopyRequest) -> Result<u64> {
        let Self {
            wire, connection, ..
        } = self;
        connection.session().check_usable()?;
        let mut appender = connection.appender(&request.source).await?;
        let table = appender.table().clone();
        let named = request
            .columns
            .iter()
            .map(|name| table.position_of(name))
            .collect::<Result<Vec<_>>>()?;
        let positions = table.copied_columns(Some(named).filter(|named| !named.is_empty()))?;
        let columns: Vec<ColumnDefinition> = positions
            .iter()
            .map(|position| table.columns()[*position].clone())
            .collect();
        announce(wire, b'G', request.format, columns.len());
        wire.flush().await?;

        let (mut reader, mut pending, mut wanted) = (
            RowReader::new(request, columns, connection.session().time_zone()),
            Vec::new(),
            BLOCK_BYTES,
        );
        loop {
            let is_last = match wire.read(true).await? {
                (b'd', data) => {
                    pending.extend_from_slice(&data.0);
                    false
                }
                (b'c', _) => true,
                (b'f', mut reason) => {
                    return Err(SqlState::QUERY_CANCELED
                        .error(format!("COPY from stdin failed: {}", reason.text()?)));
                }
                (b'H' | b'S', _) => continue,
                (kind, _) => {
                    wire.is_broken = true;
                    return Err(violation(format!(
                        "unexpected message type {kind} during COPY from stdin"
                    )));
                }
            };
            if !is_last && pending.len() < wanted {
                continue;
            }
            let (batch, used) = apart(connection, || reader.read(&pending, is_last))?;
            if batch.num_rows() > 0 {
                wire.while_connected(appender.append(batch)).await?;
            }
            if is_last {
                return wire.while_connected(appender.finish()).await;
            }
            pending.drain(..used);
            if pending.len() > wire.max_message_bytes {
                let most = wire.max_message_bytes;
                return Err(SqlState::PROGRAM_LIMIT_EXCEEDED.error(format!(
                    "a row of COPY is longer than the limit of {most} bytes"
                )));
            }
            // A long row is not searched again for each message.
            wanted = BLOCK_BYTES.max(2 * pending.len());
        }
    }
}
