//! The directory at the end of a segment file.
//!
//! Between header and footer lie *pieces*: row-id gaps, column chunks and sketches. The footer lists
//! each piece's length and checksum in file order, and offsets follow from the lengths. So every
//! byte belongs to exactly one piece, and a piece in the wrong place fails its checksum.

use crate::disk::DiskFile;
use crate::header::checksum;
use crate::wire::{Reader, put_bytes, put_varint};
use crate::{ColumnStats, Error, FileHeader, FileId, Result, TableSchema, VECTOR_ROWS};

/// The footer's length and checksum, then a checksum of those and of where they lie.
const TRAILER_BYTES: usize = 12;

/// A checksummed stretch of the file. An empty one stands for something that needs no bytes.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Piece {
    pub(super) offset: u64,
    pub(super) len: u32,
    pub(super) checksum: u32,
}

impl Piece {
    pub(super) fn is_empty(self) -> bool {
        self.len == 0
    }

    fn encode(self, out: &mut Vec<u8>) {
        put_varint(out, self.len.into());
        if !self.is_empty() {
            out.extend(self.checksum.to_le_bytes());
        }
    }

    /// Reads the entry of the piece at `offset`, and moves `offset` past the piece.
    fn decode(reader: &mut Reader, offset: &mut u64) -> Option<Self> {
        let len = reader.varint()?;
        let piece = Self {
            offset: *offset,
            len,
            checksum: if len == 0 {
                0
            } else {
                u32::from_le_bytes(reader.array()?)
            },
        };
        *offset = offset.checked_add(len.into())?;
        Some(piece)
    }
}

/// The rows of one vector.
pub(super) struct VectorEntry {
    /// The position in the segment of the first row.
    pub(super) first_position: u32,
    pub(super) rows: u32,
    /// The row-id offsets of the first and last rows.
    pub(super) first_offset: u32,
    pub(super) last_offset: u32,
    /// For each row, the ids skipped since the first. Empty if the ids are consecutive.
    pub(super) gaps: Piece,
}

#[derive(Clone)]
pub(super) struct ChunkEntry {
    /// Empty if every value is NULL.
    pub(super) piece: Piece,
    pub(super) stats: ColumnStats,
}

#[derive(Default)]
pub(super) struct ColumnEntry {
    /// One for each vector.
    pub(super) chunks: Vec<ChunkEntry>,
    pub(super) sketch: Piece,
    pub(super) distinct: u64,
}

pub(super) struct Footer {
    pub(super) schema: TableSchema,
    pub(super) vectors: Vec<VectorEntry>,
    pub(super) columns: Vec<ColumnEntry>,
}

impl Footer {
    /// Everything that follows the last piece, which ends at `offset`.
    pub(super) fn encode(&self, file: FileId, offset: u64) -> Result<Vec<u8>> {
        let (mut schema, mut out) = (Vec::new(), Vec::new());
        self.schema.encode(&mut schema);
        put_bytes(&mut out, &schema);
        put_varint(&mut out, self.vectors.len() as u64);
        for (index, vector) in self.vectors.iter().enumerate() {
            for number in [vector.rows, vector.first_offset, vector.last_offset] {
                put_varint(&mut out, number.into());
            }
            vector.gaps.encode(&mut out);
            for column in &self.columns {
                column.chunks[index].piece.encode(&mut out);
                column.chunks[index].stats.encode(&mut out);
            }
        }
        for column in &self.columns {
            column.sketch.encode(&mut out);
            put_varint(&mut out, column.distinct);
        }
        let len = u32::try_from(out.len())
            .map_err(|_| Error::Limit("a segment's footer exceeds 4 GiB".to_owned()))?;
        let footer = Piece {
            offset,
            len,
            checksum: checksum(&out),
        };
        out.extend(trailer(file, footer));
        Ok(out)
    }

