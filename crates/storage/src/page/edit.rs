//! The changes that can be made to one page.
//!
//! The log stores edits, and both normal work and recovery change pages only by applying them,
//! so replaying an edit gives what it gave the first time.

use super::{BODY_BYTES, Meta, Page, PageId, Value};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Edit<'a> {
    /// Replaces the page: `head` at its start, `tail` at its end, zeros between.
    Image {
        head: &'a [u8],
        tail: &'a [u8],
    },
    Insert {
        slot: usize,
        key: &'a [u8],
        value: Value<'a>,
    },
    /// Replaces a cell's value. `None` makes the cell a ghost.
    Set {
        slot: usize,
        value: Option<Value<'a>>,
    },
    /// Removes the cells in `from..to`.
    Remove {
        from: usize,
        to: usize,
    },
    /// Removes a child of an interior node, which leaves its keys to a neighbour.
    RemoveChild {
        index: usize,
    },
    /// Drops ghosts and spare room.
    Tidy,
    /// Changes a linked page's successor.
    Link(PageId),
    Meta(Meta),
}

impl<'a> Edit<'a> {
    pub(crate) fn image(page: &'a Page) -> Self {
        Self::Image {
            head: page.head(),
            tail: page.content(),
        }
    }

    /// Whether the edit can be applied without reading the page first.
    pub(crate) fn replaces_page(&self) -> bool {
        matches!(self, Self::Image { .. })
    }

    /// `None` if the edit was not made for this page. The caller sets the page's LSN afterwards.
    pub(crate) fn apply(&self, page: &mut Page) -> Option<()> {
        match *self {
            Self::Image { head, tail } => {
                let gap = BODY_BYTES.checked_sub(head.len() + tail.len())?;
                page.set(0, head);
                page.0[head.len()..head.len() + gap].fill(0);
                page.set(head.len() + gap, tail);
                page.is_well_formed().then_some(())
            }
            Self::Link(next) => {
                page.set_link(next);
                Some(())
            }
            Self::Meta(meta) => {
                page.set_meta(meta);
                Some(())
            }
            // Page 0 has no slots, and its header must not be read as if it had.
            _ if page.kind().is_none() => None,
            Self::Insert { slot, key, value } => page.insert(slot, key, value),
            Self::Set { slot, value } => page.set_value(slot, value),
            Self::Remove { from, to } => page.remove(from, to),
            Self::RemoveChild { index: 0 } => {
                page.set_link(page.child(1));
                page.remove(0, 1)
            }
            Self::RemoveChild { index } => page.remove(index - 1, index),
            Self::Tidy => page.tidy(),
        }
    }
}
