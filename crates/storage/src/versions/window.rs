//! Collects before-images for a range of row ids, in bounded memory.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Range;

use super::RowAddress;
use crate::{FileId, RowId};

/// The images of a range of ids. The range ends earlier, never empty, when they grow too large.
pub(crate) struct Window {
    ids: Range<RowId>,
    images: BTreeMap<RowId, Vec<u8>>,
    bytes: usize,
    max_bytes: usize,
}

impl Window {
    pub(crate) fn new(ids: Range<RowId>, max_bytes: usize) -> Self {
        Self {
            ids,
            images: BTreeMap::new(),
            bytes: 0,
            max_bytes,
        }
    }

    pub(crate) fn end(&self) -> RowId {
        self.ids.end
    }

    pub(crate) fn images(&self) -> &BTreeMap<RowId, Vec<u8>> {
        &self.images
    }

    pub(super) fn addresses(&self, heap: FileId) -> Range<RowAddress> {
        (heap, self.ids.start)..(heap, self.ids.end)
    }

    /// The first image offered for a row is the one that counts.
    pub(super) fn offer(&mut self, id: RowId, row: &[u8]) {
        if self.ids.contains(&id)
            && let Entry::Vacant(entry) = self.images.entry(id)
        {
            self.bytes += entry.insert(row.to_vec()).len();
        }
        while self.bytes > self.max_bytes
            && self.images.len() > 1
            && let Some((last, row)) = self.images.pop_last()
        {
            self.bytes -= row.len();
            self.ids.end = last;
        }
    }
}
