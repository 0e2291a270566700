//! One random transaction, which locks what it reads and changes, and notes both for the model.
//!
//! Its commit checks that it has read what it would have, had it run alone at that moment.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::sync::Arc;

use arrow_array::{ArrayRef, Int64Array};
use plaitdb_storage::*;
use rand::Rng;
use rand::rngs::SmallRng;
use rand::seq::IteratorRandom;

use crate::expected::*;
use crate::support::*;
use crate::workload::Phase;

const MOST_TABLES: usize = 3;
const MOST_ROWS: usize = 400;

pub struct Writer {
    transaction: Transaction,
    store: Store,
    /// Whether it waits for locks, or else leaves out what it cannot lock.
    waits: bool,
    changes: Vec<(TableId, Change)>,
    reads: Vec<LockedRead>,
    touched: BTreeSet<(TableId, RowId)>,
    /// Each with the number of changes and of snapshots before it.
    savepoints: Vec<(Savepoint, usize, usize)>,
    snapshots: Vec<(Snapshot, Model)>,
}

/// The rows in a range of keys, as read under a shared lock.
struct LockedRead {
    table: TableId,
    range: KeyRange,
    found: Rows,
    /// How many changes the transaction had made.
    changes: usize,
}

impl LockedRead {
    fn agrees_with(&self, model: &Model) -> bool {
        let rows = model.get(&self.table).into_iter().flat_map(|t| &t.rows);
        rows.filter(|(_, row)| is_within(&self.range, &index_key(row.key)))
            .eq(&self.found)
    }
}

impl Writer {
    pub fn begin(store: &Store, waits: bool) -> Self {
        Self {
            transaction: store.begin(),
            store: store.clone(),
            waits,
            changes: Vec::new(),
            reads: Vec::new(),
            touched: BTreeSet::new(),
            savepoints: Vec::new(),
            snapshots: Vec::new(),
        }
    }

    /// A transaction that waits for its locks, ready to commit, or `None` if it has rolled back.
    pub fn run_until_commit(store: &Store, rng: &mut SmallRng) -> Result<Option<Self>> {
        let mut writer = Self::begin(store, true);
        for _ in 0..rng.random_range(1..6) {
            writer.act(rng, &mut |_| {})?;
        }
        match rng.random_bool(0.15) {
            true => writer.rollback().map(|()| None),
            false => Ok(Some(writer)),
        }
    }

    pub fn changes(&self) -> &[(TableId, Change)] {
        &self.changes
    }

    pub fn applied_to(&self, model: &Model) -> Model {
        apply(&self.changes, model)
    }

    pub fn commit(self) -> Result<()> {
        let rows = self.changes.iter();
        let commit = Arc::new(Commit {
            changed: rows
                .filter_map(|(table, change)| Some((*table, change.row()?)))
                .collect(),
            touched: self.touched,
        });
        let is_serial = Cell::new(false);
        self.transaction.commit_attaching(&|attachment| {
            let before = History::of(attachment);
            let holds = |read: &LockedRead| {
                read.agrees_with(&apply(&self.changes[..read.changes], &before.model))
            };
            is_serial.set(self.reads.iter().all(holds));
            Arc::new(History {
                model: apply(&self.changes, &before.model),
                commits: before.commits.iter().chain([&commit]).cloned().collect(),
            })
        })?;
        assert!(is_serial.get(), "a serial run reads other rows");
        Ok(())
    }

    pub fn rollback(self) -> Result<()> {
        self.transaction.rollback()
    }

    /// Returns false if there is none.
    pub fn return_to_savepoint(&mut self, rng: &mut SmallRng) -> Result<bool> {
        let Some(at) = (0..self.savepoints.len()).choose(rng) else {
            return Ok(false);
        };
        self.savepoints.truncate(at + 1);
        let (savepoint, changes, snapshots) = &self.savepoints[at];
        self.changes.truncate(*changes);
        self.reads.retain(|read| read.changes <= *changes);
        self.snapshots.truncate(*snapshots);
        self.transaction.rollback_to(savepoint).map(|()| true)
    }

