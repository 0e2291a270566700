//! How a store is opened.

use std::time::Duration;

use crate::{Options, SEGMENT_ROWS};

/// The settings of a [`Store`](super::Store). Any may differ from one opening to the next.
#[derive(Clone, Debug)]
pub struct StoreOptions {
    pub(crate) engine: Options,
    pub(crate) freezing: bool,
    pub(crate) background: bool,
    pub(crate) cold_after: Duration,
    pub(crate) segment_rows: u64,
    pub(crate) version_memory_bytes: usize,
    pub(crate) version_disk_bytes: u64,
    pub(crate) escalate_after_locks: usize,
}

impl Default for StoreOptions {
    fn default() -> Self {
        Self {
            engine: Options::default(),
            freezing: true,
            background: true,
            cold_after: Duration::from_secs(1),
            segment_rows: SEGMENT_ROWS as u64,
            version_memory_bytes: 32 << 20,
            version_disk_bytes: 16 << 30,
            escalate_after_locks: 32_768,
        }
    }
}

impl StoreOptions {
    /// The settings of the buffer pool and the log.
    pub fn engine(self, engine: Options) -> Self {
        Self { engine, ..self }
    }

    /// Whether heap rows are ever frozen into segments. On by default.
    pub fn freezing(self, freezing: bool) -> Self {
        Self { freezing, ..self }
    }

    /// Whether a thread does maintenance. On by default. Without it nothing happens unasked,
    /// except that beginning a transaction or setting a sequence runs a checkpoint that is due.
    pub fn background(self, background: bool) -> Self {
        Self { background, ..self }
    }

    /// How long rows must go unchanged before the thread freezes or rewrites them. One second by
    /// default, and at most a day.
    pub fn cold_after(self, duration: Duration) -> Self {
        let cold_after = duration.clamp(Duration::from_millis(1), Duration::from_secs(86_400));
        Self { cold_after, ..self }
    }

    /// How many rows maintenance puts in a segment: [`SEGMENT_ROWS`] by default, and at most.
    pub fn segment_rows(self, rows: usize) -> Self {
        Self {
            segment_rows: rows.clamp(1, SEGMENT_ROWS) as u64,
            ..self
        }
    }

    /// How much memory the old rows kept for snapshots take before they move to temporary files.
    /// 32 MiB by default.
    pub fn version_memory_bytes(self, bytes: usize) -> Self {
        Self {
            version_memory_bytes: bytes,
            ..self
        }
    }

    /// How large those files grow before the oldest snapshots expire. 16 GiB by default. One
    /// transaction may pass it.
    pub fn version_disk_bytes(self, bytes: u64) -> Self {
        Self {
            version_disk_bytes: bytes,
            ..self
        }
    }

    /// With this many locks in one table, a transaction takes the whole table if it is free. With
    /// eight times as many it waits for it. 32,768 by default.
    pub fn escalate_after_locks(self, locks: usize) -> Self {
        Self {
            escalate_after_locks: locks.max(1),
            ..self
        }
    }
}
