//! Values that are too long for a leaf, in chains of linked pages.
//!
//! Each page of a new chain is logged as a change whose undo frees it, so a crash leaks none. A
//! replaced chain stays as it is until its transaction commits. Then it joins the free list whole,
//! which is a chain of the same kind.

use super::Tree;
use super::structure::push_free;
use super::write::Writer;
use crate::Result;
use crate::log::{Action, Journal, Undo};
use crate::page::{CONTENT_BYTES, Chain, Edit, Page, PageId, PageKind, Value};

impl Tree {
    /// Frees a chain that a committed transaction replaced.
    pub(crate) fn reclaim(&self, journal: &mut Journal, chain: Chain) -> Result<()> {
        self.writer(journal)
            .free_chain(&Action::Reclaim, chain, None)
    }

    pub(super) fn whole_value(&self, value: Value) -> Result<Vec<u8>> {
        match value.chain() {
            Some(chain) => self.read_chain(chain),
            None => Ok(value.bytes.to_vec()),
        }
    }

    pub(super) fn read_chain(&self, chain: Chain) -> Result<Vec<u8>> {
        let mut value = Vec::new();
        // Should the length be damaged or too great, the walk finds that out.
        let _ = value.try_reserve_exact(chain.value_bytes as usize);
        self.walk_chain(chain, |_, content| {
            value.extend_from_slice(content);
            Ok(())
        })?;
        Ok(value)
    }

    pub(super) fn walk_chain(
        &self,
        chain: Chain,
        mut visit: impl FnMut(PageId, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let (mut id, mut left) = (chain.first, chain.value_bytes as usize);
        while left > 0 {
            let frame = self.pin(id)?;
            let page = frame.read();
            let expected = left.min(CONTENT_BYTES);
            left -= expected;
            if page.kind() != Some(PageKind::Linked)
                || page.content().len() != expected
                || (left == 0) != (id == chain.last)
            {
                return Err(self.0.file.damage(id, "the overflow chain is broken"));
            }
            visit(id, page.content())?;
            id = page.link();
        }
        Ok(())
    }
}

impl Writer<'_> {
    pub(super) fn write_chain(&mut self, value: &[u8]) -> Result<Chain> {
        self.state.holds.add_chain(self.journal.txn());
        let mut chain = Chain {
            first: PageId::NONE,
            last: PageId::NONE,
            value_bytes: value.len() as u32,
        };
        // From the end, so that each page knows its successor.
        for content in value.chunks(CONTENT_BYTES).rev() {
            self.tree.make_room_in_pool()?;
            let (id, meta) = self.allocate()?;
            let page = Page::linked(chain.first, content);
            let edits = [(PageId::META, Edit::Meta(meta)), (id, Edit::image(&page))];
            self.edit_pages(&Action::Change(Undo::Allocation(id)), &edits)?;
            chain.first = id;
            if chain.last == PageId::NONE {
                chain.last = id;
            }
        }
        Ok(chain)
    }

    /// Undoes the allocation of one page of a chain.
    pub(super) fn free_page(&mut self, id: PageId) -> Result<()> {
        let mut meta = self.tree.meta()?;
        let page = push_free(&mut meta, id);
        let edits = [(PageId::META, Edit::Meta(meta)), (id, Edit::image(&page))];
        self.edit_pages(&Action::Compensation, &edits)
    }

    /// Frees `chain`, in the same step as the edit that removes the last pointer to it, if any.
    pub(super) fn free_chain(
        &mut self,
        action: &Action,
        chain: Chain,
        unlink: Option<(PageId, Edit)>,
    ) -> Result<()> {
        let mut meta = self.tree.meta()?;
        let rest = std::mem::replace(&mut meta.first_free, chain.first);
        meta.free_pages = meta.free_pages.saturating_add(chain.pages());
        let mut edits = vec![
            (PageId::META, Edit::Meta(meta)),
            (chain.last, Edit::Link(rest)),
        ];
        edits.extend(unlink);
        self.edit_pages(action, &edits)
    }
}
