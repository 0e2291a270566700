//! The first stage: one partition's rows become pieces of states.
//!
//! While an integer key keeps moving on to new values, as in a table that is stored in its order,
//! each stretch becomes a piece of its own. The table then stays in the processor's cache.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::metrics::Time;
use futures::TryStreamExt;

use super::table::{GroupTable, Stages};
use crate::runtime::{BucketWriter, bytes_of, slices};
use crate::words::{Words, is_word};

/// A stretch with fewer groups is not worth a piece.
const LEAST_PIECE_ROWS: usize = 512;
/// Stretches are given up once this many groups, and a quarter of all, lay among earlier ones.
const MOST_REVISITED_ROWS: usize = 32 * 1024;
pub(super) const SPILL_SEED: u64 = 16;

/// States, each of a different group.
pub(super) struct Piece {
    pub(super) states: RecordBatch,
    /// Of the leading key, if it has no NULL.
    pub(super) bounds: Option<(i64, i64)>,
}

pub(super) struct Partial {
    pub(super) pieces: Vec<Piece>,
    pub(super) has_spilled: bool,
    pub(super) memory: MemoryReservation,
}

pub(super) fn reservation(context: &TaskContext) -> MemoryReservation {
    let consumer = MemoryConsumer::new("an aggregate").with_can_spill(true);
    consumer.register(context.memory_pool())
}

/// The first integer key: its position among the deciding keys, and among all.
pub(super) fn leading_key(stages: &Stages) -> Option<(usize, usize)> {
    let is_integer =
        |(_, key): &(usize, usize)| is_word(stages.state_schema().field(*key).data_type());
    stages
        .first
        .deciding_keys()
        .into_iter()
        .enumerate()
        .find(is_integer)
}

/// Writes states to the buckets of their keys.
pub(super) fn spill(
    stages: &Stages,
    states: &RecordBatch,
    buckets: &BucketWriter,
    seed: u64,
) -> Result<()> {
    let keys = stages.first.deciding_keys();
    // Each bucket gets a part of these, and should get enough for a batch.
    let step = stages.batch_rows.saturating_mul(4);
    slices(states.clone(), step).try_for_each(|slice| buckets.write(&slice, &keys, seed))
}

struct Reducer {
    stages: Arc<Stages>,
    table: GroupTable,
    leading: Option<(usize, usize)>,
    result: Partial,
    piece_bytes: usize,
    /// Of the leading key in all pieces so far.
    covered: Option<(i64, i64)>,
    piece_rows: usize,
    revisited_rows: usize,
}

pub(super) async fn reduce(
    stages: Arc<Stages>,
    mut input: SendableRecordBatchStream,
    memory: MemoryReservation,
    buckets: Arc<BucketWriter>,
    time: Time,
) -> Result<Partial> {
    let mut reducer = Reducer {
        table: GroupTable::new(&stages, true)?,
        leading: leading_key(&stages),
        stages,
        result: Partial {
            pieces: Vec::new(),
            has_spilled: false,
            memory,
        },
        piece_bytes: 0,
        covered: None,
        piece_rows: 0,
        revisited_rows: 0,
    };
    while let Some(batch) = input.try_next().await? {
        let _timer = time.timer();
        reducer.add(&batch, &buckets)?;
    }
    let _timer = time.timer();
    reducer.end_piece()?;
    reducer.result.memory.resize(reducer.piece_bytes);
    Ok(reducer.result)
}

impl Reducer {
    fn add(&mut self, batch: &RecordBatch, buckets: &BucketWriter) -> Result<()> {
        if self.moves_on(batch) == Some(true) {
            self.end_piece()?;
        }
        self.table.add(&self.stages.first, batch)?;
        // A table is copied when it grows, and when it becomes a piece.
        if self
            .result
            .memory
            .try_resize(self.piece_bytes + 2 * self.table.bytes())
            .is_err()
        {
            self.end_piece()?;
            for piece in self.result.pieces.drain(..) {
                spill(&self.stages, &piece.states, buckets, SPILL_SEED)?;
            }
            self.result.memory.free();
            (self.result.has_spilled, self.piece_bytes) = (true, 0);
        }
        Ok(())
    }

    /// Whether the batch seems to lie beyond the table's keys. A wrong guess costs only time.
    fn moves_on(&self, batch: &RecordBatch) -> Option<bool> {
        let (deciding, key) = self
            .leading
            .filter(|_| self.table.grouper.len() >= LEAST_PIECE_ROWS)?;
        let (low, high) = self.table.grouper.bounds(deciding)?;
        let values = batch.column(self.stages.first.keys[key].column);
        let value = |row| {
            Words::of(&values.slice(row, 1))?
                .bounds()
                .map(|(value, _)| value)
        };
        let (last, first) = (value(batch.num_rows().checked_sub(1)?)?, value(0)?);
        Some((high <= first && first < last) || (last < first && first <= low))
    }

    fn end_piece(&mut self) -> Result<()> {
        let states = std::mem::replace(&mut self.table, GroupTable::new(&self.stages, true)?)
            .into_states()?;
        let key = leading_key(&self.stages).and_then(|(_, key)| Words::of(states.column(key)));
        let bounds = key
            .filter(|words| words.nulls.is_none())
            .and_then(|words| words.bounds());
        if let Some((low, high)) = bounds {
            let (from, to) = self.covered.get_or_insert((high, high));
            let is_first = self.piece_rows == 0;
            self.revisited_rows += if !is_first && low < *to && *from < high {
                states.num_rows()
            } else {
                0
            };
            (*from, *to) = (low.min(*from), high.max(*to));
        }
        self.piece_rows += states.num_rows();
        if self.revisited_rows > MOST_REVISITED_ROWS.max(self.piece_rows / 4) {
            self.leading = None;
        }
        if states.num_rows() > 0 {
            self.piece_bytes += bytes_of(&states);
            self.result.pieces.push(Piece { states, bounds });
        }
        Ok(())
    }
}
