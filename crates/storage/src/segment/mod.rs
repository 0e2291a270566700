//! Segments: immutable files that hold a range of a table's rows, column by column.
//!
//! The rows are cut into vectors, and each vector has one compressed chunk for each column.
//! An open segment keeps only its footer in memory; chunks come through the cache, and are checked
//! against their checksums whenever they are read from disk.
//!
//! A segment is written once and never changed, so a crash leaves it whole or unowned. Which rows
//! are replaced, and the row id at which the segment starts, are the table's business.

mod file;
mod footer;
mod rows;
#[cfg(test)]
pub(crate) mod testing;
#[cfg(test)]
mod tests;
mod writer;

use std::sync::Arc;

use arrow_array::{ArrayRef, new_null_array};
use arrow_buffer::{BooleanBuffer, Buffer};

use crate::column::{Chunk, Numbers, Rows, Sketch};
use crate::disk::DiskFile;
use crate::wire::Reader;
use crate::{ChunkCache, ColumnStats, Counters, Error, FileId, Result, RowId, TableSchema, Vector};
pub(crate) use file::LoadedChunk;
use file::SegmentFile;
use footer::{ChunkEntry, ColumnEntry, Piece, VectorEntry};
pub(crate) use rows::SegmentRows;
pub(crate) use writer::SegmentWriter;

/// The rows in a full segment.
pub const SEGMENT_ROWS: usize = 128 * 1024;

/// An open segment file. Columns are named by their position in the schema it was opened with.
pub(crate) struct Segment {
    file: SegmentFile,
    cache: Arc<dyn ChunkCache>,
    schema: Arc<TableSchema>,
    vectors: Vec<VectorEntry>,
    columns: Vec<ColumnEntry>,
    stats: Vec<ColumnStats>,
}

impl Segment {
    /// Reads the header and footer. A column of `schema` that the file lacks reads as its backfill.
    pub(crate) fn open(
        file: Arc<dyn DiskFile>,
        id: FileId,
        schema: Arc<TableSchema>,
        cache: Arc<dyn ChunkCache>,
        counters: Arc<Counters>,
    ) -> Result<Arc<Self>> {
        let file = SegmentFile { file, id, counters };
        let mut footer = file.read_footer()?;
        let mut columns = Vec::with_capacity(schema.columns().len());
        for (position, wanted) in schema.columns().iter().enumerate() {
            let mut stored = footer.schema.columns().iter().zip(&mut footer.columns);
            columns.push(match stored.find(|(spec, _)| spec.id == wanted.id) {
                Some((spec, entry)) if spec == wanted => std::mem::take(entry),
                Some((spec, _)) => {
                    let detail = format!(
                        "column {} has type {} in the segment and {} in the table",
                        spec.id.0, spec.data_type, wanted.data_type
                    );
                    return Err(Error::corrupt(file.file.path(), 0, detail));
                }
                None => absent_column(&footer.vectors, schema.backfill(position).is_none()),
            });
        }
        let stats = columns
            .iter()
            .map(|column| column_stats(column, &footer.vectors));
        Ok(Arc::new(Self {
            file,
            cache,
            schema,
            stats: stats.collect(),
            vectors: footer.vectors,
            columns,
        }))
    }

    pub(crate) fn rows(&self) -> u32 {
        self.vectors
            .last()
            .map_or(0, |last| last.first_position + last.rows)
    }

    pub(crate) fn vector_count(&self) -> usize {
        self.vectors.len()
    }

    /// The id offset of the first row of the vector at `index`, if there is such a vector.
    pub(crate) fn first_offset(&self, index: usize) -> Option<u32> {
        self.vectors.get(index).map(|vector| vector.first_offset)
    }

    pub(crate) fn stats(&self, column: usize) -> &ColumnStats {
        &self.stats[column]
    }

