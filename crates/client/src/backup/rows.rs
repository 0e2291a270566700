//! Puts a table's rows together again, from a backup or from a running database.

use std::collections::VecDeque;
use std::sync::Arc;

use plaitdb::datafusion::arrow::array::{ArrayRef, Int64Array, StringViewArray};
use plaitdb::{Map, MapLayout, Result, SqlState};
use plaitdb_storage::{ImageReader, RowId, SegmentImage, VECTOR_ROWS};
use plaitdb_tables::SqlResult;

use super::layers::Entry;

const BATCH_BYTES: usize = 8 << 20;

/// The segments of one shard, and the entries of one of its trees.
pub(super) trait Pieces: Send {
    fn segment(&mut self, image: SegmentImage) -> impl Future<Output = Result<Vec<u8>>> + Send;

    fn next_entry(&mut self) -> impl Future<Output = Result<Option<Entry>>> + Send;
}

/// The next entries up to the first that `is_within` refuses, which stays in `held`.
pub(super) async fn next_entries(
    pieces: &mut impl Pieces,
    held: &mut Option<Entry>,
    is_within: impl Fn(&[u8]) -> bool,
) -> Result<Vec<Entry>> {
    let (mut entries, mut bytes) = (Vec::new(), 0);
    while entries.len() < VECTOR_ROWS && bytes < BATCH_BYTES {
        if held.is_none() {
            *held = pieces.next_entry().await?;
        }
        let Some(entry) = held.take_if(|(key, _)| is_within(key)) else {
            break;
        };
        bytes += entry.1.len();
        entries.push(entry);
    }
    Ok(entries)
}

fn row_id(key: &[u8]) -> RowId {
    RowId(key.first_chunk().map_or(0, |id| u64::from_be_bytes(*id)))
}

pub(super) struct ShardRows {
    reader: ImageReader,
    /// For the trees of a map table that are not its heap.
    layout: Option<MapLayout>,
    segments: VecDeque<SegmentImage>,
    held: Option<Entry>,
    /// The rows of the next segment that the heap has replaced or removed.
    overridden: Vec<RowId>,
    vectors: Box<dyn Iterator<Item = plaitdb_storage::Result<Vec<ArrayRef>>> + Send>,
}

/// The layout of a map table whose maps are in this tree of its image. The last tree has none.
pub(super) fn layout_of(tree: usize) -> Option<MapLayout> {
    MapLayout::try_from(tree as u8 + 1).ok()
}

impl ShardRows {
    pub(super) fn new(schema: &[u8], segments: Vec<SegmentImage>, tree: usize) -> Result<Self> {
        Ok(Self {
            reader: ImageReader::new(schema).sql()?,
            layout: layout_of(tree).filter(|_| tree > 0),
            segments: segments.into_iter().filter(|_| tree == 0).collect(),
            held: None,
            overridden: Vec::new(),
            vectors: Box::new(std::iter::empty()),
        })
    }

    /// The columns of the next rows, of which there may be none.
    pub(super) async fn next(&mut self, pieces: &mut impl Pieces) -> Result<Option<Vec<ArrayRef>>> {
        loop {
            if let Some(vector) = self.vectors.next() {
                return vector.sql().map(Some);
            }
            let segment = self.segments.front().copied();
            let entries = next_entries(pieces, &mut self.held, |key| {
                segment.is_none_or(|segment| row_id(key).0 < segment.end_id)
            })
            .await?;
            match (entries.is_empty(), segment, self.layout) {
                (true, None, _) => return Ok(None),
                (true, Some(image), _) => {
                    let bytes = pieces.segment(image).await?;
                    if bytes.len() as u64 != image.bytes {
                        return Err(SqlState::DATA_CORRUPTED
                            .error(format!("segment {} has the wrong length", image.file)));
                    }
                    self.vectors = Box::new(
                        self.reader
                            .segment_rows(image, &bytes, &std::mem::take(&mut self.overridden))
                            .sql()?,
                    );
                    self.segments.pop_front();
                }
                (false, _, Some(layout)) => return map_columns(layout, &entries).map(Some),
                (false, _, None) => {
                    let ids = entries.iter().map(|(key, _)| row_id(key));
                    self.overridden.extend(
                        ids.clone()
                            .filter(|id| segment.is_some_and(|segment| id.0 >= segment.first_id)),
                    );
                    return self
                        .reader
                        .heap_rows(ids.zip(entries.iter().map(|(_, row)| &row[..])))
                        .sql()
                        .map(Some);
                }
            }
        }
    }
}

fn map_columns(layout: MapLayout, entries: &[Entry]) -> Result<Vec<ArrayRef>> {
    let maps = entries
        .iter()
        .map(|(key, value)| Map::from_entry(layout, key, value))
        .collect::<Result<Vec<_>>>()?;
    let texts = |part: fn(&Map) -> &String| {
        Arc::new(StringViewArray::from_iter_values(maps.iter().map(part))) as ArrayRef
    };
    let times = Arc::new(Int64Array::from_iter_values(
        maps.iter().map(|map| map.timestamp),
    ));
    Ok(vec![
        texts(|map| &map.row),
        texts(|map| &map.column),
        times,
        texts(|map| &map.value),
    ])
}
