//! Gathers the messages of a binary COPY, each of which has one row, into a batch.

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::SchemaRef;
use plaitdb_functions::Error;

use super::decode::Column;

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
    bytes: usize,
    columns: Vec<Column>,
    rows: usize,
    most_rows: usize,
}

impl Block {
    pub(super) fn new(schema: &SchemaRef, most_rows: usize) -> Self {
        Self {
            state: State::BeforeHeader,
            bytes: 0,
            columns: schema
                .fields()
                .iter()
                .map(|field| Column::new(field.data_type(), 0, 0))
                .collect(),
            rows: 0,
            most_rows: most_rows.max(1),
        }
    }

    pub(super) fn is_full(&self) -> bool {
        self.rows == self.most_rows || self.bytes >= ENOUGH_BYTES || self.is_malformed()
    }

    pub(super) fn is_malformed(&self) -> bool {
        self.state == State::Malformed
    }

    pub(super) fn has_ended(&self) -> bool {
        self.state == State::Ended
    }

    pub(super) fn received(&self) -> [u64; 2] {
        [self.rows, self.bytes + self.rows * FRAME_BYTES].map(|count| count as u64)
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
        self.bytes += row.len();
        i32::try_from(self.bytes).ok()?;
        let (count, mut rest) = row.split_first_chunk()?;
        (usize::from(u16::from_be_bytes(*count)) == self.columns.len()).then_some(())?;
        for column in &mut self.columns {
            let length;
            (length, rest) = rest.split_first_chunk()?;
            match usize::try_from(i32::from_be_bytes(*length)) {
                Ok(length) => column.push(rest.split_off(..length)?),
                Err(_) => column.push_null(self.rows),
            }
        }
        self.rows += 1;
        rest.is_empty().then_some(())
    }

    pub(super) fn take(&mut self, schema: &SchemaRef) -> Result<RecordBatch, Error> {
        let columns = self
            .columns
            .iter_mut()
            .zip(schema.fields())
            .map(|(column, field)| column.take(field, self.rows));
        let (columns, options) = (
            columns.collect::<Result<_, _>>()?,
            RecordBatchOptions::new().with_row_count(Some(self.rows)),
        );
        (self.bytes, self.rows) = (0, 0);
        Ok(RecordBatch::try_new_with_options(
            schema.clone(),
            columns,
            &options,
        )?)
    }
}
