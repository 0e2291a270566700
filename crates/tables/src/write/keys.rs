//! Keeps a primary key's tree current through one statement.
//!
//! Old keys leave at once and new keys enter, sorted, when the statement ends. So rows may swap
//! keys, as in `SET id = id + 1`, and the tree is written in order.

use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use plaitdb_functions::{Error, SqlState, TextFormatter};
use plaitdb_storage::{KeySorter, Keys, MAX_KEY_BYTES, RowId, TreeId};

use super::transaction::WriteTransaction;
use crate::catalog::TableDefinition;
use crate::error::SqlResult;
use crate::tables::Tables;

/// From this many keys on, building a new tree beats logging each one into an empty tree.
const BULK_BUILD_KEYS: u64 = 4096;
const KEYS_BETWEEN_CANCEL_CHECKS: u64 = 4096;

pub(super) struct KeyChanges {
    table: Arc<TableDefinition>,
    tree: TreeId,
    added: KeySorter,
}

impl KeyChanges {
    /// `None` if the table has no key.
    pub(super) fn new(tables: &Tables, table: &Arc<TableDefinition>) -> Option<Self> {
        let added = tables.store().sorter(tables.limits.memory_bytes / 2);
        Some(Self {
            tree: table.key_tree()?,
            table: table.clone(),
            added,
        })
    }

    /// The keys of whole rows.
    pub(super) fn of_rows(&self, columns: &[ArrayRef]) -> Result<Keys, Error> {
        let parts: Vec<_> = self
            .table
            .key_columns()
            .iter()
            .map(|column| columns[*column].clone())
            .collect();
        Keys::encode(&parts).sql()
    }

    /// `places` stand for the rows until [`Self::finish`] turns them into row ids.
    pub(super) fn add(&self, keys: &Keys, places: &[u64]) -> Result<(), Error> {
        let longest = (0..keys.len())
            .map(|row| keys.get(row).len())
            .max()
            .unwrap_or(0);
        if longest > MAX_KEY_BYTES {
            return Err(SqlState::PROGRAM_LIMIT_EXCEEDED.error(format!(
                "a primary key of \"{}\" takes {longest} bytes, and the limit is {MAX_KEY_BYTES}",
                self.table.name()
            )));
        }
        self.added.push(keys, places).sql()
    }

    pub(super) fn remove(
        &self,
        transaction: &mut WriteTransaction,
        key: &[u8],
    ) -> Result<(), Error> {
        if transaction.storage.index_delete(self.tree, key).sql()? {
            return Ok(());
        }
        let message = format!(
            "a row of \"{}\" is missing from its primary key",
            self.table.name()
        );
        Err(SqlState::DATA_CORRUPTED.error(message))
    }

    pub(super) fn finish(
        self,
        transaction: &mut WriteTransaction,
        row_at: impl Fn(u64) -> RowId,
    ) -> Result<(), Error> {
        let in_bulk = self.added.len() >= BULK_BUILD_KEYS
            && transaction.storage.index_is_empty(self.tree).sql()?;
        let mut builder = in_bulk
            .then(|| transaction.tables.store().build_index().sql())
            .transpose()?;
        let mut sorted = self.added.finish().sql()?;
        let mut previous = Vec::new();
        let mut entered = 0u64;
        while let Some((key, place)) = sorted.next().sql()? {
            let is_new = match &mut builder {
                Some(_) if entered > 0 && previous == key => false,
                Some(builder) => {
                    previous.clear();
                    previous.extend_from_slice(key);
                    builder.push(key, row_at(place)).sql().map(|()| true)?
                }
                None => transaction
                    .storage
                    .index_insert(self.tree, key, row_at(place))
                    .sql()?,
            };
            if !is_new {
                return Err(duplicate(&self.table, key)?);
            }
            entered += 1;
            if entered.is_multiple_of(KEYS_BETWEEN_CANCEL_CHECKS) {
                transaction.control.check()?;
            }
        }
        builder.map_or(Ok(()), |built| {
            transaction.storage.replace_index(self.tree, built).sql()
        })
    }
}

fn duplicate(table: &TableDefinition, key: &[u8]) -> Result<Error, Error> {
    let columns = table
        .key_columns()
        .iter()
        .map(|column| &table.columns()[*column]);
    let (names, types): (Vec<_>, Vec<_>) = columns
        .map(|column| (column.name.as_str(), column.sql_type.arrow()))
        .unzip();
    let mut values = Vec::new();
    for value in Keys::decode(key, &types).sql()? {
        values.extend(TextFormatter::new(&value)?.text(0)?);
    }
    let constraint = table.primary_key().map_or("", |key| &key.name);
    Ok(SqlState::UNIQUE_VIOLATION
        .error(format!(
            "duplicate key value violates unique constraint \"{constraint}\""
        ))
        .with_detail(format!(
            "Key ({})=({}) already exists.",
            names.join(", "),
            values.join(", ")
        )))
}
