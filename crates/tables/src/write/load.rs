//! Streams rows of any number into a table, in bounded memory.
//!
//! Each input partition is cut into pieces of a segment's size, which are compressed on all
//! cores. The table adopts them, in input order, when the input ends. Few rows go to the heap.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::runtime::JoinSet;
use datafusion::execution::SendableRecordBatchStream;
use futures::{StreamExt, TryStreamExt, stream};
use plaitdb_functions::{Error, SqlState};
use plaitdb_storage::{SEGMENT_ROWS, VECTOR_ROWS};
use tokio::sync::mpsc;

use super::rows::{LoadedSegment, TableWriter};
use super::transaction::Writer;
use crate::catalog::TableDefinition;
use crate::size::bytes_in_use;
use crate::tables::{WriteLimits, run_blocking, task_failed};

/// Fewer rows than this are not worth a file of their own.
const FEWEST_SEGMENT_ROWS: usize = VECTOR_ROWS;

pub(super) struct Piece {
    pub batches: Vec<RecordBatch>,
    pub as_segment: bool,
}

/// Cuts one stream of batches into pieces.
pub(super) struct Pieces {
    max_bytes: usize,
    segments_allowed: bool,
    is_large_load: bool,
    batches: Vec<RecordBatch>,
    rows: usize,
    bytes: usize,
}

impl Pieces {
    pub(super) fn new(limits: &WriteLimits, partitions: usize) -> Self {
        // Each partition fills one piece while others of its own are being compressed.
        let pieces_at_once = partitions + limits.threads.max(partitions);
        Self {
            max_bytes: limits.memory_bytes / 2 / pieces_at_once,
            segments_allowed: limits.load_into_segments,
            is_large_load: false,
            batches: Vec::new(),
            rows: 0,
            bytes: 0,
        }
    }

    /// The pieces that `batch` completes.
    pub(super) fn push(&mut self, mut batch: RecordBatch) -> Vec<Piece> {
        let mut complete = Vec::new();
        while batch.num_rows() > 0 {
            let taken = batch.num_rows().min(SEGMENT_ROWS - self.rows);
            let head = batch.slice(0, taken);
            batch = batch.slice(taken, batch.num_rows() - taken);
            self.rows += taken;
            self.bytes += head.columns().iter().map(bytes_in_use).sum::<usize>();
            self.batches.push(head);
            if self.rows == SEGMENT_ROWS || self.bytes >= self.max_bytes {
                self.is_large_load = true;
                complete.extend(self.finish());
            }
        }
        complete
    }

    /// Whatever has not made a piece yet.
    pub(super) fn finish(&mut self) -> Option<Piece> {
        let as_segment =
            self.segments_allowed && (self.is_large_load || self.rows >= FEWEST_SEGMENT_ROWS);
        (self.rows, self.bytes) = (0, 0);
        let batches = std::mem::take(&mut self.batches);
        (!batches.is_empty()).then_some(Piece {
            batches,
            as_segment,
        })
    }
}

enum Prepared {
    Segment(Box<LoadedSegment>),
    HeapRows(Vec<RecordBatch>),
}

/// What one input partition has ready for the transaction, and how many rows that is.
type Delivery = (usize, Prepared, u64);

impl Writer {
    /// Inserts every row of `inputs`, converted to the table's types, and returns their number.
    pub async fn load(
        &mut self,
        table: &Arc<TableDefinition>,
        inputs: Vec<SendableRecordBatchStream>,
    ) -> Result<u64, Error> {
        let transaction = self.transaction()?;
        let (limits, control) = (transaction.tables.limits, transaction.control.clone());
        let writer = Arc::new(TableWriter::new(transaction, table)?);

        let partitions = inputs.len();
        let (sender, mut deliveries) = mpsc::channel(1);
        let mut producers = JoinSet::new();
        for (partition, input) in inputs.into_iter().enumerate() {
            let (writer, sender) = (writer.clone(), sender.clone());
            producers.spawn(async move {
                let at_once = limits.threads.div_ceil(partitions).max(1);
                let pieces = Pieces::new(&limits, partitions);
                if let Err(error) =
                    produce(partition, input, pieces, at_once, writer, &sender).await
                {
                    // The receiver is gone only if the statement has failed already.
                    let _ = sender.send(Err(error)).await;
                }
            });
        }
        drop(sender);

        let (mut segments, mut total) = (Vec::new(), 0);
        while let Some(delivery) = deliveries.recv().await {
            let (partition, prepared, rows) = delivery?;
            match prepared {
                Prepared::Segment(segment) => segments.push((partition, *segment)),
                Prepared::HeapRows(batches) => {
                    let writer = writer.clone();
                    self.run(move |transaction| writer.insert(transaction, &batches))
                        .await?;
                }
            }
            control.advance(rows);
            total += rows;
        }
        while let Some(outcome) = producers.join_next().await {
            outcome.map_err(task_failed)?;
        }

        segments.sort_by_key(|(partition, _)| *partition);
        let segments = segments.into_iter().map(|(_, segment)| segment).collect();
        let writer = sole_owner(writer)?;
        self.run(move |transaction| writer.finish_insert(transaction, segments))
            .await?;
        Ok(total)
    }
}

pub(super) fn sole_owner(writer: Arc<TableWriter>) -> Result<TableWriter, Error> {
    Arc::into_inner(writer)
        .ok_or_else(|| SqlState::INTERNAL_ERROR.error("rows are still being written"))
}

async fn produce(
    partition: usize,
    input: SendableRecordBatchStream,
    mut pieces: Pieces,
    at_once: usize,
    writer: Arc<TableWriter>,
    sender: &mpsc::Sender<Result<Delivery, Error>>,
) -> Result<(), Error> {
    let batches = input.map(Some).chain(stream::once(async { None }));
    let cut = batches.flat_map(|batch| {
        stream::iter(match batch {
            Some(Ok(batch)) => pieces.push(batch).into_iter().map(Ok).collect(),
            Some(Err(error)) => vec![Err(Error::from(error))],
            None => pieces.finish().into_iter().map(Ok).collect(),
        })
    });
    let prepared = cut
        .map_ok(|piece| prepare(piece, writer.clone()))
        .try_buffered(at_once);
    let mut prepared = std::pin::pin!(prepared);
    while let Some((prepared, rows)) = prepared.try_next().await? {
        if sender.send(Ok((partition, prepared, rows))).await.is_err() {
            break;
        }
    }
    Ok(())
}

async fn prepare(piece: Piece, writer: Arc<TableWriter>) -> Result<(Prepared, u64), Error> {
    let rows = piece
        .batches
        .iter()
        .map(|batch| batch.num_rows() as u64)
        .sum();
    let prepared = match piece.as_segment {
        true => Prepared::Segment(Box::new(
            run_blocking(move || writer.write_segment(&piece.batches)).await?,
        )),
        false => Prepared::HeapRows(piece.batches),
    };
    Ok((prepared, rows))
}
