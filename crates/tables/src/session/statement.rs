//! One attempt at a statement: what it sees, and how it keeps what it has seen from changing.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use plaitdb_federation::Snapshots;
use plaitdb_functions::{Error, SqlState};
use plaitdb_storage::{LockMode, LockTarget, Morsel, RowId, Snapshot, TableId, TableView, TreeId};

use super::{Pause, Session, Settings, Step, Transaction};
use crate::catalog::{Catalog, TableDefinition};
use crate::control::StatementControl;
use crate::error::SqlResult;
use crate::spread::protocol::{Context, Operation};
use crate::spread::{Attempt, global_id, split_id};
use crate::tables::run_blocking;
use crate::write::{Pending, Writer};

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) enum Reading {
    /// It reads a snapshot, and runs again if a row that it must lock has changed since.
    OwnSnapshot,
    /// It reads its transaction's snapshot, and fails in that case.
    TransactionSnapshot,
    /// It locks first, and then reads what has committed by then.
    Locked,
}

/// How a query's `FOR UPDATE` or `FOR SHARE` locks its rows.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize,
)]
pub struct RowLock {
    pub is_shared: bool,
    pub no_wait: bool,
    pub skips_locked: bool,
}

impl RowLock {
    pub(crate) fn mode(self) -> LockMode {
        if self.is_shared {
            LockMode::SHARED
        } else {
            LockMode::EXCLUSIVE
        }
    }
}

/// Shared by one attempt's operators through an extension of its `SessionConfig`.
pub struct Statement {
    pub(crate) session: Arc<Session>,
    pub(crate) control: Arc<StatementControl>,
    pub(crate) settings: Settings,
    transaction: Option<Arc<Transaction>>,
    is_alone: bool,
    pub(crate) snapshot: Snapshot,
    catalog: Arc<Catalog>,
    pub(crate) reading: Reading,
    must_rerun: AtomicBool,
    /// Set once its changes are being undone, after which it may make no more.
    is_retired: AtomicBool,
    /// Why a wait has failed, which ends the transaction under the other operators.
    pub(super) failed_wait: OnceLock<Box<Error>>,
    /// The tables that it is going to write to.
    targets: Mutex<Vec<TableId>>,
    morsels: Mutex<Vec<(TableId, Vec<Morsel>)>>,
    pending: Mutex<Pending>,
    /// Only on a coordinator.
    pub(super) on_workers: Option<Box<Attempt>>,
    /// What a worker adds to the ids of the rows that it scans, to say that they are its own.
    pub(crate) row_id_base: u64,
    remote_snapshots: OnceLock<Arc<Snapshots>>,
}

impl Statement {
    pub(super) fn new(
        session: Arc<Session>,
        control: Arc<StatementControl>,
        settings: Settings,
        transaction: Option<Arc<Transaction>>,
        is_alone: bool,
        snapshot: Snapshot,
        reading: Reading,
    ) -> Self {
        let committed = Catalog::attached(snapshot.attachment().clone());
        Self {
            catalog: match &transaction {
                Some(open) => open.with_edits(committed),
                None => committed,
            },
            session,
            control,
            settings,
            transaction,
            is_alone,
            snapshot,
            reading,
            must_rerun: AtomicBool::new(false),
            is_retired: AtomicBool::new(false),
            failed_wait: OnceLock::new(),
            targets: Mutex::default(),
            morsels: Mutex::default(),
            pending: Mutex::default(),
            on_workers: None,
            row_id_base: 0,
            remote_snapshots: OnceLock::new(),
        }
    }

    /// A worker's part of an attempt. It counts as alone, since only the coordinator fails transactions.
    pub(crate) fn for_coordinator(
        session: &Arc<Session>,
        context: &Context,
        control: Arc<StatementControl>,
        transaction: Option<Arc<Transaction>>,
        snapshot: Snapshot,
        worker: usize,
    ) -> Self {
        let settings = Settings {
            lock_timeout: context.lock_timeout,
            index_scans: context.index_scans,
            ..Settings::default()
        };
        let statement = Self::new(
            session.clone(),
            control,
            settings,
            transaction,
            true,
            snapshot,
            context.reading,
        );
        Self {
            row_id_base: global_id(worker, RowId(0)).0,
            ..statement
        }
    }

