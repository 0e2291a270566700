//! The write-ahead log.
//!
//! Records gather in memory and go to disk in whole sectors, the last one padded, so a sector
//! that was synced is never written again. One thread writes at a time, and takes along what
//! others have appended: that is group commit.
//!
//! Space is reserved before it is used, also for undoing what a record does. So a full disk
//! fails a change, but never its commit or rollback.

mod files;
mod journal;
mod reader;
mod record;
mod sector;

#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use foldhash::HashMap;
use parking_lot::{Condvar, Mutex, MutexGuard};

pub(crate) use files::{is_log_file, is_unfinished_log};
pub(crate) use journal::{Journal, JournalMark};
pub(crate) use reader::LogReader;
pub(crate) use record::{Action, Record, Undo};
pub(crate) use sector::Epoch;

use crate::disk::{Disk, SECTOR_BYTES};
use crate::health::Health;
use crate::page::PAGE_BYTES;
use crate::{Counters, Error, Options, Result};
use files::LogFiles;
use sector::{PAYLOAD_BYTES, Stamp};

const PAYLOAD: u64 = PAYLOAD_BYTES as u64;
/// How much gathers in memory before it is written without being asked for.
const BUFFER_BYTES: usize = 512 * 1024;
/// Space that ordinary changes leave free, so that a table can be dropped on a full disk.
const HEADROOM_BYTES: u64 = 64 * 1024;
/// Space that only commits and rollbacks may use, in case padding exceeds its estimate.
const LAST_RESORT_BYTES: u64 = 16 * 1024;

/// A position in the log: bytes of records and padding from its start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Lsn(pub(crate) u64);

impl Lsn {
    /// Before every record.
    pub(crate) const NONE: Self = Self(0);

    fn of_sector(sector: u64) -> Self {
        Self(sector * PAYLOAD)
    }

    fn sector(self) -> u64 {
        self.0 / PAYLOAD
    }
}

/// Tells apart the transactions in the part of the log that recovery reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct TxnId(pub(crate) u64);

impl TxnId {
    /// For records that belong to no transaction.
    pub(crate) const NONE: Self = Self(0);
}

/// Where recovery starts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Checkpoint {
    /// No transaction that was unfinished at the checkpoint has an earlier record.
    pub(crate) scan_from: Lsn,
    /// The page files hold the effects of all earlier records.
    pub(crate) redo_from: Lsn,
    /// Sectors of earlier epochs that lie after `scan_from` are leftovers.
    pub(crate) epoch: Epoch,
}

/// Who asks for space, which decides how much must stay free if the log cannot grow.
#[derive(Clone, Copy)]
enum Urgency {
    Ordinary,
    /// A change to the system tree, which may give space back.
    System,
    /// A commit or rollback.
    Finishing,
}

#[derive(Default)]
struct State {
    /// Records not yet handed to a writer. They start at sector `buffer_start`.
    buffer: Vec<u8>,
    buffer_start: u64,
    /// Sectors below these have been written, and synced.
    written: u64,
    synced: u64,
    /// Whether some thread is writing.
    busy: bool,
    /// The end of the files, when last looked at.
    limit: u64,
    reserved_bytes: u64,
    epoch: Epoch,
    /// The first record of each unfinished transaction.
    unfinished: HashMap<TxnId, Lsn>,
    last_checkpoint: Checkpoint,
    /// Buffers kept from the last write, to spare the allocator.
    idle_buffers: (Vec<u8>, Vec<u8>),
}

impl State {
    fn end(&self) -> Lsn {
        Lsn(self.buffer_start * PAYLOAD + self.buffer.len() as u64)
    }

    /// Leaves out the last sector, so that running out of files in recovery means one is missing.
    fn free_bytes(&self) -> u64 {
        (self.limit.saturating_sub(1) * PAYLOAD).saturating_sub(self.end().0)
    }

    fn checkpoint(&self) -> Checkpoint {
        Checkpoint {
            scan_from: self.unfinished.values().copied().fold(self.end(), Lsn::min),
            redo_from: self.end(),
            epoch: self.epoch,
        }
    }
}

pub(crate) struct Log {
    files: LogFiles,
    state: Mutex<State>,
    writer_done: Condvar,
    /// Whether the files could not grow since the last checkpoint.
    starved: AtomicBool,
    checkpoint_after_bytes: u64,
    /// What undoing one change may cost in padding, when evicting pages forces the log out.
    padding_per_undo: u64,
    health: Arc<Health>,
    counters: Arc<Counters>,
}

impl Log {
    /// A log that takes no records until [`Log::resume`]. Does no I/O.
    pub(crate) fn new(
        disk: Arc<dyn Disk>,
        names: &[String],
        options: &Options,
        health: Arc<Health>,
        counters: Arc<Counters>,
    ) -> Self {
        let pool_pages = (options.buffer_pool_bytes / PAGE_BYTES) as u64;
        Self {
            files: LogFiles::new(disk, health.clone(), names, options.log_file_bytes),
            state: Mutex::default(),
            writer_done: Condvar::new(),
            starved: AtomicBool::new(false),
            checkpoint_after_bytes: options.checkpoint_after_log_bytes,
            padding_per_undo: 2 + 8 * PAYLOAD / pool_pages,
            health,
            counters,
        }
    }

    /// Prepares the files of a cleanly closed log for new records, and says where they will go.
    pub(crate) fn restart(&self, old_end: Lsn) -> Result<Lsn> {
        self.files.restart(old_end.sector() + 1).map(Lsn::of_sector)
    }

