//! A transaction: its changes to the store and the catalog, its snapshot and its savepoints.
//!
//! Dropping it rolls it back. A statement that fails in it undoes everything since the last
//! savepoint, and then it accepts nothing but a rollback, as in PostgreSQL.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::SystemTime;

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use plaitdb_functions::{Error, SqlState};
use plaitdb_storage::{self as storage, Locker, Snapshot, TableId};

use super::{Mode, Settings, TransactionOptions};
use crate::catalog::{Catalog, Edit};
use crate::error::SqlResult;
use crate::spread::{Branches, Pin};
use crate::tables::{Tables, run_blocking, run_detached};
use crate::write::Inserting;

/// Undoing or tidying after this many rows is too quick to be worth a thread of its own.
const ROWS_UNDONE_IN_PLACE: u64 = 1000;

/// A line of `plait.transactions`.
#[derive(Clone, Debug)]
pub struct TransactionInfo {
    pub id: u64,
    pub session: u64,
    pub mode: Mode,
    pub started: SystemTime,
    pub has_failed: bool,
    pub rows_written: u64,
}

pub(crate) struct Transaction {
    pub(super) tables: Arc<Tables>,
    pub(crate) locker: Locker,
    session: u64,
    pub(super) started: SystemTime,
    /// Held while rows are written, which may be long. `None` once the transaction has ended.
    work: Mutex<Option<Work>>,
    /// Never held for long.
    state: Mutex<State>,
    has_failed: AtomicBool,
    /// Whether a failure's changes have yet to be undone.
    owes_undo: AtomicBool,
    /// Whether a statement that writes is running in it.
    pub(super) is_busy: AtomicBool,
    pub(crate) rows_written: AtomicU64,
    /// Its parts on workers.
    pub(crate) branches: Branches,
}

pub(crate) struct Work {
    pub(crate) storage: storage::Transaction,
    savepoints: Vec<Named>,
    /// Temporary tables to be dropped before the commit.
    pub(crate) dropped_on_commit: Vec<TableId>,
    pub(crate) inserting: Vec<Inserting>,
    /// A buffer for the keys of those tables.
    pub(crate) key: Vec<u8>,
}

#[derive(Default)]
struct State {
    mode: Mode,
    /// Whether all its statements read one snapshot. Settled by the first, or by a savepoint.
    keeps_snapshot: Option<bool>,
    /// The one that all its statements read, at levels that have one.
    snapshot: Option<(Snapshot, Option<Arc<Pin>>)>,
    edits: Vec<Edit>,
    /// A committed catalog, and the same with the edits.
    edited: Option<(Arc<Catalog>, Arc<Catalog>)>,
}

#[derive(Clone, Default)]
pub(crate) struct Savepoint {
    storage: storage::Savepoint,
    edits: usize,
    /// By which workers know it. 0 if there are none.
    pub(super) mark: u64,
}

/// A savepoint that SQL has made.
struct Named {
    name: String,
    position: Savepoint,
    mode: Mode,
    /// The session's, and those that will hold after a commit.
    settings: [Settings; 2],
}

impl Transaction {
    pub(crate) fn begin(tables: &Arc<Tables>, session: u64, mode: Mode) -> Arc<Self> {
        let storage = tables.store().begin();
        let transaction = Arc::new(Self {
            tables: tables.clone(),
            locker: storage.locker().clone(),
            session,
            started: SystemTime::now(),
            work: Mutex::new(Some(Work {
                storage,
                savepoints: Vec::new(),
                dropped_on_commit: Vec::new(),
                inserting: Vec::new(),
                key: Vec::new(),
            })),
            state: Mutex::new(State {
                mode,
                ..State::default()
            }),
            has_failed: AtomicBool::new(false),
            owes_undo: AtomicBool::new(false),
            is_busy: AtomicBool::new(false),
            rows_written: AtomicU64::new(0),
            branches: Branches::default(),
        });
        let mut open = tables.transactions.lock();
        open.insert(transaction.locker.id(), Arc::downgrade(&transaction));
        drop(open);
        transaction
    }

