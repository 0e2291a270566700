//! A set of join keys that may hold a few more than were put in it.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;

use crate::runtime::hash_rows;
use crate::spread::fingerprints;
use crate::words::{Words, is_word, scramble, test_each};

/// With four bits set in one word, about one absent key in 200 passes.
const BLOOM_BITS_PER_KEY: usize = 16;
/// A bitmap is exact and needs no hash, so it may be this large, or this many bits for each key.
const SMALL_BITMAP_BITS: u64 = 1 << 21;
const BITMAP_BITS_PER_KEY: u64 = 256;
const LARGEST_BITMAP_BITS: u64 = 1 << 28;
/// A filter is tested far more often than it is built, and mostly where its bits are clear.
const SPARSER_FILTER: u64 = 4;
/// Searching more of a bitmap would cost as much as testing a batch against it.
const MOST_SEARCHED_WORDS: usize = 4096;
const FEW_KEYS: usize = 16 * 1024;
const HASH_SEED: u64 = 1;

/// A bit for each integer from `low` on.
#[derive(Clone, Debug)]
pub(crate) struct Bitmap {
    low: i64,
    /// The last is zero, and stands for all integers outside.
    pub(crate) words: Arc<Vec<u64>>,
}

impl Bitmap {
    /// Whether `keys` that lie up to `span` apart are better kept here than hashed.
    pub(crate) fn suits(span: u64, keys: usize) -> bool {
        let keys = keys as u64;
        span < (keys * BITMAP_BITS_PER_KEY).clamp(SMALL_BITMAP_BITS, LARGEST_BITMAP_BITS)
    }

    pub(crate) fn new(low: i64, span: u64, fill: impl FnOnce(&mut [u64])) -> Self {
        let mut words = vec![0; (span / 64) as usize + 2];
        fill(&mut words);
        let words = Arc::new(words);
        Self { low, words }
    }

    #[inline]
    pub(crate) fn set(words: &mut [u64], offset: u64) {
        words[(offset / 64) as usize] |= 1 << (offset % 64);
    }

    fn test(&self, values: &[i64]) -> BooleanBuffer {
        let (words, low) = (self.words.as_slice(), self.low);
        let last = words.len() - 1;
        test_each(values, |value| {
            let offset = value.wrapping_sub(low) as u64;
            words[last.min((offset / 64) as usize)] >> (offset % 64) & 1 == 1
        })
    }
}

/// A blocked Bloom filter whose blocks are words, so that a test is one load.
#[derive(Debug)]
struct Bloom(Vec<u64>);

impl Bloom {
    fn new(keys: usize) -> Self {
        Self(vec![0; (keys * BLOOM_BITS_PER_KEY).div_ceil(64).max(1)])
    }

    #[inline]
    fn locate(&self, hash: u64) -> (usize, u64) {
        let bit = |shift: u32| 1u64 << ((hash >> shift) % 64);
        let word = ((hash >> 32) * self.0.len() as u64) >> 32;
        (word as usize, bit(8) | bit(14) | bit(20) | bit(26))
    }

    #[inline]
    fn insert(&mut self, hash: u64) {
        let (word, bits) = self.locate(hash);
        self.0[word] |= bits;
    }

    #[inline]
    fn may_hold(&self, hash: u64) -> bool {
        let (word, bits) = self.locate(hash);
        self.0[word] & bits == bits
    }
}

/// The keys on a join's build side. NULL is never among them.
#[derive(Debug)]
pub struct KeyFilter {
    bounds: Option<(i64, i64)>,
    members: Members,
    /// A few integers in order, which tell whether a stretch of stored rows can hold any.
    few: Option<Vec<i64>>,
    /// What it was made of, which the join holds anyway. `None` if those were fingerprints.
    keys: Option<ArrayRef>,
}

#[derive(Debug)]
enum Members {
    /// Every integer within the bounds.
    All,
    Bitmap(Bitmap),
    Bloom(Bloom),
    /// A filter of the keys' hashes.
    Fingerprints(Box<KeyFilter>),
}