    pub fn act(&mut self, rng: &mut SmallRng, enter: &mut dyn FnMut(Phase)) -> Result<()> {
        if rng.random_bool(0.25) {
            let savepoint = self.transaction.savepoint();
            (self.savepoints).push((savepoint, self.changes.len(), self.snapshots.len()));
        }
        if rng.random_bool(0.1) {
            let snapshot = self.transaction.snapshot(self.store.snapshot());
            let model = self.applied_to(&History::of(snapshot.attachment()).model);
            self.snapshots.push((snapshot, model));
        }
        if rng.random_bool(0.3) {
            // As for a statement that is over before the next change.
            drop(self.transaction.snapshot(self.store.snapshot()));
        }
        enter(Phase::Writing);
        self.change(rng, enter)?;
        if rng.random_bool(0.25) {
            enter(Phase::Rollback);
            self.return_to_savepoint(rng)?;
        }
        enter(Phase::Reading);
        if rng.random_bool(0.15) {
            self.read_under_lock(rng)?;
        }
        if let Some((snapshot, model)) = self.snapshots.iter().choose(rng) {
            assert_sees(snapshot, model, rng)?;
        }
        if rng.random_bool(0.05) {
            let latest = self.transaction.latest();
            assert_sees(
                &latest,
                &self.applied_to(&History::of(latest.attachment()).model),
                rng,
            )?;
        }
        Ok(())
    }

    /// What has committed by now, and its own changes.
    fn model(&self) -> Model {
        self.applied_to(&History::of(&self.store.attachment()).model)
    }

    fn table(&self, id: TableId) -> ModelTable {
        self.model().remove(&id).unwrap()
    }

    fn lock(&self, target: LockTarget, mode: LockMode) -> Result<bool> {
        match self.waits {
            true => self.transaction.locker().lock(target, mode).map(|()| true),
            false => Ok(self.transaction.locker().try_lock(target, mode)),
        }
    }

    fn lock_key(&self, id: TableId, index: TreeId, key: i64) -> Result<bool> {
        self.lock(
            LockTarget::Key(id, index, &index_key(key)),
            LockMode::EXCLUSIVE,
        )
    }

    /// Scans a table, or reads a range of its index, so that no row can come, go or change there.
    fn read_under_lock(&mut self, rng: &mut SmallRng) -> Result<()> {
        let Some(id) = self.model().into_keys().choose(rng) else {
            return Ok(());
        };
        let (scans, low) = (rng.random_bool(0.2), rng.random_range(0..230));
        let mode = match scans {
            true => LockMode::SHARED,
            false => LockMode::INTENTION_SHARED,
        };
        if !self.lock(LockTarget::Table(id), mode)? {
            return Ok(());
        }
        let Some(ModelTable { index, .. }) = self.model().remove(&id) else {
            return Ok(());
        };
        let mut range = KeyRange::default();
        let found = if scans {
            scan(&self.transaction.latest(), id)?
        } else {
            (range.low, range.high) = (vec![low], Some(vec![low + rng.random_range(1..25)]));
            let keys = LockTarget::Keys(id, index, &range.low, range.high.as_deref());
            if !self.lock(keys, LockMode::SHARED)? {
                return Ok(());
            }
            let view = self.transaction.latest().into_table(id)?;
            let entries = read_index(&view, index, range.clone(), Direction::Forward, 16)?;
            let ids = Vec::from_iter(entries.into_iter().map(|(_, row)| row));
            Rows::from_iter(fetch(&view, &ids)?)
        };
        self.reads.push(LockedRead {
            table: id,
            range,
            found,
            changes: self.changes.len(),
        });
        Ok(())
    }

    fn note(&mut self, table: TableId, change: Change) {
        self.touched.extend(change.row().map(|row| (table, row)));
        self.changes.push((table, change));
    }

    fn change(&mut self, rng: &mut SmallRng, enter: &mut dyn FnMut(Phase)) -> Result<()> {
        let (choice, model) = (rng.random_range(0..100), self.model());
        let creates = choice < 3 && model.len() < MOST_TABLES;
        let Some(id) = model.into_keys().choose(rng).filter(|_| !creates) else {
            return self.create_table();
        };
        let mode = if choice < 90 {
            LockMode::INTENTION_EXCLUSIVE
        } else {
            LockMode::EXCLUSIVE
        };
        if !self.lock(LockTarget::Table(id), mode)? {
            return Ok(());
        }
        let Some(table) = self.model().remove(&id) else {
            return Ok(());
        };
        match choice {
            0..34 if table.rows.len() < MOST_ROWS => self.insert(id, &table, rng),
            34..42 | 90..92 if table.rows.len() < MOST_ROWS => {
                enter(Phase::BulkLoad);
                self.load(id, &table, mode == LockMode::EXCLUSIVE, rng)
            }
            42..68 => self.update(id, &table, rng),
            ..92 => self.delete(id, &table, rng),
            _ => self.alter(id, &table, rng),
        }
    }

