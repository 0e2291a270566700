//! Random transactions and maintenance, beside a model of what the database must then hold.
//!
//! Each table has one index, on its keys, and a catalog entry that names both.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use plaitdb_storage::disk::FaultyDisk;
use plaitdb_storage::*;
use rand::rngs::SmallRng;
use rand::seq::IteratorRandom;
use rand::{Rng, SeedableRng};

use crate::support::*;

#[derive(Clone, Debug, PartialEq)]
pub struct ModelTable {
    pub index: TreeId,
    pub rows: Rows,
}

impl ModelTable {
    fn index_entries(&self) -> BTreeMap<Vec<u8>, RowId> {
        let entries = self.rows.iter();
        entries.map(|(&id, row)| (index_key(row), id)).collect()
    }
}

pub type Model = BTreeMap<TableId, ModelTable>;

/// Starts the message for a store that is sound, but holds something other than the model.
pub const WRONG_ROWS: &str = "the rows are wrong";

/// Long enough for an index to have several pages.
fn index_key(row: &Row) -> Vec<u8> {
    row.key.to_le_bytes().repeat(8)
}

/// What the store holds. The inner error is a disagreement within it.
pub fn read_model(store: &Store) -> Result<Result<Model, String>> {
    let word = |bytes: Vec<u8>| u64::from_be_bytes(bytes.try_into().unwrap());
    let mut model = Model::new();
    for (key, value) in store.catalog_entries()? {
        let (table, index) = (TableId(word(key)), TreeId(word(value)));
        let rows = scan(&store.snapshot(), table)?;
        let found = ModelTable { index, rows };
        let mut entries = BTreeMap::new();
        store.begin()?.index_scan(index, &mut |key, id| {
            entries.insert(key.to_vec(), id);
            ControlFlow::Continue(())
        })?;
        let counted = store.table_stats(table)?.rows;
        if entries != found.index_entries() || counted != found.rows.len() as u64 {
            return Ok(Err(format!("{table:?} disagrees with its index or count")));
        }
        model.insert(table, found);
    }
    Ok(Ok(model))
}

/// What the store was asked to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    Creation,
    Recovery,
    Reading,
    Writing,
    BulkLoad,
    Commit,
    Rollback,
    Maintenance(MaintenanceKind),
    Checkpoint,
    Vacuum,
    Closing,
}

pub struct Workload {
    pub rng: SmallRng,
    /// Every acknowledged transaction.
    pub model: Model,
    /// The model if the last commit, which failed, took effect after all.
    pub in_doubt: Option<Model>,
    pub phase: Phase,
    /// The phase in which the disk lost power.
    pub interrupted: Option<Phase>,
    disk: FaultyDisk,
    snapshots: Vec<(Snapshot, Model)>,
    /// Copied earlier, and to be swapped in after writers have had their chance.
    prepared: Option<Maintenance>,
    next_key: i64,
}

impl Workload {
    pub fn new(seed: u64, disk: &FaultyDisk) -> Self {
        Self {
            rng: SmallRng::seed_from_u64(seed),
            model: Model::new(),
            in_doubt: None,
            phase: Phase::Creation,
            interrupted: None,
            disk: disk.clone(),
            snapshots: Vec::new(),
            prepared: None,
            next_key: 0,
        }
    }

    pub fn enter(&mut self, phase: Phase) {
        if !self.disk.has_power() {
            self.interrupted.get_or_insert(self.phase);
        }
        self.phase = phase;
    }

    /// Lets go of all that belongs to the open store.
    pub fn release(&mut self) {
        self.snapshots.clear();
        self.prepared = None;
    }

    /// Checks that the store is sound, leaks no file, and holds the model or the one in doubt.
    pub fn verify(&mut self, store: &Store) -> Result<(), String> {
        self.release();
        let found = read_model(store).map_err(|error| error.to_string())??;
        if found != self.model && Some(&found) != self.in_doubt.as_ref() {
            return Err(format!("{WRONG_ROWS}: {found:?}\nand not {:?}", self.model));
        }
        (self.model, self.in_doubt) = (found, None);
        if let Some(problem) = store.check().first() {
            return Err(problem.to_string());
        }
        let segments = |&table| store.table_stats(table).unwrap().segments;
        let expected = [
            1 + 2 * self.model.len(),
            self.model.keys().map(segments).sum(),
            0,
        ];
        let kinds = [PAGE_FILES, SEGMENT_FILES, TEMPORARY_FILES];
        let files = kinds.map(|prefix| count_files(&self.disk, prefix));
        if files != expected {
            return Err(format!("{files:?} files of {kinds:?}, not {expected:?}"));
        }
        Ok(())
    }

