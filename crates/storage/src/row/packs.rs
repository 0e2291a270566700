//! Reads and changes what a [`Packer`] has written.

use std::path::Path;
use std::sync::Arc;

use arrow_buffer::Buffer;
use smallvec::SmallVec;

use super::packer::{ALL_NULL, EVEN, FORM_BITS, Packer, RowWriter, SAME};
use crate::column::Span;
use crate::column::tuple::Fields;
use crate::wire::Reader;
use crate::{Error, Fetched, Result, RowId, TableSchema};

/// Packs in the order of their ids.
#[derive(Clone, Default)]
pub struct Packs {
    bytes: Vec<u8>,
    /// For each, the least id that belongs in it, and where it ends.
    packs: SmallVec<[(RowId, usize); 1]>,
    rows: usize,
}

/// Passes through one pack: its ids, and then each column.
struct Cursor<'a> {
    reader: Reader<'a>,
    rows: usize,
}

impl<'a> Cursor<'a> {
    /// The pack is what `bytes` has from `start` on.
    #[inline]
    fn open(bytes: &'a [u8], start: usize, ids: &mut Vec<RowId>) -> Option<Self> {
        i32::try_from(bytes.len()).ok()?;
        let mut reader = Reader::new(bytes);
        reader.take(start)?;
        let (rows, mut id) = (reader.varint()?, 0u64);
        for _ in 0..rows {
            id = id.checked_add(reader.varint()?)?;
            ids.push(RowId(id));
        }
        Some(Self { reader, rows })
    }

    /// Its form, its size, and where its values lie.
    #[inline]
    fn pass_column(&mut self) -> Option<(usize, u32, Span)> {
        let header: usize = self.reader.varint()?;
        let (form, size) = (
            header % (1 << FORM_BITS),
            u32::try_from(header >> FORM_BITS).ok()?,
        );
        let start = self.reader.position() as u32;
        let values = self
            .reader
            .take((size as usize).checked_mul(if form == EVEN { self.rows } else { 1 })?)?;
        Some((
            form,
            size,
            Span {
                start,
                len: values.len() as u32,
            },
        ))
    }

    #[inline]
    fn read_column(&mut self, bytes: &[u8], mut field: impl FnMut((Span, bool))) -> Option<()> {
        let (form, len, all) = self.pass_column()?;
        let rows = 0..self.rows as u32;
        match form {
            SAME | ALL_NULL => rows.for_each(|_| field((all, form == SAME))),
            EVEN => rows.for_each(|row| {
                field((
                    Span {
                        start: all.start + row * len,
                        len,
                    },
                    true,
                ))
            }),
            _ => {
                let mut values = Reader::new(all.of(bytes)?);
                for _ in rows {
                    let marked: u32 = values.varint()?;
                    let span = Span {
                        start: all.start + values.position() as u32,
                        len: marked.saturating_sub(1),
                    };
                    values.take(span.len as usize)?;
                    field((span, marked > 0));
                }
            }
        }
        Some(())
    }
}

#[cold]
fn damaged(source: &Arc<Path>) -> Error {
    Error::corrupt(source, 0, "some rows do not match their columns")
}

impl Packs {
    pub fn rows_in(pack: &[u8]) -> usize {
        Reader::new(pack).varint().unwrap_or(0).min(pack.len())
    }

