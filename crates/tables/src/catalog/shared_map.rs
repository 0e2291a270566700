//! An ordered map whose copies share their entries.
//!
//! Every change to the catalog makes a new version of it. With this map that copies one pointer for
//! each part, and the entries of only the parts that change.

use std::sync::Arc;

const MOST_PART_ENTRIES: usize = 128;

type Part<K, V> = Arc<Vec<(K, V)>>;

#[derive(Clone, Debug)]
pub(super) struct SharedMap<K, V> {
    /// Keys ascend within each and from one to the next. None is empty.
    parts: Vec<Part<K, V>>,
}

impl<K, V> Default for SharedMap<K, V> {
    fn default() -> Self {
        Self { parts: Vec::new() }
    }
}

impl<K: Clone + Ord, V: Clone> SharedMap<K, V> {
    /// The part for the key, and the position that it has there or else would have.
    fn find(&self, key: &K) -> (usize, Result<usize, usize>) {
        let Some((_, later)) = self.parts.split_first() else {
            return (0, Err(0));
        };
        let part = later.partition_point(|entries| entries[0].0 <= *key);
        let position = self.parts[part].binary_search_by(|entry| entry.0.cmp(key));
        (part, position)
    }

    pub(super) fn get(&self, key: &K) -> Option<&V> {
        let (part, position) = self.find(key);
        position.ok().map(|position| &self.parts[part][position].1)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &(K, V)> {
        self.parts.iter().flat_map(|entries| entries.iter())
    }

    /// Leaves out the keys below `first`.
    pub(super) fn iter_from(&self, first: K) -> impl Iterator<Item = &(K, V)> {
        let (part, Ok(position) | Err(position)) = self.find(&first);
        let parts = self.parts[part..].iter();
        parts.flat_map(|entries| entries.iter()).skip(position)
    }

    pub(super) fn insert(&mut self, key: K, value: V) {
        let (part, position) = self.find(&key);
        if self.parts.is_empty() {
            self.parts.push(Arc::default());
        }
        let entries = Arc::make_mut(&mut self.parts[part]);
        match position {
            Ok(position) => entries[position].1 = value,
            Err(position) => entries.insert(position, (key, value)),
        }
        if entries.len() > MOST_PART_ENTRIES {
            let upper = entries.split_off(MOST_PART_ENTRIES / 2);
            self.parts.insert(part + 1, Arc::new(upper));
        }
    }

    pub(super) fn remove(&mut self, key: &K) -> Option<V> {
        let (part, position) = self.find(key);
        let position = position.ok()?;
        let entries = Arc::make_mut(&mut self.parts[part]);
        let (_, value) = entries.remove(position);
        if entries.is_empty() {
            self.parts.remove(part);
        }
        Some(value)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    const KEYS: u32 = 1009;

    #[test]
    fn every_version_agrees_with_a_plain_map() {
        let mut map = SharedMap::<u32, u32>::default();
        let mut model = BTreeMap::<u32, u32>::new();
        let mut versions = Vec::new();
        // It is filled, overwritten, emptied and filled again, in a scattered order.
        for step in 0..4 * KEYS {
            let key = step * 389 % KEYS;
            if step / KEYS == 2 {
                assert_eq!(map.remove(&key), model.remove(&key));
                assert_eq!(map.remove(&key), None);
            } else {
                map.insert(key, step);
                model.insert(key, step);
            }
            if step.is_multiple_of(97) {
                versions.push((map.clone(), model.clone()));
            }
        }
        for (map, model) in versions {
            assert!(map.iter().copied().eq(model.clone()));
            for key in 0..=KEYS {
                assert_eq!(map.get(&key), model.get(&key));
                let found = map.iter_from(key).map(|entry| entry.0);
                let expected = model.range(key..).map(|entry| *entry.0);
                assert!(found.take(3).eq(expected.take(3)));
            }
        }
    }
}