    /// The position of the row whose id is `offset` past the segment's first, if there is one.
    pub(crate) fn position_of(&self, offset: u32) -> Result<Option<u32>> {
        let index = self
            .vectors
            .partition_point(|vector| vector.last_offset < offset);
        let Some(vector) = self
            .vectors
            .get(index)
            .filter(|vector| vector.first_offset <= offset)
        else {
            return Ok(None);
        };
        let wanted = offset - vector.first_offset;
        if vector.gaps.is_empty() {
            return Ok(Some(vector.first_position + wanted));
        }
        let bytes = self.load(vector.gaps)?;
        let gaps = self.parse_gaps(&bytes, vector)?;
        // The row lies at most as far back as all the gaps together.
        let all_gaps = vector.last_offset - vector.first_offset - (vector.rows - 1);
        let (mut low, mut high) = (wanted.saturating_sub(all_gaps), vector.rows.min(wanted + 1));
        while low < high {
            let row = low + (high - low) / 2;
            let skipped = gaps.map(Rows::Only(&[row as u16]), |gap| gap as u32)[0];
            match row.saturating_add(skipped).cmp(&wanted) {
                std::cmp::Ordering::Less => low = row + 1,
                std::cmp::Ordering::Equal => return Ok(Some(vector.first_position + row)),
                std::cmp::Ordering::Greater => high = row,
            }
        }
        Ok(None)
    }

    /// The vector at `index`, of a segment whose ids start at `first_row`. `replaced` has a bit for
    /// each position in the segment, and the rows that it marks start out unselected.
    pub(crate) fn vector(
        self: &Arc<Self>,
        index: usize,
        first_row: RowId,
        replaced: Option<&BooleanBuffer>,
    ) -> Result<Vector> {
        let entry = (self.vectors.get(index))
            .ok_or_else(|| Error::InvalidInput(format!("the segment has no vector {index}")))?;
        if replaced.is_some_and(|replaced| replaced.len() < self.rows() as usize) {
            return Err(Error::InvalidInput(
                "the bitmap of replaced rows is shorter than its segment".to_owned(),
            ));
        }
        let rows = entry.rows as usize;
        let skipped = match entry.gaps.is_empty() {
            true => Vec::new(),
            false => self
                .parse_gaps(&self.load(entry.gaps)?, entry)?
                .map(Rows::All, |gap| gap as u32),
        };
        let source = SegmentRows {
            segment: Arc::clone(self),
            index,
            first_id: first_row.0 + u64::from(entry.first_offset),
            skipped,
        };
        let mut vector = Vector::from_segment(Arc::clone(&self.schema), source, rows);
        if let Some(replaced) = replaced {
            vector.retain(&!&replaced.slice(entry.first_position as usize, rows));
        }
        Ok(vector)
    }

    /// Reads every byte from disk and checks it, and decodes every chunk.
    pub(crate) fn verify(&self) -> Result<()> {
        let footer = self.file.read_footer()?;
        for (index, vector) in footer.vectors.iter().enumerate() {
            if !vector.gaps.is_empty() {
                self.parse_gaps(&self.file.read(vector.gaps)?, vector)?;
            }
            for (spec, column) in footer.schema.columns().iter().zip(&footer.columns) {
                let ChunkEntry { piece, stats } = &column.chunks[index];
                if !piece.is_empty() {
                    Chunk::parse(
                        &self.file.read(*piece)?,
                        &spec.data_type,
                        vector.rows as usize,
                    )
                    .and_then(|chunk| chunk.decode(Rows::All))
                    .filter(|array| array.null_count() as u64 == stats.null_count)
                    .ok_or_else(|| self.file.malformed(*piece))?;
                }
            }
        }
        for column in &footer.columns {
            let merged = Sketch::default().merge_encoded(&self.file.read(column.sketch)?);
            merged.ok_or_else(|| self.file.malformed(column.sketch))?;
        }
        Ok(())
    }

