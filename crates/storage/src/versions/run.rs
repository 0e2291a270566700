//! Before-images in a temporary file, sorted by heap file, row id and age.
//!
//! An entry is four words (heap file, row id, time, length) and the row. For a transaction that
//! was open at the spill, the time has its top bit set and numbers one of the run's stamps.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::stamp::Stamps;
use super::{Image, RowAddress, Stamp, Time, Window};
use crate::spill::{BLOCK_BYTES, BlockAddress, SpillFile};
use crate::{Engine, FileId, Result, RowId};

const NUMBERS_A_STAMP: u64 = 1 << 63;

pub(super) struct Run {
    file: SpillFile,
    blocks: Vec<(RangeInclusive<RowAddress>, BlockAddress)>,
    stamps: Stamps,
}

impl Run {
    pub(super) fn write(
        engine: &Engine,
        images: &BTreeMap<RowAddress, Vec<Image>>,
        stamps: Stamps,
    ) -> Result<Self> {
        let mut run = Self {
            file: SpillFile::create(engine)?,
            blocks: Vec::new(),
            stamps,
        };
        let (mut block, mut first) = (Vec::new(), None);
        let mut rows = images.iter().peekable();
        while let Some((&address, images)) = rows.next() {
            let start = *first.get_or_insert(address);
            for Image { stamp, row } in images {
                let time = run.encode_time(stamp);
                let words = [address.0.0, address.1.0, time, row.len() as u64];
                block.extend_from_slice(words.map(u64::to_le_bytes).as_flattened());
                block.extend_from_slice(row);
            }
            if block.len() >= BLOCK_BYTES || rows.peek().is_none() {
                run.blocks.push((start..=address, run.file.append(&block)?));
                block.clear();
                first = None;
            }
        }
        Ok(run)
    }

    fn encode_time(&self, stamp: &Stamp) -> u64 {
        match self.stamps.open.iter().position(|open| open == stamp) {
            Some(number) => NUMBERS_A_STAMP | number as u64,
            None => stamp.time().0,
        }
    }

    pub(super) fn file_bytes(&self) -> u64 {
        self.file.bytes()
    }

    /// The run is of no use to snapshots from this time on.
    pub(super) fn latest(&self) -> Time {
        self.stamps.latest()
    }

    pub(super) fn read(&self, heap: FileId, time: Time, window: &mut Window) -> Result<()> {
        let start = window.addresses(heap).start;
        let first = self.blocks.partition_point(|(rows, _)| *rows.end() < start);
        let mut block = Vec::new();
        for (rows, address) in &self.blocks[first..] {
            if *rows.start() >= window.addresses(heap).end {
                break;
            }
            self.file.read(*address, &mut block)?;
            let mut rest = &block[..];
            while !rest.is_empty() {
                let entry = self.take_entry(&mut rest);
                let ((file, id), until, row) = entry.ok_or_else(|| self.file.damaged(*address))?;
                if file == heap && until > time {
                    window.offer(id, row);
                }
            }
        }
        Ok(())
    }

    fn take_entry<'a>(&self, rest: &mut &'a [u8]) -> Option<(RowAddress, Time, &'a [u8])> {
        let mut word = || Some(u64::from_le_bytes(rest.split_off(..8)?.try_into().ok()?));
        let (heap, id, time, length) = (word()?, word()?, word()?, word()?);
        let time = match time.checked_sub(NUMBERS_A_STAMP) {
            Some(number) => self.stamps.open.get(number as usize)?.time(),
            None => Time(time),
        };
        let row = rest.split_off(..length as usize)?;
        Some(((FileId(heap), RowId(id)), time, row))
    }
}
