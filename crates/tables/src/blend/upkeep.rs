//! Notes which rows a statement changes, and at its end finds the groups that they concern.
//!
//! Whoever changes rows with some join key locks that key, and whoever copies them shares the lock.
//! So one of the two sees the other's commit, whether or not such rows existed before.

use std::collections::BTreeMap;
use std::sync::Arc;

use plaitdb_storage::{
    KeyRange, KeySorter, Keys, LockMode, LockTarget, RowId, TableId, VECTOR_ROWS,
};

use super::latest::key_set;
use super::layout::mark_key;
use crate::catalog::{Blend, TableDefinition};
use crate::index::IndexKeys;
use crate::session::Step;
use crate::write::Writer;

/// Building costs about this many times less for each row than a change does.
const BUILD_ADVANTAGE: u64 = 16;
const FEWEST_CHANGES_TO_REBUILD: u64 = 4096;
/// Changes are applied in lots of this size, in any order: each leaves its rows as they are now.
const CHANGES_AT_ONCE: usize = 1 << 16;

pub(crate) struct BlendChanges {
    /// A node and a join key, with a row that has or had it.
    rows: KeySorter,
    is_table_emptied: bool,
}

/// For each group, the changed rows and their nodes.
#[derive(Default)]
struct Lot {
    groups: BTreeMap<Vec<u8>, Vec<(usize, RowId)>>,
    size: usize,
}

