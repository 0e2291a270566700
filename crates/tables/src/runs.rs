//! Gives all operators of one query the same statement, in any `SessionContext`.
//!
//! A `Connection` passes its statement in the session's configuration. A plain context has no
//! object that stands for a query. But the operators of one plan are planned with the same session
//! and start time, and one run of a plan passes them the same `TaskContext`.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use datafusion::catalog::Session as DataFusionSession;
use datafusion::execution::TaskContext;
use datafusion::prelude::SessionConfig;
use parking_lot::Mutex;
use plaitdb_functions::Error;

use crate::session::{Access, Scope, Session, Statement};

#[derive(PartialEq)]
struct PlanIdentity {
    session: u64,
    started_at_nanos: Option<i64>,
}

/// Finds the [`Runs`] of the plan that is being built.
#[derive(Default)]
pub(crate) struct PlanRegistry {
    plans: Mutex<Vec<(PlanIdentity, Weak<Runs>)>>,
}

/// The statement of each run of one plan. Dropping the plan lets them go.
pub(crate) struct Runs {
    pub(crate) session: Arc<Session>,
    writes: AtomicBool,
    runs: Mutex<Vec<Run>>,
}

struct Run {
    context: Weak<TaskContext>,
    statement: Arc<Statement>,
    scope: Option<Scope>,
}

impl Runs {
    pub(crate) fn new(session: &Arc<Session>) -> Arc<Self> {
        Arc::new(Self {
            session: session.clone(),
            writes: AtomicBool::new(false),
            runs: Mutex::default(),
        })
    }

    pub(crate) fn of_plan(session: &Arc<Session>, planner: &dyn DataFusionSession) -> Arc<Self> {
        let new = || Self::new(session);
        if passed_statement(session, planner.config()).is_some() {
            return new();
        }
        let started = planner.execution_props().query_execution_start_time;
        let identity = PlanIdentity {
            session: session.id(),
            started_at_nanos: started.and_then(|time| time.timestamp_nanos_opt()),
        };
        let mut plans = session.tables.plans.plans.lock();
        plans.retain(|(_, plan)| plan.strong_count() > 0);
        let mut known = plans.iter().filter(|(known, _)| *known == identity);
        known
            .find_map(|(_, plan)| plan.upgrade())
            .unwrap_or_else(|| {
                let plan = new();
                plans.push((identity, Arc::downgrade(&plan)));
                plan
            })
    }

    /// A subquery can run before the operator that writes, and must lock as part of the write.
    pub(crate) fn note_write(&self) {
        self.writes.store(true, SeqCst);
    }

    pub(crate) fn statement(&self, context: &Arc<TaskContext>) -> Result<Arc<Statement>, Error> {
        if let Some(statement) = passed_statement(&self.session, context.session_config()) {
            return Ok(statement);
        }
        let mut runs = self.runs.lock();
        runs.retain(|run| run.context.strong_count() > 0);
        if let Some(run) = runs
            .iter()
            .find(|run| run.context.as_ptr() == Arc::as_ptr(context))
        {
            return Ok(run.statement.clone());
        }
        let access = if self.writes.load(SeqCst) {
            Access::WriteOnce
        } else {
            Access::Read
        };
        let scope = self.session.open(access, Arc::default())?;
        let statement = Arc::new(scope.statement()?);
        runs.push(Run {
            context: Arc::downgrade(context),
            statement: statement.clone(),
            scope: Some(scope),
        });
        Ok(statement)
    }

    /// The scope of a run in a plain context, for the operator that writes to end.
    pub(crate) fn take_scope(&self, statement: &Arc<Statement>) -> Option<Scope> {
        let mut runs = self.runs.lock();
        runs.iter_mut()
            .find(|run| Arc::ptr_eq(&run.statement, statement))?
            .scope
            .take()
    }

    /// Lets a later run with the same `TaskContext` start afresh.
    pub(crate) fn forget(&self, statement: &Arc<Statement>) {
        self.runs
            .lock()
            .retain(|run| !Arc::ptr_eq(&run.statement, statement));
    }
}

impl std::fmt::Debug for Runs {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("Runs").finish_non_exhaustive()
    }
}

/// The statement that a `Connection` is running, unless it belongs to another database.
pub(crate) fn passed_statement(
    session: &Session,
    config: &SessionConfig,
) -> Option<Arc<Statement>> {
    let statement = config.get_extension::<Statement>();
    statement.filter(|statement| Arc::ptr_eq(&statement.session.tables, &session.tables))
}
