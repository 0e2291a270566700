//! A directory in memory, for databases that need not outlive their process.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fmt, io};

use parking_lot::{Mutex, RwLock};

use super::{Disk, DiskFile, LOCK_FILE, locked_by_this_process, not_found};
use super::{read_slice, write_slice};
use crate::{Error, Result};

type Content = Arc<RwLock<Vec<u8>>>;

/// A directory in memory. Syncing does nothing.
#[derive(Default)]
pub struct MemoryDisk {
    files: Mutex<BTreeMap<String, Content>>,
    locked: Arc<AtomicBool>,
}

impl MemoryDisk {
    pub fn new() -> Self {
        Self::default()
    }

    fn handle(&self, name: &str, content: Content) -> Arc<dyn DiskFile> {
        let path = self.path().join(name);
        Arc::new(MemoryFile { path, content })
    }
}

impl fmt::Debug for MemoryDisk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("MemoryDisk")
    }
}

struct LockGuard(Arc<AtomicBool>);

impl Drop for LockGuard {
    fn drop(&mut self) {
        self.0.store(false, Ordering::Release);
    }
}

impl Disk for MemoryDisk {
    fn path(&self) -> &Path {
        Path::new(":memory:")
    }

    fn lock(&self) -> Result<Box<dyn Send + Sync>> {
        if self.locked.swap(true, Ordering::Acquire) {
            return Err(locked_by_this_process(self.path()));
        }
        self.files.lock().entry(LOCK_FILE.to_owned()).or_default();
        Ok(Box::new(LockGuard(self.locked.clone())))
    }

    fn list(&self) -> Result<Vec<String>> {
        Ok(self.files.lock().keys().cloned().collect())
    }

    fn create(&self, name: &str) -> Result<Arc<dyn DiskFile>> {
        let content = Content::default();
        self.files.lock().insert(name.to_owned(), content.clone());
        Ok(self.handle(name, content))
    }

    fn open(&self, name: &str) -> Result<Arc<dyn DiskFile>> {
        let content = self.files.lock().get(name).cloned();
        let content = content.ok_or_else(|| not_found("open", &self.path().join(name)))?;
        Ok(self.handle(name, content))
    }

    fn rename(&self, from: &str, to: &str) -> Result<()> {
        let mut files = self.files.lock();
        let content = files.remove(from);
        let content = content.ok_or_else(|| not_found("rename", &self.path().join(from)))?;
        files.insert(to.to_owned(), content);
        Ok(())
    }

    fn remove(&self, name: &str) -> Result<()> {
        match self.files.lock().remove(name) {
            Some(_) => Ok(()),
            None => Err(not_found("remove", &self.path().join(name))),
        }
    }

    fn sync_directory(&self) -> Result<()> {
        Ok(())
    }
}

struct MemoryFile {
    path: PathBuf,
    content: Content,
}

impl fmt::Debug for MemoryFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("MemoryFile").field(&self.path).finish()
    }
}

impl DiskFile for MemoryFile {
    fn path(&self) -> &Path {
        &self.path
    }

    fn size(&self) -> Result<u64> {
        Ok(self.content.read().len() as u64)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        read_slice(&self.content.read(), offset, buffer, &self.path)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        let full = || Error::io("write", &self.path, io::ErrorKind::StorageFull.into());
        let start = usize::try_from(offset).map_err(|_| full())?;
        let mut content = self.content.write();
        let growth = start
            .saturating_add(bytes.len())
            .saturating_sub(content.len());
        content.try_reserve(growth).map_err(|_| full())?;
        write_slice(&mut content, start, bytes);
        Ok(())
    }

    fn truncate(&self, size: u64) -> Result<()> {
        let mut content = self.content.write();
        content.truncate(usize::try_from(size).unwrap_or(usize::MAX));
        content.shrink_to_fit();
        Ok(())
    }

    fn sync(&self) -> Result<()> {
        Ok(())
    }
}
