//! An open database: tables, indexes and a catalog, behind transactions and snapshots.
//!
//! Transactions write side by side, kept apart by locks. Snapshots read meanwhile, and never
//! wait. A commit is durable when it returns, and visible only from then on.

mod bulk;
mod check;
mod options;
mod sequences;

use std::fmt;
use std::sync::Arc;
use std::thread::JoinHandle;

use arrow_array::RecordBatch;
use parking_lot::{Mutex, RwLock};

pub(crate) use bulk::SegmentBuilder;
pub use bulk::{IndexBuilder, PendingSegment};
pub use options::StoreOptions;
pub use sequences::SequenceWrite;

use crate::disk::Disk;
use crate::locks::Locks;
use crate::maintenance::{self, Agenda, Effort, PendingPurge};
use crate::snapshot::{Purpose, Timeline};
use crate::table::records;
use crate::versions::Versions;
use crate::{
    Attachment, Counters, Engine, Error, KeySorter, LockInfo, Maintenance, Result, Snapshot,
    TableId, TableSchema, Transaction,
};

/// An open database. Clones share it, and dropping the last closes it.
#[derive(Clone)]
pub struct Store {
    shared: Arc<Shared>,
    closer: Arc<Closer>,
}

/// What a store shares with its transactions and its maintenance thread.
pub(crate) struct Shared {
    pub(crate) options: StoreOptions,
    pub(crate) engine: Arc<Engine>,
    pub(crate) timeline: Arc<Timeline>,
    pub(crate) locks: Arc<Locks>,
    /// Shared by the commits under way, which closing waits for.
    pub(crate) commits: RwLock<()>,
    pub(crate) agenda: Arc<Agenda>,
    /// Keeps two threads from doing the same work. Its holder waits for no transaction's lock.
    pub(crate) maintenance: Mutex<()>,
    /// Keeps the steps of maintenance from being swapped in at once, and has what they left to do.
    pub(crate) purges: Mutex<Vec<Arc<PendingPurge>>>,
    /// The id of the next table, index or sequence.
    next_id: Mutex<u64>,
}

impl Store {
    /// Opens the database on `disk`, recovering it after a crash, or creates one if the disk is
    /// empty. No table is read until it is used.
    pub fn open(disk: Arc<dyn Disk>, options: StoreOptions) -> Result<Self> {
        let engine = Engine::open(disk, &options.engine)?;
        let next_id = records::next_id(&engine.system_tree())?;
        let agenda = Arc::new(Agenda::default());
        let versions = Versions::new(options.version_memory_bytes, options.version_disk_bytes);
        let timeline = Timeline::new(engine.clone(), versions, agenda.clone());
        let shared = Arc::new(Shared {
            locks: Arc::new(Locks::new(options.escalate_after_locks)),
            options,
            engine,
            timeline: Arc::new(timeline),
            commits: RwLock::default(),
            agenda,
            maintenance: Mutex::default(),
            purges: Mutex::default(),
            next_id: Mutex::new(next_id),
        });
        let thread = shared.options.background.then(|| {
            let path = shared.engine.disk().path();
            maintenance::spawn(shared.clone()).map_err(|e| Error::io("start a thread for", path, e))
        });
        let closer = Arc::new(Closer {
            shared: shared.clone(),
            open: Mutex::new(Some(thread.transpose()?)),
        });
        Ok(Self { shared, closer })
    }

    /// Stops maintenance, checkpoints, and unlocks the database, even while snapshots exist. An
    /// open transaction does not commit. Closing again does nothing.
    pub fn close(&self) -> Result<()> {
        self.closer.close()
    }

    pub fn snapshot(&self) -> Snapshot {
        Snapshot::new(&self.shared.timeline, Purpose::Reading)
    }

    pub fn begin(&self) -> Transaction {
        Transaction::begin(&self.shared)
    }

