//! Who inserted which rows. A range of ids stands for all its rows, so inserts need no images.

use std::collections::BTreeMap;
use std::ops::Range;

use super::stamp::Stamps;
use super::{Audience, Author};
use crate::FileId;

const MIN_BIRTHS_TO_PRUNE: usize = 1024;

struct Birth {
    end: u64,
    author: Author,
}

#[derive(Default)]
pub(super) struct Births {
    /// By heap and first id. They do not overlap.
    ranges: BTreeMap<(FileId, u64), Birth>,
    pub(super) stamps: Stamps,
    count_when_pruned: usize,
}

impl Births {
    pub(super) fn is_empty(&self) -> bool {
        self.ranges.is_empty()
    }

    pub(super) fn add(&mut self, author: &Author, heap: FileId, ids: Range<u64>) {
        let before = self
            .ranges
            .range_mut((heap, 0)..(heap, ids.start))
            .next_back();
        match before {
            Some((_, birth)) if birth.end == ids.start && birth.author == *author => {
                birth.end = ids.end;
            }
            _ => {
                let birth = Birth {
                    end: ids.end,
                    author: author.clone(),
                };
                self.ranges.insert((heap, ids.start), birth);
                self.stamps.add(author);
            }
        }
    }

    pub(super) fn has_doubled(&self) -> bool {
        self.ranges.len() >= MIN_BIRTHS_TO_PRUNE.max(2 * self.count_when_pruned)
    }

    /// Drops the births that everyone sees, and joins neighbours that nobody can tell apart.
    pub(super) fn prune(&mut self, audience: &Audience) {
        let mut kept: Vec<((FileId, u64), Birth)> = Vec::new();
        for ((heap, start), birth) in std::mem::take(&mut self.ranges) {
            let time = birth.author.stamp.time();
            if !audience.reads_between(Default::default(), time) {
                continue;
            }
            if let Some(((last_heap, _), last)) = kept.last_mut()
                && (*last_heap, last.end) == (heap, start)
                && let last_time = last.author.stamp.time()
                && !audience.reads_between(time.min(last_time), time.max(last_time))
            {
                last.end = birth.end;
                continue;
            }
            kept.push(((heap, start), birth));
        }
        self.count_when_pruned = kept.len();
        self.ranges = kept.into_iter().collect();
    }

    /// The ranges that overlap `ids`, in order.
    pub(super) fn within(
        &self,
        heap: FileId,
        ids: Range<u64>,
    ) -> impl Iterator<Item = (Range<u64>, &Author)> {
        let before = self.ranges.range((heap, 0)..(heap, ids.start)).next_back();
        let reaching = before.filter(|(_, birth)| birth.end > ids.start);
        let inside = self.ranges.range((heap, ids.start)..(heap, ids.end));
        let all = reaching.into_iter().chain(inside);
        all.map(|((_, start), birth)| (*start..birth.end, &birth.author))
    }

    pub(super) fn author_of(&self, heap: FileId, id: u64) -> Option<&Author> {
        let (_, birth) = self.ranges.range((heap, 0)..=(heap, id)).next_back()?;
        (id < birth.end).then_some(&birth.author)
    }
}
