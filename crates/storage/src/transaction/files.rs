//! Changing which files a table has: creating, altering and dropping it, its indexes, and loads.
//!
//! All but adding segments and the swaps of maintenance need the table locked exclusively.

use std::ops::Range;
use std::sync::Arc;

use super::Transaction;
use crate::table::{Draft, Extent, Heap, Layout, records};
use crate::versions::VersionedTree;
use crate::{
    Engine, Error, IndexBuilder, LockMode, LockTarget, NewFile, PendingSegment, Result, RowId,
    TableId, TableSchema, Tree, TreeId,
};

impl Transaction {
    /// The new table is locked exclusively.
    pub fn create_table(&mut self, schema: Arc<TableSchema>) -> Result<TableId> {
        let table = self.run(|own| own.shared.new_id().map(TableId))?;
        self.create_table_as(table, schema).map(|()| table)
    }

    /// For a store whose ids are all given out by another.
    pub fn create_table_as(&mut self, table: TableId, schema: Arc<TableSchema>) -> Result<()> {
        self.run(|own| {
            own.locker
                .lock(LockTarget::Table(table), LockMode::EXCLUSIVE)?;
            own.shared.timeline.note_new(table);
            let heap = Arc::new(Heap::new(own.empty_tree()?, 0, 0));
            own.save(Layout::new(table, schema, heap))
        })
    }

    /// The table's files are deleted once no snapshot can see them.
    pub fn drop_table(&mut self, table: TableId) -> Result<()> {
        self.alter(table, |own, layout| {
            own.release_rows(layout)?;
            for (index, entries) in std::mem::take(&mut layout.indexes) {
                own.release_index(table, index, &entries)?;
            }
            Ok(())
        })?;
        self.run(|own| own.delete_record(&records::table_key(table)))?;
        self.set_draft(table, Draft::Dropped);
        Ok(())
    }

    /// Removes all rows and all entries of the table's indexes.
    pub fn truncate_table(&mut self, table: TableId) -> Result<()> {
        self.alter(table, |own, layout| {
            own.release_rows(layout)?;
            layout.heap = Arc::new(Heap::new(own.empty_tree()?, layout.heap.next_id(), 0));
            for (index, entries) in &mut layout.indexes {
                own.release_index(table, *index, entries)?;
                let empty = own.shared.engine.build_tree()?.finish()?;
                *entries = Arc::new(VersionedTree::new(own.adopt_index(table, *index, empty)?));
            }
            Ok(())
        })
    }

    /// `change` adds or drops columns. No row is rewritten.
    pub fn change_schema(
        &mut self,
        table: TableId,
        change: impl FnOnce(&TableSchema) -> Result<TableSchema>,
    ) -> Result<()> {
        self.alter(table, |_, layout| {
            layout.schema = Arc::new(change(&layout.schema)?);
            layout.extents = layout.extents.iter().map(|e| e.unopened()).collect();
            Ok(())
        })
    }

    /// Adds an index that has the entries that were built.
    pub fn create_index(&mut self, table: TableId, built: IndexBuilder) -> Result<TreeId> {
        let index = self.run(|own| own.shared.new_id().map(TreeId))?;
        self.create_index_as(table, index, built).map(|()| index)
    }

    /// For a store whose ids are all given out by another.
    pub fn create_index_as(
        &mut self,
        table: TableId,
        index: TreeId,
        built: IndexBuilder,
    ) -> Result<()> {
        self.alter(table, |own, layout| {
            let tree = own.adopt_index(table, index, built.finish(&own.shared.engine)?)?;
            (layout.indexes).push((index, Arc::new(VersionedTree::new(tree))));
            Ok(())
        })
    }

    pub fn drop_index(&mut self, table: TableId, index: TreeId) -> Result<()> {
        self.alter(table, |own, layout| {
            own.release_index(table, index, layout.index(index)?)?;
            layout.indexes.retain(|(other, _)| *other != index);
            Ok(())
        })
    }

