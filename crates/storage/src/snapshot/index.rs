//! Reads an index as a snapshot sees it.
//!
//! What comes out are candidates. The entries of new rows have no versions, so some may lead to
//! rows that the snapshot cannot see, which [`TableView::fetch`] leaves out.

use std::cmp::Ordering;
use std::ops::ControlFlow;

use super::TableView;
use crate::transaction::decode_row_id;
use crate::tree::prefix_end;
use crate::versions::Window;
use crate::{Direction, Keys, Result, RowId, TreeId};

/// The keys from `low` up to but without `high`. The default is all keys.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub struct KeyRange {
    pub low: Vec<u8>,
    pub high: Option<Vec<u8>>,
}

impl KeyRange {
    /// The keys that start with `prefix`.
    pub fn starting_with(prefix: &[u8]) -> Self {
        Self {
            low: prefix.to_vec(),
            high: prefix_end(prefix),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.high.as_ref().is_some_and(|high| *high <= self.low)
    }

    fn clear(&mut self) {
        self.high = Some(Vec::new());
    }
}

/// Is shown a key and its value.
pub type EntryVisitor<'a> = dyn FnMut(&[u8], &[u8]) -> Result<()> + 'a;

impl TableView {
    /// The row that the entry with exactly this key leads to.
    pub fn index_get(&self, index: TreeId, key: &[u8]) -> Result<Option<RowId>> {
        let entries = self.layout.index(index)?;
        let tree = entries.tree();
        let latest = tree.read(key, |value| decode_row_id(&tree, value))?;
        match self.snapshot.unseen(entries)?.image(key)? {
            Some(image) => image.map(|value| decode_row_id(&tree, &value)).transpose(),
            None => latest.transpose(),
        }
    }

    /// Visits about `limit` entries from one end of `range`, and takes what it has covered out of
    /// the range. That may be no entry, so go on until the range is empty.
    pub fn index_read(
        &self,
        index: TreeId,
        range: &mut KeyRange,
        direction: Direction,
        limit: usize,
        visit: &mut dyn FnMut(&[u8], RowId),
    ) -> Result<()> {
        let tree = self.layout.index(index)?.tree();
        self.entries_read(index, range, direction, limit, &mut |key, value| {
            decode_row_id(&tree, value).map(|row| visit(key, row))
        })
    }

    /// The value of an entry, in a tree whose values are the caller's.
    pub fn entry(&self, index: TreeId, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let entries = self.layout.index(index)?;
        let latest = entries.tree().get(key)?;
        Ok(self.snapshot.unseen(entries)?.image(key)?.unwrap_or(latest))
    }

    /// Like [`Self::index_read`], for such a tree. All its entries have versions, so they are exact.
    pub fn entries_read(
        &self,
        index: TreeId,
        range: &mut KeyRange,
        direction: Direction,
        limit: usize,
        visit: &mut EntryVisitor,
    ) -> Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        let entries = self.layout.index(index)?;
        let (tree, limit) = (entries.tree(), limit.max(1));
        let expected = limit.min(32);
        let (mut keys, mut values) = (
            Keys::with_capacity(expected, 32),
            Keys::with_capacity(expected, 32),
        );
        let (low, high) = (&range.low[..], range.high.as_deref());
        tree.scan_range(low, high, direction, &mut |key, value| {
            keys.push(key);
            values.push(value);
            match keys.len() < limit {
                true => ControlFlow::Continue(()),
                false => ControlFlow::Break(()),
            }
        })?;
        if keys.len() < limit && self.snapshot.unseen(entries)?.is_nothing() {
            range.clear();
            return keys
                .iter()
                .zip(values.iter())
                .try_for_each(|(key, value)| visit(key, value));
        }
        let last = (keys.len() == limit).then(|| keys.get(limit - 1));
        let window = match (last, direction) {
            (None, _) => Window::new(low, high, direction),
            (Some(last), Direction::Forward) => {
                Window::new(low, Some(&[last, &[0]].concat()), direction)
            }
            (Some(last), Direction::Backward) => Window::new(last, high, direction),
        };
        let mut window = window.at_most(limit, usize::MAX);
        self.snapshot.unseen(entries)?.fill(&mut window)?;

        let mut images: Vec<_> = window.images().iter().collect();
        let earlier = match direction {
            Direction::Forward => {
                images.reverse();
                Ordering::Less
            }
            Direction::Backward => Ordering::Greater,
        };
        let latest = keys.iter().zip(values.iter());
        let mut latest = latest
            .take_while(|(key, _)| window.contains(key))
            .peekable();
        loop {
            let changed = images.last().map(|(key, _)| &key[..]);
            let is_next =
                |(key, _): &(&[u8], _)| changed.is_none_or(|at| (*key).cmp(at) == earlier);
            if let Some((key, value)) = latest.next_if(is_next) {
                visit(key, value)?;
                continue;
            }
            let Some((key, image)) = images.pop() else {
                break;
            };
            latest.next_if(|(other, _)| **other == key[..]);
            if let Some(value) = image {
                visit(key, value)?;
            }
        }
        match (direction, window.high()) {
            (Direction::Forward, Some(high)) => range.low = high.to_vec(),
            (Direction::Forward, None) => range.clear(),
            (Direction::Backward, _) => range.high = Some(window.low().to_vec()),
        }
        Ok(())
    }

    /// Whether the tree surely has no entry. It is much quicker than a read that finds none.
    pub fn is_index_empty(&self, index: TreeId) -> Result<bool> {
        let entries = self.layout.index(index)?;
        if !entries.tree().is_bare()? {
            return Ok(false);
        }
        let unseen = self.snapshot.unseen(entries)?;
        if unseen.is_nothing() {
            return Ok(true);
        }
        let mut window = Window::new(&[], None, Direction::Forward).at_most(1, usize::MAX);
        unseen.fill(&mut window)?;
        Ok(window.images().is_empty())
    }

    /// About how many entries the range has, committed or not.
    pub fn index_estimate(&self, index: TreeId, range: &KeyRange) -> Result<u64> {
        match range.is_empty() {
            true => Ok(0),
            false => (self.layout.index(index)?.tree()).estimate(&range.low, range.high.as_deref()),
        }
    }

    /// The size of the tree's file.
    pub fn index_bytes(&self, index: TreeId) -> Result<u64> {
        self.layout.index(index)?.tree().file_bytes()
    }

    /// Whether another transaction has committed the removal of this key since the snapshot, or
    /// given it to a row that existed.
    pub fn has_key_changed(&self, index: TreeId, key: &[u8]) -> Result<bool> {
        if !self.has_changed() {
            return Ok(false);
        }
        (self.snapshot.unseen(self.layout.index(index)?)?).is_overtaken(key)
    }
}
