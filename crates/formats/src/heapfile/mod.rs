//! The heap files of SimpleDB, the teaching database: pages of fixed-size tuples behind a bitmap.
//!
//! An `int` is four bytes, big-endian. A `string` is such a length, and then 128 bytes. A file says
//! nothing about its columns.

mod read;
mod schema;
mod write;

use std::str::FromStr;

pub use read::HeapFile;
pub use schema::{Columns, FieldType, parse_catalog};
pub use write::convert;

use crate::{Error, Result};

const PAGE_BYTES: usize = 4096;
const STRING_BYTES: usize = 128;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Layout {
    /// The bitmap's bytes start each 4,096-byte page.
    #[default]
    Modern,
    /// The bitmap is in big-endian 32-bit words, which come before the page's 4,096 bytes.
    Of2005,
}

impl FromStr for Layout {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text {
            "modern" => Ok(Self::Modern),
            "2005" => Ok(Self::Of2005),
            _ => Err(Error::option(format!(
                "the layout is modern or 2005, not \"{text}\""
            ))),
        }
    }
}

/// Where things are in a page.
#[derive(Clone, Copy, Debug)]
struct Geometry {
    layout: Layout,
    tuple_bytes: usize,
    slots: usize,
    header_bytes: usize,
    page_bytes: usize,
}

impl Geometry {
    fn new(layout: Layout, columns: &Columns) -> Self {
        let tuple_bytes = columns.tuple_bytes();
        let slots = match layout {
            Layout::Modern => PAGE_BYTES * 8 / (tuple_bytes * 8 + 1),
            Layout::Of2005 => PAGE_BYTES / tuple_bytes,
        };
        let (header_bytes, page_bytes) = match layout {
            Layout::Modern => (slots.div_ceil(8), PAGE_BYTES),
            Layout::Of2005 => ((slots / 32 + 1) * 4, (slots / 32 + 1) * 4 + PAGE_BYTES),
        };
        Self {
            layout,
            tuple_bytes,
            slots,
            header_bytes,
            page_bytes,
        }
    }

    /// The byte of the header, and the bit in it, that say whether the slot is in use.
    fn flag(&self, slot: usize) -> (usize, u8) {
        let byte = match self.layout {
            Layout::Modern => slot / 8,
            Layout::Of2005 => (slot / 8) ^ 3,
        };
        (byte, 1 << (slot % 8))
    }

    fn is_used(&self, page: &[u8], slot: usize) -> bool {
        let (byte, bit) = self.flag(slot);
        page[byte] & bit != 0
    }

    fn tuple(&self, slot: usize) -> std::ops::Range<usize> {
        let start = self.header_bytes + slot * self.tuple_bytes;
        start..start + self.tuple_bytes
    }
}
