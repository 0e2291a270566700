//! Changes the rows of one table within one statement.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch, UInt64Array};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::{SchemaRef, UInt64Type};
use parking_lot::Mutex;
use plaitdb_functions::{CastContext, Error, SqlState, cast_array};
use plaitdb_storage::{Keys, PendingSegment, RowId, TableSchema};

use super::keys::KeyChanges;
use super::transaction::WriteTransaction;
use crate::catalog::TableDefinition;
use crate::error::SqlResult;
use crate::tables::Tables;

/// A run of new rows with consecutive ids. The rows of a segment get theirs only when the
/// statement ends, so a new key refers to its row by run and offset.
#[derive(Clone, Copy)]
struct RunNumber(u64);

const OFFSET_BITS: u32 = 32;

/// A segment that is written but not yet part of its table.
pub(super) struct LoadedSegment {
    run: RunNumber,
    segment: PendingSegment,
}

/// The part of a statement's work on a table that threads share.
pub(super) struct TableWriter {
    tables: Arc<Tables>,
    table: Arc<TableDefinition>,
    schema: SchemaRef,
    storage_schema: Arc<TableSchema>,
    keys: Option<KeyChanges>,
    first_ids: Mutex<Vec<RowId>>,
}

impl WriteTransaction {
    /// Inserts rows that are already in memory, converting them to the table's types.
    pub fn insert(
        &mut self,
        table: &Arc<TableDefinition>,
        batches: &[RecordBatch],
    ) -> Result<u64, Error> {
        let writer = TableWriter::new(self, table)?;
        let mut pieces = super::load::Pieces::new(&self.tables.limits, 1);
        let mut segments = Vec::new();
        let whole = batches
            .iter()
            .flat_map(|batch| pieces.push(batch.clone()))
            .collect::<Vec<_>>();
        for piece in whole.into_iter().chain(pieces.finish()) {
            match piece.as_segment {
                true => segments.push(writer.write_segment(&piece.batches)?),
                false => writer.insert(self, &piece.batches)?,
            }
        }
        writer.finish_insert(self, segments)?;
        Ok(batches.iter().map(|batch| batch.num_rows() as u64).sum())
    }

    /// Removes every row, and returns how many there were.
    pub fn truncate(&mut self, table: &TableDefinition) -> Result<u64, Error> {
        self.check_current(table)?;
        if let Some(tree) = table.key_tree() {
            let empty = self.tables.store().build_index().sql()?;
            self.storage.replace_index(tree, empty).sql()?;
        }
        self.storage.truncate_table(table.id()).sql()
    }

    /// A plan may be older than the turn that it has just got.
    fn check_current(&self, table: &TableDefinition) -> Result<(), Error> {
        match self.catalog.table(table.name())?.id() == table.id() {
            true => Ok(()),
            false => Err(table
                .name()
                .undefined()
                .with_detail("it was replaced after the statement was planned")),
        }
    }
}

impl TableWriter {
    pub(super) fn new(
        transaction: &WriteTransaction,
        table: &Arc<TableDefinition>,
    ) -> Result<Self, Error> {
        transaction.check_current(table)?;
        Ok(Self {
            tables: transaction.tables.clone(),
            table: table.clone(),
            schema: table.schema(),
            storage_schema: table.storage_schema()?,
            keys: KeyChanges::new(&transaction.tables, table),
            first_ids: Mutex::default(),
        })
    }

    /// Converts values to their columns' types, and enforces lengths and NOT NULL.
    fn conform(&self, values: &[ArrayRef]) -> Result<RecordBatch, Error> {
        let (name, columns) = (self.table.name(), self.table.columns());
        if values.len() != columns.len() {
            let message = format!(
                "relation \"{name}\" has {} columns, not {}",
                columns.len(),
                values.len()
            );
            return Err(SqlState::SYNTAX_ERROR.error(message));
        }
        let mut conformed = Vec::with_capacity(columns.len());
        for (values, column) in values.iter().zip(columns) {
            let values = cast_array(values, &column.sql_type, CastContext::Assignment)
                .map_err(|error| error.in_context(format!("column \"{}\"", column.name)))?;
            if !column.nullable && values.null_count() > 0 {
                return Err(SqlState::NOT_NULL_VIOLATION.error(format!(
                    "null value in column \"{}\" of relation \"{name}\" violates not-null constraint",
                    column.name
                )));
            }
            conformed.push(values);
        }
        Ok(RecordBatch::try_new(self.schema.clone(), conformed)?)
    }

    fn start_run(&self, first_id: RowId, batches: &[RecordBatch]) -> Result<RunNumber, Error> {
        let run = {
            let mut first_ids = self.first_ids.lock();
            first_ids.push(first_id);
            RunNumber(first_ids.len() as u64 - 1)
        };
        if let Some(keys) = &self.keys {
            let mut next = run.0 << OFFSET_BITS;
            for batch in batches {
                let places: Vec<u64> = (next..).take(batch.num_rows()).collect();
                keys.add(&keys.of_rows(batch.columns())?, &places)?;
                next += batch.num_rows() as u64;
            }
        }
        Ok(run)
    }

