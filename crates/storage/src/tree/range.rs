//! Ranges of keys: reading them backwards, and estimating their size without reading them.

use std::ops::{Bound, ControlFlow};

use super::{MAX_DEPTH, OUT_OF_ORDER, Tree, Visitor};
use crate::Result;
use crate::page::{Page, PageId, PageKind};

/// A range that takes in more of a node's children than this is sampled.
const MOST_CHILDREN_COUNTED: usize = 4;

/// The order in which keys are read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub enum Direction {
    Forward,
    Backward,
}

/// The least key above all that start with `prefix`, if there is one.
pub(crate) fn prefix_end(prefix: &[u8]) -> Option<Vec<u8>> {
    let last = prefix.iter().rposition(|&byte| byte < u8::MAX)?;
    Some([&prefix[..last], &[prefix[last] + 1]].concat())
}

impl Tree {
    /// Visits the keys from `low` up to but without `high`, like [`Self::scan_below`].
    pub(crate) fn scan_range(
        &self,
        low: &[u8],
        high: Option<&[u8]>,
        direction: Direction,
        visit: &mut Visitor,
    ) -> Result<()> {
        match direction {
            Direction::Forward => self.scan_below(Bound::Included(low), high, visit),
            Direction::Backward => self.scan_backward(low, high, visit),
        }
    }

    fn scan_backward(&self, low: &[u8], high: Option<&[u8]>, visit: &mut Visitor) -> Result<()> {
        let mut below = high.map(<[u8]>::to_vec);
        let mut key = Vec::new();
        loop {
            self.core().health.check_open()?;
            let _structure = self.0.structure.read();
            let count_below = |node: &Page| match &below {
                Some(key) => node.search(key).unwrap_or_else(|slot| slot),
                None => node.count(),
            };
            let mut lower_bound = None;
            let leaf = self.descend(|_, node| {
                let index = count_below(node);
                if index > 0 {
                    lower_bound = Some(node.cell(index - 1).key());
                }
                index
            })?;
            let page = leaf.read();
            let first = page.search(low).unwrap_or_else(|slot| slot);
            for slot in (first..count_below(&page)).rev() {
                if self.visit_cell(&page, slot, &mut key, visit)?.is_break() {
                    return Ok(());
                }
            }
            if lower_bound.as_deref().is_none_or(|bound| bound <= low) {
                return Ok(());
            }
            if below.is_some() && lower_bound >= below {
                return Err(self.0.file.damage(leaf.id, OUT_OF_ORDER));
            }
            below = lower_bound;
        }
    }

    /// The first key of a range, in that direction.
    pub(crate) fn first_key(
        &self,
        low: &[u8],
        high: Option<&[u8]>,
        direction: Direction,
    ) -> Result<Option<Vec<u8>>> {
        let mut first = None;
        self.scan_range(low, high, direction, &mut |key, _| {
            first = Some(key.to_vec());
            ControlFlow::Break(())
        })?;
        Ok(first)
    }

    /// About how many keys a range has. It is exact for a few leaves, and reads few pages for any.
    pub(crate) fn estimate(&self, low: &[u8], high: Option<&[u8]>) -> Result<u64> {
        self.core().health.check_open()?;
        let _structure = self.0.structure.read();
        self.estimate_under(PageId::ROOT, low, high, 0)
    }

    fn estimate_under(
        &self,
        id: PageId,
        low: &[u8],
        high: Option<&[u8]>,
        depth: usize,
    ) -> Result<u64> {
        let frame = self.pin(id)?;
        let page = frame.read();
        match page.kind() {
            Some(PageKind::Leaf) => {
                let position = |key| page.search(key).unwrap_or_else(|slot| slot);
                let slots = position(low)..high.map_or(page.count(), position);
                return Ok(slots
                    .filter(|slot| page.cell(*slot).value.is_some())
                    .count() as u64);
            }
            Some(PageKind::Interior) if depth < MAX_DEPTH => {}
            _ => return Err(self.0.file.damage(id, "the path ends in no leaf")),
        }
        let first = page.child_index(low);
        let last = high.map_or(page.count(), |high| page.child_index(high));
        let count = (last + 1).saturating_sub(first);
        // Each child that is read, and how many it stands for.
        let children: Vec<_> = match count {
            ..=MOST_CHILDREN_COUNTED => (first..=last).map(|at| (page.child(at), 1)).collect(),
            _ => [(first, 1), (first + count / 2, count - 2), (last, 1)]
                .map(|(at, weight)| (page.child(at), weight))
                .into(),
        };
        drop(page);
        children
            .into_iter()
            .try_fold(0u64, |total, (child, weight)| {
                let keys = self.estimate_under(child, low, high, depth + 1)?;
                Ok(total.saturating_add(keys.saturating_mul(weight as u64)))
            })
    }
}
