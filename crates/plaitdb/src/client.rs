//! What a connection and its prepared statements share, and the way of a statement through it:
//! by the short path if it can, and else through the dispatcher, as often as it has to be rerun.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use datafusion::catalog::TableProvider;
use datafusion::common::{ScalarValue, TableReference};
use datafusion::prelude::SessionContext;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use plaitdb_tables::{Privilege, RelationName, Session, StatementControl, TableDefinition};
use tokio::task::coop::consume_budget;

use crate::apart::Apart;
use crate::internal::{Login, Presence};
use crate::outcome::supervised;
use crate::session::{self, Binding, SessionTables, resolve};
use crate::short::{Shape, Shapes};
use crate::sql::{self, Statement, Template};
use crate::statements::{Cursors, Dispatcher, NamedStatement, access_of};
use crate::{Database, Monitor, Outcome, Result, SqlState};

/// Each rerun keeps the locks of those before it, so only a fault could need this many.
pub(crate) const MOST_ATTEMPTS: usize = 1000;

/// Such a text, as `COMMIT` is, cannot take long to parse.
const BRIEF_TEXT_BYTES: usize = 32;

pub(crate) struct Client {
    pub context: SessionContext,
    pub session_tables: Arc<SessionTables>,
    pub monitor: Monitor,
    pub shapes: Shapes,
    /// Those of SQL's PREPARE.
    pub named: Mutex<HashMap<String, Arc<NamedStatement>>>,
    is_closed: AtomicBool,
    pub cursors: Cursors,
    pub apart: Apart,
    pub presence: Arc<Presence>,
    /// `None` if nobody would read them.
    warnings: Option<Mutex<Vec<String>>>,
    pub binding: Arc<Binding>,
}

// An unboxed future is compiled in the crate that awaits it, and these hold the whole dispatcher.
impl Client {
    pub(crate) fn new(database: &Database, login: Login) -> Self {
        let (binding, monitor) = (Binding::for_login(database, &login), Monitor::default());
        let (context, session_tables) = session::new_context(&binding);
        Self {
            context,
            session_tables,
            presence: database
                .presences()
                .enter(&binding.session, &login, monitor.clone()),
            monitor,
            cursors: Cursors::default(),
            apart: Apart::new(login.query_runtime),
            warnings: login.takes_warnings.then(Mutex::default),
            shapes: Shapes::default(),
            named: Mutex::default(),
            is_closed: AtomicBool::new(false),
            binding,
        }
    }

    pub(crate) fn session(&self) -> &Arc<Session> {
        &self.binding.session
    }

    /// `name` is written as in SQL, here and below.
    pub(crate) fn table_named(&self, name: &str) -> Result<Arc<TableDefinition>> {
        let catalog = self.session().catalog();
        catalog.table(&resolve(
            self.session(),
            &catalog,
            &TableReference::parse_str(name),
        )?)
    }

    pub(crate) fn register_table(
        &self,
        name: &str,
        table: Option<Arc<dyn TableProvider>>,
    ) -> Result<bool> {
        let catalog = self.session().catalog();
        let name = resolve(self.session(), &catalog, &TableReference::parse_str(name))?;
        if table.is_some() && catalog.relation(&name).is_some() {
            return Err(name.taken());
        }
        self.shapes.forget_programs();
        let was_in_use = self.session_tables.remove(&name).is_some();
        if let Some(table) = table {
            self.session_tables.insert(name, table);
        }
        Ok(was_in_use)
    }

    pub(crate) fn close(&self) {
        self.is_closed.store(true, Relaxed);
        self.cursors.close_all();
        self.session().close();
        self.binding.database.presences().leave(self.session());
    }

    /// Returns false if the client has no way to be told.
    pub(crate) fn warn(&self, message: String) -> bool {
        (self.warnings.as_ref())
            .map(|warnings| warnings.lock().push(message))
            .is_some()
    }

    pub(crate) fn take_warnings(&self) -> Vec<String> {
        (self.warnings.as_ref())
            .map_or_else(Vec::new, |warnings| std::mem::take(&mut warnings.lock()))
    }

    pub(crate) fn parse_one(&self, sql: &str) -> Result<Template> {
        match sql.len() <= BRIEF_TEXT_BYTES {
            true => sql::parse_one(sql),
            false => self.apart.call(|| sql::parse_one(sql)),
        }
    }

