//! A range of a table's row ids, and where its rows are.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use arrow_buffer::{BooleanBuffer, Buffer, bit_util};

use crate::segment::Segment;
use crate::{Engine, Error, OwnedFile, Result, TableSchema};

#[derive(Clone)]
pub(crate) struct Extent {
    /// Not every id in the range has a row. A segment's offsets count from the start.
    pub(crate) ids: Range<u64>,
    /// Grows with every change since the table was loaded. A copy of the extent's rows is
    /// current only while this stays the same.
    pub(crate) changes: u64,
    pub(crate) content: Content,
}

#[derive(Clone)]
pub(crate) enum Content {
    Heap {
        rows: u64,
        /// The total length of the encoded rows.
        bytes: u64,
    },
    Frozen {
        file: Arc<SegmentFile>,
        deleted: DeleteBits,
    },
}

impl Extent {
    pub(crate) fn new(ids: Range<u64>, content: Content) -> Self {
        Self {
            ids,
            changes: 0,
            content,
        }
    }

    pub(crate) fn live_rows(&self) -> u64 {
        match &self.content {
            Content::Heap { rows, .. } => *rows,
            Content::Frozen { file, deleted } => (file.rows - deleted.count()).into(),
        }
    }

    pub(crate) fn segment(&self) -> Option<&Arc<SegmentFile>> {
        match &self.content {
            Content::Heap { .. } => None,
            Content::Frozen { file, .. } => Some(file),
        }
    }
}

impl Content {
    pub(crate) fn frozen(file: OwnedFile, rows: u32, bytes: u64) -> Self {
        let opened = OnceLock::new();
        Self::Frozen {
            file: Arc::new(SegmentFile {
                file,
                rows,
                bytes,
                opened,
            }),
            deleted: DeleteBits::default(),
        }
    }
}

/// Pins a segment's file, and opens it on first use.
pub(crate) struct SegmentFile {
    pub(crate) file: OwnedFile,
    /// Deleted rows included.
    pub(crate) rows: u32,
    pub(crate) bytes: u64,
    opened: OnceLock<Arc<Segment>>,
}

impl SegmentFile {
    pub(crate) fn open(&self, engine: &Engine, schema: &Arc<TableSchema>) -> Result<&Arc<Segment>> {
        if let Some(segment) = self.opened.get() {
            return Ok(segment);
        }
        let segment = Segment::open(
            self.file.open()?,
            self.file.id(),
            schema.clone(),
            engine.chunk_cache(),
            engine.counters().clone(),
        )?;
        if segment.rows() != self.rows {
            let detail = format!("it has {} rows, not {}", segment.rows(), self.rows);
            return Err(Error::corrupt(&self.file.path(), 0, detail));
        }
        Ok(self.opened.get_or_init(|| segment))
    }
}

/// One bit for each row position of a segment, set if the row is deleted. Copied on write.
#[derive(Clone, Default)]
pub(crate) struct DeleteBits {
    /// Whole blocks, up to the last that has a bit set.
    bytes: Arc<Vec<u8>>,
    count: u32,
}

impl DeleteBits {
    /// Bits are stored in blocks, so that deleting one row logs little.
    pub(crate) const BLOCK_BYTES: usize = 64;
    pub(crate) const BLOCK_ROWS: u32 = 8 * Self::BLOCK_BYTES as u32;

    pub(crate) fn count(&self) -> u32 {
        self.count
    }

    /// Returns whether the bit was clear.
    pub(crate) fn set(&mut self, position: u32) -> bool {
        let bytes = Arc::make_mut(&mut self.bytes);
        let needed = (position as usize / 8 + 1).next_multiple_of(Self::BLOCK_BYTES);
        if bytes.len() < needed {
            bytes.resize(needed, 0);
        }
        let was_clear = !bit_util::get_bit(bytes, position as usize);
        bit_util::set_bit(bytes, position as usize);
        self.count += u32::from(was_clear);
        was_clear
    }

    pub(crate) fn block(&self, block: u32) -> Option<&[u8]> {
        self.bytes.chunks(Self::BLOCK_BYTES).nth(block as usize)
    }

    /// Adds a block that lies after all others. `None` if it does not fit a segment of `rows`.
    pub(crate) fn load_block(&mut self, block: u64, bits: &[u8], rows: u32) -> Option<()> {
        let last_byte = bits.iter().rposition(|&byte| byte != 0)?;
        let last_in_block = 8 * last_byte as u64 + u64::from(bits[last_byte].ilog2());
        let first = block.checked_mul(Self::BLOCK_ROWS.into())?;
        if bits.len() != Self::BLOCK_BYTES || first + last_in_block >= rows.into() {
            return None;
        }
        let bytes = Arc::make_mut(&mut self.bytes);
        bytes.resize(first as usize / 8, 0);
        bytes.extend_from_slice(bits);
        self.count += bits.iter().map(|byte| byte.count_ones()).sum::<u32>();
        Some(())
    }

    /// The bits of a segment of `rows`, unless none is set.
    pub(crate) fn to_buffer(&self, rows: u32) -> Option<BooleanBuffer> {
        (self.count > 0).then(|| {
            let mut bytes = self.bytes.to_vec();
            bytes.resize(rows.div_ceil(8) as usize, 0);
            BooleanBuffer::new(Buffer::from_vec(bytes), 0, rows as usize)
        })
    }
}
