//! The second stage: pieces are dealt into lots that share no group, and each lot is finished.

use std::collections::VecDeque;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, Time};
use futures::stream::{self, StreamExt, TryStreamExt};

use super::overlap::Overlap;
use super::partial::{Partial, Piece, SPILL_SEED, leading_key, reservation, spill};
use super::table::{GroupTable, Stages};
use crate::runtime::{
    BUCKETS, Bucket, BucketWriter, bytes_of, gathered, in_parallel, slices, split,
};

/// States are dealt into lots of about this many, whose tables fit the processor's cache.
const LOT_ROWS: usize = 32 * 1024;
const MOST_LOTS: usize = 256;
/// Fewer states than this are merged by one thread.
const FEW_ROWS: usize = 4096;
/// A lot that does not fit is split again, this many times at most.
const MOST_SPLITS: u64 = 4;
const LOT_SEED: u64 = 8;

pub(super) enum Lot {
    Distinct(RecordBatch),
    InMemory(Vec<RecordBatch>),
    /// With the seed that chose its rows.
    Spilled(Bucket, u64),
}

/// The lots for each of `partitions`.
pub(super) async fn deal(
    stages: &Arc<Stages>,
    partials: &mut [Partial],
    buckets: &BucketWriter,
    partitions: usize,
) -> Result<Vec<Vec<Lot>>> {
    let has_spilled = partials.iter().any(|partial| partial.has_spilled);
    let mut pieces: Vec<_> = partials
        .iter_mut()
        .flat_map(|partial| partial.pieces.drain(..))
        .collect();
    let rows: usize = pieces.iter().map(|piece| piece.states.num_rows()).sum();
    let lots = if has_spilled {
        pieces
            .drain(..)
            .try_for_each(|piece| spill(stages, &piece.states, buckets, SPILL_SEED))?;
        partials
            .iter()
            .for_each(|partial| _ = partial.memory.free());
        spilled_lots(buckets, SPILL_SEED)?
    } else if pieces.len() <= 1 {
        let slices = pieces
            .iter()
            .flat_map(|piece| slices(piece.states.clone(), stages.batch_rows));
        slices.map(Lot::Distinct).collect()
    } else if rows < FEW_ROWS {
        vec![Lot::InMemory(
            pieces.into_iter().map(|piece| piece.states).collect(),
        )]
    } else {
        lots_in_memory(stages, pieces, rows, partitions).await?
    };
    Ok(in_turn(lots, partitions))
}

fn in_turn<T>(items: Vec<T>, count: usize) -> Vec<Vec<T>> {
    let mut shares: Vec<_> = (0..count).map(|_| Vec::new()).collect();
    items
        .into_iter()
        .enumerate()
        .for_each(|(index, item)| shares[index % count].push(item));
    shares
}

fn spilled_lots(buckets: &BucketWriter, seed: u64) -> Result<Vec<Lot>> {
    let filled = buckets
        .finish()?
        .into_iter()
        .filter(|bucket| !bucket.is_empty());
    Ok(filled.map(|bucket| Lot::Spilled(bucket, seed)).collect())
}

async fn lots_in_memory(
    stages: &Arc<Stages>,
    pieces: Vec<Piece>,
    rows: usize,
    tasks: usize,
) -> Result<Vec<Lot>> {
    let overlap = leading_key(stages)
        .map(|(_, key)| Overlap::of(&pieces, key))
        .transpose()?
        .flatten();
    let count = match overlap {
        Some(_) => tasks,
        None => rows
            .div_ceil(LOT_ROWS)
            .min(MOST_LOTS)
            .next_multiple_of(tasks),
    };
    let overlap = Arc::new(overlap);
    let jobs = in_turn(pieces, tasks).into_iter().map(|pieces| {
        let (overlap, keys, batch_rows) = (
            overlap.clone(),
            stages.first.deciding_keys(),
            stages.batch_rows,
        );
        async move {
            let (mut alone, mut shared) = (Vec::new(), Vec::new());
            for piece in pieces {
                let [distinct, rest] = match overlap.as_ref() {
                    Some(overlap) => overlap.separate(piece)?,
                    None => [piece.states.slice(0, 0), piece.states],
                };
                alone.extend(slices(distinct, batch_rows).map(Lot::Distinct));
                shared.push(Ok(rest));
            }
            let (mut shared, mut parts) = (
                Box::pin(gathered(stream::iter(shared), batch_rows)),
                Vec::new(),
            );
            while let Some(states) = shared.try_next().await? {
                for states in slices(states, batch_rows.saturating_mul(count)) {
                    parts.extend(split(&states, &keys, count, LOT_SEED)?);
                }
            }
            Ok((alone, parts))
        }
    });
    let (mut lots, mut merged) = (Vec::new(), vec![Vec::new(); count]);
    for (alone, parts) in in_parallel(jobs.collect()).await? {
        lots.extend(alone);
        parts
            .into_iter()
            .for_each(|(lot, states)| merged[lot].push(states));
    }
    lots.extend(merged.into_iter().map(Lot::InMemory));
    Ok(lots)
}