    /// Swaps all the entries of an index for those that were built.
    pub fn replace_index(
        &mut self,
        table: TableId,
        index: TreeId,
        built: IndexBuilder,
    ) -> Result<()> {
        self.alter(table, |own, layout| {
            own.release_index(table, index, layout.index(index)?)?;
            let tree = own.adopt_index(table, index, built.finish(&own.shared.engine)?)?;
            let replaced = layout.indexes.iter_mut().find(|(other, _)| *other == index);
            if let Some((_, entries)) = replaced {
                *entries = Arc::new(VersionedTree::new(tree));
            }
            Ok(())
        })
    }

    /// Adds whole segments to a table, beside other writers. Their rows get ids now,
    /// consecutively and in this order. Returns the first id of each.
    pub fn adopt_segments(
        &mut self,
        table: TableId,
        segments: Vec<PendingSegment>,
    ) -> Result<Vec<RowId>> {
        self.run(|own| {
            let layout = own.layout(table, LockMode::INTENTION_EXCLUSIVE)?;
            own.note_written(&layout);
            own.txn()?;
            let rows = segments.iter().map(|segment| u64::from(segment.rows)).sum();
            let mut next = layout.heap.reserve_ids(rows, &own.author.stamp).start;
            let mut placed = Vec::new();
            for segment in segments {
                let ids = next..next + u64::from(segment.rows);
                next = ids.end;
                placed.push((ids, segment));
            }
            let mut added = own.adopt_extents(&layout, placed)?;
            let first_ids = added.iter().map(|extent| RowId(extent.ids.start)).collect();
            let removed = 0..0;
            let draft = match own.drafts.as_ref().and_then(|drafts| drafts.get(&table)) {
                Some(Draft::Whole(_)) => {
                    Draft::Whole(Draft::Edited { removed, added }.apply(table, || Ok(layout))?)
                }
                Some(Draft::Edited { added: earlier, .. }) => {
                    added.extend(earlier.iter().cloned());
                    Draft::Edited { removed, added }
                }
                _ => Draft::Edited { removed, added },
            };
            own.set_draft(table, draft);
            Ok(first_ids)
        })
    }

    /// Replaces the extents within `ids` by segments with the same rows. It must be the
    /// transaction's only change.
    pub(crate) fn replace_extents(
        &mut self,
        layout: &Layout,
        ids: Range<u64>,
        segments: Vec<(Range<u64>, PendingSegment)>,
    ) -> Result<()> {
        self.run(|own| {
            own.txn()?;
            for extent in layout.extents.iter().filter(|e| ids.contains(&e.ids.start)) {
                own.release_extent(layout.table, extent)?;
            }
            let added = own.adopt_extents(layout, segments)?;
            own.set_draft(
                layout.table,
                Draft::Edited {
                    removed: ids,
                    added,
                },
            );
            Ok(())
        })
    }

    /// Swaps the file of the heap, or of an index, for one with the same entries, and commits.
    pub(crate) fn commit_new_file(
        mut self,
        layout: &Layout,
        index: Option<TreeId>,
        file: NewFile,
    ) -> Result<()> {
        let (table, heap) = (layout.table, &layout.heap.rows);
        let entries = index.map_or(Ok(heap), |index| layout.index(index).map(|tree| &**tree))?;
        let tree = self.run(|own| {
            let old = entries.tree().id();
            own.txn()?.release(old)?;
            let Some(index) = index else {
                let tree = own.adopt_tree(file)?;
                let value = records::table_value(tree.id(), &layout.schema);
                return own
                    .put_record(&records::table_key(table), &value)
                    .map(|()| tree);
            };
            own.adopt_index(table, index, file)
        })?;
        let mut old = None;
        self.finish(None, || old = Some(entries.swap(tree)))
    }

