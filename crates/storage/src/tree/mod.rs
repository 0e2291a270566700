//! The B+tree: byte-string keys and values, one tree to a file.
//!
//! Writers to a tree take turns, one key at a time. A change to one leaf holds only that leaf's
//! latch. A change to several pages also holds the *structure* lock, which readers share while
//! they go down to a leaf and read it. Leaves are not linked: a scan goes down again for each, so
//! it holds nothing for long and nothing that it remembers can go stale.
//!
//! Trees know nothing of isolation. Reads see the latest bytes, committed or not.

mod build;
mod holds;
mod overflow;
mod range;
mod structure;
mod verify;
mod write;

#[cfg(test)]
mod tests;

use std::ops::{Bound, ControlFlow};
use std::path::Path;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use smallvec::SmallVec;

pub(crate) use build::{TreeBuilder, write_empty_tree};
pub use range::Direction;
pub(crate) use range::prefix_end;
pub(crate) use write::{Observer, Outcome, Request};

use crate::engine::{Core, OwnedFile};
use crate::log::{Lsn, Record};
use crate::page::{Meta, PAGE_BYTES, Page, PageId, PageKind};
use crate::pool::{Frame, PageFile};
use crate::{FileId, Result};
use write::WriterState;

/// No sound tree is this deep, so a longer path is a cycle.
const MAX_DEPTH: usize = 64;
const OUT_OF_ORDER: &str = "the keys that lead to the page are out of order";

/// Sees a key and its value, and says whether the scan goes on.
type Visitor<'a> = dyn FnMut(&[u8], &[u8]) -> ControlFlow<()> + 'a;

type KeyBuffer = SmallVec<[u8; 64]>;

/// A handle on a tree, which keeps its file from being deleted.
#[derive(Clone)]
pub(crate) struct Tree(Arc<Shared>);

struct Shared {
    owned: OwnedFile,
    file: Arc<PageFile>,
    writer: Mutex<WriterState>,
    structure: RwLock<()>,
}

impl Tree {
    /// There must be only one tree for each file.
    pub(crate) fn new(owned: OwnedFile) -> Self {
        let file = PageFile::new(owned.core().disk.clone(), owned.id(), owned.name());
        Self(Arc::new(Shared {
            owned,
            file: Arc::new(file),
            writer: Mutex::default(),
            structure: RwLock::default(),
        }))
    }

    pub(crate) fn id(&self) -> FileId {
        self.0.file.id
    }

    pub(crate) fn path(&self) -> &Arc<Path> {
        self.0.file.path()
    }

    pub(crate) fn owned_file(&self) -> &OwnedFile {
        &self.0.owned
    }

    pub(crate) fn page_file(&self) -> &Arc<PageFile> {
        &self.0.file
    }