    pub(crate) fn info(&self) -> TransactionInfo {
        TransactionInfo {
            id: self.locker.id(),
            session: self.session,
            mode: self.mode(),
            started: self.started,
            has_failed: self.has_failed(),
            rows_written: self.rows_written.load(SeqCst),
        }
    }

    pub(crate) fn mode(&self) -> Mode {
        self.state.lock().mode
    }

    pub(super) fn set_mode(&self, options: TransactionOptions) -> Result<(), Error> {
        // It may be about to become read-only.
        self.work()?.inserting.clear();
        let mut state = self.state.lock();
        let (old, new) = (state.mode, state.mode.with(options));
        if state.keeps_snapshot.is_some()
            && (new.isolation != old.isolation || (old.read_only && !new.read_only))
        {
            return Err(SqlState::ACTIVE_SQL_TRANSACTION
                .error("SET TRANSACTION must be called before any query"));
        }
        state.mode = new;
        Ok(())
    }

    /// What all its statements read of others' commits, if they read the same.
    pub(super) fn kept_snapshot(&self) -> Option<(Snapshot, Option<Arc<Pin>>)> {
        let mut state = self.state.lock();
        let keeps = state.mode.keeps_one_snapshot();
        let keeps = *state.keeps_snapshot.get_or_insert(keeps);
        keeps.then(|| {
            state
                .snapshot
                .get_or_insert_with(|| self.tables.snapshot(true))
                .clone()
        })
    }

    /// The catalog that the next statement will see.
    pub(super) fn catalog(&self) -> Arc<Catalog> {
        let kept = (self.state.lock().snapshot.as_ref()).map(|(kept, _)| kept.attachment().clone());
        self.with_edits(kept.map_or_else(|| self.tables.catalog(), Catalog::attached))
    }

    pub(crate) fn latest_catalog(&self) -> Arc<Catalog> {
        self.with_edits(self.tables.catalog())
    }

    pub(crate) fn with_edits(&self, committed: Arc<Catalog>) -> Arc<Catalog> {
        let mut state = self.state.lock();
        match &state.edited {
            _ if state.edits.is_empty() => committed,
            Some((base, edited)) if Arc::ptr_eq(base, &committed) => edited.clone(),
            _ => {
                let edited = Arc::new(edited(&committed, &state.edits));
                state.edited = Some((committed, edited.clone()));
                edited
            }
        }
    }

    pub(crate) fn edit_catalog(&self, work: &mut Work, edit: Edit) -> Result<(), Error> {
        work.inserting.clear();
        edit.write(&mut work.storage)?;
        let mut state = self.state.lock();
        if let Some((_, edited)) = &mut state.edited {
            Arc::make_mut(edited).apply(&edit);
        }
        state.edits.push(edit);
        Ok(())
    }