    pub fn step(&mut self, store: &Store) -> Result<()> {
        match self.rng.random_range(0..100) {
            0..58 => self.transaction(store),
            58..70 => self.juggle_snapshots(store),
            70..92 => self.maintain(store),
            92..97 => {
                while let Some(step) = store.next_maintenance()? {
                    self.finish(step)?;
                }
                self.enter(Phase::Checkpoint);
                store.checkpoint()
            }
            _ => {
                self.enter(Phase::Vacuum);
                let table = self.model.keys().copied().choose(&mut self.rng);
                store.vacuum(table.filter(|_| self.rng.random()))
            }
        }
    }

    fn maintain(&mut self, store: &Store) -> Result<()> {
        if let Some(step) = self.prepared.take() {
            self.finish(step)?;
        }
        if let Some(mut step) = store.next_maintenance()? {
            self.enter(Phase::Maintenance(step.kind()));
            step.prepare()?;
            match self.rng.random_bool(0.3) {
                true => self.prepared = Some(step),
                false => self.finish(step)?,
            }
        }
        Ok(())
    }

    fn finish(&mut self, step: Maintenance) -> Result<()> {
        self.enter(Phase::Maintenance(step.kind()));
        step.finish().map(drop)
    }

    fn juggle_snapshots(&mut self, store: &Store) -> Result<()> {
        self.enter(Phase::Reading);
        self.read_snapshots()?;
        self.snapshots.retain(|_| self.rng.random_bool(0.6));
        if self.rng.random_bool(0.6) {
            self.snapshots.push((store.snapshot(), self.model.clone()));
        }
        Ok(())
    }

    pub fn read_snapshots(&self) -> Result<()> {
        for (snapshot, model) in &self.snapshots {
            for (&table, expected) in model {
                assert_eq!(scan(snapshot, table)?, expected.rows, "{snapshot:?}");
            }
            for &later in self.model.keys().filter(|id| !model.contains_key(id)) {
                assert!(snapshot.morsels(later).is_err());
            }
        }
        Ok(())
    }

    pub fn transaction(&mut self, store: &Store) -> Result<()> {
        self.enter(Phase::Writing);
        let mut transaction = store.begin()?;
        let mut model = self.model.clone();
        for _ in 0..self.rng.random_range(1..4) {
            self.change(store, &mut transaction, &mut model)?;
            if self.rng.random_bool(0.05) {
                self.juggle_snapshots(store)?;
            }
        }
        if self.rng.random_bool(0.12) {
            self.enter(Phase::Rollback);
            return transaction.rollback();
        }
        self.enter(Phase::Commit);
        let outcome = transaction.commit();
        match outcome {
            Ok(()) => (self.model, self.in_doubt) = (model, None),
            Err(_) => self.in_doubt = Some(model),
        }
        outcome
    }

    fn change(&mut self, store: &Store, t: &mut Transaction, model: &mut Model) -> Result<()> {
        self.enter(Phase::Writing);
        let choice = self.rng.random_range(0..100);
        let create = choice < 4 && model.len() < 3;
        let Some((&id, table)) = model.iter_mut().choose(&mut self.rng).filter(|_| !create) else {
            let (id, index) = (t.create_table(schema())?, t.create_index()?);
            let rows = Rows::new();
            model.insert(id, ModelTable { index, rows });
            return t.put_catalog_entry(&id.0.to_be_bytes(), &index.0.to_be_bytes());
        };
        match choice {
            0..38 if table.rows.len() < 400 => {
                let rows = self.new_rows(50);
                let first = t.insert(id, &batch(&rows))?;
                add_rows(t, table, first, rows)
            }
            38..46 if table.rows.len() < 400 => self.bulk_load(store, t, id, table),
            46..72 => self.update(t, id, table),
            98 => {
                assert_eq!(t.truncate_table(id)?, table.rows.len() as u64);
                table.rows.clear();
                t.replace_index(table.index, store.build_index()?)
            }
            99 => {
                t.drop_table(id)?;
                t.drop_index(table.index)?;
                model.remove(&id);
                t.delete_catalog_entry(&id.0.to_be_bytes())
            }
            _ => {
                let ids = self.pick_ids(table);
                t.delete(id, &ids)?;
                for row in ids.iter().filter_map(|id| table.rows.remove(id)) {
                    assert!(t.index_delete(table.index, &index_key(&row))?);
                }
                Ok(())
            }
        }
    }

