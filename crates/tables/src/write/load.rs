//! Streams rows of any number into a table, in bounded memory.
//!
//! Each input partition is cut into pieces of a segment's size, which are compressed on all
//! cores. The table adopts them, in input order, when the input ends. Few rows go to the heap.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::common::runtime::JoinSet;
use datafusion::execution::SendableRecordBatchStream;
use futures::{StreamExt, TryStreamExt, stream};
use plaitdb_functions::{Error, SqlState};
use plaitdb_optimizer::internal::bytes_in_use;
use plaitdb_storage::{PendingSegment, RowId, SEGMENT_ROWS, TableSchema, VECTOR_ROWS};
use tokio::sync::mpsc;

use super::pending::{OFFSET_BITS, Written};
use super::rows::rows_at;
use super::{RowRules, RowSink, Writer};
use crate::catalog::TableDefinition;
use crate::error::SqlResult;
use crate::index::RowPlace;
use crate::session::{Statement, Step};
use crate::spread::protocol::{Action, Columns};
use crate::tables::{Tables, WriteLimits, run_blocking, task_failed};

/// Fewer rows than this are not worth a file of their own.
const FEWEST_SEGMENT_ROWS: usize = VECTOR_ROWS;

/// Bits of a segment's number that count the pieces of one partition.
const PIECE_BITS: u32 = 27;

struct Piece {
    /// Pieces are adopted in the order of their numbers.
    number: u64,
    input: (usize, usize),
    batches: Vec<RecordBatch>,
    as_segment: bool,
}

/// Cuts one stream of batches into pieces.
struct Pieces {
    /// The stream's position among the load's, and their number.
    input: (usize, usize),
    next_number: u64,
    max_bytes: usize,
    segments_allowed: bool,
    is_large_load: bool,
    batches: Vec<RecordBatch>,
    rows: usize,
    bytes: usize,
}

impl Pieces {
    fn new(limits: &WriteLimits, partition: usize, partitions: usize) -> Self {
        // Each partition fills one piece while others of its own are being compressed.
        let pieces_at_once = partitions + limits.threads.max(partitions);
        Self {
            input: (partition, partitions),
            next_number: (partition as u64) << PIECE_BITS,
            max_bytes: limits.memory_bytes / 2 / pieces_at_once,
            segments_allowed: limits.load_into_segments,
            is_large_load: false,
            batches: Vec::new(),
            rows: 0,
            bytes: 0,
        }
    }

    /// The pieces that `batch` completes.
    fn push(&mut self, mut batch: RecordBatch) -> Vec<Piece> {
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
    fn finish(&mut self) -> Option<Piece> {
        let as_segment =
            self.segments_allowed && (self.is_large_load || self.rows >= FEWEST_SEGMENT_ROWS);
        (self.rows, self.bytes) = (0, 0);
        let batches = std::mem::take(&mut self.batches);
        self.next_number += 1;
        (!batches.is_empty()).then_some(Piece {
            number: self.next_number,
            input: self.input,
            batches,
            as_segment,
        })
    }
}

/// The part of a load that needs no transaction, so that every core can compress a segment.
struct Loader {
    tables: Arc<Tables>,
    rules: RowRules,
    schema: Arc<TableSchema>,
    written: Written,
}

struct Prepared {
    rows: Vec<Vec<ArrayRef>>,
    count: usize,
    /// With its number. `None` if the rows are for the heap.
    segment: Option<(u64, PendingSegment)>,
    /// In place of a segment, what each worker is to load.
    shipments: Vec<(usize, Action)>,
}

impl Loader {
    fn prepare(&self, mut piece: Piece) -> Result<Prepared, Error> {
        let table = &self.written.table;
        piece.as_segment &= table.map().is_none();
        let conform = |batch: &RecordBatch| self.rules.conform(table, batch.columns());
        let rows: Vec<_> = piece
            .batches
            .iter()
            .map(conform)
            .collect::<Result<_, _>>()?;
        let count = piece.batches.iter().map(RecordBatch::num_rows).sum();
        if !piece.as_segment || table.is_spread() {
            let shipments = if piece.as_segment {
                self.shipments(&rows, piece.input)?
            } else {
                Vec::new()
            };
            return Ok(Prepared {
                rows,
                count,
                segment: None,
                shipments,
            });
        }
        let (mut next, mut batches) = (piece.number << OFFSET_BITS, Vec::new());
        for columns in &rows {
            let batch = RecordBatch::try_new(table.schema(), columns.clone())?;
            self.written.add_rows(columns, batch.num_rows(), |row| {
                RowPlace::Loaded(next + row)
            })?;
            next += batch.num_rows() as u64;
            batches.push(batch);
        }
        let segment = self
            .tables
            .store()
            .write_segment(&self.schema, &batches)
            .sql()?;
        Ok(Prepared {
            rows,
            count,
            segment: Some((piece.number, segment)),
            shipments: Vec::new(),
        })
    }

