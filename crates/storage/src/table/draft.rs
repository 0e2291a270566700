//! A transaction's changes to one table.
//!
//! Heap rows change in place at once, each after its before-image has been recorded. Changes to
//! the layout stay in the draft, unseen, and reach the system tree when the transaction commits.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};

use super::extent::DeleteBits;
use super::{Content, Extent, Layout, heap_key, records};
use crate::snapshot::Timeline;
use crate::versions::Stamp;
use crate::{Engine, Error, NewFile, Result, RowId, TableId, TableSchema, Tree, Txn};

/// What a draft needs of its transaction.
pub(crate) struct Writer<'a> {
    pub(crate) txn: &'a mut Txn,
    pub(crate) engine: &'a Engine,
    pub(crate) timeline: &'a Timeline,
    pub(crate) stamp: &'a Stamp,
    /// How many ids a heap extent spans when it is full.
    pub(crate) extent_ids: u64,
}

impl Writer<'_> {
    pub(crate) fn put_record(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.txn.put(&self.engine.system_tree(), key, value)?;
        Ok(())
    }

    pub(crate) fn delete_record(&mut self, key: &[u8]) -> Result<()> {
        self.txn.delete(&self.engine.system_tree(), key)?;
        Ok(())
    }

    fn delete_records(&mut self, prefix: &[u8]) -> Result<()> {
        for (rest, _) in records::entries(&self.engine.system_tree(), prefix)? {
            self.delete_record(&[prefix, &rest].concat())?;
        }
        Ok(())
    }

    pub(crate) fn adopt_tree(&mut self, file: NewFile) -> Result<Tree> {
        let id = file.id();
        self.txn.adopt(vec![file])?;
        self.engine.tree(id)
    }

    fn empty_tree(&mut self) -> Result<Tree> {
        self.adopt_tree(self.engine.build_tree()?.finish()?)
    }
}

pub(crate) struct Draft {
    layout: Layout,
    /// Ids from here on are in no committed extent, so no snapshot looks at their rows.
    first_new_row: u64,
    /// The starts of extents whose records are out of date.
    unsaved_extents: BTreeSet<u64>,
    /// Likewise for blocks of delete bits.
    unsaved_blocks: BTreeSet<(u64, u32)>,
    /// The last extent's end stands for the next row id, until an extent is removed.
    unsaved_next_row: bool,
}

impl Draft {
    pub(crate) fn new(base: &Layout) -> Self {
        Self {
            layout: Layout {
                stats: OnceLock::new(),
                ..base.clone()
            },
            first_new_row: base.next_row.load(Ordering::Relaxed),
            unsaved_extents: BTreeSet::new(),
            unsaved_blocks: BTreeSet::new(),
            unsaved_next_row: false,
        }
    }

    pub(crate) fn create(
        writer: &mut Writer,
        table: TableId,
        schema: Arc<TableSchema>,
    ) -> Result<Self> {
        let layout = Layout::new(table, schema, writer.empty_tree()?);
        writer.put_record(&records::table_key(table), &records::table_value(&layout))?;
        Ok(Self::new(&layout))
    }

    pub(crate) fn layout(&self) -> &Layout {
        &self.layout
    }

    pub(crate) fn next_row(&self) -> RowId {
        RowId(self.layout.next_row.load(Ordering::Relaxed))
    }

    fn take_ids(&mut self, count: u64) -> Range<u64> {
        let start = self.layout.next_row.fetch_add(count, Ordering::Relaxed);
        start..start + count
    }

    pub(crate) fn insert(&mut self, writer: &mut Writer, row: &[u8]) -> Result<RowId> {
        let id = self.take_ids(1).start;
        if !writer.txn.insert(&self.layout.heap, &heap_key(id), row)? {
            let detail = format!("row {id} exists before its id was given out");
            return Err(Error::corrupt(self.layout.heap.path(), 0, detail));
        }
        let open = self.extent_open_for(id, writer.extent_ids);
        let start = open.map_or(id, |extent| extent.ids.start);
        match self.layout.extents.get_mut(start) {
            Some(extent) => extent.ids.end = id + 1,
            None => {
                let empty = Content::Heap { rows: 0, bytes: 0 };
                self.layout.extents.insert(Extent::new(id..id + 1, empty));
            }
        }
        self.count_heap_change(id, None, Some(row));
        Ok(RowId(id))
    }