    fn create_table(&mut self) -> Result<()> {
        if self.lock(LockTarget::Name("tables"), LockMode::EXCLUSIVE)? {
            let id = self.transaction.create_table(schema())?;
            let index = self
                .transaction
                .create_index(id, self.store.build_index()?)?;
            self.name_index(id, index)?;
            self.note(id, Change::Create(index));
        }
        Ok(())
    }

    fn name_index(&mut self, id: TableId, index: TreeId) -> Result<()> {
        (self.transaction).put_catalog_entry(&id.0.to_be_bytes(), &index.0.to_be_bytes())
    }

    fn build_index(&self, id: TableId) -> Result<IndexBuilder> {
        let mut builder = self.store.build_index()?;
        for (key, row) in self.table(id).index_entries() {
            builder.push(&key, row)?;
        }
        Ok(builder)
    }

    fn alter(&mut self, id: TableId, table: &ModelTable, rng: &mut SmallRng) -> Result<()> {
        let t = &mut self.transaction;
        let change = match rng.random_range(0..10) {
            0 => {
                t.drop_table(id)?;
                t.delete_catalog_entry(&id.0.to_be_bytes())?;
                Change::Drop
            }
            1 => t.truncate_table(id).map(|()| Change::Truncate)?,
            2..4 => {
                t.drop_index(id, table.index)?;
                let built = self.build_index(id)?;
                let index = self.transaction.create_index(id, built)?;
                self.name_index(id, index)?;
                Change::NewIndex(index)
            }
            4..7 if table.added_columns > 0 => {
                let at = rng.random_range(0..table.added_columns);
                t.change_schema(id, |schema| schema.without_column(2 + at))?;
                Change::DropColumn(at)
            }
            _ => {
                let value = number(rng);
                let backfill: ArrayRef = Arc::new(Int64Array::from(vec![value]));
                t.change_schema(id, |schema| schema.with_column(&backfill))?;
                Change::AddColumn(value)
            }
        };
        self.note(id, change);
        Ok(())
    }

    /// Up to `most` rows, whose keys are locked and not in use.
    fn new_rows(
        &self,
        id: TableId,
        table: &ModelTable,
        most: usize,
        rng: &mut SmallRng,
    ) -> Result<Vec<Row>> {
        let mut keys = BTreeSet::new();
        for _ in 0..rng.random_range(1..=most) {
            let key = rng.random_range(0..KEYS);
            if self.lock_key(id, table.index, key)? {
                keys.insert(key);
            }
        }
        self.table(id)
            .rows
            .values()
            .for_each(|row| _ = keys.remove(&row.key));
        Ok(keys.into_iter().map(|key| row(key, table, rng)).collect())
    }

    fn index_new_rows(
        &mut self,
        id: TableId,
        index: TreeId,
        first: RowId,
        rows: &[Row],
    ) -> Result<()> {
        for (row_id, row) in (first.0..).map(RowId).zip(rows) {
            assert!(
                self.transaction
                    .index_insert_new(id, index, &index_key(row.key), row_id)?
            );
        }
        Ok(())
    }

    fn note_new_rows(&mut self, id: TableId, first: RowId, rows: &[Row]) {
        for (row_id, row) in (first.0..).map(RowId).zip(rows) {
            self.note(id, Change::Put(row_id, row.clone()));
        }
    }

    fn insert(&mut self, id: TableId, table: &ModelTable, rng: &mut SmallRng) -> Result<()> {
        let (rows, singly) = (self.new_rows(id, table, 60, rng)?, rng.random());
        for rows in rows.chunks(if singly { 1 } else { usize::MAX }) {
            let first = match singly {
                true => self.transaction.insert_values(id, &values(&rows[0]))?,
                false => insert(&mut self.transaction, id, rows)?,
            };
            self.index_new_rows(id, table.index, first, rows)?;
            self.note_new_rows(id, first, rows);
        }
        Ok(())
    }

    fn load(
        &mut self,
        id: TableId,
        table: &ModelTable,
        rebuilds: bool,
        rng: &mut SmallRng,
    ) -> Result<()> {
        let rows = self.new_rows(id, table, 2 * SEGMENT, rng)?;
        let schema = self.transaction.latest().table(id)?.schema().clone();
        let write = |rows| self.store.write_segment(&schema, &[batch(rows)]);
        let segments = rows.chunks(SEGMENT).map(write).collect::<Result<_>>()?;
        let firsts = self.transaction.adopt_segments(id, segments)?;
        for (first, rows) in firsts.into_iter().zip(rows.chunks(SEGMENT)) {
            self.note_new_rows(id, first, rows);
            if !rebuilds {
                self.index_new_rows(id, table.index, first, rows)?;
            }
        }
        if rebuilds {
            let built = self.build_index(id)?;
            self.transaction.replace_index(id, table.index, built)?;
        }
        Ok(())
    }