    fn shipments(
        &self,
        rows: &[Vec<ArrayRef>],
        input: (usize, usize),
    ) -> Result<Vec<(usize, Action)>, Error> {
        let (table, mut shipments) = (&self.written.table, Vec::new());
        for columns in rows {
            self.written.add_rows(
                columns,
                columns.first().map_or(0, |column| column.len()),
                |_| RowPlace::New(RowId(0)),
            )?;
            for (worker, positions) in self
                .tables
                .needed_cluster()?
                .place(table, columns)?
                .iter()
                .enumerate()
                .filter(|(_, positions)| !positions.is_empty())
            {
                shipments.push((
                    worker,
                    Action::Load(Columns::of(&rows_at(columns, positions)?)?, input),
                ));
            }
        }
        Ok(shipments)
    }
}

/// A load that is under way.
pub(crate) struct Load {
    loader: Arc<Loader>,
    /// For each input that is pushed.
    pieces: BTreeMap<usize, Pieces>,
    segments: Vec<(u64, PendingSegment)>,
    /// Those that have had shipments.
    workers: BTreeSet<usize>,
    count: u64,
}

impl Load {
    pub(crate) fn start(writer: &Writer, table: &TableDefinition) -> Step<Self> {
        let (tables, table) = (writer.tables(), writer.open(table)?);
        let loader = Loader {
            tables: tables.clone(),
            rules: writer.row_rules(&table)?,
            schema: writer.latest(table.id())?.schema().clone(),
            written: Written::new(tables, &table),
        };
        Ok(Self {
            loader: Arc::new(loader),
            pieces: BTreeMap::new(),
            workers: BTreeSet::new(),
            segments: Vec::new(),
            count: 0,
        })
    }

    /// Takes rows on the writer's own thread.
    pub(crate) fn push(&mut self, writer: &mut Writer, batch: RecordBatch) -> Step<()> {
        self.push_from(writer, (0, 1), batch)
    }

    /// For one of several inputs, whose rows are to stay together.
    pub(crate) fn push_from(
        &mut self,
        writer: &mut Writer,
        (input, inputs): (usize, usize),
        batch: RecordBatch,
    ) -> Step<()> {
        writer.statement.control.check()?;
        let pieces = self
            .pieces
            .entry(input)
            .or_insert_with(|| Pieces::new(&writer.tables().limits, input, inputs));
        pieces
            .push(batch)
            .into_iter()
            .try_for_each(|piece| self.accept(writer, self.loader.prepare(piece)?))
    }

    fn accept(&mut self, writer: &mut Writer, prepared: Prepared) -> Step<()> {
        self.count += prepared.count as u64;
        writer.statement.control.advance(prepared.count as u64);
        let table = &self.loader.written.table;
        if !prepared.shipments.is_empty() {
            self.workers
                .extend(prepared.shipments.iter().map(|(worker, _)| *worker));
            writer.count_spread(table, prepared.count);
            return writer
                .change_on_workers::<()>(table, prepared.shipments)
                .map(drop);
        }
        let Some(segment) = prepared.segment else {
            return prepared
                .rows
                .iter()
                .try_for_each(|rows| writer.add_any_rows(table, rows).map(drop));
        };
        writer.count_written(prepared.count);
        self.segments.push(segment);
        Ok(())
    }

