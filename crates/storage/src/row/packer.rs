//! Writes *packs*: a few rows, column by column, for a caller that keeps them in a tree of its own.
//!
//! ```text
//! | count | the first id, and each later one's distance | for each column: size and form, values |
//! ```

use std::ops::Range;

use arrow_array::ArrayRef;

use super::{RowEncoder, tuple_of};
use crate::column::Span;
use crate::schema::Layout;
use crate::wire::put_varint;
use crate::{Error, Result, RowId, TableSchema};

/// A change to a row rewrites its whole pack.
const PACK_BYTES: usize = 1024;

pub(super) const FORM_BITS: u32 = 2;
/// One value of that size stands for all.
pub(super) const SAME: usize = 0;
/// Each value has that size.
pub(super) const EVEN: usize = 1;
/// Each value follows its length plus one, or is 0 for NULL. The size is that of all.
pub(super) const UNEVEN: usize = 2;
pub(super) const ALL_NULL: usize = 3;

/// Encodes the rows of one batch, as [`Packer::push`] takes them.
pub struct RowWriter(RowEncoder);

impl RowWriter {
    pub fn new(schema: &TableSchema, columns: &[ArrayRef]) -> Result<Self> {
        RowEncoder::new(schema, columns).map(Self)
    }

    pub fn append(&self, row: usize, out: &mut Vec<u8>) {
        self.0.encode(row, out);
    }
}

/// Takes rows in the order of their ids.
#[derive(Default)]
pub struct Packer {
    ids: Vec<RowId>,
    bytes: Vec<u8>,
    /// Row after row. `None` is NULL.
    fields: Vec<Option<Range<usize>>>,
    pack: Vec<u8>,
}

impl Packer {
    /// For a usual pack, which it then takes without growing.
    pub(super) fn with_room() -> Self {
        Self {
            ids: Vec::with_capacity(32),
            bytes: Vec::with_capacity(PACK_BYTES),
            fields: Vec::with_capacity(128),
            pack: Vec::with_capacity(PACK_BYTES),
        }
    }

    pub fn push(&mut self, schema: &TableSchema, id: RowId, row: &[u8]) -> Result<()> {
        let misfit =
            || Error::InvalidInput("a row does not fit the columns of its pack".to_owned());
        let tuple = tuple_of(
            schema,
            row,
            Span {
                start: 0,
                len: row.len() as u32,
            },
        )
        .ok_or_else(misfit)?;
        self.ids.push(id);
        for column in schema.columns() {
            self.push_field(
                row,
                tuple.field(row, column.id.0 as usize).ok_or_else(misfit)?,
            );
        }
        Ok(())
    }

    /// The spans lie within `bytes`.
    pub(super) fn push_fields(
        &mut self,
        id: RowId,
        bytes: &[u8],
        fields: impl Iterator<Item = (Span, bool)>,
    ) {
        self.ids.push(id);
        fields.for_each(|field| self.push_field(bytes, field));
    }

    fn push_field(&mut self, bytes: &[u8], (span, is_valid): (Span, bool)) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(&bytes[span.range()]);
        self.fields
            .push(is_valid.then_some(start..self.bytes.len()));
    }

    /// Cuts the rows into packs of like size, and starts afresh. Each pack is shown with the least
    /// id that belongs in it, which for the first is `bound`.
    pub fn finish(
        &mut self,
        schema: &TableSchema,
        bound: RowId,
        mut emit: impl FnMut(RowId, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let (width, total) = (
            schema.columns().len(),
            self.bytes.len() + 2 * self.ids.len(),
        );
        let enough = total.div_ceil(total.div_ceil(PACK_BYTES).max(1));
        let (mut first, mut size) = (0, 0);
        for row in 0..self.ids.len() {
            size += 2 + self.fields[row * width..][..width]
                .iter()
                .flatten()
                .map(Range::len)
                .sum::<usize>();
            if size >= enough || row + 1 == self.ids.len() {
                self.write(schema, first..row + 1);
                emit(if first == 0 { bound } else { self.ids[first] }, &self.pack)?;
                (first, size) = (row + 1, 0);
            }
        }
        self.ids.clear();
        self.bytes.clear();
        self.fields.clear();
        Ok(())
    }

    fn write(&mut self, schema: &TableSchema, rows: Range<usize>) {
        let (out, width, mut last) = (&mut self.pack, schema.columns().len(), 0);
        out.clear();
        put_varint(out, rows.len() as u64);
        for id in &self.ids[rows.clone()] {
            put_varint(out, id.0.wrapping_sub(std::mem::replace(&mut last, id.0)));
        }
        for (column, spec) in schema.columns().iter().enumerate() {
            let values = rows.clone().map(|row| {
                self.fields[row * width + column]
                    .clone()
                    .map(|field| &self.bytes[field])
            });
            write_column(
                values,
                matches!(
                    Layout::of(&spec.data_type),
                    Layout::Integer { .. } | Layout::Boolean
                ),
                out,
            );
        }
    }
}

fn write_column<'a>(
    values: impl Iterator<Item = Option<&'a [u8]>> + Clone,
    are_integers: bool,
    out: &mut Vec<u8>,
) {
    let mut begin = |size: usize, form| put_varint(out, (size << FORM_BITS | form) as u64);
    let first = values.clone().next().flatten();
    if values.clone().all(|value| value == first) {
        begin(
            first.map_or(0, <[u8]>::len),
            if first.is_some() { SAME } else { ALL_NULL },
        );
        return out.extend_from_slice(first.unwrap_or_default());
    }
    let longest = values.clone().flatten().map(<[u8]>::len).max().unwrap_or(0);
    if values
        .clone()
        .all(|value| value.is_some_and(|value| are_integers || value.len() == longest))
    {
        begin(longest, EVEN);
        for value in values.flatten() {
            // An integer means the same with more bytes that repeat its sign.
            let (end, is_negative) = (
                out.len() + longest,
                value.last().is_some_and(|high| *high >= 0x80),
            );
            out.extend_from_slice(value);
            out.resize(end, if is_negative { u8::MAX } else { 0 });
        }
        return;
    }
    let marked = |value: Option<&[u8]>| value.map_or(0, |value| value.len() + 1);
    let size = |marked: usize| (marked | 1).ilog2() as usize / 7 + marked.max(1);
    begin(values.clone().map(marked).map(size).sum(), UNEVEN);
    for value in values {
        put_varint(out, marked(value) as u64);
        out.extend_from_slice(value.unwrap_or_default());
    }
}
