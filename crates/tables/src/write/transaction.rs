//! One writing statement: a storage transaction and its own copy of the catalog.
//! Dropping it without a commit rolls it back.

use std::sync::Arc;

use plaitdb_functions::{Error, SqlState};
use plaitdb_storage::Transaction;
use tokio::runtime::Handle;
use tokio::sync::OwnedMutexGuard;

use crate::catalog::Catalog;
use crate::control::StatementControl;
use crate::error::SqlResult;
use crate::tables::{Tables, run_blocking};

/// A transaction whose methods block.
pub struct WriteTransaction {
    // Declared first, so that a rollback ends before the next writer gets its turn.
    pub(super) storage: Transaction,
    pub(super) catalog: Arc<Catalog>,
    pub(super) tables: Arc<Tables>,
    pub(super) control: Arc<StatementControl>,
    _turn: OwnedMutexGuard<()>,
}

impl WriteTransaction {
    pub(crate) fn begin(
        tables: Arc<Tables>,
        turn: OwnedMutexGuard<()>,
        control: Arc<StatementControl>,
    ) -> Result<Self, Error> {
        Ok(Self {
            storage: tables.store().begin().sql()?,
            catalog: tables.catalog(),
            tables,
            control,
            _turn: turn,
        })
    }

    /// The catalog with this transaction's changes.
    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    pub(crate) fn storage(&self) -> &Transaction {
        &self.storage
    }

    pub(crate) fn commit_after<T>(
        mut self,
        work: impl FnOnce(&mut Self) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let result = work(&mut self)?;
        self.commit().map(|()| result)
    }

    /// The changes are durable when this returns.
    fn commit(self) -> Result<(), Error> {
        self.control.begin_commit()?;
        self.storage.commit().sql()?;
        self.tables.publish(self.catalog);
        Ok(())
    }
}

/// A transaction for async code. Its work runs on threads that may block.
pub struct Writer {
    /// Away while work runs, and gone after a failure.
    transaction: Option<WriteTransaction>,
}

impl Writer {
    pub(crate) fn new(transaction: WriteTransaction) -> Self {
        Self {
            transaction: Some(transaction),
        }
    }

    pub(super) fn transaction(&self) -> Result<&WriteTransaction, Error> {
        self.transaction.as_ref().ok_or_else(already_failed)
    }

    /// If `work` fails, the transaction has been rolled back when this returns.
    pub async fn run<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&mut WriteTransaction) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let mut transaction = self.transaction.take().ok_or_else(already_failed)?;
        let (transaction, result) = run_blocking(move || {
            let result = work(&mut transaction)?;
            Ok((Self::new(transaction), result))
        })
        .await?;
        *self = transaction;
        Ok(result)
    }

    /// The changes are durable when this returns.
    pub async fn commit(mut self) -> Result<(), Error> {
        let transaction = self.transaction.take().ok_or_else(already_failed)?;
        run_blocking(|| transaction.commit()).await
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        // Undoing a large statement takes too long for a thread of the runtime.
        if let (Some(transaction), Ok(runtime)) = (self.transaction.take(), Handle::try_current()) {
            runtime.spawn_blocking(|| drop(transaction));
        }
    }
}

fn already_failed() -> Error {
    SqlState::INTERNAL_ERROR.error("the transaction has been rolled back")
}
