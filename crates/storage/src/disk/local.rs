//! A directory of the local file system.

use std::collections::HashMap;
use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::descriptors::{Descriptors, Inode};
use super::{Disk, DiskFile, LOCK_FILE, ends_early};
use crate::{Error, Result};

/// Half of the lowest limit that systems commonly give a process.
const DESCRIPTOR_LIMIT: usize = 128;

/// Of a new database's directory, whose files hold every row and each password's verifier.
const PRIVATE_MODE: u32 = 0o700;

/// The lock file keeps this length, so that writing it again needs no free space.
const LOCK_FILE_BYTES: usize = 11;

/// A directory of the local file system. It holds a bounded number of descriptors, however many
/// files are open.
#[derive(Debug)]
pub struct LocalDisk {
    /// As the caller spelled it, for messages.
    path: PathBuf,
    /// Still right after the process changes its working directory.
    absolute: PathBuf,
    inodes: Mutex<HashMap<String, Weak<Inode>>>,
    pub(super) descriptors: Arc<Descriptors>,
}

impl LocalDisk {
    /// Uses the directory at `path`, creating it if it is missing.
    pub fn new(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let absolute = std::path::absolute(path).map_err(|e| Error::io("open", path, e))?;
        if absolute.exists() && !absolute.is_dir() {
            return Err(Error::NotADatabase {
                path: path.to_owned(),
                detail: "it is a file, and a database is a directory".to_owned(),
            });
        }
        create_directory(&absolute, PRIVATE_MODE)
            .map_err(|e| Error::io("create directory", path, e))?;
        Ok(Self {
            path: path.to_owned(),
            absolute,
            inodes: Mutex::default(),
            descriptors: Arc::new(Descriptors::new(DESCRIPTOR_LIMIT)),
        })
    }

    fn handle(&self, name: &str, inode: Arc<Inode>) -> Arc<dyn DiskFile> {
        Arc::new(LocalFile {
            path: self.path.join(name),
            inode,
            descriptors: self.descriptors.clone(),
        })
    }

    fn failed(&self, action: &'static str, name: &str) -> impl FnOnce(io::Error) -> Error {
        move |error| Error::io(action, &self.path.join(name), error)
    }

    /// Runs `unlink`, after which `name` no longer names the file that it does now.
    fn unlink(
        &self,
        inodes: &mut HashMap<String, Weak<Inode>>,
        name: &str,
        unlink: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        self.descriptors.check_anchor()?;
        match inodes.get(name).and_then(Weak::upgrade) {
            Some(inode) => self.descriptors.unlink(&inode, unlink)?,
            None => unlink()?,
        }
        inodes.remove(name);
        Ok(())
    }
}

/// Creates `path` and its missing ancestors so that they survive power loss.
fn create_directory(path: &Path, mode: u32) -> io::Result<()> {
    let Some(parent) = path.parent().filter(|_| !path.is_dir()) else {
        return Ok(());
    };
    create_directory(parent, 0o777)?;
    match fs::DirBuilder::new().mode(mode).create(path) {
        Err(error) if !path.is_dir() => Err(error),
        _ => File::open(parent)?.sync_all(),
    }
}

struct LockGuard(File);

impl LockGuard {
    /// The owner's name is a courtesy: a full disk must not keep a database from opening.
    fn name_owner(&self, owner: &str) {
        let line = format!("{owner:width$}\n", width = LOCK_FILE_BYTES - 1);
        if self.0.write_all_at(line.as_bytes(), 0).is_err() {
            let _ = self.0.set_len(0);
        }
    }
}

impl Drop for LockGuard {
    fn drop(&mut self) {
        self.name_owner("");
        // Closing is not enough while a freshly forked child still shares the descriptor.
        let _ = self.0.unlock();
    }
}

fn read_owner(lock_file: &File) -> Option<u32> {
    let mut line = [0; LOCK_FILE_BYTES];
    lock_file.read_exact_at(&mut line, 0).ok()?;
    str::from_utf8(&line).ok()?.trim().parse().ok()
}

impl Disk for LocalDisk {
    fn path(&self) -> &Path {
        &self.path
    }

