//! A connection as Python's threads share it: one statement at a time. Call all of it without the GIL.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard, ReentrantMutex, ReentrantMutexGuard};
use plaitdb::internal::split_statements;
use plaitdb::{Error, OpenOptions, ScalarValue, SqlState, TransactionStatus};
use plaitdb_client::internal::Host;
use plaitdb_client::{Connection, Monitor};
use pyo3::exceptions::PyRuntimeWarning;
use pyo3::prelude::*;

use crate::errors::{Fallible, guarded, refuse};
use crate::process::Process;
use crate::results::{Answer, Tail, Unread};
use crate::waiting::{OnSignal, Waiter, is_called_back};

pub(crate) enum Target {
    Server {
        url: String,
        password: Option<String>,
    },
    Directory(std::path::PathBuf, OpenOptions),
    Shared(Box<dyn Host>),
}

pub(crate) struct Session {
    pub waiter: Waiter,
    /// Held by the thread whose turn it is, also between the statements of `atomically`.
    thread: ReentrantMutex<()>,
    state: Mutex<Option<State>>,
    is_closed: AtomicBool,
}

pub(crate) struct State {
    pub connection: Connection,
    tails: Vec<Weak<Mutex<Unread>>>,
    /// The one that reads in the open transaction.
    tail_in_transaction: Option<Weak<Mutex<Unread>>>,
}

pub(crate) struct Turn<'a> {
    state: MappedMutexGuard<'a, State>,
    thread: ReentrantMutexGuard<'a, ()>,
}

impl std::ops::Deref for Turn<'_> {
    type Target = State;

    fn deref(&self) -> &State {
        &self.state
    }
}

impl std::ops::DerefMut for Turn<'_> {
    fn deref_mut(&mut self) -> &mut State {
        &mut self.state
    }
}

fn closed() -> Error {
    SqlState::CONNECTION_DOES_NOT_EXIST.error("the connection is closed")
}

impl Session {
    pub(crate) fn open(
        process: &'static Process,
        target: Target,
        shows_progress: bool,
    ) -> Fallible<Arc<Self>> {
        let mut waiter = Waiter {
            runtime: process.runtime.handle().clone(),
            monitor: Monitor::default(),
            alarms: Arc::default(),
            shows_progress,
        };
        let connection = waiter.wait(OnSignal::Abandon, async {
            match target {
                Target::Server { url, password } => {
                    Connection::connect(&url, password.as_deref()).await
                }
                Target::Directory(path, options) => process.owners.open(&path, options).await,
                Target::Shared(host) => Connection::through(host).await,
            }
        })?;
        waiter.monitor = connection.monitor();
        let state = State {
            connection,
            tails: Vec::new(),
            tail_in_transaction: None,
        };
        Ok(Arc::new(Self {
            waiter,
            thread: ReentrantMutex::new(()),
            state: Mutex::new(Some(state)),
            is_closed: AtomicBool::new(false),
        }))
    }

    pub(crate) fn check_open(&self) -> Fallible<()> {
        if self.is_closed.load(Relaxed) {
            Err(closed().into())
        } else {
            Ok(())
        }
    }