    /// The last extent, if it may grow to take in a new id.
    fn extent_open_for(&self, id: u64, extent_ids: u64) -> Option<&Extent> {
        let last = self.layout.extents.last()?;
        let has_room = last.segment().is_none() && id - last.ids.start < extent_ids;
        // Growing across the place of a removed segment must not bring its stale rows back.
        let mut stale = self.layout.stale.iter();
        let crosses_stale = last.ids.end < id && stale.any(|ids| ids.start >= last.ids.end);
        (has_room && !crosses_stale).then_some(last)
    }

    /// Returns the row's id, which is new if the row was frozen.
    pub(crate) fn update(&mut self, writer: &mut Writer, id: RowId, row: &[u8]) -> Result<RowId> {
        if self.is_frozen(id)? {
            self.delete_frozen(writer, id)?;
            return self.insert(writer, row);
        }
        self.change_heap_row(writer, id, Some(row))?;
        Ok(id)
    }

    pub(crate) fn delete(&mut self, writer: &mut Writer, id: RowId) -> Result<()> {
        if self.is_frozen(id)? {
            self.delete_frozen(writer, id)
        } else {
            self.change_heap_row(writer, id, None)
        }
    }

    fn is_frozen(&self, id: RowId) -> Result<bool> {
        let extent = self.layout.extents.get(id.0);
        let extent = extent.ok_or_else(|| no_such_row(self.layout.table, id))?;
        Ok(extent.segment().is_some())
    }

    fn change_heap_row(
        &mut self,
        writer: &mut Writer,
        id: RowId,
        new: Option<&[u8]>,
    ) -> Result<()> {
        let (heap, key) = (&self.layout.heap, heap_key(id.0));
        let old = heap.get(&key)?;
        let old = old.ok_or_else(|| no_such_row(self.layout.table, id))?;
        if id.0 < self.first_new_row {
            let timeline = writer.timeline;
            timeline.keep_before_image(writer.stamp, heap.id(), id, &old)?;
        }
        match new {
            Some(row) => writer.txn.put(heap, &key, row)?,
            None => writer.txn.delete(heap, &key)?,
        };
        self.count_heap_change(id.0, Some(&old), new);
        Ok(())
    }

    fn count_heap_change(&mut self, id: u64, old: Option<&[u8]>, new: Option<&[u8]>) {
        let length = |row: Option<&[u8]>| row.map(|row| row.len() as u64);
        if let Some(extent) = self.layout.extents.get_mut(id)
            && let Content::Heap { rows, bytes } = &mut extent.content
        {
            extent.changes += 1;
            *rows = (*rows + u64::from(new.is_some())).saturating_sub(old.is_some().into());
            *bytes = (*bytes + length(new).unwrap_or(0)).saturating_sub(length(old).unwrap_or(0));
            if length(old) != length(new) {
                self.unsaved_extents.insert(extent.ids.start);
            }
        }
    }

    fn delete_frozen(&mut self, writer: &Writer, id: RowId) -> Result<()> {
        if let Some(extent) = self.layout.extents.get_mut(id.0)
            && let Content::Frozen { file, deleted } = &mut extent.content
            && let segment = file.open(writer.engine, &self.layout.schema)?
            && let Some(position) = segment.position_of((id.0 - extent.ids.start) as u32)?
            && deleted.set(position)
        {
            extent.changes += 1;
            let block = position / DeleteBits::BLOCK_ROWS;
            self.unsaved_blocks.insert((extent.ids.start, block));
            if deleted.count() == file.rows {
                self.unsaved_extents.insert(extent.ids.start);
            }
            return Ok(());
        }
        Err(no_such_row(self.layout.table, id))
    }

    /// Gives the next ids to a segment of consecutive `rows`, and returns the first.
    pub(crate) fn append_segment(&mut self, rows: u32, segment: Content) -> RowId {
        let ids = self.take_ids(rows.into());
        self.add_segment(Extent::new(ids.clone(), segment));
        RowId(ids.start)
    }

    fn add_segment(&mut self, extent: Extent) {
        self.unsaved_extents.insert(extent.ids.start);
        self.layout.extents.insert(extent);
        self.layout.column_stats = Arc::default();
    }

