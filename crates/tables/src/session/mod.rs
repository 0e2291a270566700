//! One user's line of work: its settings, its open transaction and its temporary tables.
//!
//! A statement runs in a [`Scope`], which is part of the open transaction or else has one of its
//! own. Each attempt at it reads and writes through a [`Statement`].

mod advisory;
mod commits;
mod numbering;
mod scope;
mod settings;
mod statement;
mod transaction;
mod waiting;

use plaitdb_functions::Zone;
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::SystemTime;

use parking_lot::Mutex;
use plaitdb_functions::{Error, SqlState};
use plaitdb_storage::{Datum, TableView};

pub(crate) use advisory::AdvisoryLocks;
pub use advisory::{AdvisoryKey, AdvisoryLock};
pub(crate) use commits::Commits;
pub use scope::{Access, Scope};
pub use settings::{IsolationLevel, Mode, SearchPath, Settings, TransactionOptions};
pub(crate) use statement::Reading;
pub use statement::{RowLock, Statement};
pub use transaction::TransactionInfo;
pub(crate) use transaction::{Savepoint, Transaction, Work, aborted};
pub(crate) use waiting::block_on;
pub use waiting::{Pause, Step};

use crate::catalog::{
    Catalog, DEFAULT_SCHEMA, Powers, Privilege, RelationName, TEMPORARY_SCHEMA_PREFIX,
    TableDefinition, User,
};
use crate::tables::{Tables, run_blocking, run_detached};
use crate::write::Writer;

/// Whether a transaction of several statements is open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum TransactionStatus {
    /// None is open, so each statement commits by itself.
    Idle,
    /// One has begun, and accepts statements.
    Open,
    /// A statement has failed in it, so it accepts only a rollback.
    Failed,
}

pub struct Session {
    pub(crate) tables: Arc<Tables>,
    id: u64,
    user: Option<User>,
    temporary_schema: String,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    settings: Settings,
    /// What RESET returns to.
    initial: Settings,
    block: Option<Block>,
    advisory_locks: Vec<AdvisoryLock>,
    /// What `nextval` last gave, for each sequence and for any.
    last_values: HashMap<RelationName, i64>,
    last_value: Option<i64>,
}

/// A transaction of several statements, and the settings that hold after it.
struct Block {
    transaction: Arc<Transaction>,
    after_commit: Settings,
    after_rollback: Settings,
    /// They outlast its end until its changes can be seen.
    advisory_locks: Vec<AdvisoryLock>,
}

impl Session {
    /// Without a `user` it may do anything.
    pub fn new(tables: &Arc<Tables>, user: Option<User>) -> Arc<Self> {
        let id = tables.last_session.fetch_add(1, Relaxed) + 1;
        Arc::new(Self {
            tables: tables.clone(),
            id,
            user,
            temporary_schema: format!("{TEMPORARY_SCHEMA_PREFIX}{id}"),
            state: Mutex::default(),
        })
    }

    pub fn id(&self) -> u64 {
        self.id
    }

    pub fn tables(&self) -> &Arc<Tables> {
        &self.tables
    }

    pub fn temporary_schema(&self) -> &str {
        &self.temporary_schema
    }

    /// Whoever has logged in, as they were then.
    pub fn user(&self) -> Option<&User> {
        self.user.as_ref()
    }

    /// By the catalog that plans are kept for, and by the latest, so that a revocation reaches
    /// transactions that are open.
    pub fn authorize(&self, check: impl Fn(Powers) -> Result<(), Error>) -> Result<(), Error> {
        match &self.user {
            None => Ok(()),
            user => [self.catalog(), self.latest_catalog()]
                .iter()
                .try_for_each(|catalog| check(catalog.powers_of(user.as_ref()))),
        }
    }

    /// Whether the user's privileges may have changed since the transaction's snapshot.
    pub fn may_have_lost_rights(&self) -> bool {
        self.user.is_some() && !Arc::ptr_eq(&self.catalog(), &self.latest_catalog())
    }

    pub fn require(&self, privilege: Privilege, name: &RelationName) -> Result<(), Error> {
        self.authorize(|powers| powers.require(privilege, name))
    }

