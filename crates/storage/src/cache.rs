//! How segment files keep their column chunks in memory.

use arrow_buffer::Buffer;

use crate::{FileId, Result};

/// Holds verified pieces of immutable files, within a budget.
///
/// A returned buffer pins nothing: it stays valid after its eviction.
pub(crate) trait ChunkCache: Send + Sync {
    /// The piece that starts at `offset`, from memory or else from `load`.
    fn chunk(
        &self,
        file: FileId,
        offset: u64,
        load: &mut dyn FnMut() -> Result<Buffer>,
    ) -> Result<Buffer>;
}