    /// Makes a new statement the one that the monitor watches.
    pub(crate) fn start(
        &self,
        timeout: Option<std::time::Duration>,
    ) -> Result<Arc<StatementControl>> {
        if self.is_closed.load(Relaxed) {
            return Err(
                SqlState::CONNECTION_DOES_NOT_EXIST.error("the connection has been dropped")
            );
        }
        let control = Arc::new(StatementControl::new(timeout));
        self.monitor.watch(control.clone());
        Ok(control)
    }

    /// Any error fails the open transaction.
    pub(crate) async fn failing<T>(&self, outcome: Result<T>) -> Result<T> {
        let error = match outcome {
            Err(error) => error,
            done => return done,
        };
        let may_read = |schema: &str, table: &str| {
            self.session()
                .require(Privilege::Select, &RelationName::new(schema, table))
                .is_ok()
        };
        let error = error.for_reader_of(may_read);
        Box::pin(self.session().fail()).await;
        Err(error)
    }

    /// Of a script, only the last statement's outcome is returned.
    #[inline(never)]
    pub(crate) fn run_text<'a>(
        &'a self,
        sql: &'a str,
        is_script: bool,
    ) -> BoxFuture<'a, Result<Outcome>> {
        Box::pin(async move {
            let outcome = async {
                // The short path may never wait, and other tasks must get their turn.
                consume_budget().await;
                if let Some((shape, values)) = self.shapes.find(sql, |shape| self.parse_one(shape))
                {
                    if self.insert_again(&shape, &values)? {
                        return Ok(Outcome::counted("INSERT", 1));
                    }
                    if let Some(outcome) = self.run_short(&shape, &values).await? {
                        return Ok(outcome);
                    }
                }
                if !is_script {
                    return self.dispatch(&self.parse_one(sql)?.statement, &[]).await;
                }
                let mut last = Outcome::done("");
                for statement in sql::parse(sql)? {
                    last.count().await?;
                    last = self.dispatch(&statement, &[]).await?;
                }
                Ok(last)
            };
            self.failing(outcome.await)
                .await?
                .in_zone(self.session().time_zone())
        })
    }

    #[inline(never)]
    pub(crate) fn run_shape<'a>(
        &'a self,
        shape: &'a Shape,
        values: &'a [ScalarValue],
    ) -> BoxFuture<'a, Result<Outcome>> {
        Box::pin(async move {
            let outcome = async {
                let expected = shape.template.parameter_count;
                if values.len() != expected {
                    return Err(SqlState::SYNTAX_ERROR.error(format!(
                        "the statement has {expected} parameters, but {} values were given",
                        values.len()
                    )));
                }
                match self.run_short(shape, values).await? {
                    Some(outcome) => Ok(outcome),
                    None => self.dispatch(&shape.template.statement, values).await,
                }
            };
            self.failing(outcome.await)
                .await?
                .in_zone(self.session().time_zone())
        })
    }

    #[inline(never)]
    pub(crate) fn dispatch<'a>(
        &'a self,
        statement: &'a Statement,
        values: &'a [ScalarValue],
    ) -> BoxFuture<'a, Result<Outcome>> {
        Box::pin(async move {
            let control = self.start(self.session().settings().statement_timeout)?;
            if let Some(outcome) = self.run_in_session(statement, values, &control).await? {
                return Ok(outcome);
            }
            self.attempt(statement, values, control).await
        })
    }

    pub(crate) fn attempt<'a>(
        &'a self,
        statement: &'a Statement,
        values: &'a [ScalarValue],
        control: Arc<StatementControl>,
    ) -> BoxFuture<'a, Result<Outcome>> {
        Box::pin(async move {
            let access = access_of(statement);
            let (mut scope, mut attempts) = (self.session().open(access, control.clone())?, 0);
            let outcome = loop {
                let attempt = match scope.statement() {
                    Ok(attempt) => Arc::new(attempt),
                    Err(error) => break Err(error),
                };
                let work = async {
                    let outcome = Dispatcher::new(self, attempt.clone(), access, values)
                        .run(statement.clone())
                        .await?;
                    attempt.finish_writes().await.map(|()| outcome)
                };
                attempts += 1;
                match supervised(&control, self.apart.run(Box::pin(work)))
                    .await
                    .map_err(|error| attempt.cause_of(error))
                {
                    Err(error) if attempts < MOST_ATTEMPTS => {
                        if let Err(error) = scope.recover(&attempt, error).await {
                            break Err(error);
                        }
                    }
                    outcome => break outcome,
                }
            };
            scope.end(outcome).await
        })
    }
}
