//! The pieces in which a snapshot hands out a table: a segment, or a range of heap rows.

use std::ops::Range;
use std::sync::Arc;

use arrow_buffer::BooleanBuffer;

use super::{HeapReader, Snapshot};
use crate::segment::Segment;
use crate::table::{Content, Extent, Layout};
use crate::{ColumnStats, Result, RowId, VECTOR_ROWS, Vector};

/// Heap rows are slower to read than frozen ones, so they come in smaller pieces.
const HEAP_MORSEL_IDS: u64 = 4 * VECTOR_ROWS as u64;

/// Rows of one table, for one thread to read. It holds its snapshot.
pub struct Morsel {
    snapshot: Snapshot,
    layout: Arc<Layout>,
    ids: Range<u64>,
    rows: u64,
    content: Content,
}

impl Morsel {
    pub(crate) fn of_extent(
        snapshot: &Snapshot,
        layout: &Arc<Layout>,
        extent: &Extent,
    ) -> impl Iterator<Item = Self> {
        let Range { start, end } = extent.ids;
        let span = end - start;
        let step = match extent.content {
            Content::Heap { .. } => HEAP_MORSEL_IDS,
            Content::Frozen { .. } => span,
        };
        (start..end).step_by(step as usize).map(move |start| Self {
            snapshot: snapshot.clone(),
            layout: layout.clone(),
            ids: start..end.min(start + step),
            rows: extent.live_rows().saturating_mul(step.min(end - start)) / span,
            content: extent.content.clone(),
        })
    }

    /// How many live rows it has: exact for a segment, an estimate for heap rows.
    pub fn rows(&self) -> u64 {
        self.rows
    }

    /// Reads a segment's footer, the first time that anyone asks.
    pub fn open(self) -> Result<MorselReader> {
        let Self {
            snapshot, layout, ..
        } = self;
        let source = match &self.content {
            Content::Heap { .. } => {
                Source::Heap(HeapReader::new(snapshot, layout.heap.clone(), self.ids))
            }
            Content::Frozen { file, deleted } => {
                let segment = file.open(&snapshot.0.timeline.engine, &layout.schema)?;
                Source::Frozen {
                    segment: segment.clone(),
                    first_row: RowId(self.ids.start),
                    deleted: deleted.to_buffer(file.rows),
                    unread: 0..segment.vector_count(),
                }
            }
        };
        Ok(MorselReader { source, layout })
    }
}

/// Yields the rows of a [`Morsel`].
pub struct MorselReader {
    source: Source,
    layout: Arc<Layout>,
}

enum Source {
    Heap(HeapReader),
    Frozen {
        segment: Arc<Segment>,
        first_row: RowId,
        deleted: Option<BooleanBuffer>,
        unread: Range<usize>,
    },
}

impl MorselReader {
    /// What holds for every row of a segment, deleted or not. Heap rows have no statistics.
    pub fn stats(&self, column: usize) -> Option<&ColumnStats> {
        match &self.source {
            Source::Frozen { segment, .. } if column < self.layout.schema.columns().len() => {
                Some(segment.stats(column))
            }
            _ => None,
        }
    }

    /// The next rows in id order, with the live ones selected. At least one is.
    pub fn next_vector(&mut self) -> Result<Option<Vector>> {
        match &mut self.source {
            Source::Heap(reader) => {
                let Layout { schema, heap, .. } = &*self.layout;
                let rows = reader.next_block()?;
                Ok(rows.map(|rows| Vector::from_rows(schema.clone(), rows, heap.path())))
            }
            Source::Frozen {
                segment,
                first_row,
                deleted,
                unread,
            } => {
                for index in unread {
                    let vector = segment.vector(index, *first_row, deleted.as_ref())?;
                    if vector.selected() > 0 {
                        return Ok(Some(vector));
                    }
                }
                Ok(None)
            }
        }
    }
}
