//! Writes dirty pages back, so that power loss never leaves the only copy of one torn.
//!
//! A batch goes to the double-write file first, and to its own places once that is synced. The
//! next batch starts only when those places are synced too. A page that has never been written
//! skips the first step, since the log holds all of it.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::{Frame, PageFile, Pool};
use crate::disk::{Disk, DiskFile};
use crate::log::Lsn;
use crate::page::{PAGE_BYTES, Page};
use crate::{Error, FileHeader, FileId, FileKind, Result};

pub(crate) const DOUBLE_WRITE_FILE: &str = "double-write";
const HEADER: FileHeader = FileHeader {
    kind: FileKind::DoubleWrite,
    file: FileId(0),
};
const FIRST_COPY_AT: u64 = 4096;
/// The file always has space for this many copies, so pages can be written on a full disk.
pub(super) const LEAST_BATCH_PAGES: usize = 8;
const LEAST_FILE_BYTES: u64 = FIRST_COPY_AT + (LEAST_BATCH_PAGES * PAGE_BYTES) as u64;

pub(crate) fn create_double_write_file(disk: &dyn Disk) -> Result<()> {
    let mut bytes = HEADER.encode().to_vec();
    bytes.resize(LEAST_FILE_BYTES as usize, 0);
    let file = disk.create(DOUBLE_WRITE_FILE)?;
    file.write_at(0, &bytes)?;
    file.sync()
}

/// Sealed copies of pages.
#[derive(Default)]
struct Batch {
    /// Each frame, with the LSN that it had when it was copied.
    frames: Vec<(Arc<Frame>, Lsn)>,
    bytes: Vec<u8>,
}

impl Batch {
    fn push(&mut self, frame: &Arc<Frame>, page: &Page) {
        page.seal_into(frame.file.id, frame.id, &mut self.bytes);
        self.frames.push((frame.clone(), page.lsn()));
    }
}

/// Its lock is held by whoever writes pages or removes files.
#[derive(Default)]
pub(super) struct Flusher {
    double_write: Option<Arc<dyn DiskFile>>,
    /// A batch that may be partly in place. It must be finished before its copies are replaced.
    unfinished: Batch,
    /// Whether a file was removed, with its dirty pages, since the directory was last synced.
    removed_file: bool,
}

impl Pool {
    /// Makes every change that was logged before the call durable in its page file.
    pub(crate) fn flush_all(&self) -> Result<()> {
        let mut frames = Vec::new();
        for shard in &self.shards {
            let shard = shard.read();
            let pages = shard.iter().filter_map(|(key, e)| Some((*key, e.frame()?)));
            frames.extend(pages.map(|(key, frame)| (key, Arc::downgrade(frame))));
        }
        frames.sort_unstable_by_key(|(key, _)| *key);
        // A change is logged and marked under the page's latch, so taking it waits for one under way.
        let is_dirty = |frame: &Arc<Frame>| {
            let _latch = frame.page.read_recursive();
            frame.is_dirty()
        };
        let frames = frames.iter().filter_map(|(_, frame)| frame.upgrade());
        let mut dirty = frames.filter(is_dirty).peekable();
        while dirty.peek().is_some() {
            self.flush(dirty.by_ref().take(self.batch_pages).collect())?;
        }
        let mut flusher = self.flusher.lock();
        self.health.check_not_stopped()?;
        // Otherwise such a file could return, and recovery would redo changes to its stale pages.
        if std::mem::take(&mut flusher.removed_file) {
            self.health.vital(self.disk.sync_directory())?;
        }
        Ok(())
    }

    /// Deletes a file and forgets what the pool holds of it.
    pub(crate) fn remove_file(&self, id: FileId, name: &str) -> Result<()> {
        let mut flusher = self.flusher.lock();
        self.health.check_writable()?;
        self.disk.remove(name)?;
        flusher.removed_file |= self.forget(id);
        Ok(())
    }

    /// Repairs pages that a crash tore, from copies that redo can bring up to date.
    pub(crate) fn repair_torn_pages(
        &self,
        redo_from: Lsn,
        find_file: impl Fn(FileId) -> Option<Arc<PageFile>>,
    ) -> Result<()> {
        let mut flusher = self.flusher.lock();
        let copies = self.double_write(&mut flusher)?;
        let slots = copies.size()?.saturating_sub(FIRST_COPY_AT) / PAGE_BYTES as u64;
        let (mut copy, mut stored) = (Page::zeroed(), Page::zeroed());
        let mut repairs = Vec::new();
        for slot in 0..slots {
            copies.read_at(FIRST_COPY_AT + slot * PAGE_BYTES as u64, copy.bytes_mut())?;
            let Some((file, id)) = copy.identity().filter(|_| copy.lsn() >= redo_from) else {
                continue;
            };
            let Some(file) = find_file(file) else {
                continue;
            };
            // A header ends in its own checksum, which makes the page's checksum blind to it. So a
            // torn copy of a page 0 can pass for whole until its header is compared.
            if copy.verify(file.id, id, file.path()).is_err() {
                continue;
            }
            let needs_copy = match file.read(id, &mut stored) {
                // It looks whole, but the process may have died before it was synced.
                Ok(()) => stored.lsn() == copy.lsn(),
                Err(Error::Corrupt { .. }) => true,
                Err(error) => return Err(error),
            };
            if needs_copy {
                repairs.push((file, id, copy.clone()));
            }
        }
        if repairs.is_empty() {
            return Ok(());
        }
        copies.sync()?;
        repairs.sort_by_key(|(file, id, page)| (file.id, *id, page.lsn()));
        for (file, id, page) in repairs {
            let (frame, _) = self.find_or_add(&file, id);
            flusher.unfinished.push(&frame, &page);
            let mut latched = frame.write();
            *latched = page;
            frame.mark_changed();
        }
        match self.finish_batch(&mut flusher) {
            Err(error) if !error.is_disk_full() => Err(error),
            _ => Ok(()),
        }
    }

