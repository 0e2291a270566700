//! Everything that changes rows. Each one, whatever its source, passes through a [`Writer`], which
//! locks and checks it and keeps the indexes and foreign keys in step.
//!
//! Old keys leave their indexes at once. New keys enter when the statement ends, so keys may swap
//! places within it. Then come the actions of foreign keys, then their checks, and last the blends.

mod conform;
mod exec;
mod keys;
mod load;
mod lookups;
mod parents;
mod pending;
mod referrers;
mod rewrite;
mod rows;
mod single;
mod spread;
mod spread_keys;
mod upsert;

use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use plaitdb_functions::Error;
use plaitdb_storage::{LockMode, LockTarget, Store, TableId, TableView};

pub(crate) use conform::{RowRules, null_values_in};
pub use exec::{Change, WriteExec};
pub(crate) use keys::Duplicate;
pub(crate) use load::Load;
pub(crate) use pending::Pending;
pub use rewrite::{RowChanges, expose_row_ids, identify_rows, write_plan};
pub use rows::Changed;
pub(crate) use single::Inserting;
pub use upsert::OnConflict;

use crate::catalog::{Catalog, TableDefinition};
use crate::session::{Pause, Reading, Statement, Step, Transaction, Work};
use crate::spread::protocol::Operation;
use crate::tables::Tables;

/// Computes columns from columns. It is called on a thread that may block.
pub type RowFunction = Arc<dyn Fn(Vec<ArrayRef>) -> Result<Vec<ArrayRef>, Error> + Send + Sync>;

/// Receives the rows that a statement has written, for its `RETURNING`.
pub type RowSink = Arc<dyn Fn(Vec<ArrayRef>) -> Result<(), Error> + Send + Sync>;

/// Makes the changes of one attempt at a statement. After an error the attempt must be undone.
pub struct Writer<'a> {
    pub(crate) statement: &'a Statement,
    pub(crate) transaction: &'a Arc<Transaction>,
    pub(crate) work: &'a mut Work,
    pub(crate) pending: &'a mut Pending,
    may_block: bool,
}

impl<'a> Writer<'a> {
    pub(crate) fn new(
        statement: &'a Statement,
        transaction: &'a Arc<Transaction>,
        work: &'a mut Work,
        pending: &'a mut Pending,
        may_block: bool,
    ) -> Self {
        Self {
            statement,
            transaction,
            work,
            pending,
            may_block,
        }
    }

    /// Runs `work`, and then all that a statement does at its end.
    pub fn complete<T>(&mut self, work: impl FnOnce(&mut Writer) -> Step<T>) -> Step<T> {
        let result = work(self)?;
        self.finish().map(|()| result)
    }

    pub(crate) fn finish(&mut self) -> Step<()> {
        self.statement.check_valid()?;
        if self.pending.is_empty() {
            return Ok(());
        }
        self.store_maps()?;
        while !self.pending.is_only_for_workers() {
            self.enter_keys(true)?;
            let cascading = std::mem::take(&mut self.pending.cascading);
            if cascading.is_empty() {
                break;
            }
            for removed in cascading {
                self.visit_referrers(removed)?;
                self.enter_keys(true)?;
            }
        }
        for removed in std::mem::take(&mut self.pending.restricted) {
            self.visit_referrers(removed)?;
        }
        for written in std::mem::take(&mut self.pending.written) {
            self.check_parents(written)?;
        }
        if !self.pending.workers.is_empty() {
            self.settle_workers(|may_wait| Operation::Finish { may_wait })?;
            self.pending.workers.clear();
        }
        self.update_blends()
    }

    pub fn statement(&self) -> &'a Statement {
        self.statement
    }

    /// The latest, with the transaction's edits. Only locks keep it from changing.
    pub fn catalog(&self) -> Arc<Catalog> {
        self.transaction.latest_catalog()
    }

    pub(crate) fn tables(&self) -> &'a Arc<Tables> {
        &self.statement.session.tables
    }

    pub(crate) fn store(&self) -> &'a Store {
        self.tables().store()
    }

    pub(crate) fn lock(&self, target: LockTarget, mode: LockMode) -> Step<()> {
        loop {
            match self.statement.lock(target, mode) {
                Err(Pause::Wait(wait)) if self.may_block => self.statement.block_on(wait)?,
                outcome => return outcome,
            }
        }
    }

    /// Locks a table for changes to its rows, and returns it with the indexes that it has now.
    pub fn open(&self, table: &TableDefinition) -> Step<Arc<TableDefinition>> {
        // Without a key, two writers could take the same row of another copy for the one they mean.
        let takes_turns = table.is_replicated() && table.keys().next().is_none();
        let mode = if takes_turns {
            LockMode::SHARED_INTENTION_EXCLUSIVE
        } else {
            LockMode::INTENTION_EXCLUSIVE
        };
        self.lock(LockTarget::Table(table.id()), mode)?;
        let current = self.statement.version_in(&self.catalog(), table)?.clone();
        if let Some(view) = self.outdated_view(table)? {
            self.statement.check_trees(table, &view)?;
        }
        Ok(current)
    }

    /// With all that has committed and all own changes. It must not be read after the next change.
    pub(crate) fn latest(&self, table: TableId) -> Step<TableView> {
        Ok(self.work.storage.latest().into_table(table)?)
    }

    /// Like [`Self::latest`], but it stays as it is. No new key may be waiting to enter its index.
    pub(crate) fn settled(&mut self, table: TableId) -> Step<TableView> {
        let base = self.store().snapshot();
        Ok(self.work.storage.snapshot(base).into_table(table)?)
    }

    /// The table as a transaction with one snapshot sees it, if others have changed it since.
    pub(crate) fn outdated_view(
        &self,
        table: &TableDefinition,
    ) -> Result<Option<TableView>, Error> {
        if self.statement.reading != Reading::TransactionSnapshot {
            return Ok(None);
        }
        match self
            .work
            .storage
            .glance(self.statement.snapshot.clone())
            .into_table(table.id())
        {
            Ok(view) => Ok(view.has_changed().then_some(view)),
            Err(_) => Err(self.statement.altered(table)),
        }
    }
}