    pub fn require_superuser(&self, action: &str) -> Result<(), Error> {
        self.authorize(|powers| powers.require_superuser(action))
    }

    /// The schemas of the search path that exist, and that the user may use.
    pub fn searched_schemas(&self, catalog: &Catalog) -> Vec<String> {
        let Some(path) = self.state.lock().settings.search_path.clone() else {
            return vec![DEFAULT_SCHEMA.to_owned()];
        };
        let named = path.iter().map(|schema| match &self.user {
            Some(user) if schema == "$user" => &user.name,
            _ => schema,
        });
        named
            .filter(|schema| catalog.has_schema(schema))
            .filter(|schema| {
                (catalog.powers_of(self.user.as_ref()))
                    .require_around(Privilege::Usage, &RelationName::new(*schema, ""))
                    .is_ok()
            })
            .cloned()
            .collect()
    }

    /// What a name without a schema stands for: something temporary, or else on the search path.
    pub fn resolve(&self, catalog: &Catalog, name: &str) -> RelationName {
        let searched = self.searched_schemas(catalog);
        let mut candidates = ([&self.temporary_schema].into_iter().chain(&searched))
            .map(|schema| RelationName::new(schema, name));
        let found = candidates.find(|name| catalog.kind_of(name).is_some());
        found.unwrap_or_else(|| {
            RelationName::new(searched.first().unwrap_or(&self.temporary_schema), name)
        })
    }

    /// Whether it is no other session's temporary.
    pub fn can_see(&self, name: &RelationName) -> bool {
        !name.is_temporary() || name.schema == self.temporary_schema
    }

    pub fn settings(&self) -> Settings {
        self.state.lock().settings.clone()
    }

    pub fn time_zone(&self) -> Zone {
        self.state.lock().settings.time_zone
    }

    pub fn initial_settings(&self) -> Settings {
        self.state.lock().initial.clone()
    }

    pub fn keep_settings_as_initial(&self) {
        let state = &mut *self.state.lock();
        state.initial = state.settings.clone();
    }

    /// A `local` change lasts until the end of the open transaction. A rollback undoes any.
    pub fn change_settings(&self, local: bool, change: impl Fn(&mut Settings)) {
        let state = &mut *self.state.lock();
        match &mut state.block {
            None if local => return,
            Some(block) if !local => change(&mut block.after_commit),
            _ => {}
        }
        change(&mut state.settings);
    }

    pub(crate) fn transaction(&self) -> Option<Arc<Transaction>> {
        let state = self.state.lock();
        state.block.as_ref().map(|block| block.transaction.clone())
    }

    pub(crate) fn settings_and_transaction(&self) -> (Settings, Option<Arc<Transaction>>) {
        let state = self.state.lock();
        (
            state.settings.clone(),
            state.block.as_ref().map(|block| block.transaction.clone()),
        )
    }

    /// The catalog that the next statement will see.
    pub fn catalog(&self) -> Arc<Catalog> {
        self.transaction()
            .map_or_else(|| self.tables.catalog(), |open| open.catalog())
    }

    /// All that has committed by now, with the open transaction's edits.
    pub fn latest_catalog(&self) -> Arc<Catalog> {
        self.transaction()
            .map_or_else(|| self.tables.catalog(), |open| open.latest_catalog())
    }

    /// The table as it is now, to judge its size by. `None` if it has gone.
    pub fn estimating_view(&self, table: &TableDefinition) -> Option<TableView> {
        let own = self
            .transaction()
            .and_then(|open| Some(open.try_work()?.storage.latest()));
        own.unwrap_or_else(|| self.tables.store().snapshot())
            .into_table(table.id())
            .ok()
    }

    /// That of the open transaction, or else of the next.
    pub fn mode(&self) -> Mode {
        let (settings, transaction) = self.settings_and_transaction();
        transaction.map_or(settings.default_mode, |open| open.mode())
    }

    /// When the open transaction began, or else now.
    pub fn time(&self) -> SystemTime {
        self.transaction()
            .map_or_else(SystemTime::now, |open| open.started)
    }

    /// The id that `plait.transactions` shows for the open transaction.
    pub fn transaction_id(&self) -> Option<u64> {
        self.transaction().map(|open| open.locker.id())
    }

