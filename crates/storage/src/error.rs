//! The one error type of the storage engine.

use std::io;
use std::path::{Path, PathBuf};

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a storage operation failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A system call failed.
    #[error("could not {action} \"{}\": {source}", path.display())]
    Io {
        action: &'static str,
        path: PathBuf,
        source: io::Error,
    },
    /// Stored bytes are not what was written.
    #[error("\"{}\" is damaged at offset {offset}: {detail}", path.display())]
    Corrupt {
        path: PathBuf,
        offset: u64,
        detail: String,
    },
    /// The file comes from a later release.
    #[error(
        "\"{}\" has format version {found}, and this release reads up to version {supported}",
        path.display()
    )]
    NewerFormat {
        path: PathBuf,
        found: u32,
        supported: u32,
    },
    /// The path holds something other than a database, and was left untouched.
    #[error("\"{}\" is not a Plait database: {detail}", path.display())]
    NotADatabase { path: PathBuf, detail: String },
    /// The database is open elsewhere.
    #[error("database \"{}\" is in use by {}", path.display(), describe_process(*pid))]
    Locked { path: PathBuf, pid: Option<u32> },
    /// After a failed sync nobody knows what the disk holds, so only recovery may write again.
    #[error("writes are stopped until the database is reopened: {cause}")]
    WritesStopped { cause: String },
    /// The database has been closed.
    #[error("the database is closed")]
    Closed,
    /// The caller's request makes no sense, such as a table that does not exist.
    #[error("{0}")]
    InvalidInput(String),
    /// The request is beyond a stated limit, such as the length of a key.
    #[error("{0}")]
    Limit(String),
    /// The snapshot's row versions were dropped to keep their size bounded.
    #[error("snapshot too old: {0}")]
    SnapshotExpired(String),
    /// The transaction was the youngest in a cycle of waits. `cycle` starts with its locker.
    #[error("deadlock detected")]
    Deadlock { cycle: Vec<u64> },
    /// Something still reads or locks for a transaction that is over.
    #[error("the transaction has ended")]
    TransactionEnded,
    /// A function supplied by the caller failed.
    #[error(transparent)]
    Caller(Box<dyn std::error::Error + Send + Sync>),
}

impl Error {
    pub fn io(action: &'static str, path: &Path, source: io::Error) -> Self {
        Self::Io {
            action,
            path: path.to_owned(),
            source,
        }
    }

    pub fn corrupt(path: &Path, offset: u64, detail: impl Into<String>) -> Self {
        Self::Corrupt {
            path: path.to_owned(),
            offset,
            detail: detail.into(),
        }
    }

    /// Whether freeing disk space would let the operation succeed.
    pub fn is_disk_full(&self) -> bool {
        use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        matches!(self, Self::Io { source, .. }
            if matches!(source.kind(), StorageFull | QuotaExceeded | FileTooLarge))
    }
}

fn describe_process(pid: Option<u32>) -> String {
    match pid {
        Some(pid) => format!("process {pid}"),
        None => "another process".to_owned(),
    }
}