    /// Returns the number of rows.
    pub(crate) fn finish(mut self, writer: &mut Writer) -> Step<u64> {
        for piece in std::mem::take(&mut self.pieces)
            .values_mut()
            .filter_map(Pieces::finish)
        {
            self.accept(writer, self.loader.prepare(piece)?)?;
        }
        if self.segments.is_empty() && self.workers.is_empty() {
            return Ok(self.count);
        }
        let loader = Arc::into_inner(self.loader)
            .ok_or_else(|| SqlState::INTERNAL_ERROR.error("rows are still being written"));
        let mut written = loader?.written;
        if written.table.is_spread() {
            writer.ask_workers::<()>(
                &written.table,
                self.workers.iter().map(|worker| (*worker, Action::EndLoad)),
            )?;
            writer.pending.written.push(written);
            return Ok(self.count);
        }
        self.segments.sort_by_key(|(number, _)| *number);
        let (numbers, segments): (Vec<_>, Vec<_>) = self.segments.into_iter().unzip();
        let count = segments.iter().map(PendingSegment::rows).sum();
        let first_ids = writer
            .work
            .storage
            .adopt_segments(written.table.id(), segments)?;
        writer.note_for_blends(
            &written.table,
            (first_ids[0].0..).take(count).map(RowId),
            None,
        )?;
        written.first_ids = numbers.into_iter().zip(first_ids).collect();
        writer.pending.written.push(written);
        Ok(self.count)
    }
}

impl Writer<'_> {
    /// Inserts rows that are already in memory, and returns their number.
    pub fn insert_all(&mut self, table: &TableDefinition, batches: &[RecordBatch]) -> Step<u64> {
        let mut load = Load::start(self, table)?;
        batches
            .iter()
            .try_for_each(|batch| load.push(self, batch.clone()))?;
        load.finish(self)
    }
}

impl Statement {
    /// Inserts every row of `inputs`, converted to the table's types, and returns their number.
    pub async fn load(
        self: &Arc<Self>,
        table: &Arc<TableDefinition>,
        inputs: Vec<SendableRecordBatchStream>,
        returning: Option<&RowSink>,
    ) -> Result<u64, Error> {
        let (table, limits) = (table.clone(), self.session.tables.limits);
        let mut load = self
            .write(move |writer| Load::start(writer, &table))
            .await?;

        let partitions = inputs.len();
        let (sender, mut deliveries) = mpsc::channel(1);
        let mut producers = JoinSet::new();
        for (partition, input) in inputs.into_iter().enumerate() {
            let (loader, sender) = (load.loader.clone(), sender.clone());
            producers.spawn(async move {
                let at_once = limits.threads.div_ceil(partitions).max(1);
                let pieces = Pieces::new(&limits, partition, partitions);
                if let Err(error) = produce(input, pieces, at_once, loader, &sender).await {
                    // The receiver is gone only if the statement has failed already.
                    let _ = sender.send(Err(error)).await;
                }
            });
        }
        drop(sender);

        while let Some(prepared) = deliveries.recv().await {
            let prepared = prepared?;
            if let Some(sink) = returning {
                prepared
                    .rows
                    .iter()
                    .try_for_each(|rows| sink(rows.clone()))?;
            }
            load = self
                .write(move |writer| load.accept(writer, prepared).map(|()| load))
                .await?;
        }
        while let Some(outcome) = producers.join_next().await {
            outcome.map_err(task_failed)?;
        }
        self.write(move |writer| load.finish(writer)).await
    }
}

async fn produce(
    input: SendableRecordBatchStream,
    mut pieces: Pieces,
    at_once: usize,
    loader: Arc<Loader>,
    sender: &mpsc::Sender<Result<Prepared, Error>>,
) -> Result<(), Error> {
    let batches = input.map(Some).chain(stream::once(async { None }));
    let cut = batches.flat_map(|batch| {
        stream::iter(match batch {
            Some(Ok(batch)) => pieces.push(batch).into_iter().map(Ok).collect(),
            Some(Err(error)) => vec![Err(Error::from(error))],
            None => pieces.finish().into_iter().map(Ok).collect(),
        })
    });
    let prepare = |piece| {
        let loader = loader.clone();
        run_blocking(move || loader.prepare(piece))
    };
    let mut prepared = std::pin::pin!(cut.map_ok(prepare).try_buffered(at_once));
    while let Some(prepared) = prepared.try_next().await? {
        if sender.send(Ok(prepared)).await.is_err() {
            break;
        }
    }
    Ok(())
}
