//! Transactional trees and files in one directory: the layer that survives crashes.
//!
//! A commit is durable when it returns, and whatever has not committed leaves no trace after
//! recovery. The engine starts no thread: its user calls [`Engine::checkpoint`] when
//! [`Engine::wants_checkpoint`] says so. Locks and snapshots belong to the layer above.

mod control;
mod core;
mod directory;
mod files;
mod options;
mod recovery;
mod txn;

#[cfg(test)]
pub(crate) mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use parking_lot::{Mutex, RwLock};

pub(crate) use self::core::Core;
pub(crate) use files::{NewFile, OwnedFile};
pub use options::{Arbiter, Options};
pub(crate) use txn::{Mark, Txn};

use crate::disk::Disk;
use crate::log::{Journal, Lsn, TxnId, is_unfinished_log};
use crate::pool::DOUBLE_WRITE_FILE;
use crate::tree::{Tree, TreeBuilder};
use crate::{ChunkCache, Counters, Error, FileId, FileKind, Result};
use files::{Owned, file_name, parse_file_name, read_owned};

/// The file of the system tree.
pub(crate) const SYSTEM_FILE: FileId = FileId(1);

/// An open database. Dropping it without [`Engine::close`] is like a crash.
pub(crate) struct Engine {
    core: Arc<Core>,
    system: Tree,
    owned: RwLock<BTreeMap<FileId, Owned>>,
    last_txn: AtomicU64,
    /// Where in the log a prepared transaction last committed without a sync.
    last_prepared_commit: AtomicU64,
    lock: Mutex<Option<Box<dyn Send + Sync>>>,
}

impl Engine {
    /// Opens the database on `disk`, creating or recovering it if need be.
    pub(crate) fn open(disk: Arc<dyn Disk>, options: &Options) -> Result<Arc<Self>> {
        let (lock, names) = directory::lock_or_create(&*disk)?;
        let core = Arc::new(Core::open(disk, &names, options)?);
        let system = Tree::new(OwnedFile::new(core.clone(), FileKind::Pages, SYSTEM_FILE));
        let engine = Self {
            core,
            system,
            owned: RwLock::default(),
            last_txn: AtomicU64::new(0),
            last_prepared_commit: AtomicU64::new(Lsn::NONE.0),
            lock: Mutex::new(Some(lock)),
        };
        engine.load(&names, options)?;
        Ok(Arc::new(engine))
    }

    /// Checkpoints, gives back the log's space and unlocks. Later calls get [`Error::Closed`].
    /// A transaction that is still open is rolled back by the next opening.
    pub(crate) fn close(&self) -> Result<()> {
        let mut lock = self.lock.lock();
        if !self.core.health.close() {
            return Ok(());
        }
        let outcome = self.core.close();
        self.core.silence();
        *lock = None;
        outcome
    }

    pub(crate) fn begin(self: &Arc<Self>) -> Result<Txn> {
        self.core.health.check_writable()?;
        if self.core.log.is_starved() {
            self.checkpoint_if_space()?;
        }
        let id = TxnId(self.last_txn.fetch_add(1, Relaxed) + 1);
        let journal = Journal::new(self.core.log.clone(), id);
        Ok(Txn::new(self.clone(), journal))
    }

    /// Writes all dirty pages and recycles the log, while transactions go on.
    pub(crate) fn checkpoint(&self) -> Result<()> {
        self.core.checkpoint()
    }

    /// Makes a lazy commit durable.
    pub(crate) fn sync_through(&self, lsn: Lsn) -> Result<()> {
        match lsn {
            Lsn::NONE => Ok(()),
            _ => self.core.log.sync_through(lsn),
        }
    }

    pub(crate) fn sync_prepared_commits(&self) -> Result<()> {
        self.check_writable()?;
        self.sync_through(Lsn(self.last_prepared_commit.load(SeqCst)))
    }

    pub(crate) fn wants_checkpoint(&self) -> bool {
        self.core.health.check_writable().is_ok() && self.core.log.wants_checkpoint()
    }

    pub(crate) fn check_writable(&self) -> Result<()> {
        self.core.health.check_writable()
    }

    pub(crate) fn counters(&self) -> &Arc<Counters> {
        &self.core.counters
    }

    pub(crate) fn chunk_cache(&self) -> Arc<dyn ChunkCache> {
        self.core.pool.clone()
    }

    pub(crate) fn disk(&self) -> &Arc<dyn Disk> {
        &self.core.disk
    }

    /// The tree that exists from creation. Keys that start with a zero byte are the engine's.
    pub(crate) fn system_tree(&self) -> Tree {
        self.system.clone()
    }

    /// A handle on an owned tree. Does no I/O.
    pub(crate) fn tree(&self, file: FileId) -> Result<Tree> {
        self.core.health.check_open()?;
        match self.owned.read().get(&file) {
            Some(Owned::Tree(tree)) => Ok(tree.clone()),
            _ => Err(not_owned(file)),
        }
    }