    /// Takes records from `end` on. All before it is durable, and so is `epoch`, which is new.
    pub(crate) fn resume(&self, end: Lsn, epoch: Epoch, last_checkpoint: Checkpoint) {
        *self.state.lock() = State {
            buffer_start: end.sector(),
            written: end.sector(),
            synced: end.sector(),
            limit: self.files.end(),
            epoch,
            last_checkpoint,
            ..State::default()
        };
    }

    /// Makes the record at `lsn`, and all before it, durable.
    pub(crate) fn sync_through(&self, lsn: Lsn) -> Result<()> {
        self.flush(lsn.sector() + 1, true)
    }

    /// Makes all records durable.
    pub(crate) fn sync(&self) -> Result<()> {
        let end = self.state.lock().end();
        self.flush(end.0.div_ceil(PAYLOAD), true)
    }

    /// Where recovery can start once the pages that are dirty now have been written.
    pub(crate) fn begin_checkpoint(&self) -> Result<Checkpoint> {
        // Syncing pads the log. Doing it first leaves an idle log's checkpoint at its very end.
        self.sync()?;
        let checkpoint = self.state.lock().checkpoint();
        self.sync()?;
        Ok(checkpoint)
    }

    /// Recycles the files that a durable `checkpoint` has made useless.
    pub(crate) fn end_checkpoint(&self, checkpoint: Checkpoint) -> Result<()> {
        let position = {
            let mut state = self.state.lock();
            state.last_checkpoint = checkpoint;
            state.end().sector()
        };
        self.starved.store(false, Relaxed);
        let ahead = self.checkpoint_after_bytes / PAYLOAD;
        let needed = checkpoint.scan_from.sector();
        self.files.recycle(needed, position, ahead)
    }

    pub(crate) fn wants_checkpoint(&self) -> bool {
        let state = self.state.lock();
        let (now, last) = (state.checkpoint(), state.last_checkpoint);
        let to_redo = now.redo_from.0.saturating_sub(last.redo_from.0);
        let to_recycle = now.scan_from.0.saturating_sub(last.scan_from.0);
        to_redo.max(to_recycle) >= self.checkpoint_after_bytes
    }

    /// Whether the disk is full, so that only a checkpoint can make room.
    pub(crate) fn is_starved(&self) -> bool {
        self.starved.load(Relaxed)
    }

    /// Gives back most of the space of a log that a clean close has made useless.
    pub(crate) fn shrink(&self) -> Result<()> {
        self.files.shrink()
    }

    /// Waits for writes under way. Once writes are stopped, no other follows.
    pub(crate) fn quiesce(&self) {
        self.files.quiesce();
        let mut state = self.state.lock();
        self.writer_done.wait_while(&mut state, |state| state.busy);
    }

    /// An error that names the file and offset of the record at `lsn`.
    fn damage(&self, lsn: Lsn, detail: &str) -> Error {
        self.files.damage(lsn.sector(), detail)
    }

    fn reserve(&self, bytes: u64, urgency: Urgency) -> Result<()> {
        let mut keep_free = match urgency {
            Urgency::Ordinary | Urgency::System => HEADROOM_BYTES + LAST_RESORT_BYTES,
            Urgency::Finishing => 0,
        };
        let mut failure = None;
        loop {
            let mut state = self.state.lock();
            state.limit = self.files.end();
            if state.free_bytes() >= state.reserved_bytes + bytes + keep_free {
                state.reserved_bytes += bytes;
                return Ok(());
            }
            let limit = state.limit;
            drop(state);
            if let Some(error) = failure {
                return Err(error);
            }
            if let Err(error) = self.files.grow(limit) {
                self.starved.store(error.is_disk_full(), Relaxed);
                if let Urgency::System = urgency {
                    keep_free = LAST_RESORT_BYTES;
                }
                failure = Some(error);
            }
        }
    }

    /// Sees to it that `sectors` are written, and synced if asked, by this thread or another.
    fn flush(&self, sectors: u64, sync: bool) -> Result<()> {
        let mut state = self.state.lock();
        loop {
            if sectors <= if sync { state.synced } else { state.written } {
                return Ok(());
            }
            self.health.check_not_stopped()?;
            if !state.busy {
                return self.write_buffer(&mut state, sync);
            }
            self.writer_done.wait(&mut state);
        }
    }

    fn write_buffer(&self, state: &mut MutexGuard<State>, sync: bool) -> Result<()> {
        let (mut records, mut sectors) = std::mem::take(&mut state.idle_buffers);
        std::mem::swap(&mut records, &mut state.buffer);
        let (start, synced, epoch) = (state.buffer_start, state.synced, state.epoch);
        let end = start + records.len().div_ceil(PAYLOAD_BYTES) as u64;
        state.buffer_start = end;
        state.busy = true;
        let outcome = MutexGuard::unlocked(state, || {
            sectors.reserve((end - start) as usize * SECTOR_BYTES);
            for (number, payload) in (start..).zip(records.chunks(PAYLOAD_BYTES)) {
                let stamp = Stamp {
                    number,
                    epoch,
                    synced,
                };
                sector::seal(stamp, payload, &mut sectors);
            }
            self.health.vital(self.files.write(start, &sectors))?;
            self.counters.log_bytes_written.add(sectors.len() as u64);
            if sync {
                self.health.vital(self.files.sync(synced..end))?;
                self.counters.log_syncs.add(1);
            } else {
                // The disk works beside a large transaction, whose commit then has little to wait for.
                self.health
                    .vital(self.files.start_sync(start, sectors.len()))?;
            }
            Ok(())
        });
        if outcome.is_ok() {
            state.written = end;
            state.synced = if sync { end } else { synced };
        }
        if records.len() <= 2 * BUFFER_BYTES {
            records.clear();
            sectors.clear();
            state.idle_buffers = (records, sectors);
        }
        state.busy = false;
        self.writer_done.notify_all();
        outcome
    }
}