    pub fn status(&self) -> TransactionStatus {
        match self.transaction() {
            None => TransactionStatus::Idle,
            Some(open) if open.has_failed() => TransactionStatus::Failed,
            Some(_) => TransactionStatus::Open,
        }
    }

    pub fn check_usable(&self) -> Result<(), Error> {
        self.transaction()
            .map_or(Ok(()), |open| open.check_usable())
    }

    /// Returns false, having only applied the options, if a transaction is open already.
    pub fn begin(&self, options: TransactionOptions) -> Result<bool, Error> {
        let mut state = self.state.lock();
        if let Some(Block { transaction, .. }) = &state.block {
            transaction.check_usable()?;
            return transaction.set_mode(options).map(|()| false);
        }
        let mode = state.settings.default_mode.with(options);
        state.block = Some(Block {
            transaction: Transaction::begin(&self.tables, self.id, mode),
            after_commit: state.settings.clone(),
            after_rollback: state.settings.clone(),
            advisory_locks: Vec::new(),
        });
        Ok(true)
    }

    /// Does nothing outside a transaction.
    pub fn set_transaction(&self, options: TransactionOptions) -> Result<(), Error> {
        self.transaction()
            .map_or(Ok(()), |open| open.set_mode(options))
    }

    fn end_block(&self, commits: bool) -> Option<(Arc<Transaction>, Vec<AdvisoryLock>)> {
        let mut state = self.state.lock();
        let block = state.block.take()?;
        state.settings = if commits {
            block.after_commit
        } else {
            block.after_rollback
        };
        Some((block.transaction, block.advisory_locks))
    }

    /// Returns false if the transaction had failed, and has been rolled back instead.
    pub async fn commit(self: &Arc<Self>) -> Result<bool, Error> {
        let Some(open) = self.transaction() else {
            return Ok(true);
        };
        if open.has_failed() {
            return self.rollback().await.map(|()| false);
        }
        check_idle(&open)?;
        if !open.work()?.dropped_on_commit.is_empty()
            && let Err(error) = self.write(|writer| writer.drop_tables_on_commit()).await
        {
            return self.rollback().await.and(Err(error));
        }
        let _held = self.end_block(true);
        open.commit().await.map(|()| true)
    }

    pub async fn rollback(&self) -> Result<(), Error> {
        match self.end_block(false) {
            Some((open, _held)) => open.undoing(Transaction::rollback).await,
            None => Ok(()),
        }
    }

    /// Rolls back the open transaction without waiting for that to finish, if it takes long.
    pub fn abandon(&self) {
        if let Some((open, _held)) = self.end_block(false) {
            open.mark_failed();
            open.undo_detached(|open| drop(open.rollback()));
        }
    }

    /// Rolls back as [`Self::abandon`] does, and then accepts only a rollback.
    pub fn replace_by_failed(&self) {
        self.abandon();
        // With none open, beginning cannot fail.
        let _ = self.begin(TransactionOptions::new());
        self.transaction().inspect(|open| open.mark_failed());
    }

    /// Fails the open transaction, as any error in it must.
    pub async fn fail(&self) {
        if let Some(open) = self.transaction() {
            open.mark_failed();
            let _ = open
                .undoing(|open| {
                    open.settle();
                    Ok(())
                })
                .await;
        }
    }

    fn block_for(&self, command: &str) -> Result<Arc<Transaction>, Error> {
        let open = self.transaction().ok_or_else(|| {
            SqlState::NO_ACTIVE_SQL_TRANSACTION
                .error(format!("{command} can only be used in transaction blocks"))
        })?;
        check_idle(&open).map(|()| open)
    }

    pub fn savepoint(&self, name: String) -> Result<(), Error> {
        let (open, state) = (self.block_for("SAVEPOINT")?, self.state.lock());
        let settings = [
            &state.settings,
            (state.block.as_ref()).map_or(&state.settings, |block| &block.after_commit),
        ]
        .map(Settings::clone);
        drop(state);
        open.add_savepoint(name, settings)
    }

    pub fn release_savepoint(&self, name: &str) -> Result<(), Error> {
        self.block_for("RELEASE SAVEPOINT")?.release_savepoint(name)
    }

