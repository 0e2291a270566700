//! Changing a tree's keys, and taking such changes back.
//!
//! A change is one log record that edits one leaf. Splits that it needs come first, as records of
//! their own, so a failure at any point leaves a sound tree without the change.

use std::sync::Arc;

use parking_lot::MutexGuard;

use super::Tree;
use super::holds::Holds;
use crate::engine::SYSTEM_FILE;
use crate::log::{Action, Journal, Lsn, Record, Undo};
use crate::page::{Cell, Edit, MAX_INLINE_BYTES, MAX_KEY_BYTES, Page, PageId, Value};
use crate::pool::Frame;
use crate::{Error, Result};

const MAX_VALUE_BYTES: usize = 1 << 30;
/// Far more than one key needs in a tree whose keys are in order.
const MAX_SPLITS: usize = 256;

#[derive(Clone, Copy)]
pub(crate) enum Request<'a> {
    /// Adds the key unless it exists.
    Insert(&'a [u8]),
    Put(&'a [u8]),
    Delete,
}

/// Sees a key's value, or that it has none, just before it changes. No other writer runs meanwhile.
pub(crate) type Observer<'a> = dyn FnMut(Option<&[u8]>) + 'a;

pub(crate) enum Outcome {
    /// An insertion found its key, and changed nothing.
    Refused,
    /// The key's value before the request.
    Replaced(Option<Vec<u8>>),
}

/// What only a tree's current writer needs.
#[derive(Default)]
pub(super) struct WriterState {
    pub(super) holds: Holds,
    /// The last leaf, pinned while keys keep going past its end and no writer has finished.
    pub(super) right_edge: Option<Arc<Frame>>,
    /// How many pages the file is known to have disk space for.
    pub(super) space_pages: u64,
}

/// The right to change a tree.
pub(super) struct Writer<'a> {
    pub(super) tree: &'a Tree,
    pub(super) state: MutexGuard<'a, WriterState>,
    pub(super) journal: &'a mut Journal,
}

/// Where a key is or belongs.
struct Place {
    leaf: Arc<Frame>,
    slot: Result<usize, usize>,
}

pub(super) fn check_lengths(key: &[u8], value: &[u8]) -> Result<()> {
    let check = |what, bytes: usize, limit: usize| match bytes <= limit {
        true => Ok(()),
        false => Err(Error::Limit(format!(
            "a {what} of {bytes} bytes is longer than the limit of {limit}"
        ))),
    };
    check("key", key.len(), MAX_KEY_BYTES)?;
    check("value", value.len(), MAX_VALUE_BYTES)
}

impl Tree {
    /// After a failure that has moved the journal on, the transaction must roll back.
    pub(crate) fn write(
        &self,
        journal: &mut Journal,
        key: &[u8],
        request: Request,
        observer: &mut Observer,
    ) -> Result<Outcome> {
        self.core().health.check_writable()?;
        let new = match request {
            Request::Insert(value) | Request::Put(value) => Some(value),
            Request::Delete => None,
        };
        if let Some(value) = new {
            check_lengths(key, value)?;
        }
        self.make_room_in_pool()?;
        let mut writer = self.writer(journal);
        let place = writer.locate(key)?;
        let old = place.slot.ok().and_then(|slot| {
            let page = place.leaf.read();
            let value = page.cell(slot).value?;
            Some((value.bytes.to_vec(), value.spilled))
        });
        match (request, &old) {
            (Request::Insert(_), Some(_)) => return Ok(Outcome::Refused),
            (Request::Delete, None) => return Ok(Outcome::Replaced(None)),
            _ => {}
        }
        let old_value = old.as_ref().map(|(bytes, spilled)| Value {
            bytes,
            spilled: *spilled,
        });
        let old_chain = old_value.and_then(Value::chain);
        let old_long_value = old_chain.map(|c| self.read_chain(c)).transpose()?;

        observer(old_long_value.as_deref().or(old_value.map(|old| old.bytes)));

        let chain;
        let new_value = match new {
            Some(value) if key.len() + value.len() > MAX_INLINE_BYTES => {
                chain = writer.write_chain(value)?.encode();
                Some(Value::spilled(&chain))
            }
            other => other.map(Value::inline),
        };
        let undo = Undo::Restore {
            key,
            old: old_value,
        };
        writer.store(place, key, new_value, Action::Change(undo))?;
        if let Some(chain) = old_chain {
            writer.journal.replaced.push((self.id(), chain));
            writer.state.holds.add_chain(writer.journal.txn());
        }
        let old = old_long_value.or(old.map(|(bytes, _)| bytes));
        Ok(Outcome::Replaced(old))
    }