    /// The vector that has a row's `position`, and the row's place in it.
    pub(crate) fn place_of(&self, position: u32) -> (usize, u16) {
        let after = self
            .vectors
            .partition_point(|vector| vector.first_position <= position);
        let index = after.saturating_sub(1);
        (
            index,
            (position - self.vectors[index].first_position) as u16,
        )
    }

    pub(crate) fn decode(&self, index: usize, column: usize, rows: Rows) -> Result<ArrayRef> {
        let data_type = self.schema.data_type(column)?;
        let count = rows.count(self.vectors[index].rows as usize);
        let entry = &self.columns[column].chunks[index];
        if count == 0 {
            return Ok(new_null_array(data_type, 0));
        }
        match self.chunk(index, column)? {
            Some(chunk) => chunk.decode(rows),
            None if entry.stats.null_count == 0 => self.schema.backfilled(column, count),
            None => Ok(new_null_array(data_type, count)),
        }
    }

    /// `None` if the file stores nothing, since all the values are NULL or the column is newer.
    fn chunk(&self, index: usize, column: usize) -> Result<Option<LoadedChunk<'_>>> {
        let data_type = self.schema.data_type(column)?;
        let piece = self.columns[column].chunks[index].piece;
        if piece.is_empty() {
            return Ok(None);
        }
        Ok(Some(LoadedChunk {
            file: &self.file,
            piece,
            bytes: self.load(piece)?,
            data_type,
            rows: self.vectors[index].rows as usize,
        }))
    }

    fn parse_gaps<'a>(&self, bytes: &'a Buffer, vector: &VectorEntry) -> Result<Numbers<'a>> {
        Numbers::read(&mut Reader::new(bytes), vector.rows as usize)
            .ok_or_else(|| self.file.malformed(vector.gaps))
    }

    fn load(&self, piece: Piece) -> Result<Buffer> {
        self.cache
            .chunk(self.file.id, piece.offset, &mut || self.file.read(piece))
    }
}

/// The statistics of one column over several segments of a table.
pub(crate) fn merge_stats(segments: &[Arc<Segment>], column: usize) -> Result<ColumnStats> {
    let mut sketch = Sketch::default();
    let mut rows = 0;
    for segment in segments {
        segment.schema.data_type(column)?;
        rows += u64::from(segment.rows());
        let piece = segment.columns[column].sketch;
        if !piece.is_empty() {
            let merged = sketch.merge_encoded(&segment.load(piece)?);
            merged.ok_or_else(|| segment.file.malformed(piece))?;
        }
    }
    let parts = segments
        .iter()
        .map(|segment| (segment.stats(column), segment.rows().into()));
    Ok(with_distinct(
        ColumnStats::merge(parts),
        sketch.estimate(),
        rows,
    ))
}

fn column_stats(column: &ColumnEntry, vectors: &[VectorEntry]) -> ColumnStats {
    let rows = || vectors.iter().map(|vector| u64::from(vector.rows));
    let chunks = column.chunks.iter().map(|chunk| &chunk.stats);
    with_distinct(
        ColumnStats::merge(chunks.zip(rows())),
        column.distinct,
        rows().sum(),
    )
}

/// An estimate can exceed the number of values, or miss a backfill, which would mislead a planner.
fn with_distinct(stats: ColumnStats, estimate: u64, rows: u64) -> ColumnStats {
    ColumnStats {
        distinct: Some(estimate.max(1).min(rows - stats.null_count)),
        ..stats
    }
}

fn absent_column(vectors: &[VectorEntry], is_null: bool) -> ColumnEntry {
    let chunk = |vector: &VectorEntry| ChunkEntry {
        piece: Piece::default(),
        stats: ColumnStats {
            null_count: if is_null { vector.rows.into() } else { 0 },
            ..ColumnStats::default()
        },
    };
    ColumnEntry {
        chunks: vectors.iter().map(chunk).collect(),
        ..ColumnEntry::default()
    }
}
