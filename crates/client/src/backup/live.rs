//! Asks a running database for the pieces of one snapshot.

use plaitdb::datafusion::arrow::array::AsArray;
use plaitdb::internal::quote_literal;
use plaitdb::{Result, SqlState, TransactionStatus};
use plaitdb_tables::decode;
use plaitdb_tables::image::{Contents, Piece, Question};
use serde::de::DeserializeOwned;
use serde_bytes::ByteBuf;

use super::layers::Entry;
use crate::Connection;

#[derive(Clone, Copy)]
pub(super) struct Place {
    pub table: u64,
    pub shard: usize,
}

pub(super) struct Live<'a>(&'a mut Connection);

/// A call of one of the procedures that take JSON.
pub(super) fn call(procedure: &str, argument: &impl serde::Serialize) -> Result<String> {
    let json = serde_json::to_string(argument)
        .map_err(|cause| SqlState::INTERNAL_ERROR.error(cause.to_string()))?;
    Ok(format!("CALL {procedure}({})", quote_literal(&json)))
}

impl<'a> Live<'a> {
    pub(super) async fn begin(connection: &'a mut Connection) -> Result<Self> {
        if connection.transaction_status() != TransactionStatus::Idle {
            return Err(SqlState::ACTIVE_SQL_TRANSACTION
                .error("a backup or a dump cannot run inside a transaction block"));
        }
        connection
            .begin_unit("ISOLATION LEVEL REPEATABLE READ READ ONLY")
            .await?;
        Ok(Self(connection))
    }

    pub(super) async fn end<T>(self, outcome: Result<T>) -> Result<T> {
        self.0.end_unit(true, outcome).await
    }

    async fn question<T: DeserializeOwned>(&mut self, question: Question) -> Result<T> {
        let batches = self.0.query(&call("plait_backup", &question)?).await?;
        let answer = batches.first().and_then(|batch| {
            batch
                .columns()
                .first()?
                .as_binary_opt::<i32>()?
                .iter()
                .next()?
        });
        decode(answer.unwrap_or_default())
    }

    pub(super) async fn contents(&mut self) -> Result<Contents> {
        self.question(Question::Contents).await
    }

    pub(super) async fn ask<T: DeserializeOwned>(
        &mut self,
        Place { table, shard }: Place,
        piece: Piece,
    ) -> Result<T> {
        self.question(Question::About {
            table,
            shard,
            piece,
        })
        .await
    }

    pub(super) async fn segment_part(
        &mut self,
        place: Place,
        file: u64,
        part: u64,
    ) -> Result<Vec<u8>> {
        self.ask(place, Piece::Part { file, part })
            .await
            .map(ByteBuf::into_vec)
    }

    /// None only at the end.
    pub(super) async fn entries(
        &mut self,
        place: Place,
        tree: usize,
        from: Vec<u8>,
    ) -> Result<Vec<Entry>> {
        let entries: Vec<(ByteBuf, ByteBuf)> =
            self.ask(place, Piece::Entries { tree, from }).await?;
        Ok(entries
            .into_iter()
            .map(|(key, value)| (key.into_vec(), value.into_vec()))
            .collect())
    }
}