    /// Adds a key after all others, if that takes no search, split or wait. Rising keys mostly
    /// go this way, which latches their leaf once. Returns false if it has changed nothing.
    pub(crate) fn append(&self, journal: &mut Journal, key: &[u8], value: &[u8]) -> Result<bool> {
        if key.len() + value.len() > MAX_INLINE_BYTES || key.len() > MAX_KEY_BYTES {
            return Ok(false);
        }
        self.make_room_in_pool()?;
        let state = self.0.writer.lock();
        let Some(leaf) = state.right_edge.as_ref().filter(|_| journal.has_changes()) else {
            return Ok(false);
        };
        let (mut page, value) = (leaf.write(), Value::inline(value));
        let (action, slot) = (Action::Change(Undo::Insertion), page.count());
        let edit = Edit::Insert { slot, key, value };
        let is_ready = page.ends_before(key)
            && page.has_gap_for(&Cell::new(key, value))
            && journal.prepare_at_once(&action, self.id(), &[(leaf.id, edit)]);
        if is_ready {
            let lsn = journal.append(&action)?;
            self.apply(leaf, &mut page, edit, lsn)?;
        }
        Ok(is_ready)
    }

    fn apply(&self, frame: &Frame, page: &mut Page, edit: Edit, lsn: Lsn) -> Result<()> {
        frame.mark_changed();
        let mismatch = || {
            self.0
                .file
                .damage(frame.id, "a logged edit does not fit the page")
        };
        let outcome = edit.apply(page).ok_or_else(mismatch);
        self.core()
            .health
            .vital(outcome)
            .map(|()| page.set_lsn(lsn))
    }

    /// Takes back the change that `record` made. Needs no new page and no split.
    pub(crate) fn undo(&self, journal: &mut Journal, undo: Undo, record: &Record) -> Result<()> {
        let mut writer = self.writer(journal);
        let (key, old) = match (undo, &record.edits[..]) {
            (Undo::Allocation(page), _) => return writer.free_page(page),
            (Undo::Restore { key, old }, _) => (key, old),
            (Undo::Insertion, [(_, Edit::Insert { key, .. })]) => (*key, None),
            (Undo::Insertion, _) => {
                let detail = "the log has an insertion without a key";
                return Err(self.0.file.damage(PageId::ROOT, detail));
            }
        };
        let place = writer.locate(key)?;
        writer.store(place, key, old, Action::Compensation)
    }

    /// The system tree is exempt, so that files can be given up when the disk is full.
    pub(super) fn make_room_in_pool(&self) -> Result<()> {
        match self.id() {
            SYSTEM_FILE => Ok(()),
            _ => self.core().pool.make_room(),
        }
    }

    pub(super) fn writer<'a>(&'a self, journal: &'a mut Journal) -> Writer<'a> {
        Writer {
            tree: self,
            state: self.0.writer.lock(),
            journal,
        }
    }
}

