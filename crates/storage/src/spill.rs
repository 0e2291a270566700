//! Temporary files of checksummed blocks, for data that does not fit in memory.
//!
//! A spill file is never synced. It is removed when dropped, or by recovery after a crash.

use std::sync::Arc;

use crate::disk::DiskFile;
use crate::header::checksum;
use crate::{Counters, Engine, Error, FileHeader, FileKind, NewFile, Result};

/// A block is written once it has this many bytes.
pub(crate) const BLOCK_BYTES: usize = 64 * 1024;

/// Where a block is. The checksum stays in memory, since the file does not outlive the process.
#[derive(Clone, Copy)]
pub(crate) struct BlockAddress {
    offset: u64,
    length: usize,
    checksum: u32,
}

pub(crate) struct SpillFile {
    file: Arc<dyn DiskFile>,
    bytes: u64,
    counters: Arc<Counters>,
    _removed_on_drop: NewFile,
}

impl SpillFile {
    pub(crate) fn create(engine: &Engine) -> Result<Self> {
        let kind = FileKind::Temporary;
        let new = engine.create_file(kind)?;
        let header = FileHeader {
            kind,
            file: new.id(),
        };
        new.file().write_at(0, &header.encode())?;
        Ok(Self {
            file: new.file(),
            bytes: FileHeader::BYTES as u64,
            counters: engine.counters().clone(),
            _removed_on_drop: new,
        })
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.bytes
    }

    pub(crate) fn append(&mut self, block: &[u8]) -> Result<BlockAddress> {
        let offset = self.bytes;
        self.file.write_at(offset, block)?;
        self.bytes += block.len() as u64;
        self.counters
            .temporary_bytes_written
            .add(block.len() as u64);
        Ok(BlockAddress {
            offset,
            length: block.len(),
            checksum: checksum(block),
        })
    }

    /// Replaces the contents of `block`.
    pub(crate) fn read(&self, address: BlockAddress, block: &mut Vec<u8>) -> Result<()> {
        match address.length <= block.len() {
            true => block.truncate(address.length),
            false => *block = vec![0; address.length],
        }
        self.file.read_at(address.offset, block)?;
        self.counters.temporary_bytes_read.add(block.len() as u64);
        if checksum(block) != address.checksum {
            return Err(self.damaged(address));
        }
        Ok(())
    }

    pub(crate) fn damaged(&self, address: BlockAddress) -> Error {
        let detail = "a spilled block is not as it was written";
        Error::corrupt(self.file.path(), address.offset, detail)
    }
}