    pub fn session(&self) -> &Arc<Session> {
        &self.session
    }

    pub(crate) fn attempt_on_workers(&self) -> Result<&Attempt, Error> {
        self.on_workers
            .as_deref()
            .ok_or_else(|| SqlState::INTERNAL_ERROR.error("the statement has no workers"))
    }

    pub(crate) fn remote_snapshots(&self) -> &Arc<Snapshots> {
        self.remote_snapshots.get_or_init(Arc::default)
    }

    pub fn control(&self) -> &Arc<StatementControl> {
        &self.control
    }

    /// As it was when the attempt began.
    pub fn catalog(&self) -> &Arc<Catalog> {
        &self.catalog
    }

    pub(crate) fn locks_reads(&self) -> bool {
        self.reading == Reading::Locked
    }

    pub fn time_zone(&self) -> plaitdb_functions::Zone {
        self.settings.time_zone
    }

    pub(crate) fn transaction(&self) -> Result<&Arc<Transaction>, Error> {
        let missing =
            || SqlState::INTERNAL_ERROR.error("a query that only reads tried to lock or write");
        self.transaction.as_ref().ok_or_else(missing)
    }

    pub fn is_alone(&self) -> bool {
        self.is_alone
    }

    /// Fails the transaction of several statements that it is part of, if there is one.
    pub fn give_up(&self) {
        if let Some(open) = self.transaction.as_ref().filter(|_| !self.is_alone) {
            open.fail();
        }
    }

    /// What lies behind an `error` of one of its operators.
    pub fn cause_of(&self, error: Error) -> Error {
        self.failed_wait
            .get()
            .map_or(error, |cause| Error::clone(cause))
    }

    /// Says that another transaction has changed what the attempt relies on.
    pub(crate) fn conflict(&self, cause: impl std::fmt::Display) -> Error {
        if self.reading != Reading::TransactionSnapshot {
            self.must_rerun.store(true, SeqCst);
        }
        SqlState::SERIALIZATION_FAILURE.error(format!("could not serialize access due to {cause}"))
    }

    pub(crate) fn altered(&self, table: &TableDefinition) -> Error {
        self.conflict(format_args!(
            "a concurrent change to relation \"{}\"",
            table.name()
        ))
    }

    pub(crate) fn must_rerun(&self) -> bool {
        self.must_rerun.load(SeqCst)
    }

    pub(super) fn retire(&self) {
        self.is_retired.store(true, SeqCst);
    }

    pub(crate) fn note_target(&self, table: TableId) {
        self.targets.lock().push(table);
    }

    pub(crate) fn targets(&self) -> Vec<TableId> {
        self.targets.lock().clone()
    }

