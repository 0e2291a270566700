//! A sorted sequence of entries, in memory or in a spill file.
//!
//! An entry is the key's length (4 bytes), the value (8 bytes) and the key. A block holds whole
//! entries; a run in memory is a single block.

use std::cmp::Ordering;
use std::ops::Range;

use super::SortedKeys;
use crate::spill::{BLOCK_BYTES, BlockAddress, SpillFile};
use crate::{Engine, Error, Keys, Result};

const ENTRY_HEADER_BYTES: usize = 12;

/// A run and a position in it. Runs compare by their current entries.
#[derive(Default)]
pub(super) struct Run {
    block: Vec<u8>,
    later_blocks: Option<(SpillFile, std::vec::IntoIter<BlockAddress>)>,
    key: Range<usize>,
    prefix: u128,
    value: u64,
}

impl Run {
    pub(super) fn sort(keys: &Keys, values: &[u64]) -> Result<Self> {
        let entry = |row: usize| (keys.get(row), values[row]);
        let mut block = Vec::with_capacity(keys.bytes() + keys.len() * ENTRY_HEADER_BYTES);
        let mut put = |row| put_entry(entry(row), &mut block);
        if (0..keys.len()).is_sorted_by_key(entry) {
            (0..keys.len()).try_for_each(put)?;
        } else {
            let mut order: Vec<_> = (0..keys.len())
                .map(|row| (prefix(keys.get(row)), row))
                .collect();
            // The stable sort is the one that profits from stretches already in order.
            order.sort_by(|a, b| a.0.cmp(&b.0).then_with(|| entry(a.1).cmp(&entry(b.1))));
            order.into_iter().try_for_each(|(_, row)| put(row))?;
        }
        Ok(Self {
            block,
            ..Self::default()
        })
    }

    pub(super) fn spill(engine: &Engine, mut sorted: SortedKeys) -> Result<Self> {
        let mut file = SpillFile::create(engine)?;
        let (mut block, mut addresses) = (Vec::new(), Vec::new());
        while let Some(entry) = sorted.next()? {
            put_entry(entry, &mut block)?;
            if block.len() >= BLOCK_BYTES {
                addresses.push(file.append(&block)?);
                block.clear();
            }
        }
        if !block.is_empty() {
            addresses.push(file.append(&block)?);
        }
        Ok(Self {
            later_blocks: Some((file, addresses.into_iter())),
            ..Self::default()
        })
    }

    pub(super) fn memory_bytes(&self) -> usize {
        self.block.capacity() + 2 * size_of::<Self>()
    }

    /// Moves to the next entry, or at first to the first. Returns whether there is one.
    #[inline]
    pub(super) fn advance(&mut self) -> Result<bool> {
        if self.key.end == self.block.len() && !self.read_next_block()? {
            return Ok(false);
        }
        let start = self.key.end + ENTRY_HEADER_BYTES;
        let mut header = [0; 16];
        header[..ENTRY_HEADER_BYTES].copy_from_slice(&self.block[self.key.end..start]);
        let header = u128::from_le_bytes(header);
        self.key = start..start + header as u32 as usize;
        self.value = (header >> 32) as u64;
        self.prefix = prefix(self.entry().0);
        Ok(true)
    }

    fn read_next_block(&mut self) -> Result<bool> {
        let Some((file, addresses)) = &mut self.later_blocks else {
            return Ok(false);
        };
        let Some(address) = addresses.next() else {
            return Ok(false);
        };
        file.read(address, &mut self.block)?;
        self.key = 0..0;
        Ok(true)
    }

    #[inline]
    pub(super) fn entry(&self) -> (&[u8], u64) {
        (&self.block[self.key.clone()], self.value)
    }
}

impl Ord for Run {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        let by_prefix = self.prefix.cmp(&other.prefix);
        by_prefix.then_with(|| self.entry().cmp(&other.entry()))
    }
}

impl PartialOrd for Run {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Run {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Run {}

/// The start of a key as a number, which settles most comparisons.
#[inline]
fn prefix(key: &[u8]) -> u128 {
    let mut bytes = [0; 16];
    let length = key.len().min(bytes.len());
    bytes[..length].copy_from_slice(&key[..length]);
    u128::from_be_bytes(bytes)
}

#[inline]
fn put_entry((key, value): (&[u8], u64), block: &mut Vec<u8>) -> Result<()> {
    let length = u32::try_from(key.len())
        .map_err(|_| Error::Limit("a key to sort is longer than 4 GiB".to_owned()))?;
    block.extend_from_slice(&length.to_le_bytes());
    block.extend_from_slice(&value.to_le_bytes());
    block.extend_from_slice(key);
    Ok(())
}
