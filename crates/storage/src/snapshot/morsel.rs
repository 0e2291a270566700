//! The pieces in which a snapshot hands out a table: a segment with the heap entries that
//! override it, or a range of heap rows.

use std::ops::Range;
use std::sync::Arc;

use arrow_buffer::{BooleanBuffer, BooleanBufferBuilder};

use super::{HeapReader, TableView};
use crate::row::RowBlock;
use crate::segment::Segment;
use crate::table::{Extent, Stretch};
use crate::{ColumnStats, Result, RowId, VECTOR_ROWS, Vector};

/// Heap rows are slower to read than frozen ones, so they come in smaller pieces.
const HEAP_MORSEL_ROWS: u64 = 4 * VECTOR_ROWS as u64;

/// Rows of one table, for one thread to read. It holds its snapshot.
#[derive(Clone)]
pub struct Morsel {
    view: TableView,
    ids: Range<u64>,
    rows: u64,
    extent: Option<Arc<Extent>>,
    /// Which of the segment's vectors lie within the ids, if not all.
    vectors: Option<Range<usize>>,
}

impl Morsel {
    fn new(view: &TableView, ids: Range<u64>, rows: u64, extent: Option<&Arc<Extent>>) -> Self {
        Self {
            view: view.clone(),
            ids,
            rows,
            extent: extent.cloned(),
            vectors: None,
        }
    }

    pub(crate) fn cut(view: &TableView, stretch: Stretch, morsels: &mut Vec<Self>) -> Result<()> {
        let Stretch { ids, extent } = stretch;
        if let Some(frozen) = extent {
            morsels.push(Self::new(view, ids, frozen.rows.into(), extent));
            return Ok(());
        }
        let heap = &view.layout.heap;
        let rows = heap.estimate(&ids)?;
        let pieces = rows.div_ceil(HEAP_MORSEL_ROWS).max(1);
        let first = match pieces {
            1 => ids.start,
            _ => heap.first_id(&ids)?.unwrap_or(ids.start),
        };
        let boundary = |piece: u64| match piece {
            0 => ids.start,
            _ if piece == pieces => ids.end,
            _ => first + (ids.end - first) / pieces * piece,
        };
        let piece = |at| Self::new(view, boundary(at)..boundary(at + 1), rows / pieces, None);
        morsels.extend((0..pieces).map(piece));
        Ok(())
    }

    /// The same rows in up to `count` morsels, for more threads to share. Heap rows are not split.
    pub fn split(self, count: usize) -> Result<Vec<Self>> {
        let Some(extent) = self
            .extent
            .as_ref()
            .filter(|_| count > 1 && self.vectors.is_none())
        else {
            return Ok(vec![self]);
        };
        let vectors = Self::of_vectors(&self.view, extent)?;
        let size = vectors.len().div_ceil(count).max(1);
        let joined = vectors.chunks(size).enumerate().map(|(index, part)| Self {
            ids: part[0].ids.start..part[part.len() - 1].ids.end,
            rows: self.rows * part.len() as u64 / vectors.len() as u64,
            vectors: Some(index * size..index * size + part.len()),
            ..self.clone()
        });
        Ok(if vectors.is_empty() {
            vec![self.clone()]
        } else {
            joined.collect()
        })
    }

    /// Whether it is not a later part of a segment that has been split.
    pub fn starts_segment(&self) -> bool {
        self.vectors
            .as_ref()
            .is_none_or(|vectors| vectors.start == 0)
    }

    /// One morsel for each vector of the extent's segment, in id order.
    pub(crate) fn of_vectors(view: &TableView, extent: &Arc<Extent>) -> Result<Vec<Self>> {
        let segment = view.open(extent)?;
        let start_of = |vector| match segment.first_offset(vector) {
            _ if vector == 0 => extent.ids.start,
            Some(offset) => extent.ids.start + u64::from(offset),
            None => extent.ids.end,
        };
        let of_vector = |at| Self {
            vectors: Some(at..at + 1),
            ..Self::new(view, start_of(at)..start_of(at + 1), 0, Some(extent))
        };
        Ok((0..segment.vector_count()).map(of_vector).collect())
    }