    /// Waits while another thread writes for the transaction.
    pub(crate) fn work(&self) -> Result<MappedMutexGuard<'_, Work>, Error> {
        MutexGuard::try_map(self.work.lock(), Option::as_mut).map_err(|_| aborted())
    }

    pub(super) fn try_work(&self) -> Option<MappedMutexGuard<'_, Work>> {
        MutexGuard::try_map(self.work.try_lock()?, Option::as_mut).ok()
    }

    pub(super) fn has_failed(&self) -> bool {
        self.has_failed.load(SeqCst)
    }

    pub(crate) fn check_usable(&self) -> Result<(), Error> {
        if self.has_failed() {
            Err(aborted())
        } else {
            Ok(())
        }
    }

    pub(crate) fn position(&self, work: &Work) -> Savepoint {
        Savepoint {
            storage: work.storage.savepoint(),
            edits: self.state.lock().edits.len(),
            mark: self
                .tables
                .cluster()
                .map_or(0, |cluster| cluster.new_number()),
        }
    }

    pub(crate) fn return_to(&self, work: &mut Work, savepoint: &Savepoint) -> Result<(), Error> {
        let mut state = self.state.lock();
        if state.edits.len() > savepoint.edits {
            state.edits.truncate(savepoint.edits);
            state.edited = None;
        }
        drop(state);
        work.inserting.clear();
        if let Some(cluster) = self.tables.cluster() {
            self.branches
                .undo(cluster, self.locker.id(), savepoint.mark);
        }
        work.storage.rollback_to(&savepoint.storage).sql()
    }

    pub(super) fn add_savepoint(&self, name: String, settings: [Settings; 2]) -> Result<(), Error> {
        let mut work = self.work()?;
        let position = self.position(&work);
        let mut state = self.state.lock();
        let mode = state.mode;
        state
            .keeps_snapshot
            .get_or_insert(mode.keeps_one_snapshot());
        work.savepoints.push(Named {
            name,
            position,
            mode,
            settings,
        });
        Ok(())
    }

    pub(super) fn settings_at(&self, name: &str) -> Result<[Settings; 2], Error> {
        let work = self.work.lock();
        let savepoints = work.as_ref().map_or(&[][..], |work| &work.savepoints);
        Ok(savepoints[find_savepoint(savepoints, name)?]
            .settings
            .clone())
    }

    pub(super) fn release_savepoint(&self, name: &str) -> Result<(), Error> {
        let mut work = self.work()?;
        let position = find_savepoint(&work.savepoints, name)?;
        work.savepoints.truncate(position);
        Ok(())
    }

    pub(super) fn rollback_to_savepoint(&self, name: &str) -> Result<(), Error> {
        let mut work = self.work.lock();
        let position = find_savepoint(work.as_ref().map_or(&[], |work| &work.savepoints), name)?;
        if let Some(work) = work.as_mut() {
            work.savepoints.truncate(position + 1);
            self.state.lock().mode = work.savepoints[position].mode;
            let savepoint = work.savepoints[position].position.clone();
            self.return_to(work, &savepoint)?;
        }
        self.owes_undo.store(false, SeqCst);
        self.has_failed.store(false, SeqCst);
        Ok(())
    }

    /// Marks the transaction as failed. [`Self::settle`] then undoes what it must.
    pub(super) fn mark_failed(&self) {
        if !self.has_failed.swap(true, SeqCst) {
            self.owes_undo.store(true, SeqCst);
        }
    }

    /// Goes back to the last savepoint, or with none ends the transaction and frees its locks.
    pub(super) fn settle(&self) {
        let mut work = self.work.lock();
        if !self.owes_undo.swap(false, SeqCst) {
            return;
        }
        let last = work
            .as_ref()
            .and_then(|work| Some(work.savepoints.last()?.position.clone()));
        let is_kept = (work.as_mut().zip(last))
            .is_some_and(|(work, last)| self.return_to(work, &last).is_ok());
        if !is_kept {
            self.release_branches();
            *work = None;
            let mode = self.mode();
            *self.state.lock() = State {
                mode,
                ..State::default()
            };
        }
    }

    /// Whether undoing it would neither wait nor take long.
    pub(crate) fn is_light(&self) -> bool {
        self.rows_written.load(SeqCst) <= ROWS_UNDONE_IN_PLACE && !self.work.is_locked()
    }

    /// Runs `undo` here if it is quick, and otherwise on a thread that may block.
    pub(super) async fn undoing(
        self: &Arc<Self>,
        undo: impl FnOnce(&Self) -> Result<(), Error> + Send + 'static,
    ) -> Result<(), Error> {
        let own = self.clone();
        match self.is_light() {
            true => undo(self),
            false => run_blocking(move || undo(&own)).await,
        }
    }

    /// Like [`Self::undoing`], for a caller that cannot wait.
    pub(super) fn undo_detached(self: &Arc<Self>, undo: fn(&Self)) {
        let own = self.clone();
        match self.is_light() {
            true => undo(self),
            false => run_detached(move || undo(&own)),
        }
    }

    pub(crate) fn fail(self: &Arc<Self>) {
        self.mark_failed();
        self.undo_detached(Self::settle);
    }

    pub(crate) fn rollback(&self) -> Result<(), Error> {
        self.has_failed.store(true, SeqCst);
        let mut work = self.work.lock();
        self.release_branches();
        let outcome = work
            .take()
            .map_or(Ok(()), |work| work.storage.rollback().sql());
        self.forget();
        outcome
    }

    /// Before the locks here go, so that whoever gets those finds the workers told.
    fn release_branches(&self) {
        if let Some(cluster) = self.tables.cluster() {
            self.branches.rollback(cluster, self.locker.id());
        }
    }

    /// A worker's promise to commit if it is told to.
    pub(crate) fn prepare(&self, name: u128) -> Result<(), Error> {
        self.check_usable()?;
        self.work()?.storage.prepare(name).sql()
    }

    fn end_for_commit(&self) -> Result<(storage::Transaction, Vec<Edit>), Error> {
        let work = self.work.lock().take();
        let edits = std::mem::take(&mut self.state.lock().edits);
        self.forget();
        Ok((
            work.filter(|_| !self.has_failed())
                .ok_or_else(aborted)?
                .storage,
            edits,
        ))
    }

    /// The changes are durable when this returns.
    pub(crate) fn commit_blocking(&self) -> Result<(), Error> {
        let (storage, edits) = self.end_for_commit()?;
        let attach = |latest: &storage::Attachment| -> storage::Attachment {
            Arc::new(edited(&Catalog::attached(latest.clone()), &edits))
        };
        match (self.tables.cluster(), edits.is_empty()) {
            (Some(cluster), _) => {
                self.branches
                    .commit(cluster, storage, (!edits.is_empty()).then_some(&attach))
            }
            (None, true) => storage.commit().sql(),
            (None, false) => storage.commit_attaching(&attach).sql(),
        }
    }

    /// It goes on to the end even if the caller stops waiting.
    pub(super) async fn commit(self: Arc<Self>) -> Result<(), Error> {
        let only_read = self
            .try_work()
            .is_some_and(|work| !work.storage.has_written());
        let is_coordinating = self.tables.cluster().is_some();
        if only_read && !(is_coordinating && self.branches.have_written()) {
            return self.commit_blocking();
        }
        if is_coordinating || !self.is_light() || !self.state.lock().edits.is_empty() {
            return run_blocking(move || self.commit_blocking()).await;
        }
        Box::pin(
            self.tables
                .commits
                .commit(self.end_for_commit()?.0, self.session),
        )
        .await
    }

    /// Lets go of the snapshot and the entry in the list, which results still being read would keep.
    fn forget(&self) {
        let snapshot = self.state.lock().snapshot.take();
        drop(snapshot);
        self.tables.transactions.lock().remove(&self.locker.id());
    }
}

impl Work {
    /// That of the last savepoint, or 0.
    pub(super) fn savepoint_mark(&self) -> u64 {
        self.savepoints.last().map_or(0, |last| last.position.mark)
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        self.release_branches();
        self.forget();
    }
}

fn edited(committed: &Catalog, edits: &[Edit]) -> Catalog {
    let mut catalog = committed.clone();
    edits.iter().for_each(|edit| catalog.apply(edit));
    catalog
}

fn find_savepoint(savepoints: &[Named], name: &str) -> Result<usize, Error> {
    let position = savepoints.iter().rposition(|known| known.name == name);
    position.ok_or_else(|| {
        SqlState::INVALID_SAVEPOINT_SPECIFICATION
            .error(format!("savepoint \"{name}\" does not exist"))
    })
}

pub(crate) fn aborted() -> Error {
    SqlState::IN_FAILED_SQL_TRANSACTION
        .error("current transaction is aborted, commands ignored until end of transaction block")
}