    pub(crate) fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.read(key, <[u8]>::to_vec)
    }

    /// Shows a key's value to `read`, which runs under the leaf's latch.
    pub(crate) fn read<T>(&self, key: &[u8], read: impl FnOnce(&[u8]) -> T) -> Result<Option<T>> {
        self.core().health.check_open()?;
        let _structure = self.0.structure.read();
        let leaf = self.descend(|_, node| node.child_index(key))?;
        let page = leaf.read();
        let value = page.search(key).ok().and_then(|slot| page.cell(slot).value);
        Ok(match value {
            Some(value) if value.spilled => Some(read(&self.whole_value(value)?)),
            value => value.map(|value| read(value.bytes)),
        })
    }

    /// Like [`scan_below`](Self::scan_below), for the keys that start with `prefix`.
    pub(crate) fn scan_prefix(&self, prefix: &[u8], visit: &mut Visitor) -> Result<()> {
        let end = prefix_end(prefix);
        self.scan_below(Bound::Included(prefix), end.as_deref(), visit)
    }

    /// Visits the keys below `end` and their values in ascending order. `visit` runs under a leaf's
    /// latch, so it must not call into any tree or wait for a thread that does.
    pub(crate) fn scan_below(
        &self,
        from: Bound<&[u8]>,
        end: Option<&[u8]>,
        visit: &mut Visitor,
    ) -> Result<()> {
        let mut next = match from {
            Bound::Included(key) => Some(KeyBuffer::from_slice(key)),
            Bound::Excluded(key) => Some(key.iter().copied().chain([0]).collect()),
            Bound::Unbounded => Some(KeyBuffer::new()),
        };
        let mut key = Vec::with_capacity(64);
        while let Some(start) = next.filter(|next| end.is_none_or(|end| &next[..] < end)) {
            self.core().health.check_open()?;
            let _structure = self.0.structure.read();
            let leaf;
            (leaf, next) = self.leaf_and_successor(&start)?;
            let page = leaf.read();
            let first = page.search(&start).unwrap_or_else(|slot| slot);
            for slot in first..end.map_or(page.count(), |end| page.position_from(first, end)) {
                if self.visit_cell(&page, slot, &mut key, visit)?.is_break() {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// Passes over a ghost. `key` is only a buffer.
    #[inline]
    fn visit_cell(
        &self,
        page: &Page,
        slot: usize,
        key: &mut Vec<u8>,
        visit: &mut Visitor,
    ) -> Result<ControlFlow<()>> {
        let cell = page.cell(slot);
        let Some(value) = cell.value else {
            return Ok(ControlFlow::Continue(()));
        };
        key.clear();
        key.extend_from_slice(page.prefix());
        key.extend_from_slice(cell.suffix);
        Ok(match value.spilled {
            false => visit(key, value.bytes),
            true => visit(key, &self.whole_value(value)?),
        })
    }

    /// Whether its root is a leaf without a cell.
    pub(crate) fn is_bare(&self) -> Result<bool> {
        self.core().health.check_open()?;
        let root = self.pin(PageId::ROOT)?;
        let page = root.read();
        Ok(page.kind() == Some(PageKind::Leaf) && page.count() == 0)
    }

    pub(crate) fn last_key(&self) -> Result<Option<Vec<u8>>> {
        self.first_key(&[], None, Direction::Backward)
    }

    /// The size of all pages, free ones included.
    pub(crate) fn file_bytes(&self) -> Result<u64> {
        self.core().health.check_open()?;
        Ok(u64::from(self.meta()?.pages) * PAGE_BYTES as u64)
    }

    /// The size of the pages on the free list.
    pub(crate) fn free_bytes(&self) -> Result<u64> {
        self.core().health.check_open()?;
        Ok(u64::from(self.meta()?.free_pages) * PAGE_BYTES as u64)
    }

    /// Applies those of a record's edits that the pages lack.
    pub(crate) fn redo(&self, lsn: Lsn, record: &Record) -> Result<()> {
        for (id, edit) in &record.edits {
            // A replaced page may never have been written. If it has, the edits after this one
            // find it older than they are and bring it up to date again.
            let frame = self.pin_for(*id, edit.replaces_page())?;
            let mut page = frame.write();
            if edit.replaces_page() || page.lsn() < lsn {
                let mismatch = || self.0.file.damage(*id, "the page contradicts the log");
                edit.apply(&mut page).ok_or_else(mismatch)?;
                page.set_lsn(lsn);
                frame.mark_changed();
            }
        }
        Ok(())
    }

    fn core(&self) -> &Core {
        self.0.owned.core()
    }

    fn pin(&self, id: PageId) -> Result<Arc<Frame>> {
        self.core().pool.pin(&self.0.file, id)
    }

    fn pin_for(&self, id: PageId, to_replace: bool) -> Result<Arc<Frame>> {
        match to_replace {
            true => Ok(self.core().pool.pin_to_replace(&self.0.file, id)),
            false => self.pin(id),
        }
    }

    fn meta(&self) -> Result<Meta> {
        Ok(self.pin(PageId::META)?.read().meta())
    }

    /// Goes down to a leaf by the child that `choose` picks in each interior node. The caller
    /// holds the structure lock or is the writer.
    fn descend(&self, mut choose: impl FnMut(PageId, &Page) -> usize) -> Result<Arc<Frame>> {
        let mut id = PageId::ROOT;
        for _ in 0..MAX_DEPTH {
            let frame = self.pin(id)?;
            let page = frame.read();
            match page.kind() {
                Some(PageKind::Interior) => id = page.child(choose(id, &page)),
                Some(PageKind::Leaf) => {
                    drop(page);
                    return Ok(frame);
                }
                _ => break,
            }
        }
        Err(self.0.file.damage(id, "the path ends in no leaf"))
    }

    /// The leaf that covers `key`, and the least key that the next leaf covers.
    fn leaf_and_successor(&self, key: &[u8]) -> Result<(Arc<Frame>, Option<KeyBuffer>)> {
        let mut successor = None::<KeyBuffer>;
        let leaf = self.descend(|_, node| {
            let index = node.child_index(key);
            if index < node.count() {
                let successor = successor.get_or_insert_default();
                successor.clear();
                successor.extend_from_slice(node.prefix());
                successor.extend_from_slice(node.cell(index).suffix);
            }
            index
        })?;
        if successor.as_deref().is_some_and(|next| next <= key) {
            return Err(self.0.file.damage(leaf.id, OUT_OF_ORDER));
        }
        Ok((leaf, successor))
    }
}