    /// About how many rows it has.
    pub fn rows(&self) -> u64 {
        self.rows
    }

    /// Reads a segment's footer, the first time that anyone asks.
    pub fn open(self) -> Result<MorselReader> {
        let frozen = self.extent.map(|extent| {
            let segment = self.view.open(&extent)?.clone();
            Ok(Frozen {
                unread: self.vectors.unwrap_or(0..segment.vector_count()),
                segment,
                extent,
                replacing: None,
                replaced: None,
            })
        });
        let mut reader = MorselReader {
            heap: HeapReader::new(self.view.clone(), self.ids),
            view: self.view,
            frozen: frozen.transpose()?,
            held: None,
            has_heap_rows: true,
        };
        if reader.frozen.is_some() {
            reader.held = reader.next_heap_rows()?;
            reader.has_heap_rows = reader.held.is_some();
        }
        Ok(reader)
    }
}

/// Yields the rows of a [`Morsel`].
pub struct MorselReader {
    view: TableView,
    heap: HeapReader,
    frozen: Option<Frozen>,
    /// Heap rows that have been read but not handed out.
    held: Option<RowBlock>,
    has_heap_rows: bool,
}

struct Frozen {
    extent: Arc<Extent>,
    segment: Arc<Segment>,
    unread: Range<usize>,
    /// A bit for each row that the heap overrides: while the heap is read, and afterwards.
    replacing: Option<BooleanBufferBuilder>,
    replaced: Option<BooleanBuffer>,
}

impl Frozen {
    fn replace(&mut self, block: &RowBlock) -> Result<()> {
        let rows = self.extent.rows as usize;
        let bits = self.replacing.get_or_insert_with(|| {
            let mut bits = BooleanBufferBuilder::new(rows);
            bits.append_n(rows, false);
            bits
        });
        for (id, _) in block.iter() {
            let offset = (id.0 - self.extent.ids.start) as u32;
            if let Some(position) = self.segment.position_of(offset)? {
                bits.set_bit(position as usize, true);
            }
        }
        Ok(())
    }

    fn next_vector(&mut self) -> Result<Option<Vector>> {
        if let Some(mut bits) = self.replacing.take() {
            self.replaced = Some(bits.finish());
        }
        let first_row = RowId(self.extent.ids.start);
        for index in &mut self.unread {
            let vector = (self.segment).vector(index, first_row, self.replaced.as_ref())?;
            if vector.selected() > 0 {
                return Ok(Some(vector));
            }
        }
        Ok(None)
    }
}

impl MorselReader {
    /// What holds for every row. Nothing is known if some are in the heap.
    pub fn stats(&self, column: usize) -> Option<&ColumnStats> {
        let frozen = self.frozen.as_ref().filter(|_| !self.has_heap_rows)?;
        (column < self.view.schema().columns().len()).then(|| frozen.segment.stats(column))
    }

    /// The next rows, at least one of them selected. Each vector is in id order, and so are the
    /// heap rows and the frozen rows among themselves.
    pub fn next_vector(&mut self) -> Result<Option<Vector>> {
        // Changed rows go last where they can, as users of other databases are used to.
        if self.heap.is_finished()
            && let Some(frozen) = &mut self.frozen
            && let Some(vector) = frozen.next_vector()?
        {
            return Ok(Some(vector));
        }
        let block = match self.held.take() {
            Some(block) => Some(block),
            None => self.next_heap_rows()?,
        };
        match (block, &mut self.frozen) {
            (Some(rows), _) => {
                let (schema, path) = (self.view.schema().clone(), self.heap.heap().path());
                Ok(Some(Vector::from_rows(schema, rows, path.clone())))
            }
            (None, Some(frozen)) => frozen.next_vector(),
            (None, None) => Ok(None),
        }
    }

    fn next_heap_rows(&mut self) -> Result<Option<RowBlock>> {
        while let Some(mut block) = self.heap.next_block()? {
            if let Some(frozen) = &mut self.frozen {
                frozen.replace(&block)?;
            }
            block.retain(|_, row| !row.is_empty());
            if block.len() > 0 {
                return Ok(Some(block));
            }
        }
        Ok(None)
    }
}
