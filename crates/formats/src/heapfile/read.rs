//! Reads a heap file in either layout.

use std::io::Read;
use std::sync::Arc;

use arrow_array::builder::StringViewBuilder;
use arrow_array::{ArrayRef, Int32Array, RecordBatch};
use encoding_rs::WINDOWS_1252;

use super::{Columns, FieldType, Geometry, Layout, STRING_BYTES};
use crate::input::Bytes;
use crate::{Error, Input, Result};

const BATCH_PAGES: usize = 128;

/// Yields the tuples in batches.
pub struct HeapFile {
    input: Input,
    columns: Columns,
    geometry: Geometry,
    bytes: Bytes,
    pages_read: usize,
}

fn word(bytes: &[u8]) -> i32 {
    bytes
        .first_chunk()
        .map_or(0, |word| i32::from_be_bytes(*word))
}

impl HeapFile {
    /// Without a layout, the file's length and its first pages tell which it has.
    pub fn open(input: &Input, columns: &Columns, layout: Option<Layout>) -> Result<Self> {
        let counted = || {
            std::io::copy(&mut input.open()?, &mut std::io::sink())
                .map_err(|error| input.failed(&error))
        };
        let size = input.size().map_or_else(counted, Ok)?;
        let open = |layout| {
            Ok(Self {
                input: input.clone(),
                columns: columns.clone(),
                geometry: Geometry::new(layout, columns),
                bytes: input.open()?,
                pages_read: 0,
            })
        };
        let mut possible =
            layout.map_or(vec![Layout::Modern, Layout::Of2005], |layout| vec![layout]);
        possible.retain(|layout| size % Geometry::new(*layout, columns).page_bytes as u64 == 0);
        let chosen = match possible[..] {
            [] => {
                return Err(Error::malformed(format!(
                    "the file's {size} bytes are not whole pages of these columns"
                ))
                .in_file(&input.name));
            }
            [only] => only,
            _ => {
                let (modern, old) = (
                    open(Layout::Modern)?.oddities()?,
                    open(Layout::Of2005)?.oddities()?,
                );
                if modern == old
                    && modern != usize::MAX
                    && input.head(1 << 20)?.iter().any(|byte| *byte != 0)
                {
                    return Err(Error::option("the file could have either layout")
                        .in_file(&input.name)
                        .settled_by("layout", "modern or 2005"));
                }
                if old < modern {
                    Layout::Of2005
                } else {
                    Layout::Modern
                }
            }
        };
        // SimpleDB writes zeros there.
        if layout.is_none() && (1..usize::MAX).contains(&open(chosen)?.oddities()?) {
            let error =
                Error::option("free slots hold data, so these are probably not the file's columns");
            return Err(error
                .in_file(&input.name)
                .settled_by("layout", "modern or 2005 to read it all the same"));
        }
        open(chosen)
    }

    pub fn layout(&self) -> Layout {
        self.geometry.layout
    }

    /// How many free slots of the first pages are not blank, or the most if those cannot be read.
    fn oddities(mut self) -> Result<usize> {
        let (pages, geometry) = (self.next_pages()?, self.geometry);
        let is_odd = |page: &[u8], slot| {
            !geometry.is_used(page, slot)
                && page[geometry.tuple(slot)].iter().any(|byte| *byte != 0)
        };
        let odd = pages.chunks_exact(geometry.page_bytes).map(|page| {
            (0..geometry.slots)
                .filter(|slot| is_odd(page, *slot))
                .count()
        });
        Ok(if self.decode(&pages).is_ok() {
            odd.sum()
        } else {
            usize::MAX
        })
    }

    fn next_pages(&mut self) -> Result<Vec<u8>> {
        let mut pages = Vec::new();
        let wanted = (BATCH_PAGES * self.geometry.page_bytes) as u64;
        self.bytes
            .by_ref()
            .take(wanted)
            .read_to_end(&mut pages)
            .map_err(|error| self.input.failed(&error))?;
        Ok(pages)
    }

    fn decode(&self, pages: &[u8]) -> Result<RecordBatch> {
        let geometry = self.geometry;
        let damaged = |page: usize, problem: &str| {
            let error = Error::malformed(format!("page {} {problem}", self.pages_read + page));
            error
                .in_file(&self.input.name)
                .with_remedy("the file is damaged, or has other columns")
        };
        let mut tuples = Vec::new();
        for (number, page) in pages.chunks(geometry.page_bytes).enumerate() {
            if page.len() < geometry.page_bytes {
                return Err(damaged(number, "is cut short"));
            } else if (geometry.slots..geometry.header_bytes * 8)
                .any(|slot| geometry.is_used(page, slot))
            {
                return Err(damaged(number, "marks a slot that it does not have"));
            }
            tuples.extend(
                (0..geometry.slots)
                    .filter(|slot| geometry.is_used(page, *slot))
                    .map(|slot| (number, &page[geometry.tuple(slot)])),
            );
        }
        let (mut arrays, mut at) = (Vec::<ArrayRef>::new(), 0);
        for (_, kind) in &self.columns.fields {
            arrays.push(match kind {
                FieldType::Int => Arc::new(Int32Array::from_iter_values(
                    tuples.iter().map(|(_, tuple)| word(&tuple[at..])),
                )),
                FieldType::String => {
                    let mut texts = StringViewBuilder::with_capacity(tuples.len());
                    for (page, tuple) in &tuples {
                        let length = usize::try_from(word(&tuple[at..]))
                            .ok()
                            .filter(|length| *length <= STRING_BYTES);
                        let bytes = &tuple[at + 4..][..length.ok_or_else(|| {
                            damaged(*page, "has a string of an impossible length")
                        })?];
                        // SimpleDB writes the low byte of each character.
                        texts.append_value(str::from_utf8(bytes).map_or_else(
                            |_| WINDOWS_1252.decode_without_bom_handling(bytes).0,
                            Into::into,
                        ));
                    }
                    Arc::new(texts.finish())
                }
            });
            at += kind.bytes();
        }
        RecordBatch::try_new(self.columns.schema(), arrays)
            .map_err(|error| Error::malformed(error.to_string()))
    }
}

impl Iterator for HeapFile {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        let pages = self
            .next_pages()
            .map(|pages| Some(pages).filter(|pages| !pages.is_empty()))
            .transpose()?;
        let batch = pages.and_then(|pages| self.decode(&pages));
        self.pages_read += BATCH_PAGES;
        Some(batch)
    }
}