    /// Replaces adjacent extents by a segment that has their live rows.
    pub(crate) fn replace_extents(
        &mut self,
        writer: &mut Writer,
        old: &[Extent],
        content: Content,
    ) -> Result<()> {
        for extent in old {
            self.remove_extent(writer, extent.ids.start)?;
            if extent.segment().is_none() {
                let key = records::stale_key(self.layout.table, extent.ids.start);
                writer.put_record(&key, &records::words(&[extent.ids.end]))?;
                Arc::make_mut(&mut self.layout.stale).push(extent.ids.clone());
            }
        }
        if let (Some(first), Some(last)) = (old.first(), old.last()) {
            self.add_segment(Extent {
                ids: first.ids.start..last.ids.end,
                // The new extent starts where the first did, and must not be mistaken for it.
                changes: first.changes + 1,
                content,
            });
        }
        Ok(())
    }

    fn remove_extent(&mut self, writer: &mut Writer, start: u64) -> Result<()> {
        let table = self.layout.table;
        let extent = self.layout.extents.remove(start);
        if let Some(segment) = extent.as_ref().and_then(Extent::segment) {
            writer.txn.release(segment.file.id())?;
            writer.delete_records(&records::delete_bits_prefix(table, start))?;
            self.layout.column_stats = Arc::default();
        }
        self.unsaved_next_row = true;
        writer.delete_record(&records::extent_key(table, start))
    }

    fn remove_all_extents(&mut self, writer: &mut Writer) -> Result<()> {
        let starts: Vec<_> = self.layout.extents.iter().map(|e| e.ids.start).collect();
        starts
            .into_iter()
            .try_for_each(|start| self.remove_extent(writer, start))
    }

    /// Frees the heap pages of a stale range. No snapshot may still read them.
    pub(crate) fn purge(&mut self, writer: &mut Writer, ids: &Range<u64>) -> Result<()> {
        let (start, end) = (heap_key(ids.start), heap_key(ids.end));
        self.layout.heap.purge(&start, &end)?;
        Arc::make_mut(&mut self.layout.stale).retain(|other| other != ids);
        writer.delete_record(&records::stale_key(self.layout.table, ids.start))
    }

    /// Swaps the heap file for one that has exactly the rows of the heap extents.
    pub(crate) fn replace_heap(&mut self, writer: &mut Writer, heap: Tree) -> Result<()> {
        let table = self.layout.table;
        writer.txn.release(self.layout.heap.id())?;
        self.layout.heap = heap;
        for ids in std::mem::take(&mut self.layout.stale).iter() {
            writer.delete_record(&records::stale_key(table, ids.start))?;
        }
        let value = records::table_value(&self.layout);
        writer.put_record(&records::table_key(table), &value)
    }

    /// Returns how many rows there were.
    pub(crate) fn truncate(&mut self, writer: &mut Writer) -> Result<u64> {
        let rows = self.layout.extents.iter().map(Extent::live_rows).sum();
        self.remove_all_extents(writer)?;
        let heap = writer.empty_tree()?;
        self.replace_heap(writer, heap)?;
        Ok(rows)
    }

    pub(crate) fn drop_table(&mut self, writer: &mut Writer) -> Result<()> {
        self.remove_all_extents(writer)?;
        writer.txn.release(self.layout.heap.id())?;
        writer.delete_records(&records::parts_prefix(self.layout.table))?;
        writer.delete_record(&records::table_key(self.layout.table))
    }

    /// Brings the table's records up to date, and returns the layout that they describe. Extents
    /// without a live row are removed.
    pub(crate) fn save(mut self, writer: &mut Writer) -> Result<Layout> {
        let table = self.layout.table;
        for start in std::mem::take(&mut self.unsaved_extents) {
            match self.layout.extents.get(start) {
                Some(extent) if extent.live_rows() == 0 => {
                    self.remove_extent(writer, start)?;
                }
                Some(extent) => {
                    let key = records::extent_key(table, extent.ids.start);
                    writer.put_record(&key, &records::extent_value(extent))?;
                }
                None => {}
            }
        }
        for &(start, block) in &self.unsaved_blocks {
            if let Some(extent) = self.layout.extents.get(start)
                && let Content::Frozen { deleted, .. } = &extent.content
                && let Some(bits) = deleted.block(block)
            {
                writer.put_record(&records::delete_bits_key(table, start, block), bits)?;
            }
        }
        if self.unsaved_next_row {
            let value = records::words(&[self.next_row().0]);
            writer.put_record(&records::next_row_key(table), &value)?;
        }
        Ok(self.layout)
    }
}

fn no_such_row(table: TableId, id: RowId) -> Error {
    Error::InvalidInput(format!("table {} has no row {}", table.0, id.0))
}
