//! Sorts records of bytes in bounded memory.

use plaitdb_functions::Error;
use plaitdb_storage::{KeySorter, Keys, SortedKeys, Store};

use crate::error::SqlResult;

const MOST_RUN_BYTES: usize = 8 << 20;

/// Sorts strings of bytes, each with the lengths of its first two parts.
pub(crate) struct Feed {
    sorter: KeySorter,
    run_bytes: usize,
    strings: Keys,
    lengths: Vec<u64>,
    string: Vec<u8>,
}

pub(crate) struct Parts<'a> {
    pub first: &'a [u8],
    /// Begins with the first.
    pub both: &'a [u8],
    pub rest: &'a [u8],
}

impl Feed {
    pub(crate) fn new(store: &Store, memory_bytes: usize) -> Self {
        Self {
            sorter: store.sorter(memory_bytes),
            run_bytes: MOST_RUN_BYTES.min(memory_bytes / 8),
            strings: Keys::default(),
            lengths: Vec::new(),
            string: Vec::new(),
        }
    }

    pub(crate) fn push(&mut self, first: &[u8], second: &[u8], rest: &[u8]) -> Result<(), Error> {
        self.string.clear();
        [first, second, rest]
            .iter()
            .for_each(|part| self.string.extend_from_slice(part));
        self.strings.push(&self.string);
        self.lengths
            .push((first.len() as u64) << 32 | (first.len() + second.len()) as u64);
        if self.strings.bytes() >= self.run_bytes {
            self.flush()
        } else {
            Ok(())
        }
    }

    fn flush(&mut self) -> Result<(), Error> {
        self.sorter
            .push(
                &std::mem::take(&mut self.strings),
                &std::mem::take(&mut self.lengths),
            )
            .sql()
    }

    pub(crate) fn len(&self) -> u64 {
        self.sorter.len() + self.strings.len() as u64
    }

    pub(crate) fn finish(mut self) -> Result<Sorted, Error> {
        self.flush()?;
        let mut sorted = Sorted {
            strings: self.sorter.finish().sql()?,
            string: Vec::new(),
            lengths: None,
        };
        sorted.advance().map(|()| sorted)
    }
}

pub(crate) struct Sorted {
    strings: SortedKeys,
    string: Vec<u8>,
    /// `None` at the end.
    lengths: Option<u64>,
}

impl Sorted {
    pub(crate) fn advance(&mut self) -> Result<(), Error> {
        self.lengths = self.strings.next().sql()?.map(|(string, lengths)| {
            string.clone_into(&mut self.string);
            lengths
        });
        Ok(())
    }

    pub(crate) fn peek(&self) -> Option<Parts<'_>> {
        let (both, rest) = self.string.split_at(self.lengths? as u32 as usize);
        Some(Parts {
            first: &both[..(self.lengths? >> 32) as usize],
            both,
            rest,
        })
    }

    pub(crate) fn peek_with(&self, first: &[u8]) -> Option<Parts<'_>> {
        self.peek().filter(|parts| parts.first == first)
    }
}
