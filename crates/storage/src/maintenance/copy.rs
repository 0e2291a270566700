//! The slow part of a step: writing the files that will take the place of others.

use std::ops::{ControlFlow, Range};

use arrow_array::{Array, ArrayRef};
use arrow_select::interleave::interleave;

use super::checkpoint_if_due;
use crate::store::{SegmentBuilder, Shared};
use crate::{
    Direction, Error, Keys, Morsel, NewFile, PendingSegment, Result, TableView, Tree, Vector,
};

/// How much of a tree is copied between two pauses.
const TREE_BLOCK_BYTES: usize = 1 << 20;

/// A copy can take minutes, and meanwhile no other thread checkpoints for the writers.
fn pause(shared: &Shared) -> Result<()> {
    shared.agenda.ensure_running()?;
    checkpoint_if_due(&shared.engine);
    Ok(())
}

/// The rows within `ids` as segments whose extents cover those ids, unless there is no row.
pub(super) fn to_segments(
    shared: &Shared,
    view: &TableView,
    ids: Range<u64>,
) -> Result<Vec<(Range<u64>, PendingSegment)>> {
    let mut output = Segments {
        shared,
        view,
        start: ids.start,
        open: None,
        finished: Vec::new(),
    };
    for stretch in view.layout.stretches(ids.clone()) {
        let is_frozen = stretch.extent.is_some();
        let mut morsels = Vec::new();
        match stretch.extent {
            Some(extent) => morsels = Morsel::of_vectors(view, extent)?,
            None => Morsel::cut(view, stretch, &mut morsels)?,
        }
        for morsel in morsels {
            let (mut reader, mut overlapping) = (morsel.open()?, Vec::new());
            while let Some(vector) = reader.next_vector()? {
                match is_frozen {
                    true => overlapping.push(vector),
                    false => output.append(&mut [vector])?,
                }
            }
            output.append(&mut overlapping)?;
        }
    }
    output.close(ids.end)?;
    Ok(output.finished)
}

struct Segments<'a> {
    shared: &'a Shared,
    view: &'a TableView,
    /// Where the extent of the open segment starts.
    start: u64,
    /// With its number of rows.
    open: Option<(SegmentBuilder, usize)>,
    finished: Vec<(Range<u64>, PendingSegment)>,
}

impl Segments<'_> {
    /// Adds the rows of some vectors, merged into id order.
    fn append(&mut self, vectors: &mut [Vector]) -> Result<()> {
        pause(self.shared)?;
        let mut rows = Vec::new();
        for (part, vector) in vectors.iter().enumerate() {
            let ids = vector.row_ids();
            rows.extend(
                ids.values()
                    .iter()
                    .zip(0..)
                    .map(|(id, row)| (*id, (part, row))),
            );
        }
        if rows.is_empty() {
            return Ok(());
        }
        rows.sort_by_key(|(id, _)| *id);
        let (ids, sources): (Vec<u64>, Vec<(usize, usize)>) = rows.into_iter().unzip();
        let mut columns = Vec::new();
        for column in 0..self.view.schema().columns().len() {
            let parts = vectors.iter_mut().map(|vector| vector.column(column));
            let parts = parts.collect::<Result<Vec<_>>>()?;
            columns.push(match &parts[..] {
                [only] => only.clone(),
                parts => {
                    let parts: Vec<&dyn Array> = parts.iter().map(AsRef::as_ref).collect();
                    interleave(&parts, &sources).map_err(|error| Error::Limit(error.to_string()))?
                }
            });
        }
        self.write(&ids, &columns)
    }

    fn write(&mut self, ids: &[u64], columns: &[ArrayRef]) -> Result<()> {
        let capacity = self.shared.options.segment_rows as usize;
        let mut done = 0;
        while done < ids.len() {
            if self
                .open
                .as_ref()
                .is_some_and(|(_, rows)| *rows == capacity)
            {
                self.close(ids[done])?;
            }
            let (builder, rows) = match &mut self.open {
                Some(open) => open,
                None => {
                    let builder = SegmentBuilder::new(&self.shared.engine, self.view.schema())?;
                    self.open.insert((builder, 0))
                }
            };
            let count = (capacity - *rows).min(ids.len() - done);
            let part: Vec<_> = columns
                .iter()
                .map(|column| column.slice(done, count))
                .collect();
            let offsets = ids[done..][..count]
                .iter()
                .map(|id| (id - self.start) as u32);
            builder.append(&part, Some(&offsets.collect::<Vec<_>>()))?;
            *rows += count;
            done += count;
        }
        Ok(())
    }

    fn close(&mut self, end: u64) -> Result<()> {
        if let Some((builder, _)) = self.open.take() {
            self.finished.push((self.start..end, builder.finish()?));
            self.start = end;
        }
        Ok(())
    }
}

/// The latest entries of `tree`, in a file without free pages.
pub(super) fn to_tree(shared: &Shared, tree: &Tree) -> Result<NewFile> {
    let mut builder = shared.engine.build_tree()?;
    let mut from = Vec::new();
    loop {
        pause(shared)?;
        let (mut keys, mut values) = (Keys::default(), Keys::default());
        tree.scan_range(&from, None, Direction::Forward, &mut |key, value| {
            keys.push(key);
            values.push(value);
            match keys.bytes() + values.bytes() < TREE_BLOCK_BYTES {
                true => ControlFlow::Continue(()),
                false => ControlFlow::Break(()),
            }
        })?;
        let Some(last) = keys.len().checked_sub(1) else {
            return builder.finish();
        };
        let mut entries = keys.iter().zip(values.iter());
        entries.try_for_each(|(key, value)| builder.push(key, value))?;
        from = [keys.get(last), &[0]].concat();
    }
}
