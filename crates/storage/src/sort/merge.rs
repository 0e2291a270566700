//! Merges sorted runs.
//!
//! The run that gave the last entry stays outside the heap, so runs that hardly overlap cost one
//! comparison for each entry.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::run::Run;
use crate::Result;

/// The keys of a [`KeySorter`](super::KeySorter), in ascending order.
pub struct SortedKeys {
    leader: Option<Box<Run>>,
    others: BinaryHeap<Reverse<Box<Run>>>,
}

impl SortedKeys {
    pub(super) fn merge(runs: Vec<Run>) -> Result<Self> {
        let mut others = BinaryHeap::with_capacity(runs.len());
        for mut run in runs {
            if run.advance()? {
                others.push(Reverse(Box::new(run)));
            }
        }
        Ok(Self {
            leader: None,
            others,
        })
    }

    /// The next key and its value. After an error the rest are incomplete.
    #[expect(
        clippy::should_implement_trait,
        reason = "an Iterator cannot lend its items"
    )]
    #[inline]
    pub fn next(&mut self) -> Result<Option<(&[u8], u64)>> {
        if let Some(mut leader) = self.leader.take()
            && leader.advance()?
        {
            if let Some(mut rival) = self.others.peek_mut()
                && rival.0 < leader
            {
                std::mem::swap(&mut rival.0, &mut leader);
            }
            self.leader = Some(leader);
        } else {
            self.leader = self.others.pop().map(|run| run.0);
        }
        Ok(self.leader.as_ref().map(|run| run.entry()))
    }
}
