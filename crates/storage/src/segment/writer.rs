//! Writes a segment file from front to back, holding about one vector of rows in memory.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef};
use arrow_select::concat::concat;

use super::footer::{ChunkEntry, ColumnEntry, Footer, Piece, VectorEntry};
use crate::column::{ColumnEncoder, Numbers, VECTOR_BYTES, flatten, string_values};
use crate::disk::DiskFile;
use crate::header::checksum;
use crate::schema::Layout;
use crate::{Counters, Error, FileHeader, FileId, FileKind, Result, TableSchema, VECTOR_ROWS};

/// Small pieces are gathered into writes of about this size.
const WRITE_BYTES: usize = 1 << 20;

/// How much of the caller's memory the rows of an unfinished vector may keep alive.
const BORROWED_BYTES: usize = 2 * VECTOR_BYTES;

/// What a finished segment holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SegmentSummary {
    pub(crate) rows: u32,
    /// The last row's id offset, plus one.
    pub(crate) span: u32,
    /// The size of the file.
    pub(crate) bytes: u64,
}

/// Writes one segment. After an error the file is of no use.
pub(crate) struct SegmentWriter {
    id: FileId,
    output: Output,
    footer: Footer,
    encoders: Vec<ColumnEncoder>,
    pending: Pending,
    /// The rows in the vectors already written.
    rows: u32,
    /// The smallest id offset that the next row may have.
    span: u32,
}

/// The rows of the next vector.
#[derive(Default)]
struct Pending {
    /// Each part has a slice of every column.
    parts: Vec<Vec<ArrayRef>>,
    offsets: Vec<u32>,
    bytes: usize,
    /// The size of the buffers that the parts' strings came in.
    borrowed_bytes: usize,
}

impl Pending {
    /// A few strings keep their whole buffer alive, and a merge of nearly empty segments takes a
    /// few from each of thousands. So past a limit, the newest part gets copies of its strings.
    fn limit_borrowing(&mut self) {
        for column in self.parts.last_mut().into_iter().flatten() {
            if Layout::of(column.data_type()) != Layout::String {
                continue;
            }
            self.borrowed_bytes += column.get_buffer_memory_size();
            if self.borrowed_bytes > BORROWED_BYTES {
                *column = match column.as_string_view_opt() {
                    Some(text) => Arc::new(text.gc()),
                    None => Arc::new(column.as_binary_view().gc()),
                };
            }
        }
    }
}

impl SegmentWriter {
    pub(crate) fn new(
        file: Arc<dyn DiskFile>,
        id: FileId,
        schema: Arc<TableSchema>,
        counters: Arc<Counters>,
    ) -> Result<Self> {
        let mut output = Output {
            file,
            counters,
            written: 0,
            buffer: Vec::new(),
        };
        let header = FileHeader {
            kind: FileKind::Segment,
            file: id,
        };
        output.append(&header.encode())?;
        let columns = schema.columns();
        Ok(Self {
            id,
            output,
            encoders: columns
                .iter()
                .map(|column| ColumnEncoder::new(&column.data_type))
                .collect(),
            footer: Footer {
                columns: columns.iter().map(|_| ColumnEntry::default()).collect(),
                vectors: Vec::new(),
                schema: TableSchema::clone(&schema),
            },
            pending: Pending::default(),
            rows: 0,
            span: 0,
        })
    }

    /// Adds any number of rows. `offsets` are their ids less the segment's first, ascending;
    /// with `None` the ids follow on from the row before. A table without columns needs `offsets`.
    pub(crate) fn append(&mut self, columns: &[ArrayRef], offsets: Option<&[u32]>) -> Result<()> {
        self.footer.schema.check_arrays(columns)?;
        let rows = match (columns.first(), offsets) {
            (Some(column), _) => column.len(),
            (None, Some(offsets)) => offsets.len(),
            (None, None) => {
                return Err(Error::InvalidInput(
                    "rows without columns need ids".to_owned(),
                ));
            }
        };
        let offsets = self.claim_offsets(rows, offsets)?;
        let mut start = 0;
        while start < rows {
            let len = (VECTOR_ROWS - self.pending.offsets.len()).min(rows - start);
            let slice = |column: &ArrayRef| flatten(&column.slice(start, len));
            let flat = columns.iter().map(slice).collect::<Result<Vec<_>>>()?;
            self.append_flat(&flat, &offsets[start..start + len])?;
            start += len;
        }
        Ok(())
    }

    fn claim_offsets(&mut self, rows: usize, given: Option<&[u32]>) -> Result<Vec<u32>> {
        let offsets: Vec<u32> = match given {
            Some(given) => given.to_vec(),
            None => (self.span..u32::MAX).take(rows).collect(),
        };
        let is_sound = offsets.len() == rows
            && offsets.is_sorted_by(|left, right| left < right)
            && offsets.first().is_none_or(|&first| first >= self.span)
            && offsets.last().is_none_or(|&last| last < u32::MAX);
        if !is_sound {
            return Err(Error::InvalidInput(
                "a segment needs an id for each row, ascending and spanning less than 2^32"
                    .to_owned(),
            ));
        }
        self.span = offsets.last().map_or(self.span, |last| last + 1);
        Ok(offsets)
    }

