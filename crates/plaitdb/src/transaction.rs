//! Transactions from Rust: a guard, and a helper that runs one until it gets through.

use std::hash::{BuildHasher, RandomState};
use std::ops::Deref;
use std::time::Duration;

use plaitdb_tables::run_blocking;

use crate::{Connection, Result, SqlState, TransactionOptions, TransactionStatus};

const MOST_TRIES: u32 = 100;
const FIRST_PAUSE: Duration = Duration::from_micros(100);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

/// An open transaction, which is rolled back if it is dropped. All that its [`Connection`] runs
/// meanwhile is part of it, prepared statements and appenders included.
#[derive(Debug)]
#[must_use = "dropping a transaction rolls it back"]
pub struct Transaction<'a> {
    connection: &'a Connection,
    id: Option<u64>,
}

impl Connection {
    /// Begins a transaction with the connection's defaults, which start as SERIALIZABLE.
    pub async fn transaction(&self) -> Result<Transaction<'_>> {
        self.transaction_with(TransactionOptions::new()).await
    }

    /// Begins a transaction with these options. It fails if one is open already.
    pub async fn transaction_with(&self, options: TransactionOptions) -> Result<Transaction<'_>> {
        let session = self.client.session();
        if session.status() != TransactionStatus::Idle || !session.begin(options)? {
            return Err(SqlState::ACTIVE_SQL_TRANSACTION
                .error("there is already a transaction in progress"));
        }
        Ok(Transaction {
            connection: self,
            id: session.transaction_id(),
        })
    }

    /// Runs `work` in a transaction and commits it. After a serialization failure (40001) or a
    /// deadlock (40P01) it rolls back, pauses and starts again, up to 100 times. Any other error
    /// rolls back and is returned. `work` should therefore do nothing outside the database.
    ///
    /// ```
    /// # #[tokio::main]
    /// # async fn main() -> plaitdb::Result<()> {
    /// # let connection = plaitdb::Database::open_in_memory()?.connect();
    /// # connection.execute("CREATE TABLE accounts (id integer PRIMARY KEY, cents bigint)").await?;
    /// connection.retry(plaitdb::TransactionOptions::new(), || async {
    ///     connection.execute("UPDATE accounts SET cents = cents - 500 WHERE id = 1").await?;
    ///     connection.execute("UPDATE accounts SET cents = cents + 500 WHERE id = 2").await
    /// }).await?;
    /// # Ok(())
    /// # }
    /// ```
    pub async fn retry<T, F: Future<Output = Result<T>>>(
        &self,
        options: TransactionOptions,
        mut work: impl FnMut() -> F,
    ) -> Result<T> {
        let (mut tries, mut longest) = (0, FIRST_PAUSE);
        loop {
            let transaction = self.transaction_with(options).await?;
            let outcome = match work().await {
                Ok(result) => transaction.commit().await.map(|()| result),
                Err(error) => transaction.rollback().await.and(Err(error)),
            };
            tries += 1;
            if tries == MOST_TRIES || !outcome.as_ref().is_err_and(crate::Error::is_retryable) {
                return outcome;
            }
            // Random, so that two that have collided do not collide again.
            let pause = longest.mul_f64(
                f64::from(RandomState::new().hash_one(tries) as u32) / f64::from(u32::MAX),
            );
            longest = LONGEST_PAUSE.min(longest * 2);
            // The runtime may have no timer.
            run_blocking(move || {
                std::thread::sleep(pause);
                Ok(())
            })
            .await?;
        }
    }
}

impl Transaction<'_> {
    /// The changes are durable when this returns. If a statement has failed in the transaction, it
    /// is rolled back instead, and that is an error.
    pub async fn commit(self) -> Result<()> {
        if !self.is_open() {
            return Err(
                SqlState::NO_ACTIVE_SQL_TRANSACTION.error("the transaction has already ended")
            );
        }
        self.connection.client.cursors.close_all();
        match self.connection.client.session().commit().await? {
            true => Ok(()),
            false => Err(SqlState::IN_FAILED_SQL_TRANSACTION
                .error("the transaction had failed, and was rolled back")),
        }
    }

    /// Undoes the changes and releases the locks. It does nothing if SQL has ended the transaction.
    pub async fn rollback(self) -> Result<()> {
        if self.is_open() {
            self.connection.client.cursors.close_all();
            self.connection.client.session().rollback().await
        } else {
            Ok(())
        }
    }

    /// SQL may have ended it, and begun another.
    fn is_open(&self) -> bool {
        self.connection.client.session().transaction_id() == self.id
    }
}

impl Deref for Transaction<'_> {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        self.connection
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        if self.is_open() {
            self.connection.client.cursors.close_all();
            self.connection.client.session().abandon();
        }
    }
}