impl Writer<'_> {
    fn locate(&mut self, key: &[u8]) -> Result<Place> {
        if let Some(leaf) = &self.state.right_edge {
            let page = leaf.read();
            if page.ends_before(key) {
                return Ok(Place {
                    leaf: leaf.clone(),
                    slot: Err(page.count()),
                });
            }
        }
        let mut is_last = true;
        let leaf = self.tree.descend(|_, node| {
            let index = node.child_index(key);
            is_last &= index == node.count();
            index
        })?;
        let page = leaf.read();
        let slot = page.search(key);
        self.state.right_edge = (is_last && slot == Err(page.count())).then(|| leaf.clone());
        drop(page);
        Ok(Place { leaf, slot })
    }

    /// Gives `key` a value or makes it a ghost, first making room if need be.
    fn store(
        &mut self,
        mut place: Place,
        key: &[u8],
        value: Option<Value>,
        action: Action,
    ) -> Result<()> {
        for _ in 0..MAX_SPLITS {
            let page = place.leaf.read();
            let (edit, leaves_room) = match (place.slot, value) {
                (Err(_), None) => return Ok(()),
                (Err(slot), Some(value)) if page.can_insert(slot, key, value) => {
                    (Edit::Insert { slot, key, value }, false)
                }
                (Ok(slot), None) => (Edit::Set { slot, value }, true),
                (Ok(slot), Some(new)) if page.can_set(slot, new) => {
                    let old = page.cell(slot).value.unwrap_or_default();
                    (Edit::Set { slot, value }, new.bytes.len() < old.bytes.len())
                }
                _ => {
                    let can_tidy = !self.state.holds.is_held(place.leaf.id) && page.is_untidy();
                    drop(page);
                    match can_tidy {
                        true => self.edit_leaf(&Action::Structure, &place.leaf, Edit::Tidy)?,
                        false => self.split(key)?,
                    }
                    place = self.locate(key)?;
                    continue;
                }
            };
            drop(page);
            // The edit holds the key already, which spares the log a second copy.
            let action = match (action, edit) {
                (Action::Change(_), Edit::Insert { .. }) => Action::Change(Undo::Insertion),
                (action, _) => action,
            };
            self.edit_leaf(&action, &place.leaf, edit)?;
            if leaves_room {
                self.state.holds.add(place.leaf.id, self.journal.txn());
            }
            return Ok(());
        }
        Err(self
            .tree
            .0
            .file
            .damage(place.leaf.id, "splitting makes no room"))
    }

    /// Logs and applies an edit to one leaf, beside the tree's readers.
    pub(super) fn edit_leaf(&mut self, action: &Action, leaf: &Frame, edit: Edit) -> Result<()> {
        self.tree.core().start_writing()?;
        self.journal
            .prepare(action, self.tree.id(), &[(leaf.id, edit)])?;
        let mut page = leaf.write();
        let lsn = self.journal.append(action)?;
        self.tree.apply(leaf, &mut page, edit, lsn)
    }

    /// Logs and applies edits to distinct pages as one step, while no reader is in the tree.
    pub(super) fn edit_pages(&mut self, action: &Action, edits: &[(PageId, Edit)]) -> Result<()> {
        let tree = self.tree;
        let mut ids: Vec<_> = edits.iter().map(|(id, _)| *id).collect();
        ids.sort_unstable();
        if let Some(pair) = ids.windows(2).find(|pair| pair[0] == pair[1]) {
            return Err(tree.0.file.damage(pair[0], "the page has two roles"));
        }
        tree.core().start_writing()?;
        let pin = |(id, edit): &(PageId, Edit)| tree.pin_for(*id, edit.replaces_page());
        let frames = edits.iter().map(pin).collect::<Result<Vec<_>>>()?;
        self.journal.prepare(action, tree.id(), edits)?;
        let pages_before = tree.meta()?.pages;

        let _structure = tree.0.structure.write();
        let mut pages: Vec<_> = frames.iter().map(|frame| frame.write()).collect();
        let lsn = self.journal.append(action)?;
        self.state.right_edge = None;
        for ((frame, page), (id, edit)) in frames.iter().zip(&mut pages).zip(edits) {
            if id.0 >= pages_before {
                frame.mark_unwritten();
            }
            tree.apply(frame, page, *edit, lsn)?;
        }
        Ok(())
    }
}