    fn lock(&self) -> Result<Box<dyn Send + Sync>> {
        let file = File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .open(self.absolute.join(LOCK_FILE))
            .map_err(self.failed("open", LOCK_FILE))?;
        file.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Error::Locked {
                path: self.path.clone(),
                pid: read_owner(&file),
            },
            TryLockError::Error(error) => self.failed("lock", LOCK_FILE)(error),
        })?;
        // Another process may have replaced files since this one last held the lock.
        self.inodes.lock().clear();
        self.descriptors.forget_unused();
        let guard = LockGuard(file);
        guard.name_owner(&std::process::id().to_string());
        self.descriptors
            .anchor(self.absolute.join(LOCK_FILE), &guard.0)
            .map_err(self.failed("lock", LOCK_FILE))?;
        Ok(Box::new(guard))
    }

    fn list(&self) -> Result<Vec<String>> {
        let name = |entry: fs::DirEntry| entry.file_name().to_string_lossy().into_owned();
        self.descriptors
            .check_anchor()
            .and_then(|()| fs::read_dir(&self.absolute))
            .and_then(|entries| entries.map(|entry| entry.map(name)).collect())
            .map_err(|error| Error::io("list", &self.path, error))
    }

    fn create(&self, name: &str) -> Result<Arc<dyn DiskFile>> {
        self.descriptors.close_excess();
        let path = self.absolute.join(name);
        let mut inodes = self.inodes.lock();
        let remove_old = || match fs::remove_file(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            other => other,
        };
        let inode = self
            .unlink(&mut inodes, name, remove_old)
            .and_then(|()| self.descriptors.open(path, true))
            .map_err(self.failed("create", name))?;
        inodes.insert(name.to_owned(), Arc::downgrade(&inode));
        Ok(self.handle(name, inode))
    }

    fn open(&self, name: &str) -> Result<Arc<dyn DiskFile>> {
        self.descriptors.close_excess();
        let mut inodes = self.inodes.lock();
        if let Some(inode) = inodes.get(name).and_then(Weak::upgrade) {
            return Ok(self.handle(name, inode));
        }
        let inode = self.descriptors.open(self.absolute.join(name), false);
        let inode = inode.map_err(self.failed("open", name))?;
        inodes.insert(name.to_owned(), Arc::downgrade(&inode));
        Ok(self.handle(name, inode))
    }

    fn rename(&self, from: &str, to: &str) -> Result<()> {
        let target = self.absolute.join(to);
        let rename = || fs::rename(self.absolute.join(from), &target);
        if from == to {
            return rename().map_err(self.failed("rename", from));
        }
        let mut inodes = self.inodes.lock();
        let moved = inodes.get(from).and_then(Weak::upgrade);
        self.unlink(&mut inodes, to, || match moved {
            Some(inode) => inode.rename(&target, rename),
            None => rename(),
        })
        .map_err(self.failed("rename", from))?;
        if let Some(inode) = inodes.remove(from) {
            inodes.insert(to.to_owned(), inode);
        }
        Ok(())
    }

    fn remove(&self, name: &str) -> Result<()> {
        let remove = || fs::remove_file(self.absolute.join(name));
        self.unlink(&mut self.inodes.lock(), name, remove)
            .map_err(self.failed("remove", name))
    }

    fn sync_directory(&self) -> Result<()> {
        File::open(&self.absolute)
            .and_then(|directory| directory.sync_all())
            .map_err(|error| Error::io("sync", &self.path, error))
    }
}

#[derive(Debug)]
struct LocalFile {
    path: PathBuf,
    inode: Arc<Inode>,
    descriptors: Arc<Descriptors>,
}

impl LocalFile {
    fn run<T>(&self, action: &'static str, work: impl FnOnce(&File) -> io::Result<T>) -> Result<T> {
        self.descriptors
            .with(&self.inode, work)
            .map_err(|error| Error::io(action, &self.path, error))
    }

    fn change(
        &self,
        action: &'static str,
        work: impl FnOnce(&File) -> io::Result<()>,
    ) -> Result<()> {
        self.run(action, |file| {
            let outcome = work(file);
            self.inode.mark_unsynced();
            outcome
        })
    }
}

impl DiskFile for LocalFile {
    fn path(&self) -> &Path {
        &self.path
    }

    fn size(&self) -> Result<u64> {
        self.run("measure", |file| Ok(file.metadata()?.len()))
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        match self.run("read", |file| file.read_exact_at(buffer, offset)) {
            Err(Error::Io { source, .. }) if source.kind() == io::ErrorKind::UnexpectedEof => {
                Err(ends_early(&self.path, offset))
            }
            other => other,
        }
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.change("write", |file| file.write_all_at(bytes, offset))
    }

    fn truncate(&self, size: u64) -> Result<()> {
        self.change("truncate", |file| {
            file.set_len(size.min(file.metadata()?.len()))
        })
    }

    fn sync(&self) -> Result<()> {
        self.run("sync", |file| self.inode.sync(file))
    }

    /// Without a flag to wait, the call leaves any failure for the next sync to report.
    #[cfg(target_os = "linux")]
    #[allow(unsafe_code)]
    fn start_sync(&self, offset: u64, bytes: usize) {
        let _ = self.run("sync", |file| {
            let descriptor = std::os::fd::AsRawFd::as_raw_fd(file);
            // SAFETY: it takes only numbers, and the file stays open meanwhile.
            Ok(unsafe {
                libc::sync_file_range(
                    descriptor,
                    offset as _,
                    bytes as _,
                    libc::SYNC_FILE_RANGE_WRITE,
                )
            })
        });
    }
}
