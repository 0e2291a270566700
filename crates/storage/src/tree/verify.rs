//! Checks everything about a tree that can be checked without knowing what it stores.

use super::{MAX_DEPTH, Tree};
use crate::page::{Meta, Page, PageId, PageKind, Value};
use crate::{Error, Result};

/// Enough to show how bad things are.
const MAX_ERRORS: usize = 100;

impl Tree {
    /// Checks each page's checksum on disk, then the order of keys, the overflow chains, the free
    /// list, and that every page has exactly one use. The tree's writers wait meanwhile. Leaked
    /// pages go unnoticed while an open transaction has changed a long value.
    pub(crate) fn verify(&self) -> Vec<Error> {
        let writer = self.0.writer.lock();
        let meta = match self.core().health.check_open().and_then(|()| self.meta()) {
            Ok(meta) => meta,
            Err(error) => return vec![error],
        };
        let mut page = Page::zeroed();
        // What the file holds in place of a dirty page is out of date, or was never written.
        let stored = (0..meta.pages)
            .map(PageId)
            .filter(|id| !self.core().pool.is_dirty(self.id(), *id));
        let damaged = stored.filter_map(|id| self.0.file.read(id, &mut page).err());
        let mut errors: Vec<_> = damaged.take(MAX_ERRORS).collect();
        if errors.is_empty() {
            let mut walk = Walk {
                tree: self,
                seen: vec![false; meta.pages as usize],
                leaf_depth: None,
            };
            let outcome = walk.tree_and_free_list(meta);
            let outcome = outcome.and_then(|()| match writer.holds.has_chains() {
                true => Ok(()),
                false => walk.no_page_left(),
            });
            errors.extend(outcome.err());
        }
        errors
    }
}

struct Walk<'a> {
    tree: &'a Tree,
    seen: Vec<bool>,
    leaf_depth: Option<usize>,
}

impl Walk<'_> {
    fn tree_and_free_list(&mut self, meta: Meta) -> Result<()> {
        self.claim(PageId::META)?;
        self.node(PageId::ROOT, &[], None, 0)?;
        let (mut id, mut free_pages) = (meta.first_free, 0);
        while id != PageId::NONE {
            self.claim(id)?;
            let frame = self.tree.pin(id)?;
            let page = frame.read();
            let is_linked = page.kind() == Some(PageKind::Linked);
            self.require(is_linked, id, "the free list leads to a node")?;
            (id, free_pages) = (page.link(), free_pages + 1);
        }
        let counted = free_pages == meta.free_pages;
        self.require(counted, PageId::META, "the count of free pages is wrong")
    }

    fn no_page_left(&self) -> Result<()> {
        match self.seen.iter().position(|seen| !seen) {
            Some(id) => self.require(false, PageId(id as u32), "nothing leads to the page"),
            None => Ok(()),
        }
    }

    /// Checks a subtree whose keys must lie in `low..high`.
    fn node(&mut self, id: PageId, low: &[u8], high: Option<&[u8]>, depth: usize) -> Result<()> {
        self.claim(id)?;
        let page = self.tree.pin(id)?.read().clone();
        let cells = page.cells();
        let keys: Vec<_> = cells.iter().map(|cell| cell.key()).collect();
        let in_range = |key: &[u8]| low <= key && high.is_none_or(|high| key < high);
        let in_order = keys.is_sorted_by(|a, b| a < b) && keys.iter().all(|key| in_range(key));
        self.require(in_order, id, "keys are out of order")?;
        match page.kind() {
            Some(PageKind::Leaf) => {
                let level = *self.leaf_depth.get_or_insert(depth) == depth;
                self.require(level, id, "leaves lie at different depths")?;
                let tree = self.tree;
                let mut chains = cells.iter().filter_map(|c| c.value.and_then(Value::chain));
                chains.try_for_each(|chain| tree.walk_chain(chain, |id, _| self.claim(id)))
            }
            Some(PageKind::Interior) if depth < MAX_DEPTH => {
                (0..=keys.len()).try_for_each(|index| {
                    let low = index.checked_sub(1).map_or(low, |slot| &keys[slot]);
                    let high = keys.get(index).map(Vec::as_slice).or(high);
                    self.node(page.child(index), low, high, depth + 1)
                })
            }
            _ => self.require(false, id, "the path ends in no leaf"),
        }
    }

    fn claim(&mut self, id: PageId) -> Result<()> {
        let seen = self.seen.get_mut(id.0 as usize);
        match seen.map(|seen| std::mem::replace(seen, true)) {
            Some(seen) => self.require(!seen, id, "the page has two roles"),
            None => self.require(false, id, "a pointer leads past the last page"),
        }
    }

    fn require(&self, holds: bool, id: PageId, otherwise: &str) -> Result<()> {
        match holds {
            true => Ok(()),
            false => Err(self.tree.0.file.damage(id, otherwise)),
        }
    }
}
