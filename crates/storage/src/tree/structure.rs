//! Splitting nodes and freeing leaves. Each step is one log record that is never undone.
//!
//! The root stays at page 1. Nodes are not merged: a leaf goes when it is empty, and an interior
//! node when its last child does.

use std::ops::Range;
use std::sync::Arc;

use super::Tree;
use super::write::Writer;
use crate::Result;
use crate::log::{Action, Journal, TxnId};
use crate::page::{Edit, Meta, Page, PageId, PageKind, Value, separator};
use crate::pool::Frame;

type Spared<'a> = dyn FnMut(&[u8], &[u8]) -> Result<Option<Range<Vec<u8>>>> + 'a;

/// An interior node on the way to a leaf.
struct Step {
    node: PageId,
    /// The child taken, and the last one that there is.
    index: usize,
    last_index: usize,
}

/// How a full node is divided.
struct Halves {
    /// `None` if the node keeps all its cells.
    left: Option<Page>,
    separator: Vec<u8>,
    right: Page,
}

impl Tree {
    /// Deletes the keys in `from..to` for good, outside any transaction. It is durable only once
    /// something later is, and may be repeated.
    ///
    /// `spared` is given a range, and returns the first keys in it that must stay, as a range.
    /// Those include every key with an uncommitted change. No writer runs between its answer and
    /// the deletion.
    pub(crate) fn purge(&self, from: &[u8], to: &[u8], spared: &mut Spared) -> Result<()> {
        let mut journal = Journal::new(self.core().log.clone(), TxnId::NONE);
        let mut next = Some(from.to_vec());
        while let Some(start) = next.filter(|start| start.as_slice() < to) {
            self.core().health.check_writable()?;
            self.core().pool.make_room()?;
            let mut writer = self.writer(&mut journal);
            let (_, successor) = self.leaf_and_successor(&start)?;
            let end = successor.as_deref().map_or(to, |next| next.min(to));
            next = match spared(&start, end)? {
                Some(kept) if kept.start <= start => Some(kept.end),
                Some(kept) => writer
                    .purge_leaf(&start, &kept.start)
                    .map(|()| Some(kept.end))?,
                None => writer
                    .purge_leaf(&start, to)
                    .map(|()| successor.map(|key| key.into_vec()))?,
            };
        }
        Ok(())
    }

    /// Ends the holds of a transaction that is over, and frees the leaves that it emptied.
    pub(crate) fn release_holds(&self, journal: &mut Journal) -> Result<()> {
        let mut state = self.0.writer.lock();
        state.right_edge = None;
        let leaves = state.holds.release(journal.txn());
        drop(state);
        for id in leaves {
            let mut writer = self.writer(journal);
            let leaf = self.pin(id)?;
            let page = leaf.read();
            let is_dead = page.kind() == Some(PageKind::Leaf) && page.has_only_ghosts();
            if is_dead && page.count() > 0 && !writer.state.holds.is_held(id) {
                let key = page.cell(0).key();
                drop(page);
                writer.free_leaf(&key)?;
            }
        }
        Ok(())
    }
}