    fn alter<T>(
        &mut self,
        table: TableId,
        change: impl FnOnce(&mut Self, &mut Layout) -> Result<T>,
    ) -> Result<T> {
        self.run(|own| {
            let mut layout = own.layout(table, LockMode::EXCLUSIVE)?.successor();
            own.note_written(&layout);
            let result = change(own, &mut layout)?;
            own.save(layout).map(|()| result)
        })
    }

    fn save(&mut self, layout: Layout) -> Result<()> {
        let value = records::table_value(layout.heap.rows.tree().id(), &layout.schema);
        self.put_record(&records::table_key(layout.table), &value)?;
        self.note_written(&layout);
        self.set_draft(layout.table, Draft::Whole(Arc::new(layout)));
        Ok(())
    }

    fn set_draft(&mut self, table: TableId, draft: Draft) {
        self.open.retain(|open| open.layout.table != table);
        Arc::make_mut(self.drafts.get_or_insert_default()).insert(table, draft);
    }

    fn adopt_tree(&mut self, file: NewFile) -> Result<Tree> {
        let id = file.id();
        self.txn()?.adopt(vec![file])?;
        self.shared.engine.tree(id)
    }

    fn empty_tree(&mut self) -> Result<Tree> {
        self.adopt_tree(self.shared.engine.build_tree()?.finish()?)
    }

    fn adopt_index(&mut self, table: TableId, index: TreeId, file: NewFile) -> Result<Tree> {
        let tree = self.adopt_tree(file)?;
        let value = records::words(&[tree.id().0]);
        self.put_record(&records::index_key(table, index), &value)?;
        Ok(tree)
    }

    fn adopt_extents(
        &mut self,
        layout: &Layout,
        segments: Vec<(Range<u64>, PendingSegment)>,
    ) -> Result<Vec<Arc<Extent>>> {
        let (mut files, mut sizes) = (Vec::new(), Vec::new());
        for (ids, segment) in segments {
            ensure_same_store(&self.shared.engine, &segment.engine)?;
            if segment.schema != layout.schema {
                return Err(Error::InvalidInput(
                    "a segment was written for other columns than the table has".to_owned(),
                ));
            }
            sizes.push((ids, segment.file.id(), segment.rows, segment.bytes));
            files.push(segment.file);
        }
        self.txn()?.adopt(files)?;
        let mut extents = Vec::new();
        for (ids, file, rows, bytes) in sizes {
            let extent = Extent::new(ids, self.shared.engine.file(file)?, rows, bytes);
            let key = records::extent_key(layout.table, &extent);
            self.put_record(&key, &records::extent_value(&extent))?;
            extents.push(extent);
        }
        Ok(extents)
    }

    fn release_extent(&mut self, table: TableId, extent: &Extent) -> Result<()> {
        self.txn()?.release(extent.file.id())?;
        self.delete_record(&records::extent_key(table, extent))
    }

    fn release_rows(&mut self, layout: &mut Layout) -> Result<()> {
        for extent in std::mem::take(&mut layout.extents) {
            self.release_extent(layout.table, &extent)?;
        }
        let heap = layout.heap.rows.tree().id();
        self.txn()?.release(heap)
    }

    fn release_index(
        &mut self,
        table: TableId,
        index: TreeId,
        entries: &VersionedTree,
    ) -> Result<()> {
        let file = entries.tree().id();
        self.txn()?.release(file)?;
        self.delete_record(&records::index_key(table, index))
    }
}

impl IndexBuilder {
    fn finish(self, adopter: &Engine) -> Result<NewFile> {
        ensure_same_store(adopter, &self.engine)?;
        self.tree.finish()
    }
}

fn ensure_same_store(engine: &Engine, maker: &Engine) -> Result<()> {
    if std::ptr::eq(engine, maker) {
        return Ok(());
    }
    Err(Error::InvalidInput(
        "a file can be adopted only by the store that wrote it".to_owned(),
    ))
}
