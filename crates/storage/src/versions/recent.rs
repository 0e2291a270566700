//! The before-images that are in memory.

use std::collections::BTreeMap;
use std::ops::Bound;

use smallvec::SmallVec;

use super::stamp::Stamps;
use super::{Address, Audience, Author, Key, Time, Viewpoint, Window};
use crate::{Direction, FileId};

/// Roughly what the map and the allocator add to an image.
const IMAGE_OVERHEAD_BYTES: usize = 160;

/// Fewer images than this are not worth pruning.
pub(super) const MIN_IMAGES_TO_PRUNE: usize = 1024;

pub(super) struct Image {
    pub(super) author: Author,
    /// `None` if the tree had no entry.
    pub(super) value: Option<Box<[u8]>>,
}

impl Image {
    fn memory_bytes(&self, key: &[u8]) -> usize {
        key.len() + self.value.as_ref().map_or(0, |value| value.len()) + IMAGE_OVERHEAD_BYTES
    }
}

/// Each of these is younger than any spilled image of the same key.
#[derive(Default)]
pub(super) struct Recent {
    /// Oldest first.
    pub(super) images: BTreeMap<Address, SmallVec<[Image; 1]>>,
    pub(super) stamps: Stamps,
    pub(super) memory_bytes: usize,
    pub(super) count: usize,
    count_when_pruned: usize,
}

impl Recent {
    pub(super) fn add(&mut self, author: &Author, tree: FileId, key: &[u8], value: Option<&[u8]>) {
        let images = self.images.entry((tree, Key::from_slice(key))).or_default();
        if images.last().is_some_and(|last| last.author == *author) {
            return;
        }
        let image = Image {
            author: author.clone(),
            value: value.map(Box::from),
        };
        self.count += 1;
        self.memory_bytes += image.memory_bytes(key);
        images.push(image);
        self.stamps.add(author);
    }

    pub(super) fn has_doubled(&self) -> bool {
        self.count >= MIN_IMAGES_TO_PRUNE.max(2 * self.count_when_pruned)
    }

    pub(super) fn prune(&mut self, audience: &Audience) {
        let (mut count, mut memory_bytes) = (0, 0);
        self.images.retain(|(_, key), images| {
            let mut from = Time::START;
            images.retain(|image| {
                let Author { stamp, .. } = &image.author;
                let until = stamp.time();
                let is_read = audience.reads_between(from, until);
                // The first commit after a snapshot must stay, for its owner to find the conflict.
                // So must each rollback before it, as its readers pass over the earlier ones.
                if !stamp.is_undone() {
                    from = until;
                }
                is_read
            });
            count += images.len();
            memory_bytes += images.iter().map(|i| i.memory_bytes(key)).sum::<usize>();
            !images.is_empty()
        });
        (self.count, self.count_when_pruned) = (count, count);
        self.memory_bytes = memory_bytes;
    }

    pub(super) fn of_key(&self, tree: FileId, key: &[u8]) -> &[Image] {
        if self.images.is_empty() {
            return &[];
        }
        let images = self.images.get(&(tree, Key::from_slice(key)));
        images.map_or(&[], |images| images)
    }

    pub(super) fn read(&self, tree: FileId, viewpoint: Viewpoint, window: &mut Window) {
        if self.images.is_empty() || !window.contains(window.low()) {
            return;
        }
        let low = Bound::Included((tree, Key::from_slice(window.low())));
        let high = Bound::Excluded(match window.high() {
            Some(high) => (tree, Key::from_slice(high)),
            None => (FileId(tree.0 + 1), Key::new()),
        });
        let mut range = self.images.range((low, high));
        while let Some(((_, key), images)) = match window.direction() {
            Direction::Forward => range.next(),
            Direction::Backward => range.next_back(),
        } && window.contains(key)
        {
            if let Some(image) = images
                .iter()
                .find(|image| viewpoint.restores(&image.author))
            {
                window.offer(key, image.value.as_deref());
            }
        }
    }
}
