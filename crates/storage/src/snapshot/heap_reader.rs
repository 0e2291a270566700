//! Reads a range of heap entries as a snapshot sees them, a block at a time.

use std::ops::{ControlFlow, Range};

use super::TableView;
use crate::row::RowBlock;
use crate::table::{heap_key, id_of_key, scan_heap};
use crate::versions::Window;
use crate::{Direction, Result, RowId, Tree, VECTOR_ROWS};

/// A block ends once its latest rows, or its before-images, reach this size.
const BLOCK_BYTES: usize = 2 << 20;

pub(crate) struct HeapReader {
    view: TableView,
    heap: Tree,
    unread: Range<u64>,
}

impl HeapReader {
    pub(crate) fn new(view: TableView, ids: Range<u64>) -> Self {
        let heap = view.layout.heap.rows.tree();
        Self {
            view,
            heap,
            unread: ids,
        }
    }

    pub(super) fn heap(&self) -> &Tree {
        &self.heap
    }

    pub(super) fn is_finished(&self) -> bool {
        self.unread.is_empty()
    }

    /// Between one and [`VECTOR_ROWS`] entries. A tombstone is an empty row.
    pub(crate) fn next_block(&mut self) -> Result<Option<RowBlock>> {
        while !self.is_finished() {
            let block = self.read_block()?;
            if block.len() > 0 {
                return Ok(Some(block));
            }
        }
        Ok(None)
    }

    fn read_block(&mut self) -> Result<RowBlock> {
        let Range { start, mut end } = self.unread;
        let mut block = RowBlock::default();
        scan_heap(&self.heap, start..end, |id, row| {
            block.push(id, row);
            if block.len() < VECTOR_ROWS && block.bytes() < BLOCK_BYTES {
                return ControlFlow::Continue(());
            }
            end = id.0 + 1;
            ControlFlow::Break(())
        })?;

        let window = Window::new(&heap_key(start), Some(&heap_key(end)), Direction::Forward);
        let mut window = window.at_most(VECTOR_ROWS, BLOCK_BYTES);
        let unseen = self.view.snapshot.unseen(&self.view.layout.heap.rows)?;
        unseen.fill(&mut window)?;
        let unborn: Vec<_> = unseen.unborn(start..end).collect();
        drop(unseen);

        if !window.images().is_empty() {
            end = id_of_key(&self.heap, window.high().unwrap_or_default())?;
            (block, end) = self.restore(&block, &window, end)?;
        }
        if !unborn.is_empty() {
            let mut unborn = unborn.iter().peekable();
            block.retain(|id, _| {
                while unborn.next_if(|ids| ids.end <= id.0).is_some() {}
                unborn.peek().is_none_or(|ids| id.0 < ids.start)
            });
        }
        self.unread.start = end;
        Ok(block)
    }

    /// Puts back the entries below `end` that have changed. Returns where it had to stop.
    fn restore(&self, latest: &RowBlock, window: &Window, end: u64) -> Result<(RowBlock, u64)> {
        let mut block = RowBlock::with_capacity(latest.len(), latest.bytes());
        let mut latest = latest.iter().take_while(|(id, _)| id.0 < end).peekable();
        let mut images = window.images().iter().peekable();
        loop {
            let changed = images.peek().map(|(key, _)| id_of_key(&self.heap, key));
            let changed = changed.transpose()?;
            let (id, row) = match latest.next_if(|(id, _)| changed.is_none_or(|at| id.0 < at)) {
                Some((id, row)) => (id.0, Some(row)),
                None => match changed.zip(images.next()) {
                    Some((changed, (_, image))) => {
                        latest.next_if(|(id, _)| id.0 == changed);
                        (changed, image.as_deref())
                    }
                    None => return Ok((block, end)),
                },
            };
            if block.len() == VECTOR_ROWS {
                return Ok((block, id));
            }
            if let Some(row) = row {
                block.push(RowId(id), row);
            }
        }
    }
}
