//! A table: a heap file plus segments, addressed by row id.
//!
//! The row ids of a table are divided into *extents*. An extent's rows are either in the heap
//! file, a tree keyed by row id, or frozen in one segment file, beside a bit for each that has
//! been deleted since. An id outside every extent has no row, whatever the heap file holds.
//! A committed extent has at least one row.
//!
//! ```text
//! ids    0 ........ 131072 ... 131500 ........ 262572 ... 263000
//!        | segment  | heap     | segment       | heap     |
//! ```
//!
//! A [`Layout`] is one committed state of that division, and never changes. A transaction edits
//! a [`Draft`], a copy that shares all it leaves alone. The same facts are kept as [`records`] in
//! the system tree, where they commit, roll back and recover together with the rows.

mod draft;
mod extent;
mod extent_map;
mod layout;
pub(crate) mod records;

use std::ops::{Bound, ControlFlow, Range};

pub(crate) use draft::{Draft, Writer};
pub(crate) use extent::{Content, Extent};
pub(crate) use layout::Layout;
pub use layout::TableStats;

use crate::{Error, Result, RowId, TableId, Tree};

/// A row's key in the heap file.
pub(crate) fn heap_key(id: u64) -> [u8; 8] {
    id.to_be_bytes()
}

/// Visits the latest rows of a heap file within `ids`, committed or not, in order.
pub(crate) fn scan_heap(
    heap: &Tree,
    ids: Range<u64>,
    mut visit: impl FnMut(RowId, &[u8]) -> ControlFlow<()>,
) -> Result<()> {
    let mut foreign_key = false;
    let (start, end) = (heap_key(ids.start), heap_key(ids.end));
    heap.scan_below(Bound::Included(&start), Some(&end), &mut |key, row| {
        match key.try_into().map(u64::from_be_bytes) {
            Ok(id) if ids.contains(&id) => return visit(RowId(id), row),
            _ => foreign_key = true,
        }
        ControlFlow::Break(())
    })?;
    if foreign_key {
        return Err(Error::corrupt(
            heap.path(),
            0,
            "a key is out of order or not a row id",
        ));
    }
    Ok(())
}

pub(crate) fn no_such_table(table: TableId) -> Error {
    Error::InvalidInput(format!("table {} does not exist", table.0))
}