impl Writer<'_> {
    /// Takes one step towards making room for `key`: splits its leaf, or else the lowest ancestor
    /// whose parent has room for a separator, or else moves the root's cells down a level.
    pub(super) fn split(&mut self, key: &[u8]) -> Result<()> {
        let (mut path, mut frame) = self.path_to(key)?;
        loop {
            let is_last = path.iter().all(|step| step.index == step.last_index);
            let Some(step) = path.pop() else {
                return self.push_root_down();
            };
            let stuck = || {
                self.tree
                    .0
                    .file
                    .damage(frame.id, "the page cannot be split")
            };
            let halves = divide(&frame.read(), key, is_last).ok_or_else(stuck)?;
            let parent = self.tree.pin(step.node)?;
            let pointer = Value::inline(&[0; size_of::<u32>()]);
            if !(parent.read()).can_insert(step.index, &halves.separator, pointer) {
                frame = parent;
                continue;
            }
            let (right, meta) = self.allocate()?;
            let pointer = right.0.to_le_bytes();
            let insert = Edit::Insert {
                slot: step.index,
                key: &halves.separator,
                value: Value::inline(&pointer),
            };
            let mut edits = vec![
                (PageId::META, Edit::Meta(meta)),
                (step.node, insert),
                (right, Edit::image(&halves.right)),
            ];
            edits.extend(halves.left.iter().map(|left| (frame.id, Edit::image(left))));
            self.edit_pages(&Action::Structure, &edits)?;
            if halves.left.is_some() {
                self.state.holds.copy(frame.id, right);
            }
            return Ok(());
        }
    }

    /// Picks a page to use, and says what page 0 must hold once it is used.
    pub(super) fn allocate(&mut self) -> Result<(PageId, Meta)> {
        let file = &self.tree.0.file;
        let mut meta = self.tree.meta()?;
        let id = meta.first_free;
        if id != PageId::NONE {
            let frame = self.tree.pin(id)?;
            let page = frame.read();
            if page.kind() != Some(PageKind::Linked) || meta.free_pages == 0 {
                return Err(file.damage(id, "the free list leads to a page in use"));
            }
            meta.first_free = page.link();
            meta.free_pages -= 1;
            return Ok((id, meta));
        }
        let id = PageId(meta.pages);
        meta.pages = super::build::one_more_page(meta.pages)?;
        if u64::from(meta.pages) > self.state.space_pages {
            self.state.space_pages = file.make_space_for(id)?;
        }
        Ok((id, meta))
    }

    fn path_to(&self, key: &[u8]) -> Result<(Vec<Step>, Arc<Frame>)> {
        let mut path = Vec::new();
        let leaf = self.tree.descend(|node, page| {
            let (index, last_index) = (page.child_index(key), page.count());
            path.push(Step {
                node,
                index,
                last_index,
            });
            index
        })?;
        Ok((path, leaf))
    }

    fn push_root_down(&mut self) -> Result<()> {
        let (child, meta) = self.allocate()?;
        let old_root = self.tree.pin(PageId::ROOT)?.read().clone();
        let new_root = Page::empty(PageKind::Interior, child);
        let edits = [
            (PageId::META, Edit::Meta(meta)),
            (child, Edit::image(&old_root)),
            (PageId::ROOT, Edit::image(&new_root)),
        ];
        self.edit_pages(&Action::Structure, &edits)?;
        self.state.holds.copy(PageId::ROOT, child);
        Ok(())
    }

    /// Drops the leaf that covers `key` with all its cells, and the ancestors left childless.
    fn free_leaf(&mut self, key: &[u8]) -> Result<()> {
        let (mut path, leaf) = self.path_to(key)?;
        let empty_root = Page::empty(PageKind::Leaf, PageId::NONE);
        let mut doomed = vec![leaf.id];
        let unlink = loop {
            match path.pop() {
                Some(step) if step.last_index == 0 => doomed.push(step.node),
                Some(Step { node, index, .. }) => break (node, Edit::RemoveChild { index }),
                None => {
                    doomed.pop();
                    break (PageId::ROOT, Edit::image(&empty_root));
                }
            }
        };
        let mut meta = self.tree.meta()?;
        let freed: Vec<_> = doomed.iter().map(|id| push_free(&mut meta, *id)).collect();
        let mut edits = vec![(PageId::META, Edit::Meta(meta)), unlink];
        edits.extend(doomed.into_iter().zip(freed.iter().map(Edit::image)));
        self.edit_pages(&Action::Structure, &edits)
    }

    /// Purges `start..to` from the leaf that covers `start`.
    fn purge_leaf(&mut self, start: &[u8], to: &[u8]) -> Result<()> {
        let (leaf, _) = self.tree.leaf_and_successor(start)?;
        let page = leaf.read().clone();
        let position = |key| page.search(key).unwrap_or_else(|slot| slot);
        let (from, mut to) = (position(start), position(to));
        let is_ghost = |slot| page.cell(slot).value.is_none();
        let empties_leaf = (from == 0 && to == page.count())
            || (!self.state.holds.is_held(leaf.id)
                && (0..from).chain(to..page.count()).all(is_ghost));
        for slot in (from..to).rev() {
            if let Some(chain) = page.cell(slot).value.and_then(Value::chain) {
                let remove = Edit::Remove {
                    from: slot,
                    to: slot + 1,
                };
                self.free_chain(&Action::Structure, chain, Some((leaf.id, remove)))?;
                to -= 1;
            }
        }
        if empties_leaf && (page.count() > 0 || leaf.id != PageId::ROOT) {
            self.free_leaf(start)?;
        } else if from < to {
            self.edit_leaf(&Action::Structure, &leaf, Edit::Remove { from, to })?;
        }
        Ok(())
    }
}

/// Puts page `id` on the free list in `meta`, and returns its new contents.
pub(super) fn push_free(meta: &mut Meta, id: PageId) -> Page {
    meta.free_pages = meta.free_pages.saturating_add(1);
    Page::linked(std::mem::replace(&mut meta.first_free, id), &[])
}

/// Divides a node that has no room for `key`. `is_last` says that it is the last on its level.
fn divide(node: &Page, key: &[u8], is_last: bool) -> Option<Halves> {
    let (kind, cells) = (node.kind()?, node.cells());
    let count = cells.len();
    let past_end = node.ends_before(key);
    let middle = || {
        let size = |slot: usize| cells[slot].bytes(node.prefix().len());
        let mut half = (0..count).map(size).sum::<usize>() / 2;
        let crosses_half = |slot: &usize| {
            half = half.saturating_sub(size(*slot));
            half == 0
        };
        let slot = (0..count).find(crosses_half)?;
        (count >= 2).then(|| slot.clamp(1, count - 1))
    };
    if kind == PageKind::Interior {
        let at = match is_last && past_end {
            true => count - 1,
            false => middle()?,
        };
        return Some(Halves {
            left: Some(Page::node(kind, node.link(), &cells[..at])?),
            separator: cells[at].key(),
            right: Page::node(kind, node.child(at + 1), &cells[at + 1..])?,
        });
    }
    // Rising keys leave full pages behind. And a key without the page's prefix, which sorts at
    // one end, gets a page to itself: with it even half the cells might not fit.
    let is_foreign = !key.starts_with(node.prefix());
    let at = match past_end {
        true if is_last || is_foreign => count,
        false if is_foreign => 0,
        _ => middle()?,
    };
    let key_at = |slot: Option<usize>| {
        let cell = slot.and_then(|slot| cells.get(slot));
        cell.map_or_else(|| key.to_vec(), |cell| cell.key())
    };
    Some(Halves {
        left: match at < count {
            true => Some(Page::node(kind, PageId::NONE, &cells[..at])?),
            false => None,
        },
        separator: separator(&key_at(at.checked_sub(1)), &key_at(Some(at))),
        right: Page::node(kind, PageId::NONE, &cells[at..])?,
    })
}
