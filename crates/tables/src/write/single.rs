//! Inserts one row of plain values, without any array.
//!
//! A transaction that has done so holds the table's lock, so the table cannot change under it. Its
//! next rows then need no statement, snapshot or look at the catalog.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use plaitdb_functions::Error;
use plaitdb_storage::{Datum, Keys, LockMode, LockTarget, RowId, TableId};

use super::Writer;
use crate::catalog::{Catalog, IndexDefinition, TableDefinition};
use crate::error::SqlResult;
use crate::session::{Reading, Step, Transaction, Work};

/// How many rows go by between two looks at whether the locks on keys have become one on the table.
const ROWS_PER_LOOK: u64 = 1024;

/// A table that takes single rows with no more ado.
pub(crate) struct Inserting {
    table: TableId,
    /// The catalog in which statements must have found it.
    catalog: Arc<Catalog>,
    is_exclusive: bool,
}

/// Returns false if a value is NULL.
fn encode(columns: &[usize], values: &[Datum], key: &mut Vec<u8>) -> bool {
    key.clear();
    columns
        .iter()
        .for_each(|column| Keys::put(values[*column], key));
    !columns
        .iter()
        .any(|column| matches!(values[*column], Datum::Null))
}

fn encode_entry(
    index: &IndexDefinition,
    values: &[Datum],
    row: RowId,
    key: &mut Vec<u8>,
) -> Result<(), Error> {
    let is_comparable = encode(&index.columns, values, key);
    index.check_length(key)?;
    if !(is_comparable && index.is_unique()) {
        Keys::put_row(row, key);
    }
    Ok(())
}

impl Writer<'_> {
    /// A statement's only change: one row whose values suit their columns in every way, NOT NULL
    /// included. Returns false, having written nothing, if the table has expressions, has maps, or is with workers.
    pub fn insert_values(&mut self, planned: &TableDefinition, values: &[Datum]) -> Step<bool> {
        let table = self.open(planned)?;
        if table.has_expressions() || table.is_spread() || table.map().is_some() {
            return Ok(false);
        }
        let (row, mut key) = (
            self.work.storage.insert_values(table.id(), values)?,
            Vec::with_capacity(64),
        );
        self.count_written(1);
        for index in table.indexes() {
            encode_entry(index, values, row, &mut key)?;
            self.lock(
                LockTarget::Key(table.id(), index.id(), &key),
                LockMode::EXCLUSIVE,
            )?;
            self.check_key_unchanged(&table, index, &key)?;
            self.enter_key(&table, index, &key, row, false)?;
        }
        for foreign in table.foreign_keys() {
            if encode(&foreign.columns, values, &mut key) {
                self.check_references(&table, foreign, std::iter::once((key.as_slice(), row)))?;
            }
        }
        let has_blends = self.note_for_blends(&table, std::iter::once(row), None)?;
        if std::ptr::eq(&*table, planned)
            && !has_blends
            && table.foreign_keys().is_empty()
            && self.statement.reading != Reading::TransactionSnapshot
        {
            self.work
                .inserting
                .retain(|other| other.table != table.id());
            self.work.inserting.push(Inserting {
                table: table.id(),
                catalog: self.statement.catalog().clone(),
                is_exclusive: false,
            });
        }
        Ok(true)
    }
}

impl Work {
    /// Like [`Writer::insert_values`], for a statement that was planned with `catalog`. Returns
    /// false, having changed nothing, at any obstacle.
    pub(crate) fn insert_again(
        &mut self,
        transaction: &Transaction,
        catalog: &Arc<Catalog>,
        table: &TableDefinition,
        values: &[Datum],
    ) -> Result<bool, Error> {
        let Some(known) = self
            .inserting
            .iter_mut()
            .find(|known| known.table == table.id() && Arc::ptr_eq(&known.catalog, catalog))
        else {
            return Ok(false);
        };
        let (storage, key) = (&mut self.storage, &mut self.key);
        let start = storage.savepoint();
        let is_stored = storage.insert_values(table.id(), values).is_ok_and(|row| {
            table.indexes().iter().all(|index| {
                encode_entry(index, values, row, key).is_ok()
                    && (known.is_exclusive
                        || transaction.locker.try_lock(
                            LockTarget::Key(table.id(), index.id(), key),
                            LockMode::EXCLUSIVE,
                        ))
                    && matches!(
                        storage.index_insert_new(table.id(), index.id(), key, row),
                        Ok(true)
                    )
            })
        });
        if !is_stored {
            return storage.rollback_to(&start).sql().map(|()| false);
        }
        if transaction
            .rows_written
            .fetch_add(1, Relaxed)
            .is_multiple_of(ROWS_PER_LOOK)
        {
            known.is_exclusive = transaction.locker.holds(table.id(), LockMode::EXCLUSIVE);
        }
        Ok(true)
    }
}
