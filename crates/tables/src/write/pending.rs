//! What a statement's writes leave for its end. Keys wait in sorters, which spill to disk.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, OnceLock};

use datafusion::arrow::array::ArrayRef;
use plaitdb_functions::Error;
use plaitdb_storage::{KeySorter, RowId, TableId, TreeId};

use crate::blend::BlendChanges;
use crate::catalog::{IndexDefinition, TableDefinition};
use crate::index::{EntrySorter, IndexKeys, RowPlace};
use crate::maps::PendingMaps;
use crate::tables::Tables;

#[derive(Default)]
pub(crate) struct Pending {
    pub(super) written: Vec<Written>,
    /// Keys whose referrers are to be changed.
    pub(super) cascading: Vec<Removed>,
    /// Keys that must have no referrers.
    pub(super) restricted: Vec<Removed>,
    /// A bit for each row that the statement has changed, since it changes none twice.
    changed: BTreeMap<(TableId, u64), u64>,
    /// Those that have something left to do.
    pub(super) workers: BTreeSet<usize>,
    /// Whether a replicated table has been written to.
    pub(super) has_copies: bool,
    pub(crate) maps: Vec<PendingMaps>,
    pub(crate) blends: BTreeMap<TableId, BlendChanges>,
}

impl Pending {
    pub(crate) fn is_empty(&self) -> bool {
        self.written.is_empty()
            && self.cascading.is_empty()
            && self.restricted.is_empty()
            && self.workers.is_empty()
            && self.blends.is_empty()
            && self.maps.is_empty()
    }

    /// Whether workers can do all that is left in one step, each alone.
    pub(super) fn is_only_for_workers(&self) -> bool {
        let mut sorters = self
            .written
            .iter()
            .flat_map(|written| written.keys.iter().chain(&written.references));
        !self.workers.is_empty()
            && self.cascading.is_empty()
            && self.restricted.is_empty()
            && sorters.all(|sorter| sorter.get().is_none())
    }

    /// Returns false if the row had been noted before.
    pub(super) fn note_changed(&mut self, table: TableId, row: RowId) -> bool {
        let (word, bit) = (
            self.changed.entry((table, row.0 / 64)).or_default(),
            1 << (row.0 % 64),
        );
        let is_new = *word & bit == 0;
        *word |= bit;
        is_new
    }

    pub(super) fn has_changed(&self, table: TableId, row: RowId) -> bool {
        (self.changed.get(&(table, row.0 / 64))).is_some_and(|word| word >> (row.0 % 64) & 1 == 1)
    }

    pub(super) fn written_to(
        &mut self,
        tables: &Arc<Tables>,
        table: &Arc<TableDefinition>,
    ) -> &Written {
        let is_same =
            |known: &Written| Arc::ptr_eq(&known.table, table) && known.first_ids.is_empty();
        let position = self.written.iter().position(is_same).unwrap_or_else(|| {
            self.written.push(Written::new(tables, table));
            self.written.len() - 1
        });
        &self.written[position]
    }
}

/// Bits of a loaded row's place that give its position in its segment.
pub(super) const OFFSET_BITS: u32 = plaitdb_storage::SEGMENT_ROWS.ilog2();

/// The new keys of some rows of one table. Threads may share it.
pub(super) struct Written {
    tables: Arc<Tables>,
    pub(super) table: Arc<TableDefinition>,
    /// For each index.
    pub(super) keys: Vec<OnceLock<EntrySorter>>,
    /// For each foreign key.
    pub(super) references: Vec<OnceLock<EntrySorter>>,
    /// Each loaded segment's number and first row, in order.
    pub(super) first_ids: Arc<[(u64, RowId)]>,
}

impl Written {
    pub(super) fn new(tables: &Arc<Tables>, table: &Arc<TableDefinition>) -> Self {
        Self {
            tables: tables.clone(),
            table: table.clone(),
            keys: table.indexes().iter().map(|_| OnceLock::new()).collect(),
            references: table
                .foreign_keys()
                .iter()
                .map(|_| OnceLock::new())
                .collect(),
            first_ids: Arc::default(),
        }
    }

    fn sorter<'a>(&self, slot: &'a OnceLock<EntrySorter>) -> &'a EntrySorter {
        let share = self.tables.limits.memory_bytes / 2 / (self.keys.len() + self.references.len());
        slot.get_or_init(|| EntrySorter::new(self.tables.store(), share))
    }

    pub(super) fn add_keys(
        &self,
        index: usize,
        keys: &IndexKeys,
        rows: impl Iterator<Item = (usize, RowPlace)>,
    ) -> Result<(), Error> {
        if !self.table.tracks_index(&self.table.indexes()[index]) {
            return Ok(());
        }
        // A coordinator only looks for duplicates, and a key with a NULL has none.
        let rows =
            rows.filter(|(row, _)| !self.table.is_spread() || keys.comparable(*row).is_some());
        self.sorter(&self.keys[index])
            .push(&self.table.indexes()[index], keys, rows)
    }

    /// A key with a NULL refers to nothing.
    pub(super) fn add_references(
        &self,
        key: usize,
        keys: &IndexKeys,
        rows: impl Iterator<Item = (usize, RowPlace)>,
    ) -> Result<(), Error> {
        let rows = rows.filter(|(row, _)| keys.comparable(*row).is_some());
        let as_index = IndexDefinition::over(&self.table.foreign_keys()[key]);
        self.sorter(&self.references[key])
            .push(&as_index, keys, rows)
    }

    /// Adds all keys of new rows.
    pub(super) fn add_rows(
        &self,
        rows: &[ArrayRef],
        count: usize,
        place: impl Fn(u64) -> RowPlace,
    ) -> Result<(), Error> {
        let places = || (0..count).map(|row| (row, place(row as u64)));
        for (position, index) in self
            .table
            .indexes()
            .iter()
            .enumerate()
            .filter(|(_, index)| self.table.tracks_index(index))
        {
            self.add_keys(
                position,
                &self.table.keys_of_rows(&self.tables, index, rows)?,
                places(),
            )?;
        }
        for (position, key) in self
            .table
            .foreign_keys()
            .iter()
            .enumerate()
            .filter(|(_, key)| self.table.tracks_key(key))
        {
            self.add_references(position, &IndexKeys::of_rows(rows, &key.columns)?, places())?;
        }
        Ok(())
    }
}

/// The id that a row in a loaded segment has got.
pub(super) fn loaded_id(first_ids: &[(u64, RowId)], place: u64) -> RowId {
    let segment = first_ids.partition_point(|(number, _)| *number < place >> OFFSET_BITS);
    RowId(first_ids[segment].1.0 + place % (1 << OFFSET_BITS))
}

/// Keys that have left an index to which foreign keys refer, each with the row that had it.
pub(super) struct Removed {
    pub(super) table: Arc<TableDefinition>,
    pub(super) index: TreeId,
    pub(super) cause: Removal,
    pub(super) cascades: bool,
    pub(super) keys: KeySorter,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Removal {
    Delete,
    Update,
}
