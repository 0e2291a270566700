//! Reads a range of heap rows as a snapshot sees them, a block at a time.

use std::ops::{ControlFlow, Range};

use super::Snapshot;
use crate::row::RowBlock;
use crate::table::scan_heap;
use crate::versions::Window;
use crate::{Result, RowId, Tree, VECTOR_ROWS};

/// A block ends once its latest rows, or its before-images, reach this size.
const BLOCK_BYTES: usize = 2 << 20;

pub(crate) struct HeapReader {
    snapshot: Snapshot,
    heap: Tree,
    unread: Range<u64>,
}

impl HeapReader {
    /// The `ids` must lie within a heap extent of the snapshot.
    pub(crate) fn new(snapshot: Snapshot, heap: Tree, ids: Range<u64>) -> Self {
        Self {
            snapshot,
            heap,
            unread: ids,
        }
    }

    /// Between one and [`VECTOR_ROWS`] rows.
    pub(crate) fn next_block(&mut self) -> Result<Option<RowBlock>> {
        while !self.unread.is_empty() {
            let block = self.read_block()?;
            if block.len() > 0 {
                return Ok(Some(block));
            }
        }
        Ok(None)
    }

    fn read_block(&mut self) -> Result<RowBlock> {
        let start = self.unread.start;
        let mut end = self.unread.end.min(start + VECTOR_ROWS as u64);
        let mut latest = RowBlock::default();
        scan_heap(&self.heap, start..end, |id, row| {
            latest.push(id, row);
            if latest.bytes() < BLOCK_BYTES {
                return ControlFlow::Continue(());
            }
            end = id.0 + 1;
            ControlFlow::Break(())
        })?;

        let mut window = Window::new(RowId(start)..RowId(end), BLOCK_BYTES);
        let reader = &self.snapshot.0;
        let versions = &reader.timeline.versions;
        versions.read(self.heap.id(), reader.time, &mut window)?;
        self.unread.start = window.end().0;
        if window.images().is_empty() {
            return Ok(latest);
        }
        Ok(restore(&latest, &window))
    }
}

/// Puts back the rows that were changed or deleted.
fn restore(latest: &RowBlock, window: &Window) -> RowBlock {
    let mut block = RowBlock::default();
    let mut latest = latest.iter().peekable();
    for (&changed, image) in window.images() {
        while let Some((id, row)) = latest.next_if(|&(id, _)| id <= changed) {
            if id != changed {
                block.push(id, row);
            }
        }
        block.push(changed, image);
    }
    for (id, row) in latest.take_while(|&(id, _)| id < window.end()) {
        block.push(id, row);
    }
    block
}
