//! The methods of `plaitdb.Connection` that are native. Its Python class adds the rest.

use std::path::PathBuf;
use std::sync::Arc;

use plaitdb::datafusion::execution::FunctionRegistry;
use plaitdb::datafusion::logical_expr::{AggregateUDF, ScalarUDF};
use plaitdb::internal::register_table;
use plaitdb::{OpenOptions, SqlState, TransactionStatus};
use plaitdb_client::ImportOptions;
use pyo3::prelude::*;

use crate::aggregate::AggregateFunction;
use crate::arrow_stream::Rows;
use crate::cursor::Cursor;
use crate::errors::{Fallible, guarded, refuse};
use crate::frames::Frame;
use crate::function::{Definition, Routine, ScalarFunction};
use crate::memory::SharedMemory;
use crate::placeholders::Statements;
use crate::process::{Process, Unforked};
use crate::provider::Table;
use crate::reports::{BackupReport, Imported};
use crate::results::Answer;
use crate::session::{Session, Target};
use crate::waiting::OnSignal;

/// `executemany` converts this many rows with the GIL, and then runs them without it.
const ROWS_AT_ONCE: usize = 1024;

#[pyclass(module = "plaitdb._native", subclass, frozen, weakref)]
pub(crate) struct Connection {
    session: Unforked<Arc<Session>>,
    statements: Statements,
}

/// A `plaitdb._connection.Options`.
#[derive(FromPyObject)]
struct Options {
    url: Option<String>,
    path: PathBuf,
    password: Option<String>,
    memory: Option<String>,
    buffer_pool: Option<String>,
    threads: Option<usize>,
    freezing: bool,
    create: bool,
    progress: bool,
    shared: Option<Py<SharedMemory>>,
}

impl Options {
    fn target(self) -> Fallible<Target> {
        if let Some(url) = self.url {
            return Ok(Target::Server {
                url,
                password: self.password,
            });
        }
        let size = |text: &str| {
            plaitdb_cli::parse_size(text).or_else(|advice| {
                refuse(
                    SqlState::INVALID_PARAMETER_VALUE,
                    format!("{advice}, not \"{text}\""),
                )
            })
        };
        let mut options = OpenOptions::new()
            .create(self.create)
            .freezing(self.freezing);
        if let Some(text) = self.memory {
            options = options.memory_bytes(size(&text)?);
        }
        if let Some(text) = self.buffer_pool {
            options = options.buffer_pool_bytes(size(&text)?);
        }
        let options = self.threads.into_iter().fold(options, OpenOptions::threads);
        Ok(match self.shared {
            Some(memory) => Target::Shared(memory.get().host(options)?),
            None => Target::Directory(self.path, options),
        })
    }
}

impl Connection {
    pub(crate) fn check_unforked(&self) -> Fallible<()> {
        self.session.get().map(drop)
    }

    pub(crate) fn session(&self) -> Fallible<&Arc<Session>> {
        let session = self.session.get()?;
        session.check_open().map(|()| session)
    }

