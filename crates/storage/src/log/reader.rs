//! Reads the log back, for rollback and for recovery.
//!
//! The log ends at the first sector that is blank, belongs to another position, or has an older
//! epoch than the one before it. If any later sector says that this one had been synced, the log
//! has not ended but is damaged.

use std::ops::Range;
use std::sync::Arc;

use super::record::{self, MAX_FRAME_BYTES};
use super::sector::{self, Reading, Sector};
use super::{Action, Checkpoint, Epoch, Log, Lsn, PAYLOAD, Record, Undo};
use crate::disk::SECTOR_BYTES;
use crate::{Error, Result};

/// How many sectors are read at once.
const WINDOW_SECTORS: u64 = 256;

/// Reads records from a range of sectors that are known to have been written.
pub(crate) struct LogReader {
    log: Arc<Log>,
    sectors: Range<u64>,
    window_start: Lsn,
    window: Vec<u8>,
}

impl LogReader {
    pub(super) fn new(log: Arc<Log>, sectors: Range<u64>) -> Self {
        Self {
            log,
            window_start: Lsn::of_sector(sectors.start),
            sectors,
            window: Vec::new(),
        }
    }

    /// The change at `lsn`, and how to undo it.
    pub(crate) fn read_change(&mut self, lsn: Lsn) -> Result<(Undo<'_>, Record<'_>)> {
        if let Some(length) = self.length_at(lsn)? {
            self.bytes(lsn, length)?;
            let record = self.decode(lsn, length)?;
            if let Action::Change(undo) = record.action
                && record.undo_next < lsn
            {
                return Ok((undo, record));
            }
        }
        Err(self.log.damage(lsn, "no change to undo starts here"))
    }

    /// Visits the whole records from `from` on. One that a crash cut short ends the range.
    pub(crate) fn replay(
        mut self,
        from: Lsn,
        mut visit: impl FnMut(Lsn, Record) -> Result<()>,
    ) -> Result<()> {
        let mut lsn = from.max(Lsn::of_sector(self.sectors.start));
        while lsn < self.end() {
            if self.bytes(lsn, 1)? == [0] {
                lsn = Lsn::of_sector(lsn.sector() + 1);
                continue;
            }
            let Some(length) = self.length_at(lsn)? else {
                break;
            };
            self.bytes(lsn, length)?;
            visit(lsn, self.decode(lsn, length)?)?;
            lsn.0 += length;
        }
        Ok(())
    }

    fn end(&self) -> Lsn {
        Lsn::of_sector(self.sectors.end)
    }

    /// The length of the record at `lsn`, if all of it lies within the range.
    fn length_at(&mut self, lsn: Lsn) -> Result<Option<u64>> {
        if !self.sectors.contains(&lsn.sector()) {
            return Ok(None);
        }
        let left = self.end().0 - lsn.0;
        let start = self.bytes(lsn, left.min(MAX_FRAME_BYTES as u64))?;
        Ok(record::length(start).filter(|length| *length <= left))
    }

    fn decode(&self, lsn: Lsn, length: u64) -> Result<Record<'_>> {
        Record::decode(self.loaded(lsn, length))
            .ok_or_else(|| self.log.damage(lsn, "the record is malformed"))
    }

    fn loaded(&self, lsn: Lsn, length: u64) -> &[u8] {
        &self.window[(lsn.0 - self.window_start.0) as usize..][..length as usize]
    }

    fn bytes(&mut self, lsn: Lsn, length: u64) -> Result<&[u8]> {
        let needed = lsn.sector()..(lsn.0 + length).div_ceil(PAYLOAD);
        if lsn < self.window_start {
            // Rollback walks backwards.
            let start = needed.start.saturating_sub(WINDOW_SECTORS);
            self.load(start..needed.end + WINDOW_SECTORS / 8)?;
        } else if lsn.0 + length > self.window_start.0 + self.window.len() as u64 {
            self.load(needed.start..needed.end + WINDOW_SECTORS)?;
        }
        Ok(self.loaded(lsn, length))
    }

    fn load(&mut self, sectors: Range<u64>) -> Result<()> {
        let sectors = sectors.start.max(self.sectors.start)..sectors.end.min(self.sectors.end);
        self.window.clear();
        self.window_start = Lsn::of_sector(sectors.start);
        for (number, sector) in sectors.clone().zip(&mut self.log.read_sectors(sectors)?) {
            match sector::read(sector, number, Epoch::default()) {
                Reading::Written(_) => {
                    self.window.extend_from_slice(sector::payload(sector));
                }
                _ => return Err(self.log.damaged_sector(number)),
            }
        }
        Ok(())
    }
}