    /// The version of `table` in `catalog`, if a plan made for `table` can use it.
    pub(crate) fn version_in<'a>(
        &self,
        catalog: &'a Catalog,
        table: &TableDefinition,
    ) -> Result<&'a Arc<TableDefinition>, Error> {
        match catalog.table_by_id(table.id()) {
            Some(current) if current.has_shape_of(table) => Ok(current),
            Some(_) => Err(self.altered(table)),
            None if catalog.relation(table.name()).is_some() => Err(self.altered(table)),
            None => Err(table.name().undefined()),
        }
    }

    /// The table as the attempt's snapshot has it.
    pub(crate) fn snapshot_view(&self, table: &TableDefinition) -> Result<TableView, Error> {
        self.version_in(&self.catalog, table)?;
        self.snapshot.table(table.id()).sql()
    }

    /// The table as it is to be read. If reads are locked, the table is locked in `mode` first.
    pub(crate) fn view(&self, table: &TableDefinition, mode: LockMode) -> Step<TableView> {
        if !self.locks_reads() {
            return Ok(self.snapshot_view(table)?);
        }
        self.lock(LockTarget::Table(table.id()), mode)?;
        self.version_in(&self.transaction()?.latest_catalog(), table)?;
        Ok(self.snapshot.renewed().into_table(table.id())?)
    }

    /// The catalog that reads are checked against.
    pub(crate) fn catalog_to_read(&self) -> Result<Arc<Catalog>, Error> {
        Ok(if self.locks_reads() {
            self.transaction()?.latest_catalog()
        } else {
            self.catalog.clone()
        })
    }

    /// Like [`Self::view`], for reading through an index.
    pub(crate) fn view_with_index(
        &self,
        table: &TableDefinition,
        index: TreeId,
        mode: LockMode,
        lock: Option<RowLock>,
    ) -> Step<TableView> {
        let has_index = |catalog: &Catalog| match self.version_in(catalog, table)?.index(index) {
            Some(_) => Ok(()),
            None => Err(self.altered(table)),
        };
        if !self.locks_reads() {
            has_index(&self.catalog)?;
            return Ok(self.snapshot.table(table.id())?);
        }
        self.lock_as(table, LockTarget::Table(table.id()), mode, lock)?;
        has_index(&self.transaction()?.latest_catalog())?;
        Ok(self.snapshot.renewed().into_table(table.id())?)
    }

    /// All rows of the table. Each scan's partitions share them out, so all must get the same.
    pub(crate) async fn morsels(
        &self,
        table: &TableDefinition,
        lock: Option<RowLock>,
    ) -> Result<Vec<Morsel>, Error> {
        let view = self.waiting(|| self.view_of_all(table, lock)).await?;
        let mut cut = self.morsels.lock();
        if let Some((_, morsels)) = cut.iter().find(|(id, _)| *id == table.id()) {
            return Ok(morsels.clone());
        }
        let morsels = view.morsels().sql()?;
        cut.push((table.id(), morsels.clone()));
        Ok(morsels)
    }

    /// The table, for reading every row. One that will be written to is locked for that at once:
    /// two statements that both upgraded later would deadlock.
    pub(crate) fn view_of_all(
        &self,
        table: &TableDefinition,
        lock: Option<RowLock>,
    ) -> Step<TableView> {
        let writes =
            lock.is_some_and(|lock| !lock.is_shared) || self.targets.lock().contains(&table.id());
        let mode = if writes {
            LockMode::SHARED_INTENTION_EXCLUSIVE
        } else {
            LockMode::SHARED
        };
        if self.locks_reads() {
            self.lock_as(table, LockTarget::Table(table.id()), mode, lock)?;
        }
        self.view(table, mode)
    }

    /// Takes a lock on or in `table`, failing at once if the query has said NOWAIT.
    pub(crate) fn lock_as(
        &self,
        table: &TableDefinition,
        target: LockTarget,
        mode: LockMode,
        lock: Option<RowLock>,
    ) -> Step<()> {
        if !lock.is_some_and(|lock| lock.no_wait) {
            return self.lock(target, mode);
        }
        if self.transaction()?.locker.try_lock(target, mode) {
            return Ok(());
        }
        let message = format!(
            "could not obtain lock on row in relation \"{}\"",
            table.name()
        );
        Err(SqlState::LOCK_NOT_AVAILABLE.error(message).into())
    }

    /// Like [`Self::lock_row`], but it waits.
    pub async fn lock_row_waiting(
        &self,
        table: &TableDefinition,
        row: RowId,
        lock: RowLock,
    ) -> Result<bool, Error> {
        if !table.is_spread() {
            return self.waiting(|| self.lock_row(table, row, lock)).await;
        }
        let (worker, row) = split_id(row);
        self.ask_waiting(
            worker,
            Operation::LockRow {
                table: table.id(),
                row,
                lock,
                may_wait: true,
            },
        )
        .await
    }

    /// Locks a row that the attempt has read. Returns false if it is to be passed over.
    pub fn lock_row(&self, table: &TableDefinition, row: RowId, lock: RowLock) -> Step<bool> {
        if table.is_spread() {
            let (worker, row) = split_id(row);
            let operation = Operation::LockRow {
                table: table.id(),
                row,
                lock,
                may_wait: false,
            };
            return Ok(self.ask_blocking::<bool>([(worker, operation)])? == [true]);
        }
        let target = LockTarget::Row(table.id(), row);
        if self.locks_reads() {
            return self
                .lock_as(table, target, lock.mode(), Some(lock))
                .map(|()| true);
        }
        let view = self.snapshot_view(table)?;
        // A rerun may not want the row, and a lock on it would keep it from other workers.
        if lock.skips_locked && view.has_row_changed(row)? {
            return Err(self.conflict("concurrent update").into());
        }
        if !lock.skips_locked {
            self.lock_as(table, target, lock.mode(), Some(lock))?;
        } else if !self.transaction()?.locker.try_lock(target, lock.mode()) {
            return Ok(false);
        }
        self.check_unchanged(table, &view, &[row])?;
        Ok(true)
    }

    /// Looks whether rows that are now locked have changed since `view` was taken.
    ///
    /// An attempt that can be run again goes on, so that it locks the rest of its rows too, and
    /// fails only at its end. Otherwise each rerun could meet a later change.
    pub(crate) fn check_unchanged(
        &self,
        table: &TableDefinition,
        view: &TableView,
        rows: &[RowId],
    ) -> Result<(), Error> {
        if self.must_rerun() || !view.has_changed() {
            return Ok(());
        }
        self.check_trees(table, view)?;
        for row in rows {
            if view.has_row_changed(*row).sql()? {
                let conflict = self.conflict("concurrent update");
                return if self.must_rerun() {
                    Ok(())
                } else {
                    Err(conflict)
                };
            }
        }
        Ok(())
    }

    /// Fails if the attempt has to be run again.
    pub fn check_valid(&self) -> Result<(), Error> {
        if self.must_rerun() {
            Err(self.conflict("concurrent update"))
        } else {
            Ok(())
        }
    }

    /// Fails unless `view` reads the files that are written to now. The table must be locked.
    pub(crate) fn check_trees(
        &self,
        table: &TableDefinition,
        view: &TableView,
    ) -> Result<(), Error> {
        match self.snapshot.renewed().into_table(table.id()) {
            Ok(latest) if latest.shares_trees_with(view) => Ok(()),
            _ => Err(self.altered(table)),
        }
    }

    /// Writes on a thread that may block.
    pub async fn write<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&mut Writer) -> Step<T> + Send + 'static,
    ) -> Result<T, Error> {
        let own = self.clone();
        run_blocking(move || {
            own.write_on_this_thread(true, work)
                .map_err(Pause::into_error)
        })
        .await
    }

    /// Unless it `may_block`, a lock that is not free ends the work, which must then be undone.
    pub fn write_on_this_thread<T>(
        &self,
        may_block: bool,
        work: impl FnOnce(&mut Writer) -> Step<T>,
    ) -> Step<T> {
        let transaction = self.transaction()?;
        let mut changes = transaction.work()?;
        self.control.check()?;
        transaction.check_usable()?;
        if self.is_retired.load(SeqCst) {
            return Err(self.conflict("a rerun").into());
        }
        work(&mut Writer::new(
            self,
            transaction,
            &mut changes,
            &mut self.pending.lock(),
            may_block,
        ))
    }

    /// Does what the attempt's writes have left for its end: keys, cascades and foreign keys.
    pub async fn finish_writes(self: &Arc<Self>) -> Result<(), Error> {
        self.check_valid()?;
        if self.pending.lock().is_empty() {
            return Ok(());
        }
        self.write(|writer| writer.finish()).await
    }
}

impl std::fmt::Debug for Statement {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("Statement")
            .field("reading", &self.reading)
            .finish_non_exhaustive()
    }
}