/// Finishes one partition's lots.
pub(super) struct Finisher {
    pub(super) stages: Arc<Stages>,
    pub(super) lots: VecDeque<Lot>,
    /// Covers the lots of all partitions.
    pub(super) lot_memory: Arc<MemoryReservation>,
    pub(super) context: Arc<TaskContext>,
    pub(super) metrics: ExecutionPlanMetricsSet,
    pub(super) time: Time,
    /// Results that have yet to be given out.
    pub(super) ready: Option<(RecordBatch, MemoryReservation)>,
}

impl Finisher {
    pub(super) async fn next(&mut self) -> Result<Option<RecordBatch>> {
        loop {
            if let Some((rows, memory)) = self.ready.take().filter(|(rows, _)| rows.num_rows() > 0)
            {
                let given = rows.num_rows().min(self.stages.batch_rows);
                self.ready = Some((rows.slice(given, rows.num_rows() - given), memory));
                return Ok(Some(rows.slice(0, given)));
            }
            match self.lots.pop_front() {
                Some(Lot::Distinct(states)) => {
                    let _timer = self.time.timer();
                    self.release(&states);
                    return self.stages.finish(states).map(Some);
                }
                Some(Lot::InMemory(states)) => {
                    states.iter().for_each(|states| self.release(states));
                    self.merge(stream::iter(states).map(Ok).boxed(), SPILL_SEED)
                        .await?;
                }
                Some(Lot::Spilled(bucket, seed)) => {
                    self.merge(bucket.read(self.stages.batch_rows)?, seed)
                        .await?
                }
                None => return Ok(None),
            }
        }
    }

    /// Dealing has changed the sizes a little, so the last of it may be gone already.
    fn release(&self, states: &RecordBatch) {
        let _ = self.lot_memory.try_shrink(bytes_of(states));
    }

    async fn merge(
        &mut self,
        mut input: stream::BoxStream<'static, Result<RecordBatch>>,
        seed: u64,
    ) -> Result<()> {
        let (stages, memory) = (self.stages.clone(), reservation(&self.context));
        let mut table = GroupTable::new(&stages, true)?;
        while let Some(states) = input.try_next().await? {
            let timer = self.time.timer();
            table.add(&stages.second, &states)?;
            drop(timer);
            let Err(error) = memory.try_resize(2 * table.bytes()) else {
                continue;
            };
            if seed >= SPILL_SEED + MOST_SPLITS {
                return Err(error);
            }
            let buckets = BucketWriter::new(
                stages.state_schema().clone(),
                BUCKETS,
                &self.context,
                &self.metrics,
            );
            spill(&stages, &table.into_states()?, &buckets, seed + 1)?;
            while let Some(states) = input.try_next().await? {
                spill(&stages, &states, &buckets, seed + 1)?;
            }
            spilled_lots(&buckets, seed + 1)?
                .into_iter()
                .for_each(|lot| self.lots.push_front(lot));
            return Ok(());
        }
        let _timer = self.time.timer();
        let rows = table.into_rows(&stages.second)?;
        memory.resize(bytes_of(&rows));
        self.ready = Some((rows, memory));
        Ok(())
    }
}
