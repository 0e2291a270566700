//! The buffer pool: pages and column chunks within one budget of bytes.
//!
//! Holding an `Arc<Frame>` pins a page. Uncommitted changes may be written out (steal), and
//! committed ones need not be (no force), but no page is written before its log records are
//! durable. Memory is taken as entries arrive.
//!
//! If nothing can be evicted, a read still succeeds and the pool exceeds its budget by what is
//! pinned. Writers call [`Pool::make_room`] first, so dirty pages cannot pile up that way.

mod clock;
mod file;
mod flush;

#[cfg(test)]
mod tests;

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8};

use arrow_buffer::Buffer;
use foldhash::HashMap;
use foldhash::fast::FixedState;
use parking_lot::{Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};

pub(crate) use file::PageFile;
pub(crate) use flush::{DOUBLE_WRITE_FILE, create_double_write_file};

use crate::disk::Disk;
use crate::health::Health;
use crate::log::Log;
use crate::page::{PAGE_BYTES, Page, PageId};
use crate::{ChunkCache, Counters, FileId, Result};
use clock::{Clock, Verdict};
use flush::{Flusher, LEAST_BATCH_PAGES};

const SHARDS: usize = 32;
const MOST_BATCH_PAGES: usize = 512;
/// What an entry costs besides its contents.
const OVERHEAD_BYTES: usize = 192;

/// A file, and a byte offset in it.
type Key = (FileId, u64);

/// A page in memory.
pub(crate) struct Frame {
    file: Arc<PageFile>,
    pub(crate) id: PageId,
    /// The lock is the page's latch.
    page: RwLock<Page>,
    loaded: AtomicBool,
    dirty: AtomicBool,
    /// The page lies past all that its file held before, and has not been written since.
    unwritten: AtomicBool,
}

impl Frame {
    pub(crate) fn read(&self) -> RwLockReadGuard<'_, Page> {
        self.page.read()
    }

    /// The holder must not call the pool, which may need the latch to write the page.
    pub(crate) fn write(&self) -> RwLockWriteGuard<'_, Page> {
        self.page.write()
    }

    /// To be called with the latch held for writing.
    pub(crate) fn mark_changed(&self) {
        if !self.is_dirty() {
            self.loaded.store(true, SeqCst);
            self.dirty.store(true, SeqCst);
        }
    }

    /// Says that the page's first log record is about to be written.
    pub(crate) fn mark_unwritten(&self) {
        self.unwritten.store(true, Relaxed);
    }

    fn is_dirty(&self) -> bool {
        self.dirty.load(SeqCst)
    }

    fn is_unwritten(&self) -> bool {
        self.unwritten.load(Relaxed)
    }
}

enum Content {
    Page(Arc<Frame>),
    Chunk(Buffer),
}

struct Entry {
    content: Content,
    uses: AtomicU8,
}

impl Entry {
    fn new(content: Content) -> Self {
        let uses = AtomicU8::new(0);
        Self { content, uses }
    }

    fn touch(&self) -> &Self {
        // Racing threads may lose a count, which costs less than making them agree.
        let uses = self.uses.load(Relaxed);
        if uses < Clock::MAX_USES {
            self.uses.store(uses + 1, Relaxed);
        }
        self
    }

    fn frame(&self) -> Option<&Arc<Frame>> {
        match &self.content {
            Content::Page(frame) => Some(frame),
            Content::Chunk(_) => None,
        }
    }
}

pub(crate) struct Pool {
    shards: [RwLock<HashMap<Key, Entry>>; SHARDS],
    /// Locked before any shard, and never during I/O.
    clock: Mutex<Clock>,
    flusher: Mutex<Flusher>,
    /// Whether the last attempt to evict failed to write a page.
    clogged: AtomicBool,
    budget_bytes: usize,
    batch_pages: usize,
    disk: Arc<dyn Disk>,
    log: Arc<Log>,
    health: Arc<Health>,
    counters: Arc<Counters>,
}

impl Pool {
    pub(crate) fn new(
        budget_bytes: usize,
        disk: Arc<dyn Disk>,
        log: Arc<Log>,
        health: Arc<Health>,
        counters: Arc<Counters>,
    ) -> Self {
        Self {
            shards: std::array::from_fn(|_| RwLock::default()),
            clock: Mutex::new(Clock::new(budget_bytes)),
            flusher: Mutex::default(),
            clogged: AtomicBool::new(false),
            budget_bytes,
            batch_pages: (budget_bytes / PAGE_BYTES / 2).clamp(LEAST_BATCH_PAGES, MOST_BATCH_PAGES),
            disk,
            log,
            health,
            counters,
        }
    }

    /// Pins a page, reading it if need be.
    pub(crate) fn pin(&self, file: &Arc<PageFile>, id: PageId) -> Result<Arc<Frame>> {
        let frame = self.pin_to_replace(file, id);
        if frame.loaded.load(SeqCst) {
            self.counters.pool_hits.add(1);
            return Ok(frame);
        }
        let mut page = frame.write();
        if !frame.loaded.load(SeqCst) {
            file.read(id, &mut page)?;
            frame.loaded.store(true, SeqCst);
            self.counters.pages_read.add(1);
        }
        drop(page);
        Ok(frame)
    }