    fn detached<T: Send>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&Arc<Session>) -> Fallible<T> + Send,
    ) -> Fallible<T> {
        let session = self.session()?;
        py.detach(|| guarded(|| work(session)))
    }

    pub(crate) fn run(
        &self,
        py: Python<'_>,
        sql: &str,
        parameters: Option<&Bound<'_, PyAny>>,
    ) -> Fallible<Answer> {
        let Some(parameters) = parameters else {
            return self.detached(py, |session| session.run(sql, &[]));
        };
        let numbered = guarded(|| self.statements.numbered(sql, parameters))?;
        let values = guarded(|| numbered.values(parameters))?;
        self.detached(py, |session| session.run(&numbered.sql, &values))
    }

    pub(crate) fn run_for_each(&self, sql: &str, rows: &Bound<'_, PyAny>) -> Fallible<u64> {
        let (py, mut rows) = (rows.py(), rows.try_iter()?);
        let Some(first) = rows.next().transpose()? else {
            return self.session().map(|_| 0);
        };
        let numbered = guarded(|| self.statements.numbered(sql, &first))?;
        let mut values = vec![guarded(|| numbered.values(&first))?];
        let rows = rows.unbind();
        self.detached(py, |session| {
            let (check, mut count) = (session.waiter.alarms.watch(), 0);
            session.atomically(|| {
                loop {
                    // The connection is free meanwhile, as a generator may read from it.
                    Python::attach(|py| {
                        for row in rows.bind(py).clone().take(ROWS_AT_ONCE) {
                            values.push(numbered.values(&row?)?);
                        }
                        Fallible::Ok(py.check_signals()?)
                    })?;
                    check()?;
                    if values.is_empty() {
                        return Ok(count);
                    }
                    count += session.waiter.wait(
                        OnSignal::Cancel,
                        session
                            .turn()?
                            .connection
                            .execute_many(&numbered.sql, &values),
                    )?;
                    values.clear();
                }
            })
        })
    }
}

#[pymethods]
impl Connection {
    #[new]
    fn new(py: Python<'_>, options: Options) -> Fallible<Self> {
        let (process, shows_progress, target) =
            (Process::current(py)?, options.progress, options.target()?);
        let session = py.detach(|| Session::open(process, target, shows_progress))?;
        Ok(Self {
            session: Unforked::new(session),
            statements: Statements::default(),
        })
    }

    /// Runs a statement on a new cursor, and returns that.
    ///
    /// A sequence of parameters fills `?` or `$1`, and a mapping `:name` or `$name`. Without
    /// parameters, `sql` may hold several statements, and the cursor has the last one's rows.
    #[pyo3(signature = (sql, parameters=None))]
    fn execute(
        this: &Bound<'_, Self>,
        sql: &str,
        parameters: Option<&Bound<'_, PyAny>>,
    ) -> Fallible<Cursor> {
        Ok(Cursor::new(
            this.clone().unbind(),
            this.get().run(this.py(), sql, parameters)?,
        ))
    }

    /// Runs a statement for each set of parameters. It changes all or nothing.
    fn executemany(
        this: &Bound<'_, Self>,
        sql: &str,
        parameters: &Bound<'_, PyAny>,
    ) -> Fallible<Cursor> {
        Ok(Self::cursor(this)?.counting(this.get().run_for_each(sql, parameters)?))
    }

    /// A new cursor, which shares this connection's transaction.
    fn cursor(this: &Bound<'_, Self>) -> Fallible<Cursor> {
        this.get()
            .session()
            .map(|_| Cursor::new(this.clone().unbind(), Answer::default()))
    }

    /// Commits the open transaction, if there is one. Raises if that has failed.
    fn commit(&self, py: Python<'_>) -> Fallible<()> {
        self.detached(py, |session| session.end_transaction(true))
    }

    /// Rolls back the open transaction, if there is one.
    fn rollback(&self, py: Python<'_>) -> Fallible<()> {
        self.detached(py, |session| session.end_transaction(false))
    }

    /// Cancels the statement that another thread is running.
    fn interrupt(&self) -> Fallible<()> {
        self.session().map(|session| session.waiter.interrupt())
    }

    /// Closes the connection. An open transaction is rolled back, with a warning.
    fn close(&self, py: Python<'_>) -> Fallible<()> {
        self.session
            .get()
            .map_or(Ok(()), |session| py.detach(|| guarded(|| session.close())))
    }

    /// Whether it has been closed, or belongs to the process that this one was forked from.
    #[getter]
    fn closed(&self) -> bool {
        self.session().is_err()
    }

    /// Whether a transaction is open, even a failed one.
    #[getter]
    fn in_transaction(&self, py: Python<'_>) -> Fallible<bool> {
        self.detached(py, |session| {
            Ok(session.status()? != TransactionStatus::Idle)
        })
    }

