//! The life of one statement: the transaction that it runs in, its reruns, and its end.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use plaitdb_functions::{Error, SqlState};
use tokio::runtime::{Handle, RuntimeFlavor};

use super::transaction::Savepoint;
use super::{IsolationLevel, Reading, Session, Settings, Statement, Step, Transaction, busy};
use crate::control::StatementControl;
use crate::spread::protocol::Context;
use crate::spread::{Attempt, Marks};
use crate::write::Writer;

/// What a statement is going to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    /// It changes or locks something, and its caller can run it again.
    Write,
    /// The same, but it passes over locked rows, so it cannot lock all that it reads.
    WriteSkippingLocked,
    /// It changes something and cannot be run again.
    WriteOnce,
}

/// Dropping it before its [`end`](Self::end) fails a statement that writes.
pub struct Scope {
    session: Arc<Session>,
    control: Arc<StatementControl>,
    settings: Settings,
    access: Access,
    /// `None` for a lone query.
    transaction: Option<Arc<Transaction>>,
    /// Whether the transaction is the statement's own.
    is_alone: bool,
    start: Savepoint,
    is_finished: bool,
}

impl Session {
    pub fn open(
        self: &Arc<Self>,
        access: Access,
        control: Arc<StatementControl>,
    ) -> Result<Scope, Error> {
        let (settings, mut transaction) = self.settings_and_transaction();
        let (is_alone, mut start) = (transaction.is_none(), Savepoint::default());
        if let Some(open) = &transaction {
            open.check_usable()?;
        }
        if access != Access::Read {
            if transaction
                .as_ref()
                .map_or(settings.default_mode, |open| open.mode())
                .read_only
            {
                return Err(read_only("a statement that writes or locks"));
            }
            let open = transaction.get_or_insert_with(|| self.begin_alone(&settings));
            start = open.position(&*open.try_work().ok_or_else(busy)?);
            if open.is_busy.swap(true, SeqCst) {
                return Err(busy());
            }
        }
        Ok(Scope {
            session: self.clone(),
            control,
            settings,
            access,
            transaction,
            is_alone,
            start,
            is_finished: access == Access::Read,
        })
    }

    /// With one statement, a snapshot for each is a snapshot for all, and it can be run again.
    fn begin_alone(&self, settings: &Settings) -> Arc<Transaction> {
        let mut mode = settings.default_mode;
        if mode.isolation == IsolationLevel::RepeatableRead {
            mode.isolation = IsolationLevel::ReadCommitted;
        }
        Transaction::begin(&self.tables, self.id, mode)
    }

    /// Runs `work` as one statement on this thread, for callers that cannot await.
    pub fn write_blocking<T>(
        self: &Arc<Self>,
        work: impl FnOnce(&mut Writer) -> Step<T>,
    ) -> Result<T, Error> {
        match Handle::try_current().map(|runtime| runtime.runtime_flavor()) {
            Err(_) => self.write_here(true, work),
            Ok(RuntimeFlavor::MultiThread) => {
                tokio::task::block_in_place(|| self.write_here(true, work))
            }
            // The transaction in the way may need this very thread to finish.
            Ok(_) => self.write_here(false, work),
        }
    }

    pub(super) fn write_here<T>(
        self: &Arc<Self>,
        may_block: bool,
        work: impl FnOnce(&mut Writer) -> Step<T>,
    ) -> Result<T, Error> {
        let mut scope = self.open(Access::WriteOnce, Arc::default())?;
        let outcome = scope
            .statement()?
            .write_on_this_thread(may_block, |writer| writer.complete(work));
        let result = outcome.map_err(|pause| pause.into_error())?;
        if let Some(own) = scope.finish() {
            own.commit_blocking()?;
        }
        Ok(result)
    }
}

impl Scope {
    /// Starts an attempt, or a part that must see what the parts before it have done.
    pub fn statement(&self) -> Result<Statement, Error> {
        self.attempt(false)
    }

    /// Like [`Self::statement`] but cheaper, for one that reads all it needs before it writes.
    pub fn brief_statement(&self) -> Result<Statement, Error> {
        self.attempt(true)
    }

