//! Checked, counted reads of a segment file, and errors that say where it is damaged.

use std::sync::Arc;

use arrow_array::ArrayRef;
use arrow_buffer::Buffer;
use arrow_schema::DataType;

use super::footer::{Footer, Piece};
use crate::column::{Chunk, Rows};
use crate::disk::DiskFile;
use crate::header::checksum;
use crate::{Counters, Error, FileHeader, FileId, FileKind, Result};

pub(super) struct SegmentFile {
    pub(super) file: Arc<dyn DiskFile>,
    pub(super) id: FileId,
    pub(super) counters: Arc<Counters>,
}

impl SegmentFile {
    pub(super) fn read_footer(&self) -> Result<Footer> {
        let size = self.file.size()?;
        let header = &mut [0; FileHeader::BYTES][..size.min(FileHeader::BYTES as u64) as usize];
        self.file.read_at(0, header)?;
        let expected = FileHeader {
            kind: FileKind::Segment,
            file: self.id,
        };
        expected.verify(header, self.file.path())?;
        let (footer, footer_bytes) = Footer::read(&*self.file, self.id, size)?;
        self.counters
            .segment_bytes_read
            .add(header.len() as u64 + footer_bytes);
        Ok(footer)
    }

    /// The piece's bytes, aligned so that decoders can read any integer in place.
    pub(super) fn read(&self, piece: Piece) -> Result<Buffer> {
        let len = piece.len as usize;
        let mut words = vec![0u128; len.div_ceil(size_of::<u128>())];
        let bytes = &mut bytemuck::cast_slice_mut(&mut words)[..len];
        self.file.read_at(piece.offset, bytes)?;
        self.counters.segment_bytes_read.add(len as u64);
        if checksum(bytes) != piece.checksum {
            return Err(Error::corrupt(
                self.file.path(),
                piece.offset,
                "a chunk's checksum is wrong",
            ));
        }
        Ok(Buffer::from_vec(words).slice_with_length(0, len))
    }

    pub(super) fn malformed(&self, piece: Piece) -> Error {
        Error::corrupt(self.file.path(), piece.offset, "a chunk is malformed")
    }
}

/// A column chunk in memory, and where it came from.
pub(crate) struct LoadedChunk<'a> {
    pub(super) file: &'a SegmentFile,
    pub(super) piece: Piece,
    pub(super) bytes: Buffer,
    pub(super) data_type: &'a DataType,
    pub(super) rows: usize,
}

impl LoadedChunk<'_> {
    pub(crate) fn parse(&self) -> Result<Chunk<'_>> {
        Chunk::parse(&self.bytes, self.data_type, self.rows).ok_or_else(|| self.malformed())
    }

    pub(super) fn decode(&self, rows: Rows) -> Result<ArrayRef> {
        self.parse()?.decode(rows).ok_or_else(|| self.malformed())
    }

    pub(crate) fn malformed(&self) -> Error {
        self.file.malformed(self.piece)
    }
}