    /// A handle on an owned file. Does no I/O.
    pub(crate) fn file(&self, file: FileId) -> Result<OwnedFile> {
        self.core.health.check_open()?;
        let found = self.owned.read().get(&file).map(|f| f.file().clone());
        found.ok_or_else(|| not_owned(file))
    }

    /// The owned files in ascending order, without the system tree's. Includes those that an open
    /// transaction has adopted or released.
    pub(crate) fn owned_files(&self) -> Vec<FileId> {
        self.owned.read().keys().copied().collect()
    }

    /// Makes an empty segment or temporary file with an id never used before.
    pub(crate) fn create_file(&self, kind: FileKind) -> Result<NewFile> {
        match kind {
            FileKind::Segment | FileKind::Temporary => NewFile::create(&self.core, kind),
            _ => Err(Error::InvalidInput(format!(
                "a file of kind {kind:?} cannot be created empty"
            ))),
        }
    }

    pub(crate) fn build_tree(&self) -> Result<TreeBuilder> {
        NewFile::create(&self.core, FileKind::Pages).map(TreeBuilder::new)
    }

    /// Checks the control, log and double-write files, and that every owned file exists.
    pub(crate) fn verify_files(&self) -> Vec<Error> {
        if let Err(closed) = self.core.health.check_open() {
            return vec![closed];
        }
        let mut errors = self.core.verify();
        let owned: Vec<_> = self.owned.read().values().cloned().collect();
        match self.disk().list().map(BTreeSet::from_iter) {
            Ok(names) => {
                let files = owned.iter().map(Owned::file);
                let absent = files.filter(|file| !names.contains(&file.name()));
                errors.extend(absent.map(|file| missing(&file.path())));
            }
            Err(error) => errors.push(error),
        }
        errors
    }

    /// Recovers if need be, learns which files are owned, and removes the others.
    fn load(&self, names: &[String], options: &Options) -> Result<()> {
        let core = &self.core;
        for vital in [&file_name(FileKind::Pages, SYSTEM_FILE), DOUBLE_WRITE_FILE] {
            if !names.iter().any(|name| name == vital) {
                return Err(missing(&core.disk.path().join(vital)));
            }
        }
        let handle = |kind, id| Owned::new(OwnedFile::new(core.clone(), kind, id));
        let parsed = names.iter().filter_map(|name| parse_file_name(name));
        let mut present: BTreeMap<_, _> = parsed
            .filter(|(_, id)| *id != SYSTEM_FILE)
            .map(|(kind, id)| ((id, kind as u8), handle(kind, id)))
            .collect();

        let crash = core.crash_checkpoint();
        let mut lacking_changes = BTreeSet::new();
        if let Some(checkpoint) = crash {
            let mut trees = vec![self.system_tree()];
            trees.extend(present.values().filter_map(|file| match file {
                Owned::Tree(tree) => Some(tree.clone()),
                Owned::Other(_) => None,
            }));
            trees.sort_by_key(Tree::id);
            let recovered = recovery::recover(core, checkpoint, &trees, options.arbiter.as_ref())?;
            self.last_txn.store(recovered.last_txn.0, Relaxed);
            lacking_changes = recovered.missing;
        }

        let mut owned = self.owned.write();
        for (kind, id) in read_owned(&self.system)? {
            let file = present.remove(&(id, kind as u8));
            let file = file.unwrap_or_else(|| handle(kind, id));
            // Going on would recycle the log, and the file would be stale if it were put back.
            if lacking_changes.contains(&id) {
                return Err(missing(&file.file().path()));
            }
            owned.insert(id, file);
        }
        for file in present.into_values() {
            // The pool knows files by id alone, so a stray namesake of an owned file is left.
            file.file()
                .set_doomed(!owned.contains_key(&file.file().id()));
        }
        if let Some(name) = names.iter().find(|name| is_unfinished_log(name))
            && let Err(error) = core.disk.remove(name)
        {
            tracing::debug!(%error, "left an unfinished log file");
        }
        match crash {
            Some(_) => self.checkpoint_if_space(),
            None => Ok(()),
        }
    }

    fn checkpoint_if_space(&self) -> Result<()> {
        match self.checkpoint() {
            Err(error) if error.is_disk_full() => Ok(()),
            outcome => outcome,
        }
    }

    /// Lets a file go with its last handle.
    fn disown(&self, file: FileId) {
        let removed = self.owned.write().remove(&file);
        if let Some(owned) = removed {
            owned.file().set_doomed(true);
        }
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        // Handles may outlive the lock, and must not write once another process can have it.
        self.core.silence();
    }
}

fn not_owned(file: FileId) -> Error {
    Error::InvalidInput(format!("the database has no file {} of that kind", file.0))
}

fn missing(path: &std::path::Path) -> Error {
    Error::corrupt(path, 0, "the file is missing")
}