    /// Locks a few scattered rows, or most of a stretch, with their keys.
    fn lock_rows(
        &self,
        id: TableId,
        table: &ModelTable,
        rng: &mut SmallRng,
    ) -> Result<Vec<(RowId, Row)>> {
        let (ids, count) = (table.rows.keys().copied(), rng.random_range(1..6));
        let picked = match rng.random_bool(0.6) {
            true => ids.choose_multiple(rng, count),
            false => {
                let stretch = ids.skip(rng.random_range(0..=table.rows.len()));
                let stretch = stretch.take(rng.random_range(0..2 * SEGMENT));
                stretch.filter(|_| rng.random_bool(0.95)).collect()
            }
        };
        let mut locked = Vec::new();
        for row in picked {
            if self.lock(LockTarget::Row(id, row), LockMode::EXCLUSIVE)? {
                locked.push(row);
            }
        }
        // What it reads under its locks is what a serial run would read.
        let found = fetch(&self.transaction.latest().table(id)?, &locked)?;
        let now = self.table(id).rows;
        let expected = locked
            .iter()
            .filter_map(|row| Some((*row, now.get(row)?.clone())));
        assert_eq!(found, Vec::from_iter(expected));
        let mut rows = Vec::new();
        for (row_id, row) in found {
            if self.lock_key(id, table.index, row.key)? {
                rows.push((row_id, row));
            }
        }
        Ok(rows)
    }

    fn update(&mut self, id: TableId, table: &ModelTable, rng: &mut SmallRng) -> Result<()> {
        let old = self.lock_rows(id, table, rng)?;
        let mut rekeyed = self.new_rows(id, table, 8, rng)?;
        let (mut ids, mut rows) = (Vec::new(), Vec::new());
        for (row_id, old) in old {
            let new = rekeyed.pop_if(|_| rng.random());
            if let Some(new) = &new {
                let t = &mut self.transaction;
                assert!(t.index_delete(id, table.index, &index_key(old.key))?);
                assert!(t.index_insert(id, table.index, &index_key(new.key), row_id)?);
            }
            let new = new.unwrap_or_else(|| row(old.key, table, rng));
            assert!(!self.transaction.index_insert(
                id,
                table.index,
                &index_key(new.key),
                row_id
            )?);
            self.note(id, Change::Put(row_id, new.clone()));
            ids.push(row_id);
            rows.push(new);
        }
        match rows.is_empty() {
            true => Ok(()),
            false => update(&mut self.transaction, id, &ids, &rows),
        }
    }

    fn delete(&mut self, id: TableId, table: &ModelTable, rng: &mut SmallRng) -> Result<()> {
        for (row_id, row) in self.lock_rows(id, table, rng)? {
            self.note(id, Change::Delete(row_id));
            self.transaction.delete(id, &[row_id])?;
            assert!(
                self.transaction
                    .index_delete(id, table.index, &index_key(row.key))?
            );
        }
        Ok(())
    }
}

pub fn apply(changes: &[(TableId, Change)], model: &Model) -> Model {
    let mut model = model.clone();
    changes
        .iter()
        .for_each(|(table, change)| change.apply(*table, &mut model));
    model
}

fn number(rng: &mut SmallRng) -> Option<i64> {
    rng.random_bool(0.8).then(|| rng.random_range(-1..3))
}

/// Its text is now and then longer than a page.
fn row(key: i64, table: &ModelTable, rng: &mut SmallRng) -> Row {
    let repeats = match rng.random_range(0..200) {
        0 => Some(rng.random_range(300..2500)),
        1..20 => None,
        20..60 => Some(rng.random_range(0..100)),
        _ => Some(rng.random_range(0..4)),
    };
    let word = format!("{:08x}", rng.random::<u32>());
    Row {
        key,
        text: repeats.map(|repeats| word.repeat(repeats).into()),
        added: (0..table.added_columns).map(|_| number(rng)).collect(),
    }
}

fn values(row: &Row) -> Vec<Datum<'_>> {
    let number =
        |value: Option<i64>| value.map_or(Datum::Null, |value| Datum::Integer(value.into()));
    let text = (row.text.as_ref()).map_or(Datum::Null, |text| Datum::Bytes(text.as_bytes()));
    let added = row.added.iter().copied().map(number);
    [number(Some(row.key)), text]
        .into_iter()
        .chain(added)
        .collect()
}
