//! How much memory and log a database may use.

use std::sync::Arc;

use crate::Result;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

/// Settings of the buffer pool and the log. They may differ from one opening to the next.
#[derive(Clone, Debug)]
pub struct Options {
    pub(crate) arbiter: Option<Arc<dyn Arbiter>>,
    pub(crate) buffer_pool_bytes: usize,
    pub(crate) log_file_bytes: u64,
    pub(crate) checkpoint_after_log_bytes: u64,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            arbiter: None,
            buffer_pool_bytes: 256 * MIB as usize,
            log_file_bytes: 16 * MIB,
            checkpoint_after_log_bytes: 64 * MIB,
        }
    }
}

/// Knows how prepared transactions have ended.
pub trait Arbiter: std::fmt::Debug + Send + Sync {
    /// May block. An answer must never change.
    fn has_committed(&self, name: u128) -> Result<bool>;
}

impl Options {
    /// Without one, a database that holds a prepared transaction does not open.
    #[must_use]
    pub fn arbiter(self, arbiter: Option<Arc<dyn Arbiter>>) -> Self {
        Self { arbiter, ..self }
    }

    /// The memory for pages and column chunks: 256 MiB by default, and at least 128 KiB.
    #[must_use]
    pub fn buffer_pool_bytes(mut self, bytes: usize) -> Self {
        self.buffer_pool_bytes = bytes.max(128 * KIB as usize);
        self
    }

    /// The size that log files grow to: 16 MiB by default, and from 16 KiB to 1 GiB.
    #[must_use]
    pub fn log_file_bytes(mut self, bytes: u64) -> Self {
        self.log_file_bytes = bytes.clamp(16 * KIB, 1024 * MIB);
        self
    }

    /// How much log makes a checkpoint due, which bounds recovery's work: 64 MiB by default.
    #[must_use]
    pub fn checkpoint_after_log_bytes(mut self, bytes: u64) -> Self {
        self.checkpoint_after_log_bytes = bytes.max(1);
        self
    }
}