impl Writer<'_> {
    fn changes_of(&mut self, blend: &Blend) -> &mut BlendChanges {
        let tables = self.tables();
        let new = || BlendChanges {
            rows: tables.store().sorter(tables.limits.memory_bytes / 8),
            is_table_emptied: false,
        };
        self.pending.blends.entry(blend.id()).or_insert_with(new)
    }

    /// To be called before rows change or go, and after they change or come. Only the `assigned`
    /// columns can differ, if they are given. Returns whether the table has blends.
    pub(crate) fn note_for_blends(
        &mut self,
        table: &TableDefinition,
        ids: impl Iterator<Item = RowId> + Clone,
        assigned: Option<&[usize]>,
    ) -> Step<bool> {
        let (catalog, mut has_blends) = (self.catalog(), false);
        for blend in catalog.blends_with(table.id()) {
            has_blends = true;
            for (number, node) in blend.nodes_of(table.id()) {
                if assigned
                    .is_some_and(|assigned| !assigned.iter().any(|column| node.copies(*column)))
                {
                    continue;
                }
                let mut ids = ids.clone().peekable();
                while ids.peek().is_some() {
                    let some: Vec<_> = ids.by_ref().take(VECTOR_ROWS).collect();
                    let rows = self.latest(table.id())?.fetch(&some, &node.columns)?;
                    let (values, mut keys, mut numbers) =
                        (IndexKeys::of(&rows.columns)?, Keys::default(), Vec::new());
                    for (key, id) in rows
                        .ids
                        .iter()
                        .enumerate()
                        .filter_map(|(row, id)| Some((values.comparable(row)?, id)))
                    {
                        keys.push(&mark_key(number, key));
                        numbers.push(id.0);
                    }
                    self.changes_of(blend).rows.push(&keys, &numbers)?;
                }
            }
        }
        Ok(has_blends)
    }

    pub(crate) fn note_emptied_for_blends(&mut self, table: TableId) {
        self.catalog()
            .blends_with(table)
            .for_each(|blend| self.changes_of(blend).is_table_emptied = true);
    }

    /// All keys must be in their indexes.
    pub(crate) fn update_blends(&mut self) -> Step<()> {
        for (id, changes) in std::mem::take(&mut self.pending.blends) {
            let Some(blend) = self.catalog().blend_by_id(id).cloned() else {
                continue;
            };
            self.lock(LockTarget::Table(id), LockMode::INTENTION_EXCLUSIVE)?;
            drop(blend.uncopied(&self.latest(id)?)?);
            if changes.is_table_emptied || self.is_better_rebuilt(&blend, changes.rows.len())? {
                self.lock_whole_blend(&blend)?;
                let built = self.build_blend(&blend)?;
                self.work.storage.replace_index(id, blend.tree(), built)?;
            } else {
                self.apply_changes(&blend, changes.rows)?;
            }
        }
        Ok(())
    }

    /// Keeps out every writer of its tables, and every reader that locks.
    pub(crate) fn lock_whole_blend(&self, blend: &Blend) -> Step<()> {
        blend
            .tables()
            .into_iter()
            .try_for_each(|table| self.lock(LockTarget::Table(table), LockMode::SHARED))?;
        self.lock(LockTarget::Table(blend.id()), LockMode::EXCLUSIVE)
    }

    /// Only if nobody else is writing. It locks the blend if so.
    fn is_better_rebuilt(&self, blend: &Blend, changes: u64) -> Step<bool> {
        if changes < FEWEST_CHANGES_TO_REBUILD {
            return Ok(false);
        }
        let mut rows = self
            .latest(blend.id())?
            .index_estimate(blend.tree(), &KeyRange::default())?;
        for table in blend.tables() {
            rows += self.latest(table)?.stats()?.rows;
        }
        let is_free = |table, mode| {
            self.transaction
                .locker
                .try_lock(LockTarget::Table(table), mode)
        };
        Ok(changes * BUILD_ADVANTAGE >= rows
            && blend
                .tables()
                .into_iter()
                .all(|table| is_free(table, LockMode::SHARED))
            && is_free(blend.id(), LockMode::EXCLUSIVE))
    }

    fn apply_changes(&mut self, blend: &Arc<Blend>, changes: KeySorter) -> Step<()> {
        let (mut sorted, mut lot) = (changes.finish()?, Lot::default());
        let (mut current, mut groups) = (Vec::new(), Keys::default());
        while let Some((key, row)) = sorted.next()? {
            let node = usize::from(key[1]);
            if key != current {
                // A group whose way to deeper rows this statement has changed must be locked before
                // they are followed back, or another writer could give it a way that is not seen.
                if blend.nodes()[node].parent.is_some() && current.get(1) != key.get(1) {
                    self.apply_lot(blend, std::mem::take(&mut lot))?;
                }
                key.clone_into(&mut current);
                groups = self.groups_with(blend, node, &key[2..])?;
            }
            for group in groups.iter() {
                lot.groups
                    .entry(group.to_vec())
                    .or_default()
                    .push((node, RowId(row)));
            }
            lot.size += groups.len();
            if lot.size >= CHANGES_AT_ONCE {
                self.apply_lot(blend, std::mem::take(&mut lot))?;
            }
        }
        self.apply_lot(blend, lot)
    }

    fn apply_lot(&mut self, blend: &Blend, lot: Lot) -> Step<()> {
        for (group, mut rows) in lot.groups {
            self.statement.control.check()?;
            rows.sort_unstable();
            rows.dedup();
            self.refresh_group(blend, &group, &rows)?;
        }
        Ok(())
    }

    /// The groups that reach a node's rows with this join key. If they are too many, it marks the
    /// rows as not copied, which leaves none.
    fn groups_with(&mut self, blend: &Blend, number: usize, key: &[u8]) -> Step<Keys> {
        let (mut node, mut keys) = (&blend.nodes()[number], [key].into_iter().collect::<Keys>());
        if node.parent.is_none() {
            return Ok(keys);
        }
        if blend.is_marked(&self.latest(blend.id())?, number, key)? {
            return Ok(Keys::default());
        }
        let (mark, most) = (mark_key(number, key), blend.options().max_copies);
        self.lock(blend.lock_on(&mark), LockMode::EXCLUSIVE)?;
        // No group can come to reach the key now, but one can change its way there between two steps.
        let snapshot = self.work.storage.latest();
        while let Some(parent) = node.parent.map(|parent| &blend.nodes()[parent]) {
            let (view, rows) = self.rows_with_keys(
                snapshot.clone(),
                parent.table(),
                &node.parent_columns,
                &keys,
                most,
            )?;
            if rows.len() > most {
                self.lock(blend.lock_on_marks(), LockMode::EXCLUSIVE)?;
                blend.note_uncopied(number, key);
                self.work
                    .storage
                    .entry_put(blend.id(), blend.tree(), &mark, &[])?;
                return Ok(Keys::default());
            }
            keys = key_set(
                IndexKeys::of(&view.fetch(&rows, &parent.columns)?.columns)?.all_comparable(),
            );
            node = parent;
        }
        Ok(keys)
    }
}