    /// Reads the footer of a file of `size` bytes. Also returns how many bytes that took.
    pub(super) fn read(file: &dyn DiskFile, id: FileId, size: u64) -> Result<(Self, u64)> {
        let damaged = |offset, detail| Error::corrupt(file.path(), offset, detail);
        let trailer_at = (size.checked_sub(TRAILER_BYTES as u64))
            .ok_or_else(|| damaged(0, "the segment has no footer"))?;
        let mut stored = [[0; 4]; 3];
        file.read_at(trailer_at, stored.as_flattened_mut())?;
        let [len, sum, _] = stored.map(u32::from_le_bytes);
        let piece = (trailer_at.checked_sub(len.into()))
            .map(|offset| Piece {
                offset,
                len,
                checksum: sum,
            })
            .filter(|&piece| trailer(id, piece) == stored.as_flattened())
            .ok_or_else(|| damaged(trailer_at, "the checksum of the segment's trailer is wrong"))?;
        let mut bytes = vec![0; len as usize];
        file.read_at(piece.offset, &mut bytes)?;
        if checksum(&bytes) != piece.checksum {
            return Err(damaged(
                piece.offset,
                "the checksum of the segment's footer is wrong",
            ));
        }
        let footer = Self::decode(&bytes, piece.offset)
            .ok_or_else(|| damaged(piece.offset, "the segment's footer is malformed"))?;
        Ok((footer, size - piece.offset))
    }

    fn decode(bytes: &[u8], pieces_end: u64) -> Option<Self> {
        let reader = &mut Reader::new(bytes);
        let schema = TableSchema::decode(reader.bytes()?)?;
        let mut columns: Vec<_> = schema
            .columns()
            .iter()
            .map(|_| ColumnEntry::default())
            .collect();
        let mut vectors: Vec<VectorEntry> = Vec::new();
        let offset = &mut (FileHeader::BYTES as u64);
        for _ in 0..reader.varint::<usize>()? {
            let vector = decode_vector(reader, vectors.last(), offset)?;
            for column in &mut columns {
                let piece = Piece::decode(reader, offset)?;
                let stats = ColumnStats::decode(reader)?;
                let rows = u64::from(vector.rows);
                if stats.null_count > rows || piece.is_empty() != (stats.null_count == rows) {
                    return None;
                }
                column.chunks.push(ChunkEntry { piece, stats });
            }
            vectors.push(vector);
        }
        for column in &mut columns {
            column.sketch = Piece::decode(reader, offset)?;
            column.distinct = reader.varint()?;
            column.chunks.shrink_to_fit();
        }
        (reader.rest().is_empty() && *offset == pieces_end).then_some(Self {
            schema,
            vectors,
            columns,
        })
    }
}

fn decode_vector(
    reader: &mut Reader,
    previous: Option<&VectorEntry>,
    offset: &mut u64,
) -> Option<VectorEntry> {
    let vector = VectorEntry {
        first_position: previous.map_or(0, |previous| previous.first_position + previous.rows),
        rows: reader.varint()?,
        first_offset: reader.varint()?,
        last_offset: reader.varint()?,
        gaps: Piece::decode(reader, offset)?,
    };
    // Offsets that ascend and stay below the largest also keep positions from overflowing.
    let span = (vector.last_offset.checked_add(1)?).checked_sub(vector.first_offset)?;
    let is_sound = (1..=VECTOR_ROWS as u32).contains(&vector.rows)
        && span >= vector.rows
        && vector.gaps.is_empty() == (span == vector.rows)
        && previous.is_none_or(|previous| previous.last_offset < vector.first_offset);
    is_sound.then_some(vector)
}

pub(super) fn trailer(file: FileId, footer: Piece) -> Vec<u8> {
    let mut trailer = [footer.len.to_le_bytes(), footer.checksum.to_le_bytes()].concat();
    let placed = [
        &trailer[..],
        &file.0.to_le_bytes(),
        &footer.offset.to_le_bytes(),
    ]
    .concat();
    trailer.extend(checksum(&placed).to_le_bytes());
    trailer
}
