//! A table's extents in id order, cheap to copy and change.
//!
//! Every commit makes a new copy. Extents are kept in shared groups, so a change copies one group
//! and a pointer to each of the others: about 120 pointers for a billion rows.

use std::sync::Arc;

use super::Extent;

const GROUP_EXTENTS: usize = 64;

/// Extents that do not overlap. No group is empty.
#[derive(Clone, Default)]
pub(crate) struct ExtentMap {
    groups: Vec<Arc<Vec<Extent>>>,
}

impl ExtentMap {
    pub(crate) fn iter(&self) -> impl Iterator<Item = &Extent> {
        self.groups.iter().flat_map(|group| group.iter())
    }

    /// The extents that start at or after `id`.
    pub(crate) fn iter_from(&self, id: u64) -> impl Iterator<Item = &Extent> {
        let groups = &self.groups[self.group_for(id).unwrap_or(0)..];
        let extents = groups.iter().flat_map(|group| group.iter());
        extents.skip_while(move |extent| extent.ids.start < id)
    }

    pub(crate) fn last(&self) -> Option<&Extent> {
        self.groups.last()?.last()
    }

    /// The extent whose range holds `id`.
    pub(crate) fn get(&self, id: u64) -> Option<&Extent> {
        let (group, index) = self.locate(id)?;
        Some(&self.groups[group][index])
    }

    pub(crate) fn get_mut(&mut self, id: u64) -> Option<&mut Extent> {
        let (group, index) = self.locate(id)?;
        Some(&mut Arc::make_mut(&mut self.groups[group])[index])
    }

    pub(crate) fn insert(&mut self, extent: Extent) {
        let Some(at) = self.group_for(extent.ids.start) else {
            return self.groups.push(Arc::new(vec![extent]));
        };
        let group = Arc::make_mut(&mut self.groups[at]);
        let index = group.partition_point(|other| other.ids.start < extent.ids.start);
        group.insert(index, extent);
        if group.len() > GROUP_EXTENTS {
            // Tables grow at the end, so this keeps groups full.
            let upper = group.split_off(index.max(GROUP_EXTENTS / 2));
            self.groups.insert(at + 1, Arc::new(upper));
        }
    }

    /// Takes out the extent whose range holds `id`.
    pub(crate) fn remove(&mut self, id: u64) -> Option<Extent> {
        let (group, index) = self.locate(id)?;
        let extent = Arc::make_mut(&mut self.groups[group]).remove(index);
        if self.groups[group].is_empty() {
            self.groups.remove(group);
        }
        Some(extent)
    }

    fn group_for(&self, id: u64) -> Option<usize> {
        let after = self
            .groups
            .partition_point(|group| group[0].ids.start <= id);
        (!self.groups.is_empty()).then(|| after.saturating_sub(1))
    }

    fn locate(&self, id: u64) -> Option<(usize, usize)> {
        let at = self.group_for(id)?;
        let group = &self.groups[at];
        let index = group.partition_point(|extent| extent.ids.end <= id);
        group.get(index)?.ids.contains(&id).then_some((at, index))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::rngs::SmallRng;
    use rand::{Rng, SeedableRng};

    use super::*;
    use crate::table::Content;

    fn starts(map: &ExtentMap) -> Vec<u64> {
        map.iter().map(|extent| extent.ids.start).collect()
    }

    #[test]
    fn behaves_like_a_set_and_leaves_copies_alone() {
        let mut rng = SmallRng::seed_from_u64(0);
        let (mut map, mut model) = (ExtentMap::default(), BTreeSet::new());
        for step in 0..4000 {
            let (copy, before) = (map.clone(), starts(&map));
            let start = rng.random_range(0..400) * 10;
            if step < 2000 && model.insert(start) {
                let content = Content::Heap { rows: 0, bytes: 0 };
                map.insert(Extent::new(start..start + 5, content));
            } else {
                assert_eq!(map.remove(start + 4).is_some(), model.remove(&start));
            }
            assert_eq!(map.get(start + 2).is_some(), model.contains(&start));
            assert!(map.get(start + 5).is_none());
            assert!(starts(&map).iter().eq(&model));
            let from = map.iter_from(start + 1).map(|extent| &extent.ids.start);
            assert!(from.eq(model.range(start + 1..)));
            assert_eq!(starts(&copy), before);
        }
    }
}
