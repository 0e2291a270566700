//! The keys of a join's build side on their way between nodes, where they become its filter.
//!
//! They travel as the gaps between sorted integers, which for the usual keys takes fewer
//! bytes than a Bloom filter would, and lets the sets of several workers be joined without loss.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array};
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::physical_plan::ExecutionPlan;

use super::{gaps, placement_hashes};
use crate::bloom::{KeyFilter, publish};
use crate::words::Words;

/// A side with more keys gets no filter.
const MOST_KEYS: usize = 1 << 25;

#[derive(Clone, Debug, Default)]
pub struct KeySet {
    words: Vec<i64>,
    /// Whether the words are only hashes of the keys.
    are_fingerprints: bool,
    has_overflowed: bool,
}

/// Stand-ins for keys that are not integers. One absent key in 128 meets that of another, at worst.
pub(crate) fn fingerprints(keys: &ArrayRef) -> Result<ArrayRef> {
    let hashes = placement_hashes(std::slice::from_ref(keys), keys.len())?;
    let words = hashes.into_iter().map(|hash| (hash >> 32) as i64).collect();
    Ok(Arc::new(Int64Array::new(words, keys.logical_nulls())))
}

impl KeySet {
    pub(super) fn add(&mut self, keys: &ArrayRef) -> Result<()> {
        self.has_overflowed |= self.words.len() + keys.len() > MOST_KEYS;
        match Words::of(keys) {
            _ if self.has_overflowed => self.words = Vec::new(),
            Some(words) => words.for_each_known(|word| {
                if self.words.last() != Some(&word) {
                    self.words.push(word);
                }
            }),
            None => {
                self.are_fingerprints = true;
                self.add(&fingerprints(keys)?)?;
            }
        }
        Ok(())
    }

    pub fn unite(&mut self, other: Self) {
        self.are_fingerprints |= other.are_fingerprints;
        self.has_overflowed |=
            other.has_overflowed || self.words.len() + other.words.len() > MOST_KEYS;
        match self.has_overflowed {
            true => self.words = Vec::new(),
            false => self.words.extend(other.words),
        }
    }

    pub fn encode(mut self) -> Vec<u8> {
        // This sort is quick on what is in order already, as scans and united sets mostly are.
        self.words.sort();
        self.words.dedup();
        [
            vec![self.are_fingerprints.into(), self.has_overflowed.into()],
            gaps::encode(&self.words),
        ]
        .concat()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        Self::read(bytes).ok_or_else(|| exec_datafusion_err!("a set of join keys is damaged"))
    }

    fn read(bytes: &[u8]) -> Option<Self> {
        let ([are_fingerprints, has_overflowed], bytes) = bytes.split_first_chunk()?;
        Some(Self {
            words: gaps::decode(bytes)?,
            are_fingerprints: *are_fingerprints == 1,
            has_overflowed: *has_overflowed == 1,
        })
    }

    /// `None` if every key must pass.
    pub fn into_filter(self) -> Result<Option<Arc<KeyFilter>>> {
        if self.has_overflowed {
            return Ok(None);
        }
        let filter = KeyFilter::of(&(Arc::new(Int64Array::from(self.words)) as ArrayRef))?;
        Ok(Some(Arc::new(if self.are_fingerprints {
            filter.over_fingerprints()
        } else {
            filter
        })))
    }

    /// Gives numbered filters to the scans of `plan`, for as long as the caller keeps them.
    pub fn publish(
        plan: &Arc<dyn ExecutionPlan>,
        filters: &[(u32, Option<Arc<KeyFilter>>)],
    ) -> Result<()> {
        publish(plan, filters)
    }
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::array::StringViewArray;

    use super::*;

    fn sent(keys: ArrayRef) -> KeySet {
        let mut set = KeySet::default();
        set.add(&keys).unwrap();
        KeySet::decode(&set.encode()).unwrap()
    }

    #[test]
    fn integers_arrive_exactly() {
        for words in [
            vec![],
            vec![i64::MAX],
            vec![i64::MIN, i64::MAX - 1, i64::MAX],
            vec![-1, 0, 1, 64, 129, 130, 1 << 40],
        ] {
            let shuffled = words
                .iter()
                .rev()
                .chain(&words)
                .map(|word| Some(*word))
                .chain([None]);
            assert_eq!(sent(Arc::new(Int64Array::from_iter(shuffled))).words, words);
        }
    }

    #[test]
    fn texts_pass_the_filter_of_their_set() {
        let filter = sent(Arc::new(StringViewArray::from(vec!["oak", "ash"])))
            .into_filter()
            .unwrap()
            .unwrap();
        let tried: ArrayRef = Arc::new(StringViewArray::from(vec![
            Some("ash"),
            Some("elm"),
            None,
            Some("oak"),
        ]));
        assert_eq!(
            Vec::from_iter(&filter.test(&tried).unwrap()),
            [true, false, false, true]
        );
    }
}
