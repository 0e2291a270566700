//! Changes to tables, indexes and the catalog that happen together or not at all.
//!
//! Everything that a transaction changes is an entry of a logged tree or an adopted file, so one
//! log record commits it all. Snapshots see it from the moment that record is durable.

mod index;

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use arrow_array::RecordBatch;

pub(crate) use index::encode_row_id;

use crate::row::RowEncoder;
use crate::store::{Shared, Turn};
use crate::table::{Content, Draft, Writer, no_such_table, records};
use crate::versions::Stamp;
use crate::{
    Engine, Error, PendingSegment, Result, RowId, TableId, TableSchema, Tree, TreeId, Txn,
};

/// The one open writer of a [`Store`](crate::Store). Dropping it rolls it back.
///
/// A call that fails may have done part of its work, so after any error the transaction can only
/// roll back.
pub struct Transaction {
    shared: Arc<Shared>,
    /// `None` once the transaction has ended.
    txn: Option<Txn>,
    stamp: Stamp,
    failed: bool,
    /// The tables that it has changed; `None` for one that it has dropped.
    drafts: BTreeMap<TableId, Option<Draft>>,
    indexes: BTreeMap<TreeId, Tree>,
    _turn: Turn,
}

/// The parts of a transaction that one call works with.
struct Work<'a> {
    writer: Writer<'a>,
    drafts: &'a mut BTreeMap<TableId, Option<Draft>>,
    indexes: &'a mut BTreeMap<TreeId, Tree>,
}

impl Transaction {
    pub(crate) fn begin(shared: &Arc<Shared>, turn: Turn) -> Result<Self> {
        Ok(Self {
            shared: shared.clone(),
            txn: Some(shared.engine.begin()?),
            stamp: Stamp::open(),
            failed: false,
            drafts: BTreeMap::new(),
            indexes: BTreeMap::new(),
            _turn: turn,
        })
    }

    /// Runs one call. An error or a panic leaves the transaction failed.
    fn run<T>(&mut self, call: impl FnOnce(&mut Work) -> Result<T>) -> Result<T> {
        let (false, Some(txn)) = (self.failed, &mut self.txn) else {
            return Err(Error::InvalidInput(
                "the transaction has failed and can only roll back".to_owned(),
            ));
        };
        self.failed = true;
        let result = call(&mut Work {
            writer: Writer {
                txn,
                engine: &self.shared.engine,
                timeline: &self.shared.timeline,
                stamp: &self.stamp,
                extent_ids: self.shared.options.segment_rows,
            },
            drafts: &mut self.drafts,
            indexes: &mut self.indexes,
        })?;
        self.failed = false;
        Ok(result)
    }

    /// Runs one call on a table.
    pub(crate) fn edit<T>(
        &mut self,
        table: TableId,
        call: impl FnOnce(&mut Draft, &mut Writer) -> Result<T>,
    ) -> Result<T> {
        self.run(|Work { writer, drafts, .. }| {
            let draft = match drafts.entry(table) {
                Entry::Occupied(entry) => entry.into_mut(),
                Entry::Vacant(entry) => {
                    entry.insert(Some(Draft::new(&*writer.timeline.layout(table)?)))
                }
            };
            call(draft.as_mut().ok_or_else(|| no_such_table(table))?, writer)
        })
    }

    /// An id for a table or an index. A rollback does not give it back.
    fn new_id(&mut self) -> Result<u64> {
        let id = self.shared.next_id.fetch_add(1, Ordering::Relaxed);
        let next = records::words(&[id + 1]);
        self.run(|work| work.writer.put_record(&records::next_id_key(), &next))?;
        Ok(id)
    }

    /// Sets an entry of the catalog, whose meaning is the caller's. The key must be shorter than
    /// [`MAX_KEY_BYTES`](crate::MAX_KEY_BYTES).
    pub fn put_catalog_entry(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.run(|work| work.writer.put_record(&records::catalog_key(key), value))
    }

    /// Does nothing if there is no such entry.
    pub fn delete_catalog_entry(&mut self, key: &[u8]) -> Result<()> {
        self.run(|work| work.writer.delete_record(&records::catalog_key(key)))
    }

    pub fn create_table(&mut self, schema: Arc<TableSchema>) -> Result<TableId> {
        let table = TableId(self.new_id()?);
        let draft = self.run(|work| Draft::create(&mut work.writer, table, schema))?;
        self.drafts.insert(table, Some(draft));
        Ok(table)
    }

    /// The table's files are deleted once no snapshot can see them.
    pub fn drop_table(&mut self, table: TableId) -> Result<()> {
        self.edit(table, Draft::drop_table)?;
        self.drafts.insert(table, None);
        Ok(())
    }

    /// Removes all rows, and returns how many there were. Row ids go on where they left off.
    pub fn truncate_table(&mut self, table: TableId) -> Result<u64> {
        self.edit(table, Draft::truncate)
    }

    /// The rows get consecutive ids, from the one returned.
    pub fn insert(&mut self, table: TableId, rows: &RecordBatch) -> Result<RowId> {
        self.edit(table, |draft, writer| {
            let first = draft.next_row();
            for_each_row(&draft.layout().schema.clone(), rows, |_, row| {
                draft.insert(writer, row).map(drop)
            })?;
            Ok(first)
        })
    }

