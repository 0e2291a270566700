//! Reads rows by their ids.

use arrow_array::{Array, ArrayRef, new_empty_array};
use arrow_select::interleave::interleave;
use smallvec::SmallVec;

use super::TableView;
use crate::column::Rows;
use crate::row::{HeapRows, RowBlock};
use crate::table::heap_key;
use crate::{Error, Result, RowId};

/// Enough for most rows, so that fetching one does not grow its buffer.
const EXPECTED_ROW_BYTES: usize = 192;

/// The rows that were found, in the order in which they were asked for.
#[derive(Clone, Debug, Default)]
pub struct Fetched {
    pub ids: Vec<RowId>,
    pub columns: Vec<ArrayRef>,
}

/// A row in a segment, and its place among the rows found.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct FrozenRow {
    extent: usize,
    vector: usize,
    row: u16,
    place: usize,
}

impl FrozenRow {
    fn address(&self) -> (usize, usize, u16) {
        (self.extent, self.vector, self.row)
    }
}

impl TableView {
    /// Some columns of the rows with these ids, which may repeat. Ids of which the snapshot sees no
    /// row are left out.
    pub fn fetch(&self, ids: &[RowId], columns: &[usize]) -> Result<Fetched> {
        let mut found = Vec::with_capacity(ids.len());
        let mut block = None;
        let mut frozen = SmallVec::<[FrozenRow; 1]>::new();
        for &id in ids {
            match self.read_entry(id, &mut block)? {
                Some(true) => found.push(id),
                Some(false) => {}
                None => {
                    if let Some(row) = self.find_frozen(id, found.len())? {
                        frozen.push(row);
                        found.push(id);
                    }
                }
            }
        }
        let schema = self.schema();
        let heap = block.filter(|block| block.len() > 0).map(|block| {
            let path = self.layout.heap.rows.tree().path().clone();
            HeapRows::new(schema, block, path)
        });
        let was_sorted = frozen.is_sorted_by(|a, b| a.address() < b.address());
        frozen.sort_unstable();
        let same_vector =
            |a: &FrozenRow, b: &FrozenRow| (a.extent, a.vector) == (b.extent, b.vector);
        let groups: SmallVec<[_; 1]> = frozen.chunk_by(same_vector).collect();
        let is_in_order = was_sorted && groups.len() + usize::from(heap.is_some()) <= 1;
        let sources = (!is_in_order).then(|| sources(found.len(), &groups));

        let mut arrays = Vec::with_capacity(columns.len());
        for &column in columns {
            let mut parts = SmallVec::<[ArrayRef; 1]>::new();
            for group in &groups {
                let mut rows: SmallVec<[u16; 8]> = group.iter().map(|row| row.row).collect();
                // The encodings size their output on each row being asked for once.
                rows.dedup();
                let segment = self.open(&self.layout.extents[group[0].extent])?;
                parts.push(segment.decode(group[0].vector, column, Rows::Only(&rows))?);
            }
            if let Some(heap) = &heap {
                parts.push(heap.decode(schema, column, Rows::All)?);
            }
            arrays.push(match &sources {
                Some(sources) => {
                    let parts: Vec<&dyn Array> = parts.iter().map(AsRef::as_ref).collect();
                    interleave(&parts, sources).map_err(|error| Error::Limit(error.to_string()))?
                }
                None => match parts.pop() {
                    Some(only) => only,
                    None => new_empty_array(schema.data_type(column)?),
                },
            });
        }
        Ok(Fetched {
            ids: found,
            columns: arrays,
        })
    }

    /// Adds the heap's row to `block`. Returns whether the row exists, unless that is for a
    /// segment to say.
    fn read_entry(&self, id: RowId, block: &mut Option<RowBlock>) -> Result<Option<bool>> {
        let (rows, key) = (&self.layout.heap.rows, heap_key(id.0));
        let push = |block: &mut Option<RowBlock>, row: &[u8]| {
            if !row.is_empty() {
                let new = || RowBlock::with_capacity(1, EXPECTED_ROW_BYTES);
                block.get_or_insert_with(new).push(id, row);
            }
            !row.is_empty()
        };
        let latest = rows.tree().read(&key, |row| push(block, row))?;
        let unseen = self.snapshot.unseen(rows)?;
        let image = match unseen.is_unborn(id) {
            true => Some(Vec::new()),
            false => match unseen.image(&key)? {
                Some(image) => image,
                None => return Ok(latest),
            },
        };
        if let (Some(true), Some(block)) = (latest, block.as_mut()) {
            block.pop();
        }
        Ok(image.map(|row| push(block, &row)))
    }

    fn find_frozen(&self, id: RowId, place: usize) -> Result<Option<FrozenRow>> {
        let Some(extent) = self.layout.extent_of(id.0) else {
            return Ok(None);
        };
        let stored = &self.layout.extents[extent];
        let Some(position) = self.position_in(stored, id)? else {
            return Ok(None);
        };
        let (vector, row) = self.open(stored)?.place_of(position);
        Ok(Some(FrozenRow {
            extent,
            vector,
            row,
            place,
        }))
    }
}

/// For each of `count` rows, its part and its place there. The heap's rows are the last part.
fn sources(count: usize, groups: &[&[FrozenRow]]) -> Vec<(usize, usize)> {
    let mut sources = vec![(groups.len(), 0); count];
    for (part, group) in groups.iter().enumerate() {
        for (position, repeats) in group.chunk_by(|a, b| a.row == b.row).enumerate() {
            for row in repeats {
                sources[row.place] = (part, position);
            }
        }
    }
    let in_heap = sources.iter_mut().filter(|(part, _)| *part == groups.len());
    in_heap.zip(0..).for_each(|(source, at)| source.1 = at);
    sources
}
