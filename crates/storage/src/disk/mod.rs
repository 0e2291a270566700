//! The directory that holds a database. All file access goes through [`Disk`].
//!
//! Nothing survives power loss until it is synced: a file's bytes and length by
//! [`DiskFile::sync`], its name by [`Disk::sync_directory`]. Until then writes may be lost,
//! reordered, or torn at any sector boundary.

mod descriptors;
mod faulty;
mod local;
mod memory;
mod power_loss;
#[cfg(test)]
mod tests;

use std::fmt::Debug;
use std::io;
use std::path::Path;
use std::sync::Arc;

pub use faulty::FaultyDisk;
pub use local::LocalDisk;
pub use memory::MemoryDisk;

use crate::{Error, Result};

/// A write that is cut short by power loss leaves each such sector old or new.
pub const SECTOR_BYTES: usize = 512;

/// One flat directory of files.
pub trait Disk: Debug + Send + Sync {
    /// The directory, for messages.
    fn path(&self) -> &Path;

    /// Keeps every other opener out until the guard is dropped. Creates [`LOCK_FILE`].
    fn lock(&self) -> Result<Box<dyn Send + Sync>>;

    /// The names of the directory's entries, in no order.
    fn list(&self) -> Result<Vec<String>>;

    /// Makes an empty file, replacing any of that name.
    fn create(&self, name: &str) -> Result<Arc<dyn DiskFile>>;

    fn open(&self, name: &str) -> Result<Arc<dyn DiskFile>>;

    /// Renames atomically, replacing any file named `to`.
    fn rename(&self, from: &str, to: &str) -> Result<()>;

    fn remove(&self, name: &str) -> Result<()>;

    /// Makes earlier creations, renames and removals durable.
    fn sync_directory(&self) -> Result<()>;
}

/// The file that [`Disk::lock`] locks. It holds the owner's process id and no data.
pub const LOCK_FILE: &str = "lock";

/// An open file.
pub trait DiskFile: Debug + Send + Sync {
    /// The file, for messages.
    fn path(&self) -> &Path;

    fn size(&self) -> Result<u64>;

    /// Fills `buffer`. A file that ends too early is reported as damaged.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()>;

    /// Writes all of `bytes`, growing the file if need be. On failure any part may be written,
    /// but a sector that the file already had is not left half overwritten.
    fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()>;

    /// Shortens the file, giving its space back.
    fn truncate(&self, size: u64) -> Result<()>;

    /// Makes earlier writes durable.
    fn sync(&self) -> Result<()>;

    /// A hint that these bytes will be synced, so that the disk can start on them. It promises nothing.
    fn start_sync(&self, _offset: u64, _bytes: usize) {}
}

fn ends_early(path: &Path, offset: u64) -> Error {
    Error::corrupt(path, offset, "the file ends too early")
}

fn not_found(action: &'static str, path: &Path) -> Error {
    Error::io(action, path, io::ErrorKind::NotFound.into())
}

fn locked_by_this_process(path: &Path) -> Error {
    Error::Locked {
        path: path.to_owned(),
        pid: Some(std::process::id()),
    }
}

/// [`DiskFile::read_at`] for a file held in memory.
fn read_slice(content: &[u8], offset: u64, buffer: &mut [u8], path: &Path) -> Result<()> {
    let found = usize::try_from(offset)
        .ok()
        .and_then(|start| content.get(start..)?.get(..buffer.len()))
        .ok_or_else(|| ends_early(path, offset))?;
    buffer.copy_from_slice(found);
    Ok(())
}

/// [`DiskFile::write_at`] for a file held in memory.
fn write_slice(content: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    if bytes.is_empty() {
        return;
    }
    if content.len() < offset {
        content.resize(offset, 0);
    }
    let (inside, beyond) = bytes.split_at(bytes.len().min(content.len() - offset));
    content[offset..offset + inside.len()].copy_from_slice(inside);
    content.extend_from_slice(beyond);
}
