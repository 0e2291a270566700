//! Inserting, updating and deleting rows.

use std::ops::Range;
use std::sync::Arc;

use arrow_array::ArrayRef;
use smallvec::SmallVec;

use super::{Transaction, TreeWriter, begun};
use crate::row::{RowEncoder, encode_values};
use crate::table::{Heap, Layout, heap_key};
use crate::tree::{Outcome, Request};
use crate::{Datum, Error, LockMode, Result, RowId, TableId, Tree, TreeId};

/// Rows that come one at a time take ids for this share of their number so far, up to a limit.
/// So two large transactions do not interleave row by row, and few ids go unused.
const IDS_AHEAD_DIVISOR: u64 = 16;
const MOST_IDS_AHEAD: u64 = 4096;

/// A table that is being written to. Its lock keeps its trees and columns from changing.
pub(super) struct OpenTable {
    pub(super) layout: Arc<Layout>,
    /// Taken and announced in this step, but not used yet.
    ids: Range<u64>,
    inserted: u64,
    /// The heap file under `None`, and indexes, as each is first added to.
    trees: SmallVec<[(Option<TreeId>, Tree); 2]>,
}

impl OpenTable {
    pub(super) fn tree(&mut self, index: Option<TreeId>) -> Result<&Tree> {
        let known = self.trees.iter().position(|(other, _)| *other == index);
        if known.is_none() {
            let tree = match index {
                Some(index) => self.layout.index(index)?.tree(),
                None => self.layout.heap.rows.tree(),
            };
            self.trees.push((index, tree));
        }
        Ok(&self.trees[known.unwrap_or(self.trees.len() - 1)].1)
    }

    pub(super) fn forget_ids(&mut self) {
        (self.ids, self.inserted) = (0..0, 0);
    }
}

impl TreeWriter<'_> {
    fn take_ids(&mut self, table: &mut OpenTable, count: u64) -> Result<u64> {
        if table.ids.end - table.ids.start < count {
            let (heap, timeline) = (&table.layout.heap, &self.shared.timeline);
            let ahead = match count {
                1 => (table.inserted / IDS_AHEAD_DIVISOR).min(MOST_IDS_AHEAD),
                _ => 0,
            };
            let mut should_trim = false;
            table.ids = heap.take_ids(count + ahead, |ids| {
                should_trim =
                    (timeline.versions).record_births(self.author, heap.rows.lineage(), ids);
            });
            if should_trim {
                timeline.trim_versions()?;
            }
        }
        table.inserted += count;
        table.ids.start += count;
        table.layout.heap.count_changes(count);
        Ok(table.ids.start - count)
    }

    /// Refuses a row that is plainly gone, which an update would bring back.
    fn change_row(&mut self, heap: &Heap, id: RowId, request: Request) -> Result<()> {
        let existed = match self.change(&heap.rows, &heap_key(id.0), request)? {
            Outcome::Replaced(Some(old)) => !old.is_empty(),
            _ => heap.may_be_frozen(id.0),
        };
        match existed {
            true => Ok(()),
            false => Err(Error::InvalidInput(format!("row {} does not exist", id.0))),
        }
    }

    fn insert_row(&mut self, table: &mut OpenTable, id: u64, row: &[u8]) -> Result<()> {
        let heap = table.tree(None)?;
        if self.txn.insert(heap, &heap_key(id), row)? {
            return Ok(());
        }
        let detail = format!("row {id} exists before its id was given out");
        Err(Error::corrupt(heap.path(), 0, detail))
    }
}

impl Transaction {
    /// Runs one call on a table's trees. The last argument of `call` is an empty buffer.
    pub(super) fn write<T>(
        &mut self,
        table: TableId,
        call: impl FnOnce(&mut TreeWriter, &mut OpenTable, &mut Vec<u8>) -> Result<T>,
    ) -> Result<T> {
        self.run(|own| {
            let position = match own.open.iter().position(|open| open.layout.table == table) {
                Some(position) => position,
                None => {
                    let layout = own.layout(table, LockMode::INTENTION_EXCLUSIVE)?;
                    own.note_written(&layout);
                    own.open.push(OpenTable {
                        layout,
                        ids: 0..0,
                        inserted: 0,
                        trees: SmallVec::new(),
                    });
                    own.open.len() - 1
                }
            };
            let mut writer = TreeWriter {
                txn: begun(&mut own.txn, &own.shared)?,
                shared: &own.shared,
                author: &own.author,
            };
            own.buffer.clear();
            call(&mut writer, &mut own.open[position], &mut own.buffer)
        })
    }

    /// Adds `count` rows, which get consecutive ids from the one returned. Nobody else can see
    /// them yet, so they need no locks.
    pub fn insert(&mut self, table: TableId, columns: &[ArrayRef], count: usize) -> Result<RowId> {
        self.write(table, |writer, table, row| {
            let encoder = encoder(&table.layout, columns, count)?;
            let first = writer.take_ids(table, count as u64)?;
            for index in 0..count {
                row.clear();
                encoder.encode(index, row);
                writer.insert_row(table, first + index as u64, row)?;
            }
            Ok(RowId(first))
        })
    }

    /// Adds one row, with a value for each column.
    pub fn insert_values(&mut self, table: TableId, values: &[Datum]) -> Result<RowId> {
        self.write(table, |writer, table, row| {
            encode_values(&table.layout.schema, values, row)?;
            let id = writer.take_ids(table, 1)?;
            writer.insert_row(table, id, row).map(|()| RowId(id))
        })
    }

    /// Replaces whole rows. Each must exist, and be locked or new in this transaction.
    pub fn update(&mut self, table: TableId, ids: &[RowId], columns: &[ArrayRef]) -> Result<()> {
        self.write(table, |writer, table, row| {
            let (heap, encoder) = (
                &table.layout.heap,
                encoder(&table.layout, columns, ids.len())?,
            );
            heap.count_changes(ids.len() as u64);
            for (index, id) in ids.iter().enumerate() {
                row.clear();
                encoder.encode(index, row);
                writer.change_row(heap, *id, Request::Put(row))?;
            }
            Ok(())
        })
    }

    /// Each row must exist, and be locked or new in this transaction.
    pub fn delete(&mut self, table: TableId, ids: &[RowId]) -> Result<()> {
        self.write(table, |writer, table, _| {
            let heap = &table.layout.heap;
            heap.count_changes(ids.len() as u64);
            for id in ids {
                let request = match heap.needs_tombstone(id.0, &writer.author.stamp) {
                    true => Request::Put(&[]),
                    false => Request::Delete,
                };
                writer.change_row(heap, *id, request)?;
            }
            Ok(())
        })
    }
}

fn encoder(layout: &Layout, columns: &[ArrayRef], rows: usize) -> Result<RowEncoder> {
    if let Some(column) = columns.first().filter(|column| column.len() != rows) {
        let problem = format!("{rows} rows were announced, and {} given", column.len());
        return Err(Error::InvalidInput(problem));
    }
    RowEncoder::new(&layout.schema, columns)
}