    #[getter]
    fn _is_local(&self, py: Python<'_>) -> Fallible<bool> {
        self.detached(py, |session| session.is_local())
    }

    #[staticmethod]
    fn _quoted(name: &str) -> String {
        plaitdb_client::internal::quoted_table(name)
    }

    #[pyo3(signature = (sql, parameters=None))]
    fn _query(
        this: &Bound<'_, Self>,
        sql: &str,
        parameters: Option<&Bound<'_, PyAny>>,
    ) -> Fallible<Rows> {
        Ok(Rows::new(
            this.clone().unbind(),
            this.get().run(this.py(), sql, parameters)?,
        ))
    }

    #[pyo3(signature = (name, source, creation=None))]
    fn _store(
        &self,
        name: &str,
        source: &Bound<'_, PyAny>,
        creation: Option<&str>,
    ) -> Fallible<u64> {
        let frame = Frame::new(source)?;
        self.detached(source.py(), |session| frame.store(session, name, creation))
    }

    fn _import(
        &self,
        py: Python<'_>,
        files: Vec<String>,
        table: Option<String>,
        options: Vec<(String, String)>,
    ) -> Fallible<Vec<Imported>> {
        let named = table
            .into_iter()
            .fold(ImportOptions::new(), ImportOptions::table);
        let options = options
            .iter()
            .try_fold(named, |options, (name, value)| options.option(name, value))?;
        let imported = self.detached(py, |session| {
            session.with_client(async |client| client.import(&files, &options).await)
        })?;
        Ok(imported.into_iter().map(Imported::from).collect())
    }

    fn _backup(&self, py: Python<'_>, url: &str) -> Fallible<BackupReport> {
        Ok(self
            .detached(py, |session| {
                session.with_client(async |client| client.backup(url).await)
            })?
            .into())
    }

    fn _register(&self, name: &str, source: &Bound<'_, PyAny>) -> Fallible<()> {
        let frame = Frame::new(source)?;
        self.detached(source.py(), |session| frame.register(session, name))
    }

    fn _unregister(&self, py: Python<'_>, name: &str) -> Fallible<bool> {
        self.detached(py, |session| {
            session.locally("unregister", |connection| {
                Ok(register_table(connection, name, None)?)
            })
        })
    }

    fn _define(&self, py: Python<'_>, definition: Definition) -> Fallible<()> {
        let (is_aggregate, is_vectorized) = (definition.is_aggregate, definition.vectorized);
        let routine = Routine::new(definition, self.session()?.waiter.alarms.clone())?;
        self.detached(py, |session| {
            session.locally("a Python function", |connection| {
                let context = connection.session_context();
                let is_own = |function: &dyn std::any::Any| {
                    function.is::<ScalarFunction>() || function.is::<AggregateFunction>()
                };
                let name = routine.name.as_str();
                let is_built_in = context
                    .udf(name)
                    .is_ok_and(|function| !is_own(function.inner().as_ref()))
                    || context
                        .udaf(name)
                        .is_ok_and(|function| !is_own(function.inner().as_ref()))
                    || context.udwf(name).is_ok();
                // Plait's own plans call such functions by name.
                if is_built_in {
                    return refuse(
                        SqlState::DUPLICATE_OBJECT,
                        format!("function \"{name}\" is built in, and cannot be replaced"),
                    );
                }
                context.deregister_udf(name);
                context.deregister_udaf(name);
                match is_aggregate {
                    true => context.register_udaf(AggregateUDF::from(AggregateFunction(routine))),
                    false => context.register_udf(ScalarUDF::from(ScalarFunction {
                        routine,
                        is_vectorized,
                    })),
                }
                Ok(())
            })
        })
    }

    /// A table or view of this database, for `datafusion.SessionContext.register_table`.
    fn table_provider(&self, py: Python<'_>, name: &str) -> Fallible<Table> {
        self.detached(py, |session| Table::new(session, name))
    }
}