impl Log {
    /// Finds the end of the log after a crash, and makes all before it durable. Returns the end
    /// and a reader for each epoch, since records never continue from one epoch into the next.
    pub(crate) fn salvage(self: &Arc<Self>, from: Checkpoint) -> Result<(Lsn, Vec<LogReader>)> {
        let start = from.scan_from.sector();
        self.files.link(start)?;
        let mut epoch_starts = vec![start];
        let (mut end, mut epoch, mut synced) = (start, from.epoch, start);
        'scan: loop {
            let window = end..self.files.end().clamp(end + 1, end + WINDOW_SECTORS);
            for sector in &mut self.read_sectors(window)? {
                match sector::read(sector, end, epoch) {
                    Reading::Written(stamp) => {
                        if stamp.epoch > epoch {
                            epoch_starts.push(end);
                        }
                        (epoch, synced) = (stamp.epoch, synced.max(stamp.synced));
                        end += 1;
                    }
                    Reading::Damaged => return Err(self.damaged_sector(end)),
                    Reading::Absent => break 'scan,
                }
            }
        }
        if Lsn::of_sector(end) < from.redo_from || self.was_synced(end)? {
            return Err(self.files.damage(end, "a synced sector has been lost"));
        }
        self.files.remove_strays()?;

        // After a failed sync the system may show bytes that it will never write of itself.
        for window in windows(synced..end) {
            let sectors = self.read_sectors(window.clone())?;
            self.files.write(window.start, sectors.as_flattened())?;
        }
        self.files.sync(synced..end)?;

        epoch_starts.push(end);
        let reader = |bounds: &[u64]| LogReader::new(self.clone(), bounds[0]..bounds[1]);
        let readers = epoch_starts.windows(2).map(reader).collect();
        Ok((Lsn::of_sector(end), readers))
    }

    /// Checks every file's header, and the sectors that recovery would read. No checkpoint may
    /// run meanwhile.
    pub(crate) fn verify(self: &Arc<Self>) -> Vec<Error> {
        let check = |file: &Arc<_>| self.files.verify_header(file).err();
        let mut errors: Vec<_> = self.files.all().iter().filter_map(check).collect();
        let needed = {
            let state = self.state.lock();
            state.last_checkpoint.scan_from.sector()..state.written
        };
        let mut reader = LogReader::new(self.clone(), needed.clone());
        errors.extend(windows(needed).filter_map(|window| reader.load(window).err()));
        errors
    }

    /// Whether any later sector was written when sector `number` was durable.
    fn was_synced(&self, number: u64) -> Result<bool> {
        for file in self.files.all() {
            for window in windows(file.sectors.start.max(number + 1)..file.sectors.end) {
                let mut sectors = blank(&window);
                let buffer = sectors.as_flattened_mut();
                self.files.read_from(&file, window.start, buffer)?;
                let vouches = |(position, sector): (u64, &Sector)| {
                    sector::intact(sector)
                        .is_some_and(|stamp| stamp.number == position && stamp.synced > number)
                };
                if window.zip(&sectors).any(vouches) {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    fn read_sectors(&self, range: Range<u64>) -> Result<Vec<Sector>> {
        let mut sectors = blank(&range);
        self.files.read(range.start, sectors.as_flattened_mut())?;
        Ok(sectors)
    }

    fn damaged_sector(&self, number: u64) -> Error {
        self.files.damage(number, "the sector's checksum is wrong")
    }
}

fn blank(range: &Range<u64>) -> Vec<Sector> {
    vec![[0; SECTOR_BYTES]; (range.end - range.start) as usize]
}

fn windows(range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let end = range.end;
    let starts = range.step_by(WINDOW_SECTORS as usize);
    starts.map(move |start| start..end.min(start + WINDOW_SECTORS))
}
