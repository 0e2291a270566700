//! Gathers the messages of a binary COPY, each of which has one row, and finds their fields.

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::SchemaRef;
use plaitdb_functions::Error;

use super::decode::{Field, decode};

/// With no flags and no extension.
const HEADER: &[u8] = b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0";
const TRAILER: &[u8] = &[0xff, 0xff];
/// What a message takes besides its content.
const FRAME_BYTES: usize = 5;
const ENOUGH_BYTES: usize = 4 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    BeforeHeader,
    Reading,
    Ended,
    Malformed,
}

pub(super) struct Block {
    state: State,
    bytes: Vec<u8>,
    /// For each column.
    fields: Vec<Vec<Field>>,
    rows: usize,
    most_rows: usize,
}

impl Block {
    pub(super) fn new(columns: usize, most_rows: usize) -> Self {
        Self {
            state: State::BeforeHeader,
            bytes: Vec::new(),
            fields: vec![Vec::new(); columns],
            rows: 0,
            most_rows: most_rows.max(1),
        }
    }

    pub(super) fn is_full(&self) -> bool {
        self.rows == self.most_rows || self.bytes.len() >= ENOUGH_BYTES || self.is_malformed()
    }

    pub(super) fn is_malformed(&self) -> bool {
        self.state == State::Malformed
    }

    pub(super) fn has_ended(&self) -> bool {
        self.state == State::Ended
    }

    pub(super) fn received(&self) -> [u64; 2] {
        [self.rows, self.bytes.len() + self.rows * FRAME_BYTES].map(|count| count as u64)
    }

    #[inline]
    pub(super) fn push(&mut self, message: &[u8]) {
        let row = match self.state {
            State::BeforeHeader => message.strip_prefix(HEADER),
            State::Reading => Some(message),
            State::Ended | State::Malformed => None,
        };
        self.state = match row {
            Some(TRAILER) => State::Ended,
            row => row
                .and_then(|row| self.push_row(row))
                .map_or(State::Malformed, |()| State::Reading),
        };
    }

    #[inline]
    fn push_row(&mut self, row: &[u8]) -> Option<()> {
        let end = u32::try_from(self.bytes.len() + row.len()).ok()?;
        let (count, mut rest) = row.split_first_chunk()?;
        (usize::from(u16::from_be_bytes(*count)) == self.fields.len()).then_some(())?;
        for fields in &mut self.fields {
            let (length, after) = rest.split_first_chunk()?;
            let length = i32::from_be_bytes(*length);
            fields.push(Field {
                start: end - after.len() as u32,
                length,
            });
            rest = after.get(length.max(0) as usize..)?;
        }
        self.bytes.extend_from_slice(row);
        self.rows += 1;
        rest.is_empty().then_some(())
    }

    pub(super) fn take(&mut self, schema: &SchemaRef) -> Result<RecordBatch, Error> {
        let columns = self
            .fields
            .iter()
            .zip(schema.fields())
            .map(|(fields, column)| decode(&self.bytes, fields, column));
        let (columns, options) = (
            columns.collect::<Result<_, _>>()?,
            RecordBatchOptions::new().with_row_count(Some(self.rows)),
        );
        self.fields.iter_mut().for_each(Vec::clear);
        self.bytes.clear();
        self.rows = 0;
        Ok(RecordBatch::try_new_with_options(
            schema.clone(),
            columns,
            &options,
        )?)
    }
}
