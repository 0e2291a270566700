//! A table as the bytes that it is stored in, for a backup, and those bytes as rows again.

use std::path::Path;
use std::sync::Arc;

use arrow_array::ArrayRef;
use arrow_buffer::{BooleanBuffer, Buffer};

use super::{HeapReader, TableView};
use crate::disk::{Disk, MemoryDisk};
use crate::row::RowBlock;
use crate::segment::Segment;
use crate::table::Extent;
use crate::{ChunkCache, Error, FileId, Result, RowId, TableSchema, Vector};

/// One of a table's segment files. It is a stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct SegmentImage {
    pub first_id: u64,
    pub end_id: u64,
    pub file: u64,
    pub bytes: u64,
}

impl TableView {
    pub fn encoded_schema(&self) -> Vec<u8> {
        let mut encoded = Vec::new();
        self.layout.schema.encode(&mut encoded);
        encoded
    }

    /// In id order.
    pub fn segment_images(&self) -> Vec<SegmentImage> {
        let image = |extent: &Arc<Extent>| SegmentImage {
            first_id: extent.ids.start,
            end_id: extent.ids.end,
            file: extent.file.id().0,
            bytes: extent.bytes,
        };
        self.layout.extents.iter().map(image).collect()
    }

    fn extent_in(&self, file: u64) -> Result<&Arc<Extent>> {
        let found = self
            .layout
            .extents
            .iter()
            .find(|extent| extent.file.id().0 == file);
        found.ok_or_else(|| Error::InvalidInput(format!("the table has no segment {file}")))
    }

    /// Up to `most` bytes of a segment's file, unchecked.
    pub fn segment_bytes(&self, file: u64, offset: u64, most: u64) -> Result<Vec<u8>> {
        let extent = self.extent_in(file)?;
        let mut bytes = vec![0; extent.bytes.saturating_sub(offset).min(most) as usize];
        extent
            .file
            .open()?
            .read_at(offset, &mut bytes)
            .map(|()| bytes)
    }

    pub fn verify_segment(&self, file: u64) -> Result<()> {
        self.open(self.extent_in(file)?)?.verify()
    }

    /// Shows the heap's next few entries from id `from` on, in order, and none only at its end.
    pub fn visit_heap(&self, from: u64, visit: &mut dyn FnMut(RowId, &[u8])) -> Result<()> {
        let block = HeapReader::new(self.clone(), from..self.layout.heap.next_id()).next_block()?;
        block
            .iter()
            .flat_map(RowBlock::iter)
            .for_each(|(id, row)| visit(id, row));
        Ok(())
    }
}

struct NoCache;

impl ChunkCache for NoCache {
    fn chunk(&self, _: FileId, _: u64, load: &mut dyn FnMut() -> Result<Buffer>) -> Result<Buffer> {
        load()
    }
}

/// Reads a table's bytes apart from any database.
#[derive(Clone)]
pub struct ImageReader {
    schema: Arc<TableSchema>,
}

impl ImageReader {
    pub fn new(encoded_schema: &[u8]) -> Result<Self> {
        let schema = TableSchema::decode(encoded_schema).ok_or_else(|| {
            Error::corrupt(Path::new("backup"), 0, "a table's schema is malformed")
        })?;
        Ok(Self {
            schema: Arc::new(schema),
        })
    }

    fn columns(&self, mut vector: Vector) -> Result<Vec<ArrayRef>> {
        (0..self.schema.columns().len())
            .map(|column| vector.column(column))
            .collect()
    }

    /// The columns of heap entries, of which there may be a vector's worth. Tombstones are left out.
    pub fn heap_rows<'a>(
        &self,
        entries: impl Iterator<Item = (RowId, &'a [u8])>,
    ) -> Result<Vec<ArrayRef>> {
        let mut block = RowBlock::default();
        entries
            .filter(|(_, row)| !row.is_empty())
            .for_each(|(id, row)| block.push(id, row));
        self.columns(Vector::from_rows(
            self.schema.clone(),
            block,
            Path::new("backup"),
        ))
    }

    /// The columns of each of a segment's vectors, without the rows that the heap overrides.
    pub fn segment_rows(
        &self,
        image: SegmentImage,
        bytes: &[u8],
        overridden: &[RowId],
    ) -> Result<impl Iterator<Item = Result<Vec<ArrayRef>>> + Send + use<>> {
        let file = MemoryDisk::new().create(&format!("segment-{:08}", image.file))?;
        file.write_at(0, bytes)?;
        let segment = Segment::open(
            file,
            FileId(image.file),
            self.schema.clone(),
            Arc::new(NoCache),
            Arc::default(),
        )?;
        let mut is_replaced = vec![false; segment.rows() as usize];
        for offset in overridden
            .iter()
            .filter_map(|id| u32::try_from(id.0.checked_sub(image.first_id)?).ok())
        {
            segment
                .position_of(offset)?
                .into_iter()
                .for_each(|position| is_replaced[position as usize] = true);
        }
        let (reader, replaced) = (self.clone(), BooleanBuffer::from(is_replaced));
        Ok((0..segment.vector_count()).map(move |index| {
            reader.columns(segment.vector(index, RowId(image.first_id), Some(&replaced))?)
        }))
    }
}