    pub fn push(&mut self, bound: RowId, pack: &[u8]) {
        // Whole words are read at the last values too.
        self.bytes.reserve(pack.len() + size_of::<u128>());
        self.bytes.extend_from_slice(pack);
        self.packs.push((bound, self.bytes.len()));
        self.rows += Self::rows_in(pack);
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn bounds(&self) -> impl Iterator<Item = RowId> {
        self.packs.iter().map(|(bound, _)| *bound)
    }

    /// `columns` ascend. `source` is what an error names.
    pub fn decode(
        mut self,
        schema: &TableSchema,
        columns: impl Iterator<Item = usize>,
        source: &Arc<Path>,
    ) -> Result<Fetched> {
        self.bytes.extend([0; size_of::<u128>()]);
        let (buffer, mut ids) = (Buffer::from_vec(self.bytes), Vec::with_capacity(self.rows));
        let (mut cursors, mut start) = (SmallVec::<[Cursor; 1]>::new(), 0);
        for (_, end) in self.packs {
            cursors.push(
                Cursor::open(&buffer[..end], std::mem::replace(&mut start, end), &mut ids)
                    .ok_or_else(|| damaged(source))?,
            );
        }
        let (mut arrays, mut next) = (Vec::with_capacity(columns.size_hint().0), 0);
        for column in columns {
            let (data_type, mut fields) =
                (schema.data_type(column)?, Fields::with_capacity(ids.len()));
            let read = cursors.iter_mut().try_for_each(|cursor| {
                (next..column).try_for_each(|_| cursor.pass_column().map(drop))?;
                cursor.read_column(&buffer, |field| fields.push(field))
            });
            arrays.push(
                read.and_then(|()| fields.decode(data_type, &buffer))
                    .ok_or_else(|| damaged(source))?,
            );
            next = column + 1;
        }
        Ok(Fetched {
            ids,
            columns: arrays,
        })
    }

    /// Shows what to store under each bound so that `gone` are removed and `new` added or replaced,
    /// or `None` to store nothing. The ids of both ascend.
    pub fn change(
        &self,
        schema: &TableSchema,
        gone: &[RowId],
        new: &Fetched,
        source: &Arc<Path>,
        mut emit: impl FnMut(RowId, Option<&[u8]>),
    ) -> Result<()> {
        let (writer, mut packer, mut row) = (
            RowWriter::new(schema, &new.columns)?,
            Packer::with_room(),
            Vec::with_capacity(128),
        );
        // The first pack may have gone, or never have been.
        let lowest = (self.bounds().next() != Some(RowId(0))).then_some((RowId(0), 0));
        let (mut packs, mut added, mut start) = (
            lowest
                .into_iter()
                .chain(self.packs.iter().copied())
                .peekable(),
            new.ids.iter().enumerate().peekable(),
            0,
        );
        while let Some((bound, end)) = packs.next() {
            let (start, limit) = (
                std::mem::replace(&mut start, end),
                packs.peek().map_or(RowId(u64::MAX), |next| next.0),
            );
            let loses = gone
                .get(gone.partition_point(|id| *id < bound))
                .is_some_and(|id| *id < limit);
            if !loses && added.peek().is_none_or(|(_, id)| **id >= limit) {
                continue;
            }
            let (ids, fields) = match start < end {
                true => {
                    unpacked(schema, &self.bytes[..end], start).ok_or_else(|| damaged(source))?
                }
                false => Default::default(),
            };
            for (place, old) in ids.iter().chain([&limit]).enumerate() {
                while let Some((at, id)) = added.next_if(|(_, id)| *id < old) {
                    row.clear();
                    writer.append(at, &mut row);
                    packer.push(schema, *id, &row)?;
                }
                if *old < limit
                    && gone.binary_search(old).is_err()
                    && new.ids.binary_search(old).is_err()
                {
                    packer.push_fields(
                        *old,
                        &self.bytes,
                        fields.iter().skip(place).step_by(ids.len()).copied(),
                    );
                }
            }
            let mut is_emptied = start < end;
            packer.finish(schema, bound, |bound, pack| {
                is_emptied = false;
                emit(bound, Some(pack));
                Ok(())
            })?;
            if is_emptied {
                emit(bound, None);
            }
        }
        Ok(())
    }
}

/// A pack's ids, and its fields column after column.
type Unpacked = (Vec<RowId>, Vec<(Span, bool)>);

fn unpacked(schema: &TableSchema, bytes: &[u8], start: usize) -> Option<Unpacked> {
    let rows = Packs::rows_in(bytes.get(start..)?);
    let (mut ids, mut fields) = (
        Vec::with_capacity(rows),
        Vec::with_capacity(rows * schema.columns().len()),
    );
    let mut cursor = Cursor::open(bytes, start, &mut ids)?;
    schema
        .columns()
        .iter()
        .try_for_each(|_| cursor.read_column(bytes, |field| fields.push(field)))?;
    Some((ids, fields))
}
