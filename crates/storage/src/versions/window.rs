//! Collects before-images for a range of keys, in bounded memory.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use super::Key;
use crate::Direction;

/// The images of a range of keys. When they grow too many or too large, the range is cut short at
/// its far end, keeping at least one.
pub(crate) struct Window {
    low: Key,
    /// Not included.
    high: Option<Key>,
    direction: Direction,
    /// `None` where the tree had no entry.
    images: BTreeMap<Key, Option<Vec<u8>>>,
    bytes: usize,
    max_images: usize,
    max_bytes: usize,
}

impl Window {
    pub(crate) fn new(low: &[u8], high: Option<&[u8]>, direction: Direction) -> Self {
        Self {
            low: Key::from_slice(low),
            high: high.map(Key::from_slice),
            direction,
            images: BTreeMap::new(),
            bytes: 0,
            max_images: usize::MAX,
            max_bytes: usize::MAX,
        }
    }

    pub(crate) fn at_most(self, max_images: usize, max_bytes: usize) -> Self {
        Self {
            max_images,
            max_bytes,
            ..self
        }
    }

    pub(crate) fn low(&self) -> &[u8] {
        &self.low
    }

    pub(crate) fn high(&self) -> Option<&[u8]> {
        self.high.as_deref()
    }

    pub(super) fn direction(&self) -> Direction {
        self.direction
    }

    pub(crate) fn contains(&self, key: &[u8]) -> bool {
        self.low() <= key && self.high().is_none_or(|high| key < high)
    }

    pub(crate) fn images(&self) -> &BTreeMap<Key, Option<Vec<u8>>> {
        &self.images
    }

    /// The first image offered for a key is the one that counts.
    pub(super) fn offer(&mut self, key: &[u8], value: Option<&[u8]>) {
        if self.contains(key)
            && let Entry::Vacant(entry) = self.images.entry(Key::from_slice(key))
        {
            self.bytes += value.map_or(0, <[u8]>::len);
            entry.insert(value.map(<[u8]>::to_vec));
        }
        while self.images.len() > self.max_images
            || (self.bytes > self.max_bytes && self.images.len() > 1)
        {
            let Some((mut key, value)) = (match self.direction {
                Direction::Forward => self.images.pop_last(),
                Direction::Backward => self.images.pop_first(),
            }) else {
                break;
            };
            self.bytes -= value.map_or(0, |value| value.len());
            match self.direction {
                Direction::Forward => self.high = Some(key),
                Direction::Backward => {
                    key.push(0);
                    self.low = key;
                }
            }
        }
    }
}
