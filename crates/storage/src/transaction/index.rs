//! Changing the entries of indexes: trees from unique keys to row ids.
//!
//! The caller chooses the keys, locks them, and keeps them in step with the table's rows.

use super::Transaction;
use crate::tree::{Outcome, Request};
use crate::{Error, Result, RowId, TableId, Tree, TreeId};

/// Little-endian, without the zero bytes at the end.
pub(crate) fn encode_row_id(row: RowId, buffer: &mut [u8; 8]) -> &[u8] {
    *buffer = row.0.to_le_bytes();
    &buffer[..8 - row.0.leading_zeros() as usize / 8]
}

pub(crate) fn decode_row_id(index: &Tree, value: &[u8]) -> Result<RowId> {
    if value.len() > size_of::<u64>() {
        return Err(Error::corrupt(index.path(), 0, "a value is not a row id"));
    }
    let bytes = value.iter().rev();
    Ok(RowId(bytes.fold(0, |id, byte| id << 8 | u64::from(*byte))))
}

impl Transaction {
    /// Adds an entry for a row that existed before. Returns false, and changes nothing, if the
    /// key exists.
    pub fn index_insert(
        &mut self,
        table: TableId,
        index: TreeId,
        key: &[u8],
        row: RowId,
    ) -> Result<bool> {
        self.write(table, |writer, table, _| {
            let mut value = [0; 8];
            let request = Request::Insert(encode_row_id(row, &mut value));
            let outcome = writer.change(table.layout.index(index)?, key, request)?;
            Ok(!matches!(outcome, Outcome::Refused))
        })
    }

    /// Like [`index_insert`](Self::index_insert) but quicker, for a row that the transaction has
    /// added since it last took a [`snapshot`](Self::snapshot).
    pub fn index_insert_new(
        &mut self,
        table: TableId,
        index: TreeId,
        key: &[u8],
        row: RowId,
    ) -> Result<bool> {
        self.write(table, |writer, table, _| {
            let tree = table.tree(Some(index))?;
            writer
                .txn
                .insert(tree, key, encode_row_id(row, &mut [0; 8]))
        })
    }

    /// Sets an entry of a tree whose values are the caller's.
    pub fn entry_put(
        &mut self,
        table: TableId,
        index: TreeId,
        key: &[u8],
        value: &[u8],
    ) -> Result<()> {
        self.write(table, |writer, table, _| {
            writer
                .change(table.layout.index(index)?, key, Request::Put(value))
                .map(drop)
        })
    }

    /// Returns whether the key existed.
    pub fn index_delete(&mut self, table: TableId, index: TreeId, key: &[u8]) -> Result<bool> {
        self.write(table, |writer, table, _| {
            let outcome = writer.change(table.layout.index(index)?, key, Request::Delete)?;
            Ok(matches!(outcome, Outcome::Replaced(Some(_))))
        })
    }
}
