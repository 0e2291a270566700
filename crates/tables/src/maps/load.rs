//! Builds the trees of an empty map table from sorted maps, past the log.

use plaitdb_storage::{Datum, Direction, KeyRange, Keys};

use super::cells::{Cell, heap_place, is_listed};
use super::key::{CELL_PARTS, cut_value, join, parts_of};
use super::scan::SORTS_AT_ONCE;
use super::write::NewVersions;
use crate::catalog::{MapLayout, TableDefinition};
use crate::session::Step;
use crate::sorting::{Feed, Sorted};
use crate::write::Writer;

/// Cells gain versions, so their leaves keep some room.
const FILL_PERCENT: u8 = 90;

impl Writer<'_> {
    pub(super) fn has_no_maps(&self, table: &TableDefinition) -> Step<bool> {
        let (view, mut is_empty) = (self.latest(table.id())?, true);
        for layout in [
            MapLayout::Unordered,
            MapLayout::ByRow,
            MapLayout::ByColumnAndRow,
        ] {
            let mut range = KeyRange::default();
            while is_empty && !range.is_empty() {
                view.entries_read(
                    table.needed_map()?.tree(layout),
                    &mut range,
                    Direction::Forward,
                    1,
                    &mut |_, _| {
                        is_empty = false;
                        Ok(())
                    },
                )?;
            }
        }
        Ok(is_empty)
    }

    /// The table must be locked exclusively.
    pub(super) fn build_maps(
        &mut self,
        table: &TableDefinition,
        layout: MapLayout,
        mut maps: Sorted,
    ) -> Step<()> {
        let (map, store, control) = (table.needed_map()?, self.store(), &self.statement.control);
        let new_tree = || {
            store
                .build_index()
                .map(|built| built.filled_to(FILL_PERCENT))
        };
        // Maps come in the order of the directory and of layout 2. The other trees need a second sort.
        let mut by_cell = (is_listed(layout) || layout == MapLayout::ByRow)
            .then(new_tree)
            .transpose()?;
        let mut resorted = Feed::new(store, self.tables().limits.memory_bytes / SORTS_AT_ONCE);
        let (mut new, mut time, mut key, mut cells) =
            (NewVersions::default(), Vec::new(), Vec::new(), 0u64);
        while new.read(&mut maps, map.options.versions)? {
            let cell = Cell::new(table, &new.cell)?;
            for (number, value) in &new.versions {
                time.clear();
                Keys::put(Datum::Integer((*number).into()), &mut time);
                let (mut place, rest) = if layout == MapLayout::ByRowAndValue {
                    cut_value(value)
                } else {
                    (Vec::new(), &value[..])
                };
                match layout {
                    MapLayout::ByRow => {}
                    MapLayout::Unordered => {
                        let [row, column, ..] = cell.parts(&[], &[]).map(Keys::bytes_of);
                        let row = [
                            Datum::Bytes(&row),
                            Datum::Bytes(&column),
                            Datum::Integer((*number).into()),
                            Datum::Bytes(value),
                        ];
                        place = heap_place(self.work.storage.insert_values(table.id(), &row)?);
                    }
                    _ => {
                        join(parts_of(layout), &cell.parts(&time, &place), &mut key);
                        resorted.push(&key, &[], rest)?;
                    }
                }
                if let Some(tree) = &mut by_cell {
                    join(CELL_PARTS, &cell.parts(&time, &[]), &mut key);
                    match is_listed(layout) {
                        true => tree.push_entry(&key, &[&[layout as u8][..], &place].concat())?,
                        false => tree.push_entry(&key, value)?,
                    }
                }
            }
            cells += 1;
            if cells.is_multiple_of(4096) {
                control.check()?;
            }
        }
        drop(maps);
        if let Some(built) = by_cell {
            let tree = if is_listed(layout) {
                map.directory()
            } else {
                map.tree(layout)
            };
            self.work.storage.replace_index(table.id(), tree, built)?;
        }
        if resorted.len() > 0 {
            let (mut sorted, mut built) = (resorted.finish()?, new_tree()?);
            while let Some(entry) = sorted.peek() {
                built.push_entry(entry.first, entry.rest)?;
                sorted.advance()?;
            }
            self.work
                .storage
                .replace_index(table.id(), map.tree(layout), built)?;
        }
        Ok(())
    }
}
