//! Before-images in a temporary file, sorted by tree, key and age.
//!
//! An entry is its tree, its key, its author and its value. An author that was still open at the
//! spill is written as the number of one of the run's stamps, and any other as the time it ended.
//!
//! A block holds all the images of its keys. It ends with *signposts*, the offsets of some keys'
//! first entries, and then their count, as 16-bit numbers. A search starts at the nearest one.

use std::ops::{ControlFlow, RangeInclusive};

use super::recent::{Image, Recent};
use super::stamp::Stamps;
use super::{Address, Author, Stamp, Time, Viewpoint};
use crate::spill::{BlockAddress, SpillFile};
use crate::wire::{Reader, put_bytes, put_varint};
use crate::{Engine, FileId, Result};

/// Smaller than other spilled blocks, because looking up one key reads a whole block.
const BLOCK_BYTES: usize = 16 * 1024;
const _: () = assert!(BLOCK_BYTES <= u16::MAX as usize);
const KEYS_PER_SIGNPOST: usize = 8;

const COMMITTED: u8 = 0;
const UNDONE: u8 = 1;
const OPEN: u8 = 2;

/// A spilled image.
pub(super) struct Entry<'a> {
    tree: FileId,
    pub(super) key: &'a [u8],
    author: Ending<'a>,
    pub(super) value: Option<&'a [u8]>,
}

enum Ending<'a> {
    Committed(Time),
    Undone(Time),
    Open(&'a Stamp, u32),
}

impl Entry<'_> {
    pub(super) fn is_restored_by(&self, viewpoint: Viewpoint) -> bool {
        match self.author {
            Ending::Committed(time) => time > viewpoint.time,
            Ending::Undone(time) => time > viewpoint.time && !viewpoint.follows_rollback_at(time),
            Ending::Open(stamp, step) => viewpoint.restores(&Author {
                stamp: stamp.clone(),
                step,
            }),
        }
    }

    pub(super) fn overtakes(&self, viewpoint: Viewpoint) -> bool {
        match self.author {
            Ending::Committed(time) => time > viewpoint.time,
            Ending::Undone(_) => false,
            Ending::Open(stamp, step) => viewpoint.is_overtaken_by(&Author {
                stamp: stamp.clone(),
                step,
            }),
        }
    }
}

pub(super) struct Run {
    file: SpillFile,
    blocks: Vec<(RangeInclusive<Address>, BlockAddress)>,
    stamps: Stamps,
}

impl Run {
    pub(super) fn write(engine: &Engine, recent: &Recent) -> Result<Self> {
        let mut run = Self {
            file: SpillFile::create(engine)?,
            blocks: Vec::new(),
            stamps: recent.stamps.clone(),
        };
        let (mut block, mut starts, mut first) = (Vec::new(), Vec::new(), None);
        let mut keys = recent.images.iter().peekable();
        while let Some((address, images)) = keys.next() {
            let start = *first.get_or_insert(address);
            starts.push(block.len() as u16);
            for image in images {
                run.put_entry(address, image, &mut block);
            }
            if block.len() >= BLOCK_BYTES || keys.peek().is_none() {
                let signposts = starts.drain(..).step_by(KEYS_PER_SIGNPOST);
                let count = signposts.len() as u16;
                block.extend(signposts.chain([count]).flat_map(u16::to_le_bytes));
                let stored = run.file.append(&block)?;
                run.blocks.push((start.clone()..=address.clone(), stored));
                block.clear();
                first = None;
            }
        }
        Ok(run)
    }

    fn put_entry(&self, (tree, key): &Address, image: &Image, out: &mut Vec<u8>) {
        put_varint(out, tree.0);
        put_bytes(out, key);
        let Author { stamp, step } = &image.author;
        match self
            .stamps
            .open
            .iter()
            .position(|open| open.stamp == *stamp)
        {
            Some(number) => {
                out.push(OPEN);
                put_varint(out, number as u64);
                put_varint(out, (*step).into());
            }
            None => {
                out.push(if stamp.is_undone() { UNDONE } else { COMMITTED });
                put_varint(out, stamp.time().0);
            }
        }
        out.push(image.value.is_some().into());
        put_bytes(out, image.value.as_deref().unwrap_or_default());
    }

