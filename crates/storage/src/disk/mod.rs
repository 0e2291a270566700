//! The directory that holds a database. All file access goes through [`Disk`].
//!
//! Nothing survives power loss until it is synced: a file's bytes and length by
//! [`DiskFile::sync`], its name by [`Disk::sync_directory`]. Until then writes may be lost,
//! reordered, or torn at any sector boundary.

use std::fmt::Debug;
use std::path::Path;
use std::sync::Arc;

use crate::Result;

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

    /// Writes all of `bytes`, growing the file if need be. On failure any part may be written.
    fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()>;

    /// Shortens the file, giving its space back.
    fn truncate(&self, size: u64) -> Result<()>;

    /// Makes earlier writes durable.
    fn sync(&self) -> Result<()>;
}
