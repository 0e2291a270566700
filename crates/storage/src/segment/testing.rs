//! Segment files in memory, for tests.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_array::ArrayRef;
use arrow_buffer::Buffer;
use parking_lot::Mutex;

use super::{Segment, SegmentWriter};
use crate::column::testing::schema_of;
use crate::disk::{Disk, DiskFile, MemoryDisk};
use crate::{ChunkCache, Counters, FileId, Result, TableSchema};

pub(super) const ID: FileId = FileId(7);

/// Never evicts.
#[derive(Default)]
struct MapCache(Mutex<HashMap<u64, Buffer>>);

impl ChunkCache for MapCache {
    fn chunk(
        &self,
        _: FileId,
        offset: u64,
        load: &mut dyn FnMut() -> Result<Buffer>,
    ) -> Result<Buffer> {
        let mut chunks = self.0.lock();
        if let Some(chunk) = chunks.get(&offset) {
            return Ok(chunk.clone());
        }
        Ok(chunks.entry(offset).or_insert(load()?).clone())
    }
}

pub(crate) struct TestFile {
    pub(crate) file: Arc<dyn DiskFile>,
    pub(crate) schema: Arc<TableSchema>,
    pub(crate) counters: Arc<Counters>,
}

impl TestFile {
    pub(crate) fn empty(schema: Arc<TableSchema>) -> Self {
        Self {
            file: MemoryDisk::new().create("segment").unwrap(),
            schema,
            counters: Arc::default(),
        }
    }

    pub(crate) fn holding(columns: &[ArrayRef], offsets: Option<&[u32]>) -> Self {
        let types: Vec<_> = columns
            .iter()
            .map(|array| array.data_type().clone())
            .collect();
        let file = Self::empty(schema_of(&types));
        let mut writer = file.writer();
        writer.append(columns, offsets).unwrap();
        writer.finish().unwrap();
        file
    }

    pub(crate) fn writer(&self) -> SegmentWriter {
        SegmentWriter::new(
            self.file.clone(),
            ID,
            self.schema.clone(),
            self.counters.clone(),
        )
        .unwrap()
    }

    /// Opens the segment with an empty cache.
    pub(crate) fn open(&self) -> Result<Arc<Segment>> {
        self.open_as(ID, self.schema.clone())
    }

    pub(crate) fn open_as(&self, id: FileId, schema: Arc<TableSchema>) -> Result<Arc<Segment>> {
        let cache = Arc::new(MapCache::default());
        Segment::open(self.file.clone(), id, schema, cache, self.counters.clone())
    }

    pub(crate) fn bytes_read(&self) -> u64 {
        self.counters.segment_bytes_read.get()
    }

    pub(crate) fn contents(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.file.size().unwrap() as usize];
        self.file.read_at(0, &mut bytes).unwrap();
        bytes
    }

    pub(crate) fn replace_contents(&self, bytes: &[u8]) {
        self.file.truncate(0).unwrap();
        self.file.write_at(0, bytes).unwrap();
    }
}