    /// Adds rows to the heap.
    pub(super) fn insert(
        &self,
        transaction: &mut WriteTransaction,
        batches: &[RecordBatch],
    ) -> Result<(), Error> {
        for batch in batches {
            transaction.control.check()?;
            let rows = self.conform(batch.columns())?;
            let first_id = transaction.storage.insert(self.table.id(), &rows).sql()?;
            self.start_run(first_id, &[rows])?;
        }
        Ok(())
    }

    /// Needs no transaction, so that every core can compress a segment.
    pub(super) fn write_segment(&self, batches: &[RecordBatch]) -> Result<LoadedSegment, Error> {
        let rows = batches
            .iter()
            .map(|batch| self.conform(batch.columns()))
            .collect::<Result<Vec<_>, _>>()?;
        let run = self.start_run(RowId(0), &rows)?;
        let segment = self
            .tables
            .store()
            .write_segment(&self.storage_schema, &rows)
            .sql()?;
        Ok(LoadedSegment { run, segment })
    }

    pub(super) fn finish_insert(
        self,
        transaction: &mut WriteTransaction,
        segments: Vec<LoadedSegment>,
    ) -> Result<(), Error> {
        let mut first_ids = self.first_ids.into_inner();
        if !segments.is_empty() {
            let (runs, segments): (Vec<_>, _) = segments
                .into_iter()
                .map(|loaded| (loaded.run, loaded.segment))
                .unzip();
            let adopted = transaction
                .storage
                .adopt_segments(self.table.id(), segments)
                .sql()?;
            for (run, first_id) in runs.iter().zip(adopted) {
                first_ids[run.0 as usize] = first_id;
            }
        }
        let row_at = |place: u64| {
            RowId(first_ids[(place >> OFFSET_BITS) as usize].0 + u64::from(place as u32))
        };
        self.keys
            .map_or(Ok(()), |keys| keys.finish(transaction, row_at))
    }

    /// `changes` holds each row's id, its old key columns, and then all its new values.
    pub(super) fn update(
        &self,
        transaction: &mut WriteTransaction,
        changes: &RecordBatch,
    ) -> Result<(), Error> {
        let (ids, old_key, values) = self.split(changes);
        let rows = self.conform(values)?;
        let new_ids = transaction
            .storage
            .update(self.table.id(), &ids, &rows)
            .sql()?;
        let Some(keys) = &self.keys else {
            return Ok(());
        };
        let (old_keys, new_keys) = (Keys::encode(old_key).sql()?, keys.of_rows(rows.columns())?);
        let moved =
            |row: &usize| ids[*row] != new_ids[*row] || old_keys.get(*row) != new_keys.get(*row);
        let moved: Vec<usize> = (0..ids.len()).filter(moved).collect();
        moved
            .iter()
            .try_for_each(|row| keys.remove(transaction, old_keys.get(*row)))?;

        let positions = UInt64Array::from_iter_values(moved.iter().map(|row| *row as u64));
        let key_parts = self
            .table
            .key_columns()
            .iter()
            .map(|column| take(rows.column(*column), &positions, None));
        let moved_keys = Keys::encode(&key_parts.collect::<Result<Vec<_>, _>>()?).sql()?;
        keys.add(
            &moved_keys,
            &moved.iter().map(|row| new_ids[*row].0).collect::<Vec<_>>(),
        )
    }

    /// `rows` holds each row's id and its key columns.
    pub(super) fn delete(
        &self,
        transaction: &mut WriteTransaction,
        rows: &RecordBatch,
    ) -> Result<(), Error> {
        let (ids, key, _) = self.split(rows);
        transaction.storage.delete(self.table.id(), &ids).sql()?;
        let Some(keys) = &self.keys else {
            return Ok(());
        };
        let old_keys = Keys::encode(key).sql()?;
        (0..ids.len()).try_for_each(|row| keys.remove(transaction, old_keys.get(row)))
    }

    /// Ends an UPDATE or DELETE, whose new keys refer to their rows by id.
    pub(super) fn finish_change(self, transaction: &mut WriteTransaction) -> Result<(), Error> {
        self.keys
            .map_or(Ok(()), |keys| keys.finish(transaction, RowId))
    }

    fn split<'a>(&self, changes: &'a RecordBatch) -> (Vec<RowId>, &'a [ArrayRef], &'a [ArrayRef]) {
        let ids = changes
            .column(0)
            .as_primitive::<UInt64Type>()
            .values()
            .iter()
            .copied()
            .map(RowId);
        let (key, values) = changes.columns()[1..].split_at(self.table.key_columns().len());
        (ids.collect(), key, values)
    }
}