    pub async fn rollback_to_savepoint(&self, name: String) -> Result<(), Error> {
        let open = self.block_for("ROLLBACK TO SAVEPOINT")?;
        let [settings, after_commit] = open.settings_at(&name)?;
        open.undoing(move |open| open.rollback_to_savepoint(&name))
            .await?;
        let state = &mut *self.state.lock();
        state.settings = settings;
        state
            .block
            .iter_mut()
            .for_each(|block| block.after_commit = after_commit.clone());
        Ok(())
    }

    /// Runs `work` as one statement, on a thread that may block.
    pub async fn write<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&mut Writer) -> Step<T> + Send + 'static,
    ) -> Result<T, Error> {
        let scope = self.open(Access::Write, Arc::default())?;
        let outcome = async {
            let statement = Arc::new(scope.statement()?);
            statement.write(|writer| writer.complete(work)).await
        };
        let outcome = outcome.await;
        scope.end(outcome).await
    }

    /// Adds one more row of plain values to a table that the open transaction has added such to,
    /// for a statement planned with `catalog` and those settings. Returns false, having changed nothing, if it cannot.
    pub fn insert_again(
        &self,
        catalog: &Arc<Catalog>,
        (search_path, time_zone): (&SearchPath, Zone),
        table: &TableDefinition,
        values: &[Datum],
    ) -> Result<bool, Error> {
        let state = self.state.lock();
        let open = state
            .block
            .as_ref()
            .map(|block| &block.transaction)
            .filter(|_| {
                state.settings.short_path
                    && state.settings.search_path == *search_path
                    && state.settings.time_zone == time_zone
            });
        match open
            .filter(|open| !open.has_failed() && !open.is_busy.load(SeqCst))
            .and_then(|open| Some((open, open.try_work()?)))
        {
            Some((open, mut work)) => work.insert_again(open, catalog, table, values),
            None => Ok(false),
        }
    }

    /// Rolls back, and gives up the advisory locks and the temporary tables. The session can be used again.
    pub fn close(&self) {
        self.abandon();
        self.unlock_all_advisory();
        if self
            .tables
            .catalog()
            .relations_in(&self.temporary_schema)
            .next()
            .is_some()
        {
            let (tables, schema) = (self.tables.clone(), self.temporary_schema.clone());
            run_detached(move || {
                if let Err(error) = Self::drop_temporary(&tables, |name| name.schema == schema) {
                    tracing::debug!(%error, "left temporary tables for the next opening");
                }
            });
        }
    }

    pub async fn drop_own_temporary(&self) -> Result<(), Error> {
        let (tables, schema) = (self.tables.clone(), self.temporary_schema.clone());
        run_blocking(move || Self::drop_temporary(&tables, |name| name.schema == schema)).await
    }

    pub(crate) fn drop_all_temporary(tables: &Arc<Tables>) -> Result<(), Error> {
        Self::drop_temporary(tables, RelationName::is_temporary)
    }

    fn drop_temporary(
        tables: &Arc<Tables>,
        is_chosen: impl Fn(&RelationName) -> bool,
    ) -> Result<(), Error> {
        let catalog = tables.catalog();
        let names = catalog.relations().map(|relation| relation.name());
        let names: Vec<_> = names.filter(|name| is_chosen(name)).cloned().collect();
        if names.is_empty() {
            return Ok(());
        }
        let session = Self::numbered_zero(tables);
        session.write_here(true, |writer| writer.drop_relations(names, true))
    }

    /// For the database's own work. It has no temporary tables.
    fn numbered_zero(tables: &Arc<Tables>) -> Arc<Self> {
        Arc::new(Self {
            tables: tables.clone(),
            id: 0,
            user: None,
            temporary_schema: TEMPORARY_SCHEMA_PREFIX.to_owned(),
            state: Mutex::default(),
        })
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.abandon();
    }
}

impl std::fmt::Debug for Session {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_tuple("Session").field(&self.id).finish()
    }
}

fn check_idle(transaction: &Transaction) -> Result<(), Error> {
    match transaction.is_busy.load(SeqCst) {
        true => Err(busy()),
        false => Ok(()),
    }
}

fn busy() -> Error {
    SqlState::OBJECT_IN_USE.error("another statement is still writing in this transaction")
}
