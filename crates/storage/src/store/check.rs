//! Verifies every file of a store, and that the files and the tables agree.

use std::collections::BTreeSet;

use super::Shared;
use crate::snapshot::Purpose;
use crate::table::{Layout, records};
use crate::{Engine, Error, FileId, LockMode, LockTarget, Locker, Result, Snapshot, TableView};

pub(super) fn check(shared: &Shared) -> Vec<Error> {
    let mut checker = Checker {
        engine: &shared.engine,
        problems: Vec::new(),
        used_files: BTreeSet::new(),
    };
    let locker = shared.locks.locker();
    let outcome = keep_out_writers(&locker).and_then(|()| {
        let _maintenance = shared.maintenance.lock();
        checker.check_all(&Snapshot::new(&shared.timeline, Purpose::Reading))
    });
    checker.note(outcome);
    checker.problems
}

/// Its place in line can close a cycle of waits. It has nothing to undo, so it lines up again.
fn keep_out_writers(locker: &Locker) -> Result<()> {
    loop {
        match locker.lock(LockTarget::Database, LockMode::SHARED) {
            Err(Error::Deadlock { .. }) => {}
            outcome => return outcome,
        }
    }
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
            let outcome = snapshot
                .table(table)
                .and_then(|view| self.check_table(&view));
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

    fn check_table(&mut self, view: &TableView) -> Result<()> {
        let layout = &view.layout;
        let stored = records::load_table(self.engine, layout.table)?;
        if stored.is_none_or(|stored| outline(&stored) != outline(layout)) {
            let detail = format!("the description of table {} is out of date", layout.table.0);
            return Err(Error::corrupt(self.engine.system_tree().path(), 0, detail));
        }
        let problems_before = self.problems.len();
        for extent in &layout.extents {
            self.used_files.insert(extent.file.id());
            self.note(view.open(extent).and_then(|segment| segment.verify()));
        }
        let indexes = layout.indexes.iter().map(|(_, entries)| &**entries);
        for entries in indexes.chain([&layout.heap.rows]) {
            let tree = entries.tree();
            self.used_files.insert(tree.id());
            self.problems.extend(tree.verify());
        }
        if self.problems.len() > problems_before {
            return Ok(());
        }
        for morsel in view.morsels()? {
            let mut reader = morsel.open()?;
            while let Some(mut vector) = reader.next_vector()? {
                // Only heap rows lack statistics, and the segments have been read already.
                for column in 0..layout.schema.columns().len() {
                    if vector.stats(column).is_none() {
                        vector.column(column)?;
                    }
                }
            }
        }
        Ok(())
    }
}

fn outline(layout: &Layout) -> impl PartialEq + use<> {
    let extents = layout
        .extents
        .iter()
        .map(|e| (e.ids.clone(), e.rows, e.file.id()));
    let indexes = layout
        .indexes
        .iter()
        .map(|(id, entries)| (*id, entries.tree().id()));
    (
        layout.heap.rows.tree().id(),
        layout.schema.clone(),
        extents.collect::<Vec<_>>(),
        indexes.collect::<BTreeSet<_>>(),
    )
}