impl KeyFilter {
    pub(crate) fn of(keys: &ArrayRef) -> Result<Self> {
        let Some(words) = Words::of(keys) else {
            let mut bloom = Bloom::new(keys.len());
            let hashes = hash_rows(std::slice::from_ref(keys), keys.len(), HASH_SEED)?;
            hashes.into_iter().for_each(|hash| bloom.insert(hash));
            let members = Members::Bloom(bloom);
            return Ok(Self {
                bounds: None,
                members,
                few: None,
                keys: Some(keys.clone()),
            });
        };
        let bounds = words.bounds();
        let (low, high) = bounds.unwrap_or((0, 0));
        let span = high.abs_diff(low);
        let members = if Bitmap::suits(span / SPARSER_FILTER, keys.len()) {
            let bitmap = Bitmap::new(low, span, |bits| {
                words.for_each_known(|value| Bitmap::set(bits, value.abs_diff(low)));
            });
            let count = || {
                bitmap
                    .words
                    .iter()
                    .map(|word| u64::from(word.count_ones()))
                    .sum::<u64>()
            };
            if keys.len() as u64 > span && count() > span {
                Members::All
            } else {
                Members::Bitmap(bitmap)
            }
        } else {
            let mut bloom = Bloom::new(keys.len());
            words.for_each_known(|value| bloom.insert(scramble(value as u64)));
            Members::Bloom(bloom)
        };
        let few = (keys.len() <= FEW_KEYS && matches!(members, Members::Bloom(_))).then(|| {
            let mut few = Vec::new();
            words.for_each_known(|value| few.push(value));
            few.sort_unstable();
            few
        });
        Ok(Self {
            bounds,
            members,
            few,
            keys: Some(keys.clone()),
        })
    }

    pub(crate) fn over_fingerprints(self) -> Self {
        Self {
            bounds: None,
            members: Members::Fingerprints(Box::new(Self { keys: None, ..self })),
            few: None,
            keys: None,
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        match &self.members {
            Members::All => 0,
            Members::Fingerprints(inner) => inner.bytes(),
            Members::Bitmap(bitmap) => size_of_val(bitmap.words.as_slice()),
            Members::Bloom(bloom) => size_of_val(bloom.0.as_slice()),
        }
    }

    /// With repeats and NULLs, for a source that tests rows in its own way.
    pub fn keys(&self, data_type: &DataType) -> Option<ArrayRef> {
        let keys = self.keys.as_ref()?;
        match keys.data_type() {
            own if own == data_type => Some(keys.clone()),
            // That is how they travel between nodes.
            DataType::Int64 if is_word(data_type) => Words::of(keys)?.into_array(data_type).ok(),
            _ => None,
        }
    }

    /// Ascending, and each once.
    pub fn integers(&self) -> Option<Vec<i64>> {
        let mut integers = Vec::new();
        Words::of(self.keys.as_ref()?)?.for_each_known(|word| integers.push(word));
        integers.sort_unstable();
        integers.dedup();
        Some(integers)
    }

    /// The least and the greatest key, if keys are stored as integers of at most 64 bits. An
    /// unsigned key of 64 bits is read as signed.
    pub fn bounds(&self) -> Option<(i64, i64)> {
        self.bounds
    }

    /// False only if no key lies in `least..=greatest`.
    pub fn may_hold_any(&self, least: i128, greatest: i128) -> bool {
        let Some((low, high)) = self
            .bounds
            .map(|(low, high)| (i128::from(low), i128::from(high)))
        else {
            return true;
        };
        let (from, to) = (
            least.max(low).saturating_sub(low),
            greatest.min(high).saturating_sub(low),
        );
        match &self.members {
            _ if from > to => false,
            Members::Bitmap(bitmap) => {
                let words = &bitmap.words[(from / 64) as usize..=(to / 64) as usize];
                words.len() > MOST_SEARCHED_WORDS || words.iter().any(|word| *word != 0)
            }
            _ => self.few.as_ref().is_none_or(|few| {
                let next = few.partition_point(|key| i128::from(*key) < least);
                few.get(next)
                    .is_some_and(|key| i128::from(*key) <= greatest)
            }),
        }
    }

    /// Whether the bounds say all there is to say.
    pub fn is_range(&self) -> bool {
        matches!(self.members, Members::All)
    }

    /// A bit for each integer from the least key on, if the keys are kept that way.
    pub fn bitmap(&self) -> Option<(i64, &[u64])> {
        match &self.members {
            Members::Bitmap(bitmap) => Some((bitmap.low, &bitmap.words)),
            _ => None,
        }
    }

    /// A bit for each of `values`, which is clear only if it is no key.
    pub fn test(&self, values: &ArrayRef) -> Result<BooleanBuffer> {
        let passes = match (&self.members, Words::of(values), self.bounds) {
            (Members::Fingerprints(inner), ..) => inner.test(&fingerprints(values)?)?,
            (Members::Bitmap(bitmap), Some(words), _) => bitmap.test(&words.values),
            (Members::All, Some(words), Some((low, high))) => {
                test_each(&words.values, |value| (low <= value) & (value <= high))
            }
            (Members::Bloom(bloom), Some(words), _) => test_each(&words.values, |value| {
                bloom.may_hold(scramble(value as u64))
            }),
            (Members::Bloom(bloom), None, _) => {
                let hashes = hash_rows(std::slice::from_ref(values), values.len(), HASH_SEED)?;
                test_each(&hashes, |hash| bloom.may_hold(hash))
            }
            _ => BooleanBuffer::new_set(values.len()),
        };
        Ok(match values.logical_nulls() {
            Some(known) => &passes & known.inner(),
            None => passes,
        })
    }
}