    /// Pins a page without reading it.
    pub(crate) fn pin_to_replace(&self, file: &Arc<PageFile>, id: PageId) -> Arc<Frame> {
        let (frame, is_new) = self.find_or_add(file, id);
        if is_new {
            self.evict();
        }
        frame
    }

    /// Fails while dirty pages are due for eviction and cannot be written.
    pub(crate) fn make_room(&self) -> Result<()> {
        if self.clogged.load(Relaxed) {
            self.flush_all()?;
            self.clogged.store(false, Relaxed);
        }
        Ok(())
    }

    /// Whether the page's file lacks some change to it.
    pub(crate) fn is_dirty(&self, file: FileId, id: PageId) -> bool {
        self.dirty_frame((file, id.offset())).is_some()
    }

    fn shard(&self, key: Key) -> &RwLock<HashMap<Key, Entry>> {
        &self.shards[FixedState::default().hash_one(key) as usize % SHARDS]
    }

    fn find_or_add(&self, file: &Arc<PageFile>, id: PageId) -> (Arc<Frame>, bool) {
        let key = (file.id, id.offset());
        let find = || self.shard(key).read().get(&key)?.touch().frame().cloned();
        if let Some(frame) = find() {
            return (frame, false);
        }
        let frame = Arc::new(Frame {
            file: file.clone(),
            id,
            page: RwLock::new(Page::zeroed()),
            loaded: AtomicBool::new(false),
            dirty: AtomicBool::new(false),
            unwritten: AtomicBool::new(false),
        });
        let mut clock = self.clock.lock();
        if let Some(frame) = find() {
            return (frame, false);
        }
        let entry = Entry::new(Content::Page(frame.clone()));
        self.shard(key).write().insert(key, entry);
        clock.admit(key, PAGE_BYTES + OVERHEAD_BYTES);
        (frame, true)
    }

    fn dirty_frame(&self, key: Key) -> Option<Arc<Frame>> {
        let shard = self.shard(key).read();
        shard.get(&key)?.frame().filter(|f| f.is_dirty()).cloned()
    }

    /// Brings the pool within its budget, as far as pins and the disk allow. A failure to write
    /// concerns only writers, who meet it again in `make_room`.
    fn evict(&self) {
        let mut can_write = self.health.check_not_stopped().is_ok();
        loop {
            let try_evict = |key| self.try_evict(key, can_write);
            let candidates = self.clock.lock().sweep(2 * self.batch_pages, try_evict);
            if candidates.is_empty() {
                return;
            }
            // Syncs cost the same for one page as for many, so the next in line go along.
            let dirty = candidates
                .into_iter()
                .filter_map(|key| self.dirty_frame(key));
            can_write = self.flush(dirty.take(self.batch_pages).collect()).is_ok();
            self.clogged.store(!can_write, Relaxed);
        }
    }

    fn try_evict(&self, key: Key, can_write: bool) -> Verdict {
        let mut shard = self.shard(key).write();
        if let Some(entry) = shard.get_mut(&key) {
            if let uses @ 1.. = entry.uses.get_mut() {
                *uses -= 1;
                return Verdict::Used;
            }
            // Pins are taken under the shard's lock, so none can appear now.
            match entry.frame() {
                Some(frame) if Arc::strong_count(frame) > 1 => return Verdict::Busy,
                Some(frame) if frame.is_dirty() && can_write => return Verdict::Dirty,
                Some(frame) if frame.is_dirty() => return Verdict::Busy,
                _ => {}
            }
        }
        shard.remove(&key);
        self.counters.pool_evictions.add(1);
        Verdict::Evicted
    }

    /// Drops a file's entries. Returns whether any was a dirty page.
    fn forget(&self, file: FileId) -> bool {
        let mut was_dirty = false;
        self.clock.lock().retain(|key| {
            if key.0 == file
                && let Some(entry) = self.shard(key).write().remove(&key)
                && let Some(frame) = entry.frame()
            {
                was_dirty |= frame.dirty.swap(false, SeqCst);
            }
            key.0 != file
        });
        was_dirty
    }
}

impl ChunkCache for Pool {
    fn chunk(
        &self,
        file: FileId,
        offset: u64,
        load: &mut dyn FnMut() -> Result<Buffer>,
    ) -> Result<Buffer> {
        let key = (file, offset);
        if let Some(entry) = self.shard(key).read().get(&key)
            && let Content::Chunk(buffer) = &entry.touch().content
        {
            self.counters.pool_hits.add(1);
            return Ok(buffer.clone());
        }
        let buffer = load()?;
        let bytes = buffer.capacity().max(buffer.len()) + OVERHEAD_BYTES;
        if bytes <= self.budget_bytes / 8 {
            let mut clock = self.clock.lock();
            self.shard(key).write().entry(key).or_insert_with(|| {
                clock.admit(key, bytes);
                Entry::new(Content::Chunk(buffer.clone()))
            });
            drop(clock);
            self.evict();
        }
        Ok(buffer)
    }
}