    fn state(&self) -> Fallible<Turn<'_>> {
        let thread = self
            .waiter
            .acquire(|patience| self.thread.try_lock_for(patience))?;
        let state = MutexGuard::try_map(self.waiter.lock(&self.state)?, Option::as_mut)
            .map_err(|_| closed())?;
        Ok(Turn { state, thread })
    }

    pub(crate) fn status(&self) -> Fallible<TransactionStatus> {
        Ok(self.state()?.connection.transaction_status())
    }

    /// The connection, ready for a statement.
    pub(crate) fn turn(&self) -> Fallible<Turn<'_>> {
        let mut state = self.state()?;
        // The statement could change what that query has yet to read, or end its transaction.
        if let Some(unread) = state
            .tail_in_transaction
            .take()
            .and_then(|tail| tail.upgrade())
        {
            let mut unread = self.waiter.lock(&unread)?;
            if unread.is_running() {
                unread.read(self, usize::MAX)?;
            }
        }
        Ok(state)
    }

    /// Without parameters, `sql` may be a script, whose last statement gives the answer.
    pub(crate) fn run(self: &Arc<Self>, sql: &str, parameters: &[ScalarValue]) -> Fallible<Answer> {
        let mut state = self.turn()?;
        let connection = &mut state.connection;
        let (mut answer, rest) = self.waiter.wait(OnSignal::Cancel, async {
            let mut last = sql;
            if parameters.is_empty()
                && sql.trim_end().trim_end_matches(';').contains(';')
                && let [earlier @ .., range] = &split_statements(sql, |_| false)?[..]
                && !earlier.is_empty()
            {
                let check = self.waiter.alarms.watch();
                for statement in earlier {
                    connection.execute(&sql[statement.clone()]).await?;
                    check()?;
                    tokio::task::coop::consume_budget().await;
                }
                last = &sql[range.clone()];
            }
            Answer::read_ahead(connection.run_with(last, parameters).await?).await
        })?;
        if let Some(rows) = rest {
            let unread = Arc::new(Mutex::new(Unread::new(rows)));
            state.tails.retain(|tail| tail.strong_count() > 0);
            state.tails.push(Arc::downgrade(&unread));
            if state.connection.transaction_status() != TransactionStatus::Idle {
                state.tail_in_transaction = Some(Arc::downgrade(&unread));
            }
            answer.tail = Some(Tail::new(self.clone(), unread));
        }
        Ok(answer)
    }

    /// For work of several statements, which ends its own transaction or savepoint even if it is cancelled.
    pub(crate) fn with_client<T>(
        &self,
        work: impl AsyncFnOnce(&mut Connection) -> plaitdb::Result<T>,
    ) -> Fallible<T> {
        self.waiter
            .wait(OnSignal::Cancel, work(&mut self.turn()?.connection))
    }

    /// Does nothing outside a transaction.
    pub(crate) fn end_transaction(&self, commits: bool) -> Fallible<()> {
        if !commits {
            let tail = self.state()?.tail_in_transaction.take();
            self.stop(tail, || {
                SqlState::INVALID_CURSOR_STATE.error("the query's transaction has been rolled back")
            })?;
        }
        let connection = &mut self.turn()?.connection;
        let status = connection.transaction_status();
        if status != TransactionStatus::Idle {
            self.waiter.wait(
                OnSignal::Cancel,
                connection.run(if commits { "COMMIT" } else { "ROLLBACK" }),
            )?;
        }
        match commits && status == TransactionStatus::Failed {
            true => refuse(
                SqlState::IN_FAILED_SQL_TRANSACTION,
                "the transaction had failed, and has been rolled back",
            ),
            false => Ok(()),
        }
    }

    fn stop(
        &self,
        tails: impl IntoIterator<Item = Weak<Mutex<Unread>>>,
        reason: fn() -> Error,
    ) -> Fallible<()> {
        for unread in tails.into_iter().filter_map(|tail| tail.upgrade()) {
            self.waiter.lock(&unread)?.fail(reason());
        }
        Ok(())
    }

    /// Outside a transaction, `work` gets one of its own. Other threads wait until it has ended.
    pub(crate) fn atomically<T>(
        self: &Arc<Self>,
        work: impl FnOnce() -> Fallible<T>,
    ) -> Fallible<T> {
        let _thread = self.state()?.thread;
        match self.status()? {
            TransactionStatus::Idle => {}
            TransactionStatus::Open => return self.after_savepoint(work),
            _ => return work(),
        }
        let outcome = self.run("BEGIN", &[]).and_then(|_| guarded(work));
        let ended = self.end_transaction(outcome.is_ok());
        outcome.and_then(|result| ended.map(|()| result))
    }

    /// An error in Python does not fail the transaction, which could then commit half of the work.
    fn after_savepoint<T>(self: &Arc<Self>, work: impl FnOnce() -> Fallible<T>) -> Fallible<T> {
        self.run("SAVEPOINT plaitdb_whole", &[])?;
        let outcome = guarded(work);
        if self.status()? != TransactionStatus::Open {
            return outcome;
        }
        let undone = match outcome {
            Ok(_) => Ok(()),
            Err(_) => self.run("ROLLBACK TO plaitdb_whole", &[]).map(drop),
        };
        let released = undone.and_then(|()| self.run("RELEASE plaitdb_whole", &[]));
        outcome.and_then(|result| released.map(|_| result))
    }

    /// Runs `work` on the connection, if the database is in this process.
    pub(crate) fn locally<T>(
        &self,
        what: &str,
        work: impl FnOnce(&plaitdb::Connection) -> Fallible<T>,
    ) -> Fallible<T> {
        match self.state()?.connection.local() {
            Some(connection) => work(connection),
            None => refuse(
                SqlState::FEATURE_NOT_SUPPORTED,
                format!("{what} needs the database in this process, and another has it open"),
            ),
        }
    }

    pub(crate) fn is_local(&self) -> Fallible<bool> {
        Ok(self.state()?.connection.local().is_some())
    }

    /// Cancels what another thread may be running.
    pub(crate) fn close(&self) -> Fallible<()> {
        if !is_called_back() {
            self.is_closed.store(true, Relaxed);
            self.waiter.interrupt();
        }
        let Some(state) = self.waiter.lock(&self.state)?.take() else {
            return Ok(());
        };
        self.stop(state.tails, closed)?;
        let loses_work = state.connection.transaction_status() == TransactionStatus::Open;
        self.waiter
            .wait(OnSignal::Cancel, state.connection.close())?;
        let warn = |py: Python<'_>| {
            let message = c"the connection was closed in a transaction, which has been rolled back";
            PyErr::warn(py, &py.get_type::<PyRuntimeWarning>(), message, 1)
        };
        Ok(loses_work
            .then(|| Python::try_attach(warn))
            .flatten()
            .unwrap_or(Ok(()))?)
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        if is_called_back() || tokio::runtime::Handle::try_current().is_ok() {
            // The garbage collector has run in the middle of a statement, where nothing may wait.
            if let Some(state) = self.state.get_mut().take() {
                self.waiter.runtime.spawn(state.connection.close());
            }
        } else if self.state.get_mut().is_some() {
            Python::try_attach(|py| {
                // An exception may be on its way up, and Python code cannot run until it is set aside.
                let pending = PyErr::take(py);
                if let Err(fault) = py.detach(|| self.close()) {
                    PyErr::from(fault).write_unraisable(py, None);
                }
                if let Some(error) = pending {
                    error.restore(py);
                }
            });
        }
    }
}