    /// Replaces whole rows, and returns their ids: the same for a heap row, a new one for a row
    /// that was frozen. Every row must exist.
    pub fn update(
        &mut self,
        table: TableId,
        ids: &[RowId],
        rows: &RecordBatch,
    ) -> Result<Vec<RowId>> {
        self.edit(table, |draft, writer| {
            if ids.len() != rows.num_rows() {
                return Err(Error::InvalidInput(
                    "an update needs one id for each row".to_owned(),
                ));
            }
            let mut new_ids = Vec::with_capacity(ids.len());
            for_each_row(&draft.layout().schema.clone(), rows, |index, row| {
                new_ids.push(draft.update(writer, ids[index], row)?);
                Ok(())
            })?;
            Ok(new_ids)
        })
    }

    /// Every row must exist.
    pub fn delete(&mut self, table: TableId, ids: &[RowId]) -> Result<()> {
        self.edit(table, |draft, writer| {
            ids.iter().try_for_each(|&id| draft.delete(writer, id))
        })
    }

    /// Adds whole segments to a table. Their rows get ids now, consecutively and in this order.
    /// Returns the first id of each.
    pub fn adopt_segments(
        &mut self,
        table: TableId,
        segments: Vec<PendingSegment>,
    ) -> Result<Vec<RowId>> {
        self.edit(table, |draft, writer| {
            let rows: Vec<_> = segments.iter().map(|segment| segment.rows).collect();
            let contents = adopt(writer, &draft.layout().schema, segments)?;
            let adopted = rows.into_iter().zip(contents);
            Ok(adopted
                .map(|(rows, content)| draft.append_segment(rows, content))
                .collect())
        })
    }

    /// Makes the changes durable, and then visible. After an error they are not visible. They
    /// are undone, unless writes are stopped: then reopening finds them whole or absent.
    pub fn commit(mut self) -> Result<()> {
        let layouts = self.run(|Work { writer, drafts, .. }| {
            let save = |(table, draft): (TableId, Option<Draft>)| {
                Ok((table, draft.map(|draft| draft.save(writer)).transpose()?))
            };
            std::mem::take(*drafts).into_iter().map(save).collect()
        })?;
        if let Err(error) = self.txn.take().map_or(Ok(()), Txn::commit) {
            self.end_undone();
            return Err(error);
        }
        self.shared.timeline.publish(&self.stamp, layouts);
        if self.shared.engine.wants_checkpoint() {
            self.shared.agenda.ask_for_checkpoint();
        }
        Ok(())
    }

    pub fn rollback(mut self) -> Result<()> {
        self.undo()
    }

    fn undo(&mut self) -> Result<()> {
        let Some(txn) = self.txn.take() else {
            return Ok(());
        };
        let outcome = txn.rollback();
        // Undone inserts can leave a heap file mostly free.
        for &table in self.drafts.keys() {
            self.shared.agenda.watch(table);
        }
        self.end_undone();
        outcome
    }

    fn end_undone(&self) {
        let Shared { engine, agenda, .. } = &*self.shared;
        // If the pages may still hold the changes, the before-images must hide them for good.
        if !engine.writes_stopped() {
            self.shared.timeline.publish(&self.stamp, Vec::new());
        }
        if engine.wants_checkpoint() {
            agenda.ask_for_checkpoint();
        }
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        if let Err(error) = self.undo() {
            tracing::warn!(%error, "a transaction will be rolled back on reopening");
        }
    }
}

fn for_each_row(
    schema: &TableSchema,
    rows: &RecordBatch,
    mut visit: impl FnMut(usize, &[u8]) -> Result<()>,
) -> Result<()> {
    let encoder = RowEncoder::new(schema, rows.columns())?;
    let mut row = Vec::new();
    (0..rows.num_rows()).try_for_each(|index| {
        row.clear();
        encoder.encode(index, &mut row);
        visit(index, &row)
    })
}

/// Makes the transaction the owner of the segments' files.
pub(crate) fn adopt(
    writer: &mut Writer,
    schema: &TableSchema,
    segments: Vec<PendingSegment>,
) -> Result<Vec<Content>> {
    let (mut files, mut sizes) = (Vec::new(), Vec::new());
    for segment in segments {
        ensure_same_store(writer.engine, &segment.engine)?;
        if *segment.schema != *schema {
            return Err(Error::InvalidInput(
                "a segment was written for other columns than the table has".to_owned(),
            ));
        }
        sizes.push((segment.file.id(), segment.rows, segment.bytes));
        files.push(segment.file);
    }
    writer.txn.adopt(files)?;
    let content = |(id, rows, bytes)| Ok(Content::frozen(writer.engine.file(id)?, rows, bytes));
    sizes.into_iter().map(content).collect()
}

fn ensure_same_store(engine: &Engine, maker: &Engine) -> Result<()> {
    if std::ptr::eq(engine, maker) {
        return Ok(());
    }
    Err(Error::InvalidInput(
        "a file can be adopted only by the store that wrote it".to_owned(),
    ))
}