    fn attempt(&self, is_brief: bool) -> Result<Statement, Error> {
        let (tables, mut savepoint) = (&self.session.tables, 0);
        // On a coordinator a brief one reads one worker, which can take its snapshot when it is asked.
        let ((snapshot, pin), reading) = match &self.transaction {
            None => (tables.snapshot(!is_brief), Reading::OwnSnapshot),
            Some(open) => {
                let (kept, mode) = (open.kept_snapshot(), open.mode());
                let reading = match (mode.isolation, self.access) {
                    _ if kept.is_some() => Reading::TransactionSnapshot,
                    (_, Access::WriteOnce) => Reading::Locked,
                    (IsolationLevel::ReadCommitted, _) | (_, Access::WriteSkippingLocked) => {
                        Reading::OwnSnapshot
                    }
                    _ => Reading::Locked,
                };
                if self.access == Access::Read && open.is_busy.load(SeqCst) {
                    return Err(busy());
                }
                let (base, pin) = kept
                    .unwrap_or_else(|| tables.snapshot(!is_brief && reading != Reading::Locked));
                let mut work = open.work()?;
                savepoint = work.savepoint_mark();
                (
                    (
                        if is_brief {
                            work.storage.glance(base)
                        } else {
                            work.storage.snapshot(base)
                        },
                        pin,
                    ),
                    reading,
                )
            }
        };
        let mut statement = Statement::new(
            self.session.clone(),
            self.control.clone(),
            self.settings.clone(),
            self.transaction.clone(),
            self.is_alone,
            snapshot,
            reading,
        );
        if let Some(cluster) = tables.cluster() {
            let context = Context {
                attempt: cluster.new_number(),
                transaction: self.transaction.as_ref().map(|open| open.locker.id()),
                pin: pin.as_ref().map(|pin| pin.number()),
                reading,
                marks: Marks {
                    savepoint,
                    statement: self.start.mark,
                },
                lock_timeout: self.settings.lock_timeout,
                index_scans: self.settings.index_scans,
            };
            statement.on_workers = Some(Box::new(Attempt::new(cluster, context, pin)));
        }
        Ok(statement)
    }

    /// Undoes an attempt. The locks stay, so the next gets further.
    pub async fn undo(&self, attempt: &Statement) -> Result<(), Error> {
        attempt.retire();
        let (Some(open), start) = (&self.transaction, self.start.clone()) else {
            return Ok(());
        };
        if self.access == Access::Read {
            return Ok(());
        }
        open.undoing(move |open| open.return_to(&mut *open.work()?, &start))
            .await
    }

    /// Prepares another attempt after `error` and returns, or else returns the error.
    pub async fn recover(&mut self, attempt: &Statement, error: Error) -> Result<(), Error> {
        // Such an attempt has gone on with rows missing, so whatever else it has met means nothing.
        let has_ended_a_wait = [
            SqlState::DEADLOCK_DETECTED,
            SqlState::LOCK_NOT_AVAILABLE,
            SqlState::QUERY_CANCELED,
        ]
        .contains(&error.sqlstate());
        if attempt.must_rerun() && !has_ended_a_wait {
            self.control.check()?;
            return self.undo(attempt).await;
        }
        // Nobody has seen anything of a lone statement, so it can start afresh.
        let (SqlState::DEADLOCK_DETECTED, true, Some(lost)) =
            (error.sqlstate(), self.is_alone, &self.transaction)
        else {
            return Err(error);
        };
        attempt.retire();
        lost.undoing(Transaction::rollback).await?;
        self.transaction = Some(self.session.begin_alone(&self.settings));
        Ok(())
    }

    /// Returns the transaction, if it is the statement's own and so must be committed.
    fn finish(&mut self) -> Option<Arc<Transaction>> {
        if std::mem::replace(&mut self.is_finished, true) {
            return None;
        }
        let open = self.transaction.take()?;
        open.is_busy.store(false, SeqCst);
        self.is_alone.then_some(open)
    }

    /// Commits a lone statement that has succeeded, and undoes one that has failed.
    pub async fn end<T>(mut self, outcome: Result<T, Error>) -> Result<T, Error> {
        let writes = !self.is_finished;
        let outcome = outcome.and_then(|result| match writes {
            true => self.control.begin_commit().map(|()| result),
            false => Ok(result),
        });
        if outcome.is_err()
            && let Some(open) = self.transaction.clone()
        {
            // Work that is still running on another thread must stop before it can be undone.
            self.control.cancel();
            open.mark_failed();
            self.finish();
            let undone = open.undoing(|open| {
                open.settle();
                Ok(())
            });
            return undone.await.and(outcome);
        }
        if let Some(own) = self.finish() {
            own.commit().await?;
        }
        outcome
    }
}

impl Drop for Scope {
    fn drop(&mut self) {
        if let (false, Some(open)) = (self.is_finished, self.transaction.clone()) {
            self.control.cancel();
            open.fail();
            self.finish();
        }
    }
}

pub(super) fn read_only(what: &str) -> Error {
    SqlState::READ_ONLY_SQL_TRANSACTION
        .error(format!("cannot execute {what} in a read-only transaction"))
}
