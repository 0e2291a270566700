//! A file of pages, opened when first used.

use std::path::Path;
use std::sync::{Arc, OnceLock};

use crate::disk::{Disk, DiskFile};
use crate::page::{PAGE_BYTES, Page, PageId};
use crate::{Error, FileId, Result};

pub(crate) struct PageFile {
    pub(crate) id: FileId,
    name: String,
    path: Arc<Path>,
    disk: Arc<dyn Disk>,
    handle: OnceLock<Arc<dyn DiskFile>>,
}

impl PageFile {
    pub(crate) fn new(disk: Arc<dyn Disk>, id: FileId, name: String) -> Self {
        Self {
            id,
            path: disk.path().join(&name).into(),
            name,
            disk,
            handle: OnceLock::new(),
        }
    }

    pub(crate) fn path(&self) -> &Arc<Path> {
        &self.path
    }

    pub(crate) fn damage(&self, page: PageId, detail: &str) -> Error {
        Error::corrupt(&self.path, page.offset(), detail)
    }

    pub(crate) fn handle(&self) -> Result<&dyn DiskFile> {
        if let Some(handle) = self.handle.get() {
            return Ok(&**handle);
        }
        let handle = self.disk.open(&self.name)?;
        Ok(&**self.handle.get_or_init(|| handle))
    }

    /// Reads and verifies a page.
    pub(crate) fn read(&self, id: PageId, page: &mut Page) -> Result<()> {
        self.handle()?.read_at(id.offset(), page.bytes_mut())?;
        page.verify(self.id, id, &self.path)
    }

    /// Takes disk space for `next`, the first page past those in use, so that writing it later
    /// cannot find the disk full. Returns how many pages the file has space for.
    pub(crate) fn make_space_for(&self, next: PageId) -> Result<u64> {
        let file = self.handle()?;
        let present = file.size()? / PAGE_BYTES as u64;
        if present > u64::from(next.0) {
            return Ok(present);
        }
        let extend = |pages: u32| {
            file.write_at(next.offset(), &vec![0; pages as usize * PAGE_BYTES])?;
            Ok(u64::from(next.0) + u64::from(pages))
        };
        extend((next.0 / 16).clamp(1, 64)).or_else(|error: Error| match error.is_disk_full() {
            true => extend(1),
            false => Err(error),
        })
    }
}