    pub(crate) fn verify_double_write_file(&self) -> Result<()> {
        let file = self.disk.open(DOUBLE_WRITE_FILE)?;
        HEADER.verify_file(&*file)
    }

    /// Cuts the double-write file back. No page may be dirty.
    pub(crate) fn shrink_double_write_file(&self) -> Result<()> {
        match &self.flusher.lock().double_write {
            Some(file) if file.size()? > LEAST_FILE_BYTES => file.truncate(LEAST_FILE_BYTES),
            _ => Ok(()),
        }
    }

    /// Waits for writes under way. Once writes are stopped, no other follows.
    pub(crate) fn quiesce(&self) {
        drop(self.flusher.lock());
    }

    pub(super) fn flush(&self, mut frames: Vec<Arc<Frame>>) -> Result<()> {
        let mut flusher = self.flusher.lock();
        self.health.check_not_stopped()?;
        self.finish_batch(&mut flusher)?;
        frames.retain(|frame| frame.is_dirty());
        frames.sort_unstable_by_key(|frame| (frame.is_unwritten(), frame.file.id, frame.id));
        match self.write_batch(&mut flusher, &frames) {
            Err(error) if error.is_disk_full() && flusher.unfinished.frames.is_empty() => frames
                .chunks(LEAST_BATCH_PAGES)
                .try_for_each(|few| self.write_batch(&mut flusher, few)),
            outcome => outcome,
        }
    }

    /// Writes `frames`, of which those that were never written come last.
    fn write_batch(&self, flusher: &mut Flusher, frames: &[Arc<Frame>]) -> Result<()> {
        let mut batch = Batch::default();
        batch.bytes.reserve(frames.len() * PAGE_BYTES);
        for frame in frames {
            // Recursive, since a reader that holds this latch may be waiting for the flusher.
            batch.push(frame, &frame.page.read_recursive());
        }
        let Some(newest) = batch.frames.iter().map(|(_, lsn)| *lsn).max() else {
            return Ok(());
        };
        self.log.sync_through(newest)?;
        let at_risk = frames.partition_point(|frame| !frame.is_unwritten());
        if at_risk > 0 {
            let copies = self.double_write(flusher)?;
            copies.write_at(FIRST_COPY_AT, &batch.bytes[..at_risk * PAGE_BYTES])?;
            self.health.vital(copies.sync())?;
        }
        flusher.unfinished = batch;
        self.finish_batch(flusher)
    }

    /// Writes the unfinished batch in place.
    fn finish_batch(&self, flusher: &mut Flusher) -> Result<()> {
        let Batch { frames, bytes } = &flusher.unfinished;
        let mut files: Vec<&PageFile> = Vec::new();
        let mut rest = &bytes[..];
        let adjacent = |(a, _): &(Arc<Frame>, Lsn), (b, _): &(Arc<Frame>, Lsn)| {
            a.file.id == b.file.id && a.id.0.checked_add(1) == Some(b.id.0)
        };
        for run in frames.chunk_by(adjacent) {
            let (first, pages);
            (first, (pages, rest)) = (&run[0].0, rest.split_at(run.len() * PAGE_BYTES));
            // Only the removal of its file makes a page clean before its batch is finished.
            if first.is_dirty() {
                first.file.handle()?.write_at(first.id.offset(), pages)?;
                self.counters.pages_written.add(run.len() as u64);
                files.push(&first.file);
            }
        }
        files.sort_unstable_by_key(|file| file.id);
        files.dedup_by_key(|file| file.id);
        for file in files {
            self.health.vital(file.handle()?.sync())?;
        }
        for (frame, lsn) in std::mem::take(&mut flusher.unfinished).frames {
            let page = frame.page.read_recursive();
            frame.unwritten.store(false, Relaxed);
            if page.lsn() == lsn {
                frame.dirty.store(false, SeqCst);
            }
        }
        Ok(())
    }

    fn double_write(&self, flusher: &mut Flusher) -> Result<Arc<dyn DiskFile>> {
        let file = match flusher.double_write.take() {
            Some(file) => file,
            None => self.disk.open(DOUBLE_WRITE_FILE)?,
        };
        Ok(flusher.double_write.insert(file).clone())
    }
}
