//! Indexes: trees from unique keys to row ids.
//!
//! The caller chooses the keys and keeps them in step with its tables. Only the open transaction
//! reads an index, so entries have no versions.

use std::collections::btree_map::Entry;
use std::ops::{Bound, ControlFlow};

use super::{Transaction, Work, ensure_same_store};
use crate::table::records;
use crate::{Error, IndexBuilder, Result, RowId, Tree, TreeId, Txn};

/// Little-endian, without the zero bytes at the end.
pub(crate) fn encode_row_id(row: RowId, buffer: &mut [u8; 8]) -> &[u8] {
    *buffer = row.0.to_le_bytes();
    &buffer[..8 - row.0.leading_zeros() as usize / 8]
}

fn decode_row_id(value: &[u8]) -> Option<RowId> {
    let mut bytes = [0; 8];
    bytes.get_mut(..value.len())?.copy_from_slice(value);
    Some(RowId(u64::from_le_bytes(bytes)))
}

impl Work<'_> {
    fn index(&mut self, index: TreeId) -> Result<(&mut Txn, &Tree)> {
        let tree = match self.indexes.entry(index) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert(records::load_index(self.writer.engine, index)?),
        };
        Ok((self.writer.txn, tree))
    }

    fn release_index_file(&mut self, index: TreeId) -> Result<()> {
        let (txn, tree) = self.index(index)?;
        txn.release(tree.id())?;
        self.indexes.remove(&index);
        Ok(())
    }

    fn adopt_index_file(&mut self, index: TreeId, built: IndexBuilder) -> Result<()> {
        ensure_same_store(self.writer.engine, &built.engine)?;
        let tree = self.writer.adopt_tree(built.tree.finish()?)?;
        let value = records::words(&[tree.id().0]);
        self.writer.put_record(&records::index_key(index), &value)
    }
}

impl Transaction {
    pub fn create_index(&mut self) -> Result<TreeId> {
        let index = TreeId(self.new_id()?);
        let engine = self.shared.engine.clone();
        self.run(|work| work.adopt_index_file(index, IndexBuilder::new(&engine)?))?;
        Ok(index)
    }

    pub fn drop_index(&mut self, index: TreeId) -> Result<()> {
        self.run(|work| {
            work.release_index_file(index)?;
            work.writer.delete_record(&records::index_key(index))
        })
    }

    /// Swaps all the entries of an index for those that were built.
    pub fn replace_index(&mut self, index: TreeId, built: IndexBuilder) -> Result<()> {
        self.run(|work| {
            work.release_index_file(index)?;
            work.adopt_index_file(index, built)
        })
    }

    /// Returns false, and changes nothing, if the key exists.
    pub fn index_insert(&mut self, index: TreeId, key: &[u8], row: RowId) -> Result<bool> {
        self.run(|work| {
            let (txn, tree) = work.index(index)?;
            txn.insert(tree, key, encode_row_id(row, &mut [0; 8]))
        })
    }

    /// Returns whether the key existed.
    pub fn index_delete(&mut self, index: TreeId, key: &[u8]) -> Result<bool> {
        self.run(|work| {
            let (txn, tree) = work.index(index)?;
            Ok(txn.delete(tree, key)?.is_some())
        })
    }

    pub fn index_is_empty(&self, index: TreeId) -> Result<bool> {
        records::load_index(&self.shared.engine, index)?.is_empty()
    }

    /// Visits the entries in key order. `visit` must not use the store.
    pub fn index_scan(
        &self,
        index: TreeId,
        visit: &mut dyn FnMut(&[u8], RowId) -> ControlFlow<()>,
    ) -> Result<()> {
        let tree = records::load_index(&self.shared.engine, index)?;
        let mut outcome = Ok(());
        tree.scan(Bound::Unbounded, &mut |key, value| {
            let Some(row) = decode_row_id(value) else {
                outcome = Err(Error::corrupt(tree.path(), 0, "a value is not a row id"));
                return ControlFlow::Break(());
            };
            visit(key, row)
        })?;
        outcome
    }
}
