//! Lets any number of files be open with a bounded number of descriptors.
//!
//! A file that has not been used lately loses its descriptor and is reopened on demand. The
//! system may forget a failed write-back once a file's last descriptor is closed, so a file with
//! unsynced writes is synced first, and a failure is kept for every later sync of that file.

use std::collections::VecDeque;
use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::{Mutex, RwLock, RwLockWriteGuard};

/// One file, whatever its present name and however many handles it has.
#[derive(Debug)]
pub(super) struct Inode {
    /// Held shared during I/O, so that a descriptor in use is never closed.
    slot: RwLock<Slot>,
    used: AtomicBool,
    unsynced: AtomicBool,
    /// Held during a sync, because the system reports a failure to only one caller.
    sync_failure: Mutex<Option<(io::ErrorKind, String)>>,
}

#[derive(Debug)]
struct Slot {
    descriptor: Option<File>,
    /// `None` once the file has lost its name.
    path: Option<PathBuf>,
}

impl Inode {
    pub(super) fn mark_unsynced(&self) {
        self.unsynced.store(true, Ordering::SeqCst);
    }

    pub(super) fn sync(&self, descriptor: &File) -> io::Result<()> {
        let mut failure = self.sync_failure.lock();
        if let Some((kind, message)) = &*failure {
            return Err(io::Error::new(*kind, message.clone()));
        }
        self.unsynced.store(false, Ordering::SeqCst);
        descriptor
            .sync_data()
            .inspect_err(|error| *failure = Some((error.kind(), error.to_string())))
    }

    /// Runs `rename`, keeping reopeners out until they can see the new path.
    pub(super) fn rename(
        &self,
        to: &Path,
        rename: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let mut slot = self.slot.write();
        rename()?;
        slot.path = Some(to.to_owned());
        Ok(())
    }
}

/// The files that hold a descriptor, in CLOCK order.
#[derive(Debug)]
pub(super) struct Descriptors {
    limit: usize,
    clock: Mutex<VecDeque<Arc<Inode>>>,
    /// Keeps failures from being forgotten along with a file's last handle.
    failed: Mutex<Vec<Arc<Inode>>>,
    /// A file that is held open, with its path and its numbers.
    anchor: Mutex<Option<(PathBuf, (u64, u64))>>,
}

impl Descriptors {
    pub(super) fn new(limit: usize) -> Self {
        Self {
            limit,
            clock: Mutex::default(),
            failed: Mutex::default(),
            anchor: Mutex::default(),
        }
    }

    pub(super) fn anchor(&self, path: PathBuf, file: &File) -> io::Result<()> {
        let held = file.metadata()?;
        *self.anchor.lock() = Some((path, (held.dev(), held.ino())));
        Ok(())
    }

    /// A directory that was removed while in use may have been made again, for another database.
    pub(super) fn check_anchor(&self) -> io::Result<()> {
        match &*self.anchor.lock() {
            Some((path, held))
                if !path
                    .metadata()
                    .is_ok_and(|now| (now.dev(), now.ino()) == *held) =>
            {
                Err(io::Error::other(
                    "the directory has been removed or replaced while the database was open",
                ))
            }
            _ => Ok(()),
        }
    }

    /// Opens a file, or makes one that does not exist yet.
    pub(super) fn open(&self, path: PathBuf, create: bool) -> io::Result<Arc<Inode>> {
        self.check_anchor()?;
        let descriptor = read_write().create_new(create).open(&path)?;
        let inode = Arc::new(Inode {
            slot: RwLock::new(Slot {
                descriptor: Some(descriptor),
                path: Some(path),
            }),
            used: AtomicBool::new(true),
            unsynced: AtomicBool::new(false),
            sync_failure: Mutex::default(),
        });
        self.clock.lock().push_back(inode.clone());
        Ok(inode)
    }

    /// Runs `work` on the file's descriptor, reopening it if need be.
    pub(super) fn with<T>(
        &self,
        inode: &Arc<Inode>,
        work: impl FnOnce(&File) -> io::Result<T>,
    ) -> io::Result<T> {
        inode.used.store(true, Ordering::Relaxed);
        let mut slot = inode.slot.read();
        if slot.descriptor.is_none() {
            drop(slot);
            self.close_excess();
            let mut exclusive = inode.slot.write();
            if let (None, Some(path)) = (&exclusive.descriptor, &exclusive.path) {
                self.check_anchor()?;
                exclusive.descriptor = Some(read_write().open(path)?);
                self.clock.lock().push_back(inode.clone());
            }
            slot = RwLockWriteGuard::downgrade(exclusive);
        }
        work(slot.descriptor.as_ref().ok_or(io::ErrorKind::NotFound)?)
    }

    /// Runs `unlink`, which takes the file's name away. Its handles go on working, on a
    /// descriptor that closes with the last of them.
    pub(super) fn unlink(
        &self,
        inode: &Arc<Inode>,
        unlink: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let mut slot = inode.slot.write();
        let reopened = match (&slot.descriptor, &slot.path) {
            (None, Some(path)) => read_write().open(path).ok(),
            _ => None,
        };
        unlink()?;
        slot.path = None;
        slot.descriptor = slot.descriptor.take().or(reopened);
        self.clock.lock().retain(|other| !Arc::ptr_eq(other, inode));
        Ok(())
    }

    /// Closes descriptors until there is room for one more, or all are in use.
    pub(super) fn close_excess(&self) {
        for _ in 0..3 * self.limit {
            let mut clock = self.clock.lock();
            if clock.len() < self.limit {
                return;
            }
            let Some(inode) = clock.pop_front() else {
                return;
            };
            let idle = !inode.used.swap(false, Ordering::Relaxed);
            let Some(mut slot) = idle.then(|| inode.slot.try_write()).flatten() else {
                clock.push_back(inode.clone());
                continue;
            };
            drop(clock);
            let Some(descriptor) = slot.descriptor.take() else {
                continue;
            };
            if inode.unsynced.load(Ordering::SeqCst) && inode.sync(&descriptor).is_err() {
                self.failed.lock().push(inode.clone());
            }
        }
    }

    /// Lets go of every file that has no handle, and of its failures: recovery starts afresh.
    pub(super) fn forget_unused(&self) {
        self.failed.lock().clear();
        self.clock
            .lock()
            .retain(|inode| Arc::strong_count(inode) > 1);
    }

    #[cfg(test)]
    pub(super) fn count(&self) -> usize {
        self.clock.lock().len()
    }
}

fn read_write() -> OpenOptions {
    let mut options = File::options();
    options.read(true).write(true);
    options
}
