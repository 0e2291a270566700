//! Interleaves random transactions, snapshots and maintenance in one thread, beside a model of
//! what the database must then hold.

use plaitdb_storage::disk::FaultyDisk;
use plaitdb_storage::*;
use rand::rngs::SmallRng;
use rand::seq::IteratorRandom;
use rand::{Rng, SeedableRng};

use crate::expected::{History, Model, assert_sees_its_commits, read_model};
use crate::support::*;
use crate::writer::Writer;

/// Starts the message for a store that is sound, but holds something other than the model.
pub const WRONG_ROWS: &str = "the rows are wrong";

const MOST_WRITERS: usize = 3;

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
    snapshots: Vec<Snapshot>,
    writers: Vec<Writer>,
    /// Copied earlier, and to be swapped in after writers have had their chance.
    prepared: Option<Maintenance>,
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
            writers: Vec::new(),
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
        self.writers.clear();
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
        History::attach(store, &self.model);
        if let Some(problem) = store.check().first() {
            return Err(problem.to_string());
        }
        // A pending purge keeps spilled versions, and needs room in the log.
        let mut spilled = 0;
        if count_files(&self.disk, TEMPORARY_FILES) > 0 {
            match store.checkpoint() {
                Err(error) if error.is_disk_full() => {
                    spilled = count_files(&self.disk, TEMPORARY_FILES)
                }
                outcome => outcome.map_err(|error| error.to_string())?,
            }
        }
        let segments = |&table| {
            store
                .snapshot()
                .table(table)
                .unwrap()
                .count()
                .unwrap()
                .segments
        };
        let expected = [
            1 + 2 * self.model.len(),
            self.model.keys().map(segments).sum(),
            spilled,
        ];
        let kinds = [PAGE_FILES, SEGMENT_FILES, TEMPORARY_FILES];
        let files = kinds.map(|prefix| count_files(&self.disk, prefix));
        if files != expected {
            return Err(format!("{files:?} files of {kinds:?}, not {expected:?}"));
        }
        Ok(())
    }

    pub fn step(&mut self, store: &Store) -> Result<()> {
        if !store.attachment().is::<History>() {
            History::attach(store, &self.model);
        }
        match self.rng.random_range(0..200) {
            0..100 => self.write(store),
            100..150 => self.end_writer(),
            150..162 => self.juggle_snapshots(store),
            162..192 => self.maintain(store),
            192..197 => {
                while let Some(step) = store.next_maintenance()?
                    && self.finish(store, step)?
                {}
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
            self.finish(store, step)?;
        }
        if let Some(mut step) = store.next_maintenance()? {
            self.enter(Phase::Maintenance(step.kind()));
            step.prepare()?;
            match self.rng.random_bool(0.3) {
                true => self.prepared = Some(step),
                false => _ = self.finish(store, step)?,
            }
        }
        Ok(())
    }

    fn finish(&mut self, store: &Store, step: Maintenance) -> Result<bool> {
        let kind = step.kind();
        self.enter(Phase::Maintenance(kind));
        let finished = step.finish()?;
        // A purge leaves its records in memory, where no fault of the disk could meet them.
        if kind == MaintenanceKind::Purge && self.rng.random() {
            store.make_durable(store.set_sequence_state(SequenceId(0), Some(&[]))?)?;
        }
        Ok(finished)
    }

    fn juggle_snapshots(&mut self, store: &Store) -> Result<()> {
        self.enter(Phase::Reading);
        self.read_snapshots(store)?;
        self.snapshots.retain(|_| self.rng.random_bool(0.6));
        if self.rng.random_bool(0.6) {
            self.snapshots.push(store.snapshot());
        }
        Ok(())
    }

    pub fn read_snapshots(&mut self, store: &Store) -> Result<()> {
        let rng = &mut self.rng;
        (self.snapshots.iter())
            .try_for_each(|snapshot| assert_sees_its_commits(store, snapshot, rng))
    }

    /// One whole transaction, beside those that are open.
    pub fn transaction(&mut self, store: &Store) -> Result<()> {
        let mut writer = Writer::begin(store, false);
        (0..3).try_for_each(|_| self.act(&mut writer))?;
        self.commit(writer)
    }

    fn write(&mut self, store: &Store) -> Result<()> {
        let at = self
            .rng
            .random_range(0..=self.writers.len().min(MOST_WRITERS - 1));
        let mut writer = match at < self.writers.len() {
            true => self.writers.swap_remove(at),
            false => Writer::begin(store, false),
        };
        let outcome = self.act(&mut writer);
        if outcome.is_ok() || writer.return_to_savepoint(&mut self.rng).unwrap_or(false) {
            self.writers.push(writer);
        }
        outcome
    }

    fn act(&mut self, writer: &mut Writer) -> Result<()> {
        let mut rng = SmallRng::from_rng(&mut self.rng);
        writer.act(&mut rng, &mut |phase| self.enter(phase))
    }

    fn end_writer(&mut self) -> Result<()> {
        let Some(at) = (0..self.writers.len()).choose(&mut self.rng) else {
            return Ok(());
        };
        let writer = self.writers.swap_remove(at);
        if self.rng.random_bool(0.12) {
            self.enter(Phase::Rollback);
            return writer.rollback();
        }
        self.commit(writer)
    }

    fn commit(&mut self, writer: Writer) -> Result<()> {
        self.enter(Phase::Commit);
        let model = writer.applied_to(&self.model);
        let outcome = writer.commit();
        match &outcome {
            Ok(()) if model == self.model => {}
            Ok(()) => (self.model, self.in_doubt) = (model, None),
            Err(Error::WritesStopped { .. }) if self.in_doubt.is_some() => {}
            Err(_) => self.in_doubt = Some(model),
        }
        outcome
    }
}
