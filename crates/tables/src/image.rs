//! The database's side of a backup: it hands out a snapshot piece by piece, wherever the pieces are.
//!
//! The caller, which may be another process, asks all its questions in one transaction.

use std::sync::Arc;

use plaitdb_functions::{Error, SqlState};
use plaitdb_storage::{Direction, KeyRange, Keys, SegmentImage, TableId, TreeId};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::catalog::{Relation, RelationName, TableDefinition};
use crate::error::SqlResult;
use crate::session::Statement;
use crate::spread::protocol::{Operation, encode};
use crate::tables::run_blocking;

/// A segment is handed out in parts of this size.
pub const PART_BYTES: u64 = 8 << 20;
const ENTRIES_AT_ONCE: usize = 1024;

#[derive(Debug, Serialize, Deserialize)]
pub enum Question {
    /// Gives [`Contents`].
    Contents,
    About {
        table: u64,
        shard: usize,
        piece: Piece,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Piece {
    /// Gives the encoded schema and each [`SegmentImage`].
    Outline,
    /// Gives the digest of each part of a segment.
    Digests { file: u64 },
    /// Gives its bytes. The first comes only once the whole segment has been verified.
    Part { file: u64, part: u64 },
    /// Gives the next keys from `from` on and their values, and none only at the end.
    Entries { tree: usize, from: Vec<u8> },
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Contents {
    pub catalog: Vec<(String, String)>,
    /// The last value of each, and whether it has been given out.
    pub sequences: Vec<(RelationName, i64, bool)>,
    pub workers: usize,
}

pub type Outline = (ByteBuf, Vec<SegmentImage>);

/// SHA-256, in hexadecimal.
pub fn digest(bytes: &[u8]) -> String {
    ring::digest::digest(&ring::digest::SHA256, bytes)
        .as_ref()
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect()
}

impl TableDefinition {
    /// How many shards have rows that no other has.
    pub fn shards_among(&self, workers: usize) -> usize {
        if self.is_spread() && !self.is_replicated() {
            workers
        } else {
            1
        }
    }

    /// Tree 0 is the heap. A map table also has layouts 2 to 5, and then the order of its rows.
    pub fn image_trees(&self) -> usize {
        self.map().map_or(1, |map| map.tree_ids.len())
    }
}

impl Statement {
    /// The answer is encoded.
    pub async fn answer_backup(self: &Arc<Self>, question: Question) -> Result<Vec<u8>, Error> {
        self.session
            .require_superuser("back up or dump a database")?;
        let Question::About {
            table,
            shard,
            piece,
        } = question
        else {
            return self.contents().map(|contents| encode(&contents));
        };
        let (table, statement) = (TableId(table), self.clone());
        match self
            .catalog()
            .table_by_id(table)
            .is_some_and(|table| table.is_spread())
        {
            true => self
                .ask_waiting(shard, Operation::Image(table, piece))
                .await
                .map(ByteBuf::into_vec),
            false => run_blocking(move || statement.image_piece(table, piece)).await,
        }
    }

    fn contents(&self) -> Result<Contents, Error> {
        let mut sequences = Vec::new();
        for relation in self
            .catalog()
            .relations()
            .filter(|relation| !relation.name().is_temporary())
        {
            if let Relation::Sequence(sequence) = relation {
                let (value, is_used) = self.session.sequence_position(sequence)?;
                sequences.push((sequence.name.clone(), value, is_used));
            }
        }
        let workers = self
            .session
            .tables
            .cluster()
            .map_or(0, |cluster| cluster.network().count());
        Ok(Contents {
            catalog: self.catalog().entries()?,
            sequences,
            workers,
        })
    }

    pub(crate) fn image_piece(&self, table: TableId, piece: Piece) -> Result<Vec<u8>, Error> {
        let missing =
            || SqlState::INVALID_PARAMETER_VALUE.error("the snapshot has no such table or tree");
        let table = self.catalog().table_by_id(table).ok_or_else(missing)?;
        let view = self.snapshot_view(table)?;
        let read = |file, part: u64| {
            view.segment_bytes(file, part.saturating_mul(PART_BYTES), PART_BYTES)
                .sql()
        };
        let (mut keys, mut values) = (Keys::default(), Keys::default());
        match piece {
            Piece::Outline => {
                return Ok(encode::<Outline>(&(
                    view.encoded_schema().into(),
                    view.segment_images(),
                )));
            }
            Piece::Digests { file } => {
                let parts = (0..)
                    .map(|part| read(file, part))
                    .take_while(|part| !part.as_ref().is_ok_and(Vec::is_empty));
                return Ok(encode(
                    &parts
                        .map(|part| Ok(digest(&part?)))
                        .collect::<Result<Vec<_>, Error>>()?,
                ));
            }
            Piece::Part { file, part } => {
                (part == 0)
                    .then(|| view.verify_segment(file).sql())
                    .transpose()?;
                return Ok(encode(&ByteBuf::from(read(file, part)?)));
            }
            Piece::Entries { tree: 0, from } => {
                // A longer key asks for what follows that id.
                let from = from.first_chunk().map_or(0, |id| {
                    u64::from_be_bytes(*id).saturating_add((from.len() > 8).into())
                });
                let mut add = |id: plaitdb_storage::RowId, row: &[u8]| {
                    keys.push(&id.0.to_be_bytes());
                    values.push(row);
                };
                view.visit_heap(from, &mut add).sql()?;
            }
            Piece::Entries { tree, from } => {
                let tree = TreeId(*table.needed_map()?.tree_ids.get(tree).ok_or_else(missing)?);
                let mut rest = KeyRange {
                    low: from,
                    high: None,
                };
                while keys.is_empty() && !rest.is_empty() {
                    let mut add = |key: &[u8], value: &[u8]| {
                        keys.push(key);
                        values.push(value);
                        Ok(())
                    };
                    view.entries_read(
                        tree,
                        &mut rest,
                        Direction::Forward,
                        ENTRIES_AT_ONCE,
                        &mut add,
                    )
                    .sql()?;
                }
            }
        }
        let entries = keys
            .iter()
            .zip(values.iter())
            .map(|(key, value)| (serde_bytes::Bytes::new(key), serde_bytes::Bytes::new(value)));
        Ok(encode(&entries.collect::<Vec<_>>()))
    }
}
