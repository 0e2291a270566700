//! The header that starts every file of a database, and the checksum used throughout.

use std::path::Path;

use crate::disk::DiskFile;
use crate::{Error, FileId, Result};

const MAGIC: [u8; 8] = *b"PLAITDB\n";

/// The format version that this release writes, and the newest that it reads.
const FORMAT_VERSION: u32 = 1;

/// CRC-32C of `bytes`.
pub(crate) fn checksum(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}

/// What a file holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FileKind {
    Control = 1,
    Log = 2,
    DoubleWrite = 3,
    Pages = 4,
    Segment = 5,
    Temporary = 6,
}

/// Says what a file is, so that a foreign, swapped or newer file is never misread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FileHeader {
    pub(crate) kind: FileKind,
    pub(crate) file: FileId,
}

impl FileHeader {
    pub(crate) const BYTES: usize = 28;
    const CHECKSUM_AT: usize = 24;

    pub(crate) fn encode(self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        bytes[..8].copy_from_slice(&MAGIC);
        bytes[8..12].copy_from_slice(&FORMAT_VERSION.to_le_bytes());
        bytes[12..16].copy_from_slice(&(self.kind as u32).to_le_bytes());
        bytes[16..24].copy_from_slice(&self.file.0.to_le_bytes());
        let sum = checksum(&bytes[..Self::CHECKSUM_AT]);
        bytes[Self::CHECKSUM_AT..].copy_from_slice(&sum.to_le_bytes());
        bytes
    }

    /// Checks that `file` begins with this header.
    pub(crate) fn verify_file(self, file: &dyn DiskFile) -> Result<()> {
        let mut bytes = [0; Self::BYTES];
        file.read_at(0, &mut bytes)?;
        self.verify(&bytes, file.path())
    }

    /// Checks that `bytes`, the start of the file at `path`, begin with this header.
    pub(crate) fn verify(self, bytes: &[u8], path: &Path) -> Result<()> {
        let Some(found) = bytes.first_chunk::<{ Self::BYTES }>() else {
            return Err(Error::corrupt(path, 0, "the file ends within its header"));
        };
        let word = |at: usize| {
            u32::from_le_bytes([found[at], found[at + 1], found[at + 2], found[at + 3]])
        };
        if checksum(&found[..Self::CHECKSUM_AT]) != word(Self::CHECKSUM_AT) {
            return Err(Error::corrupt(path, 0, "the header's checksum is wrong"));
        }
        if word(8) > FORMAT_VERSION {
            return Err(Error::NewerFormat {
                path: path.to_owned(),
                found: word(8),
                supported: FORMAT_VERSION,
            });
        }
        if *found != self.encode() {
            return Err(Error::corrupt(path, 0, "the header names another file"));
        }
        Ok(())
    }
}
