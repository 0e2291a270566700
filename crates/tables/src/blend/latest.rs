//! Finds rows by their join keys for a writer, which sees all that has committed and its own changes.
//!
//! It locks no table. The locks on join keys and groups keep what it finds from going stale.

use plaitdb_functions::{Error, SqlState};
use plaitdb_storage::{
    Direction, KeyRange, Keys, RowId, Snapshot, TableId, TableView, VECTOR_ROWS,
};

use crate::catalog::Catalog;
use crate::index::IndexKeys;
use crate::session::Step;
use crate::write::Writer;

pub(super) fn missing_index() -> Error {
    SqlState::DATA_CORRUPTED.error("an index that a blend needs is missing")
}

/// Ascending, and each once.
pub(super) fn key_set<'a>(keys: impl Iterator<Item = &'a [u8]>) -> Keys {
    let mut keys: Vec<_> = keys.collect();
    keys.sort_unstable();
    keys.dedup();
    keys.into_iter().collect()
}

impl IndexKeys {
    /// Those without a NULL.
    pub(super) fn all_comparable(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.values.len()).filter_map(|row| self.comparable(row))
    }
}

impl Writer<'_> {
    /// The rows that have one of `keys` in `columns`, and the view that has them. A few may be
    /// invisible in it. It stops soon after it has more than `most`.
    pub(super) fn rows_with_keys(
        &self,
        snapshot: Snapshot,
        table: TableId,
        columns: &[usize],
        keys: &Keys,
        most: usize,
    ) -> Step<(TableView, Vec<RowId>)> {
        let catalog = self
            .transaction
            .with_edits(Catalog::attached(snapshot.attachment().clone()));
        let index = catalog
            .table_by_id(table)
            .and_then(|table| table.index_on(columns))
            .ok_or_else(missing_index)?;
        let (view, mut found) = (snapshot.into_table(table)?, Vec::new());
        for key in keys.iter() {
            if index.is_unique() && index.columns.len() == columns.len() {
                found.extend(view.index_get(index.id(), key)?);
                continue;
            }
            let mut range = KeyRange::starting_with(key);
            while !range.is_empty() && found.len() <= most {
                let limit = most.saturating_add(1).min(VECTOR_ROWS);
                view.index_read(
                    index.id(),
                    &mut range,
                    Direction::Forward,
                    limit,
                    &mut |_, row| found.push(row),
                )?;
            }
        }
        Ok((view, found))
    }
}