    fn take_entry<'a>(&'a self, reader: &mut Reader<'a>) -> Option<Entry<'a>> {
        let (tree, key) = (FileId(reader.varint()?), reader.bytes()?);
        let author = match reader.byte()? {
            COMMITTED => Ending::Committed(Time(reader.varint()?)),
            UNDONE => Ending::Undone(Time(reader.varint()?)),
            _ => {
                let open = self.stamps.open.get(reader.varint::<usize>()?)?;
                Ending::Open(&open.stamp, reader.varint()?)
            }
        };
        let (is_present, value) = (reader.byte()? == 1, reader.bytes()?);
        Some(Entry {
            tree,
            key,
            author,
            value: is_present.then_some(value),
        })
    }

    pub(super) fn file_bytes(&self) -> u64 {
        self.file.bytes()
    }

    /// The run is of no use to snapshots from this time on.
    pub(super) fn latest(&self) -> Time {
        self.stamps.latest()
    }

    pub(super) fn may_be_missed_by(&self, viewpoint: Viewpoint) -> bool {
        self.stamps.latest_ended > viewpoint.time
            || self.stamps.open.iter().any(|open| viewpoint.misses(open))
    }

    pub(super) fn may_overtake(&self, viewpoint: Viewpoint) -> bool {
        self.stamps.latest_ended > viewpoint.time
            || (self.stamps.open.iter()).any(|open| viewpoint.is_overtaken_by(open))
    }

    /// Visits the images of `tree` from the key `low` on, and reads no block that starts above
    /// `last`.
    pub(super) fn read(
        &self,
        tree: FileId,
        low: &[u8],
        last: Option<&[u8]>,
        mut visit: impl FnMut(Entry) -> ControlFlow<()>,
    ) -> Result<()> {
        let is_before = |(other, key): &Address| (*other, &key[..]) < (tree, low);
        let is_after = |(other, key): &Address| {
            *other > tree || (*other == tree && last.is_some_and(|last| &key[..] > last))
        };
        let first = self
            .blocks
            .partition_point(|(keys, _)| is_before(keys.end()));
        let blocks = self.blocks[first..].iter();
        let mut block = Vec::new();
        for (_, address) in blocks.take_while(|(keys, _)| !is_after(keys.start())) {
            self.file.read(*address, &mut block)?;
            let entries = skip_to(&block, tree, low).ok_or_else(|| self.file.damaged(*address))?;
            let mut reader = Reader::new(entries);
            while !reader.rest().is_empty() {
                let entry = self.take_entry(&mut reader);
                let entry = entry.ok_or_else(|| self.file.damaged(*address))?;
                if entry.tree == tree && entry.key >= low && visit(entry).is_break() {
                    return Ok(());
                }
            }
        }
        Ok(())
    }
}

/// A block's entries, less most of those before the key.
fn skip_to<'a>(block: &'a [u8], tree: FileId, key: &[u8]) -> Option<&'a [u8]> {
    let number = |bytes: &[u8; 2]| usize::from(u16::from_le_bytes(*bytes));
    let (rest, count) = block.split_last_chunk()?;
    let (entries, signposts) = rest.split_at(rest.len().checked_sub(2 * number(count))?);
    let (signposts, _) = signposts.as_chunks();
    let address_at = |signpost| {
        let mut reader = Reader::new(entries.get(number(signpost)..)?);
        Some((FileId(reader.varint()?), reader.bytes()?))
    };
    let (mut start, mut end) = (0, signposts.len());
    while end - start > 1 {
        let middle = start.midpoint(end);
        match address_at(&signposts[middle])? <= (tree, key) {
            true => start = middle,
            false => end = middle,
        }
    }
    entries.get(number(signposts.get(start)?)..)
}