    fn update(&mut self, t: &mut Transaction, id: TableId, table: &mut ModelTable) -> Result<()> {
        let old_ids = self.pick_ids(table);
        let change = |id| Row {
            key: table.rows[id].key,
            text: self.text(),
        };
        let rows: Vec<_> = old_ids.iter().map(change).collect();
        let new_ids = t.update(id, &old_ids, &batch(&rows))?;
        for ((old, new), row) in old_ids.into_iter().zip(new_ids).zip(rows) {
            table.rows.remove(&old);
            if old != new {
                assert!(t.index_delete(table.index, &index_key(&row))?);
            }
            assert_eq!(
                t.index_insert(table.index, &index_key(&row), new)?,
                old != new
            );
            assert!(table.rows.insert(new, row).is_none());
        }
        Ok(())
    }

    fn bulk_load(
        &mut self,
        store: &Store,
        t: &mut Transaction,
        id: TableId,
        table: &mut ModelTable,
    ) -> Result<()> {
        self.enter(Phase::BulkLoad);
        let parts = self.rng.random_range(1..3);
        let parts: Vec<_> = (0..parts).map(|_| self.new_rows(SEGMENT)).collect();
        let write = |rows: &Vec<Row>| store.write_segment(&schema(), &[batch(rows)]);
        let firsts = t.adopt_segments(id, parts.iter().map(write).collect::<Result<_>>()?)?;
        let rebuild = self.rng.random();
        for (first, rows) in firsts.into_iter().zip(parts) {
            match rebuild {
                true => table.rows.extend((first.0..).map(RowId).zip(rows)),
                false => add_rows(t, table, first, rows)?,
            }
        }
        if rebuild {
            let mut builder = store.build_index()?;
            for (key, row) in table.index_entries() {
                builder.push(&key, row)?;
            }
            t.replace_index(table.index, builder)?;
        }
        Ok(())
    }

    /// A few scattered rows, or most of a stretch.
    fn pick_ids(&mut self, table: &ModelTable) -> Vec<RowId> {
        let ids = table.rows.keys().copied();
        if self.rng.random_bool(0.6) {
            let count = self.rng.random_range(1..6);
            return ids.choose_multiple(&mut self.rng, count);
        }
        let stretch = ids.skip(self.rng.random_range(0..=table.rows.len()));
        let stretch = stretch.take(self.rng.random_range(0..2 * SEGMENT));
        stretch.filter(|_| self.rng.random_bool(0.95)).collect()
    }

    fn new_rows(&mut self, most: usize) -> Vec<Row> {
        let first = self.next_key;
        self.next_key += self.rng.random_range(1..=most as i64);
        let keys = first..self.next_key;
        let row = |key| Row {
            key,
            text: self.text(),
        };
        keys.map(row).collect()
    }

    /// Now and then longer than a page.
    fn text(&mut self) -> Option<std::sync::Arc<str>> {
        let repeats = match self.rng.random_range(0..200) {
            0 => self.rng.random_range(300..2500),
            1..20 => return None,
            20..60 => self.rng.random_range(0..100),
            _ => self.rng.random_range(0..4),
        };
        let word = format!("{:08x}", self.rng.random::<u32>());
        Some(word.repeat(repeats).into())
    }
}

fn add_rows(
    t: &mut Transaction,
    table: &mut ModelTable,
    first: RowId,
    rows: Vec<Row>,
) -> Result<()> {
    for (id, row) in (first.0..).map(RowId).zip(rows) {
        assert!(t.index_insert(table.index, &index_key(&row), id)?);
        assert!(table.rows.insert(id, row).is_none());
    }
    Ok(())
}