    /// Adds rows that fit the pending vector by their number, though perhaps not by their size.
    fn append_flat(&mut self, columns: &[ArrayRef], offsets: &[u32]) -> Result<()> {
        let sizes = row_sizes(columns, offsets.len());
        let mut start = 0;
        while start < offsets.len() {
            let mut end = start;
            while let Some(size) = sizes.get(end)
                && (self.pending.bytes + size <= VECTOR_BYTES || self.pending.bytes == 0)
            {
                self.pending.bytes += size;
                end += 1;
            }
            if end > start {
                let part = columns
                    .iter()
                    .map(|column| column.slice(start, end - start));
                self.pending.parts.push(part.collect());
                self.pending.offsets.extend_from_slice(&offsets[start..end]);
            }
            if end < offsets.len() || self.pending.offsets.len() == VECTOR_ROWS {
                self.write_vector()?;
            } else {
                self.pending.limit_borrowing();
            }
            start = end;
        }
        Ok(())
    }

    fn write_vector(&mut self) -> Result<()> {
        let Pending { parts, offsets, .. } = std::mem::take(&mut self.pending);
        let (Some(&first_offset), Some(&last_offset)) = (offsets.first(), offsets.last()) else {
            return Ok(());
        };
        self.footer.vectors.push(VectorEntry {
            first_position: self.rows,
            rows: offsets.len() as u32,
            first_offset,
            last_offset,
            gaps: self.output.append(&encode_gaps(&offsets))?,
        });
        self.rows += offsets.len() as u32;
        for (column, encoder) in self.encoders.iter_mut().enumerate() {
            let slices: Vec<&dyn Array> = parts.iter().map(|part| part[column].as_ref()).collect();
            let array = concat(&slices).map_err(|error| Error::InvalidInput(error.to_string()))?;
            let (bytes, stats) = encoder.encode(&array);
            let piece = self.output.append(&bytes)?;
            self.footer.columns[column]
                .chunks
                .push(ChunkEntry { piece, stats });
        }
        Ok(())
    }

    /// Writes the last rows and the footer. The caller syncs the file.
    pub(crate) fn finish(mut self) -> Result<SegmentSummary> {
        self.write_vector()?;
        for (column, encoder) in self.footer.columns.iter_mut().zip(&self.encoders) {
            column.sketch = self.output.append(&encoder.sketch().encode())?;
            column.distinct = encoder.sketch().estimate();
        }
        let footer = self.footer.encode(self.id, self.output.len())?;
        self.output.append(&footer)?;
        self.output.flush()?;
        Ok(SegmentSummary {
            rows: self.rows,
            span: self.span,
            bytes: self.output.len(),
        })
    }
}

/// The bytes of each row's values.
fn row_sizes(columns: &[ArrayRef], rows: usize) -> Vec<usize> {
    let fixed_bytes = |column: &ArrayRef| Layout::of(column.data_type()).fixed_bytes();
    let mut sizes = vec![columns.iter().filter_map(fixed_bytes).sum(); rows];
    for column in columns
        .iter()
        .filter(|column| fixed_bytes(column).is_none())
    {
        for (size, len) in sizes.iter_mut().zip(string_values(column).lengths()) {
            *size += len as usize;
        }
    }
    sizes
}

fn encode_gaps(offsets: &[u32]) -> Vec<u8> {
    let skipped = |row: usize| u64::from(offsets[row] - offsets[0]) - row as u64;
    let (total, mut out) = (skipped(offsets.len() - 1), Vec::new());
    if total > 0 {
        let gaps: Vec<u64> = (0..offsets.len()).map(skipped).collect();
        Numbers::writer(&gaps, total).write(&mut out);
    }
    out
}

struct Output {
    file: Arc<dyn DiskFile>,
    counters: Arc<Counters>,
    written: u64,
    buffer: Vec<u8>,
}

impl Output {
    fn len(&self) -> u64 {
        self.written + self.buffer.len() as u64
    }

    fn append(&mut self, bytes: &[u8]) -> Result<Piece> {
        let piece = Piece {
            offset: self.len(),
            len: u32::try_from(bytes.len())
                .map_err(|_| Error::Limit("a column chunk exceeds 4 GiB".to_owned()))?,
            checksum: checksum(bytes),
        };
        if self.buffer.len() + bytes.len() > WRITE_BYTES {
            self.flush()?;
        }
        if bytes.len() > WRITE_BYTES {
            self.file.write_at(self.written, bytes)?;
            self.count(bytes.len());
        } else {
            self.buffer.extend_from_slice(bytes);
        }
        Ok(piece)
    }

    fn flush(&mut self) -> Result<()> {
        if !self.buffer.is_empty() {
            self.file.write_at(self.written, &self.buffer)?;
            self.count(self.buffer.len());
            self.buffer.clear();
        }
        Ok(())
    }

    fn count(&mut self, bytes: usize) {
        self.written += bytes as u64;
        self.counters.segment_bytes_written.add(bytes as u64);
    }
}
