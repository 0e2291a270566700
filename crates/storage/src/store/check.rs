//! Verifies every file of a store, and that the files and the tables agree.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use super::Shared;
use crate::snapshot::Morsel;
use crate::table::{Content, Extent, Layout, records, scan_heap};
use crate::{Engine, Error, FileId, Result, Snapshot, TableId};

pub(super) fn check(shared: &Shared) -> Vec<Error> {
    let mut checker = Checker {
        engine: &shared.engine,
        problems: Vec::new(),
        used_files: BTreeSet::new(),
    };
    let _maintenance = shared.maintenance.lock();
    let turn = shared.writers.wait();
    let outcome = turn.and_then(|_turn| checker.check_all(&Snapshot::new(&shared.timeline)));
    checker.note(outcome);
    checker.problems
}

struct Checker<'a> {
    engine: &'a Engine,
    problems: Vec<Error>,
    used_files: BTreeSet<FileId>,
}

impl Checker<'_> {
    fn note(&mut self, outcome: Result<()>) {
        self.problems.extend(outcome.err());
    }

    fn check_all(&mut self, snapshot: &Snapshot) -> Result<()> {
        let system = self.engine.system_tree();
        self.problems.extend(self.engine.verify_files());
        self.problems.extend(system.verify());
        self.used_files.insert(system.id());
        for table in records::table_ids(&system)? {
            let outcome = self.check_table(snapshot, table);
            self.note(outcome);
        }
        for index in records::index_ids(&system)? {
            let outcome = records::load_index(self.engine, index).map(|tree| {
                self.used_files.insert(tree.id());
                self.problems.extend(tree.verify());
            });
            self.note(outcome);
        }
        // The files of a table that could not be read would all look unused.
        if self.problems.is_empty() {
            let mut owned = self.engine.owned_files().into_iter();
            if let Some(file) = owned.find(|file| !self.used_files.contains(file)) {
                let detail = format!("file {} belongs to no table or index", file.0);
                return Err(Error::corrupt(system.path(), 0, detail));
            }
        }
        Ok(())
    }

    fn check_table(&mut self, snapshot: &Snapshot, table: TableId) -> Result<()> {
        let layout = snapshot.layout(table)?;
        let stored = records::load_table(self.engine, table)?;
        if stored.is_none_or(|stored| outline(&stored) != outline(&layout)) {
            let detail = format!("the description of table {} is out of date", table.0);
            return Err(Error::corrupt(self.engine.system_tree().path(), 0, detail));
        }
        for segment in layout.extents.iter().filter_map(Extent::segment) {
            self.used_files.insert(segment.file.id());
            let opened = segment.open(self.engine, &layout.schema);
            self.note(opened.and_then(|segment| segment.verify()));
        }

        self.used_files.insert(layout.heap.id());
        let damage = layout.heap.verify();
        if !damage.is_empty() {
            self.problems.extend(damage);
            return Ok(());
        }
        count_heap_rows(&layout)?;
        let in_heap = layout.extents.iter().filter(|e| e.segment().is_none());
        for morsel in in_heap.flat_map(|extent| Morsel::of_extent(snapshot, &layout, extent)) {
            let mut reader = morsel.open()?;
            while let Some(mut vector) = reader.next_vector()? {
                for column in 0..layout.schema.columns().len() {
                    vector.column(column)?;
                }
            }
        }
        Ok(())
    }
}

fn outline(layout: &Layout) -> impl PartialEq {
    let extents = layout.extents.iter().map(|extent| {
        let file = extent.segment().map(|segment| segment.file.id());
        (extent.ids.clone(), extent.live_rows(), file)
    });
    (layout.heap.id(), extents.collect::<Vec<_>>())
}

/// Checks that the heap file has the rows that its extents claim, and only stale ones besides.
fn count_heap_rows(layout: &Layout) -> Result<()> {
    let damaged = |detail: String| Err(Error::corrupt(layout.heap.path(), 0, detail));
    let mut found = BTreeMap::<u64, (u64, u64)>::new();
    let mut stray = None;
    scan_heap(&layout.heap, 0..u64::MAX, |id, row| {
        match layout.extents.get(id.0) {
            Some(extent) if extent.segment().is_none() => {
                let (rows, bytes) = found.entry(extent.ids.start).or_default();
                *rows += 1;
                *bytes += row.len() as u64;
            }
            _ if layout.stale.iter().any(|ids| ids.contains(&id.0)) => {}
            _ => stray = stray.or(Some(id)),
        }
        ControlFlow::Continue(())
    })?;
    if let Some(id) = stray {
        return damaged(format!("row {} is not part of the table", id.0));
    }
    for Extent { ids, content, .. } in layout.extents.iter() {
        if let &Content::Heap { rows, bytes } = content
            && found.get(&ids.start) != Some(&(rows, bytes))
        {
            return damaged(format!(
                "ids {ids:?} do not have {rows} rows of {bytes} bytes in all"
            ));
        }
    }
    Ok(())
}