    /// The entries of the catalog in key order, committed or not. Read them before any transaction.
    pub fn catalog_entries(&self) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        // A commit that failed may have left its entries behind.
        self.shared.engine.check_writable()?;
        records::catalog_entries(&self.shared.engine.system_tree())
    }

    /// Sets what snapshots carry, until [`Transaction::commit_attaching`] replaces it.
    pub fn attach(&self, attachment: Attachment) {
        self.shared.timeline.attach(attachment);
    }

    /// As the last commit left it.
    pub fn attachment(&self) -> Attachment {
        self.shared.timeline.attachment()
    }

    /// Every lock that is held or awaited, by locker.
    pub fn locks(&self) -> Vec<LockInfo> {
        self.shared.locks.list()
    }

    /// Only those that are awaited.
    pub fn wanted_locks(&self) -> Vec<LockInfo> {
        self.shared.locks.list_some(false)
    }

    /// Ends the waits of the first locker in a cycle of waits that passes through other stores.
    pub fn break_deadlock(&self, locker: u64, cycle: Vec<u64>) {
        self.shared.locks.break_deadlock(locker, cycle);
    }

    /// Makes the commits of prepared transactions durable.
    pub fn sync_prepared_commits(&self) -> Result<()> {
        self.shared.engine.sync_prepared_commits()
    }

    /// Writes and syncs a segment for [`Transaction::adopt_segments`]. The batches must hold from
    /// one to [`SEGMENT_ROWS`](crate::SEGMENT_ROWS) rows in all.
    pub fn write_segment(
        &self,
        schema: &Arc<TableSchema>,
        batches: &[RecordBatch],
    ) -> Result<PendingSegment> {
        PendingSegment::write(&self.shared.engine, schema, batches)
    }

    pub fn build_index(&self) -> Result<IndexBuilder> {
        IndexBuilder::new(&self.shared.engine)
    }

    /// A sorter that spills to this database's directory once it holds `memory_bytes`.
    pub fn sorter(&self, memory_bytes: usize) -> KeySorter {
        KeySorter::new(self.shared.engine.clone(), memory_bytes)
    }

    /// Does the pending maintenance at once, on rows cold or not, then a checkpoint. What open
    /// transactions or snapshots are in the way of is left for later.
    pub fn checkpoint(&self) -> Result<()> {
        maintenance::catch_up(&self.shared, None, Effort::Routine)
    }

    /// Like [`checkpoint`](Self::checkpoint), for one table or all, but also freezes the newest
    /// rows however few, and rewrites files, indexes among them, for a smaller gain.
    pub fn vacuum(&self, table: Option<TableId>) -> Result<()> {
        maintenance::catch_up(&self.shared, table, Effort::Thorough)
    }

    /// The first step that [`checkpoint`](Self::checkpoint) would take, for callers that schedule
    /// maintenance themselves.
    pub fn next_maintenance(&self) -> Result<Option<Maintenance>> {
        maintenance::next(&self.shared)
    }

    /// Verifies every checksum and structure of every file, and returns what is wrong. It waits for
    /// the transactions that have written, and new writers wait for it.
    pub fn check(&self) -> Vec<Error> {
        check::check(&self.shared)
    }

    /// Fails once a fault has stopped all writing.
    pub fn check_writable(&self) -> Result<()> {
        self.shared.engine.check_writable()
    }

    pub fn counters(&self) -> &Counters {
        self.shared.engine.counters()
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = self.shared.engine.disk().path();
        f.debug_tuple("Store").field(&path).finish()
    }
}

/// Held only by a store's clones, so that the maintenance thread does not keep the store open.
struct Closer {
    shared: Arc<Shared>,
    /// Until the store is closed: the maintenance thread, if it has one.
    open: Mutex<Option<Option<JoinHandle<()>>>>,
}

impl Closer {
    fn close(&self) -> Result<()> {
        let mut open = self.open.lock();
        let Some(thread) = open.take() else {
            return Ok(());
        };
        self.shared.locks.close();
        self.shared.agenda.stop();
        if thread.is_some_and(|thread| thread.join().is_err()) {
            tracing::error!("the maintenance thread panicked");
        }
        let _maintenance = self.shared.maintenance.lock();
        self.shared.purges.lock().clear();
        let _commits = self.shared.commits.write();
        self.shared.engine.close()
    }
}

impl Drop for Closer {
    fn drop(&mut self) {
        if let Err(error) = self.close() {
            tracing::warn!(%error, "the database was not closed cleanly");
        }
    }
}
