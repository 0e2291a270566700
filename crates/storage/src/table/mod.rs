//! A table: a heap file over segments, addressed by row id, and the indexes that lead to its rows.
//!
//! A segment holds the rows of one range of ids, its *extent*, as they were when it was written.
//! The heap file, a tree keyed by row id, holds every change since, and overrides the segments: an
//! entry there is the row, or if it is empty a *tombstone* that says the row is gone.
//!
//! ```text
//! ids        0 ............ 131072 ............ 262144 ..... 263000
//! heap             7: row'        140000: gone    | new rows       |
//! segments   | segment       | segment            |
//! ```
//!
//! So changing rows changes only trees, and a row keeps its id for life. A [`Layout`] is one
//! committed set of a table's files, and never changes. A transaction that adds or replaces files
//! keeps a [`Draft`]. The same facts are kept as [`records`] in the system tree, where they commit,
//! roll back and recover together with the rows.

mod draft;
mod extent;
mod heap;
mod layout;
pub(crate) mod records;

use std::ops::{Bound, ControlFlow, Range};

pub(crate) use draft::{Draft, Drafts};
pub(crate) use extent::Extent;
pub(crate) use heap::Heap;
pub use layout::TableStats;
pub(crate) use layout::{Layout, Stretch};

use crate::{Error, Result, RowId, TableId, Tree};

/// A row's key in the heap file.
pub(crate) fn heap_key(id: u64) -> [u8; 8] {
    id.to_be_bytes()
}

pub(crate) fn id_of_key(heap: &Tree, key: &[u8]) -> Result<u64> {
    let id = key.try_into().map(u64::from_be_bytes);
    id.map_err(|_| Error::corrupt(heap.path(), 0, "a key is not a row id"))
}

/// Visits the latest entries of a heap file within `ids`, committed or not, in order.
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
